"""Finding a Dataset's time, latitude and longitude, by CF attributes and by their usual names.

Grids that are not latitude-longitude grids are refused here. `label` names the file in messages.
"""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from stdm.data.layout import DIMS, synthetic_flag
from stdm.data.months import first_days
from stdm.data.readers.times import covered_date
from stdm.errors import InputError, listed

# How each axis is recognised: by its name, a pattern for its units, or its CF standard name.
_NAMES = {
    "lat": ("lat", "latitude", "lats", "nav_lat", "xlat"),
    "lon": ("lon", "longitude", "lons", "long", "nav_lon", "xlong"),
    "time": ("time", "valid_time", "date", "time_counter", "t"),
}
_UNITS = {"lat": r"degrees?_?n(orth)?$", "lon": r"degrees?_?e(ast)?$", "time": r"\w+ since "}
_STANDARD_NAMES = {"lat": "latitude", "lon": "longitude", "time": "time"}
# Names of dimensions that run from west to east, even if they have no longitudes.
_X_DIMENSION = r"n?[xi](c|t|dim)?|.*lon.*|west_east|n?col(umn)?s?"
_REGRID_ADVICE = "Put it on a latitude-longitude grid first, with `cdo remapcon,r96x48` or xESMF."


class MissingAxis(InputError):
    """A file lacks time, latitude or longitude.

    Among several files, such a one is probably a land mask or the like, and can be skipped.
    """


def on_standard_axes(dataset: xr.Dataset, label: str) -> xr.Dataset:
    """The Dataset with dimensions called time, lat and lon, or time and lat for zonal means.

    Both lat and lon ascend, and lon runs from -180 to 180.
    """
    dataset = _with_one_valid_time(with_time_from_year_and_month(dataset), label)
    if best_axis(dataset, "time") is None and (date := covered_date(dataset.attrs)):
        dataset = dataset.squeeze("time") if dataset.sizes.get("time") == 1 else dataset
        dataset = dataset if "time" in dataset.dims else dataset.expand_dims(time=[date])
    _require_valid_times(dataset, label)
    if _is_zonal(dataset):
        return _sorted_in_degrees(with_axes(dataset, ("time", "lat"), label), label)
    lat, lon = (dataset[_find_axis(dataset, axis, label)] for axis in ("lat", "lon"))
    if lat.ndim == lon.ndim == 2:  # a plain grid may be stored as two maps
        lat, lon = _without_repeats(lat), _without_repeats(lon)
        dataset = dataset.assign_coords({lat.name: lat.variable, lon.name: lon.variable})
    if max(lat.ndim, lon.ndim) > 1 or lat.ndim == 1 and lat.dims == lon.dims:
        kind = "a curvilinear" if max(lat.ndim, lon.ndim) > 1 else "an unstructured"
        # Text times False is empty, so this hint is given only for coordinates of one dimension.
        stations = f" If these are stations, rename {lat.dims[0]!r} to 'station'." * (lat.ndim == 1)
        raise InputError(f"{label} is on {kind} grid. {_REGRID_ADVICE}{stations}")
    dataset = _sorted_in_degrees(with_axes(dataset, DIMS, label), label)
    is_all_round = dataset.sizes["lon"] == 1 and dataset.lon.attrs.get("cell_width", 0) > 359.9
    return dataset.squeeze("lon", drop=True) if is_all_round else dataset


def _without_repeats(axis: xr.DataArray) -> xr.DataArray:
    """A map of lat or lon without a dimension along which it does not change, if it has one."""
    constant = [dim for dim in axis.dims if (abs(axis - axis.isel({dim: 0})) < 1e-4).all()]
    axis = axis.isel(dict.fromkeys(constant[:1], 0), drop=True)
    return axis.assign_attrs(bounds="")  # those of a map are its cells' corners


def _is_zonal(dataset: xr.Dataset) -> bool:
    """Whether the Dataset has distinct latitudes, and nothing that could be a longitude."""
    lat = best_axis(dataset, "lat")
    if lat is None or best_axis(dataset, "lon") is not None or dataset[lat].ndim != 1:
        return False
    has_x_axis = any(re.fullmatch(_X_DIMENSION, str(dim).lower()) for dim in dataset.dims)
    return len(np.unique(dataset[lat])) == dataset[lat].size and not has_x_axis


def with_time_from_year_and_month(dataset: xr.Dataset) -> xr.Dataset:
    """Build the time axis from the variables `year` and `month`, if there is none with dates."""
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
    """Reduce a forecast's valid time to one dimension, so that it can serve as the time axis.

    A forecast's month is the one that it is for, not the one in which it was made. Several starts
    that each have several lead times are refused.
    """
    for name, variable in dataset.variables.items():
        if name == "valid_time" or variable.attrs.get("standard_name") == "time":
            long_dims = [dim for dim, size in variable.sizes.items() if size > 1]
            if len(long_dims) > 1:
                raise InputError(
                    f"{label} holds forecasts over {listed(long_dims)}. Keep one value of either "
                    "with xarray's .isel, and pass the Dataset."
                )
            if variable.ndim > 1:
                return dataset.squeeze(set(variable.dims) - set(long_dims or variable.dims[:1]))
    return dataset


def _is_forecast_start(name: str, variable: xr.Variable) -> bool:
    """Whether a variable holds the times at which forecasts were made.

    A valid_time never does, though it may have inherited their attributes when it was computed.
    """
    return variable.attrs.get("standard_name") == "forecast_reference_time" and name != "valid_time"


def _require_valid_times(dataset: xr.Dataset, label: str) -> None:
    """Refuse forecasts that have start times and non-zero lead times, but no valid times."""
    time = best_axis(dataset, "time")
    if time is None or not _is_forecast_start(time, dataset.variables[time]):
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
    """Find each of the `axes`, and make it a dimension and coordinate with that standard name."""
    stored_as = {axis: _find_axis(dataset, axis, label) for axis in axes}
    dataset = dataset.set_coords(list(stored_as.values())).assign_attrs(synthetic_flag(dataset))
    for axis, name in stored_as.items():
        if dataset[name].ndim == 0:  # a file of one month may have no time dimension
            dataset = dataset.expand_dims(name)
        variable = dataset[name].variable.to_base_variable()
        dataset = dataset.drop_vars({name, axis, variable.dims[0]}, errors="ignore")
        if variable.dims[0] != axis:
            dataset = dataset.rename_dims({variable.dims[0]: axis})
        bounds = {"bounds": variable.encoding["bounds"]} if "bounds" in variable.encoding else {}
        dataset = dataset.assign_coords({axis: (axis, variable.values, bounds | variable.attrs)})
    return dataset


def best_axis(dataset: xr.Dataset, axis: str) -> str | None:
    """The name of the variable most likely to be the `axis` ("time", "lat" or "lon"), or None."""

    def rank(name: Any) -> tuple[bool, ...]:
        """The evidence for a variable, weightiest first, or () if it cannot be the axis.

        A CF standard name counts for more than the name of the variable.
        """
        variable, cf_name = dataset.variables[name], _STANDARD_NAMES[axis]
        attrs = {key: str(value).lower() for key, value in variable.attrs.items()}
        standard, units = attrs.get("standard_name"), attrs.get("units", "")
        is_named = str(name).lower() in _NAMES[axis]
        is_described = cf_name in (standard, attrs.get("long_name"))
        is_described |= bool(re.match(_UNITS[axis], units))
        is_described |= axis == "time" and (variable.dtype.kind == "M" or attrs.get("axis") == "t")
        is_bounds = re.search("bnd|bound|vertices", str(name).lower())
        if is_bounds or variable.ndim > (1 if axis == "time" else 3) or not is_named | is_described:
            return ()
        # CF lets a station give its precise position at each time, beside its nominal one.
        is_nominal, is_start = "precise" not in str(name), _is_forecast_start(name, variable)
        shape = is_nominal, variable.size > 1, not is_start
        return *shape, standard == cf_name, name in dataset.dims, is_named, is_described

    best = max(dataset.variables, key=rank, default=None)
    return str(best) if best is not None and rank(best) else None


def _find_axis(dataset: xr.Dataset, axis: str, label: str) -> str:
    """The name of the variable that is the `axis`. Its absence, or a rotated pole, is an error."""
    best = best_axis(dataset, axis)
    if axis != "time" and (best is None or dataset[best].ndim < 2) and _is_rotated(dataset):
        raise InputError(f"{label} is on a grid with a rotated pole. {_REGRID_ADVICE}")
    if best is not None:
        return best
    remedy = f"Rename the right one to {axis!r} and pass the Dataset."
    if axis != "time":
        remedy += " A projected or unstructured grid must be regridded first."
    contents = listed(dataset.variables)
    raise MissingAxis(f"{label} has no {axis} coordinate. It holds {contents}. {remedy}")


def _is_rotated(dataset: xr.Dataset) -> bool:
    """Whether the grid has a rotated pole.

    A file may keep a rotated grid mapping after it is regridded, so the axes must show it too.
    """
    for name in dataset.dims:
        attrs = dataset.variables[name].attrs if name in dataset.variables else {}
        described = f"{attrs.get('standard_name')} {attrs.get('long_name')}".lower()
        if re.search("rotated|grid_l(at|ong)itude", described):
            return True
    mappings = []
    for variable in dataset.values():
        mapping = variable.attrs.get("grid_mapping", variable.encoding.get("grid_mapping"))
        if mapping in dataset.variables:
            mappings.append(dataset[mapping].attrs.get("grid_mapping_name"))
    units = [str(dataset[dim].attrs.get("units")).lower() for dim in dataset.dims]
    has_true_lat = any(re.match(_UNITS["lat"], unit) for unit in units)
    return "rotated_latitude_longitude" in mappings and ("rlat" in dataset.dims or not has_true_lat)


def _sorted_in_degrees(dataset: xr.Dataset, label: str) -> xr.Dataset:
    """Check that lat and lon are in degrees, wrap lon to [-180, 180), and sort both.

    If an axis has bounds, the width of its widest cell is recorded in the attribute `cell_width`.
    """
    for axis, limit in (("lat", 90.001), ("lon", 720)):
        if axis not in dataset.dims:
            continue
        values, attrs = dataset[axis].values, dataset[axis].attrs
        is_degrees = values.dtype.kind in "fiu" and "radian" not in str(attrs.get("units"))
        if not (is_degrees and (abs(values) <= limit).all()):
            raise InputError(f"The {axis} of {label} is not in degrees, within ±{limit:.0f}.")
        values = np.clip(values.astype(float), -round(limit), round(limit))
        values = np.where((values < -180) | (values >= 180), (values + 180) % 360 - 180, values)
        new_attrs = {"cell_width": attrs["cell_width"]} if "cell_width" in attrs else {}
        if attrs.get("bounds") in dataset.variables:
            edges = dataset[attrs["bounds"]].transpose(..., axis).values  # (2, cells)
            new_attrs["cell_width"] = float(np.ptp(edges, axis=0).max())
        # A longitude that is repeated, as at both 0 and 360, is read once.
        _, order = np.unique(values.round(4), return_index=True)
        dataset = dataset.assign_coords({axis: (axis, values, new_attrs)})
        if not np.array_equal(order, np.arange(len(values))):
            dataset = dataset.isel({axis: order})
    return dataset
