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
from stdm.data.readers.text.inventories import is_inventory, with_places, with_stations_down
from stdm.data.readers.text.reshaping import joined, with_times_down
from stdm.data.readers.text.tables import fields_in
from stdm.errors import InputError, file_path, listed, warn

FILES_AT_ONCE = 300  # about the most that are joined, which bounds the memory used


def read_tables(
    sources: Iterable[Path | pd.DataFrame], columns: Any, places: Any, wanted: Collection[str]
) -> Iterator[tuple[str, xr.Dataset]]:
    """Yield the name and the Dataset of each table, or of each set of tables that were joined.

    `columns` and `places` are as in `open_fields`, and `wanted` has the variables asked for.
    """
    declared, headings = roles.declared_roles(columns), set()
    inventories, small, n_read = [], [], 0
    if places is not None:
        is_frame = isinstance(places, pd.DataFrame)
        inventories.append(_opened(places if is_frame else file_path("places", places), declared))
        headings |= {column.heading for column in inventories[0].columns}
        if len(inventories[0].having("lon", "lat")) != 2:
            problem = f"The places, in {inventories[0].name}, need one lon and one lat."
            raise InputError(f"{problem} {roles.in_doubt(inventories[0], 'lon', 'lat')}.")
    for source in sources:
        table = _opened(source, declared)
        headings |= {column.heading for column in table.columns}
        table = with_times_down(table)
        roles.find_times(table)
        if is_inventory(table):
            inventories.append(table)
        elif table.columns and all(c.text.nunique() == 1 for c in table.having("lon", "lat")):
            small.append(table)  # it has one place, or none
        else:
            n_read += 1
            yield table.name, fields_in(table, wanted)
    if (absent := set(declared) - headings) and headings:
        warn(f"No table has {listed(sorted(absent))}, named in columns.")
    if not (small or n_read) and places is None:  # nothing needs places, so these must be data
        yield from ((table.name, fields_in(table, wanted)) for table in inventories)
    elif (small or n_read) and inventories and all(table.having("lat") for table in small):
        names = listed([table.name for table in inventories])
        warn(f"{names} lists places, but the data have their own.")
    yield from _read_together(small, inventories, wanted)


def _opened(source: Path | pd.DataFrame, declared: dict[str, str]) -> Table:
    """A table with distinct headings, in which the declared roles and the places are marked."""
    if isinstance(source, Path) and not source.is_file():
        raise InputError(f"There is no file {str(source)!r}.")
    table = read_columns(source, declared) if isinstance(source, Path) else frame_columns(source)
    for column in table.columns:
        column.heading = column.heading or f"Unnamed: {column.position}"
        column.role = declared.get(column.heading)
    headings = pd.Index([column.heading for column in table.columns])
    for heading in headings[headings.duplicated()]:
        raise InputError(f"{table.name} has two columns for {heading!r}. Remove or rename one.")
    roles.find_places(table)
    return table


def _read_together(
    tables: list[Table], inventories: list[Table], wanted: Collection[str]
) -> Iterator[tuple[str, xr.Dataset]]:
    """Join the tables that are written alike, add any places that they lack, and read them."""
    inventory = joined(inventories) if inventories else None
    for column in inventory.having(*roles.TIME_ROLES) if inventory else ():
        column.role = "detail"  # such as the date on which a station opened
    groups: dict[str, list[Table]] = {}
    places = {tuple(c.text.iloc[0] for c in table.having("lon", "lat")) for table in tables}
    for table in tables:
        if inventory and not table.having("lat"):
            table = with_stations_down(table, inventory)
        layout = sorted((column.role, column.heading) for column in table.columns if column.role)
        groups.setdefault(repr([layout, table.delimiter, table.codes]), []).append(table)
    for group in groups.values():
        n_parts = len(group) // FILES_AT_ONCE or 1
        for table in (joined(group[part::n_parts]) for part in range(n_parts)):
            if inventory and not table.having("lat"):
                table = with_places(table, inventory)
            yield table.name, fields_in(table, wanted, is_one_of_many=len(places) > 1)
