# The public names. `stdm.lazy` reads this file too, and imports each name on first use.
from stdm.runner.command.parameters import check_parameters as check_parameters
from stdm.runner.display import show_source as show_source
from stdm.runner.display import with_interval as with_interval
from stdm.runner.study import Study as Study
from stdm.runner.timeline import Timeline as Timeline
