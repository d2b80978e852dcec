"""The transition coefficients A as a user sees them: on a map, and as the response to a pulse.

On a map, each block's vector a becomes (Phi a) / (Phi 1), which is a local weighted average.
"""

from typing import Any

import numpy as np
import xarray as xr

from stdm.data.sites import Sites
from stdm.errors import InputError, instance
from stdm.models import Model
from stdm.models.evolution import loaded
from stdm.models.summaries import STATISTICS, describe, named_statistics, pooled, pooled_parameters

BATCH_SITES = 64  # projected at once, which bounds the memory

# How closely the basis is made to follow the pulse: the variance left over, relative to tau2.
MISFIT = 1e-2


def projection_weights(model: Model, grid: xr.Dataset | xr.DataArray) -> xr.DataArray:
    """(lat, lon, basis) weights that sum to 1 over each layer's functions, or NaN out of reach."""
    instance("model", model, Model)
    if "lat" not in getattr(grid, "coords", ()):
        raise InputError("grid must be a Dataset or a DataArray with lat and lon.")
    sites = Sites.of(grid)
    weights = sites.labelled(_weights(model, sites).T, basis=np.arange(model.size))
    return weights.drop_vars("basis").transpose(..., "basis")


def _weights(model: Model, sites: Sites) -> np.ndarray:
    weights = model.basis(*sites.points, normalise=False)
    weights[~model.covers(*sites.points)] = np.nan
    for inside in (model.layer_of == layer for layer in range(len(model.layers))):
        weights[:, inside] /= weights[:, inside].sum(axis=1, keepdims=True)
    return weights


def map_summary(A: xr.DataArray, model: Model, sites: Sites, probability: float) -> xr.Dataset:
    """The STATISTICS of the draws of A, once each is projected onto the sites."""
    weights, draws = _weights(model, sites), np.moveaxis(pooled(A), 0, -1)  # (M, M, K, draws)
    n_layers, n_fields = len(model.layers), len(draws)
    values = np.empty((len(STATISTICS), n_layers, n_fields, n_fields, len(weights)))
    for layer, target, source in np.ndindex(n_layers, n_fields, n_fields):
        inside = model.layer_of == layer
        coefficients = draws[target, source, inside]
        for start in range(0, len(weights), BATCH_SITES):
            batch = slice(start, start + BATCH_SITES)
            mapped = weights[batch, inside] @ coefficients
            values[:, layer, target, source, batch] = describe(mapped, probability)
    blocks = {"layer": np.arange(n_layers), "target": A.target.values, "source": A.source.values}
    maps = named_statistics(sites.labelled(part, **blocks) for part in values)
    return maps.squeeze("layer", drop=True) if n_layers == 1 else maps


def pulse_response(
    posterior: xr.Dataset,
    model: Model,
    sites: Sites,
    source: int,
    months: int,
    lat: Any,
    probability: float,
) -> xr.Dataset:
    """The pulse enters as the likeliest innovation that looks like it. Lag 0 shows that."""
    draws, pulse = pooled_parameters(posterior), sites.within(lat=lat)
    phi, sar = _covered_basis(model, sites), model.sar().toarray()
    tau2 = draws["tau2"][:, source].mean(axis=0)
    penalty = sar.T @ (sar * (MISFIT * tau2.sum() / tau2[model.layer_of])[:, None])

    transition = model.family.transition(draws)
    states = np.zeros(draws["A"][:, 0].shape)
    states[:, source] = np.linalg.solve(phi.T @ phi + penalty, phi.T @ pulse)
    history, zonal_means, lags = [loaded(model, draws, states)], zonal_basis(model, sites), []
    for _ in range(months + 1):
        lags.append(describe(np.moveaxis(history[-1] @ zonal_means.T, 0, -1), probability))
        history = [*history[-transition.n_lags :], transition.step(history)]
    coords = {"lag": range(months + 1), "field": posterior.field.values, "lat": sites.rows[0]}
    return named_statistics(xr.DataArray(part, coords) for part in np.stack(lags, axis=1))


def zonal_basis(model: Model, sites: Sites) -> np.ndarray:
    """(lat, K) of each basis function, over the sites that the model covers."""
    phi, members = _covered_basis(model, sites), sites.rows[1].astype(float)
    counts = members @ phi.any(axis=1, keepdims=True)
    return members @ phi / np.where(counts, counts, np.nan)


def _covered_basis(model: Model, sites: Sites) -> np.ndarray:
    """Phi (N, K), with zeros at the sites that the model does not cover."""
    return model.basis(*sites.points) * model.covers(*sites.points)[:, None]
