"""Finding a dataset's axes, by the CF conventions and by common habit."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from stdm.data.layout import DIMS, synthetic_flag
from stdm.data.months import first_days
from stdm.data.readers.times import covered_date, time_steps  # noqa: F401
from stdm.errors import InputError, listed

_NAMES = {
    "lat": ("lat", "latitude", "lats", "nav_lat", "xlat"),
    "lon": ("lon", "longitude", "lons", "long", "nav_lon", "xlong"),
    "time": ("time", "valid_time", "date", "time_counter", "t"),
}
_UNITS = {"lat": r"degrees?_?n(orth)?$", "lon": r"degrees?_?e(ast)?$", "time": r"\w+ since "}
_STANDARD_NAMES = {"lat": "latitude", "lon": "longitude", "time": "time"}
_COLUMNS = r"n?[xi](c|t|dim)?|.*lon.*|west_east|n?col(umn)?s?"
_REGRID = (
    "Put it on a latitude-longitude grid first, for example with `cdo remapcon,r96x48` or xESMF."
)


class NoAxis(InputError):
    """Among several files, one without an axis is a mask or the like, and can be skipped."""


def on_standard_axes(dataset: xr.Dataset, label: str) -> xr.Dataset:
    """With dimensions time, lat and lon, the last two ascending, and lon from -180 to 180.

    Zonal means have no lon.
    """
    dataset = _with_one_valid_time(with_spelt_months(dataset), label)
    if best_axis(dataset, "time") is None and (date := covered_date(dataset.attrs)):
        dataset = dataset.squeeze("time") if dataset.sizes.get("time") == 1 else dataset
        dataset = dataset if "time" in dataset.dims else dataset.expand_dims(time=[date])
    _require_no_lead(dataset, label)
    if _is_zonal(dataset):
        return _in_order(with_axes(dataset, ("time", "lat"), label), label)
    lat, lon = (dataset[_find_axis(dataset, axis, label)] for axis in ("lat", "lon"))
    if max(lat.ndim, lon.ndim) > 1 or lat.ndim == 1 and lat.dims == lon.dims:
        kind = "a curvilinear" if max(lat.ndim, lon.ndim) > 1 else "an unstructured"
        stations = f" If these are stations, rename {lat.dims[0]!r} to 'station'." * (lat.ndim == 1)
        raise InputError(f"{label} is on {kind} grid. {_REGRID}{stations}")
    return _in_order(with_axes(dataset, DIMS, label), label)


def _is_zonal(dataset: xr.Dataset) -> bool:
    """It has distinct latitudes, and nothing that could be a longitude."""
    lat = best_axis(dataset, "lat")
    if lat is None or best_axis(dataset, "lon") is not None or dataset[lat].ndim != 1:
        return False
    has_columns = any(re.fullmatch(_COLUMNS, str(dim).lower()) for dim in dataset.dims)
    return len(np.unique(dataset[lat])) == dataset[lat].size and not has_columns


def with_spelt_months(dataset: xr.Dataset) -> xr.Dataset:
    """year(time) and month(time) stand in for a time axis that holds no dates."""
    year, month = (dataset.variables.get(name) for name in ("year", "month"))
    if year is None or month is None or year.ndim != 1 or year.dims != month.dims:
        return dataset
    if (name := best_axis(dataset, "time")) is not None:
        time = dataset.variables[name]
        if time.dtype.kind not in "fiu" or " since " in str(time.attrs.get("units")):
            return dataset
    if not np.isin(month, range(1, 13)).all() or year.dtype.kind not in "fiu":
        return dataset
    months = (12 * year.values + month.values - 1).astype(int)
    return dataset.assign_coords(time=(year.dims, first_days(months)))


def _with_one_valid_time(dataset: xr.Dataset, label: str) -> xr.Dataset:
    """A forecast's month is the one that it is for, not the one in which it was made."""
    for name, variable in dataset.variables.items():
        if name == "valid_time" or variable.attrs.get("standard_name") == "time":
            longer = [dim for dim, size in variable.sizes.items() if size > 1]
            if len(longer) > 1:
                raise InputError(
                    f"{label} holds forecasts over {listed(longer)}. Keep one value of either with "
                    "xarray's .isel, and pass the Dataset."
                )
            if variable.ndim > 1:
                return dataset.squeeze(set(variable.dims) - set(longer or variable.dims[:1]))
    return dataset


def _is_start(name: str, variable: xr.Variable) -> bool:
    """A valid_time that was worked out from the starts may have kept their attributes."""
    return variable.attrs.get("standard_name") == "forecast_reference_time" and name != "valid_time"


def _require_no_lead(dataset: xr.Dataset, label: str) -> None:
    time = best_axis(dataset, "time")
    if time is None or not _is_start(time, dataset.variables[time]):
        return
    for name, lead in dataset.variables.items():
        names = f"{name} {lead.attrs.get('standard_name')}".lower()
        is_lead = re.search("forecast_?(period|month)|lead_?time", names)
        if is_lead and lead.values.astype(bool).any():
            raise InputError(
                f"{label} gives its forecasts' starts and {name!r}, but not the times that they "
                "are for. Add those as the coordinate valid_time, and pass the Dataset."
            )


def with_axes(dataset: xr.Dataset, axes: Sequence[str], label: str) -> xr.Dataset:
    """With each of these axes found, and made a dimension of that name."""
    found = {axis: _find_axis(dataset, axis, label) for axis in axes}
    dataset = dataset.set_coords(list(found.values())).assign_attrs(synthetic_flag(dataset))
    for axis, name in found.items():
        if dataset[name].ndim == 0:  # a file of one month may have no time dimension
            dataset = dataset.expand_dims(name)
        values = dataset[name].variable.to_base_variable()
        dataset = dataset.drop_vars({name, axis, values.dims[0]}, errors="ignore")
        if values.dims[0] != axis:
            dataset = dataset.rename_dims({values.dims[0]: axis})
        dataset = dataset.assign_coords(
            {axis: (axis, values.values, values.attrs | _bounds_name(values))}
        )
    return dataset


def _bounds_name(values: xr.Variable) -> dict[str, str]:
    return {"bounds": values.encoding["bounds"]} if "bounds" in values.encoding else {}


def best_axis(dataset: xr.Dataset, axis: str) -> str | None:
    """What a variable says of itself counts for more than its name."""

    def rank(name: Any) -> tuple[bool, ...]:
        variable, word = dataset.variables[name], _STANDARD_NAMES[axis]
        said = {key: str(value).lower() for key, value in variable.attrs.items()}
        standard, units = said.get("standard_name"), said.get("units", "")
        is_named = str(name).lower() in _NAMES[axis]
        is_described = word in (standard, said.get("long_name"))
        is_described |= bool(re.match(_UNITS[axis], units))
        is_described |= axis == "time" and (variable.dtype.kind == "M" or said.get("axis") == "t")
        is_edges = re.search("bnd|bound|vertices", str(name).lower())
        if is_edges or variable.ndim > (1 if axis == "time" else 3) or not is_named | is_described:
            return ()
        is_start = _is_start(name, variable)
        is_long = variable.size > 1
        return is_long, not is_start, standard == word, name in dataset.dims, is_named, is_described

    best = max(dataset.variables, key=rank, default=None)
    return str(best) if best is not None and rank(best) else None


def _find_axis(dataset: xr.Dataset, axis: str, label: str) -> str:
    best = best_axis(dataset, axis)
    if axis != "time" and (best is None or dataset[best].ndim < 2) and _is_rotated(dataset):
        raise InputError(f"{label} is on a grid with a rotated pole. {_REGRID}")
    if best is not None:
        return best
    remedy = f"Rename the right one to {axis!r} and pass the Dataset."
    if axis != "time":
        remedy += " A projected or unstructured grid must be regridded first."
    raise NoAxis(
        f"{label} has no {axis} coordinate. It holds {listed(dataset.variables)}. {remedy}"
    )


def _is_rotated(dataset: xr.Dataset) -> bool:
    """By the axes themselves. A file may keep a rotated pole's variable after it is regridded."""
    for name in dataset.dims:
        attrs = dataset.variables[name].attrs if name in dataset.variables else {}
        described = f"{attrs.get('standard_name')} {attrs.get('long_name')}".lower()
        if re.search("rotated|grid_l(at|ong)itude", described):
            return True
    mappings = [
        variable.attrs.get("grid_mapping", variable.encoding.get("grid_mapping"))
        for variable in dataset.values()
    ]
    kinds = [
        dataset[name].attrs.get("grid_mapping_name")
        for name in mappings
        if name in dataset.variables
    ]
    is_true = any(
        re.match(_UNITS["lat"], str(dataset[n].attrs.get("units")).lower()) for n in dataset.dims
    )
    return "rotated_latitude_longitude" in kinds and ("rlat" in dataset.dims or not is_true)


def _in_order(dataset: xr.Dataset, label: str) -> xr.Dataset:
    for axis, limit in (("lat", 90.001), ("lon", 720)):
        if axis not in dataset.dims:
            continue
        values, attrs = dataset[axis].values, dataset[axis].attrs
        is_degrees = values.dtype.kind in "fiu" and "radian" not in str(attrs.get("units"))
        if not (is_degrees and (abs(values) <= limit).all()):
            raise InputError(
                f"The {axis} of {label} is not in degrees, from -{limit:.0f} to {limit:.0f}."
            )
        values = np.clip(values.astype(float), -round(limit), round(limit))
        values = np.where((values < -180) | (values >= 180), (values + 180) % 360 - 180, values)
        kept = {name: attrs[name] for name in ("cell_width",) if name in attrs}
        if attrs.get("bounds") in dataset.variables:
            edges = dataset[attrs["bounds"]].transpose(..., axis).values  # (2, cells)
            kept["cell_width"] = float(np.ptp(edges, axis=0).max())
        # A repeated column, as at both 0 and 360, is read once.
        _, first = np.unique(values.round(4), return_index=True)
        dataset = dataset.assign_coords({axis: (axis, values, kept)})
        if not np.array_equal(first, np.arange(len(values))):
            dataset = dataset.isel({axis: first})
    return dataset
