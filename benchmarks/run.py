"""Measure speed and memory against their targets. Run nothing else meanwhile.

    python benchmarks/run.py [sweeps] [scaling] [chains] [reading] [notebooks]

Exits with 1 if a target is missed. All five parts take about 20 minutes.
"""

import os
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import cases
import numpy as np

# What was measured, its value and unit, and the lowest and highest values allowed.
Row = tuple[str, float, str, float | None, float | None]

FIRST_FIT = """
import time
started = time.perf_counter()
import stdm
imported = time.perf_counter() - started
y, seconds = stdm.anomalies(stdm.synthetic_fields(0, 24, 48)), []
for _ in range(2):
    started = time.perf_counter()
    stdm.fit(y, warmup=5, draws=5, jobs=2, progress=False)
    seconds.append(time.perf_counter() - started)
print(imported + seconds[0] - seconds[1])
"""


def measure(case: str, **options: Any) -> dict[str, float]:
    """In a new process, so that each has a peak memory of its own."""
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        return process.submit(cases.with_one_thread, case, options).result()


def sweeps() -> Iterator[Row]:
    direct = measure("direct_draws")
    yield "One CFA state draw (statsmodels)", direct["cfa"], "s", None, None
    seconds = {}
    for gaps, name, target in (
        ("none", "Whole sweep", 100),
        ("block", "With the block missing", 80),
        ("random", "With 30% missing at random", 25),
    ):
        found = measure("sweeps", gaps=gaps)
        seconds[gaps] = found["seconds"]
        label = f"{name} ({1e3 * seconds[gaps]:.0f} ms, {found['iterations']} iterations)"
        yield label, direct["cfa"] / seconds[gaps], "× CFA", target, None
    ratio = direct["cfa"] / direct["ffbs"]
    yield f"One ffbs draw ({direct['ffbs']:.2f} s)", ratio, "× CFA", 6, None
    layered = measure("sweeps", level=0)["seconds"]
    yield f"Layered sweep ({1e3 * layered:.0f} ms)", layered / seconds["none"], "× paper's", None, 4
    worst = measure("engine_choices")["worst"]
    yield "auto against the faster engine, at worst", worst, "×", None, 1.2


def scaling() -> Iterator[Row]:
    base, longer = measure("sweeps"), measure("sweeps", repeats=10, timed=15)
    yield "Ten times the months: time", longer["seconds"] / base["seconds"], "×", None, 12
    yield "Ten times the months: memory", longer["peak"] / base["peak"], "×", None, 12
    finer = measure("sweeps", grid=(76, 152))
    yield "Ten times the cells: time", finer["seconds"] / base["seconds"], "×", None, 1.3
    for level, grid, warmup, timed, limits in (
        (4, (48, 96), 10, 5, (3, 4)),
        (5, (96, 192), 4, 3, (None, 16)),
    ):
        found = measure("sweeps", level=level, grid=grid, warmup=warmup, timed=timed)
        name = f"Level {level} on {grid[0]} x {grid[1]}"
        yield (
            f"{name}: sweep ({found['iterations']} iterations)",
            found["seconds"],
            "s",
            None,
            limits[0],
        )
        yield f"{name}: memory", found["peak"], "GB", None, limits[1]


def chains() -> Iterator[Row]:
    one, two = measure("whole_fit"), measure("whole_fit", chains=2)
    yield f"One chain of 1,500 ({one['seconds']:.0f} s): memory", one["peak"], "GB", None, 1.5
    yield "Two chains on two cores", two["seconds"] / one["seconds"], "× one", None, 1.25
    for name, layered in (("paper's", False), ("layered", True)):
        ours = measure("whole_fit", layered=True) if layered else one
        plain = measure("whole_fit", layered=layered, plain=True)
        rate, plain_rate = (own["ess"] / own["seconds"] for own in (ours, plain))
        yield (
            f"Smallest bulk ESS, {name} model ({rate:.2f} a second)",
            rate / plain_rate,
            "× plain Gibbs",
            None,
            None,
        )
    overheads = [
        float(subprocess.check_output([sys.executable, "-c", FIRST_FIT])) for _ in range(3)
    ]
    yield "First fit in a new process, imports included", float(np.median(overheads)), "s", None, 3


def reading() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        measure("write_granules", folder=folder)
        found = measure("read_granules", folder=folder)
    yield (
        f"Reading 432 native granules ({found['seconds']:.0f} s): memory",
        found["peak"],
        "GB",
        None,
        1,
    )


def notebooks() -> Iterator[Row]:
    """As on a first run, with nothing compiled."""
    from stdm.runner.out_folder import finished_records

    for profile, limit in (("smoke", 2.5), ("quick", 6)):
        with tempfile.TemporaryDirectory() as out, tempfile.TemporaryDirectory() as cache:
            command = [sys.executable, "-m", "stdm", "run", "--profile", profile, "--out", out]
            environment = os.environ | {"NUMBA_CACHE_DIR": cache}
            started, first_book = time.perf_counter(), np.nan
            with subprocess.Popen(command, stdout=subprocess.PIPE, env=environment) as run:
                for line in run.stdout:
                    print(line.decode(), end="", file=sys.stderr)
                    if line.startswith(b"Start reading"):
                        first_book = (time.perf_counter() - started) / 60
            if run.returncode:
                sys.exit(f"The {profile} run failed.")
            minutes = (time.perf_counter() - started) / 60
            size = sum(path.stat().st_size for path in Path(out).rglob("*")) / 1e6
            fits = [fit for record in finished_records(Path(out)) for fit in record.fits]
        yield f"All notebooks, {profile}, compiling included", minutes, "min", None, limit
    yield "The book of chapters 1 to 8, quick", first_book, "min", None, 3
    yield "What quick writes", size, "MB", None, 300
    passed = np.mean([not fit["poorly_mixed"] for fit in fits])
    yield f"Of its {len(fits)} fits, those that pass R-hat and ESS", 100 * passed, "%", 100, None


def main(chosen: list[str]) -> int:
    parts = {part.__name__: part for part in (sweeps, scaling, chains, reading, notebooks)}
    if unknown := set(chosen) - set(parts):
        sys.exit(f"Unknown part {unknown.pop()!r}. Choose from {', '.join(parts)}.")
    print(f"Synthetic stand-in; {platform.platform()}; Python {platform.python_version()}\n")
    return print_rows(row for name in chosen or parts for row in parts[name]())


def print_rows(rows: Iterable[Row]) -> int:
    """Print a table, and give 1 if it misses a target."""
    print("| Measure | Result | Target | Met |\n|---|---|---|---|")
    missed = False
    for label, value, unit, lowest, highest in rows:
        met = (lowest or 0) <= value <= (highest or np.inf)
        limits = [f"{sign} {limit}" for sign, limit in (("≥", lowest), ("≤", highest)) if limit]
        verdict = "" if not limits else "yes" if met else "NO"
        print(f"| {label} | {value:.3g} {unit} | {', '.join(limits)} | {verdict} |", flush=True)
        missed |= not met
    return int(missed)


def run_on_folder(arguments: list[str], usage: str | None, *parts: Callable) -> int:
    """For a script whose arguments are a folder of data, and then the parts to run."""
    named = {part.__name__: part for part in parts}
    if not arguments or set(arguments[1:]) - set(named):
        sys.exit(usage)
    folder, *chosen = arguments
    return print_rows([row for name in chosen or named for row in named[name](Path(folder))])


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
