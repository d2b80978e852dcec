"""Giving each column of a table of fields its role.

What the user declared in `columns` comes first, then what a column holds, and its heading last. A
column of numbers that is not needed to tell the rows apart, and that changes from month to month
at one place, is a field whatever it is called.

The roles of time and place are found in each file. The others are found after files are joined,
since only several stations can show which column labels them.
"""

import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from stdm.data.readers.netcdf.variables import FLAG_NAME
from stdm.data.readers.text.cells import LETTERS, Column, NumberFormat, is_date, is_missing
from stdm.data.readers.text.columns import Table
from stdm.data.readers.text.headers import plain_heading, role_of
from stdm.data.readers.text.time_columns import holds_months
from stdm.errors import InputError, as_typed, listed, one_of

TIME_ROLES = ("time", "year", "month", "day", "hour")
# A table has at most one column in each of these roles. "value" holds all of a table's values,
# where "variable" says which field each belongs to.
_SINGLE_ROLES = ("station", "lon", "lat", *TIME_ROLES, "lev", "member", "variable", "value")
ROLES = (*_SINGLE_ROLES, "field", "unit", "detail", "flag", "ignore")

_SITE = r"(station|stn|sta|site|gauge)"
# Headings of a column of station labels, the surest first. The first two kinds need no evidence.
_LABELS = (
    rf"{_SITE}[_.-]?(id|code|no|nr|num|number|identifier)|stations_id",
    r"station|stn|site|gauge",
    r"id|code|location([_.-]?id)?",
    r"wmo|usaf|(?!member)\w+[_.-]id",
    rf"({_SITE}[_.-]?)?name",
)
HEIGHT = rf"({_SITE}[_.-]?)?(elev(ation)?|alti?(tude)?|height|hgt|level)(_m)?"
_VARIABLE = r"(variable|element|param(eter)?|data_?type|quantity)(_?(name|code|id))?"
_UNIT = r"(.*_)?(units?|uom|einheit|unité)(_of_measure\w*)?"
_UNIT_CELL = r"(?i)(deg(rees?)?[ _]?|°)[cfk]|celsius|fahrenheit|kelvin|mm|inch(es)?|hpa|m/s|knots"
# A word of a longer heading that shows a coordinate, as in Site_Latitude or geoBreite.
_PLACE_WORDS = {"lon": "lon|long|lng|longitude|laenge|länge", "lat": "lat|latitude|breite"}


def declared_roles(columns: Any) -> dict[str, str]:
    """Check the user's `columns`, which is {role: headings}, and return it as {heading: role}."""
    if not isinstance(columns, Mapping | None):
        raise InputError(f"columns is a dict such as {{'station': 'ID'}}, not {columns!r}.")
    declared = {}
    for role, headings in (columns or {}).items():
        role = one_of(
            "A role in columns", {"label": "station", "date": "time"}.get(role, role), ROLES
        )
        declared |= dict.fromkeys(map(str, np.ravel(headings)), role)
    return declared


def in_doubt(table: Table, *roles: str) -> str:
    """Sentences for a refusal: the roles that were found, and how to declare these `roles`."""
    headings: dict[str, list[str]] = {}
    for column in table.columns:
        headings.setdefault(column.role or "not known", []).append(column.heading)
    found = "; ".join(f"{role}: {listed(names[:8])}" for role, names in headings.items())
    flag = " ".join(["--columns", *(f"{role}=HEADING" for role in roles)])
    remedy = as_typed(f"columns={dict.fromkeys(roles, 'HEADING')}", flag)
    return f"The roles of its columns are ({found}). To set one, pass {remedy}"


def label_rank(column: Column) -> int:
    """How surely a column's heading says that it labels stations, from 5 down to 0 for not at all."""
    matches = [bool(re.fullmatch(names, plain_heading(column.heading))) for names in _LABELS]
    return len(_LABELS) - matches.index(True) if any(matches) else 0


def find_places(table: Table) -> None:
    """Give the roles lon and lat, if they are not declared. Only a heading can tell them apart."""
    for role in {"lon", "lat"} - set(table.by_role()):
        for column in table.having(None):
            column.role = role if role_of(column.heading) == role else None
    # A longer heading counts only if the other coordinate is found too, and nothing else fits.
    found = {
        role: table.having(role) or [c for c in table.having(None) if _may_be_place(c, words)]
        for role, words in _PLACE_WORDS.items()
    }
    if all(len(columns) == 1 for columns in found.values()):
        found["lon"][0].role, found["lat"][0].role = "lon", "lat"


def _may_be_place(column: Column, names: str) -> bool:
    """Whether a heading has one of the `names` as a word, and does not count west or south."""
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", column.heading).lower())
    is_named = any(re.fullmatch(names, word) for word in words)
    return is_named and not {"w", "west", "s", "south"} & set(words) and column.holds_numbers


def degrees(column: Column) -> np.ndarray:
    """A column of lon or lat as numbers. They are too small for thousands, so any mark is decimal."""
    has_commas = any("," in cell for cell in column.text.unique())
    return NumberFormat("," if has_commas else ".").read_required(column)


def find_times(table: Table) -> None:
    """Give the roles time, year, month and day, if they are not declared."""

    def give(role: str, candidates: list[Column]) -> None:
        if candidates and not table.having(role):
            candidates[0].role = role

    def headed(*roles: str) -> list[Column]:
        return [column for column in table.having(None) if role_of(column.heading) in roles]

    def likelihood(column: Column) -> tuple[bool, bool, int]:
        is_date_heading = plain_heading(column.heading) == "date"
        return is_date_heading, role_of(column.heading) in TIME_ROLES, column.text.nunique()

    is_declared = bool(table.having("time"))
    dated = [column for column in table.having(None) if _holds_dates(column)]
    give("time", sorted((c for c in dated if label_rank(c) < 2), key=likelihood, reverse=True))
    if not is_declared:
        give("year", headed("year"))
        give("month", headed("month"))
    if not table.having("time") or table.having("year"):
        # Under other headings, the year and the month are known by standing side by side.
        for year, month in zip(table.columns, table.columns[1:], strict=False):
            is_free = year.role in (None, "year") and month.role in (None, "month")
            if is_free and year.matches(r"(1[6-9]|2[01])\d\d") and holds_months(month):
                give("year", [year])
                give("month", [month])
    if table.having("year") and table.having("month"):
        give("day", [c for c in headed("day") if c.mostly_matches(r"([0-2]?\d|3[01])(\.0)?|")])
    elif not table.having("time"):  # decimal years, or else a column with a bad date to report
        give("time", [c for c in headed("time") if c.text.str.contains(r"\d\d\d|[-/.]").any()])
        give("time", [] if table.having("year") else table.having("month"))


def _holds_dates(column: Column) -> bool:
    """Whether most of a column's first cells are dates. Decimals and small numbers are not."""
    cells = column.text.iloc[:1000].unique()[:20]
    is_number = r"[-+]?\d*[.,]\d+|(?!1[6-9]|2[01])\d+"
    return sum(is_date(c) and not re.fullmatch(is_number, c) for c in cells) > 0.8 * len(cells)


def find_other_roles(table: Table, wanted: Collection[str], is_one_of_many: bool) -> bool:
    """Give every other column its role, and return whether the rows are at stations.

    The headings in `wanted` are fields. `is_one_of_many` says that other files hold other places,
    one each. A column that holds something, but has no use, gets the role "unused".
    """
    for role in _SINGLE_ROLES:
        if len(columns := table.having(role)) > 1:
            problem = f"{table.name} has two columns for {role!r}, {listed(_headings(columns))}."
            raise InputError(f"{problem} {in_doubt(table, role)}.")
    for column in table.having(None):
        if column.heading in wanted:
            column.role = "field"
        elif all(is_missing(cell) or cell == "M" for cell in column.text.unique()):
            column.role = "ignore"
    # Each row's file, time and place, as numbers. More keys are added as their roles are found.
    keys = pd.DataFrame({"time": _groups(*table.having(*TIME_ROLES))})
    keys["place"] = _groups(*table.having("lon", "lat"))
    keys["file"] = pd.factorize(table.columns[0].lines.index)[0]
    at_stations = bool(table.having("lon")) and _find_label(table, keys, is_one_of_many)
    if table.having("station"):
        keys["place"] = _groups(*table.having("station"))
    for column in table.having("lev", "member", "variable"):
        keys[column.role] = _groups(column)
    # Those with a heading that means something choose first.
    for column in sorted(table.having(None), key=lambda column: not role_of(column.heading)):
        role = _role_of_the_rest(column, table, keys, at_stations)
        column.role = "unused" if role in _SINGLE_ROLES and table.having(role) else role
        if column.role in _SINGLE_ROLES:
            keys[column.role] = _groups(column)
    for column in table.having("field") if table.having("variable") else ():
        is_value = plain_heading(column.heading) in ("value", "data_value")
        column.role = "value" if is_value and not table.having("value") else "field"
    for column in table.having("field") if table.having("value") else ():
        column.role = "unused"
    return at_stations


def _headings(columns: list[Column]) -> list[str]:
    return [column.heading for column in columns]


def _groups(*columns: Column) -> np.ndarray:
    """A number for each row, which is the same for rows that agree in all these columns."""
    cells = pd.DataFrame({position: column.text for position, column in enumerate(columns)})
    return cells.groupby(list(cells), sort=False).ngroup().to_numpy()


def _find_label(table: Table, keys: pd.DataFrame, is_one_of_many: bool) -> bool:
    """Give the role station to a column of labels, if any. Return whether the rows are at stations."""
    if table.having("station"):
        return True
    lon, lat = (
        np.unique(degrees(table.by_role()[r]), return_inverse=True)[1] for r in ("lon", "lat")
    )
    n_lon, n_lat = lon.max() + 1, lat.max() + 1
    cells = np.unique(lat * n_lon + lon)
    # A grid has about n_lat * n_lon places. Scattered stations have about as many as latitudes.
    is_sparse = len(cells) < max(1.5 * max(n_lat, n_lon), 0.02 * n_lat * n_lon)
    # Even where a mask leaves few of a grid's cells, most of those have a neighbour.
    is_lattice = np.isin(cells[:-1] + 1, cells).sum() >= 0.7 * (len(cells) - 1)
    is_lattice = is_lattice and not (is_sparse and min(n_lat, n_lon) > 1) and not is_one_of_many
    # The most stations that the places can hold, since some may share one.
    n_stations = keys.value_counts().groupby("place").max().sum()
    for column in sorted(table.having(None), key=label_rank, reverse=True):
        rank, has_decimals = label_rank(column), column.mostly_matches(r"-?\d*[.,]\d+")
        if rank == 0 and (has_decimals or is_lattice or _is_height(column) or len(cells) == 1):
            continue
        rows = keys[["place", "time"]].assign(label=_groups(column)).drop_duplicates()
        n_labels, n_pairs = rows.label.nunique(), len(rows.drop_duplicates(["place", "label"]))
        # A label repeats, unlike a row number. It is at one place at a time, unlike the name of a
        # variable. And a place keeps it, unlike a measurement.
        is_label = n_pairs < min(len(keys), 1.5 * n_stations)
        is_label = is_label and not rows.duplicated(["time", "label"]).any()
        if rank == 0:  # with no heading to go by, the evidence must be plain
            is_label = is_label and n_pairs == n_labels <= len(rows) / 3 and all(column.text)
        elif is_lattice and n_labels == len(cells) > 1:  # numbers may only count a grid's cells
            is_label = is_label and not column.matches(r"0|[1-9]\d*")
        if is_label or rank > 3:
            column.role = "station"
            return True
    return is_one_of_many or is_sparse and min(n_lat, n_lon) > 2


def _is_height(column: Column) -> bool:
    return bool(re.fullmatch(HEIGHT, plain_heading(column.heading)))


def _role_of_the_rest(column: Column, table: Table, keys: pd.DataFrame, at_stations: bool) -> str:
    """The role of a column that is not the label, the place or the date.

    `keys` has a number in each row for each thing that is known to tell rows apart.
    """
    name, hint, is_numeric = (
        plain_heading(column.heading),
        role_of(column.heading),
        column.holds_numbers,
    )
    is_clock = column.matches(r"\d\d?:\d\d.*|[012]?\d([0-5]\d)?(\.0)?|")
    if is_numeric and not (hint or is_clock or re.search(f"{_VARIABLE}|{FLAG_NAME}|^q", name)):
        if not (at_stations and (label_rank(column) or _is_height(column))):
            return "unused" if _holds_dates(column) else "field"
    rows = keys.assign(cell=_groups(column))
    n_values, per_place = rows.cell.max() + 1, rows.groupby("place").cell.nunique()
    # Whether many rows would be repeats of others without this column.
    is_needed = keys.duplicated().mean() - rows.duplicated().mean() > 0.2
    # A station's height or name may change a few times in a long record.
    is_steady = per_place.mean() <= min(1.25 + len(rows) / len(per_place) / 50, 4)
    is_counter = (
        name in ("", "...1") or "unnamed" in name or not rows.duplicated(["file", "cell"]).any()
    )
    is_flag = re.search(FLAG_NAME, name) or re.match(r"Q\w", column.heading) and n_values < 7
    is_hour = is_clock and re.search(r"time|hour|^hr$|^hh|zeit|heure|hora", name)

    if hint == "row" and is_counter and column.matches(r"\d*"):
        return "ignore"
    if is_hour and (is_needed or hint or ":" in column.text.iloc[0] and n_values == 1):
        return "hour" if is_needed else "ignore"
    if hint in ("lev", "member") and (is_needed or n_values == 1):
        return hint if is_numeric or hint == "member" else "variable" if is_needed else "ignore"
    if not is_numeric and (re.fullmatch(_UNIT, name) or column.mostly_matches(_UNIT_CELL)):
        return "unit"
    if is_flag and (n_values < 20 or not is_numeric):
        return "flag"
    if re.fullmatch(_VARIABLE, name) and (is_needed or is_steady or not is_numeric):
        return "variable"
    if not is_numeric and (is_needed or hint == "variable" and not at_stations and n_values == 1):
        return "variable"
    if at_stations and is_steady and (label_rank(column) or _is_height(column)):
        return "detail"
    if hint in TIME_ROLES and (n_values == 1 or _repeats_the_date(rows)):
        return "ignore"
    if is_numeric and not _holds_dates(column):
        return "field"
    is_detail = per_place.max() == 1 and (at_stations or n_values == 1)
    return "detail" if is_detail and not set(column.text.str.lower()) & {*LETTERS} else "unused"


def _repeats_the_date(rows: pd.DataFrame) -> bool:
    """Whether the rows of each date agree in their `cell`, at two places or more."""
    return rows.place.max() > 0 and rows.groupby("time").cell.nunique().max() == 1
