"""Fields on other sites that inform a fill. Each is fitted where it lies, and never regridded."""

import warnings
from typing import Any

import numpy as np
import xarray as xr

from stdm.data.distances import MAX_CELLS, nearest
from stdm.data.layout import checked_fields, on_all_sites
from stdm.data.months import first_days, month_numbers, span_label
from stdm.data.seasons import MIN_YEARS
from stdm.data.sites import SiteData, Sites
from stdm.errors import InputError
from stdm.fitting.api import fit_many
from stdm.models import Model

# Of a fill's options, those that do not belong to its own fields.
SHARED_OPTIONS = ("chains", "warmup", "draws", "seed", "jobs", "progress", "client")


def outside_fields(using: Any, data: SiteData) -> list[xr.Dataset]:
    """From `fill`'s argument, over the months of `data`."""
    if using is None:
        return []
    found = []
    for given in using if isinstance(using, list | tuple) else [using]:
        others = on_all_sites(checked_fields(given))
        months = month_numbers(others.time)
        if np.isin(months, data.months).sum() < 12 * MIN_YEARS:
            raise InputError(
                f"The fields in `using` cover {span_label(months)}, and those to be filled "
                f"{span_label(data.months)}. Give ones that share at least {MIN_YEARS} years."
            )
        others = others.assign_coords(time=months).reindex(time=data.months)
        found.append(_the_nearest(others.assign_coords(time=first_days(data.months)), data))
    return found


def _the_nearest(others: xr.Dataset, data: SiteData) -> xr.Dataset:
    sites, has_data = Sites.of(others), others.to_dataarray().notnull().any(["variable", "time"])
    if has_data.sum() <= MAX_CELLS:
        return others
    warnings.warn(f"Of the sites in `using`, only the nearest {MAX_CELLS} are used.", stacklevel=4)
    distance = np.where(has_data.values.ravel(), nearest(sites.points, data.sites.points)[0], 9)
    is_near = sites.labelled(distance.argsort().argsort() < MAX_CELLS)
    return others.where(is_near, drop=True)


def outside_predictors(outsiders: list[xr.Dataset], options: dict[str, Any]) -> list[Any]:
    shared = {name: options[name] for name in SHARED_OPTIONS if name in options}
    calls = [{"y": others, "model": Model.climate().zoomed(others)} for others in outsiders]
    fits = fit_many(calls, **shared) if calls else []
    return [predictor for fit in fits for predictor in fit.predictors]
