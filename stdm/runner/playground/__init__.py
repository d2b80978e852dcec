"""The playground: controls for the priors and the model, which refit and redraw as they move."""

from stdm.runner.playground.widget import Playground, Shown

__all__ = ["Playground", "Shown"]
