"""The event that a study is about, and windows of months around it.

A month number is 12 * year + (month - 1), so that consecutive months differ by one.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from stdm.data.months import first_days, in_period, month_label, month_numbers, parse_month
from stdm.errors import InputError

PINATUBO = "1991-06"  # the month of the eruption, which is the default event
MARGIN = 3  # months of data that an event needs on each side


@dataclass(frozen=True)
class Timeline:
    """The months of a record, and the month of an event within it.

    Make one with `Timeline.of`.

    Attributes
    ----------
    months : numpy.ndarray
        The months of the record, each as the number 12 * year + (month - 1).
    event : int
        The month of the event, numbered in the same way.
    name : str
        A phrase for captions, such as "the eruption (1991-06)".
    is_event : bool, default True
        False if there is no event, and the middle of the record is used in its place.

    Examples
    --------
    >>> import stdm
    >>> timeline = stdm.runner.Timeline.of(stdm.synthetic_fields(0, 6, 12))
    >>> timeline.name
    'the eruption (1991-06)'
    >>> timeline.window(1, 12)
    ('1991-07', '1992-06')
    """

    months: np.ndarray
    event: int
    name: str
    is_event: bool = True

    @classmethod
    def of(cls, y: xr.Dataset, event: Any = None) -> Timeline:
        """Place an event among the months of a dataset.

        Parameters
        ----------
        y : xarray.Dataset
            Monthly data, with a `time` dimension.
        event : str, optional
            The month of the event, such as "1991-06". By default it is the Pinatubo eruption
            if the data have three months on each side of it, and otherwise their middle month.

        Returns
        -------
        Timeline
            The months of `y`, with the event.

        Raises
        ------
        InputError
            If `event` is not a month with three months of data on each side.
        """
        months = month_numbers(y.time)
        month = parse_month("event", PINATUBO if event is None else event)
        if months[0] + MARGIN <= month <= months[-1] - MARGIN:
            kind = "eruption" if month_label(month) == PINATUBO else "event"
            return cls(months, month, f"the {kind} ({month_label(month)})")
        if event is not None:
            first, last = month_label(months[0]), month_label(months[-1])
            raise InputError(
                f"The event, {event}, needs {MARGIN} months of data on each side, but the data "
                f"cover {first} to {last}. Set event to a month inside them."
            )
        middle = int(months[len(months) // 2])
        return cls(months, middle, f"the middle of the record ({month_label(middle)})", False)

    @property
    def date(self) -> np.datetime64:
        """The first day of the event's month, as a `numpy.datetime64`."""
        return first_days(np.array([self.event]))[0]

    @property
    def label(self) -> str:
        """The event's month as text, such as "1991-06"."""
        return month_label(self.event)

    @property
    def first(self) -> str:
        """The record's first month as text, such as "1984-01"."""
        return month_label(self.months[0])

    def holds(self, first: int, last: int) -> bool:
        """Tell whether the record includes every month of a window around the event.

        Parameters
        ----------
        first, last : int
            The ends of the window, both included, in months after the event. Negative is before.

        Returns
        -------
        bool
            True if the whole window lies within the record.
        """
        return bool(self.event + first >= self.months[0] and self.event + last <= self.months[-1])

    @staticmethod
    def select(data: Any, window: tuple[str, str]) -> Any:
        """Select the months of a window from a dataset.

        Parameters
        ----------
        data : xarray.Dataset or xarray.DataArray
            Monthly data, with a `time` dimension.
        window : (str, str)
            The first and last month, both included, such as ("1991-07", "1992-06").

        Returns
        -------
        xarray.Dataset or xarray.DataArray
            The data in those months.

        Raises
        ------
        InputError
            If the window contains no month of the data.
        """
        # By position, because pandas cannot slice a simulation's early years by their labels.
        return data.isel(time=in_period("The window", window, month_numbers(data.time)))

    def covers(self, first: int, last: int) -> bool:
        """Tell whether the record includes any month of a window around the event.

        Parameters
        ----------
        first, last : int
            The ends of the window, both included, in months after the event. Negative is before.

        Returns
        -------
        bool
            True if the window overlaps the record.
        """
        return bool(self.event + last >= self.months[0] and self.event + first <= self.months[-1])

    def window(self, first: int, last: int, chosen: Any = None) -> tuple[str, str]:
        """Give the first and last month of a window around the event, cut to the record.

        Parameters
        ----------
        first, last : int
            The ends of the window, both included, in months after the event. Negative is before.
        chosen : (str, str), optional
            A first and last month to use instead, such as a notebook's parameter.

        Returns
        -------
        (str, str)
            The first and last of the record's months that lie in the window.

        Raises
        ------
        InputError
            If the window contains no month of the record.
        """
        # Clipped to the years 0 to 9999, because a simulation's calendar may start at year 1.
        period = [month_label(int(np.clip(self.event + n, 0, 119_999))) for n in (first, last)]
        inside = self.months[in_period("The window", chosen or period, self.months)]
        return month_label(inside[0]), month_label(inside[-1])
