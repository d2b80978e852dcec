"""Figures in one style. Each plotting function returns a matplotlib Figure.

`__init__.pyi` lists them, and each is imported on first use.
"""

from stdm.lazy import attach

__getattr__, __dir__, __all__ = attach(__name__, __file__)
