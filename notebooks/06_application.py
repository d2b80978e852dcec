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
# - **Time.** 20 minutes to read; about 30 seconds to run with the `quick` profile.
#
# The model holds $A$ fixed in time. To ask whether the eruption changed it, the paper fits two
# separate periods: the 41 months before June 1991 and the 42 months after. The anomalies are
# computed once, from the whole record, so that both periods are on the same scale.
#
# To save time, the `quick` profile uses level 2 (42 basis functions) where the paper uses level 3
# (162). Its maps are therefore smoother. The `paper` profile has the paper's sizes.

# %% tags=["parameters"]
# The data
data = "synthetic"  # or "paper", or netCDF or CSV files, a folder or a glob
variables = None  # the fields to use; None takes all
pressure = None  # hPa, for a variable on several levels
member = None  # for a variable with several ensemble members
missing = None  # codes for missing values; None guesses them, and [] keeps every value
min_valid = 0.5  # the share of a month's steps, or of a cell's area, that a mean needs
n_lat = 24  # rows of the grid that the fields are averaged onto
n_lon = 48  # its columns; a region gets about as many cells
base_period = None  # the years that count as normal, such as ("1986-01", "1990-12"); None is all
event = None  # its month, such as "1982-04"; None takes Pinatubo

# The periods
before = None  # such as ("1988-01", "1991-05"); None takes the 41 months before the event
after = None  # None takes the 42 months after it

# The model
level = None  # how fine the paper's basis is, from 1 to 5; None takes the profile's
kappa = 2.0  # smaller values tie neighbouring basis functions more closely
overlap = 2.5  # how far each basis function reaches, in spacings of their centres
estimate_kappa = False  # True estimates kappa, with a prior around the value above
transition = "full"  # the blocks of A; or "diagonal", "lower", "identity", or ["T50 <- AOD"]

# The priors. Each may be a dict by field or by block, such as {"own": 0.25, "T50 <- AOD": 0.1}
learn_prior = False  # True learns from the data how much each block of A varies over the map
lam = 0.25  # variance of each element of A, or with learn_prior of each block's level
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
warmup = None  # sweeps thrown away at the start of each; None takes the profile's
draws = None  # sweeps kept; None takes the profile's, and more if the chains need them
engine = "auto"  # how the states are drawn: "ffbs", "cg", or the faster
seed = 0  # fixes every random number

# The run
profile = "quick"  # how much work is done: "smoke", "quick" or "paper"
out = "../reports/lab"  # where figures, tables and fits are kept
jobs = None  # chains run at once; None uses every core
scheduler = None  # the address of a dask scheduler to run them on
progress = True  # whether to show progress bars

# %% tags=["setup"] jupyter={"source_hidden": true}
from dataclasses import replace

import numpy as np
import pandas as pd

import stdm
from stdm import plots
from stdm.runner import Study, Timeline, with_interval

study = Study(
    "06_application", profile, out, seed=seed, jobs=jobs, scheduler=scheduler, progress=progress,
    level=level, chains=chains, warmup=warmup, draws=draws, engine=engine,
)  # fmt: skip
study.note_warnings()
sampling = study.sampling
level = study.profile.level

# %% [markdown]
# We open the *fields* (the mapped variables) and turn them into anomalies, as in notebook 1.
# `study.open` calls `stdm.open_fields`, and records for the report what was read.

# %%
fields = study.open(data, variables, pressure, member, missing=missing, min_valid=min_valid)
y = stdm.anomalies(stdm.coarsen(fields, n_lat, n_lon, min_valid=min_valid), base_period)

# %% [markdown]
# Next come the model and its priors. In $A$, an *own term* is a field's coefficient on its own
# past, and a *cross term* is its coefficient on another field's. The set-up cell supplies the
# basis's `level`, and the sampler's options in `sampling`.

# %%
options = {"overlap": overlap, "estimate_kappa": estimate_kappa, "learn_prior": learn_prior}
model = stdm.Model.paper(level, kappa, transition, **options).for_region(y)
priors = stdm.Priors(
    m0=m0, C0=C0, a_sigma=a_sigma, b_sigma=b_sigma, a_tau=a_tau, b_tau=b_tau,
    lam=lam, own_mean=own_mean, cross_mean=cross_mean,
)  # fmt: skip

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
# valid intervals. So expect a similar pattern from the full model, but larger own terms.

# %%
K, M, T = model.size, len(y), y.sizes["time"]
phi = model.basis(*np.meshgrid(y.lon, y.lat))  # (N, K)
stacked = y.fillna(0).to_dataarray()  # (field, time, lat, lon)
maps = stacked.values.reshape(M, T, -1)  # (M, T, N)
ridge = np.linalg.solve(phi.T @ phi + 0.01 * np.eye(K), phi.T)  # (K, N)
alpha = maps @ ridge.T  # (M, T, K)

estimates = np.empty((K, M, M))
for k in range(K):
    last_month, this_month = alpha[:, :-1, k].T, alpha[:, 1:, k].T  # each (T - 1, M)
    slopes = np.linalg.lstsq(last_month, this_month)[0]  # (source, target)
    estimates[k] = slopes.T

rough = pd.DataFrame(estimates.mean(axis=0), list(y), [f"← {source}" for source in y])
study.table(
    rough.rename_axis("Target"),
    "least_squares",
    "Least-squares estimates of A, averaged over the basis functions.",
    digits=2,
)

# %% [markdown]
# ## The whole record
#
# Check the chains before reading anything from them: R-hat should be at most 1.05, the effective
# sample size at least 100, and the traces should overlap without drifting.

# %%
whole = stdm.fit(y, model, priors, keep_states=0, **sampling)
study.figure(plots.traces(whole), "traces", "Traces of the fit to the whole record.")

# %% [markdown]
# In the maps, the panel "T50 ← AOD" shows how much an AOD anomaly of 1 adds to next month's T50
# anomaly at that place, with last month's other fields held fixed. The diagonal panels are
# persistence. Where the lower bound is red, or the upper bound blue, the interval excludes zero.

# %%
A_map = whole.transition_map()
panels = {
    "Posterior mean at the centres": whole.transition_points()["mean"],
    "Posterior mean as a map": A_map["mean"],
    "Lower bound (2.5%)": A_map["lower"],
    "Upper bound (97.5%)": A_map["upper"],
}
study.figure(
    plots.transition(panels),
    "whole_record",
    "A over the whole record. Each panel is target ← source, a month earlier.",
)

# %% [markdown]
# ## Before and after
#
# `timeline` counts months from the event, and keeps a window inside the data. For Pinatubo, the
# first selection is just `y.sel(time=slice("1988-01", "1991-05"))`. `stdm.fit_many` runs several
# fits side by side.

# %%
timeline = Timeline.of(y, event)
windows = {"Before": timeline.window(-41, -1, before), "After": timeline.window(1, 42, after)}
y_before = timeline.select(y, windows["Before"])
y_after = timeline.select(y, windows["After"])

earlier, later = stdm.fit_many([y_before, y_after], model, priors=priors, keep_states=0, **sampling)

# %%
as_maps, as_points = {}, {}
for period, fit in {"Before": earlier, "After": later}.items():
    first, last = windows[period]
    as_maps[f"{period}: {first} to {last}"] = fit.transition_map()
    as_points[f"{period}: {first} to {last}"] = fit.transition_points()

study.figure(
    plots.transition_means(as_maps),
    "means_as_maps",
    f"Posterior mean of A before and after {timeline.name}. Each panel is target ← source, a month "
    "earlier (paper, Figure 4).",
    key=True,
)
study.figure(
    plots.transition_means(as_points),
    "means_as_points",
    "The same means at the centres of the basis functions (paper, Appendix C).",
)

# %% [markdown]
# A mean map always shows some pattern, even where there is only noise. The intervals say how much
# of it to believe.

# %%
caption = f"95% intervals of A before and after {timeline.name} (paper, Figure 5)."
study.figure(plots.transition_bounds(as_maps), "intervals_as_maps", caption, key=True)
study.figure(plots.transition_bounds(as_points), "intervals_as_points", "The same at the centres.")

# %% [markdown]
# ## In numbers
#
# We average each block over the basis functions, draw by draw, so that the average has an interval
# of its own. The two periods have independent posteriors, so subtracting a draw of one from a draw
# of the other gives a draw of the change. `stdm.change_draws` pairs them at random.
#
# We also count the centres at which the interval excludes zero. For a cross term that is truly
# zero, chance would make that very roughly 5% of them.

# %%
fits = {"Whole": whole, "Before": earlier, "After": later}
drawn = {period: fit.posterior.A for period, fit in fits.items()}  # (chain, draw, ..., basis)
drawn["Change"] = stdm.change_draws(earlier, later)
averages = {period: stdm.summarise_draws(A.mean("basis")) for period, A in drawn.items()}

at_centres = whole.transition_points()
excludes_zero = (at_centres["lower"] > 0) | (at_centres["upper"] < 0)  # (target, source, basis)

rows = []
for target in y:
    for source in y:
        block = {"target": target, "source": source}
        row = {"Block": f"{target} ← {source}"}
        for period, summary in averages.items():
            row[period] = with_interval(summary.sel(block))
        row["Centres that exclude 0"] = f"{excludes_zero.sel(block).mean():.0%}"
        rows.append(row)
study.table(
    pd.DataFrame(rows).set_index("Block"),
    "blocks",
    "A averaged over the basis functions, with 95% intervals. The last column is for the whole "
    "record.",
    key=True,
)

# %%
rows = []
for field in y:
    for period, fit in fits.items():
        posterior = fit.posterior.sel(field=field)
        tau2 = with_interval(stdm.summarise_draws(posterior.tau2))
        rows.append([field, period, tau2, posterior.sigma2.median().item()])
table = pd.DataFrame(rows, columns=["Field", "Period", "τ²", "σ², median month"])
study.table(table.set_index("Field"), "variances", "Innovation and noise variances.", key=True)

# %% [markdown]
# $\tau^2$ can exceed 1, though the anomalies have variance 1. Detail near the limit of the basis
# takes large weights that nearly cancel, and $\tau^2$ is estimated from the weights.

# %%
field = "AOD" if "AOD" in y else list(y)[0]
own = {period: summary.sel(target=field, source=field) for period, summary in averages.items()}
study.answer(
    "How long does an anomaly last?",
    f"In the paper's model, about {own['Before']['mean']:.0%} of an anomaly in {field} was left a "
    f"month later before {timeline.name}, and about {own['After']['mean']:.0%} afterwards. That is "
    "one rate for patterns of all sizes: a planet-wide one can last much longer.",
    figure="means_as_maps",
)
study.finding(
    f"After {timeline.name}, the persistence of {field} changed by "
    f"{with_interval(own['Change'], sign=True)}."
)

# %% [markdown]
# **Do not read an effect off the cross terms.** Their intervals treat places as more independent
# than they are. A *placebo test* shows this. We shift the AOD record by some years, so that it
# cannot have caused anything, and fit again. Each shifted record is a *placebo*. In separate tests
# on MERRA-2, the interval for T50 ← AOD still excluded zero for 2 of 8 placebos. The change in
# AOD's persistence did pass a similar check, with shorter windows of two years: it rose by 0.23 at
# the eruption, and changed by at most 0.08 at five dates in years without one.
#
# A third variable that moves two fields with a delay between them, such as El Niño, would also show
# up as a cross term. Notebook 11 controls for that, and takes its interval from a placebo test.
#
# ## How well does it predict?
#
# To choose between settings, ask how well each predicts months that it has not seen. `stdm.compare`
# takes the fit to the earlier period, and predicts each later month from the months before it.
# Notebook 8 explains the scores. `stdm run 06 --sweep lam 0.01 0.25 4` sets those of several runs
# side by side.

# %%
try:
    scores = stdm.compare({"This fit": earlier}, y)
except stdm.InputError as reason:  # no month follows the earlier period, or the basis is too large
    print(f"No score. {reason}")
else:
    study.score(scores, f"Predictions one month ahead, for {scores.attrs['months']}.")

# %% [markdown]
# ## Exercises
#
# **1.** In MERRA-2, the paper finds persistence strongest near the equator. That need not hold for
# every field or period. Compare the own terms within 30° of the equator with those beyond 55°.
#
# **2.** With 41 months, the prior matters. Refit the earlier period with the own terms' prior mean
# at 0 instead of 1. How far does persistence move?

# %% [markdown] jp-MarkdownHeadingCollapsed=true
# ### Solution 1

# %% [markdown]
# Average each draw over the two zones, then summarise.

# %%
A = whole.posterior.A
zones = {"Tropics": abs(A.basis_lat) <= 30, "Poles": abs(A.basis_lat) >= 55}
for name, zone in zones.items():
    if not zone.any():
        print(f"{name}: these data do not reach them.")
        continue
    summary = stdm.summarise_draws(A.where(zone).mean("basis"))
    for field in y:
        print(f"{name}, {field}: {with_interval(summary.sel(target=field, source=field))}")

# %% [markdown] jp-MarkdownHeadingCollapsed=true
# ### Solution 2

# %% [markdown]
# Every coefficient is pulled the same way, so the pull does not average out over the map. Compare
# the shift with the width of the intervals above. Both periods are pulled the same way, so part of
# the pull cancels in the *change* between them.
#
# `replace` copies an object, with some of its settings changed.

# %%
sceptical = stdm.fit(y_before, model, replace(priors, own_mean=0), keep_states=0, **sampling)
for field in y:
    block = {"target": field, "source": field}
    usual = earlier.posterior.A.sel(block).mean()
    moved = sceptical.posterior.A.sel(block).mean()
    print(f"{field}: {usual:.2f} becomes {moved:.2f}")

# %% [markdown]
# ## What you learned
#
# - Own terms measure persistence, and cross terms what one field adds to the forecast of another.
# - Read a map of means together with its intervals, and remember how many intervals you looked at.
# - The cross terms' intervals exclude zero too often in placebo tests, so they cannot show an
#   effect.
# - Estimates from short periods depend on the prior. Notebook 7 asks whether the cross terms
#   improve predictions.
