"""Running the notebooks and reporting on them. Nothing else in stdm imports this."""

from stdm.runner.shown import show_source, with_interval
from stdm.runner.study import Study
from stdm.runner.timeline import Timeline

__all__ = ["Study", "Timeline", "show_source", "with_interval"]
