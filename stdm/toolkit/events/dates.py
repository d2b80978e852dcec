"""Check the dates of events, detect when the source rises, and find its level in quiet years.

A date counts as an event only if the source rises then. From the onset of a rise until it has
faded, the source is *elevated*; all other months are *quiet*. Months are given by their index in
the record, which has T of them.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from stdm.data.months import parse_month, span_label
from stdm.errors import InputError, pair, whole_number

MIN_MONTHS, MIN_BEFORE = 36, 12  # months that the record needs: in all, and before an event
MAX_EVENTS = 20
WINDOW = 6  # months on each side of a date, whose means are compared
MIN_Z_SCORE = 5  # a rise is a difference between those means of at least so many robust sds
DATE_TOLERANCE = 2  # months by which a date may miss the onset of its rise
AFTERMATH = 30  # months after a date that are left out of that robust sd
MAX_ELEVATED_MONTHS = 60
ONSET_SHARE, FADED_SHARE = 0.1, 0.05  # shares of a rise's height at which it begins, and has faded
BASELINE_YEARS = 10  # the most years that a baseline averages


class Event(NamedTuple):
    """The month of an event, and the months that its effect is averaged over."""

    onset: int
    period: slice

    @property
    def duration(self) -> int:
        """The number of months from the onset to the end of the period, counting both."""
        return self.period.stop - self.onset


class Rise(NamedTuple):
    """The months in which a rise of the source begins, and passes half of its height."""

    onset: int
    halfway: int

    def matches(self, month: int) -> bool:
        """Whether `month` is close enough to the onset to serve as the date of this rise."""
        earliest, latest = self.onset - DATE_TOLERANCE, self.onset + DATE_TOLERANCE
        return earliest <= month <= max(latest, self.halfway)


def checked_events(record: np.ndarray, dates: list[Any], months: Any) -> list[Event]:
    """The events for the user's `dates` and `months`, given the record's month numbers (T,)."""
    first, last = pair("months", months)
    first = whole_number("The first of months", first, 0)
    last = whole_number("The last of months", last, first)
    onsets = [_checked_onset(record, date) for date in dates]
    if not 0 < len(set(onsets)) == len(onsets) <= MAX_EVENTS:
        raise InputError(f"event must be from 1 to {MAX_EVENTS} different months. Mend the list.")
    if max(onsets) + last >= len(record):
        raise InputError(
            f"The record is too short: it ends {len(record) - 1 - max(onsets)} months after the "
            f"event, and months runs to {last}. Lower it, or give a longer record."
        )
    return [Event(onset, slice(onset + first, onset + last + 1)) for onset in onsets]


def _checked_onset(record: np.ndarray, date: Any) -> int:
    """The index of `date` in the record, which must be long enough for an event then."""
    onset = int(parse_month("event", date) - record[0])
    if onset != parse_month("event", date, bare_year_means=12) - record[0]:
        raise InputError(f"event needs its month too, as in '1991-06', not {date!r}.")
    if not 0 <= onset < len(record):
        raise InputError(f"The event, {date}, is outside the record, {span_label(record)}. Set it.")
    if onset < MIN_BEFORE or len(record) < MIN_MONTHS:
        raise InputError(
            f"The record, {span_label(record)}, is too short for an event in {date}. It needs "
            f"{MIN_MONTHS} months, {MIN_BEFORE} of them before the event. "
            "Give a longer record, or another event."
        )
    return onset


def confirmed_onsets(events: list[Event], rises: list[Rise]) -> list[int]:
    """The sorted onsets of the events that match a rise. None may lie in another's period."""
    confirmed = sorted(event for event in events if any(r.matches(event.onset) for r in rises))
    for earlier, later in pairwise(confirmed):
        if later.onset < earlier.period.stop:
            raise InputError(
                f"Two events are {later.onset - earlier.onset} months apart, so the earlier one's "
                "period holds the later. End months sooner, or name the earlier alone for both."
            )
    return [event.onset for event in confirmed]


def detect_rises(series: xr.Dataset) -> tuple[list[Rise], np.ndarray]:
    """The source's rises, and a mask (T,) of its elevated months, from `bands.zonal_series`.

    The rises are those of its mean over all latitudes, and any further ones of the band's mean.
    """
    broad = RiseDetector(series.broad.values)
    band = RiseDetector(series.source.values @ series.band_weight.values)
    is_elevated = broad.is_elevated()
    band_only = [rise for rise in band.rises if not is_elevated[rise.halfway :][:WINDOW].any()]
    return sorted(broad.rises + band_only), is_elevated | band.is_elevated()


class RiseDetector:
    """Finds the `rises` in one series (T,) of the source, in any units.

    After the seasonal cycle is removed, each month's *change* is the mean of the WINDOW months that
    begin with it, less the mean of the WINDOW before. A run of large changes is one rise.
    """

    def __init__(self, series: np.ndarray) -> None:
        level = pd.Series(series - _robust_seasonal_cycle(series))
        self._level = level.to_numpy()
        # Reversing the series makes the rolling window look forwards.
        self._mean_after = level[::-1].rolling(WINDOW, 1).mean()[::-1].to_numpy()
        self._mean_before = level.rolling(WINDOW, 1).mean().shift().bfill().to_numpy()
        self._change = self._mean_after - self._mean_before
        is_rising = [change > self._threshold(month) for month, change in enumerate(self._change)]
        # The mask switches at the start and just past the end of each run, so these come in pairs.
        edges = np.flatnonzero(np.diff(is_rising, prepend=False, append=False))
        self.rises = [self._rise(first, stop) for first, stop in edges.reshape(-1, 2)]

    def is_elevated(self) -> np.ndarray:
        """A mask (T,) that is True from each onset until the rise has faded."""
        quiet_levels = {rise.onset: self._mean_before[rise.onset] for rise in self.rises}
        # The record may begin while the source is still elevated by an earlier event.
        if self._mean_after[0] - (quartile := np.quantile(self._level, 0.25)) > self._threshold(0):
            quiet_levels[0] = quartile
        is_elevated = np.zeros(len(self._level), bool)
        for onset, quiet_level in quiet_levels.items():
            excess = self._mean_after[onset:][:MAX_ELEVATED_MONTHS] - quiet_level
            peak = excess[: 3 * WINDOW].argmax()
            is_faded = np.append(excess[peak:] < FADED_SHARE * excess[peak], True)
            # argmax finds the first faded month, or the appended True if the rise never fades.
            is_elevated[onset : onset + peak + is_faded.argmax()] = True
        return is_elevated

    def _threshold(self, month: int) -> float:
        """The change that `month` must exceed to be part of a rise.

        The sd of the changes comes from their median size, which other events hardly affect. The
        months around this one are left out, so that a rise does not raise its own threshold.
        """
        offset = np.arange(len(self._change)) - month
        others = self._change[(offset < -2 * WINDOW) | (offset > AFTERMATH)]
        # For a normal of mean 0, the sd is 1.48 times the median absolute value.
        robust_sd = 1.48 * np.median(np.abs(others if len(others) >= 12 else self._change))
        # The second term keeps every bump of a noiseless series from counting as a rise.
        return max(MIN_Z_SCORE * robust_sd, FADED_SHARE * np.ptp(self._level))

    def _rise(self, first: int, stop: int) -> Rise:
        """Date the rise whose large changes are in first:stop, by going back from its peak."""
        steepest = first + self._change[first:stop].argmax()
        peak = steepest + self._level[steepest:][:WINDOW].argmax()
        excess = self._level[: peak + 1] - self._mean_before[first]

        def crossing(height: float) -> int:
            """The month, `first` or later, from which the excess stays above `height`."""
            return int(max(first, 1 + np.flatnonzero(excess[:-1] <= height).max(initial=-1)))

        # The second term is two robust sds, so that noise does not pass for the onset.
        onset_height = max(ONSET_SHARE * excess[peak], 2 * self._threshold(first) / MIN_Z_SCORE)
        return Rise(crossing(onset_height), crossing(excess[peak] / 2))


def _robust_seasonal_cycle(series: np.ndarray) -> np.ndarray:
    """The seasonal cycle (T,), summed from the median change into each calendar month."""
    calendar_month = np.arange(len(series)) % 12
    steps = pd.Series(series).diff().groupby(calendar_month).median().to_numpy()
    return np.cumsum(steps - steps.mean())[calendar_month]


def baseline(values: np.ndarray, onset: int, is_elevated: np.ndarray) -> np.ndarray:
    """The seasonal cycle of `values` (T, ...) in the last quiet years before `onset`, as (T, ...).

    A calendar month that is never quiet before the onset takes the nearest quiet years after it.
    If it is never quiet at all, it takes the last years before the onset.
    """
    months, means = np.arange(len(values)), []
    preferences = ~is_elevated & (months < onset), ~is_elevated, months < onset
    for calendar_month in range(12):
        candidates = (months[mask & (months % 12 == calendar_month)] for mask in preferences)
        usable = next(filter(len, candidates))  # the first preference that has any months
        nearest = usable[np.abs(usable - onset).argsort()[:BASELINE_YEARS]]
        means.append(values[nearest].mean(axis=0))
    return np.array(means)[months % 12]
