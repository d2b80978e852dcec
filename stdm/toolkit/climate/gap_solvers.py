"""The mean and variance of the weather in the gaps, given the weather that was observed.

    u_t = rho u_{t-1} + N(0, R)

The precision of all months' weather is the Kronecker product P = J (x) R^-1, where J is the
tridiagonal precision of an AR(1) series. With h for the hidden values and o for the observed ones,

    E[u_h | u_o] = -P_hh^-1 P_ho u_o,        Var[u_h | u_o] = P_hh^-1

P_hh is block tridiagonal, with blocks the size of each month's gap. `gap_solver` chooses between
`GapSolver`, which uses block elimination, and `LargeGapSolver`, which uses conjugate gradients.
`krige` and `MonthKriging` fill one month without regard to the others.

A month without any data would be a block the size of the map. Such months are left out of the
solve, and then interpolated between the months on either side, which is exact.

T counts months, N cells, and S the cases (such as draws) that are solved at once.
"""

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from stdm.models.gaussian import ar1_interpolation, inverse

# Conjugate gradients take over when the blocks of elimination would need MAX_BYTES. If rho is below
# LOW_RHO, they need few steps and give close variances, so they take over at MAX_BYTES_IF_LOW.
MAX_BYTES, MAX_BYTES_IF_LOW, LOW_RHO = 1e9, 2e8, 0.45
# Conjugate gradients stop at about this mean squared error, in posterior variances. Double
# precision is used for means, and single for draws, whose own noise hides a larger error.
TOLERANCES = {np.dtype("float64"): 1e-9, np.dtype("float32"): 1e-3}
MAX_STEPS = 1000  # iterations of conjugate gradients


class MonthKriging:
    """Kriging of one month's `hidden` (N,) cells from the rest, given the `precision` (N, N)."""

    def __init__(self, precision: np.ndarray, hidden: np.ndarray) -> None:
        self.rows = precision[hidden]
        block = self.rows.compress(hidden, axis=1)
        self._factor = linalg.cholesky(block.T, lower=True, check_finite=False)

    def errors(self, values: np.ndarray) -> np.ndarray:
        """Return the hidden entries of `values` (N, ...), less their kriging predictions."""
        return linalg.cho_solve((self._factor, True), self.rows @ values, check_finite=False)


def krige(values: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """Return one month's `values` (N,), with each NaN replaced by its mean given the rest."""
    hidden, values = np.isnan(values), np.nan_to_num(values)
    if hidden.any() and not hidden.all():
        values[hidden] -= MonthKriging(precision, hidden).errors(values)
    return values


class GapSolver:
    """The exact solve, by block elimination.

    `observed` (T, N) is True at the observed values, and `precision` (N, N) is R^-1.
    """

    def __init__(self, observed: np.ndarray, precision: np.ndarray, rho: float) -> None:
        self.observed, self.precision, self.rho = observed, precision, rho
        self.has_data = np.asarray(observed.any(axis=1))
        self.months = np.flatnonzero(self.has_data)
        self.hidden = [np.flatnonzero(~observed[month]) for month in self.months]

        # J, for an AR(1) series that is sampled only in the months with data.
        correlations = rho ** np.diff(self.months)
        weights = (1 - rho**2) / (1 - np.append(0, correlations) ** 2)
        self._diagonal = weights + np.append(correlations**2 * weights[1:], 0)
        self._off_diagonal = -correlations * weights[1:]
        self._factorise()

    def complete(self, u: np.ndarray) -> np.ndarray:
        """Return u (months, S, N) with its hidden values replaced by their conditional means.

        u may run on past the T months of the record, for a forecast.
        """
        values = np.where(self.observed[self.months, None], u[self.months], 0)
        self._solve(values)
        result = np.zeros(u.shape, u.dtype)
        result[self.months] = values
        before, after, weight_before, weight_after, _ = self.interpolation(len(u))
        for month in np.setdiff1d(np.arange(len(u)), self.months):
            result[month] = weight_before[month] * result[before[month]]
            result[month] += weight_after[month] * result[after[month]]
        return result

    def errors(self, u: np.ndarray) -> np.ndarray:
        """Return the errors of `complete`, for u (months, S, N) that holds the hidden values."""
        return u - self.complete(u)

    def variances(self, marginal_variance: np.ndarray, n_months: int) -> np.ndarray:
        """Return the conditional variance (n_months, N) of u, given its marginal one (N,)."""
        variance, next_covariance = np.zeros((2, n_months, len(marginal_variance)))
        variance[self.months], next_covariance[self.months] = self._moments()
        before, after, weight_before, weight_after, unexplained = self.interpolation(n_months)
        result = np.outer(unexplained, marginal_variance)
        result += weight_before[:, None] ** 2 * variance[before]
        result += weight_after[:, None] ** 2 * variance[after]
        return result + 2 * (weight_before * weight_after)[:, None] * next_covariance[before]

    def interpolation(self, n_months: int) -> tuple[np.ndarray, ...]:
        """Return the weights that interpolate each month from the nearest months with data."""
        return ar1_interpolation(self.has_data, self.rho, n_months)

    def _times_J(self, values: np.ndarray) -> np.ndarray:
        """Multiply `values` (months with data, S, N) by J, along their first axis."""
        product = self._diagonal.astype(values.dtype)[:, None, None] * values
        off_diagonal = self._off_diagonal.astype(values.dtype)[:, None, None]
        product[1:] += off_diagonal * values[:-1]
        product[:-1] += off_diagonal * values[1:]
        return product

    def _factorise(self) -> None:
        """Eliminate the months of P_hh in order, keeping the inverse of each pivot block.

        `_gains[n]` carries month n + 1's solution back to month n.
        """
        self._inverses: list[np.ndarray] = []
        self._gains: list[np.ndarray] = []
        for n, hidden in enumerate(self.hidden):
            columns = self.precision[hidden].T
            block = self._diagonal[n] * columns[hidden]
            if n > 0:
                coupling = self._off_diagonal[n - 1] * columns[self.hidden[n - 1]]
                self._gains.append(self._inverses[-1] @ coupling)
                block -= coupling.T @ self._gains[-1]
            self._inverses.append(inverse(block))

    def _solve(self, values: np.ndarray) -> None:
        """Overwrite the zeros in the gaps of `values` (months with data, S, N) with their means."""
        solutions: list[np.ndarray] = []
        for n, product in enumerate(self._times_J(values)):
            right_side = -self.precision[self.hidden[n]] @ product.T
            if n > 0:
                right_side -= self._gains[n - 1].T @ solutions[-1]
            solutions.append(right_side)
        for n in reversed(range(len(values))):
            solutions[n] = self._inverses[n] @ solutions[n]
            if n < len(values) - 1:
                solutions[n] -= self._gains[n] @ solutions[n + 1]
            values[n][:, self.hidden[n]] = solutions[n].T

    def _moments(self) -> np.ndarray:
        """Return two arrays (months with data, N) of conditional moments, zero where observed.

        They are each value's variance, and its covariance with its cell's next month with data.
        """
        moments = np.zeros((2, *self.observed[self.months].shape))
        covariance = self._inverses[-1]
        for n, hidden in reversed(list(enumerate(self.hidden))):
            if n < len(self._gains):
                cross_covariance = -self._gains[n] @ covariance
                covariance = self._inverses[n] - cross_covariance @ self._gains[n].T
                cells, row, column = np.intersect1d(hidden, self.hidden[n + 1], return_indices=True)
                moments[1, n, cells] = cross_covariance[row, column]
            moments[0, n, hidden] = covariance.diagonal()
        return moments


class LargeGapSolver(GapSolver):
    """The solve by preconditioned conjugate gradients, for gaps that are too large to eliminate.

    The preconditioner kriges each month's gap alone. Setting it up takes a tenth of the arithmetic
    of `GapSolver`, and an eighth of the memory. The means are the same, and so are the variances of
    a gap that stays in one place. The variances of a moving gap are a little low, the more so the
    higher rho is, and the rehearsal makes up for that.
    """

    def errors(self, u: np.ndarray) -> np.ndarray:
        """Return the errors of `complete` in single precision, which is twice as fast.

        That is enough, because u is a draw or an approximation.
        """
        return super().errors(u.astype(np.float32))

    def _factorise(self) -> None:
        """Factorise each month's block of R^-1. Months with the same gap share one factor."""
        by_gap = {hidden.tobytes(): hidden for hidden in self.hidden if len(hidden)}
        factors = {key: self._factor(hidden) for key, hidden in by_gap.items()}
        self._factors = [factors.get(hidden.tobytes()) for hidden in self.hidden]

    def _factor(self, hidden: np.ndarray) -> np.ndarray:
        """Return the Cholesky factor of the `hidden` block of R^-1, packed to halve its size."""
        block = self.precision[hidden].take(hidden, axis=1)
        factor = linalg.cholesky(block.T, lower=True, overwrite_a=True, check_finite=False)
        return lapack.strttf(factor.astype(np.float32), uplo="L")[0]

    def _precondition(self, residual: np.ndarray) -> np.ndarray:
        """Multiply `residual` (months with data, S, N) by the inverse of P_hh's block diagonal."""
        result = np.zeros_like(residual)
        for n, (hidden, factor) in enumerate(zip(self.hidden, self._factors, strict=True)):
            if factor is not None:
                scaled = residual[n].take(hidden, axis=1).T / self._diagonal[n]
                result[n][:, hidden] = lapack.spftrs(len(hidden), factor, scaled, uplo="L")[0].T
        return result

    def _solve(self, values: np.ndarray) -> None:
        precision = self.precision.astype(values.dtype, copy=False)
        in_gaps = ~self.observed[self.months, None]

        def times_P(u: np.ndarray) -> np.ndarray:
            """Return P u at the hidden values, and zero elsewhere."""
            flat = self._times_J(u).reshape(-1, len(precision))
            return (flat @ precision).reshape(u.shape) * in_gaps

        def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            """Return the inner product (S, 1) for each case, nudged so that it may be a divisor."""
            return np.einsum("tsn,tsn->s", a, b)[:, None] + 1e-30

        residual = -times_P(values)
        direction = self._precondition(residual)
        norm2 = dot(residual, direction)  # the residual's squared norm, under the preconditioner
        for _ in range(MAX_STEPS):
            product = times_P(direction)
            step = norm2 / dot(direction, product)
            values += step * direction
            residual -= step * product
            preconditioned = self._precondition(residual)
            last_norm2, norm2 = norm2, dot(residual, preconditioned)
            if (norm2 < TOLERANCES[values.dtype] * (1 - self.rho) * in_gaps.sum()).all():
                return
            direction = preconditioned + norm2 / last_norm2 * direction
        raise np.linalg.LinAlgError("the gap solve did not converge")

    def _moments(self) -> np.ndarray:
        """Approximate `GapSolver._moments`, by treating each cell as a time series of its own."""
        kriging = np.zeros(self.observed[self.months].shape)  # the variances for one month alone
        for n, (hidden, factor) in enumerate(zip(self.hidden, self._factors, strict=True)):
            if factor is not None:
                unpacked = lapack.stfttr(len(hidden), factor, uplo="L")[0]
                root = lapack.strtri(unpacked, lower=True, overwrite_c=True)[0]
                kriging[n, hidden] = np.einsum("ij,ij->j", root, root)
        # Two months' kriging errors are taken to correlate as if the smaller were a part of the
        # larger, which is by the root of the ratio of their variances.
        larger = np.maximum(kriging[1:], kriging[:-1]).clip(1e-30)
        ratio = np.minimum(kriging[1:], kriging[:-1]) / larger
        off_diagonal = self._off_diagonal[:, None] * np.sqrt(ratio)

        # The elimination of `GapSolver`, with a number in place of each block.
        variance = np.ones_like(kriging) / self._diagonal[:, None]
        for n in range(1, len(kriging)):
            variance[n] = 1 / (self._diagonal[n] - off_diagonal[n - 1] ** 2 * variance[n - 1])
        next_covariance = np.zeros_like(kriging)
        for n in reversed(range(len(kriging) - 1)):
            gain = variance[n] * off_diagonal[n]
            next_covariance[n] = -gain * variance[n + 1] * np.sqrt(kriging[n] * kriging[n + 1])
            variance[n] += gain**2 * variance[n + 1]
        return np.array([variance * kriging, next_covariance])


def gap_solver(observed: np.ndarray, precision: np.ndarray, rho: float) -> GapSolver:
    """Return the exact solver if its blocks are small enough, or else the one for large gaps."""
    # Elimination keeps two blocks of 8-byte numbers for each month with data, each about gap^2.
    bytes_needed = 16 * ((~observed[observed.any(axis=1)]).sum(axis=1) ** 2).sum()
    is_small = bytes_needed < (MAX_BYTES_IF_LOW if rho < LOW_RHO else MAX_BYTES)
    return (GapSolver if is_small else LargeGapSolver)(observed, precision, rho)
