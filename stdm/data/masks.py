"""Masks that mark values to hold out."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from stdm.data.layout import DIMS, as_dataset, gridded
from stdm.data.months import in_period, month_numbers
from stdm.errors import InputError, finite_number, pair, whole_number


def block_mask(
    y: xr.Dataset | xr.DataArray,
    lon: tuple[float, float] | None = None,
    lat: tuple[float, float] | None = None,
    time: tuple[Any, Any] | None = None,
) -> xr.DataArray:
    """True (time, lat, lon) for the cells whose centres lie in a box, bounds included.

    `lon` runs from west to east, so (170, -170) crosses the date line. None takes the whole axis.
    """
    mask = _everywhere(y)
    if lon is not None:
        west, east = (finite_number("lon", bound) for bound in pair("lon", lon))
        width = 360 if east - west >= 360 else (east - west) % 360
        mask.values &= (mask.lon.values - west) % 360 <= width
    if lat is not None:
        south, north = sorted(finite_number("lat", bound) for bound in pair("lat", lat))
        mask.values &= ((mask.lat.values >= south) & (mask.lat.values <= north))[:, None]
    if time is not None:
        mask.values &= in_period("time", time, month_numbers(mask.time))[:, None, None]
    if not mask.any():
        raise InputError(f"The box lon={lon}, lat={lat} holds no cell centre. Widen or move it.")
    return mask


def random_mask(y: xr.Dataset, fraction: float = 0.1, seed: int = 0) -> xr.DataArray:
    """True (time, lat, lon) in every month for a random `fraction` of the cells."""
    n_cells = _everywhere(y)[0].size
    count = round(finite_number("fraction", fraction, 0, 1) * n_cells)
    if count == 0:
        raise InputError(f"A fraction of {fraction} of {n_cells} cells is no cell. Raise it.")
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    return cell_mask(y, rng.choice(n_cells, count, replace=False).tolist())


def cell_mask(y: xr.Dataset, cells: Sequence[int]) -> xr.DataArray:
    """True in every month for `cells`, numbered from 0 with longitude running fastest."""
    mask = _everywhere(y)
    chosen = np.zeros(mask[0].size, bool)
    chosen[
        [
            whole_number("A cell number", cell, 0, chosen.size - 1)
            for cell in np.ravel(cells).tolist()
        ]
    ] = True
    mask.values &= chosen.reshape(mask[0].shape)
    return mask


def aligned_mask(mask: xr.DataArray, field: xr.DataArray) -> xr.DataArray:
    """A user's mask as (time, lat, lon) on the axes of `field`. An axis it lacks is taken whole."""
    if not isinstance(mask, xr.DataArray) or mask.dtype != bool or set(mask.dims) - set(DIMS):
        raise InputError(
            "The mask must be a True/False xarray.DataArray over time, lat and lon. "
            "stdm.block_mask and stdm.random_mask make one."
        )
    try:
        mask, _ = xr.align(mask.reset_coords(drop=True), field, join="exact")
    except ValueError as error:
        raise InputError(
            "The mask is not on the months and grid of the data. Build it from the same data."
        ) from error
    return mask.broadcast_like(field).transpose(*DIMS)


def _everywhere(y: xr.Dataset | xr.DataArray) -> xr.DataArray:
    """On y's own axes, so that the mask aligns with it even where months are skipped."""
    y = as_dataset(y)
    gridded(y)
    shape = [y.sizes[dim] for dim in DIMS]
    return xr.DataArray(
        np.ones(shape, bool), {dim: y[dim].values for dim in DIMS}, DIMS, "held_out"
    )
