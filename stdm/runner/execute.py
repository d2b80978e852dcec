"""Running notebooks headlessly with papermill."""

import json
import logging
import os
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest.mock import patch

import jupytext
import nbformat
import papermill
from nbclient.exceptions import DeadKernelError
from nbformat import NotebookNode

from stdm.errors import InputError
from stdm.files import write_text
from stdm.runner import parameters, report
from stdm.runner.folder import claimed, notebook_files, report_files, require_own
from stdm.runner.records import NAME_VARIABLE, Record, discard

_KERNEL = "stdm-run"
_USUAL_KERNEL = {"name": "python3", "display_name": "Python 3", "language": "python"}


class NotebookError(RuntimeError):
    """A notebook failed for a reason other than the user's input."""


def read_notebook(path: Path) -> NotebookNode:
    try:
        notebook = jupytext.read(path)
        parameters.declared(notebook)
    except (ValueError, SyntaxError) as error:
        raise InputError(f"{path.name} cannot be read as a notebook: {error}") from error
    return notebook


class Run:
    """Notebooks and their parameters. Making one checks them; `execute` does the work.

    Each notebook gets those of the `settings` and `given` parameters that it declares.
    """

    def __init__(
        self, paths: Sequence[Path], settings: dict[str, Any], given: dict[str, Any]
    ) -> None:
        self.paths, self.settings, self.given = paths, settings, given
        self._notebooks = {path.stem: read_notebook(path) for path in paths}
        self._defaults = {name: parameters.declared(own) for name, own in self._notebooks.items()}
        parameters.check(given, {k: v for own in self._defaults.values() for k, v in own.items()})

    def execute(self, out: Path) -> None:
        out = out.expanduser()
        with claimed(out):
            require_own(report_files(out))
            require_own(path for name in self._notebooks for path in notebook_files(out, name))
            try:
                for name in self._notebooks:
                    self._execute_one(name, out)
            finally:
                report.write_report(out)

    def _execute_one(self, name: str, out: Path) -> None:
        supplied = self.settings | self.given | {"out": str(out), "progress": False}
        own = {key: value for key, value in supplied.items() if key in self._defaults[name]}
        discard(out, name)
        started = time.perf_counter()
        executed = execute(self._notebooks[name], own, out / "notebooks" / f"{name}.ipynb")
        record = Record.read(out, name)
        record.seconds, record.title = time.perf_counter() - started, _title(executed) or name
        unreported = ("data", "covariates", "out", "progress", "profile", "scheduler")
        record.parameters = {
            k: v for k, v in (self._defaults[name] | own).items() if k not in unreported
        }
        record.save(out)
        report.write_notebook_page(out, record, executed)
        print(f"{name}: {record.seconds:.0f} s", flush=True)


def execute(notebook: NotebookNode, values: dict[str, Any], target: Path) -> NotebookNode:
    """Run in a fresh kernel of this Python, whatever kernels are registered, and save it."""
    logging.getLogger("papermill").setLevel(logging.ERROR)
    notebook.metadata.kernelspec = dict(_USUAL_KERNEL)
    notebook.metadata.pop("jupytext", None)
    try:
        with _own_kernel(target.stem), _saved_as(target) as scratch:
            return papermill.execute_notebook(
                notebook,
                str(scratch).replace("{", "{{").replace("}", "}}"),  # a format string to papermill
                values,
                kernel_name=_KERNEL,
                progress_bar=sys.stderr.isatty() and {"desc": target.stem, "leave": False},
                request_save_on_cell_execute=False,
            )
    except papermill.PapermillExecutionError as error:
        if error.ename == InputError.__name__:
            raise InputError(error.evalue) from error
        first_line = error.source.strip().partition("\n")[0]
        raise NotebookError(
            f"{target.stem} failed in cell [{error.exec_count}] ({first_line}): {error.ename}: "
            f"{error.evalue}\nThe traceback is in {target}. Finished fits are kept."
        ) from error
    except DeadKernelError as error:
        cells = nbformat.read(target, 4).cells
        last = max(cell.get("execution_count") or 0 for cell in cells)
        raise NotebookError(
            f"{target.stem} failed in cell [{last}]: its process died, perhaps for want of memory. "
            "Finished fits are kept."
        ) from error


@contextmanager
def _saved_as(target: Path) -> Iterator[Path]:
    """papermill writes in place, which a full disk would spoil. So it gets a scratch file."""
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder, "executed.ipynb")
        try:
            yield scratch
        finally:
            if scratch.exists() and (text := scratch.read_text("utf-8")).rstrip().endswith("\n}"):
                saved = nbformat.reads(text, 4)
                saved.metadata.kernelspec = dict(_USUAL_KERNEL)  # ours is gone by now
                write_text(target, nbformat.writes(saved))


@contextmanager
def _own_kernel(notebook: str) -> Iterator[None]:
    launch = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    spec = {
        "argv": [*launch, "--log-level=CRITICAL"],
        "display_name": "stdm",
        "language": "python",
        "env": {NAME_VARIABLE: notebook},
    }
    with tempfile.TemporaryDirectory() as folder:
        kernel = Path(folder, "kernels", _KERNEL)
        kernel.mkdir(parents=True)
        (kernel / "kernel.json").write_text(json.dumps(spec))
        with patch.dict(os.environ, JUPYTER_PATH=folder):
            yield


def _title(notebook: NotebookNode) -> str:
    headings = (cell.source for cell in notebook.cells if cell.cell_type == "markdown")
    return next(headings, "").partition("\n")[0].lstrip("# ")
