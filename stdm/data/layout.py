"""The layouts that stdm works in: a variable for each field, month by month.

A grid is over (time, lat, lon). Stations are over (time, station), with lon and lat along station.
Zonal means are over (time, lat), and may stand beside fields on a grid with the same latitudes.
"""

import hashlib
from numbers import Real

import numpy as np
import xarray as xr

from stdm.data.months import first_days, month_label, month_numbers, plain_times
from stdm.errors import InputError, NeedsGrid, instance, listed

DIMS = ("time", "lat", "lon")
LAYOUTS = {("lat", "lon"): "a grid", ("station",): "stations", ("lat",): "zonal means"}
# Names that results use for their own dimensions.
RESERVED = (*DIMS, "field", "month")


def as_dataset(data: xr.Dataset | xr.DataArray) -> xr.Dataset:
    if isinstance(data, xr.DataArray):
        return data.to_dataset(name=data.name or "y").assign_attrs(synthetic_flag(data))
    if not isinstance(data, xr.Dataset):
        raise InputError(
            f"Expected an xarray.Dataset of fields, not a {type(data).__name__}. "
            "stdm.open_fields makes one."
        )
    return data


def synthetic_flag(data: xr.Dataset | xr.DataArray) -> dict[str, int]:
    """The mark of synthetic data, which everything computed from it carries on."""
    parts = [data, *data.data_vars.values()] if isinstance(data, xr.Dataset) else [data]
    return {"synthetic": 1} if any(part.attrs.get("synthetic") for part in parts) else {}


def place_dims(data: xr.Dataset | xr.DataArray) -> tuple[str, ...]:
    """The dimensions that say where a value is."""
    return ("station",) if "station" in data.dims else tuple(d for d in DIMS[1:] if d in data.dims)


def place_coords(data: xr.Dataset | xr.DataArray) -> dict[str, xr.Variable]:
    """The coordinates along those, such as a station's name and height."""
    along = set(place_dims(data))
    return {str(n): c.variable for n, c in data.coords.items() if c.dims and set(c.dims) <= along}


def on_a_grid(fields: xr.Dataset, subject: str) -> xr.Dataset:
    """Checked fields, with any zonal means among them repeated at every longitude."""
    if (layout := LAYOUTS[place_dims(fields)]) != "a grid":
        raise NeedsGrid(
            f"{subject} needs a grid, and these data are {layout}. Fit or fill them as they are, "
            "or give gridded data."
        )
    return on_all_sites(fields)


def on_all_sites(fields: xr.Dataset) -> xr.Dataset:
    return fields.assign(
        {name: fields[name].expand_dims(lon=fields.lon, axis=-1) for name in zonal_among(fields)}
    )


def zonal_among(fields: xr.Dataset) -> list[str]:
    """The zonal means that stand beside a grid."""
    return [str(n) for n, field in fields.items() if "lon" in {*fields.dims} - {*field.dims}]


def checked_fields(data: xr.Dataset | xr.DataArray) -> xr.Dataset:
    """Check the layout and put the months in order. A skipped month becomes a missing one."""
    fields = as_dataset(data)
    if not fields.data_vars:
        raise InputError("The dataset holds no fields.")
    if "station" in fields.dims:
        fields = fields.set_coords([n for n, part in fields.items() if part.dims == ("station",)])
    for name, field in fields.items():
        _check_field(name, field, place_dims(fields))
    fields = fields[list(fields)]  # without the axes that no field uses
    _check_axes(fields)
    further = set(fields.coords) - {"time", *fields.indexes}
    kept = place_coords(fields) if "station" in fields.dims else {}
    fields = plain_times(fields).drop_vars(further - set(kept))
    fields = fields.transpose("time", *place_dims(fields), ...)

    months = month_numbers(fields.time)
    distinct, counts = np.unique(months, return_counts=True)
    if counts.max() > 1:
        raise InputError(
            f"{month_label(distinct[counts.argmax()])} has {counts.max()} time steps. Give one a "
            "month: remove the repeats, or average daily data with .resample(time='MS').mean()."
        )
    if (np.diff(months) == 1).all():
        return fields
    every_month = first_days(np.arange(months.min(), months.max() + 1))
    return fields.assign_coords(time=first_days(months)).reindex(time=every_month)


def _check_field(name: object, field: xr.DataArray, places: tuple[str, ...]) -> None:
    if not isinstance(name, str) or name in RESERVED:
        raise InputError(f"A field cannot be called {name!r}. Rename it.")
    if places not in LAYOUTS or set(field.dims) - {"lon"} != {"time", places[0]}:
        raise InputError(
            f"{name!r} has dimensions ({listed(field.dims)}), but a field needs exactly time, lat "
            "and lon; or time and lat; or time and station, if all fields are at stations. Read it "
            "with stdm.open_fields, and select one value of any other dimension."
        )
    if field.dtype.kind not in "fiu" or field.size == 0:
        raise InputError(f"{name!r} holds no numbers (shape {field.shape}, type {field.dtype}).")
    if np.isinf(field.values).any():
        raise InputError(f"{name!r} holds infinite values. Set them to NaN if they are missing.")


def _check_axes(fields: xr.Dataset) -> None:
    is_scattered = "station" in fields.dims
    for dim in ("time", *place_dims(fields)):
        if dim not in fields.coords:
            raise InputError(f"The {dim} dimension has no coordinate values. Assign them.")
    if is_scattered and not {"lat", "lon"} <= set(place_coords(fields)):
        raise InputError("Stations need the coordinates lon and lat, along station. Assign them.")
    lat, lon = fields.lat.values, np.ravel(fields.coords.get("lon", 0))
    numeric = lat.dtype.kind in "fiu" and lon.dtype.kind in "fiu"
    if not (numeric and (np.abs(lat) <= 90).all() and (np.abs(lon) <= 720).all()):
        raise InputError("lat and lon must be in degrees, with lat from -90 to 90.")
    axes = {"station": fields.station.values} if is_scattered else {"lat": lat, "lon": lon % 360}
    for dim, values in axes.items():
        if len(set(values)) < len(values):
            raise InputError(f"The {dim} axis holds the same place twice. Drop the repeat.")


def require_consecutive(fields: xr.Dataset) -> None:
    for name, field in fields.items():
        has_data = field.notnull().any(set(field.dims) - {"time"}).values
        if not has_data.any():
            raise InputError(f"{name!r} has no observed value. Leave it out.")
        if has_data.sum() > 1 and not (has_data[1:] & has_data[:-1]).any():
            raise InputError(
                f"{name!r} has no two months in a row, so its persistence from month to month "
                "cannot be learned. Give monthly data."
            )


def aligned(values: xr.DataArray | float, like: xr.DataArray) -> xr.DataArray:
    """`values` on the axes of `like`, matched by month and place. What it lacks is NaN."""
    like = plain_times(instance("The true values", like, xr.DataArray))
    is_number = isinstance(values, Real | np.ndarray) and np.ndim(values) == 0
    is_array = is_number or isinstance(values, xr.DataArray)
    dims = ("time", *place_dims(like))
    if not is_array or set(getattr(values, "dims", ())) - set(dims):
        raise InputError(
            f"Expected a DataArray over {', '.join(dims)}. Select one, as in y['T50'] or "
            "forecast['mean'].sel(field='T50')."
        )
    values = xr.DataArray(values).reset_coords(drop=True)
    if "time" in values.dims:
        values = values.assign_coords(time=month_numbers(values.time))
    axes = {dim: like[dim].values for dim in dims} | {"time": month_numbers(like.time)}
    values = values.reindex({dim: axes[str(dim)] for dim in values.dims})
    whole = values.expand_dims({dim: axes[dim] for dim in dims if dim not in values.dims})
    coords = {"time": like.time.values, **place_coords(like)}
    return xr.DataArray(whole.transpose(*dims).values, coords, dims, values.name, values.attrs)


def on_same_grid(one: xr.Dataset | xr.DataArray, other: xr.Dataset | xr.DataArray) -> bool:
    """But for rounding, as between coordinates stored in single and in double precision."""
    return place_dims(one) == place_dims(other) and all(
        one[axis].size == other[axis].size and np.allclose(one[axis], other[axis], 0, 1e-3)
        for axis in {"lat", "lon"} & set(place_coords(one))
    )


def require_field(fields: xr.Dataset, name: str) -> xr.DataArray:
    if not isinstance(name, str) or name not in fields.data_vars:
        raise InputError(f"There is no field {name!r}. The data have {listed(fields.data_vars)}.")
    return fields[name]


def stack_fields(fields: xr.Dataset) -> xr.DataArray:
    """One array over time, field and the sites, from fields in that order."""
    stacked = on_all_sites(fields).to_dataarray("field").transpose("time", "field", ...)
    stacked = stacked.astype(float, order="C")
    stacked.attrs = synthetic_flag(fields)
    return stacked


def fingerprint(observed: xr.DataArray) -> str:
    """A digest of stacked fields: their values, gaps, names, months and grid."""
    axes = [
        observed[axis].values.tolist()
        for axis in ("field", "lat", "lon")
        if axis in observed.coords
    ]
    digest = hashlib.sha256(repr([axes, month_numbers(observed.time).tolist()]).encode())
    digest.update(np.nan_to_num(observed.values, nan=np.inf).tobytes())  # NaN has many spellings
    return digest.hexdigest()


def cell_locations(data: xr.Dataset | xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    """Longitude and latitude (N,) of every cell, with longitude running fastest."""
    lon, lat = np.meshgrid(data.lon.values, data.lat.values)
    return lon.ravel(), lat.ravel()
