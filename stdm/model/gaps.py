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
from scipy.linalg import cho_factor, cho_solve, lapack


def inverse(matrix: np.ndarray) -> np.ndarray:
    """Of a symmetric positive definite matrix, by Cholesky."""
    if not matrix.size:
        return matrix
    factor, failed = lapack.dpotrf(matrix.T, lower=True)
    if failed:
        raise np.linalg.LinAlgError("a covariance is not positive definite")
    half = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
    whole = half + half.T
    np.fill_diagonal(whole, half.diagonal())
    return whole


def krige(values: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """One month alone: `values` (N,) with each NaN replaced by its mean."""
    seen, values = ~np.isnan(values), np.nan_to_num(values)
    if seen.any() and not seen.all():
        rows = precision[~seen]
        factor = cho_factor(rows.compress(~seen, axis=1).T, lower=True, check_finite=False)
        values[~seen] = -cho_solve(factor, rows @ values, check_finite=False)
    return values


def bridge(observed: np.ndarray, rho: np.ndarray | float, n_months: int) -> tuple[np.ndarray, ...]:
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

        # Block elimination. `gains[n]` carries month n + 1's solution back to month n.
        self._inverses: list[np.ndarray] = []
        self._gains: list[np.ndarray] = []
        for n, hidden in enumerate(self.hidden):
            columns = precision[hidden].T
            block = self._diagonal[n] * columns[hidden]
            if n > 0:
                coupling = self._beside[n - 1] * columns[self.hidden[n - 1]]
                self._gains.append(self._inverses[-1] @ coupling)
                block -= coupling.T @ self._gains[-1]
            self._inverses.append(inverse(block))

    def complete(self, weather: np.ndarray) -> np.ndarray:
        """`weather` (T, S, N) with its hidden values replaced by their means, for S cases at once.

        It may run on past the record, for a forecast.
        """
        known = np.where(self.seen[self.months, None], weather[self.months], 0)
        solutions: list[np.ndarray] = []
        for n, hidden in enumerate(self.hidden):
            pull = self._diagonal[n] * known[n]
            if n > 0:
                pull += self._beside[n - 1] * known[n - 1]
            if n < len(known) - 1:
                pull += self._beside[n] * known[n + 1]
            right_side = -self.precision[hidden] @ pull.T
            if n > 0:
                right_side -= self._gains[n - 1].T @ solutions[-1]
            solutions.append(right_side)
        for n in reversed(range(len(known))):
            solutions[n] = self._inverses[n] @ solutions[n]
            if n < len(known) - 1:
                solutions[n] -= self._gains[n] @ solutions[n + 1]
            known[n][:, self.hidden[n]] = solutions[n].T

        result = np.zeros(weather.shape)
        result[self.months] = known
        before, after, weight_before, weight_after, _ = bridge(
            self.has_data, self.rho, len(weather)
        )
        for month in np.setdiff1d(np.arange(len(weather)), self.months):
            result[month] = weight_before[month] * result[before[month]]
            result[month] += weight_after[month] * result[after[month]]
        return result

    def variances(self, usual: np.ndarray, n_months: int) -> np.ndarray:
        """(n_months, N) of the hidden values, given the `usual` (N,) variance of the weather."""
        variance = np.zeros((n_months, len(usual)))
        with_next = np.zeros_like(variance)  # each cell's covariance with the next month of data
        covariance = self._inverses[-1]
        for n in reversed(range(len(self.months))):
            month, hidden = self.months[n], self.hidden[n]
            if n < len(self._gains):
                across = -self._gains[n] @ covariance
                covariance = self._inverses[n] - across @ self._gains[n].T
                both, here, there = np.intersect1d(hidden, self.hidden[n + 1], return_indices=True)
                with_next[month, both] = across[here, there]
            variance[month, hidden] = covariance.diagonal()

        before, after, weight_before, weight_after, left = bridge(self.has_data, self.rho, n_months)
        return (
            np.outer(left, usual)
            + weight_before[:, None] ** 2 * variance[before]
            + weight_after[:, None] ** 2 * variance[after]
            + 2 * (weight_before * weight_after)[:, None] * with_next[before]
        )
