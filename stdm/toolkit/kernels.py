"""Covariances between places, for the layered model's noise and the climate model's weather.

Each is a weighted sum of white noise and of Matern 5/2 kernels, short to long, each either round or
stretched from east to west.
"""

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np

from stdm.data.distances import gaussian_kernel, stretched_distance, zoom_factor
from stdm.data.regions import Points
from stdm.models.gaussian import inverse

REACHES = (0.035, 0.08, 0.18, 0.45)  # radians; kernels below 0.1 count as fine, the rest as broad
STRETCHES = (1.2, 3.5)
INITIAL_WEIGHTS = (1e-3, *np.tile(REACHES, len(STRETCHES)) / 3)  # white noise, then the kernels
# Widths over which squared residuals are averaged, in radians and in months.
DISTURBANCE_WIDTH, DISTURBANCE_MONTHS = 0.25, 1.5
# Each average is pulled towards 1 as if by this many more cells.
PRIOR_CELLS = 5.0
PILOT_STEPS, PILOT_CELLS = 12, 600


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


def disturbance(squares: np.ndarray, cells: Points, points: Points, scale: float = 1) -> np.ndarray:
    """(T, n) the root of the nearby mean of `squares` (T, N), which are about 1 on average."""
    months = np.arange(len(squares))
    in_time = np.exp(-0.5 * np.minimum(abs(months[:, None] - months) / DISTURBANCE_MONTHS, 12) ** 2)
    in_space = gaussian_kernel(cells, points, DISTURBANCE_WIDTH / scale, stretch=3.0)
    total = in_time @ np.nan_to_num(squares) @ in_space
    count = in_time @ ~np.isnan(squares) @ in_space
    return np.sqrt((total + PRIOR_CELLS) / (count + PRIOR_CELLS))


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


def kernel_covariance(
    weights: np.ndarray, cells: Points, others: Points | None = None, scale: float | None = None
) -> np.ndarray:
    """The Matern mixture among `cells`, or without its white noise between them and `others`.

    Distances are multiplied by `scale`, which is the cells' `zoom` unless given.
    """
    there, scale = cells if others is None else others, scale or zoom_factor(cells)
    distances = [scale * stretched_distance(cells, there, s) for s in STRETCHES]
    even = [np.ones((2, size)) for size in distances[0].shape]
    matrix = matern_mixture(weights[1:], distances, *even)
    if others is None:
        np.fill_diagonal(matrix, weights.sum())
    return matrix


def fit_kernels(y: np.ndarray, cells: Points, free: np.ndarray) -> np.ndarray:
    """The mixture's weights for y (T, N), ignoring any multiple of the patterns `free` (N, n)."""
    chosen = pilot_cells(y, PILOT_CELLS)
    points, even = (cells[0][chosen], cells[1][chosen]), np.ones((2, len(chosen)))
    distances = [zoom_factor(cells) * stretched_distance(points, points, s) for s in STRETCHES]
    parts = [np.eye(len(chosen)), *matern_kernels(distances, even, even)]
    vague = 100 * free[chosen] @ free[chosen].T
    weights = likeliest_weights(parts, np.array(INITIAL_WEIGHTS), y[:, chosen], vague)
    return weights / weights.sum()
