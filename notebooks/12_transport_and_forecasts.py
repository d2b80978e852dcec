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
# # 12. Pulses and forecasts
#
# - **Aim.** Run a fitted model forward: follow a pulse, forecast a year, and predict off the grid.
# - **Prerequisites.** Notebooks 6 and 11.
# - **Time.** 20 minutes to read; about a minute to run with the `quick` profile.

# %% tags=["parameters"]
data = "synthetic"  # or "paper", or netCDF or CSV files, a folder or a glob
variables = None  # the fields to use; None takes all
pressure = None  # hPa, for a variable on several levels
member = None  # for a variable with several ensemble members
n_lat = 24
n_lon = 48
base_period = None  # ("1986-01", "1990-12"), say; None takes every month
source = None  # the field that gets the pulse; None takes AOD, or else the first
target = None  # the field to look at most closely; None takes T50, or else the last
kappa = 2.0  # of the paper's model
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
level = None
profile = "quick"  # "smoke", "quick" or "paper"
out = "../reports/lab"  # where figures, tables and fits are kept

# %%
import numpy as np
import pandas as pd
import xarray as xr

import stdm
from stdm import plots
from stdm.runner import Study

study = Study(
    "12_transport_and_forecasts", profile, out, seed=seed, jobs=jobs, scheduler=scheduler,
    progress=progress, level=level, chains=chains, warmup=warmup, draws=draws, engine=engine,
)  # fmt: skip
fields = stdm.regrid(study.open(data, variables, pressure, member), n_lat, n_lon)
y = study.prepare(fields, n_lat, n_lon, base_period)
source = study.field(y, source, "AOD", otherwise=0)
target = study.field(y, target, "T50", otherwise=-1)
models = {"Paper": stdm.Model.paper(study.profile.level, kappa), "Layered": stdm.Model.layered()}
priors = stdm.Priors(m0, C0, a_sigma, b_sigma, a_tau, b_tau, lam, own_mean, cross_mean)

# %% [markdown]
# ## The response to a pulse
#
# One month's coefficient understates an effect, because a source that lingers keeps pushing. Give
# the source an anomaly of 1 everywhere, as states $\alpha_0$, and let the model run with no further
# innovations. After $n$ months the fields are $\Phi A^n \alpha_0$. Doing this for each draw of $A$
# gives the bands.
#
# **This is predictive association, not proof of cause.** It says what tended to follow such an
# anomaly in this record, which may hold only one large event. Anything else that happened at the
# same time is mixed in.


# %%
def with_bands(summaries: dict[str, xr.Dataset]) -> tuple[pd.DataFrame, tuple]:
    """Means, and their lower and upper bounds, as `plots.lines` takes them."""
    mean, lower, upper = (
        pd.DataFrame({name: summary[part].to_series() for name, summary in summaries.items()})
        for part in ("mean", "lower", "upper")
    )
    return mean, (lower, upper)


whole = study.fit("Layered, whole", y, models["Layered"], priors)
response = whole.impulse_response(source, months=24)
shown = {f"Response of {field}": response["mean"].sel(field=field) for field in y}
study.figure(
    plots.latitude_time(
        shown, "Standard deviations", "lag", "Months after the pulse", columns=3, limit=1
    ),
    "response_by_latitude",
    f"Mean response to a global pulse of one standard deviation in {source}.",
)
reached = response.dropna("lat")
latitudes = {
    plots.degrees(n): reached.sel(lat=n)
    for n in np.unique(reached.lat.sel(lat=[-45, 20, 60], method="nearest"))
}
curves, bands = {}, {}
for field in y:
    key = f"{field}: Standard deviations"
    curves[key], bands[key] = with_bands(
        {name: own.sel(field=field) for name, own in latitudes.items()}
    )
study.figure(
    plots.lines(curves, "Months after the pulse", columns=3, bands=bands, reference=0),
    "response_with_bands",
    f"Response to a global pulse of one standard deviation in {source}, with 95% bands. This is "
    "predictive association, not proof of cause.",
    key=True,
)

# %% [markdown]
# ## Forecasts
#
# We hold back the final year, standardise without it, and forecast it. The rivals are
# *climatology*, which says zero, and what forecasters call *persistence*, which simply repeats the
# last month. Each rival's spread is that of its own errors in the training years.

# %%
months = y.time.dt.strftime("%Y-%m").values
base = (months[0], months[-13]) if len(months) >= 48 else base_period  # a climatology needs 3 years
restandardised = study.prepare(fields, n_lat, n_lon, base)
past, future = (
    restandardised.isel(time=slice(None, -12)),
    restandardised.isel(time=slice(-12, None)),
)
requests = {f"Forecast, {key.lower()}": (past, model, priors) for key, model in models.items()}
forecasts = [fit.forecast(12, seed=seed) for fit in study.fit_all(requests).values()]
forecasts = dict(zip(models, forecasts, strict=True))

scores = {}
for field, known in past.items():
    errors = xr.DataArray(
        [(known - known.shift(time=n)).std() for n in range(1, 13)], [future.time]
    )
    rivals = {
        key: (own["mean"].sel(field=field), own["sd"].sel(field=field))
        for key, own in forecasts.items()
    }
    rivals |= {
        "Persistence": (known.isel(time=-1, drop=True).fillna(0), errors),
        "Climatology": (0, known.std()),
    }
    for key, own in rivals.items():
        found = stdm.score_normal(*own, future[field])
        scores[field, key] = [found[name].item() for name in ("rmspe", "crps", "coverage")]
forecast_scores = pd.DataFrame(scores, ["RMSPE", "CRPS", "Coverage"]).T
forecast_scores.index.names = ["Field", "Predictor"]
study.table(forecast_scores, "forecasts", "Scores of forecasts of the final year.", key=True)
best = [f"{field}, {forecast_scores.CRPS[field].idxmin().lower()}" for field in y]
study.finding(
    f"The best forecast of the final year by CRPS: {'; '.join(best)}. One year is a small test."
)

# %% [markdown]
# ## Anywhere, in the original units
#
# The basis and the noise are functions of place, so the model predicts between grid cells too.
# `stdm.original_units` puts the climatology back. Here is a point on no cell's centre.

# %%
weight = (y[target].count("time") * np.cos(np.radians(y.lat - 15))).argmax(["lat", "lon"])
place = {"lon": [y.lon[weight["lon"]].item() + 1.3], "lat": [y.lat[weight["lat"]].item() - 0.9]}
recent = whole.predict(**place).isel(time=slice(-36, None))
both = {"Within the record": recent, "Forecast": whole.forecast(12, seed=seed, **place)}
climate = stdm.climatology(fields, base_period)
both = {
    name: stdm.original_units(own, climate).sel(field=target).squeeze("point")
    for name, own in both.items()
}

units = both["Forecast"].units.item() or "Original units"
where = plots.degrees(place["lat"][0], "NS", 1), plots.degrees(place["lon"][0], "EW", 1)
key = f"{target} at {' '.join(where)}: {units}"
curve, band = with_bands(both)
study.figure(
    plots.lines({key: curve}, "Month", bands={key: band}),
    "off_grid",
    f"{target} at a point off the grid, with 95% bands.",
)

# %% [markdown]
# ## Exercises
#
# **1.** A volcano is not global. Give the source a pulse only between 30°S and 30°N. Does it
# spread?
#
# ### Solutions
#
# **1.** Hardly. $A$ links fields only at the same place, so this model cannot carry aerosol towards
# the poles. In the record, that spreading is put down to the innovations.

# %%
if (abs(y.lat) <= 30).any():
    tropical = whole.impulse_response(source, 6, lat=(-30, 30))["mean"].sel(field=source, lag=6)
    inside = abs(tropical.lat) <= 30
    print(
        f"After six months: {tropical[inside].mean():.2f} inside the band, "
        f"{tropical.where(~inside).mean():z.2f} outside."
    )

# %% [markdown]
# ## What you learned
#
# - A source that lingers keeps pushing, so one month's coefficient understates its effect.
# - A pulse response is predictive association, not proof of cause.
# - Judge a forecast against plain rivals, and standardise without the months that it predicts.
