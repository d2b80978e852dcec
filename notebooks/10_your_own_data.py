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
# # 10. Your own data
#
# - **Aim.** Read files as they really come, see what happens to gaps and regions, and compare the
#   members of an ensemble.
# - **Prerequisites.** Notebooks 1 and 6.
# - **Time.** 25 minutes to read; about 30 seconds to run.
#
# `stdm.open_fields` takes netCDF or CSV files, folders, globs, Datasets, or a list of any of them.
# The same goes for `stdm run --data`. They may hold grids, zonal means, or stations, which notebook
# 13 is about. Each variable that is read becomes a *field*. Three arguments choose among the
# contents of a file:
#
# | Argument | When you need it | Example |
# |---|---|---|
# | `variables` | To choose or rename fields | `["tas"]`, `{"T50": "ta"}` |
# | `pressure` | A variable has several levels | `50` (hPa) |
# | `member` | A variable has several ensemble members | `"r2i1p1f1"`, `3` |
#
# An *ensemble* is several runs of one simulator of the climate, and each run is a *member*.
#
# Start by looking at what was read. Put your own files in the parameters cell. If you list several
# `members` there, we look at the first. The fits below take the sampler's options, `sampling`, from
# the set-up cell.

# %% tags=["parameters"]
# Start with these. The rest can keep their defaults.
data = "synthetic"  # or "paper", or netCDF or CSV files, a folder or a glob
variables = None  # the fields to use; None takes all
missing = None  # codes for missing values; None guesses them, and [] keeps every value

# Reading the data
pressure = None  # hPa, for a variable on several levels
member = None  # for a variable with several ensemble members
min_valid = 0.5  # the share of a month's steps, or of a cell's area, that a mean needs
columns = None  # the roles of a table's columns, such as {"time": "WHEN"}; None infers them
places = None  # a table of the stations' lon and lat, if the data have none
n_lat = 24  # rows of the grid that the fields are averaged onto
n_lon = 48  # its columns; a region gets about as many cells
base_period = None  # the years that count as normal, such as ("1986-01", "1990-12"); None is all

# The ensemble
members = None  # labels of members of `data` to compare; None uses a synthetic ensemble
ensemble_level = 2  # how fine the basis of their fits is, from 1 to 5

# Chance
seed = 0  # fixes every random number

# The run
profile = "quick"  # how much work is done: "smoke", "quick" or "paper"
out = "../reports/lab"  # where figures, tables and fits are kept
figure_format = "png"  # "pdf" or "svg" also saves each figure in that format
jobs = None  # chains run at once; None uses every core
scheduler = None  # the address of a dask scheduler to run them on
progress = True  # whether to show progress bars

# %% tags=["setup"] jupyter={"source_hidden": true}
import tempfile
import warnings
from pathlib import Path

import numpy as np
import xarray as xr

import stdm
from stdm import plots
from stdm.runner import Study

study = Study(
    "10_your_own_data", profile, out, seed=seed, jobs=jobs, scheduler=scheduler, progress=progress,
    figure_format=figure_format,
)  # fmt: skip
study.note_warnings()
sampling = study.short_sampling

# %%
member = members[0] if members else member
reading = {"missing": missing, "min_valid": min_valid, "columns": columns, "places": places}
reading["progress"] = progress
fields = stdm.open_fields(data, variables, pressure, member=member, **reading)
study.describe(data, fields)

y = stdm.anomalies(stdm.coarsen(fields, n_lat, n_lon, min_valid=min_valid), base_period)
gap_share = dict(100 * y.isnull().mean("time"))
study.figure(
    plots.maps(gap_share, "Months missing (%)", limit=100),
    "missing",
    "How often each cell is missing, after regridding and standardising. White means never.",
)

# %% [markdown]
# ## The same numbers, saved three ways
#
# The rest of this notebook uses small synthetic files, which we write ourselves with the
# conventions of real archives.
#
# - A reanalysis such as ERA5 has other names for its axes, runs from north to south and from 0° to
#   360°, and packs its values into integers.
# - A physical simulator such as CESM has a calendar without leap years, and stamps each month's
#   mean on the first day of the *next* month. Only the time bounds tell you so.
# - A European spreadsheet has a title, semicolons and decimal commas.
#
# You need not follow how the next cell writes them. What matters is the cell after it.

# %%
scratch = tempfile.TemporaryDirectory()
folder = Path(scratch.name)
original = stdm.synthetic_fields(seed, n_lat=12, n_lon=24)[["T50"]].isel(time=slice(48))

era = original.assign_coords(lon=original.lon % 360)
era = era.sortby("lon").sortby("lat", ascending=False)
era = era.rename(T50="t", time="valid_time", lat="latitude", lon="longitude")
packing = {"dtype": "int16", "scale_factor": 0.002, "add_offset": 215, "_FillValue": -32767}
era.expand_dims(pressure_level=[50.0]).to_netcdf(folder / "reanalysis.nc", encoding={"t": packing})

edges = xr.date_range("1984-01", periods=49, freq="MS", calendar="noleap", use_cftime=True)
cesm = original.assign_coords(time=("time", edges[1:], {"bounds": "time_bnds"}))
cesm["time_bnds"] = ("time", "bound"), np.column_stack([edges[:-1], edges[1:]])
cesm.to_netcdf(folder / "model.nc", encoding={"time": {"units": "days since 1984-01-01"}})

rows = original.to_dataframe().reset_index().rename(columns={"time": "Date", "lat": "Latitude"})
text = rows.to_csv(sep=";", decimal=",", index=False, date_format="%d.%m.%Y")
_ = (folder / "sheet.csv").write_text(f"Synthetic temperatures\n\n{text}", encoding="utf-16")

# %%
opened = {
    "reanalysis.nc": stdm.open_fields(folder / "reanalysis.nc", {"T50": "t"}),
    "model.nc": stdm.open_fields(folder / "model.nc"),
    "sheet.csv": stdm.open_fields(folder / "sheet.csv"),
}
for file, read in opened.items():
    xr.testing.assert_allclose(read, original, atol=0.002)
    print(f"{file}: the same months, grid and values")

# %% [markdown]
# ## Gaps stay gaps
#
# The model steps one month at a time, so a skipped month must not close up: its neighbours would
# look one month apart. It becomes a month of missing values. Likewise a coarse cell that is mostly
# land, for an ocean field, is missing, and so is a cell that never varies, such as sea ice. Each
# comes with a note.

# %%
patchy = original.drop_isel(time=[10, 11]).copy(deep=True)
patchy["T50"][:, -1] = 271.35  # the northernmost row never changes
with warnings.catch_warnings(record=True) as notes:
    warnings.simplefilter("always", UserWarning)
    with_gaps = stdm.anomalies(stdm.open_fields(patchy, missing=[]))  # no missing-value codes
print(f"{patchy.sizes['time']} months in, {with_gaps.sizes['time']} out.")
print(*(note.message for note in notes), sep="\n")

# %% [markdown]
# Regional data stay regional. `stdm.coarsen` keeps the region's own cells, and `for_region` gathers
# the model's basis functions on it, at a level fine enough to keep about as many. Maps zoom to it.
# A region, or a holdout box, may cross the date line.

# %%
globe = stdm.synthetic_fields(seed)[["T50"]]
pacific = globe.sel(lat=slice(-22.5, 22.5), lon=abs(globe.lon) > 135)
pacific = stdm.anomalies(stdm.coarsen(pacific))
zoomed = stdm.Model.paper(level=2).for_region(pacific)
print(f"The region gets {zoomed.size} basis functions of level {zoomed.layers[0].level}.")
regional = stdm.fit(pacific, zoomed, keep_states=0, **sampling)
shown = {
    "At the centres": regional.transition_points()["mean"].squeeze(),
    "As a map": regional.transition_map()["mean"].squeeze(),
}
study.figure(
    plots.maps(shown, "Persistence", limit=1),
    "regional",
    "Persistence in a fit to the tropical Pacific. The data say little of the centres outside "
    "it, so read only those inside.",
    simulated=True,
)

# %% [markdown]
# ## When a file cannot be read
#
# Where a file is broken or ambiguous, `stdm` stops with an `InputError` that says what to do.

# %%
(folder / "login.nc4").write_text("<!DOCTYPE html><title>Please log in</title>")
levels = original.expand_dims(plev=[5000.0, 10000.0])
attempts = [
    lambda: stdm.open_fields(folder / "model.nc", ["tas"]),
    lambda: stdm.open_fields(levels),
    lambda: stdm.open_fields([original, original + 1]),
    lambda: stdm.open_fields(folder / "login.nc4"),
    lambda: stdm.anomalies(original.isel(time=slice(18))),
]
for attempt in attempts:
    try:
        attempt()
    except stdm.InputError as error:
        print("-", error)

# %% [markdown]
# ## Another event
#
# Notebooks 1, 6 to 9, 11 and 12 take the event, and the windows and the holdout box follow it
# unless you set them too. For El Chichón:
#
# ```
# stdm run --data my_files/ -p event 1982-04 -p before 1980-01,1982-03 -p box_lon 150,-120
# ```
#
# ## An ensemble
#
# The members of an ensemble share their physics and their volcano, and differ only in their random
# internal variability. So they have the same true $A$, and the spread of their estimates is an
# independent check on our intervals. The fits are independent jobs, which `stdm.fit_many` runs side
# by side, on a cluster if there is one.

# %%
ensemble = {}
if members:
    for label in members:
        one_run = stdm.open_fields(data, variables, pressure, member=label, **reading)
        coarse = stdm.coarsen(one_run, n_lat, n_lon, min_valid=min_valid)
        ensemble[label] = stdm.anomalies(coarse, base_period)
else:
    for number in range(4):  # a new seed gives the synthetic data new random variability
        one_run = stdm.synthetic_fields(seed + number, 24, 48)[["AOD", "T50"]]
        ensemble[f"r{number + 1}"] = stdm.anomalies(one_run)

model = stdm.Model.paper(ensemble_level).for_region(next(iter(ensemble.values())))
fits = stdm.fit_many(ensemble.values(), model, keep_states=0, **sampling)
maps = {f"Member {label}": fit.transition_map() for label, fit in zip(ensemble, fits, strict=True)}
study.figure(
    plots.transition_means(maps),
    "members",
    "The posterior mean of A in each member. Patterns that differ between them are noise.",
    simulated=not members,
)

# %%
summaries = [stdm.summarise_draws(fit.posterior.A.mean("basis")) for fit in fits]
summary = xr.concat(summaries, "member")  # mean and sd, each (member, target, source)
spread = xr.Dataset(
    {
        "Mean": summary["mean"].mean("member"),
        "Sd between members": summary["mean"].std("member", ddof=1),
        "Posterior sd": summary["sd"].mean("member"),
    }
)
table = spread.to_dataframe().rename_axis(["Target", "Source"])
study.table(table, "ensemble", "A averaged over the basis functions.", simulated=not members)
study.finding(
    f"Across {len(fits)} {'' if members else 'synthetic '}ensemble members, the mean of A "
    f"varies by {table['Sd between members'].mean():.3f}, where each fit's own sd is "
    f"{table['Posterior sd'].mean():.3f}."
)

# %% [markdown]
# If the members differ by much more than the posterior sd, the intervals of a single fit are too
# narrow. An sd from four members is itself uncertain by about 40%, and it leaves out any error that
# comes from the volcano that they all share.
#
# ## Exercises
#
# **1.** What if the model's file had lost its time bounds? Read it without them, and see what
# moves.
#
# **2.** Split `original` into one file a year, with names that sort in the wrong order. Does it
# read the same?

# %% [markdown] jp-MarkdownHeadingCollapsed=true
# ### Solution 1

# %% [markdown]
# Every month is read as the next one. That would shift this field against the others. `stdm` can
# warn only while the time axis still names its lost bounds, so keep them when you subset such
# files.

# %%
unbounded = stdm.open_fields(cesm.drop_vars("time_bnds").drop_attrs())
print(f"It starts in {unbounded.time.dt.strftime('%Y-%m').values[0]}, not 1984-01.")

# %% [markdown] jp-MarkdownHeadingCollapsed=true
# ### Solution 2

# %% [markdown]
# Yes. Months are placed by their dates, not by the names of their files.

# %%
for year, part in original.groupby("time.year"):
    part.to_netcdf(folder / f"part_{2000 - year}.nc")
xr.testing.assert_allclose(stdm.open_fields(folder / "part_*.nc"), original)
print("The same.")
scratch.cleanup()

# %% [markdown]
# ## What you learned
#
# - `open_fields` reads the usual conventions without a conversion script. It notes what it guesses,
#   and refuses what it cannot settle.
# - Missing months, cells and regions stay missing, and the model copes with all three.
# - An ensemble shows how much of an estimated $A$ is just the random variability of one run.
