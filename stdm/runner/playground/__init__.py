"""The playground: controls for the priors and the model, which refit and redraw as they move.

`widget.py` lays it out and runs it, `controls.py` reads the controls, `refits.py` runs the chain,
`pictures.py` draws the maps, and `verdicts.py` says whether a choice is better.
"""

from stdm.runner.playground.refits import Shown
from stdm.runner.playground.widget import Playground

__all__ = ["Playground", "Shown"]
