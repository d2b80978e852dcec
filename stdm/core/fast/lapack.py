"""SciPy's BLAS and LAPACK, callable from jitted code.

numba offers no triangular products, and copies a slice before multiplying it. Fortran
reads a C-ordered array as its transpose, so a factor L sits in the array's upper triangle.
"""

import sys
from collections.abc import Callable

import numpy as np
from llvmlite.binding import add_symbol
from numba import types
from numba.extending import get_cython_function_address

from stdm.core.fast.jit import jit


def _routine(library: str, name: str, n_arguments: int) -> Callable[..., None]:
    # Linking by name, not by address, lets numba cache the callers.
    add_symbol(f"stdm_{name}", get_cython_function_address(f"scipy.linalg.cython_{library}", name))
    return types.ExternalFunction(f"stdm_{name}", types.void(*[types.voidptr] * n_arguments))


_dgemm = _routine("blas", "dgemm", 13)
_sgemm = _routine("blas", "sgemm", 13)
_dtrmv = _routine("blas", "dtrmv", 8)
_dtrmm = _routine("blas", "dtrmm", 11)
_dsyrk = _routine("blas", "dsyrk", 10)
_dpotrf = _routine("lapack", "dpotrf", 5)
_dtrtri = _routine("lapack", "dtrtri", 6)
_dlauum = _routine("lapack", "dlauum", 5)

_LOWER, _LEFT, _RIGHT, _PLAIN, _TRANSPOSED = (np.array([ord(c)], np.uint8) for c in "LLRNT")
_PANEL = 64
# BLAS is built for integers of 32 or 64 bits. Where the low bytes come first, 64 suit both.
INTEGER = np.int64 if sys.byteorder == "little" else np.int32
_ONE = np.ones(1, INTEGER)


@jit
def _integer(value: int) -> np.ndarray:
    return np.full(1, value, INTEGER)


@jit
def _flag(transposed: bool) -> np.ndarray:
    return _TRANSPOSED if transposed else _PLAIN


@jit
def _row_step(matrix: np.ndarray) -> np.ndarray:
    return _integer(matrix.strides[0] // matrix.itemsize)


@jit
def multiply(a: np.ndarray, turn_a: bool, b: np.ndarray, turn_b: bool, out: np.ndarray) -> None:
    """out = a b, with either transposed first. All have one dtype and contiguous rows."""
    rows, columns = out.shape
    inner = a.shape[0] if turn_a else a.shape[1]
    arguments = (
        _flag(turn_b).ctypes, _flag(turn_a).ctypes,
        _integer(columns).ctypes, _integer(rows).ctypes, _integer(inner).ctypes,
        np.ones(1, out.dtype).ctypes, b.ctypes, _row_step(b).ctypes, a.ctypes, _row_step(a).ctypes,
        np.zeros(1, out.dtype).ctypes, out.ctypes, _row_step(out).ctypes,
    )  # fmt: skip
    if out.itemsize == 4:
        _sgemm(*arguments)
    else:
        _dgemm(*arguments)


@jit
def _require_success(status: np.ndarray) -> None:
    if status[0] != 0:
        raise np.linalg.LinAlgError("a precision matrix is not positive definite")


@jit
def _times_triangle(
    scale: float, triangle: np.ndarray, transposed: bool, side: np.ndarray, block: np.ndarray
) -> None:
    """Overwrite Fortran's view of `block` with scale times its product with a factor."""
    _dtrmm(
        side.ctypes, _LOWER.ctypes, _flag(transposed).ctypes, _PLAIN.ctypes,
        _integer(block.shape[1]).ctypes, _integer(len(block)).ctypes, np.full(1, scale).ctypes,
        triangle.ctypes, _row_step(triangle).ctypes, block.ctypes, _row_step(block).ctypes,
    )  # fmt: skip


@jit
def _add_square(scale: float, block: np.ndarray, transposed: bool, out: np.ndarray) -> None:
    """out += scale X X', or scale X'X, where X is Fortran's view of `block`."""
    inner = block.shape[1] if transposed else len(block)
    _dsyrk(
        _LOWER.ctypes, _flag(transposed).ctypes, _integer(len(out)).ctypes, _integer(inner).ctypes,
        np.full(1, scale).ctypes, block.ctypes, _row_step(block).ctypes,
        np.ones(1).ctypes, out.ctypes, _row_step(out).ctypes,
    )  # fmt: skip


@jit
def invert_factor(matrix: np.ndarray) -> None:
    """Overwrite a symmetric matrix S with L^-1, where L L' = S.

    Working a panel at a time leaves nearly everything to matrix products, which run at about twice
    the speed of OpenBLAS's own factorisation and inverse at these sizes.
    """
    status, step = _integer(0), _row_step(matrix)
    for start in range(0, len(matrix), _PANEL):
        stop = min(start + _PANEL, len(matrix))
        corner, size = matrix[start:stop, start:stop], _integer(stop - start)
        _dpotrf(_LOWER.ctypes, size.ctypes, corner.ctypes, step.ctypes, status.ctypes)
        _require_success(status)
        _dtrtri(
            _LOWER.ctypes, _PLAIN.ctypes, size.ctypes, corner.ctypes, step.ctypes, status.ctypes
        )
        if stop < len(matrix):
            below = matrix[start:stop, stop:]
            _times_triangle(1.0, corner, True, _RIGHT, below)
            _add_square(-1.0, below, False, matrix[stop:, stop:])
        if start > 0:
            beside = matrix[:start, start:stop]
            _times_triangle(1.0, matrix[:start, :start], False, _RIGHT, beside)
            _times_triangle(-1.0, corner, False, _LEFT, beside)


@jit
def square_factor(factor: np.ndarray, out: np.ndarray) -> None:
    """out = X'X for a factor X: S^-1, given the result of `invert_factor`."""
    size, status = len(factor), _integer(0)
    for row in range(size):
        source, copy = factor[row, row:], out[row, row:]
        for column in range(size - row):
            copy[column] = source[column]
    for start in range(0, size, _PANEL):
        stop = min(start + _PANEL, size)
        corner = out[start:stop, start:stop]
        if start > 0:
            beside = out[:start, start:stop]
            _add_square(1.0, beside, True, out[:start, :start])
            _times_triangle(1.0, corner, True, _LEFT, beside)
        _dlauum(
            _LOWER.ctypes, _integer(stop - start).ctypes,
            corner.ctypes, _row_step(out).ctypes, status.ctypes,
        )  # fmt: skip
    for row in range(size):
        for column in range(row):
            out[row, column] = out[column, row]


@jit
def apply_factor(factor: np.ndarray, vector: np.ndarray, transposed: bool) -> None:
    """Overwrite v with X v, or with X'v, for a factor X."""
    size = _integer(len(factor))
    _dtrmv(
        _LOWER.ctypes, _flag(transposed).ctypes, _PLAIN.ctypes, size.ctypes,
        factor.ctypes, size.ctypes, vector.ctypes, _ONE.ctypes,
    )  # fmt: skip
