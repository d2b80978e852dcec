"""How much memory this process may use, so that a fit that is too large is refused at once."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

from stdm.errors import InputError
from stdm.models.interface import Cost


def require_memory(costs: Sequence[Cost]) -> None:
    """Raise an InputError, with a remedy, if these fits together need too much memory.

    Every fit holds its draws throughout, but only one at a time has the workers' scratch space.
    """
    needed = sum(sum(cost.memory.values()) for cost in costs)
    needed += max((sum(cost.scratch.values()) for cost in costs), default=0)
    if needed <= memory_limit():
        return
    subject, remedy = f"These {len(costs)} fits need", "run fewer at once, or lower keep_states"
    if len(costs) == 1:
        # Offer the remedy for the largest part of the memory.
        bytes_by_remedy = costs[0].memory | costs[0].scratch
        subject, remedy = "This fit needs", max(bytes_by_remedy, key=bytes_by_remedy.__getitem__)
    raise InputError(
        f"{subject} about {needed / 1e9:.1f} GB of memory and the machine has "
        f"{memory_limit() / 1e9:.1f} GB. To need less, {remedy}."
    )


def memory_limit() -> int:
    """Return the machine's memory in bytes, or a lower limit from a container, job or `ulimit`."""
    return min([psutil.virtual_memory().total, *group_limits(), *_address_space_left()])


def group_limits(root: Path = Path("/")) -> Iterator[int]:
    """Yield the memory limits, in bytes, of this process's Linux control groups.

    Their ancestors count too, since a batch system may set its limit on any of them.
    """
    group_paths = ["/"]
    with suppress(OSError):
        lines = (root / "proc/self/cgroup").read_text().splitlines()
        # Version 2 of control groups names no controllers here, and version 1 does.
        for _, controllers, name in (line.split(":", 2) for line in lines):
            if not controllers or "memory" in controllers.split(","):
                group_paths.append(name)
    for path in (PurePosixPath(path.lstrip("/")) for path in group_paths):
        for group in (path, *path.parents):
            for mount, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
                with suppress(OSError, ValueError):  # the file is absent, or says "max"
                    yield int((root / "sys/fs/cgroup" / mount / group / name).read_text())


def _address_space_left() -> Iterator[int]:
    """Yield the bytes still free under `ulimit -v`, if it is set. Libraries use up some of it."""
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        limit, _ = process.rlimit(psutil.RLIMIT_AS)
        if limit != psutil.RLIM_INFINITY:
            yield max(limit - process.memory_info().vms, 0)
