"""How soon the playground responds, and how near to a long run it settles.

    python benchmarks/playground.py FOLDER [speed] [agreement]

FOLDER holds merra2_aod_t50_1986_1995.nc. Both parts take about 10 minutes.
"""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from run import Row, run_on_folder

import stdm
from stdm.runner.playground import Playground

ROOT, RELEASE = Path(__file__).parents[1], "a1d2001"
PERIODS = {"Before": ("1988-01", "1991-05")}
# Prints the median seconds from a move to new maps, and to the end of all work.
MOVES = f"""
import json, sys, time
import numpy as np, stdm
from stdm.runner.playground import Playground
fields = stdm.synthetic_fields(0, 24, 48)
question = {{"source": "AOD", "target": "T50", "event": "1991-06", "lat": (-30, 30)}}
options = {{"fields": fields, "question": question, "level": int(sys.argv[1])}}
play, drawn, seconds = Playground(stdm.anomalies(fields), {PERIODS}, **options), [], []
play.maps.observe(lambda _: drawn.append(time.perf_counter()), "value")
play.wait()
for lam in (0.1, 0.01, 1.0, 0.05, 4.0):
    drawn.clear()
    moved = time.perf_counter()
    play.controls["lam"].value = lam
    play.wait()
    seconds.append([drawn[0] - moved, time.perf_counter() - moved])
print(json.dumps(np.median(seconds, axis=0).tolist()))
"""


def timed(source: Path | str, level: int) -> list[float]:
    command, path = [sys.executable, "-c", MOVES, str(level)], {"PYTHONPATH": str(source)}
    return json.loads(subprocess.check_output(command, cwd=source, env=os.environ | path))


def speed(_: Path) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.check_output(["git", "archive", RELEASE, "stdm"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", earlier], input=archive, check=True)
        for level in (2, 3):
            (before, _), (first, settled) = timed(earlier, level), timed(ROOT, level)
            label = f"First picture at level {level} ({first:.2f} s against {before:.2f} s)"
            yield label, first / before, "×", None, 0.33
            limit = 4 if level == 2 else None
            yield f"Settled at level {level}, with verdict and charts", settled, "s", None, limit


def agreement(folder: Path) -> Iterator[Row]:
    """One playground makes the moves in turn, so each starts from where the last one left it."""
    fields = stdm.open_fields(folder / "merra2_aod_t50_1986_1995.nc")
    y = stdm.anomalies(fields)
    play = Playground(y, PERIODS, fields=fields)
    moves = [
        {"lam": 1e-3, "own_mean": -0.5},
        {"lam": 0.25, "own_mean": 1.0},
        {"learn_prior": True},
        {"learn_prior": False, "level": 3},
        {"model": "climate"},
    ]
    for move in moves:
        for name, value in move.items():
            play.controls[name].value = value
        play.wait()
        short = play.shown.fit
        data = short.observed.to_dataset("field")
        long = stdm.fit(
            data,
            short.model,
            short.priors,
            warmup=500,
            draws=2500,
            seed=1,
            keep_states=0,
            progress=False,
        )
        means = [fit.posterior.A.mean("basis") for fit in (short, long)]
        gap = abs(means[0].mean(["chain", "draw"]) - means[1].mean(["chain", "draw"]))
        distance = np.max(gap / means[1].std(["chain", "draw"])).item()
        state = "settled" if play.shown.is_settled else "not settled"
        label = f"{move}, {state} at {short.settings['draws']} draws: the furthest block"
        yield label, distance, "sd", None, 1


if __name__ == "__main__":
    sys.exit(run_on_folder(sys.argv[1:], __doc__, speed, agreement))
