"""The gap solve by conjugate gradients, for gaps that are too large to eliminate.

Each step kriges every month's gap alone, from what the months around it now leave unexplained.
That needs a tenth of the arithmetic of `gaps.py` to set up, and an eighth of the memory. The means
are the same. So are the variances of a gap that stays put. Those of a moving gap are a little low,
the more so the longer the memory, and the rehearsal makes up for that.
"""

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from stdm.models.climate.gaps import GapSolver

# Elimination gives way when its blocks take more bytes than this. With a short memory the steps are
# few and their variances close, so then it gives way much sooner.
MOST_BYTES, MOST_BYTES_IF_SHORT, SHORT_MEMORY = 1e9, 2e8, 0.45
# The mean square of what is left, in sds: for a mean, and for draws, whose own noise hides more.
TOLERANCES = {np.dtype("float64"): 1e-9, np.dtype("float32"): 1e-3}
MOST_STEPS = 1000


def gap_solver(seen: np.ndarray, precision: np.ndarray, rho: float) -> GapSolver:
    needed = 16 * ((~seen[seen.any(axis=1)]).sum(axis=1) ** 2).sum()
    is_small = needed < (MOST_BYTES_IF_SHORT if rho < SHORT_MEMORY else MOST_BYTES)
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
        for _ in range(MOST_STEPS):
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
