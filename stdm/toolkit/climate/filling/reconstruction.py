"""The whole of one field, given its zonal layer.

What the layer leaves of the anomalies is weather. Fill its gaps, learn its covariance from the
filled record, and repeat. Then refit the climatology in the same way, and fill once more.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from stdm.models.gaussian import ar1_interpolation
from stdm.toolkit.climate.background import Background
from stdm.toolkit.climate.climatology import leverage, shrunk_climatology, typical_error
from stdm.toolkit.climate.gap_solvers import GapSolver, gap_solver, krige
from stdm.toolkit.climate.weather import Weather, local_variance, relearn

WEATHER_ROUNDS, CLIMATOLOGY_ROUNDS = 2, 3
# Sea ice hardly varies, whatever its neighbours do. A cell whose values in a calendar month span
# under this share of the weather's pooled sd, over this many years, stays within that span.
CONSTANT_SHARE, CONSTANT_YEARS = 0.2, 5
FILLED_POWER = 0.75  # as rehearsals with ever more hidden have it
SHORT_MONTHS, SHORT_SHARE = 30, 0.5  # of the weather's variance, for a record of no length
LAYER_BATCH, LAYER_NOISE = 8, 0.05  # draws at a time, and the noise that they may leave in an sd


class Errors(NamedTuple):
    """What the variance is made of, before the weather's scale. `members.py` draws from it."""

    kriging: np.ndarray  # (months, N) the variance that the gap solve leaves of u
    weather: np.ndarray  # the same, widened for the climatology's error and for disturbed months
    unseen: np.ndarray  # the variance of what the cell's record cannot say of its climatology
    climatology: np.ndarray  # (T, P) how its error runs over time
    layer: np.ndarray  # (S, months, K) draws of the error in the layer's weights
    phi: np.ndarray


class Reconstruction(NamedTuple):
    """The arrays are (months, N), in the units of the background."""

    mean: np.ndarray
    sd: np.ndarray
    usual: np.ndarray  # the climatology
    u: np.ndarray  # the weather before its scale, with its gaps filled
    weather: Weather
    anomalies: np.ndarray  # the mean, less the climatology and the layer's part in that
    seen: np.ndarray  # (T, N)
    errors: Errors

    def solver(self) -> GapSolver:
        """Made anew, because it is too large to keep for every field."""
        return gap_solver(self.seen, self.weather.precision, self.weather.rho)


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
    solver, scales = gap_solver(seen, weather.precision, weather.rho), weather.scales(len(X))

    ring, typical_scale = background.rings, weather.scale.mean(axis=0)
    for _ in range(CLIMATOLOGY_ROUNDS):
        known = np.nan_to_num((y - layer - usual) / scales)
        complete = (usual + scales * (known - solver.errors(known[:, None])[:, 0]))[record]
        refitted = shrunk_climatology(complete, X[record], ring, typical_scale, weather.rho)
        usual = X @ refitted.coefficients
    u = solver.complete(((y - layer - usual) / scales)[:, None])[:, 0]
    mean = keep_constants(usual + layer + scales * u, y, weather.scale)

    # The climatology errs by this share of the weather's variance, and hides as much of it.
    share = leverage(X, seen, prior, weather.rho)
    inflation = 1 / (1 - min(share[record][seen].mean(), 0.5))
    # Filled values follow their neighbours too well, and R is learned from them too.
    inflation /= (1 - learned_share * (~seen[solver.months]).mean(axis=0)) ** FILLED_POWER
    # A month without data keeps the weather's usual variance, which needs no correction.
    kriging = solver.variances(weather.variance, len(X))
    fresh = np.outer(ar1_interpolation(solver.has_data, weather.rho, len(X))[-1], weather.variance)
    from_weather = inflation * (kriging - fresh) + fresh
    from_weather *= local_variance(np.where(np.isnan(y), np.nan, u), weather)
    # Neighbours' climatologies err together, as their weather does, so kriging makes up for as much
    # of it. Past a share of 1 the cell has never seen that calendar month, and nothing does.
    # Nor does anything for a short record, whose seasonal cycle is mostly its latitude's.
    shortness = (1 - seen.sum(axis=0) / min(SHORT_MONTHS, len(seen) / 5)).clip(min=0)
    errors = Errors(
        kriging=kriging,
        weather=from_weather * (1 + share.clip(max=1)),
        unseen=weather.variance * ((share - 1).clip(min=0) + SHORT_SHARE * shortness),
        climatology=typical_error(X[record], seen, prior, weather.rho),
        layer=layer_draws - layer_mean,
        phi=phi,
    )
    sd = scales * np.sqrt(_with_the_layer(errors, solver, scales))
    sd = np.where(np.isnan(y), sd, 0)
    anomalies = mean - usual - X @ np.linalg.lstsq(X, layer_mean)[0] @ phi.T
    return Reconstruction(mean, sd, usual, u, weather, anomalies, seen, errors)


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


def _with_the_layer(errors: Errors, solver: GapSolver, scales: np.ndarray) -> np.ndarray:
    """The whole variance. Of the layer's error, only what the weather does not make up is added.

    That is measured on draws, of which few will do where it is a small part.
    """
    others, total = errors.weather + errors.unseen, np.zeros(scales.shape)
    order = np.random.default_rng(0).permutation(len(errors.layer))  # neighbours in a chain agree
    for start in range(0, len(order), LAYER_BATCH):
        batch = errors.layer[order[start : start + LAYER_BATCH]].swapaxes(0, 1) @ errors.phi.T
        batch = solver.errors(batch / scales[:, None])  # (months, draws, N)
        total += np.einsum("tsn,tsn->tn", batch, batch)
        count = start + batch.shape[1]
        shares = (total / (count * others + total + 1e-30))[others > 0]
        if not shares.size or np.quantile(shares, 0.99) / np.sqrt(2 * count) < LAYER_NOISE:
            break
    return others + total / count
