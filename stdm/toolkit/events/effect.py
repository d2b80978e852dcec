"""`event_effect`: what an event did to a target field through a source field, and how surely."""

from __future__ import annotations

import inspect
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

from stdm.data.covariates import checked_covariates
from stdm.data.layout import as_dataset, synthetic_flag
from stdm.data.months import month_label, month_numbers, span_label
from stdm.errors import InputError, instance, listed, true_or_false, whole_number
from stdm.fitting import diagnostics
from stdm.fitting.api import fit
from stdm.fitting.job import FILL_CHAINS, Settings
from stdm.models import Model, Priors
from stdm.models.summaries import tail_probabilities
from stdm.progress import progress_bar
from stdm.studies.placebos import KINDS, require_enough_placebos
from stdm.toolkit.events.bands import source_and_target, zonal_series
from stdm.toolkit.events.counterfactual import Counterfactual
from stdm.toolkit.events.dates import checked_events, confirmed_onsets, detect_rises
from stdm.toolkit.events.placebo_tests import PlaceboTest, with_conclusions

# The regression's default chains. They can be short, because its draws are nearly independent.
CHAINS: dict[str, Any] = {"chains": 2, "warmup": 20, "draws": 500, "seed": 0, "engine": "auto"}
MAX_DRAWS = 50_000  # over all chains
UNITLESS = {"p_value", "r_hat", "ess", "agrees", "is_event"}  # the rest take the target's units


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
    """Estimate the effect of an event, such as an eruption, on one field through another.

    The effect is the target less what it would have been had the source stayed at its quiet level.
    A month is *quiet* unless it lies between the start of a rise in the source and its fading to 5%
    of its height (five years at most). The *quiet level* is the mean for each calendar month over
    the last ten quiet years before the event, or as many as there are.

    The model is a Bayesian dynamic regression of zonal means, fitted to the whole record. Each
    latitude of the target depends on its own last month, on the controls, and on the source in
    this month and the two before, both at that latitude and averaged over all. The interval comes
    from a placebo test: the model is refitted to copies of the source that are shifted, reversed
    or scrambled in time.

    This is association under the stated controls. Fix `lat` and `months` before looking at the
    result: the placebos cannot allow for a choice among several.

    Parameters
    ----------
    fields : xarray.Dataset
        Monthly fields in their own units: grids, zonal means or single series. Any gaps are filled
        by `stdm.fill`.
    source : str or xarray.DataArray, default "AOD"
        The field that the event raises: a name in `fields`, or an array on latitudes of its own.
    target : str, default "T50"
        The name of the field that may respond.
    event : str or list of str, default "1991-06"
        A month in which the source rises. A list of up to 20 gives results over `event`.
    lat : (float, float), default (-30, 30)
        The band of latitude to average the effect over, in degrees north. It has no effect on a
        target that is a single series, which is regressed on the source at the equator.
    months : (int, int), default (3, 14)
        The first and last month to average the effect over, counting the event's month as 0. These
        months are called the event's period.
    covariates : xarray.Dataset, optional
        Indices to control for, besides the seasons. None of them may be an effect of the event.
    trend : bool, default False
        Whether to control for a linear trend too.
    placebos : int, default 199
        The number of placebos, at most 2,000. Give 0 for a quick look, with infinite bounds.
    probability : float, default 0.95
        The probability of the intervals.
    **fit_options : dict
        Options of `stdm.fit`. `priors`, `chains` (2), `warmup` (20), `draws` (500) and `seed` (0)
        apply to the model, and `progress` to the placebos. The rest apply only to a fill.

    Returns
    -------
    xarray.Dataset
        Effects are in the target's units. The attribute `note` says in words what may be claimed.

        mean, lower, upper
            The effect over the band and period, at an approximate posterior mean of the model's
            coefficients, plus or minus the `probability` quantile of the placebos' absolute
            estimates. The bounds are infinite if `too_short` is True or `is_event` is False.
        is_event
            Whether the source rises at the date. In a rise, its mean over six months exceeds that
            over the six before by 5 robust sds of such changes. The date may miss the start of the
            rise by two months, or be as late as its halfway point.
        too_short
            Whether the record is too short for placebos: under 72 months, or under four times the
            months from the event to the end of its period.
        p_value
            Two-sided, for the null hypothesis that the target is unrelated to the source, given
            the controls. It is the share of all estimates, real and placebo, that are at least as
            large in magnitude as the real one. It is NaN if `too_short` or not `is_event`.
        placebo
            Each placebo's estimate of `mean`, over `trial`.
        detectable
            The smallest effect that the test would find four times in five, in this record.
        posterior_lower, posterior_upper, r_hat, ess
            The model's posterior interval, which is often too narrow, and the R-hat and effective
            sample size of its chains.
        regression, regression_lower, regression_upper
            For comparison, and not from the model: least squares of the band's mean target on its
            mean source and the controls, without lags. The interval takes months as independent.
        band_departure, difference
            The target's mean over the band less its own quiet level, in each month; and the mean
            of that over the period.
        observed, effect, counterfactual
            Over (time, lat). `observed` is the target's zonal means with any gaps filled: raw
            values, not anomalies. The counterfactual is `observed` less `effect`. If there are
            over 30 latitudes, neighbouring ones are merged.
        band_observed, band_effect, band_counterfactual, band_lower, band_upper
            The band's means of those three over `time`, and pointwise bounds on the effect.
        left_out
            Each event's effect, as predicted by a fit without its years (up to the next event, and
            five at most). This and the next three need several events, and placebos.
        alone
            The effect that the event's own years show: `left_out`, plus the effect that is
            estimated from what that fit leaves unexplained.
        tolerance
            How far `alone` and `left_out` may differ by chance, from placebos, at `probability`.
        agrees
            Whether they differ by no more than `tolerance`.

    Raises
    ------
    InputError
        If the record is under 36 months long, has under 12 before an event, or ends before the last
        of `months` after one; if one event lies in another's period; or if over half of the band's
        values are missing, either before an event or in its period.

    Warns
    -----
    UserWarning
        If gaps were filled, the source does not rise at a date, or the record is too short to test.

    See Also
    --------
    stdm.plots.counterfactual, stdm.plots.placebos, stdm.plots.eruptions : Figures of the result.

    Examples
    --------
    >>> import stdm
    >>> fields = stdm.synthetic_fields(0, 6, 12)
    >>> effect = stdm.event_effect(fields, "AOD", "T50", "1991-06", placebos=19, progress=False)
    >>> effect["effect"].dims
    ('time', 'lat')
    >>> effect["placebo"].shape
    (19,)
    """
    settings, priors = _settings_and_priors(fit_options)
    true_or_false("trend", trend)
    tail_probabilities(probability)  # only to check it
    if whole_number("placebos", placebos, 0):
        require_enough_placebos(placebos, probability)
    source_field, target_field = source_and_target(fields, source, target)
    lat = lat if as_dataset(fields)[target].ndim > 1 else (-90, 90)  # a series has no band
    # As objects, the items of a ragged list are refused one by one, in plain words.
    dates = np.array(event, object) if isinstance(event, list | tuple) else event
    record, is_list = month_numbers(target_field.time), np.ndim(dates) > 0
    events = checked_events(record, list(np.ravel(dates)) if is_list else [event], months)
    indices = checked_covariates(covariates, record)
    needed_months = {
        "before the event": [slice(onset) for onset, _ in events],
        "in the period": [period for _, period in events],
    }
    fill_options = _fill_options(fit_options, settings, priors)
    series = zonal_series(source_field, target_field, lat, needed_months, fill_options)
    rises, is_elevated = detect_rises(series)
    confirmed = confirmed_onsets(events, rises)

    # The placebos are refitted twice for the test and its power, and twice more for each event
    # that is compared with the others.
    compare_events = len(events) > 1 and placebos > 0
    total = placebos * (2 + 2 * len(events) * compare_events)
    bar = progress_bar(total=total, unit="placebo", show=fit_options.get("progress", True))
    with threadpool_limits(1, "blas"), bar:
        model = Counterfactual(series, events, confirmed, is_elevated, indices, trend, priors)
        test = PlaceboTest(model, placebos, probability, settings.seed, bar)
        by_event = test.summary() | (test.agreement() if compare_events else {})
        by_event |= _posterior(model, settings, probability) | model.plain_estimates(probability)
        result = _monthly_results(series.target, test)
    by_event["is_event"] = np.array([onset in confirmed for onset, _ in events])
    result = result.assign({name: ("event", values) for name, values in by_event.items()})
    result["placebo"] = ("event", "trial"), test.estimates[1:].T
    result = result.assign_coords(
        event=[month_label(record[onset]) for onset, _ in events],
        period=("event", [span_label(record[period]) for _, period in events]),
        kind=("trial", np.resize(KINDS, placebos)),  # the kinds repeat in turn
    )

    flag = synthetic_flag(fields) | synthetic_flag(source_field) | synthetic_flag(indices)
    for name in set(result) - UNITLESS:
        result[name].attrs = {"units": str(target_field.attrs.get("units", ""))} | flag
    # A list times False is empty, so the trend is named only if there is one.
    controls = ", ".join(["the seasons", *map(str, indices), *["a trend"] * trend])
    result.attrs = {"source": source_field.name, "target": target, "controls": controls} | flag
    rise_dates = [month_label(record[rise.onset]) for rise in rises]
    with xr.set_options(keep_attrs=True):
        result = with_conclusions(result, events[0].duration, rise_dates)
    if is_list:
        return result
    labels = {name: result[name].item() for name in ("event", "period")}
    return result.isel(event=0, drop=True).assign_attrs(labels)


def _settings_and_priors(options: dict[str, Any]) -> tuple[Settings, Priors]:
    """Check `event_effect`'s `fit_options`, and return the regression's settings and priors."""
    accepted = set(inspect.signature(fit).parameters) - {"y", "checkpoint"}
    if unknown := set(options) - accepted:
        raise InputError(f"event_effect does not take {listed(sorted(unknown))}. Drop that.")
    model = options.get("model")
    if model is not None and instance("model", model, Model).family.needs_anomalies:
        raise InputError("event_effect fills gaps with Model.climate() alone. Drop model.")
    settings = Settings(**{name: options.get(name, default) for name, default in CHAINS.items()})
    whole_number("jobs", 1 if options.get("jobs") is None else options["jobs"], 1)
    whole_number("chains times draws", settings.chains * settings.draws, 1, MAX_DRAWS)
    priors = options.get("priors")
    priors = instance("priors", Priors() if priors is None else priors, Priors)
    priors.require_numbers("event_effect")
    return settings, priors


def _fill_options(options: dict[str, Any], settings: Settings, priors: Priors) -> dict[str, Any]:
    """The options for filling gaps: the user's, with chains no longer than a fill's default."""
    lengths = {name: min(getattr(settings, name), limit) for name, limit in FILL_CHAINS.items()}
    if options.get("most_draws") is not None:  # then the user wants the fill's chains to converge
        lengths = {}
    # Neither the regression nor a fill has a state at time 0, so m0 and C0 play no part.
    return options | lengths | {"priors": replace(priors, m0=Priors.m0, C0=Priors.C0)}


def _posterior(model: Counterfactual, settings: Settings, probability: float) -> dict[str, Any]:
    """Sample the regression. Return each event's posterior interval, R-hat and bulk ESS."""
    regression, rng = model.regression(model.y), np.random.default_rng(settings.seed)
    chains = [
        model.mean_effects(regression.draws(model.x, settings.warmup, settings.draws, rng))
        for _ in range(settings.chains)
    ]
    lower, upper = np.quantile(chains, tail_probabilities(probability), axis=(0, 1))
    table = diagnostics.mixing(pd.RangeIndex(len(lower)), np.transpose(chains, (2, 0, 1)))
    mixing = {"r_hat": table.r_hat.values, "ess": table.ess_bulk.values}
    return {"posterior_lower": lower, "posterior_upper": upper} | mixing


def _monthly_results(observed: xr.DataArray, test: PlaceboTest) -> xr.Dataset:
    """The variables of the result that run over time, given the target's zonal means."""
    effect = ("event", "time", "lat"), test.model.zonal_effects(test.coefficients[0])
    result = xr.Dataset({"observed": observed, "effect": effect})
    result["counterfactual"] = (observed - result.effect).transpose(*result.effect.dims)
    for name in list(result):
        result[f"band_{name}"] = result[name] @ observed.band_weight
    half_width = test.monthly_half_widths()
    result["band_lower"] = result.band_effect - half_width
    result["band_upper"] = result.band_effect + half_width
    return result.assign(band_departure=(("event", "time"), test.model.departures))
