"""Does the whole climate procedure recover known dynamics from correlated, persistent weather?

    python benchmarks/recovery.py [RUNS]

Each run simulates two fields, of which the first drives the second, and fits them from scratch.
Exits with 1 if a 95% interval holds the truth in under 88% of the runs. It takes about 20 minutes.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd

import stdm

MODEL = stdm.Model.climate()
TRUTH = np.array([[0.9, 0.0], [0.1, 0.6]])
TERMS = {"Persistence 0.9": (0, 0), "Persistence 0.6": (1, 1), "Cross term 0.1": (1, 0)}
# The layer's innovation variance beside weather of variance 1, and the kind of gap.
CASES = {"Strong layer": (0.5, None), "Weak layer": (0.1, None), "Strong, gaps": (0.5, "long")}
LEAST_COVERAGE = 0.88


def run(case: str, seed: int) -> list[dict]:
    tau2, gaps = CASES[case]
    A = np.repeat(TRUTH[:, :, None], MODEL.size, axis=2)
    y = stdm.simulate(MODEL, A, tau2, 1.0, months=120, n_lat=18, n_lon=24, memory=0.5, seed=seed)
    if gaps:
        y = y.where(~stdm.gap_mask(y, gaps, seed))
    chain = {"chains": 1, "warmup": 25, "draws": 150, "keep_states": 0, "progress": False}
    draws, rows = stdm.fit(y, MODEL, seed=seed, **chain).posterior.A, []
    for term, (target, source) in TERMS.items():
        own, truth = draws.isel(target=target, source=source), TRUTH[target, source]
        overall, local = stdm.summarise_draws(own.mean("basis")), stdm.summarise_draws(own)
        rows.append(
            {
                "Case": case,
                "Term": term,
                "Mean": overall["mean"].item(),
                "Mean over latitudes covered": bool(overall.lower <= truth <= overall.upper),
                "Each latitude covered": ((local.lower <= truth) & (truth <= local.upper))
                .mean()
                .item(),
            }
        )
    return rows


def main(runs: int) -> int:
    todo = [(case, 1000 + seed) for case in CASES for seed in range(runs)]
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        rows = [row for found in pool.map(run, *zip(*todo, strict=True)) for row in found]
    table = pd.DataFrame(rows).groupby(["Case", "Term"], sort=False).mean()
    print(f"Synthetic data, {runs} runs of each case\n\n{table.round(3).to_string()}")
    return int(table.drop(columns="Mean").min(axis=None) < LEAST_COVERAGE)


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if sys.argv[1:] else 40))
