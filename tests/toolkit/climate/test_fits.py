"""The climate model works wherever a model does."""

import arviz
import numpy as np
import pytest
import xarray as xr
from distributed import Client

import stdm
from stdm import Model, plots

MODEL = Model.climate(layers=[stdm.ZonalLayer(7, overlap=3.0)])
TRUTH = np.array([[0.9, 0.0], [0.3, 0.5]])
SHORT = {"warmup": 2, "draws": 6, "progress": False}
pytestmark = pytest.mark.filterwarnings("ignore::stdm.ConvergenceWarning")


def simulated(months, seed=0):
    A = np.repeat(TRUTH[:, :, None], MODEL.size, axis=2)
    return stdm.simulate(MODEL, A, 0.5, 1, months=months, n_lat=10, n_lon=16, names="ab", seed=seed)


@pytest.fixture(scope="module")
def whole():
    """The second field is in other units, so that its cross term is 100 times larger."""
    data = simulated(252)
    return data.assign(b=100 * data.b + 5000)


@pytest.fixture(scope="module")
def gappy(whole):
    return whole.where(~stdm.gap_mask(whole, "short")).isel(time=slice(240))


@pytest.fixture(scope="module")
def fitted(gappy):
    return stdm.fit(gappy, MODEL, warmup=20, draws=90, jobs=1, progress=False)


@pytest.mark.full
def test_known_dynamics_come_back_in_the_fields_own_units(fitted):
    A = stdm.summarise_draws(fitted.posterior.A.mean("basis"))
    truth = TRUTH * [[1, 0.01], [100, 1]]
    assert (abs(A["mean"] - truth) < 3 * A.sd).all() and A.sd[0, 0] < 0.06 and A.sd[1, 0] < 7
    assert np.allclose(fitted.posterior.tau2.mean(["chain", "draw"]).T, [0.5, 5000], rtol=0.35)
    assert np.allclose(fitted.noise.rho, 0.5, atol=0.05)  # its sd between seeds is 0.012


def test_simulated_weather_is_smooth_and_persistent_only_for_the_climate_model():
    def noise(model, **options):
        A = np.zeros((1, 1, model.size))
        return stdm.simulate(model, A, 0, 4.0, n_lat=12, n_lon=24, **options).Y1

    weather, white = noise(MODEL, memory=0.7), noise(Model.layered())
    assert weather.var() == pytest.approx(4, rel=0.15)
    assert xr.corr(weather, weather.shift(time=1)) == pytest.approx(0.7, abs=0.04)
    assert xr.corr(weather, weather.shift(lon=1)) > 0.5
    assert abs(xr.corr(white, white.shift(lon=1))) < 0.03
    with pytest.raises(stdm.InputError, match="drop memory"):
        noise(Model.layered(), memory=0.5)


@pytest.mark.full
def test_forecasts_beat_climatology_with_the_spread_that_theory_gives(whole, fitted):
    forecast, lead = fitted.forecast(12).sel(field="a"), np.arange(1, 13)
    assert np.sqrt(((forecast["mean"][0] - whole.a[240]) ** 2).mean()) < 0.85 * whole.a.std()
    variance = 0.5 * (1 - 0.81**lead) / 0.19 + 1 - 0.25**lead  # the layer's, and the weather's
    ratio = np.sqrt((forecast.sd**2).mean(["lat", "lon"]) / variance)
    assert (ratio > 0.9).all() and (ratio < 1.25).all()


@pytest.mark.full
def test_predictions_off_the_grid_join_those_on_it(fitted):
    on_grid, cell = fitted.predict(), {"lat": 4, "lon": 3}
    lon, lat = on_grid.lon[3].item(), on_grid.lat[4].item()
    near = fitted.predict(lon=[lon, lon + 0.01, lon + 11], lat=[lat] * 3)
    assert np.array_equal(near["mean"][..., 0], on_grid["mean"].isel(cell))
    assert (abs(near["mean"][..., 1] - near["mean"][..., 0]).mean("time") < [0.1, 10]).all()
    assert (near.sd[..., 2].mean("time") > 2 * near.sd[..., 1].median("time")).all()
    assert fitted.forecast(2, lon=[lon + 11], lat=[lat]).sd.notnull().all()


def test_the_rest_of_a_fits_interface(fitted):
    names = set(fitted.summary().index)
    assert {"A[b, a, 3]", "Q[a, 2, 1]", "sigma2[b]", "step[a]", "tau2[a, 0]"} <= names
    assert fitted.stability().probability > 0.9
    response = fitted.impulse_response("a", 1)["mean"].sel(lag=1).mean("lat")
    assert np.allclose(response, [0.9, 30], rtol=0.25)
    assert fitted.transition_map()["mean"].notnull().all()
    assert stdm.residuals(fitted).std() == pytest.approx(1, abs=0.15)
    copy = next(stdm.replicates(fitted))
    assert (copy.isnull() == fitted.observed.isnull()).all()
    spread = [own.std(["time", "lat", "lon"]) for own in (copy, fitted.observed)]
    assert np.allclose(*spread, rtol=0.1)
    assert plots.traces(fitted).axes and plots.prior_and_posterior(fitted).axes


@pytest.mark.full
def test_holdout_takes_blocks_and_cells_that_are_hidden_for_all_time(whole):
    data = whole[["a"]].isel(time=slice(96))
    for mask in (stdm.gap_mask(data, "long"), stdm.random_mask(data)):
        scores = stdm.holdout(data, "a", mask, MODEL, chains=1, warmup=10, draws=30, progress=False)
        assert scores.rmspe < 0.6 * data.a.std() and 0.88 < scores.coverage < 0.99


@pytest.mark.full
def test_a_saved_fit_opens_whole_here_and_in_arviz(fitted, tmp_path):
    fitted.save(tmp_path / "fit.nc")
    again = stdm.load(tmp_path / "fit.nc")
    assert again.model == fitted.model
    xr.testing.assert_identical(again.posterior, fitted.posterior)
    xr.testing.assert_allclose(again.predict(), fitted.predict())
    assert len(arviz.summary(arviz.from_netcdf(tmp_path / "fit.nc"), var_names=["A"])) == 28
    with xr.open_dataset(tmp_path / "fit.nc") as root:
        assert root.stdm_format_version == 5


@pytest.mark.full
def test_checkpoints_processes_and_dask_give_the_same_draws(gappy, tmp_path):
    plain = stdm.fit(gappy, MODEL, jobs=1, **SHORT)
    stdm.fit(gappy, MODEL, checkpoint=tmp_path / "run", **SHORT | {"draws": 3})
    others = [
        stdm.fit(gappy, MODEL, checkpoint=tmp_path / "run", **SHORT),
        stdm.fit(gappy, MODEL, jobs=2, **SHORT),
    ]
    local = {"processes": False, "dashboard_address": None, "n_workers": 1}
    with Client(**local) as client:
        others.append(stdm.fit(gappy, MODEL, client=client, **SHORT))
    for other in others:
        xr.testing.assert_identical(other.posterior, plain.posterior)
        xr.testing.assert_identical(other.states, plain.states)
    with pytest.raises(stdm.InputError, match="other model trend"):
        model = Model.climate(layers=MODEL.layers, trend=False)
        stdm.fit(gappy, model, checkpoint=tmp_path / "run", **SHORT)


def test_a_checkpoint_of_another_kind_of_model_is_refused_by_name(gappy, tmp_path):
    stdm.fit(gappy, Model.paper(1), checkpoint=tmp_path / "run", **SHORT)
    with pytest.raises(stdm.InputError, match="model noise"):
        stdm.fit(gappy, MODEL, checkpoint=tmp_path / "run", **SHORT)
