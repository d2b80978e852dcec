"""A dynamic regression of the target's zonal means on the source's. At each latitude,

    y_t = a y_{t-1} + b_0 x_t + b_1 x_{t-1} + b_2 x_{t-2} + controls_t + N(0, Q)

where y is the target and x is the source there. The three terms in x come again for the source's
broad mean (its mean over all latitudes), since the cause may lie far away. As in the climate model,
the coefficients are smooth in latitude, and the covariance Q between latitudes is estimated. With
no states to draw, the regression is cheap enough to refit for hundreds of placebos.

With b_1 alone, a response would have to fade as slowly as y's own noise does. The other two let it
be quicker: b = (0, g, -a g) is a response of g x_{t-1} and no more.

For T months, K bands of latitude and P controls, the arrays are

    y              (T, K)
    x              (T, 2, K)   the source in each band, and its broad mean
    controls       (T, P)
    coefficients   (7, K)      a; b_0, b_1, b_2 for the source; b_0, b_1, b_2 for its broad mean
"""

import numpy as np
from scipy import linalg

from stdm.models import Priors
from stdm.models.gaussian import Normal, inverse

SOURCE_LAGS = 2  # months
# Prior sds of the difference in a coefficient between neighbouring bands, for fields of sd 1.
OWN_STEP = 0.03  # for a
SOURCE_STEPS = (0.1, 0.3)  # for each b of the source in the band, and of its broad mean
POINT_ESTIMATE_SWEEPS = 4  # after this many, the estimate hardly moves


class ZonalRegression:
    """The regression for one target and its controls, ready to be fitted to any source.

    The controls' coefficients have a flat prior, and are integrated out.
    """

    def __init__(self, y: np.ndarray, controls: np.ndarray, priors: Priors) -> None:
        # Integrating the controls out amounts to regressing them out of every series.
        self._control_basis = linalg.orth(controls[SOURCE_LAGS:])
        self._df = len(self._control_basis) - self._control_basis.shape[1]
        current, previous = (self._less_controls(_lagged(y, lag)) for lag in (0, 1))
        self._y, self._y_previous = current, previous

        n_bands = y.shape[1]
        differences = np.diff(np.eye(n_bands), axis=0)
        step_sds = np.append(OWN_STEP, np.repeat(SOURCE_STEPS, SOURCE_LAGS + 1))
        self._prior_precision = np.kron(np.diag(step_sds**-2), differences.T @ differences)
        self._prior_precision += np.eye(len(self._prior_precision)) / (priors.lam * n_bands)
        # a is an own term, and the source's b_1 a cross term. The other b have a prior mean of 0.
        prior_mean = np.repeat([priors.own_mean, 0, priors.cross_mean, 0, 0, 0, 0], n_bands)
        self._prior_information = self._prior_precision @ prior_mean

        # Q's inverse Wishart prior has independent bands, each with the residual variance of its
        # own AR(1) fit. It weighs as much as the record, which has too few months to estimate
        # every correlation.
        slopes = (current * previous).sum(axis=0) / ((previous**2).sum(axis=0) + 1e-12)
        self._prior_scatter = np.diag(((current - slopes * previous) ** 2).sum(axis=0) + 1e-6)

    def draws(self, x: np.ndarray, warmup: int, count: int, rng: np.random.Generator) -> np.ndarray:
        """Posterior draws (count, 7, K) of the coefficients, by Gibbs sampling."""
        return self._sweeps(x, warmup + count, rng)[warmup:]

    def point_estimate(self, x: np.ndarray) -> np.ndarray:
        """Coefficients (7, K) from the Gibbs sampler's steps, with means in place of draws."""
        return self._sweeps(x, POINT_ESTIMATE_SWEEPS, rng=None)[-1]

    def _sweeps(self, x: np.ndarray, count: int, rng: np.random.Generator | None) -> np.ndarray:
        """Update the coefficients and Q^-1 in turn. Return each sweep's coefficients (count, 7, K).

        An update is a draw from the conditional distribution, or its mean if `rng` is None.
        """
        lags = np.stack([_lagged(x, lag) for lag in range(SOURCE_LAGS + 1)], axis=2)
        X = np.hstack([self._y_previous, self._less_controls(lags.reshape(len(lags), -1))])
        n_bands = self._y.shape[1]
        regressors = X.reshape(len(X), -1, n_bands)  # (months, 7, K)
        XX, Xy = X.T @ X, X.T @ self._y
        Q_inverse, chain = self._df * inverse(self._prior_scatter), []
        for _ in range(count):
            # Each coefficient acts on one band, so a product of two regressors is weighted by the
            # entry of Q^-1 for their two bands. Tiling lays those entries out to match.
            weights = np.tile(Q_inverse, (regressors.shape[1], 1))
            precision = self._prior_precision + XX * np.tile(weights, regressors.shape[1])
            conditional = Normal(precision, self._prior_information + (Xy * weights).sum(axis=1))
            # The point whose standard normal scores are zero is the mean.
            coefficients = conditional.draw(rng) if rng else conditional.at(np.zeros(1))
            chain.append(coefficients.reshape(-1, n_bands))

            residuals = self._y - np.einsum("tjk,jk->tk", regressors, chain[-1])
            scale = inverse(self._prior_scatter + residuals.T @ residuals)
            df = 2 * self._df + n_bands + 1
            Q_inverse = _draw_wishart(df, scale, rng) if rng else df * scale
        return np.array(chain)

    def _less_controls(self, series: np.ndarray) -> np.ndarray:
        """The residuals of each column of `series`, after least squares on the controls."""
        return series - self._control_basis @ (self._control_basis.T @ series)


def _lagged(series: np.ndarray, lag: int) -> np.ndarray:
    """The series `lag` months earlier, for the T - SOURCE_LAGS months that have every lag."""
    return series[SOURCE_LAGS - lag : len(series) - lag]


def response(coefficients: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """What an `excess` (months, 2, K) of the source adds to y, for n sets of coefficients.

    The coefficients are (n, 7, K), and the result is (months, n, K).
    """
    a = coefficients[:, 0].clip(-1, 1)  # an explosive draw would swamp the mean of a long record
    b = coefficients[:, 1:].reshape(len(a), 2, SOURCE_LAGS + 1, a.shape[1])
    effect = np.zeros((len(excess), *a.shape))
    for month in range(len(excess)):
        recent = excess[month::-1][: SOURCE_LAGS + 1]  # this month first
        forced = np.einsum("nslk,lsk->nk", b[:, :, : len(recent)], recent)
        effect[month] = forced + a * effect[month - 1]  # in month 0, effect[-1] is still zero
    return effect


def _draw_wishart(df: float, scale: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A Wishart draw, by Bartlett's decomposition. SciPy's checks take longer than a sweep."""
    factor = np.tril(rng.standard_normal(scale.shape), -1)
    factor += np.diag(np.sqrt(rng.chisquare(df - np.arange(len(scale)))))
    root = np.linalg.cholesky(scale) @ factor
    return root @ root.T
