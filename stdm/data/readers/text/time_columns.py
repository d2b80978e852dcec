"""Where a table of indices keeps its time, and which of its columns are the series.

The header decides where it can, and otherwise the cells do.
"""

import re
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from stdm.data.readers.text.cells import DECIMAL_YEAR, Column, Numbers, is_date, month_of_year
from stdm.data.readers.text.columns import Table, role_of
from stdm.data.readers.text.month_names import month_columns, running_season, single_month
from stdm.errors import InputError, listed

_YEAR, _TWO_YEARS = r"[12]\d{3}([.,]0*)?", r"[12]\d{3} ?[-/–] ?(\d\d){1,2}"
_OTHER_YEARS = r"(water|hydro\w*|abfluss|wasser|fiscal)[ _]?(y|jahr)|^wy(ear|r)?$"
_WRITE_DATES = "Give a row for each month, with its calendar year and month."


def as_series(path: Path, table: Table) -> tuple[dict[str, Column], dict[str, Column]]:
    """The columns that have a role, and the series by name, all with a row for each month."""
    if not table.columns:
        raise InputError(f"{path.name} has no rows of dates and numbers. Give a file of indices.")
    columns = [column for column in table.columns if not _numbers_the_rows(column, table)]
    roles = {role: c for c in reversed(columns) if (role := role_of(c.heading)) and c.is_filled}
    roles.pop("ignored", None)
    year = _year_column(columns, roles)
    after = [c for c in columns if year and (c.place > year.place or single_month(c.heading))]
    if year is not None and _has_a_row_a_year(year, after, table):
        labels = [c for c in columns if c.place < year.place and not single_month(c.heading)]
        return _unfolded(path, table, year, after, labels)

    time = _time_columns(path.name, columns, roles, year)
    roles = {r: c for r, c in roles.items() if r not in ("date", "year", "month")} | time
    used = {column.place for column in roles.values()}
    others = [c for c in columns if c.place not in used and not _repeats_the_time(c, time)]
    values = [column for column in others if column.holds_numbers]
    labels = [column for column in others if column.is_filled and not column.holds_numbers]
    series = _named(path, values, table.has_header)
    if not {"lev", "member", "lat", "lon"} & set(roles):
        named = [roles.pop("variable")] if "variable" in roles else []
        series = _by_label(series, named + labels, list(time.values()))
    return roles, series


def _numbers_the_rows(column: Column, table: Table) -> bool:
    """As R and pandas do. A later column called Index is the series itself."""
    is_unnamed = table.has_header and role_of(column.heading) == "ignored"
    is_first = column.place == 0 or column.heading.lower() not in ("", "index")
    return (
        is_unnamed
        and is_first
        and column.matches(r"\d*")
        and not column.matches(r"[12]\d{3}(\d\d){0,2}")
    )


def _year_column(columns: list[Column], roles: dict[str, Column]) -> Column | None:
    """It comes before any dates, for values in the thousands look like years too."""
    headed = roles.get("year") or roles.get("date")
    for column in filter(None, (headed, *columns[:3])):
        if column.mostly(_YEAR) or _are_spans(column):
            return column
        if _is_dated(column):
            break
    return roles.get("year")


def _is_dated(column: Column) -> bool:
    return column.mostly(DECIMAL_YEAR) or column.text[:100].map(is_date).mean() > 0.5


def _are_spans(year: Column) -> bool:
    """As 1989/90 is. Alone, 2001-02 could be a month."""
    is_written_so = year.matches(_TWO_YEARS) and len(year.text) > 1
    return is_written_so and all((int(cell[:4]) + 1) % 100 == int(cell[-2:]) for cell in year.text)


def _has_a_row_a_year(year: Column, after: list[Column], table: Table) -> bool:
    """A table with a row for each month may be as wide, but one of its columns is the month."""
    if table.has_header and month_columns([column.heading for column in after]):
        return True
    is_monthly = any(map(_is_month, table.columns[max(year.place - 1, 0) : year.place + 2]))
    is_monthly |= any(
        role_of(column.heading) in ("month", "date")
        for column in table.columns
        if column is not year
    )
    return not is_monthly and (year.mostly(_YEAR) or _are_spans(year))


def _is_month(column: Column) -> bool:
    months = [single_month(cell) or running_season(cell) for cell in column.text.iloc[:1000]]
    return bool(np.mean(np.array(months) > 0) > 0.9) and len(set(months)) >= min(len(months), 4)


def _time_columns(
    name: str, columns: list[Column], roles: dict[str, Column], year: Column | None
) -> dict[str, Column]:
    beside = [c for c in columns if year and abs(c.place - year.place) == 1 and _is_month(c)]
    month = roles.get("month") or next(reversed(beside), None)
    if year and month and not year.mostly(r"\d{4}[.,]\d*[1-9]\d*"):
        _require_calendar_years(name, year, month)
        return {"year": year, "month": month}
    hinted = [roles[role] for role in ("date", "month", "year") if role in roles]
    for column in (*hinted, *columns[:2]):
        if _is_dated(column):
            return {"date": column}
    if hinted:
        return {"date": hinted[0]}  # which will say what is wrong with it
    raise InputError(
        f"{name} has no column of dates or decimal years, and none of years. Add one, with years "
        "of four digits, or give a year and twelve values on each row."
    )


def _require_calendar_years(name: str, year: Column, month: Column) -> None:
    in_order = np.diff(month_of_year(month)) % 12 == 1
    turns = (year.text.values[1:] != year.text.values[:-1]) & (month_of_year(month)[1:] != 1)
    if re.search(_OTHER_YEARS, year.heading.lower()) or in_order.all() and turns.any():
        raise InputError(f"The years in {name} do not start in January. {_WRITE_DATES}")


def _repeats_the_time(column: Column, time: dict[str, Column]) -> bool:
    """As a decimal year does beside the year and month."""
    years = (time.get("year") or time["date"]).text.str.extract(r"(\d{4})")[0]
    is_dated = column.matches(DECIMAL_YEAR) or role_of(column.heading) in ("date", "year")
    is_same_year = is_dated and (column.text.str.extract(r"(\d{4})")[0] == years).all()
    return bool(is_same_year) or role_of(column.heading) in ("date", "month")


def _named(path: Path, columns: list[Column], has_header: bool) -> dict[str, Column]:
    """A repeated heading is told apart by the last one that is not, or else by a number."""
    headings = [column.heading for column in columns]
    series: dict[str, Column] = {}
    group = ""
    for column in columns:
        name = column.heading
        if not has_header or not name:
            name = path.stem if len(columns) == 1 else f"{path.stem}_{column.place + 1}"
        elif headings.count(name) == 1:
            group = name
        elif group:
            name = f"{group} {name}"
        series[f"{name}_{column.place + 1}" if name in series else name] = column
    if made := [f"column {c.place + 1} is {n!r}" for n, c in series.items() if n != c.heading]:
        cause = "repeats or lacks some names" if has_header else "has no header"
        warnings.warn(f"{path.name} {cause}, so {', '.join(made)}.", stacklevel=2)
    return series


def _by_label(
    series: dict[str, Column], labels: list[Column], time: list[Column]
) -> dict[str, Column]:
    """One row for each index and month, where a column of words says which index."""
    stamps = pd.DataFrame({place: column.text for place, column in enumerate(time)})
    is_one_value = [name.lower() for name in series] == ["value"]
    for label in labels:
        names = label.text.unique()
        is_needed = stamps.duplicated().any() or is_one_value and role_of(label.heading)
        if is_needed and not stamps.assign(label=label.text).duplicated().any():
            plain = label.text.str.normalize("NFKC").str.casefold().str.strip(". ")
            is_first = label.text == label.text.groupby(plain).transform("first")
            label.require(
                is_first.to_numpy(), "is spelt another way above. Spell each name one way"
            )
            return {
                name if len(series) == 1 else f"{name} {heading}": column.where(label.text == name)
                for name in names
                for heading, column in series.items()
            }
    return series


def _unfolded(
    path: Path, table: Table, year: Column, after: list[Column], labels: list[Column]
) -> tuple[dict[str, Column], dict[str, Column]]:
    """From a row for each year, with its months across. The index is named after the file."""
    after = [column for column in after if not column.text.equals(year.text)]
    by_place = _twelve_months(path.name, table, after)
    months, first = np.array(list(by_place.values())), next(iter(by_place.values()))
    starts_late = first != 1 and (np.diff(months) % 12 == 1).all()
    is_two_years = _are_spans(year)
    said = year.heading if table.has_header else table.title
    is_other = starts_late or re.search(_OTHER_YEARS, said.lower())
    if is_two_years != bool(starts_late) or is_other and not is_two_years or len(months) > 12:
        raise InputError(
            f"The columns of {path.name} are not a calendar year from January to December, so the "
            "year of each month is in doubt. Write each row's year as both, such as 1989/90, over "
            f"twelve months in order. Or else: {_WRITE_DATES}"
        )
    year.require(year.text.str.fullmatch(_TWO_YEARS if is_two_years else _YEAR), "is not a year")
    years = year.text.str[:4].astype(int).to_numpy()
    labels = [label for label in labels if label.text.nunique() > 1]
    keys = pd.DataFrame({n: column.text for n, column in enumerate([year, *labels])})
    year.require(
        ~keys.duplicated().to_numpy(),
        "repeats the year. If the file holds several tables, save one in a file of its own",
    )

    def column(heading: str, cells: np.ndarray) -> Column:
        return Column.of(
            path.name, heading, np.ravel(cells).astype(str).tolist(), year.lines.repeat(12)
        )

    roles = {
        "year": column("year", years[:, None] + is_two_years * (months < first)),
        "month": column("month", np.tile(months, len(years))),
    }
    name = path.name.partition(".")[0] or "index"
    values = column(name, np.column_stack([after[place].text for place in by_place]))
    named = [replace(values, text=label.text.repeat(12).reset_index(drop=True)) for label in labels]
    return roles, _by_label({name: values}, named, list(roles.values()))


def _twelve_months(name: str, table: Table, after: list[Column]) -> dict[int, int]:
    """By their places in `after`. Twelve columns are months if the header says so, or is absent."""
    headings = [column.heading for column in after]
    if table.has_header and (found := month_columns(headings)):
        return found
    count = sum(column.is_filled for column in after)
    if table.has_header or count not in (12, 13):
        shown = f"are {listed(headings[:4])}, ..." if table.has_header else f"number {count}"
        raise InputError(
            f"{name} has a row for each year, and its other columns {shown}, not the twelve "
            "months. Yearly values cannot be used. If they are months, head them Jan to Dec."
        )
    first = _summary_first(name, after[:13]) if count == 13 else 0
    return {first + month - 1: month for month in range(1, 13)}


def _summary_first(name: str, columns: list[Column]) -> int:
    """Of thirteen, 1 if the first is the mean or sum of the others, and 0 if the last is."""
    numbers = Numbers.for_file(columns, " ")
    values = np.column_stack([numbers.read(column) for column in columns])
    fits = []
    for summary, rest in ((values[:, -1], values[:, :-1]), (values[:, 0], values[:, 1:])):
        errors = [abs(summary / share - rest.mean(axis=1)) for share in (1, 12)]
        is_close = np.minimum(*errors) <= 0.05 * rest.std(axis=1)
        fits.append(is_close.sum() > np.isfinite(values).all(axis=1).sum() / 2)
    if not any(fits):
        raise InputError(
            f"{name} has thirteen values a year, and neither the first nor the last is the mean or "
            "sum of the others, so the months are in doubt. Add a header: Year, Jan to Dec, Other."
        )
    return fits.index(True)
