"""Normal distributions N(P^-1 h, P^-1), given by their precision P and information h."""

import numpy as np
from scipy import linalg
from scipy.linalg.blas import dtrsv
from scipy.linalg.lapack import dpotrf, dtrtri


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
        rows = np.concatenate([within, between, coupling, series_information[:, :, None]], axis=2)
        border = size + reach
        # Block Cholesky factorisation: each month is whitened, and then taken out of the next ones.
        self._whiteners = np.empty_like(within)
        for time in range(n_times):
            factor, failed = dpotrf(rows[time, :, :size], lower=True)
            if failed:
                raise np.linalg.LinAlgError("the states' precision is not positive definite")
            self._whiteners[time] = dtrtri(factor, lower=True)[0]
            rows[time] = row = self._whiteners[time] @ rows[time]
            for lag, later in enumerate(rows[time + 1 : time + border // size], start=1):
                start = lag * size
                taken = row[:, start : start + size].T @ row
                later[:, : border - start] -= taken[:, start:border]
                later[:, border:] -= taken[:, border:]
        _, self._between, self._coupling, self._half = np.split(rows, [size, border, -1], axis=2)

        rest = rows.reshape(n_times * size, -1)[:, border:]
        taken = rest.T @ rest
        self._coefficients = Normal(corner - taken[:-1, :-1], corner_information - taken[:-1, -1])
        self.log_integral = taken[-1, -1] / 2 + self._coefficients.log_integral
        self.log_integral += np.log(self._whiteners.diagonal(axis1=1, axis2=2)).sum()

    def draw(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients first, and then the series backwards in time."""
        coefficients = self._coefficients.draw(rng)
        series = self._half[:, :, 0] - self._coupling @ coefficients
        series += rng.standard_normal(series.shape)
        following = np.zeros(self._between.shape[2])
        for time in reversed(range(len(series))):
            series[time] = self._whiteners[time].T @ (
                series[time] - self._between[time] @ following
            )
            following = np.concatenate([series[time], following])[: len(following)]
        return series, coefficients
