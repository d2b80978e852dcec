"""Masks that mark values to hold out."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

from stdm.data.layout import as_dataset, checked_fields, place_coords, place_dims
from stdm.data.months import in_period, month_numbers, plain_times
from stdm.data.regions import region_of, unrolled
from stdm.data.sites import Sites
from stdm.errors import InputError, finite_number, numbers, one_of, whole_number

GAP_KINDS = ("long", "short", "months", "patches")


def block_mask(
    y: xr.Dataset | xr.DataArray,
    lon: tuple[float, float] | None = None,
    lat: tuple[float, float] | None = None,
    time: tuple[Any, Any] | None = None,
) -> xr.DataArray:
    """True for the stations or cell centres in a box, bounds included.

    `lon` runs from west to east, so (170, -170) crosses the date line. None takes the whole axis.
    """
    mask = _everywhere(y)
    mask.values &= Sites.of(mask).within(lon, lat).reshape(mask.shape[1:])
    if time is not None:
        mask.values[~in_period("time", time, month_numbers(mask.time))] = False
    return mask


def usual_box(y: xr.Dataset) -> tuple[tuple[float, float], tuple[float, float]]:
    """The lon and lat of the paper's holdout block, or of one in the middle of a region."""
    if (region := region_of(checked_fields(y))) is None:
        return (-155, -34), (-5, 80)
    lon = region.west + 0.3 * region.width, region.east - 0.3 * region.width
    lat = region.south + 0.3 * region.height, region.north - 0.3 * region.height
    return lon, lat


def random_mask(y: xr.Dataset, fraction: float = 0.1, seed: int = 0) -> xr.DataArray:
    """True in every month for a random `fraction` of the cells."""
    n_cells = _everywhere(y)[0].size
    count = round(finite_number("fraction", fraction, 0, 1) * n_cells)
    if count == 0:
        raise InputError(f"A fraction of {fraction} of {n_cells} cells is no cell. Raise it.")
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    return cell_mask(y, rng.choice(n_cells, count, replace=False).tolist())


def cell_mask(y: xr.Dataset, cells: Sequence[int]) -> xr.DataArray:
    """True in every month for `cells`, numbered from 0 with longitude running fastest."""
    mask = _everywhere(y)
    numbers("cells", cells)
    chosen = np.zeros(mask[0].size, bool)
    for cell in np.ravel(cells).tolist():
        chosen[whole_number("A cell number", cell, 0, chosen.size - 1)] = True
    mask.values &= chosen.reshape(mask[0].shape)
    return mask


def gap_mask(y: xr.Dataset | xr.DataArray, kind: str, seed: int = 0) -> xr.DataArray:
    """True in gaps of a standard kind, placed at random.

    long      three blocks of 24 months, each 110 by 55 degrees on the globe
    short     such a block for 1 to 3 months, every 8 months
    months    every 11th month, whole
    patches   40% of every month, in patches that move

    On a region, blocks and patches take the same share of the grid as on the globe. Stations
    go by their cells in a grid of 24 x 48 laid over them.
    """
    one_of("kind", kind, GAP_KINDS)
    mask, rng = _everywhere(y), np.random.default_rng(whole_number("seed", seed, 0))
    has_data = as_dataset(y).to_dataarray().notnull().any(["variable", "time"])
    rows, columns = _cells(mask)
    observed, n_months = np.zeros((rows.max() + 1, columns.max() + 1), bool), len(mask)
    np.logical_or.at(observed, (rows, columns), has_data.transpose(*mask.dims[1:]).values.ravel())
    hidden = np.zeros((n_months, *observed.shape), bool)
    if kind == "long":
        third, length = n_months // 3, min(24, n_months // 5)
        for first in third * np.arange(3) + rng.integers(third - length + 1, size=3):
            hidden[first : first + length] = _random_block(observed, rng)
    elif kind == "short":
        for first in range(rng.integers(8), n_months, 8):
            hidden[first : first + rng.integers(1, 4)] = _random_block(observed, rng)
    elif kind == "months":
        hidden[rng.integers(1, 11) :: 11] = True
    else:
        widths = 0, observed.shape[0] / 16, observed.shape[1] / 24
        smooth = gaussian_filter(rng.standard_normal(hidden.shape), widths, mode="wrap")
        hidden = smooth > np.quantile(smooth[:, observed], 0.6, axis=1)[:, None, None]
    return mask.copy(data=hidden[:, rows, columns].reshape(mask.shape))


def _cells(mask: xr.DataArray) -> tuple[np.ndarray, ...]:
    """(N,) the row and the column of each site."""
    if "station" not in mask.dims:
        return np.divmod(np.arange(mask[0].size), mask.sizes.get("lon", 1))
    places = (mask.lat.values, 24), (unrolled(mask.lon.values), 48)
    return tuple((n * (x - x.min()) / (np.ptp(x) + 1e-6)).astype(int) for x, n in places)


def _random_block(observed: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(lat, lon) a block that holds at least half as many observed cells as the fullest would."""
    height, width = (max(1, round(size * 55 / 180)) for size in observed.shape)
    wrapped = np.pad(observed, [(0, 0), (0, width - 1)], mode="wrap")
    totals = np.pad(wrapped.cumsum(axis=0).cumsum(axis=1), [(1, 0), (1, 0)])
    rows = totals[height:] - totals[:-height]
    counts = rows[:, width:] - rows[:, :-width]  # by the block's first row and column
    row, column = rng.choice(np.argwhere(counts >= counts.max() / 2))
    block = np.zeros(observed.shape, bool)
    block[row : row + height, :width] = True
    return np.roll(block, column, axis=1)


def aligned_mask(mask: xr.DataArray, field: xr.DataArray) -> xr.DataArray:
    """A user's mask on the axes of `field`. An axis that it lacks is taken whole."""
    dims = ("time", *place_dims(field))
    if dims == ("time", "lat") and "lon" in getattr(mask, "dims", ()) and mask.dtype == bool:
        mask = mask.any("lon")  # for a zonal field beside a grid
    if not isinstance(mask, xr.DataArray) or mask.dtype != bool or set(mask.dims) - set(dims):
        raise InputError(
            f"The mask must be a True/False xarray.DataArray over {', '.join(dims)}. "
            "stdm.block_mask and stdm.random_mask make one."
        )
    try:
        mask, plain = xr.align(
            plain_times(mask).reset_coords(drop=True), plain_times(field), join="exact"
        )
    except ValueError as error:
        raise InputError(
            "The mask is not on the months and grid of the data. Build it from the same data."
        ) from error
    return mask.broadcast_like(plain).transpose(*dims).assign_coords(time=field.indexes["time"])


def _everywhere(y: xr.Dataset | xr.DataArray) -> xr.DataArray:
    """On y's own axes, so that the mask aligns with it even where months are skipped."""
    y = as_dataset(y)
    places = checked_fields(y)
    dims = ("time", *place_dims(places))
    coords = {"time": y.indexes["time"], **place_coords(places)}
    return xr.DataArray(np.ones([y.sizes[dim] for dim in dims], bool), coords, dims, "held_out")
