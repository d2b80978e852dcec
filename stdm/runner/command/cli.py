"""The `stdm` command: its arguments, its subcommands, and the messages that it exits with.

`stdm run` runs notebooks and writes a report, `stdm notebooks` copies them for editing, and
`stdm lab` opens them in JupyterLab. The toolkit adds `stdm fill`.
"""

import argparse
import re
import shlex
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from stdm.errors import InputError, WorkerError, file_path, one_of, refusing_bad_input, whole_number
from stdm.runner.command import parameters
from stdm.runner.command.course import copy_notebooks, find_notebooks, open_lab
from stdm.runner.command.execute import NotebookError, Run, read_notebook
from stdm.runner.command.parameter_files import read_file
from stdm.runner.command.parameters import FLAGS, declared, parse_value
from stdm.runner.command.sweeps import sweep
from stdm.runner.out_folder import file_name
from stdm.runner.profiles import PROFILES
from stdm.version import __version__

_path = partial(file_path, "A file or folder")


def parser(chosen: str | None = None) -> argparse.ArgumentParser:
    """Build the argument parser. Each subcommand sets `command` to the function that runs it.

    `chosen` is the subcommand, if it is already known. The toolkit is imported only if that may
    be `fill`, so `stdm run` works without it.
    """
    root = argparse.ArgumentParser("stdm", description="The multivariate space-time dynamic model.")
    root.add_argument("--version", action="version", version=f"stdm {__version__}")
    commands = root.add_subparsers(required=True, metavar="COMMAND")
    run = commands.add_parser("run", help="run the notebooks and write a report")
    run.set_defaults(command=_run)
    # Without this, argparse would mistake a value such as -155,-34 or -x for an option.
    run._negative_number_matcher = re.compile(r"-[^-]")
    summary = "a number, name, path or folder (default: all)"
    run.add_argument("notebooks", nargs="*", metavar="NOTEBOOK", help=summary)
    summary = "'synthetic' (default), 'paper' (a download), or netCDF or CSV files or folders"
    run.add_argument("--data", nargs="+", action="extend", metavar="SOURCE", help=summary)
    summary = "monthly indices to control for in notebooks 6, 11 and 12: CSV, netCDF or NOAA's text"
    run.add_argument("--covariates", nargs="+", action="extend", metavar="FILE", help=summary)
    parameters.add_shared_flags(run)
    purposes = "; ".join(f"{name}: {profile.purpose}" for name, profile in PROFILES.items())
    run.add_argument("--profile", choices=PROFILES, help=f"{purposes} (default: quick)")
    add_repeatable = partial(run.add_argument, action="append", default=[])
    summary = "set a notebook parameter, such as -p kappa 1.5; may be repeated"
    add_repeatable("-p", nargs=2, dest="parameters", metavar=("NAME", "VALUE"), help=summary)
    summary = "take parameters from YAML, such as an earlier run's params.yaml; flags and -p win"
    add_repeatable("-f", "--parameters-file", type=_path, metavar="FILE", help=summary)
    run.add_argument("--out", type=_path, metavar="DIR", help="default: reports/<data>-<profile>")
    run.add_argument("--scheduler", metavar="ADDRESS", help="run the chains on this dask scheduler")
    summary = "run once for each value of a parameter, and compare: --sweep kappa 0.5 1 2"
    run.add_argument("--sweep", nargs="+", metavar=("NAME", "VALUE"), help=summary)

    fill = commands.add_parser("fill", help="fill the gaps in files, and write netCDF or CSV")
    if chosen in ("fill", None):
        resolve_name("stdm.toolkit.filling.command:add_arguments")(fill)
    copy = commands.add_parser("notebooks", help="copy the notebooks, as .py and .ipynb")
    copy.set_defaults(command=_copy)
    copy.add_argument("folder", type=_path)
    lab = commands.add_parser("lab", help="open a folder of notebooks in JupyterLab")
    lab.set_defaults(command=lambda arguments: open_lab(arguments.folder, arguments.options))
    lab.add_argument("folder", type=_path)
    lab.add_argument("options", nargs=argparse.REMAINDER, help="passed on to JupyterLab")
    return root


def _copy(arguments: argparse.Namespace) -> int:
    """Carry out `stdm notebooks`, and return the exit status."""
    copy_notebooks(arguments.folder)
    folder = shlex.quote(str(arguments.folder))
    print(f"Copied. Edit them with `stdm lab {folder}`, and run them with `stdm run {folder}`.")
    return 0


def _run(arguments: argparse.Namespace) -> int:
    """Carry out `stdm run`, and return the exit status. Flags and -p override the -f files."""
    with refusing_bad_input("A parameter's value cannot be read ({}). Write it more plainly."):
        overrides = {name: parse_value(value, name) for name, value in arguments.parameters}
        if sweep_words := arguments.sweep:
            sweep_words[1:] = [parse_value(value, sweep_words[0]) for value in sweep_words[1:]]
    overrides |= parameters.reading_options(arguments)
    if arguments.covariates:
        overrides["covariates"] = arguments.covariates
    from_files = _apply_parameter_files(arguments)
    swept, *values = arguments.sweep or [None]
    for name in FLAGS:
        if name in overrides or name == swept:
            raise InputError(f"Set {name} with --{name}, not with -p or --sweep.")
    if arguments.jobs is not None:
        whole_number("--jobs", arguments.jobs, 1)
    sources = arguments.data or ["synthetic"]
    settings = {
        "data": sources[0] if len(sources) == 1 else sources,
        "profile": one_of("profile", arguments.profile or "quick", PROFILES),
        "jobs": arguments.jobs,
        "scheduler": arguments.scheduler,
    }
    paths = find_notebooks(arguments.notebooks)
    if from_files:
        # A file may serve the whole course, so it may set parameters that only other notebooks use.
        unused = _parameter_names(find_notebooks([])) - _parameter_names(paths)
        ignored = {swept, *unused}
        from_files = {name: value for name, value in from_files.items() if name not in ignored}

    run = Run(paths, settings, from_files | overrides)
    out = arguments.out or _default_folder(sources[0], settings["profile"], swept)
    if swept:
        sweep(run, swept, values, out)
    else:
        run.execute(out)
    print(f"Report: {out / 'index.html'}")
    return 0


def _apply_parameter_files(arguments: argparse.Namespace) -> dict[str, Any]:
    """Read the -f files, and return the notebook parameters in them.

    Entries that stand for flags, such as `profile`, are set in `arguments` instead, unless the
    command line has set them already.
    """
    from_files: dict[str, Any] = {}
    for path in arguments.parameters_file:
        from_files |= read_file(path)
    for name in (*FLAGS, "notebooks", "sweep"):
        value = from_files.pop(name, None)
        if value is None or getattr(arguments, name) not in (None, []):
            continue
        items = value if isinstance(value, list) else [value]
        if name in ("data", "notebooks"):
            value = [str(item) for item in items]
        elif name == "sweep":
            if len(items) < 3:
                raise InputError("In a file, a sweep is a name and its values: sweep: [lam, 1, 2]")
            value = [str(items[0]), *items[1:]]
        elif name == "out":
            value = _path(str(value))
        setattr(arguments, name, value)
    return from_files


def _parameter_names(paths: list[Path]) -> set[str]:
    """The names of all the parameters that these notebooks declare."""
    return {name for path in paths for name in declared(read_notebook(path))}


def _default_folder(source: str, profile: str, swept: str | None) -> Path:
    """The folder reports/<data>-<profile>, with the name of any swept parameter at its end."""
    data = file_name(re.sub(r"[^A-Za-z0-9]+", "_", Path(source).stem)) or "data"
    suffix = f"-{file_name(swept)}" if swept else ""
    return Path("reports", f"{data}-{profile}{suffix}")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status.

    The status is 0 for success, 2 for a mistake in the input, 130 after Ctrl-C, and 1 for any
    other failure.
    """
    words = sys.argv[1:] if argv is None else argv
    arguments = parser(words[0] if words else "").parse_args(words)
    try:
        return arguments.command(arguments)
    except (InputError, NotebookError, WorkerError) as error:
        print(error, file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except (OSError, MemoryError) as error:  # such as a full disk
        cause = str(error) or "out of memory"
        print(f"Stopped by the system: {cause}. Mend that, and run it again.", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        advice = " Run the same command to carry on." if arguments.command is _run else ""
        print(f"Stopped.{advice}", file=sys.stderr)
        return 130
