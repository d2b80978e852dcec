"""Products with the model's structured matrices, applied to many columns at once.

Each takes x and writes `out`, both (M, K, columns).
"""

import numpy as np

from stdm.sampler.jit import jit
from stdm.sampler.lapack import multiply
from stdm.sampler.problem import Problem, Sparse


@jit
def add_scaled(out: np.ndarray, scale: float, x: np.ndarray) -> None:
    """out += scale x, for vectors, without a temporary."""
    for index in range(len(out)):
        out[index] += scale * x[index]


@jit
def dot(x: np.ndarray, y: np.ndarray) -> float:
    total = 0.0
    for index in range(len(x)):
        total += x[index] * y[index]
    return total


@jit
def apply_transition(A: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    """out = A x."""
    for k in range(x.shape[1]):
        for target in range(len(x)):
            out[target, k] = 0.0
            for source in range(len(x)):
                add_scaled(out[target, k], A[target, source, k], x[source, k])


@jit
def subtract_shifted(A: np.ndarray, x: np.ndarray, lag: int, out: np.ndarray) -> None:
    """out_t = x_t - A x_{t - lag} for lag 1 or -1, with x zero outside its times."""
    n_times = x.shape[2]
    now, then = max(lag, 0), max(-lag, 0)
    for k in range(x.shape[1]):
        for target in range(len(x)):
            row = out[target, k]
            for time in range(n_times):
                row[time] = x[target, k, time]
            for source in range(len(x)):
                add_scaled(row[now : n_times - then], -A[target, source, k], x[source, k, then:])


@jit
def innovations(A: np.ndarray, states: np.ndarray, out: np.ndarray) -> None:
    """out_t = alpha_t - A alpha_{t-1}, and 0 at time 0, which has no innovation."""
    subtract_shifted(A, states, 1, out)
    out[:, :, 0] = 0.0


@jit
def apply_sparse(matrix: Sparse, row_scales: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    """out = diag(row_scales) S x for each field, where row_scales is (M, K)."""
    starts, columns, values = matrix
    for field in range(len(x)):
        for k in range(x.shape[1]):
            row = out[field, k]
            row[:] = 0.0
            for entry in range(starts[k], starts[k + 1]):
                add_scaled(row, row_scales[field, k] * values[entry], x[field, columns[entry]])


@jit
def apply_innovation_precision(
    problem: Problem, weights: np.ndarray, x: np.ndarray, scratch: np.ndarray
) -> None:
    """Overwrite x with Q^-1 x = B' W B x."""
    apply_sparse(problem.sar, weights, x, scratch)
    apply_sparse(problem.sar_transposed, np.ones_like(weights), scratch, x)


@jit
def apply_by_run(matrices: np.ndarray, runs: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    """out_t = G x_t, where G is the one of `matrices` that belongs to that month's gaps."""
    for run in range(len(runs)):
        field, start, stop, pattern = runs[run]
        multiply(
            matrices[pattern], False, x[field, :, start:stop], False, out[field, :, start:stop]
        )


@jit
def add_at_time_zero(matrix: Sparse, x: np.ndarray, out: np.ndarray) -> None:
    """out_0 += S x_0, for S (M K, M K)."""
    starts, columns, values = matrix
    x_rows, out_rows = x.reshape(-1, x.shape[2]), out.reshape(-1, out.shape[2])
    for row in range(len(out_rows)):
        for entry in range(starts[row], starts[row + 1]):
            out_rows[row, 0] += values[entry] * x_rows[columns[entry], 0]
