"""A normal distribution over a whole series, given by its precision P and information h."""

import numpy as np

from stdm.core.fast.jit import jit
from stdm.models.gaussian import Normal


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
            later, loss = rows[time + lag, index % size], taken[index]
            for column in range(np.uint64(border - lag * size)):
                later[column] -= loss[np.uint64(lag * size) + column]
            for column in range(np.uint64(border), np.uint64(width)):
                later[column] -= loss[column]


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
