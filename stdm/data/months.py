"""Months as whole numbers, 12 x year + month - 1, which every calendar agrees on.

So a month number modulo 12 is the calendar month, with 0 for January.
"""

import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stdm.errors import InputError, pair

_EPOCH = 12 * 1970  # January 1970, from which NumPy's dates count


def plain_times(data: Any) -> Any:
    """Replace pandas periods by their starts, and times in a zone by the local clock times."""
    for name, index in data.indexes.items():
        if isinstance(index, pd.PeriodIndex):
            data = data.assign_coords({name: index.to_timestamp().values})
        elif isinstance(index, pd.DatetimeIndex) and index.tz is not None:
            data = data.assign_coords({name: index.tz_localize(None).values})
    return data


def month_numbers(time: xr.DataArray) -> np.ndarray:
    """The month number of each date on a time axis."""
    if "time" in time.indexes and time.name == "time":
        time = plain_times(time).time
    if time.dtype.kind not in "MO" or not hasattr(time, "dt") or time.isnull().any():
        raise InputError(
            f"The time axis must hold a date for every step, but it starts {time.values[:2]}. "
            "Give it CF units such as 'days since 1980-01-01', or assign dates to it."
        )
    return (12 * time.dt.year + time.dt.month - 1).values.astype(int)


def first_days(months: np.ndarray) -> np.ndarray:
    """The date of the first day of each month, in nanoseconds if all the years allow that unit."""
    days = (np.asarray(months) - _EPOCH).astype("datetime64[M]")
    in_pandas_range = np.min(months) >= 12 * 1678 and np.max(months) < 12 * 2262
    return days.astype("datetime64[ns]" if in_pandas_range else "datetime64[s]")


def month_label(month: int) -> str:
    """A month number as text, such as '1991-06'."""
    return f"{month // 12:04d}-{month % 12 + 1:02d}"


def span_label(months: np.ndarray) -> str:
    """The earliest and latest of `months` as text, such as '1984-01 to 1995-12'."""
    return f"{month_label(np.min(months))} to {month_label(np.max(months))}"


def parse_month(name: str, value: Any, bare_year_means: int = 1) -> int:
    """The month number of '1991-06', of a date, or of a year.

    A year alone means its month `bare_year_means`, from 1 to 12. `name` is for the message.
    """
    match = re.fullmatch(r"(\d{4})(?:-(\d\d?)(?:-\d\d?(?:[ T].*)?)?)?", str(value).strip())
    if not match or not 1 <= (month := int(match[2] or bare_year_means)) <= 12:
        raise InputError(f"{name} must be a month written like '1991-06', not {value!r}.")
    return 12 * int(match[1]) + month - 1


def in_period(name: str, period: Any, months: np.ndarray) -> np.ndarray:
    """True for the `months` in `period`, a pair (first, last) with both ends included.

    A period that holds none of them is refused, under the argument's `name`.
    """
    first, last = pair(name, period)
    inside = (months >= parse_month(name, first)) & (months <= parse_month(name, last, 12))
    if not inside.any():
        problem = f"{name} ({first} to {last}) selects no month."
        raise InputError(f"{problem} The data cover {span_label(months)}.")
    return inside
