"""Giving a table of values its places, from an inventory: a table with a row for each station."""

from pathlib import Path

import numpy as np
import pandas as pd

from stdm.data.readers.text.cells import Column
from stdm.data.readers.text.columns import Table
from stdm.data.readers.text.reshaping import stacked
from stdm.data.readers.text.roles import TIME_ROLES, groups, in_doubt, label_rank
from stdm.errors import InputError


def is_inventory(table: Table) -> bool:
    """Whether most rows have a place of their own, and are not one month's observations."""
    places = table.having("lon", "lat")
    is_one_month = {column.text.nunique() for column in table.having(*TIME_ROLES)} == {1}
    return len(places) == 2 and not is_one_month and np.median(np.bincount(groups(*places))) < 2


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
