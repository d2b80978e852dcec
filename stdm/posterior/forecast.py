"""Forecasts: each kept draw is run forward from its last states, with fresh shocks."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from stdm.model import Model
from stdm.model.noise import Points
from stdm.posterior.dynamics import pooled, spread_to_other_fields, step
from stdm.posterior.prediction import FieldPredictor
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
    model, repeats = predictors[0].model, -(-MIN_PATHS // len(predictors[0].state_draws))
    last = alpha.isel(time=-1, draw=np.tile(np.arange(alpha.draw.size), repeats))
    future = _future_states(posterior.sel(draw=last.draw.values), model, pooled(last), months, rng)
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


def _future_states(
    posterior: xr.Dataset, model: Model, last: np.ndarray, months: int, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Month by month from the states `last` (D, M, K): each draw's expectation, and a path."""
    A, variances = pooled(posterior.A), pooled(posterior.tau2)[..., model.layer_of]
    if "local_factor" in posterior:
        variances = variances * pooled(posterior.local_factor)
    kappas = (
        pooled(posterior.kappa) if "kappa" in posterior else [[own.kappa for own in model.layers]]
    )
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
