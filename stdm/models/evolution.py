"""The evolution equation, alpha_t = A alpha_{t-1} + eta_t, for forecasts and simulations.

The states alpha_t have the shape (M, K), for M fields and K basis functions. A[i, j, k] is the
coefficient of field j's state k in field i's state k a month later. Parameters are passed by name,
and may have leading axes, such as one over the draws.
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
        """Return the mean of the next states (M, K), given each month's so far, oldest first."""
        return np.einsum("...ijk,...jk->...ik", self.A, history[-1])

    def spectral_radii(self) -> np.ndarray:
        """Return the spectral radius (draws, K) of the M x M matrix at each basis function."""
        return np.abs(np.linalg.eigvals(np.moveaxis(self.A, -1, 1))).max(axis=-1)


class Innovations:
    """The distribution of the innovations: eta ~ N(0, tau2 (B'B)^-1) for each field and layer.

    B is the layer's spatial autoregression. If `parameters` has `local_factor`, `loading` or
    `kappa`, they change the distribution as `paper/options.py` describes.
    """

    def __init__(self, model: Model, parameters: Mapping[str, np.ndarray]) -> None:
        self._model, self._parameters = model, parameters
        variances = parameters["tau2"][..., model.layer_of] * parameters.get("local_factor", 1)
        kappas = parameters.get("kappa", np.array([layer.kappa for layer in model.layers]))
        self._sd, self._diagonals = np.sqrt(variances), 1 + kappas**2
        self._spectra = model.neighbour_spectra()

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Draw one month's innovations (M, K), with the parameters' leading axes in front."""
        return self._from_scores(rng.standard_normal(self._sd.shape))

    def covariance(self) -> np.ndarray:
        """Return Q (M K, M K), for parameters without leading axes."""
        identity = np.eye(self._sd.size)
        root = self._from_scores(identity.reshape(-1, *self._sd.shape)).reshape(identity.shape)
        return root.T @ root

    def _from_scores(self, scores: np.ndarray) -> np.ndarray:
        """Turn independent standard normal scores (..., M, K) into innovations."""
        eta = self._sd * scores
        apply_loadings(self._model, self._parameters, eta)
        for layer, (values, vectors, scale) in enumerate(self._spectra):  # multiply by B^-1
            in_layer = self._model.layer_of == layer
            diagonal = self._diagonals[..., layer, None, None]
            # B = diagonal I - W, so in W's eigenvectors its inverse is a division.
            modes = (eta[..., in_layer] * scale) @ vectors / (diagonal - values)
            eta[..., in_layer] = modes @ vectors.T / scale
        return eta


def apply_loadings(model: Model, parameters: Mapping[str, np.ndarray], shocks: np.ndarray) -> None:
    """Correlate the fields' shocks (M, K) in place, if the parameters include loadings.

    Each field in turn gains its loadings times the updated shocks of the fields before it.
    """
    if "loading" in parameters:
        loading = parameters["loading"][..., model.layer_of]
        for field in range(1, shocks.shape[-2]):
            earlier = loading[..., field, :field, :] * shocks[..., :field, :]
            shocks[..., field, :] += earlier.sum(axis=-2)
