"""The placebo test of an event's effect: its interval, its power, and whether events agree.

A placebo is a copy of the source that is shifted, reversed or scrambled in time, so that it cannot
have caused anything (`stdm/studies/placebos.py`). Refitting the regression to many placebos shows
how large an estimate can be by chance. Shapes: T months, K zonal means and E events.
"""

import numpy as np
import xarray as xr
from tqdm import tqdm

from stdm.errors import listed, warn
from stdm.studies import placebos
from stdm.toolkit.events.counterfactual import Counterfactual
from stdm.toolkit.events.regression import response

# The artificial effect that measures power: its AR(1) coefficient, and its size in half-widths.
PLANTED_PERSISTENCE, PLANTED_SIZE = 0.5, 2
# To be tested, a record needs this many months, and this many times an event's `duration`. In a
# shorter one every placebo overlaps the event, so they all give much the same estimate.
MIN_TEST_MONTHS, MIN_TEST_DURATIONS = 72, 4
# What the result holds for an event that cannot be tested.
NO_CLAIM = {"lower": -np.inf, "upper": np.inf, "p_value": np.nan, "detectable": np.inf}
NO_CLAIM |= {"band_lower": -np.inf, "band_upper": np.inf}


class PlaceboTest:
    """The regression, fitted to the real source and then to each of `count` placebos.

    `coefficients` (1 + count, 7, K) and the mean effects `estimates` (1 + count, E) both have the
    real source first. The progress `bar` advances with each placebo that is fitted.
    """

    def __init__(
        self, model: Counterfactual, count: int, probability: float, seed: int, bar: tqdm
    ) -> None:
        self.model, self.count, self.probability = model, count, probability
        self._seed, self._bar = seed, bar
        self.coefficients = self._fit_with_placebos(model.y, model.x)
        self.estimates = model.mean_effects(self.coefficients)

    def summary(self) -> dict[str, np.ndarray]:
        """Each event's estimate, interval, p-value and smallest detectable effect, all (E,)."""
        mean, half_width = self.estimates[0], self._half_width(self.estimates)
        return {
            "mean": mean,
            "lower": mean - half_width,
            "upper": mean + half_width,
            "p_value": np.array([placebos.p_value(row[0], row[1:]) for row in self.estimates.T]),
            "detectable": self._detectable(half_width) if self.count else half_width,
        }

    def monthly_half_widths(self) -> np.ndarray:
        """The half-width (E, T) of the interval for each month's effect over the band."""
        half_widths = np.zeros(self.model.departures.shape)
        for index, event in enumerate(self.model.events):
            by_month = self.model.band_effect(self.coefficients, index, stop=None)
            half_widths[index, event.onset :] = self._half_width(by_month)
        return half_widths

    def agreement(self) -> dict[str, np.ndarray]:
        """Cross-validate over the events. Each variable that is returned is (E,).

        The regression is fitted without one event's aftermath. What that fit leaves unexplained is
        then regressed on the event's own excess: if the events agree, this finds next to no effect.
        """
        model, rows = self.model, []
        for index, aftermath in enumerate(model.aftermaths):
            others = model.regression(model.y, aftermath.nonzero()[0]).point_estimate(model.x)[None]
            unexplained = model.y - response(others, model.x)[:, 0]
            excess = model.excesses[index] * aftermath[:, None, None]
            from_event, from_rest = (
                model.mean_effects(self._fit_with_placebos(unexplained, source))[:, index]
                for source in (excess, model.x - excess)
            )
            # Both the event's own years and the fit to the other years err by chance.
            chance_error = np.hypot(self._half_width(from_event), self._half_width(from_rest))
            rows.append((model.mean_effects(others)[0, index], from_event[0], chance_error))
        predicted, discrepancy, tolerance = np.transpose(rows)
        effects = {"left_out": predicted, "alone": predicted + discrepancy}
        return effects | {"tolerance": tolerance, "agrees": abs(discrepancy) <= tolerance}

    def _detectable(self, half_width: np.ndarray) -> np.ndarray:
        """The smallest effect (E,) that the test would find four times in five.

        An artificial effect is added to the target, and the same placebos are fitted again, to see
        how far each estimate moves. That effect lags the source's broad mean by a month or two, and
        has the opposite sign to the real estimate.
        """
        model, planted = self.model, np.zeros_like(self.coefficients[:1])
        lag = min(1, model.events[0].duration - 1)  # 0 if the period is just the event's month
        planted[:, 0] = PLANTED_PERSISTENCE
        planted[:, lag - 3] = 1  # the last three coefficients are those of the broad mean
        sizes = model.mean_effects(planted)[0]
        largest = abs(sizes).argmax()
        # Scale it so that the event that it moves most gets PLANTED_SIZE half-widths.
        scale = -np.copysign(PLANTED_SIZE * half_width, self.estimates[0])[largest] / sizes[largest]
        y = model.y + scale * response(planted, model.x)[:, 0]
        shifts = model.mean_effects(self._fit_with_placebos(y, model.x)) - self.estimates
        by_event = zip(self.estimates.T, (shifts / (scale * sizes)).T, strict=True)
        return np.array([placebos.detectable_effect(*pair, self.probability) for pair in by_event])

    def _half_width(self, estimates: np.ndarray) -> np.ndarray:
        """The interval's half-width, from `estimates` (1 + count, ...) with the real one first."""
        return placebos.critical_value(estimates[1:], self.probability)

    def _fit_with_placebos(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Coefficients (1 + count, 7, K) for the target y: on the source x, then on its placebos.

        Every call uses the same random numbers. Placebos are never shifted by under a year, which
        understates their spread. So each is scaled down a little, which scales its estimate up.
        """
        regression, rng = self.model.regression(y), np.random.default_rng([self._seed, 1])
        fits = [regression.point_estimate(x)]
        for _, placebo in placebos.placebo_sources(x, self.count, rng):
            fits.append(regression.point_estimate(placebo / placebos.short_record_factor(len(x))))
            self._bar.update()
        return np.array(fits)


def with_conclusions(result: xr.Dataset, duration: int, rise_dates: list[str]) -> xr.Dataset:
    """Add `too_short` and the `note` to a result over `event`, and unbound untestable intervals.

    `duration` is that of an `Event`, and `rise_dates` are the months in which the source rises.
    """
    n_months, needed = result.time.size, max(MIN_TEST_MONTHS, MIN_TEST_DURATIONS * duration)
    result["too_short"] = n_months < needed
    if not result.trial.size:
        note = "No placebo was run, so the interval is unbounded. Do not claim an effect from this."
        return result.assign_attrs(note=note)

    is_testable, notes = result.is_event & ~result.too_short, []
    if result.too_short:
        notes.append(
            f"The record is too short to judge: placebos need {needed} months, and it has "
            f"{n_months}. So the interval is unbounded. Give a longer record, or an earlier period."
        )
    elif not is_testable.all():
        notes.append(_no_rise_note(result, rise_dates))
    for note in notes:
        warn(note)
    for name, value in NO_CLAIM.items():
        result[name] = result[name].where(is_testable, value)
    if is_testable.any():
        notes += _findings(result.sel(event=is_testable), result.event.size)
    return result.assign_attrs(note=" ".join(notes))


def _no_rise_note(result: xr.Dataset, rise_dates: list[str]) -> str:
    """The warning for dates at which the source does not rise."""
    remedy = f"It does rise in {listed(rise_dates)}, so set event to one of those."
    if not rise_dates:
        remedy = "It does so nowhere in this record."
    return (
        f"{listed(result.event.values[~result.is_event])} is no event: {result.source!r} does not "
        f"then rise by clearly more than it ordinarily swings. So no effect is claimed, and the "
        f"interval is unbounded. {remedy} If the event lowers it, change its sign."
    )


def _findings(result: xr.Dataset, n_events: int) -> list[str]:
    """The note's sentences on the tested events in `result`, of the `n_events` that were named."""
    origin = "one event"
    if n_events > 1:
        origin = "events that share one fitted response, so they do not confirm each other"
    notes = [
        f"The interval comes from repeating the analysis with {result.trial.size} placebos: copies "
        f"of {result.source} that are shifted, reversed or scrambled in time. This is association "
        f"under the stated controls, from {origin}."
    ]
    for date in result.event.values:
        effect = result.sel(event=date)
        if effect.lower <= 0 <= effect.upper:
            size = f"{effect.detectable.item():.2g} {effect['mean'].units}".strip()
            power = f"would find an effect of {size} four times in five, and may miss a smaller one"
            if np.isinf(effect.detectable):
                power = "could not be relied on to find an effect of any size"
            unclear = f"For {date} the result is unclear, which is not no effect"
            notes.append(f"{unclear}: the record {power}.")
        if not effect.get("agrees", True):
            notes.append(f"Left out of the fit, {date} does not agree with the other events.")
    return notes
