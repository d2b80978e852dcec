"""The measurements that run.py makes, each in a process of its own."""

import resource
import time
from collections.abc import Callable
from itertools import product
from typing import Any

import netCDF4
import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

import stdm
from stdm.core import updates
from stdm.core.problem import Parameters
from stdm.core.states import draw_states
from stdm.data.sites import SiteData
from stdm.fitting.chain import Plan, Position, advance
from stdm.fitting.job import Job, Settings


def stand_in(n_lat: int = 24, n_lon: int = 48, repeats: int = 1) -> xr.Dataset:
    """Three synthetic fields, with `repeats` times the paper's 144 months."""
    parts = [stdm.anomalies(stdm.synthetic_fields(seed, n_lat, n_lon)) for seed in range(repeats)]
    time_axis = xr.date_range("1984-01", periods=144 * repeats, freq="MS")
    return xr.concat(parts, "time").assign_coords(time=time_axis)


def median_seconds(work: Callable[[], Any], repeats: int) -> float:
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - started)
    return float(np.median(seconds))


def peak_gigabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def warmed_up(y: xr.Dataset, model: stdm.Model, engine: str, warmup: int) -> tuple[Plan, Position]:
    job = Job(SiteData.of(y), model, stdm.Priors(), Settings(warmup=warmup, engine=engine), 1, None)
    plan = job.prepare()
    return plan, advance(plan, job.chains[0].position, np.inf)[0]


def sweep_seconds(plan: Plan, position: Position, repeats: int) -> float:
    rng, state = np.random.default_rng(0), position.state

    def one_sweep() -> None:
        nonlocal state
        state = plan.sampler.sweep(state, rng)

    return median_seconds(one_sweep, repeats)


def sweeps(
    level: int = 3,
    grid: tuple[int, int] = (24, 48),
    repeats: int = 1,
    gaps: str = "none",
    warmup: int = 20,
    timed: int = 41,
) -> dict[str, float]:
    """A whole sweep of the paper's model, or of the layered one for level 0."""
    y = stand_in(*grid, repeats)
    if gaps == "block":
        mask = stdm.block_mask(y, (-155, -34), (-5, 80), ("1991-08", "1994-07"))
        y = stdm.withhold(y, "T50", mask)[0]
    elif gaps == "random":
        rng = np.random.default_rng(0)
        y = y.map(lambda field: field.where(rng.random(field.shape) > 0.3))
    model = stdm.Model.paper(level) if level else stdm.Model.layered()
    plan, position = warmed_up(y, model, "auto", warmup)
    seconds = sweep_seconds(plan, position, timed)
    iterations = position.state.solver_cache.iterations
    return {"seconds": seconds, "iterations": iterations, "peak": peak_gigabytes()}


def direct_draws() -> dict[str, float]:
    from peer import cfa_seconds

    plan, position = warmed_up(stand_in(), stdm.Model.paper(), "cg", 20)
    problem, rng = plan.sampler.problem._replace(solver=None), np.random.default_rng(0)
    alpha, named, _ = position.state
    current = Parameters(alpha, named["A"], named["tau2"][:, 0], named["sigma2"])
    Q_inverse = problem.Q_inverse(current.tau2)
    ffbs = median_seconds(lambda: draw_states(problem, Q_inverse, current, rng), 5)
    return {"ffbs": ffbs, "cfa": cfa_seconds(problem, current)}


def whole_fit(layered: bool = False, chains: int = 1, plain: bool = False) -> dict[str, float]:
    """Chains of the paper's length, as a user would run them, or without over-relaxation."""
    if plain:
        updates.OVER_RELAXATION = 0.0
    y, model, started = stand_in(), stdm.Model.layered() if layered else None, time.perf_counter()
    fit = stdm.fit(y, model, chains=chains, jobs=chains, progress=False)
    seconds, peak = time.perf_counter() - started, peak_gigabytes()
    return {"seconds": seconds, "peak": peak, "ess": fit.mixing.ess_bulk.min()}


def engine_choices() -> dict[str, float]:
    """How much slower `auto` is than the faster engine, at worst, over a range of sizes."""
    y, worst = stand_in().isel(time=slice(48)), 1.0
    models = [stdm.Model.layered(), *map(stdm.Model.paper, (1, 2, 3))]
    for model in models:
        for fields in (["T50"], list(y)):
            plans = {e: warmed_up(y[fields], model, e, 10) for e in ("auto", "ffbs", "cg")}
            chosen = "cg" if plans.pop("auto")[0].sampler.problem.solver else "ffbs"
            seconds = {engine: sweep_seconds(*plan, 9) for engine, plan in plans.items()}
            worst = max(worst, seconds[chosen] / min(seconds.values()))
    return {"worst": worst}


def write_granules(folder: str) -> dict[str, float]:
    """144 months of the three collections on the native grid. Only one level is filled in."""
    axes = {"lev": np.r_[np.linspace(1000, 70, 25), 50, np.linspace(40, 0.1, 16)]}
    axes |= {"lat": np.linspace(-90, 90, 361), "lon": np.arange(-180, 180, 0.625)}
    for month, variable in product(range(144), ("TOTEXTTAU", "LWTUP", "T")):
        dims = ["time", *(dim for dim in axes if dim != "lev" or variable == "T")]
        with netCDF4.Dataset(f"{folder}/MERRA2_100.{variable}.{month}.nc4", "w") as file:
            for dim in dims:
                file.createDimension(dim, len(axes.get(dim, [0])))
                file.createVariable(dim, "f8", dim)[:] = axes.get(dim, [0])
            file["time"].units = f"minutes since {1984 + month // 12}-{month % 12 + 1}-01 00:30:00"
            chunks = [1] * (len(dims) - 2) + [91, 144]
            field = file.createVariable(variable, "f4", dims, zlib=True, chunksizes=chunks)
            field[(0, 25) if variable == "T" else 0] = month + 0.5  # a map of 99 is a code
    return {}


def read_granules(folder: str) -> dict[str, float]:
    seconds = median_seconds(lambda: stdm.regrid(stdm.open_fields(folder, progress=False)), 1)
    return {"seconds": seconds, "peak": peak_gigabytes()}


def with_one_thread(case: str, options: dict[str, Any]) -> dict[str, float]:
    with threadpool_limits(1):
        return globals()[case](**options)
