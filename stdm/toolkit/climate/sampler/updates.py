"""The climate model's updates of beta, sigma2, tau2, Q, step and terms, given the states."""

import numpy as np

from stdm.core.updates import OVER_RELAXATION, relax_inverse_gamma
from stdm.models.gaussian import Normal, inverse, slice_step
from stdm.toolkit.climate.sampler import terms
from stdm.toolkit.climate.sampler.problem import (
    BETA_VARIANCE,
    START_VARIANCE,
    Evolution,
    ZonalProblem,
    misfit,
    pull,
)
from stdm.toolkit.climate.sampler.terms import Parameters


def draw_beta_given_alpha(
    problem: ZonalProblem, alpha: np.ndarray, sigma2: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """A regression of the evidence on X, whose coefficients are independent along eigenvectors."""
    gradient = pull(problem.evidence, misfit(problem.evidence, alpha)) / sigma2[:, None]
    information = problem.X.T @ gradient.transpose(1, 0, 2)  # (M, P, K)
    vectors = problem.beta_eigenvectors
    precisions = problem.beta_eigenvalues / sigma2[:, None] + 1 / BETA_VARIANCE
    # The noise is turned too, so that the draw does not depend on which eigenvectors LAPACK chose.
    both = np.array([information, rng.standard_normal(information.shape)])
    turned, noise = (both.reshape(2, len(vectors), 1, -1) @ vectors)[:, :, 0]
    drawn = turned / precisions + noise / np.sqrt(precisions)
    return (vectors @ drawn[:, :, None]).reshape(information.shape)


def draw_beta_given_x(
    X: np.ndarray, evolution: Evolution, x: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """A regression of x on X with autoregressive errors, whose precision is Kronecker terms."""
    taps, _, Q_inverse = evolution
    lagged = [terms.delayed(X, lag) for lag in range(len(taps))]
    in_time = np.array([left.T @ right for left in lagged for right in lagged])
    in_time[0] += np.outer(X[0], X[0]) / START_VARIANCE
    in_space = np.array([left.T @ Q_inverse @ right for left in taps for right in taps])
    information = np.tensordot(X, evolution.strain(x)[1], (0, 0))  # (P, M, K)
    precision = np.tensordot(in_time, in_space, (0, 0)).transpose(0, 2, 1, 3)
    precision = precision.reshape(information.size, -1)
    precision[np.diag_indices(information.size)] += 1 / BETA_VARIANCE
    drawn = Normal(precision, information.ravel()).draw(rng)
    return np.ascontiguousarray(drawn.reshape(information.shape).transpose(1, 0, 2))


def draw_sigma2(
    problem: ZonalProblem, x: np.ndarray, old: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """(M,) how many times stronger the weather's zonal part is than its kernels implied."""
    squares = (misfit(problem.evidence, x) ** 2).sum(axis=(0, 2))
    shape = problem.priors.a_sigma + problem.counts / 2
    scale = problem.priors.b_sigma + squares / 2
    return relax_inverse_gamma(shape, scale, old, OVER_RELAXATION, rng)


def draw_innovation_covariance(
    problem: ZonalProblem,
    shocks: np.ndarray,
    old_tau2: float,
    old_Q: np.ndarray,
    rng: np.random.Generator,
) -> tuple[float, np.ndarray]:
    """From one field's shocks (T + 1, K): tau2 with Q integrated out, and then Q."""
    n_times, n_basis = shocks.shape
    sar, weight = problem.sar, problem.prior_months
    df, scatter = weight + n_basis + 1, shocks.T @ shocks
    eigenvalues = np.linalg.eigvalsh(sar @ scatter @ sar.T).clip(min=0)
    a_tau, b_tau = problem.priors.a_tau, problem.priors.b_tau * problem.model.tau2_scale

    def log_density(log_tau2: float) -> float:
        log_determinant = np.log(weight * np.exp(log_tau2) + eigenvalues).sum()
        likelihood = (df * n_basis * log_tau2 - (df + n_times) * log_determinant) / 2
        return likelihood - a_tau * log_tau2 - b_tau / np.exp(log_tau2)

    tau2 = np.exp(slice_step(log_density, np.log(old_tau2), rng))
    shape = weight * inverse(sar.T @ sar)
    old_scale, scale = old_tau2 * shape + scatter, tau2 * shape + scatter
    return tau2, relax_inverse_wishart(df + n_times, scale, old_scale, old_Q, rng)


def relax_inverse_wishart(
    df: float, scale: np.ndarray, old_scale: np.ndarray, old: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """An over-relaxed draw, from an `old` one that had the `old_scale`.

    Bartlett's factor of a draw holds independent normals, and roots of chi-squares on its diagonal.
    """
    old_root, rho = np.linalg.cholesky(old_scale), OVER_RELAXATION
    old_factor = np.linalg.cholesky(old_root.T @ inverse(old) @ old_root)
    factor = np.tril(rho * old_factor + np.sqrt(1 - rho**2) * rng.standard_normal(old.shape), -1)
    shapes, halves = (df - np.arange(len(old))) / 2, np.full(len(old), 0.5)
    diagonal = relax_inverse_gamma(shapes, halves, old_factor.diagonal() ** -2, rho, rng) ** -0.5
    root = np.linalg.solve(factor + np.diag(diagonal), np.linalg.cholesky(scale).T)
    return root.T @ root


def draw_transition(
    problem: ZonalProblem,
    parameters: Parameters,
    alpha: np.ndarray,
    target: int,
    rng: np.random.Generator,
) -> Parameters:
    """A target's regression on its terms: its step with them integrated out, and then them."""
    chosen, n_basis = problem.terms[target], alpha.shape[2]
    regressors = terms.regressors(chosen, alpha, problem.covariates)
    arrivals = terms.arrivals(chosen, n_basis)
    weights = inverse(parameters.Q[target]) @ arrivals
    precision, information = terms.prior(chosen, n_basis)
    precision += regressors.T @ regressors * (arrivals.T @ weights)
    information += (regressors * (alpha[1:, target] @ weights)).sum(axis=0)
    is_own = np.repeat(
        [term.parameter == "A" and term.source == target for term in chosen], n_basis
    )
    information[is_own] += problem.own_precision(1.0)[0].sum() * problem.priors.own_mean

    def given(log_step: float) -> Normal:
        total = precision.copy()
        total[np.ix_(is_own, is_own)] += problem.own_precision(np.exp(log_step))
        return Normal(total, information)

    def log_density(log_step: float) -> float:
        return problem.log_step_prior(np.exp(log_step)) + given(log_step).log_integral

    old = np.log(parameters.step[target])
    new = slice_step(log_density, old, rng)
    scores = OVER_RELAXATION * given(old).scores(terms.coefficients(parameters, chosen).ravel())
    scores += np.sqrt(1 - OVER_RELAXATION**2) * rng.standard_normal(len(scores))
    drawn = terms.with_coefficients(parameters, chosen, given(new).at(scores).reshape(-1, n_basis))
    step = parameters.step.copy()
    step[target] = np.exp(new)
    return drawn._replace(step=step) if problem.allows(drawn, target) else parameters
