"""One Gibbs sweep."""

import numpy as np

from stdm.sampler import options, updates
from stdm.sampler.engines import Engine, StateDraw
from stdm.sampler.problem import Parameters, Problem, dynamics_of

# A and tau2 move slowly because the states hold them in place. Each new value is therefore given
# this correlation with the old one, about their conditional distribution, which it leaves intact
# (Adler's over-relaxation). Slow parameters then move 1 - rho times as fast. 0 is plain Gibbs.
OVER_RELAXATION = -0.7


def starting_point(problem: Problem, rng: np.random.Generator) -> tuple[Parameters, StateDraw]:
    """A start on the scale of the data, different for each chain so that R-hat means something."""
    model = problem.model
    n_fields, n_basis, n_times = problem.data.projected.shape
    n_layers = len(model.layers)
    scale = problem.data.squares.sum(axis=1) / problem.data.counts.sum(axis=1)
    scale = np.where(scale > 0, scale, 1.0)
    estimated = model.free_blocks(n_fields).diagonal()
    persistence = np.where(estimated, rng.uniform(0.2, 0.9, n_fields), 1.0)
    parameters = Parameters(
        A=np.repeat(np.diag(persistence)[:, :, None], n_basis, axis=2),
        tau2=scale[:, None] * rng.uniform(0.25, 2, (n_fields, n_layers)) / n_layers,
        sigma2=np.tile(scale * rng.uniform(0.1, 1, n_fields), (n_times - 1, 1)),
        local_factor=np.ones((n_fields, n_basis)) if model.local_variances else None,
        loading=np.zeros((n_fields, n_fields, n_layers)) if model.correlated else None,
        kappa=np.array([layer.kappa for layer in model.layers]) if model.estimate_kappa else None,
    )
    return parameters, StateDraw(np.zeros_like(problem.data.projected))


def sweep(
    engine: Engine, parameters: Parameters, last: StateDraw, rng: np.random.Generator
) -> tuple[Parameters, StateDraw]:
    """Draw the states, then each parameter in turn. The `last` states only start the solver."""
    problem, model, priors = engine.problem, engine.problem.model, engine.problem.priors
    drawn = engine.draw(parameters, last, rng)
    states = drawn.states  # (M, K, T + 1)

    tau2_relaxation = OVER_RELAXATION
    if model.estimate_kappa:
        parameters = parameters._replace(kappa=options.draw_kappa(problem, parameters, states, rng))
        # Kappa has moved with tau2 integrated out, so the old tau2 is no longer a valid draw.
        tau2_relaxation = 0.0

    dynamics, b_tau = dynamics_of(problem, parameters), priors.b_tau * model.tau2_scale
    shape, scale = updates.tau2_conditional(
        dynamics, states, problem.layer_of, parameters.tau2, priors.a_tau, b_tau
    )
    tau2 = updates.relax_inverse_gamma(shape, scale, parameters.tau2, tau2_relaxation, rng)

    shape, scale = updates.sigma2_conditional(problem.data, states, priors.a_sigma, priors.b_sigma)
    sigma2 = updates.draw_inverse_gamma(shape, scale, rng)
    parameters = parameters._replace(tau2=tau2, sigma2=sigma2)

    if model.local_variances:
        parameters = options.draw_local_factors(problem, parameters, states, rng)
    if model.correlated:
        loading = options.draw_loadings(problem, parameters, states, rng)
        parameters = parameters._replace(loading=loading)

    noise = rng.standard_normal(parameters.A.shape)
    A = draw_transition(problem, parameters, states, noise, OVER_RELAXATION)
    return parameters._replace(A=A), drawn


def draw_transition(
    problem: Problem, parameters: Parameters, states: np.ndarray, noise: np.ndarray, rho: float = 0
) -> np.ndarray:
    """A (M, M, K), one target at a time, from standard normal `noise` of that shape.

    Unless the fields' innovations are correlated, the targets are independent. `rho` is the
    over-relaxation.
    """
    A, dynamics = parameters.A.copy(), dynamics_of(problem, parameters)
    means = problem.priors.transition_mean(len(A))
    # So that the blend of old and fresh values below has the conditional's own variance.
    noise = noise * np.sqrt((1 + rho) / (1 - rho))
    prior_precision = problem.transition_precision
    for target, free in enumerate(problem.model.free_blocks(len(A))):
        if not free.any():
            continue
        A[target] = 0
        others = dynamics._replace(lag=np.einsum("imk,mjk->ijk", dynamics.lead, A, order="C"))
        sources = np.flatnonzero(free)
        own_noise = noise[target, free].T.copy()  # (K, sources)
        fresh = updates.draw_transition_row(
            others, states, target, sources, means[target], prior_precision, own_noise
        )
        A[target, free] = rho * parameters.A[target, free] + (1 - rho) * fresh.T
    return A
