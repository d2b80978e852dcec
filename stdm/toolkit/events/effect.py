"""What an event did to one field through another, with an interval that answers to placebos."""

import inspect
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from stdm.data.covariates import checked_covariates
from stdm.data.layout import synthetic_flag
from stdm.data.months import month_label, month_numbers, span_label
from stdm.errors import InputError, instance, listed, true_or_false, whole_number
from stdm.fitting import diagnostics
from stdm.fitting.api import fit
from stdm.fitting.job import FILL_CHAINS, Settings
from stdm.models import Model, Priors
from stdm.models.summaries import tail_probabilities
from stdm.studies.placebos import KINDS, require_enough_placebos
from stdm.toolkit.events.bands import source_and_target, zonal_series
from stdm.toolkit.events.counterfactual import Counterfactual
from stdm.toolkit.events.dates import events_in, real_onsets, rises_and_veils
from stdm.toolkit.events.placebo_tests import Trials, judged

# The draws are nearly independent.
CHAINS: dict[str, Any] = {"chains": 2, "warmup": 20, "draws": 500, "seed": 0}
MAX_DRAWS = 50_000
UNITLESS = {"p_value", "r_hat", "ess", "agrees", "is_event"}


def event_effect(
    fields: xr.Dataset,
    source: str | xr.DataArray = "AOD",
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
    """The target, less what it would have been had the source stayed at its quiet level.

    This is association under the stated controls. Fix `lat` and `months` before looking: the
    placebos cannot allow for a choice among several.

    fields       in their own units: grids, zonal means or series. Gaps are filled by `stdm.fill`
    source       a field's name, or a DataArray on latitudes of its own
    event        a month in which the source rises; or a list of them, for results over `event`
    months       the first and last to average over, with the event's month as 0
    covariates   the controls, besides the seasons; `trend` adds a straight line
    placebos     0 skips them, for a quick look: the bounds are then infinite
    fit_options  `stdm.fit`'s. The priors, chains, warmup, draws and seed apply to the regression,
                 and the rest only to a fill

    Gives, in the target's units, and with a `note` that says it in words:

    mean, lower, upper                 over the band and period. The bounds answer to the placebos,
                                       and are infinite if `too_short`, or unless `is_event`
    detectable                         the smallest effect that would be found four times in five
    posterior_lower, posterior_upper   the posterior's own interval, which is often too narrow
    p_value, placebo                   the test, and each placebo's estimate
    r_hat, ess                         whether the posterior's chains have mixed
    regression, difference             two plain estimates; the first has a textbook interval
    effect, observed, counterfactual   zonal means over (time, lat)
    band_effect, band_lower, ...       the same for the band over time, with pointwise bounds
    left_out, alone, agrees            for each of several events: its effect as the others predict
                                       it and as it shows itself, and if they are within `tolerance`
    """
    settings, priors = _chain_settings(fit_options)
    true_or_false("trend", trend)
    tail_probabilities(probability)
    if whole_number("placebos", placebos, 0):
        require_enough_placebos(placebos, probability)
    cause, outcome = source_and_target(fields, source, target, lat)
    record, is_list = month_numbers(outcome.time), np.ndim(event) > 0
    events = events_in(record, list(np.ravel(event)) if is_list else [event], months)
    indices = checked_covariates(covariates, record)
    spans = {
        "before the event": [slice(own.onset) for own in events],
        "in the period": [own.period for own in events],
    }
    series = zonal_series(cause, outcome, lat, spans, _for_fills(fit_options, settings, priors))
    rises, is_veiled = rises_and_veils(series)
    real = real_onsets(events, rises)

    is_compared = len(events) > 1 and placebos > 0
    total = placebos * (2 + 2 * len(events) * is_compared)
    is_silent = fit_options.get("progress", True) is not True
    with threadpool_limits(1, "blas"), tqdm(total=total, unit="placebo", disable=is_silent) as bar:
        world = Counterfactual(series, events, real, is_veiled, indices, trend, priors)
        trials = Trials(world, placebos, probability, settings.seed, bar)
        found = trials.tests() | (trials.agreement() if is_compared else {})
        found |= _posterior(world, settings, probability) | world.plain_estimates(probability)
        result = _over_time(series.target, trials)
    found["is_event"] = np.array([own.onset in real for own in events])
    result = result.assign({name: ("event", values) for name, values in found.items()})
    result["placebo"] = ("event", "trial"), trials.found[1:].T
    result = result.assign_coords(
        event=[month_label(record[own.onset]) for own in events],
        period=("event", [span_label(record[own.period]) for own in events]),
        kind=("trial", np.resize(KINDS, placebos)),
    )

    marks = synthetic_flag(fields) | synthetic_flag(cause) | synthetic_flag(indices)
    for name in set(result) - UNITLESS:
        result[name].attrs = {"units": str(outcome.attrs.get("units", ""))} | marks
    controls = ", ".join(["the seasons", *map(str, indices), *["a trend"] * trend])
    result.attrs = {"source": cause.name, "target": target, "controls": controls} | marks
    dates = [month_label(record[rise.onset]) for rise in rises]
    with xr.set_options(keep_attrs=True):
        result = judged(result, events[0].period.stop - events[0].onset, dates)
    if is_list:
        return result
    labels = {name: result[name].item() for name in ("event", "period")}
    return result.isel(event=0, drop=True).assign_attrs(labels)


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


def _for_fills(options: dict[str, Any], settings: Settings, priors: Priors) -> dict[str, Any]:
    lengths = {name: min(getattr(settings, name), most) for name, most in FILL_CHAINS.items()}
    if options.get("most_draws") is not None:  # then the fill's chains are meant to pass
        lengths = {}
    # Neither the regression nor a fill has a first state, so m0 and C0 play no part.
    return options | lengths | {"priors": replace(priors, m0=Priors.m0, C0=Priors.C0)}


def _posterior(world: Counterfactual, settings: Settings, probability: float) -> dict[str, Any]:
    regression, rng = world.regression(world.y), np.random.default_rng(settings.seed)
    chains = [
        world.estimates(regression.draws(world.x, settings.warmup, settings.draws, rng))
        for _ in range(settings.chains)
    ]
    lower, upper = np.quantile(chains, tail_probabilities(probability), axis=(0, 1))
    checks = diagnostics.mixing(pd.RangeIndex(len(lower)), np.transpose(chains, (2, 0, 1)))
    mixing = {"r_hat": checks.r_hat.values, "ess": checks.ess_bulk.values}
    return {"posterior_lower": lower, "posterior_upper": upper} | mixing


def _over_time(observed: xr.DataArray, trials: Trials) -> xr.Dataset:
    world, along = trials.world, ("event", "time")
    effect = (*along, "lat"), world.effects(trials.fits[0])
    result = xr.Dataset({"observed": observed, "effect": effect})
    result["counterfactual"] = (observed - result.effect).transpose(*along, "lat")
    for name in list(result):
        result[f"band_{name}"] = result[name] @ observed.band_weight
    half_width = trials.monthly_margins()
    return result.assign(
        band_lower=result.band_effect - half_width,
        band_upper=result.band_effect + half_width,
        band_departure=(along, world.departures),
    )
