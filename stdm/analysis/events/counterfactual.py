"""The target's zonal means, had the source stayed at its level of before the event."""

import numpy as np
import xarray as xr
from scipy.special import stdtrit

from stdm.analysis.events.regression import SOURCE_LAGS, ZonalRegression, response
from stdm.data.covariates import scaling
from stdm.errors import InputError
from stdm.models import Priors
from stdm.models.harmonics import design
from stdm.models.summaries import tail_probabilities

LEAST_FREE_MONTHS = 12
BATCH_DRAWS = 100


class Counterfactual:
    """x and y (T, K) are the source and the target, from their earlier level and with sd 1."""

    def __init__(
        self,
        series: xr.Dataset,
        source: str,
        target: str,
        onset: int,
        indices: xr.Dataset,
        trend: bool,
        priors: Priors,
    ) -> None:
        self.onset, self.weight = onset, series.band_weight.values
        self.x, _ = _from_earlier_level(series[source], onset)
        self.y, self.unit = _from_earlier_level(series[target], onset)
        n_months = len(self.y)
        covariates = scaling(indices).applied(indices, n_months)
        self.controls = np.hstack([design(np.arange(n_months), n_months, trend), covariates])
        # With last month's too, an index can act more quickly than the target's noise fades.
        with_lag = np.hstack([self.controls, np.roll(covariates, 1, axis=0)])
        if n_months - SOURCE_LAGS - with_lag.shape[1] < LEAST_FREE_MONTHS:
            raise InputError(f"{n_months} months are too few for so many covariates. Drop some.")
        self.regression = ZonalRegression(self.y, with_lag, priors)

    def refit(
        self, x: np.ndarray, warmup: int, draws: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Fit with x as the source, and feed the real source's excess through the result.

        Gives the mean effect (T, K), and each draw's over the band (draws, T).
        """
        coefficients = self.regression.draws(x, warmup, draws, rng)
        mean, over_band = np.zeros(self.y.shape), np.zeros((draws, len(self.y)))
        for first in range(0, draws, BATCH_DRAWS):
            batch = slice(first, first + BATCH_DRAWS)
            effects = self.unit * response(coefficients[batch], self.x[self.onset :])
            mean[self.onset :] += effects.sum(axis=1) / draws
            over_band[batch, self.onset :] = (effects @ self.weight).T
        return mean, over_band

    def plain_estimates(self, period: slice, probability: float) -> dict[str, float]:
        """From the band's means alone: least squares with the same controls, and after less before.

        The interval is the textbook's, which takes the months as independent.
        """
        x, y = self.x @ self.weight, self.unit * self.y @ self.weight
        X = np.column_stack([x, self.controls])
        weights = np.linalg.pinv(X)
        spare = len(y) - np.linalg.matrix_rank(X)
        variance = ((y - X @ weights @ y) ** 2).sum() / spare
        estimate = x[period].mean() * weights[0] @ y
        sd = abs(x[period].mean()) * np.sqrt(variance * weights[0] @ weights[0])
        lower, upper = estimate + sd * stdtrit(spare, tail_probabilities(probability))
        return {
            "regression": estimate,
            "regression_lower": lower,
            "regression_upper": upper,
            "difference": y[period].mean(),
        }


def _from_earlier_level(series: xr.DataArray, onset: int) -> tuple[np.ndarray, float]:
    """Less each calendar month's mean before the `onset`, and over their sd, which is given too."""
    values = series.values
    usual = np.array([values[month:onset:12].mean(axis=0) for month in range(12)])
    anomalies = values - usual[np.arange(len(values)) % 12]
    if anomalies.std() <= 1e-12 * np.abs(values).max():
        raise InputError(f"The zonal means of {series.name!r} never vary. Choose another field.")
    return anomalies / anomalies.std(), anomalies.std()
