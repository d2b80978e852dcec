"""Finding the month of each step on a time axis, however the file writes its times.

A month is a whole number, 12 * year + month - 1. A step's "stamp" is its value on the time axis,
and its "bounds" are the start and end of the period that it is a mean over. `attrs` are the
attributes of the time axis, and `label` names the file in messages.
"""

import re
import warnings

import cftime
import numpy as np
import xarray as xr

from stdm.data.months import month_label, month_numbers
from stdm.errors import InputError, warn

_BOUNDS = r"time_?(bnds?|bounds?)"  # the usual names of the variable that holds the bounds
# CF's names for calendars that files spell in other ways, by the first word of the spelling.
_CALENDARS = {"360": "360_day", "365": "noleap", "366": "all_leap", "no": "noleap"}
# A decimal year that falls this little short of a month's start is that start, rounded down.
_ROUNDING_MONTHS = 0.1
# Longer bounds than this are those of a whole file or a climatology, and say nothing of one step.
_MAX_STEP_MONTHS = 13.5
# The units of times that stdm has decoded itself: see `as_times`.
MONTHS = "month numbers"
_EDGE_DAYS = 7  # a stamp this near a month's start or end may belong to the adjacent month
# Pairs of global attributes, in lower case, that give the start and end of a file's period.
_COVERAGE = {"time_coverage_start": "time_coverage_end", "rangebeginningdate": "rangeendingdate"}


def time_steps(dataset: xr.Dataset, label: str) -> tuple[np.ndarray, np.ndarray]:
    """Each time step's month, and its day of that month with the time of day as a fraction."""
    if dataset.time.size == 0:
        raise InputError(f"{label} has no time steps.")
    attrs = dataset.time.attrs
    if attrs.get("units") == MONTHS:
        months, fractions = np.divmod(dataset.time.values, 1)
        days = np.round(1 + 31 * fractions, 6)
        return _move_doubled_stamps(months.astype(int), days, label), days
    by_name = (name for name in map(str, dataset.variables) if re.fullmatch(_BOUNDS, name.lower()))
    bounds = attrs.get("bounds", attrs.get("climatology", next(by_name, None)))
    values = dataset.time.values
    if bounds in dataset.variables:
        values = _centre_in_bounds(values, dataset[bounds], attrs, label)
    time = xr.DataArray(_dates(values, attrs, label), dims="time")
    months, days = month_numbers(time), time.dt.day + time.dt.hour / 24 + time.dt.minute / 1440
    if bounds and bounds not in dataset.variables and (days == 1).all():
        warn(
            f"{label} lacks its time bounds, {bounds!r}, so each stamp is taken to start its "
            "month. If they end it, as CESM's do, every month is one late: keep the bounds."
        )
    return _move_doubled_stamps(months, days.values, label), days.values


def as_times(months: np.ndarray, days: np.ndarray) -> np.ndarray:
    """One number for each month and day of the month, in the units `MONTHS`.

    Every month has 31 days here, so that a climate model's 30 February stays in February.
    """
    return months + (days - 1) / 31


def is_monthly(months: np.ndarray) -> bool:
    """Whether the steps cover several months, most of which have exactly one step."""
    steps = np.unique(months, return_counts=True)[1]
    return len(steps) > 1 and (steps == 1).mean() > 0.5


def steps_per_month(stamps: np.ndarray, months: np.ndarray) -> np.ndarray:
    """The number of steps that a record would have in 28 days of each of `months`, if complete.

    `stamps` (n, 2) has the month and day of its steps, in order. The number follows from the most
    common spacing in the whole record, except in a year that keeps a regular spacing of its own.
    """

    def number(gaps: np.ndarray) -> float:
        if len(gaps) == 0 or np.median(gaps) >= 20:
            return 1
        spacings, counts = np.unique(gaps[gaps < 20], return_counts=True)
        return 28 / spacings[counts.argmax()]

    gaps = np.diff(31 * stamps[:, 0] + stamps[:, 1])
    gaps = np.where(gaps > 0.5, gaps.round(1), gaps.round(4).clip(min=1e-4))
    expected, years = np.full(len(months), float(number(gaps))), stamps[1:, 0] // 12
    for year in np.unique(years):
        own = gaps[years == year]
        if len(own) > 5 and np.mean(np.abs(own / np.median(own) - 1) < 0.1) > 0.5:
            expected[months // 12 == year] = number(own)
    return expected


def _move_doubled_stamps(months: np.ndarray, days: np.ndarray, label: str) -> np.ndarray:
    """The months, after moving a stamp from a month with two into an adjacent month with none.

    Satellite gravity records are monthly, but their stamps are irregular. Only a stamp within a
    week of the empty month is moved.
    """
    months, moved = months.copy(), []
    is_near_an_edge = (days < 1 + _EDGE_DAYS) | (days > 31 - _EDGE_DAYS)
    for step in np.flatnonzero(is_near_an_edge & is_monthly(months)):
        adjacent = months[step] + (1 if days[step] > 15 else -1)
        is_doubled = len(set(np.floor(days[months == months[step]]))) > 1
        if is_doubled and months.min() < adjacent < months.max() and adjacent not in months:
            moved.append(f"one of {month_label(months[step])} is read as {month_label(adjacent)}")
            months[step] = adjacent
    if moved:
        warn(f"{label} has two stamps in some months, and none beside: {', '.join(moved)}.")
    return months


def _centre_in_bounds(
    stamps: np.ndarray, bounds: xr.DataArray, attrs: dict, label: str
) -> np.ndarray:
    """The stamps, with those that lie near an edge of their bounds moved to the middle.

    Some models stamp January's mean on 1 February. Bounds that do not contain most of their stamps
    were never filled in, or belong to other times, so they are ignored with a warning.
    """
    numeric = [values.dtype.kind in "fiu" for values in (stamps, bounds)]
    if bounds.shape in ((len(stamps), 2), (2, len(stamps))) and numeric[0] == numeric[1]:
        start, end = np.sort(bounds.transpose(..., "time").values, axis=0)
        with np.errstate(all="ignore"):
            position = ((stamps - start) / (end - start)).astype(float)  # 0 at start, 1 at end
        inside = np.abs(position - 0.5) < 0.6
        length = np.inf
        if inside.mean() > 0.5:
            length = _median_step_months(start[inside], end[inside], attrs, label)
        if length < _MAX_STEP_MONTHS:
            if length > 1.5:
                warn(
                    f"Each step in {label} is a mean over {length:.0f} months, and is placed in "
                    "the middle one. Such means overstate persistence: give monthly ones."
                )
            at_an_edge = np.abs(position - 0.5) > 0.25
            shifts = (start + (end - start) / 2 - stamps)[inside] * at_an_edge[inside]
            # A stamp outside its bounds is given the median shift of the others.
            centred = stamps + np.sort(shifts)[len(shifts) // 2]
            centred[inside] = stamps[inside] + shifts
            return centred
        if (start == stamps).all() and (end == stamps).all():
            return stamps  # the steps are instants, not means
    warn(f"The time bounds in {label} do not fit its times, so they are ignored. Check its months.")
    return stamps


def _median_step_months(start: np.ndarray, end: np.ndarray, attrs: dict, label: str) -> float:
    """The median time from `start` to `end`, in months."""
    first, last = (xr.DataArray(_dates(edge, attrs, label), dims="time") for edge in (start, end))
    whole_months = month_numbers(last) - month_numbers(first)
    return float(np.median(whole_months + (last.dt.day - first.dt.day) / 30))


def _dates(values: np.ndarray, attrs: dict, label: str) -> np.ndarray:
    """Decode a time axis that holds text, dates, CF offsets, or numbers such as 199106."""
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
            return _dates_from_offsets(values.astype(float), units, str(calendar))
        return _dates_from_digits(values.astype(float), units.lower())
    except (ValueError, OverflowError, TypeError) as error:
        raise InputError(
            f"The times in {label} cannot be read as dates (units {units!r}: {error}). Give them "
            "CF units such as 'days since 1980-01-01', and a CF calendar or none."
        ) from error


def _dates_from_offsets(values: np.ndarray, units: str, calendar: str) -> np.ndarray:
    """Decode times whose units are such as "days since 1980-01-01"."""
    # cftime refuses units of months and years, so those are decoded here.
    if origin := re.match(r"(month|year)s? since (\d+)-?(\d*)-?(\d*)", units.lower()):
        start = 12 * int(origin[2]) + int(origin[3] or 1) - 1 + (int(origin[4] or 1) - 1) / 31
        if origin[1] == "year":
            return _dates_from_months(np.floor(start + 12 * values + _ROUNDING_MONTHS))
        return _dates_from_months(np.floor(start + values + 1e-3))
    # Drop any time zone. Converted to UTC, a month's first hour might lie in the month before.
    units = re.sub(r"(:\d+(\.\d+)?) ?(UTC|GMT)?[+-]\d\d?(:?\d\d)?$", r"\1", units)
    calendar = calendar.lower().strip()
    calendar = _CALENDARS.get(re.split("[_ -]", calendar)[0], calendar)
    with warnings.catch_warnings(action="ignore", category=cftime.CFWarning):
        from_zero = bool(re.search(r"since 0+-", units))
        return cftime.num2date(values, units, calendar, has_year_zero=from_zero or None)


def _dates_from_digits(values: np.ndarray, units: str) -> np.ndarray:
    """Decode numbers such as 19910615, 199106 and 1991.458. Units such as "days" are refused."""
    if re.fullmatch(r"(second|minute|hour|day|month)s?", units):
        raise ValueError("they count from no stated date")
    if units == "yyyy.mm":
        values = np.rint(100 * values)
    if (values >= 100_001).all():  # yyyymm or yyyymmdd, from January 1000 on
        dates = [date_from_text(f"{int(value)}") for value in values]
        hours = [int(24 * (value % 1)) for value in values]
        return np.array([date.replace(hour=hour) for date, hour in zip(dates, hours, strict=True)])
    is_year = re.search("year|yr", units) or (values % 1).any()
    counts_backwards = re.search(r"b\.?p|before|ago", units)
    if not is_year or counts_backwards or values.min() < 1000 or values.max() > 3000:
        raise ValueError("they are not dates, or decimal years")
    is_sub_monthly = len(values) > 1 and np.median(np.abs(np.diff(values))) <= 0.07  # in years
    starts = np.floor(12 * values + (0 if is_sub_monthly else _ROUNDING_MONTHS))
    return _dates_from_months(np.maximum(12 * values, starts))


def _dates_from_months(months: np.ndarray) -> np.ndarray:
    """Dates in a 360-day calendar, from month numbers that may have a fraction."""
    return cftime.num2date(30 * months, "days since 0000-01-01", "360_day")


def date_from_text(text: str | bytes) -> cftime.datetime:
    """Parse 1991-06, 1991-06-15T12:00 or 19910615, in a calendar that always has 29 February."""
    text = text.decode() if isinstance(text, bytes) else text
    pattern = r"\s*(\d{4})[-/]?(\d\d)(?:[-/]?(\d\d)(?:[T _]?(\d\d).*|\D.*)?)?\s*"
    if not (parts := re.fullmatch(pattern, text)):
        raise ValueError(f"{text!r} is not written as year, month and day")
    year, month, day, hour = int(parts[1]), int(parts[2]), int(parts[3] or 1), int(parts[4] or 0)
    if month == 2 and day == 30:  # of a 360-day calendar
        day, hour = 29, 23
    return cftime.DatetimeAllLeap(year, month, max(day, 1), hour)


def covered_date(attrs: dict) -> cftime.datetime | None:
    """The middle of the period that a file's global `attrs` say it covers.

    This dates a file that holds one map and no time axis. The result is None if the attributes give
    no readable period, or one of over 35 days.
    """
    attrs = {str(name).lower(): str(value) for name, value in attrs.items()}
    for start_name, end_name in _COVERAGE.items():
        if start_name in attrs:
            try:
                start = date_from_text(attrs[start_name])
                end = date_from_text(attrs.get(end_name, attrs[start_name]))
            except ValueError:
                return None
            return start + (end - start) / 2 if (end - start).days <= 35 else None
    return None
