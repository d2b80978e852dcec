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
# # 14. Did the surface cool?
#
# - **Aim.** Find a small effect under large swings: see why one decade cannot, and what three
#   eruptions can.
# - **Prerequisites.** Notebook 11.
# - **Time.** 25 minutes to read; about 30 seconds to run.
#
# The aerosol that warms the stratosphere also shades the ground. But the sea responds slowly, so it
# should cool by only a tenth of a kelvin or two, and El Niño moves it by as much every few years.
# We use the same function as notebook 11, with a list of dates:
#
# ```python
# stdm.event_effect(fields, "tau", "sst", ["1963-03", "1982-04", "1991-06"], lat=(-50, 50),
#                   months=(6, 29), covariates=enso, trend=True)
# ```
#
# Those are Agung, El Chichón and Pinatubo. We fix the question before looking: 50°S to 50°N, the
# two years from the sixth month on, and ENSO and a trend as controls. With no long records of your
# own, we invent 53 synthetic years, whose true cooling is known.

# %% tags=["parameters"]
# The data
long_data = None  # files of aerosol and of gridded surface temperature; None invents them
long_source = None  # the aerosol's field; None takes the first
long_target = None  # the temperature's field; None takes the last
second_aerosol = None  # a file with another record of the aerosol, to check the first

# The question
eruptions = ("1963-03", "1982-04", "1991-06")  # their months
surface_lat = (-50, 50)  # the band
surface_months = (6, 29)  # the period, with each eruption's month as 0
placebos = 199  # how many time-shifted copies of the aerosol the real one is compared with

# Chance
seed = 0  # fixes every random number

# The run
profile = "quick"  # how much work is done: "smoke", "quick" or "paper"
out = "../reports/lab"  # where figures, tables and fits are kept
figure_format = "png"  # "pdf" or "svg" also saves each figure in that format
progress = True  # whether to show progress bars

# %% tags=["setup"] jupyter={"source_hidden": true}
import warnings

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter

import stdm
from stdm import plots
from stdm.runner import Study, check_parameters, with_interval

study = Study(
    "14_did_the_surface_cool", profile, out, seed=seed, progress=progress,
    figure_format=figure_format,
)  # fmt: skip
study.note_warnings()
check_parameters(
    eruptions=eruptions, surface_lat=surface_lat, surface_months=surface_months, placebos=placebos
)

# %% [markdown]
# ## The records
#
# The next function simulates the data that we use if you give none. The sea's temperature is the
# sum of a seasonal cycle, a trend, El Niño, random variability, and a slow cooling in response to
# the aerosol. You need not follow its details.


# %%
def invented_world() -> tuple[xr.Dataset, xr.DataArray]:
    """The aerosol of three eruptions over a warming sea with El Niños, and the true cooling."""
    rng, time = np.random.default_rng(seed), xr.date_range("1960-01", "2012-12", freq="MS")
    lat, lon = (
        xr.DataArray(values, {name: values}, name)
        for name, values in (("lat", np.arange(-60, 61, 15)), ("lon", np.arange(-150, 151, 60)))
    )
    month = xr.DataArray(np.arange(len(time)), {"time": time}, "time")

    def noise(like: xr.DataArray, *ar: float) -> xr.DataArray:
        """Autoregressive noise with the coefficients `ar`, and variance 1."""
        values = lfilter([1], [1, *-np.array(ar)], rng.standard_normal(like.shape), axis=0)
        return like.copy(data=values / values.std())

    aerosol = 0 * month
    for onset, size in ((38, 0.15), (267, 0.17), (377, 0.26)):
        age = (month - onset + 0.5).clip(0)
        aerosol = aerosol + size * (1 - np.exp(-age / 3)) * np.exp(-age / 14)
    tau = aerosol * (1.2 - (lat / 80) ** 2) + 0.004 * np.exp(0.3 * noise(month + lat, 0.9))
    cooling = aerosol.copy(data=lfilter([0, -0.25], [1, -0.85], aerosol))
    el_nino = noise(month, 1.75, -0.8) * np.exp(-((lat / 20) ** 2)) * (0.2 + 0.8 * (lon == -150))
    variability = 0.06 * noise(month, 0.92) + 0.1 * noise(month + lat, 0.8)
    variability = variability + 0.2 * noise(month + lat + lon, 0.5)
    seasons = lat / 20 * np.sin(2 * np.pi * (month - 4) / 12)
    sst = 300 - (lat / 14) ** 2 + seasons + month / 1200 + el_nino + variability + cooling
    world = xr.Dataset({"tau": tau, "sst": sst.assign_attrs(units="K")}, attrs={"synthetic": 1})
    return world.transpose("time", "lat", "lon"), cooling


# %% [markdown]
# We need two *fields* (mapped variables). `source` names the aerosol's optical depth, which may be
# a zonal mean (and is often called `tau`, no relation to the model's $\tau^2$). `target` names the
# temperature.

# %%
invented = long_data is None
if invented:
    print("Data: a synthetic aerosol and sea. These are not observations.")
    fields, true_cooling = invented_world()
else:
    fields, true_cooling = stdm.open_fields(long_data, progress=False), None
    study.describe(long_data, fields)
source = study.field(fields, long_source, "", otherwise=0)
target = study.field(fields, long_target, "", otherwise=-1)
units = fields[target].attrs.get("units") or "own units"
kind = "synthetic " * (invented or study.record.synthetic)  # a label for the findings

# %% [markdown]
# As an index of El Niño (ENSO) we take the usual one, Niño 3.4: the target's own anomaly in a box
# of the equatorial Pacific.


# %%
def anomaly_in(field: xr.DataArray, lat: tuple, lon: tuple = (-180, 180)) -> xr.DataArray:
    inside = field.where(stdm.block_mask(field, lon, lat))
    mean = inside.weighted(np.cos(np.radians(field.lat))).mean(field.dims[1:])
    return (mean.groupby("time.month") - mean.groupby("time.month").mean()).drop_vars("month")


x, y = anomaly_in(fields[source], (-90, 90)), anomaly_in(fields[target], surface_lat)
enso = anomaly_in(fields[target], (-5, 5), (-170, -120)).rename("ENSO")
shown = {
    f"The aerosol's global mean: {source} anomaly": x,
    f"The band's mean: {target} anomaly ({units})": y,
    f"Niño 3.4: {target} anomaly ({units})": enso,
}
study.figure(
    plots.lines(
        {title: series.to_series().to_frame("Record") for title, series in shown.items()}, "Year"
    ),
    "records",
    "The eruptions stand out in the aerosol. In the temperature, the trend and El Niño hide them.",
    simulated=invented,
)

# %% [markdown]
# ## One decade
#
# `question` holds the arguments that every call below shares: the band, the period, the trend, and
# the number of *placebos*. As in notebook 11, a placebo is a copy of the aerosol record that is
# moved in time, and the intervals come from repeating the analysis with each one.

# %%
eruptions = [eruptions] if isinstance(eruptions, str) else sorted(eruptions)
question = {"lat": surface_lat, "months": surface_months, "trend": True, "target": target}
question |= {"placebos": placebos, "seed": seed, "jobs": 1, "progress": False}

# %% [markdown]
# We begin as notebook 11 did, with the ten years around the last eruption. Besides its interval,
# each result has `detectable`: the smallest effect that this record would find four times in five
# (a power of 80%). It comes from adding a known effect to the target, and repeating the placebo
# test.

# %%
year = int(eruptions[-1][:4])
decade = fields.isel(time=(fields.time.dt.year >= year - 5) & (fields.time.dt.year < year + 5))
short = stdm.event_effect(decade, source, event=eruptions[-1], covariates=enso, **question)
print(short.note)
study.finding(
    f"From one {kind}decade, the effect of the {eruptions[-1]} eruption on {target} "
    f"({units}) is {with_interval(short, sign=True)}. That record would reliably show an "
    f"effect only from {short.detectable:.2f} up."
)

# %% [markdown]
# **An interval that holds zero does not say that nothing happened.** Compare `detectable` with the
# tenth of a kelvin that we expect. Why is it so large? Take out the controls by least squares, and
# average what is left over every stretch as long as our period.

# %%
controls = np.column_stack([np.ones(len(y)), np.arange(len(y)), enso, enso.shift(time=3).fillna(0)])
is_seen = y.notnull().values
slopes = np.linalg.lstsq(controls[is_seen], y.values[is_seen])[0]
length = surface_months[1] - surface_months[0] + 1
stretches = (y - controls @ slopes).to_series().rolling(length, center=True).mean()
study.figure(
    plots.lines({f"{target} ({units})": stretches.to_frame("Residual")}, "Year", reference=0),
    "stretches",
    f"Residuals from the trend and ENSO, in means of {length} months. Their sd is "
    f"{stretches.std():.2f}, and a decade holds only {120 // length} of them.",
    simulated=invented,
)

# %% [markdown]
# Each eruption's period is one such stretch, and stretches without an eruption can be as cold. A
# decade has too few of them to say what is unusual, and there every placebo overlaps the real
# eruption. A long record helps twice: it has more quiet years to measure chance by, and more
# eruptions.
#
# ## Three eruptions
#
# Three details of notebook 11's method matter more on a long record.
#
# - **A date must be an event.** The source has to rise then by clearly more than its usual
#   variation. Otherwise `stdm` warns, and claims no effect.
# - **Each baseline is free of eruptions.** An eruption's excess is measured from earlier months
#   that have no volcanic aerosol.
# - **The cause may be far away.** Winds and currents spread a cooling. So beside the source $x_t$
#   at its own latitude, notebook 11's equation has the same terms for its global mean $\bar x_t$:
#
# $$
# y_t = a \, y_{t-1} + \sum_{l=0}^{2} \left( b_l x_{t-l} + c_l \bar x_{t-l} \right)
#       + \text{controls}_t + \eta_t .
# $$

# %%
effect = stdm.event_effect(fields, source, event=eruptions, covariates=enso, **question)
study.figure(
    plots.eruptions(effect, true_cooling),
    "eruptions",
    "Each eruption's estimated effect, with its 95% band. The points are the plain method: the "
    "band's mean less that of the three years before, with no controls.",
    key=True,
    simulated=invented,
)

# %% [markdown]
# The last panel is their mean: the *composite*, or superposed epoch analysis, which most studies
# use. It assumes that El Niño averages out. With three eruptions it does not, and all three real
# ones were followed by an El Niño.
#
# The three curves **share one fitted response**, so they are not three confirmations: they differ
# only in their aerosol. To see whether the eruptions agree, leave each out of the fit in turn, and
# compare what the others predict for it with what it shows itself.

# %%
if len(eruptions) > 1 and placebos:
    names = {"left_out": "As the others predict", "alone": "By itself", "tolerance": "Tolerance"}
    table = effect[[*names, "agrees"]].reset_coords(drop=True).to_dataframe()
    study.table(
        table.rename(columns=names | {"agrees": "Agrees"}).rename_axis("Eruption"),
        "left_out",
        f"Each eruption's effect ({units}). Chance allows the two to differ by the tolerance.",
        digits=2,
        simulated=invented,
    )

# %% [markdown]
# ## What the answer rests on
#
# Our ENSO index is taken from the target, and an eruption may itself set off an El Niño. If it
# does, the control hides a part of what the eruption did, and we have measured only the rest. So we
# report the answer without it too. A second record of the aerosol, if there is one, checks the
# first.

# %%
results = {
    "ENSO and a trend": effect,
    "A trend alone": stdm.event_effect(fields, source, event=eruptions, **question),
}
if second_aerosol:
    other = next(iter(stdm.open_fields(second_aerosol, progress=False).values()))
    covered = [date for date in eruptions if int(date[:4]) > other.time.dt.year[0] + 1]
    results["ENSO and a trend, second aerosol"] = stdm.event_effect(
        fields, other, event=covered, covariates=enso, **question
    )
rows = {
    name: {date: with_interval(result.sel(event=date), sign=True) for date in result.event.values}
    for name, result in results.items()
}
if true_cooling is not None:
    periods = zip(effect.event.values, effect.period.values, strict=True)
    rows["Truth"] = {
        date: f"{true_cooling.sel(time=slice(*period.split(' to '))).mean():+.2f}"
        for date, period in periods
    }
study.table(
    pd.DataFrame(rows).T.fillna("Not covered").rename_axis("Controls"),
    "effects",
    f"The effect on {target} ({units}), with 95% intervals from the placebo test.",
    key=True,
    simulated=invented,
)

last, without = (results[name].isel(event=-1) for name in ("ENSO and a trend", "A trend alone"))
study.finding(
    f"From the whole {kind}record, it is {with_interval(last, sign=True)}, and an effect of "
    f"{last.detectable:.2f} would reliably show. Without the control for ENSO it is "
    f"{with_interval(without, sign=True)}. {effect.note}"
)

# %% [markdown]
# For comparison, Fujiwara and others (2020) found that the real surface cooled by 0.10 to 0.15 K
# after these eruptions, in reanalyses.
#
# ## Exercises
#
# **1.** Ask about a date with no eruption, three years before the last. What happens?
#
# **2.** Older records of aerosol are a single global series. How much does the estimate change if
# we use only the global mean?

# %% [markdown] jp-MarkdownHeadingCollapsed=true
# ### Solution 1

# %% [markdown]
# The link is learned from the whole record, so by itself it would give any date a small effect,
# with a small p-value. The source does not rise then, so nothing is claimed.

# %%
few_placebos = question | {"covariates": enso, "placebos": 19}
with warnings.catch_warnings(action="ignore"):  # the note says the same
    false_date = stdm.event_effect(fields, source, event=f"{year - 3}-06", **few_placebos)
print(false_date.note)

# %% [markdown] jp-MarkdownHeadingCollapsed=true
# ### Solution 2

# %% [markdown]
# It changes little, because the aerosol of a large eruption soon covers the globe.

# %%
from_a_series = stdm.event_effect(fields, x, event=eruptions[-1], **few_placebos)
print(f"{from_a_series['mean']:+.2f}, against {last['mean']:+.2f}")

# %% [markdown]
# ## What you learned
#
# - An unclear result is not "no effect". Ask what the record could have found.
# - A long record measures chance better, and lets several events share one response.
# - Events that share a fit do not confirm each other. Leave each out, and see if it agrees.
# - A control taken from the target may be an effect too. Report the answer with and without it.
