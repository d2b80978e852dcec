"""Figures in one style. Each function returns a matplotlib Figure."""

from stdm.plots.charts import intervals, lines, matrices, prior_and_posterior, traces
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
    "prior_and_posterior",
    "traces",
    "transition",
    "use_style",
]
