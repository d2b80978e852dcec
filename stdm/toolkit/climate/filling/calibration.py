"""Calibrating a fill on its rehearsal: the auxiliary fields' weights, and a factor on the sd.

The weights multiply the innovations of `other_fields.py`. Four kinds of gap each get their own
weights and factor, from the rehearsal's values of that kind. The kinds differ in whether the month
has any data, and in whether the most useful auxiliary field is observed at that place.

T counts months, N cells, and n the values that the rehearsal held out. Errors within a year are
correlated, so cross-validation leaves out whole years, and standard errors are clustered by year.
The shrinkage of the weights is chosen on the same folds that measure the gain, which is therefore
slightly optimistic. Here "the error" is the root mean squared error.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear
from scipy.special import fdtri, ndtri
from threadpoolctl import threadpool_limits

from stdm.data.regions import nearest, stretched_distance
from stdm.toolkit.climate.filling.other_fields import N_PREDICTIONS, innovations, standardised
from stdm.toolkit.climate.filling.reconstruction import Reconstruction, keep_constants

# The fewest years to estimate anything from. With fewer, seasons stand in for them in the weights.
MIN_YEARS = 3
MIN_Z_SCORE = 1.5  # standard errors by which the auxiliary fields must have helped
# The least share of the error that they must remove. A rehearsal is harder than the real gaps, so a
# smaller gain may be none.
MIN_GAIN = 0.04
MAX_WEIGHT = 2.0  # on an innovation; above 1, because the regressions behind them are shrunk
LOG_FACTOR_SD = 0.2  # the prior sd of the log of the factor on the sd
FACTOR_LIMITS = (0.5, 3.0)  # on the estimate of that factor, before it is shrunk
# Leakage is a ratio of variances that is below LEAK_RATIO, and significant in an F test at LEVEL.
LEAK_RATIO, LEVEL = 0.6, 0.01
NEIGHBOURS = 12  # the most regressors for a cell in that test


class Calibrated(NamedTuple):
    """A field's final fill."""

    mean: np.ndarray  # (T, N)
    sd: np.ndarray  # (T, N)
    gain: float  # the share of the rehearsal's error that the auxiliary fields removed
    rehearsal: Reconstruction  # that the fill was calibrated on
    z_scores: np.ndarray  # (T, N) the rehearsal's errors over their calibrated sd; NaN elsewhere
    leaking: int = 0  # the index of a field whose leakage makes this fill unsound, or 0 if none


@threadpool_limits.wrap(1, "blas")
def calibrate(fields: list[tuple[Reconstruction, Reconstruction]]) -> Calibrated:
    """Return the calibrated fill of the first field. The rest are its auxiliary fields.

    Each field is given as its record and its rehearsal.
    """
    records, rehearsals = map(list, zip(*fields, strict=True))
    record, rehearsal = fields[0]
    held_out = record.observed & ~rehearsal.observed
    z_scores = np.full(held_out.shape, np.nan)
    if not held_out.any():
        return Calibrated(record.mean, record.sd, np.nan, rehearsal, z_scores)
    # The weights are fitted in sds of the anomalies, which is the unit in which fills are scored.
    unit, months = standardised(rehearsal)[1][held_out], np.nonzero(held_out)[0]
    errors, sd = (record.mean - rehearsal.mean)[held_out] / unit, rehearsal.sd[held_out] / unit
    regressors, best = np.zeros((len(errors), 0)), 0
    if len(records) > 1:  # the best auxiliary field has the innovation most like the errors
        rehearsed = innovations(rehearsal, rehearsals[1:])
        regressors = rehearsed[held_out] / unit[:, None]
        projections = errors @ regressors / (np.linalg.norm(regressors, axis=0) + 1e-9)
        # The last column is regression kriging's, and belongs to no one field.
        best = 1 + int(projections[:-1].argmax()) // N_PREDICTIONS

    held_out_kinds = _gap_kinds(rehearsal, rehearsals[best])[held_out]
    weights, factors, residuals = np.zeros((4, regressors.shape[1])), np.ones(4), errors.copy()
    for kind in np.unique(held_out_kinds):
        rows = held_out_kinds == kind
        years = months[rows] // 12
        groups = years if len(np.unique(years)) >= MIN_YEARS else months[rows] // 3
        weights[kind], residuals[rows] = cross_validate(regressors[rows], errors[rows], groups)
        # The sd shrinks by as much as the errors did, and is then corrected for its coverage.
        ratio = _norm((residuals / sd)[rows]) / _norm((errors / sd)[rows])
        factors[kind] = ratio * interval_factor((residuals / sd)[rows] / ratio, years)

    kinds = _gap_kinds(record, records[best])
    mean, leaking = record.mean, 0
    if (is_helped := ~record.observed & weights[kinds].any(axis=2)).any():
        real = innovations(record, records[1:])
        mean = mean + (real * weights[kinds]).sum(axis=2)
        mean = keep_constants(mean, np.where(record.observed, mean, np.nan), record.weather.scale)
        kind = np.bincount(kinds[is_helped]).argmax()  # compare like with like, in the commonest
        in_gaps = _unexplained(record, real, is_helped & (kinds == kind))
        hidden = held_out & (_gap_kinds(rehearsal, rehearsals[best]) == kind)
        leaking = _leaking(weights[kind], in_gaps, _unexplained(rehearsal, rehearsed, hidden))
    z_scores[held_out] = residuals / (sd * factors[held_out_kinds])
    gain = 1 - _norm(residuals) / _norm(errors)
    return Calibrated(mean, record.sd * factors[kinds], gain, rehearsal, z_scores, leaking)


def _leaking(weights: np.ndarray, real: tuple, rehearsed: tuple) -> int:
    """Return the index of the auxiliary field that leaks most, or 0 if the fill shows no leakage.

    A product made from the field's own observations still holds what the rehearsal hides, so it
    seems to help. In the real gaps it can only repeat what the neighbours said. So the part of its
    innovations that the neighbours leave unexplained is much smaller there than in the rehearsal.

    `weights` (C,) are the innovations'. `real` and `rehearsed` come from `_unexplained`.
    """
    (in_gaps, held_out), variances, df = zip(real, rehearsed, strict=True)
    # Where the rehearsal is harder than the real fill, even an independent source adds more to it.
    limit = min(LEAK_RATIO, fdtri(*df, LEVEL)) * min(variances[0] / variances[1], 1)
    # Mean absolute values stand in for sds, which a few wild observations would decide.
    if abs(in_gaps @ weights).mean() >= np.sqrt(limit) * abs(held_out @ weights).mean():
        return 0
    ratios = (abs(in_gaps).mean(axis=0) + 1e-12) / (abs(held_out).mean(axis=0) + 1e-12)
    return 1 + int(ratios[:-1:N_PREDICTIONS].argmin())  # judged by each field's local prediction


def _unexplained(field: Reconstruction, values: np.ndarray, gaps: np.ndarray) -> tuple:
    """Regress the innovations' `values` (T, N, C) in `gaps` (T, N) on the filled anomalies nearby.

    Returns the residuals (gaps, C) in sds of the fill, the gaps' mean kriging variance, and the
    degrees of freedom. Those allow for persistence, and count a month once however many its gaps.
    """
    y, (lon, lat), rho, scaled = standardised(field)[0], field.weather.cells, field.weather.rho, []
    for cell in np.flatnonzero(gaps.any(axis=0)):
        nearby = stretched_distance((lon[[cell]], lat[[cell]]), (lon, lat), 1.0)[0].argsort()
        months = np.flatnonzero(gaps[:, cell])
        X = y[np.ix_(months, nearby[: min(NEIGHBOURS, len(months) // 3)])]
        residuals = values[months, cell] - X @ np.linalg.lstsq(X, values[months, cell])[0]
        scaled.extend(residuals / field.sd[months, cell, None] / np.sqrt(1 - X.shape[1] / len(X)))
    df = min(gaps.any(axis=1).sum(), gaps.sum() * (1 - rho**2) / (1 + rho**2))
    return np.array(scaled), field.errors.kriging[gaps].mean(), df


def _gap_kinds(field: Reconstruction, auxiliary: Reconstruction) -> np.ndarray:
    """Return kinds (T, N): 2 if the month has data, plus 1 if the auxiliary field is observed."""
    nearest_cell = nearest(field.weather.cells, auxiliary.weather.cells)[1]
    return 2 * field.observed.any(axis=1, keepdims=True) + auxiliary.observed[:, nearest_cell]


def cross_validate(
    regressors: np.ndarray, errors: np.ndarray, years: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Regress `errors` (n,) on `regressors` (n, C), and shrink the result by cross-validation.

    Returns the weights (C,), which are zero unless they clearly help, and the out-of-sample
    residuals (n,).
    """
    if not regressors.size or len(np.unique(years)) < MIN_YEARS:
        return np.zeros(regressors.shape[1]), errors
    # The years are dealt in turn into at most ten folds.
    predicted, folds = np.zeros(len(errors)), np.unique(years, return_inverse=True)[1] % 10
    for fold in np.unique(folds):
        test = folds == fold
        predicted[test] = regressors[test] @ _bounded_weights(regressors[~test], errors[~test])
    # The weights are multiplied by a lower confidence bound on the slope of errors on predictions.
    squares = predicted @ predicted + 1e-9
    slope = predicted @ errors / squares
    standard_error = _clustered_error(predicted * (errors - slope * predicted), years) / squares
    factor = np.clip(slope - MIN_Z_SCORE * standard_error, 0, 1)
    if _norm(errors - factor * predicted) > (1 - MIN_GAIN) * _norm(errors):
        factor = 0
    return factor * _bounded_weights(regressors, errors), errors - factor * predicted


def _bounded_weights(regressors: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Return the least squares coefficients, each held between 0 and MAX_WEIGHT."""
    return lsq_linear(regressors, errors, (0, MAX_WEIGHT), "bvls").x


def interval_factor(errors: np.ndarray, years: np.ndarray) -> float:
    """Return the factor on the sd with which 95% intervals hold 95% of the standardised `errors`.

    It is shrunk towards 1, the more so the fewer the errors are.
    """
    if len(np.unique(years)) < MIN_YEARS:
        return 1.0
    quantile = np.quantile(abs(errors), 0.95)
    coverage_error = _clustered_error((abs(errors) > quantile) - 0.05, years) / len(errors)
    # The sampling variance of the factor's log, by the delta method. For normal errors, the share
    # outside the interval falls by 0.23 for each unit of that log.
    variance = (coverage_error**2 + 0.05 / len(errors)) / 0.23**2
    factor = np.clip(quantile / ndtri(0.975), *FACTOR_LIMITS)
    return float(factor ** (LOG_FACTOR_SD**2 / (LOG_FACTOR_SD**2 + variance)))


def _clustered_error(terms: np.ndarray, years: np.ndarray) -> float:
    """Return the standard error of the sum of `terms` of mean 0, correlated only within a year.

    The factor n_years / (n_years - 1) is the square of the usual one, so it errs on the large side.
    """
    n_years = len(np.unique(years))
    return float(np.linalg.norm(np.bincount(years, terms)) * n_years / (n_years - 1))


def _norm(errors: np.ndarray) -> float:
    """Return the Euclidean norm, nudged above zero so that it may be a divisor."""
    return float(np.linalg.norm(errors)) + 1e-12
