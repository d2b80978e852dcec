"""Making sense of a dataset's axes, by the CF conventions and by common habit."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import cftime
import numpy as np
import xarray as xr

from stdm.data.layout import DIMS, provenance
from stdm.data.months import month_numbers
from stdm.errors import InputError, listed

_NAMES = {
    "lat": ("lat", "latitude", "lats", "nav_lat", "xlat"),
    "lon": ("lon", "longitude", "lons", "long", "nav_lon", "xlong"),
    "time": ("time", "valid_time", "date", "time_counter", "t"),
}
_UNITS = {"lat": r"degrees?_?n(orth)?$", "lon": r"degrees?_?e(ast)?$", "time": r"\w+ since "}
_HECTOPASCALS = {"pa": 0.01, "kpa": 10} | dict.fromkeys(
    ("hpa", "mb", "mbar", "millibar", "millibars"), 1
)
_PRESSURE_NAMES = ("lev", "level", "plev", "pressure", "pressure_level", "isobaricinhpa")
_MEMBER_NAMES = (
    "member",
    "member_id",
    "number",
    "realization",
    "realisation",
    "ensemble",
    "ens",
    "run",
)


@dataclass(frozen=True)
class Selection:
    variable: str
    pressure: float | None
    member: Any


def on_standard_axes(dataset: xr.Dataset, label: str) -> xr.Dataset:
    """With dimensions time, lat and lon, the last two ascending, and lon from -180 to 180."""
    found = {axis: _find_axis(dataset, axis, label) for axis in DIMS}
    lat, lon = dataset[found["lat"]], dataset[found["lon"]]
    if max(lat.ndim, lon.ndim) > 1 or lat.ndim == 1 and lat.dims == lon.dims:
        kind = "a curvilinear" if max(lat.ndim, lon.ndim) > 1 else "an unstructured"
        raise InputError(
            f"{label} is on {kind} grid. Put it on a latitude-longitude grid first, for example "
            "with `cdo remapcon,r96x48` or xESMF."
        )
    return _in_order(with_axes(dataset, DIMS, label), label)


def with_axes(dataset: xr.Dataset, axes: Sequence[str], label: str) -> xr.Dataset:
    """With each of these axes found, and made a dimension of that name."""
    found = {axis: _find_axis(dataset, axis, label) for axis in axes}
    dataset = dataset.set_coords(list(found.values())).assign_attrs(provenance(dataset))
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


def _find_axis(dataset: xr.Dataset, axis: str, label: str) -> str:
    def rank(name: Any) -> int:
        variable, attrs = dataset.variables[name], dataset.variables[name].attrs
        by_attributes = attrs.get("standard_name") == {"lat": "latitude", "lon": "longitude"}.get(
            axis, axis
        ) or (re.match(_UNITS[axis], str(attrs.get("units", "")).lower()))
        by_type = axis == "time" and variable.dtype.kind == "M"
        if re.search("bnd|bound|vertices", str(name).lower()) or variable.ndim > (
            1 if axis == "time" else 3
        ):
            return 0
        score = 2 * (str(name).lower() in _NAMES[axis]) + bool(by_attributes or by_type)
        return score and score + 4 * (name in dataset.dims)

    best = max(dataset.variables, key=rank, default=None)
    if best is None or not rank(best):
        raise InputError(
            f"{label} has no {axis} coordinate. It holds {listed(dataset.variables)}. Rename the "
            f"right one to {axis!r} and pass the Dataset. A projected or unstructured grid must be "
            "regridded to latitude and longitude first."
        )
    return str(best)


def _in_order(dataset: xr.Dataset, label: str) -> xr.Dataset:
    for axis, limit in (("lat", 90.001), ("lon", 720)):
        values, attrs = dataset[axis].values, dataset[axis].attrs
        if (
            values.dtype.kind not in "fiu"
            or "radian" in str(attrs.get("units"))
            or not (abs(values) <= limit).all()
        ):
            raise InputError(
                f"The {axis} of {label} is not in degrees, from -{limit:.0f} to {limit:.0f}."
            )
        values = np.clip(values.astype(float), -round(limit), round(limit))
        values = np.where((values < -180) | (values >= 180), (values + 180) % 360 - 180, values)
        kept = {name: attrs[name] for name in ("cell_width",) if name in attrs}
        if attrs.get("bounds") in dataset.variables:
            kept["cell_width"] = float(
                np.ptp(dataset[attrs["bounds"]].transpose(..., axis).values, axis=0).max()
            )
        # A repeated column, as at both 0 and 360, is read once.
        _, first = np.unique(values.round(4), return_index=True)
        dataset = dataset.assign_coords({axis: (axis, values, kept)})
        if not np.array_equal(first, np.arange(len(values))):
            dataset = dataset.isel({axis: first})
    return dataset


def time_steps(dataset: xr.Dataset, label: str) -> tuple[np.ndarray, np.ndarray]:
    """Each step's month, and its day of that month with the fraction.

    Some models stamp January's mean on 1 February, and only the time bounds say so.
    """
    attrs, values = dataset.time.attrs, dataset.time.values
    bounds = attrs.get(
        "bounds", next((n for n in ("time_bnds", "time_bounds") if n in dataset), None)
    )
    if bounds in dataset.variables and dataset[bounds].ndim == 2:
        start, end = dataset[bounds].transpose(..., "time").values
        values = start + (end - start) / 2
    if len(values) == 0:
        raise InputError(f"{label} has no time steps.")
    if values.dtype.kind in "fiu":
        values = _decode(
            values, str(attrs.get("units", "")), str(attrs.get("calendar", "standard")), label
        )
    time = xr.DataArray(values, dims="time")
    months, days = month_numbers(time), time.dt.day + time.dt.hour / 24 + time.dt.minute / 1440
    if bounds and bounds not in dataset.variables and (days == 1).all():
        warnings.warn(
            f"{label} lacks its time bounds, {bounds!r}, so each stamp is taken to start its "
            "month. If they end it, as CESM's do, every month is one late: keep the bounds.",
            stacklevel=4,
        )
    return months, days.values


def _decode(values: np.ndarray, units: str, calendar: str, label: str) -> np.ndarray:
    try:
        if not np.isfinite(values).all():
            raise ValueError("some are missing")
        if origin := re.match(r"months? since (\d+)-(\d+)-?(\d*)", units):  # cftime refuses these
            start = 12 * int(origin[1]) + int(origin[2]) - 1 + (int(origin[3] or 1) - 1) / 31
            months = np.floor(start + values + 1e-3).astype(int)
            return np.array([cftime.DatetimeNoLeap(n // 12, n % 12 + 1, 1) for n in months])
        calendar = {"360": "360_day", "365": "noleap"}.get(calendar, calendar.lower())
        return cftime.num2date(values, units, calendar)
    except (ValueError, OverflowError) as error:
        raise InputError(
            f"The times in {label} cannot be read as dates (units {units!r}: {error}). Give them "
            "CF units such as 'days since 1980-01-01'."
        ) from error


def select(dataset: xr.Dataset, selection: Selection) -> xr.DataArray:
    """One level and member of a variable, still unread, as (time, lat, lon) and perhaps expver."""
    name, field = selection.variable, dataset[selection.variable]
    for axis in [
        field[c] for c in (*field.dims, *field.coords) if c not in DIMS and field[c].ndim < 2
    ]:
        key = str(axis.name).lower()
        if axis.name not in (*field.dims, *field.coords) or axis.dims == ("time",):
            continue
        if str(axis.attrs.get("units", "")).strip().lower() in _HECTOPASCALS or (
            key in _PRESSURE_NAMES
            and (axis.size > 1 or "units" not in axis.attrs and axis.name in axis.coords)
        ):
            index = _level_index(name, axis, selection.pressure)
        elif key in _MEMBER_NAMES or axis.attrs.get("standard_name") == "realization":
            index = _member_index(name, axis, selection.member)
        elif axis.size == 1:
            index = 0
        elif key == "expver" or axis.name not in field.dims:
            continue
        else:
            raise InputError(
                f"{name!r} has {axis.size} values along {axis.name!r}. Select one with xarray's "
                ".sel and pass the Dataset."
            )
        if axis.name in field.dims:
            field = field.isel({axis.name: index}, drop=True)
    return field


def _level_index(name: str, axis: xr.DataArray, pressure: float | None) -> int:
    if pressure is None and axis.size == 1:
        return 0
    units, levels = str(axis.attrs.get("units", "")).strip().lower(), np.ravel(axis)
    if units not in _HECTOPASCALS:
        if units or axis.name not in axis.coords:
            raise InputError(
                f"The levels of {name!r} are not in Pa or hPa (their units are {units!r}). Select "
                "one level with xarray's .sel and pass the Dataset."
            )
        units = "pa" if levels.max() > 1100 else "hpa"  # no air is at more than 1100 hPa
    levels = levels * _HECTOPASCALS[units]
    matches = np.flatnonzero(np.isclose(levels, pressure or np.nan, rtol=1e-4))
    if len(matches) != 1:
        choices = ", ".join(f"{level:g}" for level in levels)
        raise InputError(f"{name!r} has levels at {choices} hPa. Set pressure to one of them.")
    return int(matches[0])


def _member_index(name: str, axis: xr.DataArray, member: Any) -> int:
    labels = [
        (label.decode() if isinstance(label, bytes) else str(label)).removesuffix(".0")
        for label in np.ravel(axis).tolist()
    ]
    if member is None and len(labels) == 1:
        return 0
    if str(member) not in labels:
        raise InputError(f"{name!r} has the ensemble members {listed(labels)}. Set member to one.")
    return labels.index(str(member))
