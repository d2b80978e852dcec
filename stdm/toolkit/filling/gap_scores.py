"""Scoring fills as a user meets them: the gap is cut before anything has seen the data.

Errors are then divided by the whole record's sd for that cell and calendar month, which keeps the
paper's unit. No predictor sees that sd.
"""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stdm.data.distances import MAX_CELLS
from stdm.data.layout import aligned, checked_fields, place_dims, require_field
from stdm.data.months import month_numbers
from stdm.data.seasons import climatology
from stdm.data.sites import by_site
from stdm.errors import GapWarning, InputError, instance
from stdm.models import Model
from stdm.studies.scores import INTERVAL, SCORES, score_normal, withhold
from stdm.toolkit.filling.fills import fill
from stdm.toolkit.plain_methods import FILLS_BY_LAYOUT, plain_fill


def score_gaps(
    fields: xr.Dataset,
    field: str,
    mask: xr.DataArray,
    models: Model | Mapping[str, Model] | None = None,
    **fit_options: Any,
) -> pd.DataFrame:
    """Hide `field` where `mask` is True, fill it, and score the fills and the plain methods.

    `fields` are in their own units. `models` is a model or a dict of named ones, by default
    `Model.climate()`. Gives rmspe, crps and coverage (of 95% intervals), a row for each predictor.
    The other fields stay whole, and help the models. Kriging is left out past 5,000 cells.

    Two kinds of hidden value are not scored: those whose cell never varies in that calendar month,
    and, unless every model is a climate model, those whose cell is hidden for all time.
    """
    named: Any = models
    if models is None:
        named = {"climate": None}  # the default of `fill`
    elif isinstance(models, Model):
        named = {"model": models}
    if not isinstance(named, Mapping):
        raise InputError("models must be a stdm.Model, or a dict of named ones.")
    training, truth = withhold(fields, field, mask)
    given = [instance("model", model, Model) for model in named.values() if model is not None]
    everywhere = not any(model.family.needs_anomalies for model in given)
    if not everywhere:  # a cell that is hidden for all time has no anomalies
        truth = truth.where(training[field].notnull().any("time"))
        if truth.isnull().all():
            raise InputError(
                "The mask hides its cells for all time, and only Model.climate() can fill those. "
                "Leave out the other models, or score them on anomalies with stdm.holdout."
            )
    everywhere &= bool((truth.notnull() & training[field].isnull().all("time")).any())
    rows: dict[str, xr.Dataset] = {}
    fit_options.update(everywhere=everywhere, probability=INTERVAL)
    for name, model in named.items():
        with warnings.catch_warnings(action="ignore", category=GapWarning):  # that is the test
            filled = fill(training, model, **fit_options).sel(field=field)
        if "lon" not in truth.dims and "lon" in filled.dims:  # zonal means beside a grid
            filled = filled.isel(lon=0, drop=True)
        rows[name] = score_fill(filled["mean"], filled["sd"], truth, fields)
        # Near a bound the interval is not a normal one, so it is scored as given.
        is_held = (filled.lower <= truth) & (truth <= filled.upper)
        rows[name]["coverage"] = is_held.where((truth / _unit(truth, fields)).notnull()).mean()
    wanted = ~np.isnan(by_site(truth))
    can_krige = (wanted | ~np.isnan(by_site(training[field]))).any(axis=0).sum() <= MAX_CELLS
    for name in FILLS_BY_LAYOUT[place_dims(truth)]:
        if name not in named and (can_krige or name != "kriging"):
            rows[name] = score_fill(*plain_fill(name, training[field], wanted), truth, fields)
    table = {
        name: {score: scores[score].item() for score in SCORES} for name, scores in rows.items()
    }
    return pd.DataFrame(table).T.rename_axis("predictor")


def score_fill(
    mean: xr.DataArray, sd: xr.DataArray, truth: xr.DataArray, fields: xr.Dataset
) -> xr.Dataset:
    """As `stdm.score_normal`, for a fill in its own units. `fields` is the uncut record."""
    unit = _unit(truth, fields)
    scaled = [aligned(part, truth) / unit.values for part in (mean, sd, truth)]
    if np.isnan(scaled[2]).all():
        raise InputError("The hidden values never vary from year to year. Move the mask.")
    return score_normal(scaled[0], scaled[1], scaled[2].assign_attrs(truth.attrs))


def _unit(truth: xr.DataArray, fields: xr.Dataset) -> xr.DataArray:
    """The whole record's sd for each value's cell and calendar month; NaN where it is zero."""
    whole = require_field(checked_fields(fields), getattr(truth, "name", "")).to_dataset()
    if truth.isnull().all():
        raise InputError("There are no true values to score. Give those that stdm.withhold hid.")
    by_month = climatology(whole)[1][truth.name].values
    return aligned(whole[truth.name].copy(data=by_month[month_numbers(whole.time) % 12]), truth)
