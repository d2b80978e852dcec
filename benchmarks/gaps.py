"""Gap-first scores, speed and memory of `stdm.fill`, against their targets. Run nothing else.

    python benchmarks/gaps.py DATA_FOLDER [accuracy] [size]

The folder holds merra2_aod_t50_1986_1995.nc and ersst_24x48_1960_2016.nc. The model's settings were
chosen on other gaps than these. Exits with 1 if a target is missed. It takes about 20 minutes.
"""

import contextlib
import io
import sys
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pydineof
import xarray as xr
from cases import peak_gigabytes
from run import Row, run_on_folder
from threadpoolctl import threadpool_limits

import stdm
from stdm.data.sites import Sites
from stdm.toolkit.climate.climatology import design_matrix, rough_climatology
from stdm.toolkit.plain_methods import PLAIN_FILLS, plain_fill

SEEDS = {
    "long": (100, 101, 102),
    "short": (100, 101, 102),
    "months": (100, 101, 102),
    "patches": (100,),
}
RELEASED = {  # RMSPE, which later releases must stay within 3% of
    (name, kind): rmspe
    for name, scores in {
        "AOD": (0.377, 0.433, 0.416, 0.330, 0.382),
        "T50": (0.400, 0.443, 0.874, 0.241, 0.485),
        "SST": (0.625, 0.398, 0.508, 0.383),
    }.items()
    for kind, rmspe in zip((*SEEDS, "paper's block"), scores, strict=False)
}
DINEOF_MODES = (3, 8, 20)


def real_fields(folder: Path) -> dict[str, xr.Dataset]:
    merra2 = stdm.open_fields(folder / "merra2_aod_t50_1986_1995.nc")
    sea = stdm.open_fields(folder / "ersst_24x48_1960_2016.nc", {"SST": "sst"})
    sea = sea.sel(time=slice("1986", "2000"))
    return {"AOD": merra2[["AOD"]], "T50": merra2[["T50"]], "SST": sea.where(sea.min("time") > 0)}


def dineof(gappy: xr.DataArray, modes: int) -> xr.DataArray:
    """On anomalies from a climatology that allows for the gaps: on raw fields it does far worse."""
    used = gappy.notnull().any("time")
    y, X = gappy.values[:, used], design_matrix(np.arange(len(gappy)), len(gappy), trend=False)
    usual = xr.full_like(gappy, np.nan, float)
    usual.values[:, used] = rough_climatology(y, X, Sites.of(gappy).lat[used.values.ravel()])
    unit = 10 * (gappy - usual).std()
    with contextlib.redirect_stdout(io.StringIO()), threadpool_limits(1):
        positive = np.exp((gappy - usual) / unit)  # it takes logs
        found = pydineof.run_2D(positive, used, nev=modes, ncv=modes + 10, rec=False, seed=0)
    return usual + unit * np.log(found)


def contest(fields: xr.Dataset, mask: xr.DataArray, with_layered: bool) -> dict[str, float]:
    (name,) = fields
    gappy, truth = stdm.withhold(fields, name, mask)

    def score(mean: xr.DataArray, sd: xr.DataArray | float = 1.0) -> xr.Dataset:
        return stdm.score_fill(mean, sd, truth, fields)

    started = time.perf_counter()
    filled = stdm.fill(gappy, progress=False).sel(field=name)
    seconds, scores = time.perf_counter() - started, score(filled["mean"], filled["sd"])
    row = {"climate": scores.rmspe.item(), "coverage": scores.coverage.item(), "seconds": seconds}
    row |= {plain: score(*plain_fill(plain, gappy[name])).rmspe.item() for plain in PLAIN_FILLS}
    if with_layered:
        filled = stdm.fill(gappy, stdm.Model.layered(), progress=False).sel(field=name)
        row["layered"] = score(filled["mean"]).rmspe.item()
    tries = []  # the best number of modes is picked with the truth in hand, which favours it
    for modes in DINEOF_MODES:
        started = time.perf_counter()
        mean = dineof(gappy[name], modes)
        tries.append((score(mean).rmspe.item(), time.perf_counter() - started))
    row["pydineof"], row["its seconds"] = min(tries)
    return row


def accuracy(folder: Path) -> Iterator[Row]:
    rows = {}
    for name, fields in real_fields(folder).items():
        if name != "SST":
            block = stdm.block_mask(fields, (-155, -34), (-5, 80), ("1991-08", "1994-07"))
            rows[name, "paper's block", 0] = contest(fields, block, with_layered=True)
        for kind, seeds in SEEDS.items():
            for seed in seeds:
                mask = stdm.gap_mask(fields, kind, seed)
                rows[name, kind, seed] = contest(fields, mask, with_layered=kind == "patches")
    each = pd.DataFrame(rows).T.rename_axis(["field", "gap", "seed"])
    each["ratio"] = each.climate / each[list(PLAIN_FILLS)].min(axis=1)
    means = each.groupby(["field", "gap"], sort=False).mean()
    print(f"RMSPE, gap first, averaged over seeds\n\n{means.round(3).to_string()}\n")

    blocks = each.query("gap in ('long', 'short')").ratio
    yield "Blocks against the best plain method: mean", blocks.mean(), "×", None, 1
    against = each.query("gap in ('long', 'short')")
    simple = against.climate / against[list(PLAIN_FILLS)].drop(columns="kriging").min(axis=1)
    yield "Blocks against the best but kriging: mean", simple.mean(), "×", None, 0.75
    yield "Blocks against the best but kriging: worst", simple.max(), "×", None, 1
    yield "Blocks against the best plain method: worst", blocks.max(), "×", None, None
    patches = each.xs("patches", level="gap")
    yield "Patches against the best plain method: worst", patches.ratio.max(), "×", None, 1
    yield "Patches against layered: worst", (patches.climate / patches.layered).max(), "×", None, 1
    for name, own in means.xs("months", level="gap").iterrows():
        yield f"Whole months against AR(1): {name}", own.climate / own["AR(1)"], "×", None, 1.05
    worst = max(means.climate[row] / before for row, before in RELEASED.items())
    yield "RMSPE over that of release 0.4.0: worst row", worst, "×", None, 1.03
    for name, limit in (("AOD", 0.43), ("T50", 0.55)):
        yield f"The paper's block: {name}", means.climate[name, "paper's block"], "", None, limit
    coverage = 100 * means.coverage
    yield "Coverage: mean", coverage.mean(), "%", 93, 97
    yield "Coverage: lowest for a field and kind", coverage.min(), "%", 91, None
    yield "Coverage: highest for a field and kind", coverage.max(), "%", None, 98
    ours = each.drop("SST", level="field")  # which has 180 months
    yield "Filling 24 x 48 x 120: median", ours.seconds.median(), "s", None, 12
    yield "Filling 24 x 48 x 120: slowest", ours.seconds.max(), "s", None, 12


def timed_fill(
    n_lat: int, n_months: int, kinds: tuple[str, ...], n_fields: int = 1, members: int = 0
) -> tuple[float, float]:
    """Seconds and GB for synthetic fields. The memory adds the workers' to this process's peak."""
    names = ["T50", "LWR", "AOD"][:n_fields]
    parts = [stdm.synthetic_fields(n, n_lat, 2 * n_lat)[names] for n in range(n_months // 144 + 1)]
    fields = xr.concat(parts, "time").isel(time=slice(n_months))
    fields["time"] = xr.date_range("1900-01", periods=n_months, freq="MS")
    gappy = fields.copy()
    for seed, name in enumerate(names, 100):
        gappy[name] = fields[name].where(
            sum(stdm.gap_mask(fields, kind, seed) for kind in kinds) == 0
        )
    started = time.perf_counter()
    stdm.fill(gappy, members=members, progress=False)
    workers = sum(child.memory_info().rss for child in psutil.Process().children())
    return time.perf_counter() - started, peak_gigabytes() + workers / 1e9


def size(_: Path) -> Iterator[Row]:
    def measure(*arguments: object) -> tuple[float, float]:
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            return process.submit(timed_fill, *arguments).result()

    base, longer = (measure(24, months, ("short",)) for months in (120, 1200))
    yield f"Ten times the months: time ({longer[0]:.0f} s)", longer[0] / base[0], "×", None, 12
    yield f"Ten times the months: memory ({longer[1]:.1f} GB)", longer[1] / base[1], "×", None, 12
    for kinds in (("long", "short", "months"), ("patches",)):
        one, three, drawn = (measure(24, 120, kinds, *more)[0] for more in ((), (3,), (1, 100)))
        yield f"24 x 48 x 120, {' and '.join(kinds)}: one field", one, "s", None, 12
        yield "    three together", three, "s", None, 60
        yield "    100 members more", drawn - one, "s", None, 20
    seconds, gigabytes = measure(48, 480, ("long", "short"))
    yield "48 x 96 x 480 with long and short blocks: time", seconds / 60, "min", None, 10
    yield "48 x 96 x 480 with long and short blocks: memory", gigabytes, "GB", None, 6


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)  # layered() is meant to meet the gaps unprepared
    sys.exit(run_on_folder(sys.argv[1:], __doc__, accuracy, size))
