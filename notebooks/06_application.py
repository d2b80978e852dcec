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
# # 6. Which field drives which?
#
# - **Aim.** Map how the fields carry over and drive each other, over the whole record and on each
#   side of the eruption. Then test which of those links and changes are more than chance.
# - **Prerequisites.** Notebooks 1 and 5.
# - **Time.** 30 minutes to read; about a minute to run with the `quick` profile.
#
# The model holds $A$ fixed in time. To ask whether the eruption changed it, the paper fits two
# separate periods: the 41 months before June 1991 and the 42 months after. The anomalies are
# computed once, from the whole record, so that both periods are on the same scale.
#
# To save time, the `quick` profile uses level 2 (42 basis functions) where the paper uses level 3
# (162). Its maps are therefore smoother. The `paper` profile has the paper's sizes.

# %% tags=["parameters"]
# Start with these. The rest can keep their defaults.
data = "synthetic"  # or "paper", or netCDF or CSV files, a folder or a glob
variables = None  # the fields to use; None takes all
event = None  # its month, such as "1982-04"; None takes Pinatubo
lam = 0.25  # variance of each element of A, or with learn_prior of each block's level
own_mean = 1.0  # mean of A's own terms
learn_prior = False  # True learns from the data how much each block of A varies over the map
profile = "quick"  # how much work is done: "smoke", "quick" or "paper"

# Reading the data
pressure = None  # hPa, for a variable on several levels
member = None  # for a variable with several ensemble members
missing = None  # codes for missing values; None guesses them, and [] keeps every value
min_valid = 0.5  # the share of a month's steps, or of a cell's area, that a mean needs
columns = None  # the roles of a table's columns, such as {"time": "WHEN"}; None infers them
places = None  # a table of the stations' lon and lat, if the data have none
n_lat = 24  # rows of the grid that the fields are averaged onto
n_lon = 48  # its columns; a region gets about as many cells
base_period = None  # the years that count as normal, such as ("1986-01", "1990-12"); None is all

# Indices to control for, such as ENSO
covariates = None  # files of monthly indices; None takes those of the synthetic data; False, none
covariate_names = None  # the indices to use; None takes all
covariate_pressure = None  # hPa, such as (30, 50) for the QBO's winds
covariate_missing = None  # their codes for missing values; None takes `missing`
control_maps = False  # True takes them out before everything; False only for a second test

# The periods
before = None  # such as ("1988-01", "1991-05"); None takes the 41 months before the event
after = None  # None takes the 42 months after it

# The tests
placebos = 199  # how many placebos each link and each change is compared with

# The model
level = None  # how fine the paper's basis is, from 1 to 5; None takes the profile's
kappa = 2.0  # smaller values tie neighbouring basis functions more closely
overlap = 2.5  # how far each basis function reaches, in spacings of their centres
estimate_kappa = False  # True estimates kappa, with a prior around the value above
transition = "full"  # the blocks of A; or "diagonal", "lower", "identity", or ["T50 <- AOD"]

# The priors. Each may be a dict by field or by block, such as {"own": 0.25, "T50 <- AOD": 0.1}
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

import stdm
from stdm import plots
from stdm.runner import Study, Timeline, check_parameters, with_interval

study = Study(
    "06_application", profile, out, seed=seed, jobs=jobs, scheduler=scheduler, progress=progress,
    level=level, chains=chains, warmup=warmup, draws=draws, engine=engine,
    figure_format=figure_format,
)  # fmt: skip
study.note_warnings()
check_parameters(placebos=placebos)
sampling = study.sampling
level = study.profile.level

# %% [markdown]
# We open the *fields* (the mapped variables) and turn them into anomalies, as in notebook 1.
# `study.open` calls `stdm.open_fields`, and records for the report what was read.

# %%
reading = {"missing": missing, "min_valid": min_valid, "columns": columns, "places": places}
fields = study.open(data, variables, pressure, member, **reading)
fields = stdm.coarsen(fields, n_lat, n_lon, min_valid=min_valid)
codes = missing if covariate_missing is None else covariate_missing
indices = study.indices(covariates, covariate_names, covariate_pressure, data, fields, codes)
y = stdm.anomalies(fields, base_period, covariates=indices if control_maps else None)

# %% [markdown]
# `timeline` counts months from the event, and keeps a window inside the data. For Pinatubo, the
# first selection is just `y.sel(time=slice("1988-01", "1991-05"))`.

# %%
timeline = Timeline.of(y, event)
windows = {"Before": timeline.window(-41, -1, before), "After": timeline.window(1, 42, after)}
y_before = timeline.select(y, windows["Before"])
y_after = timeline.select(y, windows["After"])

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
# persistence. Cross terms are much smaller, so they have a colour scale of their own.
#
# The model has a value everywhere, even where a field has none, as sea temperature has none over
# land. We leave those places grey, and judge a centre by the cell that it lies in.

# %%
has_data = y.notnull().any("time").to_dataarray()
on_map = has_data.rename(variable="target") & has_data.rename(variable="source")
centres = whole.posterior.A.coords
east, north = (centres["basis_lon"] - y.lon + 180) % 360 - 180, centres["basis_lat"] - y.lat
cells = {"lon": abs(east).argmin("lon"), "lat": abs(north).argmin("lat")}
at_centres = on_map.isel(cells).reset_coords(drop=True)

A_map = whole.transition_map().where(on_map)
panels = {
    "Posterior mean at the centres": whole.transition_points()["mean"].where(at_centres),
    "Posterior mean as a map": A_map["mean"],
    "Lower bound (2.5%)": A_map["lower"],
    "Upper bound (97.5%)": A_map["upper"],
}
study.figure(
    plots.transition(panels, cross_scale=True),
    "whole_record",
    "A over the whole record. Each panel is target ← source, a month earlier.",
)

# %% [markdown]
# ## Before and after
#
# `stdm.fit_many` runs the fits of the two periods side by side.

# %%
earlier, later = stdm.fit_many([y_before, y_after], model, priors=priors, keep_states=0, **sampling)

# %%
as_maps, as_points = {}, {}
for period, fit in {"Before": earlier, "After": later}.items():
    first, last = windows[period]
    as_maps[f"{period}: {first} to {last}"] = fit.transition_map().where(on_map)
    as_points[f"{period}: {first} to {last}"] = fit.transition_points().where(at_centres)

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
# A mean map always shows some pattern, even where there is only noise, so the paper also maps the
# intervals. An interval excludes zero where both of its bounds have one sign. We add a map of the
# change itself.

# %%
caption = f"95% intervals of A before and after {timeline.name} (paper, Figure 5)."
study.figure(plots.transition_bounds(as_maps), "intervals_as_maps", caption, key=True)
study.figure(plots.transition_bounds(as_points), "intervals_as_points", "The same at the centres.")

change_map = stdm.transition_change(earlier, later)["mean"].where(on_map)
figure = plots.transition({"After minus before": change_map}, limit=0.5, cross_scale=True)
study.figure(figure, "change", f"Posterior mean of the change in A at {timeline.name}.")

# %% [markdown]
# ## In numbers
#
# We average each block over the basis functions, draw by draw, so that the average has an interval
# of its own. The two periods have independent posteriors, so subtracting a draw of one from a draw
# of the other gives a draw of the change. `stdm.change_draws` pairs them at random.

# %%
fits = {"Whole": whole, "Before": earlier, "After": later}
drawn = {period: fit.posterior.A for period, fit in fits.items()}  # (chain, draw, ..., basis)
drawn["Change"] = stdm.change_draws(earlier, later)
averages = {period: stdm.summarise_draws(A.mean("basis")) for period, A in drawn.items()}

blocks = {f"{a} ← {b}": {"target": a, "source": b} for a in y for b in y}
shown = {
    period: {name: with_interval(summary.sel(block)) for name, block in blocks.items()}
    for period, summary in averages.items()
}
numbers = {period: summary.to_dataframe() for period, summary in averages.items()}
study.table(
    pd.DataFrame(shown).rename_axis("Block"),
    "blocks",
    "A averaged over the basis functions, with the model's 95% intervals.",
    key=True,
    numbers=pd.concat(numbers, names=["period"])[["mean", "lower", "upper"]],
)

# %%
rows = []
for field in y:
    for period, fit in fits.items():
        posterior = fit.posterior.sel(field=field)
        tau2 = stdm.summarise_draws(posterior.tau2)
        estimates = [tau2["mean"], tau2["lower"], tau2["upper"], posterior.sigma2.median()]
        rows.append([field, period, *(estimate.item() for estimate in estimates)])
headings = ["Field", "Period", "τ²", "τ², lower", "τ², upper", "σ², median month"]
table = pd.DataFrame(rows, columns=headings).set_index("Field")
study.table(table, "variances", "Innovation and noise variances, with 95% intervals.", key=True)

# %% [markdown]
# $\tau^2$ can exceed 1, though the anomalies have variance 1. Detail near the limit of the basis
# takes large weights that nearly cancel, and $\tau^2$ is estimated from the weights.

# %% [markdown]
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
# ## Why the intervals mislead
#
# It is tempting to call a link real wherever its interval excludes zero. A *placebo* puts that rule
# to the test. We move one field's record by half its length, in whole years, with the end wrapped
# round to the start. It looks just as it did, but it can no longer drive the other fields or be
# driven by them. Then we fit again. If the intervals could be trusted, about one in twenty of that
# field's cross terms would exclude zero.

# %%
first = "AOD" if "AOD" in y else list(y)[0]
its_links = {name: at for name, at in blocks.items() if [*at.values()].count(first) == 1}
if its_links and T >= 24:
    moved = y.assign({first: y[first].roll(time=12 * (T // 24))})
    placebo = stdm.fit(moved, model, priors, keep_states=0, **sampling)
    rows = {}
    for name, block in its_links.items():
        A = placebo.posterior.A.sel(block)
        points = stdm.summarise_draws(A)
        excludes_zero = ((points["lower"] > 0) | (points["upper"] < 0)).where(at_centres.sel(block))
        average = with_interval(stdm.summarise_draws(A.mean("basis")))
        rows[name] = {"Average": average, "Share of centres": excludes_zero.mean().item()}
    study.table(
        pd.DataFrame(rows).T.rename_axis("Block"),
        "placebo",
        f"Cross terms with {first} moved by {T // 24} years, so that all are truly zero: their "
        "average with its 95% interval, and the share of centres whose interval excludes zero.",
        digits=2,
    )

# %% [markdown]
# One placebo may be lucky. In separate tests on unrelated decades of a climate model, the interval
# of a block's average excluded zero 62% of the time, and that of a single centre 15% of the time.
# The model takes each month's innovations to be new, with a fixed and short range in space. Real
# weather has broad patterns that last for months, so a record holds far fewer independent values
# than the model counts. A sharper prior cannot mend that.
#
# ## The dynamics depend on scale
#
# The model also gives patterns of every size the same coefficient at a place. Fine patterns are the
# more numerous, so they decide it. `stdm.links` splits each field into its mean over the whole
# area, and large, medium and local departures from that. It then fits the regression of our first
# look at each scale. It needs two fields and six years.

# %%
testing = {"placebos": placebos, "seed": seed, "progress": progress}
try:
    found = stdm.links(y, **testing)
except stdm.InputError as reason:
    found = None
    print(f"No test of links. {reason}")
else:
    caption = "Least-squares coefficients at each spatial scale, over the whole record."
    study.figure(plots.scales(found), "scales", caption)
    own = found.coefficient_by_scale.sel(target=first, source=first)
    study.finding(
        f"Persistence depends on scale. A month later, {own.sel(scale='area mean'):.0%} is left of "
        f"an anomaly in the area mean of {first}, and {own.sel(scale='local'):.0%} of a local one. "
        f"The paper's model has one figure for all sizes, "
        f"{averages['Whole']['mean'].sel(target=first, source=first):.0%}."
    )

# %% [markdown]
# ## The links that are clear
#
# `stdm.links` has also turned the placebo into a test. At every cell it asks how much the source's
# last month adds to a forecast of the target, given the past of all the other fields. It pools the
# answers over small windows, large windows and the whole map. Then it does the same for many
# placebos, in which the source's years are shuffled. The p-value is the share of them that look as
# strong as the real source, with all of those places and scales taken together.
#
# A driver that is not among the fields, such as El Niño, can move two of them at different delays
# and so pass for a link. If `covariates` gives indices of such drivers, we take them out and test
# again.
#
# With the synthetic data, you can check the answer: there, AOD drives LWR and T50, and no other
# link exists.

# %%
if found is not None:
    results = found[["coefficient", "direction", "p_value", "detectable"]]
    if indices and not control_maps:
        try:
            controlled = stdm.links(
                stdm.anomalies(fields, base_period, covariates=indices), **testing
            )
            results["p_controlled"] = controlled.p_value
        except stdm.InputError as reason:
            print(f"No test with controls. {reason}")
    if isinstance(data, str) and data == "synthetic":
        results["true_link"] = (found.source == "AOD") & found.target.isin(["LWR", "T50"])
    table = results.to_dataframe().dropna(subset="p_value")
    study.table(
        table,
        "links",
        f"Tests of the links, {found.period}. A link of the detectable size at every cell would be "
        "found four times in five. Any p_controlled is the p-value without the indices' effects.",
        key=True,
    )
    caption = "The links that pass a placebo test, as solid arrows from source to target."
    study.figure(plots.links(found), "links", caption, key=True)
    title = "Each cell's coefficient, with dots where a link is clear"
    study.figure(
        plots.transition({title: found.coefficient_map}, cross_scale=True, stipple=found.is_clear),
        "links_map",
        "Where the links act. The dots are corrected for the whole map. Persistence is not tested.",
    )
    print(found.note)

# %%
if found is not None:
    clear = table[table.p_value <= 0.05].sort_values("p_value")
    sentences = []
    for (target, source), link in clear.iterrows():
        direction = "higher" if link.direction > 0 else "lower"
        sentences.append(
            f"Higher {source} predicts {direction} {target} a month later (p = {link.p_value:.2g})."
        )
        if "p_controlled" in link:
            verdict = "stays clear" if link.p_controlled <= 0.05 else "is no longer clear"
            sentences.append(f"With controls it {verdict} (p = {link.p_controlled:.2g}).")
        if not link.get("true_link", True):
            sentences.append("It is a false alarm: the synthetic data have no such link.")
    if len(clear) < len(table):
        other = "other " if sentences else ""
        sentences.append(f"No {other}link is clear, though a weak one may exist.")
    if indices and len(clear):
        sentences.append(f"The controls are {', '.join(indices)}.")
    elif len(clear):
        sentences.append("No driver such as El Niño was controlled for. To do so, set covariates.")
    study.answer(
        "Which field drives which?",
        f"{' '.join(sentences)} Each link was tested against {placebos} placebos, with about a 5% "
        "chance of a false alarm. Prediction is not proof of cause.",
        figure="links",
    )

# %% [markdown]
# ## The changes that are clear
#
# Two periods never give the same estimate. `stdm.link_changes` asks whether they differ by more
# than they would if nothing had changed. Its placebos are copies of the record with random phases,
# which have the same persistence and links throughout. A link in one direction can make the cross
# term of the other seem to change, so we claim a change only in persistence or in a clear link.
#
# These coefficients pool the cells, so broad patterns weigh most. The model's follow the fine
# patterns, and may move the other way.

# %%
try:
    changes = stdm.link_changes(y, windows["Before"], windows["After"], **testing)
except stdm.InputError as reason:
    changes = None
    print(f"No test of changes. {reason}")
else:
    names = {"coefficient_before": "before", "coefficient_after": "after"}
    table = changes[[*names, "p_value", "detectable"]].rename(names).to_dataframe()
    caption = f"Least-squares coefficients in {changes.before} and in {changes.after}, with tests."
    study.table(table, "changes", caption, key=True)
    may_claim = changes.target == changes.source
    if found is not None:
        may_claim = may_claim | (found.p_value <= 0.05)
    tested = table[may_claim.to_series()]
    clear = [
        f"{target} ← {source} went from {row.before:z.2f} to {row.after:z.2f} "
        f"(p = {row.p_value:.2g})"
        for (target, source), row in tested[tested.p_value <= 0.05].iterrows()
    ]
    count = f"Of {len(tested)} own terms and clear links, {len(clear) or 'none'} changed clearly"
    study.finding(". ".join([f"{count} at {timeline.name}", *clear]) + ".")
    if changes.is_clear.any():
        title = "After minus before, with dots where the change is clear"
        figure = plots.transition(
            {title: changes.coefficient_map}, "Change", stipple=changes.is_clear
        )
        study.figure(figure, "changes_map", "The change in each cell's least-squares coefficient.")

# %% [markdown]
# **The base period matters.** An eruption inflates the standard deviations of the whole record,
# most of all where there is usually little aerosol. With `base_period` set to the years before it,
# those places get far larger anomalies, and every coefficient moves. Exercise 3 measures by how
# much. Report the base period with any result.

# %% [markdown]
# ## Exercises
#
# **1.** In MERRA-2, the paper finds persistence strongest near the equator. That need not hold for
# every field or period. Compare the own terms within 30° of the equator with those beyond 55°.
#
# **2.** With 41 months, the prior matters. Refit the earlier period with the own terms' prior mean
# at 0 instead of 1. How far does persistence move?
#
# **3.** Take the anomalies from the years before the eruption alone, and fit the later period
# again. How far do the averages of $A$ move?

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
    print(f"{field}: {usual:.2f} becomes {sceptical.posterior.A.sel(block).mean():.2f}")

# %% [markdown] jp-MarkdownHeadingCollapsed=true
# ### Solution 3

# %% [markdown]
# Compare each move with the width of that block's interval. The interval does not include it.
#
# On real data, these anomalies are so large that chains on a fine basis hardly mix. So we use
# level 2 at most, for both fits.

# %%
try:
    y_calm = stdm.anomalies(fields, (timeline.first, windows["Before"][1]))
except stdm.InputError as reason:  # fewer than three years come before the event
    print(reason)
else:
    coarse = stdm.Model.paper(min(level, 2), kappa, transition, **options).for_region(y)
    records = [y_after, timeline.select(y_calm, windows["After"])]
    refits = stdm.fit_many(records, coarse, priors=priors, keep_states=0, **sampling)
    for name, block in blocks.items():
        usual, calm = (fit.posterior.A.sel(block).mean() for fit in refits)
        print(f"{name}: {usual:z.2f} becomes {calm:z.2f}")

# %% [markdown]
# ## What you learned
#
# - Own terms measure persistence, and cross terms what one field adds to the forecast of another.
# - The model's intervals exclude zero too often for a placebo, so they cannot show a link.
# - Broad patterns and local ones have different dynamics, and the model's maps follow the local.
# - Claim a link or a change from `stdm.links` or `stdm.link_changes`, and say what they could miss.
# - Estimates from short periods depend on the prior and on the base period. Notebook 7 asks whether
#   the cross terms improve predictions.
