"""Forward filtering, backward sampling, in information form.

The states' precision P is block tridiagonal, with -E = -Q^-1 A below the diagonal. Filtering is
its block Cholesky factorisation, and sampling is the back substitution, with noise added:

    S_t = P_tt - E S_{t-1}^-1 E' = L_t L_t'        g_t = L_t^-1 (h_t + E L_{t-1}'^-1 g_{t-1})
    alpha_t = L_t'^-1 (g_t + L_t^-1 E' alpha_{t+1} + z_t),      z_t ~ N(0, I)
"""

import numpy as np

from stdm.sampler.jit import jit
from stdm.sampler.lapack import cholesky, invert_from_cholesky, solve_triangular
from stdm.sampler.problem import Conditional, Problem
from stdm.sampler.products import (
    add_scaled,
    apply_innovation_precision,
    apply_transition,
    dot,
)


def factor_bytes(n_fields: int, n_basis: int, n_months: int) -> int:
    """The memory that one draw needs: every month's factor, and a few working blocks."""
    return 8 * (n_months + 8) * (n_fields * n_basis) ** 2


@jit
def _apply_link(
    problem: Problem, given: Conditional, x: np.ndarray, out: np.ndarray, scratch: np.ndarray
) -> None:
    """out = E x for square matrices, through E's sparse factors."""
    shape = (*given.innovation_weights.shape, len(x))
    apply_transition(given.A, x.reshape(shape), out.reshape(shape))
    apply_innovation_precision(
        problem, given.innovation_weights, out.reshape(shape), scratch.reshape(shape)
    )


@jit
def _transpose(matrix: np.ndarray) -> None:
    for row in range(len(matrix)):
        for column in range(row):
            matrix[row, column], matrix[column, row] = matrix[column, row], matrix[row, column]


@jit
def _factorise(problem: Problem, given: Conditional) -> tuple[np.ndarray, np.ndarray]:
    """The factors L_t (T + 1, M K, M K), and E."""
    n_fields, n_basis, n_times = given.information.shape
    size = n_fields * n_basis
    shape = (n_fields, n_basis, size)
    link, lookahead = np.empty((size, size)), np.empty((size, size))
    inverse, half, scratch = np.empty_like(link), np.empty_like(link), np.empty_like(link)
    precision = np.eye(size)
    _apply_link(problem, given, precision, link, scratch)
    apply_transition(given.A_transposed, link.reshape(shape), lookahead.reshape(shape))  # A'Q^-1 A
    apply_innovation_precision(
        problem, given.innovation_weights, precision.reshape(shape), scratch.reshape(shape)
    )

    factors = np.zeros((n_times, size, size))
    starts, columns, values = problem.initial_precision
    for row in range(size):
        for entry in range(starts[row], starts[row + 1]):
            factors[0, row, columns[entry]] = values[entry]
    for run in range(len(problem.data.runs)):
        field, start, stop, pattern = problem.data.runs[run]
        offset = field * n_basis
        for time in range(start, stop):
            for k in range(n_basis):
                weight, gram = given.data_weights[field, time], problem.data.grams[pattern, k]
                add_scaled(factors[time, offset + k, offset : offset + n_basis], weight, gram)

    for time in range(n_times):
        block = factors[time].ravel()
        if time < n_times - 1:
            add_scaled(block, 1.0, lookahead.ravel())
        if time > 0:
            inverse[:] = 0.0
            add_scaled(inverse.ravel(), 1.0, factors[time - 1].ravel())
            invert_from_cholesky(inverse)
            _apply_link(problem, given, inverse, half, scratch)
            _transpose(half)
            _apply_link(problem, given, half, inverse, scratch)
            add_scaled(block, 1.0, precision.ravel())
            add_scaled(block, -1.0, inverse.ravel())
        cholesky(factors[time])
    return factors, link


@jit
def draw_states(problem: Problem, given: Conditional, noise: np.ndarray) -> np.ndarray:
    """A draw (M, K, T + 1) from standard normal `noise` of that shape. Zeros give the mean."""
    factors, link = _factorise(problem, given)
    n_times, size, _ = factors.shape
    path = given.information.reshape(size, n_times).T.copy()
    for time in range(n_times):
        if time > 0:
            previous = path[time - 1].copy()
            solve_triangular(factors[time - 1], previous, True)
            for row in range(size):
                path[time, row] += dot(link[row], previous)
        solve_triangular(factors[time], path[time], False)

    for time in range(n_times - 1, -1, -1):
        if time < n_times - 1:
            pull = np.zeros(size)
            for row in range(size):
                add_scaled(pull, path[time + 1, row], link[row])
            solve_triangular(factors[time], pull, False)
            add_scaled(path[time], 1.0, pull)
        add_scaled(path[time], 1.0, noise.reshape(size, n_times)[:, time])
        solve_triangular(factors[time], path[time], True)
    return path.T.copy().reshape(noise.shape)
