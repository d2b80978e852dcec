"""Running notebooks with papermill, without a browser, and then writing their report."""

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
from stdm.models import Priors
from stdm.runner import out_folder
from stdm.runner.book import report
from stdm.runner.book.sections import LOCAL_PARAMETERS
from stdm.runner.command import parameter_files, parameters
from stdm.runner.command.course import DEFAULT_KERNEL, NOTEBOOKS

# The built-in notebooks run in two stages, so that the paper's chapters can be read early. Notebook
# 4 compiles the sampler, while 2 and 3 can run without it. The rest start from the slowest.
STAGES = ("04", "02", "03", "07", "08", "06", "05", "01"), ("09", "11", "12", "10", "13", "14")
CONCURRENT_NOTEBOOKS = 2  # the number of notebooks that run at a time
# The notebooks whose priors may be given by block or by field.
TAKE_PRIORS_BY_NAME = ("05", "06", "07")
_REFUSALS = {kind.__name__: kind for kind in (InputError, NeedsGrid)}


class NotebookError(RuntimeError):
    """A notebook failed for a reason other than the user's input."""


def read_notebook(path: Path) -> NotebookNode:
    """Read a .py or .ipynb notebook, and check that its parameters cell can be parsed."""
    with refusing_bad_input(
        f"{path.name} cannot be read as a notebook ({{}}). Mend it, or copy it again."
    ):
        notebook = jupytext.read(path)
        parameters.declared(notebook)
    return notebook


class Run:
    """A set of notebooks with their parameters. Making one checks them, and `execute` runs them.

    `settings` holds the values of the flags, such as --data, and `overrides` the user's other
    parameters. Each notebook receives only those of either kind that it declares.
    """

    def __init__(
        self, paths: Sequence[Path], settings: dict[str, Any], overrides: dict[str, Any]
    ) -> None:
        self.paths, self.settings, self.overrides = paths, settings, overrides
        self._notebooks = {path.stem: read_notebook(path) for path in paths}
        self._skipped: set[str] = set()
        self._defaults = {name: parameters.declared(n) for name, n in self._notebooks.items()}
        declared = {name: value for cell in self._defaults.values() for name, value in cell.items()}
        parameters.check(overrides, declared)
        for path in filter(_is_built_in, paths):
            priors = [name for name in self._defaults[path.stem] if hasattr(Priors, name)]
            by_name = [name for name in priors if isinstance(overrides.get(name), dict)]
            if by_name and path.stem[:2] not in TAKE_PRIORS_BY_NAME:
                raise InputError(
                    f"Notebook {path.stem[:2]} takes one number for {by_name[0]}, not a dict. Name "
                    "the notebooks that take one, as in: stdm run 06 07"
                )

    def execute(self, out: Path) -> None:
        """Run the notebooks into the folder `out`, and write the report even if one fails."""
        out = out.expanduser()
        with out_folder.claimed(out):
            out_folder.require_replaceable(out_folder.report_files(out))
            for name in self._notebooks:
                out_folder.require_replaceable(out_folder.notebook_files(out, name))
            self.write_parameters(out)
            try:
                first, rest = self._stages()
                self._execute_all(first, out)
                if first and rest:
                    report.write_report(out)
                    print(f"Start reading at {out / 'index.html'}. More will follow.", flush=True)
                self._execute_all(rest, out)
            finally:
                report.write_report(out)

    def write_parameters(self, out: Path, sweep: Sequence[Any] = ()) -> None:
        """Write the params.yaml that repeats this run. `sweep` is a name followed by its values."""
        names = [path.stem if _is_built_in(path) else str(path.resolve()) for path in self.paths]
        values = {"notebooks": names} | self.settings | self.overrides
        parameter_files.write_file(out, values | ({"sweep": list(sweep)} if sweep else {}))

    def _stages(self) -> list[list[str]]:
        """The names of the notebooks in each of `STAGES`. A user's own all run in the first."""
        if not all(map(_is_built_in, self.paths)):
            return [list(self._notebooks), []]
        return [
            [name for n in stage for name in self._notebooks if name[:2] == n] for stage in STAGES
        ]

    def _execute_all(self, names: list[str], out: Path) -> None:
        """Run these notebooks, a few at a time if they are built in, and stop all if one fails.

        While one notebook plots or scores on a single core, another can use the other cores. A
        user's notebook may rely on an earlier one, so those run in turn, as all do with --jobs.
        """
        has_cores = self.settings.get("jobs") is None and usable_cores() > 1
        if not (has_cores and len(names) > 1 and all(map(_is_built_in, self.paths))):
            for name in sorted(names, key=list(self._notebooks).index):
                self._execute_one(name, out)
            return
        stopped = threading.Event()

        def execute_unless_stopped(name: str) -> None:
            if stopped.is_set():  # a notebook that starts may replace its earlier chapter
                return
            try:
                self._execute_one(name, out)
            except Exception:
                stopped.set()
                raise

        with ThreadPoolExecutor(CONCURRENT_NOTEBOOKS) as threads:
            futures = [threads.submit(execute_unless_stopped, name) for name in names]
            try:
                for future in as_completed(futures):
                    future.result()
            except BaseException:  # a failure, or Ctrl-C
                stopped.set()
                while wait(futures, timeout=0.2).not_done:
                    _stop_kernels()
                raise

    def _execute_one(self, name: str, out: Path) -> None:
        """Run one notebook, and add its title, running time and parameters to its record.

        A notebook that needs a grid is skipped if the data have none, unless all would be skipped.
        """
        available = self.settings | self.overrides | {"out": str(out), "progress": False}
        injected = {key: value for key, value in available.items() if key in self._defaults[name]}
        started = time.perf_counter()
        target = out / "notebooks" / f"{name}.ipynb"
        earlier_copy = target.exists() and target.stat().st_mtime_ns
        try:
            executed = execute(self._notebooks[name], injected, target)
        except NeedsGrid as reason:
            self._skipped.add(name)
            if len(self._skipped) == len(self._notebooks):
                raise
            target.unlink(missing_ok=True)
            out_folder.discard(out, name)
            print(f"{name}: skipped. {str(reason).partition('. ')[0]}.", flush=True)
            return
        finally:
            # A record that is left from the earlier run must not describe a new executed copy.
            is_replaced = target.exists() and target.stat().st_mtime_ns != earlier_copy
            if is_replaced and out_folder.Record.read(out, name).seconds is not None:
                out_folder.discard(out, name)
        record = out_folder.Record.read(out, name)
        record.seconds, record.title = time.perf_counter() - started, _title(executed) or name
        values = self._defaults[name] | injected
        omitted = (*LOCAL_PARAMETERS, "profile")
        record.parameters = {key: value for key, value in values.items() if key not in omitted}
        record.remove_earlier_files(out)
        record.save(out)
        print(f"{name}: {record.seconds:.0f} s", flush=True)


def execute(notebook: NotebookNode, values: dict[str, Any], target: Path) -> NotebookNode:
    """Run a notebook with the parameter `values`, save it as `target`, and return it.

    It runs in a fresh kernel of this Python, whatever kernels are registered. An InputError in
    the notebook is raised again here, and any other failure becomes a NotebookError.
    """
    logging.getLogger("papermill").setLevel(logging.CRITICAL)  # failures get our own message
    notebook.metadata.kernelspec = dict(DEFAULT_KERNEL)
    notebook.metadata.pop("jupytext", None)
    try:
        with _scratch_copied_to(target) as scratch:
            return papermill.execute_notebook(
                notebook,
                str(scratch).replace("{", "{{").replace("}", "}}"),  # papermill formats this path
                values,
                kernel_manager_class=_kernel_for(target.stem),
                progress_bar=sys.stderr.isatty() and {"desc": target.stem, "leave": False},
                request_save_on_cell_execute=False,
            )
    except papermill.PapermillExecutionError as error:
        if error.ename in _REFUSALS:
            raise _REFUSALS[error.ename](error.evalue) from error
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
def _scratch_copied_to(target: Path) -> Iterator[Path]:
    """Yield a scratch path for papermill, and then copy it to `target` if it is complete.

    papermill overwrites its file in place, so a full disk would spoil the earlier `target`.
    """
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder, "executed.ipynb")
        try:
            yield scratch
        except papermill.PapermillExecutionError as error:
            if error.ename in _REFUSALS:  # its message says all, so the earlier run's copy stays
                scratch.unlink()
            raise
        finally:
            if scratch.exists() and (text := scratch.read_text("utf-8")).rstrip().endswith("\n}"):
                write_text(target, text)


def _kernel_for(notebook: str) -> type[AsyncKernelManager]:
    """A kernel manager class that starts this Python, and tells it the notebook's name."""
    launch = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    launch.append("--log-level=CRITICAL")
    # Idle BLAS threads spin, and would take the cores that the chains need.
    variables = {name: os.environ.get(name, default) for name, default in ONE_THREAD.items()}
    variables[out_folder.NAME_VARIABLE] = notebook

    class ThisPythonKernel(AsyncKernelManager):
        kernel_spec = KernelSpec(argv=launch, language="python", env=variables)

    return ThisPythonKernel


def _stop_kernels() -> None:
    """Kill the kernels that this process started. Their workers exit once their pipes close."""
    for child in psutil.Process().children():
        with suppress(psutil.Error):
            if out_folder.NAME_VARIABLE in child.environ():
                child.kill()


def _is_built_in(path: Path) -> bool:
    return path.resolve().parent == NOTEBOOKS.resolve()


def _title(notebook: NotebookNode) -> str:
    """The first line of the notebook's first Markdown cell, without its # signs."""
    texts = (cell.source for cell in notebook.cells if cell.cell_type == "markdown")
    return next(texts, "").partition("\n")[0].lstrip("# ")
