"""Geweke's test of the steps for A by block, as `test_joint_distribution.py` explains it.

The priors are drawn here from their dense covariances, not from the sampler's eigenvectors.
"""

import numpy as np
import pytest
from dense import Parameters, block_matrix, innovation_root, make_case, smooth_covariance

from stdm import Model, Priors
from stdm.core.observations import summarise
from stdm.models.paper import block_steps
from stdm.models.paper.block_steps import LEARNED, MEAN_SD, LearnedBlockPrior
from stdm.models.sampler import ChainState

pytestmark = pytest.mark.full
PRIORS = Priors(
    a_sigma={"a": 5, "b": 8},
    b_sigma={"a": 0.5, "b": 1},
    a_tau={"a": 5, "b": 9},
    b_tau={"a": 12, "b": 4},
    lam={"own": 0.04, "cross": 0.01, "b <- a": 0.1},
    own_mean={"a": 0.5, "b": 0.2},
    cross_mean={"b <- a": 0.2},
    loading_variance=0.3,
)
LAM, MEAN = np.array([[0.04, 0.01], [0.1, 0.04]]), np.array([[0.5, 0], [0.2, 0.2]])
REPLICATES, SWEEPS, MONTHS, LIMIT = 400, 4, 5, 4


def draw_parameters(model, rng):
    sds, identity = rng.exponential(MEAN_SD, (2, 2, 2)), np.eye(model.size)
    A, smooth = np.empty((2, 2, model.size)), smooth_covariance(model)
    for block in np.ndindex(2, 2):
        covariance = LAM[block] * identity
        if model.learn_prior:
            covariance = LAM[block] + sds[0][block] ** 2 * smooth + sds[1][block] ** 2 * identity
        A[block] = MEAN[block] + np.linalg.cholesky(covariance) @ rng.standard_normal(model.size)
    tau2 = np.array([[12], [4]]) / rng.gamma([[5], [9]])
    parameters = {"A": A, "tau2": tau2, "sigma2": [0.5, 1] / rng.gamma([5, 8], size=(MONTHS, 2))}
    if model.correlated:
        parameters["loading"] = rng.normal(0, 0.3**0.5) * np.tri(2, k=-1)[..., None]
    return parameters | (dict(zip(LEARNED, sds**2, strict=True)) if model.learn_prior else {})


def root_of(model, parameters):
    of_Q = {name: values for name, values in parameters.items() if name not in LEARNED}
    return innovation_root(model, Parameters(**of_Q))


def statistics(model, parameters, states):
    A, path = parameters["A"], states.reshape(-1, MONTHS + 1)
    shocks = np.linalg.solve(
        root_of(model, parameters), path[:, 1:] - block_matrix(A) @ path[:, :-1]
    )
    variation = A - A.mean(axis=2, keepdims=True)
    by_block = {"level": A.mean(axis=2), "variation": np.log(variation.var(axis=2))}
    by_block["level squared"] = (A.mean(axis=2) - MEAN) ** 2
    found = {
        f"{name} {block}": by_block[name][block] for name in by_block for block in np.ndindex(2, 2)
    }
    found |= {"shocks": np.mean(shocks**2), "states": np.log(np.mean(path**2))}
    for name in ("tau2", "sigma2"):
        by_field = np.log(parameters[name]).reshape(-1, 2).mean(axis=0)
        found |= {f"{name} of a": by_field[0], f"{name} of b": by_field[1]}
    if model.learn_prior:
        found |= {name: np.sqrt(parameters[name]).mean() for name in LEARNED}
        s2, e2 = (parameters[name][..., None, None] for name in LEARNED)
        covariances = s2 * smooth_covariance(model) + e2 * np.eye(model.size)
        found["fit to s and e"] = np.mean(
            variation[..., None] * np.linalg.solve(covariances, variation[..., None])
        )
    return found


def z_scores(model):
    rng = np.random.default_rng(0)
    case = make_case(model, PRIORS, rng, months=MONTHS, cells=30)
    sampler = model.family.sampler(case.observations(case.y), PRIORS, None, ["a", "b"])
    differences = []
    for _ in range(REPLICATES):
        parameters = draw_parameters(model, rng)
        A, root = block_matrix(parameters["A"]), root_of(model, parameters)
        path = [rng.standard_normal(len(A))]
        for _ in range(MONTHS):
            path.append(A @ path[-1] + root @ rng.standard_normal(len(A)))
        states = np.ascontiguousarray(np.transpose(path).reshape(2, model.size, -1))
        before = statistics(model, parameters, states)
        for _ in range(SWEEPS):
            noise = np.sqrt(parameters["sigma2"])[:, :, None] * rng.standard_normal(case.y.shape)
            y = states.transpose(2, 0, 1)[1:] @ case.phi.T + noise + 0 * case.y
            sampler.problem = sampler.problem._replace(data=summarise(y, case.phi))
            states, parameters, _ = sampler.sweep(ChainState(0 * states, parameters), rng)
        after = statistics(model, parameters, states)
        differences.append([after[name] - before[name] for name in before])
    errors = np.std(differences, axis=0) / np.sqrt(REPLICATES)
    return dict(zip(before, np.abs(np.mean(differences, axis=0)) / errors, strict=True))


@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.parametrize("learn_prior", [False, True])
def test_the_sampler_keeps_the_joint_distribution(learn_prior, correlated):
    model = Model.paper(1, learn_prior=learn_prior, correlated=correlated)
    assert {name: z for name, z in z_scores(model).items() if z > LIMIT} == {}


def with_stale_neighbours(likelihoods):
    """Each block's likelihood ignores the draws just made of the other blocks."""
    return lambda alpha, Q_inverse, A, prior: likelihoods(alpha, Q_inverse, A.copy(), prior)


FAULTS = {
    "the sds' prior is twice as wide": (block_steps, "MEAN_SD", lambda mean: 2 * mean),
    "stale blocks": (block_steps, "block_likelihoods", with_stale_neighbours),
    "the coefficients are drawn under the old sds": (
        LearnedBlockPrior,
        "draw_sds",
        lambda draw: lambda *given: (lambda sds, old, _: (sds, old, old))(*draw(*given)),
    ),
    "the scores are 20% too narrow": (
        block_steps,
        "over_relaxed",
        lambda relax: lambda *given: 0.8 * relax(*given),
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_it_fails_when_a_step_is_broken(fault, monkeypatch):
    owner, name, spoil = FAULTS[fault]
    monkeypatch.setattr(owner, name, spoil(getattr(owner, name)))
    assert max(z_scores(Model.paper(1, learn_prior=True)).values()) > LIMIT
