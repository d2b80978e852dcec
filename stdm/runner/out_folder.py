"""The output folder: one run at a time, and no harm to a file that stdm did not write."""

import hashlib
import json
import os
import re
import socket
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, TextIO

import psutil

from stdm.errors import InputError
from stdm.files import write_text

LOCK = ".stdm.lock"
# What stdm's own files of each kind hold, in every release.
_MARKS = {
    ".html": rb'<p class="run">',
    ".md": rb"\A(# stdm run summary|<!-- Written by stdm run)",
    ".yaml": rb"\A# Written by stdm run",
    ".ipynb": rb'"input_path": (null|\{)',  # plain papermill records a file's name there
    ".json": rb'\A\{\s+"notebook": ',
}

# Tells a renamed copy of a notebook its new name.
NAME_VARIABLE = "STDM_NOTEBOOK"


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


@dataclass
class Record:
    notebook: str
    profile: str = ""
    data: str = ""
    synthetic: bool = False
    title: str = ""
    seconds: float | None = None  # set by the runner once the notebook has finished
    parameters: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    findings: list[str] = field(default_factory=list)
    figures: list[dict[str, Any]] = field(default_factory=list)
    tables: list[dict[str, Any]] = field(default_factory=list)
    fits: list[dict[str, Any]] = field(default_factory=list)
    answers: list[dict[str, Any]] = field(default_factory=list)
    fields: list[str] = field(default_factory=list)

    def save(self, out: Path) -> None:
        write_text(_path(out, self.notebook), json.dumps(asdict(self), indent=1))

    @classmethod
    def read(cls, out: Path, notebook: str) -> "Record":
        path = _path(out, notebook)
        return cls(**json.loads(path.read_text("utf-8"))) if path.exists() else cls(notebook)


def finished_records(out: Path) -> list[Record]:
    paths = filter(is_own, sorted(out.glob("records/*.json"), key=lambda path: path.stem))
    records = [Record.read(out, path.stem) for path in paths]
    return [record for record in records if record.seconds is not None]


def discard(out: Path, notebook: str) -> None:
    """Remove a notebook's earlier page, figures and tables, so that none outlives its run."""
    require_own(own := notebook_files(out, notebook)[:2])
    record = Record.read(out, notebook)
    for item in record.figures + record.tables:
        (out / item["file"]).unlink(missing_ok=True)
    for path in reversed(own):
        path.unlink(missing_ok=True)


def _path(out: Path, notebook: str) -> Path:
    return notebook_files(out, notebook)[0]


def file_name(text: str) -> str:
    """Safe on any file system and in a link, whatever a field is called."""
    plain = re.sub(r"[^A-Za-z0-9_]+", "_", text).strip("_")[:80]
    if re.fullmatch(r"[A-Za-z0-9_ ,-]{1,80}", text):
        return plain
    return f"{plain}_{hashlib.sha256(text.encode()).hexdigest()[:6]}"
