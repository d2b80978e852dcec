"""Results as other tools expect them: by the CF conventions, with a variable for each field."""

import re

import numpy as np
import pandas as pd
import xarray as xr

from stdm.data.layout import place_coords
from stdm.data.months import month_label, month_numbers
from stdm.errors import InputError, instance, listed

# A field's attributes, and the coordinates along `field` that carry them in a result.
LABELS = {"units": "units", "long_name": "description", "standard_name": "quantity"}
AXES = {
    "time": {"standard_name": "time", "axis": "T"},
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
    "member": {"standard_name": "realization", "long_name": "Member", "units": "1"},
}
_NUMBERS = {"gain": "gain_from_other_fields", "floor": "fill_floor", "ceiling": "fill_ceiling"}


def by_field(result: xr.Dataset) -> xr.Dataset:
    """A variable for each field's mean, such as T50, with T50_sd and the rest as its ancillaries.

    `result` is from `fill`, `area_mean`, or a fit's `predict` or `forecast`. Save it with
    `.to_netcdf`, for cdo, ncview or `stdm.open_fields`.
    """
    instance("The result", result, xr.Dataset)
    if "field" not in result.coords or "mean" not in result:
        raise InputError(
            "by_field takes a whole result with `mean` and the coordinate `field`, as stdm.fill "
            "gives. This one needs no change, or has lost them."
        )
    result = result if "field" in result.dims else result.expand_dims("field")
    parts = ["mean", *(str(part) for part in result if part != "mean")]
    names = [variable_names(str(field), parts) for field in result.field.values]
    require_distinct([name for own in names for name in own] + list(map(str, result.dims)))

    variables = {}
    for index, (main, *ancillary) in enumerate(names):
        one = result.isel(field=index)
        attrs = {key: one[label].item() for key, label in LABELS.items() if label in one.coords}
        attrs = {"long_name": main} | {key: text for key, text in attrs.items() if text}
        for name, part in zip((main, *ancillary), parts, strict=True):
            variables[name] = one[part].variable.copy(deep=False)
            variables[name].attrs |= attrs if name == main else _companion(attrs, one[part])
        variables[main].attrs["ancillary_variables"] = " ".join(ancillary)
        for label, key in _NUMBERS.items():
            if label in one.coords and np.isfinite(one[label]):
                variables[main].attrs[key] = one[label].item()
    coords = {
        name: c.variable for name, c in result.coords.items() if c.dims not in ((), ("field",))
    }
    split = xr.Dataset(variables, coords, result.attrs | {"Conventions": "CF-1.8"})
    if "station" in split.dims:  # netCDF's own axes hold numbers, so the labels get a variable
        labels = "station", split.station.values.astype(str), {"cf_role": "timeseries_id"}
        split = split.drop_vars("station").assign_coords(station_id=labels)
        split.attrs["featureType"] = "timeSeries"
    # cdo wants time first, and then takes the members for levels.
    return with_axes_described(split.transpose("time", ..., missing_dims="ignore"))


def as_table(result: xr.Dataset) -> pd.DataFrame:
    """Stations without members, with a row for each and each month, as `open_fields` reads them."""
    table = by_field(result).swap_dims(station="station_id").to_dataframe(["station_id", "time"])
    table = table.reset_index().rename(columns={"station_id": "station", "time": "date"})
    table["date"] = np.tile([*map(month_label, month_numbers(result.time))], len(result.station))
    first = ["station", *(name for name in place_coords(result) if name != "station"), "date"]
    table = table[first + [name for name in table if name not in first]]
    for name in first[:-1]:
        if table[name].dtype.kind not in "fiu":
            table[name] = table[name].map({text: _kept_as_text(text) for text in set(table[name])})
    return table.rename(columns=lambda name: re.sub(r"^(?=[-+=@])", "'", name))


def _kept_as_text(text: object) -> str:
    """A spreadsheet would run =A1, and read 007 as 7 and MAR1 as a date, but for an apostrophe."""
    is_changed = re.match(r"[\W\d_]|(true|false)$|[a-z]{3,9}[ -]?\d{1,4}$", str(text).lower())
    return f"'{text}" if is_changed else str(text)


def with_members_stacked(split: xr.Dataset) -> xr.Dataset:
    """The mean and members over `field` again, if this is a result of `by_field` with members."""
    names = [name for name in split if f"{name}_members" in split]
    if not names:
        return split
    parts = {"mean": [split[name] for name in names]}
    parts["members"] = [split[f"{name}_members"] for name in names]
    stacked = {
        part: xr.concat(each, "field", combine_attrs="drop_conflicts").transpose("time", ...)
        for part, each in parts.items()
    }
    coords = {
        label: (
            "field",
            [split[name].attrs.get(_NUMBERS.get(label, label), usual) for name in names],
        )
        for label, usual in {"units": "", "floor": -np.inf, "ceiling": np.inf}.items()
    }
    return xr.Dataset(stacked, {"field": names, **coords}, split.attrs)


def variable_names(field: str, parts: list[str]) -> list[str]:
    """CF lists ancillary variables with spaces between, and netCDF keeps / for groups."""
    name = "_".join(field.replace("/", " ").split())
    return [name if part == "mean" else f"{name}_{part}" for part in parts]


def require_distinct(names: list[str]) -> None:
    if repeated := {name for name in names if names.count(name) > 1}:
        raise InputError(
            f"Two variables would be called {listed(sorted(repeated))}. Rename a field, or leave "
            "it out."
        )


def _companion(attrs: dict[str, str], part: xr.DataArray) -> dict[str, str]:
    title = str(part.attrs.get("long_name", part.name))
    described = {"long_name": f"{attrs['long_name']}: {title[0].lower()}{title[1:]}"}
    if "standard_name" in attrs and part.name == "sd":
        described["standard_name"] = f"{attrs['standard_name']} standard_error"
    return described | {key: attrs[key] for key in ("units",) if key in attrs}


def with_axes_described(result: xr.Dataset) -> xr.Dataset:
    """With the attributes and encodings by which other tools know the axes."""
    result = result.copy()
    for axis in AXES.keys() & result.coords.keys():
        result[axis].attrs = result[axis].attrs | AXES[axis]
        result[axis].encoding = {"_FillValue": None}
    if "member" in result.coords:
        result["member"].encoding["dtype"] = "int32"  # cdo reads no integers of 64 bits
    if "time" in result.dims:
        year = month_numbers(result.time).min() // 12
        result["time"].encoding |= {"units": f"days since {year:04d}-01-01", "dtype": "float64"}
    return result
