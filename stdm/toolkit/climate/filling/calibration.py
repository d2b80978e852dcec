"""What a rehearsal teaches: how far to believe the partners, and how wide intervals must be.

Gaps differ in both, so each kind is taught by its own kind in the rehearsal. The month may have
other values or none, and the most useful partner may be observed there or not.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear
from scipy.special import ndtri
from threadpoolctl import threadpool_limits

from stdm.data.distances import nearest
from stdm.toolkit.climate.filling.other_fields import GUESSES, news, standardised
from stdm.toolkit.climate.filling.reconstruction import Reconstruction, keep_constants

# Errors within a year are related, so whole years are left out, and counted as evidence. If the
# rehearsal has fewer than this, seasons judge the partners.
MIN_YEARS = 3
DOUBT = 1.5  # standard errors by which the partners must have helped
MIN_GAIN = 0.04  # a rehearsal is harder than the real gaps, so a smaller gain may be none
MAX_WEIGHT = 2.0  # a guess is shrunk, so its news may be worth more than 1
FACTOR_SPREAD = 0.2  # of the log of the factor on the sd, before the rehearsal
FACTOR_LIMITS = (0.5, 3.0)


class Calibrated(NamedTuple):
    mean: np.ndarray  # (T, N)
    sd: np.ndarray
    gain: float  # the share of the rehearsal's error that the partners removed
    rehearsed: np.ndarray  # (T, N) the rehearsal's errors over their calibrated sd; else NaN


@threadpool_limits.wrap(1, "blas")
def calibrate(
    records: Sequence[Reconstruction], rehearsals: Sequence[Reconstruction]
) -> Calibrated:
    """The first field's fill. The other fields are its partners."""
    record, rehearsal = records[0], rehearsals[0]
    tried = record.seen & ~rehearsal.seen
    rehearsed = np.full(tried.shape, np.nan)
    if not tried.any():
        return Calibrated(record.mean, record.sd, np.nan, rehearsed)
    # The weights are fitted in sds of the anomalies, as scores are taken.
    unit, months = standardised(rehearsal)[1][tried], np.nonzero(tried)[0]
    errors, sd = (record.mean - rehearsal.mean)[tried] / unit, rehearsal.sd[tried] / unit
    told, best = np.zeros((len(errors), 0)), 0
    if len(records) > 1:
        told = news(rehearsal, rehearsals[1:])[tried] / unit[:, None]
        agreement = errors @ told / (np.linalg.norm(told, axis=0) + 1e-9)
        best = 1 + int(agreement[:-1].argmax()) // GUESSES

    kinds, tried_kinds = _kinds(record, records[best]), _kinds(rehearsal, rehearsals[best])[tried]
    weights, factors, left = np.zeros((4, told.shape[1])), np.ones(4), errors.copy()
    for kind in np.unique(tried_kinds):
        own = tried_kinds == kind
        years = months[own] // 12
        spells = years if len(np.unique(years)) >= MIN_YEARS else months[own] // 3
        weights[kind], left[own] = believed(told[own], errors[own], spells)
        kept = _size((left / sd)[own]) / _size((errors / sd)[own])
        factors[kind] = kept * interval_factor((left / sd)[own] / kept, years)

    mean = record.mean
    if weights.any():
        mean = mean + (news(record, records[1:]) * weights[kinds]).sum(axis=2)
        mean = keep_constants(mean, np.where(record.seen, mean, np.nan), record.weather.scale)
    rehearsed[tried] = left / (sd * factors[tried_kinds])
    return Calibrated(mean, record.sd * factors[kinds], 1 - _size(left) / _size(errors), rehearsed)


def _kinds(field: Reconstruction, partner: Reconstruction) -> np.ndarray:
    """(T, N) from 0 to 3."""
    beside = nearest(field.weather.cells, partner.weather.cells)[1]
    return 2 * field.seen.any(axis=1, keepdims=True) + partner.seen[:, beside]


def believed(
    told: np.ndarray, errors: np.ndarray, years: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Weights (C,) for the news `told` (n, C), and the errors that they leave in unseen years."""
    if not told.size or len(np.unique(years)) < MIN_YEARS:
        return np.zeros(told.shape[1]), errors
    foreseen, folds = np.zeros(len(errors)), np.unique(years, return_inverse=True)[1] % 10
    for fold in np.unique(folds):
        out = folds == fold
        foreseen[out] = told[out] @ _weights(told[~out], errors[~out])
    total = foreseen @ foreseen + 1e-9
    slope = foreseen @ errors / total
    doubt = _standard_error(foreseen * (errors - slope * foreseen), years) / total
    trust = np.clip(slope - DOUBT * doubt, 0, 1)
    if _size(errors - trust * foreseen) > (1 - MIN_GAIN) * _size(errors):
        trust = 0
    return trust * _weights(told, errors), errors - trust * foreseen


def _weights(told: np.ndarray, errors: np.ndarray) -> np.ndarray:
    return lsq_linear(told, errors, (0, MAX_WEIGHT), "bvls").x


def interval_factor(errors: np.ndarray, years: np.ndarray) -> float:
    """On the sd, for 95% intervals to hold 95% of the standardised errors. Few errors leave 1."""
    if len(np.unique(years)) < MIN_YEARS:
        return 1.0
    reach = np.quantile(abs(errors), 0.95)
    doubt = _standard_error((abs(errors) > reach) - 0.05, years) / len(errors)
    # For normal errors, the share outside falls by 0.23 for each unit of the factor's log.
    noise = (doubt**2 + 0.05 / len(errors)) / 0.23**2
    factor = np.clip(reach / ndtri(0.975), *FACTOR_LIMITS)
    return float(factor ** (FACTOR_SPREAD**2 / (FACTOR_SPREAD**2 + noise)))


def _standard_error(terms: np.ndarray, years: np.ndarray) -> float:
    """Of the sum of terms that have the mean 0, and are related only within a year."""
    count = len(np.unique(years))
    return float(np.linalg.norm(np.bincount(years, terms)) * count / (count - 1))


def _size(errors: np.ndarray) -> float:
    return float(np.linalg.norm(errors)) + 1e-12
