"""`read_table`: a CSV file or other text table, as a Dataset.

The file is split into columns. Those with a role, such as "date" or "lat" (see columns.py), become
the Dataset's axes, and the numeric ones that remain become its variables.
"""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stdm.data.codes import is_code, is_written_as_code, missing_argument, undeclared_codes
from stdm.data.readers.networks import align_monthly_stamps, station_network
from stdm.data.readers.text.cells import DECIMAL_YEAR, Column, NumberFormat, dates, month_of_year
from stdm.data.readers.text.columns import Table, plain_heading, read_columns, role_of
from stdm.data.readers.text.station_tables import split_off_stations
from stdm.data.readers.text.time_columns import index_columns
from stdm.data.readers.times import as_dates
from stdm.errors import InputError, listed

MAX_VALUES = 100_000_000  # in one variable: the product of the lengths of the axes
_NO_COORDINATES = (
    "{} has no header row with lon and lat. A CSV file needs the columns lon, lat, either date or "
    "year and month, and one for each field. Only zonal means go without lon."
)


def read_table(path: Path, indices: bool = False, refuse_codes: bool = True) -> xr.Dataset:
    """Read a table of fields, or of `indices`, which need no lon and lat.

    A column with a bad cell should fail only if it is chosen, so its variable carries the error in
    the attribute `unreadable`. With `refuse_codes`, a field's value that looks like an undeclared
    code is such an error. Codes that the file names are put in the attribute `codes_in_comments`.
    """
    table = read_columns(path)
    table, stations = (table, None) if indices else split_off_stations(table)
    roles, columns = index_columns(path, table) if indices else _field_columns(path.name, table)
    coordinates = [roles[role] for role in ("lon", "lat") if role in roles]
    axis_format = NumberFormat.for_file([*coordinates, *columns.values()], table.delimiter)
    value_format = axis_format.for_values(list(columns.values()))
    if indices and not value_format.decimal and len(table.columns) > 12:
        # A table with its months across never marks thousands, so any mark is the decimal one.
        has_commas = any("," in cell for column in columns.values() for cell in column.text)
        value_format = NumberFormat("," if has_commas else ".")

    times, time_attrs = _row_times(path.name, roles, axis_format)
    axes = {"time": times}  # each row's value on each axis
    if "lev" in roles and roles["lev"].holds_numbers:
        axes["lev"] = axis_format.read_required(roles["lev"])
    if "member" in roles:
        axes["member"] = roles["member"].text.to_numpy(str)
    if stations is None:
        axes |= {r: axis_format.read_required(roles[r]) for r in ("lat", "lon") if r in roles}
    else:
        axes["station"], network = station_network(path.name, stations, times)
        axes["time"] = align_monthly_stamps(times, axes["station"])
    coords, inverse = {}, {}  # each axis's distinct values, and each row's index among them
    for axis, row_values in axes.items():
        coords[axis], inverse[axis] = np.unique(row_values, return_inverse=True)
    shape = tuple(map(len, coords.values()))
    if np.prod(shape, dtype=float) > MAX_VALUES:
        raise InputError(
            f"{path.name} spans more than {MAX_VALUES:,} places and times. Use a coarser grid, or "
            "monthly means."
        )
    flat_index = np.asarray(np.ravel_multi_index(list(inverse.values()), shape))
    if not indices and stations is None and "lon" not in roles:
        _require_zonal(path.name, table, roles, flat_index)
    dataset = xr.Dataset(coords=coords | ({} if stations is None else dict(network.coords)))
    dataset.time.attrs = time_attrs

    # In a long table, one column names each row's variable, and another holds all the values.
    stacked = [columns[name] for name in columns if name.lower() in ("value", "data_value")]
    if "variable" in roles and stacked:
        names = roles["variable"].text
        columns = {name: stacked[0].where(names == name) for name in names.unique()}
    for name, column in columns.items():
        array = np.full(np.prod(shape), np.nan)
        attrs: dict[str, Any] = {"codes_in_comments": table.codes} if table.codes else {}
        try:
            values = value_format.read(column)
            column.require(~np.isinf(values), "is infinite. Write NA if it is missing")
            if refuse_codes and not indices:
                _require_no_code(column, values, table.codes)
            _scatter(array, flat_index[column.text.index], values, column)
        except InputError as error:
            attrs["unreadable"] = str(error)
        dataset[name] = (tuple(axes), array.reshape(shape), attrs)
    if not dataset:
        raise InputError(f"{path.name} has no column of values beside {listed(roles)}.")
    return dataset


def _field_columns(name: str, table: Table) -> tuple[dict[str, Column], dict[str, Column]]:
    """Sort a table of fields into {role: column}, and {heading: column} for its numeric data."""
    roles, columns = {}, {}
    for column in table.columns:
        heading, role = column.heading, role_of(column.heading)
        if role == "ignored":
            continue
        if role == "date" and not column.text.str.contains(r"\d\d\d|[-/.]").any():
            continue  # a time of day, or MERRA-2's time of 0
        if heading in columns or (role in roles and role != "date"):
            raise InputError(
                f"{name} has two columns for {role or heading!r}. Remove or rename one."
            )
        if role is None:
            columns[heading] = column
        elif role not in roles or heading.lower() == "date":
            roles[role] = column
    if "lat" not in roles:
        raise InputError(_NO_COORDINATES.format(name))
    return roles, {heading: column for heading, column in columns.items() if column.holds_numbers}


def _require_zonal(name: str, table: Table, roles: dict[str, Column], index: np.ndarray) -> None:
    """Refuse a table with no lon column, unless it plausibly holds zonal means.

    It may have longitudes under an unknown heading instead. Then a heading hints at that, or many
    rows share their `index`, which is their position in the flattened array of values.
    """
    # A complex number serves as the pair (index, variable).
    keys = index + 1j * pd.factorize(roles["variable"].text)[0] if "variable" in roles else index
    headings = [plain_heading(column.heading) for column in table.columns]
    has_a_hint = any(re.match("lon(?!gw)|station|site", heading) for heading in headings)
    if has_a_hint or len(np.unique(keys)) < len(keys) / 1.5:
        raise InputError(_NO_COORDINATES.format(name))


def _require_no_code(column: Column, values: np.ndarray, declared: list[float]) -> None:
    """Refuse an outlier that is written like a code, as -9999 is, unless it is `declared`."""
    for code in filter(is_written_as_code, set(undeclared_codes(values)) - set(declared)):
        column.require(
            ~is_code(values, code),
            f"looks like a code for a missing value. Write NA instead, or pass "
            f"{missing_argument(f'{code:g}')}. If it is real, pass {missing_argument()}",
        )


def _row_times(
    name: str, roles: dict[str, Column], numbers: NumberFormat
) -> tuple[np.ndarray, dict]:
    """Each row's date or decimal year, and the attributes that the time axis needs to say which."""
    if "year" in roles and "month" in roles:
        year, month = numbers.read_required(roles["year"]), month_of_year(roles["month"])
        is_year = (year % 1 == 0) & (year >= 100) & (year <= 9999)
        roles["year"].require(is_year, "is not a year of four digits")
        day = np.ones(len(year))
        if "day" in roles:
            day = np.nan_to_num(numbers.read(roles["day"]), nan=1).clip(1, 31)
    elif column := roles.get("date") or roles.get("month"):
        if column.matches(DECIMAL_YEAR) and column.text.nunique() > 2:
            years = column.text.str.replace(",", ".").to_numpy(float)
            is_year_and_month = ((years % 1 > 0) & (years % 1 < 0.121)).all()  # 1991.06 for June
            if (years % 1).any():
                return years, {"units": "yyyy.mm" if is_year_and_month else "years"}
        year, month, day = dates(column)
    else:
        raise InputError(f"{name} needs a date column, or columns for year and month.")
    return as_dates(12 * year + month - 1, day.astype(int)), {}


def _scatter(array: np.ndarray, index: np.ndarray, values: np.ndarray, column: Column) -> None:
    """Set `array[index] = values` where they are not NaN, refusing duplicates that disagree."""
    observed = ~np.isnan(values)
    # Assign backwards, so that the first of any duplicates stays and the later one is reported.
    array[index[observed][::-1]] = values[observed][::-1]
    column.require(
        ~observed | (array[index] == values),
        "conflicts with an earlier duplicate of that place and month",
    )
