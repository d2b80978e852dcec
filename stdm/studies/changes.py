"""How the transition coefficients A differ between periods, each of which has its own fit.

A[target, source] is the effect of the source field in one month on the target field in the next.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from stdm.data.layout import checked_fields
from stdm.data.months import span_label
from stdm.errors import InputError, instance, whole_number
from stdm.fitting.api import fit_many
from stdm.fitting.projection import map_summary, with_attributes
from stdm.fitting.result import Fit
from stdm.models import Model
from stdm.models.summaries import pooled


def transition_change(before: Fit, after: Fit, probability: float = 0.95) -> xr.Dataset:
    """Map the change in the transition coefficients A from one fit to another.

    Parameters
    ----------
    before, after : Fit
        Fits to two periods, with the same layers, fields and region.
    probability : float, default 0.95
        The probability of the central credible interval.

    Returns
    -------
    xarray.Dataset
        mean, sd, lower, upper and probability_increase of A after minus A before, at the sites of
        `before`. As in `Fit.transition_map`, they are over (target, source, lat, lon) on a grid,
        with a leading dimension layer if the model has several. The attributes `before`, `after`
        and `probability` hold the periods and the level of the interval.

    See Also
    --------
    change_draws : The draws that this summarises.

    Examples
    --------
    >>> import stdm
    >>> y = stdm.anomalies(stdm.synthetic_fields(0, 6, 12))
    >>> halves = stdm.windows(y, length=72, step=72)
    >>> short = dict(chains=1, warmup=5, draws=10, jobs=1, progress=False)
    >>> before, after = stdm.fit_many(halves, stdm.Model.paper(1), **short)
    >>> stdm.transition_change(before, after)["probability_increase"].dims
    ('target', 'source', 'lat', 'lon')
    """
    summary = map_summary(change_draws(before, after), before.model, before.data.sites, probability)
    summary = summary.rename(probability_positive="probability_increase")
    summary = with_attributes(summary, before.data, probability, "A after minus A before")
    summary.attrs |= {"before": summary.attrs.pop("period"), "after": span_label(after.data.months)}
    return after.data.with_synthetic_flag(summary)


def change_draws(before: Fit, after: Fit) -> xr.DataArray:
    """Draw the change in the transition coefficients A from one fit to another.

    The two posteriors are treated as independent. If one has fewer draws, they are reused.

    Parameters
    ----------
    before, after : Fit
        Fits to two periods, with the same layers, fields and region.

    Returns
    -------
    xarray.DataArray
        Draws of A after minus A before, over (chain, draw, target, source, basis) like
        `posterior.A`, but with all the draws in one chain.

    See Also
    --------
    transition_change : Summarises these draws on a map.
    """
    instance("before", before, Fit)
    instance("after", after, Fit)
    structures = [(fit.model.layers, fit.model.kept, fit.fields) for fit in (before, after)]
    if structures[0] != structures[1]:
        raise InputError("To compare two fits, give them the same layers, fields and region.")
    first, second = pooled(before.posterior.A), pooled(after.posterior.A)
    n_draws = max(len(first), len(second))
    # Fits with one seed share their random numbers, so draw n must not be paired with draw n.
    shuffled = np.random.default_rng(0).permutation(n_draws) % len(second)
    changes = second[shuffled] - first[np.arange(n_draws) % len(first)]
    template = before.posterior.A.isel(chain=0, draw=0, drop=True)
    return template.expand_dims(chain=1, draw=n_draws).copy(data=changes[None])


def windows(y: xr.Dataset, length: int = 42, step: int = 12) -> list[xr.Dataset]:
    """Cut fields into periods of equal length, which may overlap.

    Parameters
    ----------
    y : xarray.Dataset
        Monthly fields.
    length : int, default 42
        The number of months in a window, at least 2.
    step : int, default 12
        The number of months from the start of one window to the start of the next.

    Returns
    -------
    list of xarray.Dataset
        The windows, from the first month on. Any months after the last whole window are left out.

    See Also
    --------
    moving_windows : Also fits each window.
    """
    y = checked_fields(y)
    length = whole_number("The window's length", length, 2, y.sizes["time"])
    starts = range(0, y.sizes["time"] - length + 1, whole_number("step", step, 1))
    return [y.isel(time=slice(start, start + length)) for start in starts]


def transition_by_window(fits: Iterable[Fit]) -> xr.DataArray:
    """Gather the draws of the transition coefficients A from fits to several periods.

    Parameters
    ----------
    fits : iterable of Fit
        One fit for each period, such as each of `windows`.

    Returns
    -------
    xarray.DataArray
        The draws over (time, chain, draw, target, source, basis), where time is the middle month
        of each period. If the fits differ in chains or draws, only those that all have are kept.
    """
    fits = list(fits) if isinstance(fits, Iterable) else [fits]
    for fit in fits:
        instance("Each of fits", fit, Fit)
    if not fits:
        raise InputError("fits is empty. Give a fit for each window.")
    middles = [fit.observed.time.values[len(fit.observed) // 2] for fit in fits]
    draws = xr.concat([fit.posterior.A for fit in fits], "time", join="inner")
    return draws.assign_coords(time=middles)


def moving_windows(
    y: xr.Dataset, model: Model | None = None, length: int = 42, step: int = 12, **options: Any
) -> xr.DataArray:
    """Fit the model in moving windows, to show how the transition coefficients A change.

    Parameters
    ----------
    y : xarray.Dataset
        The anomalies, as for `fit`.
    model : Model, optional
        The model for every window, with the same default as in `fit`.
    length : int, default 42
        The number of months in a window, at least 2.
    step : int, default 12
        The number of months from the start of one window to the start of the next.
    **options : dict
        Further arguments of `fit`. Here `keep_states` is 0 unless it is given.

    Returns
    -------
    xarray.DataArray
        The draws of A over (time, chain, draw, target, source, basis), where time is the middle
        month of each window.

    See Also
    --------
    windows, transition_by_window : The steps before and after the fits.
    summarise_draws : Summarises the result.

    Examples
    --------
    >>> import stdm
    >>> y = stdm.anomalies(stdm.synthetic_fields(0, 6, 12))
    >>> short = dict(chains=1, warmup=5, draws=10, jobs=1, progress=False)
    >>> A = stdm.moving_windows(y, stdm.Model.paper(1), length=72, step=72, **short)
    >>> A.dims, A.sizes["time"]
    (('time', 'chain', 'draw', 'target', 'source', 'basis'), 2)
    """
    fits = fit_many(windows(y, length, step), model, **{"keep_states": 0, **options})
    return transition_by_window(fits)
