"""The output folder: one run at a time, and no harm to a file that stdm did not write."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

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
    """The system drops the lock if the process dies, so a crash never blocks the next run."""
    lock = FileLock(out / LOCK, timeout=0)
    try:
        out.mkdir(parents=True, exist_ok=True)
        with suppress(NotImplementedError):  # some network disks have no locks
            lock.acquire()
    except Timeout as error:
        raise InputError(
            f"Another run is writing to {out}. Wait for it, or choose another --out."
        ) from error
    except OSError as error:
        raise InputError(
            f"Cannot write to {out} ({error.strerror}). Choose another --out."
        ) from error
    try:
        yield
    finally:
        lock.release()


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
