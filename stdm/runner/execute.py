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

from stdm.errors import InputError, listed
from stdm.runner import parameters, report
from stdm.runner.records import Record, discard

_PACKAGE = Path(__file__).parents[1]
# A wheel carries the notebooks inside the package; a checkout has them beside it.
NOTEBOOKS = next(
    (folder for folder in [_PACKAGE / "notebooks"] if folder.is_dir()),
    _PACKAGE.parent / "notebooks",
)
_KERNEL = "stdm-run"


class NotebookError(RuntimeError):
    """A notebook failed for a reason other than the user's input."""


def find_notebooks(names: Sequence[str]) -> list[Path]:
    """The notebooks named by number, name or path. With no names, all of them."""
    built_in = sorted(NOTEBOOKS.glob("[0-9]*.py"))
    found = []
    for name in names:
        matches = [
            path
            for path in built_in
            if name.zfill(2) in (path.name, path.stem, *path.stem.split("_", 1))
        ]
        if Path(name).is_file() and Path(name).suffix in (".py", ".ipynb"):
            matches = [Path(name)]
        if not matches:
            choices = listed([path.stem for path in built_in])
            raise InputError(f"There is no notebook {name!r}. Give a path, or one of {choices}.")
        found += matches
    return list(dict.fromkeys(found)) or built_in


def read_notebook(path: Path) -> NotebookNode:
    try:
        notebook = jupytext.read(path)
        parameters.declared(notebook)
    except (ValueError, SyntaxError) as error:
        raise InputError(f"{path.name} cannot be read as a notebook: {error}") from error
    return notebook


def run(paths: Sequence[Path], settings: dict[str, Any], given: dict[str, Any], out: Path) -> None:
    """Run each notebook with the `settings` and `given` parameters that it declares, and report."""
    notebooks = {path.stem: read_notebook(path) for path in paths}
    defaults = {name: parameters.declared(notebook) for name, notebook in notebooks.items()}
    parameters.check(given, {key: value for own in defaults.values() for key, value in own.items()})
    try:
        (out / "notebooks").mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot write to {out} ({error.strerror}). Choose another --out."
        ) from error

    supplied = {**settings, **given, "out": str(out.resolve()), "progress": False}
    try:
        for name, notebook in notebooks.items():
            own = {key: value for key, value in supplied.items() if key in defaults[name]}
            discard(out, name)
            started = time.perf_counter()
            executed = execute(notebook, own, out / "notebooks" / f"{name}.ipynb")
            record = Record.read(out, name)
            record.seconds = time.perf_counter() - started
            record.title = _title(notebook) or name
            record.parameters = {
                key: value
                for key, value in (defaults[name] | own).items()
                if key not in ("data", "out", "progress", "profile")
            }
            record.save(out)
            report.write_notebook_page(out, record, executed)
            print(f"{name}: {record.seconds:.0f} s", flush=True)
    finally:
        report.write_report(out)


def execute(notebook: NotebookNode, values: dict[str, Any], target: Path) -> NotebookNode:
    """Run in a fresh kernel of this Python, whatever kernels are registered, and save it."""
    logging.getLogger("papermill").setLevel(logging.ERROR)
    usual = {"name": "python3", "display_name": "Python 3", "language": "python"}
    notebook.metadata.kernelspec = usual
    notebook.metadata.pop("jupytext", None)
    try:
        with _own_kernel():
            return papermill.execute_notebook(
                notebook,
                str(target),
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
    finally:
        if target.exists():  # so that JupyterLab can open it without the temporary kernel
            saved = nbformat.read(target, 4)
            saved.metadata.kernelspec = usual
            nbformat.write(saved, target)


@contextmanager
def _own_kernel() -> Iterator[None]:
    launch = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    spec = {"argv": [*launch, "--log-level=ERROR"], "display_name": "stdm", "language": "python"}
    with tempfile.TemporaryDirectory() as folder:
        kernel = Path(folder, "kernels", _KERNEL)
        kernel.mkdir(parents=True)
        (kernel / "kernel.json").write_text(json.dumps(spec))
        with patch.dict(os.environ, JUPYTER_PATH=folder):
            yield


def _title(notebook: NotebookNode) -> str:
    headings = (cell.source for cell in notebook.cells if cell.cell_type == "markdown")
    return next(headings, "").partition("\n")[0].lstrip("# ")
