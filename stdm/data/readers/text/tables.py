"""A text table as a Dataset: its block of numbers, then its time, then its fields or series."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stdm.data.codes import is_code, is_written_as_code, missing_argument, undeclared_codes
from stdm.data.readers.networks import monthly_if_single, network
from stdm.data.readers.text.cells import DECIMAL_YEAR, Column, Numbers, dates, month_of_year
from stdm.data.readers.text.columns import (
    NEEDED,
    Table,
    by_role,
    plain_heading,
    read_columns,
    role_of,
)
from stdm.data.readers.text.station_tables import label_column, station_rows
from stdm.data.readers.text.time_columns import as_series
from stdm.data.readers.times import as_dates
from stdm.errors import InputError, listed

MAX_VALUES = 100_000_000


def read_table(path: Path, series: bool = False, refuse_codes: bool = True) -> xr.Dataset:
    """Every numeric column as a field. One with a bad cell fails only if it is chosen.

    `series` need no lon and lat. The codes that remarks name are given as `remarked_codes`.
    """
    found = read_columns(path)
    found, stations = (found, None) if series else _without_stations(found)
    roles, columns = as_series(path, found) if series else by_role(path.name, found)
    if not series:
        columns = {name: column for name, column in columns.items() if column.holds_numbers}
    located = [roles[role] for role in ("lon", "lat") if role in roles]
    numbers = Numbers.for_file([*located, *columns.values()], found.delimiter)
    measured = numbers.for_values(list(columns.values()))
    if series and not measured.decimal and len(found.columns) > 12:  # no such table marks thousands
        measured = Numbers("," if any("," in "".join(c.text) for c in columns.values()) else ".")
    times, time_attrs = _times(path.name, roles, numbers)
    axes = {"time": times}
    if "lev" in roles and roles["lev"].holds_numbers:
        axes["lev"] = numbers.complete(roles["lev"])
    if "member" in roles:
        axes["member"] = roles["member"].text.to_numpy(str)
    if stations is None:
        axes |= {role: numbers.complete(roles[role]) for role in ("lat", "lon") if role in roles}
    else:
        axes["station"], described = network(path.name, stations, times)
        axes["time"] = monthly_if_single(times, axes["station"])
    coords, place = {}, {}  # each axis's distinct values, and each row's place among them
    for axis, along in axes.items():
        coords[axis], place[axis] = np.unique(along, return_inverse=True)
    shape = tuple(map(len, coords.values()))
    if np.prod(shape, dtype=float) > MAX_VALUES:
        raise InputError(
            f"{path.name} spans more than {MAX_VALUES:,} places and times. Use a coarser grid, or "
            "monthly means."
        )
    flat = np.asarray(np.ravel_multi_index(list(place.values()), shape))
    if not series and stations is None and "lon" not in roles:
        _require_zonal(path.name, found, roles, flat)
    table = xr.Dataset(coords=coords | ({} if stations is None else dict(described.coords)))
    table.time.attrs = time_attrs

    of_all = [column for name, column in columns.items() if name.lower() in ("value", "data_value")]
    if "variable" in roles and of_all:
        names = roles["variable"].text
        columns = {name: of_all[0].where(names == name) for name in names.unique()}
    for name, column in columns.items():
        grid = np.full(np.prod(shape), np.nan)
        attrs: dict[str, Any] = {"remarked_codes": found.codes} if found.codes else {}
        try:
            values = measured.read(column)
            column.require(~np.isinf(values), "is infinite. Write NA if it is missing")
            if refuse_codes and not series:
                _require_no_code(column, values, found.codes)
            _fill(grid, flat[column.rows], values, column)
        except InputError as error:
            attrs["unreadable"] = str(error)
        table[name] = (tuple(axes), grid.reshape(shape), attrs)
    if not table:
        raise InputError(f"{path.name} has no column of values beside {listed(roles)}.")
    return table


def _require_zonal(name: str, table: Table, roles: dict[str, Column], places: np.ndarray) -> None:
    """A table without lon may hold zonal means, or have it under a name that we do not know."""
    rows = places + 1j * pd.factorize(roles["variable"].text)[0] if "variable" in roles else places
    headings = [plain_heading(column.heading) for column in table.columns]
    has_a_hint = any(re.match("lon(?!gw)|station|site", heading) for heading in headings)
    if has_a_hint or len(np.unique(rows)) < len(rows) / 1.5:
        raise InputError(f"{name} has no header row with lon and lat. {NEEDED}")


def _without_stations(table: Table) -> tuple[Table, pd.DataFrame | None]:
    """If the rows are at stations, what describes those is taken out of the table."""
    roles = [role_of(column.heading) for column in table.columns]
    if roles.count("lon") != 1 or roles.count("lat") != 1:
        return table, None
    places = dict(zip(roles, table.columns, strict=True))
    numbers = Numbers.for_file([places["lon"], places["lat"]], table.delimiter)
    if numbers.decimal is None:
        numbers = Numbers.for_file([c for c in table.columns if c.holds_numbers], table.delimiter)
    lon, lat = numbers.complete(places["lon"]), numbers.complete(places["lat"])
    is_at_stations, label = label_column(table, lon, lat)
    if not is_at_stations:
        return table, None
    rows, used = station_rows(table, label, lon, lat, numbers)
    rest = [column for column in table.columns if column.place not in {c.place for c in used}]
    return table._replace(columns=rest), rows


def _require_no_code(column: Column, values: np.ndarray, named: list[float]) -> None:
    for code in filter(is_written_as_code, set(undeclared_codes(values)) - set(named)):
        column.require(
            ~is_code(values, code),
            f"looks like a code for a missing value. Write NA instead, or pass "
            f"{missing_argument(f'{code:g}')}. If it is real, pass {missing_argument()}",
        )


def _times(name: str, roles: dict[str, Column], numbers: Numbers) -> tuple[np.ndarray, dict]:
    """Each row's date, or else its decimal year; and the attributes of that axis."""
    if "year" in roles and "month" in roles:
        year, month = numbers.complete(roles["year"]), month_of_year(roles["month"])
        roles["year"].require(
            (year % 1 == 0) & (year >= 100) & (year <= 9999), "is not a year of four digits"
        )
        day = np.ones(len(year))
        if "day" in roles:
            day = np.nan_to_num(numbers.read(roles["day"]), nan=1).clip(1, 31)
    elif column := roles.get("date") or roles.get("month"):
        if column.matches(DECIMAL_YEAR) and column.text.nunique() > 2:
            years = column.text.str.replace(",", ".").to_numpy(float)
            is_year_and_month = ((years % 1 > 0) & (years % 1 < 0.121)).all()
            if (years % 1).any():
                return years, {"units": "yyyy.mm" if is_year_and_month else "years"}
        year, month, day = dates(column)
    else:
        raise InputError(f"{name} needs a date column, or columns for year and month.")
    return as_dates(12 * year + month - 1, day.astype(int)), {}


def _fill(grid: np.ndarray, places: np.ndarray, values: np.ndarray, column: Column) -> None:
    known = ~np.isnan(values)
    grid[places[known][::-1]] = values[known][::-1]  # backwards, so that the first of a kind stays
    column.require(
        ~known | (grid[places] == values),
        "conflicts with an earlier duplicate of that place and month",
    )
