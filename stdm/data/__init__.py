"""From files to standardised anomalies on a common grid.

readers/        reading fields and indices from files
codes.py        undeclared codes for missing values, such as -999
layout.py       the dimensions that fields may have, and the checks on them
months.py       months as whole numbers
grids.py        regridding and interpolation
regions.py      distances, the edges of cells, and the box that the data cover
seasons.py      climatologies and anomalies
sites.py        fields as arrays over (time, field, site), as the models take them
covariates.py   monthly indices as regressors
masks.py        which values to hold out
synthetic.py    invented data, for working offline
"""

from functools import partial

from stdm.lazy import submodule

__getattr__ = partial(submodule, __name__)
