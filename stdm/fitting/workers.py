"""Where segments of chains run: in this process, in local processes, or on a dask cluster."""

import pickle
import time
import warnings
from collections.abc import Generator, Iterator, Sequence
from concurrent import futures
from contextlib import ExitStack, contextmanager
from typing import Any

from threadpoolctl import threadpool_limits

from stdm.errors import InputError, WorkerError
from stdm.fitting.chain import Draws, Plan, Position, advance
from stdm.fitting.processes import ProcessPool

Chains = Sequence[tuple[Plan, Position]]
# Which chain, where it now is, and its new draws.
Segments = Generator[tuple[int, Position, Draws], None, None]

# How long a cluster may be without any worker before that is an error.
PATIENCE_SECONDS = 30
SEGMENT_SECONDS = 1.5


def in_this_process(chains: Chains) -> Segments:
    for number, (plan, position) in enumerate(chains):
        while position.sweeps_done < plan.sweeps:
            position, draws = advance(plan, position, seconds=0.5)
            yield number, position, draws


def in_local_processes(chains: Chains, jobs: int) -> Segments:
    with ProcessPool(jobs) as pool:
        yield from _on_executor(chains, pool)


def on_cluster(chains: Chains, scheduler: Any) -> Segments:
    """`scheduler` is a dask Client or an address. dask reruns a lost worker's segment elsewhere."""
    with _client(scheduler) as client:
        from distributed import KilledWorker

        last_seen = time.monotonic()

        def check_for_workers() -> None:
            nonlocal last_seen
            if client.nthreads():
                last_seen = time.monotonic()
            elif time.monotonic() - last_seen > PATIENCE_SECONDS:
                raise WorkerError(
                    f"The dask cluster has had no worker for {PATIENCE_SECONDS} s. Start workers, "
                    "or call client.wait_for_workers(1) first if they wait in a queue."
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


@contextmanager
def _client(scheduler: Any) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError("A scheduler needs dask. Install it: pip install distributed") from error
    with ExitStack() as stack:
        if isinstance(scheduler, str):
            try:
                scheduler = stack.enter_context(Client(scheduler, timeout=10, set_as_default=False))
            except (OSError, ValueError) as error:
                raise InputError(
                    f"No dask scheduler answers at {scheduler!r}. Check the address, and that "
                    "`dask scheduler` is running."
                ) from error
        if not isinstance(scheduler, Client):
            raise InputError(f"client must be a dask Client or an address, not {scheduler!r}.")
        yield scheduler


def _on_executor(chains: Chains, executor: Any, while_waiting: Any = lambda: None) -> Segments:
    # As bytes, arrays arrive writable, and dask does not search the records for tasks.
    plans = {id(plan): pickle.dumps(plan) for plan, _ in chains}
    running: dict[futures.Future, int] = {}

    def submit(number: int, position: Position) -> None:
        plan = chains[number][0]
        if position.sweeps_done < plan.sweeps:
            packed = plans[id(plan)], pickle.dumps(position)
            # Long enough that sending it costs little.
            seconds = SEGMENT_SECONDS + sum(map(len, packed)) / 1e7
            running[executor.submit(_advance_packed, *packed, seconds)] = number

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


def _advance_packed(plan: bytes, position: bytes, seconds: float) -> bytes:
    threadpool_limits(1, "blas")  # never undone: another thread of this worker may rely on it
    return pickle.dumps(advance(pickle.loads(plan), pickle.loads(position), seconds))
