"""Local worker processes, each behind a pipe of its own.

Pools that share one pipe, as the standard library's and loky's do, hang for ever if a worker is
killed halfway through writing a result. With its own pipe, a dead worker is an end of file.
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

_START = """
import sys
sys.path[:] = sys.argv[1:]
from stdm.fitting.processes import serve
serve()
"""

# Each answer follows this line. Whatever Python printed as it started comes before the first.
_READY = b"stdm answer\n"
# threadpoolctl cannot reach Apple's Accelerate, so the limit is also set before it loads.
ONE_THREAD = dict.fromkeys(
    ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)

_spare: list[subprocess.Popen] = []  # kept between fits, since starting one takes a second


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class ProcessPool:
    def __init__(self, size: int) -> None:
        self._workers = [_spare_or_new() for _ in range(size)]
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
        _spare.extend(self._workers)

    def submit(self, function: Callable, *arguments: Any) -> Future:
        return self._threads.submit(self._call, function, arguments)

    def _call(self, function: Callable, arguments: tuple) -> Any:
        worker: Any = self._idle.get()
        try:
            pickle.dump((function, arguments), worker.stdin)
            worker.stdin.flush()
            while not (line := worker.stdout.readline()).endswith(_READY):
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


def _spare_or_new() -> subprocess.Popen:
    with suppress(IndexError):
        while True:
            if (worker := _spare.pop()).poll() is None:
                return worker
    command, pipe = [sys.executable, "-c", _START, *map(str, sys.path)], subprocess.PIPE
    environment = os.environ | ONE_THREAD
    return subprocess.Popen(command, stdin=pipe, stdout=pipe, env=environment)


def _stop(workers: list[subprocess.Popen]) -> None:
    while workers:
        with suppress(OSError), workers.pop() as worker:
            worker.kill()


atexit.register(_stop, _spare)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_spare.clear)


def serve() -> None:
    """Answer calls until the parent closes the pipe, as it does by dying."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's business
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # a stray print must not land among the answers
    with suppress(EOFError, BrokenPipeError, pickle.UnpicklingError):
        while True:
            function, arguments = pickle.load(sys.stdin.buffer)
            try:
                answer: Any = function(*arguments), None
            except Exception as error:
                answer = None, error
            answers.write(_READY)
            pickle.dump(answer, answers)
            answers.flush()
    os._exit(0)
