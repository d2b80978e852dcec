"""What a copy of stdm offers. As a script, it prints that as JSON for the copy in this folder."""

import argparse
import dataclasses
import inspect
import json
import re
import sys
from importlib import import_module
from pathlib import Path
from unittest.mock import Mock

MODULES = ("stdm", "stdm.core", "stdm.plots", "stdm.runner")
OTHERS = ("stdm.runner.playground:Playground", "stdm.runner.cli:main")


def resolve(name):
    """The object that a name such as stdm:Model.paper stands for."""
    module, _, path = name.partition(":")
    found = import_module(module)
    for part in path.split("."):
        found = getattr(found, part)
    return found


def is_simple(value):
    if isinstance(value, tuple | list):
        return all(map(is_simple, value))
    return value is None or isinstance(value, bool | int | float | str)


def parameters(function):
    """Each as its name, kind and default: None if it has none, and "..." if that is not simple."""
    found = []
    for one in inspect.signature(function).parameters.values():
        default = repr(one.default) if is_simple(one.default) else "..."
        found.append([one.name, one.kind.name, None if one.default is one.empty else default])
    return found


def survey_class(name, kind, found):
    own = [base for base in kind.__mro__ if base.__module__.startswith("stdm")]
    members = {member for base in own for member in vars(base) if not member.startswith("_")}
    attributes = set(re.findall(r"\bself\.([a-z]\w*)", "".join(map(inspect.getsource, own))))
    if dataclasses.is_dataclass(kind):
        attributes |= {field.name for field in dataclasses.fields(kind)}
    found["attributes"][name] = sorted(attributes | members)
    for member in sorted(members):
        value = getattr(kind, member)
        if callable(value):
            found["signatures"][f"{name}.{member}"] = parameters(value)
        elif hasattr(value, "fget") or hasattr(value, "func"):
            found["properties"].append(f"{name}.{member}")


def flags(parser):
    """For the program and for each command, how every flag and positional argument is read."""
    found = {"": {}}
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            found |= {command: flags(own)[""] for command, own in action.choices.items()}
            continue
        for flag in action.option_strings or [action.dest]:
            found[""][flag] = {
                "nargs": action.nargs,
                "choices": list(action.choices or ()),
                "required": action.required,
            }
    return found


def survey(folder):
    names = list(OTHERS)
    for module in MODULES:
        if (folder / module.replace(".", "/")).is_dir():
            names += [f"{module}:{name}" for name in import_module(module).__all__]
    found = {"names": names, "signatures": {}, "attributes": {}, "properties": []}
    for name in names:
        offered = resolve(name)
        if inspect.isclass(offered):
            if issubclass(offered, BaseException):
                continue
            survey_class(name, offered, found)
        if callable(offered):
            found["signatures"][name] = parameters(offered)
    return found | {"flags": flags(resolve("stdm.runner.cli:parser")())}


if __name__ == "__main__":
    sys.modules["filelock"] = Mock()  # b9fd59a imports it, and it is no longer a dependency
    sys.path[0] = str(Path.cwd())
    assert Path(import_module("stdm").__file__).is_relative_to(Path.cwd())
    print(json.dumps(survey(Path.cwd())))
