"""`fit`, and `fit_many` for independent fits that share the workers.

Each request becomes a `Job`. The chains of all the jobs run side by side, and each job becomes a
`Fit` as soon as its chains are complete. A sweep is one iteration of a chain.
"""

from __future__ import annotations

import inspect
import os
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from contextlib import closing
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from stdm.core.cg import MAX_ITERATIONS
from stdm.data.covariates import checked_covariates
from stdm.data.seasons import warn_of_wild_values
from stdm.data.sites import SiteData
from stdm.errors import ConvergenceWarning, InputError, instance, warn, whole_number, within_memory
from stdm.fitting import diagnostics, memory, workers
from stdm.fitting.job import Job, Settings, build_fit
from stdm.fitting.processes import usable_cores
from stdm.fitting.result import Fit
from stdm.fitting.store import FitStore, fit_key
from stdm.models import Model, Priors
from stdm.models.model import default_model
from stdm.progress import progress_bar

# Work that is expected to take fewer seconds than this stays in this process, since it would be
# over before new processes had started.
MIN_PARALLEL_SECONDS = 3

# Whether to show a progress bar, or a function to call with the sweeps done and their total.
Progress = bool | Callable[[int, int], None]
# Jobs by the index of their request, and fits with that index in the order that they finish.
Jobs = dict[int, Job]
Finished = Iterator[tuple[int, Fit]]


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
    """Sample the posterior distribution of a model by Markov chain Monte Carlo.

    "The paper" is that of Garrett, Shand and Huerta, whose model and priors are the defaults.

    Parameters
    ----------
    y : xarray.Dataset
        A variable for each field, over consecutive months and a grid, stations or latitudes. NaN
        means not observed. Give standardised anomalies, as from `stdm.anomalies`, except to
        `Model.climate()`, which takes the fields in their own units.
    model : Model, optional
        The default is `Model.paper()`, or `Model.climate()` if there are covariates.
    priors : Priors, optional
        The default is the paper's priors.
    chains : int, default 2
        The number of independent chains.
    warmup : int, default 500
        The number of sweeps (iterations) that each chain discards first.
    draws : int, default 1000
        The number of draws that each chain keeps.
    seed : int, default 0
        The seed of the random numbers.
    engine : {"auto", "ffbs", "cg"}, default "auto"
        How the states are drawn: by forward filtering and backward sampling (FFBS), by conjugate
        gradients, or by whichever is expected to be faster. The climate model ignores it.
    jobs : int, optional
        The number of chains that run at once, in local processes. The default is one for each core,
        except that very short fits stay in this process. The draws do not depend on it.
    progress : bool or callable, default True
        Whether to show a progress bar; or a function to call with the sweeps done and their total.
    checkpoint : str or path, optional
        A file that is saved as the chains run. The same call resumes from it, and a call with more
        draws extends it.
    covariates : xarray.Dataset, optional
        Monthly indices that drive the fields, such as `stdm.open_indices` gives. Only
        `Model.climate()` takes them.
    client : dask Client or str, optional
        A dask client, or a scheduler's address, to run the chains on in place of local processes.
    keep_states : int or None, default 250
        Each chain keeps the states of at most this many evenly spaced draws, for predictive draws
        and forecasts. None keeps all, and 0 rules out prediction.
    max_cg_iterations : int, default 1000
        The number of conjugate gradient iterations after which FFBS draws the states instead.
    most_draws : int, optional
        If given, the chains are lengthened by half at a time, up to this many draws each, while any
        parameter has an R-hat above 1.05 or a bulk effective sample size below 100.
    store : str or path, optional
        A folder that keeps the fit. A call with the same data, settings and version of the code
        then loads it from there.

    Returns
    -------
    Fit
        The posterior draws, with methods to summarise them and to predict.

    Raises
    ------
    InputError
        If an argument is invalid, or the fit would need more memory than there is.
    WorkerError
        If a worker process dies, or the cluster cannot finish a chain.

    Warns
    -----
    ConvergenceWarning
        If FFBS had to take over from conjugate gradients in any sweep. The draws are still valid.
        `fit` never warns of poor mixing, even if it reaches `most_draws`. `Fit.summary` does.

    See Also
    --------
    fit_many : Run several fits side by side.
    load : Open a saved fit.

    Examples
    --------
    >>> import stdm
    >>> y = stdm.anomalies(stdm.synthetic_fields(0, 6, 12))
    >>> fit = stdm.fit(y, stdm.Model.paper(level=1), warmup=5, draws=10, progress=False)
    >>> fit.posterior["A"].dims
    ('chain', 'draw', 'target', 'source', 'basis')
    >>> fit.posterior["A"].shape
    (2, 10, 3, 3, 12)
    """
    request: dict[str, Any] = {"y": y, "model": model, "priors": priors, "covariates": covariates}
    request |= {"chains": chains, "warmup": warmup, "draws": draws, "most_draws": most_draws}
    request |= {"seed": seed, "engine": engine, "max_cg_iterations": max_cg_iterations}
    request |= {"keep_states": keep_states, "checkpoint": checkpoint, "store": store}
    return fit_many([request], jobs=jobs, progress=progress, client=client)[0]


def fit_many(
    requests: Iterable[xr.Dataset | Mapping[str, Any]], model: Model | None = None, **options: Any
) -> list[Fit]:
    """Run independent fits side by side, with the draws that `fit` would give each alone.

    Parameters
    ----------
    requests : iterable of xarray.Dataset or dict
        For each fit, its data, or a dict of the arguments of `fit` with the data under "y".
        Requests that differ in `jobs`, `client` or `progress` run one after another. Identical
        requests to one `store` are run once.
    model : Model, optional
        The model for every request that names none. The default is as for `fit`.
    **options : dict
        Any other arguments of `fit`, for every request that does not set them itself.

    Returns
    -------
    list of Fit
        The fits, in the order of the requests.

    Examples
    --------
    >>> import stdm
    >>> y = stdm.anomalies(stdm.synthetic_fields(0, 6, 12))
    >>> periods = [y.sel(time=slice("1984", "1987")), y.sel(time=slice("1992", "1994"))]
    >>> fits = stdm.fit_many(periods, stdm.Model.paper(1), warmup=5, draws=10, progress=False)
    >>> [fit.observed.sizes["time"] for fit in fits]
    [48, 36]
    """
    is_single = isinstance(requests, xr.Dataset | xr.DataArray | Mapping)
    if is_single or not isinstance(requests, Iterable):
        raise InputError("fit_many takes a list of datasets, or of dicts. For one, use stdm.fit.")
    calls = [_bind_arguments(request, options | {"model": model}) for request in requests]
    pending = dict(enumerate(map(_make_job, calls)))
    storage = list(map(_store_and_key, calls, pending.values()))

    # Load the fits that are already stored, and set aside requests that repeat an earlier one.
    fits: dict[int, Fit] = {}
    first_request: dict[tuple, int] = {}
    repeats = []
    for index, (store, key) in enumerate(storage):
        job = pending.pop(index)
        location = (store.folder.resolve(), key) if store.folder else None
        if stored := store.find(key):
            fits[index] = stored
        elif location and first_request.setdefault(location, index) != index:
            repeats.append(index)
        else:
            job.checkpoint = job.checkpoint or store.checkpoint(key, job.model)
            pending[index] = job

    paths = [job.checkpoint.resolve() for job in pending.values() if job.checkpoint]
    if len(set(paths)) < len(paths):
        raise InputError("Several fits cannot share one checkpoint. Give each request its own.")
    memory.require_memory([job.cost for job in pending.values()])

    # Requests with the same jobs, progress and client run together, as one batch.
    setups = [(call["jobs"], call["progress"], call["client"]) for call in calls]
    while pending:
        setup = setups[min(pending)]
        batch = {index: pending.pop(index) for index in sorted(pending) if setups[index] == setup}
        for index, result in _run_batch(batch, *setup):
            store, key = storage[index]
            store.keep(key, result)
            fits[index] = result
    for index in repeats:
        store, key = storage[index]
        fits[index] = store.find(key) or fit(**calls[index])
    return [fits[index] for index in range(len(calls))]


def _bind_arguments(request: Any, options: dict[str, Any]) -> dict[str, Any]:
    """Return every argument of `fit` by name: the request's, else the option, else the default."""
    if isinstance(request, xr.Dataset | xr.DataArray | SiteData):
        request = {"y": request}
    try:
        call = inspect.signature(fit).bind(**{**options, **request})
    except TypeError as error:
        raise InputError(f"These are not arguments for stdm.fit: {error}.") from error
    call.apply_defaults()
    return call.arguments


def _store_and_key(call: dict[str, Any], job: Job) -> tuple[FitStore, str]:
    """Return the store that keeps this fit, and its key there. The store may have no folder."""
    store = call["store"]
    if store is None:
        return FitStore(None), ""
    options = asdict(job.settings) | {"covariates": job.data.covariates}
    key = fit_key(job.data, job.model, job.priors, options)
    return store if isinstance(store, FitStore) else FitStore(store), key


def _make_job(call: dict[str, Any]) -> Job:
    """Check the arguments of one call to `fit`, and make its job."""
    cores = usable_cores() if call["jobs"] is None else whole_number("jobs", call["jobs"], 1)
    settings = Settings(**{name: call[name] for name in Settings.__dataclass_fields__})
    model, priors, covariates = call["model"], call["priors"], call["covariates"]
    model = instance("model", default_model(covariates) if model is None else model, Model)
    priors = instance("priors", Priors() if priors is None else priors, Priors)
    if covariates is not None and not model.family.takes_covariates:
        raise InputError("Only Model.climate() takes covariates. Use it, or drop covariates.")
    if not isinstance(call["y"], SiteData):  # a fill's SiteData may hold transformed values
        warn_of_wild_values(call["y"])
    data = SiteData.of(call["y"])
    data = replace(data, covariates=checked_covariates(covariates, data.months))
    return Job(data, model, priors, settings, cores, call["checkpoint"])


def _run_batch(pending: Jobs, jobs: int | None, progress: Progress, client: Any) -> Finished:
    """Run jobs that share their workers, and yield each one's index and fit once it is done.

    A lack of memory or a loss of precision is reported as an InputError that gives a remedy.
    """
    is_brief = sum(job.expected_seconds for job in pending.values()) < MIN_PARALLEL_SECONDS
    cores = jobs or (1 if is_brief else usable_cores())
    # With one BLAS thread, chains do not compete and sums are always taken in the same order.
    with threadpool_limits(1, "blas"), within_memory("Lower jobs, draws or keep_states."):
        try:
            yield from _run_rounds(pending, cores, progress, client)
        except np.linalg.LinAlgError as error:
            raise InputError(
                f"The sampler lost numerical precision ({error}). Standardise the data with "
                "stdm.anomalies, and use less extreme priors and kappa."
            ) from error


def _run_rounds(pending: Jobs, cores: int, progress: Progress, client: Any) -> Finished:
    """Yield each job's index and fit. One that mixed poorly and may be extended runs again."""
    for job in pending.values():
        job.prepare()
    while pending:
        with closing(_run_chains(dict(pending), cores, progress, client)) as completed:
            for index in completed:
                result = build_fit(pending[index])
                can_extend = pending[index].can_extend
                if can_extend and diagnostics.overview(result.mixing)["poorly_mixed"]:
                    pending[index].extend()
                else:
                    del pending[index]
                    _warn_of_fallbacks(result)
                    yield index, result


def _run_chains(
    jobs: Jobs, cores: int, progress: Progress, client: Any
) -> Generator[int, None, None]:
    """Run every chain to the end of its plan, and yield each job's index once it is complete."""
    labels = [(index, chain) for index, job in jobs.items() for chain in range(len(job.chains))]
    chains = [(jobs[index].plan, jobs[index].chains[chain].position) for index, chain in labels]
    total = sum(plan.sweeps for plan, _ in chains)
    done = sum(position.sweeps_done for _, position in chains)
    if client is not None:
        segments = workers.on_cluster(chains, client)
    elif min(cores, len(chains)) > 1:
        segments = workers.in_local_processes(chains, min(cores, len(chains)))
    else:
        segments = workers.in_this_process(chains)

    # A job that was resumed from a checkpoint may have nothing left to run.
    for index in [index for index, job in jobs.items() if job.is_complete]:
        del jobs[index]
        yield index
    bar = progress_bar(total=total, initial=done, unit="sweep", show=progress is True)
    with bar, closing(segments):
        try:
            for number, position, draws in segments:
                index, chain = labels[number]
                jobs[index].add_segment(chain, position, draws)
                done += len(draws["fell_back"])  # it has an entry for each sweep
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


def _warn_of_fallbacks(result: Fit) -> None:
    """Warn if FFBS had to take over from conjugate gradients in any sweep."""
    if fallbacks := result.settings["ffbs_fallbacks"]:
        warn(
            f"Conjugate gradients did not converge, so FFBS drew the states in {fallbacks} sweeps. "
            "The draws are valid, but were slower to make.",
            ConvergenceWarning,
        )
