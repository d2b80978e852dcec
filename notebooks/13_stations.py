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
# # 13. Stations
#
# - **Aim.** Answer one question: how warm was a region, given only its stations?
# - **Prerequisites.** Notebook 9.
# - **Time.** 25 minutes to read; about 20 seconds to run.
#
# A grid has a value for every part of a region. Stations stand where people live, they open and
# close, and one on a mountain is always colder than one in the valley. We work through each problem
# by hand, and end with two calls to the *toolkit*, the part of `stdm` that goes beyond the paper:
#
# ```python
# maps = stdm.fill(stations, onto=grid, members=100)
# stdm.area_mean(maps, by="year")
# ```
#
# The model is notebook 9's *climate model*, with less weight on the sample covariance. Its basis
# and its covariances are functions of position, so it does not need a grid. With no stations of
# your own, we invent some in a synthetic atmosphere, whose true mean is known.

# %% tags=["parameters"]
# Start with these. The rest can keep their defaults.
stations = None  # a CSV or netCDF file of stations; None takes `data`, if that holds stations
places = None  # a table of the stations' lon and lat, if the data have none
station_field = None  # the field to average; None takes the first

# Reading the data
data = "synthetic"  # any other kind of data leaves this notebook with invented stations
variables = None  # the fields to read from `data`; None takes all
missing = None  # codes for missing values; None guesses them, and [] keeps every value
min_valid = 0.5  # the share of a month's days that a mean needs
columns = None  # the roles of a table's columns, such as {"time": "WHEN"}; None infers them
map_cells = 400  # about how many cells the map has

# The model
bands = None  # the most basis functions of latitude; None takes the profile's

# The chains
chains = 2  # independent runs of the sampler
warmup = None  # sweeps thrown away at the start of each; None takes 20
draws = None  # sweeps kept; None takes 50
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
from scipy.spatial.distance import cdist

import stdm
from stdm import plots
from stdm.core.basis import unit_vectors
from stdm.data.grids import regional_grid
from stdm.data.regions import Region, region_of
from stdm.runner import Study, check_parameters

study = Study(
    "13_stations", profile, out, seed=seed, jobs=jobs, progress=progress, bands=bands,
    chains=chains, warmup=warmup, draws=draws, figure_format=figure_format,
)  # fmt: skip
study.note_warnings()
check_parameters(map_cells=map_cells)
bands = study.profile.bands

# %% [markdown]
# ## The stations
#
# `study.stations` opens your stations with `stdm.open_fields`, or returns None if there are none.
# In that case we simulate 90 stations that are unevenly spread, differ in their mean temperature,
# and open and close at different times.
#
# We keep one *field* (variable) of the `network`, called `name`. It has the dimensions (time,
# station), and `lon` and `lat` are coordinates along `station`.

# %%
rng = np.random.default_rng(seed)
reading = {"missing": missing, "min_valid": min_valid, "columns": columns, "places": places}
network = study.stations(stations, data, variables, **reading)
invented = network is None
if invented:
    print("Data: synthetic stations. These are not observations.")
    air = stdm.synthetic_fields(seed).T50
    # Sixty stations crowd into one corner, and thirty have the rest.
    lon = xr.Variable("station", np.append(rng.uniform(5, 20, 60), rng.uniform(5, 125, 30)))
    lat = xr.Variable("station", np.append(rng.uniform(55, 65, 60), rng.uniform(20, 65, 30)))
    readings = air.interp(lon=lon, lat=lat).assign_coords(station=np.arange(90).astype(str))
    chill = rng.exponential(4, 90)  # the high stations are cold, and open late
    readings += rng.normal(0, 0.3, readings.shape) - chill
    months = np.arange(len(air))[:, None]
    is_open = (months >= np.minimum(12 * chill - 30, 70)) & (months < rng.integers(100, 250, 90))
    network = readings.where(is_open).to_dataset(name="Temperature")
name = study.field(network, station_field, "", otherwise=0)
network = network[[name]].dropna("station", how="all")

# %% [markdown]
# We will also need an empty `grid` that covers the stations, to draw maps on. The set-up cell
# imports `region_of`, `Region` and `regional_grid` from `stdm` to make it. Then we look at where
# the stations are.

# %%
region = region_of(network) or Region(-180, 180, -90, 90)
rows = max(2, round(np.sqrt(map_cells * region.height / region.width)))
grid = regional_grid(region, rows, max(2, map_cells // rows))

observed = network[name]
study.figure(
    plots.maps(
        {f"{len(observed.station)} stations": 100 * observed.notnull().mean("time")},
        "Months observed (%)",
        limit=100,
    ),
    "network",
    "Where the stations are, and how much of the record each has.",
    simulated=invented,
)

# %% [markdown]
# ## First problem: stations come and go
#
# Average whatever was reported, and the region seems to cool whenever a mountain station opens. The
# remedy is to average *anomalies*: each reading less that station's own mean for that calendar
# month. Mean temperatures differ from one station to the next, but anomalies are correlated over
# long distances.


# %%
def anomaly_of(values: xr.DataArray) -> xr.DataArray:
    return (values.groupby("time.month") - values.groupby("time.month").mean()).drop_vars("month")


def yearly(values: xr.DataArray) -> pd.Series:
    return values.resample(time="YS").mean().to_series()


simple = pd.DataFrame(
    {
        "Mean of the readings": yearly(anomaly_of(observed.mean("station"))),
        "Mean of the anomalies": yearly(anomaly_of(observed).mean("station")),
    }
)
label = f"Anomaly in {plots.with_units(observed)}"
study.figure(
    plots.lines({label: simple}, "Year", reference=0),
    "simple_means",
    "Two simple means over the stations. The gap between them shifts with the mix of stations.",
    simulated=invented,
)

# %% [markdown]
# That is better, but not right. A station that was open only in warm years has too high a
# climatology. Notebook 9 met the same problem, and `stdm.fill` corrects it in the same way: it uses
# the neighbouring stations to estimate how unusual each station's years were.
#
# ## Second problem: stations crowd together
#
# Ten stations in one town do not give ten times the information of one. Kriging allows for that.
# Let $C$ be the covariance among the stations, and $c$ each station's covariance with the region's
# mean. The best weights solve $C w = c$: a station gets weight for being near much of the region,
# and must share it with the stations that it is correlated with. We take a covariance that falls
# with distance, plus a little independent noise at each station. `unit_vectors` turns longitudes
# and latitudes into points on a sphere of radius 1.

# %%
positions = unit_vectors(observed.lon.values, observed.lat.values)
cell_lon, cell_lat = (axis.ravel() for axis in np.meshgrid(grid.lon, grid.lat))
length_scale = np.radians(region.height) / 2

C = np.exp(-cdist(positions, positions) / length_scale) + 0.1 * np.eye(len(positions))
with_each_cell = np.exp(-cdist(positions, unit_vectors(cell_lon, cell_lat)) / length_scale)
c = np.average(with_each_cell, axis=1, weights=np.cos(np.radians(cell_lat)))
w = np.linalg.solve(C, c)

weights = observed.isel(time=0, drop=True).copy(data=w / w.mean())
study.figure(
    plots.maps({"Each station's weight in the mean": weights}, "Times an equal share"),
    "weights",
    "Kriging gives a lone station many times the weight of one in a crowd.",
    simulated=invented,
)

# %% [markdown]
# ## Can a closed station be filled?
#
# Before we trust a fill, we test it with the gap cut first. We close half of the stations for three
# years. The plain method to beat is *neighbours*, which weather services use: a regression on the
# five best-correlated stations that report in that month.
#
# The model's number of `bands` comes from the set-up cell, and `study.fill_options` holds the
# sampler's options for this run.

# %%
model = stdm.Model.climate(bands=bands).for_region(network)

middle = observed.time.dt.year.values[len(observed) // 2]
three_years = stdm.block_mask(network, time=(str(middle - 1), str(middle + 1)))
closed = three_years & stdm.random_mask(network, 0.5, seed)
closed &= observed.where(~closed).count("time") >= 36  # enough must be left to learn from
scores = stdm.score_gaps(network, name, closed, {"climate": model}, **study.fill_options)
study.table(
    scores,
    "closed_stations",
    "Half of the stations, hidden for three years. Errors are in each station's sds.",
    key=True,
    simulated=invented,
)
study.finding(
    f"At closed {'synthetic ' * invented}stations, the climate model's error is "
    f"{scores.rmspe['climate'] / scores.rmspe['neighbours']:.2f} times that of regression on "
    f"neighbours. Its 95% intervals cover {scores.coverage['climate']:.0%}."
)

# %% [markdown]
# ## The answer
#
# With the argument `onto`, `stdm.fill` deals with both problems. It fills every station's record,
# takes anomalies from the whole period, and kriges them onto the grid, with a covariance fitted to
# them. A cell that is too far from every station stays empty. Each *member* is one random draw of
# the whole set of maps. Together the members show two kinds of uncertainty: about the places
# between the stations, and about the gaps in the stations' records.

# %%
maps = stdm.fill(network, model, onto=grid, members=100, **study.fill_options).sel(field=name)
warmest = stdm.area_mean(maps)["mean"].idxmax()
shown = {
    "At the stations": anomaly_of(observed).sel(time=warmest),
    "The map": maps["mean"].sel(time=warmest),
    "Half of its 95% interval": (maps.upper - maps["mean"]).sel(time=warmest),
}
study.figure(
    plots.maps(shown, label),
    "warmest_month",
    f"{str(warmest.values)[:7]}, the month with the highest anomaly. Grey means no data.",
    simulated=invented,
)

# %%
means = stdm.area_mean(maps, by="year")
truth = None
if invented:
    true_maps = anomaly_of(air).interp(lon=grid.lon, lat=grid.lat).where(maps["mean"].notnull())
    truth = true_maps.weighted(np.cos(np.radians(grid.lat))).mean(["lat", "lon"])
    truth = truth.resample(time="YS").mean()
study.figure(
    plots.filled_mean(means, truth),
    "region",
    "The region's yearly mean anomaly, with its 95% interval.",
    key=True,
    simulated=invented,
)

best = means.sel(time=means["mean"].idxmax())
chance = (means.members.idxmax("time") == best.time).mean().item()
study.finding(
    f"Over the {'synthetic ' * invented}region, {name} was highest in {best.time.dt.year.item()}, "
    f"at {best['mean'].item():.2f} ({best.lower.item():.2f} to {best.upper.item():.2f}) above its "
    f"mean. That year comes first in {chance:.0%} of the members."
)

# %% [markdown]
# ## Does the interval hold?
#
# With real stations nobody knows the truth, but there is still a test. Keep a fifth of the
# stations, and see whether their wider interval holds the answer that all of them gave. The test is
# lenient, because the two answers share stations.

# %%
some = rng.permutation(len(observed.station))[: max(8, len(observed.station) // 5)]
few = stdm.fill(network.isel(station=some), onto=grid, members=100, **study.fill_options)
few = few.sel(field=name)
in_both = few["mean"].notnull() & maps["mean"].notnull()
from_few, from_all = (stdm.area_mean(filled.where(in_both), by="year") for filled in (few, maps))
is_held = (from_few.lower <= from_all["mean"]) & (from_all["mean"] <= from_few.upper)
study.finding(
    f"From {len(some)} {'synthetic ' * invented}stations, the interval is "
    f"{(from_few.sd.mean() / from_all.sd.mean()).item():.1f} times as wide, and holds the whole "
    f"network's answer in {is_held.sum().item()} of {is_held.size} years."
)

# %% [markdown]
# No such test can see an error that all the stations share, such as towns that grow round them or a
# change of instruments. Nor can it tell whether stations in valleys represent the mountains.
#
# ## Exercises
#
# **1.** How much did the region warm in a decade, and how much of that do the stations leave
# unknown?
#
# **2.** Two stations stand in one place, and a third far away. With our covariance, what weights do
# they get for a mean that is equally near to all three?

# %% [markdown] jp-MarkdownHeadingCollapsed=true
# ### Solution 1

# %% [markdown]
# Fit a line to each member. The interval says how well this period's line is known, not whether it
# is more than chance.

# %%
slopes = np.polyfit(means.time.dt.year / 10, means.members.transpose("time", ...), 1)[0]
lower, middle, upper = np.quantile(slopes, [0.025, 0.5, 0.975])
print(f"{middle:.2f} a decade ({lower:.2f} to {upper:.2f})")

# %% [markdown] jp-MarkdownHeadingCollapsed=true
# ### Solution 2

# %% [markdown]
# The pair gets little more than the lone station does. The small excess comes from averaging out
# their independent noise.

# %%
C = np.array([[1, 1, 0], [1, 1, 0], [0, 0, 1]]) + 0.1 * np.eye(3)
w = np.linalg.solve(C, np.ones(3))
print((w / w.sum()).round(2))

# %% [markdown]
# ## What you learned
#
# - Average anomalies, and let each station's climatology allow for the years that it lacks.
# - Weight each station by the information that it adds. Kriging does that, and a plain mean does
#   not.
# - A region's mean is uncertain both between the stations and within their gaps. The members
#   include both kinds of uncertainty.
