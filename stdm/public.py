"""The names that `import stdm` gives."""

from stdm.analysis.baselines import score_baseline
from stdm.analysis.events import event_effect
from stdm.analysis.filling import area_mean, fill
from stdm.analysis.filling.gap_first import score_fill, score_gaps
from stdm.analysis.forecasts.skill import hindcast, score_hindcasts
from stdm.analysis.scores import crps, holdout, score, score_normal, withhold
from stdm.analysis.studies.changes import (
    change_draws,
    moving_windows,
    transition_by_window,
    transition_change,
    windows,
)
from stdm.analysis.studies.checks import replicates, residuals
from stdm.data.export import by_field
from stdm.data.grids import coarsen, regrid
from stdm.data.masks import block_mask, cell_mask, gap_mask, random_mask, usual_box
from stdm.data.readers.indices import open_indices
from stdm.data.readers.sources import open_fields
from stdm.data.seasons import anomalies, climatology, original_units
from stdm.data.synthetic import synthetic_fields
from stdm.errors import ConvergenceWarning, GapWarning, InputError, WorkerError
from stdm.fitting.api import fit, fit_many
from stdm.fitting.projection import projection_weights
from stdm.fitting.result import Fit, load
from stdm.models import Model, Priors
from stdm.models.layers import IcosahedralLayer, ZonalLayer, wendland
from stdm.models.simulation import simulate
from stdm.models.summaries import summarise_draws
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
    "area_mean",
    "block_mask",
    "by_field",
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
