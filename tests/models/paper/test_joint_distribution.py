"""Geweke's test. Draw everything from the prior, then alternate between new data and a sweep: if
the sampler is right, parameters and states still follow the prior. Restarting often makes the
replicates independent, so that plain z-scores apply.
"""

import numpy as np
import pytest
from dense import (
    LAYERED,
    Parameters,
    block_matrix,
    draw_from_prior,
    initial_moments,
    innovation_root,
    make_case,
    with_engine,
)

from stdm import Model, Priors
from stdm.core import cg, gibbs, updates
from stdm.models.paper.options import OptionsSampler
from stdm.models.sampler import ChainState

pytestmark = pytest.mark.full
PRIORS = Priors(
    0.2, 0.5, 5, 4, 5, 12, 0.04, 0.5, 0.1, local_shape=4, loading_variance=0.3, log_kappa_sd=0.3
)
REPLICATES, SWEEPS = 250, 4
# With under 30 statistics, a correct sampler passes this limit 998 times in 1000.
LIMIT = 4


def statistics(case, parameters, states, y):
    A, root = block_matrix(parameters.A), innovation_root(case.model, parameters)
    path = states.transpose(2, 0, 1)
    flat = path.reshape(len(path), -1)
    residuals = (y - path[1:] @ case.phi.T) ** 2 / parameters.sigma2[:, :, None]
    found = {
        "shocks": np.mean(np.linalg.solve(root, (flat[1:] - flat[:-1] @ A.T).T) ** 2),
        "residuals": np.nanmean(residuals),
        "initial mean": flat[0].mean(),
        "initial square": np.mean(flat[0] ** 2),
        "states": np.log(np.mean(flat[1:] ** 2)),
        "own terms": parameters.A.diagonal().mean(),
        "A steps": np.mean(np.diff(parameters.A) ** 2),
    }
    for name, values in parameters._asdict().items():
        if values is not None:
            values = values if name in ("A", "loading") else np.log(values)
            found |= {name: values.mean(), f"{name} squared": np.mean(values**2)}
    return found


def z_scores(model, engine):
    rng = np.random.default_rng(0)
    case = make_case(model, PRIORS, rng, months=4, cells=8)
    (m0, C0), shape = initial_moments(case), (2, model.size)
    roots = np.linalg.cholesky([[case.noise_covariance(t, i) for i in range(2)] for t in range(4)])

    def new_data(parameters, states):
        noise = np.einsum("tinm,tim->tin", roots, rng.standard_normal(case.y.shape))
        signal = states.transpose(2, 0, 1)[1:] @ case.phi.T
        return signal + np.sqrt(parameters.sigma2)[:, :, None] * noise + 0 * case.y

    def from_prior():
        parameters = draw_from_prior(case, rng)
        A, root = block_matrix(parameters.A), innovation_root(model, parameters)
        path = [m0 + np.sqrt(C0.diagonal()) * rng.standard_normal(len(m0))]
        for _ in case.y:
            path.append(A @ path[-1] + root @ rng.standard_normal(len(m0)))
        return parameters, np.ascontiguousarray(np.transpose(path).reshape(*shape, -1))

    sampler, differences = model.family.sampler(case.observations(case.y), PRIORS, None), []
    for _ in range(REPLICATES):
        parameters, states = from_prior()
        before = statistics(case, parameters, states, new_data(parameters, states))
        for _ in range(SWEEPS):
            y = new_data(parameters, states)
            problem = sampler.problem._replace(data=case.observations(y))
            sampler.problem = with_engine(problem, engine)
            states, named, _ = sampler.sweep(ChainState(0 * states, parameters.named()), rng)
            parameters = Parameters(**named)
        after = statistics(case, parameters, states, y)
        differences.append([after[name] - before[name] for name in before])
    errors = np.std(differences, axis=0) / np.sqrt(REPLICATES)
    return dict(
        zip(before, np.abs(np.mean(differences, axis=0)) / np.maximum(errors, 1e-12), strict=True)
    )


@pytest.mark.parametrize(
    ("model", "engine"),
    [
        (Model.paper(1), "ffbs"),
        (Model.paper(1), "cg"),
        (Model.paper(1, transition="lower"), "ffbs"),
        (LAYERED, "ffbs"),
        (LAYERED, "cg"),
    ],
    ids=["paper-ffbs", "paper-cg", "lower", "layered-ffbs", "layered-cg"],
)
def test_the_sampler_keeps_the_joint_distribution(model, engine):
    assert {name: z for name, z in z_scores(model, engine).items() if z > LIMIT} == {}


def with_eight_cells(problem):
    return problem._replace(data=problem.data._replace(counts=0 * problem.data.counts + 8))


def with_V0_inverted(problem):
    V0 = problem.prior.V0
    return problem._replace(prior=problem.prior._replace(V0=V0._replace(values=1 / V0.values)))


FAULTS = {
    "tau2 shape 15% high": (
        updates,
        "relax_inverse_gamma",
        lambda f: lambda shape, *rest: f(1.15 * shape, *rest),
    ),
    "sigma2 counts hidden cells": (
        gibbs,
        "draw_sigma2",
        lambda f: lambda problem, *rest: f(with_eight_cells(problem), *rest),
    ),
    "A takes lambda for a precision": (
        gibbs,
        "draw_transition",
        lambda f: lambda problem, *rest: f(with_V0_inverted(problem), *rest),
    ),
    "states 10% too narrow": (cg, "perturbation", lambda f: lambda *args: 0.9 * f(*args)),
    "kappa 10% high": (OptionsSampler, "draw_kappa", lambda f: lambda *args: 1.1 * f(*args)),
    "loadings halved": (OptionsSampler, "draw_loadings", lambda f: lambda *args: f(*args) / 2),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_it_fails_when_a_conditional_is_broken(fault, monkeypatch):
    owner, name, spoil = FAULTS[fault]
    monkeypatch.setattr(owner, name, spoil(getattr(owner, name)))
    model = LAYERED if owner is OptionsSampler else Model.paper(1)
    assert max(z_scores(model, "cg" if owner is cg else "ffbs").values()) > LIMIT
