"""Normal distributions N(P^-1 h, P^-1), given by their precision P and information h."""

import numpy as np
from scipy import linalg
from scipy.linalg.blas import dtrsv

from stdm.sampler.jit import jit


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


class SeriesNormal:
    """Over a series (T, K) and a few coefficients (n,), where P links only nearby months.

    Month t's row of P is `within[t]` (K, K) for itself, `between[t]` (K, lags K) for the next ones
    and `coupling[t]` (K, n) for the coefficients. Among those, P is `corner` (n, n).
    """

    def __init__(
        self,
        within: np.ndarray,
        between: np.ndarray,
        coupling: np.ndarray,
        corner: np.ndarray,
        series_information: np.ndarray,
        corner_information: np.ndarray,
    ) -> None:
        n_times, size, reach = between.shape
        border = size + reach  # where the coefficients' columns start
        rows = np.concatenate([within, between, coupling, series_information[:, :, None]], axis=2)
        _eliminate(rows, border)
        self._rows, self._border = rows, border

        outer = rows.reshape(n_times * size, -1)[:, border:]
        taken = outer.T @ outer
        self._coefficients = Normal(corner - taken[:-1, :-1], corner_information - taken[:-1, -1])
        self.log_integral = taken[-1, -1] / 2 + self._coefficients.log_integral
        self.log_integral -= np.log(rows.diagonal(axis1=1, axis2=2)).sum()

    def draw(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients first, and then the series backwards in time."""
        coefficients = self._coefficients.draw(rng)
        series = self._rows[:, :, -1] - self._rows[:, :, self._border : -1] @ coefficients
        series += rng.standard_normal(series.shape)
        _substitute(self._rows, self._border, series.ravel())
        return series, coefficients


@jit
def _eliminate(rows: np.ndarray, border: int) -> None:
    """Turn P's `rows` (T, K, columns) into those of its Cholesky factor L', a month at a time."""
    n_times, size, width = rows.shape
    for time in range(n_times):
        month = rows[time]
        for k in range(size):
            if not month[k, k] > 0:
                raise np.linalg.LinAlgError("the states' precision is not positive definite")
            scale = 1 / np.sqrt(month[k, k])
            for column in range(width):
                month[k, column] *= scale
            for below in range(k + 1, size):
                share = month[k, below]
                for column in range(width):
                    month[below, column] -= share * month[k, column]

        taken = np.dot(month[:, size:border].copy().T, month)  # out of the following months
        for index in range(min(border - size, (n_times - 1 - time) * size)):
            lag = 1 + index // size
            later, own = rows[time + lag, index % size], taken[index]
            for column in range(np.uint64(border - lag * size)):
                later[column] -= own[np.uint64(lag * size) + column]
            for column in range(np.uint64(border), np.uint64(width)):
                later[column] -= own[column]


@jit
def _substitute(rows: np.ndarray, border: int, series: np.ndarray) -> None:
    """Overwrite the flat `series` (T K,) with the solution of L'x = series."""
    n_times, size, _ = rows.shape
    for time in range(n_times - 1, -1, -1):
        first = time * size
        for k in range(size - 1, -1, -1):
            for column in range(k + 1, min(border, len(series) - first)):
                series[first + k] -= rows[time, k, column] * series[first + column]
            series[first + k] /= rows[time, k, k]
