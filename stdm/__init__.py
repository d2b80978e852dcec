"""The multivariate space-time dynamic model of Garrett, Shand and Huerta."""

from stdm import basis, noise, simulation  # noqa: F401  (released names)
from stdm.analysis.baselines import score_baseline
from stdm.analysis.changes import (
    change_draws,
    moving_windows,
    transition_by_window,
    transition_change,
    windows,
)
from stdm.analysis.checks import replicates, residuals
from stdm.analysis.events import event_effect
from stdm.analysis.filling import fill
from stdm.analysis.gap_first import score_fill, score_gaps
from stdm.analysis.hindcasts import hindcast, score_hindcasts
from stdm.analysis.scores import crps, holdout, score, score_normal, withhold
from stdm.data.grids import coarsen, regrid
from stdm.data.masks import block_mask, cell_mask, gap_mask, random_mask, usual_box
from stdm.data.readers.indices import open_indices
from stdm.data.readers.sources import open_fields
from stdm.data.seasons import anomalies, climatology, original_units
from stdm.data.synthetic import synthetic_fields
from stdm.errors import ConvergenceWarning, GapWarning, InputError, WorkerError
from stdm.fitting.api import fit, fit_many
from stdm.model import Model, Priors
from stdm.model.basis import IcosahedralLayer, ZonalLayer, wendland
from stdm.model.simulation import simulate
from stdm.posterior.projection import projection_weights, summarise_draws
from stdm.posterior.result import Fit, load
from stdm.version import __version__

__all__ = [
    "ConvergenceWarning",
    "Fit",
    "GapWarning",
    "IcosahedralLayer",
    "InputError",
    "Model",
    "Priors",
    "WorkerError",
    "ZonalLayer",
    "__version__",
    "anomalies",
    "block_mask",
    "cell_mask",
    "change_draws",
    "climatology",
    "coarsen",
    "crps",
    "event_effect",
    "fill",
    "fit",
    "fit_many",
    "gap_mask",
    "hindcast",
    "holdout",
    "load",
    "moving_windows",
    "open_fields",
    "open_indices",
    "original_units",
    "projection_weights",
    "random_mask",
    "regrid",
    "replicates",
    "residuals",
    "score",
    "score_baseline",
    "score_fill",
    "score_gaps",
    "score_hindcasts",
    "score_normal",
    "simulate",
    "summarise_draws",
    "synthetic_fields",
    "transition_by_window",
    "transition_change",
    "usual_box",
    "wendland",
    "windows",
    "withhold",
]
