"""The posterior predictive distribution of one field: Phi alpha_t, plus measurement noise."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from stdm.errors import finite_number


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

    phi: np.ndarray  # (N, K)
    state_mean: np.ndarray  # (T, K), over all draws
    state_draws: np.ndarray  # (chain, kept, T, K)
    sigma2: np.ndarray  # (chain, draw, T)
    kept: np.ndarray  # the draws whose states were kept
    has_data: np.ndarray  # (T,)

    def moments(self) -> np.ndarray:
        """(2, T, N) mean and standard deviation."""
        noise = self.sigma2.mean(axis=(0, 1))
        noise[~self.has_data] = noise[self.has_data].mean()
        variance = np.empty((len(noise), len(self.phi)))
        for month, mean in enumerate(self.state_mean):
            deviations = self._states(month) - mean
            covariance = deviations.T @ deviations / len(deviations)
            variance[month] = ((self.phi @ covariance) * self.phi).sum(axis=1) + noise[month]
        return np.array([self.state_mean @ self.phi.T, np.sqrt(variance)])

    def draws(self, chosen: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """(values, draws) at the True entries of `chosen` (T, N)."""
        sigma2 = self.sigma2[:, self.kept].reshape(-1, len(chosen))
        samples, months = np.arange(len(sigma2)), []
        for month, cells in enumerate(chosen):
            noise_from = np.flatnonzero(self.has_data) if not self.has_data[month] else [month]
            sd = np.sqrt(sigma2[samples, rng.choice(noise_from, len(samples))])
            signal = self.phi[cells] @ self._states(month).T
            months.append(signal + sd * rng.standard_normal(signal.shape))
        return np.concatenate(months)

    def _states(self, month: int) -> np.ndarray:
        return self.state_draws[:, :, month].reshape(-1, self.phi.shape[1]).astype(float)
