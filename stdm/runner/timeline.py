"""The event that a study is about, and windows of months around it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from stdm.data.months import (
    first_days,
    in_period,
    month_label,
    month_numbers,
    parse_month,
    span_label,
)
from stdm.errors import InputError

PINATUBO = "1991-06"
# The months that the data must have on each side of an event.
MARGIN = 3


@dataclass(frozen=True)
class Timeline:
    months: np.ndarray
    event: int
    name: str
    is_event: bool = True  # False where the middle of the record only stands in for one

    @classmethod
    def of(cls, y: xr.Dataset, event: Any = None) -> "Timeline":
        """With no `event`: Pinatubo if the data span it, and otherwise their middle month."""
        months = month_numbers(y.time)
        month = parse_month("event", PINATUBO if event is None else event)
        if months[0] + MARGIN <= month <= months[-1] - MARGIN:
            kind = "eruption" if month_label(month) == PINATUBO else "event"
            return cls(months, month, f"the {kind} ({month_label(month)})")
        if event is not None:
            raise InputError(
                f"The event, {event}, needs {MARGIN} months of data on each side, but the data "
                f"cover {span_label(months)}. Set event to a month inside them."
            )
        middle = int(months[len(months) // 2])
        return cls(months, middle, f"the middle of the record ({month_label(middle)})", False)

    @property
    def date(self) -> np.datetime64:
        return first_days(np.array([self.event]))[0]

    @property
    def label(self) -> str:
        return month_label(self.event)

    @property
    def first(self) -> str:
        return month_label(self.months[0])

    def holds(self, first: int, last: int) -> bool:
        """Whether the data have every month from `first` to `last` months after the event."""
        return bool(self.event + first >= self.months[0] and self.event + last <= self.months[-1])

    @staticmethod
    def select(data: Any, window: tuple[str, str]) -> Any:
        """The months of a `window`. pandas cannot slice a model's early years by their names."""
        return data.isel(time=in_period("The window", window, month_numbers(data.time)))

    def covers(self, first: int, last: int) -> bool:
        """Whether the data have any month from `first` to `last` months after the event."""
        return bool(self.event + last >= self.months[0] and self.event + first <= self.months[-1])

    def window(self, first: int, last: int, chosen: Any = None) -> tuple[str, str]:
        """From `first` to `last` months after the event, or else `chosen`, cut to the data."""
        # Clipped, because a model's calendar may start at year 1.
        period = [month_label(int(np.clip(self.event + n, 0, 119_999))) for n in (first, last)]
        inside = self.months[in_period("The window", chosen or period, self.months)]
        return month_label(inside[0]), month_label(inside[-1])
