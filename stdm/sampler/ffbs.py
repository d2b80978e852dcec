"""Forward filtering, backward sampling, in information form.

The states' precision P is block tridiagonal, with -E = -Q^-1 A below the diagonal. Filtering is
its block Cholesky factorisation, and sampling is the back substitution, with noise added:

    S_t = P_tt - E S_{t-1}^-1 E' = L_t L_t'      g_t = L_t^-1 (h_t + E L_{t-1}'^-1 g_{t-1})
    alpha_t = L_t'^-1 (g_t + L_t^-1 E' alpha_{t+1} + z_t),      z_t ~ N(0, I)
"""

import numpy as np

from stdm.sampler.jit import jit
from stdm.sampler.lapack import invert_factor, multiply_triangular, square_factor
from stdm.sampler.problem import Dynamics, Precision
from stdm.sampler.products import add_scaled, apply_blocks, weigh


def factor_bytes(n_fields: int, n_basis: int, n_months: int) -> int:
    """The memory that one draw needs: every month's factor, and a few working blocks."""
    return 8 * (n_months + 6) * (n_fields * n_basis) ** 2


@jit
def _sandwich(
    dynamics: Dynamics, left: np.ndarray, right: np.ndarray, x: np.ndarray, scratch: np.ndarray
) -> None:
    """Overwrite x with left' B' W B right x. With lead and lag, that is E x."""
    by_field = x.reshape(scratch.shape)
    apply_blocks(right, False, by_field, scratch)
    weigh(dynamics, scratch, by_field)
    apply_blocks(left, True, scratch, by_field)


@jit
def _invert_factors(precision: Precision, factors: np.ndarray) -> None:
    """Fill `factors` (T + 1, M K, M K) with L_t^-1."""
    dynamics = precision.dynamics
    (n_fields, n_basis), n_times = dynamics.weights.shape, precision.data_weights.shape[1]
    size = n_fields * n_basis
    pattern_of = np.empty((n_fields, n_times), np.int64)
    for run in range(len(precision.runs)):
        field, start, stop, pattern = precision.runs[run]
        pattern_of[field, start:stop] = pattern

    lead, lag, scratch = dynamics.lead, dynamics.lag, np.empty((n_fields, n_basis, size))
    first, last = np.eye(size), np.eye(size)
    _sandwich(dynamics, lag, lag, first, scratch)  # A' Q^-1 A
    _sandwich(dynamics, lead, lead, last, scratch)  # Q^-1
    middle = first + last
    starts, columns, values = precision.initial
    for row in range(size):
        for entry in range(starts[row], starts[row + 1]):
            first[row, columns[entry]] += values[entry]

    known = np.zeros((size, size))
    for time in range(n_times):
        block = factors[time]
        if time > 0:  # known = E S^-1 E'
            square_factor(factors[time - 1], known)
            _sandwich(dynamics, lead, lag, known, scratch)
            for row in range(size):
                for column in range(row):
                    known[row, column], known[column, row] = known[column, row], known[row, column]
            _sandwich(dynamics, lead, lag, known, scratch)
        prior = first if time == 0 else middle if time < n_times - 1 else last
        for row in range(size):
            for column in range(np.uint64(row), np.uint64(size)):  # LAPACK reads only this half
                block[row, column] = prior[row, column] - known[row, column]
        by_field = block.reshape(n_fields, n_basis, n_fields, n_basis)
        for field in range(n_fields):
            weight = precision.data_weights[field, time]
            gram = precision.grams[pattern_of[field, time]]
            for k in range(n_basis):
                add_scaled(by_field[field, k, field, k:], weight, gram[k, k:])
        invert_factor(block)


def draw_states(precision: Precision, information: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """A draw (M, K, T + 1) from standard normal `noise` of that shape. Zeros give the mean."""
    size = precision.dynamics.weights.size
    # NumPy asks for huge pages and numba does not, which is a sixth of the time at large sizes.
    inverses = np.empty((information.shape[2], size, size))
    _invert_factors(precision, inverses)
    return _substitute(precision.dynamics, inverses, information, noise)


@jit
def _substitute(
    dynamics: Dynamics, inverses: np.ndarray, information: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    n_times, size, _ = inverses.shape
    path = information.reshape(size, n_times).T.copy()
    scratch = np.empty((*information.shape[:2], 1))
    for time in range(n_times):
        if time > 0:
            push = path[time - 1].copy()
            multiply_triangular(inverses[time - 1], push, True)
            _sandwich(dynamics, dynamics.lead, dynamics.lag, push, scratch)
            add_scaled(path[time], 1.0, push)
        multiply_triangular(inverses[time], path[time], False)

    add_scaled(path.ravel(), 1.0, noise.reshape(size, n_times).T.copy().ravel())
    for time in range(n_times - 1, -1, -1):
        if time < n_times - 1:
            pull = path[time + 1].copy()
            _sandwich(dynamics, dynamics.lag, dynamics.lead, pull, scratch)
            multiply_triangular(inverses[time], pull, False)
            add_scaled(path[time], 1.0, pull)
        multiply_triangular(inverses[time], path[time], True)
    return path.T.copy().reshape(noise.shape)
