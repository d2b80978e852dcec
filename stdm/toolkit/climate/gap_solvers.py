"""The weather in the gaps, given the weather that was observed.

    u_t = rho u_{t-1} + N(0, R)

The precision of all months' weather is J (x) R^-1, where J is tridiagonal. Its rows and columns
for the hidden values are therefore block tridiagonal, with blocks the size of each month's gap:

    E[hidden] = -(hidden, hidden)^-1 (hidden, observed) observed
    Var[hidden] = (hidden, hidden)^-1

A month without any data would be a block the size of the map. Such months are left out of the
solve, and then interpolated between the months on either side, which is exact.

The gap solve by conjugate gradients, for gaps that are too large to eliminate.

Each step kriges every month's gap alone, from what the months around it now leave unexplained.
That needs a tenth of the arithmetic of `gaps.py` to set up, and an eighth of the memory. The means
are the same. So are the variances of a gap that stays put. Those of a moving gap are a little low,
the more so the longer the memory, and the rehearsal makes up for that.
"""

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from stdm.models.gaussian import ar1_interpolation, inverse

# Elimination gives way when its blocks take more bytes than this. With a short memory the steps are
# few and their variances close, so then it gives way much sooner.
MAX_BYTES, MAX_BYTES_IF_SHORT, SHORT_MEMORY = 1e9, 2e8, 0.45
# The mean square of what is left, in sds: for a mean, and for draws, whose own noise hides more.
TOLERANCES = {np.dtype("float64"): 1e-9, np.dtype("float32"): 1e-3}
MAX_STEPS = 1000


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
        before, after, weight_before, weight_after, _ = ar1_interpolation(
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
        before, after, weight_before, weight_after, left = ar1_interpolation(
            self.has_data, self.rho, n_months
        )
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


def gap_solver(seen: np.ndarray, precision: np.ndarray, rho: float) -> GapSolver:
    needed = 16 * ((~seen[seen.any(axis=1)]).sum(axis=1) ** 2).sum()
    is_small = needed < (MAX_BYTES_IF_SHORT if rho < SHORT_MEMORY else MAX_BYTES)
    return (GapSolver if is_small else LargeGapSolver)(seen, precision, rho)


class LargeGapSolver(GapSolver):
    def errors(self, weather: np.ndarray) -> np.ndarray:
        """In single precision, which is twice as fast, since these are draws or guesses."""
        return super().errors(weather.astype(np.float32))

    def _factorise(self) -> None:
        """The factor of each month's gap, packed so that its empty triangle takes no memory."""
        by_gap = {hidden.tobytes(): hidden for hidden in self.hidden if len(hidden)}
        factors = {key: self._factor(hidden) for key, hidden in by_gap.items()}
        self._factors = [factors.get(hidden.tobytes()) for hidden in self.hidden]

    def _factor(self, hidden: np.ndarray) -> np.ndarray:
        block = self.precision[hidden].take(hidden, axis=1)
        factor = linalg.cholesky(block.T, lower=True, overwrite_a=True, check_finite=False)
        return lapack.strttf(factor.astype(np.float32), uplo="L")[0]

    def _each_alone(self, residual: np.ndarray) -> np.ndarray:
        result = np.zeros_like(residual)
        for n, (hidden, factor) in enumerate(zip(self.hidden, self._factors, strict=True)):
            if factor is not None:
                pulled = residual[n].take(hidden, axis=1).T / self._diagonal[n]
                result[n][:, hidden] = lapack.spftrs(len(hidden), factor, pulled, uplo="L")[0].T
        return result

    def _solve(self, known: np.ndarray) -> None:
        precision = self.precision.astype(known.dtype, copy=False)
        in_gaps = ~self.seen[self.months, None]

        def pull(values: np.ndarray) -> np.ndarray:
            flat = self._times_J(values).reshape(-1, len(precision))
            return (flat @ precision).reshape(values.shape) * in_gaps

        def dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
            return np.einsum("tsn,tsn->s", left, right)[:, None] + 1e-30

        residual = -pull(known)
        direction = self._each_alone(residual)
        size = dot(residual, direction)
        for _ in range(MAX_STEPS):
            pulled = pull(direction)
            step = size / dot(direction, pulled)
            known += step * direction
            residual -= step * pulled
            kriged = self._each_alone(residual)
            last_size, size = size, dot(residual, kriged)
            if (size < TOLERANCES[known.dtype] * (1 - self.rho) * in_gaps.sum()).all():
                return
            direction = kriged + size / last_size * direction
        raise np.linalg.LinAlgError("the gap solve did not converge")

    def _moments(self) -> np.ndarray:
        """Each cell as a series of its own, whose errors alone have the variances of kriging."""
        alone = np.zeros(self.seen[self.months].shape)
        for n, (hidden, factor) in enumerate(zip(self.hidden, self._factors, strict=True)):
            if factor is not None:
                square = lapack.stfttr(len(hidden), factor, uplo="L")[0]
                root = lapack.strtri(square, lower=True, overwrite_c=True)[0]
                alone[n, hidden] = np.einsum("ij,ij->j", root, root)
        # Two months' errors correlate as if the smaller were a part of the larger.
        overlap = np.minimum(alone[1:], alone[:-1]) / np.maximum(alone[1:], alone[:-1]).clip(1e-30)
        beside = self._beside[:, None] * np.sqrt(overlap)

        # The elimination of `GapSolver`, with numbers for blocks.
        variance = np.ones_like(alone) / self._diagonal[:, None]
        for n in range(1, len(alone)):
            variance[n] = 1 / (self._diagonal[n] - beside[n - 1] ** 2 * variance[n - 1])
        with_next = np.zeros_like(alone)
        for n in reversed(range(len(alone) - 1)):
            gain = variance[n] * beside[n]
            with_next[n] = -gain * variance[n + 1] * np.sqrt(alone[n] * alone[n + 1])
            variance[n] += gain**2 * variance[n + 1]
        return np.array([variance * alone, with_next])
