"""Auxiliary fields for `fill(using=...)`: fields on other grids or stations that inform a fill.

Each is fitted on its own sites, and never regridded.
"""

from typing import Any

import numpy as np
import xarray as xr

from stdm.data.layout import broadcast_zonal, checked_fields
from stdm.data.months import first_days, month_numbers, span_label
from stdm.data.regions import MAX_CELLS, nearest
from stdm.data.seasons import MIN_YEARS
from stdm.data.sites import SiteData, Sites
from stdm.errors import InputError, warn
from stdm.fitting.api import fit_many
from stdm.models import Model

# The options of a fill that also apply to the fits of its auxiliary fields.
SHARED_OPTIONS = ("chains", "warmup", "draws", "seed", "jobs", "progress", "client")


def auxiliary_fields(using: Any, data: SiteData) -> list[xr.Dataset]:
    """Check `fill`'s argument `using`, and return its Datasets over the months of `data`.

    The check on their overlap compares only the time axes, so a month without values counts too.
    """
    if using is None:
        return []
    auxiliary = []
    for dataset in using if isinstance(using, list | tuple) else [using]:
        fields = broadcast_zonal(checked_fields(dataset))
        months = month_numbers(fields.time)
        if np.isin(months, data.months).sum() < 12 * MIN_YEARS:
            raise InputError(
                f"The fields in `using` cover {span_label(months)}, and those to be filled "
                f"{span_label(data.months)}. Give ones that share at least {MIN_YEARS} years."
            )
        fields = fields.assign_coords(time=months).reindex(time=data.months)
        auxiliary.append(_nearest_sites(fields.assign_coords(time=first_days(data.months)), data))
    return auxiliary


def _nearest_sites(fields: xr.Dataset, data: SiteData) -> xr.Dataset:
    """The auxiliary `fields` on at most MAX_CELLS observed sites: those nearest to `data`'s."""
    sites, has_data = Sites.of(fields), fields.to_dataarray().notnull().any(["variable", "time"])
    if has_data.sum() <= MAX_CELLS:
        return fields
    warn(f"Of the sites in `using`, only the nearest {MAX_CELLS} are used.")
    # Sites without data rank last: 9 exceeds any distance on the unit sphere.
    distance = np.where(has_data.values.ravel(), nearest(sites.points, data.sites.points)[0], 9)
    # Applying argsort twice gives each site's rank by distance, with 0 for the nearest.
    return fields.where(sites.labelled(distance.argsort().argsort() < MAX_CELLS), drop=True)


def auxiliary_predictors(auxiliary: list[xr.Dataset], options: dict[str, Any]) -> list[Any]:
    """Fit the climate model to each of one or more Datasets, and return every field's predictor."""
    shared = {name: options[name] for name in SHARED_OPTIONS if name in options}
    calls = [{"y": fields, "model": Model.climate().zoomed(fields)} for fields in auxiliary]
    return [predictor for fit in fit_many(calls, **shared) for predictor in fit.predictors]
