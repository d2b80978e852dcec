"""The evolution equation, applied to every draw at once."""

import numpy as np
import xarray as xr

from stdm.model import Model
from stdm.model.transition import Transition, growth, moves


def pooled(values: xr.DataArray) -> np.ndarray:
    """Draws with the chains run together along the first axis."""
    return values.values.reshape(-1, *values.shape[2:])


def transition_draws(posterior: xr.Dataset) -> Transition:
    parts = {name: pooled(posterior[name]) for name in Transition._fields if name in posterior}
    if "transport" in posterior:
        parts["moves"] = moves(posterior.offset.size // 2, posterior.basis_lat.values)
    return Transition(**parts)


def step(A: np.ndarray, states: np.ndarray) -> np.ndarray:
    """A alpha for each draw: A (D, M, M, K) and states (D, M, K)."""
    return Transition(A).step([states])


def spread_to_other_fields(posterior: xr.Dataset, model: Model, shocks: np.ndarray) -> np.ndarray:
    """Add to each field's shocks (D, M, K) its loadings on the fields before it."""
    if "loading" in posterior:
        loading = pooled(posterior.loading)[..., model.layer_of]
        for field in range(1, shocks.shape[1]):
            shocks[:, field] += (loading[:, field] * shocks).sum(axis=1)
    return shocks


def spectral_radius(A: xr.DataArray) -> xr.DataArray:
    """(chain, draw, basis) the largest modulus among the eigenvalues of each M x M matrix."""
    return growth_by_basis(
        A.transpose("chain", "draw", "target", "source", "basis").to_dataset(name="A")
    )


def growth_by_basis(posterior: xr.Dataset) -> xr.DataArray:
    """`spectral_radius`, allowing for lags and for transport, which gives all bands the same."""
    transition = transition_draws(posterior)
    template = posterior.A.isel(target=0, source=0, drop=True)  # (chain, draw, basis)
    if transition.transport is not None:
        shared = [growth(transition.one(draw).matrices()) for draw in range(len(transition.A))]
        radius = np.repeat(shared, template.sizes["basis"])
    else:
        by_basis = np.moveaxis(np.stack(transition.by_lag, axis=1), -1, 1)  # (D, K, lags, M, M)
        radius = growth(by_basis)
    return template.copy(data=radius.reshape(template.shape))
