"""A tiny climate model written out longhand: the independent answer for its sampler's tests."""

import numpy as np
from dense import lag_matrices
from scipy import linalg, stats

from stdm import Model, Priors, ZonalLayer
from stdm.toolkit.climate.climatology import design_matrix
from stdm.toolkit.climate.sampler import gibbs, problem
from stdm.toolkit.climate.sampler.monthly_summaries import Summaries

PRIORS = Priors(a_sigma=5, b_sigma=4, a_tau=5, b_tau=4, lam=0.4, own_mean=0.5, cross_mean=0.1)
MONTHS, K = 14, 3


OPTIONS = {
    "plain": {},
    "transport": {"transport": 1},
    "lags": {"lags": 3},
    "covariates": {"covariates": 2},
    "all": {"transport": 2, "lags": 2, "covariates": 1},
}


def small_model(transition="full", **options):
    small = {"layers": [ZonalLayer(K)], "transition_step": 0.3, "tau2_scale": 0.5}
    if options.get("transport"):  # or few draws from the prior would be stable
        small["transition_step"] = 0.05
    return Model.climate(transition, **small, **options)


def small_problem(rng, transition="full", covariates=0, **options):
    """Two fields, with an empty month and a pattern that another month cannot see."""
    now = np.eye(K) + 0.3 * rng.standard_normal((2, MONTHS, K, K))
    before = 0.3 * rng.standard_normal(now.shape)
    now[0, 3] = before[0, 3] = now[1, 5, 0] = before[1, 5, 0] = 0
    values = rng.standard_normal((2, MONTHS, K)) * now.any(axis=3)
    X = design_matrix(np.arange(-1, MONTHS), MONTHS, trend=True)
    evidence = list(map(Summaries, values, now, before))
    indices, model = (
        3 * rng.standard_normal((MONTHS, covariates)),
        small_model(transition, **options),
    )
    return problem.build_zonal_problem(evidence, X, indices, model, PRIORS)


def term_priors(case, step):
    """{(parameter, place): (mean, covariance)}, as the docs state them."""
    model, found = case.model, {}
    steps = np.diff(np.eye(K), axis=0)

    def smooth(level, step):
        return linalg.inv(np.eye(K) / (level * K) + steps.T @ steps / step**2)

    small, rough = (smooth(PRIORS.lam / 10, n * model.transition_step) for n in (1, 4))
    for target, source in np.argwhere(model.free_blocks(2)).tolist():
        own = PRIORS.own_mean, smooth(PRIORS.lam, step[target])
        found["A", (target, source)] = own if target == source else (PRIORS.cross_mean, small)
        found |= {("A_earlier", (n, target, source)): (0, small) for n in range(model.lags - 1)}
    for name, count in (("transport", 2 * model.transport), ("forcing", case.covariates.shape[1])):
        found |= {(name, place): (0, rough) for place in np.ndindex(2, count)}
    return found


def expected_states(case, parameters, earlier):
    """Of the next month (2 K,), given the flat states so far."""
    matrices = lag_matrices(parameters.A, parameters.transport, parameters.A_earlier)
    expected = sum(matrix @ states for matrix, states in zip(matrices, earlier[::-1], strict=False))
    if parameters.forcing.size:
        expected += np.einsum(
            "c,mck->mk", case.covariates[len(earlier) - 1], parameters.forcing
        ).ravel()
    return expected


def innovations(case, parameters, alpha):
    flat = alpha.reshape(len(alpha), -1)
    return flat[1:] - [expected_states(case, parameters, flat[:n]) for n in range(1, len(flat))]


def is_allowed(parameters):
    """By the roots of each field's own dynamics."""
    matrices = lag_matrices(parameters.A, parameters.transport, parameters.A_earlier)
    for own in (slice(K), slice(K, None)):
        whole = np.eye(len(matrices) * K, k=-K)
        whole[:K] = np.hstack(matrices[:, own, own])
        if abs(np.linalg.eigvals(whole)).max() >= 1 + 5 / (MONTHS + 1):
            return False
    return True


def from_prior(case, rng):
    parameters = gibbs.starting_point(case, rng)
    while True:
        step = rng.lognormal(np.log(case.median_step), problem.LOG_STEP_SD, 2)
        for (name, place), (mean, covariance) in term_priors(case, step).items():
            getattr(parameters, name)[place] = mean + rng.standard_normal(K) @ linalg.cholesky(
                covariance
            )
        if is_allowed(parameters):
            break
    tau2 = PRIORS.b_tau * case.model.tau2_scale / rng.gamma(PRIORS.a_tau, size=(2, 1))
    scale = case.prior_months * linalg.inv(case.sar.T @ case.sar)
    df = case.prior_months + K + 1
    Q = np.array([stats.invwishart.rvs(df, own * scale, random_state=rng) for own in tau2])
    beta = rng.normal(0, problem.BETA_VARIANCE**0.5, (2, case.X.shape[1], K))
    sigma2 = PRIORS.b_sigma / rng.gamma(PRIORS.a_sigma, size=2)
    shocks = rng.standard_normal((MONTHS + 1, 2 * K)) @ linalg.cholesky(linalg.block_diag(*Q))
    path = [shocks[0] * problem.START_VARIANCE**0.5]
    for shock in shocks[1:]:
        path.append(expected_states(case, parameters, path) + shock)
    parameters = parameters._replace(tau2=tau2, sigma2=sigma2, Q=Q, step=step, beta=beta)
    return parameters, np.reshape(path, (-1, 2, K))


def expected_evidence(case, parameters, alpha):
    x = alpha + np.einsum("tp,mpk->tmk", case.X, parameters.beta)
    _, now, before = case.summaries
    return np.einsum("tmik,tmk->tmi", now, x[1:]) + np.einsum("tmik,tmk->tmi", before, x[:-1])


def with_new_data(case, parameters, alpha, rng):
    noise = rng.standard_normal(alpha[1:].shape) * case.summaries.H_now.any(axis=3)
    values = expected_evidence(case, parameters, alpha) + parameters.sigma2[:, None] ** 0.5 * noise
    return case._replace(summaries=case.summaries._replace(values=values))


def joint_log_density(case, parameters, alpha):
    """Of everything, written out with scipy. In the coordinates of `states.log_prior`."""
    Q, flat = linalg.block_diag(*parameters.Q), alpha.reshape(-1, 6)
    total = stats.multivariate_normal.logpdf(innovations(case, parameters, alpha), cov=Q).sum()
    total += stats.multivariate_normal.logpdf(flat[0], cov=problem.START_VARIANCE * Q)
    misfit = case.summaries.values - expected_evidence(case, parameters, alpha)
    noise = stats.norm.logpdf(misfit, scale=parameters.sigma2[:, None] ** 0.5)
    total += noise[case.summaries.H_now.any(axis=3)].sum()
    total += stats.norm.logpdf(parameters.beta, scale=problem.BETA_VARIANCE**0.5).sum()
    for (name, place), (mean, covariance) in term_priors(case, parameters.step).items():
        away = getattr(parameters, name)[place] - mean
        total += stats.multivariate_normal.logpdf(away, cov=covariance)
    log_step = np.log(parameters.step)
    total += stats.norm.logpdf(log_step, np.log(case.median_step), problem.LOG_STEP_SD).sum()
    total += (K - 1) * log_step.sum()
    total += stats.invgamma.logpdf(parameters.sigma2, PRIORS.a_sigma, scale=PRIORS.b_sigma).sum()
    tau2, scale = parameters.tau2, PRIORS.b_tau * case.model.tau2_scale
    return total + (stats.invgamma.logpdf(tau2, PRIORS.a_tau, scale=scale) + np.log(tau2)).sum()
