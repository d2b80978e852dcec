"""Score fills under realistic conditions: values are hidden before anything has seen the data.

Even the climatology is thus estimated without the hidden values. Errors are then divided by the
whole record's sd for their cell and calendar month, which keeps the paper's unit of standardised
anomalies. No predictor sees that sd.
"""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stdm.data.layout import aligned, checked_fields, require_field, site_dims
from stdm.data.months import month_numbers
from stdm.data.regions import MAX_CELLS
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
    """Hide part of a field, fill it with models and with simple baselines, and score each fill.

    Two kinds of hidden value are not scored: those whose cell never varies in that calendar month,
    and, unless every model is a climate model, those whose cell is hidden for all time.

    Parameters
    ----------
    fields : xarray.Dataset
        Monthly fields in their own units. Those other than `field` stay whole, and help the models.
    field : str
        The name of the field to hide values of.
    mask : xarray.DataArray
        True where values are to be hidden, as from `stdm.gap_mask` or `stdm.block_mask`.
    models : Model or dict of str to Model, optional
        The model to score, or several by name. By default, the climate model of `stdm.fill`.
    **fit_options : dict
        Passed to `stdm.fill`, and from there to `stdm.fit`.

    Returns
    -------
    pandas.DataFrame
        The columns `rmspe`, `crps` and `coverage` (of 95% intervals), with a row for each model and
        baseline. Each error is divided by the whole record's standard deviation for its cell and
        calendar month. The CRPS is that of a normal with the fill's mean and sd, even near a bound.

        The baseline "climatology" is each site's mean for the calendar month. The others add an
        anomaly to it: "AR(1)" from the site's own months before and after, "latitude mean" (grids)
        from its latitude, "neighbours" (stations) by regression on five well-correlated stations,
        and "kriging" from that month's map. Kriging is left out past 5,000 cells.

    See Also
    --------
    score_fill : Score a fill from elsewhere in the same way.
    holdout : The test of Garrett, Shand and Huerta, which standardises the data before hiding any.

    Examples
    --------
    >>> import stdm
    >>> fields = stdm.synthetic_fields(0, 6, 12)[["T50"]]
    >>> mask = stdm.gap_mask(fields, "short")
    >>> scores = stdm.score_gaps(fields, "T50", mask, chains=1, warmup=2, draws=5, progress=False)
    >>> list(scores.index)
    ['climate', 'climatology', 'AR(1)', 'latitude mean', 'kriging']
    """
    named: Any = {"model": models} if isinstance(models, Model) else models
    if models is None:
        named = {"climate": None}  # the default of `fill`
    if not isinstance(named, Mapping):
        raise InputError("models must be a stdm.Model, or a dict of named ones.")
    training, truth = withhold(fields, field, mask)
    checked = [instance("model", model, Model) for model in named.values() if model is not None]
    if any(model.family.needs_anomalies for model in checked):
        # A cell that is hidden for all time has no climatology, and so no anomalies.
        truth = truth.where(training[field].notnull().any("time"))
        if truth.isnull().all():
            raise InputError(
                "The mask hides its cells for all time, and only Model.climate() can fill those. "
                "Leave out the other models, or score them on anomalies with stdm.holdout."
            )
    everywhere = bool((truth.notnull() & training[field].isnull().all("time")).any())
    scores: dict[str, xr.Dataset] = {}
    fit_options.update(everywhere=everywhere, probability=INTERVAL)
    for name, model in named.items():
        with warnings.catch_warnings(action="ignore", category=GapWarning):  # gaps are intended
            filled = fill(training, model, **fit_options).sel(field=field)
        if "lon" not in truth.dims and "lon" in filled.dims:  # zonal means beside a gridded field
            filled = filled.isel(lon=0, drop=True)
        scores[name] = score_fill(filled["mean"], filled["sd"], truth, fields)
        # Near a bound the interval is not mean +- 1.96 sd, so take coverage from the fill's own.
        is_covered = (filled.lower <= truth) & (truth <= filled.upper)
        is_scored = (truth / _climatological_sd(truth, fields)).notnull()
        scores[name]["coverage"] = is_covered.where(is_scored).mean()
    is_hidden = ~np.isnan(by_site(truth))
    can_krige = (is_hidden | ~np.isnan(by_site(training[field]))).any(axis=0).sum() <= MAX_CELLS
    for name in FILLS_BY_LAYOUT[site_dims(truth)]:
        if name not in named and (can_krige or name != "kriging"):
            scores[name] = score_fill(*plain_fill(name, training[field], is_hidden), truth, fields)
    rows = {name: [scores[name][score].item() for score in SCORES] for name in scores}
    return pd.DataFrame(rows, SCORES).T.rename_axis("predictor")


def score_fill(
    mean: xr.DataArray, sd: xr.DataArray, truth: xr.DataArray, fields: xr.Dataset
) -> xr.Dataset:
    """Score normal predictions of one field that are in the field's own units.

    All values are divided by the whole record's standard deviation for their cell and calendar
    month, and then scored by `stdm.score_normal`.

    Parameters
    ----------
    mean, sd : xarray.DataArray
        The predictive mean and standard deviation, covering the months and cells of `truth`.
    truth : xarray.DataArray
        The hidden values under the field's name, and NaN elsewhere, as `stdm.withhold` gives them.
    fields : xarray.Dataset
        The whole record, with nothing hidden.

    Returns
    -------
    xarray.Dataset
        The scalars `rmspe`, `crps` and `coverage`, with the rest of what `stdm.score_normal` gives.

    See Also
    --------
    score_gaps : Hide values, fill them and score the fills in one call.
    """
    scale = _climatological_sd(truth, fields).values
    mean, sd, scaled_truth = (aligned(values, truth) / scale for values in (mean, sd, truth))
    if np.isnan(scaled_truth).all():
        raise InputError("The hidden values never vary from year to year. Move the mask.")
    return score_normal(mean, sd, scaled_truth.assign_attrs(truth.attrs))


def _climatological_sd(truth: xr.DataArray, fields: xr.Dataset) -> xr.DataArray:
    """The whole record's sd for the cell and calendar month of each true value; NaN if it is 0."""
    whole = require_field(checked_fields(fields), getattr(truth, "name", "")).to_dataset()
    if truth.isnull().all():
        raise InputError("There are no true values to score. Give those that stdm.withhold hid.")
    by_month = climatology(whole)[1][truth.name].values
    return aligned(whole[truth.name].copy(data=by_month[month_numbers(whole.time) % 12]), truth)
