"""One field's evolution, fitted straight to its zonal means. In each band of latitude,

    y_t = a y_{t-1} + b_0 x_t + b_1 x_{t-1} + b_2 x_{t-2} + controls_t + N(0, Q)

where x is the source. As in the climate model, the coefficients are smooth in latitude and Q is
learned. With no states to draw, it is cheap enough to refit for hundreds of placebos.

With b_1 alone, a response would have to fade as slowly as y's own noise does. The other two let it
be quicker: b = (0, g, -a g) is a response of g x_{t-1} and no more.
"""

import numpy as np
from scipy import linalg

from stdm.models import Priors
from stdm.models.gaussian import Normal, inverse

SOURCE_LAGS = 2
# A priori, for fields of sd 1: how much a, and each b, differ between neighbouring bands.
OWN_STEP, SOURCE_STEP = 0.03, 0.1


class ZonalRegression:
    """For the target y (T, K) and the controls (T, P), whose coefficients have a flat prior."""

    def __init__(self, y: np.ndarray, controls: np.ndarray, priors: Priors) -> None:
        # Integrating the controls out leaves the combinations of months that they cannot reach.
        self._free = linalg.null_space(controls[SOURCE_LAGS:].T).T
        self._now, self._before = self._lagged(y, 0), self._lagged(y, 1)

        n_bands = y.shape[1]
        steps = np.diff(np.eye(n_bands), axis=0)
        sizes = np.array([OWN_STEP] + [SOURCE_STEP] * (SOURCE_LAGS + 1))
        self._precision = np.kron(np.diag(sizes**-2), steps.T @ steps)
        self._precision += np.eye(len(self._precision)) / (priors.lam * n_bands)
        means = np.repeat([priors.own_mean, 0, priors.cross_mean, 0], n_bands)
        self._information = self._precision @ means

        # Q's prior has independent bands, each as noisy as its own past leaves it. It weighs as
        # much as the record, which has too few months to learn every correlation.
        slopes = (self._now * self._before).sum(axis=0) / ((self._before**2).sum(axis=0) + 1e-12)
        self._prior_scatter = np.diag(((self._now - slopes * self._before) ** 2).sum(axis=0) + 1e-6)

    def draws(self, x: np.ndarray, warmup: int, count: int, rng: np.random.Generator) -> np.ndarray:
        """(count, 4, K) of a, b_0, b_1 and b_2 for the source x (T, K), by Gibbs sampling."""
        terms = [self._before, *(self._lagged(x, lag) for lag in range(SOURCE_LAGS + 1))]
        n_months, n_bands = self._now.shape
        regressors = np.hstack(terms)  # (months, 4 K)
        among, with_target = regressors.T @ regressors, regressors.T @ self._now
        Q_inverse, drawn = n_months * inverse(self._prior_scatter), []
        for _ in range(warmup + count):
            weights = np.tile(Q_inverse, (len(terms), 1))
            precision = self._precision + among * np.tile(weights, len(terms))
            information = self._information + (with_target * weights).sum(axis=1)
            drawn.append(Normal(precision, information).draw(rng).reshape(len(terms), n_bands))

            shocks = self._now - sum(
                term * slope for term, slope in zip(terms, drawn[-1], strict=True)
            )
            scatter = self._prior_scatter + shocks.T @ shocks
            Q_inverse = _wishart(2 * n_months + n_bands + 1, inverse(scatter), rng)
        return np.array(drawn[warmup:])

    def _lagged(self, series: np.ndarray, lag: int) -> np.ndarray:
        return self._free @ series[SOURCE_LAGS - lag : len(series) - lag]


def response(coefficients: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """(months, ..., K) what the source's `excess` (months, K) adds to y, given (..., 4, K)."""
    a, *b = np.moveaxis(coefficients, -2, 0)
    a = a.clip(-1, 1)  # a draw that grows would swamp the mean of a long record
    effect = np.zeros((len(excess), *a.shape))
    for month in range(len(excess)):
        if month > 0:
            effect[month] = a * effect[month - 1]
        for lag in range(min(month, SOURCE_LAGS) + 1):
            effect[month] += b[lag] * excess[month - lag]
    return effect


def _wishart(df: float, scale: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """By Bartlett's factor. SciPy's own spends longer on its checks than a whole sweep takes."""
    factor = np.tril(rng.standard_normal(scale.shape), -1)
    factor += np.diag(np.sqrt(rng.chisquare(df - np.arange(len(scale)))))
    root = np.linalg.cholesky(scale) @ factor
    return root @ root.T
