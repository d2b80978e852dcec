"""A on the map: each block's vector a becomes (Phi a) / (Phi 1), a local weighted average."""

import numpy as np
import xarray as xr

from stdm.data.sites import Sites
from stdm.errors import InputError, instance
from stdm.models import Model
from stdm.models.summaries import STATISTICS, describe, named_statistics, pooled

BATCH_SITES = 64  # projected at once, which bounds the memory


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
