"""The climate model's transition, which adds transport between latitude bands and further lags.

    A[i, j, k]             the coefficient of field i's weight k on field j's, one month earlier
    A_earlier[n, i, j, k]  the coefficient on field j's weight n + 2 months earlier
    transport[i, d, k]     the share of field i's weight k that goes offsets[d] bands north a month

Transport conserves the area-weighted total, so A still says what is gained or lost. A model without
these options has empty arrays for them. M counts fields, and K bands (basis functions). Parameters
may have leading axes, such as one over the draws.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from stdm.models.evolution import Transition
from stdm.models.model import Model

# The least area of a band, relative to one at the equator. cos(lat) is 0 at a pole, but the basis
# function there reaches well away from it.
POLAR_AREA = 0.1


def offsets(reach: int) -> list[int]:
    """List the neighbours that a band sends to, in bands north of it: -reach to reach, less 0."""
    return [offset for offset in range(-reach, reach + 1) if offset]


def moves(reach: int, lat: np.ndarray) -> np.ndarray:
    """Return a (K, K) matrix of unit transport for each offset, for bands centred on `lat`.

    Column k is the change in every band when band k sends one unit to its neighbour at that offset.
    What the sender loses the receiver gains, allowing for their areas.
    """
    area = np.maximum(np.cos(np.radians(lat)), POLAR_AREA)
    changes = np.zeros((2 * reach, len(lat), len(lat)))
    for index, offset in enumerate(offsets(reach)):
        for sender in range(max(0, -offset), min(len(lat), len(lat) - offset)):
            receiver = sender + offset
            smaller_area = min(area[sender], area[receiver])
            changes[index, sender, sender] = -smaller_area / area[sender]
            changes[index, receiver, sender] = smaller_area / area[receiver]
    return changes


@dataclass(frozen=True)
class ClimateTransition(Transition):
    """The mean of the states in one month, as a linear function of those in earlier months."""

    transport: np.ndarray  # (M, offsets, K)
    A_earlier: np.ndarray  # (lags - 1, M, M, K)
    moves: np.ndarray  # (offsets, K, K), from the function `moves`; never has leading axes

    @classmethod
    def of(cls, model: Model, parameters: Mapping[str, np.ndarray]) -> "ClimateTransition":
        """Build it from parameters by name, of which transport and A_earlier may be absent."""
        A = parameters["A"]
        *leading, n_fields, _, n_basis = A.shape
        transport = parameters.get("transport", np.zeros((*leading, n_fields, 0, n_basis)))
        earlier = parameters.get("A_earlier", np.zeros((*leading, 0, n_fields, n_fields, n_basis)))
        return cls(A, transport, earlier, moves(transport.shape[-2] // 2, model.centres[:, 1]))

    @property
    def by_lag(self) -> list[np.ndarray]:
        """The coefficients (M, M, K) of each lag, starting with A."""
        return [self.A, *np.moveaxis(self.A_earlier, -4, 0)]

    @property
    def n_lags(self) -> int:
        return len(self.by_lag)

    def select(self, index: int | np.ndarray) -> "ClimateTransition":
        """Return the transition of the draw or draws at `index` of the first axis."""
        A, transport, earlier = self.A[index], self.transport[index], self.A_earlier[index]
        return ClimateTransition(A, transport, earlier, self.moves)

    def without_cross_terms(self) -> "ClimateTransition":
        """Return the transition in which no field affects another."""
        is_own = np.eye(self.A.shape[-2])[:, :, None]
        return replace(self, A=is_own * self.A, A_earlier=is_own * self.A_earlier)

    def step(self, history: Sequence[np.ndarray]) -> np.ndarray:
        """Return the mean of the next states (M, K). Months before the `history` count as zero."""
        states = np.zeros(history[-1].shape)
        for A, earlier in zip(self.by_lag, reversed(history), strict=False):
            states += np.einsum("...ijk,...jk->...ik", A, earlier)
        if self.transport.size:
            states += (self._flows() @ history[-1][..., None])[..., 0]
        return states

    def matrices(self) -> np.ndarray:
        """Return each lag's matrix (lags, M K, M K), for all the fields' states in one vector."""
        *leading, n_fields, _, n_basis = self.A.shape
        by_lag = np.stack(self.by_lag, axis=-4)
        # Each pair of fields gets a diagonal (K, K) block, which holds its K coefficients.
        dense = np.einsum("...ijk,kl->...ikjl", by_lag, np.eye(n_basis))
        if self.transport.size:
            flows = np.einsum("...ikl,ij->...ikjl", self._flows(), np.eye(n_fields))
            dense[..., 0, :, :, :, :] += flows
        return dense.reshape(*leading, -1, n_fields * n_basis, n_fields * n_basis)

    def spectral_radii(self) -> np.ndarray:
        """Return the spectral radius (draws, K) of each band. With transport, all share one."""
        if self.transport.size:
            radii = [spectral_radius(self.select(draw).matrices()) for draw in range(len(self.A))]
            return np.outer(radii, np.ones(self.A.shape[-1]))
        by_band = np.moveaxis(np.stack(self.by_lag, axis=1), -1, 1)  # (draws, K, lags, M, M)
        return spectral_radius(by_band)

    def _flows(self) -> np.ndarray:
        """Return the matrices (M, K, K) that give the change in each field due to transport."""
        return np.einsum("...dl,dkl->...kl", self.transport, self.moves)


def companion(matrices: np.ndarray) -> np.ndarray:
    """Return the companion matrix (lags n, lags n) of an autoregression's matrices (lags, n, n)."""
    *leading, lags, size, _ = matrices.shape
    # Identity blocks below the diagonal move each month one lag back.
    result = np.zeros((*leading, lags * size, lags * size)) + np.eye(lags * size, k=-size)
    result[..., :size, :] = np.concatenate(np.moveaxis(matrices, -3, 0), axis=-1)
    return result


def spectral_radius(matrices: np.ndarray) -> np.ndarray:
    """Return the spectral radius of an autoregression (lags, n, n), which is stable if below 1."""
    return np.abs(np.linalg.eigvals(companion(matrices))).max(axis=-1)
