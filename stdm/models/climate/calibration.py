"""How far to trust the weather's covariance inside a gap, measured on the record itself.

R is learned from the record that it then fills, so it may promise too much or too little. Here it
is learned again without some years. Months of those years then borrow other months' gaps, and the
errors of filling them are compared with what R promised.
"""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from stdm.models.climate.gaps import OneMonth
from stdm.models.climate.weather import Weather, learned_patterns, zoom
from stdm.models.kernels import disturbance

FOLDS, MONTHS_A_FOLD = 3, 16
LEAST_VALUES = 100
LIMITS = (0.4, 4.0)


def local_variance(u: np.ndarray, weather: Weather) -> np.ndarray:
    """(T, N) how disturbed the weather u, with NaN in its gaps, is near each place and month."""
    squares = u**2 / weather.variance
    squares /= max(np.nanmean(squares), 1e-300)
    return disturbance(squares, weather.cells, weather.cells, zoom(weather.cells)) ** 2


def gap_inflation(weather: Weather, u: np.ndarray, seen: np.ndarray, share: float) -> float:
    """The factor on the variance with which 95% intervals cover 95% of the borrowed gaps.

    u (T, N) is the weather with its gaps filled.
    """
    has_data, rng = seen.any(axis=1), np.random.default_rng(0)
    gaps = ~seen[has_data & ~seen.all(axis=1)]
    if not len(gaps):
        return 1.0
    ratios = []
    for fold in range(FOLDS):
        left_out = np.arange(len(u)) // 12 % FOLDS == fold
        patterns = learned_patterns(u, has_data & ~left_out, weather.rho, share)
        precision = replace(weather, patterns=patterns).precision * (1 - weather.rho**2)
        months = rng.permutation(np.flatnonzero(has_data & left_out))[:MONTHS_A_FOLD]
        known = seen.copy()
        known[months] &= ~gaps[rng.integers(len(gaps), size=len(months))]
        if not known.any():
            continue
        local = local_variance(np.where(known, u, np.nan), weather)
        for month in months:
            hidden = ~known[month]
            gap = OneMonth(precision, hidden)
            errors, promised = gap.errors(u[month]), gap.variances() * local[month, hidden]
            ratios.extend((errors**2 / promised)[seen[month, hidden]])
    if len(ratios) < LEAST_VALUES:
        return 1.0
    return float(np.clip(np.quantile(ratios, 0.95) / ndtri(0.975) ** 2, *LIMITS))
