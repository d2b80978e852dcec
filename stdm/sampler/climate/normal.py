"""Normal distributions N(P^-1 h, P^-1), given by their precision P and information h."""

import numpy as np
from scipy import linalg
from scipy.linalg.blas import dtbsv, dtrsv
from scipy.linalg.lapack import dtbtrs


class Normal:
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


def as_band(within: np.ndarray, between: np.ndarray) -> np.ndarray:
    """Blocks (..., K, K) on and right of the diagonal, as rows (..., K, 2 K) from the diagonal."""
    size = within.shape[-1]
    rows = np.concatenate([within, between, np.zeros_like(within)], axis=-1)
    row = np.arange(size)[:, None]
    return rows[..., row, row + np.arange(2 * size)]


class SeriesNormal:
    """Over a series (T, K) and a few coefficients (n,).

    P is block tridiagonal for the series, given as a `band` (T, K, 2 K) that is overwritten. Its
    entries between the two are `coupling` (T, K, n), and among the coefficients `corner` (n, n).
    """

    def __init__(
        self,
        band: np.ndarray,
        coupling: np.ndarray,
        corner: np.ndarray,
        series_information: np.ndarray,
        corner_information: np.ndarray,
    ) -> None:
        self._shape, size = series_information.shape, series_information.size
        self._factor = linalg.cholesky_banded(
            band.reshape(size, -1).T, overwrite_ab=True, lower=True, check_finite=False
        )
        self._half = self._solve(series_information.ravel())
        self._coupling = dtbtrs(self._factor, coupling.reshape(size, -1), uplo="L")[0]
        self._coefficients = Normal(  # with the series integrated out
            corner - self._coupling.T @ self._coupling,
            corner_information - self._coupling.T @ self._half,
        )
        self.log_integral = self._half @ self._half / 2 - np.log(self._factor[0]).sum()
        self.log_integral += self._coefficients.log_integral

    def draw(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The series and the coefficients."""
        coefficients = self._coefficients.draw(rng)
        noisy = self._half - self._coupling @ coefficients + rng.standard_normal(len(self._half))
        return self._solve(noisy, transposed=True).reshape(self._shape), coefficients

    def _solve(self, vector: np.ndarray, transposed: bool = False) -> np.ndarray:
        return dtbsv(len(self._factor) - 1, self._factor, vector, lower=True, trans=transposed)
