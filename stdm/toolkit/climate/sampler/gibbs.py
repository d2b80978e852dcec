"""The climate model's Gibbs sampler, in plain dense algebra. For each field:

    evidence on  x_t = alpha_t + X_t beta,  with noise of variance sigma2
    alpha_t = A alpha_{t-1} + N(0, Q)       Q ~ inverse Wishart, with mean tau2 (B'B)^-1

Transport, earlier lags and covariates are further terms beside A's: see `terms.py`.

beta is what the climatology, with design X, still gets wrong at each latitude. Taking it for zero
would hide alpha's slowest swings, and so bias its persistence. States are (T + 1, M, K) here.
"""

from typing import NamedTuple

import numpy as np

from stdm.core.gibbs import starting_transition
from stdm.models.gaussian import inverse
from stdm.models.sampler import ChainState
from stdm.toolkit.climate.sampler import states, updates
from stdm.toolkit.climate.sampler.problem import Evolution, ZonalProblem, seasons
from stdm.toolkit.climate.sampler.terms import Parameters

SHORT_RECORD = 90  # months


class ClimateSampler(NamedTuple):
    problem: ZonalProblem

    def start(self, rng: np.random.Generator) -> ChainState:
        n_months, n_fields, n_basis = self.problem.evidence.values.shape
        alpha = np.zeros((n_months + 1, n_fields, n_basis))
        return _as_state(starting_point(self.problem, rng), alpha)

    def sweep(self, state: ChainState, rng: np.random.Generator) -> ChainState:
        """Two passes, so that default chains mix; three for a short record, which says less."""
        parameters = Parameters(**_zero_terms(self.problem) | state.parameters)
        alpha = state.alpha.transpose(2, 0, 1)
        for _ in range(3 if len(alpha) < SHORT_RECORD else 2):
            parameters, alpha = one_pass(self.problem, parameters, alpha, rng)
        return _as_state(parameters, alpha)


def _as_state(parameters: Parameters, alpha: np.ndarray) -> ChainState:
    named = {name: values for name, values in parameters._asdict().items() if values.size}
    return ChainState(np.ascontiguousarray(alpha.transpose(1, 2, 0)), named)


def starting_point(problem: ZonalProblem, rng: np.random.Generator) -> Parameters:
    """Different for each chain, so that R-hat means something."""
    _, n_fields, n_basis = problem.evidence.values.shape
    A = starting_transition(problem.model.free_blocks(n_fields), n_basis, rng)
    tau2 = rng.uniform(0.02, 0.2, (n_fields, 1))
    return Parameters(
        A=A,
        tau2=tau2,
        sigma2=rng.uniform(0.5, 2, (n_fields,)),
        Q=tau2[:, :, None] * inverse(problem.sar.T @ problem.sar),
        step=np.full(n_fields, problem.usual_step),
        beta=np.zeros((n_fields, problem.X.shape[1], n_basis)),
        **_zero_terms(problem),
    )


def _zero_terms(problem: ZonalProblem) -> dict[str, np.ndarray]:
    _, n_fields, n_basis = problem.evidence.values.shape
    return {
        "transport": np.zeros((n_fields, 2 * problem.model.transport, n_basis)),
        "A_earlier": np.zeros((problem.model.lags - 1, n_fields, n_fields, n_basis)),
        "forcing": np.zeros((n_fields, problem.covariates.shape[1], n_basis)),
    }


def one_pass(
    problem: ZonalProblem, parameters: Parameters, alpha: np.ndarray, rng: np.random.Generator
) -> tuple[Parameters, np.ndarray]:
    fields = range(len(parameters.A))
    for field in fields:
        parameters, alpha = states.draw_field(problem, parameters, alpha, field, rng)
    evolution = Evolution.of(parameters, problem)

    # alpha holds beta in place where the layer is strong, and x does where it is weak. Drawing beta
    # given each in turn moves it freely in both cases.
    beta = updates.draw_beta_given_alpha(problem, alpha, parameters.sigma2, rng)
    x = alpha + seasons(problem.X, beta)
    beta = updates.draw_beta_given_x(problem.X, evolution, x, rng)
    alpha = x - seasons(problem.X, beta)

    sigma2 = updates.draw_sigma2(problem, x, parameters.sigma2, rng)
    shocks = evolution.shocks(alpha)
    tau2, Q = parameters.tau2.copy(), parameters.Q.copy()
    for field in fields:
        tau2[field], Q[field] = updates.draw_innovation_covariance(
            problem, shocks[:, field], tau2[field, 0], Q[field], rng
        )
    parameters = parameters._replace(tau2=tau2, sigma2=sigma2, Q=Q, beta=beta)
    if problem.model.transition != "identity":
        for field in fields:
            parameters = updates.draw_transition(problem, parameters, alpha, field, rng)
    return parameters, alpha
