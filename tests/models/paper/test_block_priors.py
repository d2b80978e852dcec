"""Priors by block and by field, lists of links, and the prior that is learned from the data."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import stdm
from stdm import InputError, Model, Priors, plots
from stdm.models.paper import block_steps

SHORT = {"chains": 1, "warmup": 10, "draws": 40, "jobs": 1, "progress": False}
PAPER, LEARNED = Model.paper(1), Model.paper(1, learn_prior=True)
NAMES = ["AOD", "LWR", "T50"]
pytestmark = pytest.mark.filterwarnings("ignore::stdm.ConvergenceWarning")


def block_means(fit):
    return fit.posterior.A.mean(["chain", "draw", "basis"])


@given(st.permutations([("own", 2), ("cross", 3), ("T50<-AOD", 5), ("LWR → LWR", 7)]))
def test_the_most_specific_key_wins_in_any_order_and_spelling(entries):
    priors = Priors(lam=dict(entries))
    assert priors.transition_lam(NAMES).tolist() == [[2, 3, 3], [3, 7, 3], [5, 3, 2]]
    same = Priors(lam={"own": 2, "cross": 3, "T50 <- AOD": 5, "LWR <- LWR": 7})
    assert priors == same and hash(priors) == hash(same)


def test_what_a_dict_leaves_out_keeps_the_papers_value():
    priors = Priors(
        lam={"cross": 0.01},
        own_mean={"AOD": 0.9},
        cross_mean={"T50 <- AOD": 0.1},
        b_tau={"T50": 0.1},
        C0={"T50": 4},
    )
    assert priors.transition_mean(NAMES).tolist() == [[0.9, 0, 0], [0, 1, 0], [0.1, 0, 1]]
    assert priors.by_field("b_tau", NAMES).tolist() == [1, 1, 0.1]
    assert priors.for_field(2, NAMES, 2) == Priors(b_tau=0.1, C0=[4, 4])
    assert priors.for_field(0, NAMES, 2) == Priors(own_mean=0.9, C0=[1, 1])


def test_dicts_that_change_nothing_keep_the_papers_draws(y):
    spelt_out = Priors(lam={"own": 0.25, "a <- b": 0.25}, b_tau={"a": 1}, own_mean={"b": 1})
    model = Model.paper(1, transition=["a <- b", "b <- a"])
    plain = stdm.fit(y, PAPER, **SHORT)
    xr.testing.assert_equal(stdm.fit(y, model, spelt_out, **SHORT).posterior, plain.posterior)


@pytest.mark.parametrize("model", [PAPER, Model.layered(bands=4)], ids=["paper", "layered"])
def test_a_tight_prior_pins_its_own_block_or_field_and_no_other(y, model):
    priors = Priors(
        lam={"a <- b": 1e-8},
        cross_mean={"a <- b": -0.3},
        a_tau={"b": 1e7},
        b_tau={"b": 3e7 / model.tau2_scale},
        a_sigma={"a": 1e7},
        b_sigma={"a": 2e7},
    )
    fit = stdm.fit(y, model, priors, **SHORT)
    assert block_means(fit).sel(target="a", source="b") == pytest.approx(-0.3, abs=1e-3)
    assert block_means(fit).sel(target="b", source="a") > 0.1  # the truth is 0.4
    tau2, sigma2 = fit.posterior.tau2, fit.posterior.sigma2
    assert np.allclose(tau2.sel(field="b"), 3, rtol=0.01) and tau2.sel(field="a").std() > 0.003
    assert np.allclose(sigma2.sel(field="a"), 2, rtol=0.01) and sigma2.sel(field="b").std() > 0.01
    assert len(plots.prior_and_posterior(fit).axes) == 5


@pytest.mark.parametrize("learn_prior", [False, True])
@pytest.mark.parametrize("links", [["b <- a"], "a -> b"])
def test_a_link_that_is_not_listed_is_zero_and_not_a_parameter(y, links, learn_prior):
    fit = stdm.fit(y, Model.paper(1, transition=links, learn_prior=learn_prior), **SHORT)
    assert not fit.posterior.A.sel(target="a", source="b").any()
    assert block_means(fit).sel(target="b", source="a") == pytest.approx(0.4, abs=0.1)
    assert not any("[a, b" in name for name in fit.summary().index)
    assert ("smooth_variance[b, a]" in fit.summary().index) == learn_prior


def test_a_prior_for_a_link_that_is_left_out_gets_a_warning_and_is_not_drawn(y):
    model = Model.paper(1, transition=["b <- a"])
    with pytest.warns(UserWarning, match="cross_mean names 'a <- b'.*no effect"):
        fit = stdm.fit(y, model, Priors(cross_mean={"a <- b": 0.5}), **SHORT)
    values, density = plots.prior_and_posterior(fit).axes[1].lines[0].get_data()
    assert values[density.argmax()] == pytest.approx(0.4, abs=0.2)  # and not at the fixed zeros


@pytest.mark.parametrize(
    ("model", "priors", "message"),
    [
        (
            PAPER,
            Priors(lam={"b <- c": 1}),
            "'b <- c'.*'own', 'cross', 'a <- a', 'a <- b', 'b <- a'",
        ),
        (PAPER, Priors(lam={"a": 1}), "lam names 'a'"),
        (PAPER, Priors(cross_mean={"a <- a": 1}), "from 'cross', 'a <- b', 'b <- a'"),
        (PAPER, Priors(own_mean={"A": 1}), "own_mean names 'A'.*from 'a', 'b'"),
        (PAPER, Priors(b_sigma={"c": 1}), "b_sigma names 'c'"),
        (PAPER, Priors(m0={"c": 1}), "m0 names 'c'"),
        (Model.paper(1, transition=["B <- a"]), Priors(), "transition names 'B <- a'.*'b <- a'"),
        (Model.climate(), Priors(lam={"own": 1}), r"Model.climate\(\) takes one number for lam"),
    ],
)
def test_a_name_that_does_not_exist_is_refused_with_those_that_do(y, model, priors, message):
    with pytest.raises(InputError, match=message):
        stdm.fit(y, model, priors, **SHORT)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Priors(lam={"own": -1}), r"lam\['own'\] must be a finite number above 0"),
        (lambda: Priors(lam={"a<-b": 1, "b -> a": 2}), "twice"),
        (lambda: Priors(lam="{own: 1}"), "pass a dict by -y"),
        (lambda: Model.paper(transition=["T50"]), "list of links such as"),
        (lambda: Model.paper(learn_prior="yes"), "true or false"),
        (lambda: Model.layered(learn_prior=True), "transition_step=None"),
        (lambda: Model.climate(learn_prior=True), "no learn_prior option"),
        (lambda: Model.climate(["a <- b"]), "no list of links"),
        (
            lambda: stdm.event_effect(
                stdm.synthetic_fields(0, 4, 4), priors=Priors(lam={"own": 1})
            ),
            "event_effect takes one number",
        ),
    ],
)
def test_a_setting_that_cannot_be_honoured_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.full
def test_the_learned_variances_tell_constant_smooth_and_patchy_links_apart():
    model, rng = Model.paper(2, learn_prior=True), np.random.default_rng(0)
    A = np.zeros((2, 2, model.size))
    A[0, 0], A[1, 1] = 0.5, 0.4 + 0.25 * rng.choice([-1, 1], model.size)
    A[1, 0] = 0.4 * np.sin(np.radians(model.centres[:, 1]))
    y = stdm.simulate(model, A, 1.0, 0.1, months=120, n_lat=10, n_lon=20)
    fit, plain = (stdm.fit(y, each, **SHORT | {"draws": 100}) for each in (model, Model.paper(2)))
    sds = np.sqrt(fit.posterior.median(["chain", "draw"])[list(block_steps.LEARNED)])
    smooth, independent = sds.smooth_variance.values, sds.independent_variance.values
    assert max(smooth[0].max(), independent[0].max()) < 0.06
    assert smooth[1, 0] > 0.12 > 2 * independent[1, 0]
    assert independent[1, 1] == pytest.approx(0.25, abs=0.07) and smooth[1, 1] < 0.12

    def error(result):
        return np.sqrt(np.mean((result.posterior.A.values.mean(axis=(0, 1)) - A) ** 2))

    assert error(fit) < 0.75 * error(plain)


@pytest.mark.parametrize(
    "model",
    [
        Model.paper(2, learn_prior=True),
        Model.paper(2, learn_prior=True, kept=(0, 1, 40, 41)),  # two groups, at opposite poles
        Model.paper(1, learn_prior=True, kept=(3,)),
        Model.layered(bands=5, learn_prior=True, transition_step=None),
    ],
)
def test_the_first_mode_is_the_level_and_the_smooth_part_has_variance_one(model):
    modes, spectrum = block_steps._smoothness_modes(model)
    assert np.allclose(abs(modes[:, 0]), model.size**-0.5, atol=1e-4) and spectrum[0] == 0
    assert spectrum.mean() == pytest.approx(float(model.size > 1))


def test_the_modes_do_not_depend_on_rounding(monkeypatch):
    """Another machine's LAPACK rounds differently, and must give a seed the same draws."""
    model, eigh = Model.paper(3), block_steps.linalg.eigh
    modes = block_steps._smoothness_modes(model)[0]
    monkeypatch.setattr(block_steps.linalg, "eigh", lambda matrix: eigh(matrix, driver="ev"))
    assert np.allclose(block_steps._smoothness_modes(model)[0], modes, atol=1e-5)


def test_such_a_fit_resumes_runs_in_workers_and_is_saved(y, tmp_path):
    model = replace(LEARNED, transition=["b <- a"])
    priors, options = Priors(lam={"cross": 0.1}, b_tau={"a": 2}), SHORT | {"chains": 2}
    whole = stdm.fit(y, model, priors, **options)
    options["checkpoint"] = tmp_path / "run"
    stdm.fit(y, model, priors, **options | {"draws": 5})
    with pytest.raises(InputError, match=r"model learn_prior \(True there, False here\)"):
        stdm.fit(y, replace(model, learn_prior=False), priors, **options)
    with pytest.raises(InputError, match="priors lam"):
        stdm.fit(y, model, replace(priors, lam={"cross": 0.2}), **options)
    stdm.fit(y, model, priors, **options | {"jobs": 2}).save(tmp_path / "fit.nc")
    again = stdm.load(tmp_path / "fit.nc")
    assert (again.model, again.priors) == (model, priors)
    xr.testing.assert_equal(again.posterior, whole.posterior)


def test_a_plain_checkpoint_is_not_resumed_with_a_learned_prior(y, tmp_path):
    stdm.fit(y, PAPER, checkpoint=tmp_path / "run", **SHORT)
    with pytest.raises(InputError, match="model learn_prior"):
        stdm.fit(y, LEARNED, checkpoint=tmp_path / "run", **SHORT)
