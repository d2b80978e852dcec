"""Forecasts that carry patterns forward, on seas whose dynamics are known."""

import warnings

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter
from statsmodels.tsa.api import VAR

import stdm
from stdm import InputError, Model, plots
from stdm.toolkit.climate.forecasting import patterns
from stdm.toolkit.plain_methods import plain_forecasts

TIME = xr.date_range("1960-01", periods=480, freq="MS")
LAT, LON = np.arange(-20, 21, 10), np.arange(0, 120, 10)
WEST, EAST = (np.exp(-((LAT[:, None] / 15) ** 2) - ((LON - x) / 20) ** 2) for x in (25, 85))
QUICK = {"chains": 1, "warmup": 5, "draws": 20, "progress": False}
TRAINING = slice("1989")


def field(values):
    return xr.DataArray(values, {"time": TIME, "lat": LAT, "lon": LON})


def noise(seed):
    return lfilter([0.3], [1, -0.6], np.random.default_rng(seed).normal(size=(480, 5, 12)), axis=0)


def hindcast_errors(fields, name):
    """Over those of the same fit with its patterns distrusted, at 1 and 6 months; and coverage."""
    fit = stdm.fit(fields.sel(time=TRAINING), Model.climate(bands=3).for_region(fields), **QUICK)
    found = []
    for factor in (1, 0):
        fit.predictor(name).patterns.trust *= factor
        scores = stdm.score_hindcasts(stdm.hindcast(fit, fields, (1, 6)), fields)
        found.append(scores.loc[name].xs("model", level="predictor"))
    return (found[0].rmspe / found[1].rmspe).values, found[0].coverage.values


@pytest.fixture(scope="module")
def swing():
    """What is in the west turns up in the east."""
    real, imaginary = np.random.default_rng(0).normal(size=(2, 480))
    return lfilter([0.4], [1, -0.96 * np.exp(2j * np.pi / 30)], real + 1j * imaginary)[
        :, None, None
    ]


@pytest.fixture(scope="module")
def sea(swing):
    return xr.Dataset({"sst": field(0.7 * swing.real * WEST + 2 * swing.imag * EAST + noise(1))})


@pytest.fixture(scope="module")
def fit(sea):
    return stdm.fit(sea.sel(time=TRAINING), Model.climate(bands=3).for_region(sea), **QUICK)


@pytest.mark.full
def test_moving_patterns_are_foreseen_and_the_intervals_hold(sea):
    ratio, coverage = hindcast_errors(sea, "sst")
    assert ratio[1] < 0.93 and (abs(coverage - 0.945) < 0.035).all()


@pytest.mark.full
def test_one_field_foretells_another(swing):
    wind, sst = swing.real * (WEST - EAST) + noise(2), swing.imag * (WEST - EAST) + noise(3)
    assert hindcast_errors(xr.Dataset({"wind": field(wind), "sst": field(sst)}), "sst")[0][1] < 0.9


@pytest.mark.parametrize("seed", [4, 5])
@pytest.mark.full
def test_a_field_without_dynamics_loses_nothing_even_beside_one_with_them(sea, seed):
    ratio, _ = hindcast_errors(sea.assign(calm=field(noise(seed))), "calm")
    assert (ratio < 1.01).all()


@pytest.mark.full
def test_a_forecast_is_the_first_hindcast_and_neither_sees_later_months(sea, fit):
    forecast, later = fit.forecast(6).isel(time=-1), sea.where(sea.time.dt.year < 1991, 9.0)
    first, changed = (stdm.hindcast(fit, own, [6]).isel(lead=0) for own in (sea, later))
    assert abs(first["mean"][5] - forecast["mean"]).max() < 0.1 * forecast.sd.max()
    assert np.allclose(first.sd[5], forecast.sd, rtol=0.2)
    xr.testing.assert_allclose(first.isel(time=slice(18)), changed.isel(time=slice(18)))


@pytest.mark.full
def test_hindcasts_follow_a_climate_that_changes_after_the_fit(sea, fit):
    warming = (sea.time.dt.year - 1989).clip(0) * 0.05
    plain, warm = (stdm.hindcast(fit, sea + rise, [60])["mean"] for rise in (0, warming))
    assert (warm - plain).isel(time=-1).mean() > 0.15 * warming[-61]


def test_the_anomaly_that_grows_most_starts_in_the_west_and_ends_in_the_east(fit):
    found = fit.patterns(7).sel(field="sst")
    start, end = (abs(found[name]).sel(lat=0).idxmax().item() for name in ("start", "end"))
    assert abs(end - 85) <= 15 and found.end.max() > abs(found.start).max() and start != end
    assert found.shapes.dims == ("pattern", "lat", "lon") and found.trust[0] > 0.5
    assert plots.maps({"Start": found.start, "End": found.end}).axes
    paper = stdm.fit(stdm.anomalies(stdm.synthetic_fields(0, 4, 8)), Model.paper(1), **QUICK)
    with pytest.raises(InputError, match="learns no patterns"):
        paper.patterns()


def test_without_shrinkage_the_propagator_is_statsmodels_var(sea):
    u, every = sea.sst.values.reshape(480, -1), np.ones(480, bool)
    shapes = patterns.leading_eofs(u, [every])[0][:4]
    expected = VAR(u @ shapes.T).fit(1, trend="n").coefs[0].T
    assert np.allclose(patterns.fit_propagator([u], [every], [shapes], every, 1e-9).G, expected)


@given(st.integers(0, 99), st.integers(20, 60), st.sampled_from(patterns.SHRINKAGES))
def test_a_propagator_never_explodes(seed, n_months, shrinkage):
    rng, every = np.random.default_rng(seed), np.ones(n_months, bool)
    u = [rng.normal(size=(n_months, 6)).cumsum(axis=0).cumsum(axis=0) for _ in range(2)]
    shapes = [patterns.leading_eofs(own, [every])[0] for own in u]
    G = patterns.fit_propagator(u, [every] * 2, shapes, every, shrinkage).G
    assert abs(np.linalg.eigvals(G)).max() < 1


def test_the_inverse_model_among_the_rivals_beats_persistence_where_things_move(sea):
    errors = {
        name: (mean - sea.sst)[360:].std()
        for name, (mean, _) in plain_forecasts(sea.sst, 360, 6).items()
    }
    assert errors["linear inverse model"] < 0.9 * errors["damped persistence"]


@pytest.mark.full
def test_a_field_with_a_short_record_keeps_its_patterns_beside_a_long_one(sea):
    both = sea.assign(late=field(noise(6)).where(sea.time.dt.year > 1986)).sel(time=TRAINING)
    shapes = stdm.fit(both, Model.climate(bands=3).for_region(both), **QUICK).patterns().shapes
    assert shapes.sel(field="late").notnull().all() and shapes.pattern.size >= 3


@pytest.mark.full
def test_a_layer_too_coarse_to_forecast_gets_a_note_whose_remedy_works():
    fields = stdm.synthetic_fields(0, 18, 24, eruption=False)[["T50"]]
    swing = xr.DataArray(np.sin(2 * np.pi * np.arange(144) / 28), dims="time")
    fields += 10 * swing * np.exp(-((fields.lat / 12) ** 2))  # as narrow as the QBO

    def over_persistence(bands):
        model = Model.climate(bands=bands, trend=False)
        fit = stdm.fit(fields.isel(time=slice(90)), model, **QUICK)
        rmspe = stdm.score_hindcasts(stdm.hindcast(fit, fields, 3), fields).rmspe["T50", 3]
        return rmspe["model"] / rmspe["damped persistence"]

    with pytest.warns(UserWarning, match="4 bands is too coarse for 'T50'.*Raise bands"):
        assert over_persistence(4) > 1.1
    with warnings.catch_warnings(action="error"):
        assert over_persistence(19) < 1
