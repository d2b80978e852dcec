"""Opening monthly fields from netCDF files, a Dataset, or the synthetic stand-in."""

import glob
import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from stdm.data.layout import DIMS, as_dataset, gridded, provenance
from stdm.data.months import first_days, month_numbers, span_label
from stdm.data.synthetic import synthetic_fields
from stdm.errors import InputError, finite_number, listed

Source = str | os.PathLike | xr.Dataset | xr.DataArray

_AXIS_NAMES = {"latitude": "lat", "longitude": "lon", "valid_time": "time"}
_PRESSURE_NAMES = ("lev", "level", "plev", "pressure", "pressure_level")
_HECTOPASCALS = {"pa": 0.01, "hpa": 1, "mb": 1, "mbar": 1, "millibar": 1, "millibars": 1}


def open_fields(
    source: Source | Sequence[Source],
    variables: Sequence[str] | Mapping[str, str] | None = None,
    pressure: float | None = None,
) -> xr.Dataset:
    """Monthly fields on one grid, as a Dataset with a (time, lat, lon) variable for each.

    `source` is "synthetic", a netCDF file, a folder, a glob, a Dataset, or a list of these.
    `variables` picks fields by name, and {"T50": "T"} also renames. `pressure` is in hPa.
    Months are stamped on their first day, and longitudes run from -180 to 180.
    """
    wanted = _wanted(variables)
    if pressure is not None:
        pressure = finite_number("pressure", pressure, above=0)
    pieces: dict[str, list[xr.DataArray]] = {}
    present: dict[str, None] = {}
    attrs: dict[str, int] = {}
    for item in _expand(source):
        with _open(item) as opened:
            dataset = _name_axes(opened)
            names = [str(name) for name, field in dataset.items() if set(DIMS) <= set(field.dims)]
            if not names:
                raise InputError(
                    f"{item.name if isinstance(item, Path) else 'The dataset'} has no variable on "
                    f"time, lat and lon axes. Its dimensions are {listed(dataset.dims)}."
                )
            present |= dict.fromkeys(names)
            attrs |= provenance(dataset)
            for name, stored_as in (wanted or {name: name for name in names}).items():
                if stored_as in names:
                    pieces.setdefault(name, []).append(_read(dataset, stored_as, pressure))

    for name, stored_as in wanted.items():
        if name not in pieces:
            raise InputError(
                f"There is no variable {stored_as!r}. The data have {listed(present)}."
            )
    return _combine({name: pieces[name] for name in wanted or pieces}).assign_attrs(attrs)


def _wanted(variables: Sequence[str] | Mapping[str, str] | None) -> dict[str, str]:
    if variables is None:
        return {}
    names = [variables] if isinstance(variables, str) else variables
    if not isinstance(names, Sequence | Mapping) or not names:
        raise InputError(f"variables must be a list of names or a mapping, not {variables!r}.")
    return dict(names) if isinstance(names, Mapping) else {name: name for name in names}


def _expand(source: Source | Sequence[Source]) -> list[Path | xr.Dataset]:
    if isinstance(source, list | tuple) and source:
        return [item for part in source for item in _expand(part)]
    if isinstance(source, xr.Dataset | xr.DataArray):
        return [as_dataset(source).copy()]  # closing a copy leaves the user's file open
    if not isinstance(source, str | os.PathLike) or source == "":
        raise InputError(f"The source must be 'synthetic', a path or a Dataset, not {source!r}.")
    if source == "synthetic":
        return [synthetic_fields()]
    path = Path(source).expanduser()
    if path.is_dir():
        files = [file for file in path.glob("[!.]*") if file.suffix.lower() in (".nc", ".nc4")]
    else:
        files = [path] if path.exists() else [Path(match) for match in glob.glob(str(path))]
    if not files:
        raise InputError(
            f"No netCDF file was found at {str(source)!r}. Give a file, a folder, a glob or "
            "'synthetic'."
        )
    return [*sorted(files)]


def _open(item: Path | xr.Dataset) -> xr.Dataset:
    if isinstance(item, xr.Dataset):
        return item
    try:
        # An absolute path cannot be mistaken for an address on the network.
        return xr.open_dataset(item.resolve(), engine="netcdf4", decode_timedelta=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"{item.name} cannot be read as netCDF ({error}). Check that it is a whole netCDF file."
        ) from error


def _name_axes(dataset: xr.Dataset) -> xr.Dataset:
    names = {dim: _AXIS_NAMES.get(str(dim).lower(), str(dim).lower()) for dim in dataset.dims}
    return dataset.rename({old: new for old, new in names.items() if new in DIMS and new != old})


def _months(dataset: xr.Dataset) -> np.ndarray:
    """Some models stamp January's mean on 1 February, and only the time bounds say so."""
    bounds = dataset.time.attrs.get("bounds", dataset.time.encoding.get("bounds"))
    if bounds in dataset.variables and dataset[bounds].dtype.kind in "MO":
        start, end = dataset[bounds].transpose(..., "time").values
        return month_numbers(xr.DataArray(start + (end - start) / 2, dims="time"))
    return month_numbers(dataset.time)


def _read(dataset: xr.Dataset, name: str, pressure: float | None) -> xr.DataArray:
    field = dataset[name]
    for dim in [dim for dim in field.dims if str(dim).lower() in _PRESSURE_NAMES]:
        field = field.isel({dim: _level_index(name, field[dim], pressure)}, drop=True)
    single = [dim for dim in field.dims if dim not in DIMS and field.sizes[dim] == 1]
    field = field.squeeze(single, drop=True).assign_coords(time=first_days(_months(dataset)))
    try:
        field = field.compute()
    except (OSError, RuntimeError) as error:
        raise InputError(f"{name!r} cannot be read ({error}). Its file is damaged.") from error
    months = field.time.values
    # The gaps between one file's months may be filled by another's.
    field = gridded(field)[name].sel(time=months).drop_encoding()
    lon = field.lon.values
    wrapped = np.where((lon < -180) | (lon >= 180), (lon + 180) % 360 - 180, lon)
    return field.assign_coords(lon=wrapped).sortby(["lat", "lon"])


def _level_index(name: str, axis: xr.DataArray, pressure: float | None) -> int:
    if pressure is None and axis.size == 1:
        return 0
    units = str(axis.attrs.get("units", "")).strip().lower()
    if units not in _HECTOPASCALS:
        raise InputError(
            f"The levels of {name!r} have units {units!r}, not Pa or hPa. Select one level "
            "yourself and pass the Dataset."
        )
    levels = axis.values * _HECTOPASCALS[units]
    matches = np.flatnonzero(np.isclose(levels, pressure or np.nan, rtol=1e-4))
    if len(matches) != 1:
        choices = ", ".join(f"{level:g}" for level in levels)
        raise InputError(f"{name!r} has levels at {choices} hPa. Set pressure to one of them.")
    return int(matches[0])


def _combine(pieces: dict[str, list[xr.DataArray]]) -> xr.Dataset:
    """Join each field's files in time, and keep the period that all the fields share."""
    first_name, (first, *_) = next(iter(pieces.items()))
    fields = {}
    for name, parts in pieces.items():
        if not all(np.array_equal(part[dim], first[dim]) for part in parts for dim in DIMS[1:]):
            raise InputError(
                f"{name!r} is not on the grid that {first_name!r} starts on. Open them separately, "
                "apply stdm.regrid to each, and pass the results as a list."
            )
        if len(units := {part.attrs.get("units") for part in parts}) > 1:
            raise InputError(f"{name!r} comes in different units ({listed(units)}). Convert them.")
        fields[name] = gridded(xr.concat(parts, "time").rename(name))[name]
    shared = xr.align(*fields.values(), join="inner")
    if shared[0].sizes["time"] == 0:
        periods = "; ".join(
            f"{n!r}: {span_label(month_numbers(f.time))}" for n, f in fields.items()
        )
        raise InputError(f"The fields share no month ({periods}). Choose fields that overlap.")
    return xr.Dataset(dict(zip(fields, shared, strict=True)))
