"""When a source rises, and which months are quiet. A date is an event only if it rises then."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from stdm.data.months import parse_month, span_label
from stdm.errors import InputError, pair, whole_number

MIN_BEFORE, MIN_MONTHS, MAX_EVENTS = 12, 36, 20
WINDOW = 6  # months on each side of a date, whose means are compared
CLEARLY = 5  # times the ordinary swing between two such means
LEEWAY = 2  # months by which a date may miss the start of its rise
AFTERMATH, LONGEST_VEIL = 30, 60  # months
ONSET_SHARE, FADED_SHARE = 0.1, 0.05  # of a rise: where its veil begins, and where it ends
BASELINE_YEARS = 10


class Event(NamedTuple):
    """Places in the record."""

    onset: int
    period: slice  # to average over


def events_in(record: np.ndarray, dates: list[Any], months: Any) -> list[Event]:
    first, last = pair("months", months)
    first = whole_number("The first of months", first, 0)
    last = whole_number("The last of months", last, first)
    onsets = [_onset(record, date) for date in dates]
    if not 0 < len(set(onsets)) == len(onsets) <= MAX_EVENTS:
        raise InputError(f"event must be from 1 to {MAX_EVENTS} different months. Mend the list.")
    if max(onsets) + last >= len(record):
        raise InputError(
            f"The record is too short: it ends {len(record) - 1 - max(onsets)} months after the "
            f"event, and months runs to {last}. Lower it, or give a longer record."
        )
    return [Event(onset, slice(onset + first, onset + last + 1)) for onset in onsets]


def real_onsets(events: list[Event], rises: list["Rise"]) -> list[int]:
    """Of those events that a rise follows. None may lie in another's period."""
    real = sorted(
        (e for e in events if any(r.follows(e.onset) for r in rises)), key=lambda e: e.onset
    )
    for earlier, later in pairwise(real):
        if later.onset < earlier.period.stop:
            raise InputError(
                f"Two events are {later.onset - earlier.onset} months apart, so the earlier one's "
                "period holds the later. End months sooner, or name the earlier alone for both."
            )
    return [event.onset for event in real]


def _onset(record: np.ndarray, date: Any) -> int:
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


class Rise(NamedTuple):
    onset: int
    halfway: int

    def follows(self, month: int) -> bool:
        return self.onset - LEEWAY <= month <= max(self.onset + LEEWAY, self.halfway)


class History:
    """Of one series (T,) of the source, in its own units."""

    def __init__(self, series: np.ndarray) -> None:
        level = pd.Series(series - _quiet_seasons(series))
        self._level = level.to_numpy()
        self._ahead = level[::-1].rolling(WINDOW, 1).mean()[::-1].to_numpy()
        self._behind = level.rolling(WINDOW, 1).mean().shift().bfill().to_numpy()
        self._change = self._ahead - self._behind
        is_clear = [change > self._clear(month) for month, change in enumerate(self._change)]
        edges = np.flatnonzero(np.diff(is_clear, prepend=False, append=False))
        self.rises = [self._rise(first, stop) for first, stop in edges.reshape(-1, 2)]

    def veils(self) -> np.ndarray:
        """(T,) True from each onset until it has faded. The record may begin in a veil."""
        floors = {rise.onset: self._behind[rise.onset] for rise in self.rises}
        if self._ahead[0] - (low := np.quantile(self._level, 0.25)) > self._clear(0):
            floors[0] = low
        is_veiled = np.zeros(len(self._level), bool)
        for onset, floor in floors.items():
            excess = self._ahead[onset:][:LONGEST_VEIL] - floor
            peak = excess[: 3 * WINDOW].argmax()
            is_faded = np.append(excess[peak:] < FADED_SHARE * excess[peak], True)
            is_veiled[onset : onset + peak + is_faded.argmax()] = True
        return is_veiled

    def _clear(self, month: int) -> float:
        """The least change that counts. The median passes over other events, but not its own."""
        since = np.arange(len(self._change)) - month
        others = self._change[(since < -2 * WINDOW) | (since > AFTERMATH)]
        swing = 1.48 * np.median(np.abs(others if len(others) >= 12 else self._change))
        # Without noise, every bump would be clear.
        return max(CLEARLY * swing, FADED_SHARE * np.ptp(self._level))

    def _rise(self, first: int, stop: int) -> Rise:
        """Back from its top, through the months that are already up."""
        steepest = first + self._change[first:stop].argmax()
        top = steepest + self._level[steepest:][:WINDOW].argmax()
        excess = self._level[: top + 1] - self._behind[first]

        def passes(height: float) -> int:
            return int(max(first, 1 + np.flatnonzero(excess[:-1] <= height).max(initial=-1)))

        foot = max(ONSET_SHARE * excess[top], 2 * self._clear(first) / CLEARLY)
        return Rise(passes(foot), passes(excess[top] / 2))


def rises_and_veils(series: xr.Dataset) -> tuple[list[Rise], np.ndarray]:
    """Those of the source's broad mean, and any that only the band has."""
    broad = History(series.broad.values)
    in_band, is_veiled = History(series.source.values @ series.band_weight.values), broad.veils()
    further = [rise for rise in in_band.rises if not is_veiled[rise.halfway :][:WINDOW].any()]
    return sorted(broad.rises + further), is_veiled | in_band.veils()


def _quiet_seasons(series: np.ndarray) -> np.ndarray:
    """(T,) the seasonal cycle, from the median change into each calendar month."""
    season = np.arange(len(series)) % 12
    steps = pd.Series(series).diff().groupby(season).median().to_numpy()
    return np.cumsum(steps - steps.mean())[season]


def baseline(values: np.ndarray, onset: int, is_veiled: np.ndarray) -> np.ndarray:
    """(T, ...) each calendar month's mean over its last quiet years before the `onset`.

    Failing those, over any quiet years.
    """
    months, usual = np.arange(len(values)), []
    for season in range(12):
        choices = (~is_veiled & (months < onset), ~is_veiled, months < onset)
        chosen = next(
            found for choice in choices if len(found := months[choice & (months % 12 == season)])
        )
        nearest = chosen[np.abs(chosen - onset).argsort()[:BASELINE_YEARS]]
        usual.append(values[nearest].mean(axis=0))
    return np.array(usual)[months % 12]
