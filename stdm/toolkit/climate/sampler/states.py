"""Drawing one field's states, after moving the parameters that they would hold in place.

Where the weather drowns the zonal layer, the states mostly repeat the parameters that they were
drawn from, and plain Gibbs crawls. So the slow parameters first take Metropolis steps with the
field's states, its level and trend, and its outside terms (other fields and covariates) integrated
out. Given everything else those are jointly normal, which makes the integral exact.
"""

import numpy as np

from stdm.toolkit.climate.sampler import terms
from stdm.toolkit.climate.sampler.banded_normal import SeriesNormal
from stdm.toolkit.climate.sampler.problem import (
    BETA_VARIANCE,
    START_VARIANCE,
    Evolution,
    ZonalProblem,
    misfit,
    pull,
    seasons,
)
from stdm.toolkit.climate.sampler.terms import Parameters


class FieldConditional:
    """One field's states, slow rows of beta and outside terms, given the rest of beta and alpha."""

    def __init__(
        self, problem: ZonalProblem, parameters: Parameters, alpha: np.ndarray, field: int
    ) -> None:
        self.problem, self.field = problem, field
        self.outside = [term for term in problem.terms[field] if term.source != field]
        self.regressors = terms.regressors(self.outside, alpha, problem.covariates)
        self.prior_precision, self.prior_information = terms.prior(self.outside, alpha.shape[2])

        # The log density is quadratic in what is drawn, so it is expanded about zero.
        self.alpha, self.beta = alpha.copy(), parameters.beta.copy()
        self.alpha[:, field] = self.beta[field, problem.slow] = 0
        misfits = misfit(problem.evidence, seasons(problem.X, self.beta))
        self.pull = pull(problem.evidence, misfits)[:, field]
        self.squares = (misfits[:, field] ** 2).sum()

    def given(self, parameters: Parameters) -> tuple[SeriesNormal, float]:
        """That distribution, and the log posterior of the parameters with it integrated out."""
        problem, field = self.problem, self.field
        n_times, _, n_basis = self.alpha.shape
        zeros, sigma2 = np.zeros((len(self.outside), n_basis)), parameters.sigma2[field]
        without_outside = terms.with_coefficients(parameters, self.outside, zeros)
        evolution = Evolution.of(without_outside, problem)
        block = slice(field * n_basis, (field + 1) * n_basis)
        taps, Q_inverse = evolution.taps[:, :, block], evolution.Q_inverse[block, block]

        squared_shocks, strain = evolution.strain(self.alpha)
        for_beta = problem.X[:, problem.slow].T @ self.pull / sigma2
        normal = SeriesNormal(
            *self._series_precisions(taps, evolution.Q_inverse, sigma2),
            *self._coefficient_precisions(taps[:, block], Q_inverse, sigma2),
            self.pull / sigma2 - strain[:, field],
            np.concatenate([for_beta.ravel(), self.prior_information]),
        )

        at_zero = squared_shocks + self.squares / sigma2
        scales = problem.counts[field] * np.log(sigma2) - n_times * np.linalg.slogdet(Q_inverse)[1]
        likelihood = normal.log_integral - (at_zero + scales) / 2
        return normal, likelihood + log_prior(problem, parameters, field)

    def _series_precisions(
        self, taps: np.ndarray, Q_inverse: np.ndarray, sigma2: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Of each month with itself, and with the next ones. A shock links the months it reads."""
        n_times, _, n_basis = self.alpha.shape
        ahead = np.zeros((len(taps), n_times, n_basis, n_basis))
        ahead[0] = self.problem.within[self.field] / sigma2
        ahead[1] = self.problem.between[self.field] / sigma2
        ahead[0, 0] += taps[0].T @ Q_inverse @ taps[0] / START_VARIANCE
        for far in range(len(taps)):
            months = slice(1, None) if far == 0 else slice(None, -far)
            for near in range(far + 1):
                ahead[far - near, months] += taps[far].T @ Q_inverse @ taps[near]
        return ahead[0], np.concatenate(ahead[1:], axis=2)

    def _coefficient_precisions(
        self, taps: np.ndarray, Q_inverse: np.ndarray, sigma2: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """With the states, and among themselves. beta acts on the evidence, the rest on shocks."""
        problem, count = self.problem, len(self.outside)
        on_beta = problem.slow_coupling[self.field] / sigma2
        weights = np.tile(Q_inverse, count)
        on_outside = np.zeros((len(on_beta), *weights.shape))
        on_outside[1:] = -weights * self.regressors[:, None]
        for lag in range(1, len(taps)):
            on_outside[:-lag] -= taps[lag].T @ weights * self.regressors[lag - 1 :, None]

        n_beta = on_beta.shape[2]
        corner = np.eye(n_beta + weights.shape[1]) / BETA_VARIANCE
        among_beta = np.tensordot(problem.X[:, problem.slow], on_beta, (0, 0))
        corner[:n_beta, :n_beta] += among_beta.reshape(n_beta, n_beta)
        among_outside = self.regressors.T @ self.regressors * np.tile(weights, (count, 1))
        corner[n_beta:, n_beta:] = among_outside + self.prior_precision
        return np.concatenate([on_beta, on_outside], axis=2), corner


def log_prior(problem: ZonalProblem, parameters: Parameters, field: int) -> float:
    """Of one field's parameters, in the coordinates in which the moves below are symmetric.

    Those are sigma2, log tau2, Q / tau2, log step, the mean of the own terms, and their departures
    from it over the step.
    """
    priors, tau2, sigma2 = problem.priors, parameters.tau2[field, 0], parameters.sigma2[field]
    step, away = parameters.step[field], parameters.A[field, field] - priors.own_mean
    density = problem.log_step_prior(step) - away @ problem.own_precision(step) @ away / 2
    density += (len(away) - 1) * np.log(step)
    density -= priors.a_tau * np.log(tau2) + priors.b_tau * problem.model.tau2_scale / tau2
    return density - (priors.a_sigma + 1) * np.log(sigma2) - priors.b_sigma / sigma2


def draw_field(
    problem: ZonalProblem,
    parameters: Parameters,
    alpha: np.ndarray,
    field: int,
    rng: np.random.Generator,
) -> tuple[Parameters, np.ndarray]:
    conditional = FieldConditional(problem, parameters, alpha, field)
    normal, density = conditional.given(parameters)
    moves = [trade_with_weather]
    if problem.model.free_blocks(alpha.shape[1])[field, field]:
        other = trade_with_weather if rng.random() < 0.6 else stretch_persistence
        moves = [trade_with_persistence, other]
    for move in moves:
        # Nothing is tuned: the move is small or large at random.
        size = rng.normal(0, 10 ** rng.uniform(-0.6, 0.1))
        proposal = move(problem, parameters, field, size, rng)
        if proposal.sigma2[field] > 0 and problem.allows(proposal, field):
            try:
                new_normal, new_density = conditional.given(proposal)
            except np.linalg.LinAlgError:
                continue  # so extreme that its density is lost in rounding
            if -rng.standard_exponential() < new_density - density:
                parameters, normal, density = proposal, new_normal, new_density

    alpha, beta = conditional.alpha, conditional.beta
    alpha[:, field], coefficients = normal.draw(rng)
    rows = coefficients.reshape(-1, alpha.shape[2])
    beta[field, problem.slow], outside = np.split(rows, [len(problem.slow)])
    parameters = terms.with_coefficients(parameters, conditional.outside, outside)
    return parameters._replace(beta=beta), alpha


def trade_with_weather(
    problem: ZonalProblem, parameters: Parameters, field: int, size: float, rng: np.random.Generator
) -> Parameters:
    """A stronger layer and weaker weather, at a random rate near the one that cancels."""
    now = problem.evidence.now[:, field]
    information = np.tensordot(now, now, ((0, 1), (0, 1))) / len(now)
    signal_to_noise = np.median(np.linalg.eigvals(information @ parameters.Q[field]).real)
    sigma2 = parameters.sigma2.copy()
    sigma2[field] -= rng.uniform(0, 2) * signal_to_noise * np.expm1(size)
    return _scaled(parameters, field, np.exp(size))._replace(sigma2=sigma2)


def trade_with_persistence(
    problem: ZonalProblem, parameters: Parameters, field: int, size: float, rng: np.random.Generator
) -> Parameters:
    """More persistence at every latitude, and smaller innovations."""
    A = parameters.A.copy()
    A[field, field] += 0.3 * size
    return _scaled(parameters, field, np.exp(-rng.random() * size))._replace(A=A)


def stretch_persistence(
    problem: ZonalProblem, parameters: Parameters, field: int, size: float, rng: np.random.Generator
) -> Parameters:
    """Persistence that varies more with latitude, and a step to match."""
    A, step = parameters.A.copy(), parameters.step.copy()
    A[field, field] += np.expm1(size) * (A[field, field] - A[field, field].mean())
    step[field] *= np.exp(size)
    return parameters._replace(A=A, step=step)


def _scaled(parameters: Parameters, field: int, factor: float) -> Parameters:
    tau2, Q = parameters.tau2.copy(), parameters.Q.copy()
    tau2[field] *= factor
    Q[field] *= factor
    return parameters._replace(tau2=tau2, Q=Q)
