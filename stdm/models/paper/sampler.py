"""The Gibbs sampler of `stdm.core`, adapted to the `Sampler` interface that chains use."""

from dataclasses import dataclass

import numpy as np

from stdm.core import gibbs
from stdm.core.fast.matrices import InitialPrecision, Sar, Sparse
from stdm.core.observations import Observations
from stdm.core.problem import Parameters, Prior, Problem
from stdm.models.model import Model
from stdm.models.priors import Priors
from stdm.models.sampler import ChainState


def core_problem(data: Observations, model: Model, priors: Priors) -> Problem:
    """Translate a model and its priors into the core's `Problem`, with FFBS as its engine."""
    n_fields = len(data.counts)
    prior = Prior(
        m0=priors.initial_mean(n_fields, model.size).reshape(n_fields, -1),
        C0_inverse=InitialPrecision.from_root(priors.initial_root(n_fields, model.size)),
        mu0=priors.transition_mean(n_fields),
        V0=Sparse.of(model.transition_precision(priors.lam)),
        estimated=model.free_blocks(n_fields),
        a_sigma=priors.a_sigma,
        b_sigma=priors.b_sigma,
        a_tau=priors.a_tau,
        b_tau=priors.b_tau * model.tau2_scale,
    )
    return Problem(data, Sar.of(model.sar()), prior)


@dataclass
class CoreSampler:
    """The core's sampler, for a model with one layer and no options."""

    problem: Problem

    def start(self, rng: np.random.Generator) -> ChainState:
        return _as_state(gibbs.starting_point(self.problem, rng))

    def sweep(self, state: ChainState, rng: np.random.Generator) -> ChainState:
        alpha, draw, cache = state
        current = Parameters(alpha, draw["A"], draw["tau2"][:, 0], draw["sigma2"], cache)
        return _as_state(gibbs.sweep(self.problem, current, rng))


def _as_state(current: Parameters) -> ChainState:
    """Convert the core's parameters to a `ChainState`, in which tau2 has an axis over layers."""
    alpha, A, tau2, sigma2, solver_cache = current
    return ChainState(alpha, {"A": A, "tau2": tau2[:, None], "sigma2": sigma2}, solver_cache)
