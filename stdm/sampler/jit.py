"""The one way that stdm compiles a function."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import numba

Function = TypeVar("Function", bound=Callable)

SOURCE_DIGEST = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
).hexdigest()[:12]


def jit(function: Function) -> Function:
    """Compile with numba, without the GIL so that chains can run in threads."""
    # numba's cache does not notice a change to a callee in another file. It files entries under
    # the qualified name, so putting the sampler's digest there retires stale machine code.
    function.__qualname__ += f"_{SOURCE_DIGEST}"
    # Sums may be reordered, so that they vectorise; NaN and infinity keep their meaning.
    compiler = numba.njit(nogil=True, fastmath={"reassoc", "contract"}, error_model="numpy")
    compiled: Any = compiler(function)
    with suppress(RuntimeError):  # where no folder is writable, each process compiles for itself
        compiled.enable_caching()
    return compiled
