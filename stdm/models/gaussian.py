"""Numerical tools that the models share: normal distributions, AR(1) series and a slice sampler.

Series run over T months along their first axis, and rho is their correlation at a lag of one month.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg
from scipy.linalg.blas import dtrsv

from stdm.core.fast.lapack import invert_factor, square_factor

# Matrices with more rows than this are inverted by the core's routines, twice as fast as by LAPACK.
MAX_LAPACK_ROWS = 128
# The cap on an estimated correlation between one month and the next.
MAX_AUTOCORRELATION = 0.95


def _cholesky(matrix: np.ndarray) -> np.ndarray:
    """Return the lower Cholesky factor. For a small matrix, SciPy's checks would take longer."""
    factor, failed = linalg.lapack.dpotrf(matrix.T, lower=True)
    if failed:
        raise np.linalg.LinAlgError("a covariance is not positive definite")
    return factor


def inverse(matrix: np.ndarray) -> np.ndarray:
    """Invert a symmetric positive definite matrix, by its Cholesky factor."""
    if not matrix.size:
        return matrix
    if len(matrix) > MAX_LAPACK_ROWS:
        root, result = np.array(matrix, float, order="C"), np.empty(matrix.shape)
        invert_factor(root)
        square_factor(root, result)
        return result
    triangle = linalg.lapack.dpotri(_cholesky(matrix), lower=True, overwrite_c=True)[0]
    return triangle + triangle.T - np.diag(triangle.diagonal())


class Normal:
    """The distribution N(P^-1 h, P^-1), given its precision P and its information vector h."""

    def __init__(self, precision: np.ndarray, information: np.ndarray) -> None:
        self._factor = _cholesky(precision)
        self._whitened_mean = dtrsv(self._factor, information, lower=True)
        # The log of the integral of exp(h'x - x'P x / 2) over all x, up to a constant.
        log_root_determinant = np.log(self._factor.diagonal()).sum()
        self.log_integral = self._whitened_mean @ self._whitened_mean / 2 - log_root_determinant

    def at(self, scores: np.ndarray) -> np.ndarray:
        """Map independent standard normal scores to a point of the distribution; 0 to its mean."""
        return dtrsv(self._factor, self._whitened_mean + scores, lower=True, trans=True)

    def scores(self, point: np.ndarray) -> np.ndarray:
        """Map a point to its independent standard normal scores, which reverses `at`."""
        return self._factor.T @ point - self._whitened_mean

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        return self.at(rng.standard_normal(len(self._whitened_mean)))


def autoregression(shocks: np.ndarray, rho: float) -> np.ndarray:
    """Overwrite `shocks` (T, ...) with the stationary AR(1) series that they drive."""
    shocks[0] /= np.sqrt(1 - rho**2)
    for month in range(1, len(shocks)):
        shocks[month] += rho * shocks[month - 1]
    return shocks


def ar1_interpolation(
    observed: np.ndarray, rho: np.ndarray | float, n_months: int
) -> tuple[np.ndarray, ...]:
    """Find the weights that predict each month of an AR(1) series from its nearest observed months.

    `observed` (T, ...) is True where the series has a value. Months beyond T are forecasts. Returns
    five arrays (n_months, ...): the indices of the observed months before and after, the weight of
    each, and the share of the variance that they leave unexplained.
    """
    padding = [(0, n_months - len(observed))] + [(0, 0)] * (observed.ndim - 1)
    observed = np.pad(observed, padding)
    month = np.arange(n_months).reshape(-1, *[1] * (observed.ndim - 1))
    # A running maximum carries the latest observed month forward, and the minimum the next back.
    before = np.maximum.accumulate(np.where(observed, month, -1))
    after = np.minimum.accumulate(np.where(observed, month, n_months)[::-1])[::-1]
    # The correlations with the months before and after, or 0 where there is no such month.
    rho_before = np.where(before >= 0, rho ** (month - before), 0)
    rho_after = np.where((after < n_months) & ~observed, rho ** (after - month), 0)
    determinant = 1 - (rho_before * rho_after) ** 2
    weight_before = rho_before * (1 - rho_after**2) / determinant
    weight_after = rho_after * (1 - rho_before**2) / determinant
    residual_variance = (1 - rho_before**2) * (1 - rho_after**2) / determinant
    return before.clip(min=0), after % n_months, weight_before, weight_after, residual_variance


def slice_step(log_density: Callable[[float], float], x: float, rng: np.random.Generator) -> float:
    """Update x by one step of Neal's slice sampler, shrinking from a bracket of width 2.

    The bracket is never widened, so x moves by less than 2. The step is valid all the same.
    """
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
    """Estimate one rho for the anomalies u (T, sites), from consecutive observed months.

    The estimate is corrected for its bias, and then clipped to the range 0 to MAX_AUTOCORRELATION.
    """
    products = u[1:] * u[:-1]
    squares = (u[1:] ** 2 + u[:-1] ** 2) / 2
    rho = np.nansum(products) / max(np.nansum(squares), 1e-300)
    rho += (1 + 3 * rho) / len(u)  # removing a climatology biases it down by about this much
    return float(np.clip(rho, 0, MAX_AUTOCORRELATION))
