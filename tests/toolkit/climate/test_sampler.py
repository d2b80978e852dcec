"""The climate model's sampler against dense algebra, and Geweke's test of its whole sweep."""

import numpy as np
import pytest
from scipy import linalg
from small_climate import (
    OPTIONS,
    K,
    expected_evidence,
    from_prior,
    innovations,
    joint_log_density,
    small_model,
    small_problem,
    with_new_data,
)

from stdm.toolkit.climate.sampler import gibbs, states, terms, updates
from stdm.toolkit.climate.sampler.monthly_summaries import gls_summaries
from stdm.toolkit.climate.weather import Weather

REPLICATES, SWEEPS, LIMIT = 300, 3, 4


def statistics(case, parameters, alpha):
    (A, tau2, sigma2, *_), Q, beta = parameters, parameters.Q, parameters.beta
    flat, root = alpha.reshape(len(alpha), -1), np.linalg.cholesky(linalg.block_diag(*Q))
    misfit = case.summaries.values - expected_evidence(case, parameters, alpha)
    own, cross = A[[0, 1], [0, 1]], A[[0, 1], [1, 0]]
    found = {
        "shocks": np.mean(np.linalg.solve(root, innovations(case, parameters, alpha).T) ** 2),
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
        "step": np.log(parameters.step / case.median_step),
        "own steps": np.diff(own) / parameters.step[:, None],
        "Q": np.log(Q.diagonal(axis1=1, axis2=2) / tau2),
        "slow beta": beta[:, [0, -1]],
        "seasonal beta": beta[:, 1:-1],
    }
    for name in ("transport", "A_earlier", "forcing"):
        if (values := getattr(parameters, name)).size:
            parts |= {name: values, f"{name} steps": np.diff(values)}
    for name, values in parts.items():
        found |= {name: values.mean(), f"{name} squared": np.mean(values**2)}
    return found


def states_alone(case, parameters, alpha, rng):
    """Without the Gibbs steps, which would mend what a wrong Metropolis step had done."""
    for field in (0, 1, 0, 1):
        parameters, alpha = states.draw_field(case, parameters, alpha, field, rng)
    return parameters, alpha


def z_scores(step, transition="full", replicates=REPLICATES, **options):
    rng = np.random.default_rng(0)
    case, differences = small_problem(rng, transition, **options), []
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
@pytest.mark.full
def test_the_sweep_keeps_the_joint_distribution(step, transition):
    assert {name: z for name, z in z_scores(step, transition).items() if z > LIMIT} == {}


@pytest.mark.parametrize("step", [gibbs.one_pass, states_alone])
@pytest.mark.full
def test_it_does_so_with_transport_lags_and_covariates(step):
    found = z_scores(step, replicates=200, **OPTIONS["all"])
    assert {name: z for name, z in found.items() if z > LIMIT} == {}


def swapped_lags(parameters):
    return parameters._replace(A_earlier=parameters.A_earlier[::-1])


TERM_FAULTS = {
    "transport": ("moves", lambda f: lambda *a: f(*a)[::-1]),
    "lags": ("with_coefficients", lambda f: lambda *a: swapped_lags(f(*a))),
    "covariates": ("regressors", lambda f: lambda own, alpha, c: f(own, alpha, np.roll(c, 1, 0))),
}


@pytest.mark.parametrize("options", TERM_FAULTS)
@pytest.mark.full
def test_it_fails_when_a_term_reads_the_wrong_place(options, monkeypatch):
    name, spoil = TERM_FAULTS[options]
    monkeypatch.setattr(terms, name, spoil(getattr(terms, name)))
    assert max(z_scores(gibbs.one_pass, replicates=80, **OPTIONS[options]).values()) > LIMIT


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
@pytest.mark.full
def test_it_fails_when_a_conditional_is_broken(fault, monkeypatch):
    module, name, spoil = FAULTS[fault]
    monkeypatch.setattr(module, name, spoil(getattr(module, name)))
    step = states_alone if module is states else gibbs.one_pass
    assert max(z_scores(step, replicates=120).values()) > LIMIT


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


@pytest.mark.parametrize("options", OPTIONS)
def test_the_integrated_density_is_the_joint_one_over_the_conditional(options):
    """p(theta | rest) = p(theta, z | rest) / p(z | theta, rest) for any theta and any z."""
    rng = np.random.default_rng(1)
    case = small_problem(rng, **OPTIONS[options])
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
            beta = moved.beta.copy()
            alpha[:, 1], coefficients = normal.draw(FixedNoise(size))
            beta[1, 0], beta[1, -1], *rows = coefficients.reshape(-1, K)
            drawn = terms.with_coefficients(moved._replace(beta=beta), conditional.exogenous, rows)
            log_determinant = np.log(normal._rows.diagonal(axis1=1, axis2=2)).sum()
            log_determinant += np.log(normal._coefficients._factor.diagonal()).sum()
            of_z = log_determinant - size**2 * (alpha[:, 1].size + coefficients.size) / 2
            joint = joint_log_density(case, drawn, alpha)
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
        return gls_summaries(data.reshape(y.shape), phi, weather).values.ravel()

    _, now, before = gls_summaries(y, phi, weather)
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
