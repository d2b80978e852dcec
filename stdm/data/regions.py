"""Parts of the globe: the box that data cover, and circles of latitude."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from stdm.errors import InputError, finite_number

if TYPE_CHECKING:  # the workers load this module, and start sooner without xarray
    import xarray as xr

if TYPE_CHECKING:  # the workers load this module, and start sooner without xarray
    import xarray as xr

# Data whose box takes more of a world map than this count as global.
LARGEST_SHARE = 0.55  # a hemisphere, with a row on the equator
Points = tuple[np.ndarray, np.ndarray]  # longitudes and latitudes in degrees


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


class Region(NamedTuple):
    """A box in degrees. Across the date line, `east` runs on past 180."""

    west: float
    east: float
    south: float
    north: float

    @classmethod
    def checked(cls, box: Any) -> "Region":
        if not isinstance(box, tuple | list) or len(box) != 4:
            raise InputError(f"A region is (west, east, south, north), not {box!r}.")
        west, east, south, north = (finite_number("A region's edge", edge) for edge in box)
        if not -90 <= south < north <= 90:
            raise InputError(f"A region runs from south to north within ±90, unlike {box!r}.")
        if not west < east <= west + 360:
            east = west + (east - west) % 360
        return cls(west, east, south, north)

    @classmethod
    def around(cls, across: np.ndarray, along: np.ndarray) -> "Region":
        """The box that holds cells with these edges (2, n), with their widest gap outside it."""
        centres = across.mean(axis=0)
        across = across + unrolled(centres) - centres
        west, width = (across.min() + 180) % 360 - 180, np.ptp(across)
        if width > 360 - 1e-3:
            west, width = -180, 360
        box = west, west + width, along.min(), along.max()
        return cls(*(round(float(edge), 6) for edge in box))

    @property
    def width(self) -> float:
        return self.east - self.west

    @property
    def height(self) -> float:
        return self.north - self.south

    @property
    def is_global(self) -> bool:
        return self.width * self.height > LARGEST_SHARE * 360 * 180

    @property
    def area(self) -> float:
        """As a share of the globe's."""
        south, north = np.sin(np.radians([self.south, self.north]))
        return self.width / 360 * (north - south) / 2

    def distance(self, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
        """Radians from each point to the box, or a little more. Inside it, 0."""
        eastward = (lon - self.west) % 360
        sideways = np.radians(np.minimum(eastward - self.width, 360 - eastward).clip(min=0))
        here, there = np.radians(lat), np.radians(np.clip(lat, self.south, self.north))
        haversine = np.sin((here - there) / 2) ** 2
        haversine += np.cos(here) * np.cos(there) * np.sin(sideways / 2) ** 2
        return 2 * np.arcsin(np.sqrt(haversine.clip(max=1)))


def region_of(fields: "xr.Dataset") -> Region | None:
    """The box around the cells that have any data, or None if that is most of the globe."""
    rows, columns = observed_axes(fields)
    if not rows.any():
        return None
    across, along = edges(fields.isel(station=rows) if "station" in fields.dims else fields)
    if "station" not in fields.dims:
        across, along = across[:, columns], along[:, rows]
    region = Region.around(across, along)
    return None if region.is_global else region


def observed_axes(fields: "xr.Dataset") -> tuple[np.ndarray, np.ndarray]:
    """Which rows, and which columns, have any data."""
    seen = fields.notnull().any("time").to_dataarray().any("variable")
    if seen.ndim == 1:  # stations, or zonal means
        return seen.values, np.array([seen.values.any()])
    return seen.any("lon").values, seen.any("lat").values


def rings(lon: np.ndarray, lat: np.ndarray, is_grid: bool) -> np.ndarray:
    """(N,) a label that sites of about one latitude share: a grid's rows, or else equal bands."""
    if is_grid and np.ptp(lon) > 0:
        return lat
    count = max(1, round(np.sqrt(len(lat)) / 2))
    return np.searchsorted(np.quantile(lat, np.arange(1, count) / count), lat)


def zonal_means(values: np.ndarray, lat: np.ndarray, empty: float = 0.0) -> np.ndarray:
    """(..., N) the mean of the values observed at each site's latitude, or else `empty`."""
    rows, row_of = np.unique(lat, return_inverse=True)
    members = np.equal.outer(lat, rows).astype(float)
    counts = ~np.isnan(values) @ members
    means = np.nan_to_num(values) @ members / np.maximum(counts, 1)
    return np.where(counts > 0, means, empty)[..., row_of]
