"""How A differs between periods."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from stdm.data.layout import checked_fields, synthetic_flag
from stdm.errors import InputError, instance, whole_number
from stdm.fitting.api import fit_many
from stdm.fitting.projection import map_summary
from stdm.fitting.result import Fit
from stdm.models import Model
from stdm.models.summaries import pooled


def transition_change(before: Fit, after: Fit, probability: float = 0.95) -> xr.Dataset:
    """A after minus A before, as `transition_map` gives it, with `probability_increase`."""
    summary = map_summary(change_draws(before, after), before.model, before.data.sites, probability)
    summary = summary.rename(probability_positive="probability_increase")
    return summary.assign_attrs(synthetic_flag(before.observed) | synthetic_flag(after.observed))


def change_draws(before: Fit, after: Fit) -> xr.DataArray:
    """Draws of A after minus A before, laid out as `posterior.A` is."""
    instance("before", before, Fit)
    instance("after", after, Fit)
    compared = [(fit.model.layers, fit.model.kept, fit.fields) for fit in (before, after)]
    if compared[0] != compared[1]:
        raise InputError("To compare two fits, give them the same layers, fields and region.")
    first, second = pooled(before.posterior.A), pooled(after.posterior.A)
    count = max(len(first), len(second))
    # Fits with one seed share their random numbers, so draw n must not be paired with draw n.
    shuffled = np.random.default_rng(0).permutation(count) % len(second)
    changes = second[shuffled] - first[np.arange(count) % len(first)]
    template = before.posterior.A.isel(chain=0, draw=0, drop=True).expand_dims(chain=1, draw=count)
    return template.copy(data=changes[None])


def windows(y: xr.Dataset, length: int = 42, step: int = 12) -> list[xr.Dataset]:
    """Overlapping periods of `length` months, `step` months apart."""
    y = checked_fields(y)
    length = whole_number("The window's length", length, 2, y.sizes["time"])
    starts = range(0, y.sizes["time"] - length + 1, whole_number("step", step, 1))
    return [y.isel(time=slice(start, start + length)) for start in starts]


def transition_by_window(fits: Iterable[Fit]) -> xr.DataArray:
    """The draws of A from fits to several periods, along a `time` axis of their middle months."""
    fits = list(fits) if isinstance(fits, Iterable) else [fits]
    for fit in fits:
        instance("Each of fits", fit, Fit)
    if not fits:
        raise InputError("fits is empty. Give a fit for each window.")
    middles = [fit.observed.time.values[len(fit.observed) // 2] for fit in fits]
    draws = xr.concat([fit.posterior.A for fit in fits], "time", join="inner")  # if lengths differ
    return draws.assign_coords(time=middles)


def moving_windows(
    y: xr.Dataset, model: Model | None = None, length: int = 42, step: int = 12, **options: Any
) -> xr.DataArray:
    """Fit each of the `windows` with `stdm.fit`'s options, and gather the draws of A."""
    fits = fit_many(windows(y, length, step), model, **{"keep_states": 0, **options})
    return transition_by_window(fits)
