"""An approximation to the states' precision that is cheap to invert.

The generalised eigenvectors V of (Phi'Phi, B'WB) make both the data term and the innovation term
diagonal. With A replaced by its average under each eigenvector, what is left is one scalar
tridiagonal system in time for each. Each pattern of gaps has its own V, and the link in time is
dropped where the pattern changes. Single precision is enough here: the preconditioner sets how
fast conjugate gradients converge, not what they converge to.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from stdm.sampler.jit import jit
from stdm.sampler.lapack import multiply
from stdm.sampler.problem import Conditional, Problem
from stdm.sampler.products import add_scaled


class Modes(NamedTuple):
    """Eigenbases, built for one balance between the layers' innovation variances."""

    balance: np.ndarray  # (M, K) the weights W, scaled so that each field's first is 1
    of_run: np.ndarray  # (R,) which eigenbasis each run uses
    vectors: np.ndarray  # (bases, K, modes)
    values: np.ndarray  # (bases, modes)
    initial: np.ndarray  # (M, modes) the diagonal of V' C0^-1 V


class Tridiagonals(NamedTuple):
    """L D L' factors of the systems in time, each (M, T + 1, modes)."""

    multipliers: np.ndarray
    inverse_pivots: np.ndarray


def modes_for(problem: Problem, given: Conditional, current: Modes | None) -> Modes:
    """`current` while it still suits the parameters, which with one layer is always."""
    balance = given.innovation_weights / given.innovation_weights[:, :1]
    if current is not None and np.abs(np.log(balance / current.balance)).max() < np.log(2):
        return current

    sar, runs, n_basis = problem.sar.to_scipy(), problem.data.runs, balance.shape[1]
    balances, balance_of = np.unique(balance, axis=0, return_inverse=True)
    pairs = np.column_stack([balance_of.ravel()[runs[:, 0]], runs[:, 3]])
    pairs, of_run = np.unique(pairs, axis=0, return_inverse=True)
    of_run = of_run.ravel()
    precisions = [(sar.T @ sparse.diags_array(row) @ sar).toarray() for row in balances]
    vectors = np.empty((len(pairs), n_basis, n_basis), np.float32)
    values = np.empty((len(pairs), n_basis))
    for index, (which, pattern) in enumerate(pairs):
        values[index], vectors[index] = linalg.eigh(problem.data.grams[pattern], precisions[which])

    initial_precision = problem.initial_precision.to_scipy()
    initial = np.empty_like(balance)
    for field, first in enumerate(of_run[runs[:, 1] == 0]):
        own = slice(field * n_basis, (field + 1) * n_basis)
        initial[field] = (vectors[first] * (initial_precision[own, own] @ vectors[first])).sum(0)
    return Modes(balance, of_run, vectors, np.maximum(values, 0), initial)


@jit
def _averages(given: Conditional, modes: Modes, field: int, basis: int) -> np.ndarray:
    """Each mode's share of Q^-1, of Q^-1 A and of A'Q^-1 A, as (3, modes)."""
    n_fields, n_basis = given.innovation_weights.shape
    sums, mass = np.zeros((3, n_basis)), np.zeros(n_basis)
    squared = np.empty(n_basis)
    for k in range(n_basis):
        for mode in range(n_basis):
            squared[mode] = modes.vectors[basis, k, mode] ** 2
        weight, lookahead = given.innovation_weights[field, k], 0.0
        for target in range(n_fields):
            lookahead += given.innovation_weights[target, k] * given.A[target, field, k] ** 2
        add_scaled(mass, modes.balance[field, k], squared)
        add_scaled(sums[0], weight, squared)
        add_scaled(sums[1], weight * given.A[field, field, k], squared)
        add_scaled(sums[2], lookahead, squared)
    return sums / mass


@jit
def factorise(problem: Problem, given: Conditional, modes: Modes) -> Tridiagonals:
    n_fields, n_basis, n_times = given.information.shape
    multipliers = np.zeros((n_fields, n_times, n_basis), np.float32)
    inverse_pivots = np.empty_like(multipliers)
    previous = np.empty(n_basis)
    for run in range(len(problem.data.runs)):
        field, start, stop, _ = problem.data.runs[run]
        basis = modes.of_run[run]
        averages = _averages(given, modes, field, basis)
        for time in range(start, stop):
            for mode in range(n_basis):
                pivot = averages[0, mode] if time > 0 else modes.initial[field, mode]
                pivot += given.data_weights[field, time] * modes.values[basis, mode]
                if time < n_times - 1:
                    pivot += averages[2, mode]
                if time > start:
                    multiplier = averages[1, mode] * previous[mode]
                    multipliers[field, time, mode] = multiplier
                    pivot -= multiplier * averages[1, mode]
                previous[mode] = 1 / pivot
                inverse_pivots[field, time, mode] = previous[mode]
    return Tridiagonals(multipliers, inverse_pivots)


@jit
def solve(runs: np.ndarray, modes: Modes, factors: Tridiagonals, x: np.ndarray) -> None:
    """Overwrite x (M, K, T + 1), in single precision, with the approximation to P^-1 x."""
    multipliers, inverse_pivots = factors
    n_basis = x.shape[1]
    z = np.empty((x.shape[2], n_basis), np.float32)
    for run in range(len(runs)):
        field, start, stop, _ = runs[run]
        vectors, months = modes.vectors[modes.of_run[run]], x[field, :, start:stop]
        multiply(months, True, vectors, False, z[start:stop])
        for time in range(start + 1, stop):
            now, before, multiplier = z[time], z[time - 1], multipliers[field, time]
            for mode in range(n_basis):
                now[mode] += multiplier[mode] * before[mode]
        for time in range(stop - 1, start - 1, -1):
            now, inverse_pivot = z[time], inverse_pivots[field, time]
            for mode in range(n_basis):
                now[mode] *= inverse_pivot[mode]
            if time < stop - 1:
                after, multiplier = z[time + 1], multipliers[field, time + 1]
                for mode in range(n_basis):
                    now[mode] += multiplier[mode] * after[mode]
        multiply(vectors, False, z[start:stop], True, months)
