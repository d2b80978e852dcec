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
# # 5. The simulation study
#
# - **Aim.** Check that the sampler recovers known parameters in the paper's simulation design.
# - **Prerequisites.** Notebook 4.
# - **Time.** 20 minutes to read; about 20 seconds to run with the `quick` profile.
#
# With real data nobody knows the right answer. So we first choose the parameters, simulate from the
# model, and see whether the fit finds them. Everything in this notebook is synthetic. The design is
# the paper's: $M = 3$ *fields* (mapped variables), $N = 1152$ cells, $T = 144$ months and only
# $K = 42$ basis functions (level 2), with $\tau^2 = 5$ and $\sigma^2 = 2$ throughout, and one
# chain. The set-up cell takes the basis's `level` from the profile unless you set
# `simulation_level`, and puts the sampler's options in `sampling`.

# %% tags=["parameters"]
# Start with these. The rest can keep their defaults.
true_tau2 = 5.0  # the variance of its innovations
true_sigma2 = 2.0  # the variance of its noise
simulation_months = 144  # its length
lam = 0.25  # variance of each element of A
profile = "quick"  # how much work is done: "smoke", "quick" or "paper"

# The simulation
simulation_level = None  # how fine its basis is, from 1 to 5; None takes the profile's

# The model
kappa = 2.0  # smaller values tie neighbouring basis functions more closely

# The priors
own_mean = 1.0  # mean of A's own terms
cross_mean = 0.0  # mean of A's cross terms
a_tau = 1.0  # shape of the inverse-gamma prior of tau2, the variance of the innovations
b_tau = 1.0  # its scale
a_sigma = 1.0  # shape of the inverse-gamma prior of sigma2, the variance of the noise
b_sigma = 1.0  # its scale
m0 = 0.0  # mean of the state before the first month
C0 = 1.0  # its variance

# The chains
warmup = None  # sweeps thrown away at the start of each; None takes the profile's
draws = None  # sweeps kept; None takes the profile's, and more if the chains need them
engine = "auto"  # how the states are drawn: "ffbs", "cg", or the faster
seed = 0  # fixes every random number

# The run
out = "../reports/lab"  # where figures, tables and fits are kept
figure_format = "png"  # "pdf" or "svg" also saves each figure in that format
jobs = None  # chains run at once; None uses every core
scheduler = None  # the address of a dask scheduler to run them on
progress = True  # whether to show progress bars

# %% tags=["setup"] jupyter={"source_hidden": true}
import numpy as np
import pandas as pd
import xarray as xr

import stdm
from stdm import plots
from stdm.runner import Study, with_interval

study = Study(
    "05_simulation_study", profile, out, seed=seed, jobs=jobs, scheduler=scheduler,
    progress=progress, warmup=warmup, engine=engine, figure_format=figure_format,
)  # fmt: skip
study.note_warnings()
sampling = study.sampling | {"chains": 1, "draws": draws or study.profile.simulation_draws}
level = simulation_level or study.profile.simulation_level

# %% [markdown]
# ## The true transition matrix
#
# The blocks are chosen to try the sampler on several things: strong persistence, no effect, a weak
# negative effect, and two effects that vary with latitude $\ell$, in degrees. Rows are targets and
# columns are sources.
#
# $$
# A = \begin{pmatrix} 0.8 & 0 & 0 \\ -0.2 & 0.6 & 0.3 \, \ell / 90 \\
# 0.4 \, (1 - \sqrt{|\ell| / 90}) & -0.2 & 0.6 \end{pmatrix}
# $$

# %%
model = stdm.Model.paper(level, kappa)  # the profile sets the level
centre_lon, centre_lat = model.centres.T  # each (K,)

A = np.zeros((3, 3, model.size))  # target, source, basis function
A[0, 0], A[1, 1], A[2, 2] = 0.8, 0.6, 0.6
A[1, 0] = A[2, 1] = -0.2
A[2, 0] = 0.4 * (1 - np.sqrt(np.abs(centre_lat) / 90))
A[1, 2] = 0.3 * centre_lat / 90

y = stdm.simulate(model, A, true_tau2, true_sigma2, months=simulation_months, seed=seed)

# %% [markdown]
# `stdm.simulate` runs the evolution equation as we did in notebook 3. It drops the first 100
# months, so that the arbitrary start is forgotten, and then applies the observation equation.
#
# ## From points to maps
#
# A block $A_{ij}$ has one value at each centre $k$. To draw it as a map, we give each cell $s$ the
# average of the values around it, weighted by the basis functions:
#
# $$
# A_{ij}(s) = \frac{\sum_k \Phi_{sk} \, A_{ijk}}{\sum_k \Phi_{sk}} .
# $$
#
# We call this *projecting* onto the map. The division keeps the scale, so that a constant block
# becomes the same constant on the map.

# %%
phi = model.basis(*np.meshgrid(y.lon, y.lat))  # (N, K)
by_hand = (phi @ A[1, 2]) / phi.sum(axis=1)  # (N,)

# The same for every block. The labels attach each centre's position to the basis axis, and xr.dot
# sums over that axis, as `phi @` did.
labels = {"target": list(y), "source": list(y)}
labels |= {"basis_lon": ("basis", centre_lon), "basis_lat": ("basis", centre_lat)}
true_points = xr.DataArray(A, labels, ("target", "source", "basis"))
weights = stdm.projection_weights(model, y)  # (lat, lon, basis)
true_map = xr.dot(true_points, weights, dim="basis")
assert np.allclose(true_map.isel(target=1, source=2).values.ravel(), by_hand)
study.figure(
    plots.transition({"True A at the centres": true_points, "True A as a map": true_map}),
    "true_A",
    "The true transition matrix. Each panel is target ← source (paper, Figure 2).",
    simulated=True,
)

# %% [markdown]
# ## The fit
#
# The sampler is given only the data, the basis and the priors. In the priors, an *own term* is a
# field's coefficient in $A$ on its own past, and a *cross term* is its coefficient on another
# field's.

# %%
priors = stdm.Priors(
    m0=m0, C0=C0, a_sigma=a_sigma, b_sigma=b_sigma, a_tau=a_tau, b_tau=b_tau,
    lam=lam, own_mean=own_mean, cross_mean=cross_mean,
)  # fmt: skip
fit = stdm.fit(y, model, priors, keep_states=0, **sampling)
study.figure(plots.traces(fit), "traces", "Traces of the chain after warm-up.", simulated=True)

# %% [markdown]
# ## The variances
#
# A 95% *credible interval* runs from the 2.5% to the 97.5% quantile of the draws. Our random
# numbers are not the authors', so expect their table's pattern and widths, not its digits.
# `with_interval` prints a mean with its interval.

# %%
tau2 = fit.posterior.tau2.squeeze("layer")  # (chain, draw, field), as there is one basis
sigma2 = fit.posterior.sigma2  # (chain, draw, time, field)
chosen = {"τ²": (true_tau2, tau2)}
for month in (1, simulation_months // 2, simulation_months):
    chosen[f"σ², month {month}"] = (true_sigma2, sigma2.isel(time=month - 1))

rows = []
for name, (true, drawn) in chosen.items():
    summary = stdm.summarise_draws(drawn)  # mean, lower and upper, each (field,)
    row = {"Parameter": name, "True": true}
    for field in y:
        row[field] = with_interval(summary.sel(field=field))
    rows.append(row)
table = pd.DataFrame(rows)
study.table(
    table.set_index("Parameter"),
    "table_1",
    "Posterior means and 95% intervals of the variances (paper, Table 1).",
    key=True,
    simulated=True,
    digits=1,
)

# %% [markdown]
# For comparison, the published intervals are 0.44 to 0.45 wide for $\tau^2$, and about 0.33 wide
# for $\sigma^2$.
#
# ## Coverage
#
# *Coverage* is the share of intervals that hold the true value. For well-calibrated 95% intervals
# it is near 95%; much more means that they are needlessly wide. The paper reports 97.22% for
# $\sigma^2$, but the authors' script gets that by comparing draws with their own intervals. We
# compare with the truth.


# %%
def coverage(draws: xr.DataArray, true: float | np.ndarray, probability: float = 0.95) -> dict:
    summary = stdm.summarise_draws(draws, probability)
    lower, upper = summary["lower"].values, summary["upper"].values
    held = (lower <= true) & (true <= upper)
    return {"Intervals": held.size, "Coverage": held.mean(), "Mean width": (upper - lower).mean()}


covered = {
    "τ²": coverage(tau2, true_tau2),
    "σ²": coverage(sigma2, true_sigma2),
    "A": coverage(fit.posterior.A, A),
    "A, the two zero blocks": coverage(fit.posterior.A.isel(target=0, source=[1, 2]), 0),
}
study.table(
    pd.DataFrame.from_dict(covered, "index").rename_axis("Parameter"),
    "coverage",
    "How often the 95% intervals hold the true value.",
    key=True,
    simulated=True,
)

# %% [markdown]
# ## The transition matrix
#
# For an interval on the map, we project every draw and then take quantiles. The authors project the
# quantiles instead, which gives wider bands; exercise 1 shows why.

# %%
estimated = fit.transition_map()
panels = {
    "True": true_map,
    "Posterior mean": estimated["mean"],
    "Lower bound (2.5%)": estimated["lower"],
    "Upper bound (97.5%)": estimated["upper"],
}
study.figure(
    plots.transition(panels),
    "estimated_A",
    "The true and the estimated transition matrix, with 95% bounds (paper, Figure 3).",
    key=True,
    simulated=True,
)

points = fit.transition_points()  # the same summaries, at the centres
error = np.sqrt(np.mean((points["mean"] - true_points) ** 2))
study.finding(
    f"On synthetic data from known parameters, 95% intervals hold {covered['σ²']['Coverage']:.1%} "
    f"of the true σ² and {covered['A']['Coverage']:.1%} of the true elements of A. The posterior "
    f"mean of A is off by {error:.3f} (root mean square)."
)

# %% [markdown]
# ## A prior learned from the data
#
# The paper's prior treats the $K$ values of a block as unrelated, so the estimated maps are patchy
# even where the truth is constant. With `learn_prior=True`, each block is a level, plus a smooth
# part, plus an independent part, and the data set the variances of the last two. Notebook 8
# explains why that helps. The truth here is smooth, which suits it: where a true map has no
# smoothness at all, it does about as well as the paper's prior.

# %%
learning = stdm.Model.paper(level, kappa, learn_prior=True)
learned = stdm.fit(y, learning, priors, keep_states=0, **sampling)
panels = {
    "The paper's prior, at the centres": points["mean"],
    "The learned prior, at the centres": learned.transition_points()["mean"],
    "The paper's prior, as a map": estimated["mean"],
    "The learned prior, as a map": learned.transition_map()["mean"],
}
caption = "The posterior mean of A under each prior. The first figure shows the truth."
study.figure(plots.transition(panels), "learned_A", caption, key=True, simulated=True)

variances = learned.posterior[["smooth_variance", "independent_variance"]]
sds = np.sqrt(variances.median(["chain", "draw"])).to_dataframe()
sds.columns = ["Smooth part", "Independent part"]
caption = "The learned standard deviations. In truth, only Y2 ← Y3 and Y3 ← Y1 vary over the map."
study.table(sds, "learned_sds", caption, simulated=True)

learned_error = np.sqrt(np.mean((learned.transition_points()["mean"] - true_points) ** 2))
study.finding(
    f"With the learned prior, the error of A is {learned_error:.3f} in place of {error:.3f}, and "
    f"95% intervals hold {coverage(learned.posterior.A, A)['Coverage']:.1%} of its true elements."
)

# %% [markdown]
# ## Exercises
#
# **1.** Project the upper and lower bounds of $A$ onto the map, as the authors do. How much wider
# is that band than the interval of the mapped value?
#
# **2.** Good coverage at 95% could be luck. Check the 50% and 80% intervals of $\sigma^2$ and $A$.

# %% [markdown] jp-MarkdownHeadingCollapsed=true
# ### Solution 1

# %% [markdown]
# A cell's value averages several coefficients, whose errors partly cancel. Projecting the bounds
# assumes that they all err in the same direction at once.

# %%
projected = xr.dot(points["upper"] - points["lower"], weights, dim="basis")
proper = estimated["upper"] - estimated["lower"]
print(f"Projected bounds: {projected.mean():.2f} wide. Projected draws: {proper.mean():.2f} wide.")

# %% [markdown] jp-MarkdownHeadingCollapsed=true
# ### Solution 2

# %% [markdown]
# With a few hundred intervals, chance alone moves a coverage by about 0.05 either way.

# %%
for probability in (0.5, 0.8):
    for name, drawn, true in (("σ²", sigma2, true_sigma2), ("A", fit.posterior.A, A)):
        held = coverage(drawn, true, probability)["Coverage"]
        print(f"{probability:.0%} intervals of {name} cover {held:.2f}")

# %% [markdown]
# ## What you learned
#
# - Fitting data simulated from known parameters tests the sampler and whether the data can pin
#   those parameters down.
# - Even when the model is exactly right, the width of the intervals of the zero blocks shows how
#   large an effect can go undetected. Keep that in mind in notebook 6.
# - A prior that pools the values within a block recovers smooth maps from far less data.
# - Summaries of a derived quantity, such as a map, come from transforming each draw.
