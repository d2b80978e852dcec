"""The multivariate space-time dynamic model of Garrett, Shand and Huerta."""

from stdm.basis import IcosahedralLayer, wendland
from stdm.data.grids import regrid
from stdm.data.masks import block_mask, cell_mask, random_mask
from stdm.data.seasons import anomalies, climatology
from stdm.data.sources import open_fields
from stdm.data.synthetic import synthetic_fields
from stdm.errors import ConvergenceWarning, InputError
from stdm.model import Model, Priors
from stdm.posterior.fitting import fit
from stdm.posterior.projection import projection_weights
from stdm.posterior.result import Fit, load
from stdm.scores import crps, holdout, score, score_baseline, withhold
from stdm.simulation import simulate
from stdm.version import __version__

__all__ = [
    "ConvergenceWarning",
    "Fit",
    "IcosahedralLayer",
    "InputError",
    "Model",
    "Priors",
    "__version__",
    "anomalies",
    "block_mask",
    "cell_mask",
    "climatology",
    "crps",
    "fit",
    "holdout",
    "load",
    "open_fields",
    "projection_weights",
    "random_mask",
    "regrid",
    "score",
    "score_baseline",
    "simulate",
    "synthetic_fields",
    "wendland",
    "withhold",
]
