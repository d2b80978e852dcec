"""How much memory this process may use, so that a fit that is too large is refused at once."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

from stdm.errors import InputError
from stdm.models.interface import Cost


def require_memory(costs: Sequence[Cost]) -> None:
    """Every fit holds its draws, but only one at a time has the workers' scratch space."""
    needed = sum(sum(cost.memory.values()) for cost in costs)
    needed += max((sum(cost.scratch.values()) for cost in costs), default=0)
    if needed <= memory_limit():
        return
    subject, remedy = f"These {len(costs)} fits need", "run fewer at once, or lower keep_states"
    if len(costs) == 1:
        needs = costs[0].memory | costs[0].scratch
        subject, remedy = "This fit needs", max(needs, key=needs.__getitem__)
    raise InputError(
        f"{subject} about {needed / 1e9:.1f} GB of memory and the machine has "
        f"{memory_limit() / 1e9:.1f} GB. To need less, {remedy}."
    )


def memory_limit() -> int:
    """Bytes: the machine's, or less under a container, a batch job or `ulimit -v`."""
    return min([psutil.virtual_memory().total, *group_limits(), *_address_space_left()])


def group_limits(root: Path = Path("/")) -> Iterator[int]:
    """Of Linux's control groups. A batch system may set its limit on any group above ours."""
    ours = ["/"]
    with suppress(OSError):
        lines = (root / "proc/self/cgroup").read_text().splitlines()
        entries = [line.split(":", 2) for line in lines]
        ours += [path for _, kinds, path in entries if not kinds or "memory" in kinds.split(",")]
    for path in (PurePosixPath(path.lstrip("/")) for path in ours):
        for group in (path, *path.parents):
            for mount, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
                with suppress(OSError, ValueError):  # absent, or "max"
                    yield int((root / "sys/fs/cgroup" / mount / group / name).read_text())


def _address_space_left() -> Iterator[int]:
    """Libraries take up addresses too, so what is in use already does not count."""
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        limit, _ = process.rlimit(psutil.RLIMIT_AS)
        if limit != psutil.RLIM_INFINITY:
            yield max(limit - process.memory_info().vms, 0)
