"""The `stdm` command."""

import argparse
import re
import sys
from collections.abc import Sequence
from pathlib import Path

from stdm.errors import InputError, whole_number
from stdm.runner import execute
from stdm.runner.parameters import parse_value
from stdm.runner.profiles import PROFILES
from stdm.runner.store import file_name
from stdm.version import __version__

_HAVE_FLAGS = ("data", "profile", "out", "jobs")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "stdm", description="The multivariate space-time dynamic model."
    )
    parser.add_argument("--version", action="version", version=f"stdm {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    run = commands.add_parser("run", help="run the notebooks and write a report")
    run.set_defaults(command=_run)
    # argparse would take a value such as -155,-34 for an option.
    run._negative_number_matcher = re.compile(r"-\.?\d")
    run.add_argument(
        "notebooks", nargs="*", metavar="NOTEBOOK", help="a number, name or path (default: all)"
    )
    run.add_argument(
        "--data",
        nargs="+",
        action="extend",
        metavar="SOURCE",
        help="'synthetic' (the default), or netCDF files, folders or globs",
    )
    run.add_argument(
        "--profile",
        choices=PROFILES,
        default="quick",
        help="; ".join(f"{name}: {profile.purpose}" for name, profile in PROFILES.items())
        + " (default: quick)",
    )
    run.add_argument(
        "-p",
        nargs=2,
        action="append",
        default=[],
        dest="parameters",
        metavar=("NAME", "VALUE"),
        help="set a notebook parameter, such as -p kappa 1.5; may be repeated",
    )
    run.add_argument("--out", type=Path, metavar="DIR", help="default: reports/<data>-<profile>")
    run.add_argument(
        "--jobs", type=int, metavar="N", help="chains run at once (default: all cores)"
    )
    return parser


def _run(arguments: argparse.Namespace) -> None:
    given = {name: parse_value(value) for name, value in arguments.parameters}
    for name in _HAVE_FLAGS:
        if name in given:
            raise InputError(f"Set {name} with --{name}, not with -p.")
    if arguments.jobs is not None:
        whole_number("--jobs", arguments.jobs, 1)
    sources = arguments.data or ["synthetic"]
    stem = re.sub(r"[^A-Za-z0-9]+", "_", Path(sources[0]).stem)
    out = arguments.out or Path("reports", f"{file_name(stem) or 'data'}-{arguments.profile}")
    settings = {
        "data": sources[0] if len(sources) == 1 else sources,
        "profile": arguments.profile,
        "jobs": arguments.jobs,
    }
    execute.run(execute.find_notebooks(arguments.notebooks), settings, given, out)
    print(f"Report: {out / 'index.html'}")


def main(argv: Sequence[str] | None = None) -> int:
    """Exits with 2 for a mistake in the input, and 1 for any other failure."""
    arguments = _parser().parse_args(argv)
    try:
        arguments.command(arguments)
    except (InputError, execute.NotebookError) as error:
        print(error, file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        print("Stopped. Run the same command to carry on.", file=sys.stderr)
        return 130
    return 0
