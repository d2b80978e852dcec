"""Means, standard deviations and intervals, of draws or of normal distributions."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import xarray as xr
from scipy.special import ndtri

from stdm.errors import InputError, finite_number, instance

# The variables of a summary, in order. lower and upper bound a central interval.
STATISTICS = ("mean", "sd", "lower", "upper", "probability_positive")


def pooled(values: xr.DataArray) -> np.ndarray:
    """Merge the chains: from draws (chain, draw, ...) to an array (chain x draw, ...)."""
    return values.values.reshape(-1, *values.shape[2:])


def pooled_parameters(posterior: xr.Dataset) -> dict[str, np.ndarray]:
    """Return each parameter's draws by name, with the chains merged along the first axis."""
    return {str(name): pooled(values) for name, values in posterior.items()}


def tail_probabilities(probability: float) -> tuple[float, float]:
    """Return the levels of the quantiles that bound a central interval: 0.05 and 0.95 for 0.9."""
    tail = (1 - finite_number("probability", probability, 0, 1)) / 2
    return tail, 1 - tail


def normal_interval(
    mean: np.ndarray, sd: np.ndarray, probability: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the lower and upper bounds of the central interval of a normal distribution."""
    half_width = ndtri(tail_probabilities(probability)[1]) * sd
    return mean - half_width, mean + half_width


def describe_normal(mean: np.ndarray, sd: np.ndarray, probability: float) -> np.ndarray:
    """Stack the mean, sd, lower and upper of normal distributions on a new first axis."""
    return np.array([mean, sd, *normal_interval(mean, sd, probability)])


def describe(draws: np.ndarray, probability: float) -> np.ndarray:
    """Stack the STATISTICS on a new first axis, for draws that run along the last axis."""
    bounds = np.quantile(draws, tail_probabilities(probability), axis=-1)
    mean = draws.mean(axis=-1)
    # Adding 0 * mean makes the probability NaN wherever the draws are NaN.
    return np.array([mean, draws.std(axis=-1), *bounds, (draws > 0).mean(axis=-1) + 0 * mean])


def named_statistics(statistics: Iterable[xr.DataArray]) -> xr.Dataset:
    """Name arrays that come in the order of STATISTICS. The last of those may be left out."""
    return xr.Dataset(dict(zip(STATISTICS, statistics, strict=False)))


def summarise_draws(draws: xr.DataArray, probability: float = 0.95) -> xr.Dataset:
    """Summarise posterior draws of any quantity by their mean, spread and interval.

    Parameters
    ----------
    draws : xarray.DataArray
        Draws with the dimensions chain and draw, such as any function of `fit.posterior.A`.
    probability : float, default 0.95
        The probability of the central interval.

    Returns
    -------
    xarray.Dataset
        `mean`, `sd`, the interval's `lower` and `upper` bounds, and `probability_positive`, the
        share of draws above 0. Each is over the dimensions of `draws` other than chain and draw.

    Examples
    --------
    >>> import stdm
    >>> import xarray as xr
    >>> draws = xr.DataArray([[-1.0, 1.0], [3.0, 5.0]], dims=("chain", "draw"))
    >>> summary = stdm.summarise_draws(draws)
    >>> summary["mean"].item(), summary["probability_positive"].item()
    (2.0, 0.75)
    """
    if not {"chain", "draw"} <= set(instance("draws", draws, xr.DataArray).dims):
        raise InputError("draws must have the dimensions chain and draw, as fit.posterior.A does.")
    draws = draws.transpose("chain", "draw", ...)
    template = draws.isel(chain=0, draw=0, drop=True)
    values = describe(np.moveaxis(pooled(draws), 0, -1), probability)
    return named_statistics(template.copy(data=statistic) for statistic in values)
