"""A climatology that allows for gaps: each cell's level, seasonal cycle and trend.

It is a regression on the `harmonics`. A cell's coefficients are shrunk towards those of its
latitude, by as much as the record shows their differences to be noise.
"""

from typing import NamedTuple

import numpy as np

from stdm.data.regions import zonal_means

# Cycles a year of each column of the design: the level, cosines and sines, and the trend.
CYCLES = np.array([0, 1, 1, 2, 2, 3, 3, 4, 4, 5, 5, 6, 0])

# Prior precisions that matter only where a cell's record cannot tell the columns apart. They favour
# a smooth cycle and a small trend.
WEAK_PRIOR = np.append(1e-6 + 1e-3 * CYCLES[:-1] ** 4, 1.0)
# At least this share of the differences between cells counts as real.
MIN_REAL_SHARE = 0.1


def design_matrix(months: np.ndarray, n_months: int, trend: bool) -> np.ndarray:
    """X (len(months), P), for months counted from the start of a record of `n_months`."""
    angle = 2 * np.pi * months / 12
    columns = [np.ones(len(months))]
    for cycles in range(1, 6):
        columns += [np.sqrt(2) * np.cos(cycles * angle), np.sqrt(2) * np.sin(cycles * angle)]
    columns.append(np.cos(6 * angle))
    if trend:
        columns.append(np.sqrt(12) * ((months + 0.5) / n_months - 0.5))
    return np.column_stack(columns)


class Climatology(NamedTuple):
    coefficients: np.ndarray  # (P, N)
    prior: np.ndarray  # (P,) their prior precision, in months of data


def error_covariances(X: np.ndarray, seen: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """(N, P, P) of each cell's coefficients, per unit of noise variance."""
    products = X[:, :, None] * X[:, None, :]
    return np.linalg.inv(np.tensordot(seen.T, products, axes=1) + np.diag(prior))


def regress(y: np.ndarray, X: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """(P, N) each cell's coefficients from its observed values in y (T, N)."""
    covariances = error_covariances(X, ~np.isnan(y), prior)
    return np.einsum("npq,qn->pn", covariances, X.T @ np.nan_to_num(y))


def rough_climatology(
    y: np.ndarray, X: np.ndarray, lat: np.ndarray, rounds: int = 10
) -> np.ndarray:
    """(T, N), judging each year of a cell against what the rest of its latitude did that year."""
    shared, weak = np.zeros_like(y), WEAK_PRIOR[: X.shape[1]]
    for _ in range(rounds):
        usual = X @ regress(y - shared, X, weak)
        shared = zonal_means(y - usual, lat)
    # The rounds make a latitude's cells agree. What they then share on average is climatology too.
    row_seen = zonal_means(0 * y + 1, lat) > 0
    return usual + X @ regress(np.where(row_seen, shared, np.nan), X, weak)


def shrunk_climatology(
    y: np.ndarray, X: np.ndarray, lat: np.ndarray, sd: np.ndarray, rho: float
) -> Climatology:
    """From y (T, N), whose noise has the sd (N,) and the month-to-month correlation rho."""
    weak, spectrum = WEAK_PRIOR[: X.shape[1]], _spectrum(X, rho)
    unshrunk = regress(y, X, weak)
    errors = error_covariances(X, ~np.isnan(y), weak).diagonal(axis1=1, axis2=2).T
    trust = 1 / errors
    common = zonal_means(trust * unshrunk, lat) / zonal_means(trust, lat)

    spread = np.average(((unshrunk - common) / sd) ** 2, axis=1, weights=trust)
    from_noise = spectrum * np.average(errors, axis=1, weights=trust)
    real = np.maximum(spread - from_noise, MIN_REAL_SHARE * spread)
    prior = spectrum / np.maximum(real, 1e-6)
    return Climatology(common + regress(y - X @ common, X, prior), prior)


def leverage(X: np.ndarray, seen: np.ndarray, prior: np.ndarray, rho: float) -> np.ndarray:
    """(len(X), N) the variance of the climatology's error, over that of the noise.

    For plain monthly means of n years it would be 1 / n. `seen` may stop before X does.
    """
    errors = error_covariances(X[: len(seen)], seen, prior)
    weighted = X * np.sqrt(_spectrum(X, rho))
    return np.tensordot(weighted[:, :, None] * weighted[:, None, :], errors, ((1, 2), (1, 2)))


def typical_error(X: np.ndarray, seen: np.ndarray, prior: np.ndarray, rho: float) -> np.ndarray:
    """(T, P) E, where E E' is the covariance over time of that error, for a cell with gaps.

    The prior is firmer by a year of data, so that no month's share is above 1.
    """
    errors = error_covariances(X, seen, prior + 12)
    usual = np.average(errors, axis=0, weights=(~seen).sum(axis=0) + 1e-9)
    return X * np.sqrt(_spectrum(X, rho)) @ np.linalg.cholesky(usual)


def _spectrum(X: np.ndarray, rho: float) -> np.ndarray:
    """(P,) persistent noise is stronger in the slow columns of X than in the fast ones."""
    angle = 2 * np.pi * CYCLES[: X.shape[1]] / 12
    return (1 - rho**2) / (1 - 2 * rho * np.cos(angle) + rho**2)
