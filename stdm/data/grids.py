"""Regridding by area-weighted averaging.

A cell's area is its width in longitude times its height in sin(latitude), so the overlap of two
cells factorises and regridding is one small matrix on each side.
"""

import warnings
from collections.abc import Callable, Sequence
from itertools import count

import numpy as np
import xarray as xr

from stdm.data.layout import checked_fields, on_a_grid, place_coords, place_dims
from stdm.data.regions import Region, edges, latitude_bounds, longitude_bounds, region_of
from stdm.errors import InputError, as_typed, share, whole_number

MAX_LAT, MAX_LON = 720, 1440
FEW_CELLS = 50
# A region is left as it is with up to this many times the cells that were asked for.
SPARE_CELLS = 1.3


def regrid(
    fields: xr.Dataset, n_lat: int = 24, n_lon: int = 48, *, min_valid: float = 0.5
) -> xr.Dataset:
    """Average onto a regular global grid. Data that already have that shape pass through.

    A coarse cell needs the share `min_valid` of its area to be observed. With 0, any will do.
    """
    min_valid = share("min_valid", min_valid)
    n_lat = whole_number("n_lat", n_lat, 1, MAX_LAT)
    n_lon = whole_number("n_lon", n_lon, 1, MAX_LON)
    on_a_grid(fields := checked_fields(fields), "regrid")
    if (fields.sizes["lat"], fields.sizes["lon"]) == (n_lat, n_lon):
        return fields
    if _cell_size(fields).prod() > 2 * (180 / n_lat) * (360 / n_lon):
        warnings.warn(
            f"The data are coarser than {n_lat} x {n_lon}, so regridding repeats their values, and "
            "a fit will take the repeats for evidence. Lower "
            f"{as_typed('n_lat and n_lon', '--grid')}.",
            stacklevel=2,
        )
    coarse = average_onto(fields, global_grid(n_lat, n_lon), min_valid)
    for name, field in coarse.items():
        left, given = (
            int(version.notnull().any("time").sum()) for version in (field, fields[name])
        )
        remedy = "For a region, use stdm.coarsen, which keeps to its own cells."
        if not left and given:
            raise InputError(
                f"{name!r} covers less than {min_valid:.0%} of every "
                f"cell of a {n_lat} x {n_lon} global grid. {remedy} Or lower "
                f"{as_typed('min_valid', '--min-valid')}."
            )
        if not left:
            raise InputError(f"{name!r} has no observed value. Leave it out.")
        if left < min(FEW_CELLS, given, n_lat * n_lon / 4):
            warnings.warn(
                f"On a {n_lat} x {n_lon} global grid, only {left} cells of {name!r} are left. "
                f"{remedy}",
                stacklevel=2,
            )
    return coarse


def coarsen(
    fields: xr.Dataset, n_lat: int = 24, n_lon: int = 48, *, min_valid: float = 0.5
) -> xr.Dataset:
    """`regrid` for global data. A region keeps its box, in at most about n_lat x n_lon cells.

    Stations and zonal means are left as they are.
    """
    wanted = whole_number("n_lat", n_lat, 1, MAX_LAT) * whole_number("n_lon", n_lon, 1, MAX_LON)
    fields, min_valid = checked_fields(fields), share("min_valid", min_valid)
    if "lon" not in fields.dims:
        return fields
    if (region := region_of(fields)) is None:
        return regrid(fields, n_lat, n_lon, min_valid=min_valid)
    rows = (fields.lat > region.south - 1e-4) & (fields.lat < region.north + 1e-4)
    columns = (fields.lon - region.west + 1e-4) % 360 < region.width + 2e-4
    fields = fields.isel(lat=rows.values, lon=columns.values)
    shape = np.array([fields.sizes["lat"], fields.sizes["lon"]])
    if shape.prod() <= SPARE_CELLS * wanted:
        return fields
    shape = np.rint(shape * np.sqrt(wanted / shape.prod())).clip(1, wanted).astype(int)
    return average_onto(fields, regional_grid(region, *shape), min_valid)


def coarsening_advice(observed: xr.DataArray, objection: Callable[[np.ndarray], str]) -> str:
    """For stacked fields, the finest grid whose observed values (T, M, N) meet no `objection`."""
    seen = observed.notnull().values
    if len(places := place_dims(observed)) == 1:
        step = next(n for n in count(2) if n >= seen.shape[2] or not objection(seen[:, :, ::n]))
        return f"Fill a part at a time, or fewer years. This works: fields.thin({places[0]}={step})"
    for factor in range(2, max(seen.shape[2:]) + 1):
        rows, columns = (min(factor, size) for size in seen.shape[2:])
        n_lat, n_lon = seen.shape[2] // rows, seen.shape[3] // columns
        blocks = seen[:, :, : n_lat * rows, : n_lon * columns]
        coarse = blocks.reshape(*seen.shape[:2], n_lat, rows, n_lon, columns).any(axis=(3, 5))
        if not objection(np.reshape(coarse, (*seen.shape[:2], -1))):
            call = f"fields.coarsen(lat={rows}, lon={columns}, boundary='trim').mean()"
            remedy = as_typed(call, f"add --grid {n_lat} {n_lon}")
            return f"A grid of {n_lat} x {n_lon} works: {remedy}"
    return "Use fewer years."


def global_grid(n_lat: int, n_lon: int) -> xr.Dataset:
    """The cell centres of a regular grid, from the south-west."""
    lat = (np.arange(n_lat) + 0.5) * 180 / n_lat - 90
    lon = (np.arange(n_lon) + 0.5) * 360 / n_lon - 180
    widths = {"cell_width": 180 / n_lat}, {"cell_width": 360 / n_lon}
    return xr.Dataset(coords={"lat": ("lat", lat, widths[0]), "lon": ("lon", lon, widths[1])})


def regional_grid(region: Region, n_lat: int, n_lon: int) -> xr.Dataset:
    """The same for a box, with longitudes from -180 to 180."""
    height, width = region.height / n_lat, region.width / n_lon
    lat = region.south + (np.arange(n_lat) + 0.5) * height
    lon = np.sort((region.west + (np.arange(n_lon) + 0.5) * width + 180) % 360 - 180)
    widths = {"cell_width": height}, {"cell_width": width}
    return xr.Dataset(coords={"lat": ("lat", lat, widths[0]), "lon": ("lon", lon, widths[1])})


def average_onto(
    fields: xr.Dataset, grid: xr.Dataset | xr.DataArray, min_valid: float = 0.5
) -> xr.Dataset:
    heights = [np.sin(np.radians(latitude_bounds(data.lat))) for data in (grid, fields)]
    rows, coarse, fine = _shares(*heights), edges(grid)[0], edges(fields)[0]
    columns = np.sum([_shares(coarse, fine + turn) for turn in (-720, -360, 0, 360, 720)], axis=0)

    coarse_fields = xr.Dataset(coords={"time": fields.time, **place_coords(grid)})
    for name, field in fields.items():
        across = columns.T if "lon" in field.dims else 1  # a zonal mean stays one
        area = np.stack([np.dot(rows @ ~np.isnan(month), across) for month in field.values])
        total = np.stack([np.dot(rows @ np.nan_to_num(month), across) for month in field.values])
        has_any = area > 1e-9
        is_kept = has_any & (area >= min_valid - 1e-9)
        coarse_fields[name] = field.dims, total / np.where(is_kept, area, np.nan), field.attrs
        if dropped := int((has_any & ~is_kept).sum()):
            warnings.warn(
                f"In {name!r}, {dropped} coarse values have under {min_valid:.0%} of their area "
                "observed, and are treated as missing. A lower "
                f"{as_typed('min_valid', '--min-valid')} keeps them.",
                stacklevel=3,
            )
    return coarse_fields.assign_attrs(fields.attrs)


def common_grid(fields: Sequence[xr.DataArray]) -> xr.Dataset | xr.DataArray:
    """The coarsest of the fields' grids, or one as coarse that holds them all."""
    coarsest = max(fields, key=lambda field: _cell_size(field).prod())
    heights, widths = _extents(coarsest)
    if heights.sum() * widths.sum() > 0.95 * 180 * 360:
        return coarsest
    across = np.hstack([longitude_bounds(field.lon) for field in fields])
    region = Region.around(across, np.hstack([latitude_bounds(field.lat) for field in fields]))
    if not region.is_global:
        shape = np.rint([region.height, region.width] / _cell_size(coarsest))
        is_held = (shape == coarsest.shape[1:]).all()
        return coarsest if is_held else regional_grid(region, *shape.astype(int))
    return global_grid(*np.ceil([180, 360] / _cell_size(coarsest) - 1e-6).astype(int))


def _extents(grid: xr.Dataset | xr.DataArray) -> list[np.ndarray]:
    """The heights of the rows and the widths of the columns, in degrees."""
    return [
        np.diff(bounds, axis=0)
        for bounds in (latitude_bounds(grid.lat), longitude_bounds(grid.lon))
    ]


def _cell_size(grid: xr.Dataset | xr.DataArray) -> np.ndarray:
    return np.array([np.median(sizes) for sizes in _extents(grid)])


def interpolate(values: xr.DataArray, lon: xr.Variable, lat: xr.Variable) -> xr.DataArray:
    """Linear interpolation to points, or to a grid's axes. Beyond the outer edges it gives NaN."""

    def weights(dim: str, places: xr.Variable, bounds: np.ndarray) -> xr.DataArray:
        offsets = places.values[..., None] - values[dim].values
        if dim == "lon":
            offsets = (offsets + 180) % 360 - 180
        widths = np.maximum(bounds[1] - bounds[0], np.median(bounds[1] - bounds[0]))
        shares = np.maximum(1 - np.abs(offsets) / widths, 0)
        return xr.DataArray(shares, dims=(*places.dims, dim))

    across = weights("lon", lon, longitude_bounds(values.lon))
    along = weights("lat", lat, latitude_bounds(values.lat))
    total, valid = (
        xr.dot(part, across, along, dim=["lat", "lon"], optimize=True)
        for part in (values.fillna(0), values.notnull().astype(float))
    )
    return total / valid.where(valid > 0.4)


def _shares(coarse: np.ndarray, fine: np.ndarray) -> np.ndarray:
    """(coarse, fine) the share of each coarse interval that each fine interval covers."""
    overlap = np.minimum(coarse[1, :, None], fine[1]) - np.maximum(coarse[0, :, None], fine[0])
    return np.maximum(overlap, 0) / (coarse[1] - coarse[0])[:, None]
