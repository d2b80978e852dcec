"""`stdm.event_effect` where the answer is known, and on Pinatubo. Run nothing else beside it.

    python benchmarks/events.py DATA_FOLDER [pinatubo] [no_link] [planted] [paper_model]

The folder holds merra2_aod_t50_1986_1995.nc, ersst_24x48_1960_2016.nc, indices/nino.csv and
indices/qbo_winds.nc. Exits with 1 if a target is missed. It takes about ten minutes.
"""

import sys
import time
from collections.abc import Iterator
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


def paired(source: xr.DataArray, target: xr.DataArray) -> xr.Dataset:
    return xr.Dataset({"AOD": source, "T50": target})


def persistent(like: xr.DataArray, memory: float, seed: int) -> xr.DataArray:
    """Zonal noise with that month-to-month correlation, smooth in latitude, and white noise."""
    rng, lat = np.random.default_rng(seed), like.lat.values
    root = np.linalg.cholesky(np.exp(-np.abs(lat[:, None] - lat) / 30))
    rings = rng.standard_normal((200 + len(like), len(lat))) @ root.T
    for month in range(1, len(rings)):
        rings[month] += memory * rings[month - 1]
    return like.copy(data=rings[200:, :, None] + 3 * rng.standard_normal(like.shape))


def one(case: Case) -> dict[str, float]:
    fields, options, truth = case
    found = stdm.event_effect(fields, progress=False, **options)
    row = {"truth": truth, "error": found["mean"].item() - truth}
    for kind in ("", "posterior_", "regression_"):
        row[f"{kind}missed"] = not found[f"{kind}lower"] <= truth <= found[f"{kind}upper"]
    return row | {"half-width": (found.upper - found["mean"]).item()}


def outcomes(groups: dict[str, list[Case]]) -> pd.DataFrame:
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        tables = {name: pd.DataFrame(pool.map(one, cases)) for name, cases in groups.items()}
    table = pd.concat(tables)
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


def no_link(folder: Path) -> Iterator[Row]:
    merra2, decades, indices = real_data(folder)
    aod, t50, short = merra2.AOD, merra2.T50, slice("1988", "1993")
    line = xr.DataArray(np.linspace(-4, 4, len(aod)), {"time": aod.time})
    pairs = {
        "AOD on another decade's sea": [(paired(aod, own), {}) for own in decades],
        "The same, with controls": [
            (paired(aod, own), {"covariates": indices, "trend": True}) for own in decades[::2]
        ],
        "The same, six years": [(paired(aod, own).sel(time=short), {}) for own in decades[::2]],
        "Another decade's sea on T50": [(paired(own, t50), {}) for own in decades[::2]],
        "AOD on shifted T50": [(paired(aod, t50.roll(time=n)), {}) for n in range(24, 97, 6)],
        "Simulated, with a trend": [
            (paired(aod, persistent(aod, 0.6, n) + line), {}) for n in SEEDS
        ],
    }
    for number, memory in enumerate((0.6, 0.95, 1.0), start=1):
        targets = [persistent(aod, memory, 100 * number + seed) for seed in SEEDS]
        pairs[f"Simulated, memory {memory}"] = [(paired(aod, own), {}) for own in targets]
    pairs["Both simulated, memory 0.95"] = [
        (paired(persistent(aod, 0.95, 400 + n), persistent(aod, 0.95, 500 + n)), {}) for n in SEEDS
    ]
    table = outcomes({name: [(*pair, 0.0) for pair in own] for name, own in pairs.items()})
    label = f"No link, {len(table)} pairs: false alarms"
    yield label, 100 * table.missed.mean(), "%", None, 10
    yield f"{label} of the posterior alone", 100 * table.posterior_missed.mean(), "%", None, None
    yield f"{label} of plain regression", 100 * table.regression_missed.mean(), "%", None, None


def band_mean(effect: xr.DataArray, onset: int) -> float:
    chosen = effect.isel(time=slice(onset + 3, onset + 15)).sel(lat=slice(-30, 30))
    return chosen.weighted(np.cos(np.radians(chosen.lat))).mean().item()


def plant(aod: xr.DataArray, target: xr.DataArray, gain: Any, lag: int, memory: float) -> Case:
    """The target responds to AOD at all times. The truth is the part that the excess causes."""
    earlier = aod[:ONSET].groupby("time.month").mean()
    excess = (aod.groupby("time.month") - earlier).drop_vars("month")

    def response(source: xr.DataArray) -> xr.DataArray:
        effect = (1 - memory) * source.shift(time=lag, fill_value=0) * gain
        for month in range(1, len(effect)):
            effect.values[month] += memory * effect.values[month - 1]
        return effect.where(target.notnull())

    truth = band_mean(response(excess.where(excess.time >= excess.time[ONSET], 0)), ONSET)
    return paired(aod, target + response(excess)), {}, truth


def planted(folder: Path) -> Iterator[Row]:
    merra2, decades, _ = real_data(folder)
    aod, tropics = merra2.AOD, np.exp(-((merra2.lat / 30) ** 2))
    moved = [merra2.T50.roll(time=shift) for shift in range(24, 97, 6)]
    groups = {
        "Sea, at once": [plant(aod, own, -5, 0, 0) for own in decades[::3]],
        "Sea, a month later, tropics": [
            plant(aod, own, 10 * tropics, 1, 0) for own in decades[1::3]
        ],
        "Sea, slowly": [plant(aod, own, -10, 1, 0.85) for own in decades[2::3]],
        "Shifted T50, slowly, tropics": [plant(aod, own, 30 * tropics, 1, 0.6) for own in moved],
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
            groups[name].append((world, options, band_mean(world.T50 - calm.T50, 89)))
    for name, own in outcomes(groups).groupby(level=0, sort=False):
        yield (
            f"{name}: mean size of error",
            100 * (own.error / own.truth).abs().mean(),
            "%",
            None,
            20,
        )
        yield f"{name}: covered", 100 * (1 - own.missed.mean()), "%", 85, None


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
    sys.exit(run_on_folder(sys.argv[1:], __doc__, pinatubo, no_link, planted, paper_model))
