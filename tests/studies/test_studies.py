import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm
from stdm.analysis.blocks import EVALUATION_BLOCKS, block_masks

import stdm
from stdm import InputError, Model

COARSE = Model.paper(1)
SHORT = {"warmup": 30, "draws": 150, "progress": False, "jobs": 1}


@given(st.floats(-3, 3), st.floats(0.1, 3))
def test_the_crps_of_normal_draws_matches_its_closed_form(truth, sd):
    z, draws = truth / sd, sd * norm.ppf((np.arange(2000) + 0.5) / 2000)
    exact = sd * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5)
    assert stdm.crps(np.array(truth), draws) == pytest.approx(exact, abs=0.003)
    one = xr.DataArray([[[truth]]], {"time": pd.to_datetime(["2000"]), "lat": [0], "lon": [0]})
    assert stdm.score_normal(0.0, sd, one).crps == pytest.approx(exact)


def test_a_holdout_of_the_true_model_is_calibrated_and_beats_the_baselines(y):
    mask = stdm.block_mask(y, (0, 150), (-20, 80), ("1985-01", "1987-12"))
    scores = stdm.holdout(y, "b", mask, COARSE, **SHORT)
    assert np.allclose(scores.calibration, scores.nominal, atol=0.07)
    assert scores.sizes["time"] == 36 and scores.n_values == 36 * 20
    assert np.sqrt((scores.rmspe_by_month**2).mean()) == pytest.approx(scores.rmspe)
    for name in ("zero", "latitude mean", "kriging"):
        assert scores.crps < stdm.score_baseline(name, *stdm.withhold(y, "b", mask)).crps


def test_scores_match_values_by_place_not_by_position(y, fit):
    training, truth = stdm.withhold(y, "b", stdm.block_mask(y, (0, 60), (0, 90), ("1985", "1985")))
    shuffled = truth.sortby("lat", ascending=False).dropna("time", how="all").transpose("lon", ...)
    xr.testing.assert_allclose(stdm.score(fit, shuffled), stdm.score(fit, truth))
    for name in ("latitude mean", "kriging"):
        xr.testing.assert_allclose(
            *(stdm.score_baseline(name, training, t) for t in (shuffled, truth))
        )
    with pytest.raises(InputError, match="months and cells"):
        stdm.score(fit, truth.assign_coords(lat=truth.lat + 1))


def test_hidden_values_cannot_reach_the_fit(y):
    mask = stdm.random_mask(y)
    fits = [
        stdm.fit(
            stdm.withhold(data, "a", mask)[0], Model.layered(), warmup=0, draws=3, progress=False
        )
        for data in (y, y.assign(a=y.a + 50 * mask))
    ]
    xr.testing.assert_identical(fits[0].predict(), fits[1].predict())


def test_baselines_on_fields_that_they_know_exactly(y):
    zonal = y.assign(a=0 * y.b.fillna(0) + y.lat / 30)
    split = stdm.withhold(zonal, "a", stdm.block_mask(y, (0, 60), (10, 20)))
    assert stdm.score_baseline("latitude mean", *split).rmspe == pytest.approx(0)
    assert stdm.score_baseline("zero", *split).rmspe == pytest.approx(0.5)
    assert stdm.score_baseline("kriging", *split).rmspe < 0.02


@pytest.mark.full
def test_correlated_noise_learns_the_weather_and_fills_gaps_better():
    y = stdm.anomalies(stdm.synthetic_fields(0, 12, 24)[["T50"]])
    mask = sum(block_masks(y, EVALUATION_BLOCKS).values()) > 0
    white, correlated = (
        stdm.holdout(y, "T50", mask, Model.layered(noise=noise), **SHORT)
        for noise in ("white", "correlated")
    )
    assert correlated.rmspe < 0.85 * white.rmspe and 0.9 < correlated.coverage < 0.99


@pytest.mark.full
def test_a_change_of_transition_is_found_and_no_change_is_not():
    def period(persistence, seed):
        return stdm.simulate(
            COARSE,
            np.full((1, 1, 12), persistence),
            1,
            0.1,
            months=80,
            n_lat=6,
            n_lon=12,
            seed=seed,
        )

    low, high = stdm.fit_many([period(0.1, 0), period(0.8, 1)], COARSE, **SHORT)
    change = stdm.transition_change(low, high)
    assert (
        change["mean"].mean() == pytest.approx(0.7, abs=0.1)
        and (change.probability_increase > 0.99).all()
    )
    assert set(change.attrs) >= {"before", "after"} and change.probability == 0.95
    assert change["mean"].units == "1" and low.transition_map(0.9).probability == 0.9
    none = stdm.transition_change(low, low)
    assert np.allclose(none["sd"], np.sqrt(2) * low.transition_map()["sd"], rtol=0.2)

    joined = xr.concat([period(0.1, 0), period(0.8, 1)], "time").assign_coords(
        time=xr.date_range("1980-01", periods=160, freq="MS")
    )
    moving = (
        stdm.moving_windows(joined, COARSE, 80, 40, **SHORT)
        .mean(["chain", "draw", "basis"])
        .squeeze()
    )
    assert moving.time.dt.year.values.tolist() == [1983, 1986, 1990] and (np.diff(moving) > 0).all()


def test_loadings_and_kappa_are_recovered():
    one = stdm.simulate(
        Model.paper(2, 0.7), np.zeros((2, 2, 42)), 1, 0.01, months=80, n_lat=12, n_lon=24
    )
    model = Model.paper(2, 0.7, correlated=True, estimate_kappa=True)
    posterior = stdm.fit(
        one.assign(Y2=one.Y2 + 0.6 * one.Y1),
        model,
        engine="cg",
        chains=1,
        warmup=30,
        draws=50,
        progress=False,
    ).posterior
    assert posterior.loading.sel(target="Y2", source="Y1").mean() == pytest.approx(0.6, abs=0.06)
    assert posterior.kappa.mean() == pytest.approx(0.7, abs=0.15)


@pytest.mark.parametrize("which", ["fit", "rich_fit"])
def test_residuals_and_replicates_have_the_size_of_the_data(request, which):
    fit = request.getfixturevalue(which)
    assert 0.7 < stdm.residuals(fit).std() < 1.1
    copy = next(stdm.replicates(fit))
    assert (copy.isnull() == fit.observed.isnull()).all()
    assert copy.std().item() == pytest.approx(fit.observed.std().item(), rel=0.1)


@pytest.mark.parametrize(
    ("field", "mask", "message"),
    [
        ("c", lambda y: stdm.random_mask(y), "no field 'c'"),
        ("a", lambda y: y.a.isnull(), "selects no observed value"),
        ("a", lambda y: stdm.block_mask(y), "hides every value"),
        ("a", lambda y: stdm.random_mask(y)[1:], "not on the months and grid"),
        ("a", lambda y: stdm.random_mask(y).values, "True/False xarray"),
    ],
)
def test_refusals(y, field, mask, message):
    with pytest.raises(InputError, match=message):
        stdm.holdout(y, field, mask(y), COARSE)
