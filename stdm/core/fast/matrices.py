"""The method's large matrices, each kept as its small parts, in records that numba accepts."""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse


class Sparse(NamedTuple):
    """A square matrix in compressed rows, none of them empty."""

    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, matrix: sparse.sparray) -> "Sparse":
        rows = sparse.csr_array(matrix).sorted_indices()
        return cls(rows.indptr.astype(np.int64), rows.indices.astype(np.int64), rows.data)

    def to_scipy(self) -> sparse.csr_array:
        size = len(self.starts) - 1
        return sparse.csr_array((self.values, self.columns, self.starts), shape=(size, size))

    def row_sums(self) -> np.ndarray:
        return np.add.reduceat(self.values, self.starts[:-1])

    def with_diagonal(self, diagonal: np.ndarray) -> "Sparse":
        rows = np.repeat(np.arange(len(diagonal)), np.diff(self.starts))
        return self._replace(values=np.where(self.columns == rows, diagonal[rows], self.values))


class Sar(NamedTuple):
    """B (K, K)."""

    matrix: Sparse
    transposed: Sparse

    @classmethod
    def of(cls, sar: sparse.sparray) -> "Sar":
        return cls(Sparse.of(sar), Sparse.of(sar.T))


class InitialPrecision(NamedTuple):
    """C0^-1 = F F' (M K, M K)."""

    matrix: Sparse
    factor: Sparse  # F

    @classmethod
    def from_root(cls, root: sparse.sparray) -> "InitialPrecision":
        """From F'."""
        return cls(Sparse.of(root.T @ root), Sparse.of(root.T))

    def times(self, x: np.ndarray) -> np.ndarray:
        """For x (M, K)."""
        terms = self.matrix.values * x.ravel()[self.matrix.columns]
        return self.matrix._replace(values=terms).row_sums().reshape(x.shape)


class InnovationPrecision(NamedTuple):
    """Q^-1 = lead' B' W B lead. In the paper, lead is I and W is 1 / tau2.

    Models may give each basis function its own weight, and let `lead` mix the fields.
    """

    sar: Sar
    weights: np.ndarray  # (M, K) W
    lead: np.ndarray  # (M, M, K), in diagonal blocks as A is

    @classmethod
    def of(cls, sar: Sar, weights: np.ndarray) -> "InnovationPrecision":
        ones = np.ones(len(sar.matrix.starts) - 1)
        return cls(
            sar, np.ascontiguousarray(weights * ones), np.eye(len(weights))[..., None] * ones
        )


class Dynamics(NamedTuple):
    """A and Q, as the independent shocks B (lead alpha_t - lag alpha_{t-1}) of precision W."""

    sar: Sparse
    sar_transposed: Sparse
    weights: np.ndarray
    lead: np.ndarray
    lag: np.ndarray  # lead A

    @classmethod
    def of(cls, A: np.ndarray, Q_inverse: InnovationPrecision) -> "Dynamics":
        sar, weights, lead = Q_inverse
        lag = np.einsum("imk,mjk->ijk", lead, A, order="C")
        return cls(sar.matrix, sar.transposed, weights, lead, lag)


class ByMonth(NamedTuple):
    """A symmetric matrix (K, K) for each field and time, of which few are distinct."""

    matrices: np.ndarray  # (distinct, K, K)
    runs: np.ndarray  # (R, 4) field, start, stop, matrix: consecutive times that share one

    @classmethod
    def of(cls, matrices: np.ndarray, which: np.ndarray) -> "ByMonth":
        return cls(matrices, runs_of(which))

    def roots(self) -> "ByMonth":
        """Symmetric square roots exist for singular matrices, and are the same on any machine."""
        roots = np.empty_like(self.matrices)
        for root, matrix in zip(roots, self.matrices, strict=True):
            values, vectors = linalg.eigh(matrix, driver="evd")
            np.matmul(vectors * np.sqrt(np.maximum(values, 0)), vectors.T, out=root)
        return ByMonth(roots, self.runs)

    def single(self) -> "ByMonth":
        return ByMonth(to_single(self.matrices), self.runs)


def runs_of(which: np.ndarray) -> np.ndarray:
    """From the number (M, T + 1) of each matrix, which is -1 where any will do.

    Such a time joins the run beside it, since long runs make for large products.
    """
    runs = []
    for field, numbers in enumerate(which):
        times = np.flatnonzero(numbers >= 0)
        firsts = times[np.diff(numbers[times], prepend=-1) != 0]
        bounds = [0, *firsts[1:], len(numbers)]
        for index, first in enumerate(firsts):
            runs.append((field, bounds[index], bounds[index + 1], numbers[first]))
    return np.array(runs)


class Precision(NamedTuple):
    """P, of all the states together."""

    initial: InitialPrecision
    dynamics: Dynamics
    grams: ByMonth
    data_weights: np.ndarray  # (M, T + 1) by which each of the grams is multiplied

    def single(self, grams: ByMonth) -> "Precision":
        """In single precision, given the grams in it."""
        return _single(self._replace(grams=grams))


def _single(record: Any) -> Any:
    if isinstance(record, tuple):
        return type(record)(*map(_single, record))
    return record.astype(np.float32) if record.dtype == np.float64 else record


def to_single(values: np.ndarray) -> np.ndarray:
    """Single precision, without the tiny entries whose products would be slow subnormal numbers."""
    single = values.astype(np.float32, order="C")
    single[np.abs(single) < 1e-12 * max(single.max(), -single.min())] = 0
    return single
