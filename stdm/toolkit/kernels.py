"""Covariances between places, for the layered model's noise and the climate model's weather.

Each is a weighted sum of white noise and of eight Matern 5/2 kernels. These have four length
scales, and each is either nearly round or stretched from east to west. The weights are fitted by
approximate maximum likelihood. To limit the cost, that takes a fixed number of steps, on a random
subset of the cells (the *pilot* cells) and on the months of `_largest_groups`.

Shapes: T months, N cells that have data, and n other points.
"""

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np

from stdm.data.regions import Points, gaussian_kernel, stretched_distance, zoom_factor
from stdm.models.gaussian import inverse

# The kernels' length scales, in radians. Those below 0.1 count as fine, and the rest as broad.
REACHES = (0.035, 0.08, 0.18, 0.45)
STRETCHES = (1.2, 3.5)  # how many times longer a kernel is from east to west than north to south
INITIAL_WEIGHTS = (1e-3, *np.tile(REACHES, len(STRETCHES)) / 3)  # white noise, then the kernels
# The widths over which `disturbance` averages squared residuals, in radians and in months.
DISTURBANCE_WIDTH, DISTURBANCE_MONTHS = 0.25, 1.5
PRIOR_CELLS = 5.0  # each such average is shrunk towards 1, as if by this many more cells
PILOT_STEPS, PILOT_CELLS = 12, 600  # the iterations, and the most cells, for fitting the weights


def matern_kernels(
    distances: list[np.ndarray], left: np.ndarray, right: np.ndarray
) -> Iterator[np.ndarray]:
    """Yield the eight kernel matrices: each length scale, for the `distances` of each stretch.

    `left` (2, rows) and `right` (2, columns) are the sds of the fine and of the broad kernels, at
    the places of a matrix's rows and of its columns.
    """
    for distance, length_scale in product(distances, REACHES):
        d, is_broad = distance / length_scale, int(length_scale > 0.1)
        yield np.outer(left[is_broad], right[is_broad]) * (1 + d + d * d / 3) * np.exp(-d)


def matern_mixture(
    weights: np.ndarray, distances: list[np.ndarray], left: np.ndarray, right: np.ndarray
) -> np.ndarray:
    """The sum of the `matern_kernels`, with these eight `weights`."""
    total = np.zeros_like(distances[0])
    for start in range(0, len(total), 32):  # a few rows at a time stay in the processor's cache
        rows = slice(start, start + 32)
        kernels = matern_kernels([distance[rows] for distance in distances], left[:, rows], right)
        for weight, kernel in zip(weights, kernels, strict=True):
            total[rows] += weight * kernel
    return total


def disturbance(squares: np.ndarray, cells: Points, points: Points, scale: float = 1) -> np.ndarray:
    """The local sd (T, n) of the noise at `points`, relative to its usual size.

    It is the root of the mean of `squares` (T, N) nearby in space and time. Those are squared
    residuals at `cells`, about 1 on average and NaN in gaps. Distances are multiplied by `scale`.
    """
    months = np.arange(len(squares))
    in_time = np.exp(-0.5 * np.minimum(abs(months[:, None] - months) / DISTURBANCE_MONTHS, 12) ** 2)
    in_space = gaussian_kernel(cells, points, DISTURBANCE_WIDTH / scale, stretch=3.0)
    total = in_time @ np.nan_to_num(squares) @ in_space
    count = in_time @ ~np.isnan(squares) @ in_space
    return np.sqrt((total + PRIOR_CELLS) / (count + PRIOR_CELLS))


def pilot_cells(y: np.ndarray, count: int) -> np.ndarray:
    """The indices of a fixed random choice of at most `count` cells that y (T, N) observes."""
    observed = np.flatnonzero(~np.isnan(y).all(axis=0))
    return np.sort(np.random.default_rng(0).permutation(observed)[:count])


def likeliest_weights(
    parts: Sequence[np.ndarray], start: np.ndarray, y: np.ndarray, fixed: np.ndarray | float = 0.0
) -> np.ndarray:
    """Fit the weights w in the covariance `fixed` + sum_i w_i parts_i, whose terms are (N, N).

    From `start`, a few steps raise the likelihood of y (T, N), whose months are taken as
    independent, each with a scale of its own. A weight's gradient is a term from the data less that
    term's expectation. Each step multiplies the weight by their ratio, and rescales the sum to 1.
    """
    kernels, weights = np.reshape(parts, (len(parts), -1)), start.copy()
    if not (groups := _largest_groups(y)):
        return weights
    for _ in range(PILOT_STEPS):
        covariance = (weights @ kernels).reshape(y.shape[1], -1) + fixed
        terms = np.zeros((2, *covariance.shape))  # the term from the data, and its expectation
        for observed, values in groups:
            block = (slice(None),) * 2 if observed.all() else np.ix_(observed, observed)
            precision = inverse(covariance[block])
            weighted = precision @ values
            weighted /= np.sqrt((weighted * values).mean(axis=0))  # by each month's own scale
            terms[0][block] += weighted @ weighted.T
            terms[1][block] += values.shape[1] * precision
        # With the matrices flattened, each dot product is the trace of a term times a part.
        from_data, expected = terms.reshape(2, -1) @ kernels.T
        weights *= from_data / np.maximum(expected, 1e-300)
        weights = np.maximum(weights / weights.sum(), 1e-6)  # keeps the sum well conditioned
    return weights


def _largest_groups(y: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Group the months of y (T, N) that have the same gaps, and so share a matrix inverse.

    Return the groups with the most values, until they hold 12 months or there are 6 of them. Each
    is a mask (N,) of its observed cells, and its values (observed cells, months).
    """
    y = y[np.nan_to_num(y).any(axis=1)]
    patterns, group_of = np.unique(~np.isnan(y), axis=0, return_inverse=True)
    sizes = np.bincount(group_of.ravel(), minlength=len(patterns))
    groups, n_months = [], 0
    for group in np.argsort(-sizes * patterns.sum(axis=1), kind="stable")[:6]:
        if n_months < 12:
            groups.append((patterns[group], y[group_of.ravel() == group][:, patterns[group]].T))
            n_months += sizes[group]
    return groups


def kernel_covariance(
    weights: np.ndarray, cells: Points, others: Points | None = None, scale: float | None = None
) -> np.ndarray:
    """The covariance (N, N) among `cells`, or (N, n) between them and `others`.

    The first of the nine `weights` is for white noise, which the second form leaves out. Distances
    are multiplied by `scale`, which defaults to the `zoom_factor` of the cells.
    """
    columns, scale = cells if others is None else others, scale or zoom_factor(cells)
    distances = [scale * stretched_distance(cells, columns, stretch) for stretch in STRETCHES]
    unit_sds = [np.ones((2, size)) for size in distances[0].shape]
    matrix = matern_mixture(weights[1:], distances, *unit_sds)
    if others is None:
        np.fill_diagonal(matrix, weights.sum())
    return matrix


def fit_kernels(y: np.ndarray, cells: Points, free: np.ndarray) -> np.ndarray:
    """The nine weights for `kernel_covariance`, fitted to y (T, N) and summing to 1.

    The columns of `free` (N, patterns) get a vague prior, so any multiple of them in y is ignored.
    """
    pilot = pilot_cells(y, PILOT_CELLS)
    points, unit_sds = (cells[0][pilot], cells[1][pilot]), np.ones((2, len(pilot)))
    distances = [zoom_factor(cells) * stretched_distance(points, points, s) for s in STRETCHES]
    components = [np.eye(len(pilot)), *matern_kernels(distances, unit_sds, unit_sds)]
    vague_prior = 100 * free[pilot] @ free[pilot].T
    weights = likeliest_weights(components, np.array(INITIAL_WEIGHTS), y[:, pilot], vague_prior)
    return weights / weights.sum()
