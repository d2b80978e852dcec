"""The normal distribution N(P^-1 h, P^-1) of a time series and some regression coefficients.

It is given by its precision P and its information vector h. P is block banded in the series, with a
dense border for the coefficients, so its Cholesky factorisation takes a time linear in the months.
Here T counts the months of the series, K its values in a month, and n the coefficients.
"""

import numpy as np

from stdm.core.fast.jit import jit
from stdm.models.gaussian import Normal


class SeriesNormal:
    """The joint normal distribution of a series (T, K) and of coefficients (n,).

    Month t's rows of P are `band[t]` (K, (1 + lags) K) for that month and the following ones, and
    `coupling[t]` (K, n) for the coefficients. The coefficients' own block of P is `corner` (n, n).
    `information` (T K + n,) is h, for the series month by month and then for the coefficients.

    The attribute `log_integral` is the log of the integral of exp(h'z - z'P z / 2) over all z, up
    to a constant.
    """

    def __init__(
        self, band: np.ndarray, coupling: np.ndarray, corner: np.ndarray, information: np.ndarray
    ) -> None:
        n_times, size, border = band.shape  # the coefficients' columns start at `border`
        series_information, corner_information = np.split(information, [n_times * size])
        rows = np.dstack([band, coupling, series_information.reshape(n_times, size)])
        _eliminate(rows, border)
        self._rows, self._border = rows, border

        # Integrating out the series leaves the Schur complement as the coefficients' precision.
        edge = rows.reshape(n_times * size, -1)[:, border:]
        gram = edge.T @ edge
        self._coefficients = Normal(corner - gram[:-1, :-1], corner_information - gram[:-1, -1])
        self.log_integral = gram[-1, -1] / 2 + self._coefficients.log_integral
        self.log_integral -= np.log(rows.diagonal(axis1=1, axis2=2)).sum()

    def draw(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return a draw of the series and the coefficients. The coefficients are drawn first."""
        coefficients = self._coefficients.draw(rng)
        series = self._rows[:, :, -1] - self._rows[:, :, self._border : -1] @ coefficients
        series += rng.standard_normal(series.shape)
        _substitute(self._rows, self._border, series.ravel())
        return series, coefficients


@jit
def _eliminate(rows: np.ndarray, border: int) -> None:
    """Overwrite the `rows` (T, K, columns) of P with those of L', where P = L L'.

    The columns from `border` on, of the coefficients and of h, are multiplied by L^-1.
    """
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
                multiplier = month[k, below]
                for column in range(width):
                    month[below, column] -= multiplier * month[k, column]

        # Subtract this month's contribution from the rows of the following months.
        updates = np.dot(month[:, size:border].copy().T, month)
        for index in range(min(border - size, (n_times - 1 - time) * size)):
            lag = 1 + index // size
            later, update = rows[time + lag, index % size], updates[index]
            # Unsigned indices spare Numba its check for negative ones.
            for column in range(np.uint64(border - lag * size)):
                later[column] -= update[np.uint64(lag * size) + column]
            for column in range(np.uint64(border), np.uint64(width)):
                later[column] -= update[column]


@jit
def _substitute(rows: np.ndarray, border: int, series: np.ndarray) -> None:
    """Overwrite the flat `series` (T K,) with the solution z of L'z = series."""
    n_times, size, _ = rows.shape
    for time in range(n_times - 1, -1, -1):
        first = time * size
        for k in range(size - 1, -1, -1):
            for column in range(k + 1, min(border, len(series) - first)):
                series[first + k] -= rows[time, k, column] * series[first + column]
            series[first + k] /= rows[time, k, k]
