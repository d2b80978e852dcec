"""Members: joint draws of a field's missing values, each the fill plus a draw of its error.

To draw an error, simulate weather, hide it in the same gaps, fill them, and subtract. That is
conditional simulation. The layer's and the climatology's errors go through the same fill.

Errors here are standardised, each over its own sd. They have a row for each hidden value, month by
month, and a column for each member. T counts months, M fields, N cells, and K basis functions.
"""

import numpy as np
from threadpoolctl import threadpool_limits

from stdm.data.regions import Points, gaussian_kernel, nearest, zoom_factor
from stdm.data.sites import area
from stdm.models.gaussian import autoregression
from stdm.toolkit.climate.filling.calibration import Calibrated
from stdm.toolkit.climate.filling.other_fields import standardised
from stdm.toolkit.climate.filling.reconstruction import Reconstruction
from stdm.toolkit.climate.weather import SCALE_WIDTH

BATCH_VALUES = 3_000_000  # about how many values are simulated at once, which bounds the memory
MIN_DRAWS = 30  # the fewest draws from which the correlation of a month's errors is measured
PRIOR_MONTHS = 2  # the factor on an area mean's sd is shrunk towards 1 with this weight, in months
MAX_COMMON_SHARE = 0.9  # `broaden` raises the errors' common share of variance no higher than this
# The weather may be a sum of two AR(1) components. The persistent one has this autocorrelation, and
# its share of the variance is estimated at these lags.
PERSISTENT_RHO, PERSISTENT_LAGS = 0.98, (6, 9, 12, 18, 24)
MIN_PERSISTENT_SHARE = 0.1  # a short record without that component can give nearly this share
NUGGET = 0.01  # the share of a field's variance that no other field explains, however alike


@threadpool_limits.wrap(1, "blas")
def calibrated_errors(
    record: Reconstruction, filled: Calibrated, size: int, rng: np.random.Generator
) -> np.ndarray:
    """Draw errors (hidden values, size) whose monthly area means vary as the rehearsal's did."""
    errors = simulated_errors(record, max(size, MIN_DRAWS), rng)
    factors = area_mean_factors(filled.rehearsal, filled.z_scores)
    weights = filled.sd * area(record.weather.cells[1])
    # These are views of each month's rows, so `broaden` changes `errors` itself.
    by_month = np.split(errors, (~record.observed).sum(axis=1).cumsum()[:-1])
    for rows, observed, weight in zip(by_month, record.observed, weights, strict=True):
        if len(rows) > 1:
            broaden(rows, weight[~observed], factors[int(observed.any())])
    return errors[:, :size]


def simulated_errors(field: Reconstruction, size: int, rng: np.random.Generator) -> np.ndarray:
    """Draw errors (hidden values, size) by conditional simulation, without any calibration."""
    solver, weather, sources, hidden = field.solver(), field.weather, field.errors, ~field.observed
    scales, cell = weather.scales(len(hidden)), np.nonzero(hidden)[1]
    # These factors give the simulated errors the variances that `reconstruct` assigned to them.
    simulated_variance = sources.kriging * (1 + (sources.climatology**2).sum(axis=1))[:, None]
    widening = np.sqrt(sources.weather[hidden] / simulated_variance[hidden])[:, None]
    unidentified = np.sqrt(sources.unidentified / weather.covariance.diagonal())[hidden, None]

    def fill_errors(values: np.ndarray) -> np.ndarray:
        """Return the errors (hidden values, members) of filling `values` (T, members, N)."""
        return solver.errors(values).swapaxes(1, 2)[hidden]

    # The other component's autocorrelation is lowered, so that their sum keeps its own at lag 1.
    lasting = persistent_share(field)
    shares = {(weather.rho - lasting * PERSISTENT_RHO) / (1 - lasting): 1 - lasting}
    shares[PERSISTENT_RHO] = lasting
    draws, batch = np.empty((hidden.sum(), size)), max(8, BATCH_VALUES // hidden.size)
    # Each member takes one draw of the layer. The draws are reused if there are too few.
    order = rng.permutation(len(sources.layer))[np.arange(size) % len(sources.layer)]
    for first in range(0, size, batch):
        layer = sources.layer[order[first : first + batch]].swapaxes(0, 1)  # (T, members, K)
        u = np.zeros((*layer.shape[:2], hidden.shape[1]))
        for rho, share in filter(lambda component: component[1], shares.items()):
            size_of_shocks = np.sqrt(share * (1 - rho**2) / (1 - weather.rho**2))
            u += autoregression(weather.shocks(layer.shape[:2], rng), rho) * size_of_shocks
        # The errors in the climatology's coefficients have the weather's spatial covariance.
        coefficients = weather.shocks((sources.climatology.shape[1], u.shape[1]), rng)
        u += np.tensordot(sources.climatology / np.sqrt(1 - weather.rho**2), coefficients, axes=1)
        errors = widening * fill_errors(u) + fill_errors(layer @ sources.phi.T / scales[:, None])
        errors += unidentified * weather.shocks((u.shape[1],), rng).T[cell]  # one map for all years
        draws[:, first : first + batch] = errors
    draws *= (scales[hidden] / field.sd[hidden])[:, None]
    return draws


def persistent_share(field: Reconstruction) -> float:
    """The share of the weather's variance that lasts for years, which one rho cannot describe.

    It is measured on what the other cells do not explain, since that is what a fill gets wrong.
    """
    rho, lags = field.weather.rho, np.array(PERSISTENT_LAGS)
    errors = np.where(field.observed, field.u @ field.weather.precision, np.nan)
    errors /= np.sqrt(np.nanmean(errors**2, axis=0)) + 1e-9
    products = [np.ma.masked_invalid(errors[lag:] * errors[:-lag]).mean() or 0 for lag in lags]
    # Removing a mean and a trend lowers every autocorrelation by about this much.
    bias = 2 * (1 + rho) / (1 - rho) / field.observed.sum(axis=0).mean()
    share = float(np.mean((products - rho**lags + bias) / PERSISTENT_RHO**lags).clip(0, rho / 2))
    return share if share > MIN_PERSISTENT_SHARE else 0.0


def area_mean_factors(rehearsal: Reconstruction, z_scores: np.ndarray) -> list[float]:
    """Return the size of the rehearsal's errors in monthly area means, over their simulated size.

    The first factor is for months without data, and the second for the rest. R's learned part is
    tapered, and one rho serves patterns of all sizes, so the errors' correlations can be wrong even
    where each sd is right. `z_scores` (T, N) are the rehearsal's standardised errors.
    """
    hidden, has_data = ~rehearsal.observed, rehearsal.observed.any(axis=1)
    weights = rehearsal.sd * area(rehearsal.weather.cells[1]) * ~np.isnan(z_scores)
    draws = simulated_errors(rehearsal, MIN_DRAWS, np.random.default_rng(0))
    month = np.nonzero(hidden)[0]
    # For each draw, the weighted sum of each month's errors.
    sums = [np.bincount(month, weights[hidden] * draw, len(hidden)) for draw in draws.T]
    actual, expected = np.nansum(weights * z_scores, axis=1) ** 2, np.mean(np.square(sums), axis=0)
    factors = []
    for months in (~has_data & (expected > 0), has_data & (expected > 0)):
        ratios = actual[months] / expected[months]
        weight = len(ratios) / (len(ratios) + PRIOR_MONTHS)
        # The power 1 / 2 turns a ratio of variances into one of sds, and `weight` shrinks its log.
        factors.append(ratios.mean() ** (weight / 2) if len(ratios) else 1.0)
    return [factors[0], max(factors[1], 1.0)]  # the taper can only have made the spread too small


def broaden(errors: np.ndarray, weights: np.ndarray, factor: float) -> None:
    """Multiply the spread of the weighted mean of one month's `errors` by about `factor`, in place.

    The component that all rows have in common is stretched, and each row then keeps its own spread.
    """
    common = weights @ errors
    common /= np.linalg.norm(common)
    loadings = errors @ common
    correlation = loadings / np.linalg.norm(errors, axis=1)
    share = min(np.average(correlation, weights=weights) ** 2, 0.999)  # of the variance, in common
    new_share = min(factor**2 * share, max(share, MAX_COMMON_SHARE))
    stretch = np.sqrt(new_share / (1 - new_share) * (1 - share) / share)
    errors += (stretch - 1) * np.outer(loadings, common)
    errors /= np.sqrt(1 + (stretch**2 - 1) * correlation[:, None] ** 2)


def couple(
    errors: list[np.ndarray], hidden: np.ndarray, records: list[Reconstruction], sites: Points
) -> None:
    """Correlate the fields' `errors`, in place, wherever several are `hidden` (T, M, sites).

    They get the partial correlations of the anomalies nearby, given the fields that are observed
    there. The cells of each field's record are among the `sites`.
    """
    n_months, n_fields, n_sites = hidden.shape
    anomalies = np.zeros((n_sites, n_fields, n_months))
    for field, record in enumerate(records):
        anomalies[nearest(record.weather.cells, sites)[1], field] = standardised(record)[0].T
    weights = gaussian_kernel(sites, sites, SCALE_WIDTH / zoom_factor(sites))
    pooled = np.tensordot(weights, anomalies @ anomalies.mT, axes=1) + 1e-9 * np.eye(n_fields)
    precision = np.linalg.inv(_correlations(pooled) + NUGGET * np.eye(n_fields))  # (sites, M, M)

    # A place is one site in one month. `rows` gives its row in each field's errors.
    by_place = hidden.swapaxes(1, 2).reshape(-1, n_fields)
    rows, shared = by_place.cumsum(axis=0) - 1, np.flatnonzero(by_place.sum(axis=1) > 1)
    subsets, subset_of = np.unique(by_place[shared], axis=0, return_inverse=True)
    for index, subset in enumerate(subsets):  # each set of fields that are hidden together
        fields, places = np.flatnonzero(subset).tolist(), shared[subset_of.ravel() == index]
        partial = _correlations(np.linalg.inv(precision[:, fields][:, :, fields]))
        values, vectors = np.linalg.eigh(partial)
        roots = vectors * np.sqrt(values)[:, None] @ vectors.mT  # symmetric, so no field is first
        independent = np.stack([errors[field][rows[places, field]] for field in fields], axis=1)
        correlated = (roots[places % n_sites] @ independent).swapaxes(0, 1)
        for field, draws in zip(fields, correlated, strict=True):
            errors[field][rows[places, field]] = draws


def _correlations(covariances: np.ndarray) -> np.ndarray:
    """Turn a stack of covariance matrices into correlation matrices."""
    sd = np.sqrt(covariances.diagonal(axis1=1, axis2=2))
    return covariances / (sd[:, :, None] * sd[:, None])
