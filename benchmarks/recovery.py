"""Does the whole climate procedure recover known dynamics from correlated, persistent weather?

    python benchmarks/recovery.py [RUNS]

Each run simulates two fields, of which the first drives the second, and fits them from scratch.
Exits with 1 if a 95% interval holds the truth in under 88% of the runs. It takes a few minutes.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter

import stdm
from stdm.data.regions import stretched_distance
from stdm.data.sites import Sites

MODEL = stdm.Model.climate()
TRUTH = np.array([[0.9, 0.0], [0.1, 0.6]])
TERMS = {"Persistence 0.9": (0, 0), "Persistence 0.6": (1, 1), "Cross term 0.1": (1, 0)}
CASES = ("Strong layer", "Weak layer, other weather, gaps")
FIRST_SEED = 2000  # lower ones were used while the model was designed
MIN_COVERAGE = 0.88


def simulated(case: str, seed: int) -> xr.Dataset:
    """The weather has variance 1 and memory 0.5, and the layer's innovations 0.5 or 0.1."""
    A, grid = np.repeat(TRUTH[:, :, None], MODEL.size, axis=2), {"n_lat": 18, "n_lon": 24}
    if case == "Strong layer":
        return stdm.simulate(MODEL, A, 0.5, 1.0, months=120, memory=0.5, seed=seed, **grid)
    y, rng = (
        stdm.simulate(MODEL, A, 0.1, 0, months=120, seed=seed, **grid),
        np.random.default_rng([seed, 1]),
    )
    # An exponential covariance, which is not among the model's kernels.
    cells = Sites.of(y).points
    root = np.linalg.cholesky(np.exp(-stretched_distance(cells, cells, 2.0) / 0.5))
    for field in y.values():
        weather = lfilter([0.75**0.5], [1, -0.5], rng.standard_normal((140, len(root))), axis=0)
        field.values += (weather[20:] @ root.T).reshape(field.shape)
    return y.where(~stdm.gap_mask(y, "long", seed))


def run(case: str, seed: int) -> list[dict]:
    y = simulated(case, seed)
    chain = {"chains": 1, "warmup": 12, "draws": 120, "keep_states": 0, "progress": False}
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
    todo = [(case, FIRST_SEED + seed) for case in CASES for seed in range(runs)]
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        rows = [row for found in pool.map(run, *zip(*todo, strict=True)) for row in found]
    table = pd.DataFrame(rows).groupby(["Case", "Term"], sort=False).mean()
    print(f"Synthetic data, {runs} runs of each case\n\n{table.round(3).to_string()}")
    return int(table.drop(columns="Mean").min(axis=None) < MIN_COVERAGE)


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if sys.argv[1:] else 40))
