"""How much memory this process may use."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil


def memory_limit() -> int:
    """Bytes: the machine's, or less under a container, a batch job or `ulimit -v`."""
    return min([psutil.virtual_memory().total, *group_limits(), *_address_space_left()])


def group_limits(root: Path = Path("/")) -> Iterator[int]:
    """Of Linux's control groups. A batch system may set its limit on any group above ours."""
    own = ["/"]
    with suppress(OSError):
        lines = (root / "proc/self/cgroup").read_text().splitlines()
        entries = [line.split(":", 2) for line in lines]
        own += [path for _, kinds, path in entries if not kinds or "memory" in kinds.split(",")]
    for path in (PurePosixPath(path.lstrip("/")) for path in own):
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
