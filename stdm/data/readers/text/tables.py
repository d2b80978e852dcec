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
from stdm.data.readers.networks import align_monthly_stamps, on_axes, place_labels, station_network
from stdm.data.readers.text import cells
from stdm.data.readers.text.cells import DECIMAL_YEAR, Column, NumberFormat, degrees, is_missing
from stdm.data.readers.text.columns import Table, plain_heading, read_columns
from stdm.data.readers.text.roles import HEIGHT, find_other_roles, groups, in_doubt, label_rank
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
    if table.having("lat") and not table.having("time") and len(table.having("year", "month")) < 2:
        problem = f"{table.name} needs a date column, or columns for year and month."
        raise InputError(f"{problem} {in_doubt(table, 'time')}.")
    at_stations = bool(table.having("lat")) and find_other_roles(table, wanted, is_one_of_many)
    roles, values = table.by_role(), table.having("field", "value")
    if "lat" not in roles or "lon" not in roles and not _is_zonal(table):
        raise InputError(
            f"{table.name} has no header row with lon and lat. A table needs the columns lon, lat "
            f"and a date. {in_doubt(table, 'lon', 'lat')}. If its places are not in columns, pass "
            f"{as_typed('places=', '--places')} a table with the columns station, lon and lat, "
            "where station is a label, a heading or the name of a file."
        )
    fields = _by_name(values, roles.get("variable"))
    dataset = _as_dataset(table, roles, fields, _station_rows(table) if at_stations else None)
    for name, column in fields.items():
        for unit in (units := table.having("unit")):
            observed = column.text.index[~column.text.map(is_missing).astype(bool)]
            if len(found := sorted(set(unit.text[observed]) - {""})) > 1:
                problem = f"{name!r} in {table.name} comes in different units ({listed(found)})."
                dataset[name].attrs["unreadable"] = f"{problem} Convert them to one."
            elif found and (len(units) == len(values) == 1 or unit.heading.startswith(name)):
                dataset[name].attrs["units"] = found[0]
    left_out = {role: [c.heading for c in table.having(role)] for role in ("flag", "unused")}
    return dataset.assign_attrs(left_out)


def _is_zonal(table: Table) -> bool:
    """Whether a table with no lon column plausibly holds zonal means.

    It may have longitudes under an unknown heading instead. Then a heading hints at that, or many
    rows share their latitude and time.
    """
    keys = groups(*set(table.columns) - set(table.having("field", "value", "unused", "ignore")))
    headings = " ".join(plain_heading(column.heading) for column in table.columns)
    return not re.search("lon(?!gw)|station|site", headings) and 1.5 * (keys.max() + 1) >= len(keys)


def _station_rows(table: Table) -> pd.DataFrame:
    """Each row's station, lon, lat and details. Without labels, stations go by their places."""
    roles = table.by_role()
    lon, lat = degrees(roles["lon"]), degrees(roles["lat"])
    rows = pd.DataFrame({"station": place_labels(lon, lat), "lon": lon, "lat": lat})
    if label := roles.get("station"):
        label.require(label.text.astype(bool), "is blank, but every row needs a label")
        rows["station"] = label.labels
    for column in table.having("detail"):
        name = re.sub(r"\W+", "_", plain_heading(column.heading)).strip("_") or "detail"
        while name in (*rows, "time"):
            name = "station_name" if name == "station" else f"station_{name}"
        rows[name] = column.labels.where(~column.text.map(is_missing).astype(bool))
        with suppress(InputError):  # then it stays text, as a code such as 007 does
            if column.holds_numbers and not label_rank(column) and column.matches(r"(?!0\d).*"):
                numbers = NumberFormat.for_file([roles["lon"], column], table.delimiter)
                rows[name] = numbers.read(column)
        if re.fullmatch(HEIGHT, name) and rows[name].dtype == float:
            # No land is lower than -500 m, so such a height is a code for a missing value.
            rows[name] = rows[name].where(rows[name] > -500)
            if not label:  # stations at one place may still differ in height
                is_shared = rows[name].groupby(rows.station).transform("nunique") > 1
                rows.loc[is_shared, "station"] += rows[name][is_shared].map(" {:g}m".format)
    return rows


def _by_name(values: list[Column], variable: Column | None) -> dict[str, Column]:
    """The cells of each field. A column of `variable` names splits each column of `values`."""
    fields: dict[str, Column] = {}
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


def _as_dataset(table: Table, roles: dict, values: dict[str, Column], stations: Any) -> xr.Dataset:
    """Arrange the `values` along the axes that the `roles` give, or at each row's station."""
    if not values:
        raise InputError(f"{table.name} has no column of values beside {listed(roles)}.")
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
    coords, flat_index = on_axes(table.name, axes, MAX_VALUES)
    shape = tuple(map(len, coords.values()))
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
            index, observed = flat_index[column.text.index], ~np.isnan(numbers)
            # Assign backwards, so that the first of any duplicates stays and the later is reported.
            array[index[observed][::-1]] = numbers[observed][::-1]
            column.require(~observed | (array[index] == numbers), conflict)
            attrs |= _what_values_show(name, column, numbers, table.codes) if coordinates else {}
        except InputError as error:
            attrs["unreadable"] = str(error)
        dataset[name] = (tuple(axes), array.reshape(shape), attrs)
    return dataset


def _what_values_show(name: str, column: Column, values: np.ndarray, codes: list[float]) -> dict:
    """Attributes that say whether a field seems to hold angles, or a code. Traces get a note."""
    if traces := [cell for cell in column.text.unique() if cells.LETTERS.get(cell.lower()) == 0]:
        warn(f"In {name!r}, {listed(traces)} is a trace, and is read as 0.")
    known = values[~np.isnan(values) & ~np.isin(values, codes)]
    # Compass directions pile up at both 0 and 360, and stop there. Other quantities thin out.
    at_ends = len(known) > 50 and min(np.mean(known < 20), np.mean(known > 340)) > 0.02
    is_direction = at_ends and known.min() >= 0 and 350 <= known.max() <= 360
    attrs: dict = {"is_direction": True} if is_direction else {}
    for code in filter(is_written_as_code, set(undeclared_codes(values)) - set(codes)):
        remedy = f"pass {missing_argument(f'{code:g}')}. If it is real, pass {missing_argument()}"
        complaint = f"looks like a code for a missing value. Write NA instead, or {remedy}"
        attrs["undeclared_code"] = column.refusal(int(is_code(values, code).argmax()), complaint)
    return attrs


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
        if hours.str.isdigit().all():  # hours, or hours and minutes as in 0630
            hours = (hours + "00" * int(hours.str.len().max() < 3)).str.zfill(4)
            hours = hours.str[:2] + ":" + hours.str[2:]
        roles["hour"].require(hours.str.match(r"[012]?\d:[0-5]\d"), "is not a time of day")
        day = day // 1 + hours.map({hour: cells.time_of_day(hour) for hour in {*hours}}).to_numpy()
    return as_times(12 * year + month - 1, day), MONTHS
