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
# # 9. Beyond the paper
#
# - **Aim.** Find out why the paper's model fills a large gap poorly, mend it, test the remedy on
#   blocks that played no part in its design, and ask it what the eruption did.
# - **Prerequisites.** Notebooks 6 and 7.
# - **Time.** An hour to read; about three minutes to run with the `quick` profile.
#
# The story was found on MERRA-2's AOD and T50. Every number below comes from the data of this run,
# so on other data, and on the synthetic stand-in, it may turn out differently.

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
box_lon = (-155, -34)
box_lat = (-5, 80)
box_time = None
source = None  # the field that gets the pulse; None takes AOD, or else the first
target = None  # the field to look at most closely; None takes T50, or else the last
window_months = 42
window_step = 24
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
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

import stdm
from stdm import plots
from stdm.analysis.blocks import EVALUATION_BLOCKS, block_masks
from stdm.runner import Study, Timeline

study = Study(
    "09_beyond_the_paper", profile, out, seed=seed, jobs=jobs, scheduler=scheduler,
    progress=progress, level=level, chains=chains, warmup=warmup, draws=draws, engine=engine,
)  # fmt: skip
fields = stdm.regrid(study.open(data, variables, pressure, member), n_lat, n_lon)
y = study.prepare(fields, n_lat, n_lon, base_period)
timeline = Timeline.of(y, event)
source = study.field(y, source, "AOD", otherwise=0)
target = study.field(y, target, "T50", otherwise=-1)
models = {"Paper": stdm.Model.paper(study.profile.level, kappa), "Layered": stdm.Model.layered()}
priors = stdm.Priors(m0, C0, a_sigma, b_sigma, a_tau, b_tau, lam, own_mean, cross_mean)

# %% [markdown]
# ## The failure
#
# We hide the paper's block again, and score both models against two baselines. *Kriging* is the
# classical way to fill a gap: it predicts each hidden cell by a weighted sum of the cells observed
# in that month, with weights taken from an assumed covariance. It knows nothing of time or of the
# other fields. The *layered* model is our remedy, explained below: it keeps planet-wide bands that
# persist apart from weather that does not.


# %%
def contest(name: str, field: str, masks: dict[str, xr.DataArray]) -> tuple[dict, dict]:
    """Hide all the masks at once, and score every predictor on each."""
    training, truth = stdm.withhold(y, field, sum(masks.values()) > 0)
    requests = {
        f"{name}, {key.lower()}": (training, model, priors) for key, model in models.items()
    }
    fits = dict(zip(models, study.fit_all(requests, keep_states=125).values(), strict=True))
    parts = {label: truth.where(mask) for label, mask in masks.items() if truth.where(mask).count()}
    scores = {}
    for label, part in parts.items():
        scores |= {(label, key): stdm.score(fit, part) for key, fit in fits.items()}
        for baseline in ("latitude mean", "kriging"):
            scores[label, baseline.capitalize()] = stdm.score_baseline(baseline, training, part)
    return scores, fits


def tabulate(scores: dict[str, dict]) -> pd.DataFrame:
    rows = [
        (field, *key, *(own[name].item() for name in ("rmspe", "crps", "coverage")))
        for field, by_key in scores.items()
        for key, own in by_key.items()
    ]
    columns = ["Field", "Block", "Predictor", "RMSPE", "CRPS", "Coverage"]
    return pd.DataFrame(rows, columns=columns).set_index(columns[:3])


# %%
block = stdm.block_mask(y, box_lon, box_lat, timeline.window(2, 37, box_time))
block_scores, block_fits = {}, {}
for field in y:
    block_scores[field], block_fits[field] = contest(f"{field} block", field, {"Paper's": block})
on_block = tabulate(block_scores).droplevel("Block")
study.table(on_block, "paper_block", "Scores on the paper's block. Lower is better.", key=True)

# %% [markdown]
# Here is the month in which the paper's model does worst. Look inside the block.

# %%
worst = block_scores[target]["Paper's", "Paper"].rmspe_by_month.idxmax().values
predictions = {key: fit.predict(fields=[target]) for key, fit in block_fits[target].items()}
actual = y[target].sel(time=worst)
filled = {"The truth": actual, "What the models saw": actual.where(~block.sel(time=worst))}
for key, prediction in predictions.items():
    mean = prediction["mean"].sel(time=worst, field=target)
    filled[f"Filled in: {key.lower()} model"] = actual.where(~block.sel(time=worst), mean)
study.figure(
    plots.maps(filled, "Standardised anomaly", columns=2, limit=3),
    "worst_month",
    f"{target} in {str(worst)[:7]}, the worst month of the block for the paper's model.",
    key=True,
)

# %% [markdown]
# ## The cause
#
# A *posterior predictive check* simulates new data from the fit and compares them with the real
# ones. We compare the residuals, $y_t - \Phi \alpha_t$, of neighbouring cells. The paper's model
# says that they are independent.
#
# We also split each map by hand into its *zonal mean*, the average round each circle of latitude,
# and what is left. For each part we take the correlation between one month and the next.


# %%
def lagged_correlation(values: xr.DataArray, dim: str) -> float:
    return xr.corr(values, values.shift({dim: 1})).item()


fit = block_fits[target]["Paper"]
residuals = stdm.residuals(fit)
simulated = stdm.residuals(replace(fit, observed=next(stdm.replicates(fit, seed=seed))))
causes = pd.DataFrame(
    {
        "Field": field,
        "Neighbouring residuals": lagged_correlation(residuals.sel(field=field), "lon"),
        "The same, if the model were true": lagged_correlation(simulated.sel(field=field), "lon"),
        "Zonal mean, next month": lagged_correlation(y[field].mean("lon"), "time"),
        "The rest, next month": lagged_correlation(y[field] - y[field].mean("lon"), "time"),
    }
    for field in y
)
study.table(causes.set_index("Field"), "causes", "Correlations.", key=True, digits=2)

# %% [markdown]
# Two things can go wrong, and the table shows whether they do.
#
# 1. **The residuals are not independent.** The model then believes that it has far more information
#    than it does. It bends its wide functions to fit every wiggle along the edge of a gap, and they
#    overshoot inside it.
# 2. **One $A$ serves two processes.** The zonal mean can persist for many months, while the rest is
#    weather and is soon forgotten. Most of the basis functions' freedom goes on weather, so the
#    weather sets $A$.
#
# ## The remedy
#
# `stdm.Model.layered()` separates the two:
#
# $$
# y_t = \Phi \alpha_t + \epsilon_t, \qquad \epsilon_t \sim N(0, \sigma^2_t R_t).
# $$
#
# - $\Phi$ is a *zonal layer*: 19 Wendland functions of latitude alone. Its weights follow the same
#   evolution equation, with $\kappa = 0.7$, so $A$ now describes what persists. The prior on $A$
#   favours similar values at neighbouring latitudes, and `lam` is the variance of their common
#   level. `b_tau` is multiplied by 0.1, to suit the smaller variance.
# - The weather moves into the noise, whose covariance $R_t$ is smooth in space, longer from east to
#   west, and stronger in some places and months than in others. $R_t$ is estimated from the
#   observed cells before sampling. Hidden values never enter it.
#
# The sampler hardly changes: $\Phi'\Phi$ becomes $\Phi' R_t^{-1} \Phi$, and likewise for $\Phi' y$.
# Prediction gains a step. Take one month, and drop $t$. The residuals $\epsilon_o$ at the observed
# cells $o$ now say something about the noise at the hidden cells $g$. For jointly normal values,
#
# $$
# E[\epsilon_g \mid \epsilon_o] = R_{go} R_{oo}^{-1} \epsilon_o ,
# $$
#
# which is kriging. By hand, for the month above:

# %%
fit = block_fits[target]["Layered"]
predictor, month = fit.predictor(target), y.get_index("time").get_loc(worst)
noise, cells = predictor.noise, predictor.cells
R = noise.covariance(cells, cells)
np.fill_diagonal(R, noise.variance(cells))
R *= np.outer(*[noise.disturbance(cells)[month]] * 2)

zonal = fit.model.basis(*cells) @ predictor.state_mean[month]
o = ~np.isnan(predictor.y[month])
g = (block.sel(time=worst) & actual.notnull()).values.ravel()
by_hand = zonal[g] + R[g][:, o] @ np.linalg.solve(R[o][:, o], (predictor.y[month] - zonal)[o])

assert np.allclose(
    by_hand, predictions["Layered"]["mean"].sel(time=worst).values.ravel()[g], atol=1e-5
)
print(f"Zonal layer + kriged residual = stdm's prediction, at all {g.sum()} hidden cells.")

# %% [markdown]
# A model is a list of layers, each with its own $\tau^2$ and $A$, and you can add more. On MERRA-2,
# icosahedral layers predicted no better once the noise was correlated, and mixed badly, so the
# preset has none. The price is that only zonal patterns carry over from month to month.
#
# ## The evidence
#
# The preset was chosen on ten other blocks, with an eye on the paper's. So the fair test is these
# seven, on which no setting was chosen, though they come from the same record and some
# overlap those ten in part. They fall in different months, which lets one fit hide them all.

# %%
unseen = block_masks(y, EVALUATION_BLOCKS)
unseen_scores = {field: contest(f"{field} unseen blocks", field, unseen)[0] for field in y}
by_block = tabulate(unseen_scores)
study.table(
    by_block.RMSPE.unstack("Predictor", sort=False).join(
        by_block.Coverage.xs("Layered", level="Predictor").rename("Layered coverage")
    ),
    "unseen_by_block",
    "RMSPE on each unseen block.",
)
averaged = by_block.groupby(["Field", "Predictor"], sort=False).mean()
study.table(averaged, "unseen_blocks", "Scores averaged over the unseen blocks.", key=True)

# %%
for field in y:
    here, there = on_block.RMSPE[field], averaged.loc[field]
    change = there.loc["Layered"] / there.loc["Paper"] - 1
    study.finding(
        f"{field}: on the paper's block, RMSPE is {here['Paper']:.2f} for the paper's model and "
        f"{here['Layered']:.2f} for the layered one. On unseen blocks the layered model changes "
        f"RMSPE by {change.RMSPE:+.0%} and CRPS by {change.CRPS:+.0%}, and its 95% intervals cover "
        f"{there.Coverage['Layered']:.1%}. The lowest RMSPE there: {there.RMSPE.idxmin().lower()}."
    )

# %% [markdown]
# A model is *calibrated* if its intervals of every width cover as often as they claim. We also
# check that nothing was lost on the easy task of scattered cells.

# %%
curves = {}
for field, scores in unseen_scores.items():
    table = pd.DataFrame({key: own.calibration.to_series() for key, own in scores.items()})
    means = table.T.groupby(level=1).mean().T[list(models)]
    curves[f"{field}: Share covered"] = means.assign(Ideal=means.index)
study.figure(
    plots.lines(curves, "Probability of the interval", columns=3),
    "calibration",
    "Calibration on the unseen blocks. Below the ideal line, intervals are too narrow.",
)
scattered = contest(f"{target} random", target, {"Random cells": stdm.random_mask(y, seed=seed)})[0]
study.table(tabulate({target: scattered}), "random_cells", "Scores on random cells.", key=True)

# %% [markdown]
# ### Two things that the paper wished for
#
# The authors fixed $\kappa$ to save time, and suggested *coregionalisation*: letting the fields'
# innovations be correlated within a month. Both are options here. With `correlated=True`, each
# field's innovation is regressed on those of the fields before it; the coefficients are *loadings*.

# %%
training, truth = stdm.withhold(y, target, block)
variants = {
    "Paper, κ estimated": replace(models["Paper"], estimate_kappa=True),
    "Layered, κ estimated": replace(models["Layered"], estimate_kappa=True),
    "Layered, correlated": replace(models["Layered"], correlated=True),
}
requests = {name: (training, model, priors) for name, model in variants.items()}
compared = block_fits[target] | study.fit_all(requests, keep_states=125)
options = pd.DataFrame(
    {"Model": name, "κ": float(np.median(fit.posterior.get("kappa", fit.model.layers[0].kappa)))}
    | {"RMSPE": (scores := stdm.score(fit, truth)).rmspe.item(), "Coverage": scores.coverage.item()}
    for name, fit in compared.items()
).set_index("Model")
study.table(options, "options", f"The options, on the paper's block of {target}.", key=True)
study.finding(
    f"Estimating κ in the paper's model gives {options['κ']['Paper, κ estimated']:.2f} and takes "
    f"RMSPE on the {target} block from {options.RMSPE['Paper']:.2f} to "
    f"{options.RMSPE['Paper, κ estimated']:.2f}; in the layered model, from "
    f"{options.RMSPE['Layered']:.2f} to {options.RMSPE['Layered, κ estimated']:.2f}."
)

# %% [markdown]
# The likelihood tunes $\kappa$ to the fine detail where there are data. That need not be the value
# that reaches best across a gap, so judge it by the holdout, as above. A very large $\kappa$ means
# that the weights' innovations are practically independent.
#
# ## What did the eruption do?
#
# Now we fit the layered model to everything, and to the periods before and after. First, its
# checks. Residuals in units of their own standard deviation should have no drift in time.
# Replicated data should be about as rough, and about as large, as the real data.

# %%
windows = {"Before": timeline.window(-41, -1, before), "After": timeline.window(1, 42, after)}
periods = {"Whole": y} | {name: y.sel(time=slice(*window)) for name, window in windows.items()}
requests = {
    f"Layered, {name.lower()}": (own, models["Layered"], priors) for name, own in periods.items()
}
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
# ### The transition, by latitude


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
def verdict(draws: xr.DataArray) -> str:
    summary = stdm.summarise_draws(draws)
    sign = "positive" if summary.lower > 0 else "negative" if summary.upper < 0 else None
    numbers = "{mean:+.2f}, 95% interval {lower:+.2f} to {upper:+.2f}".format(**summary)
    return f"{f'clearly {sign}' if sign else 'not distinguishable from zero'} ({numbers})"


def global_average(A: xr.DataArray) -> xr.DataArray:
    return A.weighted(np.cos(np.radians(A.basis_lat))).mean("basis")


effect = {
    name: global_average(fit.posterior.A.sel(target=target, source=source))
    for name, fit in fits.items()
}
study.finding(
    f"In the layered model, {target} ← {source} averaged over the globe is "
    f"{verdict(effect['Whole'])}. Before {timeline.name} it is {verdict(effect['Before'])}, and "
    f"after, {verdict(effect['After'])}. The dynamics are stable at every latitude with "
    f"probability {whole.stability().probability:.2f}."
)

# %% [markdown]
# A source that hardly varies cannot show its effect, so expect a wide band for a quiet period. To
# compare the periods, subtract their draws. Where the probability of an increase is near 0 or 1,
# the change is clear.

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
requests = {f"Window {n + 1}": (own, models["Layered"], priors) for n, own in enumerate(sliding)}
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
# ### The response to a pulse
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

# %%
later = reached.sel(field=target, lag=slice(1, None))
lag, lat = abs(later["mean"]).to_series().idxmax()
peak = later.sel(lag=lag, lat=lat)
clear = ((later.lower > 0) | (later.upper < 0)).sel(lag=lag).mean()
study.finding(
    f"After a global pulse of one standard deviation in {source}, the largest response of {target} "
    f"is {peak['mean']:+.2f} standard deviations ({peak.lower:+.2f} to {peak.upper:+.2f}), at "
    f"{plots.degrees(lat)} in month {lag}. In that month the interval excludes zero at "
    f"{clear:.0%} of latitudes. This is predictive association, not proof of cause."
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

scores = {field: {} for field in y}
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
    scores[field] = {
        ("", key): stdm.score_normal(*own, future[field]) for key, own in rivals.items()
    }
forecast_scores = tabulate(scores).droplevel("Block")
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
# **2.** The response after $n$ months is $A^n$ applied to the pulse. For one basis function near
# the equator, find by hand how many months the source needs to fall to half.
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
# **2.** Multiply by the $M \times M$ matrix until the source's own entry is below one half.

# %%
A = whole.posterior.A.mean(["chain", "draw"])
matrix, index = A.isel(basis=abs(A.basis_lat).argmin("basis")).values, list(y).index(source)
remaining = np.array([np.linalg.matrix_power(matrix, n)[index, index] for n in range(121)])
print(f"Below half after {(remaining < 0.5).argmax()} months" if remaining.min() < 0.5 else "Never")

# %% [markdown]
# ## What you learned
#
# - A posterior predictive check can say *why* a model fails, where a score only says that it does.
# - Keeping what persists apart from what does not helps both prediction and the estimate of $A$.
# - Choose a model on some blocks and judge it on others, and call an association an association.
