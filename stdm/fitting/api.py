"""`fit`, and `fit_many` for independent fits that share the workers."""

import inspect
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing
from typing import Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from stdm.errors import ConvergenceWarning, InputError, whole_number
from stdm.fitting import workers
from stdm.fitting.climate import ClimateJob
from stdm.fitting.job import Job, Settings
from stdm.fitting.labels import labelled
from stdm.fitting.memory import require_memory_together
from stdm.fitting.processes import usable_cores
from stdm.model import Model, Priors
from stdm.posterior.result import Fit
from stdm.sampler.engines import MAX_CG_ITERATIONS

# Work that is expected to take less than this is over before new processes would have started.
WORTH_PROCESSES_SECONDS = 3

Progress = bool | Callable[[int, int], None]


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
    progress: Progress = True,
    checkpoint: str | os.PathLike | None = None,
    *,
    covariates: xr.Dataset | None = None,
    client: Any = None,
    keep_states: int | None = 250,
    max_cg_iterations: int = MAX_CG_ITERATIONS,
) -> Fit:
    """Sample the posterior of `model` given the anomalies `y`, in which NaN means not observed.

    `Model.climate()` needs no anomalies: give it the fields in their own units.

    model, priors   the paper's, unless given
    engine          "ffbs", "cg", or "auto" for the faster
    jobs            chains run at once, in local processes; the draws do not depend on it
    progress        show a bar; or a function, called with the sweeps done and their total
    checkpoint      a file that is saved as the chains run. The same call resumes from it, and a
                    call with more draws extends it.
    covariates      monthly indices that drive the fields, such as `open_indices` gives; for
                    `Model.climate()`, which is then the default
    client          a dask Client, or a scheduler's address, to run the chains on instead
    keep_states     each chain keeps the states of at most this many evenly spaced draws, for
                    predictive draws and forecasts. None keeps all.
    """
    request = dict(locals())
    execution = {name: request.pop(name) for name in ("jobs", "progress", "client")}
    return fit_many([request], **execution)[0]


def fit_many(
    requests: Iterable[xr.Dataset | Mapping[str, Any]], model: Model | None = None, **options: Any
) -> list[Fit]:
    """Run independent fits side by side, with the draws that `fit` would give each alone.

    A request is a dataset, or a dict of `fit`'s arguments. `options` are shared by all.
    """
    if isinstance(requests, xr.Dataset | xr.DataArray | Mapping) or not isinstance(
        requests, Iterable
    ):
        raise InputError("fit_many takes a list of datasets, or of dicts. For one, use stdm.fit.")
    finished = dict(fits_as_completed(requests, model=model, **options))
    return [finished[index] for index in range(len(finished))]


def fits_as_completed(
    requests: Iterable[xr.Dataset | Mapping[str, Any]],
    jobs: int | None = None,
    progress: Progress = True,
    client: Any = None,
    **options: Any,
) -> Iterator[tuple[int, Fit]]:
    """As `fit_many`, but yields each fit, with its place among the requests, once it is done."""
    cores = usable_cores() if jobs is None else whole_number("jobs", jobs, 1)
    pending = dict(enumerate(_job(request, options, cores) for request in requests))
    paths = [job.checkpoint.resolve() for job in pending.values() if job.checkpoint]
    if len(set(paths)) < len(paths):
        raise InputError("Several fits cannot share one checkpoint. Give each request its own.")
    require_memory_together([(job.size, job.settings.engine) for job in pending.values()])
    if jobs is None and sum(j.expected_seconds for j in pending.values()) < WORTH_PROCESSES_SECONDS:
        cores = 1
    # With one BLAS thread, chains do not compete and sums are always taken in the same order.
    with threadpool_limits(1, "blas"):
        try:
            yield from _run(pending, cores, progress, client)
        except np.linalg.LinAlgError as error:
            raise InputError(
                f"The sampler lost numerical precision ({error}). Standardise the data with "
                "stdm.anomalies, and use less extreme priors and kappa."
            ) from error


def _job(request: xr.Dataset | Mapping[str, Any], options: dict[str, Any], cores: int) -> Job:
    own = {"y": request} if isinstance(request, xr.Dataset | xr.DataArray) else request
    try:
        call = inspect.signature(fit).bind(**{**options, **own})
    except TypeError as error:
        raise InputError(f"These are not arguments for stdm.fit: {error}.") from error
    call.apply_defaults()
    given = call.arguments
    settings = Settings(**{name: given[name] for name in Settings.__dataclass_fields__})
    model, covariates = given["model"], given["covariates"]
    if model is None and covariates is not None:
        model = Model.climate()
    arguments = given["y"], model, given["priors"], settings, cores, given["checkpoint"]
    if isinstance(model, Model) and model.is_climate:
        return ClimateJob(*arguments, covariates)
    if covariates is not None:
        raise InputError("Only Model.climate() takes covariates. Use it, or drop covariates.")
    return Job(*arguments)


def _run(
    pending: dict[int, Job], cores: int, progress: Progress, client: Any
) -> Iterator[tuple[int, Fit]]:
    plans = {index: job.prepare() for index, job in pending.items()}
    owners = [(index, chain) for index, job in pending.items() for chain in range(len(job.chains))]
    chains = [(plans[index], pending[index].chains[chain].position) for index, chain in owners]
    total, done = sum(plan.sweeps for plan, _ in chains), sum(at.sweeps_done for _, at in chains)
    if client is not None:
        segments = workers.on_cluster(chains, client)
    elif min(cores, len(chains)) > 1:
        segments = workers.in_local_processes(chains, min(cores, len(chains)))
    else:
        segments = workers.in_this_process(chains)

    for index in [index for index, job in pending.items() if job.is_complete]:
        yield index, _finish(pending.pop(index))
    with (
        tqdm(total=total, initial=done, unit="sweep", disable=progress is not True) as bar,
        closing(segments),
    ):
        try:
            for number, position, draws in segments:
                index, chain = owners[number]
                pending[index].absorb(chain, position, draws)
                done += len(draws["fell_back"])
                bar.update(len(draws["fell_back"]))
                if callable(progress):
                    progress(done, total)
                if pending[index].is_complete:
                    yield index, _finish(pending.pop(index))
        except (KeyboardInterrupt, RuntimeError):  # Ctrl-C, or a lost worker
            for job in pending.values():
                job.save()
            raise


def _finish(job: Job) -> Fit:
    result = labelled(job)
    if fallbacks := result.settings["ffbs_fallbacks"]:
        warnings.warn(
            f"Conjugate gradients did not converge, so FFBS drew the states in {fallbacks} sweeps. "
            "The draws are valid, but were slower to make.",
            ConvergenceWarning,
            stacklevel=6,
        )
    return result
