"""A chain as a series of segments, any of which can be run anywhere, or run again.

A segment is a run of sweeps (iterations). It takes a Position, and returns the next one with the
draws made on the way. A Position holds all that the future depends on, so the draws do not depend
on where the segments are cut. Shapes use T for months, M for fields and K for basis functions.
"""

import time
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from stdm.core.fast.jit import jit
from stdm.models.sampler import ChainState, Sampler

# The most basis functions for which each month's covariance of the states is accumulated. With
# more, it would take more memory than the kept states, so it is estimated from those instead.
MAX_STREAMED_BASIS = 300

# Arrays whose first axis runs over sweeps ("cg_iterations", "fell_back"), over the draws after
# warm-up (the parameters), or over the draws whose states were kept ("alpha", "alpha_draw").
Draws = dict[str, np.ndarray]


class Plan(NamedTuple):
    """What a chain is to do: its sampler, its length, and which states to keep."""

    sampler: Sampler
    warmup: int
    draws: int
    stride: int  # the states of every stride-th draw are kept; 0 keeps none

    @property
    def sweeps(self) -> int:
        return self.warmup + self.draws


class Position(NamedTuple):
    """Where a chain has got to, with the running moments of its states."""

    sweeps_done: int
    generator: dict[str, Any]  # the state of the random number generator
    state: ChainState
    state_mean: np.ndarray  # (T, M, K) the mean of the states over the draws so far
    # (T, M, K (K + 1) / 2) lower triangles of the sums of squares and products about that mean
    state_scatter: np.ndarray


def stride_for(draws: int, keep_states: int | None) -> int:
    """Return the thinning interval that keeps at most `keep_states` draws, or 0 to keep none.

    It is a power of two, so that a longer chain keeps a subset of what a shorter one kept.
    """
    if keep_states == 0:
        return 0
    stride = 1
    while keep_states is not None and stride * keep_states < draws:
        stride *= 2
    return stride


def scatter_size(n_basis: int, stride: int) -> int:
    """Count the entries of the scatter matrix that are stored for one field in one month.

    There are none if the fit keeps no states, and so will not predict, or if K is too large.
    """
    return n_basis * (n_basis + 1) // 2 if stride and n_basis <= MAX_STREAMED_BASIS else 0


def start(plan: Plan, seed: np.random.SeedSequence) -> Position:
    """Return the position of a new chain, before its first sweep."""
    rng = np.random.default_rng(seed)
    state = plan.sampler.start(rng)
    mean = np.zeros(by_month(state.alpha).shape)
    n_pairs = scatter_size(state.alpha.shape[1], plan.stride)
    scatter = np.zeros((*mean.shape[:2], n_pairs), np.float32)
    return Position(0, dict(rng.bit_generator.state), state, mean, scatter)


def advance(plan: Plan, position: Position, seconds: float) -> tuple[Position, Draws]:
    """Run one segment, and return the new position and the draws.

    It stops when the chain is complete, or after the first sweep that ends past `seconds`.
    """
    deadline = time.monotonic() + seconds
    sweeps_done, generator, state, mean, scatter = position
    mean, scatter = mean.copy(), scatter.copy()  # the old position must stay as it was
    rng = np.random.default_rng(0)  # any seed, since its state is replaced
    rng.bit_generator.state = generator
    records: dict[str, list] = defaultdict(list)
    while sweeps_done < plan.sweeps and not (records and time.monotonic() > deadline):
        state = plan.sampler.sweep(state, rng)
        draw = sweeps_done - plan.warmup  # negative during the warm-up
        sweeps_done += 1
        record: dict[str, Any] = {"cg_iterations": state.solver_cache.iterations}
        record["fell_back"] = state.solver_cache.failures > 0
        if draw >= 0:
            record |= state.parameters
            states = np.ascontiguousarray(by_month(state.alpha))
            _update_moments(states, draw + 1, mean, scatter)
            if plan.stride and draw % plan.stride == 0:
                record |= {"alpha": states.astype(np.float32), "alpha_draw": draw}
        for name, value in record.items():
            records[name].append(value)
    position = Position(sweeps_done, dict(rng.bit_generator.state), state, mean, scatter)
    return position, {name: np.array(values) for name, values in records.items()}


def joined(segments: list[Draws]) -> Draws:
    """Concatenate the draws of segments. One from the warm-up lacks some of the arrays."""
    names = dict.fromkeys(name for segment in segments for name in segment)
    return {name: np.concatenate([s[name] for s in segments if name in s]) for name in names}


def by_month(states: np.ndarray) -> np.ndarray:
    """Rearrange states from the sampler's (M, K, T + 1) to (T, M, K), dropping time 0."""
    return states[:, :, 1:].transpose(2, 0, 1)


@jit
def _update_moments(states: np.ndarray, count: int, mean: np.ndarray, scatter: np.ndarray) -> None:
    """Add draw number `count` to the mean, and to any scatter, in place, by Welford's method."""
    n_months, n_fields, n_basis = states.shape
    deviation, weight = np.empty(n_basis, np.float32), np.float32((count - 1) / count)
    for month in range(n_months):
        for field in range(n_fields):
            for k in range(n_basis):
                difference = states[month, field, k] - mean[month, field, k]
                mean[month, field, k] += difference / count
                deviation[k] = difference
            # The lower triangle is stored row by row. The loop is empty if it is not kept.
            for row in range(n_basis if scatter.shape[2] else 0):
                first, scale = np.uint64(row * (row + 1) // 2), weight * deviation[row]
                for column in range(np.uint64(row + 1)):
                    scatter[month, field, first + column] += scale * deviation[column]
