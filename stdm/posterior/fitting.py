"""`fit`: from labelled data to chains, and back to labelled draws."""

import threading
import warnings
from collections.abc import Callable
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed
from typing import Any

import numpy as np
import xarray as xr
from numba import config as numba_config
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from stdm.data.layout import cell_locations, gridded, provenance, stack_fields
from stdm.errors import ConvergenceWarning, InputError, one_of, whole_number
from stdm.model import Model, Priors
from stdm.posterior.memory import FitSize
from stdm.posterior.result import Fit
from stdm.sampler.cg import gram_roots
from stdm.sampler.chain import Chain, run_chain
from stdm.sampler.engines import (
    ENGINES,
    MAX_CG_ITERATIONS,
    DirectEngine,
    Engine,
    IterativeEngine,
    faster_engine,
)
from stdm.sampler.observations import gap_patterns
from stdm.sampler.problem import build_problem

# Residuals come from sums of squares, which lose their digits for values far beyond this.
LARGEST_VALUE = 1e6


def fit(
    y: xr.Dataset,
    model: Model | None = None,
    priors: Priors | None = None,
    chains: int = 2,
    warmup: int = 500,
    draws: int = 1000,
    seed: int = 0,
    engine: str = "auto",
    jobs: int | None = None,
    progress: bool = True,
    *,
    keep_states: int | None = 200,
    max_cg_iterations: int = MAX_CG_ITERATIONS,
) -> Fit:
    """Sample the posterior of `model` given the anomalies `y`, in which NaN means not observed.

    `model` and `priors` default to the paper's. `engine` is "ffbs", "cg" or "auto". Up to `jobs`
    chains run at once, and the draws depend on `seed` but not on `jobs`. Each chain keeps the
    states of `keep_states` evenly spaced draws for prediction, or of all draws if that is None.
    """
    model = _instance("model", Model.paper() if model is None else model, Model)
    priors = _instance("priors", Priors() if priors is None else priors, Priors)
    chains, draws = whole_number("chains", chains, 1), whole_number("draws", draws, 1)
    warmup, seed = whole_number("warmup", warmup, 0), whole_number("seed", seed, 0)
    cores = numba_config.NUMBA_DEFAULT_NUM_THREADS  # type: ignore[attr-defined]
    jobs = min(chains, cores if jobs is None else whole_number("jobs", jobs, 1))
    n_kept = min(
        draws, draws if keep_states is None else whole_number("keep_states", keep_states, 0)
    )
    max_cg_iterations = whole_number("max_cg_iterations", max_cg_iterations, 0)
    one_of("engine", engine, ENGINES)
    observed = _observed(y)
    values = observed.values.reshape(*observed.shape[:2], -1)

    n_months, n_fields, n_cells = values.shape
    patterns, runs = gap_patterns(~np.isnan(values))
    size = FitSize(
        n_fields, n_cells, n_months, model.size, len(patterns), chains, jobs, draws, n_kept
    )
    if engine == "auto":
        engine = faster_engine(n_fields, model.size, n_months, len(runs))
        engine = engine if size.fits("ffbs") else "cg"
    size.require_memory(engine)
    kept = np.arange(n_kept) * draws // max(n_kept, 1)

    # With one BLAS thread, chains do not compete and sums are always taken in the same order.
    with threadpool_limits(1, "blas"):
        problem = build_problem(values, model.basis(*cell_locations(observed)), model, priors)
        engines: list[Engine] = [DirectEngine(problem)] * chains
        if engine == "cg":
            options = (gram_roots(problem.data.grams), max_cg_iterations, size.fits("ffbs"))
            engines = [IterativeEngine(problem, *options) for _ in range(chains)]
        seeds = np.random.SeedSequence(seed).spawn(chains)

        def run(number: int, after_sweep: Callable[[], None]) -> Chain:
            rng = np.random.default_rng(seeds[number])
            return run_chain(engines[number], priors, warmup, draws, kept, rng, after_sweep)

        with tqdm(total=chains * (warmup + draws), unit="sweep", disable=not progress) as bar:
            results = _run_in_threads(run, chains, jobs, bar)

    fallbacks = sum(int(chain.fell_back.sum()) for chain in results)
    if fallbacks:
        warnings.warn(
            f"Conjugate gradients did not converge, so FFBS drew the states in {fallbacks} sweeps. "
            "The draws are valid, but were slower to make.",
            ConvergenceWarning,
            stacklevel=2,
        )
    settings = {
        "chains": chains, "warmup": warmup, "draws": draws, "seed": seed, "engine": engine,
        "keep_states": n_kept, "max_cg_iterations": max_cg_iterations, "ffbs_fallbacks": fallbacks,
    }  # fmt: skip
    return Fit(model, priors, settings, observed, *_labelled(results, model, observed, kept))


def _instance(name: str, value: Any, kind: type) -> Any:
    if not isinstance(value, kind):
        raise InputError(f"{name} must be a stdm.{kind.__name__}, not {value!r}.")
    return value


def _observed(y: xr.Dataset) -> xr.DataArray:
    fields = gridded(y)
    for name, field in fields.items():
        if field.isnull().all():
            raise InputError(f"{name!r} has no observed value. Leave it out.")
        if (largest := float(abs(field).max())) > LARGEST_VALUE:
            raise InputError(
                f"{name!r} reaches {largest:.3g}, and the limit is {LARGEST_VALUE:g}. Set fill "
                "values to NaN, and standardise with stdm.anomalies."
            )
    return stack_fields(fields)


def _run_in_threads(
    run: Callable[[int, Callable[[], None]], Chain], chains: int, jobs: int, bar: tqdm
) -> list[Chain]:
    """The jitted code releases the GIL, so threads run in parallel and share the data."""
    stop, lock = threading.Event(), threading.Lock()

    def after_sweep() -> None:
        if stop.is_set():
            raise CancelledError
        with lock:
            bar.update()

    with ThreadPoolExecutor(jobs) as pool:
        try:
            futures = [pool.submit(run, number, after_sweep) for number in range(chains)]
            for future in as_completed(futures):
                future.result()
        except np.linalg.LinAlgError as error:
            raise InputError(
                f"The sampler lost numerical precision ({error}). Standardise the data with "
                "stdm.anomalies, and use less extreme priors and kappa."
            ) from error
        finally:
            stop.set()  # after Ctrl-C or a failure, the other chains end at their next sweep
    return [future.result() for future in futures]


def _labelled(
    results: list[Chain], model: Model, observed: xr.DataArray, kept: np.ndarray
) -> tuple[xr.Dataset, xr.Dataset, xr.Dataset]:
    """The posterior, the sampler's statistics and the states."""
    every = Chain(*(np.stack(values) for values in zip(*results, strict=True)))
    n_chains, n_draws = every.A.shape[:2]
    names, (lon, lat) = observed.field.values, model.centres.T
    sample = {"chain": np.arange(n_chains), "draw": np.arange(n_draws)}
    axes = {"time": observed.time.values, "field": names, "basis": np.arange(model.size)}
    posterior = xr.Dataset(
        {
            "A": ((*sample, "target", "source", "basis"), every.A),
            "tau2": ((*sample, "field", "layer"), every.tau2),
            "sigma2": ((*sample, "time", "field"), every.sigma2),
        },
        coords={
            **sample,
            **axes,
            "target": names,
            "source": names,
            "layer": np.arange(len(model.layers)),
            "basis_lon": ("basis", lon),
            "basis_lat": ("basis", lat),
            "basis_layer": ("basis", model.layer_of),
        },
        attrs=provenance(observed),
    )
    statistics = xr.Dataset(
        {
            "cg_iterations": (tuple(sample), every.cg_iterations[:, -n_draws:]),
            "ffbs_fallback": (tuple(sample), every.fell_back[:, -n_draws:]),
        },
        coords=sample,
    )
    states = xr.Dataset(
        {
            "alpha": ((*sample, *axes), every.states),
            "alpha_mean": (tuple(axes), every.state_mean.mean(axis=0)),
        },
        coords={**sample, **axes, "draw": kept},
    )
    return posterior, statistics, states
