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
# # 12. Transport and forecasts
#
# - **Aim.** Model anomalies that move: volcanic aerosol between latitudes, and an El Niño along the
#   equator. Score the forecasts from many starting months.
# - **Prerequisites.** Notebooks 9 and 11.
# - **Time.** 40 minutes to read; about a minute to run with the `quick` profile.
#
# So far, $A$ has linked *fields* (mapped variables) only at the same place, so nothing could move.
# With **transport**, latitude band $k$ of a field passes a share $s_k$ to its neighbour in the
# south each month, and $n_k$ to the north. If all bands had the same area, that would be
#
# $$
# \alpha_{t,k} = (A_k - s_k - n_k) \, \alpha_{t-1,k}
#              + n_{k-1} \alpha_{t-1,k-1} + s_{k+1} \alpha_{t-1,k+1} + \eta_{t,k} .
# $$
#
# Equal shares smear a pulse out, and a larger $n$ carries it northwards. What one band loses
# another gains, so $A$ still says how much survives. Bands further away can take a share too.
#
# To save time, the `quick` profile uses a coarser grid, and 8 bands instead of 19.

# %% tags=["parameters"]
# Start with these. The rest can keep their defaults.
data = "synthetic"  # or "paper", or netCDF or CSV files, a folder or a glob
leads = (1, 2, 3, 6, 9, 12)  # how many months ahead to forecast
transport = 3  # the neighbours on either side that a band passes a share to
sea = None  # a file of gridded sea temperature, from 20 years before `sea_start`; None invents one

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
event = None  # its month, such as "1982-04"; None takes Pinatubo
covariates = None  # files of monthly indices; None takes those of the synthetic data; False, none
covariate_names = None  # the indices to use; None takes all
covariate_pressure = None  # hPa, such as (30, 50) for the QBO's winds
covariate_missing = None  # their codes for missing values; None takes `missing`

# The comparison
source = None  # the field that gets the pulse; None takes AOD, or else the first
target = None  # a second field to study; None takes T50, or else the last
lags = 1  # the earlier months that it depends on
trend = False  # whether the climatology has a straight line, which forecasts continue
train_until = None  # the last month to fit, such as "1999-12"; None keeps a quarter for the test

# El Niño
sea_start = "1997-04"  # the month to forecast from; the fit ends with the year before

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

# The chains
chains = 2  # independent runs of the sampler, which should agree
warmup = None  # sweeps thrown away at the start of each; None takes 50
draws = None  # sweeps kept; None takes 250, and more if the chains need them
seed = 0  # fixes every random number

# The run
profile = "quick"  # how much work is done: "smoke", "quick" or "paper"
out = "../reports/lab"  # where figures, tables and fits are kept
figure_format = "png"  # "pdf" or "svg" also saves each figure in that format
jobs = None  # chains run at once; None uses every core
scheduler = None  # the address of a dask scheduler to run them on
progress = True  # whether to show progress bars

# %% tags=["setup"] jupyter={"source_hidden": true}
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter

import stdm
from stdm import plots
from stdm.runner import Study, Timeline, check_parameters

study = Study(
    "12_transport_and_forecasts", profile, out, seed=seed, jobs=jobs, scheduler=scheduler,
    progress=progress, bands=bands, chains=chains, warmup=warmup, draws=draws,
    figure_format=figure_format,
)  # fmt: skip
study.note_warnings()
check_parameters(leads=leads, sea_start=sea_start)
sampling = study.short_sampling | {"keep_states": 100}
bands = study.profile.bands

# %% [markdown]
# ## Three models
#
# We open the data as in notebook 11: two fields in their physical units, called `source` and
# `target`, and any monthly climate `indices`. `timeline` counts months from the event.

# %%
reading = {"missing": missing, "min_valid": min_valid, "columns": columns, "places": places}
fields = study.open(data, variables, pressure, member, el_nino=True, **reading)
fields = study.coarsen(fields, n_lat, n_lon, min_valid)
codes = missing if covariate_missing is None else covariate_missing
indices = study.indices(covariates, covariate_names, covariate_pressure, data, fields, codes)
source = study.field(fields, source, "AOD", otherwise=0)
target = study.field(fields, target, "T50", otherwise=-1)
fields = fields[[name for name in fields if name in (source, target)]]
timeline = Timeline.of(fields, event)

# %% [markdown]
# We fit notebook 9's *climate model* to the source alone, with and without transport. A third fit,
# the *joint model*, has no transport, but includes the target and the indices. In the priors, *own
# terms* link a field to its own past and *cross terms* to another field's. The set-up cell supplies
# the number of `bands`, and the sampler's options in `sampling`.
#
# The last years are held back for the forecasts, so nothing that is fitted, the climatology
# included, has seen them. We leave out the trend: a line through years that end in an eruption
# would rise for ever.

# %%
n_months = fields.sizes["time"]
n_training = max(3 * n_months // 4, 36)  # a climatology needs three years
training = fields.isel(time=slice(n_training))
if train_until is not None:
    training = timeline.select(fields, (timeline.first, train_until))

priors = stdm.Priors(
    a_sigma=a_sigma, b_sigma=b_sigma, a_tau=a_tau, b_tau=b_tau, lam=lam, own_mean=own_mean,
    cross_mean=cross_mean,
)  # fmt: skip
plain = stdm.Model.climate(bands=bands, trend=trend, lags=lags).for_region(fields)
moving = replace(plain, transport=transport)
fits = {
    "Without transport": stdm.fit(training[[source]], plain, priors, **sampling),
    "With transport": stdm.fit(training[[source]], moving, priors, **sampling),
}
joint = stdm.fit(training, plain, priors, covariates=indices, **sampling)

for name, fit in fits.items():
    print(f"{name}: disturbances die away with probability {fit.stability().probability:.2f}.")

# %% [markdown]
# ## The aerosol spreading
#
# Start the two models of the source two months after the event, when the aerosol is mostly still in
# the tropics, and let them run. No model can foresee an eruption, or the aerosol that is still
# forming, so look at the shape more than the size. If these months are among the training years,
# this is no test of skill.
#
# `stdm.hindcast` forecasts from every month since `start`, at every *lead*, the number of months
# ahead. We pick out the forecasts that were made in the first of those months.

# %%
start, end = timeline.window(2, 14)
months = timeline.select(fields.time, (start, end))[1:]
lead = xr.DataArray(np.arange(1, len(months) + 1), {"time": months})  # of each of those months

zonal = fields[source].mean("lon")  # (time, lat)
earlier = zonal.sel(time=zonal.time < timeline.date).groupby("time.month").mean()
usual = earlier.sel(month=months.dt.month, method="nearest")

paths = {"Observed": zonal.sel(time=months)}
for name, fit in fits.items():
    ahead = stdm.hindcast(fit, fields, lead.values, start=start)  # (lead, time, field, lat, lon)
    # `lead` is labelled by time, so this takes pairs: month 1 at lead 1, month 2 at lead 2, ...
    path = ahead["mean"].sel(field=source, time=months, lead=lead)
    paths[name] = path.mean("lon")

excess = {name: (path - usual).assign_coords(time=lead.values) for name, path in paths.items()}
label = f"Excess {plots.with_units(fields[source])}"
study.figure(
    plots.latitude_time(excess, label, xlabel=f"Months after {start}", columns=3),
    "veil",
    f"The excess of {source} over its level before {timeline.name}: observed, and as each model "
    f"carries it on from {start}.",
    key=True,
)

# %% [markdown]
# ## The response to a pulse
#
# To see the dynamics alone, give the source one pulse in the middle third of its rows, and run on
# with no further innovations. One month's cross term understates the response of another field,
# because a source that lingers keeps pushing.
#
# **This is predictive association, not proof of cause,** and no placebo has checked it. For the
# size of an effect, use notebook 11.

# %%
rows = zonal.dropna("lat", how="all").lat.values
middle = rows[len(rows) // 3], rows[-1 - len(rows) // 3]
anomalies = zonal.groupby("time.month") - zonal.groupby("time.month").mean()
size = anomalies.std().item()  # a pulse of ordinary size

where = f"{plots.degrees(min(middle))} to {plots.degrees(max(middle))}"


def response(fit: stdm.Fit, field: str) -> xr.DataArray:
    """(lag, lat) the mean response of one field."""
    to_a_pulse_of_one = fit.impulse_response(source, months=18, lat=middle)
    return size * to_a_pulse_of_one["mean"].sel(field=field)


shown = {name: response(fit, source) for name, fit in fits.items()}
label = plots.with_units(fields[source])
study.figure(
    plots.latitude_time(shown, label, "lag", "Months after the pulse", columns=2),
    "response_1",
    f"The mean response of {source} to a pulse of {size:.2g} in itself, from {where}.",
)

# %%
shown = {"The joint model": response(joint, target)}
label = plots.with_units(fields[target])
study.figure(
    plots.latitude_time(shown, label, "lag", "Months after the pulse"),
    "response_2",
    f"The mean response of {target} to the same pulse in {source}.",
)

# %% [markdown]
# ## Skill by lead
#
# A single forecast can be lucky. A **hindcast** makes a forecast from every month that was held
# back, without refitting the dynamics. The Kalman filter from notebook 4 updates the weights of the
# *layer* (the basis functions of latitude) to each starting month, using no later data. The
# covariates' later values are not used either: they are forecast too. The model's climatology is
# updated in the same way, while that of the baselines is not. Where the climate drifts, that
# accounts for much of the model's advantage.
#
# The first baseline to beat is *damped persistence*, which shrinks each cell's last anomaly by its
# own month-to-month correlation $r$. For $h$ months ahead, that is $\hat y_{t+h} = r^h y_t$. We
# meet the second, the linear inverse model, under *Patterns, by hand*.

# %%
held_back = n_months - training.sizes["time"]
usable = [lead for lead in np.atleast_1d(leads).tolist() if lead <= held_back]
scores = {}  # each table has a row for each field and lead
if usable:
    for name, fit in fits.items():
        hindcasts = stdm.hindcast(fit, fields, usable)
        scores[name] = stdm.score_hindcasts(hindcasts, fields).xs("model", level="predictor")

    hindcasts = stdm.hindcast(joint, fields, usable, covariates=indices)
    table = stdm.score_hindcasts(hindcasts, fields)
    scores["The joint model"] = table.xs("model", level="predictor")
    for baseline in ("damped persistence", "linear inverse model", "climatology"):
        scores[baseline.capitalize()] = table.xs(baseline, level="predictor")
    skill = pd.concat(scores, names=["Predictor"])

    study.figure(
        plots.skill(skill),
        "skill",
        f"Hindcasts of the last {held_back} months, from a fit to the months before them.",
        key=True,
    )
    study.table(
        skill.rmspe.unstack("lead").add_suffix(" ahead").rename_axis(["Predictor", "Field"]),
        "skill",
        "RMSPE of the hindcasts in standard deviations, by the months ahead.",
        key=True,
    )
else:
    print("The record has no months to spare for a test.")

# %%
if usable:
    lead = min(usable, key=lambda lead: abs(lead - 6))  # the nearest to half a year
    errors = skill.rmspe.xs(target, level="field")  # by predictor and lead
    ratio = errors["The joint model"] / errors["Damped persistence"]
    first = min(usable)
    study.answer(
        "Can it forecast?",
        f"For {target}, the model's errors were {ratio[first]:.0%} of those from simply letting "
        f"the last anomaly fade, {first} month ahead, and {ratio[lead]:.0%} at {lead} months. "
        "Under 100% is a gain.",
        figure="skill",
    )
    errors = skill.rmspe.xs((source, lead), level=["field", "lead"])
    change = errors["With transport"] / errors["Without transport"] - 1
    study.finding(f"At lead {lead}, transport changes the RMSPE of {source} by {change:+.1%}.")

# %% [markdown]
# A more lifelike model need not forecast better. On MERRA-2, with each year hidden in turn,
# transport did little for the error of zonal-mean AOD, so `Model.climate()` leaves it out.
#
# ## Fading in place
#
# The layer varies only with latitude. All variation from east to west belongs to the *weather*, the
# model's residual process, and so far the weather has only decayed in place:
# $u_{t+h} = \rho^h u_t$. That can never foresee an El Niño, which *grows*.
#
# To study that we need the sea surface temperature of the tropical Pacific, `sst`. With no file of
# your own, the next function simulates it as a damped oscillation of 40 months, plus noise. You
# need not follow its details.


# %%
def invented_sea() -> xr.DataArray:
    """Warmth gathers in the west, moves to the east, and is followed by cold."""
    rng, time = np.random.default_rng(seed), xr.date_range("1975-01", "2004-12", freq="MS")
    lat, lon = np.arange(-20, 21, 8), np.arange(-175, -84, 10)
    shocks = rng.standard_normal(len(time)) + 1j * rng.standard_normal(len(time))
    shocks[266:268] += 7  # a push in the west, in the spring of 1997
    swing = lfilter([0.3], [1, -0.95 * np.exp(2j * np.pi / 40)], shocks)[:, None, None]
    west, east = (np.exp(-((lat[:, None] / 10) ** 2) - ((lon - x) / 25) ** 2) for x in (-175, -120))
    noise = lfilter([0.2], [1, -0.5], rng.standard_normal((len(time), len(lat), len(lon))), axis=0)
    values = 300 + 0.5 * swing.real * west + 1.2 * swing.imag * east + noise
    coords = {"time": time, "lat": lat, "lon": lon}
    return xr.DataArray(values, coords, name="sst", attrs={"units": "K", "synthetic": 1})


invented = sea is None
sst = invented_sea() if invented else next(iter(stdm.open_fields(sea, progress=False).values()))
print(
    "Sea: synthetic." if invented else f"Sea: {sst.attrs.get('long_name', sst.name)}, from a file."
)
tropical_pacific = stdm.block_mask(sst, lon=(125, -75), lat=(-30, 30)).any("time")
sst = stdm.coarsen(sst.where(tropical_pacific, drop=True).to_dataset())[sst.name]

# %% [markdown]
# We learn from the years before `sea_start`, and follow the Niño 3.4 index: the mean anomaly in a
# box on the equator.

# %%
is_known = sst.time.dt.year < int(sea_start[:4])
normal = sst[is_known].groupby("time.month").mean()
anomaly = (sst.groupby("time.month") - normal).drop_vars("month")
box = stdm.block_mask(sst, lon=(-170, -120), lat=(-5, 5)).any("time")


def nino(maps: xr.DataArray) -> xr.DataArray:
    return maps.where(box).mean(["lat", "lon"])


cells = anomaly.stack(cell=["lat", "lon"]).dropna("cell", how="all").fillna(0)  # (time, cell)
past, now = cells[is_known].values, cells.sel(time=sea_start).values[0]
rho = (past[1:] * past[:-1]).sum() / (past**2).sum()
fading = np.array([rho**h * now for h in range(13)])
print(f"An anomaly keeps {rho:.0%} of itself from one month to the next.")

# %% [markdown]
# ## Patterns, by hand
#
# A few large patterns account for most of the variance of sea temperature. The singular value
# decomposition finds them: the rows of $E$ are the *empirical orthogonal functions*, and
# $z_t = u_t E'$ says how much of each is present. Regress each month's amplitudes on those of the
# month before,
#
# $$
# z_{t+1} = z_t G + \text{noise}, \qquad \hat z_{t+h} = z_t G^h .
# $$
#
# That is a **linear inverse model**, and $G$ is its *propagator*. Off its diagonal, one pattern
# feeds another. So an anomaly can move, and even grow for a while, though all die away in the end.

# %%
E = np.linalg.svd(past, full_matrices=False)[2][:10]  # (pattern, cell)
z = past @ E.T
G = np.linalg.lstsq(z[:-1], z[1:])[0]
carried = np.array([now @ E.T @ np.linalg.matrix_power(G, h) @ E for h in range(13)])
carried += fading - fading @ E.T @ E  # the part outside the patterns still decays in place
print(f"Ten patterns hold {z.var(axis=0).sum() / past.var(axis=0).sum():.0%} of the variance.")

# %% [markdown]
# ## Patterns, in the package
#
# A hundred coefficients are many for a few decades, and a field with no such dynamics would only
# learn noise. So the climate model shrinks $G$ towards decay in place. It uses cross-validation on
# stretches of the training years to choose the shrinkage, the number of patterns and the weight of
# each pattern's forecast. All of this is automatic.
#
# `fit.patterns` maps them, and finds the anomaly that grows most.

# %%
model = stdm.Model.climate(bands=5).for_region(sst)
sea_fit = stdm.fit(sst[is_known], model, **sampling)
patterns = sea_fit.patterns(months=6).isel(field=0)
shown = {
    "The first pattern": patterns.shapes.sel(pattern=1),
    "The anomaly that grows most": patterns.start,
    "Six months later": patterns.end,
}
study.figure(
    plots.maps(shown, plots.with_units(sst)),
    "patterns",
    f"Of {patterns.pattern.size} patterns, the first; and the mix of them that grows most in six "
    f"months, by a factor of {patterns.growth:.1f}. A pattern's sign means nothing, and grey "
    "cells have no data.",
    simulated=invented,
)

# %%
year_ahead = sst.time.sel(time=slice(sea_start, None))[:13]
steps = xr.DataArray(np.arange(1, len(year_ahead)), {"time": year_ahead[1:]})
ahead = stdm.hindcast(sea_fit, sst.sel(time=slice(year_ahead[-1])), steps.values, start=sea_start)
path = ahead["mean"].isel(field=0).sel(time=steps.time, lead=steps)

by_hand = {"Fading in place": fading, "Ten patterns, by hand": carried}
curves = {"Observed": nino(anomaly.sel(time=year_ahead))}
for name, values in by_hand.items():
    curves[name] = nino(cells.sel(time=year_ahead).copy(data=values[: len(year_ahead)]).unstack())
curves["The climate model"] = nino(path.groupby("time.month") - normal)
table = pd.DataFrame({name: curve.to_series() for name, curve in curves.items()})
study.figure(
    plots.lines({f"Niño 3.4: {plots.with_units(sst)}": table}, "Month", reference=0),
    "el_nino",
    f"Forecasts of the anomaly from {sea_start}, by models that saw nothing later.",
    key=True,
    simulated=invented,
)

# %% [markdown]
# A forecast is the mean of all that might follow, so it falls short of an extreme event: much of a
# great El Niño is driven by winds that have not yet blown. And one forecast proves nothing. Here
# are all the later months.

# %%
hindcasts = stdm.hindcast(sea_fit, sst, leads=(1, 3, 6))
sea_scores = stdm.score_hindcasts(hindcasts, sst).loc[sst.name]
study.table(
    sea_scores.rmspe.unstack("lead").add_suffix(" ahead").rename_axis("Predictor"),
    "sea_skill",
    "RMSPE in the tropical Pacific in standard deviations, by the months ahead.",
    simulated=invented,
)
foreseen = nino(hindcasts["mean"].sel(lead=6).groupby("time.month") - normal)
study.finding(
    f"Six months ahead, the forecasts of the {'synthetic ' * invented}Niño 3.4 index correlate "
    f"{xr.corr(foreseen, nino(anomaly)).item():.2f} with what happened, from "
    f"{hindcasts.time.dt.year.min().item()} to {hindcasts.time.dt.year.max().item()}."
)

# %% [markdown]
# ## Exercises
#
# **1.** Forecast the year after the training period, with and without the covariates' true future
# values. How much narrower does knowing them make the target's intervals?
#
# **2.** Check the model before trusting it. Are data simulated from it as rough as the real data?

# %% [markdown] jp-MarkdownHeadingCollapsed=true
# ### Solution 1

# %% [markdown]
# The intervals narrow only by as much as the indices explain. Without their values, `forecast` says
# what it assumed.

# %%
if indices and held_back >= 12:
    with warnings.catch_warnings(action="ignore"):  # we print what it warns of
        assumed = joint.forecast(12, seed=seed)
    known = joint.forecast(12, seed=seed, covariates=indices)
    print(assumed.assumed)
    ratio = (known.sd / assumed.sd).sel(field=target)
    ratio = ratio.isel(time=-1).mean("lon")  # (lat,) in the last month
    print(f"A year ahead, the sd is down to {ratio.min():.2f} of that where they matter most.")

# %% [markdown] jp-MarkdownHeadingCollapsed=true
# ### Solution 2

# %% [markdown]
# Compare the month-to-month changes in the differences between neighbouring cells.


# %%
def roughness(values: xr.DataArray) -> xr.DataArray:
    return values.diff("lon").diff("time").std(["time", "lat", "lon"])


replicate = next(stdm.replicates(joint, seed=seed))
ratio = roughness(replicate) / roughness(joint.observed)
for field in fields:
    print(f"{field}: the replicate is {ratio.sel(field=field):.2f} times as rough.")

# %% [markdown]
# ## What you learned
#
# - Transport lets a tropical pulse reach the poles. Without it, the model treats the spreading as
#   random innovations.
# - A pulse response is predictive association, not proof of cause.
# - Weather that fades in place cannot grow. A few patterns that feed each other can.
# - Judge forecasts from many starting months, against simple baselines, on years that were held
#   back.
