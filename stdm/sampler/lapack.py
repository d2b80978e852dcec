"""SciPy's BLAS and LAPACK, callable from jitted code.

numba offers no triangular or banded solves, and copies a slice before multiplying it. Fortran
reads a C-ordered array as its transpose, so a factor L sits in the array's upper triangle.
"""

from collections.abc import Callable

import numpy as np
from llvmlite.binding import add_symbol
from numba import types
from numba.extending import get_cython_function_address

from stdm.sampler.jit import jit


def _routine(library: str, name: str, n_arguments: int) -> Callable[..., None]:
    # Linking by name, not by address, lets numba cache the callers.
    add_symbol(f"stdm_{name}", get_cython_function_address(f"scipy.linalg.cython_{library}", name))
    return types.ExternalFunction(f"stdm_{name}", types.void(*[types.voidptr] * n_arguments))


_dgemm = _routine("blas", "dgemm", 13)
_sgemm = _routine("blas", "sgemm", 13)
_dtrsv = _routine("blas", "dtrsv", 8)
_dtbsv = _routine("blas", "dtbsv", 9)
_dpotrf = _routine("lapack", "dpotrf", 5)
_dpotri = _routine("lapack", "dpotri", 5)
_dpbtrf = _routine("lapack", "dpbtrf", 6)

_LOWER, _PLAIN, _TRANSPOSED = (np.array([ord(letter)], np.uint8) for letter in "LNT")


@jit
def _integer(value: int) -> np.ndarray:
    return np.full(1, value, np.int32)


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
def cholesky(matrix: np.ndarray) -> None:
    """Overwrite a symmetric matrix S with L, where L L' = S."""
    size, status = _integer(len(matrix)), _integer(0)
    _dpotrf(_LOWER.ctypes, size.ctypes, matrix.ctypes, size.ctypes, status.ctypes)
    _require_success(status)


@jit
def invert_from_cholesky(factor: np.ndarray) -> None:
    """Overwrite L with the inverse of L L'."""
    size, status = _integer(len(factor)), _integer(0)
    _dpotri(_LOWER.ctypes, size.ctypes, factor.ctypes, size.ctypes, status.ctypes)
    _require_success(status)
    for row in range(len(factor)):
        for column in range(row):
            factor[row, column] = factor[column, row]


@jit
def solve_triangular(factor: np.ndarray, vector: np.ndarray, transposed: bool) -> None:
    """Overwrite v with L^-1 v, or with L'^-1 v."""
    size = _integer(len(factor))
    _dtrsv(
        _LOWER.ctypes, _flag(transposed).ctypes, _PLAIN.ctypes, size.ctypes,
        factor.ctypes, size.ctypes, vector.ctypes, _integer(1).ctypes,
    )  # fmt: skip


@jit
def banded_cholesky(band: np.ndarray) -> None:
    """As `cholesky`, where band[i, d] holds S[i + d, i]."""
    size, width = band.shape
    status = _integer(0)
    _dpbtrf(
        _LOWER.ctypes, _integer(size).ctypes, _integer(width - 1).ctypes,
        band.ctypes, _integer(width).ctypes, status.ctypes,
    )  # fmt: skip
    _require_success(status)


@jit
def solve_banded(factor: np.ndarray, vector: np.ndarray, transposed: bool) -> None:
    """As `solve_triangular`, for the result of `banded_cholesky`."""
    size, width = factor.shape
    _dtbsv(
        _LOWER.ctypes, _flag(transposed).ctypes, _PLAIN.ctypes,
        _integer(size).ctypes, _integer(width - 1).ctypes,
        factor.ctypes, _integer(width).ctypes, vector.ctypes, _integer(1).ctypes,
    )  # fmt: skip
