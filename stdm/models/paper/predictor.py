"""Predictions of a new observation, Phi alpha_t plus noise, within the record and after it.

Phi is the basis matrix, alpha_t the states of month t, and sigma2_t the variance of its noise.
Shapes use T for months, M for fields, N for the data's sites, K for basis functions, and S for the
draws whose states were kept.
"""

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

# The fewest simulated paths in a forecast. The kept draws are reused to reach this number.
MIN_PATHS = 1000

# For each month t: (t, design, offset, noise_scale). The predictions at that month's points are
#     design alpha_t + offset + noise,  where the noise has the variance sigma2_t noise_scale.
LinearForms = Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray]]


class FieldPredictor(Predictor):
    """One field's predictive distribution under the paper's model.

    In a month without data, the sampler draws sigma2 from its prior, which may have no mean. Such a
    month's predictions use the sigma2 of the observed months instead.

    The noise here is white. The layered model's subclass replaces the methods that assume so.
    """

    noise: Any = None  # kept for earlier releases' users; white noise has nothing to estimate

    def __init__(self, model: Model, fit: Fitted, field: int) -> None:
        states, sigma2 = fit.states.isel(field=field), fit.posterior.sigma2.isel(field=field)
        self.model, self.cells = model, fit.data.sites.points
        self.y = fit.data.y[:, field]  # (T, N)
        self.has_data = ~np.isnan(self.y).all(axis=1)
        self.state_mean = states.alpha_mean.values  # (T, K), over all draws
        self.state_draws = pooled(states.alpha)
        self.sigma2_mean = pooled(sigma2).mean(axis=0)  # (T,)
        self.sigma2_draws = pooled(sigma2.sel(draw=states.draw))  # (S, T)
        # The lower triangles (T, K (K + 1) / 2) of the states' covariances over all draws, or None
        # if K was too large to keep them.
        covariance = states.get("alpha_covariance")
        self.state_covariance = None if covariance is None else covariance.values

    def moments(self, points: Points, chosen: np.ndarray) -> np.ndarray:
        sigma2 = np.where(self.has_data, self.sigma2_mean, self.sigma2_mean[self.has_data].mean())
        by_month = []
        forms = self.linear_forms(*without_unused_points(points, chosen))
        for month, design, offset, noise_scale in forms:
            # The diagonal of design C design', for the states' covariance C.
            signal_variance = ((design @ self._covariance(month)) * design).sum(axis=1)
            sd = np.sqrt(np.maximum(signal_variance, 0) + sigma2[month] * noise_scale)
            by_month.append([design @ self.state_mean[month] + offset, sd])
        return np.concatenate(by_month, axis=1)

    def draws(
        self, points: Points, chosen: np.ndarray, rng: np.random.Generator, size: int | None = None
    ) -> np.ndarray:
        size = size or len(self.state_draws)
        # Evenly spaced kept draws, which repeat if `size` is above their number.
        indices, by_month = np.arange(size) * len(self.state_draws) // size, []
        forms = self.linear_forms(*without_unused_points(points, chosen))
        for month, design, offset, noise_scale in forms:
            signal = design @ self.state_draws[indices, month].T + offset[:, None]
            variance = np.outer(noise_scale, self.noise_variances(month, rng)[indices])
            month_points = points[0][chosen[month]], points[1][chosen[month]]
            noise = self.correlate_noise(month, month_points, rng.standard_normal(signal.shape))
            by_month.append(signal + np.sqrt(variance) * noise)
        return np.concatenate(by_month)

    def residuals(self) -> np.ndarray:
        return (self.y - self.state_mean @ self.phi.T) / np.sqrt(self.sigma2_mean[:, None])

    def replicate(self, draw: int, rng: np.random.Generator) -> np.ndarray:
        signal = self.state_draws[draw] @ self.phi.T
        noise = np.sqrt(self.sigma2_draws[draw, :, None]) * self.unit_noise(rng)
        return signal + noise + 0 * self.y  # the last term copies the data's NaNs

    def noise_variances(self, month: int | None, rng: np.random.Generator) -> np.ndarray:
        """Return draws (S,) of sigma2 for a month, where None means a month outside the record.

        For a month without data, each draw comes from an observed month chosen at random.
        """
        if month is not None and self.has_data[month]:
            return self.sigma2_draws[:, month]
        samples = np.arange(len(self.sigma2_draws))
        return self.sigma2_draws[samples, rng.choice(np.flatnonzero(self.has_data), len(samples))]

    @cached_property
    def phi(self) -> np.ndarray:
        """The basis matrix (N, K) at the data's sites."""
        return self.model.basis(*self.cells)

    def linear_forms(self, points: Points, chosen: np.ndarray) -> LinearForms:
        """Yield, for each month with chosen points, its predictions as linear in the states."""
        phi = self.model.basis(*points)
        for month in np.flatnonzero(chosen.any(axis=1)).tolist():
            count = chosen[month].sum()
            yield month, phi[chosen[month]], np.zeros(count), np.ones(count)

    def correlate_noise(self, month: int, points: Points, white: np.ndarray) -> np.ndarray:
        """Give independent normal draws (points, S) the spatial correlation of a month's noise."""
        return white

    def unit_noise(self, rng: np.random.Generator) -> np.ndarray:
        """Draw observation noise (T, N) at the data's sites, for sigma2 = 1."""
        return rng.standard_normal(self.y.shape)

    def unit_variance(self, points: Points) -> np.ndarray:
        """Return the noise variance at each of the points in a typical month, for sigma2 = 1."""
        return np.ones(len(points[0]))

    def _covariance(self, month: int) -> np.ndarray:
        """Return the posterior covariance (K, K) of a month's states."""
        if self.state_covariance is None:
            deviations = self.state_draws[:, month] - self.state_mean[month]
            return deviations.T @ deviations / len(deviations)
        lower = np.zeros((self.model.size, self.model.size))
        lower[np.tri(self.model.size, dtype=bool)] = self.state_covariance[month]
        return lower + np.tril(lower, -1).T


def forecast_summaries(
    model: Model, fit: Fitted, ahead: Horizon, rng: np.random.Generator
) -> np.ndarray:
    """Forecast by running each kept draw on from its last states, with new innovations and noise.

    Returns the mean, sd, lower and upper, stacked as (4, months, M, points).
    """
    months, points, probability, _ = ahead
    predictors: list[FieldPredictor] = fit.predictors
    repeats = math.ceil(MIN_PATHS / len(predictors[0].state_draws))
    reused = np.tile(np.arange(fit.states.draw.size), repeats)
    last_states = fit.states.alpha.isel(time=-1, draw=reused)
    draws = pooled_parameters(fit.posterior.sel(draw=last_states.draw.values))
    transition, innovations = Transition(draws["A"]), Innovations(model, draws)
    phi = model.basis(*points)
    unit_variances = [predictor.unit_variance(points) for predictor in predictors]

    expected = path = pooled(last_states)  # (paths, M, K)
    summaries = np.empty((4, months, len(predictors), len(phi)))
    for month in range(months):
        expected = transition.step([expected])
        path = transition.step([path]) + innovations.draw(rng)
        for field, predictor in enumerate(predictors):
            sigma2 = np.concatenate([predictor.noise_variances(None, rng) for _ in range(repeats)])
            sd = np.sqrt(np.outer(unit_variances[field], sigma2))
            values = phi @ path[:, field].T + sd * rng.standard_normal(sd.shape)
            summaries[:, month, field] = describe(values, probability)[:4]
            # The mean comes from paths without innovations, which would only add sampling error.
            summaries[0, month, field] = phi @ expected[:, field].mean(axis=0)
    return summaries
