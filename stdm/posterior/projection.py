"""A on the map: each block's vector a becomes (Phi a) / (Phi 1), a local weighted average."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from stdm.data.layout import cell_locations
from stdm.errors import InputError, instance
from stdm.model import Model
from stdm.posterior.dynamics import pooled
from stdm.posterior.prediction import tail_probabilities

STATISTICS = ("mean", "sd", "lower", "upper", "probability_positive")


def describe(draws: np.ndarray, probability: float) -> np.ndarray:
    """The STATISTICS, on a new first axis, of draws that run along the last axis."""
    bounds = np.quantile(draws, tail_probabilities(probability), axis=-1)
    mean = draws.mean(axis=-1)
    return np.array([mean, draws.std(axis=-1), *bounds, (draws > 0).mean(axis=-1) + 0 * mean])


def named_statistics(values: Iterable[np.ndarray], dims: Sequence[str], coords: Any) -> xr.Dataset:
    """The result of `describe`, or its first few rows, as a Dataset."""
    rows = zip(STATISTICS, values, strict=False)
    return xr.Dataset({name: (dims, row) for name, row in rows}, coords)


def summarise_draws(draws: xr.DataArray, probability: float = 0.95) -> xr.Dataset:
    """mean, sd, lower, upper and probability_positive over the chain and draw dimensions."""
    if not {"chain", "draw"} <= set(instance("draws", draws, xr.DataArray).dims):
        raise InputError("draws must have the dimensions chain and draw, as fit.posterior.A does.")
    draws = draws.transpose("chain", "draw", ...)
    template = draws.isel(chain=0, draw=0, drop=True)
    values = describe(np.moveaxis(pooled(draws), 0, -1), probability)
    return xr.Dataset({name: template.copy(data=values[i]) for i, name in enumerate(STATISTICS)})


def projection_weights(model: Model, grid: xr.Dataset | xr.DataArray) -> xr.DataArray:
    """(lat, lon, basis) weights that sum to 1 over each layer's functions, or NaN out of reach."""
    instance("model", model, Model)
    if not {"lat", "lon"} <= set(getattr(grid, "coords", ())):
        raise InputError("grid must be a Dataset or a DataArray with lat and lon.")
    cells = cell_locations(grid)
    weights = np.where(model.covers(*cells)[:, None], model.basis(*cells, normalise=False), np.nan)
    for own in (model.layer_of == layer for layer in range(len(model.layers))):
        weights[:, own] /= weights[:, own].sum(axis=1, keepdims=True)
    return xr.DataArray(
        weights.reshape(grid.sizes["lat"], grid.sizes["lon"], -1),
        coords={"lat": grid.lat.values, "lon": grid.lon.values},
        dims=("lat", "lon", "basis"),
    )


def map_summary(
    A: xr.DataArray, model: Model, grid: xr.DataArray, probability: float
) -> xr.Dataset:
    """The STATISTICS of the draws of A, once each is projected onto the grid."""
    weights = projection_weights(model, grid)
    draws = np.moveaxis(pooled(A), 0, -1)  # (target, source, basis, draws)
    n_layers, n_fields = len(model.layers), len(draws)
    values = np.empty((len(STATISTICS), n_layers, n_fields, n_fields, *weights.shape[:2]))
    for layer, target, source in np.ndindex(n_layers, n_fields, n_fields):
        own = model.layer_of == layer
        coefficients = draws[target, source, own]
        for row, row_weights in enumerate(weights.values[:, :, own]):  # a row at a time, for memory
            on_row = row_weights @ coefficients  # (lon, draws)
            values[:, layer, target, source, row] = describe(on_row, probability)
    coords = {"layer": range(n_layers), "target": A.target, "source": A.source, **weights.coords}
    maps = named_statistics(values, ("layer", "target", "source", "lat", "lon"), coords)
    return maps.squeeze("layer", drop=True) if n_layers == 1 else maps
