"""Choosing one pressure level and one ensemble member of a variable."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from stdm.data.layout import DIMS
from stdm.errors import InputError, listed

_HECTOPASCALS = {"pa": 0.01, "kpa": 10} | dict.fromkeys(
    ("hpa", "mb", "mbar", "millibar", "millibars"), 1
)
_PRESSURE_NAMES = ("lev", "level", "plev", "pressure", "pressure_level", "isobaricinhpa")
_MEMBER_NAMES = (
    "member", "member_id", "number", "realization", "realisation", "ensemble", "ens", "run",
)  # fmt: skip


class NoChoice(InputError):
    """A variable has a further axis, along which no argument can choose."""


@dataclass(frozen=True)
class Selection:
    variable: str
    pressure: float | None
    member: Any


def select(dataset: xr.Dataset, selection: Selection) -> xr.DataArray:
    """One level and member of a variable, still unread, over time, place and perhaps expver."""
    name, field = selection.variable, dataset[selection.variable]
    names = [c for c in (*field.dims, *field.coords) if c not in (*DIMS, "station")]
    for axis in [field[c] for c in names if field[c].ndim < 2]:
        key = str(axis.name).lower()
        is_gone = axis.name not in (*field.dims, *field.coords)  # with an earlier selection
        if is_gone or axis.dims in (("time",), ("station",)):
            continue
        if _is_vertical(axis):
            if "hyam" in dataset.variables and key == "lev":  # as CESM writes model levels
                axis = axis.assign_attrs(formula_terms="hyam")
            index = _level_index(name, axis, selection.pressure)
        elif key in _MEMBER_NAMES or axis.attrs.get("standard_name") == "realization":
            index = _member_index(name, axis, selection.member)
        elif axis.size == 1:
            index = 0
        elif key == "expver" or axis.name not in field.dims:
            continue
        else:
            raise NoChoice(
                f"{name!r} has {axis.size} values along {axis.name!r}. Select one with xarray's "
                ".sel and pass the Dataset."
            )
        if axis.name in field.dims:
            field = field.isel({axis.name: index}, drop=True)
    return field


def _is_vertical(axis: xr.DataArray) -> bool:
    """A single level in other units, such as 2 m, is no matter for `pressure`."""
    if str(axis.attrs.get("units", "")).strip().lower() in _HECTOPASCALS:
        return True
    is_bare_number = "units" not in axis.attrs and axis.name in axis.coords
    return str(axis.name).lower() in _PRESSURE_NAMES and (axis.size > 1 or is_bare_number)


def _level_index(name: str, axis: xr.DataArray, pressure: float | None) -> int:
    if pressure is None and axis.size == 1:
        return 0
    described = " ".join(str(axis.attrs.get(key, "")) for key in ("standard_name", "long_name"))
    units, levels = str(axis.attrs.get("units", "")).strip().lower(), np.abs(np.ravel(axis))
    is_described = re.search("hybrid|sigma|model.level", described.lower())
    if "formula_terms" in axis.attrs or is_described or not units and _are_model_levels(levels):
        raise InputError(
            f"{name!r} is on model levels, whose pressure changes with the ground's. Interpolate "
            "to pressure levels first, or select one with xarray's .isel and leave pressure out."
        )
    if units not in _HECTOPASCALS:
        is_distance = re.search("depth|height|altitude", described.lower())
        if units or is_distance or axis.name not in axis.coords:
            raise NoChoice(
                f"The levels of {name!r} are not in Pa or hPa (their units are {units!r}). Select "
                "one level with xarray's .isel, pass the Dataset, and leave pressure out."
            )
        units = "pa" if levels.max() > 1100 else "hpa"  # no air is at more than 1100 hPa
    levels = levels * _HECTOPASCALS[units]
    matches = np.flatnonzero(np.isclose(levels, pressure or np.nan, rtol=1e-4))
    if len(matches) != 1:
        choices = ", ".join(f"{level:g}" for level in levels)
        raise InputError(f"{name!r} has levels at {choices} hPa. Set pressure to one of them.")
    return int(matches[0])


def _are_model_levels(levels: np.ndarray) -> bool:
    """Numbered one by one, or given as shares of the pressure at the ground."""
    return len(levels) > 1 and bool((np.abs(np.diff(levels)) == 1).all() or levels.max() <= 1)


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
