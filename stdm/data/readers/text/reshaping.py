"""Turning wide tables, and many small ones, into one long table with a row for each observation."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from stdm.data.readers.text.cells import Column, is_date
from stdm.data.readers.text.columns import Table
from stdm.data.readers.text.headers import role_of
from stdm.data.readers.text.month_names import month_columns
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
