"""Forecasts from many starting months, and their scores beside those of plain rivals."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

from stdm.data.covariates import forecast_assumption
from stdm.data.layout import (
    aligned,
    checked_fields,
    on_same_grid,
    require_field,
    stack_fields,
    synthetic_flag,
)
from stdm.data.months import first_days, month_label, month_numbers, parse_month, span_label
from stdm.data.sites import SiteData
from stdm.errors import InputError, whole_number
from stdm.fitting.result import Fit
from stdm.models.summaries import normal_interval, tail_probabilities
from stdm.studies.scores import SCORES
from stdm.toolkit.climate.forecasting.future_covariates import known_anomalies
from stdm.toolkit.climate.forecasting.hindcast import hindcast_moments
from stdm.toolkit.filling.gap_scores import score_fill
from stdm.toolkit.plain_methods import plain_forecasts

MAX_LEAD, MAX_VALUES = 60, 30_000_000


def hindcast(
    fit: Fit,
    fields: xr.Dataset,
    leads: Sequence[int] = (1, 3, 6),
    probability: float = 0.95,
    *,
    covariates: xr.Dataset | None = None,
    start: Any = None,
) -> xr.Dataset:
    """mean, sd, lower and upper over (lead, time, field, lat, lon), without refitting.

    `time` is the month predicted, from `fields` as they stood `lead` months earlier. Before the
    first such forecast, the values are NaN.

    fit          of `Model.climate()` to the earlier years
    fields       the later months, or the whole record, on the fit's grid and in its units
    covariates   the fit's, for those months. Each forecast sees them only up to its start
    start        the first month to forecast from; the fit's last, unless given. An earlier one is
                 a fair test only where the fit had a gap
    """
    if not isinstance(fit, Fit) or not fit.model.is_climate:
        raise InputError("Hindcasts need a fit of stdm.Model.climate(). Fit the earlier years.")
    tail_probabilities(probability)
    record = _joined(fit, fields)
    months, fitted = month_numbers(record.time), month_numbers(fit.observed.time)
    first = (fitted[-1] if start is None else parse_month("start", start)) - months[0]
    leads = _checked_leads(leads, months, first)
    if len(leads) * record[first:].size > MAX_VALUES:
        raise InputError(
            f"These hindcasts would hold over {MAX_VALUES:,} values. Ask for fewer leads or months."
        )
    known = _covariate_anomalies(fit, covariates, months)
    with threadpool_limits(1, "blas"):
        by_start = hindcast_moments(fit, SiteData(record).y, known, first, leads)

    template = record[first + 1 :].expand_dims(lead=leads)
    by_start = by_start.reshape(*by_start.shape[:3], *record.shape[1:])
    mean, sd = by_month = np.full((2, *template.shape), np.nan)
    for place, lead in enumerate(leads):
        by_month[:, place, lead - 1 :] = by_start[:, place, :-lead]
    lower, upper = normal_interval(mean, sd, probability)
    parts = {"mean": mean, "sd": sd, "lower": lower, "upper": upper}
    attrs: dict[str, Any] = synthetic_flag(record) | {"fitted": span_label(fitted)}
    if fit.covariates:
        attrs["assumed"] = forecast_assumption(fit.covariates)
    return xr.Dataset({name: template.copy(data=part) for name, part in parts.items()}, attrs=attrs)


def score_hindcasts(hindcasts: xr.Dataset, fields: xr.Dataset) -> pd.DataFrame:
    """rmspe, crps and coverage for each field, lead and predictor. `fields` is the whole record.

    The rivals learn from the months that the fit had: climatology, damped persistence and a linear
    inverse model. Errors are in the whole record's standard deviations, as in `score_gaps`.
    """
    if "fitted" not in getattr(hindcasts, "attrs", {}):
        raise InputError("Give the Dataset that stdm.hindcast returned, and then the fields.")
    hindcasts = hindcasts.expand_dims(
        [dim for dim in ("lead", "field") if dim not in hindcasts.dims]
    )
    first, last = (parse_month("fitted", month) for month in hindcasts.fitted.split(" to "))
    fields, rows, n_training = checked_fields(fields), {}, last - first + 1
    months = month_numbers(fields.time)
    if months[0] > first or months[-1] < month_numbers(hindcasts.time)[0]:
        raise InputError(
            f"Give the whole record: the fit's months, {hindcasts.fitted}, which the rivals learn "
            "from, and those that were predicted."
        )
    fields = fields.isel(time=months >= first)
    for name in hindcasts.field.values.tolist():
        values = require_field(fields, name)
        for lead in hindcasts.lead.values.tolist():
            predicted = hindcasts.sel(field=name, lead=lead, drop=True)
            predictors = {"model": (predicted["mean"], predicted["sd"])}
            predictors |= plain_forecasts(values, n_training, lead)
            truth = values.where(aligned(predicted["mean"], values).notnull())
            for predictor, moments in predictors.items():
                scores = score_fill(*moments, truth, fields)
                rows[name, lead, predictor] = [scores[score].item() for score in SCORES]
    table = pd.DataFrame(rows, SCORES).T.rename_axis(["field", "lead", "predictor"])
    table.attrs = dict(synthetic_flag(fields).items())
    return table


def _joined(fit: Fit, fields: xr.Dataset) -> xr.DataArray:
    """The stacked fields from the fit's first month on. Months that they lack are the fit's."""
    fields = checked_fields(fields)
    given = stack_fields(xr.Dataset({name: require_field(fields, name) for name in fit.fields}))
    if not on_same_grid(given, fit.observed):
        raise InputError("The fields and the fit differ in lat or lon. Give them the same grid.")
    fitted, later = month_numbers(fit.observed.time), month_numbers(given.time)
    months = np.arange(fitted[0], max(fitted[-1], later[-1]) + 1)
    values = np.full((len(months), *fit.data.y.shape[1:]), np.nan)
    values[: len(fitted)] = fit.data.y
    shared, new = np.isin(months, later), SiteData(given).y[later >= months[0]]
    if (np.abs(new - values[shared]) > 1e-3 * fit.units[:, None]).any():
        raise InputError(
            "The fields differ from the fit's in months that both have. Give them in the units "
            "that the fit was given, or give the later months alone."
        )
    values[shared] = new
    record = fit.data.sites.labelled(values, time=first_days(months), field=fit.fields)
    return record.assign_attrs(synthetic_flag(fields) | synthetic_flag(fit.observed))


def _checked_leads(leads: Any, months: np.ndarray, first: int) -> list[int]:
    wanted = leads if isinstance(leads, Sequence | np.ndarray) and len(leads) else [leads]
    checked = sorted({whole_number("A lead", lead, 1, MAX_LEAD) for lead in wanted})
    if not 0 <= first < len(months) - checked[-1]:
        raise InputError(
            f"No forecast of {checked[-1]} months from {month_label(months[0] + first)} lies in "
            f"the record, {span_label(months)}. Give later months, fit fewer, or use shorter leads."
        )
    return checked


def _covariate_anomalies(fit: Fit, given: Any, months: np.ndarray) -> np.ndarray:
    if given is None and not fit.covariates:
        return np.zeros((len(months), 0))
    fitted = known_anomalies(fit.covariates, fit.covariates, months[: len(fit.observed)])
    if len(fitted) == len(months):
        return fitted
    if given is None:
        raise InputError("This fit has covariates. Give them for the later months too.")
    return np.concatenate([fitted, known_anomalies(fit.covariates, given, months[len(fitted) :])])
