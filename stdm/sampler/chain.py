"""One Gibbs sweep, and one chain of them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stdm.model import Priors
from stdm.sampler import updates
from stdm.sampler.engines import Engine, StateDraw
from stdm.sampler.problem import Parameters, Problem, condition_on, innovation_weights


class Chain(NamedTuple):
    """What a chain leaves: D draws after warm-up, S of them with their states."""

    A: np.ndarray  # (D, M, M, K)
    tau2: np.ndarray  # (D, M, L)
    sigma2: np.ndarray  # (D, T, M)
    cg_iterations: np.ndarray  # (warm-up + D,)
    fell_back: np.ndarray  # (warm-up + D,)
    states: np.ndarray  # (S, T, M, K), in single precision
    state_mean: np.ndarray  # (T, M, K), over all D draws


def starting_point(problem: Problem, rng: np.random.Generator) -> Parameters:
    """A start on the scale of the data, different for each chain so that R-hat means something."""
    n_fields, n_basis, n_times = problem.data.projected.shape
    scale = problem.data.squares.sum(axis=1) / problem.data.counts.sum(axis=1)
    scale = np.where(scale > 0, scale, 1.0)
    persistence = np.where(problem.free_blocks.diagonal(), rng.uniform(0.2, 0.9, n_fields), 1.0)
    n_layers = problem.layer_of[-1] + 1
    return Parameters(
        A=np.repeat(np.diag(persistence)[:, :, None], n_basis, axis=2),
        tau2=scale[:, None] * rng.uniform(0.25, 2, (n_fields, n_layers)),
        sigma2=np.tile(scale * rng.uniform(0.1, 1, n_fields), (n_times - 1, 1)),
    )


def sweep(
    engine: Engine,
    priors: Priors,
    parameters: Parameters,
    states: np.ndarray,
    rng: np.random.Generator,
) -> tuple[Parameters, StateDraw]:
    """Draw the states, tau2, sigma2 and A in turn. The old `states` only start the solver."""
    problem = engine.problem
    drawn = engine.draw(condition_on(problem, parameters), states, rng)
    tau2 = updates.draw_inverse_gamma(
        *updates.tau2_conditional(problem, parameters.A, drawn.states, priors.a_tau, priors.b_tau),
        rng,
    )
    sigma2 = updates.draw_inverse_gamma(
        *updates.sigma2_conditional(problem.data, drawn.states, priors.a_sigma, priors.b_sigma), rng
    )
    A = updates.draw_transition(
        problem,
        innovation_weights(problem, tau2),
        drawn.states,
        priors.transition_mean(len(tau2)),
        priors.lam,
        rng.standard_normal(parameters.A.shape),
    )
    return Parameters(A, tau2, sigma2), drawn


def run_chain(
    engine: Engine,
    priors: Priors,
    warmup: int,
    draws: int,
    kept: np.ndarray,
    rng: np.random.Generator,
    after_sweep: Callable[[], None],
) -> Chain:
    """Run a chain, keeping the states of the draws numbered in `kept`."""
    parameters = starting_point(engine.problem, rng)
    states = np.zeros_like(engine.problem.data.projected)
    n_fields, n_basis, n_times = states.shape
    state_sum = np.zeros_like(states)
    A, tau2, sigma2 = (np.empty((draws, *values.shape)) for values in parameters)
    iterations, fell_back = np.zeros(warmup + draws, np.int32), np.zeros(warmup + draws, bool)
    kept_states = np.empty((len(kept), n_times - 1, n_fields, n_basis), np.float32)
    slots = {draw: slot for slot, draw in enumerate(kept)}

    for step, draw in enumerate(range(-warmup, draws)):
        parameters, drawn = sweep(engine, priors, parameters, states, rng)
        states, iterations[step], fell_back[step] = drawn
        if draw >= 0:
            A[draw], tau2[draw], sigma2[draw] = parameters
            state_sum += states
        if draw in slots:
            kept_states[slots[draw]] = by_month(states)
        after_sweep()
    return Chain(A, tau2, sigma2, iterations, fell_back, kept_states, by_month(state_sum) / draws)


def by_month(states: np.ndarray) -> np.ndarray:
    """From the sampler's (M, K, T + 1) to (T, M, K), without time 0."""
    return states[:, :, 1:].transpose(2, 0, 1)
