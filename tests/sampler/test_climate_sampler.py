"""The climate model's sampler against dense algebra, and Geweke's test of its whole sweep."""

import numpy as np
import pytest
from dense import block_matrix
from scipy import linalg, stats

from stdm import Model, Priors, ZonalLayer
from stdm.model.climatology import design
from stdm.model.weather import Weather
from stdm.sampler.climate import gibbs, problem, states, updates
from stdm.sampler.climate.evidence import Evidence, gather_evidence
from stdm.sampler.problem import Parameters

PRIORS = Priors(a_sigma=5, b_sigma=4, a_tau=5, b_tau=4, lam=0.4, own_mean=0.5, cross_mean=0.1)
MONTHS, K = 14, 3
REPLICATES, SWEEPS, LIMIT = 300, 3, 4


def small_model(transition="full"):
    return Model.climate(transition, layers=[ZonalLayer(K)], transition_step=0.3, tau2_scale=0.5)


def small_problem(rng, transition="full"):
    """Two fields, with an empty month and a pattern that another month cannot see."""
    now = np.eye(K) + 0.3 * rng.standard_normal((2, MONTHS, K, K))
    before = 0.3 * rng.standard_normal(now.shape)
    now[0, 3] = before[0, 3] = now[1, 5, 0] = before[1, 5, 0] = 0
    values = rng.standard_normal((2, MONTHS, K)) * now.any(axis=3)
    X = design(np.arange(-1, MONTHS), MONTHS, trend=True)
    evidence = list(map(Evidence, values, now, before))
    return problem.build_zonal_problem(evidence, X, small_model(transition), PRIORS)


def from_prior(case, rng):
    free, A = case.model.free_blocks(2), np.repeat(np.eye(2)[:, :, None], K, axis=2)
    step = np.full(2, case.usual_step)
    for target, source in np.argwhere(free):
        if target != source:
            mean, precision = np.full(K, PRIORS.cross_mean), case.cross_precision
            A[target, source] = rng.multivariate_normal(mean, linalg.inv(precision))
        while target == source:
            step[target] = rng.lognormal(np.log(case.usual_step), problem.LOG_STEP_SD)
            mean, precision = np.full(K, PRIORS.own_mean), case.own_precision(step[target])
            A[target, source] = rng.multivariate_normal(mean, linalg.inv(precision))
            if abs(A[target, source]).max() < 1 + 5 / (MONTHS + 1):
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
        path.append(block_matrix(A) @ path[-1] + shock)
    return Parameters(A, tau2, sigma2, Q=Q, step=step, beta=beta), np.reshape(path, (-1, 2, K))


def expected_evidence(case, parameters, alpha):
    x = alpha + np.einsum("tp,mpk->tmk", case.X, parameters.beta)
    _, now, before = case.evidence
    return np.einsum("tmik,tmk->tmi", now, x[1:]) + np.einsum("tmik,tmk->tmi", before, x[:-1])


def with_new_data(case, parameters, alpha, rng):
    noise = rng.standard_normal(alpha[1:].shape) * case.evidence.now.any(axis=3)
    values = expected_evidence(case, parameters, alpha) + parameters.sigma2[:, None] ** 0.5 * noise
    return case._replace(evidence=case.evidence._replace(values=values))


def statistics(case, parameters, alpha):
    A, tau2, sigma2, *_, Q, _, beta = parameters
    flat, root = alpha.reshape(len(alpha), -1), np.linalg.cholesky(linalg.block_diag(*Q))
    misfit = case.evidence.values - expected_evidence(case, parameters, alpha)
    own, cross = A[[0, 1], [0, 1]], A[[0, 1], [1, 0]]
    found = {
        "shocks": np.mean(np.linalg.solve(root, (flat[1:] - flat[:-1] @ block_matrix(A).T).T) ** 2),
        "start": np.mean(np.linalg.solve(root, flat[0]) ** 2),
        "misfit": np.mean(misfit**2 / sigma2[:, None]),
        "states": np.log(np.mean(flat**2)),
        "A steps": np.mean(np.diff(A) ** 2),
        "Q correlation": np.mean(Q[:, 0, 1] / np.sqrt(Q[:, 0, 0] * Q[:, 1, 1])),
    }
    parts = {
        "own": own,
        "cross": cross,
        "tau2": np.log(tau2),
        "sigma2": np.log(sigma2),
        "step": np.log(parameters.step / case.usual_step),
        "own steps": np.diff(own) / parameters.step[:, None],
        "Q": np.log(Q.diagonal(axis1=1, axis2=2) / tau2),
        "slow beta": beta[:, [0, -1]],
        "seasonal beta": beta[:, 1:-1],
    }
    for name, values in parts.items():
        found |= {name: values.mean(), f"{name} squared": np.mean(values**2)}
    return found


def states_alone(case, parameters, alpha, rng):
    """Without the Gibbs steps, which would mend what a wrong Metropolis step had done."""
    for field in (0, 1, 0, 1):
        parameters, alpha = states.draw_field(case, parameters, alpha, field, rng)
    return parameters, alpha


def z_scores(step, transition="full", replicates=REPLICATES):
    rng = np.random.default_rng(0)
    case, differences = small_problem(rng, transition), []
    for _ in range(replicates):
        parameters, alpha = from_prior(case, rng)
        before = statistics(with_new_data(case, parameters, alpha, rng), parameters, alpha)
        for _ in range(SWEEPS):
            case = with_new_data(case, parameters, alpha, rng)
            parameters, alpha = step(case, parameters, alpha, rng)
        after = statistics(case, parameters, alpha)
        differences.append([after[name] - before[name] for name in before])
    errors = np.maximum(np.std(differences, axis=0) / np.sqrt(replicates), 1e-12)
    return dict(zip(before, np.abs(np.mean(differences, axis=0)) / errors, strict=True))


@pytest.mark.parametrize(
    ("step", "transition"),
    [(gibbs.one_pass, kind) for kind in ("full", "lower", "identity")] + [(states_alone, "full")],
)
def test_the_sweep_keeps_the_joint_distribution(step, transition):
    assert {name: z for name, z in z_scores(step, transition).items() if z > LIMIT} == {}


FAULTS = {
    "Q's df too high": (updates, "relax_inverse_wishart", lambda f: lambda df, *a: f(df + 5, *a)),
    "tau2 and the step 20% high": (updates, "slice_step", lambda f: lambda *a: f(*a) + 0.2),
    "sigma2 20% high": (updates, "draw_sigma2", lambda f: lambda *a: 1.2 * f(*a)),
    "A shrunk": (
        updates,
        "draw_transition",
        lambda f: lambda *a: (drawn := f(*a))._replace(A=0.9 * drawn.A),
    ),
    "the step's Jacobian left out": (
        states,
        "log_prior",
        lambda f: lambda case, own, field: f(case, own, field) - 2 * np.log(own.step[field]),
    ),
    "beta given alpha shrunk": (
        updates,
        "draw_beta_given_alpha",
        lambda f: lambda *a: 0.9 * f(*a),
    ),
    "beta given x ignores its prior": (updates, "BETA_VARIANCE", lambda _: 400.0),
    "Metropolis has the wrong prior": (
        states,
        "log_prior",
        lambda f: lambda case, own, field: f(case, own, field) + 8 * np.log(own.tau2[field, 0]),
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_it_fails_when_a_conditional_is_broken(fault, monkeypatch):
    module, name, spoil = FAULTS[fault]
    monkeypatch.setattr(module, name, spoil(getattr(module, name)))
    step = states_alone if module is states else gibbs.one_pass
    assert max(z_scores(step, replicates=120).values()) > LIMIT


def joint_log_density(case, parameters, alpha):
    """Of everything, written out with scipy. In the coordinates of `states.log_prior`."""
    A, Q, flat = block_matrix(parameters.A), linalg.block_diag(*parameters.Q), alpha.reshape(-1, 6)
    total = stats.multivariate_normal.logpdf(flat[1:] - flat[:-1] @ A.T, cov=Q).sum()
    total += stats.multivariate_normal.logpdf(flat[0], cov=problem.START_VARIANCE * Q)
    misfit = case.evidence.values - expected_evidence(case, parameters, alpha)
    noise = stats.norm.logpdf(misfit, scale=parameters.sigma2[:, None] ** 0.5)
    total += noise[case.evidence.now.any(axis=3)].sum()
    total += stats.norm.logpdf(parameters.beta, scale=problem.BETA_VARIANCE**0.5).sum()
    for (target, source), mean in np.ndenumerate(PRIORS.transition_mean(2)):
        own = case.own_precision(parameters.step[target])
        covariance = linalg.inv(own if target == source else case.cross_precision)
        total += stats.multivariate_normal.logpdf(
            parameters.A[target, source] - mean, cov=covariance
        )
    log_step = np.log(parameters.step)
    total += stats.norm.logpdf(log_step, np.log(case.usual_step), problem.LOG_STEP_SD).sum()
    total += (K - 1) * log_step.sum()
    total += stats.invgamma.logpdf(parameters.sigma2, PRIORS.a_sigma, scale=PRIORS.b_sigma).sum()
    tau2, scale = parameters.tau2, PRIORS.b_tau * case.model.tau2_scale
    return total + (stats.invgamma.logpdf(tau2, PRIORS.a_tau, scale=scale) + np.log(tau2)).sum()


def test_a_proposal_that_cannot_be_factorised_is_rejected(monkeypatch):
    rng = np.random.default_rng(0)
    case = small_problem(rng)
    parameters, alpha = from_prior(case, rng)
    for move in ("trade_with_weather", "trade_with_persistence", "stretch_persistence"):
        monkeypatch.setattr(states, move, lambda *_: parameters._replace(Q=-parameters.Q))
    after, drawn = states.draw_field(case, parameters, alpha, 0, rng)
    assert after.Q is parameters.Q and np.isfinite(drawn).all()


class FixedNoise:
    def __init__(self, value):
        self.value = value

    def standard_normal(self, size):
        return np.full(size, self.value)


def test_the_integrated_density_is_the_joint_one_over_the_conditional():
    """p(theta | rest) = p(theta, z | rest) / p(z | theta, rest) for any theta and any z."""
    rng = np.random.default_rng(1)
    case = small_problem(rng)
    parameters, alpha = from_prior(case, rng)
    conditional, differences = states.FieldConditional(case, parameters, alpha, 1), []
    for move in (
        states.trade_with_weather,
        states.trade_with_persistence,
        states.stretch_persistence,
    ):
        moved = move(case, parameters, 1, rng.normal(0, 0.1), rng)
        normal, density = conditional.given(moved)
        for size in (0.0, 0.7):
            A, beta = moved.A.copy(), moved.beta.copy()
            alpha[:, 1], coefficients = normal.draw(FixedNoise(size))
            beta[1, 0], beta[1, -1], A[1, 0] = coefficients.reshape(3, K)
            log_determinant = -np.log(normal._whiteners.diagonal(axis1=1, axis2=2)).sum()
            log_determinant += np.log(normal._coefficients._factor.diagonal()).sum()
            of_z = log_determinant - size**2 * (alpha[:, 1].size + coefficients.size) / 2
            joint = joint_log_density(case, moved._replace(A=A, beta=beta), alpha)
            differences.append(joint - of_z - density)
    assert np.ptp(differences) < 1e-6


@pytest.mark.parametrize("steady", [True, False], ids=["steady gaps", "moving gaps"])
def test_the_evidence_against_dense_least_squares(steady):
    rng = np.random.default_rng(2)
    months, cells = 5, (rng.uniform(-60, 60, 25), rng.uniform(-80, 80, 25))
    scale = rng.uniform(0.5, 2, (1 if steady else 12, 25)) * np.ones((12, 1))
    weather = Weather(cells, scale, 0.6, rng.random(9), rng.standard_normal((4, 25)))
    phi, y = small_model().basis(*cells), rng.standard_normal((months, 25))
    y[np.broadcast_to(rng.random((1 if steady else months, 25)) < 0.3, y.shape)] = np.nan
    seen, s = ~np.isnan(y).ravel(), scale[:months].ravel()
    in_time = linalg.toeplitz(0.6 ** np.arange(months)) / (1 - 0.6**2)
    noise = (np.kron(in_time, weather.covariance) * np.outer(s, s))[seen][:, seen]
    on_x = np.kron(np.eye(months), phi)[seen]

    def values_of(flat):
        data = np.full(y.size, np.nan)
        data[seen] = flat
        return gather_evidence(data.reshape(y.shape), phi, weather).values.ravel()

    _, now, before = gather_evidence(y, phi, weather)
    stated = linalg.block_diag(*now)
    stated[K:, :-K] += linalg.block_diag(*before[1:])
    reduction = np.column_stack([values_of(column) for column in np.eye(seen.sum())])
    assert np.allclose(reduction @ on_x, stated)
    left = reduction @ noise @ reduction.T
    for month in range(months):
        own = slice(month * K, (month + 1) * K)
        assert np.allclose(left[own, own], np.eye(K))
    if steady:  # then it is white from month to month too, and nothing is lost
        assert np.allclose(left, np.eye(months * K))
        assert np.allclose(stated.T @ reduction, linalg.solve(noise, on_x).T)
