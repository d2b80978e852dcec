"""Convergence diagnostics: R-hat and effective sample sizes, as in Vehtari et al. (2021).

They equal ArviZ's, but are computed for many parameters at once: ArviZ takes one at a time, which
takes longer than a short fit. All draws here have the shape (parameter, chain, draw).
"""

from collections.abc import Callable
from itertools import compress, product

import numpy as np
import pandas as pd
import xarray as xr
from scipy import fft
from scipy.special import ndtri

from stdm.data.months import month_label, month_numbers
from stdm.models import Model

HIGHEST_GOOD_R_HAT = 1.05
LOWEST_GOOD_ESS = 100
MIN_DRAWS = 8
BATCH = 100  # parameters


def named_draws(posterior: xr.Dataset, model: Model) -> tuple[pd.Index, np.ndarray]:
    """Names like `A[T50, AOD, 17]`, and draws (parameter, chain, draw), of what is estimated."""
    estimated = model.family.estimated(posterior.field.size)
    posterior = posterior.assign_coords(time=list(map(month_label, month_numbers(posterior.time))))
    names, columns = [], []
    for name in sorted(map(str, posterior), key=lambda name: name not in ("tau2", "sigma2")):
        values, first = posterior[name].values, posterior[name][0, 0]
        chosen = (xr.ones_like(first, bool) & estimated.get(name, True)).values
        places = product(*(first[dim].values for dim in first.dims))
        for place in compress(places, chosen.ravel()):
            names.append(f"{name}[{', '.join(map(str, place))}]")
        columns.append(values[:, :, chosen])
    draws = np.concatenate(columns, axis=2).transpose(2, 0, 1)
    return pd.Index(names, name="parameter"), np.ascontiguousarray(draws)


def mixing(names: pd.Index, draws: np.ndarray) -> pd.DataFrame:
    """Rank-normalised split R-hat, and the bulk effective sample size."""
    n_parameters, n_chains, n_draws = draws.shape
    # A lone chain is compared with itself, half against half.
    compared = draws if n_chains > 1 else draws[:, 0, n_draws % 2 :].reshape(n_parameters, 2, -1)
    table = pd.DataFrame(np.nan, names, ["r_hat", "ess_bulk"])
    if n_draws >= MIN_DRAWS:
        table["r_hat"] = _in_batches(r_hat, compared)
        table["ess_bulk"] = _in_batches(bulk_ess, draws)
    return table


def tail_ess(draws: np.ndarray) -> np.ndarray:
    """The effective sample size for the bounds of an interval."""
    if draws.shape[2] < MIN_DRAWS:
        return np.full(len(draws), np.nan)
    return _in_batches(_tail_ess, draws)


def _in_batches(statistic: Callable[[np.ndarray], np.ndarray], draws: np.ndarray) -> np.ndarray:
    """To bound the memory."""
    starts = range(0, len(draws), BATCH)
    return np.concatenate([statistic(draws[start : start + BATCH]) for start in starts])


def overview(table: pd.DataFrame) -> dict[str, float]:
    good = (table.r_hat <= HIGHEST_GOOD_R_HAT) & (table.ess_bulk >= LOWEST_GOOD_ESS)
    return {
        "parameters": len(table),
        "poorly_mixed": int((~good).sum()),
        "highest_r_hat": float(table.r_hat.max()),
        "lowest_ess": float(table.ess_bulk.min()),
    }


def verdict(table: pd.DataFrame) -> str:
    if table.r_hat.isna().all():
        return f"R-hat and ESS need at least {MIN_DRAWS} draws a chain. Raise draws."
    found = overview(table)
    text = (
        f"R-hat is at most {found['highest_r_hat']:.2f} and ESS at least {found['lowest_ess']:.0f}."
    )
    if found["poorly_mixed"]:
        text += (
            f" {found['poorly_mixed']} of {len(table)} parameters have R-hat above "
            f"{HIGHEST_GOOD_R_HAT} or ESS below {LOWEST_GOOD_ESS}: raise warmup and draws."
        )
    return text


def r_hat(draws: np.ndarray) -> np.ndarray:
    """The larger of two: one compares the half chains' centres, and one their spreads."""
    halves = _halves(draws)
    distances = np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True))
    return np.fmax(_plain_r_hat(_normal_scores(halves)), _plain_r_hat(_normal_scores(distances)))


def bulk_ess(draws: np.ndarray) -> np.ndarray:
    return _plain_ess(_normal_scores(_halves(draws)))


def _tail_ess(draws: np.ndarray) -> np.ndarray:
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
