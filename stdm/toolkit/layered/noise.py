"""The layered model's noise, which is correlated in space and independent from month to month.

For one field, month t has the noise covariance sigma2_t D_t R D_t. R is a sum of white noise and
the Matern kernels of `kernels.py`, with sds that vary in space. The diagonal D_t says where that
month was more or less variable than usual. Both are estimated once from the observed data and then
held fixed, so the sampler still needs only sums of the data. Intervals ignore their error.

Shapes: T months, N cells of the data, and n other points.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product

import numpy as np
from scipy import linalg

from stdm.data.regions import Points, gaussian_kernel, stretched_distance
from stdm.toolkit import kernels

# Radians over which squared residuals are averaged, for the sds of the fine and the broad kernels.
FINE_WIDTH, BROAD_WIDTH = 0.08, 0.15
PILOT_CELLS = 1200  # the weights are fitted on at most this many cells, which bounds the cost


@dataclass(frozen=True, eq=False)
class Noise:
    """R and D_t for one field, which can be evaluated at any points."""

    cells: Points
    # (3, T, N) squared residuals, each over its month's mean. The three kinds are smoothed to give
    # the sd of the fine kernels, the sd of the broad kernels, and D_t.
    squares: np.ndarray
    weights: np.ndarray  # (9,) of the white noise, and then of the kernels
    _factor_cache: dict[bytes, np.ndarray] = field(default_factory=dict, repr=False)

    def scales(self, points: Points) -> np.ndarray:
        """The relative sd (2, n) of the fine and of the broad kernels, at each point."""
        return self._scales_on_cells if points is self.cells else self._scales_at(points)

    @cached_property
    def _scales_on_cells(self) -> np.ndarray:
        return self._scales_at(self.cells)

    def _scales_at(self, points: Points) -> np.ndarray:
        """Compute `scales`: the root of the mean of `squares` over all months and nearby cells."""
        scales = []
        for squares, width in zip(self.squares, (FINE_WIDTH, BROAD_WIDTH), strict=False):
            sums = np.array([np.nansum(squares, axis=0), (~np.isnan(squares)).sum(axis=0)])
            nearby_sums = sums @ gaussian_kernel(self.cells, points, width)
            # Far from any data, the small constants give the overall mean, which is about 1.
            total, count = nearby_sums + 1e-9 * sums.sum(axis=1)[:, None]
            scales.append(np.sqrt((total + 1e-3) / (count + 1e-3)))
        return np.array(scales)

    def disturbance(self, points: Points) -> np.ndarray:
        """The diagonals (T, n) of D_t."""
        return kernels.disturbance(self.squares[2], self.cells, points)

    def covariance(self, here: Points, there: Points) -> np.ndarray:
        """R between different observations at two sets of points, so without the white noise."""
        left, right = self.scales(here), self.scales(there)
        distances = [stretched_distance(here, there, stretch) for stretch in kernels.STRETCHES]
        return kernels.matern_mixture(self.weights[1:], distances, left, right)

    def variance(self, points: Points) -> np.ndarray:
        """The diagonal (n,) of R. The white noise has the same local sd as the fine kernels."""
        is_broad = [int(length > 0.1) for _, length in product(kernels.STRETCHES, kernels.REACHES)]
        # The index picks the fine (0) or the broad (1) sd for each of the nine weights.
        return self.weights @ self.scales(points)[[0, *is_broad]] ** 2

    @cached_property
    def _on_cells(self) -> tuple[np.ndarray, np.ndarray]:
        """R (N, N) and the diagonals (T, N) of D_t, on the data's own cells."""
        R = self.covariance(self.cells, self.cells)
        np.fill_diagonal(R, self.variance(self.cells))
        return R, self.disturbance(self.cells)

    def factor(self, observed: np.ndarray) -> np.ndarray:
        """The lower Cholesky factor of R on the `observed` cells. The last one is cached."""
        if (key := observed.tobytes()) not in self._factor_cache:
            self._factor_cache.clear()
            R = self._on_cells[0][observed][:, observed]
            self._factor_cache[key] = linalg.cholesky(R.T, lower=True, check_finite=False)
        return self._factor_cache[key]

    def whiten(self, month: int, observed: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Transform columns of `values` at the `observed` cells so that their noise is white."""
        scaled = values / self._local_sds(month, observed)[:, None]
        factor = self.factor(observed)
        return linalg.solve_triangular(factor, scaled, lower=True, check_finite=False)

    def log_jacobian(self, month: int, observed: np.ndarray) -> float:
        """The log determinant of the transformation that `whiten` makes."""
        return -np.log(self.factor(observed).diagonal() * self._local_sds(month, observed)).sum()

    def _local_sds(self, month: int, observed: np.ndarray) -> np.ndarray:
        """The diagonal of D_t at the `observed` cells. After the fitted months it is 1."""
        D = self._on_cells[1]
        return D[month, observed] if month < len(D) else np.ones(observed.sum())

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """A draw (T, N) of the noise, for sigma2_t = 1."""
        D = self._on_cells[1]
        return D * (rng.standard_normal(D.shape) @ self.factor(np.ones(D.shape[1], bool)).T)


def estimate_noise(y: np.ndarray, cells: Points, signals: Sequence[np.ndarray]) -> Noise:
    """Estimate R and D_t from one field y (T, N), with NaN in its gaps.

    `signals` holds Phi B^-1 for each layer, so that what the layers explain is not taken for noise.
    """
    observed, zero_filled = ~np.isnan(y), np.nan_to_num(y)

    def squared_residuals(weights: np.ndarray) -> np.ndarray:
        """Relative squares of y less the average of the other cells, by `weights` (N, N)."""
        np.fill_diagonal(weights, 0)
        total = observed @ weights
        average = zero_filled @ weights / np.where(total > 0, total, np.nan)
        return _over_monthly_mean((y - average) ** 2)

    fine = squared_residuals(gaussian_kernel(cells, cells, FINE_WIDTH))  # from the neighbours
    # From the zonal mean: cells of the same latitude get a weight of 1, and the rest 0.
    broad = squared_residuals(np.equal.outer(cells[1], cells[1]).astype(float))
    # The sds come first, then the weights given the sds, and last D_t given the diagonal of R.
    provisional = Noise(cells, np.array([fine, broad, broad]), np.empty(0))
    provisional = Noise(cells, provisional.squares, _fit_weights(provisional, y, signals))
    variance = provisional.variance(cells)
    squares = np.array([fine, broad, _over_monthly_mean(broad / variance)], np.float32)
    return Noise(cells, squares, provisional.weights / variance.mean())


def _fit_weights(noise: Noise, y: np.ndarray, signals: Sequence[np.ndarray]) -> np.ndarray:
    """The weights (9,) of R. Each layer's signal is fitted with them, and its weight dropped."""
    pilot = kernels.pilot_cells(y, PILOT_CELLS)
    points = noise.cells[0][pilot], noise.cells[1][pilot]
    scales = noise.scales(noise.cells)[:, pilot]
    distances = [stretched_distance(points, points, stretch) for stretch in kernels.STRETCHES]
    of_noise = [np.diag(scales[0] ** 2), *kernels.matern_kernels(distances, scales, scales)]
    of_signals = [signal[pilot] @ signal[pilot].T for signal in signals]
    start = np.array([*kernels.INITIAL_WEIGHTS, *[0.1] * len(signals)])
    return kernels.likeliest_weights(of_noise + of_signals, start, y[:, pilot])[: len(of_noise)]


def _over_monthly_mean(squares: np.ndarray) -> np.ndarray:
    """Divide `squares` (T, N) by each month's mean over the cells, which sigma2_t accounts for."""
    means = np.nansum(squares, axis=1) / np.maximum((~np.isnan(squares)).sum(axis=1), 1)
    return squares / np.where(means > 0, means, np.nan)[:, None]
