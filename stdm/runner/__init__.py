"""Running the notebooks and reporting on them.

The files in this folder are what a notebook imports; start with study.py. `command/` is the `stdm`
command, `book/` writes a run's report, and `playground/` holds the interactive controls of
notebook 8.
"""

from stdm.lazy import attach

__getattr__, __dir__, __all__ = attach(__name__, __file__)
