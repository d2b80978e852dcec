"""Ordinary kriging, from the sites of a filled field to places that were never observed.

Shapes: T months, N sites that have values (`cells`), and n places to predict (`points`).
"""

import numpy as np
from scipy import linalg
from threadpoolctl import threadpool_limits

from stdm.data.regions import Points, gaussian_kernel, nearest, zoom_factor
from stdm.models.gaussian import autoregression, inverse
from stdm.toolkit.kernels import fit_kernels, kernel_covariance

ERROR_WIDTH = 0.25  # radians, over which the cells' squared leave-one-out errors are averaged
MIN_WEIGHT = 1e-6  # the weight in that average of a cell that is far away
# The prior variance of a map's overall level, relative to the kernels' variance. It is large, so
# that the level is in effect unknown, as ordinary kriging assumes.
VAGUE = 100.0
# For the cells to inform a point, they must explain this share of its spatially correlated
# variance, and their error variance must be under this share of the field's mean square.
MIN_EXPLAINED, MAX_RELATIVE_ERROR = 0.1, 0.75


class Interpolation:
    """Kriging of the maps `mean` (T, N) from `cells` to `points`, with a covariance fitted to them.

    `is_observed` (T, N) marks the values that were observed rather than filled; by default, all.
    The size of the errors is estimated from those values.
    """

    @threadpool_limits.wrap(1, "blas")
    def __init__(
        self, mean: np.ndarray, cells: Points, points: Points, is_observed: np.ndarray | None = None
    ) -> None:
        self.cells, self.points = cells, points
        self.is_observed = np.ones(mean.shape, bool) if is_observed is None else is_observed
        self.level = mean.mean(axis=1, keepdims=True)
        self.centred = mean - self.level
        self.kernel_weights = fit_kernels(self.centred, cells, free=np.ones((len(cells[0]), 1)))
        covariance = kernel_covariance(self.kernel_weights, cells) + VAGUE
        self.cross_covariance = kernel_covariance(self.kernel_weights, cells, points) + VAGUE
        # Solve by the Cholesky factor: a smooth field's covariance is too near singular to invert.
        factor = linalg.cho_factor(covariance, lower=True)
        self.weights = linalg.cho_solve(factor, self.cross_covariance)  # (N, n)
        # The leave-one-out errors (T, N), of kriging each cell from the rest, over their sds.
        self.loo_errors = linalg.cho_solve(factor, self.centred.T).T
        self.loo_errors /= np.sqrt(inverse(covariance).diagonal())

    def is_informed(self) -> np.ndarray:
        """A mask (n,) of the points where kriging explains some variance and beats predicting 0."""
        nugget, sill = self.kernel_weights[0], self.kernel_weights.sum()
        is_explained = (sill - self._kriging_variance()) / (sill - nugget) > MIN_EXPLAINED
        nearest_cell = nearest(self.points, self.cells)[1]
        mean_square = ((self.level + self.centred) ** 2).mean(axis=0)[nearest_cell]
        beats_zero = self.variances().mean(axis=0) < MAX_RELATIVE_ERROR * mean_square
        # Far from every cell, no leave-one-out error says how large the errors are.
        return is_explained & beats_zero & (self._error_weights().max(axis=0) > 100 * MIN_WEIGHT)

    def keep_points(self, mask: np.ndarray) -> None:
        """Drop the points where `mask` (n,) is False."""
        self.points = self.points[0][mask], self.points[1][mask]
        self.weights, self.cross_covariance = self.weights[:, mask], self.cross_covariance[:, mask]

    def means(self) -> np.ndarray:
        """The kriged values (T, n)."""
        return self.level + self.centred @ self.weights

    def variances(self) -> np.ndarray:
        """The error variances (T, n) of the kriged values.

        The kriging variance gives their pattern. It is scaled by the mean squared leave-one-out
        error of the cells nearby, in the same calendar month.
        """
        nearby = self._error_weights()
        # Filled values count for next to nothing, but keep the divisor above zero.
        scale, counts = np.empty((len(self.centred), nearby.shape[1])), self.is_observed + 1e-9
        for months in (slice(first, None, 12) for first in range(12)):
            scale[months] = (counts * self.loo_errors**2)[months].sum(axis=0) @ nearby
            scale[months] /= counts[months].sum(axis=0) @ nearby
        return scale * self._kriging_variance()

    def moments(self, sd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The means and sds (T, n) at the points, allowing for the cells' own `sd` (T, N).

        As an approximation, a point inherits the mean of those sds, by absolute kriging weight.
        """
        inherited_sd = sd @ np.abs(self.weights) / np.abs(self.weights).sum(axis=0)
        return self.means(), np.sqrt(self.variances() + inherited_sd**2)

    def standardised_errors(self, rho: float, size: int, rng: np.random.Generator) -> np.ndarray:
        """Draws (T, n, size) of the kriging errors, standardised to variance 1.

        Much of such an error is constant in time, as that from an unobserved mountain is. Its share
        is estimated from the leave-one-out errors. The rest is AR(1), with the coefficient `rho`.
        """
        zoom = zoom_factor(self.cells)
        covariance = kernel_covariance(self.kernel_weights, self.points, scale=zoom)
        covariance += VAGUE - self.cross_covariance.T @ self.weights
        root = np.linalg.cholesky(covariance + 1e-7 * np.eye(len(covariance)))
        root /= np.linalg.norm(root, axis=1, keepdims=True)  # now a root of the correlation matrix
        squared_bias = (self.loo_errors.mean(axis=0) ** 2).sum()
        constant_share = squared_bias / (self.loo_errors**2).mean(axis=0).sum()
        errors = autoregression(rng.standard_normal((len(self.centred), len(root), size)), rho)
        errors *= np.sqrt(max(1 - constant_share, 0) * (1 - rho**2))
        errors += np.sqrt(constant_share) * rng.standard_normal(errors.shape[1:])
        return root @ errors

    def _error_weights(self) -> np.ndarray:
        """The weights (N, n) that average the cells' leave-one-out errors around each point."""
        width = ERROR_WIDTH / zoom_factor(self.cells)
        return gaussian_kernel(self.cells, self.points, width) + MIN_WEIGHT

    def _kriging_variance(self) -> np.ndarray:
        """The variance (n,) that the cells leave unexplained, for a field of variance 1."""
        explained = (self.weights * self.cross_covariance).sum(axis=0)
        return (self.kernel_weights.sum() + VAGUE - explained).clip(min=0)
