"""Figures of data, fits and results, in one style. Each is returned as a matplotlib Figure.

`geography.py` draws the maps, `link_figures.py` the results of `stdm.links`, and `charts.py` the
rest. `style.py` holds what they share. `__init__.pyi` lists the public names, each of which is
imported on first use.
"""

from stdm.lazy import attach

__getattr__, __dir__, __all__ = attach(__name__, __file__)
