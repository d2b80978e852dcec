"""The one layout that stdm works in: a (time, lat, lon) variable for each field, month by month."""

import hashlib
from numbers import Real

import numpy as np
import xarray as xr

from stdm.data.months import first_days, month_label, month_numbers, plain_times
from stdm.errors import InputError, instance, listed

DIMS = ("time", "lat", "lon")
# Names that results use for their own dimensions.
RESERVED = (*DIMS, "field", "month")


def as_dataset(data: xr.Dataset | xr.DataArray) -> xr.Dataset:
    if isinstance(data, xr.DataArray):
        return data.to_dataset(name=data.name or "y").assign_attrs(provenance(data))
    if not isinstance(data, xr.Dataset):
        raise InputError(
            f"Expected an xarray.Dataset of fields, not a {type(data).__name__}. "
            "stdm.open_fields makes one."
        )
    return data


def provenance(data: xr.Dataset | xr.DataArray) -> dict[str, int]:
    """The mark of synthetic data, which everything computed from it carries on."""
    parts = [data, *data.data_vars.values()] if isinstance(data, xr.Dataset) else [data]
    return {"synthetic": 1} if any(part.attrs.get("synthetic") for part in parts) else {}


def gridded(data: xr.Dataset | xr.DataArray) -> xr.Dataset:
    """Check the layout and put the months in order. A skipped month becomes a missing one."""
    fields = as_dataset(data)
    if not fields.data_vars:
        raise InputError("The dataset holds no fields.")
    for name, field in fields.items():
        _check_field(name, field)
    _check_axes(fields)
    fields = plain_times(fields).reset_coords(drop=True).transpose(*DIMS, ...)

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


def _check_field(name: object, field: xr.DataArray) -> None:
    if not isinstance(name, str) or name in RESERVED:
        raise InputError(f"A field cannot be called {name!r}. Rename it.")
    if set(field.dims) != set(DIMS):
        raise InputError(
            f"{name!r} has dimensions ({listed(field.dims)}), but a field needs exactly time, lat "
            "and lon. Read it with stdm.open_fields, and select one value of any other dimension."
        )
    if field.dtype.kind not in "fiu" or field.size == 0:
        raise InputError(f"{name!r} holds no numbers (shape {field.shape}, type {field.dtype}).")
    if np.isinf(field.values).any():
        raise InputError(f"{name!r} holds infinite values. Set them to NaN if they are missing.")


def _check_axes(fields: xr.Dataset) -> None:
    for dim in DIMS:
        if dim not in fields.coords:
            raise InputError(f"The {dim} dimension has no coordinate values. Assign them.")
    lat, lon = fields.lat.values, fields.lon.values
    numeric = lat.dtype.kind in "fiu" and lon.dtype.kind in "fiu"
    if not (numeric and (np.abs(lat) <= 90).all() and (np.abs(lon) <= 720).all()):
        raise InputError("lat and lon must be in degrees, with lat from -90 to 90.")
    for dim, values in (("lat", lat), ("lon", lon % 360)):
        if len(np.unique(values)) < len(values):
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
    if not is_array or set(getattr(values, "dims", ())) - set(DIMS):
        raise InputError(
            "Expected a DataArray over time, lat and lon. Select one, as in y['T50'] or "
            "forecast['mean'].sel(field='T50')."
        )
    values = xr.DataArray(values).reset_coords(drop=True)
    if "time" in values.dims:
        values = values.assign_coords(time=month_numbers(values.time))
    axes = {"time": month_numbers(like.time), "lat": like.lat.values, "lon": like.lon.values}
    values = values.reindex({dim: axes[str(dim)] for dim in values.dims})
    whole = values.expand_dims({dim: axes[dim] for dim in DIMS if dim not in values.dims})
    coords = {dim: like[dim].values for dim in DIMS}
    return xr.DataArray(whole.transpose(*DIMS).values, coords, DIMS, values.name, values.attrs)


def on_same_grid(one: xr.Dataset | xr.DataArray, other: xr.Dataset | xr.DataArray) -> bool:
    """But for rounding, as between coordinates stored in single and in double precision."""
    return all(
        one[axis].size == other[axis].size and np.allclose(one[axis], other[axis], 0, 1e-3)
        for axis in ("lat", "lon")
    )


def require_field(fields: xr.Dataset, name: str) -> xr.DataArray:
    if not isinstance(name, str) or name not in fields.data_vars:
        raise InputError(f"There is no field {name!r}. The data have {listed(fields.data_vars)}.")
    return fields[name]


def stack_fields(fields: xr.Dataset) -> xr.DataArray:
    """One array (time, field, lat, lon), from fields in that order."""
    stacked = fields.to_dataarray("field").transpose("time", "field", ...)
    stacked = stacked.astype(float, order="C")
    stacked.attrs = provenance(fields)
    return stacked


def fingerprint(observed: xr.DataArray) -> str:
    """A digest of stacked fields: their values, gaps, names, months and grid."""
    axes = [observed[axis].values.tolist() for axis in ("field", "lat", "lon")]
    digest = hashlib.sha256(repr([axes, month_numbers(observed.time).tolist()]).encode())
    digest.update(np.nan_to_num(observed.values, nan=np.inf).tobytes())  # NaN has many spellings
    return digest.hexdigest()


def cell_locations(data: xr.Dataset | xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    """Longitude and latitude (N,) of every cell, with longitude running fastest."""
    lon, lat = np.meshgrid(data.lon.values, data.lat.values)
    return lon.ravel(), lat.ravel()
