"""A draw is linear in its noise, so feeding in unit vectors gives its exact mean and covariance."""

import numpy as np
import pytest
from dense import (
    LAYERED,
    block_matrix,
    draw_from_prior,
    initial_moments,
    innovation_root,
    make_case,
    state_posterior,
)
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg
from statsmodels.tsa.statespace.mlemodel import MLEModel

from stdm import InputError, Model, Priors
from stdm.core import cg, ffbs
from stdm.core.fast import lapack, products
from stdm.core.problem import Parameters
from stdm.core.states import draw_states, state_conditional
from stdm.models import TRANSITIONS

TAME = {"a_tau": 4, "b_tau": 4, "a_sigma": 4, "b_sigma": 2, "lam": 0.05, "own_mean": 0.6}
# In posterior standard deviations, for the worst entry.
TOLERANCES = {"ffbs": 1e-8, "cg": 5e-3}


class Scripted:
    """Stands in for a generator, and gives one unit vector or none."""

    def __init__(self, index):
        self.index = index

    def standard_normal(self, shape):
        self.size = int(np.prod(shape))
        return (np.arange(self.size) == self.index).reshape(shape) * 1.0


def drawing(case, parameters, engine, **options):
    """A function from a generator to the states and the solver's memory, which it carries on."""
    problem, Q_inverse = case.problem(engine, **options), case.Q_inverse(parameters)
    current = Parameters(0 * problem.data.projected, *parameters[:3])

    def draw(rng):
        nonlocal current
        alpha, memory = draw_states(problem, Q_inverse, current, rng)
        current = current._replace(memory=memory)
        return alpha, memory

    return draw


def exact_moments(case, parameters, engine):
    def flat(script):
        alpha, memory = draw(script)
        assert not memory.failures
        return alpha.transpose(2, 0, 1).ravel()

    draw, silent = drawing(case, parameters, engine), Scripted(-1)
    mean = flat(silent)
    responses = np.array([flat(Scripted(index)) - mean for index in range(silent.size)])
    return mean, responses.T @ responses


def assert_same_distribution(found, expected, engine):
    sd, tolerance = np.sqrt(expected[1].diagonal()), TOLERANCES[engine]
    assert np.abs((found[0] - expected[0]) / sd).max() < tolerance
    assert np.abs((found[1] - expected[1]) / np.outer(sd, sd)).max() < tolerance


def small_case(model):
    rng = np.random.default_rng(1)
    root = rng.normal(0, 0.2, (2 * model.size,) * 2)
    priors = Priors(rng.standard_normal(len(root)), root @ root.T + 0.3 * np.eye(len(root)), **TAME)
    case = make_case(model, priors, rng)
    return case, draw_from_prior(case, rng)


MODELS = [*(Model.paper(1, transition=transition) for transition in TRANSITIONS), LAYERED]


@pytest.mark.parametrize("engine", ["ffbs", "cg"])
@pytest.mark.parametrize("model", MODELS, ids=[*TRANSITIONS, "layered"])
def test_engines_match_the_dense_joint_gaussian(engine, model):
    case, parameters = small_case(model)
    found = exact_moments(case, parameters, engine)
    assert_same_distribution(found, state_posterior(case, parameters), engine)


@pytest.mark.parametrize("engine", ["ffbs", "cg"])
@pytest.mark.parametrize("model", [MODELS[0], LAYERED], ids=["paper", "layered"])
def test_engines_match_the_statsmodels_smoother(engine, model):
    case, parameters = small_case(model)
    (months, fields, cells), size = case.y.shape, 2 * model.size
    root = innovation_root(model, parameters)
    peer = MLEModel(np.vstack([np.full(fields * cells, np.nan), case.y.reshape(months, -1)]), size)
    noise = [
        linalg.block_diag(*(v * case.noise_covariance(month, field) for field, v in enumerate(row)))
        for month, row in enumerate(parameters.sigma2)
    ]
    peer["design"], peer["obs_cov"] = (
        np.kron(np.eye(fields), case.phi),
        np.dstack([noise[0], *noise]),
    )
    peer["transition"], peer["selection"] = block_matrix(parameters.A), np.eye(size)
    peer["state_cov"] = root @ root.T
    peer.ssm.initialize_known(*map(np.array, initial_moments(case)))
    smoothed = peer.ssm.smooth()

    mean, covariance = exact_moments(case, parameters, engine)
    blocks = covariance.reshape(months + 1, size, months + 1, size)
    sd = np.sqrt(covariance.diagonal()).reshape(-1, size)
    for time in range(months + 1):
        found = mean.reshape(-1, size)[time], blocks[time, :, time]
        expected = smoothed.smoothed_state[:, time], smoothed.smoothed_state_cov[:, :, time]
        assert_same_distribution(found, expected, engine)
        if time < months:
            error = blocks[time + 1, :, time] - smoothed.smoothed_state_autocov[:, :, time]
            assert np.abs(error / np.outer(sd[time + 1], sd[time])).max() < TOLERANCES[engine]


@given(
    st.integers(0, 1000),
    st.integers(1, 9),
    st.integers(1, 3),
    st.floats(0, 0.95),
    st.sampled_from(MODELS),
)
def test_both_engines_find_the_mean_for_any_shape_and_gaps(seed, months, fields, missing, model):
    rng = np.random.default_rng(seed)
    case = make_case(model, Priors(0.3, 2.0, **TAME), rng, months, fields, 15, missing)
    parameters = draw_from_prior(case, rng)
    mean, covariance = state_posterior(case, parameters)
    for engine in ("ffbs", "cg"):
        alpha, _ = drawing(case, parameters, engine)(Scripted(-1))
        error = alpha.transpose(2, 0, 1).ravel() - mean
        assert np.abs(error / np.sqrt(covariance.diagonal())).max() < 0.01


@pytest.mark.parametrize("missing", [0, 0.3])
def test_the_solver_keeps_to_its_tolerance_at_the_papers_basis_size(missing):
    rng, model = np.random.default_rng(2), Model.paper(3)
    case = make_case(model, Priors(**TAME | {"b_sigma": 0.1}), rng, 12, 2, 600, missing)
    parameters = draw_from_prior(case, rng)
    Q_inverse = case.Q_inverse(parameters)
    P, h = state_conditional(case.problem(), Q_inverse, parameters.A, parameters.sigma2)
    alpha, memory = drawing(case, parameters, "cg")(Scripted(-1))
    error = alpha - ffbs.draw(P, h, 0 * h)
    weighted = np.empty_like(error)
    products.apply_precision(P, error, weighted, np.empty_like(error))
    assert not memory.failures
    assert np.sqrt((error * weighted).mean()) < 3 * cg.TOLERANCE


def test_the_fall_back_solves_the_same_system_and_then_stays():
    case, parameters = small_case(MODELS[0])
    converged, _ = drawing(case, parameters, "cg")(np.random.default_rng(0))
    hurried = drawing(case, parameters, "cg", max_iterations=1)
    for attempt in range(cg.PATIENCE + 1):
        alpha, memory = hurried(np.random.default_rng(0))
        assert memory.failures == attempt + 1 and memory.iterations == (attempt < cg.PATIENCE)
    assert np.allclose(alpha, converged, atol=2e-3)
    with pytest.raises(InputError, match="too little memory for FFBS"):
        drawing(case, parameters, "cg", max_iterations=1, ffbs_fits=False)(np.random.default_rng(0))


@pytest.mark.parametrize("size", [1, 64, 65, 150])
def test_the_panelled_factorisation_matches_lapack(size):
    root = np.random.default_rng(size).standard_normal((size, size + 5))
    matrix = root @ root.T
    factor, inverse = matrix.copy(), np.empty_like(matrix)
    lapack.invert_factor(factor)
    lapack.square_factor(factor, inverse)
    assert np.allclose(np.triu(factor), linalg.inv(linalg.cholesky(matrix)))
    assert np.allclose(inverse, linalg.inv(matrix))
    with pytest.raises(np.linalg.LinAlgError):
        lapack.invert_factor(-matrix)
