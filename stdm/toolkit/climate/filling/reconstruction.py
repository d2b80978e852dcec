"""Stage 3 of the climate model: filling the gaps of one field, given its zonal layer.

What the layer leaves of the anomalies is weather, s u. Fill its gaps, learn its covariance R from
the filled record, and repeat. Then refit the climatology in the same way, and fill once more. The
variance of the fill adds up the errors of the weather, of the climatology and of the layer.

T counts the months of the record, and "months" includes any that a forecast adds. N counts cells,
K basis functions, S draws, and P the columns of the climatology's design matrix X. Values are those
of the scaled field of `background.py`.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from stdm.toolkit.climate.background import Background
from stdm.toolkit.climate.climatology import error_root, leverage, shrunk_climatology
from stdm.toolkit.climate.gap_solvers import GapSolver, gap_solver, krige
from stdm.toolkit.climate.weather import Weather, local_variance, relearn

WEATHER_ROUNDS, CLIMATOLOGY_ROUNDS = 2, 3  # how many times each is refitted to the filled record
# Sea ice hardly varies, whatever its neighbours do. A cell whose values in a calendar month span
# under this share of the weather's pooled sd, over this many years or more,
# stays within that span.
CONSTANT_SHARE, CONSTANT_YEARS = 0.2, 5
# The exponent of the correction for learning R from filled values. It comes from rehearsals that
# hid more and more of the record.
FILLED_POWER = 0.75
# A cell with under SHORT_MONTHS of data, and under a fifth of the record, gets extra variance. That
# rises to SHORT_SHARE of the weather's variance as its count of months falls to zero.
SHORT_MONTHS, SHORT_SHARE = 30, 0.5
# Draws of the layer are used LAYER_BATCH at a time, until the relative Monte Carlo error that they
# leave in an sd is below LAYER_NOISE.
LAYER_BATCH, LAYER_NOISE = 8, 0.05


class ErrorComponents(NamedTuple):
    """The sources of a fill's error, from which `members.py` draws. Variances are in u's units."""

    kriging: np.ndarray  # (months, N) the variance of u, given its observed values
    weather: np.ndarray  # `kriging`, corrected for estimation error and for the local variance
    unidentified: np.ndarray  # (months, N) the climatology's variance that kriging cannot reduce
    climatology: np.ndarray  # (T, P) a root of the covariance over time of the climatology's error
    layer: np.ndarray  # (S, months, K) draws of the error in the layer's weights
    phi: np.ndarray  # (N, K) the layer's basis


class Reconstruction(NamedTuple):
    """One field, filled from its own data. Arrays are (months, N) unless noted."""

    mean: np.ndarray
    sd: np.ndarray  # zero where the field is observed
    climatology: np.ndarray  # refitted, and without the layer's part X beta
    u: np.ndarray  # the weather over its scale s, with its gaps filled
    weather: Weather
    anomalies: np.ndarray  # the mean, less the climatology and the layer's level, cycle and trend
    observed: np.ndarray  # (T, N) True at the observed values
    errors: ErrorComponents

    def solver(self) -> GapSolver:
        """Build the solver for these gaps anew, because it is too large to keep for every field."""
        return gap_solver(self.observed, self.weather.precision, self.weather.rho)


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
    """Fill y (T, N), given the mean (months, K) and draws (S, months, K) of the layer's weights.

    X and the layer may run on past the T months of the record, for a forecast.
    """
    observed, record = ~np.isnan(y), slice(len(y))
    coefficients, prior = background.climatology
    y = np.pad(y, [(0, len(X) - len(y)), (0, 0)], constant_values=np.nan)
    layer, climatology = layer_mean @ phi.T, X @ coefficients
    weather = _learn_weather(background.weather, (y - layer - climatology)[record], learned_share)
    solver, scales = gap_solver(observed, weather.precision, weather.rho), weather.scales(len(X))

    mean_scale = weather.scale.mean(axis=0)
    for _ in range(CLIMATOLOGY_ROUNDS):
        u = np.nan_to_num((y - layer - climatology) / scales)
        filled = (climatology + scales * (u - solver.errors(u[:, None])[:, 0]))[record]
        refitted = shrunk_climatology(filled, X[record], background.rings, mean_scale, weather.rho)
        climatology = X @ refitted.coefficients
    u = solver.complete(((y - layer - climatology) / scales)[:, None])[:, 0]
    mean = keep_constants(climatology + layer + scales * u, y, weather.scale)

    # The climatology's error is this share of the weather's variance. Fitting the climatology also
    # takes that share out of the residuals, so the weather's variance was underestimated.
    share = leverage(X, observed, prior, weather.rho)
    inflation = 1 / (1 - min(share[record][observed].mean(), 0.5))
    # Filled values follow their neighbours too closely, and R is learned from them too.
    inflation /= (1 - learned_share * (~observed[solver.months]).mean(axis=0)) ** FILLED_POWER
    # A month without data has innovations that no kriging predicts, which need no such correction.
    kriging = solver.variances(weather.variance, len(X))
    unpredictable = np.outer(solver.interpolation(len(X))[-1], weather.variance)
    weather_variance = inflation * (kriging - unpredictable) + unpredictable
    weather_variance *= local_variance(np.where(np.isnan(y), np.nan, u), weather)
    # Neighbours' climatologies err together, as their weather does, so kriging removes the same
    # fraction of both errors. It cannot help in two cases. Where the share is above 1, the cell has
    # never observed that calendar month. And a short record's cycle is mostly its latitude's.
    shortness = (1 - observed.sum(axis=0) / min(SHORT_MONTHS, len(observed) / 5)).clip(min=0)
    errors = ErrorComponents(
        kriging=kriging,
        weather=weather_variance * (1 + share.clip(max=1)),
        unidentified=weather.variance * ((share - 1).clip(min=0) + SHORT_SHARE * shortness),
        climatology=error_root(X[record], observed, prior, weather.rho),
        layer=layer_draws - layer_mean,
        phi=phi,
    )
    sd = np.where(np.isnan(y), scales * np.sqrt(_total_variance(errors, solver, scales)), 0)
    anomalies = mean - climatology - X @ np.linalg.lstsq(X, layer_mean)[0] @ phi.T
    return Reconstruction(mean, sd, climatology, u, weather, anomalies, observed, errors)


def _learn_weather(first_guess: Weather, values: np.ndarray, share: float) -> Weather:
    """Re-estimate s, and a `share` of R, from the weather's `values` (T, N) with NaN in the gaps.

    For this purpose each month is kriged alone, at a tenth of the cost of the full gap solve.
    """
    weather = replace(first_guess)  # a copy, so that `first_guess` caches no large matrices
    for _ in range(WEATHER_ROUNDS):
        scales = weather.scales(len(values))
        u = [krige(month, weather.precision) for month in values / scales]
        weather = relearn(weather, scales * u, ~np.isnan(values), share)
    return weather


def keep_constants(mean: np.ndarray, y: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Clip `mean` (months, N), in place, to the range of y wherever y is nearly constant.

    That is judged for each cell and calendar month, against the weather's `scale` (12, N).
    """
    for month in range(12):
        values = y[month::12]
        lowest, highest = np.fmin.reduce(values), np.fmax.reduce(values)
        has_enough_years = (~np.isnan(values)).sum(axis=0) >= CONSTANT_YEARS
        constant = has_enough_years & (highest - lowest < CONSTANT_SHARE * scale[month])
        mean[month::12, constant] = mean[month::12].clip(lowest, highest)[:, constant]
    return mean


def _total_variance(errors: ErrorComponents, solver: GapSolver, scales: np.ndarray) -> np.ndarray:
    """Return the variance (months, N) of the fill in u's units, with the layer's part added.

    Kriging the weather makes up for much of an error in the layer, so only the rest counts. That
    rest is measured on draws, of which few will do where it is a small part of the total.
    """
    variance, squares = errors.weather + errors.unidentified, np.zeros(scales.shape)
    # Shuffle the draws, since successive ones in a chain are correlated.
    order = np.random.default_rng(0).permutation(len(errors.layer))
    for start in range(0, len(order), LAYER_BATCH):
        batch = errors.layer[order[start : start + LAYER_BATCH]].swapaxes(0, 1) @ errors.phi.T
        batch = solver.errors(batch / scales[:, None])  # (months, draws, N)
        squares += np.einsum("tsn,tsn->tn", batch, batch)
        count = start + batch.shape[1]
        shares = (squares / (count * variance + squares + 1e-30))[variance > 0]  # due to the layer
        if not shares.size or np.quantile(shares, 0.99) / np.sqrt(2 * count) < LAYER_NOISE:
            break
    return variance + squares / count
