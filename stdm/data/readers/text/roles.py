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
from stdm.data.readers.text.cells import Column, degrees, is_date, is_missing
from stdm.data.readers.text.columns import Table, plain_heading, role_of
from stdm.data.readers.text.time_columns import holds_months
from stdm.errors import InputError, as_typed, listed, one_of

TIME_ROLES = ("time", "year", "month", "day", "hour")
# A table has at most one column in each of these roles. "value" holds all of a table's values, as
# it does where "variable" says which field each belongs to.
_SINGLE_ROLES = ("station", "lon", "lat", *TIME_ROLES, "lev", "member", "variable", "value")
ROLES = (*_SINGLE_ROLES, "field", "unit", "detail", "flag", "ignore")

_SITE = r"(station|stn|sta|site|gauge)[_.-]?"
# Headings that may show a column of station labels, from the least sure. The last two kinds need
# no other evidence.
_HINTS = (rf"({_SITE})?name", r"wmo|usaf|(?!member)\w+[_.-]id", r"id|code|location([_.-]?id)?")
_LABELS = (*_HINTS, _SITE, rf"{_SITE}(id|code|no|nr|num|number|identifier)|stations_id")
HEIGHT = rf"({_SITE})?(elev(ation)?|alti?(tude)?|height|hgt|level)(_m)?"
_VARIABLE = r"(variable|element|param(eter)?|data_?type|quantity)(_?(name|code|id))?"
_UNIT = r"(.*_)?(units?|uom|einheit|unité)(_of_measure\w*)?"
_UNIT_CELL = r"(?i)(deg(rees?)?[ _]?|°)[cfk]|celsius|fahrenheit|kelvin|mm|inch(es)?|hpa|m/s|knots"
_DECIMAL = r"[-+]?\d*[.,]\d+"
# A word of a longer heading that shows a coordinate, as in Site_Latitude or geoBreite.
_PLACE_WORDS = {"lon": "lon|long|lng|longitude|laenge|länge", "lat": "lat|latitude|breite"}


def declared_roles(columns: Any) -> dict[str, str]:
    """Check the user's `columns`, which is {role: headings}, and return it as {heading: role}."""
    if not isinstance(columns, Mapping | None):
        raise InputError(f"columns is a dict such as {{'station': 'ID'}}, not {columns!r}.")
    declared: dict[str, str] = {}
    for name, headings in (columns or {}).items():
        role = {"label": "station", "date": "time"}.get(name, name)
        declared |= dict.fromkeys(map(str, np.ravel(headings)), one_of("A role", role, ROLES))
    return declared


def in_doubt(table: Table, *roles: str) -> str:
    """Sentences for a refusal: the roles that were found, and how to declare these `roles`."""
    found = ", ".join(f"{c.heading!r}: {c.role or 'not known'}" for c in table.columns[:30])
    flag = " ".join(["--columns", *(f"{role}=HEADING" for role in roles)])
    remedy = as_typed(f"columns={dict.fromkeys(roles, 'HEADING')}", flag)
    return f"Its columns have the roles ({found}). To set a role, pass {remedy}"


def label_rank(column: Column) -> int:
    """How surely a column's heading says that it labels stations, from 0 for not at all to 5."""
    name = plain_heading(column.heading)
    return max(rank * bool(re.fullmatch(names, name)) for rank, names in enumerate(_LABELS, 1))


def find_places(table: Table) -> None:
    """Give the roles lon and lat, if they are not declared. Only a heading can tell them apart."""
    for role in {"lon", "lat"} - set(table.by_role()):
        for column in table.having(None):
            column.role = role if role_of(column.heading) == role else None
    # A longer heading counts only if the other coordinate is found too, and nothing else fits.
    lon, lat = (table.having(role) or _may_be(table, words) for role, words in _PLACE_WORDS.items())
    if len(lon) == len(lat) == 1:
        lon[0].role, lat[0].role = "lon", "lat"


def _may_be(table: Table, names: str) -> list[Column]:
    """The numeric columns with one of the `names` as a word, unless they count west or south."""
    pattern = rf"(?i)(?!.*\b(w|west|s|south)\b).*\b({names})\b"
    spaced = {c: re.sub(r"_|(?<=[a-z])(?=[A-Z])", " ", c.heading) for c in table.having(None)}
    return [c for c, words in spaced.items() if re.match(pattern, words) and c.holds_numbers]


def find_times(table: Table) -> None:
    """Give the roles time, year, month and day, if they are not declared."""

    def give(role: str, candidates: list[Column]) -> None:
        if candidates and not table.having(role):
            candidates[0].role = role

    def headed(role: str) -> list[Column]:
        return [column for column in table.having(None) if role_of(column.heading) == role]

    def evidence(column: Column) -> tuple:
        return column.heading.lower() == "date", column in headed("time"), column.text.nunique()

    if table.having("time"):
        return
    dated = [c for c in table.having(None) if _holds_dates(c) and label_rank(c) < 2]
    give("time", sorted(dated, key=evidence, reverse=True))
    give("year", headed("year"))
    give("month", headed("month"))
    # Under other headings, the year and the month are known by standing side by side.
    for year, month in zip(table.columns, table.columns[1:], strict=False):
        is_free = year.role in (None, "year") and month.role in (None, "month") and not dated
        if is_free and year.matches(r"(1[6-9]|2[01])\d\d") and holds_months(month):
            give("year", [year])
            give("month", [month])
    if table.having("year") and table.having("month"):
        give("day", [c for c in headed("day") if c.mostly_matches(r"([0-2]?\d|3[01])(\.0)?|")])
    else:  # decimal years, or else a column with a bad date to report
        give("time", [c for c in headed("time") if c.text.str.contains(r"\d\d\d|[-/.]").any()])
        give("time", [] if table.having("year") else table.having("month"))


def _holds_dates(column: Column) -> bool:
    """Whether most of a column's first cells are dates. Decimals and small numbers are not."""
    cells, number = column.text.iloc[:1000].unique()[:20], rf"{_DECIMAL}|(?!1[6-9]|2[01])\d+"
    return sum(is_date(c) and not re.fullmatch(number, c) for c in cells) > 0.8 * len(cells)


def find_other_roles(table: Table, wanted: Collection[str], is_one_of_many: bool) -> bool:
    """Give every other column its role, and return whether the rows are at stations.

    The headings in `wanted` are fields. `is_one_of_many` says that other files hold other places,
    one each. A column that holds something, but has no use, gets the role "unused".
    """
    if doubled := [role for role in _SINGLE_ROLES if len(table.having(role)) > 1]:
        problem = f"{table.name} has two columns for {listed(doubled)}."
        raise InputError(f"{problem} {in_doubt(table, *doubled)}.")
    for column in table.having(None):
        is_empty = all(is_missing(cell) or cell == "M" for cell in column.text.unique())
        column.role = "field" if column.heading in wanted else "ignore" if is_empty else None
    at_stations = bool(table.having("station")) or _find_label(table, is_one_of_many)
    # Columns with a heading that means something choose first.
    for column in sorted(table.having(None), key=lambda column: not role_of(column.heading)):
        role = _role_from_content(column, table, at_stations)
        column.role = "unused" if role in _SINGLE_ROLES and table.having(role) else role
    for column in table.having("field"):
        if table.having("variable") and plain_heading(column.heading) in ("value", "data_value"):
            column.role = "value"
    for column in table.having("field") if table.having("value") else ():
        column.role = "unused"
    return at_stations


def groups(*columns: Column) -> np.ndarray:
    """A number for each row, which is the same for rows that agree in all these columns."""
    cells = pd.DataFrame({position: column.text for position, column in enumerate(columns)})
    return cells.groupby(list(cells), sort=False).ngroup().to_numpy()


def _find_label(table: Table, is_one_of_many: bool) -> bool:
    """Give the role station to any column of labels. Return whether the rows are at stations."""
    if not table.having("lon"):
        return False
    lon, lat = (pd.factorize(degrees(table.by_role()[r]), sort=True)[0] for r in ("lon", "lat"))
    sizes, cells = (lon.max() + 1, lat.max() + 1), np.unique(lat * (lon.max() + 1) + lon)
    # A grid has about n_lat * n_lon places. Scattered stations have about as many as latitudes.
    is_sparse = len(cells) < max(1.5 * max(sizes), 0.02 * np.prod(sizes)) and min(sizes) > 1
    # Even where a mask leaves few of a grid's cells, most of those have a neighbour.
    has_neighbours = np.isin(cells + 1, cells).sum() >= 0.7 * (len(cells) - 1)
    is_lattice = has_neighbours and not (is_sparse or is_one_of_many)
    keys = pd.DataFrame({"place": lat * sizes[0] + lon, "time": groups(*table.having(*TIME_ROLES))})
    n_stations = keys.value_counts().groupby("place").max().sum()  # some may share a place
    for column in sorted(table.having(None), key=label_rank, reverse=True):
        rank, name = label_rank(column), plain_heading(column.heading)
        if not rank and (is_lattice or column.mostly_matches(_DECIMAL) or re.match(HEIGHT, name)):
            continue
        rows = keys.assign(label=groups(column)).drop_duplicates()
        n_labels, n_pairs = rows.label.nunique(), len(rows.drop_duplicates(["place", "label"]))
        # A label is at one place at a time, unlike the name of a variable. It repeats, unlike a
        # row number, and a place keeps it, unlike a measurement.
        is_at_one_place = not rows.duplicated(["time", "label"]).any()
        is_label = is_at_one_place and n_pairs < min(len(keys), 1.5 * n_stations)
        # With no heading to go by, the evidence must be plain.
        is_plain = 1 < n_pairs == n_labels <= len(rows) / 3 and all(column.text)
        counts_cells = is_lattice and n_labels == len(cells) > 1 and column.matches(r"0|[1-9]\d*")
        if rank > len(_HINTS) or is_label and (rank or is_plain) and not counts_cells:
            column.role = "station"
            return True
    return is_one_of_many or is_sparse and min(sizes) > 2


def _role_from_content(column: Column, table: Table, at_stations: bool) -> str:
    """The role of a column that is not the label, the place or the date."""
    name, hint, cells = plain_heading(column.heading), role_of(column.heading), groups(column)
    n_values, is_text = cells.max() + 1, not column.holds_numbers
    may_be_detail = at_stations and (label_rank(column) or re.fullmatch(HEIGHT, name))
    if n_values > 20 and column.mostly_matches(_DECIMAL) and not (hint or may_be_detail):
        return "field"  # the usual case, which is decided early because the tests below are slow
    place = groups(*table.having("station") or table.having("lon", "lat"))
    keys = groups(*table.having(*(role for role in _SINGLE_ROLES if role != "value")))
    rows = pd.DataFrame({"file": column.lines.index, "key": keys, "cell": cells})
    # Whether many rows would be repeats of others without this column.
    is_needed = rows.duplicated(["file", "key"]).mean() - rows.duplicated().mean() > 0.2
    # A station's height or name may change a few times in a long record.
    per_place = rows.cell.groupby(place).nunique()
    is_steady = per_place.mean() <= min(1.25 + len(rows) / len(per_place) / 50, 4)
    is_counter = "unnamed" in name or hint == "row" and not rows.duplicated(["file", "cell"]).any()
    is_clock = column.matches(r"\d\d?:\d\d.*|[012]?\d([0-5]\d)?(\.0)?|")
    is_clock = is_clock and bool(re.search(r"time|hour|^hr$|^hh|zeit|heure|hora", name))
    repeats_the_time = is_clock and (hint or n_values == 1) or hint in TIME_ROLES and n_values == 1
    is_flag = re.search(FLAG_NAME, name) or re.match(r"Q\w", column.heading) and n_values < 7
    names_variables = re.fullmatch(_VARIABLE, name) or hint == "variable" and not at_stations
    evidence = {  # the first that holds decides
        "hour": is_clock and is_needed,
        "ignore": is_counter and column.matches(r"\d*") or repeats_the_time,
        "lev": hint == "lev" and not is_text and (is_needed or n_values == 1),
        "member": hint == "member" and (is_needed or n_values == 1),
        "unit": is_text and (re.fullmatch(_UNIT, name) or column.mostly_matches(_UNIT_CELL)),
        "flag": is_flag and (is_text or n_values < 20),
        "variable": is_text
        and is_needed
        or names_variables
        and (is_text or is_needed or is_steady),
        "field": not (is_text or _holds_dates(column) or may_be_detail and is_steady),
        "detail": may_be_detail
        and is_steady
        or (per_place.max() if at_stations else n_values) == 1,
    }
    return next((role for role, holds in evidence.items() if holds), "unused")
