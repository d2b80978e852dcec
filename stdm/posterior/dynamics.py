"""What the evolution equation implies: forecasts, responses to a pulse, and stability."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from stdm.model import Model


def pooled(values: xr.DataArray) -> np.ndarray:
    """Draws with the chains run together along the first axis."""
    return values.values.reshape(-1, *values.shape[2:])


def step(A: np.ndarray, states: np.ndarray) -> np.ndarray:
    """A alpha for each draw: A (D, M, M, K) and states (D, M, K)."""
    return np.einsum("dijk,djk->dik", A, states)


def spread_to_other_fields(posterior: xr.Dataset, model: Model, shocks: np.ndarray) -> np.ndarray:
    """Add to each field's shocks (D, M, K) its loadings on the fields before it."""
    if "loading" in posterior:
        loading = pooled(posterior.loading)[..., model.layer_of]
        for field in range(1, shocks.shape[1]):
            shocks[:, field] += (loading[:, field] * shocks).sum(axis=1)
    return shocks


def future_states(
    posterior: xr.Dataset, model: Model, last: np.ndarray, months: int, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Month by month from the states `last` (D, M, K): each draw's expectation, and a path."""
    A, variances = pooled(posterior.A), pooled(posterior.tau2)[..., model.layer_of]
    if "local_factor" in posterior:
        variances = variances * pooled(posterior.local_factor)
    kappas = (
        pooled(posterior.kappa) if "kappa" in posterior else [[own.kappa for own in model.layers]]
    )
    diagonals, spectra = 1 + np.square(kappas), model.neighbour_spectra()

    expected, path = last, last
    for _ in range(months):
        shocks = np.sqrt(variances) * rng.standard_normal(last.shape)
        eta = spread_to_other_fields(posterior, model, shocks)
        for layer, (values, vectors, root) in enumerate(spectra):  # multiply by B^-1
            own = model.layer_of == layer
            modes = (eta[..., own] * root) @ vectors / (diagonals[:, layer, None, None] - values)
            eta[..., own] = modes @ vectors.T / root
        expected, path = step(A, expected), step(A, path) + eta
        yield expected, path


def spectral_radius(A: xr.DataArray) -> xr.DataArray:
    """(chain, draw, basis) the largest modulus among the eigenvalues of each M x M matrix."""
    matrices = A.transpose("chain", "draw", "basis", "target", "source")
    template = matrices.isel(target=0, source=0, drop=True)
    return template.copy(data=np.abs(np.linalg.eigvals(matrices.values)).max(axis=-1))
