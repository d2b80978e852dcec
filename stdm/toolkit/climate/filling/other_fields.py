"""What the other fields, a field's partners, say about it.

A regression on a partner's anomalies gives a guess at the field's, everywhere. Part of that guess
the field's own neighbours had foreseen. The rest is news:

    news = guess - kriged(guess)        where kriged() sees the guess only outside the gaps

Each partner makes three guesses: from close by, from the region, and from its whole map. How far
each is believed is for `calibration.py` to say.

What the guesses leave of the field is finer and shorter-lived than the field itself. So the last
piece of news is a second opinion: guess first, and krige the rest with a covariance of its own.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import linalg
from scipy.optimize import nnls

from stdm.data.distances import gaussian_kernel, nearest, zoom_factor
from stdm.data.regions import Points
from stdm.models.gaussian import autocorrelation
from stdm.toolkit.climate.filling.reconstruction import Reconstruction
from stdm.toolkit.climate.gap_solvers import gap_solver
from stdm.toolkit.climate.weather import SCALE_WIDTH, Weather, pooled_scale, with_patterns
from stdm.toolkit.kernels import fit_kernels

# Widths in radians, on the globe: of a partner's local shapes, of the area that shares their
# coefficients, and of the region.
SHAPE_WIDTHS, SHARED_WIDTH, REGION_WIDTH = (0.05, 0.13), 0.1, 0.35
# Added to the regressors' variances. On the whole map, it is this much for each cell.
LOCAL_RIDGE, REGION_RIDGE, MAP_RIDGE = 0.03, 0.1, 0.01
GUESSES = 3
REST_SHARE = 0.35  # of the covariance of what they leave, learned from the record


def standardised(found: Reconstruction) -> tuple[np.ndarray, np.ndarray]:
    """(T, N) the filled anomalies, layer and weather together, over their sd; and that sd."""
    squares = np.where(found.seen, found.anomalies**2, np.nan)
    scale = pooled_scale(squares, found.weather.cells, SCALE_WIDTH)[np.arange(len(squares)) % 12]
    return found.anomalies / scale, scale


def news(field: Reconstruction, partners: Sequence[Reconstruction]) -> np.ndarray:
    """(T, N, GUESSES for each partner and one more), which is zero where the field is observed."""
    (y, scale), cells = standardised(field), field.weather.cells
    guesses = []
    for partner in partners:
        x, there = standardised(partner)[0], partner.weather.cells
        guesses += [
            local_guess(y, field.seen, np.stack(list(local_shapes(x, cells, there)), 2), cells),
            wide_guess(y, x, cells, there, REGION_WIDTH / zoom_factor(cells), REGION_RIDGE),
            wide_guess(y, x, cells, there, np.inf, MAP_RIDGE * x.shape[1]),
        ]
    scales = field.weather.scales(len(y))[:, None]
    errors = scales * field.solver().errors(np.stack(guesses, axis=1) * scale[:, None] / scales)
    second = second_opinion(y, field.seen, np.stack(guesses[::GUESSES], axis=2), cells)
    return np.dstack([errors.swapaxes(1, 2), scale * second])


def second_opinion(
    y: np.ndarray, seen: np.ndarray, guesses: np.ndarray, cells: Points
) -> np.ndarray:
    """(T, N) the change in the fill y, if only what the `guesses` (T, N, P) leave is kriged."""
    rest = y - guesses @ nnls(guesses[seen], y[seen])[0]
    known, level = np.where(seen, rest, np.nan), np.ones((seen.shape[1], 1))
    weather = Weather(
        cells, np.ones((12, len(level))), autocorrelation(rest), fit_kernels(known, cells, level)
    )
    weather = with_patterns(weather, rest, seen, REST_SHARE)
    return -gap_solver(seen, weather.precision, weather.rho).errors(rest[:, None])[:, 0]


def local_shapes(x: np.ndarray, cells: Points, there: Points) -> Iterator[np.ndarray]:
    """The partner's level, slopes and curvatures round each cell (T, N), at two sizes.

    A wind follows the slope of a pressure, and rain the meeting of winds, not their levels.
    """
    lon, lat = (np.radians(axis)[:, None] for axis in cells)
    east = ((np.radians(there[0]) - lon + np.pi) % (2 * np.pi) - np.pi) * np.cos(lat)
    north = np.radians(there[1]) - lat
    yield x[:, nearest(cells, there)[1]]
    for width in np.divide(SHAPE_WIDTHS, zoom_factor(cells)):
        a, b = east / (1.5 * width), north / width
        bell = np.exp(-0.5 * np.minimum(a * a + b * b, 100))
        bell /= np.linalg.norm(bell, axis=1, keepdims=True) + 0.1
        level = x @ bell.T
        # One field often drives another, so the months before and after tell something too.
        padded = np.pad(level, [(1, 1), (0, 0)])
        yield from (level, padded[:-2], padded[2:])
        for shape in (a, b, a * b, a * a - 1, b * b - 1):
            yield x @ (bell * shape).T


def local_guess(y: np.ndarray, seen: np.ndarray, shapes: np.ndarray, cells: Points) -> np.ndarray:
    """Regress y on the `shapes` (T, N, F), with coefficients that nearby cells share."""
    shapes = shapes / (shapes.std(axis=(0, 1)) + 1e-6)
    regressors = (
        (_changes(shapes, autocorrelation(y)) * seen[1:, :, None]).transpose(1, 2, 0).copy()
    )
    near = gaussian_kernel(cells, cells, SHARED_WIDTH / zoom_factor(cells), stretch=3.0)
    gram = np.tensordot(near, regressors @ regressors.mT, axes=1)
    moments = near @ np.einsum("nft,tn->nf", regressors, _changes(y, autocorrelation(y)))
    ridge = LOCAL_RIDGE * len(y) * near.sum(axis=1) * regressors.var() + 1e-9
    gram += ridge[:, None, None] * np.eye(shapes.shape[2])
    return np.einsum("tnf,nf->tn", shapes, np.linalg.solve(gram, moments[..., None])[..., 0])


def wide_guess(
    y: np.ndarray, x: np.ndarray, cells: Points, there: Points, width: float, ridge: float
) -> np.ndarray:
    """Krige y from x in the same month, with their sample covariances faded out by `width`."""
    new_y, new_x = _changes(y, autocorrelation(y)), _changes(x, autocorrelation(y))
    among = new_x.T @ new_x * gaussian_kernel(there, there, width)
    among[np.diag_indices_from(among)] += ridge * among.diagonal().mean() + 1e-9
    between = new_x.T @ new_y * gaussian_kernel(there, cells, width)
    return linalg.cho_solve(linalg.cho_factor(among.T, overwrite_a=True), x.T).T @ between


def _changes(series: np.ndarray, rho: float) -> np.ndarray:
    """What is new in each month. Two persistent series would look related by chance."""
    return series[1:] - rho * series[:-1]
