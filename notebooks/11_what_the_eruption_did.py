# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: percent
#       format_version: '1.3'
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 11. What the eruption did
#
# - **Aim.** Say how much the aerosol warmed the stratosphere, in kelvin, with an interval from a
#   placebo test, which repeats the analysis with the aerosol record moved in time.
# - **Prerequisites.** Notebooks 6 and 9.
# - **Time.** 35 minutes to read; about a minute to run with the `quick` profile.
#
# If you only want the answer, the *toolkit* (the part of `stdm` that goes beyond the paper) gives
# it in two calls:
#
# ```python
# indices = stdm.open_indices("enso_and_qbo.csv")
# effect = stdm.event_effect(fields, "AOD", "T50", "1991-06", covariates=indices)
# ```
#
# We fix the question **before looking**: the mean of the target over one band of latitude and one
# period. The largest of hundreds of such means would look impressive even in pure noise.
#
# The default synthetic data have an El Niño here, which peaks just after their eruption, as the
# real one did. Their true effect is also known, which is never so for real data. To save time, the
# `quick` profile uses a coarser grid, and 8 bands of latitude instead of 19.

# %% tags=["parameters"]
# Start with these. The rest can keep their defaults.
data = "synthetic"  # or "paper", or netCDF or CSV files, a folder or a glob
event = None  # its month, such as "1982-04"; None takes Pinatubo
source = None  # the field that the event changed; None takes AOD, or else the first
target = None  # the field that may respond; None takes T50, or else the last
covariates = None  # files of monthly indices; None takes those of the synthetic data; False, none

# Reading the data
variables = None  # the fields to use; None takes all
pressure = None  # hPa, for a variable on several levels
member = None  # for a variable with several ensemble members
missing = None  # codes for missing values; None guesses them, and [] keeps every value
min_valid = 0.5  # the share of a month's steps, or of a cell's area, that a mean needs
columns = None  # the roles of a table's columns, such as {"time": "WHEN"}; None infers them
places = None  # a table of the stations' lon and lat, if the data have none
n_lat = None  # rows of the grid that the fields are averaged onto; None takes the profile's
n_lon = None  # its columns; a region gets about as many cells
base_period = None  # the years that count as normal, such as ("1986-01", "1990-12"); None is all
covariate_names = None  # the indices to use; None takes all
covariate_pressure = None  # hPa, such as (30, 50) for the QBO's winds
covariate_missing = None  # their codes for missing values; None takes `missing`

# The question
effect_lat = None  # the band; None takes (-30, 30), or all of a region that does not hold it
effect_months = (3, 14)  # the period, with the event's month as 0
placebos = 199  # how many time-shifted copies of the source the real one is compared with
before = None  # for the last section, the earlier period; None takes 41 months
after = None  # the later period; None takes 42 months
window_months = 42  # the length of its sliding window
window_step = 24  # the months from one window to the next

# The model
bands = None  # the number of basis functions of latitude; None takes the profile's

# The priors
lam = 0.25  # variance of each element of A
own_mean = 1.0  # mean of A's own terms
cross_mean = 0.0  # mean of A's cross terms
a_tau = 1.0  # shape of the inverse-gamma prior of tau2, the variance of the innovations
b_tau = 1.0  # its scale
a_sigma = 1.0  # shape of the inverse-gamma prior of sigma2, the variance of the noise
b_sigma = 1.0  # its scale
m0 = 0.0  # mean of the state before the first month
C0 = 1.0  # its variance

# The chains
chains = 2  # independent runs of the sampler, which should agree
warmup = None  # sweeps thrown away at the start of each; None takes 50
draws = None  # sweeps kept; None takes 250, and more if the chains need them
engine = "auto"  # how the states are drawn: "ffbs", "cg", or the faster
seed = 0  # fixes every random number

# The run
profile = "quick"  # how much work is done: "smoke", "quick" or "paper"
out = "../reports/lab"  # where figures, tables and fits are kept
figure_format = "png"  # "pdf" or "svg" also saves each figure in that format
jobs = None  # chains run at once; None uses every core
scheduler = None  # the address of a dask scheduler to run them on
progress = True  # whether to show progress bars

# %% tags=["setup"] jupyter={"source_hidden": true}
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

import stdm
from stdm import plots
from stdm.runner import Study, Timeline, check_parameters, with_interval

study = Study(
    "11_what_the_eruption_did", profile, out, seed=seed, jobs=jobs, scheduler=scheduler,
    progress=progress, bands=bands, chains=chains, warmup=warmup, draws=draws, engine=engine,
    figure_format=figure_format,
)  # fmt: skip
study.note_warnings()
check_parameters(effect_lat=effect_lat, effect_months=effect_months, placebos=placebos)
sampling = study.short_sampling
bands = study.profile.bands

# %% [markdown]
# ## The data and the question
#
# We open the *fields* (the mapped variables) and leave them in their physical units. `study.open`
# and `study.coarsen` call `stdm.open_fields` and `stdm.coarsen`, and keep their notes for the
# report. `study.indices` calls `stdm.open_indices` for any monthly climate indices, which we will
# use as controls. We keep two fields: the `source`, which the event changed, and the `target`,
# which may respond.

# %%
reading = {"missing": missing, "min_valid": min_valid, "columns": columns, "places": places}
fields = study.open(data, variables, pressure, member, el_nino=True, **reading)
fields = study.coarsen(fields, n_lat, n_lon, min_valid)
codes = missing if covariate_missing is None else covariate_missing
indices = study.indices(covariates, covariate_names, covariate_pressure, data, fields, codes)
source = study.field(fields, source, "AOD", otherwise=0)
target = study.field(fields, target, "T50", otherwise=-1)
fields = fields[[name for name in fields if name in (source, target)]]

# %% [markdown]
# `timeline` counts months from the event, and `band` is the range of latitudes that we ask about.
# The priors are those of notebook 6, where *own terms* link a field to its own past and *cross
# terms* to another field's. The set-up cell supplies the sampler's options, `sampling`, and
# `bands`, the number of basis functions of latitude, which has nothing to do with `band`.

# %%
timeline = Timeline.of(fields, event)
band = study.band(fields[target], effect_lat)
units = fields[target].attrs.get("units") or "own units"
priors = stdm.Priors(
    m0=m0, C0=C0, a_sigma=a_sigma, b_sigma=b_sigma, a_tau=a_tau, b_tau=b_tau,
    lam=lam, own_mean=own_mean, cross_mean=cross_mean,
)  # fmt: skip

# %% [markdown]
# ## A false alarm, by hand
#
# Take each field's mean over the band, less its seasonal cycle. We call the source's series $x$,
# and the target's $y$.


# %%
def band_anomaly(field: xr.DataArray) -> pd.Series:
    anomalies = field.groupby("time.month") - field.groupby("time.month").mean()
    inside = anomalies.where((field.lat >= min(band)) & (field.lat <= max(band)))
    area = np.cos(np.radians(field.lat))
    return inside.weighted(area).mean(["lat", "lon"]).to_series()


x, y = band_anomaly(fields[source]), band_anomaly(fields[target])

# %% [markdown]
# The usual test regresses $y$ on $x$, and asks whether the slope's 95% interval excludes zero. Now
# move $x$ by a year or more, wrapping its end round to its start. That is a **placebo**: it looks
# just like the source, but its timing is wrong. A valid test at the 5% level should find an effect
# for only 1 placebo in 20.

# %%
slopes = {}
for shift in range(len(x)):
    pairs = pd.DataFrame({"x": np.roll(x, shift), "y": y}).dropna()
    line = stats.linregress(pairs.x, pairs.y)
    margin = 1.96 * line.stderr
    slopes[shift] = [line.slope, line.slope - margin, line.slope + margin]
slopes = pd.DataFrame(slopes, ["mean", "lower", "upper"]).T

moved = slopes.loc[12 : len(x) - 12]  # by a year or more, either way
alarms = (moved.lower > 0) | (moved.upper < 0)
shown = {f"Slope of {target} on {source}": {"Least squares": slopes.to_xarray()}}
study.figure(
    plots.with_intervals(shown, f"Months by which {source} is moved"),
    "false_alarms",
    f"The usual 95% interval excludes zero for {alarms.sum()} of the {len(moved)} placebos "
    "that are moved by a year or more. The real source is at the left edge.",
)

# %% [markdown]
# The test treats the months as independent. But both series are persistent, so a decade holds only
# a handful of independent swings, and two of those will often line up by chance.
#
# ## Controls
#
# Chance is one source of false effects. Another is a *confounder*, a third variable that moves the
# target at the same time. El Niño (ENSO) is a warming of the tropical Pacific every few years. The
# quasi-biennial oscillation (QBO) reverses the winds above the equator about every 14 months. Both
# move the tropical stratosphere, and each is tracked by an *index*, one number a month. (The QBO's
# is the wind at a level: QBO30 is that at 30 hPa.) Notebook 9's *climate model* takes such indices
# $c_t$ as **covariates**, with an effect $G$ that varies by latitude:
#
# $$
# \alpha_t = A \alpha_{t-1} + G c_t + \eta_t .
# $$
#
# A control must not itself be an effect of the event. Control for an index of aerosol, and the
# eruption will seem to have done nothing.
#
# With only a few bands, as under `quick`, the model's *layer* (its basis functions of latitude)
# misses much of what an index does, so expect wide intervals in this figure. The effect in the next
# section does not use this fit.

# %%
if indices:
    climate_priors = replace(priors, m0=0.0, C0=1.0)  # the climate model has no use for these two
    model = stdm.Model.climate(bands=bands).for_region(fields)
    fit = stdm.fit(fields, model, climate_priors, covariates=indices, keep_states=0, **sampling)

    index_effects = fit.covariate_effects(months=6).sel(field=target)  # (covariate, lat), per unit
    shown = {}
    for name, index in indices.items():
        one_sd_up = index_effects.sel(covariate=name) * index.std().item()
        shown[f"{name}: {target} ({units})"] = {"Effect": one_sd_up}
    study.figure(
        plots.with_intervals(shown, "Latitude (°N)", columns=3),
        "covariates",
        f"The change in {target} after six months with an index one standard deviation up, and "
        "all else fixed. The 95% bands come from the posterior, with no placebo test.",
    )
else:
    print("No covariates were given, so the only control below is a trend.")

# %% [markdown]
# ## The effect, and its placebos
#
# `stdm.event_effect` fits the target's evolution straight to the zonal means, which is fast enough
# to repeat hundreds of times. With $x$ and $y$ now the zonal means at one latitude,
#
# $$
# y_t = a \, y_{t-1} + b_0 x_t + b_1 x_{t-1} + b_2 x_{t-2} + \text{controls}_t + \eta_t .
# $$
#
# Let $e_t$ be the source's excess over its level before the event. Had it stayed at that level,
# with the same controls and the same innovations, the target would have been lower by
#
# $$
# d_t = a \, d_{t-1} + b_0 e_t + b_1 e_{t-1} + b_2 e_{t-2} .
# $$
#
# That is the equation with the excess, less the equation without it, and $d$ is 0 before the event.
# The package adds the same three terms for the source's global mean, in case the cause lies at
# another latitude.
#
# The estimate is the mean of $d$ over the band and the period. Then the model is refitted with
# placebos in place of $x$: shifted, run backwards, or split into sine waves that are each shifted
# at random. All keep its persistence. Each of those fits is then applied to the real excess $e_t$.
# Their estimates show how large an effect this method finds when there is none. **The interval is
# the estimate plus or minus the 95th percentile of the placebos' absolute estimates.**

# %%
controls = {"No controls": {}}
if indices:
    controls["Indices"] = {"covariates": indices}
    controls["Indices and a trend"] = {"covariates": indices, "trend": True}
else:
    controls["A trend"] = {"trend": True}
main = "Indices" if indices else "No controls"  # settled before any result is seen

question = {"event": timeline.label, "lat": band, "months": effect_months, "placebos": placebos}
effects = {}
if source == target or not timeline.holds(-12, effect_months[1]):
    print("An effect needs two fields, a year before the event, and all of effect_months after it.")
else:
    for name, chosen in controls.items():
        effects[name] = stdm.event_effect(
            fields, source, target, **question, **chosen, priors=priors, **sampling
        )
    study.figure(
        plots.placebos(effects),
        "placebos",
        f"The estimate for {source}, among those for {placebos} sources that can have no effect.",
    )

# %% [markdown]
# The table compares that interval with two that use no placebos: the posterior's credible interval,
# and the least-squares interval from above. The p-value, *p*, is the share of all the sources, real
# and placebo, whose estimate is at least as large as the real one's.


# %%
def intervals(effect: xr.Dataset) -> dict[str, str]:
    return {
        "Placebo test": with_interval(effect),
        "Posterior alone": with_interval(effect, ("mean", "posterior_lower", "posterior_upper")),
        "Plain regression": with_interval(
            effect, ("regression", "regression_lower", "regression_upper")
        ),
    }


if effects:
    rows = {}
    for name, effect in effects.items():
        rows[name] = intervals(effect) | {"p": effect.p_value.item()}
    effect = effects[main]
    where = f"{plots.degrees(min(band))} to {plots.degrees(max(band))}"
    study.table(
        pd.DataFrame(rows).T.rename_axis("Controls"),
        "effects",
        f"The effect of {source} on {target} ({units}), {where}, {effect.period}, with 95% "
        f"intervals. The plain difference from the earlier years is {effect.difference:+.2f}.",
        key=True,
    )
    print(f"The estimate's R-hat is {effect.r_hat:.2f}, and its ESS {effect.ess:.0f}.")

# %% [markdown]
# With no link, a 95% interval should exclude zero at most 5% of the time. In separate tests the
# placebo interval met that standard, while the other two excluded zero several times as often. Only
# the placebo interval is valid.
#
# The placebo interval is wide. A placebo causes nothing, but it is correlated with the real source
# by chance, and so picks up part of a real effect. The half-width is therefore seldom under half
# the estimate.
#
# The placebos test the *link* between source and target, which is estimated from the whole record.
# The date of the event is checked separately: unless the source clearly rises then, `stdm` warns
# and claims no effect. Notebook 14 has more on that, and on what a record is too short to show.
#
# ## The world without the eruption
#
# Subtract $d_t$ from what was observed. The synthetic data can be generated again without their
# eruption, so for them we can also draw the true effect.

# %%
if effects:
    true_effect = None
    if data == "synthetic":
        no_eruption = stdm.synthetic_fields(el_nino=True, eruption=False)
        no_eruption = stdm.regrid(no_eruption, fields.sizes["lat"], fields.sizes["lon"])
        difference = (fields[target] - no_eruption[target]).mean("lon")  # (time, lat)
        true_effect = difference @ effect.band_weight  # by area, and 0 outside the band
        true_mean = timeline.select(true_effect, timeline.window(*effect_months)).mean()
        print(f"The true effect in the synthetic data is {true_mean:+.2f}.")

    study.figure(
        plots.counterfactual(effect, true_effect),
        "counterfactual",
        f"{target} from {where}, as observed and without {timeline.name}. Month by month, the 95% "
        "band comes from the placebo test.",
        key=True,
    )

# %%
if effects and not timeline.is_event:
    study.finding("No event was named, so this chapter only shows the method. Set event.")
elif effects:
    verdict = f"Allowing for chance, it lies from {effect.lower:+#.3g} to {effect.upper:+#.3g}."
    if effect.too_short or not placebos:
        verdict = "It could not be judged against chance."
    direction = "higher" if effect["mean"] > 0 else "lower"
    study.answer(
        f"What did {timeline.name} do to {target}?",
        f"From {effect.period}, {target} ({where}) was about {abs(effect['mean']):#.3g} {units} "
        f"{direction} than without the excess of {source}. {verdict} This is association, from "
        "one event.",
        figure="counterfactual",
    )
    study.finding(
        f"The effect on {target} ({units}) is {with_interval(effect, sign=True)}, controlling for "
        f"{effect.controls}. {effect.note}"
    )

# %%
if effects:
    since = effect.effect.sel(time=effect.time >= timeline.date)  # (time, lat)
    study.figure(
        plots.latitude_time({f"Effect of {source}": since}, f"{target} ({units})"),
        "effect_by_latitude",
        "The estimated effect by month and latitude. Only its mean over the band has been tested, "
        "so do not quote its peak. Near the poles the variability is so large that even a dark "
        "patch may be chance.",
    )

# %% [markdown]
# ## Before and after
#
# The paper asks a second question: did the *dynamics* change? A few years are too few to estimate a
# climatology well, so we standardise once, on the whole record, and fit notebook 9's *layered
# model* to each period. We subtract each period's own mean, because otherwise a period that stays
# below normal would look persistent. This model's cross terms exclude zero too often in placebo
# tests, as the paper's do, so we omit them. Its persistence is that of the zonal layer alone.
# Notebook 6's includes regional patterns, so the numbers differ.

# %%
standardised = stdm.anomalies(fields, base_period)
layered = stdm.Model.layered(bands=bands).for_region(fields)
windows = {"Before": timeline.window(-41, -1, before), "After": timeline.window(1, 42, after)}
periods = [timeline.select(standardised, window) for window in windows.values()]
centred = [period - period.mean("time") for period in periods]
fits = stdm.fit_many(centred, layered, priors=priors, keep_states=0, **sampling)

by_latitude = {}
for name, fit in zip(windows, fits, strict=True):
    by_latitude[name] = fit.transition_map().mean("lon")
study.figure(
    plots.persistence(by_latitude, "Latitude (°N)"),
    "before_and_after",
    f"Month-to-month persistence of the zonal layer before and after {timeline.name}, with the "
    "posterior's 95% bands.",
)

# %% [markdown]
# Any two periods differ. A window that slides along the record shows by how much they usually do,
# and so serves as a placebo for the date.

# %%
length = min(window_months, fields.sizes["time"])
periods = stdm.windows(standardised, length, window_step)
centred = [period - period.mean("time") for period in periods]
fits = stdm.fit_many(centred, layered, priors=priors, keep_states=0, **sampling)

A = stdm.transition_by_window(fits)  # (time, chain, draw, target, source, basis)
area = np.cos(np.radians(A.basis_lat))
by_window = stdm.summarise_draws(A.weighted(area).mean("basis"))
study.figure(
    plots.persistence({"Mean over latitudes": by_window}, "Middle of the window"),
    "moving_windows",
    f"Persistence in windows of {length} months, with the posterior's 95% bands.",
)

# %% [markdown]
# ## Exercises
#
# **1.** Try the method where there is nothing to find. Move the target by a third of the record,
# and ask the same question. Which of the three intervals hold zero?
#
# **2.** Why not make the placebos by shuffling the source's months? Repeat the test by hand with
# shuffled sources, and compare the spread of their slopes with that of the shifted ones.

# %% [markdown] jp-MarkdownHeadingCollapsed=true
# ### Solution 1

# %% [markdown]
# The placebo interval should hold zero 19 times in 20. The other two claim the same rate, but hold
# zero less often.

# %%
if effects:
    moved_target = fields[target].roll(time=fields.sizes["time"] // 3)
    unrelated = fields.assign({target: moved_target})
    nothing = stdm.event_effect(unrelated, source, target, **question, priors=priors, **sampling)
    for kind, text in intervals(nothing).items():
        print(f"{kind}: {text}")

# %% [markdown] jp-MarkdownHeadingCollapsed=true
# ### Solution 2

# %% [markdown]
# Shuffling destroys the persistence, which is what causes false alarms. The slopes of shuffled
# placebos vary too little, so the real slope would look significant too often.

# %%
rng = np.random.default_rng(seed)
pairs = pd.DataFrame({"x": x, "y": y}).dropna()
shuffled = [stats.linregress(rng.permutation(pairs.x), pairs.y).slope for _ in range(200)]
print(f"The shifted slopes spread {moved['mean'].std() / np.std(shuffled):.2f} times as widely.")

# %% [markdown]
# ## What you learned
#
# - Fix the band and the period before looking.
# - Persistent series line up by chance. Placebos that keep the persistence measure how often.
# - Controls remove the confounders that you thought of. Placebos cannot find the others.
# - One event gives an association, with a wide interval. The data support no stronger claim.
