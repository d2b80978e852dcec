"""Regridding by area-weighted averaging.

A cell's area is its width in longitude times its height in sin(latitude), so the overlap of two
cells factorises and regridding is one small matrix on each side.
"""

import numpy as np
import xarray as xr

from stdm.data.layout import DIMS, gridded
from stdm.errors import InputError, whole_number

# A coarse cell with less of its area observed than this is missing.
MIN_VALID_AREA = 0.5
MAX_LAT, MAX_LON = 720, 1440


def regrid(fields: xr.Dataset, n_lat: int = 24, n_lon: int = 48) -> xr.Dataset:
    """Average onto a regular global grid. Data that already have that shape pass through."""
    n_lat = whole_number("n_lat", n_lat, 1, MAX_LAT)
    n_lon = whole_number("n_lon", n_lon, 1, MAX_LON)
    fields = gridded(fields)
    if (fields.sizes["lat"], fields.sizes["lon"]) == (n_lat, n_lon):
        return fields
    if min(fields.sizes["lat"], fields.sizes["lon"]) < 2:
        raise InputError("Regridding needs at least two latitudes and two longitudes.")

    lat_edges, lon_edges = np.linspace(-90, 90, n_lat + 1), np.linspace(-180, 180, n_lon + 1)
    heights = np.sin(np.radians(latitude_bounds(fields.lat.values)))
    rows = _shares(np.sin(np.radians(lat_edges)), heights)
    widths = longitude_bounds(fields.lon.values)
    columns = sum(_shares(lon_edges, widths + turn) for turn in (-720, -360, 0, 360))

    def average(month: np.ndarray) -> np.ndarray:
        valid = ~np.isnan(month)
        area = rows @ valid @ np.transpose(columns)
        total = rows @ np.where(valid, month, 0) @ np.transpose(columns)
        return total / np.where(area >= MIN_VALID_AREA - 1e-9, area, np.nan)

    coarse = xr.Dataset(
        {
            name: (DIMS, np.stack([average(month) for month in field.values]), field.attrs)
            for name, field in fields.items()
        },
        coords={"time": fields.time, "lat": _middles(lat_edges), "lon": _middles(lon_edges)},
        attrs=fields.attrs,
    )
    for name, field in coarse.items():
        if field.isnull().all():
            raise InputError(
                f"{name!r} covers less than half of every cell of a {n_lat} x {n_lon} global grid. "
                "Raise n_lat and n_lon."
            )
    return coarse


def interpolate(values: xr.DataArray, lon: xr.Variable, lat: xr.Variable) -> xr.DataArray:
    """Linear interpolation to points. Beyond the cells' outer edges the result is NaN."""

    def weights(dim: str, places: np.ndarray, bounds: np.ndarray) -> xr.DataArray:
        offsets = places[:, None] - values[dim].values
        if dim == "lon":
            offsets = (offsets + 180) % 360 - 180
        widths = np.maximum(bounds[1] - bounds[0], np.median(bounds[1] - bounds[0]))
        shares = np.maximum(1 - np.abs(offsets) / widths, 0)
        return xr.DataArray(shares, dims=(*lon.dims, dim))

    across = weights("lon", lon.values, longitude_bounds(values.lon.values))
    along = weights("lat", lat.values, latitude_bounds(values.lat.values))
    total, valid = (
        xr.dot(part, across, along, dim=["lat", "lon"], optimize=True)
        for part in (values.fillna(0), values.notnull().astype(float))
    )
    return total / valid.where(valid > 0.4)


def latitude_bounds(lat: np.ndarray) -> np.ndarray:
    """(2, n) southern and northern edges, for latitudes in any order."""
    return np.clip(_bounds(lat.astype(float)), -90, 90)


def longitude_bounds(lon: np.ndarray) -> np.ndarray:
    """(2, n) western and eastern edges, for longitudes in any order and convention."""
    around = np.sort(lon.astype(float) % 360)
    gaps = np.diff(around, prepend=around[-1] - 360)
    # Cut the circle at its widest gap, so that a region is never stretched round the globe.
    cut = around[gaps.argmax()]
    unrolled = lon.astype(float) % 360
    return _bounds(np.where(unrolled < cut, unrolled + 360, unrolled))


def _bounds(centres: np.ndarray) -> np.ndarray:
    order = np.argsort(centres)
    steps = np.diff(centres[order])
    if len(steps) == 0:
        return np.array([centres - 0.5, centres + 0.5])
    # A step much wider than those beside it is a hole in the grid, not a wide cell.
    beside = np.pad(steps, 1, mode="reflect")
    usual = np.maximum(beside[:-2], beside[2:])
    steps = np.pad(np.where(steps > 1.9 * usual, usual, steps), 1, mode="edge")
    bounds = np.empty((2, len(centres)))
    bounds[:, order] = centres[order] - steps[:-1] / 2, centres[order] + steps[1:] / 2
    return bounds


def _shares(edges: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """(coarse, fine) the share of each coarse interval that each fine interval covers."""
    overlap = np.minimum(edges[1:, None], bounds[1]) - np.maximum(edges[:-1, None], bounds[0])
    return np.maximum(overlap, 0) / np.diff(edges)[:, None]


def _middles(edges: np.ndarray) -> np.ndarray:
    return (edges[:-1] + edges[1:]) / 2
