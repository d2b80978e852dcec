"""Files of parameters, in papermill's YAML or JSON.

YAML's own rules read 010 as 8, NO as false and 1e-3 as text. Here a value without quotes is a
number, a truth value or None only if it plainly is one.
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
from stdm.runner.command.parameters import NAMES, parse_value
from stdm.runner.out_folder import is_own, require_own
from stdm.version import __version__

MAX_BYTES = 1_000_000
_ALWAYS_TEXT = ("data", "out", "notebooks", *NAMES)
_NONE = ("", "~", "null", "none")
_PLAIN_VALUE = r"true|false|[+-]?(0|[1-9]\d*|\d*\.\d+|\d+\.)(e[+-]?\d+)?"


def read_file(path: Path) -> dict[str, Any]:
    with refusing_bad_input(
        f"{path} cannot be read as parameters ({{}}). Write each plainly: `lam: 0.1`."
    ):
        return _values(path)


def _values(path: Path) -> dict[str, Any]:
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
        values[name] = _value(node, name in _ALWAYS_TEXT)
    return values


def _value(node: yaml.Node, as_text: bool) -> Any:
    if isinstance(node, yaml.SequenceNode):
        return [_value(item, as_text) for item in node.value]
    if isinstance(node, yaml.MappingNode):
        return {str(key.value): _value(item, as_text) for key, item in node.value}
    if getattr(node, "style", None):  # it has quotes
        return node.value
    return _unquoted(node.value, as_text)


def _unquoted(text: str, as_text: bool = False) -> Any:
    if text.lower() in _NONE:
        return None
    is_plain = re.fullmatch(_PLAIN_VALUE, text.lower())
    return parse_value(text) if is_plain and not as_text else text


class _Dumper(yaml.SafeDumper):
    """It quotes any text that `_unquoted` would take for something else."""

    def represent_scalar(self, tag: str, value: Any, style: str | None = None) -> yaml.ScalarNode:
        needs_quotes = tag == "tag:yaml.org,2002:str" and _unquoted(value) != value
        return super().represent_scalar(tag, value, "'" if needs_quotes else style)


def write_file(out: Path, values: dict[str, Any]) -> None:
    """With whole paths, and without what only says where to run. A user's own file is spared."""
    kept = {name: value for name, value in values.items() if name not in ("jobs", "scheduler")}
    for name in set(SOURCES) & set(kept):
        kept[name] = _whole_paths(kept[name])
    plain = json.loads(json.dumps(kept, default=str))  # with lists for tuples
    path = out / "params.yaml"
    if path.exists() and not is_own(path):
        path = out / "stdm-params.yaml"
    require_own([path])
    heading = f"# Written by stdm run {__version__}. To repeat it: stdm run -f {path.name}\n"
    write_text(path, heading + yaml.dump(plain, None, _Dumper, sort_keys=False, allow_unicode=True))


def _whole_paths(source: Any) -> Any:
    if isinstance(source, list | tuple):
        return [_whole_paths(part) for part in source]
    if isinstance(source, str | os.PathLike) and source not in ("synthetic", "paper"):
        return os.path.abspath(os.path.expanduser(source))
    return source
