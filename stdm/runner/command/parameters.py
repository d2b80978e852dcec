"""Parsing a run's parameters, and checking them against those that the notebooks declare.

papermill by itself only warns of a misspelt parameter, and reads `false` as text, which is true.
"""

import argparse
import ast
import difflib
import glob
import os
import shlex
import shutil
import sys
import sysconfig
from contextlib import suppress
from dataclasses import fields
from functools import partial
from typing import Any

from stdm import errors
from stdm.data.codes import codes_of
from stdm.data.months import parse_month
from stdm.data.readers.indices import index_inputs
from stdm.data.readers.text.roles import declared_roles
from stdm.errors import InputError, listed, refusing_bad_input
from stdm.fitting.job import Settings
from stdm.models import Model, Priors

# Parameters that are set by a flag of the same name, such as --data, and not by -p.
FLAGS = ("data", "profile", "out", "jobs", "scheduler")
# Parameters that hold names of variables, which stay text even if they look like numbers.
TEXT_PARAMETERS = (
    "variables", "source", "target", "block_fields", "random_field", "covariate_names",
    "station_field", "long_source", "long_target", "columns",
)  # fmt: skip
_LOWEST_WHOLE_NUMBERS = {"placebos": 0, "leads": 1, "map_cells": 4}
_KEYWORDS = {"true": True, "false": False, "none": None, "null": None}


def parse_value(text: str, name: str = "") -> Any:
    """Read the value of the parameter `name` as a number, boolean, None, list, dict or else text.

    Lists and dicts need no inner quotes: `1991-08,1994-07` and `[AOD, T50]` are lists of two, and
    `{own: 0.25, T50 <- AOD: 0.1}` is a dict.
    """
    text = text.strip()
    holds_names = name in TEXT_PARAMETERS
    if text.lower() in _KEYWORDS and (not holds_names or _KEYWORDS[text.lower()] is None):
        return _KEYWORDS[text.lower()]
    if not holds_names or "'" in text or '"' in text:
        with suppress(ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
            value = ast.literal_eval(text)
            if isinstance(value, tuple):
                return list(value)
            return value if isinstance(value, int | float | str | list | dict) else text
    if text[:1] + text[-1:] == "{}":
        entries = [entry.rpartition(":") for entry in text[1:-1].split(",")]
        if all(colon for _, colon, _ in entries):
            return {key.strip(" '\""): parse_value(value, name) for key, _, value in entries}
    bracketed = text[:1] + text[-1:] in ("[]", "()")
    if bracketed or "," in text:
        items = (text[1:-1] if bracketed else text).split(",")
        return [parse_value(item, name) for item in items if item.strip()]
    return text


def add_shared_flags(parser: argparse.ArgumentParser) -> None:
    """Declare the flags that `stdm run` and `stdm fill` share."""
    add = partial(parser.add_argument, action="extend")
    add("--missing", nargs="*", metavar="CODE", help="codes for missing values: -999, or rain=-9")
    add("--columns", nargs="+", metavar="ROLE=HEADING", help="such as station=ID time=WHEN")
    parser.add_argument("--places", metavar="FILE", help="a table of stations, with lon and lat")
    parser.add_argument("--jobs", type=int, metavar="N", help="chains at once (default: all cores)")


def reading_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The arguments of `open_fields` that the flags of `add_shared_flags` have set."""
    options = {"places": arguments.places} if arguments.places else {}
    for flag, kind in {"columns": str, "missing": float}.items():
        if (words := getattr(arguments, flag)) is not None:
            by_name: dict[str, list] = {}
            with refusing_bad_input(f"--{flag} cannot be read ({{}}). See --help for its form."):
                for word in words:
                    name, value = word.split("=", 1) if "=" in word else ("", word)
                    by_name.setdefault(name, []).append(kind(value))
            if "" in by_name and len(by_name) > 1:
                raise InputError(f"Write every value of --{flag} as NAME=VALUE.")
            options[flag] = by_name.get("", by_name or [])
    return options


def command_line(notebooks: str, profile: str, overrides: dict[str, Any]) -> str:
    """The `stdm run` command for these notebooks, such as "06 11", with these parameters.

    It works in any terminal and folder, so it names the program and the data by their full paths.
    """
    program = shutil.which("stdm", path=sysconfig.get_path("scripts"))
    words = [program] if program else [sys.executable, "-m", "stdm"]
    words += ["run", *notebooks.split(), "--profile", profile]
    for name, value in overrides.items():
        if name == "data":
            sources = map(str, value if isinstance(value, list | tuple) else [value])
            words += ["--data", *(os.path.abspath(s) if glob.glob(s) else s for s in sources)]
        elif value is not None:
            is_plain = parse_value(str(value)) == value and not str(value).startswith("-")
            words += ["-p", name, str(value) if is_plain else repr(value)]
    return shlex.join(words)


def declared(notebook: Any) -> dict[str, Any]:
    """The default of each parameter in a notebook's cell tagged "parameters", by name."""
    # The argument is a NotebookNode. Importing that type would add a second to every notebook.
    defaults: dict[str, Any] = {}
    for cell in notebook.cells:
        if "parameters" not in cell.metadata.get("tags", ()):
            continue
        for statement in ast.parse(cell.source).body:
            match statement:
                case ast.Assign([ast.Name(name)], value) | ast.AnnAssign(ast.Name(name), _, value):
                    defaults |= {name: parse_value(ast.unparse(value))} if value else {}
    return defaults


def check(overrides: dict[str, Any], defaults: dict[str, Any]) -> None:
    """Refuse unknown parameters and invalid values before any notebook runs.

    Otherwise a notebook would only refuse them after the earlier ones had run. `defaults` holds
    the parameters that the run's notebooks declare.
    """
    for name, value in overrides.items():
        if name not in defaults:
            similar = difflib.get_close_matches(name, defaults, n=1)
            hint = f"Did you mean {similar[0]!r}? " if similar else ""
            raise InputError(
                f"Unknown parameter {name!r}. {hint}"
                f"The notebooks in this run take {listed(sorted(defaults))}."
            )
        default = defaults[name]
        if isinstance(default, bool):
            errors.true_or_false(name, value)
        is_by_name = isinstance(value, dict) and hasattr(Priors, name)
        if isinstance(default, int | float) and not (
            isinstance(value, int | float | list) or is_by_name
        ):
            raise InputError(
                f"{name} must be a number, such as {default!r}, not {value!r}. Write it with no "
                "quotes or leading zeros, or leave it out."
            )

    def values_of(*names: str) -> dict[str, Any]:
        return {name: overrides[name] for name in names if overrides.get(name) is not None}

    # Each call below is made only for the checks that it runs on its arguments.
    Priors(**values_of(*(setting.name for setting in fields(Priors))))
    Model.paper(**values_of("level", "kappa", "transition", "overlap"))
    if values_of("bands"):
        Model.climate(**values_of("bands"))
    Settings(**values_of("chains", "warmup", "draws", "seed", "engine"))
    for codes in values_of("missing", "covariate_missing").values():
        codes_of(codes)
    declared_roles(overrides.get("columns"))
    errors.share("min_valid", overrides.get("min_valid", 0))
    if overrides.get("covariates"):
        index_inputs(overrides["covariates"])
    check_parameters(**overrides)


def check_parameters(**values: Any) -> None:
    """Refuse wrong values of the parameters that a notebook uses itself, or only late in its run.

    Parameters
    ----------
    **values : dict
        Parameters by name, such as `leads` or `effect_months`. None always passes, and so does a
        parameter that the function which takes it will check.
    """
    for name, value in values.items():
        if value is None:
            continue
        if name in ("effect_lat", "effect_months", "surface_lat", "surface_months"):
            errors.numbers(name, errors.pair(name, value))
        for item in value if isinstance(value, list | tuple | range) else [value]:
            if name in ("eruptions", "sea_start"):
                parse_month(name, item)
            elif name in _LOWEST_WHOLE_NUMBERS:
                errors.whole_number(name, item, _LOWEST_WHOLE_NUMBERS[name])
