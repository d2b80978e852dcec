"""The climate model's transition, which adds transport between latitude bands and further lags.

    transport[i, d, k]     the share of field i's weight k that moves d bands north in a month
    A_earlier[n, i, j, k]  as A, but two or more months later

Transport only moves things about, so A is still what is gained or lost. A model without these
options has empty arrays for them.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from stdm.models.evolution import Transition
from stdm.models.model import Model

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


@dataclass(frozen=True)
class ClimateTransition(Transition):
    transport: np.ndarray  # (M, offsets, K)
    A_earlier: np.ndarray  # (lags - 1, M, M, K)
    moves: np.ndarray  # (offsets, K, K), with no leading axes

    @classmethod
    def of(cls, model: Model, parameters: Mapping[str, np.ndarray]) -> "ClimateTransition":
        A = parameters["A"]
        *leading, n_fields, _, n_basis = A.shape
        transport = parameters.get("transport", np.zeros((*leading, n_fields, 0, n_basis)))
        earlier = parameters.get("A_earlier", np.zeros((*leading, 0, n_fields, n_fields, n_basis)))
        return cls(A, transport, earlier, moves(transport.shape[-2] // 2, model.centres[:, 1]))

    @property
    def by_lag(self) -> list[np.ndarray]:
        return [self.A, *np.moveaxis(self.A_earlier, -4, 0)]

    @property
    def n_lags(self) -> int:
        return len(self.by_lag)

    def one(self, index: int | np.ndarray) -> "ClimateTransition":
        """That part of the first axis."""
        return ClimateTransition(
            self.A[index], self.transport[index], self.A_earlier[index], self.moves
        )

    def without_cross_terms(self) -> "ClimateTransition":
        is_own = np.eye(self.A.shape[-2])[:, :, None]
        return replace(self, A=is_own * self.A, A_earlier=is_own * self.A_earlier)

    def step(self, history: Sequence[np.ndarray]) -> np.ndarray:
        """The next states (M, K), from those so far. Before the first, they count as zero."""
        states = np.zeros(history[-1].shape)
        for A, earlier in zip(self.by_lag, reversed(history), strict=False):
            states += np.einsum("...ijk,...jk->...ik", A, earlier)
        if self.transport.size:
            states += (self._flows() @ history[-1][..., None])[..., 0]
        return states

    def matrices(self) -> np.ndarray:
        """(lags, M K, M K) the same, for the states of all fields in one vector."""
        *leading, n_fields, _, n_basis = self.A.shape
        by_lag = np.stack(self.by_lag, axis=-4)
        dense = np.einsum("...ijk,kl->...ikjl", by_lag, np.eye(n_basis))
        if self.transport.size:
            flows = np.einsum("...ikl,ij->...ikjl", self._flows(), np.eye(n_fields))
            dense[..., 0, :, :, :, :] += flows
        return dense.reshape(*leading, -1, n_fields * n_basis, n_fields * n_basis)

    def spectral_radii(self) -> np.ndarray:
        """(draws, K) the spectral radius at each function. Transport gives all of them the same."""
        if self.transport.size:
            shared = [spectral_radius(self.one(draw).matrices()) for draw in range(len(self.A))]
            return np.outer(shared, np.ones(self.A.shape[-1]))
        return spectral_radius(
            np.moveaxis(np.stack(self.by_lag, axis=1), -1, 1)
        )  # of (D, K, lags, M, M)

    def _flows(self) -> np.ndarray:
        """(M, K, K) the transport within each field."""
        return np.einsum("...dl,dkl->...kl", self.transport, self.moves)


def companion(matrices: np.ndarray) -> np.ndarray:
    """From (lags, n, n), the (lags n, lags n) matrix that moves the latest months on together."""
    *leading, lags, size, _ = matrices.shape
    whole = np.zeros((*leading, lags * size, lags * size)) + np.eye(lags * size, k=-size)
    whole[..., :size, :] = np.concatenate(np.moveaxis(matrices, -3, 0), axis=-1)
    return whole


def spectral_radius(matrices: np.ndarray) -> np.ndarray:
    """The spectral radius of dynamics (lags, n, n). Below 1, every disturbance dies away."""
    return np.abs(np.linalg.eigvals(companion(matrices))).max(axis=-1)
