"""The climate model's last stage: the whole field, given its zonal layer.

What the layer leaves of the anomalies is weather. Fill its gaps, learn its covariance from the
filled record, and repeat. Then refit the climatology in the same way, and fill once more.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from stdm.models.climate.background import Background
from stdm.models.climate.calibration import gap_inflation, local_variance
from stdm.models.climate.climatology import leverage, shrunk_climatology
from stdm.models.climate.gaps import GapSolver, krige
from stdm.models.climate.weather import Weather, relearn

WEATHER_ROUNDS, CLIMATOLOGY_ROUNDS = 2, 3
# Sea ice hardly varies, whatever its neighbours do. A cell whose values in a calendar month span
# under this share of the weather's pooled sd, over this many years, stays within that span.
CONSTANT_SHARE, CONSTANT_YEARS = 0.2, 5
BATCH_VALUES = 10_000_000


class Reconstruction(NamedTuple):
    """The arrays are (months, N), in the units of the background."""

    mean: np.ndarray
    sd: np.ndarray
    usual: np.ndarray  # the climatology
    u: np.ndarray  # the weather before its scale, with its gaps filled
    weather: Weather


# NumPy and SciPy each bring a pool of threads, and taking turns they slow each other down.
@threadpool_limits.wrap(1, "blas")
def reconstruct(
    y: np.ndarray,
    background: Background,
    X: np.ndarray,
    phi: np.ndarray,
    layer_mean: np.ndarray,
    layer_draws: np.ndarray,
    learned_share: float,
) -> Reconstruction:
    """From y (T, N), and the layer's weights: their mean (months, K) and draws (S, months, K).

    X and the layer may run on past the T months of the record, for a forecast.
    """
    seen, record = ~np.isnan(y), slice(len(y))
    coefficients, prior = background.climatology
    y = np.pad(y, [(0, len(X) - len(y)), (0, 0)], constant_values=np.nan)
    layer, usual = layer_mean @ phi.T, X @ coefficients
    weather = _learn_weather(background.weather, (y - layer - usual)[record], learned_share)
    solver, scales = GapSolver(seen, weather.precision, weather.rho), weather.scales(len(X))

    def weather_given(usual: np.ndarray) -> np.ndarray:
        return solver.complete(((y - layer - usual) / scales)[:, None])[:, 0]

    lat, typical_scale = weather.cells[1], weather.scale.mean(axis=0)
    for _ in range(CLIMATOLOGY_ROUNDS):
        complete = (usual + scales * weather_given(usual))[record]
        refitted = shrunk_climatology(complete, X[record], lat, typical_scale, weather.rho)
        usual = X @ refitted.coefficients
    u = weather_given(usual)
    mean = keep_constants(usual + layer + scales * u, y, weather.scale)

    # The climatology errs by this share of the weather's variance, and hides as much of it.
    share = leverage(X, seen, prior, weather.rho)
    inflation = gap_inflation(weather, u[record], seen, learned_share)
    inflation /= 1 - min(share[record][seen].mean(), 0.5)
    # A month without data keeps the weather's usual variance, which needs no correction.
    from_weather = inflation * solver.variances(weather.variance / inflation, len(X))
    from_weather *= local_variance(np.where(np.isnan(y), np.nan, u), weather)
    # Neighbours' climatologies err together, as their weather does, so kriging makes up for as much
    # of it. Past a share of 1 the cell has never seen that calendar month, and nothing does.
    from_climatology = from_weather * share.clip(max=1) + weather.variance * (share - 1).clip(min=0)
    from_layer = _layer_variance(solver, scales, phi, layer_draws - layer_mean)
    sd = scales * np.sqrt(from_weather + from_climatology + from_layer)
    return Reconstruction(mean, np.where(np.isnan(y), sd, 0), usual, u, weather)


def _learn_weather(first: Weather, values: np.ndarray, share: float) -> Weather:
    """To learn from, each month of `values` (T, N) is filled alone, at a tenth of the cost."""
    weather, seen = replace(first), ~np.isnan(values)  # a copy, so that `first` keeps no matrices
    for _ in range(WEATHER_ROUNDS):
        scales = weather.scales(len(values))
        u = [krige(month, weather.precision) for month in values / scales]
        weather = relearn(weather, scales * u, seen, share)
    return weather


def keep_constants(mean: np.ndarray, y: np.ndarray, scale: np.ndarray) -> np.ndarray:
    for month in range(12):
        values = y[month::12]
        lowest, highest = np.fmin.reduce(values), np.fmax.reduce(values)
        enough = (~np.isnan(values)).sum(axis=0) >= CONSTANT_YEARS
        constant = enough & (highest - lowest < CONSTANT_SHARE * scale[month])
        mean[month::12, constant] = mean[month::12].clip(lowest, highest)[:, constant]
    return mean


def _layer_variance(
    solver: GapSolver, scales: np.ndarray, phi: np.ndarray, errors: np.ndarray
) -> np.ndarray:
    """An error in the layer is mostly made up by the weather. This is the variance of the rest."""
    total, size = np.zeros(scales.shape), max(4, BATCH_VALUES // scales.size)
    for start in range(0, len(errors), size):
        batch = errors[start : start + size].swapaxes(0, 1) @ phi.T  # (months, size, N)
        batch /= scales[:, None]
        batch -= solver.complete(batch)
        total += np.einsum("tsn,tsn->tn", batch, batch)
    return total / len(errors)
