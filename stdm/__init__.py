"""The multivariate space-time dynamic model of Garrett, Shand and Huerta.

The method is in `stdm.core`. The toolkit around it, whose names `public.py` lists, is loaded when
one of them is first used. So the core, and the workers that run it, load none of it.
"""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import stdm.released  # noqa: F401
from stdm.version import __version__ as __version__

if TYPE_CHECKING:
    from stdm.public import *  # noqa: F403


def __getattr__(name: str) -> Any:
    if name != "core":  # `from stdm import core` asks here first
        public = import_module("stdm.public")
        if name == "__all__" or name in getattr(public, "__all__", ()):
            return getattr(public, name)
    if name.isidentifier() and not name.startswith("_") and find_spec(f"stdm.{name}"):
        return import_module(f"stdm.{name}")
    raise AttributeError(f"module 'stdm' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*globals(), *__getattr__("__all__")]
