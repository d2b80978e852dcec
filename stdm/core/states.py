"""Step 4 of Appendix A: the states alpha_0, ..., alpha_T together, given everything else.

By equation 8 their log density is -alpha' P alpha / 2 + alpha' h, so they are N(P^-1 h, P^-1).
Each month touches only its neighbours, which makes the precision P block tridiagonal:

    P_00 = C0^-1 + A' Q^-1 A                                 h_0 = C0^-1 m0
    P_tt = Q^-1 + A' Q^-1 A + Phi'Phi / sigma2_t             h_t = Phi'y_t / sigma2_t
    P_{t,t-1} = -Q^-1 A

The last month has no A' Q^-1 A. The terms in Phi count each field's observed sites alone.
"""

import numpy as np

from stdm.core import cg, ffbs
from stdm.core.checks import InputError
from stdm.core.fast.matrices import Dynamics, InnovationPrecision, Precision
from stdm.core.problem import Parameters, Problem


def state_conditional(
    problem: Problem, Q_inverse: InnovationPrecision, A: np.ndarray, sigma2: np.ndarray
) -> tuple[Precision, np.ndarray]:
    """Step 4's P, as the parts that it is made of, and h. `weights` are equation 5's V_t^-1."""
    data, prior = problem.data, problem.prior
    weights = np.zeros_like(data.counts)  # (M, T + 1) 1 / sigma2, or 0 with nothing observed
    weights[:, 1:] = np.where(data.counts[:, 1:] > 0, 1 / sigma2.T, 0)
    h = data.projected * weights[:, None, :]
    h[:, :, 0] = prior.C0_inverse.times(prior.m0)
    return Precision(prior.C0_inverse, Dynamics.of(A, Q_inverse), data.grams, weights), h


def draw_states(
    problem: Problem, Q_inverse: InnovationPrecision, current: Parameters, rng: np.random.Generator
) -> tuple[np.ndarray, cg.Memory]:
    """Step 4, by either engine. The current alpha is only the solver's first guess."""
    P, h = state_conditional(problem, Q_inverse, current.A, current.sigma2)
    if problem.solver is None:
        return ffbs.draw(P, h, rng.standard_normal(h.shape)), current.memory

    perturbed = h + cg.perturbation(P, problem.solver, rng.standard_normal((2, *h.shape)))
    alpha, memory = cg.solve(P, perturbed, problem.solver, current.alpha, current.memory)
    if not memory.failures:
        return alpha, memory
    if not problem.solver.ffbs_fits:  # only `stdm.fit` sets that, and has the options named here
        raise InputError(
            f"Conjugate gradients did not converge in {memory.iterations} iterations, and there "
            "is too little memory for FFBS to take over. Raise max_cg_iterations, or lower the "
            "level or jobs."
        )
    # FFBS without noise solves the same system. Fresh noise would keep only the draws that are
    # easy to solve for, and so bias the chain.
    return ffbs.draw(P, perturbed, np.zeros_like(h)), memory
