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
# - **Aim.** Estimate how the fields drive each other latitude by latitude, and compare the years
#   before and after the eruption.
# - **Prerequisites.** Notebook 6.
# - **Time.** 25 minutes to read; about a minute to run with the `quick` profile.
#
# We use `stdm.Model.layered()`, which keeps what persists apart from the weather:
#
# $$
# y_t = \Phi \alpha_t + \epsilon_t, \qquad \epsilon_t \sim N(0, \sigma^2_t R_t).
# $$
#
# $\Phi$ is a *zonal layer* of 19 functions of latitude alone, so $A$ describes planet-wide bands.
# The weather is in the noise, whose covariance $R_t$ is smooth in space.
#
# **Read its intervals with care.** They treat latitudes as more independent than they are. On
# MERRA-2, an aerosol record shifted by years, which can have caused nothing, often gives an
# interval that excludes zero too.

# %% tags=["parameters"]
data = "synthetic"  # or "paper", or netCDF or CSV files, a folder or a glob
variables = None  # the fields to use; None takes all
pressure = None  # hPa, for a variable on several levels
member = None  # for a variable with several ensemble members
n_lat = 24
n_lon = 48
base_period = None  # ("1986-01", "1990-12"), say; None takes every month
event = None  # "1982-04", say; None takes Pinatubo
before = None  # None takes the 41 months before the event
after = None  # None takes the 42 months after it
source = None  # the field that gets the pulse; None takes AOD, or else the first
target = None  # the field to look at most closely; None takes T50, or else the last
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
import numpy as np
import pandas as pd
import xarray as xr

import stdm
from stdm import plots
from stdm.runner import Study, Timeline

study = Study(
    "11_what_the_eruption_did", profile, out, seed=seed, jobs=jobs, scheduler=scheduler,
    progress=progress, chains=chains, warmup=warmup, draws=draws, engine=engine,
)  # fmt: skip
y = study.prepare(study.open(data, variables, pressure, member), n_lat, n_lon, base_period)
timeline = Timeline.of(y, event)
source = study.field(y, source, "AOD", otherwise=0)
target = study.field(y, target, "T50", otherwise=-1)
model = stdm.Model.layered()
priors = stdm.Priors(m0, C0, a_sigma, b_sigma, a_tau, b_tau, lam, own_mean, cross_mean)

# %% [markdown]
# ## Checking the fit
#
# We fit the layered model to everything, and to the periods before and after. First, its
# checks. Residuals in units of their own standard deviation should have no drift in time.
# Replicated data should be about as rough, and about as large, as the real data.

# %%
windows = {"Before": timeline.window(-41, -1, before), "After": timeline.window(1, 42, after)}
periods = {"Whole": y} | {name: y.sel(time=slice(*window)) for name, window in windows.items()}
requests = {f"Layered, {name.lower()}": (own, model, priors) for name, own in periods.items()}
fits = dict(zip(periods, study.fit_all(requests).values(), strict=True))
whole = fits["Whole"]

residuals = stdm.residuals(whole).mean("lon").to_dataset("field")
study.figure(
    plots.latitude_time(dict(residuals), "Residual (sd of the noise)", mark=timeline.date),
    "residuals",
    "The layered model's residuals, averaged over longitude.",
)


# %%
def statistics(values: xr.DataArray) -> xr.DataArray:
    """By month: the sd of each map, and of the differences between its neighbouring cells."""
    both = [values.std(["lat", "lon"]), values.diff("lon").std(["lat", "lon"])]
    return xr.concat(both, pd.Index(["Spread", "Roughness"], name="statistic"))


real = statistics(whole.observed)
copies = xr.concat(map(statistics, stdm.replicates(whole, 30, seed)), "copy").quantile(
    [0.05, 0.5, 0.95], "copy"
)
curves, bands = {}, {}
for field in y:
    for name in real.statistic.values:
        pick, key = {"field": field, "statistic": name}, f"{field}: {name}"
        low, middle, high = (own.to_series().to_frame("Replicates") for own in copies.sel(pick))
        curves[key], bands[key] = middle.assign(Data=real.sel(pick).values), (low, high)
study.figure(
    plots.lines(curves, "Month", columns=2, bands=bands),
    "predictive_check",
    "The data against replicates from the layered model (median and 90% band).",
)

# %% [markdown]
# ## The transition, by latitude


# %%
def with_bands(summaries: dict[str, xr.Dataset]) -> tuple[pd.DataFrame, tuple]:
    """Means, and their lower and upper bounds, as `plots.lines` takes them."""
    mean, lower, upper = (
        pd.DataFrame({name: summary[part].to_series() for name, summary in summaries.items()})
        for part in ("mean", "lower", "upper")
    )
    return mean, (lower, upper)


blocks = {f"{t} ← {s}: A": {"target": t, "source": s} for t in y for s in y}
profiles = {name: fit.transition_map().mean("lon") for name, fit in fits.items()}
curves, bands = {}, {}
for key, pick in blocks.items():
    curves[key], bands[key] = with_bands({name: own.sel(pick) for name, own in profiles.items()})
study.figure(
    plots.lines(curves, "Latitude (°N)", columns=len(y), bands=bands, reference=0),
    "transition_by_latitude",
    "A in the layered model, with 95% bands. Each panel is target ← source, a month earlier.",
    key=True,
)


# %%
def described(draws: xr.DataArray) -> str:
    summary = stdm.summarise_draws(draws)
    return "{mean:+.2f} ({lower:+.2f} to {upper:+.2f})".format(**summary)


def global_average(A: xr.DataArray) -> xr.DataArray:
    return A.weighted(np.cos(np.radians(A.basis_lat))).mean("basis")


effect = {
    name: global_average(fit.posterior.A.sel(target=target, source=source))
    for name, fit in fits.items()
}
study.finding(
    f"In the layered model, {target} ← {source} averaged over the globe is "
    f"{described(effect['Whole'])}. Before {timeline.name} it is "
    f"{described(effect['Before'])}, and after, "
    f"{described(effect['After'])}. The dynamics are stable at every latitude with "
    f"probability {whole.stability().probability:.2f}. These 95% intervals have not been "
    "checked against placebos."
)

# %% [markdown]
# A source that hardly varies cannot show its effect, so expect a wide band for a quiet period. To
# compare the periods, subtract their draws. A probability of an increase near 0 or 1 points to a
# change.

# %%
change = stdm.transition_change(fits["Before"], fits["After"])
parts = {
    "Mean change": change["mean"],
    "Lower bound (2.5%)": change["lower"],
    "Upper bound (97.5%)": change["upper"],
}
study.figure(
    plots.transition(parts, "After minus before"),
    "change",
    f"The change in A from before to after {timeline.name}. A zonal layer gives zonal bands; "
    "`stdm.transition_change` also takes fits of the paper's model.",
)
study.figure(
    plots.transition(
        {"Probability of an increase": change.probability_increase},
        "Probability",
        probability=True,
        width=8,
    ),
    "probability_of_increase",
    f"The probability that A was higher after {timeline.name} than before.",
)

# %% [markdown]
# Fitting a window that slides along the record shows whether a change belongs to the event, or is
# just the usual wandering.

# %%
sliding = stdm.windows(y, min(window_months, y.sizes["time"]), window_step)
requests = {f"Window {n + 1}": (own, model, priors) for n, own in enumerate(sliding)}
by_window = stdm.transition_by_window(list(study.fit_all(requests, keep_states=0).values()))
summary = stdm.summarise_draws(global_average(by_window))
curves, bands = {}, {}
for key, pick in blocks.items():
    curves[key], bands[key] = with_bands({"Global mean": summary.sel(pick)})
study.figure(
    plots.lines(curves, "Middle of the window", columns=len(y), bands=bands, reference=0),
    "moving_windows",
    f"A averaged over the globe in windows of {sliding[0].sizes['time']} months, with 95% bands.",
)

# %% [markdown]
# ## Exercises
#
# **1.** The response after $n$ months is $A^n$ applied to a pulse. For one basis function near the
# equator, find by hand how many months the source needs to fall to half.
#
# ### Solutions
#
# **1.** Multiply by the $M \times M$ matrix until the source's own entry is below one half.

# %%
A = whole.posterior.A.mean(["chain", "draw"])
matrix, index = A.isel(basis=abs(A.basis_lat).argmin("basis")).values, list(y).index(source)
remaining = np.array([np.linalg.matrix_power(matrix, n)[index, index] for n in range(121)])
print(f"Below half after {(remaining < 0.5).argmax()} months" if remaining.min() < 0.5 else "Never")

# %% [markdown]
# ## What you learned
#
# - Check a fit's residuals and replicates before reading its parameters.
# - A source that hardly varies cannot show its effect, so quiet periods give wide bands.
# - Moving windows show whether a change belongs to the event or is the usual wandering.
