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
# # 9. Filling gaps
#
# - **Aim.** See why a model that scores well in notebook 7 fails on a real gap, correct each cause
#   by hand, test the result on gaps of several kinds, and put an interval on an average.
# - **Prerequisites.** Notebooks 1, 4 and 7.
# - **Time.** 45 minutes to read; about two minutes to run with the `quick` profile.
#
# If you only want your gaps filled, this is all that it takes:
#
# ```python
# filled = stdm.fill(fields, members=100)  # mean, sd, lower and upper, in the fields' own units
# stdm.area_mean(filled, lat=(-20, 20))  # a mean over an area, with its interval
# ```
#
# This notebook and the later ones use the *toolkit*, the part of `stdm` that goes beyond the paper.
# The problems below were found in MERRA-2's AOD and T50. Every number comes from the data of this
# run, so on other data, including the default synthetic data, the results may differ. To save time,
# the `quick` profile studies one field, on a coarser grid, with 8 bands of latitude instead of 19.

# %% tags=["parameters"]
# Start with these. The rest can keep their defaults.
data = "synthetic"  # or "paper", or netCDF or CSV files, a folder or a glob
source = None  # the field whose gap is studied; None takes AOD, or else the first
gap_kinds = ("short", "months", "patches")  # for the evidence; "long" is the fourth kind
profile = "quick"  # how much work is done: "smoke", "quick" or "paper"

# Reading the data
variables = None  # the fields to use; None takes all
pressure = None  # hPa, for a variable on several levels
member = None  # for a variable with several ensemble members
missing = None  # codes for missing values; None guesses them, and [] keeps every value
min_valid = 0.5  # the share of a month's steps, or of a cell's area, that a mean needs
columns = None  # the roles of a table's columns, such as {"time": "WHEN"}; None infers them
places = None  # a table of the stations' lon and lat, if the data have none
n_lat = None  # rows of the grid that the fields are averaged onto; None takes the profile's
n_lon = None  # its columns; a region gets about as many cells
event = None  # its month, such as "1982-04"; None takes Pinatubo

# The gaps
box_lon = None  # (west, east), which may cross the date line; None takes the paper's block
box_lat = None  # (south, north); for a region, None takes its middle
box_time = None  # such as ("1991-08", "1994-07"); None takes months 2 to 37 after the event
target = None  # a second field to score; None takes T50 under the paper profile, or else none

# The model
level = None  # how fine the paper's basis is, from 1 to 5; None takes the profile's
kappa = 2.0  # smaller values tie neighbouring basis functions more closely
bands = None  # the number of basis functions of latitude; None takes the profile's

# The priors
lam = 0.25  # variance of each element of A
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
warmup = None  # sweeps thrown away at the start of each; None takes 50
draws = None  # sweeps kept; None takes 250, and more if the chains need them
engine = "auto"  # how the states are drawn: "ffbs", "cg", or the faster
seed = 0  # fixes every random number

# The run
out = "../reports/lab"  # where figures, tables and fits are kept
figure_format = "png"  # "pdf" or "svg" also saves each figure in that format
jobs = None  # chains run at once; None uses every core
scheduler = None  # the address of a dask scheduler to run them on
progress = True  # whether to show progress bars

# Accepted here, but used and explained in notebook 11
base_period = None
before = None
after = None
window_months = None
window_step = None

# %% tags=["setup"] jupyter={"source_hidden": true}
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

import stdm
from stdm import plots
from stdm.runner import Study, Timeline

study = Study(
    "09_beyond_the_paper", profile, out, seed=seed, jobs=jobs, scheduler=scheduler,
    progress=progress, level=level, bands=bands, chains=chains, warmup=warmup, draws=draws,
    engine=engine, figure_format=figure_format,
)  # fmt: skip
study.moved(
    "11", base_period=base_period, before=before, after=after, window_months=window_months,
    window_step=window_step,
)  # fmt: skip
study.note_warnings()
warnings.simplefilter("ignore", stdm.GapWarning)  # this notebook is about what it warns of
sampling = study.short_sampling | {"keep_states": 64}
level, bands = study.profile.level, study.profile.bands

# %% [markdown]
# ## The failure
#
# Notebook 7 standardised the data and then hid a block. A real gap exists before any processing,
# including the calculation of the climatology. So here we cut the paper's block out of the raw
# field, and fill it in the field's own units. Only the scoring sees the whole record. It divides
# each error by the sd of that cell and calendar month, which keeps notebook 7's unit.
#
# We open the *fields* (the mapped variables) and leave them in their physical units. `study.open`
# and `study.coarsen` call `stdm.open_fields` and `stdm.coarsen`, and keep their notes for the
# report. `source` is the field whose gap we look at, and `studied` lists the fields that we score.

# %%
reading = {"missing": missing, "min_valid": min_valid, "columns": columns, "places": places}
fields = study.open(data, variables, pressure, member, **reading)
fields = study.coarsen(fields, n_lat, n_lon, min_valid)
source = study.field(fields, source, "AOD", otherwise=0)
studied = [source]
if target or study.profile.every_field:
    target = study.field(fields, target, "T50", otherwise=-1)
    studied = list(dict.fromkeys([source, target]))

# %% [markdown]
# We try three models, each on one field at a time: the paper's, the *layered model* and the
# *climate model*.
#
# | Model | Takes | Zonal layer | Weather |
# |---|---|---|---|
# | `Model.paper()` | Standardised anomalies | No | Independent noise |
# | `Model.layered()` | Standardised anomalies | Yes | Smooth in space |
# | `Model.climate()` | The field itself | Yes | Smooth, persistent and learned |
#
# A *layer* is a set of basis functions. Those of a *zonal layer* depend on latitude alone: they are
# rings round the globe, in place of notebook 2's bumps. *Weather* is our word for the residual
# process, the variation that the basis functions do not capture.
#
# The set-up cell supplies the paper's `level`, the number of rings (`bands`), and the sampler's
# options (`sampling`). It also silences `stdm.GapWarning`, which warns of the very problem that we
# study here. `climate_priors` is `priors` with $m_0$ and $C_0$ left at their defaults.

# %%
models = {
    "Paper": stdm.Model.paper(level, kappa).for_region(fields),
    "Layered": stdm.Model.layered(bands=bands).for_region(fields),
    "Climate": stdm.Model.climate(bands=bands).for_region(fields),
}
priors = stdm.Priors(
    m0=m0, C0=C0, a_sigma=a_sigma, b_sigma=b_sigma, a_tau=a_tau, b_tau=b_tau,
    lam=lam, own_mean=own_mean, cross_mean=cross_mean,
)  # fmt: skip
climate_priors = replace(priors, m0=0.0, C0=1.0)  # the climate model has no use for these two

# %% [markdown]
# Next we define the block, and three small functions that we use throughout: one cuts a gap, one
# picks the priors for a single field, and one scores a fill.

# %%
last = min(37, 1 + fields.sizes["time"] // 3)  # a short record must keep enough for a climatology
window = Timeline.of(fields, event).window(2, last, box_time)
usual_lon, usual_lat = stdm.usual_box(fields)  # the paper's block, or the middle of a region
block = stdm.block_mask(fields, box_lon or usual_lon, box_lat or usual_lat, window)


def cut(field: str, mask: xr.DataArray) -> tuple[xr.Dataset, xr.DataArray]:
    """One field with a gap, and the hidden values of cells that are still seen at other times."""
    gappy, truth = stdm.withhold(fields[[field]], field, mask)
    return gappy, truth.where(gappy[field].count("time") > 0)


def priors_for(field: str, model: stdm.Model) -> stdm.Priors:
    """m0 and C0 may hold a value for each field, and we fit one field at a time."""
    if not model.family.needs_anomalies:
        return climate_priors
    position = list(fields).index(field)
    return priors.for_field(position, len(fields), model.size)


def scored(filled: xr.Dataset, truth: xr.DataArray) -> dict[str, float]:
    scores = stdm.score_fill(filled["mean"], filled["sd"], truth, fields)
    return {
        "RMSPE": scores.rmspe.item(),
        "CRPS": scores.crps.item(),
        "Coverage": scores.coverage.item(),
    }


# %%
fills, rows = {}, {}
for field in studied:
    gappy, truth = cut(field, block)
    for name, model in models.items():
        filled = stdm.fill(gappy, model, priors=priors_for(field, model), **sampling)
        fills[field, name] = filled.sel(field=field)
        rows[field, name] = scored(fills[field, name], truth)

on_block = pd.DataFrame(rows).T.rename_axis(["Field", "Model"])
study.table(
    on_block,
    "paper_block",
    "The block, cut first. Lower RMSPE and CRPS are better; coverage should be 0.95.",
    key=True,
)

# %% [markdown]
# Here is the month in which the layered model does worst. Look inside the block.

# %%
gappy, truth = cut(source, block)
layered = fills[source, "Layered"]
by_month = stdm.score_fill(layered["mean"], layered["sd"], truth, fields).rmspe_by_month
worst = by_month.idxmax()
true_mean, true_sd = stdm.climatology(fields)  # each field is (calendar month, lat, lon)
usual = true_mean[source].sel(month=worst.dt.month)

maps = {
    "The truth": fields[source].sel(time=worst) - usual,
    "What the models saw": gappy[source].sel(time=worst) - usual,
}
for name in models:
    maps[f"Filled in: {name.lower()} model"] = fills[source, name]["mean"].sel(time=worst) - usual
maps["The climate model's error"] = maps["Filled in: climate model"] - maps["The truth"]
study.figure(
    plots.maps(maps, f"Anomaly in {plots.with_units(fields[source])}"),
    "worst_month",
    f"{source} in {str(worst.values)[:7]}, less its usual value, with the block cut first.",
    key=True,
)

ours, theirs = on_block.loc[source, "Climate"], on_block.loc[source, "Paper"]
study.answer(
    "Can a real gap be filled?",
    f"With a block of {source} cut out before any processing, the climate model's errors were "
    f"{ours.RMSPE / theirs.RMSPE:.0%} as large as those of the paper's model. Its 95% intervals "
    f"held {ours.Coverage:.0%} of the hidden values.",
    figure="worst_month",
)

# %% [markdown]
# ## The causes
#
# A cell inside the block takes its mean and sd from the years that it has. Its neighbour outside
# also has the hidden years, which may hold an eruption. So the same physical value is a different
# standardised anomaly on each side of the edge.
#
# A model interpolates the anomalies from outside the block into it, and then converts them to
# physical units with the climatology of the cells inside. Since we know the truth, we can measure
# how wrong the mean and sd of those cells are.
#
# Two more things are visible in the complete data. We split each map into its *zonal mean*, the
# average round each circle of latitude, and the rest. The paper's model makes the two parts fade at
# one rate, and `layered()` makes the rest vanish in a month. The last two columns show what the
# data do.

# %%
gap_mean, gap_sd = stdm.climatology(fields.where(~block))
inside = block.any("time")
mean_error = (abs(gap_mean - true_mean) / true_sd).where(inside).median()
sd_ratio = (gap_sd / true_sd).where(inside).median()

rows = {}
for field in fields:
    anomaly = fields[field].groupby("time.month") - true_mean[field]
    zonal = anomaly.mean("lon")
    rest = anomaly - zonal
    rows[field] = {
        "Error of the mean (sds)": mean_error[field],
        "Sd, over the true sd": sd_ratio[field],
        "Zonal mean, next month": xr.corr(zonal, zonal.shift(time=1)),
        "The rest, next month": xr.corr(rest, rest.shift(time=1)),
    }
study.table(
    pd.DataFrame(rows).T.astype(float).rename_axis("Field"),
    "causes",
    "The climatology inside the block (medians), and correlations from one month to the next.",
    key=True,
    digits=2,
)

# %% [markdown]
# ## The remedies, by hand
#
# ### 1. Keep the field's own units, and let the climatology allow for the gap
#
# Volcanic aerosol adds the same *amount* all round a latitude, and dividing each cell by its own sd
# destroys that. So we subtract a mean and never divide. We fill each hidden cell with its mean plus
# the anomaly of the rest of its row. The filled field then gives better means, because it has the
# missing years again, so we repeat the two steps.

# %%
observed = gappy[source]
complete = observed
errors = {}
for round_number in range(1, 9):
    usual = complete.groupby("time.month").mean().sel(month=observed.time.dt.month)
    row_anomaly = (observed - usual).mean("lon").fillna(0)
    complete = observed.fillna(usual + row_anomaly)
    guess = xr.Dataset({"mean": complete.fillna(observed.mean()), "sd": 1.0})
    errors[round_number] = scored(guess, truth)["RMSPE"]
study.table(
    pd.Series(errors, name="RMSPE").rename_axis("Round").to_frame(),
    "rounds",
    f"{source} in the block, filled with the row's anomaly, as the climatology is recomputed.",
)

# %% [markdown]
# `Model.climate()` builds on this. For one field,
#
# $$
# y_t = \text{climatology}_t + \Phi \alpha_t + s_t u_t, \qquad
# \alpha_t = A \alpha_{t-1} + N(0, Q), \qquad u_t = \rho u_{t-1} + N(0, R).
# $$
#
# | Symbol | Meaning |
# |---|---|
# | $\Phi \alpha_t$ | The zonal layer, for the row's anomaly: basis functions times weights |
# | $A$, $Q$ | The weights' persistence, as in the paper, and their learned covariance |
# | $u_t$, $s_t$ | The weather, and its sd, pooled over nearby cells and calendar months |
# | $\rho$, $R$ | The weather's autocorrelation, and its innovations' covariance between cells |
#
# Only the weather is scaled. The climatology includes a trend.
#
# ### 2. Predict the weather from neighbouring cells
#
# Weather is smooth, so its values at the observed cells $o$ say something about the gap $g$. For
# jointly normal values,
#
# $$
# E[u_g \mid u_o] = R_{go} R_{oo}^{-1} u_o ,
# $$
#
# which is called *kriging*. It is a regression of the hidden cells on the observed ones: $R_{go}$
# has the gap's rows of $R$ and the observed columns. We fit a model without autocorrelation
# (`memory=False`), so that $\rho = 0$, each month stands alone, and $R$ is the covariance of $u$
# itself. Then we repeat its fill of the month above. The first lines only fetch $R$ and $u$ from
# the fit.

# %%
independent_months = replace(models["Climate"], memory=False)
fit = stdm.fit(gappy, independent_months, climate_priors, **sampling)
predictor = fit.predictor(source)  # the arrays behind this field's predictions
weather = predictor.record.weather
used = predictor.background.used  # True for the N cells that have any data
month = fields.get_index("time").get_loc(worst.values)

R = weather.covariance  # (N, N)
in_sds = predictor.residuals()[month, used]  # (N,) residuals from the layer; NaN in the gap
u = in_sds * np.sqrt(weather.variance)  # residuals() had divided by this
g = np.isnan(u)
o = ~g
by_hand = R[g][:, o] @ np.linalg.solve(R[o][:, o], u[o])

assert np.allclose(by_hand, predictor.record.u[month, g], atol=1e-5)
print(f"Kriging by hand gives stdm's weather at all {g.sum()} hidden cells.")

# %% [markdown]
# ### 3. Estimate the spatial covariance
#
# A *kernel* makes $R$ a function of distance alone, the same everywhere. Real weather has shapes of
# its own, which the record shows: the sample covariance of $u_t - \rho u_{t-1}$. But with $T$
# months, any two cells correlate by about $1 / \sqrt{T}$ by chance. So we *taper* the sample
# covariance, shrinking it towards zero with distance, and blend it with the kernel. The maps show
# one cell's correlation with every other cell under all three.

# %%
hidden_cells = np.argwhere(truth.count("time").values)  # (n, 2) rows and columns
from_middle = np.linalg.norm(hidden_cells - hidden_cells.mean(axis=0), axis=1)
row, column = hidden_cells[from_middle.argmin()]
on_flat_grid = row * fields.sizes["lon"] + column
cell = used[:on_flat_grid].sum()  # its number among the N
patterns = weather.patterns  # (T - 1, N) the record's own innovations, scaled

covariances = {
    "Kernel": predictor.background.weather.covariance,
    "Sample covariance": patterns.T @ patterns,
    "Tapered and blended: R": R,
}
maps = {}
for title, covariance in covariances.items():
    sd = np.sqrt(covariance.diagonal() + 1e-12)
    correlation = np.full(used.size, np.nan)  # on the whole grid
    correlation[used] = covariance[cell] / (sd[cell] * sd)
    maps[title] = observed[0].copy(data=correlation.reshape(observed[0].shape))
study.figure(
    plots.maps(maps, "Correlation", limit=1),
    "covariances",
    f"How the weather in {source} correlates with that of one cell inside the block.",
)

# %% [markdown]
# ### 4. Let the weather persist from month to month
#
# When a whole month is missing there are no neighbours in space, only in time. Take one cell with
# $u_t = \rho u_{t-1} + e_t$. Such a series is called *AR(1)*, and its values $k$ months apart have
# the correlation $\rho^k$. A missing $u_t$ appears in two equations, its own and the next month's.
# Minimising $e_t^2 + e_{t+1}^2$ over it gives
#
# $$
# E[u_t \mid u_{t-1}, u_{t+1}] = \frac{\rho}{1 + \rho^2} (u_{t-1} + u_{t+1}).
# $$

# %% [markdown]
# So this is kriging too, and `stdm` does both at once. Each month is tied only to the months beside
# it, so the hidden values have a block tridiagonal precision, like the states in notebook 4. The
# blocks are only as large as the gap.
#
# ### 5. Use the other fields as predictors
#
# Another field may have been observed right through the gap. If we regress our anomalies on those
# of this *auxiliary field*, we have a prediction for every month. But the months on either side of
# the gap already account for part of that prediction, and adding all of it would count that part
# twice. So we cut the same gap in the prediction, fill it in the same way, and add only the
# difference. That difference is the auxiliary field's *innovation*, the part that the neighbouring
# months could not predict:
#
# $$
# \text{fill} + \underbrace{\text{prediction} - \text{fill of the prediction}}_{\text{innovation}} .
# $$
#
# To be sure that the two fields are related, we simulate the auxiliary field: a second instrument
# that sees our field plus noise. The noise is the field's own anomalies from other years. We hide
# every eleventh month.

# %%
whole_months = stdm.gap_mask(fields, "months", seed)


def anomaly_of(values: xr.DataArray) -> xr.DataArray:
    return (values.groupby("time.month") - values.groupby("time.month").mean()).drop_vars("month")


half_the_years = 12 * (fields.sizes["time"] // 24)
instrument = fields[source] + anomaly_of(fields[source]).roll(time=half_the_years)
without_months, in_those_months = cut(source, whole_months)
y, x = anomaly_of(without_months[source]), anomaly_of(instrument)
rho = xr.corr(y, y.shift(time=1))


def from_either_side(values: xr.DataArray) -> xr.DataArray:
    """The AR(1) prediction of each month from the two months beside it (remedy 4)."""
    return rho / (1 + rho**2) * (values.shift(time=1).fillna(0) + values.shift(time=-1).fillna(0))


slope = (x * y).mean("time") / (x**2).where(y.notnull()).mean("time")  # for each cell
prediction = (slope * x).fillna(0)
innovation = prediction - from_either_side(prediction)
true_anomaly = y.fillna(anomaly_of(fields[source])).where(whole_months)
errors = from_either_side(y) - true_anomaly
error_ratio = (errors + innovation).std() / errors.std()
print(f"With the auxiliary field, the error is {error_ratio:.0%} of what it was.")

# %% [markdown]
# `stdm.fill` does this for any gap. It makes three predictions from each auxiliary field: from
# nearby cells, from the surrounding region, and from the whole map. Their weights come from a form
# of cross-validation that we call a *rehearsal*: `stdm` moves your gaps in time so that they cover
# observed values, fits again, and fills those. Each prediction is weighted by how much it helps
# there, which is often not at all. The rehearsal also calibrates the width of the intervals, since
# a covariance that is estimated from the same record can make them too narrow.
#
# We try the simulated instrument again, and then the other fields of this run. The *gain* is the
# share of the error that the auxiliary fields removed in the rehearsal. `study.fill_options` is
# like `sampling`, with the shorter chains that `stdm.fill` uses by default.

# %%
auxiliaries = {"Nothing": {}, "The simulated instrument": {"instrument": instrument}}
if others := fields.drop_vars(source).data_vars:
    auxiliaries[" and ".join(others)] = others
rows = {}
for name, auxiliary in auxiliaries.items():
    given = without_months.assign(auxiliary)
    filled = stdm.fill(given, models["Climate"], priors=climate_priors, **study.fill_options)
    filled = filled.sel(field=source)
    rows[name] = scored(filled, in_those_months) | {"Gain in the rehearsal": filled.gain.item()}
study.table(
    pd.DataFrame(rows).T.rename_axis("Auxiliary fields"),
    "partners",
    f"Whole months of {source}, filled with the help of other fields. The instrument is synthetic.",
    key=True,
)

# %% [markdown]
# ## What each part contributes
#
# We leave out one part at a time. The gap is the block and every eleventh month together, and we
# score the two separately. To leave out the first remedy, we standardise before the model sees the
# data. The zonal layer cannot be removed altogether, so we cut it down to two bands, one at each
# end.

# %%
with_both_gaps, hidden = cut(source, block | whole_months)
climate = models["Climate"]
trials = {
    "Nothing": (with_both_gaps, climate),
    "Own units": (stdm.anomalies(with_both_gaps), climate),
    "All but two bands": (with_both_gaps, stdm.Model.climate(bands=2).for_region(fields)),
    "The learned covariance": (with_both_gaps, replace(climate, learned_share=0)),
    "The weather's autocorrelation": (with_both_gaps, replace(climate, memory=False)),
}
variants = {}
for name, (given, model) in trials.items():
    filled = stdm.fill(given, model, priors=climate_priors, **sampling)
    variants[name] = filled.sel(field=source)
variants["Own units"] = stdm.original_units(variants["Own units"], stdm.climatology(with_both_gaps))

# Standardising needs two years of data, so we score only the values that this variant could fill.
hidden = hidden.where(variants["Own units"]["mean"].notnull().values)
rows = {}
for name, filled in variants.items():
    rows[name] = {
        "Block": scored(filled, hidden.where(~whole_months))["RMSPE"],
        "Whole months": scored(filled, hidden.where(whole_months))["RMSPE"],
    }
study.table(
    pd.DataFrame(rows).T.rename_axis("Left out"),
    "parts",
    f"RMSPE for {source} with one part left out. A part is useful where RMSPE rises without it, "
    "which need not happen for every field or kind of gap.",
    key=True,
)

# %% [markdown]
# ## The evidence
#
# One block is one test. `stdm.gap_mask` places gaps of standard kinds at random:
#
# - *short*: a large block for one to three months, every eight months;
# - *months*: every eleventh month, whole;
# - *patches*: 40% of every month, so that no month is complete.
#
# `stdm.score_gaps` cuts, fills and scores in one call. It adds four plain methods that any model
# should beat: the *climatology*; *AR(1)*, which is remedy 4 for each cell alone; the *latitude
# mean*, which is remedy 1; and *kriging*, which is remedy 2 with a standard kernel.

# %%
tables = {}
for field in studied:
    alone = fields[[field]]
    for kind in np.atleast_1d(gap_kinds).tolist():
        mask = stdm.gap_mask(alone, kind, seed)
        tables[field, kind] = stdm.score_gaps(
            alone, field, mask, {"climate": climate}, priors=climate_priors, **sampling
        )

scores = pd.concat(tables, names=["Field", "Gap"])  # a row for each field, gap and predictor
evidence = scores.rmspe.unstack()  # a column for each predictor
evidence = evidence.loc[list(tables), scores.index.unique("predictor")]  # in their first order
best_plain = evidence.drop(columns="climate").min(axis=1)
ratios = evidence["climate"] / best_plain
coverage = scores.coverage.xs("climate", level="predictor")
evidence["climate / best plain"] = ratios
evidence["climate's coverage"] = coverage
study.table(
    evidence,
    "evidence",
    "RMSPE on standard gaps, cut first, and the coverage of the climate model's 95% intervals.",
    key=True,
)
study.finding(
    f"On {len(ratios)} standard gaps, the climate model's RMSPE is {ratios.min():.2f} to "
    f"{ratios.max():.2f} times that of the best plain method. Its 95% intervals cover "
    f"{coverage.min():.0%} to {coverage.max():.0%}."
)

# %% [markdown]
# Expect little gain on whole months: with no neighbours in space, there is not much beyond AR(1).
#
# ## An interval for an average
#
# People fill gaps in order to take a mean. The error of that mean cannot be found by treating the
# errors of its values as independent: a fill that is too high at one cell is also too high at its
# neighbours. We need draws of the whole gap at once, and there is a simple way to get them.
# Simulate weather from $N(0, R)$, hide the same gap in it, krige, and subtract. What is left is a
# draw of the fill's error. This is called *conditional simulation*. We return to the month of
# remedy 2.

# %%
rng = np.random.default_rng(seed)
simulated = np.linalg.cholesky(R) @ rng.standard_normal((len(R), 1000))  # (N, draws)
drawn = simulated[g] - R[g][:, o] @ np.linalg.solve(R[o][:, o], simulated[o])  # (gap, draws)

together = drawn.mean(axis=0).std()
one_by_one = np.sqrt(drawn.var(axis=1).sum()) / len(drawn)
print(f"The mean over the gap errs {together / one_by_one:.1f} times as much as it would")
print("if each cell erred on its own.")

# %% [markdown]
# The fill plus one such error is a *member*: one complete record, drawn from the distribution of
# the missing values given the observed ones. `stdm` draws its members across months and fields too,
# with the errors of the layer and of the climatology. Compute anything on each member, and the
# spread of the answers is its uncertainty. `stdm.area_mean` does that for means.

# %%
filled = stdm.fill(gappy, climate, members=100, priors=climate_priors, **sampling)
box = {"lon": box_lon or usual_lon, "lat": box_lat or usual_lat}
means = stdm.area_mean(filled, **box).sel(field=source)

is_counted = inside & filled["mean"].sel(field=source, drop=True).notnull()
area = np.cos(np.radians(fields.lat))
true_means = fields[source].where(is_counted).weighted(area).mean(["lat", "lon"])
seasons = true_means - anomaly_of(true_means)
shown = means.assign({part: means[part] - seasons for part in ("mean", "lower", "upper")})
shown = shown.assign_coords(description=f"{source} anomaly")
in_gap = means.sd > 0
study.figure(
    plots.filled_mean(shown, (true_means - seasons).where(in_gap)),
    "area_mean",
    f"The mean of {source} over the block, less its seasonal cycle, with its 95% interval.",
    key=True,
)
is_held = (means.lower <= true_means) & (true_means <= means.upper)
study.finding(
    f"The interval for the mean over the block holds the truth in {is_held[in_gap].sum().item()} "
    f"of {in_gap.sum().item()} months."
)

# %% [markdown]
# All of this assumes that a gap says nothing about the value in it. If an instrument fails
# *because* the aerosol is thick, every fill is too low, and no method can tell from the data.
#
# ## Exercises
#
# **1.** What is the trend of the block's mean, and how much of it do the gaps leave unknown?
#
# **2.** Use remedy 4's formula to find how much of a missing month's variance its two neighbours
# explain, for $\rho$ of 0.2 and 0.8.

# %% [markdown] jp-MarkdownHeadingCollapsed=true
# ### Solution 1

# %% [markdown]
# Fit a line to each member. This interval is for the line through the record that the gap hid. It
# does not say whether that line is more than chance.

# %%
years = np.arange(fields.sizes["time"]) / 12
slopes = np.polyfit(years, (means.members - seasons).values.T, 1)[0]
lower, upper = 10 * np.quantile(slopes, [0.025, 0.975])
true_slope = 10 * np.polyfit(years, (true_means - seasons).fillna(0), 1)[0]
print(f"A decade: {lower:.3g} to {upper:.3g}. Without the gap: {true_slope:.3g}.")

# %% [markdown] jp-MarkdownHeadingCollapsed=true
# ### Solution 2

# %% [markdown]
# The share explained is the weight, $\rho / (1 + \rho^2)$, times the covariance of $u_t$ with the
# sum of its neighbours, $2 \rho$. A weak autocorrelation explains almost nothing.

# %%
for rho in (0.2, 0.8):
    print(f"rho {rho}: {2 * rho**2 / (1 + rho**2):.0%}")

# %% [markdown]
# ## What you learned
#
# - Cut a test gap before any processing, including the calculation of the climatology.
# - The ingredients are plain: the field's own units, a climatology that allows for the gap, and
#   kriging in space and time.
# - Another field helps only by what it adds to that fill. Cross-validation on further gaps decides
#   how much weight it gets.
# - The errors of a fill are correlated, so the interval of an average must come from members.
# - Leave each part out to see what it contributes, and compare the model with simple methods.
