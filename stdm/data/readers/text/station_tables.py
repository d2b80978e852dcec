"""Telling a table of stations from one of a grid, and finding the columns that describe them.

`lon` and `lat` hold a value for each row. A station's "details" are what else describes it, such as
its name, height or country.
"""

import re

import numpy as np
import pandas as pd

from stdm.data.readers.networks import place_labels
from stdm.data.readers.text.cells import Column, NumberFormat, is_missing
from stdm.data.readers.text.columns import Table, plain_heading, role_of

_SITE = r"(station|stn|sta|site|gauge)"
# Headings of a column of station labels, the surest first. On a grid, the last three kinds may
# head the names of rows or of variables instead.
_LABELS = (
    rf"{_SITE}[_.-]?(id|code|no|nr|num|number|identifier)|stations_id",
    r"station|stn|site|gauge",
    r"id|code|location([_.-]?id)?",
    r"wmo|usaf|(?!member)\w+[_.-]id",
    rf"({_SITE}[_.-]?)?name",
)
_HEIGHT = rf"({_SITE}[_.-]?)?(elev(ation)?|alt(itude)?|height|hgt)(_m)?"


def split_off_stations(table: Table) -> tuple[Table, pd.DataFrame | None]:
    """The table without its stations' labels and details, and a DataFrame of those for each row.

    If the rows are not at stations, the result is the whole table and None.
    """
    roles = [role_of(column.heading) for column in table.columns]
    if roles.count("lon") != 1 or roles.count("lat") != 1:
        return table, None
    coordinates = [table.columns[roles.index(role)] for role in ("lon", "lat")]
    numbers = NumberFormat.for_file(coordinates, table.delimiter)
    if numbers.decimal is None:
        numeric = [column for column in table.columns if column.holds_numbers]
        numbers = NumberFormat.for_file(numeric, table.delimiter)
    lon, lat = map(numbers.read_required, coordinates)
    is_at_stations, label = _label_column(table, lon, lat)
    if not is_at_stations:
        return table, None
    rows, used = _station_rows(table, label, lon, lat, numbers)
    return table._replace(columns=[c for c in table.columns if c.position not in used]), rows


def _label_column(table: Table, lon: np.ndarray, lat: np.ndarray) -> tuple[bool, Column | None]:
    """Whether the rows are at stations, and the column that labels the stations, if any."""
    # The numbers of distinct values. A complex number serves as the pair (lon, lat).
    n_lon, n_lat, n_places = (len(pd.unique(axis)) for axis in (lon, lat, lon + 1j * lat))
    # A grid has about n_lat * n_lon places. Scattered stations have about as many as latitudes.
    is_sparse = n_places < max(1.5 * max(n_lat, n_lon), 0.02 * n_lat * n_lon)
    is_scattered = is_sparse and min(n_lat, n_lon) > 1
    for rank, pattern in enumerate(_LABELS):
        for column in table.columns:
            if re.fullmatch(pattern, plain_heading(column.heading)) and column.has_text:
                # A label repeats, unlike a row number, and keeps to about one place, unlike the
                # name of a variable.
                n_labels = column.text.nunique()
                n_pairs = len(pd.unique(column.text + place_labels(lon, lat)))
                follows_places = n_labels < len(lon) and n_pairs < 1.5 * max(n_labels, n_places)
                if rank < 2 or follows_places and (is_scattered or n_labels > n_places):
                    return True, column
    return is_scattered and min(n_lat, n_lon) > 2, None


def _station_rows(
    table: Table, label: Column | None, lon: np.ndarray, lat: np.ndarray, numbers: NumberFormat
) -> tuple[pd.DataFrame, list[int]]:
    """Each row's station, lon, lat and details, and the positions of the columns thus used up.

    Without a `label` column, stations are labelled by their coordinates.
    """
    rows, used = pd.DataFrame({"station": place_labels(lon, lat), "lon": lon, "lat": lat}), []
    if label is not None:
        label.require(label.text.astype(bool).to_numpy(), "is blank, but every row needs a label")
        rows["station"], used = _as_text(label), [label.position]
    for column in (column for column in table.columns if column is not label and column.has_text):
        name = plain_heading(column.heading)
        if re.fullmatch(_HEIGHT, name) and column.holds_numbers:
            rows[name] = numbers.read(column)
            # No land is lower than -500 m, so such a height is a code for a missing value.
            rows[name] = rows[name].where(rows[name] > -500)
            used.append(column.position)
        elif name.isidentifier() and name not in rows and _is_detail(column, name, rows.station):
            rows[name] = _as_text(column).where(~column.text.map(is_missing))
            used.append(column.position)
    if label is None:  # stations at one place may still differ in height
        heights = rows.select_dtypes(float).drop(columns=["lon", "lat"])
        for height in heights.columns[:1]:
            is_shared = heights[height].groupby(rows.station).transform("nunique") > 1
            rows.loc[is_shared, "station"] += heights[height][is_shared].map(" {:g}m".format)
    return rows, used


def _as_text(column: Column) -> pd.Series:
    """The cells without the marks that make a spreadsheet keep 007 as text: '007 or ="007"."""
    inverse, cells = pd.factorize(column.text)
    plain = [re.sub(r"""^'|^="(.*)"$""", r"\1", cell) for cell in cells]
    return pd.Series(np.array(plain, object)[inverse], dtype=object)


def _is_detail(column: Column, name: str, station: pd.Series) -> bool:
    """Whether a column describes the stations, rather than holding data.

    A name or a second label does if it is constant at most stations. Other words, such as a
    country, must be constant at all of them.
    """
    if name in ("variable", "field", "element", "date", "time", "month", "member"):
        return False
    is_constant = column.text.groupby(station).nunique().le(1)
    if any(re.fullmatch(pattern, name) for pattern in _LABELS):
        return bool(is_constant.mean() > 0.5)
    holds_words = not column.holds_numbers and not all(map(is_missing, column.text))
    return holds_words and bool(is_constant.all())
