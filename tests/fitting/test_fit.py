from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import stdm
from stdm import ConvergenceWarning, InputError, Model, Priors
from stdm.fitting import memory, workers
from stdm.fitting.chain import stride_for

COARSE = Model.paper(1)
BRIEF = {"warmup": 5, "draws": 10, "progress": False}


def test_known_parameters_are_recovered(fit):
    assert fit.posterior.A.dims == ("chain", "draw", "target", "source", "basis")
    assert fit.posterior.tau2.dims[2:] == ("field", "layer") and fit.posterior.sigma2.dims[2:] == (
        "time",
        "field",
    )
    assert np.allclose(
        fit.posterior.A.mean(["chain", "draw", "basis"]), [[0.7, 0], [0.4, 0.5]], atol=0.1
    )
    assert np.allclose(fit.posterior.tau2.mean(["chain", "draw"]), 1, atol=0.2)
    assert fit.posterior.sigma2.median() == pytest.approx(0.2, abs=0.05)


@pytest.mark.parametrize("engine", ["ffbs", "cg"])
def test_a_seed_gives_the_same_draws_whatever_the_jobs(y, rich_model, engine):
    one, two = (
        stdm.fit(y, rich_model, chains=3, jobs=jobs, engine=engine, **BRIEF) for jobs in (1, 2)
    )
    xr.testing.assert_identical(one.posterior, two.posterior)
    xr.testing.assert_identical(one.states, two.states)
    other = stdm.fit(y, rich_model, chains=3, seed=1, jobs=1, engine=engine, **BRIEF)
    assert len(np.unique([one.posterior.tau2[:, 0, 0, 0], other.posterior.tau2[:, 0, 0, 0]])) == 6


def test_many_fits_equal_the_same_fits_alone(y):
    together = stdm.fit_many([y, {"y": y[["a"]], "seed": 4}], COARSE, jobs=2, **BRIEF)
    xr.testing.assert_identical(
        together[1].posterior, stdm.fit(y[["a"]], COARSE, seed=4, **BRIEF).posterior
    )


@pytest.mark.parametrize(
    ("transition", "free"),
    [
        ("full", [[1, 1], [1, 1]]),
        ("diagonal", [[1, 0], [0, 1]]),
        ("lower", [[1, 0], [1, 1]]),
        ("identity", [[0, 0], [0, 0]]),
    ],
)
def test_transition_structures(y, transition, free):
    A = stdm.fit(y, replace(COARSE, transition=transition), **BRIEF).posterior.A
    assert ((np.eye(2)[:, :, None] != A).any(["chain", "draw", "basis"]) == np.array(free)).all()


def test_overwhelming_priors_win(y):
    priors = Priors(
        m0=[3, -3],
        C0=1e-8,
        a_sigma=1e7,
        b_sigma=5e7,
        a_tau=1e12,
        b_tau=1e7,
        lam=1e-12,
        own_mean=0.9,
        cross_mean=0.1,
    )
    result = stdm.fit(y, COARSE, priors, **BRIEF)
    assert np.allclose(
        result.posterior.A.mean(["chain", "draw", "basis"]), [[0.9, 0.1], [0.1, 0.9]], atol=0.01
    )
    assert np.allclose(result.posterior.tau2, 1e-5, rtol=0.01) and np.allclose(
        result.posterior.sigma2, 5, rtol=0.1
    )
    assert np.allclose(result.states.alpha_mean[0].mean("basis"), [2.4, -2.4], atol=0.05)


def test_a_skipped_month_is_a_missing_month(y):
    skipped, blanked = y.drop_isel(time=9), y.where(y.time != y.time[9])
    xr.testing.assert_identical(
        *(stdm.fit(data, COARSE, **BRIEF).posterior for data in (skipped, blanked))
    )


def test_the_fit_records_when_ffbs_takes_over(y):
    with pytest.warns(ConvergenceWarning, match="FFBS drew the states in 30 sweeps"):
        result = stdm.fit(y, COARSE, engine="cg", max_cg_iterations=0, **BRIEF)
    assert result.sample_stats.ffbs_fallback.all() and result.settings["ffbs_fallbacks"] == 30
    assert np.allclose(
        result.posterior.A, stdm.fit(y, COARSE, engine="cg", **BRIEF).posterior.A, atol=0.005
    )


def test_auto_takes_cg_for_a_long_record_and_ffbs_for_a_tiny_one(y):
    engines = [
        stdm.fit(own, COARSE, warmup=0, draws=1, progress=False).settings["engine"]
        for own in (y, y[["b"]].isel(time=slice(6)))
    ]
    assert engines == ["cg", "ffbs"]


def test_auto_resumes_with_the_engine_that_the_checkpoint_has(y, tmp_path):
    call = {"warmup": 2, "chains": 1, "progress": False, "model": COARSE}
    stdm.fit(y, draws=3, engine="ffbs", checkpoint=tmp_path / "run", **call)
    resumed = stdm.fit(y, draws=6, checkpoint=tmp_path / "run", **call)
    assert resumed.posterior.equals(stdm.fit(y, draws=6, engine="ffbs", **call).posterior)


@pytest.mark.full
def test_chains_run_on_until_they_mix_and_equal_longer_ones(y, tmp_path):
    call = {"model": COARSE, "warmup": 30, "keep_states": 10, "jobs": 1, "progress": False}
    growing = call | {"draws": 20, "most_draws": 5000, "checkpoint": tmp_path / "run"}
    grown = stdm.fit(y, **growing)
    length = grown.settings["draws"]
    assert 20 < length < 5000
    assert grown.mixing.r_hat.max() <= 1.05 and grown.mixing.ess_bulk.min() >= 100
    for other in (stdm.fit(y, draws=length, **call), stdm.fit(y, **growing)):
        assert grown.posterior.equals(other.posterior) and grown.states.equals(other.states)

    assert stdm.fit(y, draws=10, most_draws=25, **call).settings["draws"] == 25
    with pytest.raises(InputError, match="most_draws must be a whole number of at least 10"):
        stdm.fit(y, draws=10, most_draws=5, **call)


def test_a_store_gives_back_the_very_same_fit_and_no_other(y, tmp_path, monkeypatch):
    call = {"model": COARSE, "warmup": 2, "draws": 4, "jobs": 1, "store": tmp_path}
    first = stdm.fit(y, **call)
    other = stdm.fit(y, seed=1, **call)
    monkeypatch.setattr("stdm.fitting.workers.advance", None)
    assert stdm.fit(y, **call).posterior.equals(first.posterior)
    assert not other.posterior.equals(first.posterior) and len(list(tmp_path.iterdir())) == 2


def test_progress_is_shown(y, capsys):
    stdm.fit(y, COARSE, warmup=5, draws=10)
    assert "30/30" in capsys.readouterr().err


def test_regional_data_use_the_functions_that_reach_them():
    fields = stdm.synthetic_fields(0, 24, 48)[["T50"]]
    region = stdm.anomalies(fields.where(stdm.block_mask(fields, (160, -160), (0, 30))))
    result = stdm.fit(region, **BRIEF)
    assert 20 < result.posterior.sizes["basis"] < 80
    for values in (
        result.predict()["mean"],
        result.transition_map()["mean"],
        result.forecast(1)["mean"],
    ):
        assert values.sel(lat=15, lon=178, method="nearest").notnull().all()
        assert values.sel(lat=-15, lon=0, method="nearest").isnull().all()


def test_a_fit_that_cannot_fit_in_memory_is_refused_at_once(y, monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 8 * 10**9)
    with pytest.raises(InputError, match=r"needs about \d+\.\d GB.*8\.0 GB.*engine='cg'"):
        stdm.fit(y, Model.paper(5), engine="ffbs")
    with pytest.raises(InputError, match="lower draws"):
        stdm.fit(y, COARSE, draws=10**8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"chains": 0}, "chains must be"),
        ({"draws": 1.5}, "draws must be"),
        ({"jobs": -1}, "jobs must be"),
        ({"seed": None}, "seed must be"),
        ({"engine": "gpu"}, "'auto', 'ffbs', 'cg'"),
        ({"model": "paper"}, "stdm.Model"),
        ({"priors": {"lam": 1}}, "stdm.Priors"),
        ({"checkpoint": True}, "path of a file"),
        ({"client": 3}, "dask Client"),
    ],
)
def test_bad_options(y, options, message):
    with pytest.raises(InputError, match=message):
        stdm.fit(y, **{"model": COARSE} | options)


@pytest.mark.parametrize(
    ("factor", "message"), [(np.nan, "no observed value"), (1e15, "fill values")]
)
def test_bad_data(y, factor, message):
    with pytest.raises(InputError, match=message):
        stdm.fit(y.assign(b=y.b * factor), COARSE)


@pytest.mark.parametrize(
    ("draws", "keep", "stride"),
    [(1000, 250, 4), (1001, 250, 8), (9, None, 1), (9, 0, 0), (9, 50, 1)],
)
def test_states_are_kept_at_a_power_of_two(draws, keep, stride):
    assert stride_for(draws, keep) == stride


@pytest.mark.parametrize(
    "relabelled",
    [
        lambda y: y.assign_coords(time=y.time + np.timedelta64(14, "D")),
        lambda y: y.convert_calendar("noleap"),
        lambda y: y.assign_coords(lat=y.lat.assign_attrs(units="degrees_north")),
    ],
    ids=["mid-month", "calendar", "attributes"],
)
def test_a_store_gives_the_labels_that_were_asked_with(y, tmp_path, relabelled):
    stdm.fit(y, COARSE, store=tmp_path, **BRIEF)
    second = stdm.fit(relabelled(y), COARSE, store=tmp_path, **BRIEF)
    xr.testing.assert_identical(second.observed, stdm.fit(relabelled(y), COARSE, **BRIEF).observed)


def test_a_store_gives_the_covariates_units_that_were_asked_with(fields, tmp_path):
    call = {"model": Model.climate(bands=2), "chains": 1, "warmup": 0, "draws": 1}
    for units in ("K", "degC"):
        index = stdm.open_indices("synthetic").ENSO.assign_attrs(units=units)
        result = stdm.fit(fields, covariates=index, store=tmp_path, progress=False, **call)
        assert result.covariates.ENSO.units == units


def test_identical_requests_with_a_store_are_run_once(y, tmp_path, monkeypatch):
    monkeypatch.setattr("stdm.fitting.store.CHECKPOINT_BASIS", 0)  # as at level 4
    totals = set()
    options = BRIEF | {"progress": lambda _, total: totals.add(total), "store": tmp_path}
    one, two = stdm.fit_many([y, y], COARSE, **options)
    assert one.posterior.equals(two.posterior) and totals == {30}


def test_each_request_runs_with_its_own_jobs_and_progress(y, monkeypatch):
    pools, seen = [], []

    def instead(chains, jobs):
        pools.append((len(chains), jobs))
        return workers.in_this_process(chains)

    monkeypatch.setattr(workers, "in_local_processes", instead)
    requests = [y, {"y": y, "jobs": 2}, {"y": y, "progress": lambda *done: seen.append(done)}]
    assert len(stdm.fit_many(requests, COARSE, jobs=1, **BRIEF)) == 3
    assert pools == [(2, 2)] and seen[-1] == (30, 30)
    with pytest.raises(InputError, match="jobs must be"):
        stdm.fit_many([y, {"y": y, "jobs": 0}], COARSE)
