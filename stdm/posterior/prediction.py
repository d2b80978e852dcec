"""The posterior predictive distribution of one field: Phi alpha_t, plus noise.

Correlated noise is kriged from the residuals at the observed cells. That keeps a prediction linear
in the states: design alpha_t + offset, plus what kriging leaves of the noise.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg
from scipy.special import ndtri

from stdm.errors import finite_number
from stdm.model import Model
from stdm.model.noise import Noise, Points


def tail_probabilities(probability: float) -> tuple[float, float]:
    """The quantiles that bound a central interval."""
    tail = (1 - finite_number("probability", probability, 0, 1)) / 2
    return tail, 1 - tail


def normal_interval(
    mean: np.ndarray, sd: np.ndarray, probability: float
) -> tuple[np.ndarray, np.ndarray]:
    half_width = ndtri(tail_probabilities(probability)[1]) * sd
    return mean - half_width, mean + half_width


@dataclass(frozen=True)
class FieldPredictor:
    """A month without data draws sigma2 from its prior, which may have no mean. Such a month
    takes its noise from the months that were observed instead.
    """

    model: Model
    y: np.ndarray  # (T, N)
    cells: Points
    noise: Noise | None
    state_mean: np.ndarray  # (T, K), over all draws
    state_covariance: np.ndarray | None  # (T, K (K + 1) / 2) lower triangles, over all draws
    state_draws: np.ndarray  # (S, T, K) for the kept draws
    sigma2_mean: np.ndarray  # (T,)
    sigma2_draws: np.ndarray  # (S, T)

    @property
    def has_data(self) -> np.ndarray:
        return ~np.isnan(self.y).all(axis=1)

    def moments(self, points: Points, chosen: np.ndarray) -> np.ndarray:
        """(2, values) mean and sd at the True entries of `chosen` (T, points)."""
        sigma2 = np.where(self.has_data, self.sigma2_mean, self.sigma2_mean[self.has_data].mean())
        months = []
        for month, design, offset, leftover in self._linear_forms(points, chosen):
            signal = ((design @ self._covariance(month)) * design).sum(axis=1)
            sd = np.sqrt(np.maximum(signal, 0) + sigma2[month] * leftover)
            months.append([design @ self.state_mean[month] + offset, sd])
        return np.concatenate(months, axis=1)

    def draws(self, points: Points, chosen: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """(values, S). Each value has its right distribution; their noise is drawn separately."""
        months = []
        for month, design, offset, leftover in self._linear_forms(points, chosen):
            signal = design @ self.state_draws[:, month].T + offset[:, None]
            variance = np.outer(leftover, self.noise_variances(month, rng))
            months.append(signal + np.sqrt(variance) * rng.standard_normal(signal.shape))
        return np.concatenate(months)

    def residuals(self) -> np.ndarray:
        """(T, N) the data less the layers, in standard deviations of the noise."""
        variance, noise, cells = self.sigma2_mean[:, None], self.noise, self.cells
        if noise:
            variance = variance * noise.variance(cells) * noise.disturbance(cells) ** 2
        return (self.y - self.state_mean @ self._phi.T) / np.sqrt(variance)

    def replicate(self, draw: int, rng: np.random.Generator) -> np.ndarray:
        """(T, N) from one kept draw of the states, with fresh noise and the same gaps."""
        noise = self.noise.draw(rng) if self.noise else rng.standard_normal(self.y.shape)
        signal = self.state_draws[draw] @ self._phi.T
        return signal + np.sqrt(self.sigma2_draws[draw, :, None]) * noise + 0 * self.y

    @cached_property
    def _phi(self) -> np.ndarray:
        return self.model.basis(*self.cells)

    def noise_variances(self, month: int | None, rng: np.random.Generator) -> np.ndarray:
        """(S,) draws of sigma2 for a month, or for one outside the record if that is None."""
        if month is not None and self.has_data[month]:
            return self.sigma2_draws[:, month]
        samples = np.arange(len(self.sigma2_draws))
        return self.sigma2_draws[samples, rng.choice(np.flatnonzero(self.has_data), len(samples))]

    def _covariance(self, month: int) -> np.ndarray:
        if self.state_covariance is None:
            deviations = self.state_draws[:, month] - self.state_mean[month]
            return deviations.T @ deviations / len(deviations)
        lower = np.zeros((self.model.size, self.model.size))
        lower[np.tri(self.model.size, dtype=bool)] = self.state_covariance[month]
        return lower + np.tril(lower, -1).T

    def _linear_forms(
        self, points: Points, chosen: np.ndarray
    ) -> Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
        """For each month with chosen points: design, offset, and noise variance over sigma2."""
        used = chosen.any(axis=0)
        points, chosen = (points[0][used], points[1][used]), chosen[:, used]
        phi, months = self.model.basis(*points), np.flatnonzero(chosen.any(axis=1)).tolist()
        if self.noise is None:
            for month in months:
                count = chosen[month].sum()
                yield month, phi[chosen[month]], np.zeros(count), np.ones(count)
            return

        between = self.noise.covariance(self.noise.cells, points)
        variance, disturbance = self.noise.variance(points), self.noise.disturbance(points)
        seen = None
        for month in months:
            if seen is None or (seen == np.isnan(self.y[month])).any():
                seen = ~np.isnan(self.y[month])
                gains = linalg.solve_triangular(self.noise.factor(seen), between[seen], lower=True)
                unexplained = np.maximum(variance - (gains**2).sum(axis=0), 0)
            known = np.column_stack([self._phi[seen], self.y[month, seen]])
            here, scale = chosen[month], disturbance[month, chosen[month]]
            kriged = scale[:, None] * (gains.T @ self.noise.whiten(month, seen, known))[here]
            yield month, phi[here] - kriged[:, :-1], kriged[:, -1], scale**2 * unexplained[here]
