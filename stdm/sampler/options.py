"""The updates that a model's options add: kappa, loadings and local variances."""

from collections.abc import Callable

import numpy as np

from stdm.model.basis import KAPPA_LIMITS
from stdm.sampler.problem import Parameters, Problem, dynamics_of
from stdm.sampler.products import difference
from stdm.sampler.updates import draw_inverse_gamma, shocks


def slice_step(log_density: Callable[[float], float], x: float, rng: np.random.Generator) -> float:
    """One step of Neal's slice sampler, shrinking from a bracket of width 2."""
    level = log_density(x) - rng.standard_exponential()
    low = x - 2 * rng.random()
    high = low + 2
    while high - low > 1e-12:
        proposal = rng.uniform(low, high)
        if log_density(proposal) > level:
            return proposal
        low, high = (proposal, high) if proposal < x else (low, proposal)
    return x


def draw_kappa(
    problem: Problem, parameters: Parameters, states: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Each layer's kappa with tau2 integrated out, since the two move together. tau2 must follow.

    Raising kappa^2 by d adds d eta to the shocks, so their sum of squares is quadratic in d.
    """
    assert parameters.kappa is not None and problem.neighbour_eigenvalues is not None
    dynamics, kappa = dynamics_of(problem, parameters), parameters.kappa.copy()
    eta = np.empty_like(states)
    difference(dynamics, states, eta)
    e = shocks(dynamics, states)
    products = e * e, e * eta, eta * eta
    sums = np.array([dynamics.weights * own.sum(axis=2) for own in products])  # (3, M, K)
    for layer in range(len(kappa)):
        own = problem.layer_of == layer
        squares = sums[:, :, own].sum(axis=2) * parameters.tau2[:, layer]
        density = _log_kappa_density(problem, layer, kappa[layer], squares)
        kappa[layer] = np.exp(slice_step(density, np.log(kappa[layer]), rng))
    return kappa


def _log_kappa_density(
    problem: Problem, layer: int, current: float, squares: np.ndarray
) -> Callable[[float], float]:
    assert problem.neighbour_eigenvalues is not None
    priors, model = problem.priors, problem.model
    eigenvalues = problem.neighbour_eigenvalues[problem.layer_of == layer]
    n_fields, n_months = len(problem.data.counts), problem.data.counts.shape[1] - 1
    shape = priors.a_tau + len(eigenvalues) * n_months / 2

    def log_density(log_kappa: float) -> float:
        kappa = np.exp(log_kappa)
        if not KAPPA_LIMITS[0] < kappa < KAPPA_LIMITS[1]:
            return -np.inf
        rise = kappa**2 - current**2
        total = squares[0] + 2 * rise * squares[1] + rise**2 * squares[2]
        return (
            n_fields * n_months * np.log(1 + kappa**2 - eigenvalues).sum()
            - shape * np.log(priors.b_tau * model.tau2_scale + total / 2).sum()
            - ((log_kappa - np.log(model.layers[layer].kappa)) / priors.log_kappa_sd) ** 2 / 2
        )

    return log_density


def draw_loadings(
    problem: Problem, parameters: Parameters, states: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Regress each field's B eta on those of the fields before it, layer by layer."""
    assert parameters.loading is not None
    dynamics = dynamics_of(problem, parameters._replace(loading=None))
    e, loading = shocks(dynamics, states), np.zeros_like(parameters.loading)
    for layer in range(loading.shape[2]):
        in_layer = problem.layer_of == layer
        own = e[:, in_layer].reshape(len(e), -1)  # (M, the layer's functions times months)
        for field in range(1, len(e)):
            weights = np.repeat(dynamics.weights[field, in_layer], e.shape[2])
            weighted = own[:field] * weights
            precision = weighted @ own[:field].T + np.eye(field) / problem.priors.loading_variance
            information = weighted @ own[field]
            noise = np.linalg.cholesky(precision) @ rng.standard_normal(field)
            loading[field, :field, layer] = np.linalg.solve(precision, information + noise)
    return loading


def draw_local_factors(
    problem: Problem, parameters: Parameters, states: np.ndarray, rng: np.random.Generator
) -> Parameters:
    """The local factors, and then a move that multiplies tau2 and divides them by one ratio.

    The shocks fix only their product, so plain Gibbs steps would crawl along that ridge. The ratio
    is proposed from the factors' prior, and accepted by tau2's.
    """
    assert parameters.local_factor is not None
    priors, dynamics, tau2 = problem.priors, dynamics_of(problem, parameters), parameters.tau2
    squares = (shocks(dynamics, states) ** 2).sum(axis=2) / tau2[:, problem.layer_of]
    shape, n_months = priors.local_shape, len(parameters.sigma2)
    factors = draw_inverse_gamma(np.array(shape + n_months / 2), shape - 1 + squares / 2, rng)

    members = np.equal.outer(problem.layer_of, np.arange(tau2.shape[1]))  # (K, L)
    ratio = rng.standard_gamma(shape * members.sum(axis=0), tau2.shape)
    ratio /= (shape - 1) / factors @ members
    scale = priors.b_tau * problem.model.tau2_scale
    log_odds = -priors.a_tau * np.log(ratio) + scale / tau2 * (1 - 1 / ratio)
    ratio = np.where(-rng.standard_exponential(tau2.shape) < log_odds, ratio, 1.0)
    return parameters._replace(tau2=tau2 * ratio, local_factor=factors / ratio[:, problem.layer_of])
