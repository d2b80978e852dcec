"""Public names that are imported when they are first used.

A package lists its public names once, as the imports of its `__init__.pyi`. Editors and type
checkers read that file, and `attach` makes it the package's table of names at run time too.
Only absolute imports that keep the name work there: `from stdm.module import name as name`.
"""

import ast
from collections.abc import Callable
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any


def submodule(package: str, name: str) -> Any:
    """Import a package's module by name, so that `stdm.data.grids` needs only `import stdm`."""
    if name.isidentifier() and not name.startswith("_") and find_spec(f"{package}.{name}"):
        return import_module(f"{package}.{name}")
    raise AttributeError(f"module {package!r} has no attribute {name!r}")


def attach(package: str, file: str) -> tuple[Callable, Callable, list[str]]:
    """Return `__getattr__`, `__dir__` and `__all__` for the package whose `__init__` is `file`."""
    stub = ast.parse(Path(file).with_suffix(".pyi").read_text("utf-8"))
    imports = [line for line in stub.body if isinstance(line, ast.ImportFrom)]
    modules = {alias.name: str(line.module) for line in imports for alias in line.names}

    def load(name: str) -> Any:
        if name in modules:
            return getattr(import_module(modules[name]), name)
        # Any other public name may be a submodule, as in `stdm.plots` after `import stdm`.
        return submodule(package, name)

    return load, lambda: [*vars(import_module(package)), *modules], sorted(modules)
