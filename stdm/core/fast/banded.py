"""The regression for one target's blocks of A. Ordered by basis, then source, it is banded.

A symmetric matrix S is kept as band[i, d] = S[i + d, i].
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dtbsv
from scipy.linalg.lapack import dpbtrf

from stdm.core.fast.jit import jit
from stdm.core.fast.matrices import InnovationPrecision, Sparse
from stdm.core.fast.products import dot


class Normal(NamedTuple):
    """N(P^-1 h, P^-1) over coefficients (sources, K)."""

    precision: np.ndarray  # P, as a band
    information: np.ndarray  # h

    def at(self, z: np.ndarray) -> np.ndarray:
        """L'^-1 (L^-1 h + z), where L L' = P: a draw for standard normal z, the mean for zeros."""
        factor, failed = dpbtrf(self.precision.T, lower=True)
        if failed:
            raise np.linalg.LinAlgError("a precision matrix is not positive definite")
        reach = len(factor) - 1
        halfway = dtbsv(reach, factor, self.information.T.ravel(), lower=True) + z.T.ravel()
        return dtbsv(reach, factor, halfway, lower=True, trans=True).reshape(-1, len(z)).T


def regression_precision(
    before: np.ndarray, Q_inverse: InnovationPrecision, target: int, V0: Sparse
) -> np.ndarray:
    """(X'X) o (1 1' (x) Q^-1[target, target]) + I (x) V0, for the lagged states (sources, K, T)."""
    # A target's coefficients enter its own shocks, and those of the fields that load on it.
    weights = (Q_inverse.weights * Q_inverse.lead[:, target] ** 2).sum(axis=0)
    coupling = _weighted_square(Q_inverse.sar.matrix, weights)
    return _regression_band(np.ascontiguousarray(before), coupling, V0)


@jit
def _weighted_square(sar: Sparse, weights: np.ndarray) -> np.ndarray:
    """B' diag(weights) B, as a band."""
    starts, columns, values = sar
    width = 1
    for row in range(len(weights)):
        width = max(width, 1 + columns[starts[row + 1] - 1] - columns[starts[row]])
    band = np.zeros((len(weights), width))
    for row in range(len(weights)):
        for left in range(starts[row], starts[row + 1]):
            for right in range(left, starts[row + 1]):
                distance = columns[right] - columns[left]
                band[columns[left], distance] += weights[row] * values[left] * values[right]
    return band


@jit
def _regression_band(before: np.ndarray, coupling: np.ndarray, V0: Sparse) -> np.ndarray:
    """V0 may link only the functions that B does."""
    n_sources, n_basis, _ = before.shape
    starts, columns, values = V0
    band = np.zeros((n_basis * n_sources, coupling.shape[1] * n_sources))
    for k in range(n_basis):
        for distance in range(coupling.shape[1]):
            if coupling[k, distance] == 0:
                continue
            for left in range(n_sources):
                for right in range(0 if distance else left, n_sources):
                    product = dot(before[left, k], before[right, k + distance])
                    place = k * n_sources + left, distance * n_sources + right - left
                    band[place] = coupling[k, distance] * product
        for entry in range(starts[k], starts[k + 1]):
            for source in range(n_sources if columns[entry] >= k else 0):
                band[k * n_sources + source, (columns[entry] - k) * n_sources] += values[entry]
    return band
