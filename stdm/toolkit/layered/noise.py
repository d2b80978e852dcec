"""Correlated noise: weather that is smooth in space, and forgotten within a month.

For one field, month t has the noise covariance sigma2_t D_t R D_t, where R is a sum of `kernels`.
The diagonal D_t says where that month was more or less disturbed than usual. Both are estimated
once from the observed data and then held fixed, so the sampler still needs only sums of the data.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product

import numpy as np
from scipy import linalg

from stdm.data.distances import gaussian_kernel, stretched_distance
from stdm.data.regions import Points
from stdm.toolkit.kernels import (
    INITIAL_WEIGHTS,
    REACHES,
    STRETCHES,
    disturbance,
    likeliest_weights,
    matern_kernels,
    matern_mixture,
    pilot_cells,
)

FINE_WIDTH, BROAD_WIDTH = 0.08, 0.15  # radians, over which squared residuals are averaged
PILOT_CELLS = 1200  # the weights are fitted on at most this many cells, which bounds the cost


@dataclass(frozen=True, eq=False)
class Noise:
    cells: Points
    squares: np.ndarray  # (3, T, N) relative squared residuals: fine, broad and for D_t
    weights: np.ndarray  # white noise, then each reach within each stretch
    _factors: dict[bytes, np.ndarray] = field(default_factory=dict, repr=False)

    def scales(self, points: Points) -> np.ndarray:
        """(2, n) how the sd of the fine and of the broad kernels varies in space."""
        return self._scales_on_cells if points is self.cells else self._scales_at(points)

    @cached_property
    def _scales_on_cells(self) -> np.ndarray:
        return self._scales_at(self.cells)

    def _scales_at(self, points: Points) -> np.ndarray:
        scales = []
        for squares, width in zip(self.squares, (FINE_WIDTH, BROAD_WIDTH), strict=False):
            sums = np.array([np.nansum(squares, axis=0), (~np.isnan(squares)).sum(axis=0)])
            # Far from any data, the small constants leave the mean.
            total, count = (
                sums @ gaussian_kernel(self.cells, points, width) + 1e-9 * sums.sum(1)[:, None]
            )
            scales.append(np.sqrt((total + 1e-3) / (count + 1e-3)))
        return np.array(scales)

    def disturbance(self, points: Points) -> np.ndarray:
        """(T, n) the diagonals D_t."""
        return disturbance(self.squares[2], self.cells, points)

    def covariance(self, here: Points, there: Points) -> np.ndarray:
        """R between different observations, which leaves out the white noise."""
        left, right = self.scales(here), self.scales(there)
        distances = [stretched_distance(here, there, stretch) for stretch in STRETCHES]
        return matern_mixture(self.weights[1:], distances, left, right)

    def variance(self, points: Points) -> np.ndarray:
        """(n,) the diagonal of R."""
        broad = [0] + [int(reach > 0.1) for _, reach in product(STRETCHES, REACHES)]
        return self.weights @ self.scales(points)[broad] ** 2

    @cached_property
    def _on_cells(self) -> tuple[np.ndarray, np.ndarray]:
        matrix = self.covariance(self.cells, self.cells)
        np.fill_diagonal(matrix, self.variance(self.cells))
        return matrix, self.disturbance(self.cells)

    def factor(self, observed: np.ndarray) -> np.ndarray:
        """The lower Cholesky factor of R on the `observed` cells. The last one is remembered."""
        if (key := observed.tobytes()) not in self._factors:
            self._factors.clear()
            matrix = self._on_cells[0][observed][:, observed]
            self._factors[key] = linalg.cholesky(matrix.T, lower=True, check_finite=False)
        return self._factors[key]

    def whiten(self, month: int, observed: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Transform columns of values at the `observed` cells so that their noise is white."""
        scaled = values / self._on_cells[1][month, observed, None]
        return linalg.solve_triangular(
            self.factor(observed), scaled, lower=True, check_finite=False
        )

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """(T, N) fresh noise, for sigma2_t = 1."""
        disturbance = self._on_cells[1]
        factor = self.factor(np.ones(disturbance.shape[1], bool))
        return disturbance * (rng.standard_normal(disturbance.shape) @ factor.T)


def estimate_noise(y: np.ndarray, cells: Points, signals: Sequence[np.ndarray]) -> Noise:
    """From one field y (T, N), with NaN in gaps.

    `signals` holds Phi B^-1 for each layer, so that what the layers explain is not taken for noise.
    """
    seen, filled = ~np.isnan(y), np.nan_to_num(y)

    def departures(near: np.ndarray) -> np.ndarray:
        """Squared differences from the average of the other cells."""
        np.fill_diagonal(near, 0)
        weight = seen @ near
        return _relative((y - filled @ near / np.where(weight > 0, weight, np.nan)) ** 2)

    fine = departures(gaussian_kernel(cells, cells, FINE_WIDTH))
    broad = departures(np.equal.outer(cells[1], cells[1]).astype(float))
    pilot = Noise(cells, np.array([fine, broad, broad]), np.empty(0))
    pilot = Noise(cells, pilot.squares, _fit_weights(pilot, y, signals))
    variance = pilot.variance(cells)
    squares = np.array([fine, broad, _relative(broad / variance)], np.float32)
    return Noise(cells, squares, pilot.weights / variance.mean())


def _fit_weights(noise: Noise, y: np.ndarray, signals: Sequence[np.ndarray]) -> np.ndarray:
    """The weights of white noise and of the kernels, with the signals' variance set aside."""
    chosen = pilot_cells(y, PILOT_CELLS)
    points = noise.cells[0][chosen], noise.cells[1][chosen]
    scales = noise.scales(noise.cells)[:, chosen]
    distances = [stretched_distance(points, points, stretch) for stretch in STRETCHES]
    parts = [np.diag(scales[0] ** 2), *matern_kernels(distances, scales, scales)]
    n_noise = len(parts)
    parts += [signal[chosen] @ signal[chosen].T for signal in signals]
    start = np.array([*INITIAL_WEIGHTS, *[0.1] * len(signals)])
    return likeliest_weights(parts, start, y[:, chosen])[:n_noise]


def _relative(squares: np.ndarray) -> np.ndarray:
    """Squares (T, N) over their month's mean, which sigma2_t accounts for."""
    means = np.nansum(squares, axis=1) / np.maximum((~np.isnan(squares)).sum(axis=1), 1)
    return squares / np.where(means > 0, means, np.nan)[:, None]
