"""From a filled field's cells to places that were never observed, by ordinary kriging.

Such a place has no climatology of its own, so the whole field is kriged, not its anomalies.
"""

import numpy as np
from scipy import linalg
from threadpoolctl import threadpool_limits

from stdm.models.climate.weather import fit_kernels, kernel_covariance, zoom
from stdm.models.gaussian import Points, inverse
from stdm.models.kernels import nearness

ERROR_WIDTH = 0.25  # radians, over which the errors of kriging each cell from the rest are pooled
VAGUE = 100.0  # the variance of a map's overall level, relative to the kernels'


@threadpool_limits.wrap(1, "blas")
def interpolate(
    mean: np.ndarray, sd: np.ndarray, cells: Points, points: Points
) -> tuple[np.ndarray, np.ndarray]:
    """Means and sds (months, n) at `points`, from those (months, N) on `cells`."""
    level = mean.mean(axis=1, keepdims=True)
    maps = mean - level
    kernel_weights = fit_kernels(maps, cells, free=np.ones((maps.shape[1], 1)))
    covariance = kernel_covariance(kernel_weights, cells) + VAGUE
    between = kernel_covariance(kernel_weights, cells, points) + VAGUE
    # By the factor, because a smooth field's covariance is too nearly singular to invert.
    factor = linalg.cho_factor(covariance, lower=True)
    weights = linalg.cho_solve(factor, between)
    unexplained = (kernel_weights.sum() + VAGUE - (weights * between).sum(axis=0)).clip(min=0)

    # The kernels give the variance's shape. Its size comes from leaving out one cell at a time.
    left_out = linalg.cho_solve(factor, maps.T).T ** 2 / inverse(covariance).diagonal()
    near = nearness(cells, points, ERROR_WIDTH / zoom(cells)) + 1e-6
    size = np.empty((len(maps), len(unexplained)))
    for month in range(12):
        size[month::12] = left_out[month::12].mean(axis=0) @ near / near.sum(axis=0)
    inherited = sd @ np.abs(weights) / np.abs(weights).sum(axis=0)
    return level + maps @ weights, np.sqrt(size * unexplained + inherited**2)
