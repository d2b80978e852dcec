"""The target's zonal means, had the source stayed at its quiet level after each event.

One regression (`regression.py`) is fitted to the whole record. An event's effect is that
regression's response to the event's *excess*: the source less its baseline, or quiet level. That is
its seasonal cycle in earlier years that no event had raised (`dates.baseline`).

Shapes: T months, K zonal means, E events, and n sets of coefficients, each of shape (7, K). "The
band" is the range of latitude that the user asked about, and an event's "period" is the months
that its effect is averaged over.
"""

import numpy as np
import xarray as xr
from scipy.special import stdtrit

from stdm.data.covariates import scaling
from stdm.errors import InputError
from stdm.models import Priors
from stdm.models.summaries import tail_probabilities
from stdm.toolkit.climate.climatology import design_matrix
from stdm.toolkit.events.dates import MAX_ELEVATED_MONTHS, Event, baseline
from stdm.toolkit.events.regression import SOURCE_LAGS, ZonalRegression, response

MIN_FREE_MONTHS = 12  # degrees of freedom that must remain once the controls are fitted
BATCH_SIZE = 100  # sets of coefficients whose responses are held in memory at once


class Counterfactual:
    """The data for the regression, and the effects that any coefficients imply.

    `series` is from `bands.zonal_series`, the `confirmed` onsets and `is_elevated` (T,) are from
    `dates.py`, and `indices` holds the covariates. The attributes are:

    x            (T, 2, K) the source and its broad mean, less their baselines, scaled to sd 1
    y            (T, K) the target, likewise. Both use the baseline of the earliest event
    target_sd    what the target was divided by
    weight       (K,) the weights that average zonal means over the band
    departures   (E, T) the target's mean over the band, less each event's baseline
    excesses     (E, T, 2, K) each event's excess on the scale of x, until the next event; else 0
    aftermaths   (E, T) True from each onset until the next event, or for five years at most
    """

    def __init__(
        self,
        series: xr.Dataset,
        events: list[Event],
        confirmed: list[int],
        is_elevated: np.ndarray,
        indices: xr.Dataset,
        trend: bool,
        priors: Priors,
    ) -> None:
        self.events, self.weight, self.priors = events, series.band_weight.values, priors
        source = np.stack([array.values for array in xr.broadcast(series.source, series.broad)], 1)
        target, onsets = series.target.values, np.array([event.onset for event in events])
        baselines = np.array([baseline(target, onset, is_elevated) for onset in onsets])
        earliest = onsets.argmin()
        anomalies = target - baselines[earliest]
        self.target_sd = anomalies.std()
        self.y = anomalies / self.target_sd
        self.departures = (target - baselines) @ self.weight

        n_months, months = len(target), np.arange(len(target))
        excesses = np.array([source - baseline(source, onset, is_elevated) for onset in onsets])
        excesses /= excesses[earliest].std()
        self.x = excesses[earliest]
        # Any excess after a later event is attributed to that later event.
        ends = [min((t for t in confirmed if t > onset), default=n_months) for onset in onsets]
        is_attributed = (months >= onsets[:, None]) & (months < np.array(ends)[:, None])
        self.excesses = excesses * is_attributed[:, :, None, None]
        self.aftermaths = is_attributed & (months < onsets[:, None] + MAX_ELEVATED_MONTHS)

        covariates = scaling(indices).standardised(indices, n_months)
        self.controls = np.hstack([design_matrix(months, n_months, trend), covariates])
        # With last month's value too, an index can act more quickly than the target's noise fades.
        self._controls_with_lag = np.hstack([self.controls, np.roll(covariates, 1, axis=0)])
        if n_months - SOURCE_LAGS - self._controls_with_lag.shape[1] < MIN_FREE_MONTHS:
            raise InputError(f"{n_months} months are too few for so many covariates. Drop some.")

    def regression(self, y: np.ndarray, left_out: np.ndarray | tuple = ()) -> ZonalRegression:
        """The regression for any target y (T, K), ignoring the months whose indices are `left_out`.

        A month is left out by giving it a dummy variable.
        """
        dummies = np.equal.outer(np.arange(len(y)), left_out)  # a column for each such month
        return ZonalRegression(y, np.hstack([self._controls_with_lag, dummies]), self.priors)

    def zonal_effects(self, coefficients: np.ndarray) -> np.ndarray:
        """Each event's effect (E, T, K) in the target's units, for one set of coefficients."""
        responses = [response(coefficients[None], excess)[:, 0] for excess in self.excesses]
        return self.target_sd * np.array(responses)

    def band_effect(self, coefficients: np.ndarray, event: int, stop: int | None) -> np.ndarray:
        """One event's effect (n, months) over the band, from its onset until the month `stop`."""
        excess = self.excesses[event, self.events[event].onset : stop]
        batches = np.split(coefficients, range(BATCH_SIZE, len(coefficients), BATCH_SIZE))
        responses = [response(batch, excess) @ self.weight for batch in batches]
        return self.target_sd * np.hstack(responses).T

    def mean_effects(self, coefficients: np.ndarray) -> np.ndarray:
        """Each event's effect (n, E), averaged over the band and over the event's period."""
        means = [
            self.band_effect(coefficients, event, period.stop)[:, period.start - onset :].mean(1)
            for event, (onset, period) in enumerate(self.events)
        ]
        return np.column_stack(means)

    def plain_estimates(self, probability: float) -> dict[str, np.ndarray]:
        """Two simple estimates (E,) from the band's means alone, for comparison.

        `regression` is least squares on the source and the controls, without any lags, with the
        textbook interval that takes the months as independent. `difference` is the target's mean
        over the period, less its baseline.
        """
        x, y = self.x[:, 0] @ self.weight, self.target_sd * self.y @ self.weight
        X = np.column_stack([x, self.controls])
        pseudoinverse = np.linalg.pinv(X)
        df = len(y) - np.linalg.matrix_rank(X)
        variance = ((y - X @ pseudoinverse @ y) ** 2).sum() / df
        excess = self._period_means(self.excesses[:, :, 0] @ self.weight)
        estimate = excess * (pseudoinverse[0] @ y)  # row 0 gives the slope on the source
        sd = abs(excess) * np.sqrt(variance * pseudoinverse[0] @ pseudoinverse[0])
        lower, upper = estimate + np.outer(stdtrit(df, tail_probabilities(probability)), sd)
        estimates = {"regression": estimate, "regression_lower": lower, "regression_upper": upper}
        return estimates | {"difference": self._period_means(self.departures)}

    def _period_means(self, series: np.ndarray) -> np.ndarray:
        """The mean (E,) of each row of `series` (E, T) over its event's period."""
        return np.array([series[row, event.period].mean() for row, event in enumerate(self.events)])
