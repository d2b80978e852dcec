"""Months as whole numbers (12 x year + month - 1), which every calendar agrees on."""

import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stdm.errors import InputError, pair

_EPOCH = 12 * 1970


def plain_times(data: Any) -> Any:
    """With periods as their starts, and times in a zone as its clocks showed them."""
    for name, index in data.indexes.items():
        if isinstance(index, pd.PeriodIndex):
            data = data.assign_coords({name: index.to_timestamp().values})
        elif isinstance(index, pd.DatetimeIndex) and index.tz is not None:
            data = data.assign_coords({name: index.tz_localize(None).values})
    return data


def month_numbers(time: xr.DataArray) -> np.ndarray:
    """The month of each stamp on a time axis."""
    if "time" in time.indexes and time.name == "time":
        time = plain_times(time).time
    if time.dtype.kind not in "MO" or not hasattr(time, "dt") or time.isnull().any():
        raise InputError(
            f"The time axis must hold a date for every step, but it starts {time.values[:2]}. "
            "Give it CF units such as 'days since 1980-01-01', or assign dates to it."
        )
    return (12 * time.dt.year + time.dt.month - 1).values.astype(int)


def first_days(months: np.ndarray) -> np.ndarray:
    days = (np.asarray(months) - _EPOCH).astype("datetime64[M]")
    in_pandas_range = np.min(months) >= 12 * 1678 and np.max(months) < 12 * 2262
    return days.astype("datetime64[ns]" if in_pandas_range else "datetime64[s]")


def month_label(month: int) -> str:
    return f"{month // 12:04d}-{month % 12 + 1:02d}"


def span_label(months: np.ndarray) -> str:
    return f"{month_label(np.min(months))} to {month_label(np.max(months))}"


def parse_month(name: str, value: Any, bare_year_means: int = 1) -> int:
    """Read '1991-06', a date, or a year."""
    match = re.fullmatch(r"(\d{4})(?:-(\d\d?)(?:-\d\d?(?:[ T].*)?)?)?", str(value).strip())
    if not match or not 1 <= (month := int(match[2] or bare_year_means)) <= 12:
        raise InputError(f"{name} must be a month written like '1991-06', not {value!r}.")
    return 12 * int(match[1]) + month - 1


def in_period(name: str, period: Any, months: np.ndarray) -> np.ndarray:
    """Which of `months` lie in (first, last), both included."""
    first, last = pair(name, period)
    inside = (months >= parse_month(name, first)) & (months <= parse_month(name, last, 12))
    if not inside.any():
        raise InputError(
            f"{name} ({first} to {last}) selects no month. The data cover {span_label(months)}."
        )
    return inside
