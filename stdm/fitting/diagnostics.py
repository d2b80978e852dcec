"""Convergence diagnostics: R-hat and effective sample sizes (ESS), as in Vehtari et al. (2021).

They equal ArviZ's, but are computed for many parameters at once: ArviZ takes one at a time, which
takes longer than a short fit. All draws here have the shape (parameter, chain, draw), and each
statistic has one value for each parameter.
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

# A parameter counts as poorly mixed if its R-hat is higher than this, or its bulk ESS is lower.
HIGHEST_GOOD_R_HAT = 1.05
LOWEST_GOOD_ESS = 100  # draws
MIN_DRAWS = 8  # in each chain; with fewer, the diagnostics are NaN
BATCH = 100  # the number of parameters that are processed at once


def named_draws(posterior: xr.Dataset, model: Model) -> tuple[pd.Index, np.ndarray]:
    """List every estimated scalar: return names like `A[T50, AOD, 17]`, and their draws.

    Entries that the model fixes or repeats are left out. The variances tau2 and sigma2 come first.
    """
    estimated = model.family.estimated(posterior.field.values.tolist())
    posterior = posterior.assign_coords(time=list(map(month_label, month_numbers(posterior.time))))
    names, columns = [], []
    for name in sorted(map(str, posterior), key=lambda name: name not in ("tau2", "sigma2")):
        values, one_draw = posterior[name].values, posterior[name][0, 0]
        is_free = (xr.ones_like(one_draw, bool) & estimated.get(name, True)).values
        labels = compress(product(*(one_draw[dim].values for dim in one_draw.dims)), is_free.flat)
        names += [f"{name}[{', '.join(map(str, label))}]" for label in labels]
        columns.append(values[:, :, is_free])
    draws = np.concatenate(columns, axis=2).transpose(2, 0, 1)
    return pd.Index(names, name="parameter"), np.ascontiguousarray(draws)


def mixing(names: pd.Index, draws: np.ndarray) -> pd.DataFrame:
    """Tabulate each parameter's rank-normalised split R-hat and its bulk ESS."""
    n_parameters, n_chains, n_draws = draws.shape
    # A lone chain is compared with itself, half against half.
    compared = draws if n_chains > 1 else draws[:, 0, n_draws % 2 :].reshape(n_parameters, 2, -1)
    table = pd.DataFrame(np.nan, names, ["r_hat", "ess_bulk"])
    if n_draws >= MIN_DRAWS:
        table["r_hat"] = _in_batches(r_hat, compared)
        table["ess_bulk"] = _in_batches(bulk_ess, draws)
    return table


def tail_ess(draws: np.ndarray) -> np.ndarray:
    """Return the ESS for the bounds of an interval, or NaN if the chains are too short."""
    if draws.shape[2] < MIN_DRAWS:
        return np.full(len(draws), np.nan)
    return _in_batches(_tail_ess, draws)


def _in_batches(statistic: Callable[[np.ndarray], np.ndarray], draws: np.ndarray) -> np.ndarray:
    """Compute a statistic for BATCH parameters at a time, which limits the memory used."""
    starts = range(0, len(draws), BATCH)
    return np.concatenate([statistic(draws[start : start + BATCH]) for start in starts])


def overview(table: pd.DataFrame) -> dict[str, float]:
    """Count the poorly mixed parameters in a table from `mixing`, and give its worst values."""
    good = (table.r_hat <= HIGHEST_GOOD_R_HAT) & (table.ess_bulk >= LOWEST_GOOD_ESS)
    return {
        "parameters": len(table),
        "poorly_mixed": int((~good).sum()),
        "highest_r_hat": float(table.r_hat.max()),
        "lowest_ess": float(table.ess_bulk.min()),
    }


def verdict(table: pd.DataFrame) -> str:
    """Put a table from `mixing` into a sentence or two, with a remedy if the mixing is poor."""
    if table.r_hat.isna().all():
        return f"R-hat and ESS need at least {MIN_DRAWS} draws a chain. Raise draws."
    summary = overview(table)
    template = "R-hat is at most {highest_r_hat:.2f} and ESS at least {lowest_ess:.0f}."
    if summary["poorly_mixed"]:
        template += (
            " {poorly_mixed} of {parameters} parameters have R-hat above "
            f"{HIGHEST_GOOD_R_HAT} or ESS below {LOWEST_GOOD_ESS}: raise warmup and draws."
        )
    return template.format(**summary)


def r_hat(draws: np.ndarray) -> np.ndarray:
    """Return the larger of two R-hats, which compare the half chains' centres and their spreads."""
    halves = _split_chains(draws)
    distances = np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True))
    return np.fmax(_plain_r_hat(_normal_scores(halves)), _plain_r_hat(_normal_scores(distances)))


def bulk_ess(draws: np.ndarray) -> np.ndarray:
    """Return the ESS for the centre of the distribution, from the ranks of the draws."""
    return _plain_ess(_normal_scores(_split_chains(draws)))


def _tail_ess(draws: np.ndarray) -> np.ndarray:
    """Return the smaller of the ESS for the 5% quantile and the ESS for the 95% quantile."""
    bounds = np.quantile(draws, (0.05, 0.95), axis=(1, 2), keepdims=True)
    indicators = (_split_chains(draws <= bound).astype(float) for bound in bounds)
    return np.minimum(*map(_plain_ess, indicators))


def _split_chains(draws: np.ndarray) -> np.ndarray:
    """Split each chain into two halves, so that a drift shows as disagreement between chains."""
    half = draws.shape[2] // 2
    return np.concatenate([draws[:, :, :half], draws[:, :, -half:]], axis=1)


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """Replace draws by the normal quantiles of their ranks, so that heavy tails do no harm."""
    from scipy.stats import rankdata  # takes a second to import

    ranks = rankdata(draws.reshape(len(draws), -1), axis=1)
    return ndtri((ranks - 3 / 8) / (ranks.shape[1] + 1 / 4)).reshape(draws.shape)


def _variances(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean variance within chains, and the overall estimate of the variance."""
    n_draws = draws.shape[2]
    within = draws.var(axis=2, ddof=1).mean(axis=1)
    between = draws.mean(axis=2).var(axis=1, ddof=1)
    return within, within * (n_draws - 1) / n_draws + between


@np.errstate(all="ignore")  # a chain that never moves gets NaN
def _plain_r_hat(draws: np.ndarray) -> np.ndarray:
    """Return Gelman and Rubin's R-hat of the draws as given, without splitting or ranking."""
    within, overall = _variances(draws)
    return np.sqrt(overall / within)


@np.errstate(all="ignore")
def _plain_ess(draws: np.ndarray) -> np.ndarray:
    """Return the ESS of the draws as given: their number divided by their autocorrelation time.

    The autocorrelations are summed by Geyer's initial monotone sequence.
    """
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
    # argmax finds the first True. The running minimum below makes the pairs fall.
    last = ends.argmax(axis=1)
    counted = np.arange(n_pairs) < last[:, None]
    correlation_time = 2 * (np.minimum.accumulate(pairs, axis=1) * counted).sum(axis=1) - 1
    # The even lag of the final pair counts too. If that pair is negative, it counts only above 0.
    at_last = np.arange(n_parameters), last
    correlation_time += np.where(pairs[at_last] >= 0, even[at_last], even[at_last].clip(min=0))

    total = n_chains * n_draws
    # The ESS is capped at total log10(total), and a constant parameter gets the total.
    return np.where(overall > 0, total / np.maximum(correlation_time, 1 / np.log10(total)), total)
