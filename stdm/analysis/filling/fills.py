"""Filling the gaps in fields, in their own units."""

import warnings
from typing import Any

import numpy as np
import xarray as xr

from stdm.analysis.baselines import monthly_means
from stdm.data.grids import coarsen, interpolate
from stdm.data.layout import gridded, provenance, stack_fields
from stdm.data.months import month_numbers
from stdm.data.regions import region_of
from stdm.data.seasons import anomalies, climatology
from stdm.data.sites import SiteData, Sites, by_site
from stdm.errors import InputError, instance, true_or_false
from stdm.fitting.api import fit_many
from stdm.models import Model
from stdm.models.site_limits import MAX_CELLS
from stdm.models.summaries import normal_interval, tail_probabilities
from stdm.version import __version__

# A fill depends little on the parameters, so it needs far shorter chains than a study of them.
FILL_CHAINS: dict[str, Any] = {"warmup": 20, "draws": 50}


def fill(
    fields: xr.Dataset,
    model: Model | None = None,
    *,
    everywhere: bool = False,
    probability: float = 0.95,
    **fit_options: Any,
) -> xr.Dataset:
    """mean, sd, lower and upper over (time, field, lat, lon), in the units of `fields`.

    NaN marks a gap, and so does a skipped month. Observed values come back unchanged, with sd 0.

    model         `Model.climate().for_region(fields)`, unless given. Another
                  one is fitted to `stdm.anomalies`.
    everywhere    also fill the cells that are never observed, such as land in an ocean field
    fit_options   for `stdm.fit`; warmup and draws are 20 and 50 unless given
    """
    fields = gridded(fields)
    true_or_false("everywhere", everywhere)
    tail_probabilities(probability)
    if model is None and not everywhere and _is_a_fine_region(fields):
        return _described(fields, *_through_a_coarser_grid(fields, fit_options), probability)
    if model is None:
        # Cells that are never observed count towards the region if they are to be filled.
        model = Model.climate().zoomed(fields.fillna(0) if everywhere else fields)
    standardise = instance("model", model, Model).family.needs_anomalies
    if fit_options.get("keep_states") == 0:
        raise InputError("A fill predicts from the states. Set keep_states above 0.")
    if everywhere and standardise:
        raise InputError(
            "A cell that is never observed has no climatology to standardise with. Use "
            "Model.climate(), or drop everywhere."
        )
    data = SiteData(stack_fields(fields))
    given: Any = anomalies(fields) if standardise else data
    (fitted,) = fit_many([given], model, **(FILL_CHAINS | fit_options))

    mean, sd = data.y.copy(), 0 * np.abs(data.y)
    for index, name in enumerate(data.fields):
        gaps = np.isnan(mean[:, index])
        if not everywhere:
            gaps &= ~gaps.all(axis=0)
        if gaps.any():
            centre, spread = fitted.predictor(name).moments(data.sites.points, gaps)
            usual, unit = _standardisation(fields[[name]], gaps) if standardise else (0, 1)
            mean[:, index][gaps], sd[:, index][gaps] = usual + unit * centre, unit * spread
    return _described(fields, mean, sd, probability)


def _is_a_fine_region(fields: xr.Dataset) -> bool:
    cells = max(field.notnull().any("time").sum() for field in fields.values())
    return bool(cells > MAX_CELLS) and region_of(fields) is not None


def _through_a_coarser_grid(
    fields: xr.Dataset, fit_options: dict[str, Any]
) -> tuple[np.ndarray, np.ndarray]:
    """The broad anomalies come from a coarse fill. The finer detail only widens the intervals."""
    data = SiteData(stack_fields(fields))
    usual = fields.map(
        lambda field: field.copy(
            data=monthly_means(by_site(field), data.sites).reshape(field.shape)
        )
    )
    # Averaged apart, so that a gap on high ground does not pass for a warm month.
    usual = usual.where(fields.notnull().any("time"))
    with warnings.catch_warnings():  # what is dropped on the way is filled, and no value is lost
        warnings.filterwarnings("ignore", ".*coarse values have under")
        broad_fields = coarsen(fields - usual) + coarsen(usual)
    coarse = fill(broad_fields, everywhere=True, **fit_options)  # a coast's slivers included
    warnings.warn(
        f"This region has over {MAX_CELLS} cells, so it was filled on "
        f"{coarse.sizes['lat']} x {coarse.sizes['lon']} cells, and interpolated back.",
        stacklevel=3,
    )
    axes = xr.Variable("x", fields.lon.values), xr.Variable("y", fields.lat.values)
    broad, broad_sd = (
        interpolate(coarse[part], *axes)
        .transpose("time", "field", "y", "x")
        .values.reshape(data.y.shape)
        for part in ("mean", "sd")
    )
    mean, sd = data.y.copy(), 0 * np.abs(data.y)
    for index, y in enumerate(mean.swapaxes(0, 1)):
        gaps = np.isnan(y) & ~np.isnan(y).all(axis=0)
        guess = broad[:, index] + monthly_means(y - broad[:, index], data.sites)
        # A mean of n years hides 1 / n of the detail's variance, and errs by as much.
        years = (np.isfinite(y).sum(axis=0) / 12).clip(min=2)
        detail = (
            monthly_means((y - guess) ** 2, data.sites)[:12].mean(axis=0)
            * (years + 1)
            / (years - 1)
        )
        y[gaps] = guess[gaps]
        sd[:, index][gaps] = np.sqrt(broad_sd[:, index] ** 2 + detail)[gaps]
    return mean, sd


def _standardisation(field: xr.Dataset, gaps: np.ndarray) -> list[np.ndarray]:
    """The climatology's mean and sd at the gaps, with stand-ins where a calendar month has none."""
    (values,), month = field.values(), month_numbers(field.time) % 12
    mean, sd = (statistic[values.name] for statistic in climatology(field))
    sd = sd.fillna(sd.mean("month")).fillna(sd.mean())
    # A month that a cell never saw could lie anywhere in the cell's seasonal cycle.
    sd = sd.where(mean.notnull(), np.hypot(sd, mean.std("month")))
    return [by_site(part)[month][gaps] for part in (mean.fillna(mean.mean("month")), sd)]


def _described(
    fields: xr.Dataset, mean: np.ndarray, sd: np.ndarray, probability: float
) -> xr.Dataset:
    """With the attributes of the CF conventions. Fields differ in units, so those are a label."""
    units = [str(field.attrs.get("units", "")) for field in fields.values()]
    shared: dict[str, Any] = {"units": units[0]} if units[0] and len(set(units)) == 1 else {}
    mean, sd = (
        part.reshape(*part.shape[:2], *Sites.of(fields).sizes.values()) for part in (mean, sd)
    )
    lower, upper = normal_interval(mean, sd, probability)
    parts = {
        "mean": (mean, "Observed value, or predictive mean in a gap"),
        "sd": (sd, "Predictive standard deviation, 0 where observed"),
        "lower": (lower, f"Lower bound of the {100 * probability:g}% interval"),
        "upper": (upper, f"Upper bound of the {100 * probability:g}% interval"),
    }
    dims, marks = ("time", "field", "lat", "lon"), provenance(fields)
    result = xr.Dataset(
        {
            name: (dims, values, {"long_name": title} | shared | marks)
            for name, (values, title) in parts.items()
        },
        coords={
            "time": ("time", fields.time.values, {"standard_name": "time", "axis": "T"}),
            "field": ("field", list(fields), {"long_name": "Field"}),
            "units": ("field", units, {"long_name": "Units of each field"}),
            "lat": ("lat", fields.lat.values, {"standard_name": "latitude"}),
            "lon": ("lon", fields.lon.values, {"standard_name": "longitude"}),
        },
        attrs={"Conventions": "CF-1.8", "title": "Gap-filled fields"},
    )
    result.attrs |= {"source": f"stdm {__version__}", **marks}
    for axis, unit in (("lat", "degrees_north"), ("lon", "degrees_east")):
        result[axis].attrs["units"] = unit
        result[axis].encoding["_FillValue"] = None
    return result
