"""What fields gain from each other in `stdm.fill`, and whether its intervals hold. Gap first.

    python benchmarks/together.py DATA_FOLDER [gains] [coverage]

The folder holds what `gaps.py` needs, ersst/, samples/era5_region/, and the US Navy's surface winds
as monthly_navy_winds.cdf, from Debian's package ferret-datasets. The method was tuned on other
gaps, with the Pacific's and the Atlantic's winds, coarser ERA5 and the Pacific's seas. The Indian
Ocean had no part in it. It takes about 15 minutes.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from run import Row, run_on_folder

import stdm
from stdm.toolkit.plain_methods import plain_fill

FIRST_SEED, OPTIONS = 200, {"chains": 1, "progress": False}


def box(fields: xr.Dataset, lon: tuple[float, float], lat: tuple[float, float]) -> xr.Dataset:
    inside = stdm.block_mask(fields, lon, lat)
    return fields.isel(lat=inside.any(["time", "lon"]), lon=inside.any(["time", "lat"]))


@cache
def records(folder: Path) -> dict[str, xr.Dataset]:
    read = partial(stdm.open_fields, progress=False)
    sea = read(folder / "ersst_24x48_1960_2016.nc")
    sea = sea.where(sea.min("time") > 0)
    winds = read(folder / "monthly_navy_winds.cdf", {"u": "UWND", "v": "VWND"})
    winds = stdm.regrid(winds, 36, 72)
    winds["sst"] = sea.sst.sel(time=winds.time).interp(lat=winds.lat, lon=winds.lon)
    atlantic = box(winds, (-80, 20), (-30, 55))
    era5 = stdm.coarsen(read(folder / "samples/era5_region"))
    # Each partner is real, but from other years, so it can have nothing to say.
    shifted = {name: atlantic[name].roll(time=years * 12) for name, years in (("v", 4), ("u", 7))}
    return {
        "Atlantic": atlantic,
        "Indian": box(winds, (20, 120), (-50, 25)),
        "ERA5": era5,
        "MERRA-2": read(folder / "merra2_aod_t50_1986_1995.nc"),
        "unrelated": xr.Dataset({"u": atlantic.u, "a": shifted["v"], "b": shifted["u"]}),
        "ERA5, coarse": era5.isel(time=slice(120)).coarsen(lat=4, lon=4, boundary="trim").mean(),
        "Indian Ocean": box(read(folder / "ersst"), (50, 100), (-25, 10)),
        "Pacific": box(sea.sel(time=slice("1970", "2002")), (125, -75), (-30, 30)),
        "Atlantic, long": box(sea.sel(time=slice("1980", "2012")), (-80, 0), (-30, 55)),
    }


def mask_of(fields: xr.Dataset, kind: str, seed: int) -> xr.DataArray:
    """`sparse` hides two thirds of the first 20 years, in blocks that stay put for five."""
    if kind != "sparse":
        return stdm.gap_mask(fields, kind, seed)
    mask, rng = stdm.block_mask(fields), np.random.default_rng(seed)
    blocks = rng.random((4, *mask.shape[1:])) < 2 / 3
    mask[:240] = blocks.repeat(60, 0).repeat(3, 1).repeat(3, 2)[:, : mask.shape[1], : mask.shape[2]]
    mask[240:] = False
    return mask


def gain(folder: Path, record: str, field: str, kind: str, seed: int) -> dict[str, float]:
    fields = records(folder)[record]
    gappy, truth = stdm.withhold(fields, field, mask_of(fields[[field]], kind, seed))
    found = {}
    for name, given in (("alone", gappy[[field]]), ("together", gappy)):
        filled = stdm.fill(given, **OPTIONS).sel(field=field)
        found[name] = stdm.score_fill(filled["mean"], filled.sd, truth, fields).rmspe.item()
    found["kriging"] = stdm.score_fill(
        *plain_fill("kriging", gappy[field]), truth, fields
    ).rmspe.item()
    is_held = (filled.lower <= truth) & (truth <= filled.upper)
    return found | {
        "gain": filled.gain.item(),
        "coverage": is_held.sum().item() / truth.count().item(),
    }


def held(folder: Path, record: str, field: str, kind: str, seed: int) -> dict[str, float]:
    """The share of true values, and of true means over the whole area, that the intervals hold."""
    whole = records(folder)[record][[field]]
    gappy, truth = stdm.withhold(whole, field, mask_of(whole, kind, seed))
    filled = stdm.fill(gappy, members=100, **OPTIONS).sel(field=field)
    is_held = (filled.lower <= truth) & (truth <= filled.upper)
    found = {"values": is_held.sum().item() / truth.count().item()}
    true = whole[field].astype(float).weighted(np.cos(np.radians(whole.lat))).mean(["lat", "lon"])
    for by, true_means in (("month", true), ("year", true.resample(time="YS").mean())):
        means = stdm.area_mean(filled, by=by)
        is_held = (means.lower <= true_means) & (true_means <= means.upper)
        found[by] = is_held.where(means.sd > 0).mean().item()
    squares = {"errors": (means["mean"] - true_means) ** 2, "spread": means.sd**2}  # of years
    found |= {name: values.where(means.sd > 0).mean().item() for name, values in squares.items()}
    slopes, true_slope = (
        np.polyfit(range(len(true_means)), part.values.T, 1)[0]
        for part in (means.members, true_means)
    )
    lower, upper = np.quantile(slopes, [0.025, 0.975], method="weibull")
    return found | {"trend": float(lower <= true_slope <= upper)}


def table(measure: Callable, folder: Path, cases: list[tuple], placements: int) -> pd.DataFrame:
    """A row for each record, field, kind of gap and placement."""
    rows = [(*case, FIRST_SEED + n) for case in cases for n in range(placements)]
    with ProcessPoolExecutor(initializer=warnings.simplefilter, initargs=("ignore",)) as pool:
        found = list(pool.map(partial(measure, folder), *zip(*rows, strict=True)))
    return pd.DataFrame(
        found, pd.MultiIndex.from_tuples(rows, names=["record", "field", "gap", "seed"])
    )


def averaged(each: pd.DataFrame) -> pd.DataFrame:
    return each.groupby(["record", "field", "gap"], sort=False).mean()


def gains(folder: Path) -> Iterator[Row]:
    fields = [(basin, name) for basin in ("Atlantic", "Indian") for name in ("u", "v")]
    fields += [("Atlantic", "sst"), ("unrelated", "u")]
    fields += [("ERA5", "tp"), ("ERA5", "t2m"), ("MERRA-2", "T50")]
    cases = [(*field, kind) for field in fields for kind in ("long", "short", "months")]
    each = table(gain, folder, cases, placements=3)
    means = averaged(each)
    means["ratio"] = means.together / means.alone
    print(f"RMSPE, averaged over placements\n\n{means.round(3).to_string()}\n")
    for basin in ("Atlantic", "Indian"):
        winds = means.ratio[basin][["u", "v"]].groupby("gap").mean()
        yield (
            f"{basin} winds, together over alone: blocks",
            winds[["long", "short"]].mean(),
            "×",
            None,
            0.9,
        )
        yield "    whole months", winds["months"], "×", None, 0.8
    blocks = means.query("gap != 'months' and record != 'unrelated'")
    blocks = blocks.query("field in ['u', 'v', 'tp', 't2m']")
    yield (
        "Winds and ERA5, alone over kriging: blocks",
        (blocks.alone / blocks.kriging).mean(),
        "×",
        None,
        None,
    )
    yield "ERA5 rain, whole months: RMSPE", means.together["ERA5", "tp", "months"], "", None, 0.92
    yield "Together over alone: worst row", means.ratio.max(), "×", None, 1.03
    yield "    worst placement", (each.together / each.alone).max(), "×", None, None
    yield "Coverage, together: lowest", 100 * means.coverage.min(), "%", 91, None
    yield "Coverage, together: highest", 100 * means.coverage.max(), "%", None, 98


def coverage(folder: Path) -> Iterator[Row]:
    fields = [
        ("Atlantic", "u"),
        ("ERA5, coarse", "tp"),
        ("ERA5, coarse", "t2m"),
        ("Indian Ocean", "sst"),
    ]
    cases = [(*field, kind) for field in fields for kind in ("long", "short", "months", "patches")]
    cases += [(record, "sst", "sparse") for record in ("Pacific", "Atlantic, long")]
    each = 100 * table(held, folder, cases, placements=6)
    sparse = each.xs("sparse", level="gap").groupby("record")[["errors", "spread"]].mean()
    for record, ratio in ((sparse.errors / sparse.spread) ** 0.5).items():
        yield f"{record}, sparse: errors of yearly means over their spread", ratio, "×", None, 1.15
    means = averaged(each := each.drop(columns=["errors", "spread"]))
    by_gap = each.groupby("gap", sort=False).mean()
    print(f"Coverage (%)\n\n{means.round(1).to_string()}\n\n{by_gap.round(1).to_string()}\n")
    yield "Single values: lowest for a field and kind", means["values"].min(), "%", 91, None
    yield "Single values: highest", means["values"].max(), "%", None, 98
    for name, title in (("month", "Monthly means"), ("year", "Yearly means"), ("trend", "Trends")):
        yield f"{title} over the area, in {len(each)} fills", each[name].mean(), "%", 90, 98


if __name__ == "__main__":
    sys.exit(run_on_folder(sys.argv[1:], __doc__, gains, coverage))
