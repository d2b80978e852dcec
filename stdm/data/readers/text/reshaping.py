"""Turning wide tables, and many small ones, into one long table with a row for each observation.

A table without places gets them from an inventory, which is a table with a row for each station.
"""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from stdm.data.readers.text.cells import Column, is_date
from stdm.data.readers.text.columns import Table, role_of
from stdm.data.readers.text.month_names import month_columns
from stdm.data.readers.text.roles import TIME_ROLES, groups, in_doubt, label_rank
from stdm.errors import InputError


def with_times_down(table: Table) -> Table:
    """The table with a row for each month or date, if it has those across its top."""
    columns = table.having(None)
    if len(dated := [column for column in columns if is_date(column.heading)]) > 2:
        return stacked(table, dated, "time")
    months = month_columns([column.heading for column in columns])
    years = table.having("year") or [c for c in columns if role_of(c.heading) == "year"]
    if len(months) != 12 or not years:
        return table
    order = np.array(list(months.values()))
    if order[0] != 1 and (np.diff(order) % 12 == 1).all():
        raise InputError(
            f"The months across {table.name} do not start in January, so the year of each is in "
            "doubt. Give a row for each month, with its calendar year."
        )
    years[0].role = "year"
    return stacked(table, [columns[position] for position in months], "month")


def stacked(table: Table, across: list[Column], role: str) -> Table:
    """The table with the columns `across` stacked in one, beside their headings, in this `role`.

    The values are named after the file, without any years. A file of one station is more likely
    named after that station, so its values are called "value".
    """
    rows = np.arange(len(across[0].text)).repeat(len(across))
    others = [column.take(rows) for column in table.columns if column not in across]
    lines, headings = across[0].lines.iloc[rows], [column.heading for column in across]
    key = Column.of(role, headings * len(across[0].text), lines)
    is_one_station = len(across) == 1 if role == "station" else len(across[0].text) == 1
    is_one_station |= role == "month" and table.by_role()["year"].text.is_unique
    stem = re.sub(r"[-_ ]*(?<!\d)(1[6-9]|2[01])\d\d(?!\d)", "", Path(table.name).stem).strip("-_ ")
    name = "value" if is_one_station or not stem or stem == "The DataFrame" else stem
    values = Column.of(name, np.column_stack([column.text for column in across]).ravel(), lines)
    key.role, values.role = role, "value"
    return table._replace(columns=[*others, key, values])


def joined(tables: list[Table]) -> Table:
    """The tables, one below another. Where one lacks a column, its cells are blank."""
    lines = pd.concat([table.columns[0].lines for table in tables])
    cells = pd.concat([pd.DataFrame({c.heading: c.text for c in t.columns}) for t in tables])
    cells = cells.reset_index(drop=True).where(cells.notna().values, "")
    originals = {column.heading: column for table in tables for column in table.columns}
    columns = [replace(column, text=cells[name], lines=lines) for name, column in originals.items()]
    name = f"{tables[0].name} with {len(tables) - 1} more" if tables[1:] else tables[0].name
    return tables[0]._replace(name=name, columns=columns)


def is_inventory(table: Table) -> bool:
    """Whether most rows have a place of their own, and are not one month's observations."""
    places = table.having("lon", "lat")
    is_one_month = {column.text.nunique() for column in table.having(*TIME_ROLES)} == {1}
    return (
        len(places) == 2
        and not is_one_month
        and pd.Series(groups(*places)).duplicated().mean() < 0.5
    )


def with_stations_down(table: Table, inventory: Table) -> Table:
    """The table with a row for each station, if it has the inventory's stations across its top."""
    across = [] if table.having("value", "station") else table.having(None)
    headings = _plain(pd.Series([column.heading for column in across], dtype=object))
    is_wide = any(headings.isin(_plain(c.labels)).mean() >= 0.5 for c in _labels(inventory))
    return stacked(table, across, "station") if is_wide else table


def with_places(table: Table, inventory: Table) -> Table:
    """The table with the inventory's places and details in each row.

    Rows are matched by their labels, or else by the name of their file. A station that the
    inventory lacks, or has at two places, is refused.
    """
    if len(inventory.having("lon", "lat")) != 2:
        problem = f"The inventory, {inventory.name}, needs one lon and one lat."
        raise InputError(f"{problem} {in_doubt(inventory, 'lon', 'lat')}.")
    lines = table.columns[0].lines
    stems = Column.of("file", lines.index.map({n: Path(n).stem for n in {*lines.index}}), lines)
    pairs = [(own, other) for own in [*_labels(table), stems] for other in _labels(inventory)]
    if not (pairs := [pair for pair in pairs if _agreement(*pair)]):
        problem = f"No labels in {table.name}, and no file's name, match those in {inventory.name}."
        raise InputError(f"{problem} {in_doubt(table, 'station')}.")
    own, other = max(pairs, key=lambda pair: _agreement(*pair))
    wanted, known = own.labels, other.labels
    if _plain(known).nunique() == known.nunique():  # unless 007 and 7 are different stations
        wanted, known = _plain(wanted), _plain(known)
    is_new_place = ~pd.Series(groups(other, *inventory.having("lon", "lat"))).duplicated()
    other.require(~(known.duplicated() & is_new_place), "is at another place above. Keep one row")
    rows = wanted.map(dict(zip(known, known.index, strict=True)))
    own.require(rows.notna(), f"is not in {inventory.name}. Add it there, or remove its rows")
    own.role, columns = "station", [*table.columns, stems] if own is stems else [*table.columns]
    taken = {other.heading, "Unnamed: 0", *(column.heading for column in columns)}
    for column in inventory.columns:
        if column.heading not in taken:
            columns.append(column.take(rows.to_numpy(int)))
            columns[-1].role = column.role or "detail"
    return table._replace(columns=columns)


def _labels(table: Table) -> list[Column]:
    """The columns that may hold labels: the one declared, or else the first two and any likely."""
    free = table.having(None)
    return table.having("station") or [c for c in free if c in free[:2] or _is_likely(c)]


def _is_likely(column: Column) -> bool:
    """Whether a column is declared or headed as labels, or holds words."""
    return bool(column.role or label_rank(column) or not column.holds_numbers)


def _plain(labels: pd.Series) -> pd.Series:
    """Labels without what programs change in them: letter case, leading zeros and a final .0."""
    plain = {label: label.casefold().removesuffix(".0").lstrip("0") for label in labels.unique()}
    return labels.map(plain).astype(object)


def _agreement(own: Column, other: Column) -> tuple:
    """The evidence that a table's column and an inventory's label the same stations, or ().

    Row numbers and measurements can match small numbers by chance, so headings count for most.
    """
    labels, known = set(_plain(own.labels)), _plain(other.labels)
    n_shared, is_named = len(labels & set(known)), "Unnamed" not in own.heading
    is_match = is_named and n_shared >= len(labels) / 2 and known.nunique() > len(known) / 2
    is_alike = own.heading.lower() == other.heading.lower()
    return (is_alike or _is_likely(own) and _is_likely(other), n_shared) if is_match else ()
