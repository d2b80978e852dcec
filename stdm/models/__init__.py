"""What all models share, and the paper's model in `paper/`. The other models are in the toolkit.

model.py        `Model`, the settings that a user chooses
layers.py       the basis functions
priors.py       `Priors`
interface.py    what a model must provide in order to be fitted and to predict
sampler.py      what a chain needs from a model's sampler
evolution.py    stepping the states forward in time
simulation.py   drawing data from a model
summaries.py    means, standard deviations and intervals
gaussian.py     normal distributions, AR(1) series and a slice sampler
"""

from stdm.models.model import FAMILIES, TRANSITIONS, Model
from stdm.models.priors import Priors

__all__ = ["FAMILIES", "TRANSITIONS", "Model", "Priors"]
