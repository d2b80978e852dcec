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
# - **Aim.** Let a veil spread between latitudes, follow a pulse, and score forecasts from many
#   starting months.
# - **Prerequisites.** Notebooks 9 and 11.
# - **Time.** 25 minutes to read; about a minute to run with the `quick` profile.
#
# So far, $A$ has linked fields only at the same place, so nothing could move. With **transport**,
# band $k$ of a field hands a share $s_k$ to its neighbour in the south each month, and $n_k$ to the
# north. If all bands had the same area, that would be
#
# $$
# \alpha_{t,k} = (A_k - s_k - n_k) \, \alpha_{t-1,k}
#              + n_{k-1} \alpha_{t-1,k-1} + s_{k+1} \alpha_{t-1,k+1} + \eta_{t,k} .
# $$
#
# Equal shares smear a pulse out, and a larger $n$ carries it northwards. What one band loses
# another gains, so $A$ still says how much survives. Bands further away can take a share too.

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
source = None  # the field that gets the pulse; None takes AOD, or else the first
target = None  # a second field to study; None takes T50, or else the last
transport = 3  # the neighbours on either side that a band hands a share to
lags = 1  # the earlier months that it depends on
trend = False  # whether the climatology has a straight line, which forecasts continue
leads = (1, 2, 3, 6, 9, 12)  # months ahead
train_until = None  # "1999-12", say; None keeps the last quarter of the record for the test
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
seed = 0
jobs = None
scheduler = None  # the address of a dask scheduler
progress = True
profile = "quick"  # "smoke", "quick" or "paper"
out = "../reports/lab"  # where figures, tables and fits are kept

# %%
import numpy as np
import pandas as pd
import xarray as xr

import stdm
from stdm import plots
from stdm.runner import Study, Timeline

study = Study(
    "12_transport_and_forecasts", profile, out, seed=seed, jobs=jobs, scheduler=scheduler,
    progress=progress, chains=chains, warmup=warmup, draws=draws,
)  # fmt: skip
fields = study.coarsen(study.open(data, variables, pressure, member, el_nino=True), n_lat, n_lon)
indices = study.indices(covariates, covariate_names, covariate_pressure, data, fields)
source = study.field(fields, source, "AOD", otherwise=0)
target = study.field(fields, target, "T50", otherwise=-1)
fields = fields[[name for name in fields if name in (source, target)]]
units = {name: field.attrs.get("units", "1") for name, field in fields.items()}
labels = {name: name if unit == "1" else f"{name} ({unit})" for name, unit in units.items()}
priors = stdm.Priors(
    a_sigma=a_sigma, b_sigma=b_sigma, a_tau=a_tau, b_tau=b_tau, lam=lam, own_mean=own_mean,
    cross_mean=cross_mean,
)  # fmt: skip
timeline = Timeline.of(fields, event)

# %% [markdown]
# ## Two models
#
# We fit the climate model with and without transport. The last years are held back for the
# forecasts, so nothing that is fitted, the climatology included, has seen them. We leave out
# the trend: a line through years that end in an eruption would rise for ever.

# %%
n_months = fields.sizes["time"]
training = fields.isel(time=slice(max(3 * n_months // 4, 36)))  # a climatology needs three years
if train_until is not None:
    training = timeline.select(fields, timeline.window(0, 0, (timeline.first, train_until)))
models = {
    "Without transport": stdm.Model.climate(trend=trend, lags=lags),
    "With transport": stdm.Model.climate(trend=trend, lags=lags, transport=transport),
}
requests = {name: (training, model.for_region(fields), priors) for name, model in models.items()}
fits = study.fit_all(requests, covariates=indices)
for name, fit in fits.items():
    print(f"{name}: disturbances die away with probability {fit.stability().probability:.2f}.")

# %% [markdown]
# ## The veil spreading
#
# Start each model two months after the event, when the veil is mostly still in the tropics, and
# let it run. No model can foresee an eruption, or the aerosol that is still forming, so look at the
# shape more than the size. If these months are among the training years, this is no test of skill.

# %%
start, end = timeline.window(2, 14)
months = timeline.select(fields.time, (start, end))[1:]
zonal = fields[source].mean("lon")
earlier = zonal.sel(time=zonal.time < timeline.date).groupby("time.month").mean()
usual = earlier.reindex(month=range(1, 13), method="nearest").sel(month=months.dt.month)

veils = {"Observed": zonal.sel(time=months) - usual}
steps = xr.DataArray(np.arange(1, len(months) + 1), {"time": months})
for name, fit in fits.items():
    ahead = stdm.hindcast(fit, fields, steps.values, covariates=indices, start=start)
    path = ahead["mean"].sel(field=source, time=months, lead=steps)  # all from the same start
    veils[name] = path.mean("lon") - usual
veils = {name: own.assign_coords(lead=steps).swap_dims(time="lead") for name, own in veils.items()}
study.figure(
    plots.latitude_time(veils, f"Excess {labels[source]}", "lead", f"Months after {start}", 3),
    "veil",
    f"The excess of {source} over its level before {timeline.name}: observed, and as each model "
    f"carries it on from {start}.",
    key=True,
)

# %% [markdown]
# ## The response to a pulse
#
# To see the dynamics alone, give the source one pulse in the middle third of its rows, and run
# on with no further shocks. One month's cross term understates the response of another field,
# because a source that lingers keeps pushing.
#
# **This is predictive association, not proof of cause,** and no placebo has checked it. For the
# size of an effect, use notebook 11.

# %%
rows = zonal.dropna("lat", how="all").lat.values
middle = rows[len(rows) // 3], rows[-1 - len(rows) // 3]
size = (zonal.groupby("time.month") - zonal.groupby("time.month").mean()).std().item()
responses = {name: size * fit.impulse_response(source, 18, middle) for name, fit in fits.items()}

where = f"{plots.degrees(min(middle))} to {plots.degrees(max(middle))}"
for number, field in enumerate(fields):
    shown = {name: own["mean"].sel(field=field) for name, own in responses.items()}
    study.figure(
        plots.latitude_time(shown, labels[field], "lag", "Months after the pulse", columns=2),
        f"response_{number + 1}",
        f"The mean response of {field} to a pulse of {size:.2g} in {source}, from {where}.",
    )

# %% [markdown]
# ## Skill by lead
#
# One final year is a single throw of the dice. A **hindcast** makes a forecast from every month
# that was held back, without refitting. Kalman's filter from notebook 4 brings the layer up to each
# starting month, and has seen nothing later. Nor are the covariates' later values used: they are
# forecast too.
#
# The rival to beat is *damped persistence*, which shrinks each cell's last anomaly by its own
# autocorrelation. By hand, for $h$ months ahead, that is $\hat y_{t+h} = r^h y_t$.

# %%
held_back = n_months - training.sizes["time"]
usable = [lead for lead in np.atleast_1d(leads).tolist() if lead <= held_back]
scores = {}
if usable:
    for name, fit in fits.items():
        hindcasts = stdm.hindcast(fit, fields, usable, covariates=indices)
        table = stdm.score_hindcasts(hindcasts, fields)
        scores[name] = table.xs("model", level="predictor")
    for rival in ("damped persistence", "climatology"):
        scores[rival.capitalize()] = table.xs(rival, level="predictor")
    skill = pd.concat(scores, names=["Predictor"])

    shown = {}
    for score, label in {"rmspe": "RMSPE (sd)", "coverage": "Coverage of 95% intervals"}.items():
        for field in fields:
            shown[f"{field}: {label}"] = (
                skill[score].xs(field, level="field").unstack(0, sort=False)
            )
    study.figure(
        plots.lines(shown, "Months ahead", columns=len(fields)),
        "skill",
        f"Hindcasts of the last {held_back} months, from a fit to the months before them.",
        key=True,
    )
    study.table(
        skill.rmspe.unstack("lead").add_suffix(" ahead").rename_axis(["Predictor", "Field"]),
        "skill",
        "RMSPE of the hindcasts in standard deviations, by the months ahead.",
    )
else:
    print("The record has no months to spare for a test.")

# %%
for field in fields if usable else ():
    lead = min(usable, key=lambda lead: abs(lead - 6))
    errors = [f"{own.rmspe[field, lead]:.2f} ({name.lower()})" for name, own in scores.items()]
    study.finding(f"At a lead of {lead} months, the RMSPE of {field} is {', '.join(errors)}.")

# %% [markdown]
# A more lifelike model need not forecast better. On MERRA-2, with each year hidden in turn,
# transport did little for the error of zonal-mean AOD, so `Model.climate()` leaves it out.
#
# ## Exercises
#
# **1.** Forecast the year after the training period, with and without the covariates' true future
# values. How much narrower does knowing them make the target's intervals?
#
# **2.** Check the model before trusting it. Are data that it makes up as rough as the real data?
#
# ### Solutions
#
# **1.** Only as much as the indices explain. Without their values, `forecast` says what it assumed.

# %%
fit = fits["Without transport"]
if indices and held_back >= 12:
    with study.noting_warnings(UserWarning):
        assumed = fit.forecast(12, seed=seed)
    known = fit.forecast(12, seed=seed, covariates=indices)
    print(assumed.assumed)
    ratio = (known.sd / assumed.sd).sel(field=target).isel(time=-1).mean("lon")
    print(f"A year ahead, the sd is down to {ratio.min():.2f} of that where they matter most.")

# %% [markdown]
# **2.** Compare the month-to-month changes in the differences between neighbouring cells.

# %%
replicate = next(stdm.replicates(fit, seed=seed))
real, made_up = (
    own.diff("lon").diff("time").std(["time", "lat", "lon"]) for own in (fit.observed, replicate)
)
for field in fields:
    print(f"{field}: the replicate is {(made_up / real).sel(field=field):.2f} times as rough.")

# %% [markdown]
# ## What you learned
#
# - Transport lets a tropical pulse reach the poles. Without it, that is put down to the shocks.
# - A pulse response is predictive association, not proof of cause.
# - Judge forecasts from many starting months, against plain rivals, on years that were held back.
