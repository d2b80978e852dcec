"""The layouts that stdm works in, and the checks that data have one of them.

Fields are the variables of a Dataset, month by month. A grid is over (time, lat, lon). Stations are
over (time, station), with the coordinates lon and lat along station. Zonal means are over
(time, lat), and may share a Dataset with fields on a grid that has the same latitudes.
"""

import hashlib
import json
from numbers import Real

import numpy as np
import xarray as xr

from stdm.data.months import first_days, month_label, month_numbers, plain_times
from stdm.errors import InputError, NeedsGrid, instance, listed

DIMS = ("time", "lat", "lon")  # of a field on a grid
# The spatial dimensions of each layout, and what messages call it.
LAYOUTS = {("lat", "lon"): "a grid", ("station",): "stations", ("lat",): "zonal means"}
# No field may have one of these names, which results use for their dimensions.
RESERVED = (*DIMS, "field", "month")
# A field's CF (Climate and Forecast) attributes, and the coordinates along `field` that carry them
# in a result.
LABELS = {"units": "units", "long_name": "description", "standard_name": "quantity"}
LABELS["cell_methods"] = "cell_methods"


def as_dataset(data: xr.Dataset | xr.DataArray) -> xr.Dataset:
    """Accept a Dataset, or a DataArray as a single field, which is called "y" if it has no name."""
    if isinstance(data, xr.DataArray):
        return data.to_dataset(name=data.name or "y").assign_attrs(synthetic_flag(data))
    if not isinstance(data, xr.Dataset):
        kind = type(data).__name__
        raise InputError(f"Expected an xarray.Dataset, not a {kind}. stdm.open_fields makes one.")
    return data


def synthetic_flag(data: xr.Dataset | xr.DataArray) -> dict[str, int]:
    """The attributes {"synthetic": 1} if `data` or any of its variables is synthetic, or else {}.

    Everything that is computed from synthetic data carries this flag on.
    """
    holders = [data, *data.data_vars.values()] if isinstance(data, xr.Dataset) else [data]
    return {"synthetic": 1} if any(holder.attrs.get("synthetic") for holder in holders) else {}


def site_dims(data: xr.Dataset | xr.DataArray) -> tuple[str, ...]:
    """The spatial dimensions: ("lat", "lon"), ("station",) or ("lat",)."""
    return ("station",) if "station" in data.dims else tuple(d for d in DIMS[1:] if d in data.dims)


def site_coords(data: xr.Dataset | xr.DataArray) -> dict[str, xr.Variable]:
    """The coordinates along the spatial dimensions, including any such as a station's height."""
    dims = set(site_dims(data))
    return {str(n): c.variable for n, c in data.coords.items() if c.dims and set(c.dims) <= dims}


def on_a_grid(fields: xr.Dataset, subject: str) -> xr.Dataset:
    """Refuse checked fields that have no grid, and return `broadcast_zonal(fields)`.

    `subject` names whatever needs the grid, for the message.
    """
    if (layout := LAYOUTS[site_dims(fields)]) != "a grid":
        raise NeedsGrid(
            f"{subject} needs a grid, and these data are {layout}. Fit or fill them as they are, "
            "or give gridded data."
        )
    return broadcast_zonal(fields)


def broadcast_zonal(fields: xr.Dataset) -> xr.Dataset:
    """The fields, with any zonal means that accompany a grid repeated at every longitude."""
    zonal = [name for name, field in fields.items() if "lon" in {*fields.dims} - {*field.dims}]
    repeated = {name: fields[name].expand_dims(lon=fields.lon, axis=-1) for name in zonal}
    return fields.assign(repeated)


def checked_fields(data: xr.Dataset | xr.DataArray) -> xr.Dataset:
    """Check the layout, and return the fields with time first and the months in order.

    A skipped month becomes a month of NaN. Coordinates other than the axes are dropped, except
    for those that describe stations.
    """
    fields = as_dataset(data)
    if not fields.data_vars:
        raise InputError("The dataset holds no fields.")
    if "station" in fields.dims:
        fields = fields.set_coords([n for n, array in fields.items() if array.dims == ("station",)])
    for name, field in fields.items():
        _check_field(name, field, site_dims(fields))
    fields = fields[list(fields)]  # without the axes that no field uses
    _check_axes(fields)
    extra_coords = set(fields.coords) - {"time", *fields.indexes}
    station_coords = site_coords(fields) if "station" in fields.dims else {}
    fields = plain_times(fields).drop_vars(extra_coords - set(station_coords))
    fields = fields.transpose("time", *site_dims(fields), ...)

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


def _check_field(name: object, field: xr.DataArray, spatial_dims: tuple[str, ...]) -> None:
    """Refuse a bad name, dimensions other than time and `spatial_dims`, or unusable values."""
    if not isinstance(name, str) or name in RESERVED:
        raise InputError(f"A field cannot be called {name!r}. Rename it.")
    if spatial_dims not in LAYOUTS or set(field.dims) - {"lon"} != {"time", spatial_dims[0]}:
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
    """Refuse coordinates that are absent, not in degrees, or repeated."""
    at_stations = "station" in fields.dims
    for dim in ("time", *site_dims(fields)):
        if dim not in fields.coords:
            raise InputError(f"The {dim} dimension has no coordinate values. Assign them.")
    if at_stations and not {"lat", "lon"} <= set(site_coords(fields)):
        raise InputError("Stations need the coordinates lon and lat, along station. Assign them.")
    lat, lon = fields.lat.values, np.ravel(fields.coords.get("lon", 0))
    numeric = lat.dtype.kind in "fiu" and lon.dtype.kind in "fiu"
    if not (numeric and (np.abs(lat) <= 90).all() and (np.abs(lon) <= 720).all()):
        raise InputError("lat and lon must be in degrees, with lat from -90 to 90.")
    axes = {"station": fields.station.values} if at_stations else {"lat": lat, "lon": lon % 360}
    for dim, values in axes.items():
        if len(set(values)) < len(values):
            raise InputError(f"The {dim} axis holds the same place twice. Drop the repeat.")


def require_consecutive(fields: xr.Dataset) -> None:
    """Refuse a field that is never observed, or has several months of data but no two in a row."""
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
    """Put `values` on the axes of `like`, matched by month and place.

    They are repeated along any dimension that they lack, and NaN at any month or place they lack.
    """
    like = plain_times(instance("The true values", like, xr.DataArray))
    is_number = isinstance(values, Real | np.ndarray) and np.ndim(values) == 0
    is_array = is_number or isinstance(values, xr.DataArray)
    dims = ("time", *site_dims(like))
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
    expanded = values.expand_dims({dim: axes[dim] for dim in dims if dim not in values.dims})
    coords = {"time": like.time.values, **site_coords(like)}
    return xr.DataArray(expanded.transpose(*dims).values, coords, dims, values.name, values.attrs)


def on_same_grid(first: xr.Dataset | xr.DataArray, second: xr.Dataset | xr.DataArray) -> bool:
    """Whether the sites agree to 0.001 degrees, which allows for storage in single precision."""
    return site_dims(first) == site_dims(second) and all(
        first[axis].size == second[axis].size and np.allclose(first[axis], second[axis], 0, 1e-3)
        for axis in {"lat", "lon"} & set(site_coords(first))
    )


def require_field(fields: xr.Dataset, name: str) -> xr.DataArray:
    """Return the field called `name`, or refuse with a list of the fields that there are."""
    if not isinstance(name, str) or name not in fields.data_vars:
        raise InputError(f"There is no field {name!r}. The data have {listed(fields.data_vars)}.")
    return fields[name]


def stack_fields(fields: xr.Dataset) -> xr.DataArray:
    """Stack checked fields into one array of floats over time, field and the spatial dimensions."""
    stacked = broadcast_zonal(fields).to_dataarray("field").transpose("time", "field", ...)
    stacked = stacked.astype(float, order="C")
    texts = {LABELS[key]: [str(f.attrs.get(key, "")) for f in fields.values()] for key in LABELS}
    stacked.attrs = synthetic_flag(fields) | {"labels": json.dumps(texts)}  # as text, to be saved
    return stacked


def fingerprint(observed: xr.DataArray) -> str:
    """A hash of the result of `stack_fields`: its values, gaps, names, months and grid."""
    names = [name for name in ("field", "lat", "lon") if name in observed.coords]
    axes = [observed[name].values.tolist() for name in names]
    digest = hashlib.sha256(repr([axes, month_numbers(observed.time).tolist()]).encode())
    # NaN has many bit patterns, which would hash differently. Infinity has one.
    digest.update(np.nan_to_num(observed.values, nan=np.inf).tobytes())
    return digest.hexdigest()
