"""R-hat and the effective sample size of Vehtari et al. (2021), for many parameters at once.

They equal ArviZ's, which takes one parameter at a time and so takes longer than a short fit.
All draws are (parameter, chain, draw).
"""

import numpy as np
from scipy import fft
from scipy.special import ndtri


def r_hat(draws: np.ndarray) -> np.ndarray:
    """The larger of two: one compares the half chains' centres, and one their spreads."""
    halves = _halves(draws)
    distances = np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True))
    return np.fmax(_plain_r_hat(_normal_scores(halves)), _plain_r_hat(_normal_scores(distances)))


def bulk_ess(draws: np.ndarray) -> np.ndarray:
    return _plain_ess(_normal_scores(_halves(draws)))


def tail_ess(draws: np.ndarray) -> np.ndarray:
    """For the bounds of an interval: the smaller of those for the 5% and the 95% quantile."""
    bounds = np.quantile(draws, (0.05, 0.95), axis=(1, 2), keepdims=True)
    lower, upper = (_plain_ess(_halves(draws <= bound).astype(float)) for bound in bounds)
    return np.minimum(lower, upper)


def _halves(draws: np.ndarray) -> np.ndarray:
    """Each chain as two, so that a drift shows as a disagreement."""
    half = draws.shape[2] // 2
    return np.concatenate([draws[:, :, :half], draws[:, :, -half:]], axis=1)


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """Ranks, turned into normal quantiles, so that heavy tails do no harm."""
    from scipy.stats import rankdata  # takes a second to import

    ranks = rankdata(draws.reshape(len(draws), -1), axis=1)
    return ndtri((ranks - 3 / 8) / (ranks.shape[1] + 1 / 4)).reshape(draws.shape)


def _variances(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Within a chain, and overall."""
    n_draws = draws.shape[2]
    within = draws.var(axis=2, ddof=1).mean(axis=1)
    between = draws.mean(axis=2).var(axis=1, ddof=1)
    return within, within * (n_draws - 1) / n_draws + between


@np.errstate(all="ignore")  # a chain that never moves gets NaN
def _plain_r_hat(draws: np.ndarray) -> np.ndarray:
    within, overall = _variances(draws)
    return np.sqrt(overall / within)


@np.errstate(all="ignore")
def _plain_ess(draws: np.ndarray) -> np.ndarray:
    """The draws' number over their autocorrelation time, by Geyer's initial monotone sequence."""
    n_parameters, n_chains, n_draws = draws.shape
    within, overall = _variances(draws)
    length = fft.next_fast_len(2 * n_draws)
    spectra = np.abs(fft.rfft(draws - draws.mean(axis=2, keepdims=True), length)) ** 2
    autocovariances = fft.irfft(spectra.mean(axis=1), length)[:, :n_draws] / n_draws
    correlations = 1 - (within[:, None] - autocovariances) / overall[:, None]
    correlations[:, 0] = 1

    # Sums of pairs of lags must be positive and fall. The first that is not positive ends the sum.
    n_pairs = max((n_draws - 1) // 2, 1)
    even, odd = correlations[:, 0 : 2 * n_pairs : 2], correlations[:, 1 : 2 * n_pairs : 2]
    pairs = even + odd
    ends = (pairs <= 0) | (np.arange(n_pairs) == n_pairs - 1)
    last = ends.argmax(axis=1)
    counted = np.arange(n_pairs) < last[:, None]
    time = 2 * (np.minimum.accumulate(pairs, axis=1) * counted).sum(axis=1) - 1
    at_last = np.arange(n_parameters), last
    time += np.where(pairs[at_last] >= 0, even[at_last], even[at_last].clip(min=0))

    total = n_chains * n_draws
    return np.where(overall > 0, total / np.maximum(time, 1 / np.log10(total)), total)
