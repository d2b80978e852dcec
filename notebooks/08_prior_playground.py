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
# - **Time.** 20 minutes to play; about 20 seconds to run.
#
# The model has three priors that you might argue with:
#
# | Prior | Settings | The paper's choice |
# |---|---|---|
# | Each element of $A$ is normal | `own_mean`, `cross_mean`, variance `lam` | 1, 0 and 0.25 |
# | $\tau^2$ is inverse-gamma | `a_tau`, `b_tau` | 1 and 1 |
# | $\sigma^2_t$ is inverse-gamma | `a_sigma`, `b_sigma` | 1 and 1 |
#
# From notebook 4, $IG(a, b)$ acts like $2a$ imaginary values whose squares add up to $2b$. A small
# $a$ does not make it harmless: $b = 1$ is a lot where the real sum of squares is small.

# %% tags=["parameters"]
data = "synthetic"  # or "paper", or netCDF or CSV files, a folder or a glob
variables = None  # the fields to use; None takes all
pressure = None  # hPa, for a variable on several levels
member = None  # for a variable with several ensemble members
n_lat = 24
n_lon = 48
base_period = None  # ("1986-01", "1990-12"), say; None takes every month
event = None  # "1982-04", say; None takes Pinatubo
kappa = 2.0
a_sigma = 1.0
b_sigma = 1.0
a_tau = 1.0
b_tau = 1.0
lam = 0.25
own_mean = 1.0
cross_mean = 0.0
playground_level = 2  # coarse, so that a refit takes a moment
seed = 0
jobs = None
progress = True  # False where nobody is watching: the controls are then left out
profile = "quick"  # "smoke", "quick" or "paper"
out = "../reports/lab"  # where figures, tables and fits are kept

# %%
from dataclasses import replace

import numpy as np
import pandas as pd
from IPython.display import display

import stdm
from stdm import plots
from stdm.runner import Study, Timeline
from stdm.runner.playground import Playground

study = Study("08_prior_playground", profile, out, seed=seed, jobs=jobs, progress=progress)
fields = study.coarsen(study.open(data, variables, pressure, member), n_lat, n_lon)
y = study.anomalies(fields, base_period)
timeline = Timeline.of(y, event)
periods = {
    "Before": timeline.window(-41, -1),
    "After": timeline.window(1, 42),
    "Whole": timeline.window(-12_000, 12_000),
}
global_model = stdm.Model.paper(playground_level, kappa)
model = global_model.for_region(y)
settings = {"a_sigma": a_sigma, "b_sigma": b_sigma, "a_tau": a_tau, "b_tau": b_tau}
settings |= {"lam": lam, "own_mean": own_mean, "cross_mean": cross_mean}
priors = stdm.Priors(**settings)

# %% [markdown]
# ## What the priors predict
#
# A *prior predictive draw* is a data set made from the priors alone: draw the parameters, then run
# the model. If such data look nothing like anomalies, the priors do not say what we believe. Here
# is the size of the simulated field, month by month, under our priors and under tamer ones.


# %%
def size_of_prior_draw(priors: stdm.Priors, rng: np.random.Generator) -> np.ndarray:
    M, K, T = len(y), global_model.size, 36
    A = rng.normal(priors.transition_mean(M)[:, :, None], np.sqrt(priors.lam), (M, M, K))
    tau2 = priors.b_tau / rng.gamma(priors.a_tau, size=M)
    sigma2 = priors.b_sigma / rng.gamma(priors.a_sigma, size=(T, M))
    drawn = stdm.simulate(
        global_model, A, tau2, sigma2, months=T, spin_up=0, seed=rng.integers(2**32)
    )
    return np.log10(drawn.Y1.std(["lat", "lon"]).values)


rng, sizes = np.random.default_rng(seed), {}
for title, chosen in {"Our priors": priors, "Tamer": stdm.Priors(lam=0.02, own_mean=0.5)}.items():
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
# Move one, and the model is refitted and redrawn. *Pin* a result to keep it for comparison. The
# command underneath repeats your choice with full-length chains. Some things to try:
#
# - Shrink λ until the own terms follow the prior instead of the data.
# - Raise `b (σ²)`. Then do the same with `b (τ²)`. Which gives way first?
# - Switch between the periods, and see whether the difference survives a change of prior.

# %%
if progress:
    rerun = {"data": data, "variables": variables, "pressure": pressure, "member": member}
    rerun |= {"n_lat": n_lat, "n_lon": n_lon, "base_period": base_period, "event": event}
    playground = Playground(
        y, periods, rerun, seed, level=playground_level, kappa=kappa, **settings
    )
    display(playground.widget)
else:
    print("The controls appear here when this notebook is run in JupyterLab.")

# %% [markdown]
# ## A sensitivity sweep
#
# The same experiment, done systematically: change one setting at a time, and refit the months
# before the event. `stdm run 06 --sweep lam 0.01 0.25 4` does this with whole reports.

# %%
earlier = timeline.select(y, periods["Before"])
changes = {"lam": (0.01, 4), "own_mean": (0,), "b_tau": (100,), "b_sigma": (0.01, 100)}
requests = {"Our priors": (earlier, model, priors)}
for name, values in changes.items():
    requests |= {f"{name} = {v}": (earlier, model, replace(priors, **{name: v})) for v in values}
fits = study.fit_all(requests, keep_states=0)

study.figure(
    plots.prior_and_posterior(fits["Our priors"]),
    "prior_and_posterior",
    "Prior and posterior, pooled over fields and places. The posterior's width therefore includes "
    "real differences between them.",
)


# %%
def headline(fit: stdm.Fit) -> dict[str, float]:
    A = fit.posterior.A.mean(["chain", "draw", "basis"]).values
    variances = {"τ²": fit.posterior.tau2.mean().item(), "σ²": fit.posterior.sigma2.median().item()}
    return {"Own terms": A.diagonal().mean(), **variances}


sensitivity = pd.DataFrame({name: headline(fit) for name, fit in fits.items()}).T
study.table(
    sensitivity.rename_axis("Setting"),
    "sensitivity",
    "Posterior averages over fields and places, with one prior setting changed at a time.",
    key=True,
)
shift = sensitivity["Own terms"] - sensitivity["Own terms"].iloc[0]
study.finding(
    f"Before {timeline.name}, persistence averages {sensitivity['Own terms'].iloc[0]:.2f}. Of the "
    f"prior changes tried, {shift.abs().idxmax()} moves it most, by "
    f"{shift[shift.abs().idxmax()]:+.2f}."
)

# %% [markdown]
# ## Exercises
#
# **1.** The dynamics are *stable*, so that disturbances die away, if at every basis function the
# $M \times M$ matrix of coefficients has all its eigenvalues inside the unit circle. At what share
# of the basis functions does the prior expect that? And the posterior?
#
# **2.** Use the conditional of $\sigma^2_t$ from notebook 4 to predict its rise when `b_sigma` goes
# up to 100. Compare with the table.
#
# ### Solutions
#
# **1.** `fit.stability()` gives the posterior's answer.

# %%
matrices = rng.normal(priors.transition_mean(len(y)), np.sqrt(lam), (5000, len(y), len(y)))
a_priori = (abs(np.linalg.eigvals(matrices)).max(axis=1) < 1).mean()
a_posteriori = fits["Our priors"].stability().probability_by_basis.mean()
print(f"Prior: {a_priori:.0%}. Posterior: {a_posteriori:.0%}.")

# %% [markdown]
# **2.** The mean of $IG(a + n/2, \, b + S/2)$ is about $(2b + S) / n$, so it rises by twice the
# change in $b$ over $n$. The real rise is a little larger, because the states then fit less
# closely.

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
