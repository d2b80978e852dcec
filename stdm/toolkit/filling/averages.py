"""Means of a fill over an area, with intervals from its members."""

import warnings

import numpy as np
import xarray as xr
from scipy.special import stdtrit

from stdm.data.layout import place_dims
from stdm.data.months import month_numbers
from stdm.data.regions import edges
from stdm.data.sites import Sites
from stdm.errors import InputError, instance, listed, one_of
from stdm.models.summaries import tail_probabilities
from stdm.toolkit.filling.export import with_members_stacked


def area_mean(
    filled: xr.Dataset,
    lat: tuple[float, float] | None = None,
    lon: tuple[float, float] | None = None,
    by: str = "month",
    *,
    probability: float = 0.95,
) -> xr.Dataset:
    """mean, sd, lower, upper and members over (time, field), from `fill(members=n)` or its file.

    lat, lon   a box, as in `block_mask`. Cells that the fill left empty, such as land, do not count
    by         "month", or "year" for whole calendar years, in which every month counts alike

    The interval is for what the gaps leave unknown. A month without gaps has sd 0.
    """
    upper_tail = tail_probabilities(probability)[1]
    one_of("by", by, ("month", "year"))
    filled = with_members_stacked(instance("filled", filled, xr.Dataset))
    if "station" in filled.dims:
        raise InputError(
            "Stations stand for no area, and a cluster would outweigh a lone one. Map them first, "
            "with stdm.fill(stations, onto=grid, members=100)."
        )
    if "members" not in filled or "member" not in filled.dims:
        raise InputError(
            "The errors of neighbouring values go together, so an area mean's interval needs "
            "members. Fill with stdm.fill(fields, members=100)."
        )
    if not {"mean", "time", "lat"} <= {*filled.data_vars, *filled.dims}:
        raise InputError(
            "area_mean needs the fill's `mean` over time, lat and lon. Pass the whole fill, and "
            "choose the box with lat= and lon=."
        )
    sites, place, (widths, along) = Sites.of(filled), place_dims(filled), edges(filled)
    heights = np.sin(np.radians(along))
    areas = np.outer(heights[1] - heights[0], widths[1] - widths[0]).ravel()
    weights = sites.labelled(areas * sites.within(lon, lat))
    total = (weights * filled["mean"].notnull()).sum(place)
    if not total.any():
        raise InputError(f"The box lon={lon}, lat={lat} holds no filled cell. Widen or move it.")

    def averaged(values: xr.DataArray) -> xr.DataArray:
        return xr.dot(values.fillna(0), weights, dim=place) / total.where(total > 0)

    # Departures from the mean, so that observed values leave exactly none; a member at a time, so
    # that the members are not copied.
    errors = [averaged(one - filled["mean"]) for one in filled.members.transpose("member", ...)]
    means = xr.Dataset({"mean": averaged(filled["mean"]), "errors": xr.concat(errors, "member")})
    means = _yearly(means) if by == "year" else means
    mean, sd = means["mean"], (means["errors"] ** 2).mean("member", skipna=False) ** 0.5
    reach = stdtrit(len(errors), upper_tail) * sd  # Student's t allows for few members
    ends = filled.coords.get("floor", -np.inf), filled.coords.get("ceiling", np.inf)
    interval = f"the {100 * probability:g}% interval"
    parts = {
        "mean": (mean, "Area mean"),
        "sd": (sd, "Standard deviation due to the gaps"),
        "lower": ((mean - reach).clip(*ends), f"Lower bound of {interval}"),
        "upper": ((mean + reach).clip(*ends), f"Upper bound of {interval}"),
        "members": (means["errors"] + mean, "Each member's area mean"),
    }
    attrs = {key: value for key, value in filled["mean"].attrs.items() if "ancillary" not in key}
    described = {
        name: part.assign_attrs(attrs, long_name=title) for name, (part, title) in parts.items()
    }
    return xr.Dataset(described, attrs=filled.attrs | {"title": f"Area means by {by}"})


def _yearly(means: xr.Dataset) -> xr.Dataset:
    """Stamped in January. Part of a year would be biased by its seasons."""
    means = means.sortby("time")
    year = month_numbers(means.time) // 12
    years, counts = np.unique(year, return_counts=True)
    if counts.max() < 12:
        raise InputError("The fill holds no whole calendar year. Use by='month'.")
    if counts.min() < 12:
        warnings.warn(f"Left out {listed(years[counts < 12])}: not whole years.", stacklevel=3)
    whole = means.isel(time=np.isin(year, years[counts == 12]))
    return whole.coarsen(time=12, coord_func={"time": lambda t, axis: t[:, 0]}).reduce(np.mean)
