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
from stdm.plots.style import degrees, mark_synthetic, use_style

__all__ = [
    "degrees",
    "intervals",
    "latitude_time",
    "lines",
    "maps",
    "mark_synthetic",
    "matrices",
    "mesh",
    "placebos",
    "prior_and_posterior",
    "traces",
    "transition",
    "use_style",
    "with_intervals",
]
