"""Correlated noise: weather that is smooth in space, and forgotten within a month.

For one field, month t has the noise covariance sigma2_t D_t R D_t. R is a weighted sum of white
noise and of Matern 5/2 kernels, short to long, each either round or stretched from east to west.
The diagonal D_t says where that month was more or less disturbed than usual. Both are estimated
once from the observed data and then held fixed, so the sampler keeps its sufficient statistics.

The climate model builds its weather from the same kernels and disturbances, in `weather.py`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from stdm.model.basis import unit_vectors
from stdm.model.gaps import inverse

MAX_CELLS = 5000
REACHES = (0.035, 0.08, 0.18, 0.45)  # radians; kernels below 0.1 count as fine, the rest as broad
STRETCHES = (1.2, 3.5)
FIRST_WEIGHTS = (1e-3, *np.tile(REACHES, len(STRETCHES)) / 3)  # white noise, then the kernels
# Widths over which squared residuals are averaged: radians, and months for the last.
FINE_WIDTH, BROAD_WIDTH, DISTURBANCE_WIDTH, DISTURBANCE_MONTHS = 0.08, 0.15, 0.25, 1.5
# Each average is pulled towards 1 as if by this many more cells.
PRIOR_CELLS = 5.0
# The weights are fitted on at most this many cells, which bounds the cost.
PILOT_CELLS, PILOT_STEPS = 1200, 12

Points = tuple[np.ndarray, np.ndarray]  # longitudes and latitudes in degrees


def stretched_distance(here: Points, there: Points, stretch: float) -> np.ndarray:
    """Roughly radians, with east-west distance counting `stretch` times less.

    It is a straight-line distance in three dimensions, so kernels of it are valid covariances.
    """

    def embedded(points: Points) -> np.ndarray:
        return np.column_stack([unit_vectors(*points)[:, :2] / stretch, np.radians(points[1])])

    return cdist(embedded(here), embedded(there))


def nearness(here: Points, there: Points, width: float, stretch: float = 2.0) -> np.ndarray:
    """A Gaussian of the stretched distance: 1 at the same place, and 0.6 at `width` radians."""
    values = stretched_distance(here, there, stretch)
    np.minimum(values, 12 * width, out=values)  # beyond that, products would be slow subnormals
    values *= values
    values *= -0.5 / width**2
    return np.exp(values, out=values)


def matern_kernels(
    distances: list[np.ndarray], left: np.ndarray, right: np.ndarray
) -> Iterator[np.ndarray]:
    """Each reach for each stretch's distances, given the `scales` on both sides."""
    for distance, reach in product(distances, REACHES):
        d, broad = distance / reach, int(reach > 0.1)
        yield np.outer(left[broad], right[broad]) * (1 + d + d * d / 3) * np.exp(-d)


def matern_mixture(
    weights: np.ndarray, distances: list[np.ndarray], left: np.ndarray, right: np.ndarray
) -> np.ndarray:
    """The weighted sum of the `matern_kernels`."""
    total = np.zeros_like(distances[0])
    for start in range(0, len(total), 32):  # a few rows at a time stay in the cache
        rows = slice(start, start + 32)
        kernels = matern_kernels([distance[rows] for distance in distances], left[:, rows], right)
        for weight, kernel in zip(weights, kernels, strict=True):
            total[rows] += weight * kernel
    return total


def _relative(squares: np.ndarray) -> np.ndarray:
    """Squares (T, N) over their month's mean, which sigma2_t accounts for."""
    means = np.nansum(squares, axis=1) / np.maximum((~np.isnan(squares)).sum(axis=1), 1)
    return squares / np.where(means > 0, means, np.nan)[:, None]


def disturbance(squares: np.ndarray, cells: Points, points: Points, zoom: float = 1) -> np.ndarray:
    """(T, n) the root of the nearby mean of `squares` (T, N), which are about 1 on average."""
    months = np.arange(len(squares))
    in_time = np.exp(-0.5 * np.minimum(abs(months[:, None] - months) / DISTURBANCE_MONTHS, 12) ** 2)
    in_space = nearness(cells, points, DISTURBANCE_WIDTH / zoom, stretch=3.0)
    total = in_time @ np.nan_to_num(squares) @ in_space
    count = in_time @ ~np.isnan(squares) @ in_space
    return np.sqrt((total + PRIOR_CELLS) / (count + PRIOR_CELLS))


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
            total, count = sums @ nearness(self.cells, points, width) + 1e-9 * sums.sum(1)[:, None]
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

    fine = departures(nearness(cells, cells, FINE_WIDTH))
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
    start = np.array([*FIRST_WEIGHTS, *[0.1] * len(signals)])
    return likeliest_weights(parts, start, y[:, chosen])[:n_noise]


def pilot_cells(y: np.ndarray, count: int) -> np.ndarray:
    """The indices of at most `count` of the cells that y (T, N) observes."""
    observed = np.flatnonzero(~np.isnan(y).all(axis=0))
    return np.sort(np.random.default_rng(0).permutation(observed)[:count])


def likeliest_weights(
    parts: Sequence[np.ndarray], start: np.ndarray, y: np.ndarray, fixed: np.ndarray | float = 0.0
) -> np.ndarray:
    """Weights for the covariances `parts` (N, N), which are added to a `fixed` one.

    They raise the likelihood of independent months y (T, N), each with a scale of its own. Each
    step multiplies a weight by the ratio of the two terms of its gradient.
    """
    kernels, weights = np.reshape(parts, (len(parts), -1)), start.copy()
    if not (groups := _largest_groups(y)):
        return weights
    for _ in range(PILOT_STEPS):
        covariance = (weights @ kernels).reshape(y.shape[1], -1) + fixed
        terms = np.zeros((2, *covariance.shape))
        for seen, values in groups:
            block = (slice(None),) * 2 if seen.all() else np.ix_(seen, seen)
            precision = inverse(covariance[block])
            weighted = precision @ values
            weighted /= np.sqrt((weighted * values).mean(axis=0))
            terms[0][block] += weighted @ weighted.T
            terms[1][block] += values.shape[1] * precision
        found, expected = terms.reshape(2, -1) @ kernels.T
        weights *= found / np.maximum(expected, 1e-300)
        weights = np.maximum(weights / weights.sum(), 1e-6)  # the floor keeps R well conditioned
    return weights


def _largest_groups(y: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Months with the same gaps, as (cells seen, values): enough groups for 12 months, or 6."""
    y = y[np.nan_to_num(y).any(axis=1)]
    patterns, group_of = np.unique(~np.isnan(y), axis=0, return_inverse=True)
    sizes = np.bincount(group_of.ravel(), minlength=len(patterns))
    groups, months = [], 0
    for group in np.argsort(-sizes * patterns.sum(axis=1), kind="stable")[:6]:
        if months < 12:
            groups.append((patterns[group], y[group_of.ravel() == group][:, patterns[group]].T))
            months += sizes[group]
    return groups
