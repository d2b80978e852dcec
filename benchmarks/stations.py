"""Stations, zonal means, maps from stations and `using`, against their targets. Run nothing else.

    python benchmarks/stations.py DATA_FOLDER [colorado] [crutem] [maps] [zonal] [using]

The folder holds what `together.py` needs, and stations/ and zonal/. Every gap is cut first. The
method was tuned on Colorado and on CRUTEM's Europe, in other years and with other seeds than these.
"""

import sys
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import xarray as xr
from cases import peak_gigabytes
from run import Row, run_on_folder
from together import OPTIONS, box, records

import stdm
from stdm.toolkit.plain_methods import plain_fill

FIRST_SEED = 300
read = cache(partial(stdm.open_fields, progress=False))


def closed(stations: xr.Dataset, year: int, seed: int) -> xr.DataArray:
    """Half of the stations, for three years."""
    years = stdm.block_mask(stations, time=(str(year), str(year + 2)))
    return years & stdm.random_mask(stations, 0.5, seed)


def rmse(errors: xr.DataArray) -> float:
    return float((errors**2).mean() ** 0.5)


def scores(filled: xr.Dataset, truth: xr.DataArray) -> dict[str, float]:
    is_held = (filled.lower <= truth) & (truth <= filled.upper)
    errors = filled["mean"] - truth
    return {"rmse": rmse(errors), "coverage": 100 * float(is_held.sum() / errors.count())}


def against_neighbours(stations: xr.Dataset, year: int, seed: int, **options: int) -> pd.DataFrame:
    """A row for each field. Stations that the gap leaves under three years are not scored."""
    mask = closed(stations, year, seed)
    gappy, started = stations.where(~mask), time.perf_counter()
    filled = stdm.fill(gappy, **{"progress": False, **options})
    workers = sum(child.memory_info().rss for child in psutil.Process().children())
    cost = {"seconds": time.perf_counter() - started, "GB": peak_gigabytes() + workers / 1e9}
    rows = {}
    for name in stations:
        truth = stations[name].where(mask & (gappy[name].count("time") >= 36))
        plain = rmse(plain_fill("neighbours", gappy[name], truth.notnull().values)[0] - truth)
        row = scores(filled.sel(field=name), truth)
        rows[name, year] = row | {"neighbours": plain, "ratio": row["rmse"] / plain} | cost
    return pd.DataFrame(rows).T


def network_rows(name: str, found: pd.DataFrame) -> Iterator[Row]:
    print(f"{name}\n\n{found.round(3).to_string()}\n")
    coverage = found.coverage.groupby(level=0).mean()
    yield f"{name}: RMSE over the neighbours', mean", found.ratio.mean(), "×", None, 0.95
    yield "    worst", found.ratio.max(), "×", None, 1
    yield "    coverage: lowest for a field", coverage.min(), "%", 91, None
    yield "    highest", coverage.max(), "%", None, 98


def colorado(folder: Path) -> Iterator[Row]:
    stations = read(folder / "stations/colorado_1968_1997.csv")
    years = enumerate((1976, 1984, 1995), FIRST_SEED)
    found = pd.concat([against_neighbours(stations, year, seed) for seed, year in years])
    yield from network_rows("Colorado", found.sort_index())
    yield "    three fields", found.seconds.median(), "s", None, 60


def crutem(folder: Path) -> Iterator[Row]:
    stations = read(folder / "stations/crutem3_1951_1980.nc")
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        found = process.submit(against_neighbours, stations, 1972, FIRST_SEED).result()
    yield from network_rows("CRUTEM", found)
    yield "    time", found.seconds.item() / 60, "min", None, 10
    yield "    memory", found.GB.item(), "GB", None, 6


def sampled(field: xr.DataArray, seed: int, count: int = 80) -> xr.Dataset:
    """Half of the stations crowd round one place. Each has noise, and is closed for some years."""
    rng, cells = np.random.default_rng(seed), field.stack(station=["lat", "lon"]).dropna("station")
    centre = cells.isel(station=rng.integers(cells.station.size))
    distance = np.hypot(
        cells.lat - centre.lat.item(), (cells.lon - centre.lon.item() + 180) % 360 - 180
    )
    crowd = rng.choice(distance.values.argsort()[: cells.station.size // 25], count // 2)
    chosen = cells.isel(station=[*crowd, *rng.choice(cells.station.size, count // 2, False)])
    chosen = chosen.reset_index("station").assign_coords(station=np.arange(count).astype(str))
    noise = 0.2 * float(anomaly(field).std()) * rng.standard_normal(chosen.shape)
    since = np.arange(len(field))[:, None] - rng.integers(len(field), size=count)
    return (chosen + noise).where((since < 0) | (since >= len(field) // 4)).to_dataset()


def anomaly(field: xr.DataArray) -> xr.DataArray:
    return field.groupby("time.month") - field.groupby("time.month").mean()


def known_grids(folder: Path) -> dict[str, xr.DataArray]:
    known = records(folder)
    return {
        "T50, global": known["MERRA-2"].T50,
        "Atlantic SST": known["Atlantic, long"].sst.isel(time=slice(240)),
        "Indian Ocean wind": known["Indian"].u,
        "ERA5 temperature": known["ERA5"].t2m,
    }


def one_map(folder: Path, name: str, seed: int) -> dict[str, float]:
    field = known_grids(folder)[name].astype(float)
    stations = sampled(field, seed)
    found = stdm.fill(stations, onto=field, members=100, **OPTIONS).isel(field=0)
    found = found.where(field.notnull().all("time"))
    truth = anomaly(field).where(found["mean"].notnull())
    means = stdm.area_mean(found, by="year")
    true = (
        truth.weighted(np.cos(np.radians(field.lat)))
        .mean(["lat", "lon"])
        .resample(time="YS")
        .mean()
    )
    plain = anomaly(stations[field.name]).mean("station").resample(time="YS").mean()
    yearly = scores(means, true)
    return {
        "mapped": 100 * float(truth.count() / field.count()),
        "cells": scores(found, truth)["coverage"],
        "years": yearly["coverage"],
        "over the stations' mean": yearly["rmse"] / rmse(plain - true),
    }


def in_parallel(measure: partial, cases: list[tuple], names: list[str]) -> pd.DataFrame:
    with ProcessPoolExecutor(initializer=warnings.simplefilter, initargs=("ignore",)) as pool:
        found = list(pool.map(measure, *zip(*cases, strict=True)))
    each = pd.DataFrame(found, pd.MultiIndex.from_tuples(cases, names=[*names, "seed"]))
    means = each.groupby(names, sort=False).mean()
    print(f"{means.round(3).to_string()}\n")
    return means


def maps(folder: Path) -> Iterator[Row]:
    cases = [(name, FIRST_SEED + n) for name in known_grids(folder) for n in range(4)]
    means = in_parallel(partial(one_map, folder), cases, ["grid"])
    yield "Yearly area means from `onto`: coverage", means.years.mean(), "%", 88, None
    yield "    lowest for a grid", means.years.min(), "%", 88, None


def zonal_records(folder: Path) -> dict[str, xr.DataArray]:
    merra2 = records(folder)["MERRA-2"].mean("lon")
    return {
        "GISS aerosol": read(folder / "zonal/tau_map_2012-12.nc", "tau").tau.sel(
            time=slice("1960", None)
        ),
        "GloSSAC": read(folder / "zonal/GloSSAC-V1-aod.nc").Measurements_extinction,
        "AOD": merra2.AOD,
        "T50": merra2.T50,
        "SST": read(folder / "ersst_24x48_1960_2016.nc")
        .sst.sel(time=slice("1980", None))
        .mean("lon"),
    }


def one_zonal(folder: Path, name: str, seed: int) -> dict[str, float]:
    """A year is hidden whole, and a third of the latitudes for a sixth of the record."""
    field, rng = zonal_records(folder)[name], np.random.default_rng(seed)
    (n_months, n_lat), hidden = field.shape, np.zeros(field.shape, bool)
    hidden[rng.integers(n_months - 12) :][:12] = True
    first, row = rng.integers(n_months - n_months // 6), rng.integers(n_lat - n_lat // 3 + 1)
    hidden[first : first + n_months // 6, row : row + n_lat // 3] = True
    gappy, truth = field.where(~hidden), field.where(hidden)
    found = scores(stdm.fill(gappy, **OPTIONS).isel(field=0), truth)
    return found | {"AR(1)": rmse(plain_fill("AR(1)", gappy)[0] - truth)}


def zonal(folder: Path) -> Iterator[Row]:
    cases = [(name, FIRST_SEED + n) for name in zonal_records(folder) for n in range(4)]
    means = in_parallel(partial(one_zonal, folder), cases, ["record"])
    yield "Zonal means: RMSE over AR(1)'s, worst", (means.rmse / means["AR(1)"]).max(), "×", None, 1
    yield "    coverage, lowest", means.coverage.min(), "%", 88, None


@cache
def pairs(folder: Path) -> dict[str, tuple[xr.Dataset, xr.Dataset]]:
    """What is filled, and what may help."""
    years = {"time": slice("1960", "1980")}
    land = read(folder / "stations/crutem3_1951_1980.nc").sel(years)
    land = land.isel(station=land.tas.count("time") >= 180)
    sea = read(folder / "ersst_24x48_1960_2016.nc").sel(years)
    sea = sea.where(sea.min("time") > 0)

    def within(lon: tuple[float, float], lat: tuple[float, float]) -> xr.Dataset:
        return land.isel(station=stdm.block_mask(land, lon, lat).any("time"))

    islands, era5 = within((155, -130), (-30, 25)), records(folder)["ERA5"][["t2m"]]
    era5, pacific = era5.isel(time=slice(120)), box(sea, (140, -115), (-40, 35))
    return {
        "Pacific islands, ERSST": (islands, pacific),
        "Coasts of Peru and Chile, ERSST": (
            within((-82, -70), (-45, 0)),
            box(sea, (-130, -65), (-55, 15)),
        ),
        "Britain and Ireland, ERSST": (within((-11, 2), (50, 61)), box(sea, (-50, 15), (35, 70))),
        "Islands, ERSST of other years": (islands, pacific.roll(time=96)),
        "ERA5, a grid five times coarser": (
            era5,
            era5.coarsen(lat=5, lon=5, boundary="trim").mean(),
        ),
    }


def one_pair(folder: Path, name: str, seed: int) -> dict[str, float]:
    fields, others = pairs(folder)[name]
    if "station" in fields.dims:
        mask = closed(fields, 1962 + 5 * (seed % 4), seed)
    else:
        mask = stdm.gap_mask(fields, "long", seed)
    gappy, truth = stdm.withhold(fields, next(iter(fields)), mask)
    alone, helped = (
        scores(stdm.fill(gappy, using=using, **OPTIONS).isel(field=0), truth)
        for using in (None, others)
    )
    return helped | {"ratio": helped["rmse"] / alone["rmse"]}


def using(folder: Path) -> Iterator[Row]:
    cases = [(name, FIRST_SEED + n) for name in pairs(folder) for n in range(3)]
    means = in_parallel(partial(one_pair, folder), cases, ["pair"])
    yield "`using`, over the fill without it: worst", means.ratio.max(), "×", None, 1.02


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    sys.exit(run_on_folder(sys.argv[1:], __doc__, colorado, crutem, maps, zonal, using))
