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
# - **Time.** 30 minutes to read; about 30 seconds to run with the `quick` profile.
#
# The paper hides two things. One is a large block over North America, for three years after the
# eruption, in one field at a time. The other is a random tenth of the cells, for all time. It
# compares three models:
#
# | Model | Sees | Transition |
# |---|---|---|
# | Multivariate | All fields | $A$ links all fields |
# | Univariate | Only the field being predicted | $A$ links the field to its own past |
# | Random walk | Only the field being predicted | $A = I$, not estimated |
#
# We add two plain baselines, to see what a model adds: *zero*, which is the climatology, and the
# *latitude mean* of the cells still observed in the same row and month.
#
# To save time, the `quick` profile hides the block in one field only, and uses a coarser basis than
# the paper's. Only the `paper` profile can be held against the published figures.

# %% tags=["parameters"]
# Start with these. The rest can keep their defaults.
data = "synthetic"  # or "paper", or netCDF or CSV files, a folder or a glob
box_lon = None  # (west, east), which may cross the date line; None takes the paper's block
box_lat = None  # (south, north); for a region, None takes its middle
lam = 0.25  # variance of each element of A
profile = "quick"  # how much work is done: "smoke", "quick" or "paper"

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

# What is hidden
box_time = None  # such as ("1991-08", "1994-07"); None takes months 2 to 37 after the event
block_fields = None  # the fields whose block is hidden, each in turn; None takes the profile's
random_field = None  # the field that loses scattered cells; None takes T50, or else the last
random_fraction = 0.1  # the share of its cells that it loses
random_cells = None  # or the numbers of those cells, instead of a random draw

# The model
level = None  # how fine the paper's basis is, from 1 to 5; None takes the profile's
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
chains = 2  # independent runs of the sampler, which should agree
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
    figure_format=figure_format,
)  # fmt: skip
study.note_warnings()
sampling = study.sampling | {"keep_states": 40}  # enough draws of the states to score with
short_sampling = study.short_sampling | {"keep_states": 40}
level = study.profile.level

# %% [markdown]
# We open the *fields* (the mapped variables), average them onto a coarse grid and standardise them,
# as in notebook 1. `study.open` and `study.coarsen` call `stdm.open_fields` and `stdm.coarsen`, and
# keep their notes for the report.

# %%
reading = {"missing": missing, "min_valid": min_valid, "columns": columns, "places": places}
fields = study.open(data, variables, pressure, member, **reading)
fields = study.coarsen(fields, n_lat, n_lon, min_valid)
y = stdm.anomalies(fields, base_period)

# %% [markdown]
# The model and priors are those of notebook 6. An *own term* of $A$ is a field's coefficient on its
# own past, and a *cross term* is its coefficient on another field's.
#
# The set-up cell supplies the basis's `level` and the sampler's options. To predict we need the
# states, so `sampling` now keeps 40 draws of them from each chain. `short_sampling` is the same
# with shorter chains.

# %%
model = stdm.Model.paper(level, kappa).for_region(y)
priors = stdm.Priors(
    m0=m0, C0=C0, a_sigma=a_sigma, b_sigma=b_sigma, a_tau=a_tau, b_tau=b_tau,
    lam=lam, own_mean=own_mean, cross_mean=cross_mean,
)  # fmt: skip

# %% [markdown]
# ## What is hidden
#
# The *block* is a box of longitude and latitude over North America, hidden for 36 months. For a
# region, it lies in the middle. (The paper's text ends it at 35°W, but the block that the authors
# used takes one more column of their grid, so ours ends at 34°W.)
#
# Some information leaks from the hidden values into the fit, and we leave it so that our scores
# stay comparable with the paper's: the anomalies were standardised with a climatology that includes
# the hidden values. We measure the effect of this leak below.
#
# The field that we follow most closely is `focus`, which is T50 unless you choose another.
# `block_fields` lists the fields whose block is hidden in turn: all of them under the `paper`
# profile, and otherwise only `focus`.

# %%
focus = study.field(fields, random_field, "T50", otherwise=-1)
usual_fields = list(fields) if study.profile.every_field else [focus]
block_fields = np.atleast_1d(block_fields or usual_fields).tolist()

# %% [markdown]
# A *mask* is True where values are to be hidden. `stdm.withhold` splits the data into what the
# model may see and the hidden truth.

# %%
window = Timeline.of(y, event).window(2, 37, box_time)
usual_lon, usual_lat = stdm.usual_box(y)
block = stdm.block_mask(y, box_lon or usual_lon, box_lat or usual_lat, window)
if random_cells is None:
    scattered = stdm.random_mask(y, random_fraction, seed)
else:
    scattered = stdm.cell_mask(y, random_cells)

first_month = {}
for title, mask in {"Block": block, "Random": scattered}.items():
    training, truth = stdm.withhold(y, focus, mask)
    n_cells = mask.any("time").sum().item()
    first_month[f"{title}: {n_cells} cells"] = Timeline.select(training[focus], window)[0]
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
# enough that the true distribution scores best on average. Lower is better. We compute it by hand,
# with 500 draws from $N(0, 1)$ and a true value of 1.5.

# %%
drawn = np.random.default_rng(seed).standard_normal(500)
from_truth = np.abs(drawn - 1.5).mean()
distances = np.abs(drawn[:, None] - drawn)  # (500, 500), with zeros on the diagonal
between_draws = distances.sum() / (500 * 499)
by_hand = from_truth - between_draws / 2
assert np.isclose(by_hand, stdm.crps(np.array(1.5), drawn))
print(f"CRPS {by_hand:.3f}")

# %% [markdown]
# A holdout is three steps: hide, fit and score. `stdm.holdout` does all three in one call.

# %%
training, truth = stdm.withhold(y, focus, block)
fit = stdm.fit(training, model, priors, **sampling)
scores = stdm.score(fit, truth)
print(f"RMSPE {scores.rmspe:.2f}, CRPS {scores.crps:.2f}, coverage {scores.coverage:.0%}")

# %% [markdown]
# Now we do the same for three models and two baselines, on every holdout. The baselines are given a
# normal distribution with the spread of their own errors on the visible data, so that they have a
# CRPS and a coverage too.


# %%
def score_predictors(field: str, mask: xr.DataArray) -> xr.Dataset:
    """The scores on one holdout, along a new dimension, Model."""
    training, truth = stdm.withhold(y, field, mask)
    alone = training[[field]]
    position = list(y).index(field)
    field_priors = priors.for_field(position, list(y), model.size)  # this field's own settings
    random_walk = replace(model, transition="identity")
    requests = {
        "Multivariate": {"y": training, "model": model, "priors": priors},
        "Univariate": {"y": alone, "model": model, "priors": field_priors},
        "Random walk": {"y": alone, "model": random_walk, "priors": field_priors},
    }
    fits = stdm.fit_many(requests.values(), **sampling)

    scores = {}
    for name, fit in zip(requests, fits, strict=True):
        drawn = fit.predictive_draws(field, truth.notnull())  # (hidden values, draws)
        self_scored = stdm.crps(drawn.mean(axis=1), drawn).mean()  # explained below
        scores[name] = stdm.score(fit, truth).assign(self_scored=self_scored)
    for baseline in ("zero", "latitude mean"):
        scored = stdm.score_baseline(baseline, training, truth)
        scores[baseline.capitalize()] = scored.assign(self_scored=np.nan)
    return xr.concat(scores.values(), pd.Index(list(scores), name="Model"))


results = {f"{field} block": score_predictors(field, block) for field in block_fields}
results[f"{focus} random"] = score_predictors(focus, scattered)

# %% [markdown]
# ## Overall scores
#
# The published figures are for MERRA-2's three fields over 1984-1995. With other fields or years,
# or other random cells, expect ours to be near them at best. On synthetic data they are only a
# rough guide.

# %%
published = pd.DataFrame(
    [
        ("AOD block", "Multivariate", 1.438, 0.118),
        ("AOD block", "Univariate", 1.398, 0.128),
        ("AOD block", "Random walk", 1.584, 0.197),
        ("LWR block", "Multivariate", 1.583, 0.245),
        ("LWR block", "Univariate", 1.540, 0.284),
        ("LWR block", "Random walk", 1.901, 0.466),
        ("T50 block", "Multivariate", 0.796, 0.159),
        ("T50 block", "Univariate", 0.836, 0.162),
        ("T50 block", "Random walk", 1.596, 0.291),
        ("T50 random", "Multivariate", 0.144654, 0.036098),
        ("T50 random", "Univariate", 0.144507, 0.036103),
        ("T50 random", "Random walk", 0.145414, 0.036213),
    ],
    columns=["Holdout", "Model", "Published RMSPE", "Published CRPS"],
).set_index(["Holdout", "Model"])

labels = {"rmspe": "RMSPE", "crps": "CRPS", "coverage": "Coverage", "self_scored": "Self-scored"}
tables = {holdout: scores[list(labels)].to_dataframe() for holdout, scores in results.items()}
overall = pd.concat(tables, names=["Holdout"]).rename(columns=labels).join(published)
study.table(
    overall[["RMSPE", "Published RMSPE", "CRPS", "Coverage"]],
    "table_2",
    "Scores on the hidden values, in standard deviations, and coverage of 95% intervals. Lower "
    "RMSPE and CRPS are better (paper, Table 2 and Appendix E).",
    key=True,
)

# %% [markdown]
# The question was whether the other fields help, so compare the first two rows of a block. Then
# compare them with the baselines. Where the latitude mean wins, much of the anomaly is shared right
# round a latitude. Notebook 9 builds on that.

# %%
studied = focus if focus in block_fields else block_fields[0]
rmspe = overall.RMSPE[f"{studied} block"]
gain = 1 - rmspe["Multivariate"] / rmspe["Univariate"]
if len(y) > 1:
    study.answer(
        "Do the other fields help to predict one?",
        f"With a block of {studied} hidden, seeing the other fields made the errors "
        f"{abs(gain):.1%} {'smaller' if gain > 0 else 'larger'}. Of three models and two plain "
        f"baselines, the best was “{rmspe.idxmin().lower()}”.",
        figure=f"{studied} block by month",
    )

as_published = model == stdm.Model.paper() and block.sum() == 204 * 36 and window[0] == "1991-08"
if "AOD" in block_fields and as_published and not y.attrs.get("synthetic"):
    ours, theirs = overall.loc[("AOD block", "Multivariate"), ["RMSPE", "Published RMSPE"]]
    if abs(ours / theirs - 1) > 0.25:
        study.finding(
            f"The published AOD RMSPE of {theirs:.3f} does not reproduce: we get {ours:.3f}, "
            f"from {len(y)} fields and {y.sizes['time']} months where the paper has 3 and 144."
        )

# %% [markdown]
# ## The size of the leak
#
# With a real gap, the climatology has to be computed without the missing values. `stdm.score_gaps`
# therefore cuts the block out of the raw field, standardises what is left, fits, and converts the
# predictions back to the field's units. It reports the errors in the same unit as above, so the two
# can be compared. Notebook 9 explains the difference, and how to reduce it.

# %%
if block.all("time").any():
    print("The block lasts the whole record, so cutting it first leaves no climatology.")
else:
    rows = []
    for field in block_fields:
        leaky = overall.loc[f"{field} block", "Multivariate"]
        table = stdm.score_gaps(fields, field, block, model, priors=priors, **short_sampling)
        gap_first = table.loc["model"]
        rows.append([field, "Standardised first (the paper)", leaky.RMSPE, leaky.Coverage])
        rows.append([field, "Gap first", gap_first.rmspe, gap_first.coverage])
        study.finding(
            f"Cutting the {field} block before standardising changes the multivariate model's "
            f"RMSPE from {leaky.RMSPE:.2f} to {gap_first.rmspe:.2f}."
        )
    leak = pd.DataFrame(rows, columns=["Field", "Protocol", "RMSPE", "Coverage"]).set_index("Field")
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
    monthly = {  # each table is (month, model)
        f"{holdout}: CRPS": scores.crps_by_month.T.to_pandas(),
        f"{holdout}: RMSPE": scores.rmspe_by_month.T.to_pandas(),
    }
    place = {"T50 block": "Figure 7", "T50 random": "Appendix E"}.get(holdout, "Appendix D")
    study.figure(
        plots.lines(monthly, "Month"),
        f"{holdout} by month",
        f"Scores by month on the {holdout} holdout; lower is better (as in the paper's {place}). "
        "Models that score alike share a line.",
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

# %% [markdown] jp-MarkdownHeadingCollapsed=true
# ### Solution 1

# %% [markdown]
# The true CRPS prefers the forecast with the correct standard deviation. Self-scoring prefers the
# narrowest.

# %%
rng = np.random.default_rng(seed)
actual = rng.standard_normal(2000)
standard = rng.standard_normal((2000, 100))  # 100 draws for each true value
for sd in (0.1, 1, 3):
    true = stdm.crps(actual, sd * standard).mean()
    self_scored = stdm.crps(np.zeros(2000), sd * standard).mean()
    print(f"sd {sd}: true CRPS {true:.2f}, self-scored {self_scored:.2f}")

# %% [markdown] jp-MarkdownHeadingCollapsed=true
# ### Solution 2

# %% [markdown]
# Near the edge of the block, the basis functions are constrained by the observed cells outside it.
# Further in, no data constrain them. If the model's uncertainty were well calibrated, the two maps
# would match.

# %%
predicted = fit.predict().sel(field=focus).where(truth.notnull())
errors = {
    "RMSPE": np.sqrt(((predicted["mean"] - truth) ** 2).mean("time")),
    "Predicted sd": np.sqrt((predicted["sd"] ** 2).mean("time")),
}
study.figure(
    plots.maps(errors, "Standard deviations"),
    "error_map",
    f"The multivariate model's error on the {focus} block, and the error that it expected.",
)

# %% [markdown]
# ## What you learned
#
# - The sampler needs no extra step for a gap: it draws the states everywhere.
# - Judge predictions against the hidden values, with a score that rewards well-calibrated
#   uncertainty.
# - Always include a plain baseline. Scattered holdouts flatter a smooth model; a large block is the
#   real test.
# - Standardising before hiding leaks the answer. Notebook 9 builds a model for real gaps.
