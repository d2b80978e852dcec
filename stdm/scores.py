"""Holding values out, and scoring predictions of them."""

from typing import Any

import numpy as np
import xarray as xr

from stdm.data.layout import as_dataset, gridded, provenance, require_field
from stdm.data.masks import aligned_mask
from stdm.errors import InputError, one_of
from stdm.model import Model
from stdm.posterior.fitting import fit
from stdm.posterior.prediction import normal_interval
from stdm.posterior.result import Fit

BASELINES = ("zero", "latitude mean")
INTERVAL = 0.95


def crps(truth: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """E|X - y| - E|X - X'| / 2 for each true value y, from draws of X along the last axis.

    The estimator is unbiased, so keeping fewer draws does not make a model look worse.
    """
    import scoringrules  # takes seconds to import

    if draws.shape[-1] < 2:
        raise InputError("The CRPS needs at least two draws. Raise draws and keep_states.")
    return np.asarray(scoringrules.crps_ensemble(truth, draws, estimator="pwm", backend="numpy"))


def withhold(y: xr.Dataset, field: str, mask: xr.DataArray) -> tuple[xr.Dataset, xr.DataArray]:
    """Split `y` into training data and the held-out values of `field`, each NaN elsewhere."""
    y = as_dataset(y)
    values = require_field(y, field)
    hidden = aligned_mask(mask, values)
    training = gridded(y.assign({field: values.where(~hidden)}))
    truth = gridded(values.where(hidden))[field]
    if truth.isnull().all():
        raise InputError(f"The mask selects no observed value of {field!r}. Widen or move it.")
    if training[field].isnull().all():
        raise InputError(f"The mask hides every value of {field!r}. Leave some to learn from.")
    return training, truth.assign_attrs(provenance(y))


def holdout(
    y: xr.Dataset, field: str, mask: xr.DataArray, model: Model | None = None, **options: Any
) -> xr.Dataset:
    """Hide `field` where `mask` is True, fit with `stdm.fit`'s options, and score what was hidden.

    Gives the scalars rmspe, crps and coverage (of 95% intervals), and each as `<score>_by_month`.
    """
    training, truth = withhold(y, field, mask)
    if options.get("keep_states") == 0:
        raise InputError("A holdout predicts from the states. Set keep_states above 0.")
    return score(fit(training, model, **options), truth)


def score(fitted: Fit, truth: xr.DataArray) -> xr.Dataset:
    """Score a fit on the held-out values that `withhold` returned."""
    field, held_out = str(truth.name), truth.notnull()
    draws = fitted.predictive_draws(field, held_out)
    predicted = fitted.predict(fields=[field]).squeeze("field")
    mean, sd = (predicted[name].values[held_out.values] for name in ("mean", "sd"))
    return _tabulate(truth, mean, sd, crps(truth.values[held_out.values], draws))


def score_baseline(name: str, training: xr.Dataset, truth: xr.DataArray) -> xr.Dataset:
    """Score "zero", or "latitude mean": the mean of the cells observed in that row and month.

    Each is a normal prediction, with the spread of its own errors on the training data.
    """
    import scoringrules

    values, held_out = require_field(training, str(truth.name)), truth.notnull().values
    guess = xr.zeros_like(values)
    if one_of("The baseline", name, BASELINES) == "latitude mean":
        guess = guess + values.mean("lon").fillna(0)
    mean, sd = guess.values[held_out], np.sqrt(((values - guess) ** 2).mean().values)
    penalties = scoringrules.crps_normal(truth.values[held_out], mean, sd, backend="numpy")
    return _tabulate(truth, mean, sd, np.asarray(penalties))


def _tabulate(
    truth: xr.DataArray, mean: np.ndarray, sd: np.ndarray, penalties: np.ndarray
) -> xr.Dataset:
    held_out = truth.notnull().values
    actual = truth.values[held_out]
    months, month_of, counts = np.unique(
        np.nonzero(held_out)[0], return_inverse=True, return_counts=True
    )
    lower, upper = normal_interval(mean, sd, INTERVAL)
    scores = xr.Dataset(
        {"count": counts.sum(), "count_by_month": ("time", counts)},
        coords={"time": truth.time.values[months]},
        attrs={"field": truth.name, **provenance(truth)},
    )
    for name, values, power in (
        ("rmspe", (actual - mean) ** 2, 0.5),
        ("crps", penalties, 1),
        ("coverage", (lower <= actual) & (actual <= upper), 1),
    ):
        scores[name] = values.mean() ** power
        scores[f"{name}_by_month"] = ("time", (np.bincount(month_of, values) / counts) ** power)
    return scores
