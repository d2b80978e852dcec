import numpy as np
import pytest
from dense import LAYERED, draw_from_prior, innovation_root, make_case
from scipy import linalg

from stdm import Model, Priors
from stdm.core import updates


@pytest.mark.parametrize("model", [Model.paper(2), Model.paper(1, transition="lower"), LAYERED])
def test_the_last_targets_draw_matches_the_stacked_regression(model):
    rng = np.random.default_rng(0)
    case = make_case(model, Priors(lam=0.1, own_mean=0.4, cross_mean=0.2), rng, months=8, fields=3)
    parameters, problem, size = draw_from_prior(case, rng), case.problem(), model.size
    states, A = rng.standard_normal((3, size, 9)), parameters.A
    row = updates.TransitionRegression(problem, states, case.Q_inverse(parameters)).conditional(
        2, A
    )
    mean = row.at(np.zeros((3, size)))

    root = innovation_root(model, parameters)
    weights = np.kron(np.eye(8), linalg.inv(root @ root.T))
    design = np.vstack(
        [np.kron(np.eye(3), np.hstack([np.diag(s) for s in states[:, :, t]])) for t in range(8)]
    )
    response = states[:, :, 1:].transpose(2, 0, 1).ravel() - design[:, : 6 * size] @ A[:2].ravel()
    own, prior = (
        design[:, 6 * size :],
        np.kron(np.eye(3), model.transition_precision(0.1).toarray()),
    )
    covariance = linalg.inv(own.T @ weights @ own + prior)
    information = own.T @ weights @ response + prior @ np.repeat([0.2, 0.2, 0.4], size)
    assert np.allclose(mean.ravel(), covariance @ information)

    units = np.eye(3 * size).reshape(-1, 3, size)
    responses = np.array([(row.at(unit) - mean).ravel() for unit in units])
    assert np.allclose(responses.T @ responses, covariance)


def test_sigma2_uses_the_observed_cells_alone(monkeypatch):
    rng, priors = np.random.default_rng(0), Priors(a_sigma=2, b_sigma=3)
    case, states = make_case(Model.paper(1), priors, rng), rng.standard_normal((2, 12, 6))
    monkeypatch.setattr(updates, "draw_inverse_gamma", lambda shape, scale, _: (shape, scale))
    shape, scale = updates.draw_sigma2(case.problem(), states, rng)
    residuals = case.y - states.transpose(2, 0, 1)[1:] @ case.phi.T
    assert np.allclose(shape, 2 + (~np.isnan(case.y)).sum(axis=2) / 2)
    assert np.allclose(scale, 3 + np.nansum(residuals**2, axis=2) / 2)
