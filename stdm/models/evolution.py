"""The evolution equation, alpha_t = A alpha_{t-1} + eta_t, for forecasts and simulations.

A[i, j, k] is the share of field j's weight k that is in field i's weight k a month later.
Parameters come by name, and may have leading axes, such as one over the draws.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from stdm.models.model import Model


@dataclass(frozen=True)
class Transition:
    """The mean of the evolution equation. A model with further terms has a subclass."""

    A: np.ndarray  # (M, M, K)

    @property
    def n_lags(self) -> int:
        """How many earlier months `step` needs."""
        return 1

    def step(self, history: Sequence[np.ndarray]) -> np.ndarray:
        """The mean of the next states (M, K), given the states of the months so far."""
        return np.einsum("...ijk,...jk->...ik", self.A, history[-1])

    def spectral_radii(self) -> np.ndarray:
        """(draws, K) the spectral radius of the M x M matrix at each basis function."""
        return np.abs(np.linalg.eigvals(np.moveaxis(self.A, -1, 1))).max(axis=-1)


class Innovations:
    """eta ~ N(0, tau2 (B'B)^-1) for each layer, with any local factors, loadings and kappas."""

    def __init__(self, model: Model, parameters: Mapping[str, np.ndarray]) -> None:
        self._model, self._parameters = model, parameters
        variances = parameters["tau2"][..., model.layer_of] * parameters.get("local_factor", 1)
        kappas = parameters.get("kappa", np.array([layer.kappa for layer in model.layers]))
        self._sd, self._diagonals = np.sqrt(variances), 1 + kappas**2
        self._spectra = model.neighbour_spectra()

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """(M, K)."""
        eta = loaded(self._model, self._parameters, self._sd * rng.standard_normal(self._sd.shape))
        for layer, (values, vectors, root) in enumerate(self._spectra):  # multiply by B^-1
            inside = self._model.layer_of == layer
            diagonal = self._diagonals[..., layer, None, None]
            modes = (eta[..., inside] * root) @ vectors / (diagonal - values)
            eta[..., inside] = modes @ vectors.T / root
        return eta


def loaded(model: Model, parameters: Mapping[str, np.ndarray], shocks: np.ndarray) -> np.ndarray:
    """Add to each field's shocks (M, K) any loadings on the fields before it."""
    if "loading" in parameters:
        loading = parameters["loading"][..., model.layer_of]
        for field in range(1, shocks.shape[-2]):
            earlier = loading[..., field, :field, :] * shocks[..., :field, :]
            shocks[..., field, :] += earlier.sum(axis=-2)
    return shocks
