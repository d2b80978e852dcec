"""One sweep of the climate model's sampler. A chain holds its states as (M, K, T + 1)."""

import numpy as np

from stdm.model.gaps import inverse
from stdm.sampler.climate import states, updates
from stdm.sampler.climate.problem import Evolution, ZonalProblem, seasons
from stdm.sampler.engines import StateDraw
from stdm.sampler.problem import Parameters

SHORT_RECORD = 90  # months


def starting_point(problem: ZonalProblem, rng: np.random.Generator) -> tuple[Parameters, StateDraw]:
    """Different for each chain, so that R-hat means something."""
    n_months, n_fields, n_basis = problem.evidence.values.shape
    estimated = problem.model.free_blocks(n_fields).diagonal()
    persistence = np.where(estimated, rng.uniform(0.2, 0.9, n_fields), 1.0)
    tau2 = rng.uniform(0.02, 0.2, (n_fields, 1))
    model, n_covariates = problem.model, problem.covariates.shape[1]
    optional = {
        "transport": np.zeros((n_fields, 2 * model.transport, n_basis)),
        "A_earlier": np.zeros((model.lags - 1, n_fields, n_fields, n_basis)),
        "forcing": np.zeros((n_fields, n_covariates, n_basis)),
    }
    parameters = Parameters(
        A=np.repeat(np.diag(persistence)[:, :, None], n_basis, axis=2),
        tau2=tau2,
        sigma2=rng.uniform(0.5, 2, (n_fields,)),
        Q=tau2[:, :, None] * inverse(problem.sar.T @ problem.sar),
        step=np.full(n_fields, problem.usual_step),
        beta=np.zeros((n_fields, problem.X.shape[1], n_basis)),
        **{name: zeros for name, zeros in optional.items() if zeros.size},
    )
    return parameters, StateDraw(np.zeros((n_fields, n_basis, n_months + 1)))


def sweep(
    problem: ZonalProblem, parameters: Parameters, last: StateDraw, rng: np.random.Generator
) -> tuple[Parameters, StateDraw]:
    """Two passes, so that default chains mix; three for a short record, which says less."""
    alpha = last.states.transpose(2, 0, 1)
    for _ in range(3 if len(alpha) < SHORT_RECORD else 2):
        parameters, alpha = one_pass(problem, parameters, alpha, rng)
    return parameters, StateDraw(np.ascontiguousarray(alpha.transpose(1, 2, 0)))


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
    tau2, Q = parameters.tau2.copy(), np.array(parameters.Q)
    for field in fields:
        tau2[field], Q[field] = updates.draw_innovation_covariance(
            problem, shocks[:, field], tau2[field, 0], Q[field], rng
        )
    parameters = parameters._replace(tau2=tau2, sigma2=sigma2, Q=Q, beta=beta)
    if problem.model.transition != "identity":
        for field in fields:
            parameters = updates.draw_transition(problem, parameters, alpha, field, rng)
    return parameters, alpha
