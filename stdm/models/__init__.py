"""The models, a folder for each, and what they share. `interface.py` says what a model is."""

from stdm.models.model import FAMILIES, TRANSITIONS, Model
from stdm.models.priors import Priors

__all__ = ["FAMILIES", "TRANSITIONS", "Model", "Priors"]
