"""Geometry on the globe: distances, the edges of cells, the box that data cover, and latitudes.

Longitudes and latitudes are in degrees. Edges are arrays (2, n): the western or southern edge of n
cells, and then the eastern or northern. N counts the sites.

`Points` are a pair of arrays: longitudes and latitudes, in degrees. A function of two sets of
points takes N points `here` and P points `there`.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import spatial

from stdm.core.basis import unit_vectors
from stdm.errors import InputError, finite_number

if TYPE_CHECKING:  # the workers load this module, and start sooner without xarray
    import xarray as xr

# Data whose box takes more than this share of a longitude-latitude map count as global.
MAX_REGION_SHARE = 0.55  # enough for a hemisphere with a row of cells on the equator
EARTH_RADIUS = 6371  # km
Points = tuple[np.ndarray, np.ndarray]  # longitudes and latitudes in degrees
MAX_CELLS = 5000  # the most sites for any method that holds an (N, N) covariance matrix


def latitude_bounds(lat: "xr.DataArray") -> np.ndarray:
    """The southern and northern edges (2, n) of cells, from their latitudes in any order."""
    return np.clip(_bounds(lat.values.astype(float), lat.attrs.get("cell_width")), -90, 90)


def longitude_bounds(lon: "xr.DataArray") -> np.ndarray:
    """The western and eastern edges (2, n) of cells, from longitudes in any order and range."""
    return _bounds(unwrap_longitudes(lon.values), lon.attrs.get("cell_width"))


def edges(data: "xr.Dataset | xr.DataArray") -> tuple[np.ndarray, np.ndarray]:
    """The edges in longitude and the edges in latitude, for data in any layout.

    A station gets a small box, and zonal means span all longitudes.
    """
    if "station" in data.dims:
        lon, lat = unwrap_longitudes(data.lon.values), data.lat.values
        margin = (0.05 + 0.02 * min(np.ptp(lon), np.ptp(lat))) * np.array([[-1], [1]])
        return lon + margin, np.clip(lat + margin, -90, 90)
    lon_edges = longitude_bounds(data.lon) if "lon" in data.dims else np.array([[-180.0], [180.0]])
    return lon_edges, latitude_bounds(data.lat)


def cell_areas(data: "xr.Dataset") -> np.ndarray:
    """The area in square metres of each cell (lat, lon), or of each band (lat) of zonal means."""
    (west, east), (south, north) = map(np.radians, edges(data))
    areas = (1000 * EARTH_RADIUS) ** 2 * np.outer(np.sin(north) - np.sin(south), east - west)
    return areas if "lon" in data.dims else areas[:, 0]


def unwrap_longitudes(lon: np.ndarray) -> np.ndarray:
    """Shift longitudes by whole turns, so that they increase eastwards from their widest gap.

    A region that crosses the date line or the meridian 0 is then one unbroken interval.
    """
    lon = lon.astype(float) % 360
    ordered = np.sort(lon)
    # The first longitude east of the widest gap, counting the gap across 360 too.
    cut = ordered[np.diff(ordered, prepend=ordered[-1] - 360).argmax()]
    return np.where(lon < cut, lon + 360, lon)


def _bounds(centres: np.ndarray, cell_width: float | None) -> np.ndarray:
    """Edges (2, n) halfway between `centres`, except at holes in the grid.

    `cell_width` is the width that a file has stated, if any. A step over 1.5 times it is a hole.
    """
    order = np.argsort(centres)
    steps = np.diff(centres[order]) if len(centres) > 1 else np.array([cell_width or 1.0])
    # A step much wider than is typical there is a hole in the grid, not a wide cell.
    padded = np.pad(steps, 1, mode="reflect")
    typical = np.maximum(np.minimum(padded[:-2], padded[2:]), np.median(steps))
    steps = np.where(steps > 1.9 * typical, typical, steps)
    if cell_width:
        steps = np.where(steps > 1.5 * cell_width, cell_width, steps)
    steps = np.pad(steps, 1, mode="edge")[: len(centres) + 1]
    bounds = np.empty((2, len(centres)))
    bounds[:, order] = centres[order] - steps[:-1] / 2, centres[order] + steps[1:] / 2
    return bounds


class Region(NamedTuple):
    """A box in degrees. Across the date line, `east` runs on past 180."""

    west: float
    east: float
    south: float
    north: float

    @classmethod
    def checked(cls, box: Any) -> "Region":
        """The Region for a user's (west, east, south, north), which is refused if it is no box."""
        if not isinstance(box, tuple | list) or len(box) != 4:
            raise InputError(f"A region is (west, east, south, north), not {box!r}.")
        west, east, south, north = (finite_number("A region's edge", edge) for edge in box)
        if not -90 <= south < north <= 90:
            raise InputError(f"A region runs from south to north within ±90, unlike {box!r}.")
        if not west < east <= west + 360:
            east = west + (east - west) % 360
        return cls(west, east, south, north)

    @classmethod
    def around(cls, lon_edges: np.ndarray, lat_edges: np.ndarray) -> "Region":
        """The box around cells with these edges, leaving out their widest gap in longitude."""
        centres = lon_edges.mean(axis=0)
        lon_edges = lon_edges + unwrap_longitudes(centres) - centres
        west, width = (lon_edges.min() + 180) % 360 - 180, np.ptp(lon_edges)
        if width > 360 - 1e-3:
            west, width = -180, 360
        box = west, west + width, lat_edges.min(), lat_edges.max()
        return cls(*(round(float(edge), 6) for edge in box))

    @property
    def width(self) -> float:
        return self.east - self.west

    @property
    def height(self) -> float:
        return self.north - self.south

    @property
    def is_global(self) -> bool:
        return self.width * self.height > MAX_REGION_SHARE * 360 * 180

    @property
    def area(self) -> float:
        """The box's area, as a share of the globe's."""
        south, north = np.sin(np.radians([self.south, self.north]))
        return self.width / 360 * (north - south) / 2

    def distance(self, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
        """The distance in radians from each point to the box, or a little more. It is 0 inside."""
        eastward = (lon - self.west) % 360
        lon_gap = np.radians(np.minimum(eastward - self.width, 360 - eastward).clip(min=0))
        start, end = np.radians(lat), np.radians(np.clip(lat, self.south, self.north))
        haversine = np.sin((start - end) / 2) ** 2
        haversine += np.cos(start) * np.cos(end) * np.sin(lon_gap / 2) ** 2
        return 2 * np.arcsin(np.sqrt(haversine.clip(max=1)))


def region_of(fields: "xr.Dataset") -> Region | None:
    """The box around the sites that have any data, or None if it is global or there are no data."""
    rows, columns = observed_axes(fields)
    if not rows.any():
        return None
    if "station" in fields.dims:
        region = Region.around(*edges(fields.isel(station=rows)))
    else:
        lon_edges, lat_edges = edges(fields)
        region = Region.around(lon_edges[:, columns], lat_edges[:, rows])
    return None if region.is_global else region


def observed_axes(fields: "xr.Dataset") -> tuple[np.ndarray, np.ndarray]:
    """Two boolean arrays: which rows, and which columns, of the grid have any data.

    Stations and zonal means count as the rows of a single column.
    """
    has_data = fields.notnull().any("time").to_dataarray().any("variable")
    if has_data.ndim == 1:  # stations, or zonal means
        return has_data.values, np.array([has_data.values.any()])
    return has_data.any("lon").values, has_data.any("lat").values


def rings(lon: np.ndarray, lat: np.ndarray, is_grid: bool) -> np.ndarray:
    """Labels (N,) that group the sites by latitude.

    The groups are the rows of a grid that has several columns. Otherwise they are about
    sqrt(N) / 2 bands of latitude, with equal numbers of sites.
    """
    if is_grid and np.ptp(lon) > 0:
        return lat
    n_bands = max(1, round(np.sqrt(len(lat)) / 2))
    return np.searchsorted(np.quantile(lat, np.arange(1, n_bands) / n_bands), lat)


def zonal_means(values: np.ndarray, lat: np.ndarray, empty: float = 0.0) -> np.ndarray:
    """Replace each of `values` (..., N) by the mean of those observed at the same latitude.

    Where a latitude has no observed value, the result is `empty`.
    """
    rows, row_of = np.unique(lat, return_inverse=True)
    in_row = np.equal.outer(lat, rows).astype(float)  # (N, rows); a product with it sums by row
    counts = ~np.isnan(values) @ in_row
    means = np.nan_to_num(values) @ in_row / np.maximum(counts, 1)
    return np.where(counts > 0, means, empty)[..., row_of]


def stretched_distance(here: Points, there: Points, stretch: float) -> np.ndarray:
    """Distances (N, P), roughly in radians, with east-west distance divided by `stretch`.

    They are straight-line distances in three dimensions, so kernels of them are valid covariances.
    """

    def embedded(sites: Points) -> np.ndarray:
        return np.column_stack([unit_vectors(*sites)[:, :2] / stretch, np.radians(sites[1])])

    return spatial.distance.cdist(embedded(here), embedded(there))


def gaussian_kernel(here: Points, there: Points, width: float, stretch: float = 2.0) -> np.ndarray:
    """A Gaussian (N, P) of the stretched distance: 1 at the same place, 0.6 at `width` radians."""
    values = stretched_distance(here, there, stretch)
    np.minimum(values, 12 * width, out=values)  # to avoid subnormal floats, which are slow
    values *= values
    values *= -0.5 / width**2
    return np.exp(values, out=values)


def nearest(here: Points, there: Points) -> tuple[np.ndarray, np.ndarray]:
    """For each point `here`, the distance to the nearest point `there`, and its index: both (N,).

    The distance is the chord on the unit sphere, which is about the angle in radians if small.
    """

    def embedded(sites: Points) -> np.ndarray:
        """Unit vectors, and a trace of longitude to break ties among the cells on a pole."""
        return np.hstack([unit_vectors(*sites), 1e-7 * unit_vectors(sites[0], 0 * sites[1])])

    return spatial.KDTree(embedded(there)).query(embedded(here))


def zoom_factor(cells: Points) -> float:
    """The number that divides a kernel's width, so that a width for the globe suits a small region.

    It is 1 over the greatest distance in radians from the first cell, and at least 1.
    """
    extent = stretched_distance(cells, (cells[0][:1], cells[1][:1]), 1.0).max()
    return max(1.0, 1 / extent) if extent > 0 else 1.0
