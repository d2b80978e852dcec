"""Hindcasts (forecasts from many past months), and their scores beside those of simple baselines.

A forecast's *lead* is the number of months from its start to the month that it predicts. The
forecasts themselves come from `models/paper/kalman_filter.py`, or for the climate model from
`climate/forecasting/hindcast.py`.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stdm.data import layout
from stdm.data.covariates import forecast_assumption
from stdm.data.months import month_label, month_numbers, parse_month, span_label
from stdm.data.sites import SiteData
from stdm.errors import InputError, instance, whole_number
from stdm.fitting.result import Fit
from stdm.models import kalman
from stdm.models.summaries import normal_interval, tail_probabilities
from stdm.studies.comparison import MAX_GROWTH, continued_record
from stdm.studies.scores import SCORES
from stdm.toolkit.climate.forecasting.future_covariates import known_anomalies
from stdm.toolkit.climate.forecasting.hindcast import hindcast_moments
from stdm.toolkit.filling.gap_scores import score_fill
from stdm.toolkit.plain_methods import plain_forecasts

MAX_LEAD = 60  # months
MAX_VALUES = 30_000_000  # in each variable of the result, to limit the memory it takes


def hindcast(
    fit: Fit,
    fields: xr.Dataset,
    leads: Sequence[int] = (1, 3, 6),
    probability: float = 0.95,
    *,
    covariates: xr.Dataset | None = None,
    start: Any = None,
) -> xr.Dataset:
    """Forecast from every month after a fit ends, without refitting the dynamics.

    Each forecast sees the fields and the covariates only up to the month in which it starts.

    Parameters
    ----------
    fit : Fit
        A fit to the earlier years, of any model. The paper's and the layered model take anomalies.
    fields : xarray.Dataset
        The later months, or the whole record, on the fit's grid and in its units.
    leads : sequence of int, default (1, 3, 6)
        How many months ahead to forecast, each from 1 to 60.
    probability : float, default 0.95
        The probability of the intervals, which are those of a normal with that `mean` and `sd`.
    covariates : xarray.Dataset, optional
        The fit's covariates in the later months. They are required if the fit has any.
    start : str, optional
        The first month to forecast from, such as "1992-12"; by default the fit's last. An earlier
        one is a fair test only where the fit had a gap.

    Returns
    -------
    xarray.Dataset
        `mean`, `sd`, `lower` and `upper` over (lead, time, field, lat, lon). `time` is the month
        predicted, from `fields` as they stood `lead` months earlier. The values are NaN before the
        first forecast of each lead.

    Raises
    ------
    InputError
        If `fields` disagree with the fit's data, the record ends before the longest lead, or the
        result would hold over 30 million values.

    See Also
    --------
    score_hindcasts : Score the result against the truth, beside simple baselines.
    Fit.forecast : One forecast, from the end of the fit.

    Examples
    --------
    >>> import stdm
    >>> fields = stdm.synthetic_fields(0, 6, 12)[["T50"]]
    >>> earlier = fields.sel(time=slice("1993"))
    >>> fit = stdm.fit(earlier, stdm.Model.climate(), chains=1, warmup=2, draws=5, progress=False)
    >>> hindcasts = stdm.hindcast(fit, fields, leads=(1, 3))
    >>> dict(hindcasts["mean"].sizes)
    {'lead': 2, 'time': 24, 'field': 1, 'lat': 6, 'lon': 12}
    >>> list(stdm.score_hindcasts(hindcasts, fields).columns)
    ['rmspe', 'crps', 'coverage']
    """
    instance("fit", fit, Fit)
    tail_probabilities(probability)  # only to check it
    record = continued_record(fit, fields)
    months, fitted = month_numbers(record.time), month_numbers(fit.observed.time)
    first = (fitted[-1] if start is None else parse_month("start", start)) - months[0]
    leads = _checked_leads(leads, months, first)
    if len(leads) * record[first:].size > MAX_VALUES:
        problem = f"These hindcasts would hold over {MAX_VALUES:,} values."
        raise InputError(f"{problem} Ask for fewer leads or months.")
    covariate_anomalies = _covariate_anomalies(fit, covariates, months)
    y = SiteData(record).y
    with kalman.guarded(fit.model.size * len(fit.fields)):
        if fit.model.is_climate:
            by_start = hindcast_moments(fit, y, covariate_anomalies, first, leads)
        else:
            is_covered = fit.model.covers(*fit.data.sites.points)
            kalman_filter = fit.model.family.kalman_filter(fit, np.where(is_covered, y, np.nan))
            by_start = np.where(is_covered, kalman_filter.hindcasts(first, leads)[0], np.nan)

    # The moments come indexed by the month of the start. Index them by the month predicted.
    template = record[first + 1 :].expand_dims(lead=leads)
    by_start = by_start.reshape(*by_start.shape[:3], *record.shape[1:])
    mean, sd = by_month = np.full((2, *template.shape), np.nan)
    for index, lead in enumerate(leads):
        by_month[:, index, lead - 1 :] = by_start[:, index, :-lead]
    lower, upper = normal_interval(mean, sd, probability)
    arrays = {"mean": mean, "sd": sd, "lower": lower, "upper": upper}
    attrs: dict[str, Any] = layout.synthetic_flag(record) | {"fitted": span_label(fitted)}
    if fit.model.family.needs_anomalies:
        attrs["anomaly_rms"] = float(np.sqrt(np.nanmean(fit.data.y**2)))
    if fit.covariates:
        attrs["assumed"] = forecast_assumption(fit.covariates)
    return xr.Dataset({name: template.copy(data=arrays[name]) for name in arrays}, attrs=attrs)


def score_hindcasts(hindcasts: xr.Dataset, fields: xr.Dataset) -> pd.DataFrame:
    """Score hindcasts against what happened, beside three simple baselines.

    The baselines are climatology (each cell's mean for the calendar month), damped persistence (an
    AR(1) for each cell's anomaly) and a linear inverse model (a vector AR(1) for the ten leading
    principal components). They are trained on the same months as the fit.

    Parameters
    ----------
    hindcasts : xarray.Dataset
        A result of `stdm.hindcast`.
    fields : xarray.Dataset
        The whole record: the fit's months, and those that were predicted. Give it as the fit was
        given it: in its own units for the climate model, and otherwise as anomalies, whose
        climatology the baselines then take to be zero.

    Returns
    -------
    pandas.DataFrame
        The columns `rmspe`, `crps` and `coverage` (of 95% intervals), indexed by (field, lead,
        predictor). As in `score_gaps`, each error is divided by the whole record's standard
        deviation for its cell and calendar month. The CRPS and coverage are those of a normal with
        each forecast's mean and sd, whatever `probability` the hindcasts were made with.

    See Also
    --------
    stdm.plots.skill : Plot this table.
    """
    if "fitted" not in getattr(hindcasts, "attrs", {}):
        raise InputError("Give the Dataset that stdm.hindcast returned, and then the fields.")
    selected_dims = [dim for dim in ("lead", "field") if dim not in hindcasts.dims]
    hindcasts = hindcasts.expand_dims(selected_dims)
    first, last = (parse_month("fitted", month) for month in hindcasts.fitted.split(" to "))
    fields = layout.checked_fields(fields)
    months = month_numbers(fields.time)
    if months[0] > first or months[-1] < month_numbers(hindcasts.time)[0]:
        raise InputError(
            f"Give the whole record: the fit's months, {hindcasts.fitted}, which the baselines "
            "learn from, and those that were predicted."
        )
    fields, rows = fields.isel(time=months >= first), {}
    n_training, rms = last - first + 1, hindcasts.attrs.get("anomaly_rms")
    for name in hindcasts.field.values.tolist():
        values = layout.require_field(fields, name)
        if rms and np.sqrt((values[:n_training] ** 2).mean()) > MAX_GROWTH * rms:
            raise InputError(
                f"These hindcasts are of anomalies, but {name!r} is far larger than those that "
                "were fitted. Give the same anomalies here."
            )
        for lead in hindcasts.lead.values.tolist():
            predicted = hindcasts.sel(field=name, lead=lead, drop=True)
            predictors = {"model": (predicted["mean"], predicted["sd"])}
            predictors |= plain_forecasts(values, n_training, lead, are_anomalies=bool(rms))
            truth = values.where(layout.aligned(predicted["mean"], values).notnull())
            for predictor, moments in predictors.items():
                scores = score_fill(*moments, truth, fields)
                rows[name, lead, predictor] = [scores[score].item() for score in SCORES]
    table = pd.DataFrame(rows, SCORES).T.rename_axis(["field", "lead", "predictor"])
    table.attrs = dict(layout.synthetic_flag(fields).items())
    return table


def _checked_leads(leads: Any, months: np.ndarray, first: int) -> list[int]:
    """The distinct leads, sorted. The longest must fit in `months`, starting from index `first`."""
    requested = leads if isinstance(leads, Sequence | np.ndarray) and len(leads) else [leads]
    checked = sorted({whole_number("A lead", lead, 1, MAX_LEAD) for lead in requested})
    if not 0 <= first < len(months) - checked[-1]:
        raise InputError(
            f"No forecast of {checked[-1]} months from {month_label(months[0] + first)} lies in "
            f"the record, {span_label(months)}. Give later months, fit fewer, or use shorter leads."
        )
    return checked


def _covariate_anomalies(fit: Fit, later: Any, months: np.ndarray) -> np.ndarray:
    """The covariates' anomalies (months, covariates): the fit's own, and then those of `later`."""
    if later is None and not fit.covariates:
        return np.zeros((len(months), 0))
    fitted = known_anomalies(fit.covariates, fit.covariates, months[: len(fit.observed)])
    if len(fitted) == len(months):
        return fitted
    if later is None:
        raise InputError("This fit has covariates. Give them for the later months too.")
    return np.concatenate([fitted, known_anomalies(fit.covariates, later, months[len(fitted) :])])
