"""The Gibbs sampler of `stdm.core`, adapted to the `Sampler` interface that chains use."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stdm.core import gibbs
from stdm.core.fast.matrices import InitialPrecision, Sar, Sparse
from stdm.core.observations import Observations
from stdm.core.problem import Parameters, Prior, Problem
from stdm.models.links import Fields
from stdm.models.model import Model
from stdm.models.priors import INVERSE_GAMMA, Priors
from stdm.models.sampler import ChainState


def core_problem(
    data: Observations, model: Model, priors: Priors, fields: Fields | None = None
) -> Problem:
    """Translate a model and its priors into the core's `Problem`, with FFBS as its engine.

    The names of the `fields` are needed if a setting names one.
    """
    return Problem(data, Sar.of(model.sar()), core_prior(model, priors, fields or len(data.counts)))


def core_prior(model: Model, priors: Priors, fields: Fields) -> Prior:
    """Translate the priors into the core's `Prior`.

    It has one precision for all blocks of A. Where they differ, `block_steps.py` draws A instead.
    """
    # The core's arithmetic also takes a value for each field, shaped to match what it is added to.
    by_field: dict[str, Any] = {name: priors.by_field(name, fields) for name in INVERSE_GAMMA}
    return Prior(
        m0=priors.initial_mean(fields, model.size).reshape(-1, model.size),
        C0_inverse=InitialPrecision.from_root(priors.initial_root(fields, model.size)),
        mu0=priors.transition_mean(fields),
        V0=Sparse.of(model.transition_precision(priors.transition_lam(fields)[0, 0])),
        estimated=model.free_blocks(fields),
        a_sigma=by_field["a_sigma"][:, None],
        b_sigma=by_field["b_sigma"][:, None],
        a_tau=by_field["a_tau"],
        b_tau=by_field["b_tau"] * model.tau2_scale,
    )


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
