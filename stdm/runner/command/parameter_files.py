"""Reading and writing files of notebook parameters, in the YAML or JSON that papermill takes.

YAML's own rules read 010 as 8, NO as false and 1e-3 as text. Here an unquoted value is a number,
a boolean or None only if it plainly is one.
"""

import json
import os
import re
from pathlib import Path
from typing import Any

import yaml

from stdm.data.readers.text.columns import decoded
from stdm.errors import InputError, refusing_bad_input
from stdm.files import write_text
from stdm.runner.book.sections import SOURCES
from stdm.runner.command.parameters import TEXT_PARAMETERS, parse_value
from stdm.runner.out_folder import require_replaceable, written_by_stdm
from stdm.version import __version__

MAX_BYTES = 1_000_000  # the largest file accepted
# Parameters whose values stay text even if they look like numbers.
_ALWAYS_TEXT = ("data", "out", "notebooks", *TEXT_PARAMETERS)
_NULL_WORDS = ("", "~", "null", "none")
_NUMBER_OR_BOOLEAN = r"true|false|[+-]?(0|[1-9]\d*|\d*\.\d+|\d+\.)(e[+-]?\d+)?"


def read_file(path: Path) -> dict[str, Any]:
    """Read a file of parameters as a dict. Any failure becomes an InputError."""
    refusal = f"{path} cannot be read as parameters ({{}}). Write each plainly: `lam: 0.1`."
    with refusing_bad_input(refusal):
        return _parse_file(path)


def _parse_file(path: Path) -> dict[str, Any]:
    """Parse a file of parameters, with a specific message for each common mistake."""
    try:
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"{path} is over the limit of 1 MB for parameters. Is it data?")
        text = decoded(path).expandtabs(2)
        if any(isinstance(event, yaml.AliasEvent) for event in yaml.parse(text)):
            raise InputError(f"{path} has an alias, such as *name. Write the value out instead.")
        root = yaml.compose(text, yaml.BaseLoader)
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}). Check its name.") from error
    except yaml.YAMLError as error:
        reason = " ".join(str(error).replace('in "<unicode string>", ', "at ").split())
        raise InputError(f"{path} is not YAML: {reason} Mend it.") from error
    if root is None:
        return {}
    if not isinstance(root, yaml.MappingNode):
        raise InputError(f"{path} must give a name and a value on each line, as in `lam: 0.1`.")
    values = {}
    for key, node in root.value:
        if (name := str(key.value)) in values:
            raise InputError(f"{path} sets {name!r} twice. Keep one.")
        values[name] = _node_value(node, name in _ALWAYS_TEXT)
    return values


def _node_value(node: yaml.Node, as_text: bool) -> Any:
    """Convert a YAML node to a Python value. With `as_text`, numbers and booleans stay text."""
    if isinstance(node, yaml.SequenceNode):
        return [_node_value(item, as_text) for item in node.value]
    if isinstance(node, yaml.MappingNode):
        return {str(key.value): _node_value(item, as_text) for key, item in node.value}
    if getattr(node, "style", None):  # it has quotes
        return node.value
    return _parse_unquoted(node.value, as_text)


def _parse_unquoted(text: str, as_text: bool = False) -> Any:
    """Read an unquoted value as None, as a number or boolean unless `as_text`, or as text."""
    if text.lower() in _NULL_WORDS:
        return None
    is_literal = re.fullmatch(_NUMBER_OR_BOOLEAN, text.lower())
    return parse_value(text) if is_literal and not as_text else text


class _Dumper(yaml.SafeDumper):
    """A YAML writer that quotes any text that `_parse_unquoted` would read as something else."""

    def represent_scalar(self, tag: str, value: Any, style: str | None = None) -> yaml.ScalarNode:
        needs_quotes = tag == "tag:yaml.org,2002:str" and _parse_unquoted(value) != value
        return super().represent_scalar(tag, value, "'" if needs_quotes else style)


def write_file(out: Path, values: dict[str, Any]) -> None:
    """Write `values` to `out`/params.yaml, or to stdm-params.yaml if the user has a params.yaml.

    So that the run can be repeated elsewhere, paths are made absolute, and `jobs` and `scheduler`
    are left out.
    """
    portable = {name: value for name, value in values.items() if name not in ("jobs", "scheduler")}
    for name in set(SOURCES) & set(portable):
        portable[name] = _absolute_paths(portable[name])
    plain = json.loads(json.dumps(portable, default=str))  # with lists for tuples
    path = out / "params.yaml"
    if path.exists() and not written_by_stdm(path):
        path = out / "stdm-params.yaml"
    require_replaceable([path])
    heading = f"# Written by stdm run {__version__}. To repeat it: stdm run -f {path.name}\n"
    write_text(path, heading + yaml.dump(plain, None, _Dumper, sort_keys=False, allow_unicode=True))


def _absolute_paths(source: Any) -> Any:
    """Make a path, or each in a list, absolute. "synthetic" and "paper" are not paths."""
    if isinstance(source, list | tuple):
        return [_absolute_paths(item) for item in source]
    if isinstance(source, str | os.PathLike) and source not in ("synthetic", "paper"):
        return os.path.abspath(os.path.expanduser(source))
    return source
