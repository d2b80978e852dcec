"""Checking a run's parameters against those that the notebooks declare.

papermill only warns of a misspelt parameter, and reads `false` as a true string.
"""

import ast
import difflib
import shlex
from contextlib import suppress
from dataclasses import fields
from typing import Any

from nbformat import NotebookNode

from stdm.data.codes import named_codes
from stdm.data.readers.indices import index_inputs
from stdm.errors import InputError, listed, share, true_or_false
from stdm.fitting.job import Settings
from stdm.models import Model, Priors

# Parameters that the command line sets with a flag of their own.
FLAGS = ("data", "profile", "out", "jobs", "scheduler")
# Parameters that hold names, which stay text even where they look like numbers.
NAMES = (
    "variables", "source", "target", "block_fields", "random_field", "covariate_names",
    "station_field", "long_source", "long_target",
)  # fmt: skip
_WORDS = {"true": True, "false": False, "none": None, "null": None}


def parse_value(text: str, name: str = "") -> Any:
    """A number, truth value, None, list or dict if it reads as one, and otherwise the text.

    Lists need no quotes: `1991-08,1994-07` and `[AOD, T50]` are lists of two.
    """
    text = text.strip()
    if text.lower() in _WORDS and (name not in NAMES or _WORDS[text.lower()] is None):
        return _WORDS[text.lower()]
    if name not in NAMES or "'" in text or '"' in text:
        with suppress(ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
            value = ast.literal_eval(text)
            if isinstance(value, tuple):
                return list(value)
            return value if isinstance(value, int | float | str | list | dict) else text
    bracketed = text[:1] + text[-1:] in ("[]", "()")
    if bracketed or "," in text:
        items = (text[1:-1] if bracketed else text).split(",")
        return [parse_value(item, name) for item in items if item.strip()]
    return text


def command_line(notebook: str, profile: str, given: dict[str, Any]) -> str:
    """The `stdm run` command that sets these parameters."""
    words = ["stdm", "run", *notebook.split(), "--profile", profile]
    for name, value in given.items():
        if name == "data":
            words += ["--data", *map(str, value if isinstance(value, list | tuple) else [value])]
        elif value is not None:
            is_plain = parse_value(str(value)) == value and not str(value).startswith("-")
            words += ["-p", name, str(value) if is_plain else repr(value)]
    return shlex.join(words)


def declared(notebook: NotebookNode) -> dict[str, Any]:
    """The names and defaults in a notebook's parameters cell."""
    defaults = {}
    for cell in notebook.cells:
        if "parameters" not in cell.metadata.get("tags", ()):
            continue
        for line in ast.parse(cell.source).body:
            match line:
                case ast.Assign(targets=[ast.Name(name)], value=value):
                    defaults[name] = parse_value(ast.unparse(value))
                case ast.AnnAssign(target=ast.Name(name), value=ast.expr() as value):
                    defaults[name] = parse_value(ast.unparse(value))
    return defaults


def check(given: dict[str, Any], defaults: dict[str, Any]) -> None:
    """Refuse now what a notebook would only refuse after earlier ones have run."""
    for name, value in given.items():
        if name not in defaults:
            close = difflib.get_close_matches(name, defaults, n=1)
            hint = f"Did you mean {close[0]!r}? " if close else ""
            raise InputError(
                f"Unknown parameter {name!r}. {hint}"
                f"The notebooks in this run take {listed(sorted(defaults))}."
            )
        default = defaults[name]
        if isinstance(default, bool):
            true_or_false(name, value)
        if isinstance(default, int | float) and not isinstance(value, int | float | list):
            raise InputError(
                f"{name} must be a number, such as {default!r}, not {value!r}. Write it with no "
                "quotes or leading zeros, or leave it out."
            )

    def among(*names: str) -> dict[str, Any]:
        return {name: given[name] for name in names if given.get(name) is not None}

    Priors(**among(*(setting.name for setting in fields(Priors))))
    Model.paper(**among("level", "kappa", "transition"))
    if among("bands"):
        Model.climate(**among("bands"))
    Settings(**among("chains", "warmup", "draws", "seed", "engine"))
    for codes in among("missing", "covariate_missing").values():
        named_codes(codes)
    share("min_valid", given.get("min_valid", 0))
    if given.get("covariates"):
        index_inputs(given["covariates"])
