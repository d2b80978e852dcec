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
# # 8. The prior playground
#
# - **Aim.** See what the priors claim before any data, and how much the results depend on them.
# - **Prerequisites.** Notebook 6. The controls need JupyterLab (`make lab`); the rest runs
#   anywhere.
# - **Time.** 20 minutes to play; about 30 seconds to run.
#
# The model has three priors that you might argue with:
#
# | Prior | Settings | The paper's choice |
# |---|---|---|
# | Each element of $A$ is normal | `own_mean`, `cross_mean`, variance `lam` | 1, 0 and 0.25 |
# | $\tau^2$ is inverse-gamma | `a_tau`, `b_tau` | 1 and 1 |
# | $\sigma^2_t$ is inverse-gamma | `a_sigma`, `b_sigma` | 1 and 1 |
#
# A *field* is a mapped variable. An *own term* of $A$ is a field's coefficient on its own past, and
# a *cross term* is its coefficient on another field's.
#
# From notebook 4, $IG(a, b)$ acts like $2a$ imaginary values whose squares add up to $2b$. A small
# $a$ does not make it harmless: $b = 1$ is a lot where the real sum of squares is small.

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

# The playground
playground_level = 2  # how fine the paper's basis is; coarse, so that a refit takes a moment
source = None  # the field that the event changed; None takes AOD, or else the first
target = None  # the field that may respond; None takes T50, or else the last

# The model
kappa = 2.0  # smaller values tie neighbouring basis functions more closely

# The priors
lam = 0.25  # variance of each element of A
own_mean = 1.0  # mean of A's own terms
cross_mean = 0.0  # mean of A's cross terms
a_tau = 1.0  # shape of the inverse-gamma prior of tau2, the variance of the innovations
b_tau = 1.0  # its scale
a_sigma = 1.0  # shape of the inverse-gamma prior of sigma2, the variance of the noise
b_sigma = 1.0  # its scale

# Chance
seed = 0  # fixes every random number

# The run
profile = "quick"  # how much work is done: "smoke", "quick" or "paper"
out = "../reports/lab"  # where figures, tables and fits are kept
jobs = None  # chains run at once; None uses every core
progress = True  # False where nobody is watching: the controls are then left out

# %% tags=["setup"] jupyter={"source_hidden": true}
from dataclasses import replace

import numpy as np
import pandas as pd
from IPython.display import display

import stdm
from stdm import plots
from stdm.runner import Study, Timeline
from stdm.runner.playground import Playground

study = Study("08_prior_playground", profile, out, seed=seed, jobs=jobs, progress=progress)
study.note_warnings()
sampling = study.short_sampling

# %% [markdown]
# We open the fields and make anomalies, as in notebook 1. `study.open` and `study.coarsen` call
# `stdm.open_fields` and `stdm.coarsen`, and keep their notes for the report. The model is the
# paper's, on a coarse basis so that it refits quickly. The sampler's options, `sampling`, come from
# the set-up cell.

# %%
fields = study.open(data, variables, pressure, member, missing=missing, min_valid=min_valid)
fields = study.coarsen(fields, n_lat, n_lon, min_valid)
y = stdm.anomalies(fields, base_period)

global_model = stdm.Model.paper(playground_level, kappa)
model = global_model.for_region(y)
settings = {"lam": lam, "own_mean": own_mean, "cross_mean": cross_mean}
settings |= {"a_tau": a_tau, "b_tau": b_tau, "a_sigma": a_sigma, "b_sigma": b_sigma}
priors = stdm.Priors(**settings)

# %% [markdown]
# ## What the priors predict
#
# A *prior predictive draw* is a data set made from the priors alone: draw the parameters, then run
# the model. If such data look nothing like anomalies, the priors do not say what we believe. Here
# is the size of the simulated field, month by month, under our priors and under tighter ones,
# centred on less persistence.


# %%
def size_of_prior_draw(priors: stdm.Priors, rng: np.random.Generator) -> np.ndarray:
    """(T,) the logarithm of the sd of the first field's map, month by month."""
    M, K, T = len(y), global_model.size, 36
    mean = priors.transition_mean(M)[:, :, None]  # (M, M, 1)
    A = rng.normal(mean, np.sqrt(priors.lam), (M, M, K))
    tau2 = priors.b_tau / rng.gamma(priors.a_tau, size=M)
    sigma2 = priors.b_sigma / rng.gamma(priors.a_sigma, size=(T, M))
    simulation_seed = rng.integers(2**32)
    drawn = stdm.simulate(global_model, A, tau2, sigma2, months=T, spin_up=0, seed=simulation_seed)
    return np.log10(drawn.Y1.std(["lat", "lon"]).values)


rng = np.random.default_rng(seed)
tighter = stdm.Priors(lam=0.02, own_mean=0.5)
sizes = {}
for title, chosen in {"Our priors": priors, "Tighter": tighter}.items():
    paths = {f"Draw {n + 1}": size_of_prior_draw(chosen, rng) for n in range(5)}
    sizes[f"{title}: log₁₀ of the map's sd"] = pd.DataFrame(paths, range(1, 37))
study.figure(
    plots.lines(sizes, "Month", columns=2, reference=0),
    "prior_predictive",
    "Five prior predictive draws under each prior. Standardised anomalies would stay near 0.",
    simulated=True,
)

# %% [markdown]
# With a mean of 1, half of the own terms exceed 1, and a weight that is multiplied by more than 1
# every month explodes. The paper's prior is not a description of the atmosphere. It is meant to be
# overruled by the data, and the question is whether it is.
#
# ## The controls
#
# The controls offer three `periods`: before the event, after it, and the whole record. They also
# show the event's effect on one field, the `target`, through another, the `source`. `event_options`
# describes that effect, with the band of latitude to average over (the tropics, if the data cover
# them). It is None if the data cannot give an estimate.

# %%
source = study.field(fields, source, "AOD", otherwise=0)
target = study.field(fields, target, "T50", otherwise=-1)
timeline = Timeline.of(fields, event)
periods = {
    "Before": timeline.window(-41, -1),
    "After": timeline.window(1, 42),
    "Whole": timeline.window(-12_000, 12_000),  # cut down to the months that the data have
}
event_options = None  # the event's effect needs two fields, and a year on each side
if source != target and timeline.holds(-12, 14):
    event_options = {"source": source, "target": target, "event": timeline.label}
    event_options["lat"] = study.band(fields[target])

# %% [markdown]
# Move a control, and the model is refitted and redrawn. *Pin* a result to keep it for comparison.
# The command underneath repeats your choice with full-length chains. Some things to try:
#
# - Shrink λ until the own terms follow the prior instead of the data.
# - Raise `b (σ²)`. Then do the same with `b (τ²)`. Which variance follows its prior sooner?
# - Switch between the periods, and see whether the difference survives a change of prior.
# - Choose the *climate model*, which notebook 9 builds for fields in their physical units. Its $A$
#   varies with latitude only, so each value is estimated from far more data. How much less does λ
#   move it?
# - Watch the last chart, which is the event's effect as notebook 11 estimates it. Only the prior of
#   $A$ enters. The full run takes the interval from a *placebo test*, which repeats the analysis
#   with the source moved in time. That is skipped here, so the interval is too narrow.

# %%
# The data options, which the command under the controls must repeat.
rerun = {"data": data, "variables": variables, "pressure": pressure, "member": member}
rerun |= {"n_lat": n_lat, "n_lon": n_lon, "base_period": base_period, "event": event}
rerun |= {"missing": missing, "min_valid": min_valid}

if progress:
    start = {"level": playground_level, "kappa": kappa, **settings}
    playground = Playground(y, periods, rerun, seed, fields=fields, question=event_options, **start)
    display(playground.widget)
else:
    print("The controls appear here when this notebook is run in JupyterLab.")

# %% [markdown]
# ## A sensitivity sweep
#
# Now we do the same experiment systematically: change one setting at a time, and refit the months
# before the event. `stdm run 06 --sweep lam 0.01 0.25 4` does this with whole reports. These fits
# take the playground's coarse basis in every profile, so their numbers can differ from notebook
# 6's.

# %%
earlier = timeline.select(y, periods["Before"])
trials = {
    "Our priors": priors,
    "lam = 0.01": replace(priors, lam=0.01),
    "lam = 4": replace(priors, lam=4),
    "own_mean = 0": replace(priors, own_mean=0),
    "b_tau = 100": replace(priors, b_tau=100),
    "b_sigma = 100": replace(priors, b_sigma=100),
}
requests = [{"y": earlier, "priors": trial} for trial in trials.values()]
results = stdm.fit_many(requests, model, keep_states=0, **sampling)
fits = dict(zip(trials, results, strict=True))

study.figure(
    plots.prior_and_posterior(fits["Our priors"]),
    "prior_and_posterior",
    "Prior and posterior, pooled over fields and places. The posterior's width therefore includes "
    "real differences between them, and can have a peak for each field. The last panel is one "
    "chain's trace.",
)

# %% [markdown]
# The table gives a few averages from each fit. Its last column is the number that notebook 11 is
# about: how much the event changed the target, in the target's own units, without allowing for
# other causes such as El Niño. It uses the whole record, and only the prior of $A$, so the last two
# rows should match the first.

# %%
rows = {}
for name, fit in fits.items():
    A = fit.posterior.A.mean(["chain", "draw", "basis"]).values  # (M, M)
    rows[name] = {
        "Own terms": A.diagonal().mean(),
        "τ²": fit.posterior.tau2.mean().item(),
        "σ²": fit.posterior.sigma2.median().item(),
    }
    if event_options:
        effect = stdm.event_effect(
            fields, **event_options, priors=trials[name], placebos=0, **sampling
        )
        rows[name][f"Effect on {target}"] = effect["mean"].item()

sensitivity = pd.DataFrame(rows).T.rename_axis("Setting")
caption = "Posterior averages, with one prior setting changed at a time."
study.table(sensitivity, "sensitivity", caption, key=True)

persistence = sensitivity["Own terms"]
shift = persistence - persistence["Our priors"]
strongest = shift.abs().idxmax()
study.finding(
    f"Before {timeline.name}, persistence averages {persistence['Our priors']:.2f}. Of the prior "
    f"changes tried, {strongest} moves it most, by {shift[strongest]:+.2f}."
)

# %% [markdown]
# ## Exercises
#
# **1.** The dynamics are *stable*, so that disturbances die away, if at every basis function the
# $M \times M$ matrix of coefficients has all its eigenvalues below 1 in absolute value. With one
# field, that is $|A| < 1$. At what share of the basis functions does the prior expect that? And the
# posterior?
#
# **2.** Use the conditional of $\sigma^2_t$ from notebook 4 to predict its rise when `b_sigma` goes
# up to 100. Compare with the table.

# %% [markdown] jp-MarkdownHeadingCollapsed=true
# ### Solution 1

# %% [markdown]
# Draw many such matrices from the prior. `fit.stability()` gives the posterior's answer.

# %%
M = len(y)
matrices = rng.normal(priors.transition_mean(M), np.sqrt(lam), (5000, M, M))
largest = abs(np.linalg.eigvals(matrices)).max(axis=1)  # (5000,)
a_priori = np.mean(largest < 1)
a_posteriori = fits["Our priors"].stability().probability_by_basis.mean()
print(f"Prior: {a_priori:.0%}. Posterior: {a_posteriori:.0%}.")

# %% [markdown] jp-MarkdownHeadingCollapsed=true
# ### Solution 2

# %% [markdown]
# The mean of $IG(a + n/2, \, b + S/2)$ is about $(2b + S) / n$, so it rises by twice the change in
# $b$ over $n$. The real rise is a little larger, because the states then fit less closely.

# %%
n_observed = earlier.to_dataarray().notnull().sum(["lat", "lon"]).median()
rise = sensitivity["σ²"]["b_sigma = 100"] - sensitivity["σ²"]["Our priors"]
print(f"Predicted {2 * (100 - b_sigma) / n_observed:.2f}, found {rise:.2f}")

# %% [markdown]
# ## What you learned
#
# - Simulating from the priors shows what they really claim.
# - A prior matters in proportion to how little the data say: few months for $A$, and a small sum of
#   squares for a variance.
# - Report a result together with how far reasonable priors move it.
