"""A climatology that allows for gaps: each cell's level, seasonal cycle and trend.

It is a ridge regression of each cell's values on a design matrix X. A cell's coefficients are
shrunk towards those of its latitude, by as much as the record shows their differences to be noise.

T counts months, N cells, and P the columns of X: 12, or 13 with a trend. `observed` (T, N) is True
at the observed values, `prior` (P,) is the coefficients' prior precision over that of the noise,
and rho is the noise's correlation from one month to the next. `lat` (N,) labels cells that count
as one latitude. The regressions treat months as independent. Their variances allow for rho only
approximately, through the noise's spectral density at each column's frequency.
"""

from typing import NamedTuple

import numpy as np

from stdm.data.regions import zonal_means

# Cycles a year of each column of X: the level, cosines and sines, and the trend.
CYCLES = np.array([0, 1, 1, 2, 2, 3, 3, 4, 4, 5, 5, 6, 0])

# Prior precisions, in months of data, that matter only where a cell's record cannot tell the
# columns apart. They favour a smooth cycle and a small trend.
WEAK_PRIOR = np.append(1e-6 + 1e-3 * CYCLES[:-1] ** 4, 1.0)
# At least this share of the variance between cells' coefficients counts as real, and not as noise.
MIN_REAL_SHARE = 0.1
BACKFITTING_ROUNDS = 10  # of the rough climatology


def design_matrix(months: np.ndarray, n_months: int, trend: bool) -> np.ndarray:
    """Return X (len(months), P), for `months` counted from the start of a record of `n_months`.

    Each column has a mean square of about 1 over that record.
    """
    angle = 2 * np.pi * months / 12
    columns = [np.ones(len(months))]
    for cycles in range(1, 6):
        columns += [np.sqrt(2) * np.cos(cycles * angle), np.sqrt(2) * np.sin(cycles * angle)]
    columns.append(np.cos(6 * angle))
    if trend:
        columns.append(np.sqrt(12) * ((months + 0.5) / n_months - 0.5))
    return np.column_stack(columns)


class Climatology(NamedTuple):
    """A fitted climatology, whose values are X @ coefficients."""

    coefficients: np.ndarray  # (P, N)
    prior: np.ndarray  # (P,) the coefficients' prior precision, in months of data


def error_covariances(X: np.ndarray, observed: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """Return the covariance (N, P, P) of each cell's coefficients, for white noise of sd 1."""
    products = X[:, :, None] * X[:, None, :]
    return np.linalg.inv(np.tensordot(observed.T, products, axes=1) + np.diag(prior))


def regress(y: np.ndarray, X: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """Return each cell's ridge regression coefficients (P, N), from y (T, N) with NaN in gaps."""
    covariances = error_covariances(X, ~np.isnan(y), prior)
    return np.einsum("npq,qn->pn", covariances, X.T @ np.nan_to_num(y))


def rough_climatology(y: np.ndarray, X: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """Return a climatology (T, N) of y that is not biased by which years each cell has missed.

    Backfitting alternates between the cells' climatologies and each month's zonal mean anomaly, so
    each value is judged against what the rest of its latitude did in that month.
    """
    zonal_anomalies, weak_prior = np.zeros_like(y), WEAK_PRIOR[: X.shape[1]]
    for _ in range(BACKFITTING_ROUNDS):
        fitted = X @ regress(y - zonal_anomalies, X, weak_prior)
        zonal_anomalies = zonal_means(y - fitted, lat)
    # Any level, cycle or trend that is left in the zonal anomalies belongs to the climatology too.
    latitude_has_data = zonal_means(0 * y + 1, lat) > 0  # 0 * y + 1 is 1, or NaN in a gap
    return fitted + X @ regress(np.where(latitude_has_data, zonal_anomalies, np.nan), X, weak_prior)


def shrunk_climatology(
    y: np.ndarray, X: np.ndarray, lat: np.ndarray, sd: np.ndarray, rho: float
) -> Climatology:
    """Fit the climatology of y (T, N), shrinking each cell towards its latitude by empirical Bayes.

    `sd` (N,) is the standard deviation of the noise in y.
    """
    weak_prior, spectrum = WEAK_PRIOR[: X.shape[1]], _spectrum(X, rho)
    unshrunk = regress(y, X, weak_prior)
    variances = error_covariances(X, ~np.isnan(y), weak_prior).diagonal(axis1=1, axis2=2).T
    weights = 1 / variances
    zonal = zonal_means(weights * unshrunk, lat) / zonal_means(weights, lat)

    # The method of moments: cells really differ by their total variance less that of sampling.
    total_variance = np.average(((unshrunk - zonal) / sd) ** 2, axis=1, weights=weights)
    sampling_variance = spectrum * np.average(variances, axis=1, weights=weights)
    real_variance = np.maximum(total_variance - sampling_variance, MIN_REAL_SHARE * total_variance)
    prior = spectrum / np.maximum(real_variance, 1e-6)
    return Climatology(zonal + regress(y - X @ zonal, X, prior), prior)


def leverage(X: np.ndarray, observed: np.ndarray, prior: np.ndarray, rho: float) -> np.ndarray:
    """Return the variance (len(X), N) of the climatology's error, over the variance of the noise.

    For plain monthly means of n years it would be 1 / n. X may run on past the T observed months.
    """
    covariances = error_covariances(X[: len(observed)], observed, prior)
    weighted = X * np.sqrt(_spectrum(X, rho))
    # The quadratic form x' V x, for each month's row x and each cell's covariance V.
    return np.tensordot(weighted[:, :, None] * weighted[:, None, :], covariances, ((1, 2), (1, 2)))


def error_root(X: np.ndarray, observed: np.ndarray, prior: np.ndarray, rho: float) -> np.ndarray:
    """Return E (T, P), where E E' is the covariance over time of the climatology's error.

    It is for an average cell with gaps, and noise of variance 1. The prior is made firmer by a year
    of data, so that no month's variance is above 1.
    """
    covariances = error_covariances(X, observed, prior + 12)
    average = np.average(covariances, axis=0, weights=(~observed).sum(axis=0) + 1e-9)
    return X * np.sqrt(_spectrum(X, rho)) @ np.linalg.cholesky(average)


def _spectrum(X: np.ndarray, rho: float) -> np.ndarray:
    """Return the spectral density (P,) of AR(1) noise at each column's frequency; 1 if rho is 0."""
    angle = 2 * np.pi * CYCLES[: X.shape[1]] / 12
    return (1 - rho**2) / (1 - 2 * rho * np.cos(angle) + rho**2)
