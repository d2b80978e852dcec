"""Masks that mark values to hold out."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

from stdm.data.layout import DIMS, as_dataset, gridded
from stdm.data.months import in_period, month_numbers, plain_times
from stdm.data.regions import region_of
from stdm.data.sites import Sites
from stdm.errors import InputError, finite_number, numbers, one_of, whole_number

GAP_KINDS = ("long", "short", "months", "patches")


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
    mask.values &= Sites.of(mask).within(lon, lat).reshape(mask.shape[1:])
    if time is not None:
        mask.values &= in_period("time", time, month_numbers(mask.time))[:, None, None]
    return mask


def usual_box(y: xr.Dataset) -> tuple[tuple[float, float], tuple[float, float]]:
    """The lon and lat of the paper's holdout block, or of one in the middle of a region."""
    if (region := region_of(gridded(y))) is None:
        return (-155, -34), (-5, 80)
    lon = region.west + 0.3 * region.width, region.east - 0.3 * region.width
    lat = region.south + 0.3 * region.height, region.north - 0.3 * region.height
    return lon, lat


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
    numbers("cells", cells)
    chosen = np.zeros(mask[0].size, bool)
    for cell in np.ravel(cells).tolist():
        chosen[whole_number("A cell number", cell, 0, chosen.size - 1)] = True
    mask.values &= chosen.reshape(mask[0].shape)
    return mask


def gap_mask(y: xr.Dataset | xr.DataArray, kind: str, seed: int = 0) -> xr.DataArray:
    """True (time, lat, lon) in gaps of a standard kind, placed at random.

    long      three blocks of 24 months, each 110 by 55 degrees on the globe
    short     such a block for 1 to 3 months, every 8 months
    months    every 11th month, whole
    patches   40% of every month, in patches that move

    On a region, blocks and patches take the same share of the grid as on the globe.
    """
    one_of("kind", kind, GAP_KINDS)
    mask, rng = _everywhere(y), np.random.default_rng(whole_number("seed", seed, 0))
    hidden, n_months = np.zeros(mask.shape, bool), len(mask)
    has_data = as_dataset(y).to_dataarray().notnull().any(["variable", "time"])
    observed = has_data.transpose("lat", "lon").values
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
        smooth = gaussian_filter(rng.standard_normal(mask.shape), widths, mode="wrap")
        hidden = smooth > np.quantile(smooth[:, observed], 0.6, axis=1)[:, None, None]
    return mask.copy(data=hidden)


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
    """A user's mask as (time, lat, lon) on the axes of `field`. An axis it lacks is taken whole."""
    if not isinstance(mask, xr.DataArray) or mask.dtype != bool or set(mask.dims) - set(DIMS):
        raise InputError(
            "The mask must be a True/False xarray.DataArray over time, lat and lon. "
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
    return mask.broadcast_like(plain).transpose(*DIMS).assign_coords(time=field.indexes["time"])


def _everywhere(y: xr.Dataset | xr.DataArray) -> xr.DataArray:
    """On y's own axes, so that the mask aligns with it even where months are skipped."""
    y = as_dataset(y)
    gridded(y)
    shape = [y.sizes[dim] for dim in DIMS]
    return xr.DataArray(
        np.ones(shape, bool), {dim: y.indexes[dim] for dim in DIMS}, DIMS, "held_out"
    )
