"""Masks that choose values to hold out: boolean arrays on the data's axes, True where hidden.

In shapes, N counts the sites, which are grid cells or stations.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

from stdm.data.layout import as_dataset, checked_fields, site_coords, site_dims
from stdm.data.months import in_period, month_numbers, plain_times
from stdm.data.regions import region_of, unwrap_longitudes
from stdm.data.sites import Sites
from stdm.errors import InputError, finite_number, numbers, one_of, whole_number


def block_mask(
    y: xr.Dataset | xr.DataArray,
    lon: tuple[float, float] | None = None,
    lat: tuple[float, float] | None = None,
    time: tuple[Any, Any] | None = None,
) -> xr.DataArray:
    """Mark the stations or cell centres in a box, for a period.

    All bounds are included. None takes the whole axis.

    Parameters
    ----------
    y : xarray.Dataset or xarray.DataArray
        The fields that the mask is for.
    lon : (float, float), optional
        The western and then the eastern bound, in degrees. (170, -170) crosses the date line.
    lat : (float, float), optional
        The southern and northern bounds, in degrees.
    time : (str, str), optional
        The first and last month, such as ("1991-06", "1993-12"). Dates and years also work.

    Returns
    -------
    xarray.DataArray
        True where a value is held out, over time and the spatial dimensions of `y`.

    Raises
    ------
    InputError
        If the box holds no site, or the period no month.

    See Also
    --------
    usual_box : The bounds of the paper's block.
    holdout : Fits without the masked values, and scores the predictions of them.

    Examples
    --------
    >>> import stdm
    >>> y = stdm.synthetic_fields(0, 6, 12)
    >>> mask = stdm.block_mask(y, lon=(0, 60), lat=(0, 30), time=("1991-01", "1991-12"))
    >>> int(mask.sum())  # 2 cells in 12 months
    24
    """
    mask = _full_mask(y)
    mask.values &= Sites.of(mask).within(lon, lat).reshape(mask.shape[1:])
    if time is not None:
        mask.values[~in_period("time", time, month_numbers(mask.time))] = False
    return mask


def usual_box(y: xr.Dataset) -> tuple[tuple[float, float], tuple[float, float]]:
    """Give the bounds of the paper's holdout block, or of a block in the middle of a region.

    Garrett, Shand and Huerta hold out the block from 155W to 34W and from 5S to 80N.

    Parameters
    ----------
    y : xarray.Dataset
        The fields. They are a region if the box around their observed sites takes up to 55% of a
        longitude-latitude map of the world. The block is then its middle two fifths each way.

    Returns
    -------
    lon : (float, float)
        The western and eastern bounds in degrees, for `block_mask`.
    lat : (float, float)
        The southern and northern bounds.

    Examples
    --------
    >>> import stdm
    >>> stdm.usual_box(stdm.synthetic_fields(0, 6, 12))
    ((-155, -34), (-5, 80))
    """
    if (region := region_of(checked_fields(y))) is None:
        return (-155, -34), (-5, 80)
    lon = region.west + 0.3 * region.width, region.east - 0.3 * region.width
    lat = region.south + 0.3 * region.height, region.north - 0.3 * region.height
    return lon, lat


def random_mask(y: xr.Dataset, fraction: float = 0.1, seed: int = 0) -> xr.DataArray:
    """Mark a random set of cells or stations, the same in every month.

    Parameters
    ----------
    y : xarray.Dataset
        The fields that the mask is for.
    fraction : float, default 0.1
        The share of all sites to mark, observed or not, strictly between 0 and 1.
    seed : int, default 0
        The seed for choosing the sites.

    Returns
    -------
    xarray.DataArray
        True where a value is held out, over time and the spatial dimensions of `y`.
    """
    n_cells = _full_mask(y)[0].size
    count = round(finite_number("fraction", fraction, 0, 1) * n_cells)
    if count == 0:
        raise InputError(f"A fraction of {fraction} of {n_cells} cells is no cell. Raise it.")
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    return cell_mask(y, rng.choice(n_cells, count, replace=False).tolist())


def cell_mask(y: xr.Dataset, cells: Sequence[int]) -> xr.DataArray:
    """Mark the listed cells or stations, in every month.

    Parameters
    ----------
    y : xarray.Dataset
        The fields that the mask is for.
    cells : sequence of int
        The sites to mark, numbered from 0. On a grid, longitude runs fastest.

    Returns
    -------
    xarray.DataArray
        True where a value is held out, over time and the spatial dimensions of `y`.
    """
    mask = _full_mask(y)
    numbers("cells", cells)
    chosen = np.zeros(mask[0].size, bool)
    for cell in np.ravel(cells).tolist():
        chosen[whole_number("A cell number", cell, 0, chosen.size - 1)] = True
    mask.values &= chosen.reshape(mask[0].shape)
    return mask


def gap_mask(y: xr.Dataset | xr.DataArray, kind: str, seed: int = 0) -> xr.DataArray:
    """Mark gaps of a standard kind, placed at random.

    Sizes are shares of the grid of `y`, whatever part of the globe it covers. A block takes 55/180
    of the rows and of the columns, and may wrap round from the last column to the first. A station
    is hidden along with its cell in a grid of 24 x 48 that is laid over the stations.

    Parameters
    ----------
    y : xarray.Dataset or xarray.DataArray
        The fields that the mask is for.
    kind : {"long", "short", "months", "patches"}
        The pattern of the gaps:

        - "long": one block in each third of the record, for 24 months (or a fifth of the record, if
          that is less). On a global grid, a block is 110 degrees of longitude by 55 of latitude.
        - "short": a block of that size for 1 to 3 months, every 8 months.
        - "months": every 11th month, whole, starting at random from the 2nd to the 11th month.
        - "patches": 40% of the cells that ever have data, in smooth patches drawn anew each month.
    seed : int, default 0
        The seed for placing the gaps.

    Returns
    -------
    xarray.DataArray
        True where a value is held out, over time and the spatial dimensions of `y`.

    See Also
    --------
    score_gaps : Scores how well such gaps are filled.
    """
    one_of("kind", kind, ("long", "short", "months", "patches"))
    mask, rng = _full_mask(y), np.random.default_rng(whole_number("seed", seed, 0))
    has_data = as_dataset(y).to_dataarray().notnull().any(["variable", "time"])
    rows, columns = _rows_and_columns(mask)
    observed, n_months = np.zeros((rows.max() + 1, columns.max() + 1), bool), len(mask)
    # A cell counts as observed if any site in it has data.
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
        # Smooth white noise in space but not in time, and hide each month's highest 40%.
        widths = 0, observed.shape[0] / 16, observed.shape[1] / 24
        smooth = gaussian_filter(rng.standard_normal(hidden.shape), widths, mode="wrap")
        hidden = smooth > np.quantile(smooth[:, observed], 0.6, axis=1)[:, None, None]
    return mask.copy(data=hidden[:, rows, columns].reshape(mask.shape))


def _rows_and_columns(mask: xr.DataArray) -> tuple[np.ndarray, ...]:
    """Each site's row and column, both (N,), in its grid or in a 24 x 48 grid over the stations."""
    if "station" not in mask.dims:
        return np.divmod(np.arange(mask[0].size), mask.sizes.get("lon", 1))
    axes = (mask.lat.values, 24), (unwrap_longitudes(mask.lon.values), 48)
    return tuple((n * (x - x.min()) / (np.ptp(x) + 1e-6)).astype(int) for x, n in axes)


def _random_block(observed: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A mask (lat, lon) of one block, placed at random, which may wrap round in longitude.

    It holds at least half as many `observed` cells as the best placed block would.
    """
    height, width = (max(1, round(size * 55 / 180)) for size in observed.shape)
    wrapped = np.pad(observed, [(0, 0), (0, width - 1)], mode="wrap")
    # Differences of cumulative sums, along both axes, count the cells in every possible block.
    cumulative = np.pad(wrapped.cumsum(axis=0).cumsum(axis=1), [(1, 0), (1, 0)])
    strips = cumulative[height:] - cumulative[:-height]
    counts = strips[:, width:] - strips[:, :-width]  # of observed cells, for each corner
    row, column = rng.choice(np.argwhere(counts >= counts.max() / 2))
    block = np.zeros(observed.shape, bool)
    block[row : row + height, :width] = True
    return np.roll(block, column, axis=1)


def aligned_mask(mask: xr.DataArray, field: xr.DataArray) -> xr.DataArray:
    """Check a user's mask, and put it on the axes of `field`, repeated along any that it lacks."""
    dims = ("time", *site_dims(field))
    if dims == ("time", "lat") and "lon" in getattr(mask, "dims", ()) and mask.dtype == bool:
        mask = mask.any("lon")  # a zonal mean is hidden if any cell of its row is
    if not isinstance(mask, xr.DataArray) or mask.dtype != bool or set(mask.dims) - set(dims):
        raise InputError(
            f"The mask must be a True/False xarray.DataArray over {', '.join(dims)}. "
            "stdm.block_mask and stdm.random_mask make one."
        )
    try:
        mask = plain_times(mask).reset_coords(drop=True)
        mask, target = xr.align(mask, plain_times(field), join="exact")
    except ValueError as error:
        raise InputError(
            "The mask is not on the months and grid of the data. Build it from the same data."
        ) from error
    return mask.broadcast_like(target).transpose(*dims).assign_coords(time=field.indexes["time"])


def _full_mask(y: xr.Dataset | xr.DataArray) -> xr.DataArray:
    """A mask that is all True. It has y's own time axis, so it aligns even if y skips months."""
    y = as_dataset(y)
    fields = checked_fields(y)
    dims = ("time", *site_dims(fields))
    coords = {"time": y.indexes["time"], **site_coords(fields)}
    return xr.DataArray(np.ones([y.sizes[dim] for dim in dims], bool), coords, dims, "held_out")
