"""The learned prior beside the paper's: in simulations, on MERRA-2, and in speed.

    python benchmarks/priors.py FOLDER [simulations] [merra2] [speed]

FOLDER holds merra2_aod_t50_1986_1995.nc. The learned prior's form and scale were chosen on other
maps and seeds than these, and before MERRA-2 was tried. All three parts take about 7 minutes.
"""

import sys
import time
from collections.abc import Iterator
from itertools import product
from pathlib import Path

import cases
import numpy as np
import xarray as xr
from run import Row, run_on_folder
from threadpoolctl import threadpool_limits

import stdm
from stdm import Model, Priors
from stdm.fitting.diagnostics import overview

SHORT = {"warmup": 50, "draws": 250, "progress": False, "keep_states": 0}
SEEDS = range(5)
# The fitted months of MERRA-2. Each fit is scored on all the months after them.
PERIODS = {"41 months before the eruption": ("1988-01", "1991-05"), "8 years": ("1986", "1993")}


def papers_maps(model: Model, rng: np.random.Generator) -> np.ndarray:
    lat, A = model.centres[:, 1], np.zeros((3, 3, model.size))
    A[0, 0], A[1, 1], A[2, 2], A[1, 0], A[2, 1] = 0.8, 0.6, 0.6, -0.2, -0.2
    A[2, 0], A[1, 2] = 0.4 * (1 - np.sqrt(np.abs(lat) / 90)), 0.3 * lat / 90
    return A


def rough_maps(model: Model, rng: np.random.Generator) -> np.ndarray:
    """Independent at every basis function, and drawn again there until its dynamics are stable."""
    A = np.empty((model.size, 3, 3))
    for matrix in A:
        matrix[:] = np.eye(3)
        while abs(np.linalg.eigvals(matrix)).max() >= 0.95:
            matrix[:] = np.diag(rng.uniform(0.1, 0.9, 3)) + (1 - np.eye(3)) * rng.normal(
                0, 0.2, (3, 3)
            )
    return A.transpose(1, 2, 0)


def simulations(_: Path) -> Iterator[Row]:
    models = [Model.paper(2), Model.paper(2, learn_prior=True)]
    truths = {"The paper's maps": (papers_maps, 0.5), "Maps with no smoothness": (rough_maps, 1.05)}
    for (name, (maps, limit)), months in product(truths.items(), (41, 144)):
        squares, covered = np.zeros((2, 2))
        for seed in SEEDS:
            A = maps(models[0], np.random.default_rng(seed))
            y = stdm.simulate(models[0], A, 5.0, 2.0, months=months, seed=seed)
            for n, fit in enumerate(stdm.fit_many([{"y": y, "model": m} for m in models], **SHORT)):
                points = fit.transition_points()
                squares[n] += np.mean((points["mean"].values - A) ** 2) / len(SEEDS)
                covered[n] += ((points.lower <= A) & (points.upper >= A)).mean().item() / len(SEEDS)
        paper, learned = np.sqrt(squares)
        label = f"{name}, {months} months"
        yield (
            f"{label}: error ({learned:.3f} against {paper:.3f})",
            learned / paper,
            "×",
            None,
            limit,
        )
        yield f"{label}: coverage (the paper's {covered[0]:.0%})", 100 * covered[1], "%", 90, None


def anomalies(folder: Path) -> xr.Dataset:
    return stdm.anomalies(stdm.open_fields(folder / "merra2_aod_t50_1986_1995.nc"))


def merra2(folder: Path) -> Iterator[Row]:
    y = anomalies(folder)
    for (name, period), level in product(PERIODS.items(), (2, 3)):
        choices = list(product((False, True), (1, 0)))
        requests = [
            {"model": Model.paper(level, learn_prior=learn), "priors": Priors(own_mean=mean)}
            for learn, mean in choices
        ]
        fits = dict(
            zip(
                choices, stdm.fit_many(requests, y=y.sel(time=slice(*period)), **SHORT), strict=True
            )
        )
        means = {key: fit.posterior.A.mean(["chain", "draw", "basis"]) for key, fit in fits.items()}
        paper, learned = (
            abs(means[learn, 1] - means[learn, 0]).max().item() for learn in (False, True)
        )
        label = f"{name}, level {level}"
        yield f"{label}: move with own_mean (the paper's {paper:.3f})", learned, "", None, 0.03
        table = stdm.compare({"paper": fits[False, 1], "learned": fits[True, 1]}, y)
        rmspe = ", ".join(f"{row} {value:.3f}" for row, value in table.rmspe.items())
        yield (
            f"{label}: RMSPE ({rmspe})",
            table.rmspe["learned"] / table.rmspe["paper"],
            "×",
            None,
            1,
        )
        gain, se = (
            table.log_score["learned"] - table.log_score["paper"],
            table.difference_se[:2].max(),
        )
        yield f"{label}: gain in log score (se {se:.1f})", gain, "", None, None


def speed(folder: Path) -> Iterator[Row]:
    for name, y in {"synthetic": cases.stand_in(), "MERRA-2": anomalies(folder)}.items():
        with threadpool_limits(1):
            chains = [
                cases.warmed_up(y, Model.paper(learn_prior=learn), "auto", 30)
                for learn in (False, True)
            ]
            paper, learned = (cases.sweep_seconds(*chain, 101) for chain in chains)
        yield (
            f"Sweep, {name} ({1e3 * learned:.0f} ms against {1e3 * paper:.0f})",
            learned / paper,
            "×",
            None,
            1.5,
        )
        mixing = overview(stdm.fit(y, Model.paper(learn_prior=True), progress=False).mixing)
        yield f"Default chains, {name}: highest R-hat", mixing["highest_r_hat"], "", None, 1.05
        yield f"Default chains, {name}: lowest ESS", mixing["lowest_ess"], "", 100, None

    y = cases.stand_in()
    options = SHORT | {"warmup": 0, "draws": 200, "y": y.isel(time=slice(-24))}
    fit = stdm.fit(**options)
    started = time.perf_counter()
    stdm.compare(dict.fromkeys("abcde", fit), y)
    yield (
        "compare, five fits at level 3 over 24 months",
        time.perf_counter() - started,
        "s",
        None,
        30,
    )
    started = time.perf_counter()
    fit.to_arviz(draws=10, progress=False)
    yield (
        "to_arviz at level 3, for each draw",
        (time.perf_counter() - started) / 10,
        "s",
        None,
        None,
    )


if __name__ == "__main__":
    sys.exit(run_on_folder(sys.argv[1:], __doc__, simulations, merra2, speed))
