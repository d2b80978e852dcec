"""The model: its basis, dynamics, weather and priors, and data drawn from it."""

from stdm.model.dynamics import NOISES, TRANSITIONS, Model
from stdm.model.priors import Priors

__all__ = ["NOISES", "TRANSITIONS", "Model", "Priors"]
