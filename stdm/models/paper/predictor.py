"""Predictions of a new observation, Phi alpha_t plus noise, within the record and after it."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from stdm.data.regions import Points
from stdm.models.evolution import Innovations, Transition
from stdm.models.interface import Fitted, Horizon, Predictor, without_unused_points
from stdm.models.model import Model
from stdm.models.summaries import describe, pooled, pooled_parameters

# The kept draws are reused until a forecast has at least this many paths.
MIN_PATHS = 1000

# A month's predictions are design alpha_t + offset + N(0, sigma2_t leftover).
LinearForms = Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray]]


class FieldPredictor(Predictor):
    """A month without data draws sigma2 from its prior, which may have no mean. Such a month
    takes its noise from the months that were observed instead.
    """

    noise: Any = None  # a released name: white noise has no structure

    def __init__(self, model: Model, fit: Fitted, field: int) -> None:
        states, sigma2 = fit.states.isel(field=field), fit.posterior.sigma2.isel(field=field)
        self.model, self.cells = model, fit.data.sites.points
        self.y = fit.data.y[:, field]  # (T, N)
        self.has_data = ~np.isnan(self.y).all(axis=1)
        self.state_mean = states.alpha_mean.values  # (T, K), over all draws
        self.state_draws = pooled(states.alpha)
        self.sigma2_mean = pooled(sigma2).mean(axis=0)  # (T,)
        self.sigma2_draws = pooled(sigma2.sel(draw=states.draw))  # (S, T)
        # (T, K (K + 1) / 2) lower triangles over all draws, unless K was too large to keep them.
        covariance = states.get("alpha_covariance")
        self.state_covariance = None if covariance is None else covariance.values

    def moments(self, points: Points, chosen: np.ndarray) -> np.ndarray:
        sigma2 = np.where(self.has_data, self.sigma2_mean, self.sigma2_mean[self.has_data].mean())
        months = []
        for month, design, offset, leftover in self.linear_forms(
            *without_unused_points(points, chosen)
        ):
            signal = ((design @ self._covariance(month)) * design).sum(axis=1)
            sd = np.sqrt(np.maximum(signal, 0) + sigma2[month] * leftover)
            months.append([design @ self.state_mean[month] + offset, sd])
        return np.concatenate(months, axis=1)

    def draws(
        self, points: Points, chosen: np.ndarray, rng: np.random.Generator, size: int | None = None
    ) -> np.ndarray:
        size = size or len(self.state_draws)
        kept, months = np.arange(size) * len(self.state_draws) // size, []
        for month, design, offset, leftover in self.linear_forms(
            *without_unused_points(points, chosen)
        ):
            signal = design @ self.state_draws[kept, month].T + offset[:, None]
            variance = np.outer(leftover, self.noise_variances(month, rng)[kept])
            here = points[0][chosen[month]], points[1][chosen[month]]
            noise = self.coloured(month, here, rng.standard_normal(signal.shape))
            months.append(signal + np.sqrt(variance) * noise)
        return np.concatenate(months)

    def residuals(self) -> np.ndarray:
        return (self.y - self.state_mean @ self.phi.T) / np.sqrt(self.sigma2_mean[:, None])

    def replicate(self, draw: int, rng: np.random.Generator) -> np.ndarray:
        signal = self.state_draws[draw] @ self.phi.T
        return (
            signal + np.sqrt(self.sigma2_draws[draw, :, None]) * self.unit_noise(rng) + 0 * self.y
        )

    def noise_variances(self, month: int | None, rng: np.random.Generator) -> np.ndarray:
        """(S,) draws of sigma2 for a month, or for one outside the record if that is None."""
        if month is not None and self.has_data[month]:
            return self.sigma2_draws[:, month]
        samples = np.arange(len(self.sigma2_draws))
        return self.sigma2_draws[samples, rng.choice(np.flatnonzero(self.has_data), len(samples))]

    @cached_property
    def phi(self) -> np.ndarray:
        return self.model.basis(*self.cells)

    def linear_forms(self, points: Points, chosen: np.ndarray) -> LinearForms:
        """For each month with chosen points: the month, design, offset and leftover."""
        phi = self.model.basis(*points)
        for month in np.flatnonzero(chosen.any(axis=1)).tolist():
            count = chosen[month].sum()
            yield month, phi[chosen[month]], np.zeros(count), np.ones(count)

    def coloured(self, month: int, points: Points, white: np.ndarray) -> np.ndarray:
        """`white` (points, S), with the correlations of the leftover noise in that month."""
        return white

    def unit_noise(self, rng: np.random.Generator) -> np.ndarray:
        """(T, N) for sigma2 = 1."""
        return rng.standard_normal(self.y.shape)

    def unit_variance(self, points: Points) -> np.ndarray:
        """(n,) of the noise in a usual month, for sigma2 = 1."""
        return np.ones(len(points[0]))

    def _covariance(self, month: int) -> np.ndarray:
        if self.state_covariance is None:
            deviations = self.state_draws[:, month] - self.state_mean[month]
            return deviations.T @ deviations / len(deviations)
        lower = np.zeros((self.model.size, self.model.size))
        lower[np.tri(self.model.size, dtype=bool)] = self.state_covariance[month]
        return lower + np.tril(lower, -1).T


def forecast_summaries(
    model: Model, fit: Fitted, ahead: Horizon, rng: np.random.Generator
) -> np.ndarray:
    """Each kept draw is run forward from its last states, with fresh innovations and noise."""
    months, points, probability, _ = ahead
    predictors: list[FieldPredictor] = fit.predictors
    repeats = math.ceil(MIN_PATHS / len(predictors[0].state_draws))
    last = fit.states.alpha.isel(time=-1, draw=np.tile(np.arange(fit.states.draw.size), repeats))
    draws = pooled_parameters(fit.posterior.sel(draw=last.draw.values))
    transition, innovations = Transition(draws["A"]), Innovations(model, draws)
    phi = model.basis(*points)
    unit_variances = [predictor.unit_variance(points) for predictor in predictors]

    expected = path = pooled(last)  # (D, M, K)
    parts = np.empty((4, months, len(predictors), len(phi)))
    for month in range(months):
        expected = transition.step([expected])
        path = transition.step([path]) + innovations.draw(rng)
        for field, predictor in enumerate(predictors):
            sigma2 = np.concatenate([predictor.noise_variances(None, rng) for _ in range(repeats)])
            sd = np.sqrt(np.outer(unit_variances[field], sigma2))
            values = phi @ path[:, field].T + sd * rng.standard_normal(sd.shape)
            parts[:, month, field] = describe(values, probability)[:4]
            parts[0, month, field] = phi @ expected[:, field].mean(axis=0)  # free of the shocks
    return parts
