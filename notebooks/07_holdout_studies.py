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
# # 7. Predicting what was held out
#
# - **Aim.** Hide some of the data, predict it with three versions of the model, and score them
#   against each other, the published figures and two plain baselines.
# - **Prerequisites.** Notebook 6.
# - **Time.** 30 minutes to read; about a minute to run with the `quick` profile.
#
# The paper hides two things. One is a large block over North America, for three years after the
# eruption, in one field at a time. The other is a random tenth of the cells, for all time. It
# compares three models:
#
# | Model | Sees | Transition |
# |---|---|---|
# | Multivariate | All fields | Own and cross terms |
# | Univariate | Only the field being predicted | Own terms |
# | Random walk | Only the field being predicted | $A = I$, not estimated |
#
# We add two baselines that any model should beat: *zero*, which is the climatology, and the
# *latitude mean* of the cells still observed in the same row and month.

# %% tags=["parameters"]
data = "synthetic"  # or "paper", or netCDF or CSV files, a folder or a glob
variables = None  # the fields to use; None takes all
pressure = None  # hPa, for a variable on several levels
member = None  # for a variable with several ensemble members
n_lat = 24
n_lon = 48
base_period = None  # ("1986-01", "1990-12"), say; None takes every month
event = None  # "1982-04", say; None takes Pinatubo
box_lon = None  # (west, east), which may cross the date line; None takes the paper's block,
box_lat = None  # or the middle of a region
box_time = None  # ("1991-08", "1994-07"), say; None takes months 2 to 37 after the event
random_field = None  # None takes T50, or else the last field
random_fraction = 0.1
random_cells = None  # cell numbers to hide instead of a random draw
kappa = 2.0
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
    "07_holdout_studies", profile, out, seed=seed, jobs=jobs, scheduler=scheduler,
    progress=progress, level=level, chains=chains, warmup=warmup, draws=draws, engine=engine,
)  # fmt: skip
fields = study.coarsen(study.open(data, variables, pressure, member), n_lat, n_lon)
y = study.anomalies(fields, base_period)
model = stdm.Model.paper(study.profile.level, kappa).for_region(y)
priors = stdm.Priors(m0, C0, a_sigma, b_sigma, a_tau, b_tau, lam, own_mean, cross_mean)

# %% [markdown]
# ## What is hidden
#
# The paper's text ends the box at 35°W, but the authors' own box takes one more column of their
# grid, so ours ends at 34°W. That gives their 204 cells on their grid, and 192 on the regular one
# that `stdm.regrid` makes. For a region, the block lies in its middle.
#
# There is a leak, which we keep so that the scores stay comparable: the anomalies were
# standardised with a climatology that includes the hidden values. We measure it below.

# %%
window = Timeline.of(y, event).window(2, 37, box_time)
usual_lon, usual_lat = stdm.usual_box(y)
block = stdm.block_mask(y, box_lon or usual_lon, box_lat or usual_lat, window)
focus = study.field(y, random_field, "T50", otherwise=-1)
if random_cells is None:
    scattered = stdm.random_mask(y, random_fraction, seed)
else:
    scattered = stdm.cell_mask(y, random_cells)

hidden = {
    f"{title}: {mask.any('time').sum().item()} cells": stdm.withhold(y, focus, mask)[0][focus]
    for title, mask in {"Block": block, "Random": scattered}.items()
}
first_month = {title: Timeline.select(field, window)[0] for title, field in hidden.items()}
study.figure(
    plots.maps(first_month, "Standardised anomaly"),
    "holdouts",
    f"{focus} in {window[0]}, with hidden or missing cells in grey. The block is hidden from "
    f"{window[0]} to {window[1]} (paper, Figure 6).",
)

# %% [markdown]
# ## Predictions, and how to score them
#
# The sampler skips a hidden value as it would any gap, but it still draws the whole state
# $\alpha_t$. For each draw, $\Phi \alpha_t$ plus fresh noise of variance $\sigma^2_t$ is one draw
# $\tilde{y}$ from the *posterior predictive distribution*. We score it against the true value $y$
# in three ways.
#
# - The *root mean squared prediction error* (RMSPE) judges the predictive mean alone.
# - *Coverage* is the share of true values inside their 95% interval, taken as the mean ± 1.96
#   standard deviations.
# - The *continuous ranked probability score* (CRPS) judges the whole distribution. With
#   $\tilde{y}_1$ and $\tilde{y}_2$ two independent draws,
#
# $$
# \text{CRPS} = E \, |\tilde{y}_1 - y| - \frac{1}{2} E \, |\tilde{y}_1 - \tilde{y}_2| .
# $$
#
# The first term punishes missing the truth. The second gives credit for admitting uncertainty, just
# enough that the honest distribution scores best on average. Lower is better. By hand, with 500
# draws from $N(0, 1)$ and a true value of 1.5:

# %%
drawn = np.random.default_rng(seed).standard_normal(500)
between = np.abs(drawn[:, None] - drawn).sum() / (500 * 499)
by_hand = np.abs(drawn - 1.5).mean() - between / 2
assert np.isclose(by_hand, stdm.crps(np.array(1.5), drawn))
print(f"CRPS {by_hand:.3f}")

# %% [markdown]
# `stdm.holdout(y, field, mask, model)` hides, fits and scores in one call. We take its three steps
# apart so that the fits can be stored. The baselines are given a normal distribution with the
# spread of their own errors on the visible data, so that they have a CRPS and a coverage too.


# %%
def contest(name: str, field: str, mask: xr.DataArray) -> xr.Dataset:
    """The scores of the three models and the two baselines on one holdout."""
    training, truth = stdm.withhold(y, field, mask)
    alone, own_priors = (
        training[[field]],
        priors.for_field(list(y).index(field), len(y), model.size),
    )
    entrants = {
        "Multivariate": (training, model, priors),
        "Univariate": (alone, model, own_priors),
        "Random walk": (alone, replace(model, transition="identity"), own_priors),
    }
    fits = study.fit_all(
        {f"{name}, {key.lower()}": value for key, value in entrants.items()}, keep_states=125
    )
    scores = {}
    for entrant, fit in zip(entrants, fits.values(), strict=True):
        drawn = fit.predictive_draws(field, truth.notnull())
        self_scored = stdm.crps(drawn.mean(axis=1), drawn).mean()  # explained below
        scores[entrant] = stdm.score(fit, truth).assign(self_scored=self_scored)
    for baseline in ("zero", "latitude mean"):
        scored = stdm.score_baseline(baseline, training, truth)
        scores[baseline.capitalize()] = scored.assign(self_scored=np.nan)
    return xr.concat(scores.values(), pd.Index(list(scores), name="Model"))


results = {f"{field} block": contest(f"{field} block", field, block) for field in y}
results[f"{focus} random"] = contest(f"{focus} random", focus, scattered)

# %% [markdown]
# ## Overall scores
#
# The published figures are for MERRA-2's three fields over 1984-1995. With other fields or years,
# or other random cells, expect ours to be near them at best. On synthetic data they are only a
# yardstick.

# %%
published = pd.DataFrame(
    [
        (holdout, entrant, rmspe, crps)
        for holdout, figures in {
            "AOD block": [(1.438, 0.118), (1.398, 0.128), (1.584, 0.197)],
            "LWR block": [(1.583, 0.245), (1.540, 0.284), (1.901, 0.466)],
            "T50 block": [(0.796, 0.159), (0.836, 0.162), (1.596, 0.291)],
            "T50 random": [(0.144654, 0.036098), (0.144507, 0.036103), (0.145414, 0.036213)],
        }.items()
        for entrant, (rmspe, crps) in zip(
            ("Multivariate", "Univariate", "Random walk"), figures, strict=True
        )
    ],
    columns=["Holdout", "Model", "Published RMSPE", "Published CRPS"],
).set_index(["Holdout", "Model"])

labels = {"rmspe": "RMSPE", "crps": "CRPS", "coverage": "Coverage", "self_scored": "Self-scored"}
overall = pd.concat(
    {name: r[list(labels)].to_dataframe() for name, r in results.items()}, names=["Holdout"]
)
overall = overall.rename(columns=labels).join(published)
study.table(
    overall[["RMSPE", "Published RMSPE", "CRPS", "Coverage"]],
    "table_2",
    "Scores on the hidden values, in standard deviations, and coverage of 95% intervals. Lower "
    "RMSPE and CRPS are better (paper, Table 2 and Appendix E).",
    key=True,
)

# %%
for holdout in results:
    rmspe = overall.loc[holdout, "RMSPE"]
    listing = ", ".join(f"{entrant.lower()} {value:.3f}" for entrant, value in rmspe.items())
    study.finding(
        f"{holdout} holdout, RMSPE: {listing}. The lowest is {rmspe.idxmin().lower()}. The "
        f"multivariate model's 95% intervals cover {overall.Coverage[holdout, 'Multivariate']:.0%}."
    )
as_published = model == stdm.Model.paper() and block.sum() == 204 * 36 and window[0] == "1991-08"
if "AOD" in y and as_published and not y.attrs.get("synthetic"):
    ours, theirs = overall.loc[("AOD block", "Multivariate"), ["RMSPE", "Published RMSPE"]]
    if abs(ours / theirs - 1) > 0.25:
        study.finding(
            f"The published AOD RMSPE of {theirs:.3f} does not reproduce: we get {ours:.3f}, "
            f"from {len(y)} fields and {y.sizes['time']} months where the paper has 3 and 144."
        )

# %% [markdown]
# ## The size of the leak
#
# A real gap is there before the climatology. `stdm.score_gaps` therefore cuts the block out of the
# raw field, standardises what is left, fits, and turns the predictions back. It reports the errors
# in the same unit as above, so the two can be compared. Its chains are short, which is enough for a
# mean. Notebook 9 explains the difference and mends it.

# %%
leak = {}
for field in y:
    if block.all("time").any():
        continue  # a block that lasts the whole record leaves no climatology at all
    with study.noting_warnings():
        table = stdm.score_gaps(fields, field, block, model, priors=priors, **study.fill_options)
    leaky, honest = overall.loc[f"{field} block", "Multivariate"], table.loc["model"]
    leak[field, "Standardised first (the paper)"] = [leaky.RMSPE, leaky.Coverage]
    leak[field, "Gap first"] = [honest.rmspe, honest.coverage]
    study.finding(
        f"With the {field} block cut before standardising, the multivariate model's RMSPE goes "
        f"from {leaky.RMSPE:.2f} to {honest.rmspe:.2f}, and its coverage from {leaky.Coverage:.0%} "
        f"to {honest.coverage:.0%}."
    )
if leak:
    leak = pd.DataFrame(leak, ["RMSPE", "Coverage"]).T.rename_axis(["Field", "Protocol"])
    study.table(leak, "leak", "The multivariate model on the block, both ways.", key=True)

# %% [markdown]
# ## Why the published CRPS is so much lower
#
# The authors' script scores the predictive draws against *their own mean*, not against the hidden
# values. That measures only how narrow the predictions are: a confident model would do well however
# wrong it was. The table scores our draws both ways. Everywhere else, CRPS means the true one.

# %%
study.table(
    overall[["CRPS", "Self-scored", "Published CRPS"]].dropna(subset="Self-scored"),
    "crps",
    "The true CRPS, the same draws scored against their own mean, and the published column.",
    key=True,
)

# %% [markdown]
# ## Month by month
#
# A random walk has no pull back towards zero, so inside a long gap its errors can pile up. Look for
# that in the middle of the block. A scattered cell, in contrast, has observed neighbours all round
# it, and the dynamics hardly matter.

# %%
for holdout, scores in results.items():
    monthly = {labels[name]: scores[f"{name}_by_month"].T.to_pandas() for name in ("crps", "rmspe")}
    place = {"T50 block": "Figure 7", "T50 random": "Appendix E"}.get(holdout, "Appendix D")
    study.figure(
        plots.lines({f"{holdout}: {name}": table for name, table in monthly.items()}, "Month"),
        f"{holdout} by month",
        f"Scores by month on the {holdout} holdout; lower is better (as in the paper's {place}).",
        key=holdout == f"{focus} block",
    )

# %% [markdown]
# ## Exercises
#
# **1.** Show that self-scoring can be gamed. The truth is $N(0, 1)$. Score forecasts with standard
# deviations of 0.1, 1 and 3 in both ways. Which wins each?
#
# **2.** Where in the block does the multivariate model go wrong? Map its RMSPE beside its predicted
# standard deviation.
#
# ### Solutions
#
# **1.** The true CRPS prefers the honest forecast. Self-scoring prefers the narrowest.

# %%
rng = np.random.default_rng(seed)
actual, standard = rng.standard_normal(2000), rng.standard_normal((2000, 100))
for sd in (0.1, 1, 3):
    true, own = (stdm.crps(against, sd * standard).mean() for against in (actual, 0 * actual))
    print(f"sd {sd}: true CRPS {true:.2f}, self-scored {own:.2f}")

# %% [markdown]
# **2.** Near the edge of the block, the basis functions are pinned by the cells outside. Further
# in, nothing holds them. If the model knew its own errors, the two maps would match.

# %%
training, truth = stdm.withhold(y, focus, block)
fit = study.fit(f"{focus} block, multivariate", training, model, priors, keep_states=125)
predicted = fit.predict().sel(field=focus)
squares = {
    "RMSPE": (predicted["mean"] - truth) ** 2,
    "Predicted sd": predicted["sd"] ** 2 + 0 * truth,
}
study.figure(
    plots.maps(
        {name: np.sqrt(v.mean("time")) for name, v in squares.items()}, "Standard deviations"
    ),
    "error_map",
    f"The multivariate model's error on the {focus} block, and the error that it expected.",
)

# %% [markdown]
# ## What you learned
#
# - A gap needs no special treatment: the states are drawn everywhere, and predictions follow.
# - Judge predictions against the hidden values, with a score that rewards honest uncertainty.
# - Always include a plain baseline. Scattered holdouts flatter a smooth model; a large block is the
#   real test.
# - Standardising before hiding leaks the answer. Notebook 9 builds a model for real gaps.
