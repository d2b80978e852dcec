"""What an event did to one field through another, with an interval that answers to placebos."""

import inspect
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from stdm.analysis.events.bands import zonal_series
from stdm.analysis.events.counterfactual import Counterfactual
from stdm.analysis.events.dates import History
from stdm.analysis.events.placebos import margin, p_value, placebo_sources, require_enough
from stdm.analysis.filling import FILL_CHAINS
from stdm.data.covariates import covering
from stdm.data.layout import gridded, on_a_grid, provenance, require_field
from stdm.data.months import month_label, month_numbers, parse_month, span_label
from stdm.errors import InputError, instance, listed, pair, true_or_false, whole_number
from stdm.fitting import diagnostics
from stdm.fitting.api import fit
from stdm.fitting.job import Settings
from stdm.models import Model, Priors
from stdm.models.summaries import tail_probabilities

LEAST_BEFORE, LEAST_MONTHS = 12, 36
# To be judged, a record needs this many months, and this many times those up to the period's end.
JUDGED_MONTHS, JUDGED_SPANS = 72, 4
# The draws are nearly independent, and of a placebo's only the mean is wanted.
CHAINS: dict[str, Any] = {"chains": 2, "warmup": 20, "draws": 500, "seed": 0}
PLACEBO_WARMUP, PLACEBO_DRAWS, MAX_DRAWS = 5, 25, 50_000


def event_effect(
    fields: xr.Dataset,
    source: str = "AOD",
    target: str = "T50",
    event: Any = "1991-06",
    lat: tuple[float, float] = (-30, 30),
    months: tuple[int, int] = (3, 14),
    covariates: xr.Dataset | None = None,
    *,
    trend: bool = False,
    placebos: int = 199,
    probability: float = 0.95,
    **fit_options: Any,
) -> xr.Dataset:
    """The target, less what it would have been had the source stayed at its earlier level.

    This is association under the stated controls, from one event. Fix `lat` and `months` before
    looking: the placebos cannot allow for a choice among several.

    fields       in their own units. Gaps are filled first, by `stdm.fill`
    months       the first and last to average over, with the event's month as 0
    covariates   the controls, besides the seasons; `trend` adds a straight line
    placebos     0 skips them, for a quick look: the bounds are then infinite
    fit_options  `stdm.fit`'s. The priors, chains, warmup, draws and seed apply to the regression,
                 and the rest only to a fill

    Gives, in the target's units:

    mean, lower, upper                 over the band and period. The bounds answer to the placebos,
                                       and are infinite if the record is `too_short` to judge
    posterior_lower, posterior_upper   the posterior's own interval, which is often too narrow
    p_value, placebo                   the test, and each placebo's estimate
    r_hat, ess                         whether the chains have mixed, for the mean
    regression, difference             two plain estimates; the first has a textbook interval
    effect, observed, counterfactual   zonal means over (time, lat)
    band_effect, band_lower, ...       the same for the band over time, with pointwise bounds
    """
    settings, priors = _chain_settings(fit_options)
    true_or_false("trend", trend)
    if whole_number("placebos", placebos, 0):
        require_enough(placebos, probability)
    fields = on_a_grid(gridded(fields), "event_effect")
    chosen = [require_field(fields, name) for name in (source, target)]
    both = xr.Dataset({field.name: field for field in chosen})
    if len(both) < 2:
        raise InputError(f"The source and the target are both {source!r}. Name two fields.")
    record = month_numbers(fields.time)
    onset, period = _timing(record, event, months)
    indices = covering(covariates, record)
    lengths = {name: min(getattr(settings, name), most) for name, most in FILL_CHAINS.items()}
    if fit_options.get("most_draws") is not None:  # then the fill's chains are meant to pass
        lengths = {}
    # Neither the regression nor a fill has a first state, so m0 and C0 play no part.
    for_fills = fit_options | lengths | {"priors": replace(priors, m0=Priors.m0, C0=Priors.C0)}
    series = zonal_series(both, target, lat, onset, period, for_fills)

    rng = np.random.default_rng(settings.seed)
    with threadpool_limits(1, "blas"):
        world = Counterfactual(series, source, target, onset, indices, trend, priors)
        chains = [
            world.refit(world.x, settings.warmup, settings.draws, rng)
            for _ in range(settings.chains)
        ]
        fakes = list(placebo_sources(world.x, placebos, rng))
        by_month = np.zeros((placebos, len(record)))  # each placebo's effect over the band
        bar = tqdm(fakes, unit="placebo", disable=fit_options.get("progress", True) is not True)
        for number, (_, fake) in enumerate(bar):
            _, over_band = world.refit(fake, PLACEBO_WARMUP, PLACEBO_DRAWS, rng)
            by_month[number] = over_band.mean(axis=0)
    effects, band_draws = zip(*chains, strict=True)
    kinds = [kind for kind, _ in fakes]

    result = _over_time(series[target], np.mean(effects, axis=0), margin(by_month, probability))
    draws = np.concatenate(band_draws)[:, period].mean(axis=1)
    estimates = by_month[:, period].mean(axis=1)
    mean, half_width = draws.mean(), margin(estimates, probability)
    result = result.assign(mean=mean, lower=mean - half_width, upper=mean + half_width)
    bounds = np.quantile(draws, tail_probabilities(probability))
    result = result.assign(posterior_lower=bounds[0], posterior_upper=bounds[1])
    result["placebo"] = xr.DataArray(estimates, {"kind": ("trial", kinds)}, "trial")
    result = result.assign(world.plain_estimates(period, probability))
    marks = provenance(fields) | provenance(indices)
    for part in result.values():
        part.attrs = {"units": str(fields[target].attrs.get("units", ""))} | marks
    result["p_value"] = p_value(mean, estimates)
    by_chain = draws.reshape(1, settings.chains, settings.draws)
    checks = diagnostics.mixing(pd.Index(["effect"]), by_chain)
    result = result.assign(r_hat=checks.r_hat.item(), ess=checks.ess_bulk.item())

    rises = History(series[source].values @ np.cos(np.radians(series.lat.values))).rises
    dates = [month_label(record[rise.onset]) for rise in rises]
    is_event = any(rise.follows(onset) for rise in rises)
    result = _judged(result, len(record), period.stop - onset, None if is_event else dates)
    controls = ["the seasons", *map(str, indices)]
    if trend:
        controls.append("a trend")
    result.attrs |= {"source": source, "target": target, "event": month_label(record[onset])}
    result.attrs |= {"period": span_label(record[period]), "controls": ", ".join(controls)}
    return result.assign_attrs(marks)


def _chain_settings(options: dict[str, Any]) -> tuple[Settings, Priors]:
    known = set(inspect.signature(fit).parameters) - {"y", "checkpoint"}
    if unknown := set(options) - known:
        raise InputError(f"event_effect does not take {listed(sorted(unknown))}. Drop that.")
    model = options.get("model")
    if model is not None and instance("model", model, Model).family.needs_anomalies:
        raise InputError("event_effect fills gaps with Model.climate() alone. Drop model.")
    settings = Settings(**{name: options.get(name, usual) for name, usual in CHAINS.items()})
    whole_number("chains times draws", settings.chains * settings.draws, 1, MAX_DRAWS)
    priors = options.get("priors")
    return settings, instance("priors", Priors() if priors is None else priors, Priors)


def _timing(record: np.ndarray, event: Any, months: Any) -> tuple[int, slice]:
    """The places in the record of the event, and of the period to average over."""
    onset = int(parse_month("event", event) - record[0])
    if onset != parse_month("event", event, bare_year_means=12) - record[0]:
        raise InputError(f"event needs its month too, as in '1991-06', not {event!r}.")
    if not 0 <= onset < len(record):
        raise InputError(
            f"The event, {event}, is outside the record, {span_label(record)}. Set it."
        )
    if onset < LEAST_BEFORE or len(record) < LEAST_MONTHS:
        raise InputError(
            f"The record, {span_label(record)}, is too short for an event in {event}. It needs "
            f"{LEAST_MONTHS} months, {LEAST_BEFORE} of them before the event. "
            "Give a longer record, or another event."
        )
    first, last = pair("months", months)
    first = whole_number("The first of months", first, 0)
    last = whole_number("The last of months", last, first)
    if onset + last >= len(record):
        raise InputError(
            f"The record is too short: it ends {len(record) - 1 - onset} months after the event, "
            f"and months runs to {last}. Lower it, or give a longer record."
        )
    return onset, slice(onset + first, onset + last + 1)


def _over_time(observed: xr.DataArray, effect: np.ndarray, half_width: np.ndarray) -> xr.Dataset:
    result = xr.Dataset({"observed": observed, "effect": observed.copy(data=effect)})
    result["counterfactual"] = observed - effect
    for name in list(result):
        result[f"band_{name}"] = result[name] @ observed.band_weight
    return result.assign(
        band_lower=result.band_effect - half_width, band_upper=result.band_effect + half_width
    )


def _judged(result: xr.Dataset, n_months: int, span: int, rises: list[str] | None) -> xr.Dataset:
    """In a short record, every placebo overlaps the event, and they all say much the same."""
    needed = max(JUDGED_MONTHS, JUDGED_SPANS * span)
    note = (
        f"The interval answers to {result.placebo.size} placebos. This is association under the "
        "stated controls, from one event."
    )
    result["too_short"] = n_months < needed
    if not result.placebo.size:
        note = "No placebo was run, so the interval is unbounded. Do not claim an effect from this."
    elif n_months < needed or rises is not None:
        note = (
            f"The record is too short to judge: placebos need {needed} months, and it has "
            f"{n_months}. So the interval is unbounded. Give a longer record, or an earlier period."
        )
        if n_months >= needed:
            note = f"This date is no event. The source rises in: {listed(rises or ['no month'])}."
        warnings.warn(note, stacklevel=3)
        unjudged = {"lower": -np.inf, "upper": np.inf, "p_value": np.nan}
        for name, value in (unjudged | {"band_lower": -np.inf, "band_upper": np.inf}).items():
            result[name] = xr.full_like(result[name], value)
    return result.assign_attrs(note=note)
