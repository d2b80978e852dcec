"""Means, spreads and intervals, of draws or of normal distributions."""

from collections.abc import Iterable

import numpy as np
import xarray as xr
from scipy.special import ndtri

from stdm.errors import InputError, finite_number, instance

STATISTICS = ("mean", "sd", "lower", "upper", "probability_positive")


def pooled(values: xr.DataArray) -> np.ndarray:
    """Draws with the chains run together along the first axis."""
    return values.values.reshape(-1, *values.shape[2:])


def pooled_parameters(posterior: xr.Dataset) -> dict[str, np.ndarray]:
    return {str(name): pooled(values) for name, values in posterior.items()}


def tail_probabilities(probability: float) -> tuple[float, float]:
    """The quantiles that bound a central interval."""
    tail = (1 - finite_number("probability", probability, 0, 1)) / 2
    return tail, 1 - tail


def normal_interval(
    mean: np.ndarray, sd: np.ndarray, probability: float
) -> tuple[np.ndarray, np.ndarray]:
    half_width = ndtri(tail_probabilities(probability)[1]) * sd
    return mean - half_width, mean + half_width


def describe_normal(mean: np.ndarray, sd: np.ndarray, probability: float) -> np.ndarray:
    """The first four STATISTICS, on a new first axis."""
    return np.array([mean, sd, *normal_interval(mean, sd, probability)])


def describe(draws: np.ndarray, probability: float) -> np.ndarray:
    """The STATISTICS, on a new first axis, of draws that run along the last axis."""
    bounds = np.quantile(draws, tail_probabilities(probability), axis=-1)
    mean = draws.mean(axis=-1)
    return np.array([mean, draws.std(axis=-1), *bounds, (draws > 0).mean(axis=-1) + 0 * mean])


def named_statistics(parts: Iterable[xr.DataArray]) -> xr.Dataset:
    return xr.Dataset(dict(zip(STATISTICS, parts, strict=False)))


def summarise_draws(draws: xr.DataArray, probability: float = 0.95) -> xr.Dataset:
    """mean, sd, lower, upper and probability_positive over the chain and draw dimensions."""
    if not {"chain", "draw"} <= set(instance("draws", draws, xr.DataArray).dims):
        raise InputError("draws must have the dimensions chain and draw, as fit.posterior.A does.")
    draws = draws.transpose("chain", "draw", ...)
    template = draws.isel(chain=0, draw=0, drop=True)
    values = describe(np.moveaxis(pooled(draws), 0, -1), probability)
    return named_statistics(template.copy(data=part) for part in values)
