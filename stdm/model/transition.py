"""How earlier months' states give this month's. For field i, at basis function k:

    sum over fields j      A[i, j, k] alpha[t - 1, j, k]
    sum over offsets d     transport[i, d, k] (alpha[t - 1, i, k + d] - alpha[t - 1, i, k])
    sum over lags n, j     A_earlier[n, i, j, k] alpha[t - n, j, k]

Transport acts on differences, so A is still what becomes of an anomaly that is the same everywhere.
Only the climate model has the last two lines.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


def offsets(reach: int) -> list[int]:
    """The neighbours that a band depends on, counted northwards from it."""
    return [offset for offset in range(-reach, reach + 1) if offset]


def contrasts(reach: int, n_basis: int) -> np.ndarray:
    """(offsets, K, K) each takes a band from its neighbour. Past the last band, that is itself."""
    same, band = np.eye(n_basis), np.arange(n_basis)
    return np.array([same[(band + d).clip(0, n_basis - 1)] - same for d in offsets(reach)])


class Transition(NamedTuple):
    """The arrays may have leading axes, such as one over draws."""

    A: np.ndarray  # (M, M, K)
    transport: np.ndarray | None = None  # (M, offsets, K)
    A_earlier: np.ndarray | None = None  # (lags - 1, M, M, K)

    @property
    def by_lag(self) -> list[np.ndarray]:
        earlier = [] if self.A_earlier is None else list(np.moveaxis(self.A_earlier, -4, 0))
        return [self.A, *earlier]

    def one(self, index: int | np.ndarray) -> "Transition":
        """That part of the first axis."""
        return Transition._make(None if part is None else part[index] for part in self)

    def without_cross_terms(self) -> "Transition":
        own = np.eye(self.A.shape[-2])[:, :, None]
        earlier = None if self.A_earlier is None else own * self.A_earlier
        return Transition(own * self.A, self.transport, earlier)

    def step(self, history: Sequence[np.ndarray]) -> np.ndarray:
        """The next states (M, K), from those so far. Before the first, they count as zero."""
        states = np.zeros(history[-1].shape)
        for A, earlier in zip(self.by_lag, reversed(history), strict=False):
            states += np.einsum("...ijk,...jk->...ik", A, earlier)
        if self.transport is not None:
            states += (self._flows() @ history[-1][..., None])[..., 0]
        return states

    def matrices(self) -> np.ndarray:
        """(lags, M K, M K) the same, for the states of all fields in one vector."""
        *leading, n_fields, _, n_basis = self.A.shape
        by_lag = np.stack(self.by_lag, axis=-4)
        dense = np.einsum("...ijk,kl->...ikjl", by_lag, np.eye(n_basis))
        if self.transport is not None:
            flows = np.einsum("...ikl,ij->...ikjl", self._flows(), np.eye(n_fields))
            dense[..., 0, :, :, :, :] += flows
        return dense.reshape(*leading, -1, n_fields * n_basis, n_fields * n_basis)

    def _flows(self) -> np.ndarray:
        """(M, K, K) the transport within each field."""
        assert self.transport is not None
        n_offsets, n_basis = self.transport.shape[-2:]
        return np.einsum("...dk,dkl->...kl", self.transport, contrasts(n_offsets // 2, n_basis))


def companion(matrices: np.ndarray) -> np.ndarray:
    """From (lags, n, n), the (lags n, lags n) matrix that moves the latest months on together."""
    *leading, lags, size, _ = matrices.shape
    whole = np.zeros((*leading, lags * size, lags * size)) + np.eye(lags * size, k=-size)
    whole[..., :size, :] = np.concatenate(np.moveaxis(matrices, -3, 0), axis=-1)
    return whole


def growth(matrices: np.ndarray) -> np.ndarray:
    """The spectral radius of dynamics (lags, n, n). Below 1, every disturbance dies away."""
    return np.abs(np.linalg.eigvals(companion(matrices))).max(axis=-1)
