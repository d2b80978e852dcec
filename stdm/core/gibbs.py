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
    """The draws that `sample` keeps after its warm-up.

    Attributes
    ----------
    A : ndarray of shape (draws, M, M, K)
        The transition coefficients, by target, source and basis function.
    tau2 : ndarray of shape (draws, M)
        The variance of each field's innovations.
    sigma2 : ndarray of shape (draws, T, M)
        The variance of each field's noise in each month.
    alpha_mean : ndarray of shape (T, M, K)
        The posterior mean of the states.
    """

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

    Parameters
    ----------
    y : ndarray of shape (T, M, N)
        Standardised anomalies, with NaN where not observed.
    phi : ndarray of shape (N, K)
        Phi, by the recipe in `basis.py`, or from `stdm.Model.paper().basis`.
    sar : ndarray or sparse array of shape (K, K)
        B, by the recipe in `basis.py`, or from `stdm.Model.paper().sar`.
    warmup : int, default 500
        The number of sweeps that are thrown away at the start.
    draws : int, default 1000
        The number of sweeps that are kept after those.
    seed : int, default 0
        Fixes every random number.
    engine : {"auto", "ffbs", "cg"}, default "auto"
        How the states are drawn. "auto" takes the faster.
    **priors : float
        Any of m0, C0, lam, own_mean, cross_mean, a_sigma, b_sigma, a_tau and b_tau, as
        `stdm.Priors` describes them. The others keep the paper's values.

    Returns
    -------
    Draws
        The draws of A, tau2 and sigma2, and the posterior mean of the states.

    Examples
    --------
    >>> import numpy as np, stdm
    >>> rng, model = np.random.default_rng(0), stdm.Model.paper(level=1)
    >>> phi = model.basis(rng.uniform(-180, 180, 50), rng.uniform(-90, 90, 50))
    >>> y = rng.standard_normal((24, 2, 50))
    >>> stdm.core.sample(y, phi, model.sar(), warmup=5, draws=10, lam=0.1).A.shape
    (10, 2, 2, 12)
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
