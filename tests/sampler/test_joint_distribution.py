"""Geweke's test. Draw everything from the prior, then alternate between new data and a sweep: if
the sampler is right, parameters and states still follow the prior. Restarting often makes the
replicates independent, so that plain z-scores apply.
"""

import numpy as np
import pytest
from dense import (
    LAYERED,
    block_matrix,
    draw_from_prior,
    initial_moments,
    innovation_root,
    make_case,
)

from stdm import Model, Priors
from stdm.sampler import cg, gibbs, options, updates
from stdm.sampler.engines import DirectEngine, IterativeEngine, StateDraw
from stdm.sampler.observations import summarise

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

    template, differences = case.problem(), []
    for _ in range(REPLICATES):
        parameters, states = from_prior()
        before = statistics(case, parameters, states, new_data(parameters, states))
        for _ in range(SWEEPS):
            y = new_data(parameters, states)
            problem = template._replace(data=summarise(y, case.phi, case.noise))
            parameters, (states, *_) = gibbs.sweep(
                engine(problem), parameters, StateDraw(0 * states), rng
            )
        after = statistics(case, parameters, states, y)
        differences.append([after[name] - before[name] for name in before])
    errors = np.std(differences, axis=0) / np.sqrt(REPLICATES)
    return dict(
        zip(before, np.abs(np.mean(differences, axis=0)) / np.maximum(errors, 1e-12), strict=True)
    )


@pytest.mark.parametrize(
    ("model", "engine"),
    [
        (Model.paper(1), DirectEngine),
        (Model.paper(1), IterativeEngine),
        (Model.paper(1, transition="lower"), DirectEngine),
        (LAYERED, DirectEngine),
        (LAYERED, IterativeEngine),
    ],
    ids=["paper-ffbs", "paper-cg", "lower", "layered-ffbs", "layered-cg"],
)
def test_the_sampler_keeps_the_joint_distribution(model, engine):
    assert {name: z for name, z in z_scores(model, engine).items() if z > LIMIT} == {}


def scaled_result(function, shape_factor):
    return lambda *args: (lambda shape, scale: (shape * shape_factor, scale))(*function(*args))


FAULTS = {
    "tau2 shape 15% high": (updates, "tau2_conditional", lambda f: scaled_result(f, 1.15)),
    "sigma2 counts hidden cells": (
        updates,
        "sigma2_conditional",
        lambda f: lambda data, *rest: f(data._replace(counts=0 * data.counts + 8), *rest),
    ),
    "A takes lambda for a precision": (
        updates,
        "draw_transition_row",
        lambda f: lambda *a: f(*a[:5], a[5]._replace(values=1 / a[5].values), a[6]),
    ),
    "states 10% too narrow": (cg, "perturbation", lambda f: lambda *args: 0.9 * f(*args)),
    "kappa 10% high": (options, "draw_kappa", lambda f: lambda *args: 1.1 * f(*args)),
    "loadings halved": (options, "draw_loadings", lambda f: lambda *args: f(*args) / 2),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_it_fails_when_a_conditional_is_broken(fault, monkeypatch):
    module, name, spoil = FAULTS[fault]
    monkeypatch.setattr(module, name, spoil(getattr(module, name)))
    model = LAYERED if module is options else Model.paper(1)
    assert max(z_scores(model, IterativeEngine if module is cg else DirectEngine).values()) > LIMIT
