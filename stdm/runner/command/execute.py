"""Running notebooks headlessly with papermill."""

import logging
import os
import sys
import tempfile
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed, wait
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import jupytext
import nbformat
import papermill
import psutil
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpec
from nbclient.exceptions import DeadKernelError
from nbformat import NotebookNode

from stdm.errors import InputError, NeedsGrid, refusing_bad_input
from stdm.files import write_text
from stdm.fitting.processes import ONE_THREAD, usable_cores
from stdm.runner.book import report
from stdm.runner.book.sections import PLACES
from stdm.runner.command import parameter_files, parameters
from stdm.runner.command.course import NOTEBOOKS, USUAL_KERNEL
from stdm.runner.out_folder import (
    NAME_VARIABLE,
    Record,
    claimed,
    discard,
    notebook_files,
    report_files,
    require_own,
)

# Notebook 4 compiles the sampler, which the next three hardly need. Then the longest go first.
STARTING_ORDER = [f"{number:02}" for number in (4, 12, 2, 11, 9, 7, 6, 8, 14, 13, 10, 5, 1, 3)]
SIDE_BY_SIDE = 2


class NotebookError(RuntimeError):
    """A notebook failed for a reason other than the user's input."""


def read_notebook(path: Path) -> NotebookNode:
    with refusing_bad_input(
        f"{path.name} cannot be read as a notebook ({{}}). Mend it, or copy it again."
    ):
        notebook = jupytext.read(path)
        parameters.declared(notebook)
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
        self._skipped: set[str] = set()
        self._defaults = {
            name: parameters.declared(notebook) for name, notebook in self._notebooks.items()
        }
        declared = {name: value for cell in self._defaults.values() for name, value in cell.items()}
        parameters.check(given, declared)

    def execute(self, out: Path) -> None:
        out = out.expanduser()
        with claimed(out):
            require_own(report_files(out))
            require_own(path for name in self._notebooks for path in notebook_files(out, name))
            self.write_parameters(out)
            try:
                if self._can_overlap:
                    self._execute_side_by_side(out)
                else:
                    for name in self._notebooks:
                        self._execute_one(name, out)
            finally:
                report.write_report(out)

    def write_parameters(self, out: Path, sweep: Sequence[Any] = ()) -> None:
        """The file that repeats this run."""
        names = [path.stem if _is_built_in(path) else str(path.resolve()) for path in self.paths]
        values = {"notebooks": names} | self.settings | self.given
        parameter_files.write_file(out, values | ({"sweep": list(sweep)} if sweep else {}))

    @property
    def _can_overlap(self) -> bool:
        """stdm's own notebooks are independent, but a user's may rely on an earlier one."""
        has_cores = self.settings.get("jobs") is None and usable_cores() > 1
        return has_cores and len(self.paths) > 1 and all(map(_is_built_in, self.paths))

    def _execute_side_by_side(self, out: Path) -> None:
        """While one notebook draws or scores on one core, another can use the rest."""
        order = {number: place for place, number in enumerate(STARTING_ORDER)}
        names = sorted(self._notebooks, key=lambda name: order.get(name[:2], len(order)))
        stopped = threading.Event()

        def unless_stopped(name: str) -> None:
            if stopped.is_set():  # starting a notebook would discard its earlier chapter
                return
            try:
                self._execute_one(name, out)
            except Exception:
                stopped.set()
                raise

        with ThreadPoolExecutor(SIDE_BY_SIDE) as threads:
            running = [threads.submit(unless_stopped, name) for name in names]
            try:
                for finished in as_completed(running):
                    finished.result()
            except BaseException:  # a failure, or Ctrl-C
                stopped.set()
                while wait(running, timeout=0.2).not_done:
                    _stop_kernels()
                raise

    def _execute_one(self, name: str, out: Path) -> None:
        supplied = self.settings | self.given | {"out": str(out), "progress": False}
        taken = {key: value for key, value in supplied.items() if key in self._defaults[name]}
        discard(out, name)
        started = time.perf_counter()
        target = out / "notebooks" / f"{name}.ipynb"
        try:
            executed = execute(self._notebooks[name], taken, target)
        except NeedsGrid as reason:
            self._skipped.add(name)
            if len(self._skipped) == len(self._notebooks):
                raise
            target.unlink(missing_ok=True)
            discard(out, name)
            print(f"{name}: skipped. {str(reason).partition('. ')[0]}.", flush=True)
            return
        record = Record.read(out, name)
        record.seconds, record.title = time.perf_counter() - started, _title(executed) or name
        used = self._defaults[name] | taken
        record.parameters = {key: used[key] for key in used if key not in (*PLACES, "profile")}
        record.save(out)
        print(f"{name}: {record.seconds:.0f} s", flush=True)


def execute(notebook: NotebookNode, values: dict[str, Any], target: Path) -> NotebookNode:
    """Run in a fresh kernel of this Python, whatever kernels are registered, and save it."""
    logging.getLogger("papermill").setLevel(logging.CRITICAL)  # failures get our own message
    notebook.metadata.kernelspec = dict(USUAL_KERNEL)
    notebook.metadata.pop("jupytext", None)
    try:
        with _saved_as(target) as scratch:
            return papermill.execute_notebook(
                notebook,
                str(scratch).replace("{", "{{").replace("}", "}}"),  # a format string to papermill
                values,
                kernel_manager_class=_kernel_for(target.stem),
                progress_bar=sys.stderr.isatty() and {"desc": target.stem, "leave": False},
                request_save_on_cell_execute=False,
            )
    except papermill.PapermillExecutionError as error:
        for kind in (InputError, NeedsGrid):
            if error.ename == kind.__name__:
                raise kind(error.evalue) from error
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
                write_text(target, text)


def _kernel_for(notebook: str) -> type[AsyncKernelManager]:
    launch = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    # Idle BLAS threads spin, and would take the cores that the chains need.
    threads = {name: os.environ.get(name, one) for name, one in ONE_THREAD.items()}

    class OwnKernel(AsyncKernelManager):
        kernel_spec = KernelSpec(
            argv=[*launch, "--log-level=CRITICAL"],
            language="python",
            env=threads | {NAME_VARIABLE: notebook},
        )

    return OwnKernel


def _stop_kernels() -> None:
    """Their workers follow, once their pipes close."""
    for child in psutil.Process().children():
        with suppress(psutil.Error):
            if NAME_VARIABLE in child.environ():
                child.kill()


def _is_built_in(path: Path) -> bool:
    return path.resolve().parent == NOTEBOOKS.resolve()


def _title(notebook: NotebookNode) -> str:
    headings = (cell.source for cell in notebook.cells if cell.cell_type == "markdown")
    return next(headings, "").partition("\n")[0].lstrip("# ")
