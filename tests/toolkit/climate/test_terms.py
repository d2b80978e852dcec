"""Covariates, transport and further lags, from known dynamics to a fit's answers."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from dense import lag_matrices

import stdm
from stdm import InputError, Model

K, MONTHS, TRAINING = 7, 264, 216
MODEL = Model.climate(layers=[stdm.ZonalLayer(K, overlap=3.0)], transport=1, lags=2, trend=False)
A, EARLIER = np.full((1, 1, K), 0.5), np.full((1, 1, 1, K), 0.25)
NORTHWARDS = np.array([[[0.0] * K, [0.3] * K]])
FORCING = np.linspace(0, 0.06, K)
SHORT = {"chains": 1, "warmup": 2, "draws": 6, "progress": False}
pytestmark = pytest.mark.filterwarnings("ignore::stdm.ConvergenceWarning")


@pytest.fixture(scope="module")
def world():
    """The field is in other units than the layer. The index has a level and a seasonal cycle."""
    weather = stdm.simulate(MODEL, 0 * A, 0, 0.3, months=MONTHS, n_lat=10, n_lon=16, names="a")
    rng, (first, second) = np.random.default_rng(0), lag_matrices(A, NORTHWARDS, EARLIER)
    index, states = np.zeros(MONTHS), np.zeros((MONTHS, K))
    for t in range(2, MONTHS):
        index[t] = 0.8 * index[t - 1] + 6 * rng.standard_normal()
        shock = np.linalg.solve(MODEL.sar().toarray(), 0.7 * rng.standard_normal(K))
        states[t] = first @ states[t - 1] + second @ states[t - 2] + FORCING * index[t] + shock
    phi = MODEL.basis(0 * weather.lat, weather.lat)
    fields = 100 * (weather + (states @ phi.T)[:, :, None]) + 5000
    index += 300 + 20 * np.cos(2 * np.pi * np.arange(MONTHS) / 12)
    indices = xr.Dataset({"Niño 3/4": ("time", index, {"units": "K"})}, {"time": fields.time})
    return fields, indices, 100 * phi @ FORCING


@pytest.fixture(scope="module")
def fitted(world):
    fields, indices, _ = world
    chain = {"chains": 1, "warmup": 30, "draws": 100, "progress": False}
    return stdm.fit(fields.isel(time=slice(TRAINING)), MODEL, covariates=indices, **chain)


def test_each_term_comes_back(world, fitted):
    truths = {"A": 0.5, "A_earlier": 0.25, "transport": [[0, 0.3]]}
    for name, truth in truths.items():
        found = stdm.summarise_draws(fitted.posterior[name].mean("basis"))
        assert (abs(found["mean"] - np.array(truth)) < 3 * found.sd).all() and (
            found.sd < 0.07
        ).all()
    effects = fitted.covariate_effects().squeeze()
    assert (abs(effects["mean"] - world[2]) < 3 * effects.sd).all()
    assert (effects.lower[5:] > 0).all()
    names = set(fitted.summary().index)
    assert {"transport[a, -1, 3]", "A_earlier[2, a, a, 0]", "forcing[a, Niño 3/4, 6]"} <= names


@pytest.mark.full
def test_an_index_with_no_link_has_no_effect(world):
    fields, indices, _ = world
    unrelated = indices.copy(data={"Niño 3/4": indices["Niño 3/4"].values[::-1]})
    fit = stdm.fit(fields, MODEL, covariates=unrelated, **SHORT | {"warmup": 15, "draws": 40})
    effects = fit.covariate_effects()
    assert (abs(effects["mean"]) < 3 * effects.sd).all()


def with_known_dynamics(fit, own=0.5):
    known = {"A": own, "A_earlier": EARLIER, "transport": NORTHWARDS, "forcing": FORCING}
    return replace(
        fit, posterior=fit.posterior.assign({n: 0 * fit.posterior[n] + v for n, v in known.items()})
    )


def test_pulses_stability_and_effects_follow_dense_algebra(fitted):
    fit, (first, second) = with_known_dynamics(fitted), lag_matrices(A, NORTHWARDS, EARLIER)
    phi = MODEL.basis(0 * fit.observed.lat, fit.observed.lat)
    response = fit.impulse_response("a", 3, lat=(-20, 20))["mean"].squeeze()
    pulse = np.linalg.lstsq(phi, response[0].values)[0]
    third = first @ (first @ first + second) + second @ first
    assert np.allclose(response[3], phi @ third @ pulse)
    assert response[3].sel(lat=45) > response[3].sel(lat=-45) + 0.05
    sustained = (np.eye(K) + first + first @ first + second) @ FORCING
    assert np.allclose(fit.covariate_effects(3)["mean"].squeeze(), phi @ sustained)

    # Transport keeps the global mean, which therefore fades as it would without any.
    assert np.allclose(fit.stability().spectral_radius, np.roots([1, -0.5, -0.25]).max())
    assert with_known_dynamics(fitted, own=0.8).stability().probability == 0
    no_transport = replace(fit, posterior=fit.posterior.drop_vars("transport"))
    assert np.allclose(no_transport.stability().spectral_radius, np.roots([1, -0.5, -0.25]).max())


@pytest.mark.full
def test_a_forecast_takes_the_future_or_says_what_it_assumed(world, fitted):
    fields, indices, _ = world
    with pytest.warns(UserWarning, match="assumed to follow an autoregression"):
        assumed = fitted.forecast(12)
    known, higher = (fitted.forecast(12, covariates=indices + rise) for rise in (0, 1))
    assert "Niño 3/4" in assumed.assumed and "assumed" not in known.attrs
    assert known.sd[-1, 0, -1].mean() < 0.8 * assumed.sd[-1, 0, -1].mean()
    change = (higher["mean"] - known["mean"]).isel(time=2).mean("lon")
    assert np.allclose(change, fitted.covariate_effects(3)["mean"][0], atol=0.1)
    with pytest.warns(UserWarning, match="same units"):
        fitted.forecast(2, covariates=indices + 273)
    with pytest.raises(InputError, match="no value for 2006-01"):
        fitted.forecast(60, covariates=indices)
    with pytest.raises(InputError, match="also had the covariates 'Niño 3/4'"):
        fitted.forecast(2, covariates=indices.rename({"Niño 3/4": "other"}))


@pytest.mark.full
@pytest.mark.filterwarnings("ignore:The future values")
def test_the_first_hindcast_is_the_forecast(world, fitted):
    """They share no code for the layer: one filters, and one runs on the sampler's states."""
    made = stdm.hindcast(fitted, world[0], (1, 4), covariates=world[1])
    forecast = fitted.forecast(4)
    for lead in (1, 4):
        ours, theirs = made.sel(lead=lead).isel(time=lead - 1), forecast.isel(time=lead - 1)
        assert (abs(ours["mean"] - theirs["mean"]) < 0.15 * theirs.sd).all()
        assert (ours.sd / theirs.sd).mean() == pytest.approx(1, abs=0.1)
    assert made["mean"].sel(lead=4)[:3].isnull().all() and "Niño 3/4" in made.assumed


@pytest.mark.full
def test_a_hindcast_sees_nothing_after_its_start(world, fitted):
    fields, indices, _ = world
    fields = fields.where(~stdm.gap_mask(fields, "short") & ~stdm.gap_mask(fields, "months"))
    later = fields.time > fields.time[TRAINING + 20]
    plain = stdm.hindcast(fitted, fields, 3, covariates=indices)
    spoilt = stdm.hindcast(fitted, fields + 500 * later, 3, covariates=indices + 50 * later)
    xr.testing.assert_equal(plain.isel(time=slice(24)), spoilt.isel(time=slice(24)))
    assert (plain["mean"][0, 24] != spoilt["mean"][0, 24]).all()


@pytest.mark.full
def test_hindcasts_beat_their_rivals_and_cover(world, fitted):
    fields, indices, _ = world
    made = stdm.hindcast(fitted, fields.isel(time=slice(TRAINING, None)), 1, covariates=indices)
    scores = stdm.score_hindcasts(made, fields).loc["a", 1]
    assert scores.rmspe.model < scores.rmspe["damped persistence"] < scores.rmspe.climatology
    assert 0.9 < scores.coverage.model < 0.98
    assert stdm.score_hindcasts(made.sel(lead=1, field="a"), fields).loc["a", 1].equals(scores)
    with pytest.raises(InputError, match="Give the whole record"):
        stdm.score_hindcasts(made, fields.isel(time=slice(100, None)))


def test_hindcasts_refuse(world, fitted):
    fields, indices, _ = world
    for message, call in {
        "must be a stdm.Fit": lambda: stdm.hindcast(fields, fields),
        "Give them for the later months": lambda: stdm.hindcast(fitted, fields),
        "differ in lat": lambda: stdm.hindcast(fitted, fields.isel(lat=slice(5))),
        "differ from the fit's": lambda: stdm.hindcast(fitted, fields + 273, covariates=indices),
        "Give later months": lambda: stdm.hindcast(fitted, fields.isel(time=slice(TRAINING))),
        "A lead must be": lambda: stdm.hindcast(fitted, fields, (0, 1), covariates=indices),
        "that stdm.hindcast returned": lambda: stdm.score_hindcasts(fields, fields),
    }.items():
        with pytest.raises(InputError, match=message):
            call()


def test_a_saved_fit_keeps_its_covariates(world, fitted, tmp_path):
    fitted.save(tmp_path / "fit.nc")
    again = stdm.load(tmp_path / "fit.nc")
    assert again.model == MODEL and again.covariates.sizes["time"] == TRAINING
    xr.testing.assert_identical(again.covariates, fitted.covariates)
    xr.testing.assert_allclose(*(own.forecast(2, covariates=world[1]) for own in (again, fitted)))


def test_a_checkpoint_resumes_only_with_the_same_covariates(world, tmp_path):
    fields, indices, _ = world
    fields, options = fields.isel(time=slice(48)), SHORT | {"checkpoint": tmp_path / "run"}
    stdm.fit(fields, MODEL, covariates=indices, **options | {"draws": 3})
    resumed = stdm.fit(fields, MODEL, covariates=indices, **options)
    plain = stdm.fit(fields, MODEL, covariates=indices, **SHORT)
    xr.testing.assert_identical(resumed.posterior, plain.posterior)
    for other in (None, indices**2):
        with pytest.raises(InputError, match="other covariates"):
            stdm.fit(fields, MODEL, covariates=other, **options)


@pytest.mark.full
def test_an_index_helps_to_fill_a_long_gap(world):
    fields, indices, _ = world
    fields, chain = fields.isel(time=slice(180)), SHORT | {"warmup": 10, "draws": 25}
    gappy, errors = fields.where(fields.time.dt.year % 3 != 0), []
    for covariates in (indices, None):
        filled = stdm.fill(gappy, MODEL, covariates=covariates, **chain)
        errors.append((filled["mean"] - fields.a).sel(lat=slice(30, 90)).std().item())
    assert errors[0] < 0.95 * errors[1]


def test_covariates_that_a_fit_cannot_use(world):
    fields, indices, _ = world
    index, month = indices["Niño 3/4"], fields.time.dt.month
    for message, covariates in {
        "no value for 1984-01": indices.isel(time=slice(1, None)),
        "no value for 1984-03": indices.where(month != 3),
        "holds -999 in 1984-03": indices.where(month != 3, -999),
        "'flat' is constant": indices.assign(flat=0 * index + 0.1),
        "the same every year": indices.assign(season=month),
        "'twice' repeats": indices.assign(twice=2 * index + 1),
        "over time alone": fields,
        "must be an xarray.Dataset": "nino.csv",
        "limit is 12": indices.assign({f"{n}": index.roll(time=n) for n in range(1, 13)}),
    }.items():
        with pytest.raises(InputError, match=message):
            stdm.fit(fields, covariates=covariates, **SHORT)
    with pytest.raises(InputError, match="Only Model.climate.. takes covariates"):
        stdm.fit(fields, Model.layered(), covariates=indices)
    line = xr.Dataset({"trend": index.copy(data=np.arange(MONTHS))})
    with pytest.warns(UserWarning, match="trend=False"):
        stdm.fit(fields.isel(time=slice(48)), covariates=line, **SHORT)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Model.layered(transport=1), "Only Model.climate"),
        (lambda: Model.climate(lags=0), "lags must be"),
        (lambda: Model.climate(transport=9), "transport must be"),
        (lambda: Model.climate("identity", lags=2), "random walk"),
    ],
)
def test_options_that_make_no_sense(make, message):
    with pytest.raises(InputError, match=message):
        make()
