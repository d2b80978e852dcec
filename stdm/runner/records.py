"""What each notebook leaves in the output folder for the report."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from stdm.files import write_text
from stdm.runner.out_folder import is_own, notebook_files, require_own

# Tells a renamed copy of a notebook its new name.
NAME_VARIABLE = "STDM_NOTEBOOK"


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
