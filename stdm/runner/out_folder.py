"""The output folder `out` of a run: its lock, its files, and the record of each notebook.

Only one run may write to a folder at a time, and no run replaces a file that stdm did not write.
"""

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

LOCK = ".stdm.lock"  # the file that a run locks
# For each suffix, a pattern that is in every such file that any release of stdm has written.
_SIGNATURES = {
    ".html": rb'<p class="run">',
    ".md": rb"\A(# stdm run summary|<!-- Written by stdm run)",
    ".yaml": rb"\A# Written by stdm run",
    ".ipynb": rb'"input_path": (null|\{)',  # plain papermill records a file's name there
    ".json": rb'\A\{\s+"notebook": ',
    ".csv": rb"\Aparameter,value,notebook,months,log_score,",  # the scores of a sweep
}

# The environment variable that tells a running notebook its file's name, so that a renamed copy
# keeps its results under the new name.
NAME_VARIABLE = "STDM_NOTEBOOK"


@contextmanager
def claimed(out: Path) -> Iterator[None]:
    """Lock the folder for the length of a `with` block, or refuse if another run has it.

    The lock ends with its process, so a crash never blocks the next run.
    """
    try:
        out.mkdir(parents=True, exist_ok=True)
        lock = (out / LOCK).open("a+", encoding="utf-8", errors="replace")
    except OSError as error:
        problem = f"Cannot write to {out} ({error.strerror})."
        raise InputError(f"{problem} Choose another --out.") from error
    with lock:
        if _is_held_by_another(lock):
            raise InputError(f"Another run is writing to {out}. Wait, or choose another --out.")
        lock.truncate(0)
        print(_process_label(os.getpid()), file=lock, flush=True)
        try:
            yield
        finally:
            lock.truncate(0)


def _is_held_by_another(lock: TextIO) -> bool:
    """Try to take the system's lock on the open file, and tell whether another run holds it.

    Where the system has no locks, the folder counts as held if the file names a living process.
    """
    try:
        import fcntl

        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    except (ImportError, OSError):  # Windows, and some network disks
        lock.seek(0)
        holder = lock.readline().strip()
        with suppress(ValueError, psutil.Error):
            return holder == _process_label(int(holder.partition(" ")[0]))
    return False


def _process_label(pid: int) -> str:
    """A process's id, start time and host. The id alone could be reused by a later process."""
    return f"{pid} {psutil.Process(pid).create_time():.0f} {socket.gethostname()}"


def written_by_stdm(path: Path) -> bool:
    """Whether this is a file that stdm wrote, judged by its content."""
    signature = _SIGNATURES.get(path.suffix)
    return bool(signature and path.is_file() and re.search(signature, path.read_bytes()))


def require_replaceable(paths: Iterable[Path]) -> None:
    """Refuse to go on if any of these paths holds something that stdm did not write."""
    for path in paths:
        if (path.exists() or path.is_symlink()) and not written_by_stdm(path):
            raise InputError(
                f"{path} was not written by stdm, and this run would replace it. Move it, or "
                "choose another --out."
            )


def notebook_files(out: Path, notebook: str) -> list[Path]:
    """The paths of a notebook's record, HTML page, executed copy and Markdown chapter."""
    kinds = ("records", "json"), ("notebooks", "html"), ("notebooks", "ipynb"), ("summary", "md")
    return [out / folder / f"{notebook}.{suffix}" for folder, suffix in kinds]


def report_files(out: Path) -> list[Path]:
    """The paths of the report's opening page, in HTML and in Markdown."""
    return [out / "index.html", out / "summary" / "README.md"]


@dataclass
class Record:
    """What one notebook produced, kept as JSON so that the report can be built from it.

    `Recorder` adds the notes, findings, figures, tables, fits and answers as the notebook runs.
    """

    notebook: str  # the file's name, without its suffix
    profile: str = ""
    data: str = ""  # a description: the files, fields and period
    synthetic: bool = False
    title: str = ""
    seconds: float | None = None  # the running time, set only once the notebook has finished
    parameters: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    findings: list[str] = field(default_factory=list)
    figures: list[dict[str, Any]] = field(default_factory=list)
    copies: list[dict[str, Any]] = field(default_factory=list)  # of figures, as PDF or SVG
    tables: list[dict[str, Any]] = field(default_factory=list)
    fits: list[dict[str, Any]] = field(default_factory=list)
    answers: list[dict[str, Any]] = field(default_factory=list)
    fields: list[str] = field(default_factory=list)  # the names of the data's fields
    score: dict[str, Any] = field(default_factory=dict)  # what `Recorder.score` keeps
    earlier_files: list[str] = field(default_factory=list)  # the `files` of the run before

    @property
    def part(self) -> str:
        """The part of the book that the notebook belongs to, by its number."""
        parts = {"05": "The method", "09": "The paper", "15": "Beyond the paper"}
        return next((parts[end] for end in parts if "01" <= self.notebook < end), "Other notebooks")

    @property
    def files(self) -> list[str]:
        """The paths in `out` of the figures and tables that this run or an earlier one saved."""
        saved = [item["file"] for item in self.figures + self.copies + self.tables]
        return sorted({*saved, *self.earlier_files})

    def remove_earlier_files(self, out: Path) -> None:
        """Remove the figures and tables of earlier runs that this one has not made again."""
        earlier, self.earlier_files = self.earlier_files, []
        for file in set(earlier) - set(self.files):
            (out / file).unlink(missing_ok=True)

    def save(self, out: Path) -> None:
        write_text(notebook_files(out, self.notebook)[0], json.dumps(asdict(self), indent=1))

    @classmethod
    def read(cls, out: Path, notebook: str) -> "Record":
        """Read a notebook's record, or make an empty one if there is none."""
        path = notebook_files(out, notebook)[0]
        return cls(**json.loads(path.read_text("utf-8"))) if path.exists() else cls(notebook)


def finished_records(out: Path) -> list[Record]:
    """The records of the notebooks that have run to their end in this folder, sorted by name."""
    paths = filter(written_by_stdm, sorted(out.glob("records/*.json"), key=lambda path: path.stem))
    records = [Record.read(out, path.stem) for path in paths]
    return [record for record in records if record.seconds is not None]


def discard(out: Path, notebook: str) -> None:
    """Remove the record, page, figures and tables of a notebook's earlier run."""
    record_and_page = notebook_files(out, notebook)[:2]
    require_replaceable(record_and_page)
    for file in Record.read(out, notebook).files:
        (out / file).unlink(missing_ok=True)
    for path in reversed(record_and_page):
        path.unlink(missing_ok=True)


def file_name(text: str) -> str:
    """Turn any text, such as a field's name, into a name that is safe for a file and a link.

    Long or unusual text also gets a short hash, which keeps such names distinct.
    """
    safe = re.sub(r"[^A-Za-z0-9_]+", "_", text).strip("_")[:80]
    if re.fullmatch(r"[A-Za-z0-9_ ,-]{1,80}", text):
        return safe
    return f"{safe}_{hashlib.sha256(text.encode()).hexdigest()[:6]}"
