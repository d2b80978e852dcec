"""The climate model's last stage: the whole field, given its zonal layer.

What the layer leaves of the anomalies is weather. Fill its gaps, learn its covariance from the
filled record, and repeat. Then refit the climatology in the same way, and fill once more.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from stdm.model.background import Background
from stdm.model.climatology import error_covariances, shrunk_climatology
from stdm.model.gaps import GapSolver, krige
from stdm.model.noise import disturbance
from stdm.model.weather import Weather, relearn, zoom

WEATHER_ROUNDS, CLIMATOLOGY_ROUNDS = 2, 3
# R is learned from the record that it then fills, and so promises a little too much inside a gap.
# This multiplies the variance there. It was set on hidden values of real fields.
GAP_INFLATION = 1.15
BATCH_VALUES = 10_000_000


class Reconstruction(NamedTuple):
    """The arrays are (months, N), in the units of the background."""

    mean: np.ndarray
    sd: np.ndarray
    usual: np.ndarray  # the climatology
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
    seen, (coefficients, prior) = ~np.isnan(y), background.climatology
    n_months, n_observed = len(X), len(y)
    y = np.pad(y, [(0, n_months - n_observed), (0, 0)], constant_values=np.nan)
    layer, weather = layer_mean @ phi.T, replace(background.weather)

    first = (y - layer - X @ coefficients)[:n_observed]
    for _ in range(WEATHER_ROUNDS):
        # To learn from, each month is filled alone, at a tenth of the cost.
        scales = weather.scales(n_observed)
        months = [krige(u, cells, weather.precision) for u, cells in zip(first / scales, seen, strict=True)]
        weather = relearn(weather, scales * months, seen, learned_share)

    solver = GapSolver(seen, weather.precision, weather.rho)
    lat, typical_scale = weather.cells[1], weather.scale.mean(axis=0)
    for _ in range(CLIMATOLOGY_ROUNDS):
        usual = X @ coefficients
        complete = (usual + _fill_weather(solver, weather, y - layer - usual))[:n_observed]
        refitted = shrunk_climatology(complete, X[:n_observed], lat, typical_scale, weather.rho)
        coefficients = refitted.coefficients
    usual = X @ coefficients
    filled = _fill_weather(solver, weather, y - layer - usual)

    scales = weather.scales(n_months)
    from_weather = GAP_INFLATION * solver.variances(weather.variance / GAP_INFLATION, n_months)
    squares = np.where(np.isnan(y), np.nan, (filled / scales) ** 2 / weather.variance)
    squares /= max(np.nanmean(squares), 1e-300)
    from_weather *= disturbance(squares, weather.cells, weather.cells, zoom(weather.cells)) ** 2
    # A mean of n years errs by 1/n of the variance, and neighbours' errors cancel as weather does.
    # Past 1, the cell has never seen that calendar month, and nothing cancels.
    errors = error_covariances(X[:n_observed], seen, prior)
    leverage = np.tensordot(X[:, :, None] * X[:, None, :], errors, ((1, 2), (1, 2)))
    from_climatology = from_weather * leverage.clip(max=1)
    from_climatology += weather.variance * (leverage - 1).clip(min=0)
    from_layer = _layer_variance(solver, scales, phi, layer_draws - layer_mean)
    sd = scales * np.sqrt(from_weather + from_climatology + from_layer)
    return Reconstruction(usual + layer + filled, np.where(np.isnan(y), sd, 0), usual, weather)


def _fill_weather(solver: GapSolver, weather: Weather, values: np.ndarray) -> np.ndarray:
    scales = weather.scales(len(values))
    return scales * solver.complete((values / scales)[:, None])[:, 0]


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
