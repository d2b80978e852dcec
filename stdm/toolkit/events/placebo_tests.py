"""What placebos say of an estimate: its margin, its power, and whether several events agree."""

import warnings

import numpy as np
import xarray as xr
from tqdm import tqdm

from stdm.errors import listed
from stdm.studies.placebos import (
    critical_value,
    detectable_effect,
    p_value,
    placebo_sources,
    short_record_factor,
)
from stdm.toolkit.events.counterfactual import Counterfactual
from stdm.toolkit.events.regression import response

PLANTED_MEMORY, PLANTED_MARGINS = 0.5, 2

# To be judged, a record needs this many months, and this many times those up to the period's end.
JUDGED_MONTHS, JUDGED_SPANS = 72, 4
NO_CLAIM = {"lower": -np.inf, "upper": np.inf, "p_value": np.nan, "detectable": np.inf}
NO_CLAIM |= {"band_lower": -np.inf, "band_upper": np.inf}


class Trials:
    """Results are over the events."""

    def __init__(
        self, world: Counterfactual, count: int, probability: float, seed: int, bar: tqdm
    ) -> None:
        self.world, self.count, self.probability = world, count, probability
        self._seed, self._bar = seed, bar
        self.fits = self._refits(world.y, world.x)
        self.found = world.estimates(self.fits)

    def tests(self) -> dict[str, np.ndarray]:
        mean, placebos = self.found[0], self.found[1:]
        half_width = critical_value(placebos, self.probability)
        return {
            "mean": mean,
            "lower": mean - half_width,
            "upper": mean + half_width,
            "p_value": np.array([p_value(own[0], own[1:]) for own in self.found.T]),
            "detectable": self._detectable(half_width) if self.count else half_width,
        }

    def monthly_margins(self) -> np.ndarray:
        """(E, T)."""
        margins = np.zeros(self.world.departures.shape)
        for number, event in enumerate(self.world.events):
            by_month = self.world.over_band(self.fits, number)[1:]
            margins[number, event.onset :] = critical_value(by_month, self.probability)
        return margins

    def agreement(self) -> dict[str, np.ndarray]:
        """Fit without an event's years, and ask if its source explains what that fit misses."""
        world, rows = self.world, []
        for number, span in enumerate(world.spans):
            others = world.regression(world.y, left_out=span).best(world.x)[None]
            missed = world.y - response(others, world.x)[:, 0]
            own_source = world.excesses[number] * span[:, None, None]
            surprise, by_others = (
                world.estimates(self._refits(missed, x))[:, number]
                for x in (own_source, world.x - own_source)
            )
            # The event's own years err by chance, and so does the others' fit.
            errors = [
                critical_value(found[1:], self.probability) for found in (surprise, by_others)
            ]
            rows.append((world.estimates(others)[0, number], surprise[0], np.hypot(*errors)))
        left_out, miss, tolerance = np.transpose(rows)
        return {
            "left_out": left_out,
            "alone": left_out + miss,
            "tolerance": tolerance,
            "agrees": abs(miss) <= tolerance,
        }

    def _detectable(self, half_width: np.ndarray) -> np.ndarray:
        """Plant an effect of about that size, and try the same placebos again.

        It follows the source's broad mean by a month or two, and opposes what was found.
        """
        world, planted = self.world, np.zeros_like(self.fits[:1])
        lag = min(1, world.events[0].period.stop - world.events[0].onset - 1)
        planted[:, 0], planted[:, lag - 3] = PLANTED_MEMORY, 1
        sizes = world.estimates(planted)[0]
        largest = abs(sizes).argmax()
        scale = -np.copysign(PLANTED_MARGINS * half_width, self.found[0])[largest] / sizes[largest]
        y = world.y + scale * response(planted, world.x)[:, 0]
        by_planting = (world.estimates(self._refits(y, world.x)) - self.found) / (scale * sizes)
        pairs = zip(self.found.T, by_planting.T, strict=True)
        return np.array([detectable_effect(*own, self.probability) for own in pairs])

    def _refits(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The best coefficients with x as the source, and then with each of its placebos."""
        regression = self.world.regression(y)
        fits = [regression.best(x)]
        for _, fake in placebo_sources(x, self.count, np.random.default_rng([self._seed, 1])):
            fits.append(regression.best(fake / short_record_factor(len(x))))
            self._bar.update()
        return np.array(fits)


def judged(result: xr.Dataset, span: int, rises: list[str]) -> xr.Dataset:
    """With a `note`, for a result over `event`. `rises` are the months in which the source does.

    In a short record, every placebo overlaps the event, and they all say much the same.
    """
    n_months, needed = result.time.size, max(JUDGED_MONTHS, JUDGED_SPANS * span)
    result["too_short"] = n_months < needed
    if not result.trial.size:
        note = "No placebo was run, so the interval is unbounded. Do not claim an effect from this."
        return result.assign_attrs(note=note)

    is_judged, notes = result.is_event & ~result.too_short, []
    if result.too_short:
        notes.append(
            f"The record is too short to judge: placebos need {needed} months, and it has "
            f"{n_months}. So the interval is unbounded. Give a longer record, or an earlier period."
        )
    elif not is_judged.all():
        notes.append(_no_event(result, rises))
    for note in notes:
        warnings.warn(note, stacklevel=3)
    for name, value in NO_CLAIM.items():
        result[name] = result[name].where(is_judged, value)
    if is_judged.any():
        notes += _findings(result.sel(event=is_judged), result.event.size)
    return result.assign_attrs(note=" ".join(notes))


def _no_event(result: xr.Dataset, rises: list[str]) -> str:
    remedy = f"It does rise in {listed(rises)}, so set event to one of those."
    if not rises:
        remedy = "It does so nowhere in this record."
    return (
        f"{listed(result.event.values[~result.is_event])} is no event: {result.source!r} does not "
        f"then rise by clearly more than it ordinarily swings. So no effect is claimed, and the "
        f"interval is unbounded. {remedy} If the event lowers it, change its sign."
    )


def _findings(result: xr.Dataset, n_events: int) -> list[str]:
    origin = "one event"
    if n_events > 1:
        origin = "events that share one fitted response, so they do not confirm each other"
    notes = [
        f"The interval answers to {result.trial.size} placebos. This is association under the "
        f"stated controls, from {origin}."
    ]
    for date in result.event.values:
        one = result.sel(event=date)
        if one.lower <= 0 <= one.upper:
            size = f"{one.detectable.item():.2g} {one['mean'].units}".strip()
            reach = f"would find an effect of {size} four times in five, and may miss a smaller one"
            if np.isinf(one.detectable):
                reach = "could not be relied on to find an effect of any size"
            notes.append(
                f"For {date} the result is unclear, which is not no effect: the record {reach}."
            )
        if not one.get("agrees", True):
            notes.append(f"Left out of the fit, {date} does not agree with the other events.")
    return notes
