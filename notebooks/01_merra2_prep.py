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
# # 1. From MERRA-2 to anomalies
#
# - **Aim.** Go once from data to a fitted model. Then look closely at the first steps, which turn
#   monthly fields into anomalies, and see the 1991 eruption of Mount Pinatubo in them.
# - **Prerequisites.** Means, standard deviations and a little NumPy.
# - **Time.** 25 minutes to read; about 20 seconds to run, and 40 more the first time, to compile.
#
# Pinatubo put a cloud of sulphate aerosol into the stratosphere. The aerosol absorbed radiation on
# its way out to space, and the stratosphere warmed. A *field* is one physical variable, mapped
# month by month. Garrett, Shand and Huerta follow that chain of events with three fields from
# NASA's MERRA-2 *reanalysis*, a weather model steered by past observations:
#
# | Field | What it measures | Units |
# |---|---|---|
# | AOD | Aerosol optical depth: how much the haze dims sunlight | none |
# | LWR | Longwave radiation leaving the top of the atmosphere | W/m² |
# | T50 | Air temperature at 50 hPa, about 20 km up | K |
#
# From here on, *the paper* means theirs: "A Multivariate Space-Time Dynamic Model for
# Characterizing the Atmospheric Impacts Following the Mt. Pinatubo Eruption". It uses all three
# fields for 1984-1995.
#
# Their question, and ours: *does this month's value of one field help to predict next month's value
# of another, and where?* These notebooks build the model that answers it, one piece at a time.
#
# Every notebook starts with a cell of parameters, which you can edit or override with
# `stdm run -p NAME VALUE`. The default data are a synthetic imitation of MERRA-2, and the line that
# starts with *Data* says what a run used. A set-up cell then makes `study`, which keeps figures and
# tables for the report and plays no part in the analysis. It also imports `stdm`, its `plots`, and
# `Timeline`, which counts months from an event. The *profile* (`smoke`, `quick` or `paper`) sets
# the size of a run, and supplies the sizes that you leave as None.

# %% tags=["parameters"]
# Start with these. The rest can keep their defaults.
data = "synthetic"  # or "paper", or netCDF or CSV files, a folder or a glob
variables = None  # the fields to use; None takes all
base_period = None  # the years that count as normal, such as ("1986-01", "1990-12"); None is all
event = None  # its month, such as "1982-04"; None takes Pinatubo

# Reading the data
pressure = None  # hPa, for a variable on several levels
member = None  # for a variable with several ensemble members
missing = None  # codes for missing values; None guesses them, and [] keeps every value
min_valid = 0.5  # the share of a month's steps, or of a cell's area, that a mean needs
columns = None  # the roles of a table's columns, such as {"time": "WHEN"}; None infers them
places = None  # a table of the stations' lon and lat, if the data have none
n_lat = 24  # rows of the grid that the fields are averaged onto
n_lon = 48  # its columns; a region gets about as many cells

# Chance
seed = 0  # fixes every random number

# The run
profile = "quick"  # how much work is done: "smoke", "quick" or "paper"
out = "../reports/lab"  # where figures, tables and fits are kept
figure_format = "png"  # "pdf" or "svg" also saves each figure in that format
jobs = None  # chains run at once; None uses every core
progress = True  # whether to show progress bars

# %% tags=["setup"] jupyter={"source_hidden": true}
import numpy as np
import pandas as pd
import xarray as xr

import stdm
from stdm import plots
from stdm.runner import Study, Timeline

study = Study(
    "01_merra2_prep", profile, out, seed=seed, jobs=jobs, progress=progress,
    figure_format=figure_format,
)  # fmt: skip
study.note_warnings()
sampling = study.short_sampling

# %% [markdown]
# ## A short tour
#
# The whole analysis is five calls. The first gives an xarray Dataset, with one (time, lat, lon)
# array for each field. The next two put the fields on a coarse grid, and measure each value from
# what is normal for its place and season.

# %%
reading = {"missing": missing, "min_valid": min_valid, "columns": columns, "places": places}
reading["progress"] = progress
fields = stdm.open_fields(data, variables, pressure, member=member, **reading)
coarse = stdm.coarsen(fields, n_lat, n_lon, min_valid=min_valid)
y = stdm.anomalies(coarse, base_period)
study.describe(data, fields)

# %% [markdown]
# Then choose a model, and fit it. The model regresses each field on last month's values of all the
# fields at the same place. Its slopes are called $A$, and they may differ from place to place.
#
# `level` sets how fine those maps are (notebook 2). This tour takes 2, for speed. The paper takes
# 3, which shows more detail.
#
# `stdm.fit(y, model)` is enough. Here and in later notebooks, the set-up cell makes `sampling`, a
# dictionary with this run's other options, such as the seed and the number of draws.
# `keep_states=0` saves memory when we will not predict, and `for_region` matters only if the data
# cover part of the globe.

# %%
model = stdm.Model.paper(level=2).for_region(y)
fit = stdm.fit(y, model, keep_states=0, **sampling)

A = fit.transition_map()  # mean, lower and upper, each (target, source, lat, lon)
figure = plots.transition({"Posterior mean of A": A["mean"]})
study.figure(figure, "tour", "What each field carries into next month, as target ← source.")

# %% [markdown]
# On the diagonal, 0.8 would mean that 80% of an anomaly is still there a month later. Off the
# diagonal, a panel shows what one field (the *source*) adds to the forecast of another (the
# *target*). The line above the figure is a check on the sampler, which notebook 4 explains.
# Notebook 6 asks how much of this map to believe.
#
# Now we go back to the start, slowly. First, always look at what was read.

# %%
inventory = {}
for name, field in fields.items():
    inventory[name] = {
        "Units": field.attrs.get("units", "not given"),
        "Months × latitudes × longitudes": " × ".join(map(str, field.shape)),
        "Lowest": float(field.min()),
        "Highest": float(field.max()),
        "Missing (%)": 100 * float(field.isnull().mean()),
    }
table = pd.DataFrame(inventory).T.rename_axis("Field")
study.table(table, "fields", "The fields as they were read.", digits=2)

# %% [markdown]
# ## Regridding
#
# The model describes patterns thousands of kilometres across, so the paper averages the fields onto
# 24 latitudes by 48 longitudes. A plain mean would be wrong, because cells shrink towards the
# poles. On a sphere of radius 1, a cell's area is its width in radians times the difference of the
# sines of its edges' latitudes. A coarse cell's value is the mean of the fine values $x_c$, each
# weighted by the area $w_c$ that it shares with the coarse cell:
#
# $$
# \bar{x} = \frac{\sum_c w_c x_c}{\sum_c w_c}, \qquad
# w_c = \text{width} \times (\sin(\text{north}) - \sin(\text{south})).
# $$
#
# As an example by hand, we average a globe with four bands of latitude to two hemispheres. The
# bands from 0° to 45° and from 45° to 90° hold the values 10 and 20.

# %%
areas = np.diff(np.sin(np.radians([0, 45, 90])))
by_hand = np.average([10, 20], weights=areas)
print(f"Shares of the hemisphere: {areas.round(3)}. Weighted mean: {by_hand:.3f}, not 15.")

bands = xr.DataArray([20.0, 10, 10, 20], {"lat": [-67.5, -22.5, 22.5, 67.5]}, name="x")
globe = bands.expand_dims(time=pd.to_datetime(["2000-01-01"]), lon=[-135, -45, 45, 135])
hemispheres = stdm.regrid(globe, n_lat=2, n_lon=1)
assert np.allclose(hemispheres.x, by_hand)
print(f"stdm.regrid: {hemispheres.x.values.ravel().round(3)}")

# %% [markdown]
# Now we do the same to the data. Missing values get no weight, and a coarse cell that is less than
# half observed is itself missing. Data that are already on a grid of this shape pass through
# unchanged. `stdm.coarsen` calls `regrid` for global data. For a region it keeps to the region's
# own box, with at most about `n_lat` × `n_lon` cells.

# %%
figure = plots.maps(dict(coarse.mean("time", keep_attrs=True)), centred=False)
study.figure(figure, "means", "Each field's mean over all months, on the coarse grid.")

# %% [markdown]
# ## Standardised anomalies
#
# Geography and the seasons dominate the raw fields, and neither is what we are studying. So for
# each cell we gather all the Januaries, subtract their mean and divide by their standard deviation,
# and likewise for the other months. If $x_1, \dots, x_n$ are the values of one cell and calendar
# month in $n$ years,
#
# $$
# y_j = \frac{x_j - \bar{x}}{s}, \qquad s^2 = \frac{1}{n - 1} \sum_{j=1}^{n} (x_j - \bar{x})^2 .
# $$
#
# The means and standard deviations are the *climatology*. An anomaly of 2 says "two standard
# deviations above normal for this place and season", whatever the field's units, so that fields can
# be compared. We compute the anomalies by hand for one well-observed cell near the equator.
#
# In xarray, `isel` picks by position and `sel` by label. `groupby` gives the 12 monthly means, and
# `sel(month=month)` repeats them along the record.

# %%
timeline = Timeline.of(y, event)  # names the months around the event
name = list(coarse)[-1]
months_seen = y[name].notnull().sum("time")
preference = months_seen - abs(y.lat) / 1000  # the most months wins, and ties go to the equator
cell = preference.argmax(["lat", "lon"])  # its row and column
series = coarse[name].isel(cell).astype(float)  # (T,)

base = timeline.select(series, base_period) if base_period else series
month = series.time.dt.month
normal = base.groupby("time.month").mean().sel(month=month)
spread = base.groupby("time.month").std(ddof=1).sel(month=month)
anomaly = (series - normal) / spread

# %% [markdown]
# `stdm.anomalies` did that for every cell.

# %%
assert abs(y[name].isel(cell) - anomaly).max() < 1e-8

top = pd.DataFrame({"Value": series.to_series(), "Climatology": normal.to_series()})
bottom = pd.DataFrame({"Anomaly": anomaly.to_series()})
figure = plots.lines({f"{name}: Original units": top, "Standard deviations": bottom}, "Month")
study.figure(figure, "one_cell", f"{name} at one cell, and its standardised anomaly.")

# %% [markdown]
# ## The eruption
#
# These maps (Figure 1 of the paper) average the anomalies over the three months before the event
# and over each quarter of the year that follows. If the data do not span June 1991 and no `event`
# is set, their middle month stands in for it.

# %%
quarterly = {}
for start in (-3, 0, 3, 6, 9):  # months from the event
    if timeline.covers(start, start + 2):
        first, last = timeline.window(start, start + 2)
        means = timeline.select(y, (first, last)).mean("time")
        for field in y:
            quarterly[f"{field}, {first} to {last}"] = means[field]

study.figure(
    plots.maps(quarterly, "Standardised anomaly", columns=len(y)),
    "quarterly_maps",
    f"Three-month mean anomalies around {timeline.name}; time runs downwards (paper, Figure 1).",
    key=True,
)

# %% [markdown]
# Averaging along each circle of latitude puts the whole record in one picture. Look at how far a
# disturbance spreads and how long it lasts. That persistence is what the model will estimate.

# %%
study.figure(
    plots.latitude_time(dict(y.mean("lon")), "Standardised anomaly", mark=timeline.date),
    "latitude_time",
    f"Anomalies averaged over longitude. The dashed line is {timeline.name}.",
)

# %% [markdown]
# In numbers, we compare the mean anomaly of the year before the event with that of the year after.
# A cell's area is close to proportional to the cosine of its latitude.


# %%
def area_mean(anomalies: xr.Dataset, window: tuple[str, str]) -> pd.Series:
    area = np.cos(np.radians(anomalies.lat))
    return timeline.select(anomalies, window).weighted(area).mean().to_pandas()


before = area_mean(y, timeline.window(-12, -1))
after = area_mean(y, timeline.window(1, 12))
table = pd.DataFrame({"Year before": before, "Year after": after}).rename_axis("Field")
study.table(table, "years", "Mean anomalies, in standard deviations.", key=True, digits=2)

change = after - before
largest = change.abs().idxmax()
study.finding(
    f"From the year before {timeline.name} to the year after, {largest} changed most: by "
    f"{change[largest]:+.2f} standard deviations."
)

# %% [markdown]
# ## Notation
#
# All the notebooks use these symbols. A prime, as in $\Phi'$, is a transpose.
#
# | Symbol | In code | Meaning | Introduced in |
# |---|---|---|---|
# | $M$, $N$, $T$ | `M`, `N`, `T` | Numbers of fields, grid cells and months | 1 |
# | $y_t$ | `y` | The anomalies of month $t$ | 1 |
# | $K$, $\Phi$ | `K`, `phi` | Number of basis functions, and their values at the cells | 2 |
# | $\alpha_t$ | `alpha` | The *state*: the weights of the basis functions in month $t$ | 2 |
# | $B$, $\kappa$ | `B`, `kappa` | The spatial autoregression matrix, and its parameter | 2 |
# | $\eta_t$, $\tau^2$ | `eta`, `tau2` | The *innovation*, and the variance it adds to a map | 2 |
# | $\sigma^2_t$ | `sigma2` | Variance of the noise that the basis does not capture | 2 |
# | $A$, $\lambda$ | `A`, `lam` | The transition from month to month, and its prior variance | 3 |
# | $Q$ | `Q` | Covariance of the innovations | 3 |
# | $m_0$, $C_0$ | `m0`, `C0` | Prior mean and covariance of $\alpha_0$ | 4 |
# | $P$, $h$ | `P`, `h` | Precision matrix and information vector of a normal distribution | 3 |

# %% [markdown]
# ## Exercises
#
# **1.** The event is part of its own climatology. Standardise with only the years before it. Does
# the year after look more unusual, or less?
#
# **2.** With $n$ years in the climatology, no anomaly inside it can exceed $(n - 1) / \sqrt{n}$,
# however violent the event. Check this. How close do the data come?

# %% [markdown] jp-MarkdownHeadingCollapsed=true
# ### Solution 1

# %% [markdown]
# A large event raises both the mean and the standard deviation that it is measured against. Leave
# it out, and a field that it disturbed stands out more.

# %%
quiet = timeline.window(-600, -1)  # every month before the event, up to 50 years
if timeline.select(y, quiet).sizes["time"] >= 36:
    against_quiet = area_mean(stdm.anomalies(coarse, quiet), timeline.window(1, 12))
    for field in y:
        print(f"{field}: {after[field]:+.2f} becomes {against_quiet[field]:+.2f}")
else:
    print("These data have fewer than three years before the event: too few for a climatology.")

# %% [markdown] jp-MarkdownHeadingCollapsed=true
# ### Solution 2

# %% [markdown]
# The extreme case is $n - 1$ equal values and one outlier. Standardising therefore caps the size of
# an eruption, which is worth remembering when reading the maps.

# %%
n_years = np.ceil(y.sizes["time"] / 12)
bound = (n_years - 1) / np.sqrt(n_years)
for field, values in stdm.anomalies(coarse).items():
    assert abs(values).max() <= bound + 1e-9
    print(f"{field}: largest anomaly {abs(values).max():.2f}, bound {bound:.2f}")

# %% [markdown]
# ## What you learned
#
# - Regridding is an average weighted by area.
# - Standardised anomalies remove place, season and units, and depend on the base period.
# - The data are $T$ months of $M$ maps with $N$ cells each. Notebook 2 shrinks each map to $K$
#   numbers.
