"""From a filled field's sites to places that were never observed, by ordinary kriging."""

import numpy as np
from scipy import linalg
from threadpoolctl import threadpool_limits

from stdm.data.distances import gaussian_kernel, nearest, zoom_factor
from stdm.data.regions import Points
from stdm.models.gaussian import autoregression, inverse
from stdm.toolkit.kernels import fit_kernels, kernel_covariance

ERROR_WIDTH = 0.25  # radians, over which the errors of kriging each cell from the rest are pooled
VAGUE = 100.0  # the variance of a map's overall level, relative to the kernels'
FAR = 1e-6  # the weight of any cell in that pool
MIN_SHARE, MAX_LEFT = 0.1, 0.75


class Interpolation:
    """From the means (months, N) on `cells`, to `points`. Those `seen` were not filled."""

    @threadpool_limits.wrap(1, "blas")
    def __init__(
        self, mean: np.ndarray, cells: Points, points: Points, seen: np.ndarray | None = None
    ) -> None:
        self.cells, self.points = cells, points
        self.seen = np.ones(mean.shape, bool) if seen is None else seen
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

    def is_informed(self) -> np.ndarray:
        """(n,) True where the cells explain some of what varies, and err less than no map would."""
        white, total = self.kernel_weights[0], self.kernel_weights.sum()
        explained = (total - self._unexplained()) / (total - white)
        usual = ((self.level + self.maps) ** 2).mean(axis=0)[nearest(self.points, self.cells)[1]]
        errs_less = self.variances().mean(axis=0) < MAX_LEFT * usual
        # Beyond the pooling, nothing says how large the errors are.
        return (explained > MIN_SHARE) & errs_less & (self._near().max(axis=0) > 100 * FAR)

    def _near(self) -> np.ndarray:
        return gaussian_kernel(self.cells, self.points, ERROR_WIDTH / zoom_factor(self.cells)) + FAR

    def keep(self, chosen: np.ndarray) -> None:
        self.points = self.points[0][chosen], self.points[1][chosen]
        self.weights, self.between = self.weights[:, chosen], self.between[:, chosen]

    def means(self) -> np.ndarray:
        return self.level + self.maps @ self.weights

    def variances(self) -> np.ndarray:
        """(months, n). The kernels give their shape, and leaving out each cell their size."""
        near = self._near()
        size, counted = np.empty((len(self.maps), near.shape[1])), self.seen + 1e-9
        for month in (slice(first, None, 12) for first in range(12)):
            size[month] = (counted * self.left_out**2)[month].sum(axis=0) @ near
            size[month] /= counted[month].sum(axis=0) @ near
        return size * self._unexplained()

    def moments(self, sd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Means and sds (months, n), given the sds (months, N) on the cells."""
        inherited = sd @ np.abs(self.weights) / np.abs(self.weights).sum(axis=0)
        return self.means(), np.sqrt(self.variances() + inherited**2)

    def _unexplained(self) -> np.ndarray:
        explained = (self.weights * self.between).sum(axis=0)
        return (self.kernel_weights.sum() + VAGUE - explained).clip(min=0)

    def standard_errors(self, rho: float, size: int, rng: np.random.Generator) -> np.ndarray:
        """(months, n, size). Most of such an error lasts, as a mountain does."""
        left = kernel_covariance(self.kernel_weights, self.points, scale=zoom_factor(self.cells))
        left += VAGUE - self.between.T @ self.weights
        root = np.linalg.cholesky(left + 1e-7 * np.eye(len(left)))
        root /= np.linalg.norm(root, axis=1, keepdims=True)
        lasting = (self.left_out.mean(axis=0) ** 2).sum() / (self.left_out**2).mean(axis=0).sum()
        errors = autoregression(rng.standard_normal((len(self.maps), len(root), size)), rho)
        errors *= np.sqrt(max(1 - lasting, 0) * (1 - rho**2))
        errors += np.sqrt(lasting) * rng.standard_normal(errors.shape[1:])
        return root @ errors
