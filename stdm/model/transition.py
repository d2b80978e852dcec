"""How earlier months' states give this month's.

    A[i, j, k]             the share of field j's weight k that is in field i's a month later
    transport[i, d, k]     the share of field i's weight k that moves d bands north in a month
    A_earlier[n, i, j, k]  as A, but two or more months later

Transport only moves things about, so A is still what is gained or lost. Only the climate model has
the last two.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

POLAR_AREA = 0.1  # of a band at a pole, whose function reaches well away from it


def offsets(reach: int) -> list[int]:
    """The neighbours that a band sends to, counted northwards from it."""
    return [offset for offset in range(-reach, reach + 1) if offset]


def moves(reach: int, lat: np.ndarray) -> np.ndarray:
    """(offsets, K, K) column k is what all bands gain or lose when band k sends 1 to a neighbour.

    The bands are centred on `lat`. What one loses the other gains, allowing for their areas.
    """
    area = np.maximum(np.cos(np.radians(lat)), POLAR_AREA)
    found = np.zeros((2 * reach, len(lat), len(lat)))
    for index, offset in enumerate(offsets(reach)):
        for sender in range(max(0, -offset), min(len(lat), len(lat) - offset)):
            receiver = sender + offset
            passage = min(area[sender], area[receiver])
            found[index, sender, sender] = -passage / area[sender]
            found[index, receiver, sender] = passage / area[receiver]
    return found


class Transition(NamedTuple):
    """The arrays may have leading axes, such as one over draws."""

    A: np.ndarray  # (M, M, K)
    transport: np.ndarray | None = None  # (M, offsets, K)
    A_earlier: np.ndarray | None = None  # (lags - 1, M, M, K)
    moves: np.ndarray | None = None  # (offsets, K, K), with no leading axes

    @property
    def by_lag(self) -> list[np.ndarray]:
        earlier = [] if self.A_earlier is None else list(np.moveaxis(self.A_earlier, -4, 0))
        return [self.A, *earlier]

    def one(self, index: int | np.ndarray) -> "Transition":
        """That part of the first axis."""
        transport = None if self.transport is None else self.transport[index]
        earlier = None if self.A_earlier is None else self.A_earlier[index]
        return Transition(self.A[index], transport, earlier, self.moves)

    def without_cross_terms(self) -> "Transition":
        own = np.eye(self.A.shape[-2])[:, :, None]
        earlier = None if self.A_earlier is None else own * self.A_earlier
        return self._replace(A=own * self.A, A_earlier=earlier)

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
        assert self.transport is not None and self.moves is not None
        return np.einsum("...dl,dkl->...kl", self.transport, self.moves)


def companion(matrices: np.ndarray) -> np.ndarray:
    """From (lags, n, n), the (lags n, lags n) matrix that moves the latest months on together."""
    *leading, lags, size, _ = matrices.shape
    whole = np.zeros((*leading, lags * size, lags * size)) + np.eye(lags * size, k=-size)
    whole[..., :size, :] = np.concatenate(np.moveaxis(matrices, -3, 0), axis=-1)
    return whole


def growth(matrices: np.ndarray) -> np.ndarray:
    """The spectral radius of dynamics (lags, n, n). Below 1, every disturbance dies away."""
    return np.abs(np.linalg.eigvals(companion(matrices))).max(axis=-1)
