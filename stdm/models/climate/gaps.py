"""The weather in the gaps, given the weather that was observed.

    u_t = rho u_{t-1} + N(0, R)

The precision of all months' weather is J (x) R^-1, where J is tridiagonal. Its rows and columns
for the hidden values are therefore block tridiagonal, with blocks the size of each month's gap:

    E[hidden] = -(hidden, hidden)^-1 (hidden, observed) observed
    Var[hidden] = (hidden, hidden)^-1

A month without any data would be a block the size of the map. Such months are left out of the
solve, and then interpolated between the months on either side, which is exact.
"""

import numpy as np
from scipy import linalg

from stdm.models.gaussian import bridge, inverse


class OneMonth:
    """Kriging the `hidden` (N,) values of one month from the rest, given their precision."""

    def __init__(self, precision: np.ndarray, hidden: np.ndarray) -> None:
        self.rows = precision[hidden]
        block = self.rows.compress(hidden, axis=1)
        self._factor = linalg.cholesky(block.T, lower=True, check_finite=False)

    def errors(self, values: np.ndarray) -> np.ndarray:
        """The hidden ones of `values` (N, ...), less what kriging makes of them."""
        return linalg.cho_solve((self._factor, True), self.rows @ values, check_finite=False)

    def variances(self) -> np.ndarray:
        """Of those errors."""
        return linalg.lapack.dpotri(self._factor, lower=True)[0].diagonal()


def krige(values: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """One month's `values` (N,), with each NaN replaced by its mean."""
    hidden, values = np.isnan(values), np.nan_to_num(values)
    if hidden.any() and not hidden.all():
        values[hidden] -= OneMonth(precision, hidden).errors(values)
    return values


class GapSolver:
    """`seen` (T, N) marks the observed values, and `precision` is R^-1."""

    def __init__(self, seen: np.ndarray, precision: np.ndarray, rho: float) -> None:
        self.seen, self.precision, self.rho = seen, precision, rho
        self.has_data = np.asarray(seen.any(axis=1))
        self.months = np.flatnonzero(self.has_data)
        self.hidden = [np.flatnonzero(~seen[month]) for month in self.months]

        # J, for an AR(1) series that is seen in those months only.
        carried = rho ** np.diff(self.months)
        weights = (1 - rho**2) / (1 - np.append(0, carried) ** 2)
        self._diagonal = weights + np.append(carried**2 * weights[1:], 0)
        self._beside = -carried * weights[1:]
        self._factorise()

    def complete(self, weather: np.ndarray) -> np.ndarray:
        """`weather` (T, S, N) with its hidden values replaced by their means, for S cases at once.

        It may run on past the record, for a forecast.
        """
        known = np.where(self.seen[self.months, None], weather[self.months], 0)
        self._solve(known)
        result = np.zeros(weather.shape, weather.dtype)
        result[self.months] = known
        before, after, weight_before, weight_after, _ = bridge(
            self.has_data, self.rho, len(weather)
        )
        for month in np.setdiff1d(np.arange(len(weather)), self.months):
            result[month] = weight_before[month] * result[before[month]]
            result[month] += weight_after[month] * result[after[month]]
        return result

    def errors(self, weather: np.ndarray) -> np.ndarray:
        """What `complete` gets wrong, where `weather` holds the hidden values too."""
        return weather - self.complete(weather)

    def variances(self, usual: np.ndarray, n_months: int) -> np.ndarray:
        """(n_months, N) of the hidden values, given the `usual` (N,) variance of the weather."""
        variance, with_next = np.zeros((2, n_months, len(usual)))
        variance[self.months], with_next[self.months] = self._moments()
        before, after, weight_before, weight_after, left = bridge(self.has_data, self.rho, n_months)
        return (
            np.outer(left, usual)
            + weight_before[:, None] ** 2 * variance[before]
            + weight_after[:, None] ** 2 * variance[after]
            + 2 * (weight_before * weight_after)[:, None] * with_next[before]
        )

    def _times_J(self, values: np.ndarray) -> np.ndarray:
        """For `values` (months with data, S, N)."""
        product = self._diagonal.astype(values.dtype)[:, None, None] * values
        beside = self._beside.astype(values.dtype)[:, None, None]
        product[1:] += beside * values[:-1]
        product[:-1] += beside * values[1:]
        return product

    def _factorise(self) -> None:
        """Block elimination. `gains[n]` carries month n + 1's solution back to month n."""
        self._inverses: list[np.ndarray] = []
        self._gains: list[np.ndarray] = []
        for n, hidden in enumerate(self.hidden):
            columns = self.precision[hidden].T
            block = self._diagonal[n] * columns[hidden]
            if n > 0:
                coupling = self._beside[n - 1] * columns[self.hidden[n - 1]]
                self._gains.append(self._inverses[-1] @ coupling)
                block -= coupling.T @ self._gains[-1]
            self._inverses.append(inverse(block))

    def _solve(self, known: np.ndarray) -> None:
        """Overwrite the zeros in the gaps of `known` (months with data, S, N) with their means."""
        solutions: list[np.ndarray] = []
        for n, pull in enumerate(self._times_J(known)):
            right_side = -self.precision[self.hidden[n]] @ pull.T
            if n > 0:
                right_side -= self._gains[n - 1].T @ solutions[-1]
            solutions.append(right_side)
        for n in reversed(range(len(known))):
            solutions[n] = self._inverses[n] @ solutions[n]
            if n < len(known) - 1:
                solutions[n] -= self._gains[n] @ solutions[n + 1]
            known[n][:, self.hidden[n]] = solutions[n].T

    def _moments(self) -> np.ndarray:
        """(2, months with data, N) each value's variance, and its covariance with the next one."""
        moments, covariance = np.zeros((2, *self.seen[self.months].shape)), self._inverses[-1]
        for n, hidden in reversed(list(enumerate(self.hidden))):
            if n < len(self._gains):
                across = -self._gains[n] @ covariance
                covariance = self._inverses[n] - across @ self._gains[n].T
                both, here, there = np.intersect1d(hidden, self.hidden[n + 1], return_indices=True)
                moments[1, n, both] = across[here, there]
            moments[0, n, hidden] = covariance.diagonal()
        return moments
