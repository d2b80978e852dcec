"""One field's evolution, fitted straight to its zonal means. In each band of latitude,

    y_t = a y_{t-1} + b_0 x_t + b_1 x_{t-1} + b_2 x_{t-2} + controls_t + N(0, Q)

where x is the source there. The same three terms come again for the source's broad mean, since the
cause may lie far away. As in the climate model, the coefficients are smooth in latitude and Q is
learned. With no states to draw, it is cheap enough to refit for hundreds of placebos.

With b_1 alone, a response would have to fade as slowly as y's own noise does. The other two let it
be quicker: b = (0, g, -a g) is a response of g x_{t-1} and no more.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from stdm.models import Priors
from stdm.models.gaussian import Normal, inverse

SOURCE_LAGS = 2
# A priori, for fields of sd 1: how much a, and each b, differ between neighbouring bands.
OWN_STEP, SOURCE_STEPS = 0.03, (0.1, 0.3)  # for the source there, and for its broad mean
ROUNDS = 4  # of the search for the best fit, after which it hardly moves


class ZonalRegression:
    """For the target y (T, K) and the controls (T, P), whose coefficients have a flat prior.

    A source x is (T, 2, K): in each band, and its broad mean. The coefficients are (7, K): a, then
    b_0, b_1 and b_2 for each of those two.
    """

    def __init__(self, y: np.ndarray, controls: np.ndarray, priors: Priors) -> None:
        # Integrating the controls out leaves what they cannot reach.
        self._reached = linalg.orth(controls[SOURCE_LAGS:])
        self._n_months = len(self._reached) - self._reached.shape[1]
        self._now, self._before = (self._free(_lagged(y, lag)) for lag in (0, 1))

        n_bands = y.shape[1]
        steps = np.diff(np.eye(n_bands), axis=0)
        sizes = np.append(OWN_STEP, np.repeat(SOURCE_STEPS, SOURCE_LAGS + 1))
        self._precision = np.kron(np.diag(sizes**-2), steps.T @ steps)
        self._precision += np.eye(len(self._precision)) / (priors.lam * n_bands)
        means = np.repeat([priors.own_mean, 0, priors.cross_mean, 0, 0, 0, 0], n_bands)
        self._information = self._precision @ means

        # Q's prior has independent bands, each as noisy as its own past leaves it. It weighs as
        # much as the record, which has too few months to learn every correlation.
        slopes = (self._now * self._before).sum(axis=0) / ((self._before**2).sum(axis=0) + 1e-12)
        self._prior_scatter = np.diag(((self._now - slopes * self._before) ** 2).sum(axis=0) + 1e-6)

    def draws(self, x: np.ndarray, warmup: int, count: int, rng: np.random.Generator) -> np.ndarray:
        """(count, 7, K) by Gibbs sampling."""
        steps = self._alternate(
            x,
            warmup + count,
            lambda normal: normal.draw(rng),
            lambda df, scale: _wishart(df, scale, rng),
        )
        return steps[warmup:]

    def best(self, x: np.ndarray) -> np.ndarray:
        """(7, K) from the same two steps, with each draw replaced by its mean."""
        return self._alternate(x, ROUNDS, lambda normal: normal.at(np.zeros(1)), np.multiply)[-1]

    def _alternate(
        self, x: np.ndarray, count: int, choose_coefficients: Callable, choose_precision: Callable
    ) -> np.ndarray:
        lags = np.stack([_lagged(x, lag) for lag in range(SOURCE_LAGS + 1)], axis=2)
        regressors = np.hstack([self._before, self._free(lags.reshape(len(lags), -1))])
        n_bands = self._now.shape[1]
        terms = regressors.reshape(len(regressors), -1, n_bands)  # (months, 7, K)
        among, with_target = regressors.T @ regressors, regressors.T @ self._now
        Q_inverse, chosen = self._n_months * inverse(self._prior_scatter), []
        for _ in range(count):
            weights = np.tile(Q_inverse, (terms.shape[1], 1))
            precision = self._precision + among * np.tile(weights, terms.shape[1])
            information = self._information + (with_target * weights).sum(axis=1)
            chosen.append(choose_coefficients(Normal(precision, information)).reshape(-1, n_bands))

            shocks = self._now - np.einsum("tjk,jk->tk", terms, chosen[-1])
            scatter = self._prior_scatter + shocks.T @ shocks
            Q_inverse = choose_precision(2 * self._n_months + n_bands + 1, inverse(scatter))
        return np.array(chosen)

    def _free(self, series: np.ndarray) -> np.ndarray:
        return series - self._reached @ (self._reached.T @ series)


def _lagged(series: np.ndarray, lag: int) -> np.ndarray:
    return series[SOURCE_LAGS - lag : len(series) - lag]


def response(coefficients: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """(months, n, K) what the source's `excess` (months, 2, K) adds to y, given (n, 7, K)."""
    a = coefficients[:, 0].clip(-1, 1)  # a draw that grows would swamp the mean of a long record
    b = coefficients[:, 1:].reshape(len(a), 2, SOURCE_LAGS + 1, a.shape[1])
    effect = np.zeros((len(excess), *a.shape))
    for month in range(len(excess)):
        latest = excess[month::-1][: SOURCE_LAGS + 1]
        effect[month] = np.einsum("nslk,lsk->nk", b[:, :, : len(latest)], latest)
        if month > 0:
            effect[month] += a * effect[month - 1]
    return effect


def _wishart(df: float, scale: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """By Bartlett's factor. SciPy's own spends longer on its checks than a whole sweep takes."""
    factor = np.tril(rng.standard_normal(scale.shape), -1)
    factor += np.diag(np.sqrt(rng.chisquare(df - np.arange(len(scale)))))
    root = np.linalg.cholesky(scale) @ factor
    return root @ root.T
