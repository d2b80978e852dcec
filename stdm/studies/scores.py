"""Holding values out, and scoring predictions of them."""

from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtr

from stdm.data.layout import aligned, as_dataset, checked_fields, require_field, synthetic_flag
from stdm.data.masks import aligned_mask
from stdm.errors import InputError, instance, numbers
from stdm.fitting.api import fit
from stdm.fitting.result import Fit
from stdm.models import Model
from stdm.models.summaries import normal_interval

SCORES = ["rmspe", "crps", "coverage"]
INTERVAL = 0.95
CALIBRATION_LEVELS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99)


def crps(truth: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """E|X - y| - E|X - X'| / 2 for each true value y, from draws of X along the last axis.

    The estimator is unbiased, so keeping fewer draws does not make a model look worse.
    """
    truth, draws = numbers("truth", truth), np.atleast_1d(numbers("draws", draws))
    if truth.shape != draws.shape[:-1]:
        raise InputError(f"For truth of shape {truth.shape}, draws need one more axis, at the end.")
    if draws.shape[-1] < 2:
        raise InputError("The CRPS needs at least two draws. Raise draws and keep_states.")
    count = draws.shape[-1]
    from_truth = np.abs(draws - truth[..., None]).mean(axis=-1)
    # In a sum over all pairs, a draw is added once for each smaller one, and less each larger one.
    times_added = 2 * np.arange(count) - (count - 1)
    half_between = np.sort(draws, axis=-1) @ times_added / (count * (count - 1))
    return np.asarray(from_truth - half_between)


def withhold(y: xr.Dataset, field: str, mask: xr.DataArray) -> tuple[xr.Dataset, xr.DataArray]:
    """Split `y` into training data and the held-out values of `field`, each NaN elsewhere."""
    y = as_dataset(y)
    values = require_field(y, field)
    hidden = aligned_mask(mask, values)
    training = checked_fields(y.assign({field: values.where(~hidden)}))
    truth = checked_fields(values.where(hidden))[field]
    if truth.isnull().all():
        raise InputError(f"The mask selects no observed value of {field!r}. Widen or move it.")
    if training[field].isnull().all():
        raise InputError(f"The mask hides every value of {field!r}. Leave some to learn from.")
    return training, truth.assign_attrs(synthetic_flag(y))


def holdout(
    y: xr.Dataset, field: str, mask: xr.DataArray, model: Model | None = None, **options: Any
) -> xr.Dataset:
    """Hide `field` where `mask` is True, fit with `stdm.fit`'s options, and score what was hidden.

    Gives the scalars rmspe, crps and coverage (of 95% intervals), each also as `<score>_by_month`,
    and `calibration`: the coverage of intervals of other widths.
    """
    training, truth = withhold(y, field, mask)
    if options.get("keep_states") == 0:
        raise InputError("A holdout predicts from the states. Set keep_states above 0.")
    return score(fit(training, model, **options), truth)


def score(fitted: Fit, truth: xr.DataArray) -> xr.Dataset:
    """Score a fit on the held-out values that `withhold` returned, or on some of them."""
    instance("fitted", fitted, Fit)
    truth = held_out_on(truth, fitted.observed.to_dataset("field"))
    field, held_out = str(truth.name), truth.notnull()
    draws = fitted.predictive_draws(field, held_out)
    chosen = held_out.values.reshape(len(truth), -1)
    mean, sd = fitted.predictor(field).moments(fitted.data.sites.points, chosen)
    return _tabulate(truth, mean, sd, crps(truth.values[held_out.values], draws))


def held_out_on(truth: xr.DataArray, fields: xr.Dataset) -> xr.DataArray:
    """The true values on the axes of their field in `fields`."""
    placed = aligned(truth, require_field(fields, str(getattr(truth, "name", ""))))
    if not 0 < truth.count() == placed.count():
        raise InputError("The true values must lie on the months and cells of the training data.")
    return placed


def score_normal(mean: xr.DataArray, sd: xr.DataArray | float, truth: xr.DataArray) -> xr.Dataset:
    """Score normal predictions, such as a forecast's mean and sd, wherever `truth` has a value."""
    truth = aligned(truth, truth)
    held_out = truth.notnull().values
    centre, spread = (aligned(part, truth).values[held_out] for part in (mean, sd))
    if not held_out.any() or np.isnan(centre + spread).any():
        raise InputError("The predictions must cover the months and cells of the true values.")
    if (spread < 0).any():
        raise InputError(f"An sd cannot be negative, but one is {spread.min():g}.")
    spread = np.maximum(spread, 1e-12)
    z = (truth.values[held_out] - centre) / spread
    density = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    penalties = spread * (z * (2 * ndtr(z) - 1) + 2 * density - 1 / np.sqrt(np.pi))  # the CRPS
    return _tabulate(truth, centre, spread, penalties)


def _tabulate(
    truth: xr.DataArray, mean: np.ndarray, sd: np.ndarray, penalties: np.ndarray
) -> xr.Dataset:
    held_out = truth.notnull().values
    actual = truth.values[held_out]
    months, month_of, counts = np.unique(
        np.nonzero(held_out)[0], return_inverse=True, return_counts=True
    )

    def covered(probability: float) -> np.ndarray:
        lower, upper = normal_interval(mean, sd, probability)
        return (lower <= actual) & (actual <= upper)

    scores = xr.Dataset(
        {
            "n_values": counts.sum(),
            "calibration": ("nominal", [covered(level).mean() for level in CALIBRATION_LEVELS]),
        },
        coords={"time": truth.time.values[months], "nominal": list(CALIBRATION_LEVELS)},
        attrs={"field": truth.name, **synthetic_flag(truth)},
    )
    for name, values, power in (
        ("rmspe", (actual - mean) ** 2, 0.5),
        ("crps", penalties, 1),
        ("coverage", covered(INTERVAL), 1),
    ):
        scores[name] = values.mean() ** power
        scores[f"{name}_by_month"] = ("time", (np.bincount(month_of, values) / counts) ** power)
    return scores
