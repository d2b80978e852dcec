"""The climate model's updates of beta, sigma2, tau2, Q, step and the transition, given the states.

`gibbs.py` gives the model, and `terms.Parameters` describes each parameter. The states alpha and
the weights x = alpha + X beta are (T + 1, M, K), for T months, M fields and K basis functions. X
has P columns. A normal distribution's information is its precision times its mean. Over-relaxation
is explained in `stdm.core.updates`.
"""

import numpy as np

from stdm.core.updates import OVER_RELAXATION, relax_inverse_gamma
from stdm.models.gaussian import Normal, inverse, slice_step
from stdm.toolkit.climate.sampler import terms
from stdm.toolkit.climate.sampler.monthly_summaries import likelihood_gradient, misfit
from stdm.toolkit.climate.sampler.problem import BETA_VARIANCE, Evolution, ZonalProblem
from stdm.toolkit.climate.sampler.terms import START_VARIANCE, Parameters


def draw_beta_given_alpha(
    problem: ZonalProblem, alpha: np.ndarray, sigma2: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draw beta (M, P, K) by regressing on X what alpha leaves of the summaries.

    The posterior precision is diagonal in the eigenvectors that the problem holds.
    """
    residuals = misfit(problem.summaries, alpha)
    gradient = likelihood_gradient(problem.summaries, residuals) / sigma2[:, None]
    information = problem.X.T @ gradient.transpose(1, 0, 2)  # (M, P, K)
    vectors = problem.beta_eigenvectors
    precisions = problem.beta_eigenvalues / sigma2[:, None] + 1 / BETA_VARIANCE
    # Rotate the noise too, so that the draw does not depend on which eigenvectors LAPACK chose.
    stacked = np.array([information, rng.standard_normal(information.shape)])
    rotated, noise = (stacked.reshape(2, len(vectors), 1, -1) @ vectors)[:, :, 0]
    drawn = rotated / precisions + noise / np.sqrt(precisions)
    return (vectors @ drawn[:, :, None]).reshape(information.shape)


def draw_beta_given_x(
    X: np.ndarray, evolution: Evolution, x: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draw beta (M, P, K) by regressing x on X, with alpha as the autoregressive errors.

    The precision is a sum of Kronecker products, time by space, one for each pair of lags.
    """
    lag_poly, _, Q_inverse = evolution
    lagged = [terms.delayed(X, lag) for lag in range(len(lag_poly))]
    in_time = np.array([a.T @ b for a in lagged for b in lagged])
    in_time[0] += np.outer(X[0], X[0]) / START_VARIANCE
    in_space = np.array([a.T @ Q_inverse @ b for a in lag_poly for b in lag_poly])
    information = np.tensordot(X, evolution.quadratic_form(x)[1], (0, 0))  # (P, M, K)
    precision = np.tensordot(in_time, in_space, (0, 0)).transpose(0, 2, 1, 3)
    precision = precision.reshape(information.size, -1)
    precision[np.diag_indices(information.size)] += 1 / BETA_VARIANCE
    drawn = Normal(precision, information.ravel()).draw(rng)
    return np.ascontiguousarray(drawn.reshape(information.shape).transpose(1, 0, 2))


def draw_sigma2(
    problem: ZonalProblem, x: np.ndarray, old: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draw sigma2 (M,): the variance of the weather's zonal part, over what its kernels implied."""
    squares = (misfit(problem.summaries, x) ** 2).sum(axis=(0, 2))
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
    """Draw one field's tau2 with Q integrated out, and then its Q, given its shocks (T + 1, K)."""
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
    unit_scale = weight * inverse(sar.T @ sar)  # the scale matrix of Q's prior, for tau2 = 1
    old_scale, scale = old_tau2 * unit_scale + scatter, tau2 * unit_scale + scatter
    return tau2, relax_inverse_wishart(df + n_times, scale, old_scale, old_Q, rng)


def relax_inverse_wishart(
    df: float, scale: np.ndarray, old_scale: np.ndarray, old: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Return an over-relaxed draw from the inverse Wishart distribution with `df` and `scale`.

    `old` is the last draw, for which the scale was `old_scale`. Its Bartlett factor has independent
    entries: normals, and roots of chi-squares on the diagonal. Each of them is over-relaxed.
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
    """Draw one field's step with its terms' coefficients integrated out, and then the coefficients.

    Both keep their old values if the prior rules out the new dynamics.
    """
    field_terms, n_basis = problem.terms[target], alpha.shape[2]
    regressors = terms.regressors(field_terms, alpha, problem.covariates)
    arrivals = terms.arrivals(field_terms, n_basis)
    weights = inverse(parameters.Q[target]) @ arrivals
    precision, information = terms.prior(field_terms, n_basis)
    precision += regressors.T @ regressors * (arrivals.T @ weights)
    information += (regressors * (alpha[1:, target] @ weights)).sum(axis=0)
    own_terms = [term.parameter == "A" and term.source == target for term in field_terms]
    is_own = np.repeat(own_terms, n_basis)
    # The own terms' prior mean is flat in latitude, so its information does not depend on the step.
    information[is_own] += problem.own_precision(1.0)[0].sum() * problem.priors.own_mean

    def conditional(log_step: float) -> Normal:
        """Return the conditional distribution of all the coefficients, given log(step)."""
        total = precision.copy()
        total[np.ix_(is_own, is_own)] += problem.own_precision(np.exp(log_step))
        return Normal(total, information)

    def log_density(log_step: float) -> float:
        return problem.log_step_prior(np.exp(log_step)) + conditional(log_step).log_integral

    old = np.log(parameters.step[target])
    new = slice_step(log_density, old, rng)
    # Over-relax the coefficients' standard normal scores, from the old conditional to the new one.
    coefficients = terms.coefficients(parameters, field_terms).ravel()
    scores = OVER_RELAXATION * conditional(old).scores(coefficients)
    scores += np.sqrt(1 - OVER_RELAXATION**2) * rng.standard_normal(len(scores))
    rows = conditional(new).at(scores).reshape(-1, n_basis)
    drawn = terms.with_coefficients(parameters, field_terms, rows)
    step = parameters.step.copy()
    step[target] = np.exp(new)
    return drawn._replace(step=step) if problem.allows(drawn, target) else parameters
