"""The month of each step on a time axis, however the file spells it."""

import re
import warnings

import cftime
import numpy as np
import xarray as xr

from stdm.data.months import month_label, month_numbers
from stdm.errors import InputError

_BOUNDS = r"time_?(bnds?|bounds?)"
_CALENDARS = {"360": "360_day", "365": "noleap", "366": "all_leap", "no": "noleap"}
# A decimal year this far short of a month's start, in months, is that start, rounded.
_ROUNDING = 0.1
# Months. Longer bounds are those of a whole file or a climatology, and say nothing of one step.
_LONGEST_STEP = 13.5
_NEAR_DAYS = 7  # of a month's edge


def time_steps(dataset: xr.Dataset, label: str) -> tuple[np.ndarray, np.ndarray]:
    """Each step's month, and its day of that month with the fraction."""
    if dataset.time.size == 0:
        raise InputError(f"{label} has no time steps.")
    attrs = dataset.time.attrs
    usual = (str(name) for name in dataset.variables if re.fullmatch(_BOUNDS, str(name).lower()))
    bounds = attrs.get("bounds", attrs.get("climatology", next(usual, None)))
    values = dataset.time.values
    if bounds in dataset.variables:
        values = _inside_bounds(values, dataset[bounds], attrs, label)
    time = xr.DataArray(_dates(values, attrs, label), dims="time")
    months, days = month_numbers(time), time.dt.day + time.dt.hour / 24 + time.dt.minute / 1440
    if bounds and bounds not in dataset.variables and (days == 1).all():
        warnings.warn(
            f"{label} lacks its time bounds, {bounds!r}, so each stamp is taken to start its "
            "month. If they end it, as CESM's do, every month is one late: keep the bounds.",
            stacklevel=4,
        )
    return _spread(months, days.values, label), days.values


def as_dates(months: np.ndarray, days: np.ndarray) -> np.ndarray:
    """Days last 21 hours, so that a model's 30 February stays in February."""
    starts = (months - 12 * 1970).astype(int).astype("datetime64[M]").astype("datetime64[s]")
    return starts + np.rint((days - 1) * 21 * 3600).astype("timedelta64[s]")


def is_monthly(months: np.ndarray) -> bool:
    """Whether the usual month has one step, though a few may have more."""
    steps = np.unique(months, return_counts=True)[1]
    return len(steps) > 1 and (steps == 1).mean() > 0.5


def _spread(months: np.ndarray, days: np.ndarray, label: str) -> np.ndarray:
    """Gravity records stamp some months twice. A stamp near a month that has none goes there."""
    months, moved = months.copy(), []
    is_near_an_edge = (days < 1 + _NEAR_DAYS) | (days > 31 - _NEAR_DAYS)
    for step in np.flatnonzero(is_near_an_edge & is_monthly(months)):
        beside = months[step] + (1 if days[step] > 15 else -1)
        is_doubled = len(set(np.floor(days[months == months[step]]))) > 1
        if is_doubled and months.min() < beside < months.max() and beside not in months:
            moved.append(f"one of {month_label(months[step])} is read as {month_label(beside)}")
            months[step] = beside
    if moved:
        note = f"{label} has two stamps in some months, and none in the month beside"
        warnings.warn(f"{note}: {', '.join(moved)}.", stacklevel=5)
    return months


def _inside_bounds(stamps: np.ndarray, bounds: xr.DataArray, attrs: dict, label: str) -> np.ndarray:
    """Some models stamp January's mean on 1 February. A stamp at an edge moves to the middle.

    Bounds that do not hold their stamps were never filled in, or belong to other times.
    """
    numeric = [values.dtype.kind in "fiu" for values in (stamps, bounds)]
    if bounds.shape in ((len(stamps), 2), (2, len(stamps))) and numeric[0] == numeric[1]:
        start, end = np.sort(bounds.transpose(..., "time").values, axis=0)
        with np.errstate(all="ignore"):
            place = ((stamps - start) / (end - start)).astype(float)
        good = np.abs(place - 0.5) < 0.6
        holds = good.mean() > 0.5
        length = _months_between(start[good], end[good], attrs, label) if holds else np.inf
        if length < _LONGEST_STEP:
            if length > 1.5:
                warnings.warn(
                    f"Each step in {label} is a mean over {length:.0f} months, and is placed in "
                    "the middle one. Such means overstate persistence: give monthly ones.",
                    stacklevel=5,
                )
            return _centred(stamps, start + (end - start) / 2, good, np.abs(place - 0.5) > 0.25)
        if (start == stamps).all() and (end == stamps).all():
            return stamps  # instants
    warnings.warn(
        f"The time bounds in {label} do not fit its times, so they are ignored. Check its months.",
        stacklevel=5,
    )
    return stamps


def _centred(
    stamps: np.ndarray, middles: np.ndarray, good: np.ndarray, at_an_edge: np.ndarray
) -> np.ndarray:
    shifts = (middles - stamps)[good] * at_an_edge[good]
    moved = stamps + np.sort(shifts)[len(shifts) // 2]  # a bad row follows the others
    moved[good] = stamps[good] + shifts
    return moved


def _months_between(start: np.ndarray, end: np.ndarray, attrs: dict, label: str) -> float:
    """The usual length of a step."""
    first, last = (xr.DataArray(_dates(edge, attrs, label), dims="time") for edge in (start, end))
    whole_months = month_numbers(last) - month_numbers(first)
    return float(np.median(whole_months + (last.dt.day - first.dt.day) / 30))


def _dates(values: np.ndarray, attrs: dict, label: str) -> np.ndarray:
    units = str(attrs.get("units", "")).strip()
    try:
        if values.dtype.kind in "SU" or isinstance(values[0], str | bytes):
            return np.array([date_from_text(text) for text in values.tolist()])
        if values.dtype.kind not in "fiu":
            return values
        if not np.isfinite(values).all():
            raise ValueError("some are missing")
        if " since " in units.lower():
            calendar = attrs.get("calendar", attrs.get("calendar_type", "standard"))
            return _since(values.astype(float), units, str(calendar))
        return _spelt_out(values.astype(float), units.lower())
    except (ValueError, OverflowError, TypeError) as error:
        raise InputError(
            f"The times in {label} cannot be read as dates (units {units!r}: {error}). Give them "
            "CF units such as 'days since 1980-01-01', and a CF calendar or none."
        ) from error


def _since(values: np.ndarray, units: str, calendar: str) -> np.ndarray:
    # cftime refuses months and years.
    if origin := re.match(r"(month|year)s? since (\d+)-?(\d*)-?(\d*)", units.lower()):
        start = 12 * int(origin[2]) + int(origin[3] or 1) - 1 + (int(origin[4] or 1) - 1) / 31
        if origin[1] == "year":
            return _from_months(np.floor(start + 12 * values + _ROUNDING))
        return _from_months(np.floor(start + values + 1e-3))
    # The file's own clock decides the month. In UTC, its first hour may lie in the month before.
    units = re.sub(r"(:\d+(\.\d+)?) ?(UTC|GMT)?[+-]\d\d?(:?\d\d)?$", r"\1", units)
    calendar = calendar.lower().strip()
    calendar = _CALENDARS.get(re.split("[_ -]", calendar)[0], calendar)
    with warnings.catch_warnings(action="ignore", category=cftime.CFWarning):
        from_zero = bool(re.search(r"since 0+-", units))
        return cftime.num2date(values, units, calendar, has_year_zero=from_zero or None)


def _spelt_out(values: np.ndarray, units: str) -> np.ndarray:
    """Numbers such as 19910615, 199106 and 1991.458, unless the units make them a count."""
    if re.fullmatch(r"(second|minute|hour|day|month)s?", units):
        raise ValueError("they count from no stated date")
    if units == "yyyy.mm":
        values = np.rint(100 * values)
    if (values >= 100_001).all():
        dates = [date_from_text(f"{int(value)}") for value in values]
        return np.array(
            [d.replace(hour=int(24 * (v % 1))) for d, v in zip(dates, values, strict=True)]
        )
    is_year = re.search("year|yr", units) or (values % 1).any()
    counts_backwards = re.search(r"b\.?p|before|ago", units)
    if not is_year or counts_backwards or values.min() < 1000 or values.max() > 3000:
        raise ValueError("they are not dates, or decimal years")
    is_daily = len(values) > 1 and np.median(np.abs(np.diff(values))) <= 0.07
    starts = np.floor(12 * values + (0 if is_daily else _ROUNDING))
    return _from_months(np.maximum(12 * values, starts))


def _from_months(months: np.ndarray) -> np.ndarray:
    return cftime.num2date(30 * months, "days since 0000-01-01", "360_day")


def date_from_text(text: str | bytes) -> cftime.datetime:
    """From 1991-06, 1991-06-15T12:00 or 19910615, in a calendar that has every day."""
    text = text.decode() if isinstance(text, bytes) else text
    pattern = r"\s*(\d{4})[-/]?(\d\d)(?:[-/]?(\d\d)(?:[T _]?(\d\d).*|\D.*)?)?\s*"
    if not (parts := re.fullmatch(pattern, text)):
        raise ValueError(f"{text!r} is not written as year, month and day")
    year, month, day, hour = int(parts[1]), int(parts[2]), int(parts[3] or 1), int(parts[4] or 0)
    if month == 2 and day == 30:  # of a 360-day calendar
        day, hour = 29, 23
    return cftime.DatetimeAllLeap(year, month, max(day, 1), hour)


def covered_date(attrs: dict) -> cftime.datetime | None:
    """The middle of the period that a file of one map says it covers, if a month or less."""
    lower = {str(name).lower(): str(value) for name, value in attrs.items()}
    for first, last in (
        ("time_coverage_start", "time_coverage_end"),
        ("rangebeginningdate", "rangeendingdate"),
    ):
        if first in lower:
            try:
                start, end = (
                    date_from_text(lower.get(name, lower[first])) for name in (first, last)
                )
            except ValueError:
                return None
            return start + (end - start) / 2 if (end - start).days <= 35 else None
    return None
