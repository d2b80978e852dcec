"""The dense blocks (M K, M K) of the states' precision, for FFBS. G is Q^-1 A."""

from typing import NamedTuple

import numpy as np

from stdm.core.fast.jit import jit
from stdm.core.fast.lapack import square_factor
from stdm.core.fast.matrices import Dynamics, Precision
from stdm.core.fast.products import add_scaled, apply_blocks, weigh


class Diagonal(NamedTuple):
    """The parts of the blocks P_tt."""

    priors: tuple[np.ndarray, np.ndarray, np.ndarray]  # at time 0, in between, and at time T
    grams: np.ndarray
    gram_of: np.ndarray  # (M, T + 1)
    weights: np.ndarray  # (M, T + 1)


@jit
def _sandwich(
    dynamics: Dynamics, left: np.ndarray, right: np.ndarray, x: np.ndarray, scratch: np.ndarray
) -> None:
    """Overwrite x with left' B' W B right x. With lead and lag, that is G x."""
    by_field = x.reshape(scratch.shape)
    apply_blocks(right, False, by_field, scratch)
    weigh(dynamics, scratch, by_field)
    apply_blocks(left, True, scratch, by_field)


@jit
def diagonal_of(P: Precision) -> Diagonal:
    dynamics, (n_fields, n_basis) = P.dynamics, P.dynamics.weights.shape
    size = n_fields * n_basis
    gram_of = np.empty(P.data_weights.shape, np.int64)
    for run in range(len(P.grams.runs)):
        field, start, stop, gram = P.grams.runs[run]
        gram_of[field, start:stop] = gram

    first, last, scratch = np.eye(size), np.eye(size), np.empty((n_fields, n_basis, size))
    _sandwich(dynamics, dynamics.lag, dynamics.lag, first, scratch)  # A' Q^-1 A
    _sandwich(dynamics, dynamics.lead, dynamics.lead, last, scratch)  # Q^-1
    middle = first + last
    starts, columns, values = P.initial.matrix
    for row in range(size):
        for entry in range(starts[row], starts[row + 1]):
            first[row, columns[entry]] += values[entry]
    return Diagonal((first, middle, last), P.grams.matrices, gram_of, P.data_weights)


@jit
def block_less(diagonal: Diagonal, time: int, carried: np.ndarray, out: np.ndarray) -> None:
    """out = P_tt - carried, in the upper half, which is all that LAPACK reads."""
    (first, middle, last), grams, gram_of, weights = diagonal
    (n_fields, n_times), n_basis = weights.shape, grams.shape[1]
    prior = first if time == 0 else middle if time < n_times - 1 else last
    for row in range(len(out)):
        for column in range(np.uint64(row), np.uint64(len(out))):
            out[row, column] = prior[row, column] - carried[row, column]
    by_field = out.reshape(n_fields, n_basis, n_fields, n_basis)
    for field in range(n_fields):
        weight, gram = weights[field, time], grams[gram_of[field, time]]
        for k in range(n_basis):
            add_scaled(by_field[field, k, field, k:], weight, gram[k, k:])


@jit
def carry(dynamics: Dynamics, L_inverse: np.ndarray, out: np.ndarray, spare: np.ndarray) -> None:
    """out = G (L L')^-1 G'. The `spare` block is overwritten."""
    scratch = spare.reshape(*dynamics.weights.shape, len(out))
    square_factor(L_inverse, out)
    _sandwich(dynamics, dynamics.lead, dynamics.lag, out, scratch)
    for row in range(len(out)):
        for column in range(row):
            out[row, column], out[column, row] = out[column, row], out[row, column]
    _sandwich(dynamics, dynamics.lead, dynamics.lag, out, scratch)


@jit
def apply_G(dynamics: Dynamics, x: np.ndarray, transposed: bool) -> None:
    """Overwrite x (M K,) with G x, or with G'x."""
    left, right = (dynamics.lag, dynamics.lead) if transposed else (dynamics.lead, dynamics.lag)
    _sandwich(dynamics, left, right, x, np.empty((*dynamics.weights.shape, 1)))
