"""Turning a long table, whose columns have their roles, into a Dataset of fields or of indices.

A column with a bad cell should fail only if it is chosen, so its variable carries the error in the
attribute `unreadable`. An error that holds only if codes are being guessed is in `undeclared_code`.
Codes that the file names are in `codes_in_comments`.
"""

import re
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stdm.data.codes import is_code, is_written_as_code, missing_argument, undeclared_codes
from stdm.data.layout import RESERVED
from stdm.data.readers.networks import align_monthly_stamps, station_network
from stdm.data.readers.text import cells
from stdm.data.readers.text.cells import DECIMAL_YEAR, Column, NumberFormat
from stdm.data.readers.text.columns import Table, read_columns
from stdm.data.readers.text.headers import plain_heading
from stdm.data.readers.text.roles import degrees, find_other_roles, in_doubt
from stdm.data.readers.text.station_tables import station_rows
from stdm.data.readers.text.time_columns import index_columns
from stdm.data.readers.times import MONTHS, as_times
from stdm.errors import InputError, as_typed, listed, warn

MAX_VALUES = 100_000_000  # in one variable: the product of the lengths of the axes


def read_indices(path: Path) -> xr.Dataset:
    """A file of indices, which need no lon and lat."""
    table = read_columns(path)
    return _as_dataset(table, *index_columns(path, table), None)


def fields_in(table: Table, wanted: Collection[str], is_one_of_many: bool = False) -> xr.Dataset:
    """A table of fields. The last two arguments are as in `find_other_roles`.

    The headings of flags, and of columns that have no use, are in attributes of the result.
    """
    roles = table.by_role()
    if "lat" not in roles:
        raise _no_places(table)
    if "time" not in roles and not {"year", "month"} <= set(roles):
        problem = f"{table.name} needs a date column, or columns for year and month."
        raise InputError(f"{problem} {in_doubt(table, 'time')}.")
    at_stations = find_other_roles(table, wanted, is_one_of_many)
    roles, values = table.by_role(), table.having("field", "value")
    if "lon" not in roles and not _is_zonal(table):
        raise _no_places(table)
    fields = _by_name(values, roles.get("variable"))
    if not fields:
        raise InputError(f"{table.name} has no column of values. {in_doubt(table, 'field')}.")
    dataset = _as_dataset(table, roles, fields, station_rows(table) if at_stations else None)
    units = table.having("unit")
    for name, column in fields.items():
        is_observed = ~column.text.isin([*filter(cells.is_missing, column.text.unique())])
        # If each column of values has a column of units, they are taken to be in the same order.
        is_paired = len(units) == len(values)
        for unit in (
            [units[[c.heading for c in values].index(column.heading)]] if is_paired else units
        ):
            found = sorted(set(unit.text[column.text.index[is_observed]]) - {""})
            dataset[name].attrs |= {"units": found[0]} if found and is_paired else {}
            if len(found) > 1:
                dataset[name].attrs["unreadable"] = (
                    f"{name!r} in {table.name} comes in different units ({listed(found)}), as the "
                    f"column {unit.heading!r} says. Convert them to one."
                )
    return dataset.assign_attrs(
        {r: [c.heading for c in table.having(r)] for r in ("flag", "unused")}
    )


def _no_places(table: Table) -> InputError:
    """The refusal of a table whose rows cannot be placed."""
    return InputError(
        f"{table.name} has no header row with lon and lat. A table needs the columns lon, lat and "
        f"a date. {in_doubt(table, 'lon', 'lat')}. If its places are not in columns, pass "
        f"{as_typed('places=', '--places')} a table with the columns station, lon and lat, where "
        "station is a label, a heading or the name of a file."
    )


def _is_zonal(table: Table) -> bool:
    """Whether a table with no lon column plausibly holds zonal means.

    It may have longitudes under an unknown heading instead. Then a heading hints at that, or many
    rows share their latitude and time.
    """
    others = table.having("field", "value", "unused", "ignore")
    keys = pd.DataFrame({c.heading: c.text for c in table.columns if c not in others})
    has_a_hint = any(
        re.search("lon(?!gw)|station|site", plain_heading(c.heading)) for c in table.columns
    )
    return not has_a_hint and keys.duplicated().mean() <= 1 / 3


def _by_name(values: list[Column], variable: Column | None) -> dict[str, Column]:
    """The cells of each field. A column of `variable` names splits each column of `values`."""
    fields = {}
    names = variable.text.unique() if variable else []
    for column in values:
        if variable and (len(names) > 1 or column.role == "value"):
            variable.require(variable.text.astype(bool), "is blank, but must name a variable")
            suffix = f" {column.heading}" if len(values) > 1 else ""
            fields |= {name + suffix: column.where(variable.text == name) for name in names}
        else:
            fields[column.heading] = column
    taken = (*RESERVED, "station", "lev", "member")
    return {f"{name}_value" if name in taken else name: column for name, column in fields.items()}


def _as_dataset(
    table: Table, roles: dict[str, Column], values: dict[str, Column], stations: pd.DataFrame | None
) -> xr.Dataset:
    """Arrange the `values` along the axes that the `roles` give, or at each row's station."""
    coordinates = [roles[role] for role in ("lon", "lat") if role in roles]
    axis_format = NumberFormat.for_file([*coordinates, *values.values()], table.delimiter)
    value_format = axis_format.for_values(list(values.values()))
    if not coordinates and not value_format.decimal and len(table.columns) > 12:
        # An index with its months across never marks thousands, so any mark is the decimal one.
        has_commas = any("," in cell for column in values.values() for cell in column.text)
        value_format = NumberFormat("," if has_commas else ".")

    times, units = _row_times(roles, axis_format)
    axes = {"time": times}  # each row's value on each axis
    if "lev" in roles and roles["lev"].holds_numbers:
        axes["lev"] = axis_format.read_required(roles["lev"])
    if "member" in roles:
        axes["member"] = roles["member"].text.to_numpy(str)
    if stations is None:
        axes |= {role: degrees(roles[role]) for role in ("lat", "lon") if role in roles}
    else:
        axes["station"], network = station_network(table.name, stations, times)
        axes["time"] = align_monthly_stamps(times, axes["station"]) if units == MONTHS else times
    coords, inverse = {}, {}  # each axis's distinct values, and each row's index among them
    for axis, row_values in axes.items():
        coords[axis], inverse[axis] = np.unique(row_values, return_inverse=True)
    shape = tuple(map(len, coords.values()))
    if np.prod(shape, dtype=float) > MAX_VALUES:
        raise InputError(
            f"{table.name} spans more than {MAX_VALUES:,} places and times. Use a coarser grid, or "
            "monthly means."
        )
    flat_index = np.asarray(np.ravel_multi_index(list(inverse.values()), shape))
    dataset = xr.Dataset(coords=coords | ({} if stations is None else dict(network.coords)))
    dataset = dataset.rename({name: f"station_{name}" for name in values if name in dataset.coords})
    dataset.time.attrs["units"] = units

    conflict = "conflicts with an earlier duplicate of that place and time"
    if table.having("field", "value"):
        conflict += f". Remove one, unless a column tells them apart. {in_doubt(table, 'station')}"
        conflict += ", or the same for day, hour, lev, member or variable"
    for name, column in values.items():
        array = np.full(np.prod(shape), np.nan)
        attrs: dict[str, Any] = {"codes_in_comments": table.codes} if table.codes else {}
        try:
            numbers = value_format.read(column)
            column.require(~np.isinf(numbers), "is infinite. Write NA if it is missing")
            _scatter(array, flat_index[column.text.index], numbers, column, conflict)
            attrs |= _what_values_show(name, column, numbers, table.codes) if coordinates else {}
        except InputError as error:
            attrs["unreadable"] = str(error)
        dataset[name] = (tuple(axes), array.reshape(shape), attrs)
    if not dataset:
        raise InputError(f"{table.name} has no column of values beside {listed(roles)}.")
    return dataset


def _what_values_show(name: str, column: Column, values: np.ndarray, codes: list[float]) -> dict:
    """Attributes that say whether a field seems to hold angles, or a code. Traces get a note."""
    traces = [cell for cell in column.text.unique() if cells.LETTERS.get(cell.lower()) == 0]
    if traces:
        warn(f"In {name!r}, {listed(traces)} is a trace, and is read as 0.")
    known = values[~np.isnan(values) & ~np.isin(values, codes)]
    # Compass directions pile up at both 0 and 360, and stop there. Other quantities thin out.
    at_ends = len(known) > 50 and min(np.mean(known < 20), np.mean(known > 340)) > 0.02
    is_direction = at_ends and known.min() >= 0 and 350 <= known.max() <= 360
    try:
        _require_no_code(column, values, codes)
    except InputError as error:
        return {"undeclared_code": str(error)}
    return {"is_direction": True} if is_direction else {}


def _require_no_code(column: Column, values: np.ndarray, declared: list[float]) -> None:
    """Refuse an outlier that is written like a code, as -9999 is, unless it is `declared`."""
    for code in filter(is_written_as_code, set(undeclared_codes(values)) - set(declared)):
        column.require(
            ~is_code(values, code),
            f"looks like a code for a missing value. Write NA instead, or pass "
            f"{missing_argument(f'{code:g}')}. If it is real, pass {missing_argument()}",
        )


def _row_times(roles: dict[str, Column], numbers: NumberFormat) -> tuple[np.ndarray, str]:
    """Each row's time, from `as_times` or as a decimal year, and the units that say which."""
    if "year" in roles and "month" in roles:
        year, month = numbers.read_required(roles["year"]), cells.month_of_year(roles["month"])
        is_year = (year % 1 == 0) & (year >= 100) & (year <= 9999)
        roles["year"].require(is_year, "is not a year of four digits")
        day = np.ones(len(year))
        with suppress(InputError):  # a date beside them is needed only for its day and hour
            day = cells.dates(roles["time"])[2] if "time" in roles else day
        if "day" in roles:
            day = np.nan_to_num(numbers.read(roles["day"]), nan=1).clip(1, 31) // 1 + day % 1
    else:
        column = roles["time"]
        if column.matches(DECIMAL_YEAR) and column.text.nunique() > 2:
            years = column.text.str.replace(",", ".").to_numpy(float)
            is_year_and_month = ((years % 1 > 0) & (years % 1 < 0.121)).all()  # 1991.06 for June
            if (years % 1).any():
                return years, "yyyy.mm" if is_year_and_month else "years"
        year, month, day = cells.dates(column)
    if "hour" in roles:
        hours = roles["hour"].text.str.removesuffix(".0")
        if roles["hour"].matches(r"\d*(\.0)?"):  # hours, or hours and minutes as in 0630
            is_hours = hours.str.len().max() < 3
            hours = (
                hours + ":00"
                if is_hours
                else hours.str.zfill(4).str.replace(r"(..)$", r":\1", regex=True)
            )
        roles["hour"].require(hours.str.match(r"[012]?\d:[0-5]\d"), "is not a time of day")
        day = day // 1 + hours.map({hour: cells.time_of_day(hour) for hour in {*hours}}).to_numpy()
    return as_times(12 * year + month - 1, day), MONTHS


def _scatter(
    array: np.ndarray, index: np.ndarray, values: np.ndarray, column: Column, complaint: str
) -> None:
    """Set `array[index] = values` where they are not NaN, refusing duplicates that disagree."""
    observed = ~np.isnan(values)
    # Assign backwards, so that the first of any duplicates stays and the later one is reported.
    array[index[observed][::-1]] = values[observed][::-1]
    column.require(~observed | (array[index] == values), complaint)
