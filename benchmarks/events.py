"""`stdm.event_effect` where the answer is known, and on Pinatubo. Run nothing else beside it.

    python benchmarks/events.py DATA_FOLDER [pinatubo] [surface] [false_dates] [no_link] [planted]
                                            [paper_model]

The folder holds merra2_aod_t50_1986_1995.nc, ersst_24x48_1960_2016.nc, indices/ and zonal/. Exits
with 1 if a target is missed. It takes about four minutes.
"""

import sys
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from run import Row, run_on_folder

import stdm

ONSET = 65  # June 1991, in the MERRA-2 record
SEEDS = range(1000, 1020)
ERUPTIONS = ["1963-03", "1982-04", "1991-06"]
SURFACE: dict[str, Any] = {"lat": (-50, 50), "months": (6, 29), "trend": True}
QUICK: dict[str, Any] = {"chains": 1, "draws": 200, "progress": False}
Case = tuple[xr.Dataset, dict[str, Any], float]  # the fields, the options and the true effect


def real_data(folder: Path) -> tuple[xr.Dataset, list[xr.DataArray], xr.Dataset]:
    """MERRA-2; decades of ice-free sea temperature, redated to its months; ENSO and the QBO."""
    merra2 = stdm.regrid(stdm.open_fields(folder / "merra2_aod_t50_1986_1995.nc"))
    sea = stdm.regrid(stdm.open_fields(folder / "ersst_24x48_1960_2016.nc")).sst
    # The two grids agree to a quarter of a degree.
    sea = sea.where(sea.min("time") > 0).assign_coords(lat=merra2.lat, lon=merra2.lon)
    # None of these puts the years of Pinatubo where the source has them.
    starts = [year for year in range(1960, 2008) if not 1983 <= year <= 1989]
    decades = [sea.sel(time=slice(str(year), str(year + 9))) for year in starts]
    files = [folder / "indices" / name for name in ("nino.csv", "qbo_winds.nc")]
    indices = stdm.open_indices(files, {"ENSO": "Nino34anom", "QBO": "u"}, (30, 50))
    return merra2, [own.assign_coords(time=merra2.time) for own in decades], indices


def long_data(folder: Path) -> tuple[xr.DataArray, xr.DataArray, xr.DataArray]:
    """GISS aerosol from 1850, sea temperature for 1960-2012, and its own Nino 3.4."""
    tau = stdm.open_fields(folder / "zonal/tau_map_2012-12.nc", "tau").tau.fillna(0)
    sea = stdm.open_fields(folder / "ersst_24x48_1960_2016.nc").sst.sel(time=slice("2012"))
    box = sea.sel(lat=slice(-5, 5), lon=slice(-170, -120)).mean(["lat", "lon"])
    enso = box.groupby("time.month") - box.groupby("time.month").mean()
    return tau.interp(lat=sea.lat), sea, enso.drop_vars("month").rename("ENSO")


def long_pairs(folder: Path) -> list[tuple[xr.Dataset, dict[str, Any]]]:
    """Fifty years of the sea, under the aerosol of fifty that began in 1856 to 1905."""
    (tau, sea, enso), pairs = long_data(folder), []
    sea = sea.where(sea.min("time") > 0)[:600]
    for start in range(1856, 1906, 2):
        year = (1902 if start < 1900 else 1912) - start + 1960
        options = SURFACE | {"event": f"{year}-{10 if start < 1900 else 6}", "covariates": enso}
        aerosol = tau.sel(time=slice(str(start), str(start + 49))).assign_coords(time=sea.time)
        pairs.append((paired(aerosol, sea), options))
    return pairs


def paired(source: xr.DataArray, target: xr.DataArray) -> xr.Dataset:
    """As zonal means, which are all that the method uses."""
    both = {"AOD": source, "T50": target}
    return xr.Dataset({n: f.mean("lon") if "lon" in f.dims else f for n, f in both.items()})


def persistent(like: xr.DataArray, memory: float, seed: int) -> xr.DataArray:
    """Zonal noise with that month-to-month correlation, smooth in latitude, and white noise."""
    rng, lat = np.random.default_rng(seed), like.lat.values
    root = np.linalg.cholesky(np.exp(-np.abs(lat[:, None] - lat) / 30))
    rings = rng.standard_normal((200 + len(like), len(lat))) @ root.T
    for month in range(1, len(rings)):
        rings[month] += memory * rings[month - 1]
    zonal = like.isel(lon=0, drop=True, missing_dims="ignore")
    return zonal.copy(data=rings[200:] + 0.45 * rng.standard_normal(zonal.shape))


def one(case: Case) -> dict[str, float]:
    fields, options, truth = case
    found = stdm.event_effect(fields, **QUICK, **options)
    row = {"truth": truth, "error": found["mean"].item() - truth, "judged": found.is_event.item()}
    for kind in ("", "posterior_", "regression_"):
        row[f"{kind}missed"] = not found[f"{kind}lower"] <= truth <= found[f"{kind}upper"]
    half_width = (found.upper - found["mean"]).item()
    return row | {"half-width": half_width, "detectable": found.detectable.item()}


def null_then_planted(case: Case) -> dict[str, float]:
    """With no link, and then with a response of the size that was called detectable."""
    row, (fields, options, _) = one(case), case
    if np.isinf(row["detectable"]):
        return row
    shape = SHAPES[int(abs(row["error"]) * 1e6) % len(SHAPES)]  # any of them, by chance
    size = row["detectable"] / plant(fields, options, 1, *shape)[2]
    return row | {"found": one((*plant(fields, options, -size, *shape)[:2], 0))["missed"]}


def outcomes(groups: dict[str, list[Case]], measure: Callable = one) -> pd.DataFrame:
    with ProcessPoolExecutor(2, get_context("spawn"), warnings.simplefilter, ("ignore",)) as pool:
        tables = {name: pd.DataFrame(pool.map(measure, cases)) for name, cases in groups.items()}
    table = pd.concat(tables).astype(float)
    by_group = table.assign(size=table.error.abs()).groupby(level=0, sort=False)
    print(by_group.mean().assign(cases=by_group.size()).round(3).to_string(), flush=True)
    return table


def pinatubo(folder: Path) -> Iterator[Row]:
    merra2, _, indices = real_data(folder)
    for options in ({}, {"covariates": indices}, {"covariates": indices, "trend": True}):
        started = time.perf_counter()
        found = stdm.event_effect(merra2, progress=False, **options)
        seconds = time.perf_counter() - started
        print(found.controls, {k: round(v.item(), 3) for k, v in found.items() if not v.ndim})
    yield "Two fields of 24 x 48 x 120, with 199 placebos", seconds, "s", None, 60


def surface(folder: Path) -> Iterator[Row]:
    tau, sea, enso = long_data(folder)
    glossac = stdm.open_fields(folder / "zonal/GloSSAC-V1-aod.nc").Measurements_extinction
    for source, dates, controls in (
        (glossac, ERUPTIONS[1:], enso),
        (glossac, ERUPTIONS[1:], None),
        (tau, ERUPTIONS, None),
        (tau, ERUPTIONS, enso),
    ):
        options, started = SURFACE | {"covariates": controls}, time.perf_counter()
        found = stdm.event_effect(sea.to_dataset(), source, "sst", dates, **options, progress=False)
        seconds, shown = time.perf_counter() - started, ["mean", "lower", "upper", "p_value"]
        table = found[[*shown, "detectable", "agrees"]].to_dataframe().round(3)
        print(found.source, found.controls, table.to_string(), sep="\n")
    yield "Eruptions that are taken for events", int(found.is_event.sum()), "", 3, None
    yield "Three eruptions on 53 years", seconds, "s", None, 60


def false_dates(folder: Path) -> Iterator[Row]:
    """Every month over three from a large eruption. Only an event can be called clear."""
    tau, sea, _ = long_data(folder)
    records = {
        "MERRA-2": (real_data(folder)[0], {}),
        "1960-2012": (paired(tau[1320:], sea), SURFACE),
    }
    for name, (fields, options) in records.items():
        months = fields.indexes["time"].to_period("M")[12 : -30 if options else -15]
        near = [pd.Period(date) + shift for date in ERUPTIONS for shift in range(-3, 4)]
        dates, taken = months.difference(near).astype(str), []
        stride = 39 if options else 16  # so that no period holds another date
        for some in (dates[first::stride] for first in range(stride)):
            found = stdm.event_effect(fields, event=list(some), placebos=0, **options, **QUICK)
            taken += list(found.event.values[found.is_event])
        print(name, *sorted(taken))
        yield (
            f"{name}: events among {len(dates)} dates",
            100 * len(taken) / len(dates),
            "%",
            None,
            5,
        )


def no_link(folder: Path) -> Iterator[Row]:
    merra2, decades, indices = real_data(folder)
    aod, t50, controls = merra2.AOD, merra2.T50, {"covariates": indices, "trend": True}
    line = xr.DataArray(np.linspace(-4, 4, len(aod)), {"time": aod.time})
    tau = long_data(folder)[0].sel(time=slice("1960", "2009"))
    memories = {seed: (0.6, 0.95, 1.0)[seed % 3] for seed in range(1000, 1120)}
    ten = {
        "AOD on another decade's sea": [(paired(aod, own), {}) for own in decades],
        "The same, with controls": [(paired(aod, own), controls) for own in decades[::2]],
        "AOD on shifted T50": [(paired(aod, t50.roll(time=n)), {}) for n in range(24, 97, 6)],
        "Simulated": [
            (paired(aod, persistent(aod, memory, n) + n % 2 * line), {})
            for n, memory in memories.items()
        ],
    }
    fifty = {
        "Earlier aerosol on the sea": long_pairs(folder),
        "Simulated": [
            (paired(tau, persistent(tau, memories[n], n)), SURFACE) for n in range(1000, 1045)
        ],
    }
    for label, pairs in (("Ten years", ten), ("Fifty years", fifty)):
        groups = {name: [(*pair, 0.0) for pair in own] for name, own in pairs.items()}
        table = 100 * outcomes(groups, null_then_planted).query("judged > 0")
        yield f"{label}, {len(table)} pairs: false alarms", table.missed.mean(), "%", None, 7
        yield "    of the posterior alone", table.posterior_missed.mean(), "%", None, None
        yield "    of plain regression", table.regression_missed.mean(), "%", None, None
        yield (
            f"    detectable effects found, of {table.found.count()}",
            table.found.mean(),
            "%",
            70,
            90,
        )


# The lag, the memory, and whether the target follows the tropics' aerosol instead of its own.
SHAPES = [(0, 0, False), (1, 0.5, True), (1, 0.85, False), (2, 0.7, True)]


def band_mean(
    effect: xr.DataArray, onset: int, lat: Any = (-30, 30), months: Any = (3, 14)
) -> float:
    chosen = effect[onset + months[0] : onset + months[1] + 1].sel(lat=slice(*lat))
    return chosen.weighted(np.cos(np.radians(chosen.lat))).mean().item()


def plant(
    fields: xr.Dataset, options: dict, gain: Any, lag: int, memory: float, remote: bool = False
) -> Case:
    """The target responds to AOD at all times. The truth is the part that the excess causes."""
    aod = fields.AOD.sel(lat=slice(-25, 25)).mean("lat") + 0 * fields.AOD if remote else fields.AOD
    onset = fields.indexes["time"].searchsorted(pd.Timestamp(options.get("event", "1991-06")))
    # Five years before each of these eruptions were quiet, or nearly.
    earlier = aod[max(onset - 65, 0) : onset].groupby("time.month").mean()
    excess = (aod.groupby("time.month") - earlier).drop_vars("month")

    def response(source: xr.DataArray) -> xr.DataArray:
        effect = (1 - memory) * source.shift(time=lag, fill_value=0) * gain
        for month in range(1, len(effect)):
            effect.values[month] += memory * effect.values[month - 1]
        return effect.where(fields.T50.notnull())

    question = {name: options[name] for name in ("lat", "months") if name in options}
    truth = band_mean(
        response(excess.where(excess.time >= excess.time[onset], 0)), onset, **question
    )
    return fields.assign(T50=fields.T50 + response(excess)), options, truth


def planted(folder: Path) -> Iterator[Row]:
    merra2, decades, _ = real_data(folder)
    tropics, north = np.exp(-((merra2.lat / 30) ** 2)), {"lat": (25, 55)}
    seas = [paired(merra2.AOD, own) for own in decades]
    moved = [paired(merra2.AOD, merra2.T50.roll(time=shift)) for shift in range(24, 97, 6)]
    fifty = long_pairs(folder)

    def far(fields: xr.Dataset, options: dict, gain: float, memory: float) -> Case:
        box = (fields.lat > 25) & (fields.lat < 55)
        return plant(fields, options | north, gain * box, 1, memory, remote=True)

    groups = {
        "Sea, at once": [plant(own, {}, -5, 0, 0) for own in seas[::3]],
        "Sea, slowly": [plant(own, {}, -10, 1, 0.85) for own in seas[2::3]],
        "Sea, remote": [far(own, {}, -6, 0.3) for own in seas[1::3]],
        "Shifted T50, slowly, tropics": [plant(own, {}, 30 * tropics, 1, 0.6) for own in moved],
        "Shifted T50, remote": [far(own, {}, 15, 0.6) for own in moved],
        "Fifty years, local": [plant(*own, -10, 1, 0.7) for own in fifty[::2]],
        "Fifty years, remote": [far(*own, -10, 0.7) for own in fifty[1::2]],
    }
    controls = {"covariates": stdm.open_indices("synthetic")}
    for name, el_nino, options in (
        ("Stand-in with El Nino, controlled", True, controls),
        ("Plain stand-in, no controls", False, {}),
    ):
        groups[name] = []
        for seed in SEEDS:
            world = stdm.synthetic_fields(seed, 24, 48, el_nino=el_nino)
            calm = stdm.synthetic_fields(seed, 24, 48, el_nino=el_nino, eruption=False)
            truth = band_mean(world.T50 - calm.T50, 89)
            groups[name].append((paired(world.AOD, world.T50), options, truth))
    table = outcomes(groups)
    for name, own in table.groupby(level=0, sort=False):
        yield f"{name}: mean error", 100 * (own.error / own.truth).mean(), "%", -12, 12
    yield "Covered", 100 * (1 - table.missed.mean()), "%", 90, None


def paper_model(folder: Path) -> Iterator[Row]:
    """The paper's own intervals, with AOD moved in time, and with events where there were none."""
    y = stdm.anomalies(real_data(folder)[0])
    options = {"chains": 1, "warmup": 30, "draws": 200, "keep_states": 0, "progress": False}
    moved = [y.assign(AOD=y.AOD.roll(time=shift)) for shift in range(24, 96, 9)]
    fits = stdm.fit_many(moved, **options)
    cross = [fit.posterior.A.sel(target="T50", source="AOD").mean("basis") for fit in fits]
    alarms = sum(own.quantile(0.025) > 0 or own.quantile(0.975) < 0 for own in cross)
    yield f"Cross terms that exclude zero, of {len(cross)} placebos", int(alarms), "", None, None

    def rise(event: int) -> float:
        """From the two years before to the two after. Only the real event has the eruption."""
        periods = [y.isel(time=slice(event + n, event + n + 24)) for n in (-24, 1)]
        before, after = (fit.posterior.A for fit in stdm.fit_many(periods, **options))
        return (after - before).sel(target="AOD", source="AOD").mean().item()

    largest = max(abs(rise(event)) for event in (24, 28, 32, 36, 40))
    yield "Rise in AOD's persistence at the eruption", rise(ONSET), "", None, None
    yield "Largest change at five dates in the quiet years", largest, "", None, None


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = pinatubo, surface, false_dates, no_link, planted, paper_model
    sys.exit(run_on_folder(sys.argv[1:], __doc__, *parts))
