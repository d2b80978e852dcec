"""A run's parameters: reading and writing them, and checking them against the notebooks'.

papermill only warns of a misspelt parameter, and reads `false` as a true string.
"""

import ast
import difflib
import json
import os
import re
import shlex
from dataclasses import fields
from pathlib import Path
from typing import Any

import yaml
from nbformat import NotebookNode
from papermill.iorw import NoDatesSafeLoader

from stdm.data.readers.indices import index_inputs
from stdm.errors import InputError, listed, true_or_false
from stdm.files import write_text
from stdm.fitting.job import Settings
from stdm.model import Model, Priors
from stdm.runner.folder import is_own, require_own
from stdm.version import __version__

# Parameters that the command line sets with a flag of their own.
FLAGS = ("data", "profile", "out", "jobs", "scheduler")
MAX_FILE_BYTES = 1_000_000
_WORDS = {"true": True, "false": False, "none": None, "null": None}


def parse_value(text: str) -> Any:
    """A number, truth value, None, list or dict if it reads as one, and otherwise the text.

    Lists need no quotes: `1991-08,1994-07` and `[AOD, T50]` are lists of two.
    """
    text = text.strip()
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    try:
        value = ast.literal_eval(text)
    except (ValueError, SyntaxError, TypeError):
        bracketed = text[:1] + text[-1:] in ("[]", "()")
        if bracketed or "," in text:
            items = (text[1:-1] if bracketed else text).split(",")
            return [parse_value(item) for item in items if item.strip()]
        return text
    if isinstance(value, tuple):
        return list(value)
    return value if isinstance(value, int | float | str | list | dict) else text


def command_line(notebook: str, profile: str, given: dict[str, Any]) -> str:
    """The `stdm run` command that sets these parameters."""
    words = ["stdm", "run", *notebook.split(), "--profile", profile]
    for name, value in given.items():
        if name == "data":
            words += ["--data", *map(str, value if isinstance(value, list | tuple) else [value])]
        elif value is not None:
            words += ["-p", name, str(value) if parse_value(str(value)) == value else repr(value)]
    return shlex.join(words)


def read_file(path: Path) -> dict[str, Any]:
    """A YAML or JSON file of parameters, as papermill's -f takes. Dates stay text."""
    try:
        if path.stat().st_size > MAX_FILE_BYTES:
            raise InputError(f"{path} is over the limit of 1 MB for parameters. Is it data?")
        content = path.read_bytes()  # so that YAML tells the encoding from its mark
        if any(isinstance(event, yaml.AliasEvent) for event in yaml.parse(content)):
            raise InputError(f"{path} has an alias, such as *name. Write the value out instead.")
        values = yaml.load(content, NoDatesSafeLoader)
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}). Check its name.") from error
    except yaml.YAMLError as error:
        raise InputError(f"{path} is not YAML: {' '.join(str(error).split())}. Mend it.") from error
    if not isinstance(values, dict | None):
        raise InputError(f"{path} must give a name and a value on each line, as in `lam: 0.1`.")
    names = [name.value for name, _ in yaml.compose(content).value] if values else []
    if repeated := {name for name in names if names.count(name) > 1}:
        raise InputError(f"{path} sets {listed(sorted(repeated))} twice. Keep one.")
    return {str(name): _as_meant(value) for name, value in (values or {}).items()}


def _as_meant(value: Any) -> Any:
    """YAML takes 1e-3 and None for text."""
    if isinstance(value, list):
        return [_as_meant(item) for item in value]
    is_mistaken = isinstance(value, str) and re.fullmatch(r"None|[+-]?[\d.]+[eE][+-]?\d+", value)
    return parse_value(value) if is_mistaken else value


def write_file(out: Path, values: dict[str, Any]) -> None:
    """With whole paths, and without what only says where to run. A user's own file is spared."""
    kept = {name: value for name, value in values.items() if name not in ("jobs", "scheduler")}
    for name in {"data", "covariates"} & set(kept):
        kept[name] = _whole_paths(kept[name])
    plain = json.loads(json.dumps(kept, default=str))  # with lists for tuples
    path = out / "params.yaml"
    if path.exists() and not is_own(path):
        path = out / "stdm-params.yaml"
    require_own([path])
    heading = f"# Written by stdm run {__version__}. To repeat it: stdm run -f {path.name}\n"
    write_text(path, heading + yaml.safe_dump(plain, sort_keys=False, allow_unicode=True))


def _whole_paths(source: Any) -> Any:
    if isinstance(source, list | tuple):
        return [_whole_paths(part) for part in source]
    if isinstance(source, str | os.PathLike) and source not in ("synthetic", "paper"):
        return os.path.abspath(os.path.expanduser(source))
    return source


def declared(notebook: NotebookNode) -> dict[str, Any]:
    """The names and defaults in a notebook's parameters cell."""
    defaults = {}
    for cell in notebook.cells:
        if "parameters" not in cell.metadata.get("tags", ()):
            continue
        for line in ast.parse(cell.source).body:
            match line:
                case ast.Assign([ast.Name(name)], value) | ast.AnnAssign(
                    ast.Name(name), _, ast.expr() as value
                ):
                    defaults[name] = parse_value(ast.unparse(value))
    return defaults


def check(given: dict[str, Any], defaults: dict[str, Any]) -> None:
    """Refuse now what a notebook would only refuse after earlier ones have run."""
    for name, value in given.items():
        if name not in defaults:
            close = difflib.get_close_matches(name, defaults, n=1)
            raise InputError(
                f"Unknown parameter {name!r}. {f'Did you mean {close[0]!r}? ' if close else ''}"
                f"The notebooks in this run take {listed(sorted(defaults))}."
            )
        default = defaults[name]
        if isinstance(default, bool):
            true_or_false(name, value)
        if isinstance(default, int | float) and not isinstance(value, int | float | list):
            raise InputError(f"{name} must be a number, such as {default!r}, not {value!r}.")

    def among(*names: str) -> dict[str, Any]:
        return {name: given[name] for name in names if given.get(name) is not None}

    Priors(**among(*(setting.name for setting in fields(Priors))))
    Model.paper(**among("level", "kappa", "transition"))
    Model.climate(**among("bands"))
    Settings(**among("chains", "warmup", "draws", "seed", "engine"))
    if given.get("covariates"):
        index_inputs(given["covariates"])
