"""The draw of one field's states, after Metropolis steps for the parameters that mix slowly.

Where the weather drowns the zonal layer, the states mostly repeat the parameters that they were
drawn from, and plain Gibbs sampling crawls. So sigma2, tau2, Q, step and the own terms of A first
take Metropolis steps with three things integrated out: the field's states, its rows of beta for the
level and trend, and the coefficients of its exogenous terms (other fields and covariates). Given
everything else those three are jointly normal, which makes the integral exact.

`gibbs.py` gives the model. The states alpha are (T + 1, M, K), for T months, M fields and K basis
functions.
"""

import numpy as np

from stdm.toolkit.climate.sampler import terms
from stdm.toolkit.climate.sampler.banded_normal import SeriesNormal
from stdm.toolkit.climate.sampler.monthly_summaries import likelihood_gradient, misfit
from stdm.toolkit.climate.sampler.problem import BETA_VARIANCE, ZonalProblem, zonal_climatology
from stdm.toolkit.climate.sampler.terms import START_VARIANCE, Parameters


class FieldConditional:
    """The joint normal distribution of one field's states, nonseasonal beta and exogenous terms.

    It is conditional on the other fields' states, and on the rest of beta.
    """

    def __init__(
        self, problem: ZonalProblem, parameters: Parameters, alpha: np.ndarray, field: int
    ) -> None:
        self.problem, self.field = problem, field
        self.exogenous = [term for term in problem.terms[field] if term.source != field]
        self.regressors = terms.regressors(self.exogenous, alpha, problem.covariates)
        self.prior_precision, self.prior_information = terms.prior(self.exogenous, alpha.shape[2])

        # The log density is quadratic in what is drawn, so it is expanded about zero.
        self.alpha, self.beta = alpha.copy(), parameters.beta.copy()
        self.alpha[:, field] = self.beta[field, problem.nonseasonal] = 0
        residuals = misfit(problem.summaries, zonal_climatology(problem.X, self.beta))
        self.gradient = likelihood_gradient(problem.summaries, residuals)[:, field]
        self.squares = (residuals[:, field] ** 2).sum()

    def given(self, parameters: Parameters) -> tuple[SeriesNormal, float]:
        """Return the normal distribution for these parameters, and their log marginal posterior."""
        problem, field = self.problem, self.field
        n_times, _, n_basis = self.alpha.shape
        zeros, sigma2 = np.zeros((len(self.exogenous), n_basis)), parameters.sigma2[field]
        # The exogenous terms are among what is drawn, so here they are zero.
        evolution = problem.evolution(terms.with_coefficients(parameters, self.exogenous, zeros))
        block = slice(field * n_basis, (field + 1) * n_basis)
        lag_poly, Q_inverse = evolution.lag_poly[:, :, block], evolution.Q_inverse[block, block]

        squared_shocks, shock_gradient = evolution.quadratic_form(self.alpha)
        beta_information = problem.X[:, problem.nonseasonal].T @ self.gradient / sigma2
        series_information = self.gradient / sigma2 - shock_gradient[:, field]
        information = series_information, beta_information, self.prior_information
        band = self._band(lag_poly, evolution.Q_inverse, sigma2)
        coupling, corner = self._coefficient_precisions(lag_poly[:, block], Q_inverse, sigma2)
        normal = SeriesNormal(band, coupling, corner, np.concatenate(information, axis=None))

        squares_at_zero = squared_shocks + self.squares / sigma2
        log_det = problem.counts[field] * np.log(sigma2) - n_times * np.linalg.slogdet(Q_inverse)[1]
        log_likelihood = normal.log_integral - (squares_at_zero + log_det) / 2
        return normal, log_likelihood + log_prior(problem, parameters, field)

    def _band(self, lag_poly: np.ndarray, Q_inverse: np.ndarray, sigma2: float) -> np.ndarray:
        """Return the states' precision blocks: the `band` of `SeriesNormal`.

        `lag_poly` (lags + 1, M K, K) takes this field's states to the innovations of every field.
        """
        n_times, _, n_basis = self.alpha.shape
        blocks = np.zeros((len(lag_poly), n_times, n_basis, n_basis))  # [n, t] links t with t + n
        blocks[:2] = self.problem.band[self.field] / sigma2
        blocks[0, 0] += lag_poly[0].T @ Q_inverse @ lag_poly[0] / START_VARIANCE
        for far in range(len(lag_poly)):  # an innovation links the months at each pair of its lags
            months = slice(1, None) if far == 0 else slice(None, -far)
            for near in range(far + 1):
                blocks[far - near, months] += lag_poly[far].T @ Q_inverse @ lag_poly[near]
        return np.concatenate(blocks, axis=2)

    def _coefficient_precisions(
        self, lag_poly: np.ndarray, Q_inverse: np.ndarray, sigma2: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the coefficients' precision blocks: `coupling` and `corner` of `SeriesNormal`.

        beta comes first, and enters through the summaries. The exogenous terms enter through this
        field's innovations, so `lag_poly` and `Q_inverse` are only its (K, K) blocks.
        """
        problem, n_terms = self.problem, len(self.exogenous)
        beta_coupling = problem.coupling[self.field] / sigma2
        weights = np.tile(Q_inverse, n_terms)
        term_coupling = np.zeros((len(beta_coupling), *weights.shape))
        term_coupling[1:] = -weights * self.regressors[:, None]
        for lag in range(1, len(lag_poly)):
            term_coupling[:-lag] -= lag_poly[lag].T @ weights * self.regressors[lag - 1 :, None]

        n_beta = beta_coupling.shape[2]
        corner = np.eye(n_beta + weights.shape[1]) / BETA_VARIANCE
        beta_precision = np.tensordot(problem.X[:, problem.nonseasonal], beta_coupling, (0, 0))
        corner[:n_beta, :n_beta] += beta_precision.reshape(n_beta, n_beta)
        term_precision = self.regressors.T @ self.regressors * np.tile(weights, (n_terms, 1))
        corner[n_beta:, n_beta:] = term_precision + self.prior_precision
        return np.concatenate([beta_coupling, term_coupling], axis=2), corner


def log_prior(problem: ZonalProblem, parameters: Parameters, field: int) -> float:
    """Return the log prior of the parameters of one field that the Metropolis steps change.

    It is a density in the coordinates in which the proposals are symmetric: sigma2, log tau2,
    Q / tau2, log step, the mean of the own terms, and their departures from that mean over step.
    """
    priors, tau2, sigma2 = problem.priors, parameters.tau2[field, 0], parameters.sigma2[field]
    step, offset = parameters.step[field], parameters.A[field, field] - priors.own_mean
    density = problem.log_step_prior(step) - offset @ problem.own_precision(step) @ offset / 2
    density += (len(offset) - 1) * np.log(step)  # the Jacobian of dividing the departures by step
    density -= priors.a_tau * np.log(tau2) + priors.b_tau * problem.model.tau2_scale / tau2
    return density - (priors.a_sigma + 1) * np.log(sigma2) - priors.b_sigma / sigma2


def draw_field(
    problem: ZonalProblem,
    parameters: Parameters,
    alpha: np.ndarray,
    field: int,
    rng: np.random.Generator,
) -> tuple[Parameters, np.ndarray]:
    """Take the Metropolis steps for one field, and then draw what they had integrated out."""
    conditional = FieldConditional(problem, parameters, alpha, field)
    normal, density = conditional.given(parameters)
    moves = [trade_with_weather]
    if problem.model.free_blocks(alpha.shape[1])[field, field]:
        second = trade_with_weather if rng.random() < 0.6 else stretch_persistence
        moves = [trade_with_persistence, second]
    for move in moves:
        # The proposals are not tuned. Instead their sd is random, from 0.25 to 1.26.
        size = rng.normal(0, 10 ** rng.uniform(-0.6, 0.1))
        proposal = move(problem, parameters, field, size, rng)
        if proposal.sigma2[field] > 0 and problem.allows(proposal, field):
            try:
                new_normal, new_density = conditional.given(proposal)
            except np.linalg.LinAlgError:
                continue  # reject a proposal so extreme that its density is lost in rounding
            if -rng.standard_exponential() < new_density - density:  # the left is log(uniform)
                parameters, normal, density = proposal, new_normal, new_density

    alpha, beta = conditional.alpha, conditional.beta
    alpha[:, field], coefficients = normal.draw(rng)
    rows = coefficients.reshape(-1, alpha.shape[2])
    beta[field, problem.nonseasonal], exogenous = np.split(rows, [len(problem.nonseasonal)])
    parameters = terms.with_coefficients(parameters, conditional.exogenous, exogenous)
    return parameters._replace(beta=beta), alpha


def trade_with_weather(
    problem: ZonalProblem, parameters: Parameters, field: int, size: float, rng: np.random.Generator
) -> Parameters:
    """Propose tau2 and Q times exp(size), and a change in sigma2 in the opposite direction.

    That change is random, around the one that would keep the summaries' variance the same.
    """
    H = problem.summaries.H_now[:, field]
    information = np.tensordot(H, H, ((0, 1), (0, 1))) / len(H)
    signal_to_noise = np.median(np.linalg.eigvals(information @ parameters.Q[field]).real)
    sigma2 = parameters.sigma2.copy()
    sigma2[field] -= rng.uniform(0, 2) * signal_to_noise * np.expm1(size)
    return _scale_innovations(parameters, field, np.exp(size))._replace(sigma2=sigma2)


def trade_with_persistence(
    problem: ZonalProblem, parameters: Parameters, field: int, size: float, rng: np.random.Generator
) -> Parameters:
    """Propose more persistence at every latitude and smaller innovations, or else the reverse."""
    A = parameters.A.copy()
    A[field, field] += 0.3 * size
    return _scale_innovations(parameters, field, np.exp(-rng.random() * size))._replace(A=A)


def stretch_persistence(
    problem: ZonalProblem, parameters: Parameters, field: int, size: float, rng: np.random.Generator
) -> Parameters:
    """Propose to multiply step, and the own terms' departures from their mean, by exp(size)."""
    A, step = parameters.A.copy(), parameters.step.copy()
    A[field, field] += np.expm1(size) * (A[field, field] - A[field, field].mean())
    step[field] *= np.exp(size)
    return parameters._replace(A=A, step=step)


def _scale_innovations(parameters: Parameters, field: int, factor: float) -> Parameters:
    """Return the parameters with one field's tau2 and Q multiplied by `factor`."""
    tau2, Q = parameters.tau2.copy(), parameters.Q.copy()
    tau2[field] *= factor
    Q[field] *= factor
    return parameters._replace(tau2=tau2, Q=Q)
