"""Whole records that the data allow: the fill, plus a draw of its error.

To draw an error, invent weather, hide it in the same gaps, fill them, and subtract. That is
conditional simulation. The layer's and the climatology's errors go through the same fill.

Errors here are standard, each over its own sd, with a row for each hidden value, month by month.
"""

from collections.abc import Sequence

import numpy as np
from threadpoolctl import threadpool_limits

from stdm.data.distances import gaussian_kernel, zoom_factor
from stdm.data.regions import Points
from stdm.data.sites import area
from stdm.models.gaussian import autoregression
from stdm.toolkit.climate.filling.calibration import Calibrated
from stdm.toolkit.climate.filling.other_fields import standardised
from stdm.toolkit.climate.filling.reconstruction import Reconstruction
from stdm.toolkit.climate.weather import SCALE_WIDTH

BATCH_VALUES = 3_000_000
MIN_DRAWS = 30  # for measuring how the errors of a month go together
PRIOR_MONTHS = 2  # the factor on an area mean is pulled towards 1 as if by so many more
MAX_COMMON_SHARE = 0.9
MIN_OWN_SHARE = 0.01  # of a field's variance, however closely another follows it


@threadpool_limits.wrap(1, "blas")
def calibrated_errors(
    record: Reconstruction,
    rehearsal: Reconstruction,
    filled: Calibrated,
    size: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """(hidden values, size), whose area means are as wide as the rehearsal's were."""
    errors = simulated_errors(record, max(size, MIN_DRAWS), rng)
    factors, ends = breadths(rehearsal, filled.rehearsed), (~record.seen).sum(axis=1).cumsum()
    weights = filled.sd * area(record.weather.cells[1])
    by_month = np.split(errors, ends[:-1])
    for rows, seen, weight in zip(by_month, record.seen, weights, strict=True):
        if len(rows) > 1:
            broaden(rows, weight[~seen], factors[int(seen.any())])
    return errors[:, :size]


def simulated_errors(found: Reconstruction, size: int, rng: np.random.Generator) -> np.ndarray:
    """(hidden values, size) as the model has them."""
    solver, weather, parts, hidden = found.solver(), found.weather, found.errors, ~found.seen
    scales, cell = weather.scales(len(hidden)), np.nonzero(hidden)[1]
    with_climatology = parts.kriging * (1 + (parts.climatology**2).sum(axis=1))[:, None]
    widening = np.sqrt(parts.weather[hidden] / with_climatology[hidden])[:, None]
    unseen = np.sqrt(parts.unseen / weather.covariance.diagonal())[hidden, None]

    def at_gaps(values: np.ndarray) -> np.ndarray:
        return solver.errors(values).swapaxes(1, 2)[hidden]

    drawn, batch = np.empty((hidden.sum(), size)), max(8, BATCH_VALUES // hidden.size)
    layers = rng.permutation(len(parts.layer))[np.arange(size) % len(parts.layer)]
    for first in range(0, size, batch):
        layer = parts.layer[layers[first : first + batch]].swapaxes(0, 1)  # (T, members, K)
        u = autoregression(weather.shocks(layer.shape[:2], rng), weather.rho)
        coefficients = weather.shocks((parts.climatology.shape[1], u.shape[1]), rng)
        u += np.tensordot(parts.climatology / np.sqrt(1 - weather.rho**2), coefficients, axes=1)
        errors = widening * at_gaps(u) + at_gaps(layer @ parts.phi.T / scales[:, None])
        errors += unseen * weather.shocks((u.shape[1],), rng).T[cell]  # the same in every year
        drawn[:, first : first + batch] = errors
    drawn *= (scales[hidden] / found.sd[hidden])[:, None]
    return drawn


def breadths(rehearsal: Reconstruction, rehearsed: np.ndarray) -> list[float]:
    """How many times larger the errors of monthly area means were than the model has them.

    One is for months without data, and one for the rest. R's learned part fades with distance, and
    one rho serves patterns of all sizes, so values that are right one by one can be wrong together.
    """
    hidden, has_data = ~rehearsal.seen, rehearsal.seen.any(axis=1)
    weights = rehearsal.sd * area(rehearsal.weather.cells[1]) * ~np.isnan(rehearsed)
    drawn = simulated_errors(rehearsal, MIN_DRAWS, np.random.default_rng(0))
    month = np.nonzero(hidden)[0]
    sums = [np.bincount(month, weights[hidden] * draw, len(hidden)) for draw in drawn.T]
    found, promised = np.nansum(weights * rehearsed, axis=1) ** 2, np.mean(np.square(sums), axis=0)
    factors = []
    for months in (~has_data & (promised > 0), has_data & (promised > 0)):
        ratios = found[months] / promised[months]
        weight = len(ratios) / (len(ratios) + PRIOR_MONTHS)
        factors.append(ratios.mean() ** (weight / 2) if len(ratios) else 1.0)
    return [factors[0], max(factors[1], 1.0)]  # fading can only have made them too small


def broaden(errors: np.ndarray, weights: np.ndarray, factor: float) -> None:
    """Multiply the weighted mean of one month's `errors` by `factor`, and keep each row's size."""
    common = weights @ errors
    common /= np.linalg.norm(common)
    along = errors @ common
    correlation = along / np.linalg.norm(errors, axis=1)
    share = min(np.average(correlation, weights=weights) ** 2, 0.999)  # of the variance, in common
    wanted = min(factor**2 * share, max(share, MAX_COMMON_SHARE))
    stretch = np.sqrt(wanted / (1 - wanted) * (1 - share) / share)
    errors += (stretch - 1) * np.outer(along, common)
    errors /= np.sqrt(1 + (stretch**2 - 1) * correlation[:, None] ** 2)


def couple(
    errors: Sequence[np.ndarray],
    hidden: np.ndarray,
    records: Sequence[Reconstruction],
    used: Sequence[np.ndarray],
    sites: Points,
) -> None:
    """Mix the fields' `errors` wherever several are `hidden` (T, M, sites) together.

    They then correlate as the anomalies nearby do, given the fields that are observed there.
    """
    n_months, n_fields, n_sites = hidden.shape
    anomalies = np.zeros((n_sites, n_fields, n_months))
    for field, record in enumerate(records):
        anomalies[used[field], field] = standardised(record)[0].T
    near, own = gaussian_kernel(sites, sites, SCALE_WIDTH / zoom_factor(sites)), np.eye(n_fields)
    pooled = _correlations(np.tensordot(near, anomalies @ anomalies.mT, axes=1) + 1e-9 * own)
    precision = np.linalg.inv(pooled + MIN_OWN_SHARE * own)

    by_place = hidden.swapaxes(1, 2).reshape(-1, n_fields)
    rows, shared = by_place.cumsum(axis=0) - 1, np.flatnonzero(by_place.sum(axis=1) > 1)
    patterns, pattern_of = np.unique(by_place[shared], axis=0, return_inverse=True)
    for index, pattern in enumerate(patterns):
        fields, places = np.flatnonzero(pattern).tolist(), shared[pattern_of.ravel() == index]
        given_the_rest = _correlations(np.linalg.inv(precision[:, fields][:, :, fields]))
        sizes, axes = np.linalg.eigh(given_the_rest)
        roots = axes * np.sqrt(sizes)[:, None] @ axes.mT  # symmetric, so no field comes first
        apart = np.stack([errors[field][rows[places, field]] for field in fields], axis=1)
        together = (roots[places % n_sites] @ apart).swapaxes(0, 1)
        for field, mixed in zip(fields, together, strict=True):
            errors[field][rows[places, field]] = mixed


def _correlations(covariances: np.ndarray) -> np.ndarray:
    sd = np.sqrt(covariances.diagonal(axis1=1, axis2=2))
    return covariances / (sd[:, :, None] * sd[:, None])
