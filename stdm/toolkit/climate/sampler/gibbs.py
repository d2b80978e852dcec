"""The climate model's Gibbs sampler, in plain dense algebra. For each field:

    x_t     = alpha_t + X_t beta            observed through the values in `monthly_summaries.py`,
                                            whose noise has the variance sigma2
    alpha_t = A alpha_{t-1} + N(0, Q)       Q ~ inverse Wishart, with mean tau2 (B'B)^-1

Transport, earlier lags and covariates are further terms beside A's: see `terms.py`.

X is the climatology's design matrix, and beta is what the first climatology still gets wrong at
each latitude. Fixing beta at zero would hide alpha's slowest swings, and so bias its persistence.

The states alpha are (T + 1, M, K) here, for T months, M fields and K basis functions.
"""

from typing import NamedTuple

import numpy as np

from stdm.core.gibbs import starting_transition
from stdm.models.gaussian import inverse
from stdm.models.sampler import ChainState
from stdm.toolkit.climate.sampler import states, updates
from stdm.toolkit.climate.sampler.problem import ZonalProblem, zonal_climatology
from stdm.toolkit.climate.sampler.terms import Parameters

SHORT_RECORD = 90  # months; with fewer, a sweep makes an extra pass


class ClimateSampler(NamedTuple):
    """The start and the sweep of a chain, in the form that `stdm.fit` runs."""

    problem: ZonalProblem

    def start(self, rng: np.random.Generator) -> ChainState:
        n_months, n_fields, n_basis = self.problem.summaries.values.shape
        alpha = np.zeros((n_months + 1, n_fields, n_basis))
        return _as_state(starting_point(self.problem, rng), alpha)

    def sweep(self, state: ChainState, rng: np.random.Generator) -> ChainState:
        """Make two passes, so that default-length chains mix, or three for a short record."""
        parameters = Parameters(**_zero_terms(self.problem) | state.parameters)
        alpha = state.alpha.transpose(2, 0, 1)
        for _ in range(3 if len(alpha) < SHORT_RECORD else 2):
            parameters, alpha = one_pass(self.problem, parameters, alpha, rng)
        return _as_state(parameters, alpha)


def _as_state(parameters: Parameters, alpha: np.ndarray) -> ChainState:
    """Pack a draw for the chain: alpha as (M, K, T + 1), and the parameters that are not empty."""
    named = {name: values for name, values in parameters._asdict().items() if values.size}
    return ChainState(np.ascontiguousarray(alpha.transpose(1, 2, 0)), named)


def starting_point(problem: ZonalProblem, rng: np.random.Generator) -> Parameters:
    """Draw a random start, which differs between chains so that R-hat means something."""
    _, n_fields, n_basis = problem.summaries.values.shape
    A = starting_transition(problem.model.free_blocks(n_fields), n_basis, rng)
    tau2 = rng.uniform(0.02, 0.2, (n_fields, 1))
    return Parameters(
        A=A,
        tau2=tau2,
        sigma2=rng.uniform(0.5, 2, (n_fields,)),
        Q=tau2[:, :, None] * inverse(problem.sar.T @ problem.sar),
        step=np.full(n_fields, problem.median_step),
        beta=np.zeros((n_fields, problem.X.shape[1], n_basis)),
        **_zero_terms(problem),
    )


def _zero_terms(problem: ZonalProblem) -> dict[str, np.ndarray]:
    """Return zeros for the optional terms' coefficients, empty if the model lacks them."""
    _, n_fields, n_basis = problem.summaries.values.shape
    return {
        "transport": np.zeros((n_fields, 2 * problem.model.transport, n_basis)),
        "A_earlier": np.zeros((problem.model.lags - 1, n_fields, n_fields, n_basis)),
        "forcing": np.zeros((n_fields, problem.covariates.shape[1], n_basis)),
    }


def one_pass(
    problem: ZonalProblem, parameters: Parameters, alpha: np.ndarray, rng: np.random.Generator
) -> tuple[Parameters, np.ndarray]:
    """Update the states and every parameter once."""
    fields = range(len(parameters.A))
    for field in fields:
        parameters, alpha = states.draw_field(problem, parameters, alpha, field, rng)
    evolution = problem.evolution(parameters)

    # Interweaving. Given alpha, beta can hardly move where the layer is strong, and given x it can
    # hardly move where the layer is weak. Drawing it given each in turn mixes well in both cases.
    beta = updates.draw_beta_given_alpha(problem, alpha, parameters.sigma2, rng)
    x = alpha + zonal_climatology(problem.X, beta)
    beta = updates.draw_beta_given_x(problem.X, evolution, x, rng)
    alpha = x - zonal_climatology(problem.X, beta)

    sigma2 = updates.draw_sigma2(problem, x, parameters.sigma2, rng)
    shocks = evolution.shocks(alpha)
    tau2, Q = parameters.tau2.copy(), parameters.Q.copy()
    for field in fields:
        current = shocks[:, field], tau2[field, 0], Q[field]
        tau2[field], Q[field] = updates.draw_innovation_covariance(problem, *current, rng)
    parameters = parameters._replace(tau2=tau2, sigma2=sigma2, Q=Q, beta=beta)
    if problem.model.transition != "identity":
        for field in fields:
            parameters = updates.draw_transition(problem, parameters, alpha, field, rng)
    return parameters, alpha
