"""Forecasts: each kept draw is run forward from its last states, with fresh shocks."""

import math
from collections.abc import Iterator

import numpy as np
import xarray as xr

from stdm.model import Model
from stdm.model.noise import Points
from stdm.posterior.climate import ClimatePredictor
from stdm.posterior.dynamics import pooled, spread_to_other_fields, step, transition_draws
from stdm.posterior.prediction import FieldPredictor, normal_interval
from stdm.posterior.projection import describe

# The kept draws are reused until there are at least this many paths.
MIN_PATHS = 1000


def forecast_summaries(
    posterior: xr.Dataset,
    alpha: xr.DataArray,
    predictors: list[FieldPredictor],
    points: Points,
    months: int,
    probability: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """(4, months, M, points) mean, sd, lower and upper."""
    model = predictors[0].model
    repeats = math.ceil(MIN_PATHS / len(predictors[0].state_draws))
    reused = np.tile(np.arange(alpha.draw.size), repeats)
    last = alpha.isel(time=-1, draw=reused)
    parameters = posterior.sel(draw=last.draw.values)
    future = _future_states(parameters, model, pooled(last), months, rng)
    phi = model.basis(*points)
    shapes = [own.noise.variance(points) if own.noise else np.ones(len(phi)) for own in predictors]

    parts = np.empty((4, months, len(predictors), len(phi)))
    for month, (expected, path) in enumerate(future):
        for field, own in enumerate(predictors):
            sigma2 = np.concatenate([own.noise_variances(None, rng) for _ in range(repeats)])
            sd = np.sqrt(np.outer(shapes[field], sigma2))
            values = phi @ path[:, field].T + sd * rng.standard_normal(sd.shape)
            parts[:, month, field] = describe(values, probability)[:4]
            parts[0, month, field] = phi @ expected[:, field].mean(axis=0)  # free of the shocks
    return parts


def climate_forecast(
    posterior: xr.Dataset,
    alpha: xr.DataArray,
    predictors: list[ClimatePredictor],
    points: Points,
    months: int,
    probability: float,
    rng: np.random.Generator,
    covariates: tuple[np.ndarray, np.ndarray] | None = None,
) -> np.ndarray:
    """The same for the climate model, where the future is one more gap. Intervals are normal.

    `covariates` holds their future anomalies: the mean (months, C), and paths (months, S, C).
    """
    kept, chosen = posterior.sel(draw=alpha.draw), predictors[0].spread_draws
    transition, roots = transition_draws(kept), np.linalg.cholesky(pooled(kept.Q))[chosen]
    lags = predictors[0].model.lags
    expected = list(pooled(alpha.isel(time=slice(-lags, None))).swapaxes(0, 1))  # each (D, M, K)
    path, means, paths = [states[chosen] for states in expected], [], []
    for_paths = transition.one(chosen)
    for month in range(months):
        shocks = roots @ rng.standard_normal((*path[-1].shape, 1))
        expected = [*expected[-lags:], transition.step(expected)]
        path = [*path[-lags:], for_paths.step(path) + shocks[..., 0]]
        if covariates is not None:
            forcing = pooled(kept.forcing)
            expected[-1] += covariates[0][month] @ forcing
            path[-1] += np.einsum("sc,smck->smk", covariates[1][month], forcing[chosen])
        means.append(expected[-1].mean(axis=0))
        paths.append(path[-1])
    future_mean, future_paths = np.stack(means, axis=1), np.stack(paths, axis=2)
    moments = [
        own.forecast(points, future_mean[field], future_paths[:, field])
        for field, own in enumerate(predictors)
    ]
    mean, sd = np.stack(moments, axis=2)
    return np.array([mean, sd, *normal_interval(mean, sd, probability)])


def _future_states(
    posterior: xr.Dataset, model: Model, last: np.ndarray, months: int, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Month by month from the states `last` (D, M, K): each draw's expectation, and a path."""
    A, variances = pooled(posterior.A), pooled(posterior.tau2)[..., model.layer_of]
    if "local_factor" in posterior:
        variances = variances * pooled(posterior.local_factor)
    kappas = np.array([[layer.kappa for layer in model.layers]])  # (draws or 1, layers)
    if "kappa" in posterior:
        kappas = pooled(posterior.kappa)
    diagonals, spectra = 1 + np.square(kappas), model.neighbour_spectra()

    expected, path = last, last
    for _ in range(months):
        shocks = np.sqrt(variances) * rng.standard_normal(last.shape)
        eta = spread_to_other_fields(posterior, model, shocks)
        for layer, (values, vectors, root) in enumerate(spectra):  # multiply by B^-1
            own = model.layer_of == layer
            modes = (eta[..., own] * root) @ vectors / (diagonals[:, layer, None, None] - values)
            eta[..., own] = modes @ vectors.T / root
        expected, path = step(A, expected), step(A, path) + eta
        yield expected, path
