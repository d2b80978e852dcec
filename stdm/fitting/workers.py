"""Where segments of chains run: in this process, in local processes, or on a dask cluster.

A segment is a short run of sweeps, as `chain.py` explains. Each of the three functions runs every
chain to the end of its plan, and yields the segments as they finish.
"""

import pickle
import time
import warnings
from collections.abc import Generator, Sequence
from concurrent import futures
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from threadpoolctl import threadpool_limits

from stdm.errors import InputError, WorkerError
from stdm.fitting.chain import Draws, Plan, Position, advance
from stdm.fitting.processes import ProcessPool

# For each chain, what it is to do and where it has got to.
Chains = Sequence[tuple[Plan, Position]]
# For each finished segment: the index of its chain, the chain's new position, and the new draws.
Segments = Generator[tuple[int, Position, Draws], None, None]

# How long a cluster may be without any worker before that is an error.
WORKER_WAIT_SECONDS = 30
# The shortest time for which a worker runs a chain before it sends back the draws.
SEGMENT_SECONDS = 1.5


def in_this_process(chains: Chains) -> Segments:
    """Run the chains one after another, without any workers."""
    for number, (plan, position) in enumerate(chains):
        while position.sweeps_done < plan.sweeps:
            position, draws = advance(plan, position, seconds=0.5)
            yield number, position, draws


def in_local_processes(chains: Chains, jobs: int) -> Segments:
    """Run the chains side by side, in `jobs` worker processes."""
    with ProcessPool(jobs) as pool:
        yield from _on_executor(chains, pool)


def on_cluster(chains: Chains, scheduler: Any) -> Segments:
    """Run the chains on a dask cluster, given a Client or a scheduler's address.

    If a worker is lost, dask runs its segment again on another.
    """
    with _client(scheduler) as client:
        from distributed import KilledWorker

        last_had_workers = time.monotonic()

        def check_for_workers() -> None:
            nonlocal last_had_workers
            if client.nthreads():
                last_had_workers = time.monotonic()
            elif time.monotonic() - last_had_workers > WORKER_WAIT_SECONDS:
                raise WorkerError(
                    f"The dask cluster has had no worker for {WORKER_WAIT_SECONDS} s. Start "
                    "workers, or call client.wait_for_workers(1) first if they wait in a queue."
                )

        executor = client.get_executor(pure=False)
        try:
            with warnings.catch_warnings():
                # Arguments stay on the scheduler on purpose: scattered data dies with its worker.
                warnings.filterwarnings("ignore", "Sending large graph")
                yield from _on_executor(chains, executor, check_for_workers)
        except (KilledWorker, futures.CancelledError, OSError) as error:
            raise WorkerError(f"The dask cluster could not finish a chain: {error!r}") from error
        finally:
            if client.status == "running":
                executor.shutdown(wait=False)


def _client(scheduler: Any) -> AbstractContextManager:
    """Return a dask Client for a `with` block, which closes it only if it was opened here."""
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError("A scheduler needs dask. Install it: pip install distributed") from error
    if isinstance(scheduler, Client):
        return nullcontext(scheduler)
    if not isinstance(scheduler, str):
        raise InputError(f"client must be a dask Client or an address, not {scheduler!r}.")
    try:
        return Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No dask scheduler answers at {scheduler!r}. Check the address, and that "
            "`dask scheduler` is running."
        ) from error


def _on_executor(chains: Chains, executor: Any, while_waiting: Any = lambda: None) -> Segments:
    """Run the chains on an executor, submitting each chain's next segment when its last returns.

    `while_waiting` is called after each second in which no segment finished.
    """
    # Arguments are pickled here, so that arrays arrive writable and dask does not search the tuples
    # for tasks.
    plans = {id(plan): pickle.dumps(plan) for plan, _ in chains}
    running: dict[futures.Future, int] = {}

    def submit(number: int, position: Position) -> None:
        plan = chains[number][0]
        if position.sweeps_done < plan.sweeps:
            pickled = plans[id(plan)], pickle.dumps(position)
            # A second more for every 10 MB, so that sending takes a small share of the time.
            seconds = SEGMENT_SECONDS + sum(map(len, pickled)) / 1e7
            running[executor.submit(_advance_pickled, *pickled, seconds)] = number

    for number, (_, position) in enumerate(chains):
        submit(number, position)
    while running:
        finished, _ = futures.wait(running, timeout=1, return_when=futures.FIRST_COMPLETED)
        if not finished:
            while_waiting()
        for future in finished:
            number, (position, draws) = running.pop(future), pickle.loads(future.result())
            submit(number, position)
            yield number, position, draws


def _advance_pickled(plan: bytes, position: bytes, seconds: float) -> bytes:
    """Run one segment on a worker: `chain.advance`, with its plan, position and result pickled."""
    threadpool_limits(1, "blas")  # never undone: another thread of this worker may rely on it
    return pickle.dumps(advance(pickle.loads(plan), pickle.loads(position), seconds))
