"""Normal distributions, and one way to sample any other, for all the models."""

from collections.abc import Callable

import numpy as np
from scipy import linalg
from scipy.linalg.blas import dtrsv

from stdm.core.fast.lapack import invert_factor, square_factor

LARGE = 128
HIGHEST_MEMORY = 0.95


def inverse(matrix: np.ndarray) -> np.ndarray:
    """Of a symmetric positive definite matrix, by Cholesky."""
    if not matrix.size:
        return matrix
    if len(matrix) > LARGE:  # where this is twice as fast as LAPACK
        root, whole = np.array(matrix, float, order="C"), np.empty(matrix.shape)
        invert_factor(root)
        square_factor(root, whole)
        return whole
    factor, failed = linalg.lapack.dpotrf(matrix.T, lower=True)
    if failed:
        raise np.linalg.LinAlgError("a covariance is not positive definite")
    half = linalg.lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
    whole = half + half.T
    np.fill_diagonal(whole, half.diagonal())
    return whole


class Normal:
    """N(P^-1 h, P^-1), from its precision P and its information h."""

    def __init__(self, precision: np.ndarray, information: np.ndarray) -> None:
        self._factor = linalg.cholesky(precision.T, lower=True, check_finite=False)
        self._half = dtrsv(self._factor, information, lower=True)
        # Of exp(h'x - x'P x / 2) over all x, up to a constant.
        self.log_integral = self._half @ self._half / 2 - np.log(self._factor.diagonal()).sum()

    def at(self, scores: np.ndarray) -> np.ndarray:
        """The point with these independent standard normal scores. Zeros give the mean."""
        return dtrsv(self._factor, self._half + scores, lower=True, trans=True)

    def scores(self, point: np.ndarray) -> np.ndarray:
        return self._factor.T @ point - self._half

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        return self.at(rng.standard_normal(len(self._half)))


def autoregression(shocks: np.ndarray, rho: float) -> np.ndarray:
    """Overwrite `shocks` (T, ...) with the stationary AR(1) series that they drive."""
    shocks[0] /= np.sqrt(1 - rho**2)
    for month in range(1, len(shocks)):
        shocks[month] += rho * shocks[month - 1]
    return shocks


def ar1_interpolation(
    observed: np.ndarray, rho: np.ndarray | float, n_months: int
) -> tuple[np.ndarray, ...]:
    """AR(1) interpolation from the nearest months on either side where `observed` (T, ...) is True.

    Gives, each (n_months, ...): the months before and after, their weights, and the share of the
    variance that is left. Months beyond T are forecasts.
    """
    padding = [(0, n_months - len(observed))] + [(0, 0)] * (observed.ndim - 1)
    observed = np.pad(observed, padding)
    month = np.arange(n_months).reshape(-1, *[1] * (observed.ndim - 1))
    before = np.maximum.accumulate(np.where(observed, month, -1))
    after = np.minimum.accumulate(np.where(observed, month, n_months)[::-1])[::-1]
    # The correlations with those two months, or 0 where there is none.
    back = np.where(before >= 0, rho ** (month - before), 0)
    ahead = np.where((after < n_months) & ~observed, rho ** (after - month), 0)
    shared = 1 - (back * ahead) ** 2
    weight_before = back * (1 - ahead**2) / shared
    weight_after = ahead * (1 - back**2) / shared
    left = (1 - back**2) * (1 - ahead**2) / shared
    return before.clip(min=0), after % n_months, weight_before, weight_after, left


def slice_step(log_density: Callable[[float], float], x: float, rng: np.random.Generator) -> float:
    """One step of Neal's slice sampler, shrinking from a bracket of width 2."""
    level = log_density(x) - rng.standard_exponential()
    low = x - 2 * rng.random()
    high = low + 2
    while high - low > 1e-12:
        proposal = rng.uniform(low, high)
        if log_density(proposal) > level:
            return proposal
        low, high = (proposal, high) if proposal < x else (low, proposal)
    return x


def autocorrelation(u: np.ndarray) -> float:
    """rho: the correlation of u (T, N) between one month and the next, where both are observed."""
    products = u[1:] * u[:-1]
    squares = (u[1:] ** 2 + u[:-1] ** 2) / 2
    found = np.nansum(products) / max(np.nansum(squares), 1e-300)
    found += (1 + 3 * found) / len(u)  # removing a climatology lowers it by about this much
    return float(np.clip(found, 0, HIGHEST_MEMORY))
