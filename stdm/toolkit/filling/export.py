"""Arrange results as other tools expect them: with a variable for each field, or as a table.

In stdm's results, a variable is a statistic (mean, sd, ...), and `field` is a dimension. netCDF
tools expect the reverse, with the attributes of the CF (Climate and Forecast) conventions.
"""

from __future__ import annotations

import re

import numpy as np
import pandas as pd
import xarray as xr

from stdm.data.layout import LABELS, site_coords, site_dims
from stdm.data.months import first_days, month_label, month_numbers
from stdm.data.regions import cell_areas, unwrap_longitudes
from stdm.errors import InputError, instance, listed

# A fill's numeric coordinates along `field`, and the attributes that carry them in a file.
NUMERIC_ATTRS = {"gain": "gain_from_other_fields", "floor": "fill_floor", "ceiling": "fill_ceiling"}
# The CF attributes of each axis.
AXES = {
    "time": {"standard_name": "time", "axis": "T"},
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
    "member": {"standard_name": "realization", "long_name": "Member", "units": "1"},
}


def by_field(result: xr.Dataset) -> xr.Dataset:
    """Rearrange a result to have a variable for each field, following the CF conventions.

    Save it with `.to_netcdf`, for cdo, ncview or `stdm.open_fields`.

    Parameters
    ----------
    result : xarray.Dataset
        A result with `mean` and the coordinate `field`, as from `stdm.fill`, `stdm.area_mean`,
        `Fit.predict` or `Fit.forecast`.

    Returns
    -------
    xarray.Dataset
        Each field's mean under the field's name, such as `T50`. Its other statistics are ancillary
        variables, such as `T50_sd`. The dimensions are those of `result` without `field`, with
        `time` first. Among the coordinates are the bounds of time and the cells' areas. Across the
        date line, longitudes run on past 180.

    Raises
    ------
    InputError
        If two variables would get the same name, as for fields called `T50` and `T50_sd`.

    Examples
    --------
    >>> import stdm
    >>> whole = stdm.synthetic_fields(0, 6, 12)[["T50"]]
    >>> fields = whole.where(~stdm.gap_mask(whole, "months"))
    >>> filled = stdm.fill(fields, chains=1, warmup=2, draws=5, progress=False)
    >>> list(stdm.by_field(filled))
    ['T50', 'T50_sd', 'T50_lower', 'T50_upper']
    """
    instance("The result", result, xr.Dataset)
    if "field" not in result.coords or "mean" not in result:
        raise InputError(
            "by_field takes a whole result with `mean` and the coordinate `field`, as stdm.fill "
            "gives. This one needs no change, or has lost them."
        )
    result = result if "field" in result.dims else result.expand_dims("field")
    statistics = ["mean", *(str(name) for name in result if name != "mean")]
    names = [variable_names(str(field), statistics) for field in result.field.values]
    require_distinct([name for group in names for name in group], result)

    variables = {}
    for index, (main, *ancillary) in enumerate(names):
        field = result.isel(field=index)
        attrs = {key: field[label].item() for key, label in LABELS.items() if label in field.coords}
        attrs = {"long_name": field.field.item()} | {k: text for k, text in attrs.items() if text}
        for name, statistic in zip((main, *ancillary), field[statistics].values(), strict=True):
            variables[name] = statistic.variable.copy(deep=False)
            variables[name].attrs |= attrs if name == main else _ancillary_attrs(attrs, statistic)
        variables[main].attrs["ancillary_variables"] = " ".join(ancillary)
        for label, key in NUMERIC_ATTRS.items():
            if label in field.coords and np.isfinite(field[label]):
                variables[main].attrs[key] = field[label].item()
    dropped = (), ("field",)  # the dimensions of scalar coordinates, and of those along `field`
    coords = {name: c.variable for name, c in result.coords.items() if c.dims not in dropped}
    defaults = {"title": "Predictions", "history": "Written by stdm"}
    split = xr.Dataset(variables, coords, defaults | result.attrs | {"Conventions": "CF-1.8"})
    if "station" in split.dims:  # netCDF's own axes hold numbers, so the labels get a variable
        labels = "station", split.station.values.astype(str), {"cf_role": "timeseries_id"}
        split = split.drop_vars("station").assign_coords(station_id=labels)
        split.attrs["featureType"] = "timeSeries"
    # cdo wants time first, and then takes the members for levels.
    split = with_axes_described(split.transpose("time", ..., missing_dims="ignore"))
    split = _with_cell_areas(split) if "lat" in split.dims else split
    return _with_time_bounds(split) if "time" in split.dims else split


def _with_cell_areas(split: xr.Dataset) -> xr.Dataset:
    """Give other tools the weights that `area_mean` uses, and longitudes that have no jump.

    Left to itself, cdo joins a cell's corners by great circles, and takes a jump at the date line
    for two very wide cells.
    """
    lon = np.ravel(split.coords.get("lon", 0))
    if np.ptp(unwrap_longitudes(lon)) < np.ptp(lon) - 1e-3:
        split = split.assign_coords(lon=split.lon.copy(data=unwrap_longitudes(lon))).sortby("lon")
    for variable in split.values():
        variable.attrs["cell_measures"] = "area: cell_area"
        variable.encoding["coordinates"] = None  # cdo warns if the areas are listed there too
    attrs = {"standard_name": "cell_area", "units": "m2"}
    return split.assign_coords(cell_area=(site_dims(split), cell_areas(split), attrs))


def _with_time_bounds(split: xr.Dataset) -> xr.Dataset:
    """Add the start and the end of each month, or of each year for yearly means."""
    length = 12 if split.attrs.get("step") == "year" else 1
    months, date = month_numbers(split.time)[:, None] + [0, length], type(split.time.values[0])
    in_own_calendar = np.vectorize(lambda month: date(month // 12, month % 12 + 1, 1))
    bounds = first_days(months) if date is np.datetime64 else in_own_calendar(months)
    split.time.attrs["bounds"] = "time_bnds"
    return split.assign_coords(time_bnds=(("time", "bnds"), bounds, {}, split.time.encoding))


def _ancillary_attrs(field_attrs: dict[str, str], statistic: xr.DataArray) -> dict[str, str]:
    """The CF attributes of a statistic other than the mean, given those of its field."""
    title = str(statistic.attrs.get("long_name", statistic.name))
    attrs = {"long_name": f"{field_attrs['long_name']}: {title[0].lower()}{title[1:]}"}
    if "standard_name" in field_attrs and statistic.name == "sd":
        attrs["standard_name"] = f"{field_attrs['standard_name']} standard_error"
    return attrs | ({"units": field_attrs["units"]} if "units" in field_attrs else {})


def with_members_stacked(split: xr.Dataset) -> xr.Dataset:
    """Undo `by_field` for a fill's `mean` and `members`. Any other Dataset is returned as it is."""
    names = [name for name in split if f"{name}_members" in split]
    if not names:
        return split
    stacked = {}
    for statistic, suffix in {"mean": "", "members": "_members"}.items():
        arrays = [split[f"{name}{suffix}"] for name in names]
        joined = xr.concat(arrays, "field", combine_attrs="drop_conflicts")
        stacked[statistic] = joined.transpose("time", ...)
    coords: dict = {"field": names}
    for label, default in {"units": "", "floor": -np.inf, "ceiling": np.inf}.items():
        key = NUMERIC_ATTRS.get(label, label)
        coords[label] = "field", [split[name].attrs.get(key, default) for name in names]
    return xr.Dataset(stacked, coords, split.attrs)


def as_table(result: xr.Dataset) -> pd.DataFrame:
    """A fill of stations without members, with a row for each station and month.

    `open_fields` reads this table back from a CSV file.
    """
    table = by_field(result).drop_dims("bnds").to_dataframe(["station", "time"]).reset_index("time")
    table = table.reset_index(drop=True).rename(columns={"station_id": "station", "time": "date"})
    table["date"] = np.tile([*map(month_label, month_numbers(result.time))], len(result.station))
    leading = ["station", *(name for name in site_coords(result) if name != "station"), "date"]
    table = table[leading + [name for name in table if name not in leading]]
    for name in leading[:-1]:
        if table[name].dtype.kind not in "fiu":
            table[name] = table[name].map({text: _escaped(text) for text in set(table[name])})
    # A heading that starts like a formula is escaped too.
    return table.rename(columns=lambda name: re.sub(r"^(?=[-+=@])", "'", name))


def _escaped(text: object) -> str:
    """The text, after an apostrophe if a spreadsheet would otherwise change it.

    A spreadsheet would run =A1 as a formula, and read 007 as 7 and MAR1 as a date.
    """
    # Text that starts with anything but a letter, is a truth value, or is a word and then a number.
    is_at_risk = re.match(r"[\W\d_]|(true|false)$|[a-z]{3,9}[ -]?\d{1,4}$", str(text).lower())
    return f"'{text}" if is_at_risk else str(text)


def variable_names(field: str, statistics: list[str]) -> list[str]:
    """The names of a field's variables in a file, such as T50 and T50_sd.

    Spaces and slashes become underscores, because CF separates the names of ancillary variables
    with spaces, and netCDF reserves / for groups. netCDF also refuses control characters, and a
    name that starts with punctuation, so %RH becomes RH.
    """
    name = "_".join(re.sub(r"^[^\w\x80-\uffff]+|[/\0-\x1f\x7f]", " ", field).split()) or "unnamed"
    return [name if statistic == "mean" else f"{name}_{statistic}" for statistic in statistics]


def require_distinct(names: list[str], data: xr.Dataset) -> None:
    """Refuse variables that would share a name in a file, or take a coordinate's name in `data`."""
    taken = [*names, *{*data.dims, *site_coords(data)}, "cell_area", "time_bnds", "bnds"]
    if repeated := {name for name in names if taken.count(name) > 1}:
        raise InputError(
            f"Two variables would be called {listed(sorted(repeated))}. Rename the field or the "
            "station detail, or leave it out."
        )


def with_axes_described(result: xr.Dataset) -> xr.Dataset:
    """A copy of `result` with the attributes and encodings by which other tools know its axes."""
    result = result.copy()
    for axis in AXES.keys() & result.coords.keys():
        result[axis].attrs = AXES[axis]  # the data's own may name bounds that are not kept
        result[axis].encoding = {"_FillValue": None}
    for coord in (coord for coord in result.coords.values() if coord.dtype == np.int64):
        # Neither cdo nor CF 1.8 has integers of 64 bits.
        coord.encoding["dtype"] = "int32" if abs(coord).max() < 2**31 else "float64"
    if "time" in result.dims:
        year = month_numbers(result.time).min() // 12
        result["time"].encoding |= {"units": f"days since {year:04d}-01-01", "dtype": "float64"}
    return result
