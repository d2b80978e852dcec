"""Checking a fit: by its predictions of values that were held out, and by its residuals.

The scores are the root mean squared prediction error (RMSPE), the continuous ranked probability
score (CRPS), and the coverage of central prediction intervals.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtr

from stdm.data.layout import aligned, as_dataset, checked_fields, require_field, synthetic_flag
from stdm.data.masks import aligned_mask
from stdm.errors import InputError, instance, numbers, whole_number
from stdm.fitting.api import fit
from stdm.fitting.result import Fit
from stdm.models import Model
from stdm.models.summaries import normal_interval

SCORES = ["rmspe", "crps", "coverage"]
INTERVAL = 0.95  # the probability of the intervals whose coverage is scored
# The probabilities of the intervals whose coverage makes up the calibration curve.
CALIBRATION_LEVELS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99)


def crps(truth: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Estimate the continuous ranked probability score (CRPS) from predictive draws.

    For a true value y, and independent draws X and X', it is E|X - y| - E|X - X'| / 2. Lower is
    better. The estimator is unbiased, so keeping fewer draws does not make a model look worse.

    Parameters
    ----------
    truth : array_like
        The true values, of any shape.
    draws : array_like
        The predictive draws. They have the shape of `truth` and one more axis, at the end, along
        which there are at least two draws.

    Returns
    -------
    numpy.ndarray
        The score of each true value, with the shape and units of `truth`.

    Examples
    --------
    >>> import stdm
    >>> float(stdm.crps(0.0, [1.0, 3.0]))
    1.0
    """
    truth, draws = numbers("truth", truth), np.atleast_1d(numbers("draws", draws))
    if truth.shape != draws.shape[:-1]:
        raise InputError(f"For truth of shape {truth.shape}, draws need one more axis, at the end.")
    if (n_draws := draws.shape[-1]) < 2:
        raise InputError("The CRPS needs at least two draws. Raise draws and keep_states.")
    mean_error = np.abs(draws - truth[..., None]).mean(axis=-1)
    # In the sum of |X - X'| over all pairs, a draw is added once for each smaller draw, and
    # subtracted once for each larger one.
    weights = 2 * np.arange(n_draws) - (n_draws - 1)
    half_spread = np.sort(draws, axis=-1) @ weights / (n_draws * (n_draws - 1))
    return np.asarray(mean_error - half_spread)


def withhold(y: xr.Dataset, field: str, mask: xr.DataArray) -> tuple[xr.Dataset, xr.DataArray]:
    """Split fields into training data and held-out values.

    Parameters
    ----------
    y : xarray.Dataset
        The fields, usually as anomalies.
    field : str
        The name of the field whose values are held out. The other fields stay whole.
    mask : xarray.DataArray
        True where a value is held out, as from `block_mask`. It is repeated along any dimension
        that it lacks.

    Returns
    -------
    training : xarray.Dataset
        `y`, with NaN in place of the held-out values.
    truth : xarray.DataArray
        The held-out values, on the axes of `field`, with NaN everywhere else.

    Raises
    ------
    InputError
        If the mask is not on the data's axes, or hides none or all of the field's observed values.

    See Also
    --------
    score, score_baseline : Score a fit, or a simple predictor, on `truth`.
    holdout : Withholds, fits and scores in one call.
    """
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
    """Hide some values of a field, fit the model to the rest, and score its predictions.

    Parameters
    ----------
    y : xarray.Dataset
        The fields, usually as anomalies.
    field : str
        The name of the field whose values are held out. The other fields stay whole.
    mask : xarray.DataArray
        True where a value is held out, as from `block_mask`. It is repeated along any dimension
        that it lacks.
    model : Model, optional
        The model to fit, with the same default as in `fit`.
    **options : dict
        Further arguments of `fit`. `keep_states` must not be 0.

    Returns
    -------
    xarray.Dataset
        These variables, in which every held-out value counts equally, whatever its cell's area. An
        interval is that of a normal distribution with the predictive mean and sd.

        - rmspe: the root mean squared error of the predictive mean, in the units of `y`.
        - crps: the mean continuous ranked probability score, in the units of `y`. `stdm.crps`
          estimates it from the predictive draws, with no normal approximation. Lower is better.
        - coverage: the share of the held-out values that lie in their 95% intervals.
        - rmspe_by_month, crps_by_month, coverage_by_month: over time, for the months that have
          held-out values.
        - calibration: the coverage of intervals from 10% to 99%, along the dimension `nominal`,
          which holds their probabilities.
        - n_values: the number of held-out values.

    See Also
    --------
    withhold, score : The steps before and after the fit.
    score_baseline : The same scores for simple predictors.

    Examples
    --------
    >>> import stdm
    >>> y = stdm.anomalies(stdm.synthetic_fields(0, 6, 12))
    >>> mask = stdm.block_mask(y, lon=(0, 60), lat=(0, 30), time=("1991-01", "1991-12"))
    >>> short = dict(chains=1, warmup=5, draws=10, progress=False)
    >>> scores = stdm.holdout(y, "T50", mask, stdm.Model.paper(1), **short)
    >>> int(scores.n_values), scores.crps_by_month.shape
    (24, (12,))
    """
    training, truth = withhold(y, field, mask)
    if options.get("keep_states") == 0:
        raise InputError("A holdout predicts from the states. Set keep_states above 0.")
    return score(fit(training, model, **options), truth)


def score(fitted: Fit, truth: xr.DataArray) -> xr.Dataset:
    """Score a fit's predictions of held-out values.

    Parameters
    ----------
    fitted : Fit
        A fit to the training data that `withhold` returned, with `keep_states` above 0.
    truth : xarray.DataArray
        The held-out values that `withhold` returned, or some of them. Its name is the field's.

    Returns
    -------
    xarray.Dataset
        The scores that `holdout` describes: rmspe, crps and coverage, each also by month, with
        calibration and n_values.
    """
    instance("fitted", fitted, Fit)
    truth = held_out_on(truth, fitted.observed.to_dataset("field"))
    field, held_out = str(truth.name), truth.notnull()
    draws = fitted.predictive_draws(field, held_out)
    chosen = held_out.values.reshape(len(truth), -1)
    mean, sd = fitted.predictor(field).moments(fitted.data.sites.points, chosen)
    return _tabulate(truth, mean, sd, crps(truth.values[held_out.values], draws))


def held_out_on(truth: xr.DataArray, fields: xr.Dataset) -> xr.DataArray:
    """Put `truth` on the axes of its field in `fields`. It must have values, all on those axes."""
    on_axes = aligned(truth, require_field(fields, str(getattr(truth, "name", ""))))
    if not 0 < truth.count() == on_axes.count():
        raise InputError("The true values must lie on the months and cells of the training data.")
    return on_axes


def score_normal(mean: xr.DataArray, sd: xr.DataArray | float, truth: xr.DataArray) -> xr.Dataset:
    """Score normal predictions, such as a forecast's, wherever `truth` has a value.

    The predictions are matched to the true values by month and place, and are repeated along any
    dimension that they lack.

    Parameters
    ----------
    mean : xarray.DataArray
        The predictive means of one field.
    sd : xarray.DataArray or float
        The predictive standard deviations.
    truth : xarray.DataArray
        The true values, over time and the spatial dimensions, with NaN where there are none.

    Returns
    -------
    xarray.Dataset
        The scores that `holdout` describes: rmspe, crps and coverage, each also by month, with
        calibration and n_values. The CRPS is that of a normal distribution, in closed form.

    Raises
    ------
    InputError
        If a true value has no prediction, or an sd is negative.
    """
    truth = aligned(truth, truth)
    held_out = truth.notnull().values
    centre, spread = (aligned(moment, truth).values[held_out] for moment in (mean, sd))
    if not held_out.any() or np.isnan(centre + spread).any():
        raise InputError("The predictions must cover the months and cells of the true values.")
    if (spread < 0).any():
        raise InputError(f"An sd cannot be negative, but one is {spread.min():g}.")
    spread = np.maximum(spread, 1e-12)
    return _tabulate(truth, centre, spread, normal_crps(truth.values[held_out], centre, spread))


def normal_crps(truth: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """Return the exact CRPS of each normal prediction."""
    z = (truth - mean) / sd
    density = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    return sd * (z * (2 * ndtr(z) - 1) + 2 * density - 1 / np.sqrt(np.pi))


def _tabulate(
    truth: xr.DataArray, mean: np.ndarray, sd: np.ndarray, crps_values: np.ndarray
) -> xr.Dataset:
    """Average the scores, overall and by month, into the Dataset that `holdout` describes.

    `mean`, `sd` and `crps_values` have one entry for each value of `truth` that is not NaN.
    """
    held_out = truth.notnull().values
    actual = truth.values[held_out]
    time_index = np.nonzero(held_out)[0]
    months, month_of, counts = np.unique(time_index, return_inverse=True, return_counts=True)

    def covered(probability: float) -> np.ndarray:
        lower, upper = normal_interval(mean, sd, probability)
        return (lower <= actual) & (actual <= upper)

    calibration = [covered(level).mean() for level in CALIBRATION_LEVELS]
    variables = {"n_values": counts.sum(), "calibration": ("nominal", calibration)}
    coords = {"time": truth.time.values[months], "nominal": list(CALIBRATION_LEVELS)}
    scores = xr.Dataset(variables, coords, {"field": truth.name, **synthetic_flag(truth)})
    # Each score is a mean raised to a power. Weighted by the values, bincount sums each month's.
    for name, values, power in (
        ("rmspe", (actual - mean) ** 2, 0.5),
        ("crps", crps_values, 1),
        ("coverage", covered(INTERVAL), 1),
    ):
        scores[name] = values.mean() ** power
        scores[f"{name}_by_month"] = ("time", (np.bincount(month_of, values) / counts) ** power)
    return scores


def residuals(fit: Fit) -> xr.DataArray:
    """Compute the standardised residuals of a fit.

    They are the data less the posterior mean of the layers, in standard deviations of the noise.
    If the model's noise is white, they should look independent. If it is correlated, they are
    smooth. For the climate model, they are the weather in its own standard deviations.

    Parameters
    ----------
    fit : Fit
        A result of `stdm.fit`.

    Returns
    -------
    xarray.DataArray
        The residuals, laid out like `fit.observed`: over (time, field, lat, lon) on a grid. They
        are NaN where the data are.

    Examples
    --------
    >>> import stdm
    >>> y = stdm.anomalies(stdm.synthetic_fields(0, 6, 12))
    >>> fit = stdm.fit(y, stdm.Model.paper(1), chains=1, warmup=5, draws=10, progress=False)
    >>> stdm.residuals(fit).dims
    ('time', 'field', 'lat', 'lon')
    """
    instance("fit", fit, Fit)
    fields = [predictor.residuals() for predictor in fit.predictors]
    return fit.observed.copy(data=np.stack(fields, axis=1).reshape(fit.observed.shape))


def replicates(fit: Fit, count: int = 20, seed: int = 0) -> Iterator[xr.DataArray]:
    """Simulate data from a fit, for posterior predictive checks.

    Each replicate is one stored draw of the states, plus fresh noise, with the gaps of the data.

    Parameters
    ----------
    fit : Fit
        A result of `stdm.fit`, with `keep_states` above 0.
    count : int, default 20
        The number of replicates.
    seed : int, default 0
        The seed for choosing the draws and making the noise.

    Yields
    ------
    xarray.DataArray
        One replicate, laid out like `fit.observed`: over (time, field, lat, lon) on a grid.
    """
    instance("fit", fit, Fit)
    count = whole_number("count", count, 1)
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    # A generator function would not check its arguments until the first replicate was taken.
    draws = rng.integers(len(fit.predictors[0].state_draws), size=count)
    arrays = (np.stack([p.replicate(draw, rng) for p in fit.predictors], axis=1) for draw in draws)
    return (fit.observed.copy(data=values.reshape(fit.observed.shape)) for values in arrays)
