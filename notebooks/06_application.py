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
# # 6. Before and after the eruption
#
# - **Aim.** Estimate how the fields carry over and drive each other, over the whole record and on
#   each side of the eruption.
# - **Prerequisites.** Notebooks 1 and 5.
# - **Time.** 20 minutes to read; about a minute to run with the `quick` profile.
#
# The model holds $A$ fixed in time. To ask whether the eruption changed it, the paper fits two
# separate periods: the 41 months before June 1991 and the 42 months after. The anomalies are
# computed once, from the whole record, so that both periods are on the same scale.

# %% tags=["parameters"]
data = "synthetic"  # or "paper", or netCDF or CSV files, a folder or a glob
variables = None  # the fields to use; None takes all
pressure = None  # hPa, for a variable on several levels
member = None  # for a variable with several ensemble members
n_lat = 24
n_lon = 48
base_period = None  # ("1986-01", "1990-12"), say; None takes every month
event = None  # "1982-04", say; None takes Pinatubo
before = None  # ("1988-01", "1991-05"), say; None takes the 41 months before the event
after = None  # None takes the 42 months after it
kappa = 2.0
transition = "full"  # or "diagonal", "lower", "identity"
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
from stdm.runner import Study, Timeline

study = Study(
    "06_application", profile, out, seed=seed, jobs=jobs, scheduler=scheduler, progress=progress,
    level=level, chains=chains, warmup=warmup, draws=draws, engine=engine,
)  # fmt: skip
fields = study.coarsen(study.open(data, variables, pressure, member), n_lat, n_lon)
y = study.anomalies(fields, base_period)
model = stdm.Model.paper(study.profile.level, kappa, transition).for_region(y)
priors = stdm.Priors(m0, C0, a_sigma, b_sigma, a_tau, b_tau, lam, own_mean, cross_mean)
timeline = Timeline.of(y, event)
windows = {"Before": timeline.window(-41, -1, before), "After": timeline.window(1, 42, after)}

# %% [markdown]
# ## A first look, by hand
#
# Before any sampling, we can get a rough answer from least squares. Estimate each month's state by
# regressing the map on $\Phi$, counting a gap as zero, and with a small ridge penalty to keep the
# inverse stable:
#
# $$
# \hat{\alpha}_t = (\Phi'\Phi + 0.01 \, I)^{-1} \Phi' y_t .
# $$
#
# Then, at each basis function, regress this month's $M$ weights on last month's. This treats noisy
# estimates as if they were the true states, which biases persistence towards zero, and it gives no
# honest intervals. But the full model should not be wildly different.

# %%
phi = model.basis(*np.meshgrid(y.lon, y.lat))
K, M, T = model.size, len(y), y.sizes["time"]
filled = y.fillna(0).to_dataarray().values.reshape(M, T, -1)  # a gap counts as normal weather
alpha = filled @ np.linalg.solve(phi.T @ phi + 0.01 * np.eye(K), phi.T).T
rough = np.mean([np.linalg.lstsq(alpha[:, :-1, k].T, alpha[:, 1:, k].T)[0].T for k in range(K)], 0)

study.table(
    pd.DataFrame(rough, list(y), [f"← {source}" for source in y]).rename_axis("Target"),
    "least_squares",
    "Least-squares estimates of A, averaged over the basis functions.",
    digits=2,
)

# %% [markdown]
# ## The whole record
#
# Check the chains before reading anything from them.

# %%
fits = {"Whole": study.fit("Whole record", y, model, priors, keep_states=0)}
study.figure(plots.traces(fits["Whole"]), "traces", "Traces of the fit to the whole record.")

# %% [markdown]
# In the maps, the panel "T50 ← AOD" shows how much an AOD anomaly of 1 adds to next month's T50
# anomaly at that place, with last month's other fields held fixed. The diagonal panels are
# persistence. Where the lower bound is red, or the upper bound blue, the interval excludes zero.

# %%
whole, whole_points = fits["Whole"].transition_map(), fits["Whole"].transition_points()
panels = {
    "Posterior mean at the centres": whole_points["mean"],
    "Posterior mean as a map": whole["mean"],
    "Lower bound (2.5%)": whole["lower"],
    "Upper bound (97.5%)": whole["upper"],
}
study.figure(
    plots.transition(panels),
    "whole_record",
    "A over the whole record. Each panel is target ← source, a month earlier.",
)

# %% [markdown]
# ## Before and after

# %%
periods = {name: (timeline.select(y, window), model, priors) for name, window in windows.items()}
fits |= study.fit_all(periods, keep_states=0)
titles = {period: f"{period}: {first} to {last}" for period, (first, last) in windows.items()}
maps = {titles[period]: fits[period].transition_map() for period in windows}
points = {titles[period]: fits[period].transition_points() for period in windows}

study.figure(
    plots.transition({title: summary["mean"] for title, summary in maps.items()}),
    "means_as_maps",
    f"Posterior mean of A before and after {timeline.name}. Each panel is target ← source, a month "
    "earlier (paper, Figure 4).",
    key=True,
)
study.figure(
    plots.transition({title: summary["mean"] for title, summary in points.items()}),
    "means_as_points",
    "The same means at the centres of the basis functions (paper, Appendix C).",
)

# %% [markdown]
# A mean map always shows some pattern, even where there is only noise. The intervals say how much
# of it to believe.

# %%
for form, summaries, source in (("maps", maps, " (paper, Figure 5)"), ("points", points, "")):
    panels = {
        f"{title}, {bound} bound": summary[bound]
        for title, summary in summaries.items()
        for bound in ("lower", "upper")
    }
    study.figure(
        plots.transition(panels),
        f"intervals_as_{form}",
        f"95% intervals of A before and after {timeline.name}, as {form}{source}.",
        key=form == "maps",
    )

# %% [markdown]
# ## In numbers
#
# We average each block over the basis functions, draw by draw, so that the average has an interval
# of its own. We also count the centres whose own interval excludes zero. For a cross term that is
# truly zero, chance would make that very roughly 5% of them.


# %%
def interval(draws: xr.DataArray, sign: str = "") -> str:
    lower, upper = draws.quantile([0.025, 0.975]).values
    return f"{draws.mean():{sign}z.2f} ({lower:{sign}z.2f} to {upper:{sign}z.2f})"


blocks = {f"{t} ← {s}": {"target": t, "source": s} for t in y for s in y}
averages = {period: fit.posterior.A.mean("basis") for period, fit in fits.items()}
shuffled = np.random.default_rng(seed).permutation(averages["Before"].values, axis=1)
averages["Change"] = averages["After"] - shuffled
excluding = {}
for period, fit in fits.items():
    summary = fit.transition_points()
    excluding[period] = ((summary["lower"] > 0) | (summary["upper"] < 0)).mean("basis")

table = pd.DataFrame(
    {"Block": name}
    | {period: interval(average.sel(block)) for period, average in averages.items()}
    | {
        "Centres that exclude 0": " / ".join(
            f"{share.sel(block):.0%}" for share in excluding.values()
        )
    }
    for name, block in blocks.items()
)
study.table(
    table.set_index("Block"),
    "blocks",
    "A averaged over the basis functions, with 95% intervals, and the share of centres whose "
    "interval excludes zero (whole / before / after).",
    key=True,
)

# %%
variances = pd.DataFrame(
    {
        "Field": field,
        "Period": period,
        "τ²": interval(fit.posterior.tau2.sel(field=field)),
        "σ², median month": fit.posterior.sigma2.sel(field=field).median().item(),
    }
    for field in y
    for period, fit in fits.items()
)
study.table(variances.set_index("Field"), "variances", "Innovation and noise variances.", key=True)

# %% [markdown]
# The two periods have independent posteriors, so subtracting their draws gave draws of the change.
# We shuffled one set first, because two fits with the same seed share their random numbers.

# %%
for field in y:
    own = {name: average.sel(target=field, source=field) for name, average in averages.items()}
    study.finding(
        f"The month-to-month persistence of {field} averaged {own['Before'].mean():.2f} before "
        f"{timeline.name} and {own['After'].mean():.2f} after: a change, with its 95% interval, of "
        f"{interval(own['Change'], '+')}."
    )

# %% [markdown]
# **Do not read an effect off the cross terms.** Their intervals treat places as more independent
# than they are. A *placebo* shows this: move AOD by years, so that it can have caused nothing, and
# fit again. On MERRA-2, the interval for T50 ← AOD still excluded zero for 3 placebos of 8, and for
# 2 of the 8 in `benchmarks/events.py`. The rise in AOD's persistence passes its own check there: no
# date in the quiet years gives a change half as large.
#
# A third thing that moves two fields with a delay between them, such as El Niño, would also show up
# as a cross term. Notebook 11 controls for that, and gives an interval that answers to placebos.
#
# ## Exercises
#
# **1.** In MERRA-2, the paper finds persistence strongest near the equator; other data need not
# agree. Compare the own terms within 30° of the equator with those beyond 55°.
#
# **2.** With 41 months, the prior matters. Refit the earlier period with the own terms' prior mean
# at 0 instead of 1. How far does persistence move?
#
# ### Solutions
#
# **1.** Average each draw over the two zones, then summarise.

# %%
A = fits["Whole"].posterior.A
zones = {"tropics": abs(A.basis_lat) <= 30, "poles": abs(A.basis_lat) >= 55}
for field in y:
    own_term = A.sel(target=field, source=field)
    found = [
        f"{name} {interval(own_term.where(zone).mean('basis'))}"
        for name, zone in zones.items()
        if zone.any()
    ]
    print(f"{field}: {'; '.join(found) or 'these data reach neither zone'}")

# %% [markdown]
# **2.** Every coefficient is pulled the same way, so the pull does not average out over the map.
# Compare the shift with the width of the intervals above. Both periods are pulled the same way, so
# part of the pull cancels in the *change* between them.

# %%
earlier = timeline.select(y, windows["Before"])
sceptical = study.fit(
    "Before, prior mean 0", earlier, model, replace(priors, own_mean=0), keep_states=0
)
for field in y:
    block = {"target": field, "source": field}
    moved = sceptical.posterior.A.sel(block).mean()
    print(f"{field}: {averages['Before'].sel(block).mean():.2f} becomes {moved:.2f}")

# %% [markdown]
# ## What you learned
#
# - Own terms measure persistence, and cross terms what one field adds to the forecast of another.
# - Read a map of means together with its intervals, and remember how many intervals you looked at.
# - The cross terms' intervals fail placebos, so they cannot show an effect.
# - Short periods lean on the prior. Notebook 7 asks whether the cross terms improve predictions.
