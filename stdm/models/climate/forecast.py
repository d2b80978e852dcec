"""Forecasts: each kept draw of the layer is run forward, and the future is then one more gap."""

import numpy as np

from stdm.models.climate.predictor import SPREAD_DRAWS, ClimatePredictor
from stdm.models.evolution import Transition
from stdm.models.interface import Fitted, Horizon
from stdm.models.model import Model
from stdm.models.outlook import future_anomalies
from stdm.models.summaries import pooled, pooled_parameters


def climate_forecast(
    model: Model, fit: Fitted, ahead: Horizon, rng: np.random.Generator
) -> np.ndarray:
    """(2, months, M, points) mean and sd."""
    months, points, _, covariates = ahead
    predictors: list[ClimatePredictor] = [fit.predictor(name) for name in fit.data.fields]
    draws = pooled_parameters(fit.posterior.sel(draw=fit.states.draw))
    chosen, lags = predictors[0].spread_draws, model.lags
    transition, roots = Transition.of(model, draws), np.linalg.cholesky(draws["Q"])[chosen]
    if fit.data.covariates:
        index_mean, index_paths = future_anomalies(fit.data, covariates, months, SPREAD_DRAWS, rng)

    latest = pooled(fit.states.alpha.isel(time=slice(-lags, None)))
    expected = list(latest.swapaxes(0, 1))  # each (D, M, K)
    path, means, paths = [states[chosen] for states in expected], [], []
    for month in range(months):
        shocks = roots @ rng.standard_normal((*path[-1].shape, 1))
        expected = [*expected[-lags:], transition.step(expected)]
        path = [*path[-lags:], transition.one(chosen).step(path) + shocks[..., 0]]
        if fit.data.covariates:
            expected[-1] += index_mean[month] @ draws["forcing"]
            path[-1] += np.einsum("sc,smck->smk", index_paths[month], draws["forcing"][chosen])
        means.append(expected[-1].mean(axis=0))
        paths.append(path[-1])
    future_mean, future_paths = np.stack(means, axis=1), np.stack(paths, axis=2)
    moments = [
        predictor.forecast(points, future_mean[field], future_paths[:, field])
        for field, predictor in enumerate(predictors)
    ]
    return np.stack(moments, axis=2)
