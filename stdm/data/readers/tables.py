"""A text table as a Dataset: its block of numbers, then its time, then its fields or series."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from stdm.data.codes import is_code, is_written_as_code, undeclared_codes
from stdm.data.readers.cells import DECIMAL_YEAR, Column, Numbers, dates, month_of_year
from stdm.data.readers.columns import by_role, read_columns
from stdm.data.readers.series import as_series
from stdm.errors import InputError, listed

MAX_VALUES = 100_000_000


def read_table(path: Path, series: bool = False, refuse_codes: bool = True) -> xr.Dataset:
    """Every numeric column as a field. One with a bad cell fails only if it is chosen.

    `series` need no lon and lat. The codes that remarks name are given as `remarked_codes`.
    """
    found = read_columns(path)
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
    axes |= {role: numbers.complete(roles[role]) for role in ("lat", "lon") if role in roles}
    if "member" in roles:
        axes["member"] = roles["member"].text.to_numpy(str)
    coords, place = {}, {}  # each axis's distinct values, and each row's place among them
    for axis, along in axes.items():
        coords[axis], place[axis] = np.unique(along, return_inverse=True)
    shape = tuple(map(len, coords.values()))
    if len(located) == 2:
        _require_grid(path.name, place["lat"], place["lon"], shape)
    flat = np.asarray(np.ravel_multi_index(list(place.values()), shape))
    table = xr.Dataset(coords=coords)
    table.time.attrs = time_attrs

    if "variable" in roles and [name.lower() for name in columns] == ["value"]:
        names, (of_all,) = roles["variable"].text, columns.values()
        columns = {name: of_all.where(names == name) for name in names.unique()}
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


def _require_no_code(column: Column, values: np.ndarray, named: list[float]) -> None:
    for code in filter(is_written_as_code, set(undeclared_codes(values)) - set(named)):
        column.require(
            ~is_code(values, code),
            f"looks like a code for a missing value. Write NA instead, or pass missing=[{code:g}]. "
            "If it is real, pass missing=[]",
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
    months = (12 * (year - 1970) + month - 1).astype(int).astype("datetime64[M]")
    # Days are shortened to 21 hours, so that 30 February of a model's calendar stays in February.
    return months.astype("datetime64[s]") + (day - 1).astype(int) * np.timedelta64(21, "h"), {}


def _require_grid(name: str, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, ...]) -> None:
    n_lat, n_lon = rows.max() + 1, columns.max() + 1
    n_places = len(np.unique(rows * n_lon + columns))
    if min(n_lat, n_lon) > 2 and n_places < max(1.5 * max(n_lat, n_lon), 0.02 * n_lat * n_lon):
        raise InputError(
            f"The {n_places} locations in {name} are unstructured: they have {n_lat} latitudes and "
            f"{n_lon} longitudes. Average them onto a grid first."
        )
    if np.prod(shape, dtype=float) > MAX_VALUES:
        raise InputError(
            f"{name} spans more than {MAX_VALUES:,} cells and times. Use a coarser grid."
        )


def _fill(grid: np.ndarray, places: np.ndarray, values: np.ndarray, column: Column) -> None:
    known = ~np.isnan(values)
    grid[places[known][::-1]] = values[known][::-1]  # backwards, so that the first of a kind stays
    column.require(
        ~known | (grid[places] == values),
        "conflicts with an earlier duplicate of that place and month",
    )
