"""Drawing one field's states, after moving the parameters that they would hold in place.

Where the weather drowns the zonal layer, the states mostly repeat the parameters that they were
drawn from, and plain Gibbs crawls. So the slow parameters first take Metropolis steps with the
field's states, its level and trend, and its cross terms integrated out. Given everything else those
are jointly normal, which makes the integral exact.
"""

import numpy as np

from stdm.sampler.climate.normal import SeriesNormal
from stdm.sampler.climate.problem import (
    BETA_VARIANCE,
    START_VARIANCE,
    Evolution,
    ZonalProblem,
    misfit,
    pull,
    seasons,
)
from stdm.sampler.problem import Parameters


class FieldConditional:
    """One field's states, slow rows of beta and cross terms, given the rest of beta and alpha."""

    def __init__(
        self, problem: ZonalProblem, parameters: Parameters, alpha: np.ndarray, field: int
    ) -> None:
        assert parameters.beta is not None
        self.problem, self.field = problem, field
        n_times, n_fields, _ = alpha.shape
        free = problem.model.free_blocks(n_fields)[field]
        self.sources = np.flatnonzero(free & (np.arange(n_fields) != field))
        self.lagged = alpha[:-1, self.sources].reshape(n_times - 1, -1)  # (T, sources K)

        # The log density is quadratic in what is drawn, so it is expanded about zero.
        self.alpha, self.beta = alpha.copy(), parameters.beta.copy()
        self.alpha[:, field] = self.beta[field, problem.slow] = 0
        misfits = misfit(problem.evidence, seasons(problem.X, self.beta))
        self.pull = pull(problem.evidence, misfits)[:, field]
        self.squares = (misfits[:, field] ** 2).sum()

    def given(self, parameters: Parameters) -> tuple[SeriesNormal, float]:
        """That distribution, and the log posterior of the parameters with it integrated out."""
        problem, field, (n_times, _, n_basis) = self.problem, self.field, self.alpha.shape
        blocks, sigma2 = parameters.A.copy(), parameters.sigma2[field]
        blocks[field, self.sources] = 0
        evolution = Evolution.of(parameters._replace(A=blocks))
        (A, Q_inverse), own = evolution, slice(field * n_basis, (field + 1) * n_basis)

        arriving, leaving = Q_inverse[own, own], A[:, own].T @ Q_inverse @ A[:, own]
        within = problem.within[field] / sigma2
        within[0] += arriving / START_VARIANCE
        within[1:] += arriving
        within[:-1] += leaving
        between = problem.between[field] / sigma2 - A[:, own].T @ Q_inverse[:, own]
        strain = evolution.strain(self.alpha)
        normal = SeriesNormal(
            within,
            between,
            *self._coefficient_precisions(blocks[field, field], arriving, sigma2),
            self.pull / sigma2 - strain[:, field],
            self._coefficient_information(sigma2),
        )

        at_zero = (strain * self.alpha).sum() + self.squares / sigma2
        scales = problem.counts[field] * np.log(sigma2) - n_times * np.linalg.slogdet(arriving)[1]
        likelihood = normal.log_integral - (at_zero + scales) / 2
        return normal, likelihood + log_prior(problem, parameters, field)

    def _coefficient_precisions(
        self, persistence: np.ndarray, Q_inverse: np.ndarray, sigma2: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """With the states, and among themselves. beta acts on the evidence, and A on the shocks."""
        problem, count = self.problem, len(self.sources)
        on_beta = problem.slow_coupling[self.field] / sigma2
        weights = np.tile(Q_inverse, count)
        on_cross = np.zeros((len(on_beta), *weights.shape))
        on_cross[1:] = -weights * self.lagged[:, None]
        on_cross[:-1] -= persistence[:, None] * on_cross[1:]

        n_beta = on_beta.shape[2]
        corner = np.eye(n_beta + weights.shape[1]) / BETA_VARIANCE
        among_beta = np.tensordot(problem.X[:, problem.slow], on_beta, (0, 0))
        corner[:n_beta, :n_beta] += among_beta.reshape(n_beta, n_beta)
        corner[n_beta:, n_beta:] = self.lagged.T @ self.lagged * np.tile(weights, (count, 1))
        corner[n_beta:, n_beta:] += np.kron(np.eye(count), problem.cross_precision)
        return np.concatenate([on_beta, on_cross], axis=2), corner

    def _coefficient_information(self, sigma2: float) -> np.ndarray:
        problem = self.problem
        for_beta = problem.X[:, problem.slow].T @ self.pull / sigma2
        for_cross = problem.cross_precision.sum(axis=1) * problem.priors.cross_mean
        return np.concatenate([for_beta.ravel(), np.tile(for_cross, len(self.sources))])


def log_prior(problem: ZonalProblem, parameters: Parameters, field: int) -> float:
    """Of one field's parameters, in the coordinates in which the moves below are symmetric.

    Those are sigma2, log tau2, Q / tau2, log step, the mean of the own terms, and their departures
    from it over the step.
    """
    assert parameters.step is not None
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
        if proposal.sigma2[field] > 0 and problem.allows(proposal.A[field, field]):
            try:
                new_normal, new_density = conditional.given(proposal)
            except np.linalg.LinAlgError:
                continue  # so extreme that its density is lost in rounding
            if -rng.standard_exponential() < new_density - density:
                parameters, normal, density = proposal, new_normal, new_density

    alpha, beta, A = conditional.alpha, conditional.beta, parameters.A.copy()
    alpha[:, field], coefficients = normal.draw(rng)
    rows = coefficients.reshape(-1, alpha.shape[2])
    beta[field, problem.slow], A[field, conditional.sources] = np.split(rows, [len(problem.slow)])
    return parameters._replace(A=A, beta=beta), alpha


def trade_with_weather(
    problem: ZonalProblem, parameters: Parameters, field: int, size: float, rng: np.random.Generator
) -> Parameters:
    """A stronger layer and weaker weather, at a random rate near the one that cancels."""
    assert parameters.Q is not None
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
    A, step = parameters.A.copy(), np.array(parameters.step)
    A[field, field] += np.expm1(size) * (A[field, field] - A[field, field].mean())
    step[field] *= np.exp(size)
    return parameters._replace(A=A, step=step)


def _scaled(parameters: Parameters, field: int, factor: float) -> Parameters:
    assert parameters.Q is not None
    tau2, Q = parameters.tau2.copy(), parameters.Q.copy()
    tau2[field] *= factor
    Q[field] *= factor
    return parameters._replace(tau2=tau2, Q=Q)
