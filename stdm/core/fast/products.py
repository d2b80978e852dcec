"""Products with the model's structured matrices, applied to many columns at once.

Arrays are (M, K, columns). Each `times_` returns its product. The compiled kernels write to `out`,
in single or double precision. They index in full, because a slice costs as much as a short row.
"""

import numpy as np

from stdm.core.fast.jit import jit
from stdm.core.fast.lapack import multiply
from stdm.core.fast.matrices import ByMonth, Dynamics, InnovationPrecision, Precision, Sar, Sparse


def times_sar(sar: Sar, x: np.ndarray) -> np.ndarray:
    """B x, for each field."""
    out = np.empty(x.shape)
    apply_sparse(sar.matrix, np.ascontiguousarray(x), out)
    return out


def times_Q_inverse(Q_inverse: InnovationPrecision, x: np.ndarray) -> np.ndarray:
    (sar, transposed), weights, lead = Q_inverse
    out, scratch = np.empty(x.shape), np.empty(x.shape)
    apply_blocks(lead, False, np.ascontiguousarray(x), scratch)
    weigh(Dynamics(sar, transposed, weights, lead, lead), scratch, out)
    apply_blocks(lead, True, scratch, out)
    return out


def times_by_month(matrices: ByMonth, x: np.ndarray) -> np.ndarray:
    out = np.empty(x.shape)
    apply_by_run(matrices, np.ascontiguousarray(x), out)
    return out


def times_prior_root(P: Precision, z: np.ndarray) -> np.ndarray:
    """F z, where F F' is P without its data."""
    dynamics, scratch = P.dynamics, np.empty_like(z)
    out = np.sqrt(dynamics.weights)[:, :, None] * z
    out[:, :, 0] = 0
    apply_sparse(dynamics.sar_transposed, out, scratch)
    difference_transposed(dynamics, scratch, out)
    add_at_time_zero(P.initial.factor, z, out)
    return out


@jit
def add(out: np.ndarray, x: np.ndarray) -> None:
    """out += x, which numba would take seconds longer to compile."""
    add_scaled(out, 1.0, x)


@jit
def add_scaled(out: np.ndarray, scale: float, x: np.ndarray) -> None:
    """out += scale x, for vectors, without a temporary."""
    factor = out.dtype.type(scale)
    for index in range(len(out)):
        out[index] += factor * x[index]


@jit
def dot(x: np.ndarray, y: np.ndarray) -> float:
    total = 0.0
    for index in range(len(x)):
        total += x[index] * y[index]
    return total


@jit
def apply_blocks(blocks: np.ndarray, transposed: bool, x: np.ndarray, out: np.ndarray) -> None:
    """out = A x or A' x, for A with diagonal blocks (M, M, K)."""
    n_fields, n_basis, n_columns = x.shape
    for k in range(n_basis):
        for i in range(n_fields):
            for column in range(n_columns):
                out[i, k, column] = 0
            for j in range(n_fields):
                value = blocks[j, i, k] if transposed else blocks[i, j, k]
                if value != 0:
                    for column in range(n_columns):
                        out[i, k, column] += value * x[j, k, column]


@jit
def difference(dynamics: Dynamics, x: np.ndarray, out: np.ndarray) -> None:
    """out_t = lead x_t - lag x_{t-1}, and 0 at time 0, which has no month before it."""
    n_fields, n_basis, n_times = x.shape
    apply_blocks(dynamics.lead, False, x, out)
    for k in range(n_basis):
        for i in range(n_fields):
            out[i, k, 0] = 0
            for j in range(n_fields):
                value = dynamics.lag[i, j, k]
                for time in range(n_times - 1):
                    out[i, k, time + 1] -= value * x[j, k, time]


@jit
def difference_transposed(dynamics: Dynamics, x: np.ndarray, out: np.ndarray) -> None:
    """out_t = lead' x_t - lag' x_{t+1}, for x that is 0 at time 0."""
    n_fields, n_basis, n_times = x.shape
    apply_blocks(dynamics.lead, True, x, out)
    for k in range(n_basis):
        for i in range(n_fields):
            for j in range(n_fields):
                value = dynamics.lag[j, i, k]
                for time in range(n_times - 1):
                    out[i, k, time] -= value * x[j, k, time + 1]


@jit
def apply_sparse(matrix: Sparse, x: np.ndarray, out: np.ndarray) -> None:
    """out = S x for each field."""
    starts, columns, values = matrix
    n_fields, n_basis, n_columns = x.shape
    for field in range(n_fields):
        for k in range(n_basis):
            first, stop = starts[k], starts[k + 1]
            value, row = values[first], columns[first]
            for column in range(n_columns):
                out[field, k, column] = value * x[field, row, column]
            # Three entries to a pass, padded with zeros, so that `out` is rewritten less often.
            for entry in range(first + 1, stop, 3):
                second, third = min(entry + 1, stop - 1), min(entry + 2, stop - 1)
                zero = value - value
                a, row_a = values[entry], columns[entry]
                b, row_b = values[second] if second > entry else zero, columns[second]
                c, row_c = values[third] if third > second else zero, columns[third]
                for column in range(n_columns):
                    out[field, k, column] += (
                        a * x[field, row_a, column]
                        + b * x[field, row_b, column]
                        + c * x[field, row_c, column]
                    )


@jit
def weigh(dynamics: Dynamics, x: np.ndarray, scratch: np.ndarray) -> None:
    """Overwrite x with B' W B x."""
    apply_sparse(dynamics.sar, x, scratch)
    for field in range(len(x)):
        for k in range(x.shape[1]):
            weight = dynamics.weights[field, k]
            for column in range(x.shape[2]):
                scratch[field, k, column] *= weight
    apply_sparse(dynamics.sar_transposed, scratch, x)


@jit
def apply_by_run(by_month: ByMonth, x: np.ndarray, out: np.ndarray) -> None:
    """out_t = G x_t, where G is that month's matrix."""
    (matrices, runs), n_basis = by_month, x.shape[1]
    product = np.empty(n_basis, x.dtype)
    for run in range(len(runs)):
        field, start, stop, pattern = runs[run]
        if stop - start <= 2:  # BLAS would spend longer packing the matrix than using it
            for time in range(start, stop):
                product[:] = 0
                # G is symmetric, so whole rows can be added. That vectorises; a running sum cannot.
                for row in range(n_basis):
                    weight, entries = x[field, row, time], matrices[pattern, row]
                    for k in range(n_basis):
                        product[k] += weight * entries[k]
                for k in range(n_basis):
                    out[field, k, time] = product[k]
        else:
            months, result = x[field, :, start:stop], out[field, :, start:stop]
            multiply(matrices[pattern], False, months, False, result)


@jit
def add_by_month(out: np.ndarray, weights: np.ndarray, x: np.ndarray) -> None:
    """out += weights x, for weights (M, T + 1)."""
    for field in range(len(out)):
        for k in range(out.shape[1]):
            for time in range(out.shape[2]):
                out[field, k, time] += weights[field, time] * x[field, k, time]


@jit
def add_at_time_zero(matrix: Sparse, x: np.ndarray, out: np.ndarray) -> None:
    """out_0 += S x_0, for S (M K, M K)."""
    starts, columns, values = matrix
    x_rows, out_rows = x.reshape(-1, x.shape[2]), out.reshape(-1, out.shape[2])
    for row in range(len(out_rows)):
        for entry in range(starts[row], starts[row + 1]):
            out_rows[row, 0] += values[entry] * x_rows[columns[entry], 0]


@jit
def apply_precision(
    precision: Precision, x: np.ndarray, out: np.ndarray, scratch: np.ndarray
) -> None:
    """out = P x."""
    dynamics = precision.dynamics
    difference(dynamics, x, scratch)
    weigh(dynamics, scratch, out)
    difference_transposed(dynamics, scratch, out)
    add_at_time_zero(precision.initial.matrix, x, out)
    apply_by_run(precision.grams, x, scratch)
    add_by_month(out, precision.data_weights, scratch)
