"""The edges of a grid's cells, worked out from their centres."""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:  # the workers load this module, and start sooner without xarray
    import xarray as xr


def latitude_bounds(lat: "xr.DataArray") -> np.ndarray:
    """(2, n) southern and northern edges, for latitudes in any order."""
    return np.clip(_bounds(lat.values.astype(float), lat.attrs.get("cell_width")), -90, 90)


def longitude_bounds(lon: "xr.DataArray") -> np.ndarray:
    """(2, n) western and eastern edges, for longitudes in any order and convention."""
    return _bounds(unrolled(lon.values), lon.attrs.get("cell_width"))


def edges(data: "xr.Dataset | xr.DataArray") -> tuple[np.ndarray, np.ndarray]:
    """Those of the longitudes and the latitudes, in any layout. A station gets a small box."""
    if "station" in data.dims:
        lon, lat = unrolled(data.lon.values), data.lat.values
        margin = (0.05 + 0.02 * min(np.ptp(lon), np.ptp(lat))) * np.array([[-1], [1]])
        return lon + margin, np.clip(lat + margin, -90, 90)
    across = longitude_bounds(data.lon) if "lon" in data.dims else np.array([[-180.0], [180.0]])
    return across, latitude_bounds(data.lat)


def unrolled(lon: np.ndarray) -> np.ndarray:
    """The circle cut at its widest gap, so that a region is never stretched round the globe."""
    lon = lon.astype(float) % 360
    around = np.sort(lon)
    cut = around[np.diff(around, prepend=around[-1] - 360).argmax()]
    return np.where(lon < cut, lon + 360, lon)


def _bounds(centres: np.ndarray, widest: float | None) -> np.ndarray:
    """Edges halfway between centres. No cell exceeds `widest`, where a file has stated that."""
    order = np.argsort(centres)
    steps = np.diff(centres[order]) if len(centres) > 1 else np.array([widest or 1.0])
    # A step much wider than the usual one is a hole in the grid, not a wide cell.
    beside = np.pad(steps, 1, mode="reflect")
    usual = np.maximum(np.minimum(beside[:-2], beside[2:]), np.median(steps))
    steps = np.where(steps > 1.9 * usual, usual, steps)
    if widest:
        steps = np.where(steps > 1.5 * widest, widest, steps)
    steps = np.pad(steps, 1, mode="edge")[: len(centres) + 1]
    bounds = np.empty((2, len(centres)))
    bounds[:, order] = centres[order] - steps[:-1] / 2, centres[order] + steps[1:] / 2
    return bounds
