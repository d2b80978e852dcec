"""A pool of local worker processes, each with a pipe of its own.

Pools that share one pipe, as the standard library's and loky's do, hang for ever if a worker is
killed halfway through writing a result. With its own pipe, a dead worker shows as an end of file.
"""

import atexit
import os
import pickle
import signal
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from queue import SimpleQueue
from typing import Any

from stdm.errors import WorkerError

# The program that a worker runs. Its arguments are the parent's import path.
_WORKER_SCRIPT = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"

# A worker writes this line before each answer, so that anything Python printed as it started can be
# skipped.
_ANSWER_MARKER = b"stdm answer\n"
# Environment variables that limit linear algebra to one thread. They are needed as well as
# threadpoolctl, which cannot reach Apple's Accelerate.
ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1", "VECLIB_MAXIMUM_THREADS": "1"}

# Idle workers are kept between fits, since starting one takes a second.
_spare_workers: list[subprocess.Popen] = []


def usable_cores() -> int:
    """Count the processor cores that this process is allowed to run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class ProcessPool:
    """An executor with `size` worker processes, for use in a `with` block.

    If the block fails, the workers are killed. Otherwise they are kept for the next pool.
    """

    def __init__(self, size: int) -> None:
        self._workers = [_reuse_or_start_worker() for _ in range(size)]
        self._threads = ThreadPoolExecutor(size)
        self._idle: SimpleQueue[subprocess.Popen] = SimpleQueue()
        for worker in self._workers:
            self._idle.put(worker)

    def __enter__(self) -> "ProcessPool":
        return self

    def __exit__(self, failure: type | None, *_: object) -> None:
        if failure:
            for worker in self._workers:
                worker.kill()
        self._threads.shutdown(cancel_futures=True)
        if failure:
            _stop(self._workers)
        _spare_workers.extend(self._workers)

    def submit(self, function: Callable, *arguments: Any) -> Future:
        """Schedule `function(*arguments)` on a worker. A thread of this process waits for it."""
        return self._threads.submit(self._call, function, arguments)

    def _call(self, function: Callable, arguments: tuple) -> Any:
        """Send one call to an idle worker, and return its result or raise its exception."""
        worker: Any = self._idle.get()
        try:
            pickle.dump((function, arguments), worker.stdin)
            worker.stdin.flush()
            while not (line := worker.stdout.readline()).endswith(_ANSWER_MARKER):
                if not line:
                    raise EOFError
            result, error = pickle.load(worker.stdout)
        except (OSError, EOFError, pickle.UnpicklingError) as broken:
            raise WorkerError(
                "A worker process died, most often for want of memory. Lower jobs and try again; "
                "with a checkpoint, the fit carries on from where it was."
            ) from broken
        finally:
            self._idle.put(worker)
        if error:
            raise error
        return result


def _reuse_or_start_worker() -> subprocess.Popen:
    """Return a spare worker that is still alive, or else start a new one."""
    with suppress(IndexError):
        while True:
            if (worker := _spare_workers.pop()).poll() is None:
                return worker
    command = [sys.executable, "-c", _WORKER_SCRIPT, *map(str, sys.path)]
    environment = os.environ | ONE_THREAD
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment)


def _stop(workers: list[subprocess.Popen]) -> None:
    """Kill the workers, close their pipes, and empty the list."""
    while workers:
        with suppress(OSError), workers.pop() as worker:
            worker.kill()


atexit.register(_stop, _spare_workers)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_spare_workers.clear)


def serve() -> None:
    """Run a worker: answer pickled calls until the parent closes the pipe or dies."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent handles Ctrl-C
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # a stray print must not land among the answers
    with suppress(EOFError, BrokenPipeError, pickle.UnpicklingError):
        while True:
            function, arguments = pickle.load(sys.stdin.buffer)
            try:
                answer: Any = function(*arguments), None
            except Exception as error:
                answer = None, error
            answers.write(_ANSWER_MARKER)
            pickle.dump(answer, answers)
            answers.flush()
    os._exit(0)
