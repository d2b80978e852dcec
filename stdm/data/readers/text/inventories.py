"""Giving a table of values its places, from an inventory: a table with a row for each station."""

from dataclasses import replace
from pathlib import Path

import pandas as pd

from stdm.data.readers.text.cells import Column
from stdm.data.readers.text.columns import Table
from stdm.data.readers.text.headers import plain_heading
from stdm.data.readers.text.reshaping import stacked
from stdm.data.readers.text.roles import TIME_ROLES, in_doubt, label_rank
from stdm.errors import InputError


def is_inventory(table: Table) -> bool:
    """Whether most rows have a place of their own, and are not one month's observations."""
    places = pd.DataFrame({column.role: column.text for column in table.having("lon", "lat")})
    is_one_month = {column.text.nunique() for column in table.having(*TIME_ROLES)} == {1}
    is_stacked = bool(table.having("value"))
    return (
        len(places.columns) == 2
        and places.duplicated().mean() < 0.5
        and not (is_one_month or is_stacked)
    )


def with_stations_down(table: Table, inventory: Table) -> Table:
    """The table with a row for each station, if it has the inventory's stations across its top."""
    across = table.having(None)
    headings = _plain(pd.Series([column.heading for column in across], dtype=object))
    shares = [headings.isin(_plain(column.labels)).mean() for column in _labels(inventory)]
    is_wide = across and max(shares, default=0) >= 0.5 and not table.having("value", "station")
    return stacked(table, across, "station") if is_wide else table


def with_places(table: Table, inventory: Table) -> Table:
    """The table with the inventory's places and details in each row.

    Rows are matched by their labels, or else by the name of their file. A station that the
    inventory lacks, or has at two places, is refused.
    """
    lines = table.columns[0].lines
    stems = Column.of(
        "file name", lines.index.map({n: Path(n).stem for n in {*lines.index}}), lines
    )
    pairs = [(own, other) for own in [*_labels(table), stems] for other in _labels(inventory)]
    own, other = max(pairs, key=lambda pair: _agreement(*pair), default=(stems, stems))
    if other is stems or not _agreement(own, other)[0]:
        raise InputError(
            f"No labels in {table.name}, and no name of a file, match a column of "
            f"{inventory.name}. {in_doubt(table, 'station')}."
        )
    wanted, listed = own.labels, other.labels
    if _plain(listed).nunique() == listed.nunique():  # unless 007 and 7 are different stations
        wanted, listed = _plain(wanted), _plain(listed)
    places = pd.DataFrame({column.role: column.text for column in inventory.having("lon", "lat")})
    is_moved = listed.duplicated() & ~places.assign(label=listed).duplicated()
    other.require(~(is_moved & listed.isin(wanted)), "is at another place above. Keep one row")
    rows = wanted.map(dict(zip(listed, range(len(listed)), strict=True)))
    own.require(rows.notna(), f"is not in {inventory.name}. Add it there, or remove its rows")
    taken = {other.heading, *(column.heading for column in table.columns)}
    added = [
        replace(column, role=column.role if column.role in ("lon", "lat") else "detail")
        for column in inventory.columns
        if column.heading not in taken
        and column.role != "ignore"
        and "Unnamed" not in column.heading
    ]
    own.role = "station"
    columns = [
        *table.columns,
        *[stems] * (own is stems),
        *(c.take(rows.to_numpy(int)) for c in added),
    ]
    return table._replace(columns=columns)


def _labels(table: Table) -> list[Column]:
    """The columns that may hold labels: the one declared, or else the first and any so headed."""
    free = table.having(None)
    return table.having("station") or [
        column
        for column in free
        if column in free[:2] or label_rank(column) or not column.holds_numbers
    ]


def _plain(labels: pd.Series) -> pd.Series:
    """Labels without what programs change in them: letter case, leading zeros and a final .0."""
    plain = {label: label.casefold().removesuffix(".0").lstrip("0") for label in labels.unique()}
    return labels.map(plain).astype(object)


def _agreement(own: Column, other: Column) -> tuple[bool, bool, int, bool]:
    """The evidence that a column of values and one of an inventory label the same stations."""
    labels, listed = set(_plain(own.labels)), _plain(other.labels)
    n_shared = len(labels & set(listed))
    is_match = n_shared >= len(labels) / 2 and listed.nunique() > len(listed) / 2
    is_alike = plain_heading(own.heading) == plain_heading(other.heading)
    # Row numbers and measurements can match small numbers by chance, so headings count for more.
    is_headed = all(c.role or label_rank(c) or not c.holds_numbers for c in (own, other))
    is_row_number = "Unnamed" in own.heading and "Unnamed" in other.heading
    return is_match and not is_row_number, bool(is_headed or is_alike), n_shared, is_alike
