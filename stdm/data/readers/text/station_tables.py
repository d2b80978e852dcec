"""The label, place and details of the station in each row of a table.

A station's "details" are what else describes it, such as its name, height or country.
"""

import re
from contextlib import suppress

import pandas as pd

from stdm.data.readers.networks import place_labels
from stdm.data.readers.text.cells import NumberFormat, is_missing
from stdm.data.readers.text.columns import Table
from stdm.data.readers.text.headers import plain_heading
from stdm.data.readers.text.roles import HEIGHT, degrees, label_rank
from stdm.errors import InputError


def station_rows(table: Table) -> pd.DataFrame:
    """Each row's station, lon, lat and details. Without labels, stations go by their places."""
    roles = table.by_role()
    lon, lat = degrees(roles["lon"]), degrees(roles["lat"])
    rows = pd.DataFrame({"station": place_labels(lon, lat), "lon": lon, "lat": lat})
    if label := roles.get("station"):
        label.require(label.text.astype(bool).to_numpy(), "is blank, but every row needs a label")
        rows["station"] = label.labels
    for column in table.having("detail"):
        name = re.sub(r"\W+", "_", plain_heading(column.heading)).strip("_") or "detail"
        while name in (*rows, "time"):
            name = "station_name" if name == "station" else f"station_{name}"
        blanks = list(filter(is_missing, column.text.unique()))
        rows[name] = column.labels.where(~column.text.isin(blanks))
        is_code = label_rank(column) or any(re.match(r"0\d", c) for c in column.text.unique())
        with suppress(InputError):  # then it stays text
            if column.holds_numbers and (not is_code or re.fullmatch(HEIGHT, name)):
                columns = [*table.having("lon", "lat"), column]
                rows[name] = NumberFormat.for_file(columns, table.delimiter).read(column)
        if re.fullmatch(HEIGHT, name) and rows[name].dtype == float:
            # No land is lower than -500 m, so such a height is a code for a missing value.
            rows[name] = rows[name].where(rows[name] > -500)
            if not label:  # stations at one place may still differ in height
                is_shared = rows[name].groupby(rows.station).transform("nunique") > 1
                rows.loc[is_shared, "station"] += rows[name][is_shared].map(" {:g}m".format)
    return rows
