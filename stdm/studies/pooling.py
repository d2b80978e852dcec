"""One p-value and one map from a t statistic at every site, judged against placebos.

The statistics are pooled in a narrow and a wide window round each site, and over all the sites. The
regression of the area means is a further candidate. Each candidate is turned into a z score, and
the test statistic is a weighted average of their likelihood ratios (Chan and Walther, 2013). The
real data and the placebos go through the same steps, so the p-value allows for the whole search.
"""

from typing import Any

import numpy as np
from scipy import stats

from stdm.studies import placebos
from stdm.studies.site_regression import SiteRegression

# The weights of each width of window, and of each of the two candidates that span the area.
WINDOW_WEIGHT, WHOLE_WEIGHT = 3 / 8, 1 / 8
# The likelihood ratio of a z score is exp(SHRINKAGE z^2 / 2), if a real effect has an sd of 3.
SHRINKAGE = 0.9
MIN_LOCAL_Z = 2  # a wide window marks its centre only if the narrow one there reaches this


def pooled_test(
    regression: SiteRegression,
    scores: np.ndarray,
    slopes: np.ndarray,
    second_scores: np.ndarray,
    probability: float,
) -> dict[str, Any]:
    """Return `p_value`, `direction`, `detectable`, and the maps `is_clear` and `detectable_map`.

    `scores` and `slopes` are (1 + placebos, N + 1), as `SiteRegression.link_scores` returns them.
    No placebo keeps every feature of a record, so `second_scores` come from placebos of a second
    kind. Wherever those vary more than the first kind, the real z score is scaled down to match.
    """
    narrow, wide = regression.kernels
    sites, is_tested = scores[:, :-1], scores[0, :-1] != 0
    area = regression.area * is_tested
    # A site counts for less if its statistic is much like those of its neighbours.
    redundancy = np.maximum((sites * (sites @ wide.T)).mean(axis=0), regression.area)

    def pooled(t: np.ndarray) -> np.ndarray:
        """The candidates (rows, 2 N + 2): narrow windows, wide ones, all sites, the area mean."""
        windows = [t[:, :-1] @ weights for weights in (narrow.T, wide.T, area / redundancy)]
        return np.column_stack([*windows, t[:, -1]])

    candidates, gains = pooled(scores), pooled(slopes)
    variance = candidates.var(axis=0) + 1e-300
    inflation = (pooled(second_scores).var(axis=0) / (candidates[1:].var(axis=0) + 1e-300)).clip(1)
    z = (candidates - candidates.mean(axis=0)) / np.sqrt(variance)
    z[0] /= np.sqrt(inflation)

    window_weights = WINDOW_WEIGHT * area / max(area.sum(), 1e-300)
    weights = np.concatenate([window_weights, window_weights, [WHOLE_WEIGHT] * 2])
    ratios = np.exp(SHRINKAGE * z**2 / 2)
    evidence = ratios @ weights
    p_value = placebos.p_value(evidence[0], evidence[1:]) if scores[0].any() else np.nan
    # The map is judged by each placebo's largest z score, which corrects for all of its sites.
    near, around = np.split(abs(z[:, :-2]), 2, axis=1)
    local = np.maximum(near, around * (near > MIN_LOCAL_Z)) * is_tested
    local_limit = placebos.critical_value(local[1:].max(axis=1), probability)
    # The z score with which one candidate would make the link clear by itself.
    ratio = placebos.critical_value(evidence[1:], probability) / WHOLE_WEIGHT
    whole_limit = np.sqrt(2 * np.log(ratio) / SHRINKAGE)

    def detectable(limit: np.ndarray) -> np.ndarray:
        """The coefficient at which each candidate's z score would pass `limit` often enough."""
        # Placebos pick up a part of a real link, which widens their spread.
        with np.errstate(divide="ignore", invalid="ignore"):
            signal = (gains[0] - gains.mean(axis=0)) ** 2 / (limit**2 * inflation)
            margin = signal - gains.var(axis=0)
            chance = stats.norm.ppf(placebos.POWER) * np.sqrt(inflation) / abs(gains[0])
            return np.sqrt(variance) * (1 / np.sqrt(margin.clip(0)) + chance)

    return {
        "p_value": p_value,
        "direction": np.sign((ratios[0] * z[0]) @ weights),
        "detectable": detectable(whole_limit)[-2:].min(),
        "is_clear": (local[0] > local_limit) & (p_value <= 1 - probability + 1e-9),
        "detectable_map": np.where(is_tested, detectable(local_limit)[: len(area)], np.nan),
    }
