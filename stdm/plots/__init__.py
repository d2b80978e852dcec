"""Figures in one style. Each function returns a matplotlib Figure."""

from stdm.plots.charts import (
    intervals,
    lines,
    matrices,
    placebos,
    prior_and_posterior,
    traces,
    with_intervals,
)
from stdm.plots.geography import latitude_time, maps, mesh, transition
from stdm.plots.results import (
    counterfactual,
    effect_over_time,
    eruptions,
    filled_cell,
    filled_mean,
    persistence,
    skill,
    transition_bounds,
    transition_means,
)
from stdm.plots.style import degrees, mark_synthetic, use_style, with_units

__all__ = [
    "counterfactual",
    "degrees",
    "effect_over_time",
    "eruptions",
    "filled_cell",
    "filled_mean",
    "intervals",
    "latitude_time",
    "lines",
    "maps",
    "mark_synthetic",
    "matrices",
    "mesh",
    "persistence",
    "placebos",
    "prior_and_posterior",
    "skill",
    "traces",
    "transition",
    "transition_bounds",
    "transition_means",
    "use_style",
    "with_intervals",
    "with_units",
]
