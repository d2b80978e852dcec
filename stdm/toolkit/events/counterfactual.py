"""The target's zonal means, had the source stayed at its quiet level after each event."""

import numpy as np
import xarray as xr
from scipy.special import stdtrit

from stdm.data.covariates import scaling
from stdm.errors import InputError
from stdm.models import Priors
from stdm.models.summaries import tail_probabilities
from stdm.toolkit.climate.climatology import design_matrix
from stdm.toolkit.events.dates import LONGEST_VEIL, Event, baseline
from stdm.toolkit.events.regression import SOURCE_LAGS, ZonalRegression, response

MIN_FREE_MONTHS = 12
BATCH = 100


class Counterfactual:
    """x (T, 2, K) and y (T, K) are the source and the target, from a quiet level and with sd 1.

    One response is fitted to the whole record. Each of the E events feeds its excess through it.
    """

    def __init__(
        self,
        series: xr.Dataset,
        events: list[Event],
        real_onsets: list[int],
        is_veiled: np.ndarray,
        indices: xr.Dataset,
        trend: bool,
        priors: Priors,
    ) -> None:
        self.events, self.weight, self.priors = events, series.band_weight.values, priors
        source = np.stack([part.values for part in xr.broadcast(series.source, series.broad)], 1)
        target, onsets = series.target.values, np.array([event.onset for event in events])
        baselines = np.array([baseline(target, onset, is_veiled) for onset in onsets])
        earliest = onsets.argmin()
        anomalies = target - baselines[earliest]
        self.unit = anomalies.std()
        self.y = anomalies / self.unit
        self.departures = (target - baselines) @ self.weight  # (E, T)

        n_months, months = len(target), np.arange(len(target))
        excesses = np.array([source - baseline(source, onset, is_veiled) for onset in onsets])
        excesses /= excesses[earliest].std()
        self.x = excesses[earliest]
        # What follows a later event is that one's.
        ends = [min((n for n in real_onsets if n > onset), default=n_months) for onset in onsets]
        is_its_own = (months >= onsets[:, None]) & (months < np.array(ends)[:, None])
        self.excesses = excesses * is_its_own[:, :, None, None]
        self.spans = is_its_own & (months < onsets[:, None] + LONGEST_VEIL)

        covariates = scaling(indices).applied(indices, n_months)
        self.controls = np.hstack([design_matrix(months, n_months, trend), covariates])
        # With last month's too, an index can act more quickly than the target's noise fades.
        self._with_lag = np.hstack([self.controls, np.roll(covariates, 1, axis=0)])
        if n_months - SOURCE_LAGS - self._with_lag.shape[1] < MIN_FREE_MONTHS:
            raise InputError(f"{n_months} months are too few for so many covariates. Drop some.")

    def regression(self, y: np.ndarray, left_out: np.ndarray | None = None) -> ZonalRegression:
        """For any target y. A month is `left_out` by giving it a control of its own."""
        own = np.equal.outer(np.arange(len(y)), [] if left_out is None else left_out.nonzero()[0])
        return ZonalRegression(y, np.hstack([self._with_lag, own]), self.priors)

    def effects(self, fit: np.ndarray) -> np.ndarray:
        """(E, T, K) for one fit's coefficients."""
        return self.unit * np.array([response(fit[None], own)[:, 0] for own in self.excesses])

    def over_band(self, fits: np.ndarray, event: int, stop: int | None = None) -> np.ndarray:
        """(n, months) one event's effect for each fit, from its onset."""
        excess = self.excesses[event, self.events[event].onset : stop]
        batches = np.split(fits, range(BATCH, len(fits), BATCH))
        return self.unit * np.hstack([response(own, excess) @ self.weight for own in batches]).T

    def estimates(self, fits: np.ndarray) -> np.ndarray:
        """(n, E) over the band and the period."""
        return np.column_stack(
            [
                self.over_band(fits, number, period.stop)[:, period.start - onset :].mean(axis=1)
                for number, (onset, period) in enumerate(self.events)
            ]
        )

    def plain_estimates(self, probability: float) -> dict[str, np.ndarray]:
        """From the band's means alone: least squares with the same controls, and after less before.

        The interval is the textbook's, which takes the months as independent.
        """
        x, y = self.x[:, 0] @ self.weight, self.unit * self.y @ self.weight
        X = np.column_stack([x, self.controls])
        weights = np.linalg.pinv(X)
        spare = len(y) - np.linalg.matrix_rank(X)
        variance = ((y - X @ weights @ y) ** 2).sum() / spare
        excess = self._in_periods(self.excesses[:, :, 0] @ self.weight)
        estimate = excess * (weights[0] @ y)
        sd = abs(excess) * np.sqrt(variance * weights[0] @ weights[0])
        lower, upper = estimate + np.outer(stdtrit(spare, tail_probabilities(probability)), sd)
        return {
            "regression": estimate,
            "regression_lower": lower,
            "regression_upper": upper,
            "difference": self._in_periods(self.departures),
        }

    def _in_periods(self, series: np.ndarray) -> np.ndarray:
        return np.array([own[e.period].mean() for own, e in zip(series, self.events, strict=True)])
