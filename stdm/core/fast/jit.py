"""The one way that stdm compiles a function."""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core.caching import FunctionCache

Function = TypeVar("Function", bound=Callable)


def _compiled_sources() -> Iterator[bytes]:
    """The core, and every other file of the package that has compiled code, wherever it lies."""
    core = Path(__file__).parents[1]
    for path in sorted(core.parent.rglob("*.py")):
        source = path.read_bytes()
        if core in path.parents or b"@jit" in source:
            yield source


SOURCE_DIGEST = hashlib.sha256(b"".join(_compiled_sources())).hexdigest()[:12]


class ForgivingCache(FunctionCache):
    """Compiled code is only ever a convenience. Whatever is wrong with its files, compile again."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:
            with suppress(OSError):
                self.flush()  # or a damaged index would stop the new code being saved
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)


def jit(function: Function) -> Function:
    """Compile with numba, without the GIL so that chains can run in threads."""
    # numba's cache does not notice a change to a callee in another file. It files entries under
    # the qualified name, so putting the sources' digest there retires stale machine code.
    function.__qualname__ += f"_{SOURCE_DIGEST}"
    # No fastmath: a seed must give the same draws however this code was compiled or loaded.
    compiler = numba.njit(nogil=True, error_model="numpy")
    compiled: Any = compiler(function)
    with suppress(RuntimeError):  # where no folder is writable, each process compiles for itself
        compiled._cache = ForgivingCache(function)
    return compiled
