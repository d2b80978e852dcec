"""What other fields, called auxiliary fields, say about the gaps of the field being filled.

A regression on an auxiliary field's anomalies predicts the field's anomalies everywhere. Kriging
from the field's own observed values already captures part of that prediction. The rest is new:

    innovation = prediction - kriged(prediction)     where kriged() uses no values in the gaps

Each auxiliary field gives three predictions: from close by, from the region, and from its whole
map. `calibration.py` chooses the weights with which their innovations are added to the fill.

The residuals of such a regression are finer and shorter-lived than the field itself. So one last
innovation comes from regression kriging, which kriges those residuals with their own covariance.

T counts months, and N the field's cells. y is the field's standardised anomalies at `cells`, with
its gaps filled, and x is an auxiliary field's at `x_cells`.
"""

import numpy as np
from scipy import linalg
from scipy.optimize import nnls

from stdm.data.regions import Points, gaussian_kernel, nearest, zoom_factor
from stdm.models.gaussian import autocorrelation
from stdm.toolkit.climate.filling.reconstruction import Reconstruction
from stdm.toolkit.climate.gap_solvers import gap_solver
from stdm.toolkit.climate.weather import SCALE_WIDTH, Weather, pooled_scale, with_patterns
from stdm.toolkit.kernels import fit_kernels

# Widths in radians, on the globe: of the filters that give the local features, of the area over
# which the features' coefficients are pooled, and of the taper in the regional regression.
FEATURE_WIDTHS, POOLING_WIDTH, REGION_WIDTH = (0.05, 0.13), 0.1, 0.35
# Ridge penalties, as shares of the regressors' variance. MAP_RIDGE is for each cell of the map.
LOCAL_RIDGE, REGION_RIDGE, MAP_RIDGE = 0.03, 0.1, 0.01
N_PREDICTIONS = 3  # from each auxiliary field
RESIDUAL_SHARE = 0.35  # the learned share of the residuals' covariance, in regression kriging


def standardised(field: Reconstruction) -> tuple[np.ndarray, np.ndarray]:
    """Return the filled anomalies (layer plus weather) over their sd, and that sd, both (T, N)."""
    squares = np.where(field.observed, field.anomalies**2, np.nan)
    scale = pooled_scale(squares, field.weather.cells, SCALE_WIDTH)[np.arange(len(squares)) % 12]
    return field.anomalies / scale, scale


def innovations(field: Reconstruction, auxiliaries: list[Reconstruction]) -> np.ndarray:
    """Return the innovations (T, N, n), in the units of `field.mean` and zero where it is observed.

    There are N_PREDICTIONS for each auxiliary field in turn, and then that of regression kriging.
    """
    (y, sd), cells = standardised(field), field.weather.cells
    predictions = []
    for auxiliary in auxiliaries:
        x, x_cells = standardised(auxiliary)[0], auxiliary.weather.cells
        predictions += [
            local_regression(y, field.observed, local_features(x, cells, x_cells), cells),
            map_regression(y, x, cells, x_cells, REGION_WIDTH / zoom_factor(cells), REGION_RIDGE),
            map_regression(y, x, cells, x_cells, np.inf, MAP_RIDGE * x.shape[1]),
        ]
    scales = field.weather.scales(len(y))[:, None]
    errors = scales * field.solver().errors(np.stack(predictions, axis=1) * sd[:, None] / scales)
    # Regression kriging uses only each auxiliary field's first prediction, the local one.
    last = regression_kriging(y, field.observed, np.stack(predictions[::N_PREDICTIONS], 2), cells)
    return np.dstack([errors.swapaxes(1, 2), sd * last])


def regression_kriging(
    y: np.ndarray, observed: np.ndarray, predictions: np.ndarray, cells: Points
) -> np.ndarray:
    """Return the change (T, N) in y's fill if its residuals on `predictions` (T, N, n) are kriged.

    The regression's coefficients may not be negative. The residuals are modelled as weather.
    """
    residuals = y - predictions @ nnls(predictions[observed], y[observed])[0]
    weights = fit_kernels(np.where(observed, residuals, np.nan), cells, np.ones((y.shape[1], 1)))
    weather = Weather(cells, np.ones((12, y.shape[1])), autocorrelation(residuals), weights)
    weather = with_patterns(weather, residuals, observed, RESIDUAL_SHARE)
    return -gap_solver(observed, weather.precision, weather.rho).errors(residuals[:, None])[:, 0]


def local_features(x: np.ndarray, cells: Points, x_cells: Points) -> np.ndarray:
    """Return features (T, N, F) of x: its nearest value, and its level, slopes and curvatures.

    All but the first are taken around each cell at two widths. Slopes and curvatures matter because
    a wind follows the gradient of a pressure, and rain follows the convergence of winds.
    """
    lon, lat = (np.radians(axis)[:, None] for axis in cells)
    # The offsets (N, x's cells) in radians, with longitude taken the short way round.
    east = ((np.radians(x_cells[0]) - lon + np.pi) % (2 * np.pi) - np.pi) * np.cos(lat)
    north = np.radians(x_cells[1]) - lat
    features = [x[:, nearest(cells, x_cells)[1]]]
    for width in np.divide(FEATURE_WIDTHS, zoom_factor(cells)):
        a, b = east / (1.5 * width), north / width
        kernel = np.exp(-0.5 * np.minimum(a * a + b * b, 100))
        kernel /= np.linalg.norm(kernel, axis=1, keepdims=True) + 0.1
        level = x @ kernel.T
        # One field often drives another, so the levels a month before and after are features too.
        padded = np.pad(level, [(1, 1), (0, 0)])
        features += [level, padded[:-2], padded[2:]]
        # These polynomials turn the Gaussian kernel into its first and second derivatives.
        features += [x @ (kernel * poly).T for poly in (a, b, a * b, a * a - 1, b * b - 1)]
    return np.stack(features, axis=2)


def local_regression(
    y: np.ndarray, observed: np.ndarray, features: np.ndarray, cells: Points
) -> np.ndarray:
    """Predict y (T, N) from `features` (T, N, F), by a geographically weighted ridge regression."""
    features = features / (features.std(axis=(0, 1)) + 1e-6)
    rho = autocorrelation(y)
    # (N, F, T - 1). Multiplying by the mask leaves the gaps out of the sums below.
    regressors = (_prewhiten(features, rho) * observed[1:, :, None]).transpose(1, 2, 0).copy()
    weights = gaussian_kernel(cells, cells, POOLING_WIDTH / zoom_factor(cells), stretch=3.0)
    XX = np.tensordot(weights, regressors @ regressors.mT, axes=1)
    Xy = weights @ np.einsum("nft,tn->nf", regressors, _prewhiten(y, rho))
    ridge = LOCAL_RIDGE * len(y) * weights.sum(axis=1) * regressors.var() + 1e-9
    XX += ridge[:, None, None] * np.eye(features.shape[2])
    return np.einsum("tnf,nf->tn", features, np.linalg.solve(XX, Xy[..., None])[..., 0])


def map_regression(
    y: np.ndarray, x: np.ndarray, cells: Points, x_cells: Points, width: float, ridge: float
) -> np.ndarray:
    """Predict y (T, N) from that month's map of x, with sample covariances tapered by `width`."""
    white_y, white_x = _prewhiten(y, autocorrelation(y)), _prewhiten(x, autocorrelation(y))
    XX = white_x.T @ white_x * gaussian_kernel(x_cells, x_cells, width)
    XX[np.diag_indices_from(XX)] += ridge * XX.diagonal().mean() + 1e-9
    Xy = white_x.T @ white_y * gaussian_kernel(x_cells, cells, width)
    return linalg.cho_solve(linalg.cho_factor(XX.T, overwrite_a=True), x.T).T @ Xy


def _prewhiten(series: np.ndarray, rho: float) -> np.ndarray:
    """Remove an AR(1) from `series` (T, ...), since persistent series look related by chance."""
    return series[1:] - rho * series[:-1]
