"""What may be claimed, in words. Where nothing may, the bounds become infinite."""

import warnings

import numpy as np
import xarray as xr

from stdm.errors import listed

# To be judged, a record needs this many months, and this many times those up to the period's end.
JUDGED_MONTHS, JUDGED_SPANS = 72, 4
NO_CLAIM = {"lower": -np.inf, "upper": np.inf, "p_value": np.nan, "detectable": np.inf}
NO_CLAIM |= {"band_lower": -np.inf, "band_upper": np.inf}


def judged(result: xr.Dataset, span: int, rises: list[str]) -> xr.Dataset:
    """With a `note`, for a result over `event`. `rises` are the months in which the source does.

    In a short record, every placebo overlaps the event, and they all say much the same.
    """
    n_months, needed = result.time.size, max(JUDGED_MONTHS, JUDGED_SPANS * span)
    result["too_short"] = n_months < needed
    if not result.trial.size:
        note = "No placebo was run, so the interval is unbounded. Do not claim an effect from this."
        return result.assign_attrs(note=note)

    is_judged, notes = result.is_event & ~result.too_short, []
    if result.too_short:
        notes.append(
            f"The record is too short to judge: placebos need {needed} months, and it has "
            f"{n_months}. So the interval is unbounded. Give a longer record, or an earlier period."
        )
    elif not is_judged.all():
        notes.append(_no_event(result, rises))
    for note in notes:
        warnings.warn(note, stacklevel=3)
    for name, value in NO_CLAIM.items():
        result[name] = result[name].where(is_judged, value)
    if is_judged.any():
        notes += _findings(result.sel(event=is_judged), result.event.size)
    return result.assign_attrs(note=" ".join(notes))


def _no_event(result: xr.Dataset, rises: list[str]) -> str:
    remedy = f"It does rise in {listed(rises)}, so set event to one of those."
    if not rises:
        remedy = "It does so nowhere in this record."
    return (
        f"{listed(result.event.values[~result.is_event])} is no event: {result.source!r} does not "
        f"then rise by clearly more than it ordinarily swings. So no effect is claimed, and the "
        f"interval is unbounded. {remedy} If the event lowers it, change its sign."
    )


def _findings(result: xr.Dataset, n_events: int) -> list[str]:
    origin = "one event"
    if n_events > 1:
        origin = "events that share one fitted response, so they do not confirm each other"
    notes = [
        f"The interval answers to {result.trial.size} placebos. This is association under the "
        f"stated controls, from {origin}."
    ]
    for date in result.event.values:
        one = result.sel(event=date)
        if one.lower <= 0 <= one.upper:
            size = f"{one.detectable.item():.2g} {one['mean'].units}".strip()
            reach = f"would find an effect of {size} four times in five, and may miss a smaller one"
            if np.isinf(one.detectable):
                reach = "could not be relied on to find an effect of any size"
            notes.append(
                f"For {date} the result is unclear, which is not no effect: the record {reach}."
            )
        if not one.get("agrees", True):
            notes.append(f"Left out of the fit, {date} does not agree with the other events.")
    return notes
