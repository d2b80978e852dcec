"""Regridding by area-weighted averaging, and linear interpolation from a grid.

A cell's area is its width in longitude times its height in sin(latitude), so the overlap of two
cells factorises. Regridding multiplies each map by one small matrix on the left, for the rows, and
another on the right, for the columns. In shapes, T counts months, M fields and N sites.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import count

import numpy as np
import xarray as xr

from stdm.data.layout import checked_fields, on_a_grid, site_coords, site_dims
from stdm.data.regions import Region, edges, latitude_bounds, longitude_bounds, region_of
from stdm.errors import InputError, as_typed, share, warn, whole_number

MAX_LAT, MAX_LON = 720, 1440  # the most rows and columns of a target grid: a quarter of a degree
FEW_CELLS = 50  # `regrid` may warn if it leaves a field fewer observed cells than this
# `coarsen` does not average a region that has up to this many times the cells that were asked for.
MAX_CELL_RATIO = 1.3


def regrid(
    fields: xr.Dataset, n_lat: int = 24, n_lon: int = 48, *, min_valid: float = 0.5
) -> xr.Dataset:
    """Average fields onto a regular global grid, weighting by area.

    Data that already have `n_lat` rows and `n_lon` columns keep their grid and values.

    Parameters
    ----------
    fields : xarray.Dataset
        Monthly fields over (time, lat, lon). Zonal means among them stay zonal means.
    n_lat, n_lon : int, default 24 and 48
        The numbers of rows and columns, up to 720 and 1440. The default is the grid of Garrett,
        Shand and Huerta's paper.
    min_valid : float, default 0.5
        The share of a new cell's area that must be observed, or else its value is NaN. With 0,
        any observed part will do.

    Returns
    -------
    xarray.Dataset
        The fields over (time, lat, lon), with lat from south to north and lon from -180 to 180.

    Raises
    ------
    InputError
        If the data are not on a grid, or a field is left with no value.

    Warns
    -----
    UserWarning
        If the data's cells are over twice the size of the new ones, if `min_valid` drops values, or
        if a field is cut to under 50 observed cells and under a quarter of the new grid.

    See Also
    --------
    coarsen : Keeps a region to its own box.

    Examples
    --------
    >>> import stdm
    >>> stdm.regrid(stdm.synthetic_fields(0, 6, 12), 3, 6).lat.values.tolist()
    [-60.0, 0.0, 60.0]
    """
    min_valid = share("min_valid", min_valid)
    n_lat = whole_number("n_lat", n_lat, 1, MAX_LAT)
    n_lon = whole_number("n_lon", n_lon, 1, MAX_LON)
    on_a_grid(fields := checked_fields(fields), "regrid")
    if (fields.sizes["lat"], fields.sizes["lon"]) == (n_lat, n_lon):
        return fields
    if _cell_size(fields).prod() > 2 * (180 / n_lat) * (360 / n_lon):
        warn(
            f"The data are coarser than {n_lat} x {n_lon}, so regridding repeats their values, and "
            "a fit will take the repeats for evidence. Lower "
            f"{as_typed('n_lat and n_lon', '--grid')}."
        )
    coarse = average_onto(fields, global_grid(n_lat, n_lon), min_valid)
    for name, field in coarse.items():
        n_after = int(field.notnull().any("time").sum())  # cells that are ever observed
        n_before = int(fields[name].notnull().any("time").sum())
        remedy = "For a region, use stdm.coarsen, which keeps to its own cells."
        if not n_after and n_before:
            raise InputError(
                f"{name!r} covers less than {min_valid:.0%} of every "
                f"cell of a {n_lat} x {n_lon} global grid. {remedy} Or lower "
                f"{as_typed('min_valid', '--min-valid')}."
            )
        if not n_after:
            raise InputError(f"{name!r} has no observed value. Leave it out.")
        if n_after < min(FEW_CELLS, n_before, field[0].size / 4):
            problem = f"On a {n_lat} x {n_lon} global grid, only {n_after} cells of {name!r}"
            warn(f"{problem} are left. {remedy}")
    return coarse


def coarsen(
    fields: xr.Dataset, n_lat: int = 24, n_lon: int = 48, *, min_valid: float = 0.5
) -> xr.Dataset:
    """Average global or regional fields down to about `n_lat` x `n_lon` cells.

    Global data go through `regrid`. A region is cut to the box around its observed cells, and is
    averaged only if it has over 1.3 times as many cells as were asked for. Stations and zonal
    means are left as they are.

    Parameters
    ----------
    fields : xarray.Dataset
        Monthly fields. They are a region if the box around their observed cells takes up to 55%
        of a longitude-latitude map of the world.
    n_lat, n_lon : int, default 24 and 48
        The numbers of rows and columns of a global grid. For a region only their product counts,
        since it keeps its own ratio of rows to columns.
    min_valid : float, default 0.5
        The share of a new cell's area that must be observed, or else its value is NaN. With 0,
        any observed part will do.

    Returns
    -------
    xarray.Dataset
        The fields, with the same dimensions.

    See Also
    --------
    regrid : Always gives a global grid.

    Examples
    --------
    >>> import stdm
    >>> tropics = stdm.synthetic_fields(0, 12, 24).sel(lat=slice(-30, 30))
    >>> stdm.coarsen(tropics, 4, 6)["T50"].shape
    (144, 2, 12)
    """
    n_cells = whole_number("n_lat", n_lat, 1, MAX_LAT) * whole_number("n_lon", n_lon, 1, MAX_LON)
    fields, min_valid = checked_fields(fields), share("min_valid", min_valid)
    if "lon" not in fields.dims:
        return fields
    if (region := region_of(fields)) is None:
        return regrid(fields, n_lat, n_lon, min_valid=min_valid)
    rows = (fields.lat > region.south - 1e-4) & (fields.lat < region.north + 1e-4)
    columns = (fields.lon - region.west + 1e-4) % 360 < region.width + 2e-4
    fields = fields.isel(lat=rows.values, lon=columns.values)
    shape = np.array([fields.sizes["lat"], fields.sizes["lon"]])
    if shape.prod() <= MAX_CELL_RATIO * n_cells:
        return fields
    shape = np.rint(shape * np.sqrt(n_cells / shape.prod())).clip(1, n_cells).astype(int)
    return average_onto(fields, regional_grid(region, *shape), min_valid)


def coarsening_advice(observed: xr.DataArray, objection: Callable[[np.ndarray], str]) -> str:
    """A sentence that tells the user the least coarsening or thinning that makes data acceptable.

    `observed` is from `stack_fields`. `objection` takes an array (T, M, N), True where a value is
    observed, and returns the reason to refuse such data, or "" if there is none.
    """
    valid = observed.notnull().values
    if len(dims := site_dims(observed)) == 1:
        step = next(n for n in count(2) if n >= valid.shape[2] or not objection(valid[:, :, ::n]))
        return f"Fill a part at a time, or fewer years. This works: fields.thin({dims[0]}={step})"
    for factor in range(2, max(valid.shape[2:]) + 1):
        rows, columns = (min(factor, size) for size in valid.shape[2:])
        n_lat, n_lon = valid.shape[2] // rows, valid.shape[3] // columns
        # Merge blocks of `rows` x `columns` cells. A block is observed if any of its cells is.
        blocks = valid[:, :, : n_lat * rows, : n_lon * columns]
        coarse = blocks.reshape(*valid.shape[:2], n_lat, rows, n_lon, columns).any(axis=(3, 5))
        if not objection(np.reshape(coarse, (*valid.shape[:2], -1))):
            call = f"fields.coarsen(lat={rows}, lon={columns}, boundary='trim').mean()"
            remedy = as_typed(call, f"add --grid {n_lat} {n_lon}")
            return f"A grid of {n_lat} x {n_lon} works: {remedy}"
    return "Use fewer years."


def global_grid(n_lat: int, n_lon: int) -> xr.Dataset:
    """The cell centres of a regular global grid, from the south-west, as coordinates."""
    lat = (np.arange(n_lat) + 0.5) * 180 / n_lat - 90
    lon = (np.arange(n_lon) + 0.5) * 360 / n_lon - 180
    widths = {"cell_width": 180 / n_lat}, {"cell_width": 360 / n_lon}
    return xr.Dataset(coords={"lat": ("lat", lat, widths[0]), "lon": ("lon", lon, widths[1])})


def regional_grid(region: Region, n_lat: int, n_lon: int) -> xr.Dataset:
    """The cell centres of a regular grid over `region`, with longitudes from -180 to 180."""
    height, width = region.height / n_lat, region.width / n_lon
    lat = region.south + (np.arange(n_lat) + 0.5) * height
    lon = np.sort((region.west + (np.arange(n_lon) + 0.5) * width + 180) % 360 - 180)
    widths = {"cell_width": height}, {"cell_width": width}
    return xr.Dataset(coords={"lat": ("lat", lat, widths[0]), "lon": ("lon", lon, widths[1])})


def average_onto(
    fields: xr.Dataset, grid: xr.Dataset | xr.DataArray, min_valid: float = 0.5
) -> xr.Dataset:
    """Average `fields` over the cells of `grid`, weighting by area.

    A value is NaN where less than the share `min_valid` of its cell's area is observed.
    """
    heights = [np.sin(np.radians(latitude_bounds(data.lat))) for data in (grid, fields)]
    rows = _overlap_fractions(*heights)
    coarse, fine = edges(grid)[0], edges(fields)[0]  # of the longitudes
    turns = (-720, -360, 0, 360, 720)  # the two grids may number their longitudes differently
    columns = np.sum([_overlap_fractions(coarse, fine + turn) for turn in turns], axis=0)

    coarse_fields = xr.Dataset(coords={"time": fields.time, **site_coords(grid)})
    for name, field in fields.items():
        by_lon = columns.T if "lon" in field.dims else 1  # a zonal mean has no columns to average
        # The share of each new cell that is observed, and the area-weighted sum over that share.
        area = np.stack([np.dot(rows @ ~np.isnan(month), by_lon) for month in field.values])
        total = np.stack([np.dot(rows @ np.nan_to_num(month), by_lon) for month in field.values])
        has_any = area > 1e-9
        has_enough = has_any & (area >= min_valid - 1e-9)
        coarse_fields[name] = field.dims, total / np.where(has_enough, area, np.nan), field.attrs
        if n_dropped := int((has_any & ~has_enough).sum()):
            warn(
                f"In {name!r}, {n_dropped} coarse values have under {min_valid:.0%} of their area "
                "observed, and are treated as missing. A lower "
                f"{as_typed('min_valid', '--min-valid')} keeps them."
            )
    return coarse_fields.assign_attrs(fields.attrs)


def common_grid(fields: Sequence[xr.DataArray]) -> xr.Dataset | xr.DataArray:
    """The coarsest of the fields' grids, or a grid as coarse that covers all of the fields."""
    coarsest = max(fields, key=lambda field: _cell_size(field).prod())
    heights, widths = _extents(coarsest)
    if heights.sum() * widths.sum() > 0.95 * 180 * 360:
        return coarsest
    lon_edges = np.hstack([longitude_bounds(field.lon) for field in fields])
    lat_edges = np.hstack([latitude_bounds(field.lat) for field in fields])
    region = Region.around(lon_edges, lat_edges)
    if not region.is_global:
        shape = np.rint([region.height, region.width] / _cell_size(coarsest))
        covers_all = (shape == coarsest.shape[1:]).all()
        return coarsest if covers_all else regional_grid(region, *shape.astype(int))
    return global_grid(*np.ceil([180, 360] / _cell_size(coarsest) - 1e-6).astype(int))


def _extents(grid: xr.Dataset | xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    """The heights of the rows and the widths of the columns, in degrees."""
    return np.diff(latitude_bounds(grid.lat), axis=0), np.diff(longitude_bounds(grid.lon), axis=0)


def _cell_size(grid: xr.Dataset | xr.DataArray) -> np.ndarray:
    """The median height and width of the grid's cells, in degrees."""
    return np.array([np.median(sizes) for sizes in _extents(grid)])


def interpolate(values: xr.DataArray, lon: xr.Variable, lat: xr.Variable) -> xr.DataArray:
    """Interpolate `values` bilinearly from their grid to points, or to another grid's axes.

    Missing cells get no weight. The result is NaN where the other cells hold no more than 0.4 of
    the weight, as happens beyond the grid's outer edges.
    """

    def weights(dim: str, targets: xr.Variable, bounds: np.ndarray) -> xr.DataArray:
        """The weight of each cell along `dim` for each target, falling to 0 one cell away."""
        offsets = targets.values[..., None] - values[dim].values
        if dim == "lon":
            offsets = (offsets + 180) % 360 - 180
        widths = np.maximum(bounds[1] - bounds[0], np.median(bounds[1] - bounds[0]))
        tent = np.maximum(1 - np.abs(offsets) / widths, 0)
        return xr.DataArray(tent, dims=(*targets.dims, dim))

    by_lon = weights("lon", lon, longitude_bounds(values.lon))
    by_lat = weights("lat", lat, latitude_bounds(values.lat))
    total = xr.dot(values.fillna(0), by_lon, by_lat, dim=["lat", "lon"], optimize=True)
    has_value = values.notnull().astype(float)
    valid = xr.dot(has_value, by_lon, by_lat, dim=["lat", "lon"], optimize=True)
    return total / valid.where(valid > 0.4)


def _overlap_fractions(coarse: np.ndarray, fine: np.ndarray) -> np.ndarray:
    """The share of each coarse interval that each fine interval covers, as (coarse, fine).

    Each argument is (2, n): the lower and upper edges of n intervals.
    """
    overlap = np.minimum(coarse[1, :, None], fine[1]) - np.maximum(coarse[0, :, None], fine[0])
    return np.maximum(overlap, 0) / (coarse[1] - coarse[0])[:, None]
