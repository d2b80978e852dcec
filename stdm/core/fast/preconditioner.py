"""An approximation to the states' precision that is cheap to invert.

The generalised eigenvectors V of (Phi'Phi, B'WB) make both the data term and the innovation term
diagonal. With A and W replaced by their averages under each eigenvector, what is left is one scalar
tridiagonal system in time for each. Each pattern of gaps has its own V, and the link in time is
dropped where the pattern changes. Months with gaps scattered evenly share the V of their average.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from stdm.core.fast.jit import jit
from stdm.core.fast.lapack import multiply
from stdm.core.fast.matrices import Dynamics, Precision, Sparse, to_single

# A pattern that lasts this many months earns an eigenbasis of its own.
LONG_RUN = 6


class Tuning(NamedTuple):
    """What the eigenbases depend on, besides the data."""

    balance: np.ndarray  # (M, K) the shocks' weights, scaled to a geometric mean of 1 in each field
    sar_values: np.ndarray

    @classmethod
    def of(cls, dynamics: Dynamics) -> "Tuning":
        logs = np.log(dynamics.weights)
        logs -= logs[:, :1]  # so that equal weights give exactly 1, and fields can share a basis
        return cls(np.exp(logs - logs.mean(axis=1, keepdims=True)), dynamics.sar.values)

    def is_near(self, other: "Tuning") -> bool:
        drift = np.log(self.balance / other.balance).std(axis=1).max()
        change = np.abs(self.sar_values - other.sar_values) - 0.05 * np.abs(other.sar_values)
        return bool(drift < 0.35 and change.max() <= 1e-8)


class Modes(NamedTuple):
    spans: np.ndarray  # (S, 4) field, start, stop, basis: consecutive times with one eigenbasis
    vectors: np.ndarray  # (bases, K, modes)
    shares: np.ndarray  # (bases, K, modes) the weights with which each mode averages over space
    values: np.ndarray  # (bases, modes)
    density: np.ndarray  # (M, T + 1) each month's Phi'Phi, relative to that of its eigenbasis
    initial: np.ndarray  # (M, modes) the diagonal of V' C0^-1 V

    @property
    def understatement(self) -> float:
        """The error is judged through them, and looks smaller where unlike months share a basis."""
        return 1 if (self.density == 1).all() else 5


class Preconditioner(NamedTuple):
    """The modes, and the L D L' factors of their systems in time, each (M, T + 1, modes)."""

    modes: Modes
    multipliers: np.ndarray
    inverse_pivots: np.ndarray


def refreshed(P: Precision, tuning: Tuning | None, modes: Modes | None) -> tuple[Tuning, Modes]:
    """The modes are costly, and serve for as long as P stays near what they were tuned to."""
    current = Tuning.of(P.dynamics)
    if tuning is None or not current.is_near(tuning):
        return current, build_modes(P, current)
    return tuning, modes or build_modes(P, tuning)


def _group_runs(runs: np.ndarray, grams: np.ndarray) -> list[tuple[int, ...]]:
    """For each run, the patterns whose average gives its eigenbasis."""
    groups: list[tuple[int, ...]] = [(int(pattern),) for pattern in runs[:, 3]]
    diagonals = grams.diagonal(axis1=1, axis2=2)[runs[:, 3]]
    short = runs[:, 2] - runs[:, 1] < LONG_RUN
    for field in np.unique(runs[short, 0]):
        brief = np.flatnonzero(short & (runs[:, 0] == field))
        typical = diagonals[brief].mean(axis=0)
        floor = 1e-3 * typical.mean()
        ratios = (diagonals[brief] + floor) / (typical + floor)
        alike = brief[ratios.min(axis=1) > 0.03 * ratios.max(axis=1)]
        pooled = tuple(np.unique(runs[alike, 3]).tolist())
        for run in alike:
            groups[run] = pooled
    return groups


def _spans(runs: np.ndarray, grams: np.ndarray) -> list[tuple[int, tuple[int, ...], list]]:
    """Consecutive runs that share an eigenbasis: their field, its patterns, and the runs."""
    spans: list[tuple[int, tuple[int, ...], list]] = []
    for run, patterns in zip(runs.tolist(), _group_runs(runs, grams), strict=True):
        field = run[0]
        if not spans or spans[-1][:2] != (field, patterns):
            spans.append((field, patterns, []))
        spans[-1][2].append(run)
    return spans


def build_modes(precision: Precision, tuning: Tuning) -> Modes:
    (grams, runs), n_basis = precision.grams, tuning.balance.shape[1]
    sar = Sparse(*precision.dynamics.sar[:2], tuning.sar_values).to_scipy()
    traces, density = np.trace(grams, axis1=1, axis2=2), np.empty_like(precision.data_weights)
    numbers: dict[tuple[bytes, tuple[int, ...]], int] = {}
    spans = []
    bases: list[list[np.ndarray]] = []
    for field, patterns, its_runs in _spans(runs, grams):
        balance = tuning.balance[field]
        number = numbers.setdefault((balance.tobytes(), patterns), len(numbers))
        if number == len(bases):
            gram = sum(grams[pattern] for pattern in patterns) / len(patterns)
            innovation_precision = sar.T @ sparse.diags_array(balance) @ sar
            values, vectors = linalg.eigh(gram, innovation_precision.toarray())
            shares = (sar @ vectors) ** 2
            bases.append([to_single(part) for part in (vectors, shares, np.maximum(values, 0))])
        spans.append((field, its_runs[0][1], its_runs[-1][2], number))
        for _, start, stop, pattern in its_runs:
            density[field, start:stop] = traces[pattern] / traces[list(patterns)].mean()

    vectors, shares, values = (np.array(part) for part in zip(*bases, strict=True))
    initial_precision, initial = precision.initial.matrix.to_scipy(), np.empty_like(tuning.balance)
    for field, start, _, basis in spans:
        if start == 0:
            block, first = slice(field * n_basis, (field + 1) * n_basis), vectors[basis]
            initial[field] = (first * (initial_precision[block, block] @ first)).sum(axis=0)
    return Modes(np.array(spans), vectors, shares, values, density, initial)


@jit
def factorise(precision: Precision, modes: Modes) -> Preconditioner:
    lead, lag, weights = precision.dynamics.lead, precision.dynamics.lag, precision.dynamics.weights
    (n_fields, n_basis), n_times = weights.shape, precision.data_weights.shape[1]
    # The parts of P that link a field to itself: within a month, to the next, and through the next.
    terms = np.zeros((n_fields, 3, n_basis), np.float32)
    for field in range(n_fields):
        for shock in range(n_fields):
            for k in range(n_basis):
                now, before, weight = lead[shock, field, k], lag[shock, field, k], weights[shock, k]
                terms[field, 0, k] += weight * now * now
                terms[field, 1, k] += weight * now * before
                terms[field, 2, k] += weight * before * before

    multipliers = np.zeros((n_fields, n_times, n_basis), np.float32)
    inverse_pivots, averages = np.empty_like(multipliers), np.empty((3, n_basis), np.float32)
    for span in range(len(modes.spans)):
        field, start, stop, basis = modes.spans[span]
        multiply(terms[field], False, modes.shares[basis], False, averages)
        for time in range(start, stop):
            data_weight = precision.data_weights[field, time] * modes.density[field, time]
            for mode in range(n_basis):
                pivot = averages[0, mode] if time > 0 else modes.initial[field, mode]
                pivot += data_weight * modes.values[basis, mode]
                if time < n_times - 1:
                    pivot += averages[2, mode]
                if time > start:
                    multiplier = averages[1, mode] * inverse_pivots[field, time - 1, mode]
                    multipliers[field, time, mode] = multiplier
                    # Rounding must not make a pivot negative.
                    pivot = max(pivot - multiplier * averages[1, mode], 1e-6 * pivot)
                inverse_pivots[field, time, mode] = 1 / pivot
    return Preconditioner(modes, multipliers, inverse_pivots)


@jit
def apply(preconditioner: Preconditioner, x: np.ndarray, out: np.ndarray) -> None:
    """out = the approximation to P^-1 x, both (M, K, T + 1) in single precision."""
    modes, multipliers, inverse_pivots = preconditioner
    n_basis = x.shape[1]
    z = np.empty((x.shape[2], n_basis), np.float32)
    for span in range(len(modes.spans)):
        field, start, stop, basis = modes.spans[span]
        multiply(x[field, :, start:stop], True, modes.vectors[basis], False, z[start:stop])
        for time in range(start + 1, stop):
            for mode in range(n_basis):
                z[time, mode] += multipliers[field, time, mode] * z[time - 1, mode]
        for time in range(stop - 1, start - 1, -1):
            for mode in range(n_basis):
                z[time, mode] *= inverse_pivots[field, time, mode]
            if time < stop - 1:
                for mode in range(n_basis):
                    z[time, mode] += multipliers[field, time + 1, mode] * z[time + 1, mode]
        multiply(modes.vectors[basis], False, z[start:stop], True, out[field, :, start:stop])
