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
# - **Aim.** See what the priors claim, how much the results depend on them, and which one is best.
# - **Prerequisites.** Notebook 6. The controls, at the end, need JupyterLab (`make lab`). The rest
#   runs anywhere.
# - **Time.** 20 minutes to play; about a minute to run.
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
# From notebook 4, $IG(a, b)$ acts like $2a$ imaginary values whose squares add up to $2b$.

# %% tags=["parameters"]
# Start with these. The rest can keep their defaults.
data = "synthetic"  # or "paper", or netCDF or CSV files, a folder or a glob
playground_level = 2  # how fine the paper's basis is; coarse, so that a refit takes a moment
lam = 0.25  # variance of each element of A
own_mean = 1.0  # mean of A's own terms

# Reading the data
variables = None  # the fields to use; None takes all
pressure = None  # hPa, for a variable on several levels
member = None  # for a variable with several ensemble members
missing = None  # codes for missing values; None guesses them, and [] keeps every value
min_valid = 0.5  # the share of a month's steps, or of a cell's area, that a mean needs
columns = None  # the roles of a table's columns, such as {"time": "WHEN"}; None infers them
places = None  # a table of the stations' lon and lat, if the data have none
n_lat = 24  # rows of the grid that the fields are averaged onto
n_lon = 48  # its columns; a region gets about as many cells
base_period = None  # the years that count as normal, such as ("1986-01", "1990-12"); None is all
event = None  # its month, such as "1982-04"; None takes Pinatubo

# The playground
source = None  # the field that the event changed; None takes AOD, or else the first
target = None  # the field that may respond; None takes T50, or else the last

# The model
kappa = 2.0  # smaller values tie neighbouring basis functions more closely

# The priors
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
figure_format = "png"  # "pdf" or "svg" also saves each figure in that format
jobs = None  # chains run at once; None uses every core
progress = True  # False where nobody is watching: the controls are then left out

# %% tags=["setup"] jupyter={"source_hidden": true}
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from IPython.display import display

import stdm
from stdm import plots
from stdm.runner import Study, Timeline, with_interval
from stdm.runner.playground import Playground

study = Study(
    "08_prior_playground", profile, out, seed=seed, jobs=jobs, progress=progress,
    figure_format=figure_format,
)  # fmt: skip
study.note_warnings()
sampling = study.short_sampling

# %% [markdown]
# We make anomalies as in notebook 1, and take the paper's model on a coarse basis so that it refits
# quickly. The sampler's options, `sampling`, come from the set-up cell.

# %%
reading = {"missing": missing, "min_valid": min_valid, "columns": columns, "places": places}
fields = study.open(data, variables, pressure, member, **reading)
fields = study.coarsen(fields, n_lat, n_lon, min_valid)
y = stdm.anomalies(fields, base_period)

global_model = stdm.Model.paper(playground_level, kappa)
settings = {"lam": lam, "own_mean": own_mean, "cross_mean": cross_mean}
settings |= {"a_tau": a_tau, "b_tau": b_tau, "a_sigma": a_sigma, "b_sigma": b_sigma}
priors = stdm.Priors(**settings)
priors.require_numbers("This lesson")  # its sliders hold one number each

# %% [markdown]
# We will fit three `periods`: before the event, after it, and all but the last two years. The
# lesson follows the link from one field, the `source`, to another, the `target`.

# %%
source = study.field(fields, source, "AOD", otherwise=0)
target = study.field(fields, target, "T50", otherwise=-1)
timeline = Timeline.of(fields, event)
periods = {"Before": timeline.window(-41, -1), "After": timeline.window(1, 42)}
if y.sizes["time"] >= 60:  # the months that are left over can score the fit
    periods["Long"] = timeline.first, y.time[-25].dt.strftime("%Y-%m").item()

# %% [markdown]
# ## What the priors predict
#
# A *prior predictive draw* is a data set made from the priors alone: draw the parameters, then run
# the model. If such data look nothing like anomalies, the priors do not say what we believe. We
# compare our priors with tighter ones.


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
# ## Why the prior is weak, and what pooling does
#
# At the paper's size, $A$ has $3 \times 3 \times 162 = 1{,}458$ elements, and the prior calls them
# independent. So nothing learned at one place helps at the next. Each element rests on its own 41
# months, which leave a standard error near $1 / \sqrt{41} = 0.16$. The prior pulls them all the
# same way, and that bias does not average out over the map.
#
# *Pooling* lets the data set the prior. Take one block with estimates $\hat{a}_k \sim N(a_k, v)$,
# and suppose $a_k \sim N(m, e^2)$. The estimates then have the mean $m$ and the variance $e^2 + v$,
# which tells us $m$ and $e^2$. The posterior mean is $m + w (\hat{a}_k - m)$, with the weight
# $w = e^2 / (e^2 + v)$. The paper's prior is the same rule with $m = 1$ and $e^2 = 0.25$, whatever
# the data say.

# %%
v = 1 / 41
for true_sd in (0.03, 0.3):
    a = rng.normal(0.4, true_sd, 162)
    a_hat = rng.normal(a, np.sqrt(v))
    m, e2 = a_hat.mean(), max(a_hat.var(ddof=1) - v, 0)
    pooled = m + e2 / (e2 + v) * (a_hat - m)
    papers = 1 + 0.25 / (0.25 + v) * (a_hat - 1)
    errors = [np.sqrt(np.mean((estimate - a) ** 2)) for estimate in (papers, pooled)]
    print(f"True sd {true_sd}: error {errors[0]:.2f} by the paper's prior, {errors[1]:.2f} pooled")

# %% [markdown]
# Pooling gains much where the block is nearly constant, and costs little where it is not.
# `learn_prior=True` does this inside the sampler, for each block. It also learns a smooth part, so
# that neighbours share more than distant places do.
#
# ## Which prior is better?
#
# Now we change one setting at a time, and refit the months before and after the event. A prior can
# be a dict by block: the one below shrinks only the cross terms. These fits take the playground's
# coarse basis in every profile, so their numbers can differ from notebook 6's.

# %%
paper = partial(stdm.Model.paper, playground_level, kappa=kappa)
trials = {
    "Our priors": (paper(), priors),
    "lam = 0.01": (paper(), replace(priors, lam=0.01)),
    "lam = 4": (paper(), replace(priors, lam=4)),
    "cross lam = 0.01": (paper(), replace(priors, lam={"own": lam, "cross": 0.01})),
    "own_mean = 0": (paper(), replace(priors, own_mean=0)),
    "kappa = 0.5": (paper(kappa=0.5), priors),
    "overlap = 1.5": (paper(overlap=1.5), priors),
    "Learned": (paper(learn_prior=True), priors),
}
requests = [{"model": model.for_region(y), "priors": chosen} for model, chosen in trials.values()]
fits = {}
for period in ("Before", "After"):
    months = timeline.select(y, periods[period])
    results = stdm.fit_many(requests, y=months, keep_states=0, **sampling)
    fits[period] = dict(zip(trials, results, strict=True))

# %% [markdown]
# The first table shows how far the setting moves the paper's findings. A narrow interval is no sign
# of a good prior, so the table cannot say which row to believe.

# %%
own, cross = {"target": source, "source": source}, {"target": target, "source": source}
rows = {}
for name in trials:
    before, after = (fits[period][name].posterior.A.mean(["chain", "draw"]) for period in fits)
    is_cross = before.target != before.source
    rows[name] = {"All cross terms, rms": np.sqrt((before**2).where(is_cross).mean()).item()}
    for block in (own, cross):
        link = f"{block['target']} ← {source}"
        rows[name][link] = before.sel(block).mean().item()
        rows[name][f"Change in {link}"] = (after - before).sel(block).mean().item()
sensitivity = pd.DataFrame(rows).T.rename_axis("Setting")
caption = f"Posterior means of A before {timeline.name}, averaged over the map, and their change."
study.table(sensitivity, "sensitivity", caption, key=True)

# %% [markdown]
# For that we need months that the fits have not seen. `stdm.compare` keeps each earlier fit's
# parameters, and predicts every later month from the months before it.
#
# - The *log score* is the log of the predictive density of a month's maps. Higher is better, and a
#   difference within two standard errors is too close to call. The finest patterns rule it.
# - RMSPE and CRPS measure each cell's error, and lower is better. The broad patterns rule them.
# - Coverage should be near 0.95. Near 1, the intervals are too wide.
#
# The scores can disagree, so read them all, and see whether the model beats the two baselines:
# predicting zero, and each cell's own AR(1). This test is a hard one, as it crosses the event.

# %%
scores = stdm.compare(fits["Before"], y)
caption = f"Predictions one month ahead, for {scores.attrs['months']}."
study.table(scores, "scores", caption, key=True)

change, ours = sensitivity[f"Change in {source} ← {source}"], scores.loc["Our priors"]
study.finding(
    f"Depending on the setting, the persistence of {source} changed by {change.min():+.2f} to "
    f"{change.max():+.2f} at {timeline.name}. The best log score on later months is that of "
    f"'{scores.log_score.idxmax()}', and ours differs from it by {ours.difference:.1f} "
    f"(standard error {ours.difference_se:.1f}). The lowest RMSPE is that of "
    f"'{scores.rmspe.idxmin()}': {scores.rmspe.min():.2f}, against {ours.rmspe:.2f}."
)

# %% [markdown]
# Here are the maps behind some of those rows, from the tightest prior to the loosest, and then the
# learned one. In the HTML book, a slider moves between them.

# %%
for name in ("lam = 0.01", "cross lam = 0.01", "Our priors", "lam = 4", "Learned"):
    A, row = fits["Before"][name].transition_map()["mean"], scores.loc[name]
    study.figure(
        plots.transition({name: A}, width=8, cross_scale=0.5),
        f"maps {name}".replace("= ", "").replace(".", " "),
        f"Posterior mean of A before {timeline.name}, with '{name}'. Its log score is "
        f"{row.log_score:.1f}, which differs from the best by {row.difference:z.1f} "
        f"(standard error {row.difference_se:.1f}). Its RMSPE is {row.rmspe:.3f}.",
        frame=name,
    )

# %% [markdown]
# ## Exercises
#
# **1.** The dynamics are *stable*, so that disturbances die away, if at every basis function the
# $M \times M$ matrix of coefficients has all its eigenvalues below 1 in absolute value. With one
# field, that is $|A| < 1$. At what share of the basis functions does the prior expect that? And the
# posterior?
#
# **2.** Under the learned prior, is the persistence of the source constant, smooth or patchy?

# %% [markdown] jp-MarkdownHeadingCollapsed=true
# ### Solution 1

# %% [markdown]
# Draw many such matrices from the prior. `fit.stability()` gives the posterior's answer.

# %%
M = len(y)
matrices = rng.normal(priors.transition_mean(M), np.sqrt(lam), (5000, M, M))
largest = abs(np.linalg.eigvals(matrices)).max(axis=1)  # (5000,)
a_priori = np.mean(largest < 1)
a_posteriori = fits["Before"]["Our priors"].stability().probability_by_basis.mean()
print(f"Prior: {a_priori:.0%}. Posterior: {a_posteriori:.0%}.")

# %% [markdown] jp-MarkdownHeadingCollapsed=true
# ### Solution 2

# %% [markdown]
# Compare the standard deviations of its two parts. An interval that reaches almost to zero means
# that the data do not need that part.

# %%
learned = fits["Before"]["Learned"].posterior.sel(own)
for part in ("smooth", "independent"):
    sd = stdm.summarise_draws(np.sqrt(learned[f"{part}_variance"]))
    print(f"The {part} part: {with_interval(sd)}")

# %% [markdown]
# ## The controls
#
# Now try your own priors. Move a control, and a *rough* picture appears at once. When the chain has
# converged, the picture is *settled* and gets a verdict from `stdm.compare`. The comparison is with
# the paper's prior, or with a result that you *pin*. Some things to try:
#
# - Shrink the own λ until the own terms follow the prior instead of the data. Is that better?
# - Pin the paper's prior, switch off the links that notebook 6 did not find, and map the
#   difference.
# - Learn the prior, and see how much less the own mean then matters.
# - Under *More settings*, raise `b (σ²)`, and then `b (τ²)`. Which variance follows its prior
#   sooner?
# - Choose the *climate model* of notebook 9, whose $A$ varies with latitude only. It takes minutes
#   to settle, may not do so on a short period, and has no score.
#
# The controls come last because they cannot respond while another cell runs. They stop working
# when the kernel restarts: choose *Run All Cells* to bring them back.

# %%
# The data options, which the command under the controls must repeat.
rerun = {"data": data, "variables": variables, "pressure": pressure, "member": member}
rerun |= {"n_lat": n_lat, "n_lon": n_lon, "base_period": base_period, "event": event}
rerun |= reading

# On request, the controls also show the event's effect on the target, as notebook 11 estimates it.
question = None  # that needs two fields, and a year on each side of the event
if source != target and timeline.holds(-12, 14):
    question = {"source": source, "target": target, "event": timeline.label}
    question["lat"] = study.band(fields[target])

if progress:
    start = {"level": playground_level, "kappa": kappa, **settings}
    playground = Playground(y, periods, rerun, seed, fields=fields, question=question, **start)
    display(playground.widget)
else:
    print("The controls appear here when this notebook is run in JupyterLab.")

# %% [markdown]
# ## What you learned
#
# - Simulating from the priors shows what they really claim.
# - With few months, the paper's prior biases $A$. Pooling within each block removes most of that.
# - Report how far reasonable priors move a result, and choose among them on unseen months.
