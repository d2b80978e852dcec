"""`area_mean`: means of a fill over an area, with intervals from the fill's members."""

from __future__ import annotations

import numpy as np
import xarray as xr
from scipy.special import stdtrit

from stdm.data.layout import site_dims
from stdm.data.months import month_numbers
from stdm.data.regions import cell_areas
from stdm.data.sites import Sites
from stdm.errors import InputError, instance, listed, one_of, warn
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
    """Average filled fields over a box, with an interval for what the gaps leave unknown.

    Cells are weighted by their area. Those that the fill left empty, such as land, do not count.
    The interval includes no measurement error, so a month without gaps has sd 0.

    The sd is the root mean square of the members' area means about the fill's. The interval is the
    mean plus or minus the sd times a quantile of Student's t, with a degree of freedom for each
    member. It is cut off at the field's bounds.

    Parameters
    ----------
    filled : xarray.Dataset
        A result of `stdm.fill(..., members=n)` on a grid or zonal means. It may also be that result
        as `by_field` arranges it, or as read from a file that `stdm fill` wrote.
    lat : (float, float), optional
        The box's edges in degrees north. By default, all latitudes.
    lon : (float, float), optional
        The box's western and eastern edge, so (170, -170) crosses the date line. By default, all
        longitudes.
    by : {"month", "year"}, default "month"
        "year" averages over whole calendar years, in which every month counts alike.
    probability : float, default 0.95
        The probability of the interval.

    Returns
    -------
    xarray.Dataset
        `mean`, `sd`, `lower` and `upper` over (time, field), and `members`, which is also over
        `member`. A year is labelled by its January.

    Raises
    ------
    InputError
        If the fill has no members or is of stations, or if the box holds no filled cell.

    Warns
    -----
    UserWarning
        If incomplete years are left out.

    Examples
    --------
    >>> import stdm
    >>> whole = stdm.synthetic_fields(0, 6, 12)[["T50"]]
    >>> fields = whole.where(~stdm.gap_mask(whole, "months"))
    >>> filled = stdm.fill(fields, members=10, chains=1, warmup=2, draws=5, progress=False)
    >>> dict(stdm.area_mean(filled, lat=(-30, 30), by="year")["mean"].sizes)
    {'time': 12, 'field': 1}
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
    sites, dims = Sites.of(filled), site_dims(filled)
    weights = sites.labelled(cell_areas(filled).ravel() * sites.within(lon, lat))
    total = (weights * filled["mean"].notnull()).sum(dims)
    if not total.any():
        raise InputError(f"The box lon={lon}, lat={lat} holds no filled cell. Widen or move it.")

    def averaged(values: xr.DataArray) -> xr.DataArray:
        return xr.dot(values.fillna(0), weights, dim=dims) / total.where(total > 0)

    # Average each member's departure from the mean, which is exactly zero at observed values.
    # Taking the members in a few batches avoids a copy of them all.
    batches = filter(len, np.array_split(np.arange(filled.sizes["member"]), 25))
    errors = [averaged(filled.members.isel(member=batch) - filled["mean"]) for batch in batches]
    means = xr.Dataset({"mean": averaged(filled["mean"]), "errors": xr.concat(errors, "member")})
    means = (_yearly_means(means) if by == "year" else means).transpose("member", ...)
    mean, sd = means["mean"], (means["errors"] ** 2).mean("member", skipna=False) ** 0.5
    half_width = stdtrit(means.sizes["member"], upper_tail) * sd  # t allows for few members
    bounds = filled.coords.get("floor", -np.inf), filled.coords.get("ceiling", np.inf)
    interval = f"the {100 * probability:g}% interval"
    attrs = {k: v for k, v in filled["mean"].attrs.items() if not k.startswith(("ancill", "cell_"))}

    def titled(values: xr.DataArray, title: str) -> xr.DataArray:
        return values.assign_attrs(attrs, long_name=title)

    variables = {
        "mean": titled(mean, "Area mean"),
        "sd": titled(sd, "Standard deviation due to the gaps"),
        "lower": titled((mean - half_width).clip(*bounds), f"Lower bound of {interval}"),
        "upper": titled((mean + half_width).clip(*bounds), f"Upper bound of {interval}"),
        "members": titled(means["errors"] + mean, "Each member's area mean"),
    }
    return xr.Dataset(variables, attrs=filled.attrs | {"title": f"Area means by {by}", "step": by})


def _yearly_means(monthly: xr.Dataset) -> xr.Dataset:
    """Means of whole calendar years, dated in January. Part of a year has a seasonal bias."""
    monthly = monthly.sortby("time")
    year = month_numbers(monthly.time) // 12
    years, counts = np.unique(year, return_counts=True)
    if counts.max() < 12:
        raise InputError("The fill holds no whole calendar year. Use by='month'.")
    if counts.min() < 12:
        warn(f"Left out {listed(years[counts < 12])}: not whole years.")
    whole = monthly.isel(time=np.isin(year, years[counts == 12]))
    # Average blocks of 12 months, and label each block by its first.
    return whole.coarsen(time=12, coord_func={"time": lambda t, axis: t[:, 0]}).reduce(np.mean)
