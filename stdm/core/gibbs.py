"""The Gibbs sampler of Appendix A: draw each unknown given all the others, over and over."""

from typing import Any, NamedTuple

import numpy as np

from stdm.core import cg, checks
from stdm.core.fast.costs import faster_engine
from stdm.core.fast.matrices import Sar
from stdm.core.observations import summarise
from stdm.core.problem import Parameters, Problem, paper_prior
from stdm.core.states import draw_states
from stdm.core.updates import draw_sigma2, draw_tau2, draw_transition


def sweep(problem: Problem, current: Parameters, rng: np.random.Generator) -> Parameters:
    """One iteration of Appendix A. Step 4 comes first, so the start's alpha hardly matters."""
    alpha, memory = draw_states(problem, problem.Q_inverse(current.tau2), current, rng)  # step 4
    tau2 = draw_tau2(problem, alpha, current, rng)  # step 1
    sigma2 = draw_sigma2(problem, alpha, rng)  # step 2
    A = draw_transition(problem, alpha, problem.Q_inverse(tau2), current.A, rng)  # step 3
    return Parameters(alpha, A, tau2, sigma2, memory)


def starting_point(problem: Problem, rng: np.random.Generator) -> Parameters:
    """In place of equation 12, a random start, so that chains which agree have converged."""
    n_fields, n_basis, n_times = problem.data.projected.shape
    A = starting_transition(problem.prior.estimated, n_basis, rng)
    tau2 = problem.data.mean_square * rng.uniform(0.25, 2, n_fields)
    sigma2 = problem.data.mean_square * rng.uniform(0.1, 1, n_fields)
    alpha = np.zeros((n_fields, n_basis, n_times))  # only the first guess of conjugate gradients
    return Parameters(alpha, A, tau2, np.tile(sigma2, (n_times - 1, 1)))


def starting_transition(
    estimated: np.ndarray, n_basis: int, rng: np.random.Generator
) -> np.ndarray:
    """In place of equation 12's A = I: no cross terms, and a random persistence for each field."""
    persistence = np.where(estimated.diagonal(), rng.uniform(0.2, 0.9, len(estimated)), 1.0)
    return np.repeat(np.diag(persistence)[:, :, None], n_basis, axis=2)


class Draws(NamedTuple):
    A: np.ndarray  # (draw, target, source, basis)
    tau2: np.ndarray  # (draw, field)
    sigma2: np.ndarray  # (draw, month, field)
    alpha_mean: np.ndarray  # (month, field, basis), over the draws


def sample(
    y: np.ndarray,
    phi: np.ndarray,
    sar: Any,
    warmup: int = 500,
    draws: int = 1000,
    seed: int = 0,
    *,
    engine: str = "auto",
    **priors: float,
) -> Draws:
    """One chain from the posterior of equation 8: the first that `stdm.fit` gives for this seed.

    y        (T, M, N) standardised anomalies, with NaN where not observed
    phi      (N, K) Phi, by the recipe in `basis.py`, or from `stdm.Model.paper().basis`
    sar      (K, K) B, likewise, or from `stdm.Model.paper().sar`
    engine   for the states: "ffbs", "cg", or "auto" for the faster
    priors   any of the numbers that `paper_prior` takes, such as lam=0.1
    """
    y, phi, sar = checks.checked_arrays(y, phi, sar)
    checks.check_settings(warmup, draws, seed, engine, priors)
    data = summarise(y, phi)
    n_fields, n_basis, n_times = data.projected.shape
    if engine == "auto":
        n_runs = len(data.grams.runs)  # of consecutive months with the same gaps
        engine = faster_engine(n_fields, n_basis, n_times, n_runs)
    solver = cg.Solver.of(data.grams) if engine == "cg" else None
    problem = Problem(data, Sar.of(sar), paper_prior(n_fields, n_basis, **priors), solver)

    rng = np.random.default_rng(seed).spawn(1)[0]
    current = starting_point(problem, rng)
    for _ in range(warmup):
        current = sweep(problem, current, rng)
    kept, alpha_mean = [], np.zeros_like(current.alpha)
    for _ in range(draws):
        current = sweep(problem, current, rng)
        kept.append((current.A, current.tau2, current.sigma2))
        alpha_mean += current.alpha / draws
    A, tau2, sigma2 = map(np.array, zip(*kept, strict=True))
    return Draws(A, tau2, sigma2, alpha_mean.transpose(2, 0, 1)[1:])
