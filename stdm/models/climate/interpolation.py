"""From a filled field's cells to places that were never observed, by ordinary kriging.

Such a place has no climatology of its own, so the whole field is kriged, not its anomalies.
"""

import numpy as np
from scipy import linalg
from threadpoolctl import threadpool_limits

from stdm.models.climate.weather import fit_kernels, kernel_covariance, zoom
from stdm.models.gaussian import Points, autoregression, inverse
from stdm.models.kernels import nearness

ERROR_WIDTH = 0.25  # radians, over which the errors of kriging each cell from the rest are pooled
VAGUE = 100.0  # the variance of a map's overall level, relative to the kernels'


class Interpolation:
    """From the means (months, N) on `cells`, to `points`."""

    @threadpool_limits.wrap(1, "blas")
    def __init__(self, mean: np.ndarray, cells: Points, points: Points) -> None:
        self.cells, self.points = cells, points
        self.level = mean.mean(axis=1, keepdims=True)
        self.maps = mean - self.level
        self.kernel_weights = fit_kernels(self.maps, cells, free=np.ones((len(cells[0]), 1)))
        covariance = kernel_covariance(self.kernel_weights, cells) + VAGUE
        self.between = kernel_covariance(self.kernel_weights, cells, points) + VAGUE
        # By the factor, because a smooth field's covariance is too nearly singular to invert.
        factor = linalg.cho_factor(covariance, lower=True)
        self.weights = linalg.cho_solve(factor, self.between)
        # The standardised errors of kriging each cell from the rest.
        self.left_out = linalg.cho_solve(factor, self.maps.T).T
        self.left_out /= np.sqrt(inverse(covariance).diagonal())

    def moments(self, sd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Means and sds (months, n), given the sds (months, N) on the cells."""
        explained = (self.weights * self.between).sum(axis=0)
        unexplained = (self.kernel_weights.sum() + VAGUE - explained).clip(min=0)
        # The kernels give the variance's shape. Its size comes from leaving out one cell at a time.
        near = nearness(self.cells, self.points, ERROR_WIDTH / zoom(self.cells)) + 1e-6
        size = np.empty((len(self.maps), len(unexplained)))
        for month in range(12):
            size[month::12] = (self.left_out[month::12] ** 2).mean(axis=0) @ near / near.sum(axis=0)
        inherited = sd @ np.abs(self.weights) / np.abs(self.weights).sum(axis=0)
        return self.level + self.maps @ self.weights, np.sqrt(size * unexplained + inherited**2)

    def standard_errors(self, rho: float, size: int, rng: np.random.Generator) -> np.ndarray:
        """(months, n, size). Most of such an error lasts, as a mountain does."""
        left = kernel_covariance(self.kernel_weights, self.points, scale=zoom(self.cells))
        left += VAGUE - self.between.T @ self.weights
        root = np.linalg.cholesky(left + 1e-7 * np.eye(len(left)))
        root /= np.linalg.norm(root, axis=1, keepdims=True)
        lasting = (self.left_out.mean(axis=0) ** 2).sum() / (self.left_out**2).mean(axis=0).sum()
        errors = autoregression(rng.standard_normal((len(self.maps), len(root), size)), rho)
        errors *= np.sqrt(max(1 - lasting, 0) * (1 - rho**2))
        errors += np.sqrt(lasting) * rng.standard_normal(errors.shape[1:])
        return root @ errors
