"""A chain as a series of segments, any of which can be run anywhere, or run again.

A segment takes a Position and returns the next one with the draws made on the way. A Position
holds all that the future depends on, so the draws do not depend on where the segments are cut.
"""

import time
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from stdm.core.fast.jit import jit
from stdm.models.sampler import ChainState, Sampler

# Past this K, a covariance for every month outweighs the kept states, which then stand in for it.
MAX_STREAMED_BASIS = 300

# Arrays whose first axis runs over sweeps ("cg_iterations", "fell_back"), over the draws after
# warm-up (the parameters), or over the draws whose states were kept ("alpha", "alpha_draw").
Draws = dict[str, np.ndarray]


class Plan(NamedTuple):
    sampler: Sampler
    warmup: int
    draws: int
    stride: int  # the states of every stride-th draw are kept; 0 keeps none

    @property
    def sweeps(self) -> int:
        return self.warmup + self.draws


class Position(NamedTuple):
    sweeps_done: int
    generator: dict[str, Any]
    state: ChainState
    state_mean: np.ndarray  # (T, M, K), over the draws so far
    state_scatter: np.ndarray  # (T, M, K (K + 1) / 2) lower triangles of sums of squares about it


def stride_for(draws: int, keep_states: int | None) -> int:
    """A power of two, so that a longer chain keeps a subset of what a shorter one kept."""
    if keep_states == 0:
        return 0
    stride = 1
    while keep_states is not None and stride * keep_states < draws:
        stride *= 2
    return stride


def streamed_pairs(n_basis: int, stride: int) -> int:
    """The entries of a map's scatter. A fit that will not predict has none."""
    return n_basis * (n_basis + 1) // 2 if stride and n_basis <= MAX_STREAMED_BASIS else 0


def start(plan: Plan, seed: np.random.SeedSequence) -> Position:
    rng = np.random.default_rng(seed)
    state = plan.sampler.start(rng)
    mean = np.zeros(by_month(state.alpha).shape)
    scatter = np.zeros(
        (*mean.shape[:2], streamed_pairs(state.alpha.shape[1], plan.stride)), np.float32
    )
    return Position(0, dict(rng.bit_generator.state), state, mean, scatter)


def advance(plan: Plan, position: Position, seconds: float) -> tuple[Position, Draws]:
    """Sweep at least once, until the chain is complete or `seconds` have passed."""
    deadline = time.monotonic() + seconds
    done, generator, state, mean, scatter = position
    mean, scatter = mean.copy(), scatter.copy()  # the old position must stay as it was
    rng = np.random.default_rng(0)
    rng.bit_generator.state = generator
    made: dict[str, list] = defaultdict(list)
    while done < plan.sweeps and not (made and time.monotonic() > deadline):
        state = plan.sampler.sweep(state, rng)
        draw = done - plan.warmup  # negative during the warm-up
        done += 1
        found: dict[str, Any] = {"cg_iterations": state.solver_cache.iterations}
        found["fell_back"] = state.solver_cache.failures > 0
        if draw >= 0:
            found |= state.parameters
            states = np.ascontiguousarray(by_month(state.alpha))
            _accumulate(states, draw + 1, mean, scatter)
            if plan.stride and draw % plan.stride == 0:
                found |= {"alpha": states.astype(np.float32), "alpha_draw": draw}
        for name, value in found.items():
            made[name].append(value)
    position = Position(done, dict(rng.bit_generator.state), state, mean, scatter)
    return position, {name: np.array(values) for name, values in made.items()}


def joined(segments: list[Draws]) -> Draws:
    names = dict.fromkeys(name for segment in segments for name in segment)
    return {name: np.concatenate([s[name] for s in segments if name in s]) for name in names}


def by_month(states: np.ndarray) -> np.ndarray:
    """From the sampler's (M, K, T + 1) to (T, M, K), without time 0."""
    return states[:, :, 1:].transpose(2, 0, 1)


@jit
def _accumulate(states: np.ndarray, count: int, mean: np.ndarray, scatter: np.ndarray) -> None:
    """Welford's update of the mean, and of the scatter if there is room for one."""
    n_months, n_fields, n_basis = states.shape
    gap, shrink = np.empty(n_basis, np.float32), np.float32((count - 1) / count)
    for month in range(n_months):
        for field in range(n_fields):
            for k in range(n_basis):
                difference = states[month, field, k] - mean[month, field, k]
                mean[month, field, k] += difference / count
                gap[k] = difference
            for row in range(n_basis if scatter.shape[2] else 0):
                first, scale = np.uint64(row * (row + 1) // 2), shrink * gap[row]
                for column in range(np.uint64(row + 1)):
                    scatter[month, field, first + column] += scale * gap[column]
