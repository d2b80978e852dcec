"""The output folder: one run at a time, and no harm to a file that stdm did not write."""

import os
import re
import socket
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TextIO

import psutil

from stdm.errors import InputError

LOCK = ".stdm.lock"
# What stdm's own files of each kind hold, in every release.
_MARKS = {
    ".html": rb'<p class="run">',
    ".md": rb"\A(# stdm run summary|<!-- Written by stdm run)",
    ".yaml": rb"\A# Written by stdm run",
    ".ipynb": rb'"input_path": (null|\{)',  # plain papermill records a file's name there
    ".json": rb'\A\{\s+"notebook": ',
}


@contextmanager
def claimed(out: Path) -> Iterator[None]:
    """A claim ends with its process, so a crash never blocks the next run."""
    try:
        out.mkdir(parents=True, exist_ok=True)
        lock = (out / LOCK).open("a+", encoding="utf-8", errors="replace")
    except OSError as error:
        raise InputError(
            f"Cannot write to {out} ({error.strerror}). Choose another --out."
        ) from error
    with lock:
        if _is_taken(lock):
            raise InputError(
                f"Another run is writing to {out}. Wait for it, or choose another --out."
            )
        lock.truncate(0)
        print(_signature(os.getpid()), file=lock, flush=True)
        try:
            yield
        finally:
            lock.truncate(0)


def _is_taken(lock: TextIO) -> bool:
    """The system's lock decides. Without one, the file names the process that holds the folder."""
    try:
        import fcntl

        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    except (ImportError, OSError):  # Windows, and some network disks
        lock.seek(0)
        holder = lock.readline().strip()
        with suppress(ValueError, psutil.Error):
            return holder == _signature(int(holder.partition(" ")[0]))
    return False


def _signature(process: int) -> str:
    """With its start, since the number of a dead process is used again."""
    return f"{process} {psutil.Process(process).create_time():.0f} {socket.gethostname()}"


def is_own(path: Path) -> bool:
    mark = _MARKS.get(path.suffix)
    return bool(mark and path.is_file() and re.search(mark, path.read_bytes()))


def require_own(paths: Iterable[Path]) -> None:
    """Before these are overwritten or removed."""
    for path in paths:
        if (path.exists() or path.is_symlink()) and not is_own(path):
            raise InputError(
                f"{path} was not written by stdm, and this run would replace it. Move it, or "
                "choose another --out."
            )


def notebook_files(out: Path, notebook: str) -> list[Path]:
    return [
        out / "records" / f"{notebook}.json",
        out / "notebooks" / f"{notebook}.html",
        out / "notebooks" / f"{notebook}.ipynb",
        out / "summary" / f"{notebook}.md",
    ]


def report_files(out: Path) -> list[Path]:
    return [out / "index.html", out / "summary" / "README.md"]
