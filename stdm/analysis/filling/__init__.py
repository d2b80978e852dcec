"""Filling gaps, and scoring the fills."""

from stdm.analysis.filling.averages import area_mean
from stdm.analysis.filling.fills import FILL_CHAINS, fill

__all__ = ["FILL_CHAINS", "area_mean", "fill"]
