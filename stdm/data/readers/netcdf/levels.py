"""Choosing one pressure level and one ensemble member of a variable."""

import re
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from stdm.data.layout import DIMS
from stdm.errors import InputError, listed

_HPA_PER_UNIT = {"pa": 0.01, "kpa": 10, "hpa": 1, "mb": 1, "mbar": 1, "millibar": 1, "millibars": 1}
# The usual names of the two kinds of axis, in lower case.
_PRESSURE_NAMES = ("lev", "level", "plev", "pressure", "pressure_level", "isobaricinhpa")
_MEMBER_NAMES = r"member(_id)?|number|reali[sz]ation|ens(emble)?|run"


class ExtraAxis(InputError):
    """A variable has an axis, such as depth, on which `pressure` and `member` cannot select."""


class Selection(NamedTuple):
    """Which variable to read, and at which level and ensemble member if it has several."""

    variable: str
    pressure: float | None  # hPa
    member: Any  # its label


def select(dataset: xr.Dataset, selection: Selection) -> xr.DataArray:
    """The selected level and member of a variable, without reading its values.

    What remains are the dimensions of time and place, and ERA5's `expver` (its data streams) if
    any.
    """
    name, field = selection.variable, dataset[selection.variable]
    names = [c for c in (*field.dims, *field.coords) if c not in (*DIMS, "station")]
    for axis in [field[c] for c in names if field[c].ndim < 2]:
        key = str(axis.name).lower()
        was_dropped = axis.name not in (*field.dims, *field.coords)  # dropped by an earlier pass
        if was_dropped or axis.dims in (("time",), ("station",)):
            continue
        if _is_vertical(axis):
            if "hyam" in dataset.variables and key == "lev":  # as CESM writes model levels
                axis = axis.assign_attrs(formula_terms="hyam")
            index = _level_index(name, axis, selection.pressure)
        elif re.fullmatch(_MEMBER_NAMES, key) or axis.attrs.get("standard_name") == "realization":
            index = _member_index(name, axis, selection.member)
        elif axis.size == 1:
            index = 0
        elif key == "expver" or axis.name not in field.dims:
            continue
        else:
            raise ExtraAxis(
                f"{name!r} has {axis.size} values along {axis.name!r}. Select one with xarray's "
                ".sel and pass the Dataset."
            )
        if axis.name in field.dims:
            field = field.isel({axis.name: index}, drop=True)
    return field


def _is_vertical(axis: xr.DataArray) -> bool:
    """Whether `pressure` should select on this axis. It should not on a single height, as 2 m."""
    if str(axis.attrs.get("units", "")).strip().lower() in _HPA_PER_UNIT:
        return True
    is_bare_number = "units" not in axis.attrs and axis.name in axis.coords
    return str(axis.name).lower() in _PRESSURE_NAMES and (axis.size > 1 or is_bare_number)


def _level_index(name: str, axis: xr.DataArray, pressure: float | None) -> int:
    """The position of `pressure` (hPa) on the vertical axis of the variable `name`."""
    if pressure is None and axis.size == 1:
        return 0
    description = " ".join(str(axis.attrs.get(key, "")) for key in ("standard_name", "long_name"))
    units, levels = str(axis.attrs.get("units", "")).strip().lower(), np.abs(np.ravel(axis))
    is_hybrid = re.search("hybrid|sigma|model.level", description.lower())
    if "formula_terms" in axis.attrs or is_hybrid or not units and _are_model_levels(levels):
        raise InputError(
            f"{name!r} is on model levels, whose pressure changes with the ground's. Interpolate "
            "to pressure levels first, or select one with xarray's .isel and leave pressure out."
        )
    if units not in _HPA_PER_UNIT:
        is_distance = re.search("depth|height|altitude", description.lower())
        if units or is_distance or axis.name not in axis.coords:
            raise ExtraAxis(
                f"The levels of {name!r} are not in Pa or hPa (their units are {units!r}). Select "
                "one level with xarray's .isel, pass the Dataset, and leave pressure out."
            )
        units = "pa" if levels.max() > 1100 else "hpa"  # no air is at more than 1100 hPa
    levels = levels * _HPA_PER_UNIT[units]
    # A level such as 46.4159 is usually quoted as 46.4, so the nearest within 0.5% is taken.
    errors = np.abs(levels / (pressure or np.nan) - 1)
    matches = np.flatnonzero((errors == errors.min()) & (errors < 0.005))
    if len(matches) != 1:
        choices = ", ".join(f"{level:g}" for level in levels)
        raise InputError(f"{name!r} has levels at {choices} hPa. Set pressure to one of them.")
    return int(matches[0])


def _are_model_levels(levels: np.ndarray) -> bool:
    """Whether levels with no units count in ones, or are fractions of the surface pressure."""
    return len(levels) > 1 and bool((np.abs(np.diff(levels)) == 1).all() or levels.max() <= 1)


def _member_index(name: str, axis: xr.DataArray, member: Any) -> int:
    """The position of `member` on an ensemble axis, comparing labels as text, with 1.0 as "1"."""
    values = np.ravel(axis).tolist()
    labels = [(v.decode() if isinstance(v, bytes) else str(v)).removesuffix(".0") for v in values]
    if member is None and len(labels) == 1:
        return 0
    if str(member) not in labels:
        raise InputError(f"{name!r} has the ensemble members {listed(labels)}. Set member to one.")
    return labels.index(str(member))
