"""The filter's likelihood and the log prior against independent answers, and ArviZ on both."""

import warnings

import numpy as np
import pytest
import xarray as xr
from dense import LAYERED, Parameters, block_matrix, innovation_root
from scipy import linalg, stats
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import stdm
from stdm import InputError, Model, Priors
from stdm.models import kalman
from stdm.models.paper.block_steps import MEAN_SD

SHORT = {"warmup": 5, "draws": 6, "jobs": 1, "progress": False}
pytestmark = pytest.mark.filterwarnings("ignore::stdm.ConvergenceWarning")


def noise_covariance(fit, month, field):
    if (noise := fit.predictors[field].noise) is None:
        return np.eye(fit.data.y.shape[2])
    matrix = noise.covariance(noise.cells, noise.cells)
    np.fill_diagonal(matrix, noise.variance(noise.cells))
    return matrix * np.outer(*[noise.disturbance(noise.cells)[month]] * 2)


@pytest.mark.parametrize("model", [Model.paper(1), Model.paper(3), LAYERED], ids=["1", "3", "rich"])
def test_each_months_likelihood_is_that_of_statsmodels(y, model):
    y = y.isel(time=slice(5, 23)).copy(deep=True)
    y["b"][2] = np.nan  # so that neither field has that month
    fit = stdm.fit(y, model, Priors(m0={"a": 0.5}, C0=2), **SHORT)
    tree = fit.to_arviz(draws=4, progress=False)
    draw = Parameters(**{name: values.values[1, 1] for name, values in tree["posterior"].items()})
    A, root, phi = (
        block_matrix(draw.A),
        innovation_root(model, draw),
        model.basis(*fit.data.sites.points),
    )
    data, Q = fit.data.y.reshape(18, -1), root @ root.T
    reference = KalmanFilter(data.shape[1], len(A), tolerance=0)
    reference.bind(data.copy())
    reference["design"], reference["transition"] = np.kron(np.eye(2), phi), A
    reference["selection"], reference["state_cov"] = np.eye(len(A)), Q
    by_month = [
        linalg.block_diag(*(v * noise_covariance(fit, month, n) for n, v in enumerate(variances)))
        for month, variances in enumerate(draw.sigma2)
    ]
    reference["obs_cov"] = np.stack(by_month, axis=2)
    reference.initialize_known(A @ np.repeat([0.5, 0], model.size), 2 * A @ A.T + Q)
    expected = np.delete(reference.loglikeobs(), 2)
    np.testing.assert_allclose(tree["log_likelihood"]["y"][1, 1], expected, rtol=1e-6)


@pytest.mark.parametrize("learn_prior", [False, True])
def test_the_log_prior_is_that_of_scipy(y, learn_prior):
    model = Model.paper(1, transition=["b <- a"], learn_prior=learn_prior, estimate_kappa=True)
    priors = Priors(lam={"cross": 0.1}, own_mean={"b": 0.5}, a_tau={"a": 3}, b_sigma={"b": 2})
    tree = stdm.fit(y, model, priors, **SHORT).to_arviz(draws=2, progress=False)
    draw = {name: values.values[0, 0] for name, values in tree["posterior"].items()}
    expected = {
        "A": 0,
        "tau2": stats.invgamma([3, 1]).logpdf(draw["tau2"][:, 0]).sum(),
        "sigma2": stats.invgamma(1, scale=[1, 2]).logpdf(draw["sigma2"]).sum(),
        "kappa": stats.norm(np.log(2)).logpdf(np.log(draw["kappa"][0])) - np.log(draw["kappa"][0]),
    }
    for block, mean, lam in (((0, 0), 1, 0.25), ((1, 0), 0, 0.1), ((1, 1), 0.5, 0.25)):
        values = draw["A"][block].mean() if learn_prior else draw["A"][block]
        expected["A"] += stats.norm(mean, lam**0.5).logpdf(values).sum()
        if learn_prior:
            s2, e2 = draw["smooth_variance"][block], draw["independent_variance"][block]
            for name, variance in (("smooth_variance", s2), ("independent_variance", e2)):
                density = stats.expon(scale=MEAN_SD).logpdf(variance**0.5)
                expected[name] = expected.get(name, 0) + density
    found = {name: values.values[0, 0] for name, values in tree["log_prior"].items()}
    assert found == pytest.approx(expected, abs=1e-8)


@pytest.mark.full
def test_arviz_compares_fits_and_finds_a_prior_that_fights_the_data(y):
    with warnings.catch_warnings(action="ignore"):
        import arviz_stats

    y, options = y.isel(time=slice(30)), SHORT | {"warmup": 30, "draws": 200}
    priors = {"open": Priors(own_mean=0.6), "wrong": Priors(lam=0.005, own_mean=0)}
    fits = {name: stdm.fit(y, Model.paper(1), each, **options) for name, each in priors.items()}
    trees = {name: fit.to_arviz(progress=False) for name, fit in fits.items()}
    tree, thinned = trees["open"], fits["open"].posterior.isel(draw=slice(None, None, 2))
    assert np.array_equal(tree["posterior"]["A"], thinned.A)
    xr.testing.assert_equal(tree["log_prior"]["draw"], tree["log_likelihood"]["draw"])
    assert np.array_equal(tree["constant_data"]["basis_lat"], thinned.basis_lat)
    with warnings.catch_warnings(action="ignore"):
        assert arviz_stats.compare(trees).index[0] == "open"
        assert "tau2[a, 0]" in arviz_stats.summary(tree).index
        assert "A[b, a, 3]" in arviz_stats.psense_summary(tree).index
        open_, wrong = (
            arviz_stats.psense_summary(each, var_names=["A"], prior_var_names=["A"])["prior"].mean()
            for each in trees.values()
        )
    assert wrong > 2 * open_


def test_what_has_no_likelihood_or_is_too_large_is_refused(fit, fields, monkeypatch):
    with pytest.raises(InputError, match="no likelihood"):
        stdm.fit(fields, Model.climate(bands=2), **SHORT).to_arviz()
    with pytest.raises(InputError, match="draws must be"):
        fit.to_arviz(0)
    monkeypatch.setattr(kalman, "MAX_STATES", 20)
    with pytest.raises(InputError, match="24 states"):
        fit.to_arviz()
