"""The dense blocks (M K, M K) of the states' precision, for FFBS. E is Q^-1 A."""

from typing import NamedTuple

import numpy as np

from stdm.core.fast.jit import jit
from stdm.core.fast.lapack import square_factor
from stdm.core.fast.matrices import Dynamics, Precision
from stdm.core.fast.products import add_scaled, apply_blocks, weigh


class Workspace(NamedTuple):
    first: np.ndarray  # P_tt without the data: at time 0,
    middle: np.ndarray  # in between,
    last: np.ndarray  # and at time T
    gram_of: np.ndarray  # (M, T + 1)
    carried: np.ndarray
    scratch: np.ndarray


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
def workspace(P: Precision) -> Workspace:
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
    return Workspace(first, middle, last, gram_of, np.empty((size, size)), scratch)


@jit
def diagonal_block(P: Precision, time: int, out: np.ndarray, work: Workspace) -> None:
    """out = P_tt, in the upper half, which is all that LAPACK reads."""
    (n_fields, n_basis), n_times = P.dynamics.weights.shape, P.data_weights.shape[1]
    prior = work.first if time == 0 else work.middle if time < n_times - 1 else work.last
    for row in range(len(out)):
        for column in range(np.uint64(row), np.uint64(len(out))):
            out[row, column] = prior[row, column]
    by_field = out.reshape(n_fields, n_basis, n_fields, n_basis)
    for field in range(n_fields):
        gram = P.grams.matrices[work.gram_of[field, time]]
        for k in range(n_basis):
            add_scaled(by_field[field, k, field, k:], P.data_weights[field, time], gram[k, k:])


@jit
def subtract_carried(P: Precision, L_inverse: np.ndarray, out: np.ndarray, work: Workspace) -> None:
    """out -= E (L L')^-1 E', in the upper half."""
    dynamics, carried = P.dynamics, work.carried
    square_factor(L_inverse, carried)
    _sandwich(dynamics, dynamics.lead, dynamics.lag, carried, work.scratch)
    for row in range(len(out)):
        for column in range(row):
            carried[row, column], carried[column, row] = carried[column, row], carried[row, column]
    _sandwich(dynamics, dynamics.lead, dynamics.lag, carried, work.scratch)
    for row in range(len(out)):
        for column in range(np.uint64(row), np.uint64(len(out))):
            out[row, column] -= carried[row, column]


@jit
def times_E(P: Precision, x: np.ndarray, transposed: bool) -> np.ndarray:
    """Overwrite x (M K,) with E x, or with E'x, and return it."""
    lead, lag = P.dynamics.lead, P.dynamics.lag
    left, right = (lag, lead) if transposed else (lead, lag)
    _sandwich(P.dynamics, left, right, x, np.empty((*P.dynamics.weights.shape, 1)))
    return x
