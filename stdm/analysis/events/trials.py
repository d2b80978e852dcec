"""What placebos say of an estimate: its margin, its power, and whether several events agree."""

import numpy as np
from tqdm import tqdm

from stdm.analysis.events.counterfactual import Counterfactual
from stdm.analysis.events.placebos import allowance, detectable, margin, p_value, placebo_sources
from stdm.analysis.events.regression import response

PLANTED_MEMORY, PLANTED_MARGINS = 0.5, 2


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
        half_width = margin(placebos, self.probability)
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
            margins[number, event.onset :] = margin(by_month, self.probability)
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
            errors = [margin(found[1:], self.probability) for found in (surprise, by_others)]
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
        return np.array([detectable(*own, self.probability) for own in pairs])

    def _refits(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The best coefficients with x as the source, and then with each of its placebos."""
        regression = self.world.regression(y)
        fits = [regression.best(x)]
        for _, fake in placebo_sources(x, self.count, np.random.default_rng([self._seed, 1])):
            fits.append(regression.best(fake / allowance(len(x))))
            self._bar.update()
        return np.array(fits)
