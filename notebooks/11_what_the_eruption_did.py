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
# - **Aim.** Say how much the aerosol warmed the stratosphere, in kelvin, with an interval that
#   answers to placebos.
# - **Prerequisites.** Notebooks 6 and 9.
# - **Time.** 35 minutes to read; about a minute to run with the `quick` profile.
#
# If you only want the answer:
#
# ```python
# indices = stdm.open_indices("enso_and_qbo.csv")
# effect = stdm.event_effect(fields, "AOD", "T50", "1991-06", covariates=indices)
# ```
#
# We fix the question **before looking**: the mean of the target over one band of latitude and one
# period. The largest of hundreds of such means would look impressive even in pure noise.
#
# The synthetic stand-in has an El Niño here, which peaks just after its eruption, as the real one
# did. It also has a true answer, which real data never do.

# %% tags=["parameters"]
data = "synthetic"  # or "paper", or netCDF or CSV files, a folder or a glob
variables = None  # the fields to use; None takes all
pressure = None  # hPa, for a variable on several levels
member = None  # for a variable with several ensemble members
covariates = None  # files of monthly indices; None takes the stand-in's own, and False none
covariate_names = None  # the indices to use; None takes all
covariate_pressure = None  # hPa, such as (30, 50) for the QBO's winds
n_lat = 24
n_lon = 48
event = None  # "1982-04", say; None takes Pinatubo
source = None  # the field that the event changed; None takes AOD, or else the first
target = None  # the field that may respond; None takes T50, or else the last
effect_lat = None  # the band; None takes (-30, 30), or all of a region that does not hold it
effect_months = (3, 14)  # the period, with the event's month as 0
placebos = 199
base_period = None  # for the last section: ("1986-01", "1990-12"), say; None takes every month
before = None  # None takes the 41 months before the event
after = None  # None takes the 42 months after it
window_months = 42
window_step = 24
m0 = 0.0
C0 = 1.0
a_sigma = 1.0
b_sigma = 1.0
a_tau = 1.0
b_tau = 1.0
lam = 0.25
own_mean = 1.0
cross_mean = 0.0
chains = 2
warmup = None  # None takes the profile's, here and below
draws = None
engine = "auto"
seed = 0
jobs = None
scheduler = None  # the address of a dask scheduler
progress = True
profile = "quick"  # "smoke", "quick" or "paper"
out = "../reports/lab"  # where figures, tables and fits are kept

# %%
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

import stdm
from stdm import plots
from stdm.runner import Study, Timeline

study = Study(
    "11_what_the_eruption_did", profile, out, seed=seed, jobs=jobs, scheduler=scheduler,
    progress=progress, chains=chains, warmup=warmup, draws=draws, engine=engine,
)  # fmt: skip
fields = study.coarsen(study.open(data, variables, pressure, member, el_nino=True), n_lat, n_lon)
indices = study.indices(covariates, covariate_names, covariate_pressure, data, fields)
source = study.field(fields, source, "AOD", otherwise=0)
target = study.field(fields, target, "T50", otherwise=-1)
fields = fields[[name for name in fields if name in (source, target)]]
priors = stdm.Priors(m0, C0, a_sigma, b_sigma, a_tau, b_tau, lam, own_mean, cross_mean)
timeline = Timeline.of(fields, event)

# %% [markdown]
# ## A false alarm, by hand
#
# Take each field's mean over the band, less its seasonal cycle.

# %%
rows = fields.lat[fields[target].notnull().any(["time", "lon"])]
south, north = rows.min().item(), rows.max().item()
band = effect_lat or ((-30, 30) if south <= -30 and north >= 30 else (south, north))
units = fields[target].attrs.get("units") or "own units"


def band_anomaly(field: xr.DataArray) -> pd.Series:
    anomalies = field.groupby("time.month") - field.groupby("time.month").mean()
    inside = anomalies.where((field.lat >= min(band)) & (field.lat <= max(band)))
    return inside.weighted(np.cos(np.radians(field.lat))).mean(["lat", "lon"]).to_series()


x, y = band_anomaly(fields[source]), band_anomaly(fields[target])

# %% [markdown]
# The textbook's test regresses $y$ on $x$, and asks whether the slope's 95% interval excludes zero.
# Now move $x$ by a year or more, wrapping its end round to its start. That is a **placebo**: it
# looks just like the source, and cannot have caused anything. A sound test falls for 1 in 20.

# %%
slopes = {}
for shift in range(len(x)):
    pairs = pd.DataFrame({"x": np.roll(x, shift), "y": y}).dropna()
    line = stats.linregress(pairs.x, pairs.y)
    slopes[shift] = line.slope + 1.96 * line.stderr * np.array([0, -1, 1])
slopes = pd.DataFrame(slopes, ["mean", "lower", "upper"]).T

moved = slopes.loc[12 : len(x) - 12]
alarms = (moved.lower > 0) | (moved.upper < 0)
study.figure(
    plots.with_intervals(
        {f"Slope of {target} on {source}": {"Least squares": slopes.to_xarray()}},
        f"Months by which {source} is moved",
    ),
    "false_alarms",
    f"The textbook's 95% interval excludes zero for {alarms.sum()} of the {len(moved)} placebos "
    "that are moved by a year or more. The real source is at the left edge.",
)

# %% [markdown]
# The test takes every month as fresh evidence. But both series are persistent, so a decade holds
# only a handful of independent swings, and two of those will often line up by chance.
#
# ## Controls
#
# Chance is one trap. A third thing that moves the target at the same time is another. El Niño
# (ENSO) and the quasi-biennial oscillation (QBO) both move the tropical stratosphere. The climate
# model takes such indices $c_t$ as **covariates**, with an effect $G$ that varies by latitude:
#
# $$
# \alpha_t = A \alpha_{t-1} + G c_t + \eta_t .
# $$
#
# A control must not itself be an effect of the event. Control for an index of aerosol, and the
# eruption will seem to have done nothing.

# %%
if indices:
    climate_priors = replace(priors, m0=0.0, C0=1.0)  # the climate model has no use for these two
    fit = study.fit(
        "With covariates",
        fields,
        stdm.Model.climate().for_region(fields),
        climate_priors,
        covariates=indices,
    )
    pushes = fit.covariate_effects(months=6).sel(field=target)
    shown = {
        f"{name}: {target} ({units})": {"Effect": pushes.sel(covariate=name) * index.std().item()}
        for name, index in indices.items()
    }
    study.figure(
        plots.with_intervals(shown, "Latitude (°N)", columns=3),
        "covariates",
        f"The change in {target} after six months with an index one standard deviation up, and "
        "all else fixed. The 95% bands are the posterior's own, with no placebo check.",
    )
else:
    print("No covariates were given, so the only control below is a trend.")

# %% [markdown]
# ## The effect, and its placebos
#
# `stdm.event_effect` fits the target's evolution straight to the zonal means, which is fast enough
# to repeat hundreds of times. At each latitude,
#
# $$
# y_t = a \, y_{t-1} + b_0 x_t + b_1 x_{t-1} + b_2 x_{t-2} + \text{controls}_t + \eta_t .
# $$
#
# Let $e_t$ be the source's excess over its level before the event. Had it stayed at that level,
# with the same controls and the same shocks, the target would have been lower by
#
# $$
# d_t = a \, d_{t-1} + b_0 e_t + b_1 e_{t-1} + b_2 e_{t-2} .
# $$
#
# The estimate is the mean of $d$ over the band and the period. Then the model is refitted with
# placebos in place of $x$: shifted, run backwards, or with scrambled phases. Their estimates show
# how large an effect this method finds when there is none. **The interval is the estimate, give or
# take the size that 95% of the placebos stay under.**

# %%
controls = {"No controls": {}}
if indices:
    controls["Indices"] = {"covariates": indices}
controls["Indices and a trend" if indices else "A trend"] = {"covariates": indices, "trend": True}

question = {"event": timeline.label, "lat": band, "months": effect_months, "placebos": placebos}
options = {"priors": priors, "seed": seed, "jobs": jobs, "progress": False}
effects = {}
if source == target or not timeline.holds(-12, effect_months[1]):
    print("An effect needs two fields, a year before the event, and all of effect_months after it.")
else:
    with study.noting_warnings():
        for name, chosen in controls.items():
            effects[name] = stdm.event_effect(
                fields, source, target, **question, **chosen, **options
            )
    study.figure(
        plots.placebos(effects),
        "placebos",
        f"The estimate for {source}, among those for {placebos} sources that can have no effect.",
    )


# %%
def described(effect: xr.Dataset, centre: str = "mean", prefix: str = "") -> str:
    value, lower, upper = (
        effect[key].item() for key in (centre, f"{prefix}lower", f"{prefix}upper")
    )
    if np.isinf(lower):
        return f"{value:+.2f} (the record is too short to judge)"
    return f"{value:+.2f} ({lower:+.2f} to {upper:+.2f})"


if effects:
    answers = pd.DataFrame(
        {
            "Controls": name,
            "Against placebos": described(effect),
            "p": effect.p_value.item(),
            "Posterior alone": described(effect, prefix="posterior_"),
            "Plain regression": described(effect, "regression", "regression_"),
        }
        for name, effect in effects.items()
    )
    chosen = effects["Indices" if indices else "No controls"]  # settled before any was seen
    where = f"{plots.degrees(min(band))} to {plots.degrees(max(band))}, {chosen.period}"
    study.table(
        answers.set_index("Controls"),
        "effects",
        f"The effect of {source} on {target} ({units}), {where}, with 95% intervals. The plain "
        f"difference from the earlier years is {chosen.difference:+.2f}.",
        key=True,
    )
    study.finding(
        f"After {timeline.name}, the excess of {source} went with a change in {target} ({units}; "
        f"{where}) of {described(chosen)}, controlling for {chosen.controls}. {chosen.note}"
    )

# %% [markdown]
# All three intervals have been tried on pairs with no link, and only the first keeps its promise.
# It is wide. A placebo causes nothing, but by chance it overlaps the real source, and so picks up
# part of a real effect: the half-width is seldom under half the estimate.
#
# The placebos test the *link*, which is learned from the whole record. They do not test the date.
# Name a date with no eruption, and whatever small excess follows it gets a small effect, with the
# same small p-value.
#
# ## The world without the eruption
#
# Subtract $d_t$ from what was observed. The stand-in can really be run again without its eruption,
# so there we can mark the answer.

# %%
if effects:
    earlier = chosen.band_observed.sel(time=chosen.time < timeline.date)
    usual = earlier.groupby("time.month").mean().sel(month=chosen.time.dt.month)
    observed = (chosen.band_observed - usual).to_series()
    name = f"Had {source} stayed at its earlier level"
    since = observed.where(observed.index >= timeline.date)
    curves = pd.DataFrame({"Observed": observed, name: since - chosen.band_effect.values})
    bounds = [(since - chosen[key].values).to_frame(name) for key in ("band_upper", "band_lower")]

    if data == "synthetic":
        calm = stdm.regrid(stdm.synthetic_fields(el_nino=True, eruption=False), n_lat, n_lon)
        true_effect = ((fields[target] - calm[target]).mean("lon") @ chosen.band_weight).to_series()
        curves["Truth, without the eruption"] = since - true_effect
        first, last = timeline.window(*effect_months)
        study.finding(
            f"The stand-in's true effect is {true_effect[first:last].mean():+.2f}. With no "
            f"controls, the estimate is {described(effects['No controls'])}."
        )
    key = f"{target}, less the seasonal cycle of the earlier years: Anomaly ({units})"
    study.figure(
        plots.lines({key: curves}, "Month", bands={key: bounds}, reference=0),
        "counterfactual",
        f"{target} from {plots.degrees(min(band))} to {plots.degrees(max(band))}, as observed and "
        f"without {timeline.name}. Month by month, the 95% band answers to the placebos.",
        key=True,
    )

# %%
if effects:
    study.figure(
        plots.latitude_time(
            {f"Effect of {source}": chosen.effect[chosen.time >= timeline.date]},
            f"{target} ({units})",
        ),
        "effect_by_latitude",
        "The estimated effect by month and latitude. Only its mean over the band has been tested, "
        "so do not quote its peak. Near the poles, the weather is far larger than any effect.",
    )

# %% [markdown]
# ## Before and after
#
# The paper asks a second question: did the *dynamics* change? A few years are too few to estimate
# a climatology well, so we standardise once, on the whole record, and fit `stdm.Model.layered()`
# to each period. Each loses its own mean first, or being quieter than the whole record would pass
# for persistence. This model's cross terms fail placebos, as the paper's do, so we omit them.

# %%
standardised = study.anomalies(fields, base_period)
layered = stdm.Model.layered().for_region(fields)
periods = {"Before": timeline.window(-41, -1, before), "After": timeline.window(1, 42, after)}
parts = {name: timeline.select(standardised, period) for name, period in periods.items()}
requests = {name: (own - own.mean("time"), layered, priors) for name, own in parts.items()}
fits = study.fit_all(requests, keep_states=0)

profiles = {name: fit.transition_map().mean("lon") for name, fit in fits.items()}
shown = {
    f"{field}: Persistence": {
        name: own.sel(target=field, source=field) for name, own in profiles.items()
    }
    for field in fields
}
study.figure(
    plots.with_intervals(shown, "Latitude (°N)", columns=2),
    "before_and_after",
    f"Month-to-month persistence before and after {timeline.name}, with the posterior's 95% bands.",
)

# %% [markdown]
# Any two periods differ. A window that slides along the record shows by how much they usually do,
# and so serves as a placebo for the date.

# %%
sliding = stdm.windows(standardised, min(window_months, fields.sizes["time"]), window_step)
sliding = [own - own.mean("time") for own in sliding]
requests = {f"Window {n + 1}": (own, layered, priors) for n, own in enumerate(sliding)}
A = stdm.transition_by_window(list(study.fit_all(requests, keep_states=0).values()))
by_window = stdm.summarise_draws(A.weighted(np.cos(np.radians(A.basis_lat))).mean("basis"))
shown = {
    f"{field}: Persistence": {"Mean over latitudes": by_window.sel(target=field, source=field)}
    for field in fields
}
study.figure(
    plots.with_intervals(shown, "Middle of the window", columns=2),
    "moving_windows",
    f"Persistence in windows of {sliding[0].sizes['time']} months, with the posterior's 95% bands.",
)

# %% [markdown]
# ## Exercises
#
# **1.** Try the method where there is nothing to find. Move the target by a third of the record,
# and ask the same question. Which of the three intervals hold zero?
#
# **2.** Why not make the placebos by shuffling the source's months? Repeat the test by hand with
# shuffled sources, and compare the spread of their slopes with that of the shifted ones.
#
# ### Solutions
#
# **1.** The first should, 19 times in 20. The other two promise that, and keep it less often.

# %%
if effects:
    unrelated = fields.assign({target: fields[target].roll(time=fields.sizes["time"] // 3)})
    with study.noting_warnings():
        nothing = stdm.event_effect(unrelated, source, target, **question, **options)
    print("Against placebos:", described(nothing))
    print("Posterior alone: ", described(nothing, prefix="posterior_"))
    print("Plain regression:", described(nothing, "regression", "regression_"))

# %% [markdown]
# **2.** Shuffling destroys the persistence, which is what causes false alarms. Such placebos are
# too easy to beat.

# %%
rng, pairs = np.random.default_rng(seed), pd.DataFrame({"x": x, "y": y}).dropna()
shuffled = [stats.linregress(rng.permutation(pairs.x), pairs.y).slope for _ in range(200)]
print(f"The shifted slopes spread {moved['mean'].std() / np.std(shuffled):.2f} times as widely.")

# %% [markdown]
# ## What you learned
#
# - Fix the band and the period before looking.
# - Persistent series line up by chance. Placebos that keep the persistence measure how often.
# - Controls remove the confounders that you thought of. Placebos cannot find the others.
# - One event gives an association, with a wide interval. That is the honest answer.
