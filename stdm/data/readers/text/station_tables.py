"""Telling a table of stations from one of a grid, and finding the columns that describe them."""

import re

import numpy as np
import pandas as pd

from stdm.data.readers.networks import place_labels
from stdm.data.readers.text.cells import Column, Numbers, is_missing
from stdm.data.readers.text.columns import Table, plain_heading

_SITE = r"(station|stn|sta|site|gauge)"
# From the surest. On a grid, the last three kinds may be names of rows or of variables.
_LABELS = (
    rf"{_SITE}[_.-]?(id|code|no|nr|num|number|identifier)|stations_id",
    r"station|stn|site|gauge",
    r"id|code|location([_.-]?id)?",
    r"wmo|usaf|(?!member)\w+[_.-]id",
    rf"({_SITE}[_.-]?)?name",
)
_HEIGHT = rf"({_SITE}[_.-]?)?(elev(ation)?|alt(itude)?|height|hgt)(_m)?"


def label_column(table: Table, lon: np.ndarray, lat: np.ndarray) -> tuple[bool, Column | None]:
    """Whether the rows are at stations, and the column that labels those, if there is one."""
    n_lon, n_lat, n_places = (len(pd.unique(axis)) for axis in (lon, lat, lon + 1j * lat))
    is_scattered = min(n_lat, n_lon) > 1 and n_places < max(
        1.5 * max(n_lat, n_lon), 0.02 * n_lat * n_lon
    )
    for rank, pattern in enumerate(_LABELS):
        for column in table.columns:
            if re.fullmatch(pattern, plain_heading(column.heading)) and column.is_filled:
                # Row numbers are all different, and a variable's name is found at every place.
                count = column.text.nunique()
                pairs = pd.unique(column.text + place_labels(lon, lat))
                follows_places = count < len(lon) and len(pairs) < 1.5 * max(count, n_places)
                if rank < 2 or follows_places and (is_scattered or count > n_places):
                    return True, column
    return is_scattered and min(n_lat, n_lon) > 2, None


def station_rows(
    table: Table, label: Column | None, lon: np.ndarray, lat: np.ndarray, numbers: Numbers
) -> tuple[pd.DataFrame, list[Column]]:
    """For each row its station, place and details; and the columns that these came from."""
    rows, used = pd.DataFrame({"station": place_labels(lon, lat), "lon": lon, "lat": lat}), []
    if label is not None:
        label.require(label.text.astype(bool).to_numpy(), "is blank, but every row needs a label")
        rows["station"], used = as_text(label), [label]
    for column in (column for column in table.columns if column is not label and column.is_filled):
        name = plain_heading(column.heading)
        if re.fullmatch(_HEIGHT, name) and column.holds_numbers:
            rows[name] = numbers.read(column)
            rows[name] = rows[name].where(rows[name] > -500)  # lower than any land: a code
            used.append(column)
        elif name.isidentifier() and name not in rows and _describes(column, name, rows.station):
            rows[name] = as_text(column).where(~column.text.map(is_missing))
            used.append(column)
    if label is None:  # stations at one place may still differ in height
        heights = rows.select_dtypes(float).drop(columns=["lon", "lat"])
        for height in heights.columns[:1]:
            is_shared = heights[height].groupby(rows.station).transform("nunique") > 1
            rows.loc[is_shared, "station"] += heights[height][is_shared].map(" {:g}m".format)
    return rows, used


def as_text(column: Column) -> pd.Series:
    """Without what keeps 007 as text in a spreadsheet: '007 or ="007"."""
    codes, cells = pd.factorize(column.text)
    plain = [re.sub(r"""^'|^="(.*)"$""", r"\1", cell) for cell in cells]
    return pd.Series(np.array(plain, object)[codes], dtype=object)


def _describes(column: Column, name: str, station: pd.Series) -> bool:
    """A name or a further label; or other words that each station keeps, such as its country."""
    if name in ("variable", "field", "element", "date", "time", "month", "member"):
        return False
    is_kept = column.text.groupby(station).nunique().le(1)
    if any(re.fullmatch(pattern, name) for pattern in _LABELS):
        return bool(is_kept.mean() > 0.5)
    return (
        bool(is_kept.all()) and not column.holds_numbers and not all(map(is_missing, column.text))
    )
