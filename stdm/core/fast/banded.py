"""The regression for one target's blocks of A. Ordered by basis, then source, it is banded.

A symmetric matrix S is kept as band[i, d] = S[i + d, i].
"""

import numpy as np
from scipy.linalg.blas import dtbsv
from scipy.linalg.lapack import dpbtrf

from stdm.core.fast.jit import jit
from stdm.core.fast.matrices import InnovationPrecision, Sar, Sparse


class Normal:
    """N(P^-1 h, P^-1) over coefficients (sources, K), from P as a band and h."""

    def __init__(self, precision: np.ndarray, information: np.ndarray) -> None:
        self._factor, failed = dpbtrf(precision.T, lower=True)  # L, where L L' = P
        if failed:
            raise np.linalg.LinAlgError("a precision matrix is not positive definite")
        self._reach = len(self._factor) - 1
        self._halfway = dtbsv(self._reach, self._factor, information.T.ravel(), lower=True)

    def at(self, z: np.ndarray) -> np.ndarray:
        """L'^-1 (L^-1 h + z): a draw for standard normal z, and the mean for zeros."""
        drawn = dtbsv(
            self._reach, self._factor, self._halfway + z.T.ravel(), lower=True, trans=True
        )
        return drawn.reshape(-1, len(z)).T


def lagged_products(alpha: np.ndarray, sar: Sar, estimated: np.ndarray) -> np.ndarray:
    """X'X as [k, d, j, l] = sum over t of alpha[j, k, t - 1] alpha[l, k + d, t - 1].

    It is left at 0 where no regression reads it: where B'B is 0, or no target has both sources.
    """
    linked = _weighted_square(
        sar.matrix._replace(values=abs(sar.matrix.values)), np.ones(alpha.shape[1])
    )
    return _products(np.ascontiguousarray(alpha), linked, estimated.T @ estimated)


def regression_precision(
    XX: np.ndarray, Q_inverse: InnovationPrecision, target: int, sources: np.ndarray, V0: Sparse
) -> np.ndarray:
    """(X'X) o (1 1' (x) Q^-1[target, target]) + I (x) V0, for the `sources` that are True."""
    # A target's coefficients enter its own shocks, and those of the fields that load on it.
    weights = (Q_inverse.weights * Q_inverse.lead[:, target] ** 2).sum(axis=0)
    coupling = _weighted_square(Q_inverse.sar.matrix, weights)
    return _regression_band(XX, coupling, np.flatnonzero(sources), V0)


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
def _products(alpha: np.ndarray, linked: np.ndarray, together: np.ndarray) -> np.ndarray:
    products = np.zeros((*linked.shape, *together.shape))
    for k, distance in np.ndindex(linked.shape):
        if linked[k, distance]:
            for left, right in np.ndindex(together.shape):
                if together[left, right]:
                    here, there = alpha[left, k, :-1], alpha[right, k + distance, :-1]
                    products[k, distance, left, right] = np.dot(here, there)
    return products


@jit
def _regression_band(
    XX: np.ndarray, coupling: np.ndarray, sources: np.ndarray, V0: Sparse
) -> np.ndarray:
    """V0 may link only the functions that B does."""
    (n_basis, width), n_sources = coupling.shape, len(sources)
    starts, columns, values = V0
    band = np.zeros((n_basis * n_sources, width * n_sources))
    for k in range(n_basis):
        for distance in range(width):
            for left in range(n_sources if coupling[k, distance] else 0):
                for right in range(0 if distance else left, n_sources):
                    product = XX[k, distance, sources[left], sources[right]]
                    place = k * n_sources + left, distance * n_sources + right - left
                    band[place] = coupling[k, distance] * product
        for entry in range(starts[k], starts[k + 1]):
            for source in range(n_sources if columns[entry] >= k else 0):
                band[k * n_sources + source, (columns[entry] - k) * n_sources] += values[entry]
    return band
