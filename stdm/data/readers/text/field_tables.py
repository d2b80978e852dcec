"""`read_tables`: all the tables of fields that one call was given, as Datasets.

Tables are read together, because one may hold the places for the others, and because many small
files are read faster, and their columns are understood better, as one.
"""

from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from stdm.data.readers.text import roles
from stdm.data.readers.text.columns import Table, frame_columns, read_columns
from stdm.data.readers.text.reshaping import (
    is_inventory,
    joined,
    with_places,
    with_stations_down,
    with_times_down,
)
from stdm.data.readers.text.tables import fields_in
from stdm.errors import InputError, file_path, listed, warn

FILES_AT_ONCE = 300  # about the most that are joined, which bounds the memory used


def read_tables(
    sources: Iterable[Path | pd.DataFrame], columns: Any, places: Any, wanted: Collection[str]
) -> Iterator[tuple[str, xr.Dataset]]:
    """Yield the name and the Dataset of each table, or of each set of tables that were joined.

    `columns` and `places` are as in `open_fields`, and `wanted` has the variables asked for.
    """
    declared, small, has_values = roles.declared_roles(columns), [], False
    inventories = [] if places is None else [_opened(places, declared)]
    headings = {column.heading for table in inventories for column in table.columns}
    for table in (_opened(source, declared) for source in sources):
        headings |= {column.heading for column in table.columns}
        roles.find_times(table := with_times_down(table))
        if is_inventory(table):
            inventories.append(table)
            continue
        has_values = True
        if table.columns and all(c.text.nunique() == 1 for c in table.having("lon", "lat")):
            small.append(table)  # it has one place, or none
        else:
            yield table.name, fields_in(table, wanted)
    if (absent := set(declared) - headings) and headings:
        warn(f"No table has {listed(sorted(absent))}, which columns names.")
    if not has_values and places is None:  # nothing needs places, so these must be data
        yield from ((table.name, fields_in(table, wanted)) for table in inventories)
    elif has_values and inventories and all(table.having("lat") for table in small):
        warn(f"{inventories[0].name} lists places, but is not used: the data have their own.")
    yield from _read_together(small, joined(inventories) if inventories else None, wanted)


def _opened(source: Any, declared: dict[str, str]) -> Table:
    """A table with distinct headings, in which the declared roles and the places are marked."""
    if isinstance(source, pd.DataFrame):
        table = frame_columns(source)
    elif file_path("places", source).is_file():
        table = read_columns(file_path("places", source), declared)
    else:
        raise InputError(f"There is no file {str(source)!r}.")
    for column in table.columns:
        column.heading = column.heading or f"Unnamed: {column.position}"
        column.role = declared.get(column.heading)
        if column.heading in (other.heading for other in table.columns[: column.position]):
            problem = f"{table.name} has two columns for {column.heading!r}."
            raise InputError(f"{problem} Remove or rename one.")
    roles.find_places(table)
    return table


def _read_together(tables: list[Table], inventory: Table | None, wanted: Any) -> Iterator[tuple]:
    """Join the tables that are written alike, add any places that they lack, and read them."""
    for column in inventory.having(*roles.TIME_ROLES) if inventory else ():
        column.role = "detail"  # such as the date on which a station opened
    places = {tuple(c.text.iloc[0] for c in table.having("lon", "lat")) for table in tables}
    alike: dict[str, list[Table]] = {}
    for table in tables:
        if inventory and not table.having("lat"):
            table = with_stations_down(table, inventory)
        layout = sorted((column.role, column.heading) for column in table.columns if column.role)
        alike.setdefault(repr([layout, table.delimiter, table.codes]), []).append(table)
    for group in alike.values():
        n_parts = len(group) // FILES_AT_ONCE or 1
        for table in (joined(group[part::n_parts]) for part in range(n_parts)):
            if inventory and not table.having("lat"):
                table = with_places(table, inventory)
            yield table.name, fields_in(table, wanted, is_one_of_many=len(places) > 1)
