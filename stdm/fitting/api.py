"""`fit`, and `fit_many` for independent fits that share the workers."""

import inspect
import os
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from contextlib import closing
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from stdm.core.cg import MAX_ITERATIONS
from stdm.data.covariates import checked_covariates
from stdm.data.sites import SiteData
from stdm.errors import ConvergenceWarning, InputError, instance, whole_number, within_memory
from stdm.fitting import workers
from stdm.fitting.diagnostics import overview
from stdm.fitting.job import Job, Settings, labelled
from stdm.fitting.memory import require_memory
from stdm.fitting.processes import usable_cores
from stdm.fitting.result import Fit
from stdm.fitting.store import FitStore, fit_key
from stdm.models import Model, Priors
from stdm.models.model import default_model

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
    max_cg_iterations: int = MAX_ITERATIONS,
    most_draws: int | None = None,
    store: str | os.PathLike | FitStore | None = None,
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
    most_draws      chains that fail R-hat or ESS run on, by half as much again each time, until
                    they pass or have this many draws
    store           a folder that keeps the fit. The very same call then loads it from there.
    """
    settings = Settings(
        chains, warmup, draws, seed, engine, keep_states, max_cg_iterations, most_draws
    )
    request = {"y": y, "priors": priors, "covariates": covariates, **asdict(settings)}
    request |= {"checkpoint": checkpoint, "store": store}
    return fit_many([request], model, jobs=jobs, progress=progress, client=client)[0]


def fit_many(
    requests: Iterable[xr.Dataset | Mapping[str, Any]], model: Model | None = None, **options: Any
) -> list[Fit]:
    """Run independent fits side by side, with the draws that `fit` would give each alone.

    A request is a dataset, or a dict of `fit`'s arguments. `options` are shared by all.
    Requests that differ in jobs, client or progress run in turn, each with its own.
    """
    is_one = isinstance(requests, xr.Dataset | xr.DataArray | Mapping)
    if is_one or not isinstance(requests, Iterable):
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
    options |= {"jobs": jobs, "progress": progress, "client": client}
    calls = [_arguments(request, options) for request in requests]
    pending = dict(enumerate(map(_job, calls)))
    places = [_place(call, job) for call, job in zip(calls, pending.values(), strict=True)]
    first_to_ask: dict[tuple, int] = {}
    repeats = []
    for index, (store, key) in enumerate(places):
        job = pending.pop(index)
        if found := store.find(key):
            yield index, found
        elif (
            store.folder and first_to_ask.setdefault((store.folder.resolve(), key), index) != index
        ):
            repeats.append(index)  # it will find what the first has stored
        else:
            job.checkpoint = job.checkpoint or store.checkpoint(key, job.model)
            pending[index] = job

    paths = [job.checkpoint.resolve() for job in pending.values() if job.checkpoint]
    if len(set(paths)) < len(paths):
        raise InputError("Several fits cannot share one checkpoint. Give each request its own.")
    require_memory([job.cost for job in pending.values()])
    ways = [(call["jobs"], call["progress"], call["client"]) for call in calls]
    while pending:
        way = ways[min(pending)]
        together = {index: pending.pop(index) for index in sorted(pending) if ways[index] == way}
        for index, result in _guarded(together, *way):
            store, key = places[index]
            store.keep(key, result)
            yield index, result
    for index in repeats:
        store, key = places[index]
        yield index, store.find(key) or fit(**calls[index])


def _arguments(request: xr.Dataset | Mapping[str, Any], options: dict[str, Any]) -> dict[str, Any]:
    """All of `fit`'s, by name."""
    given = {"y": request} if isinstance(request, xr.Dataset | xr.DataArray | SiteData) else request
    try:
        call = inspect.signature(fit).bind(**{**options, **given})
    except TypeError as error:
        raise InputError(f"These are not arguments for stdm.fit: {error}.") from error
    call.apply_defaults()
    return call.arguments


def _place(given: dict[str, Any], job: Job) -> tuple[FitStore, str]:
    """The store that keeps this fit, and its key there."""
    store = given["store"]
    if store is None:
        return FitStore(None), ""
    options = asdict(job.settings) | {"covariates": job.data.covariates}
    key = fit_key(job.data, job.model, job.priors, options)
    return store if isinstance(store, FitStore) else FitStore(store), key


def _job(given: dict[str, Any]) -> Job:
    """The one place where a fit's arguments are checked."""
    cores = usable_cores() if given["jobs"] is None else whole_number("jobs", given["jobs"], 1)
    settings = Settings(**{name: given[name] for name in Settings.__dataclass_fields__})
    model, priors, covariates = given["model"], given["priors"], given["covariates"]
    model = instance("model", default_model(covariates) if model is None else model, Model)
    priors = instance("priors", Priors() if priors is None else priors, Priors)
    if covariates is not None and not model.family.takes_covariates:
        raise InputError("Only Model.climate() takes covariates. Use it, or drop covariates.")
    data = SiteData.of(given["y"])
    data = replace(data, covariates=checked_covariates(covariates, data.months))
    return Job(data, model, priors, settings, cores, given["checkpoint"])


def _guarded(
    pending: dict[int, Job], jobs: int | None, progress: Progress, client: Any
) -> Iterator[tuple[int, Fit]]:
    is_brief = sum(job.expected_seconds for job in pending.values()) < WORTH_PROCESSES_SECONDS
    cores = jobs or (1 if is_brief else usable_cores())
    # With one BLAS thread, chains do not compete and sums are always taken in the same order.
    with threadpool_limits(1, "blas"), within_memory("Lower jobs, draws or keep_states."):
        try:
            yield from _run(pending, cores, progress, client)
        except np.linalg.LinAlgError as error:
            raise InputError(
                f"The sampler lost numerical precision ({error}). Standardise the data with "
                "stdm.anomalies, and use less extreme priors and kappa."
            ) from error


def _run(
    pending: dict[int, Job], cores: int, progress: Progress, client: Any
) -> Iterator[tuple[int, Fit]]:
    """In rounds, since a job that has not mixed may be given more draws."""
    for job in pending.values():
        job.prepare()
    while pending:
        with closing(_round(dict(pending), cores, progress, client)) as completed:
            for index in completed:
                result = labelled(pending[index])
                if pending[index].may_grow and overview(result.mixing)["poorly_mixed"]:
                    pending[index].grow()
                else:
                    del pending[index]
                    _note_fallbacks(result)
                    yield index, result


def _round(
    jobs: dict[int, Job], cores: int, progress: Progress, client: Any
) -> Generator[int, None, None]:
    """Run every chain to the end of its plan. Yields each job's index once it is complete."""
    owners = [(index, chain) for index, job in jobs.items() for chain in range(len(job.chains))]
    chains = [(jobs[index].plan, jobs[index].chains[chain].position) for index, chain in owners]
    total = sum(plan.sweeps for plan, _ in chains)
    done = sum(position.sweeps_done for _, position in chains)
    if client is not None:
        segments = workers.on_cluster(chains, client)
    elif min(cores, len(chains)) > 1:
        segments = workers.in_local_processes(chains, min(cores, len(chains)))
    else:
        segments = workers.in_this_process(chains)

    for index in [index for index, job in jobs.items() if job.is_complete]:
        del jobs[index]
        yield index
    bar = tqdm(total=total, initial=done, unit="sweep", disable=progress is not True)
    with bar, closing(segments):
        try:
            for number, position, draws in segments:
                index, chain = owners[number]
                jobs[index].absorb(chain, position, draws)
                done += len(draws["fell_back"])
                bar.update(len(draws["fell_back"]))
                if callable(progress):
                    progress(done, total)
                if jobs[index].is_complete:
                    del jobs[index]  # so that its draws are freed once it is finished
                    yield index
        except (KeyboardInterrupt, RuntimeError):  # Ctrl-C, or a lost worker
            for job in jobs.values():
                job.save()
            raise


def _note_fallbacks(result: Fit) -> None:
    if fallbacks := result.settings["ffbs_fallbacks"]:
        warnings.warn(
            f"Conjugate gradients did not converge, so FFBS drew the states in {fallbacks} sweeps. "
            "The draws are valid, but were slower to make.",
            ConvergenceWarning,
            stacklevel=7,
        )
