"""Finding the time columns of a table of indices, and the columns that hold its series.

A table is either long, with a row for each month, or wide, with a row for each year and the months
across. A wide table is reshaped to a long one. The headings decide what a column holds where they
can, and otherwise its cells do. `roles` is {role: column}, as columns.py defines roles.
"""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from stdm.data.readers.text.cells import DECIMAL_YEAR, Column, NumberFormat, is_date, month_of_year
from stdm.data.readers.text.columns import Table, role_of
from stdm.data.readers.text.month_names import month_columns, running_season, single_month
from stdm.errors import InputError, listed, warn

_YEAR = r"[12]\d{3}([.,]0*)?"
_TWO_YEARS = r"[12]\d{3} ?[-/–] ?(\d\d){1,2}"  # such as 1989/90
# Words for years that do not start in January, such as water years.
_NON_CALENDAR_YEAR = r"(water|hydro\w*|abfluss|wasser|fiscal)[ _]?(y|jahr)|^wy(ear|r)?$"
_DATES_ADVICE = "Give a row for each month, with its calendar year and month."


def index_columns(path: Path, table: Table) -> tuple[dict[str, Column], dict[str, Column]]:
    """Sort a table of indices into {role: column} and {name: series}, with a row for each month."""
    if not table.columns:
        raise InputError(f"{path.name} has no rows of dates and numbers. Give a file of indices.")
    columns = [column for column in table.columns if not _holds_row_numbers(column, table)]
    roles = {role: c for c in reversed(columns) if (role := role_of(c.heading)) and c.has_text}
    roles.pop("row", None)
    year = _year_column(columns, roles)
    if year is not None:
        # If the table is wide, its months are among the columns after the year or headed as months.
        after = [c for c in columns if c.position > year.position or single_month(c.heading)]
        if _is_wide(year, after, table):
            before = [c for c in columns if c.position < year.position]
            labels = [column for column in before if not single_month(column.heading)]
            return _wide_to_long(path, table, year, after, labels)

    time = _time_columns(path.name, columns, roles, year)
    roles = {r: c for r, c in roles.items() if r not in ("time", "year", "month")} | time
    used = {column.position for column in roles.values()}
    others = [c for c in columns if c.position not in used and not _repeats_the_time(c, time)]
    values = [column for column in others if column.holds_numbers]
    labels = [column for column in others if column.has_text and not column.holds_numbers]
    series = _named_series(path, values, table.has_header)
    if not {"lev", "member", "lat", "lon"} & set(roles):
        variable = [roles.pop("variable")] if "variable" in roles else []
        series = _split_by_label(series, variable + labels, list(time.values()))
    return roles, series


def _holds_row_numbers(column: Column, table: Table) -> bool:
    """Whether a column only numbers the rows, as R and pandas write them.

    A column headed "Index" does so only if it is the first. A later one is the series itself.
    """
    is_unnamed = table.has_header and role_of(column.heading) == "row"
    is_first = column.position == 0 or column.heading.lower() not in ("", "index")
    is_counter = is_unnamed and is_first and column.matches(r"\d*")
    return is_counter and not column.matches(r"[12]\d{3}(\d\d){0,2}")  # not years, or 199106


def _year_column(columns: list[Column], roles: dict[str, Column]) -> Column | None:
    """The column of years, if there is one.

    The search stops at a column of dates, since data in the thousands after it would look like
    years.
    """
    headed = roles.get("year") or roles.get("time")
    for column in filter(None, (headed, *columns[:3])):
        # The same number in every row, before the dates, is a station's.
        is_label = column is not headed and len(column.text) > 12 and column.text.nunique() == 1
        if is_label and any(map(is_date, (other.text.iloc[0] for other in columns[:3]))):
            continue
        if column.mostly_matches(_YEAR) or _holds_spans(column):
            return column
        if _holds_dates(column):
            break
    return roles.get("year")


def _holds_dates(column: Column) -> bool:
    """Whether most of a column's cells are dates or decimal years."""
    return column.mostly_matches(DECIMAL_YEAR) or column.text[:100].map(is_date).mean() > 0.5


def _holds_spans(year: Column) -> bool:
    """Whether every cell spans two consecutive years, as 1989/90 does.

    There must be several cells, since 2001-02 alone could be a month.
    """
    has_the_form = year.matches(_TWO_YEARS) and len(year.text) > 1
    return has_the_form and all((int(cell[:4]) + 1) % 100 == int(cell[-2:]) for cell in year.text)


def _is_wide(year: Column, after: list[Column], table: Table) -> bool:
    """Whether the table has a row for each year. `after` are the columns that could be months.

    A long table may have as many columns, but then one of them holds the month or the date.
    """
    if table.has_header and month_columns([column.heading for column in after]):
        return True
    near_year = table.columns[max(year.position - 1, 0) : year.position + 2]
    other_roles = {role_of(column.heading) for column in table.columns if column is not year}
    is_long = any(map(holds_months, near_year)) or other_roles & {"month", "time"}
    return not is_long and (year.mostly_matches(_YEAR) or _holds_spans(year))


def holds_months(column: Column) -> bool:
    """Whether over 90% of a column's cells are months, and they vary as months would."""
    months = [single_month(cell) or running_season(cell) for cell in column.text.iloc[:1000]]
    return bool(np.mean(np.array(months) > 0) > 0.9) and len(set(months)) >= min(len(months), 4)


def _time_columns(
    name: str, columns: list[Column], roles: dict[str, Column], year: Column | None
) -> dict[str, Column]:
    """The time columns of a long table, under the roles "year" and "month", or else "time"."""
    adjacent = [column for column in columns if year and abs(column.position - year.position) == 1]
    month = roles.get("month") or next(filter(holds_months, reversed(adjacent)), None)
    if year and month and not year.mostly_matches(r"\d{4}[.,]\d*[1-9]\d*"):  # no fractions
        _require_calendar_years(name, year, month)
        return {"year": year, "month": month}
    headed = [roles[role] for role in ("time", "month", "year") if role in roles]
    for column in sorted((*headed, *columns[:2]), key=lambda column: column.text.nunique() == 1):
        if _holds_dates(column):
            return {"time": column}
    if headed:
        return {"time": headed[0]}  # parsing it will report the cell that is not a date
    raise InputError(
        f"{name} has no column of dates or decimal years, and none of years. Add one, with years "
        "of four digits, or give a year and twelve values on each row."
    )


def _require_calendar_years(name: str, year: Column, month: Column) -> None:
    """Refuse years that do not start in January, as their heading or the rows' order shows."""
    in_order = np.diff(month_of_year(month)) % 12 == 1
    late_start = (year.text.values[1:] != year.text.values[:-1]) & (month_of_year(month)[1:] != 1)
    if re.search(_NON_CALENDAR_YEAR, year.heading.lower()) or in_order.all() and late_start.any():
        raise InputError(f"The years in {name} do not start in January. {_DATES_ADVICE}")


def _repeats_the_time(column: Column, time: dict[str, Column]) -> bool:
    """Whether a column gives the time again, as a decimal year does beside the year and month."""
    years = (time.get("year") or time["time"]).text.str.extract(r"(\d{4})")[0]
    is_dated = column.matches(DECIMAL_YEAR) or role_of(column.heading) in ("time", "year")
    is_same_year = is_dated and (column.text.str.extract(r"(\d{4})")[0] == years).all()
    return bool(is_same_year) or role_of(column.heading) in ("time", "month")


def _named_series(path: Path, columns: list[Column], has_header: bool) -> dict[str, Column]:
    """The columns by name, with a warning for any name that has to be made up.

    A column with no heading is named after the file. A repeated heading is prefixed with the last
    unique one before it, as in "NH Land". A name that is still taken gets the column's number.
    """
    headings = [column.heading for column in columns]
    series: dict[str, Column] = {}
    prefix = ""
    for column in columns:
        name = column.heading
        if not has_header or not name:
            name = path.stem if len(columns) == 1 else f"{path.stem}_{column.position + 1}"
        elif headings.count(name) == 1:
            prefix = name
        elif prefix:
            name = f"{prefix} {name}"
        series[f"{name}_{column.position + 1}" if name in series else name] = column
    if notes := [f"column {c.position + 1} is {n!r}" for n, c in series.items() if n != c.heading]:
        cause = "repeats or lacks some names" if has_header else "has no header"
        warn(f"{path.name} {cause}, so {', '.join(notes)}.")
    return series


def _split_by_label(
    series: dict[str, Column], labels: list[Column], time: list[Column]
) -> dict[str, Column]:
    """Separate indices that are stacked in one column, where a column of words names each row's.

    The first of the `labels` that makes every row's time unique is used. If the times are unique
    already, the `series` are returned as they are, unless the columns are headed as variable and
    value.
    """
    stamps = pd.DataFrame({position: column.text for position, column in enumerate(time)})
    is_one_value = [name.lower() for name in series] == ["value"]
    for label in labels:
        names = label.text.unique()
        is_needed = stamps.duplicated().any() or is_one_value and role_of(label.heading)
        if is_needed and not stamps.assign(label=label.text).duplicated().any():
            plain = label.text.str.normalize("NFKC").str.casefold().str.strip(". ")
            is_consistent = label.text == label.text.groupby(plain).transform("first")
            label.require(is_consistent, "is spelt another way above. Spell each name one way")
            return {
                name if len(series) == 1 else f"{name} {heading}": column.where(label.text == name)
                for name in names
                for heading, column in series.items()
            }
    return series


def _wide_to_long(
    path: Path, table: Table, year: Column, after: list[Column], labels: list[Column]
) -> tuple[dict[str, Column], dict[str, Column]]:
    """Reshape a table with a row for each year, and return what `index_columns` does.

    The months are among the columns `after`. The index is named after the file, unless one of the
    `labels` columns names several indices.
    """
    after = [column for column in after if not column.text.equals(year.text)]
    month_at = _twelve_months(path.name, table, after)
    months, first = np.array(list(month_at.values())), next(iter(month_at.values()))
    starts_late = first != 1 and (np.diff(months) % 12 == 1).all()
    has_spans = _holds_spans(year)
    description = year.heading if table.has_header else table.title
    is_non_calendar = starts_late or re.search(_NON_CALENDAR_YEAR, description.lower())
    # A year may start after January if, and only if, each row names both years.
    if has_spans != bool(starts_late) or is_non_calendar and not has_spans or len(months) > 12:
        raise InputError(
            f"The columns of {path.name} are not a calendar year from January to December, so the "
            "year of each month is in doubt. Write each row's year as both, such as 1989/90, over "
            f"twelve months in order. Or else: {_DATES_ADVICE}"
        )
    year.require(year.text.str.fullmatch(_TWO_YEARS if has_spans else _YEAR), "is not a year")
    years = year.text.str[:4].astype(int).to_numpy()
    labels = [label for label in labels if label.text.nunique() > 1]
    keys = pd.DataFrame({n: column.text for n, column in enumerate([year, *labels])})
    complaint = "repeats the year. If the file holds several tables, save one in a file of its own"
    year.require(~keys.duplicated(), complaint)
    rows = np.arange(len(years)).repeat(12)

    def long_column(heading: str, cells: np.ndarray) -> Column:
        return Column.of(heading, np.ravel(cells).astype(str), year.lines.iloc[rows])

    # In a row such as 1989/90, months earlier in the calendar than the first are in 1990.
    roles = {"year": long_column("year", years[:, None] + has_spans * (months < first))}
    roles["month"] = long_column("month", np.tile(months, len(years)))
    name = path.name.partition(".")[0] or "index"
    values = long_column(name, np.column_stack([after[position].text for position in month_at]))
    labels = [label.take(rows) for label in labels]
    return roles, _split_by_label({name: values}, labels, list(roles.values()))


def _twelve_months(name: str, table: Table, after: list[Column]) -> dict[int, int]:
    """{position in `after`: month from 1 to 12} for the columns of a wide table.

    A header must name the months. Without one, twelve columns are taken for January to December,
    and a thirteenth must be their mean or sum.
    """
    headings = [column.heading for column in after]
    if table.has_header and (months := month_columns(headings)):
        return months
    count = sum(column.has_text for column in after)
    if table.has_header or count not in (12, 13):
        summary = f"are {listed(headings[:4])}, ..." if table.has_header else f"number {count}"
        raise InputError(
            f"{name} has a row for each year, and its other columns {summary}, not the twelve "
            "months. Yearly values cannot be used. If they are months, head them Jan to Dec."
        )
    first = _january_position(name, after[:13]) if count == 13 else 0
    return {first + month - 1: month for month in range(1, 13)}


def _january_position(name: str, columns: list[Column]) -> int:
    """Where January is among thirteen columns, of which the first or last is a mean or a sum.

    The result is 0 if the last column summarises the others in most years, and 1 if the first does.
    """
    numbers = NumberFormat.for_file(columns, " ")
    values = np.column_stack([numbers.read(column) for column in columns])
    fits = []
    for summary, months in ((values[:, -1], values[:, :-1]), (values[:, 0], values[:, 1:])):
        errors = [abs(summary / divisor - months.mean(axis=1)) for divisor in (1, 12)]
        is_close = np.minimum(*errors) <= 0.05 * months.std(axis=1)
        fits.append(is_close.sum() > np.isfinite(values).all(axis=1).sum() / 2)
    if not any(fits):
        raise InputError(
            f"{name} has thirteen values a year, and neither the first nor the last is the mean or "
            "sum of the others, so the months are in doubt. Add a header: Year, Jan to Dec, Other."
        )
    return fits.index(True)
