"""The functions of `stdm` and `stdm.core`, and a fit's methods, called as a1d2001 allowed."""

import dataclasses

import numpy as np
import pytest
import xarray as xr

import stdm
from stdm import Model

pytestmark = pytest.mark.filterwarnings("ignore::stdm.ConvergenceWarning")
COARSE = Model.paper(1)


def is_ordered(summary):
    return bool(((summary.lower <= summary["mean"]) & (summary["mean"] <= summary.upper)).all())


def test_the_errors_and_warnings_are_caught_as_before():
    with pytest.raises(ValueError, match="level") as caught:
        Model.paper(level=0)
    assert caught.type is stdm.InputError and issubclass(stdm.WorkerError, RuntimeError)
    assert issubclass(stdm.GapWarning, UserWarning)
    assert issubclass(stdm.ConvergenceWarning, UserWarning) and stdm.__version__[0].isdigit()


def test_reading_and_regridding(record, tmp_path):
    calm = stdm.synthetic_fields(seed=0, n_lat=6, n_lon=12, el_nino=True, eruption=False)
    assert calm.AOD.max() < record.AOD.max()
    record.to_netcdf(tmp_path / "record.nc")
    opened = stdm.open_fields(
        source=tmp_path / "record.nc",
        variables={"T": "T50"},
        pressure=None,
        member=None,
        progress=False,
        missing=None,
        min_valid=0.5,
    )
    assert list(opened) == ["T"] and np.allclose(opened["T"], record.T50)
    indices = stdm.open_indices(
        source="synthetic", variables=["ENSO"], pressure=None, period=None, missing=None
    )
    assert list(indices) == ["ENSO"] and indices.ENSO.dims == ("time",)
    coarse = stdm.regrid(fields=record, n_lat=3, n_lon=6, min_valid=0.5)
    assert coarse.T50.shape == (144, 3, 6)
    assert stdm.coarsen(fields=record, n_lat=3, n_lon=6, min_valid=0.5).equals(coarse)


def test_anomalies_and_back(record):
    given = {"fields": record, "base_period": ("1984", "1990"), "scale": "cell", "trend": True}
    y = stdm.anomalies(**given)
    assert abs(y.T50.sel(time=slice("1990")).mean()) < 1e-4
    prediction = y.to_dataarray("field").transpose("time", ...).to_dataset(name="mean")
    back = stdm.original_units(prediction=prediction, climate=stdm.climatology(**given))
    assert np.allclose(back["mean"].sel(field="T50"), record.T50)


def test_masks(record):
    block = stdm.block_mask(y=record, lon=(0, 90), lat=(0, 60), time=("1988-01", "1988-06"))
    assert block.sum() == 3 * 2 * 6
    assert stdm.cell_mask(y=record, cells=[0, 13])[:, 1, 1].all()
    assert stdm.random_mask(y=record, fraction=0.25, seed=1).mean() == 0.25
    assert stdm.gap_mask(y=record, kind="months", seed=1).all(["lat", "lon"]).sum() in (12, 13, 14)
    assert stdm.usual_box(y=record) == ((-155, -34), (-5, 80))


def test_simulating():
    sizes = {"months": 24, "n_lat": 4, "n_lon": 8, "spin_up": 5, "start": "2000-01"}
    A = np.full((1, 1, 12), 0.5)
    data = stdm.simulate(
        model=COARSE, A=A, tau2=1e-6, sigma2=100.0, names=["x"], seed=1, memory=None, **sizes
    )
    assert data.x.shape == (24, 4, 8) and data.time.dt.year[0] == 2000 and 9 < data.x.std() < 11


def test_fitting_gives_the_cores_draws(y, tmp_path):
    lengths = {"warmup": 3, "draws": 8, "seed": 2, "engine": "cg"}
    fit = stdm.fit(
        y=y,
        model=COARSE,
        priors=stdm.Priors(lam=0.1),
        chains=1,
        jobs=1,
        progress=False,
        checkpoint=tmp_path / "run",
        covariates=None,
        client=None,
        keep_states=2,
        max_cg_iterations=1000,
        most_draws=None,
        store=tmp_path / "store",
        **lengths,
    )
    assert fit.states.alpha.shape[:2] == (1, 2) and any((tmp_path / "store").iterdir())
    values = np.stack([y[name].values.reshape(60, -1) for name in y], axis=1)
    phi = COARSE.basis(*np.meshgrid(y.lon, y.lat))
    draws = stdm.core.sample(y=values, phi=phi, sar=COARSE.sar(), lam=0.1, **lengths)
    assert np.allclose(draws.A, fit.posterior.A[0], atol=1e-3)
    A, tau2, sigma2, alpha_mean = draws
    again = stdm.core.Draws(A=A, tau2=tau2, sigma2=sigma2, alpha_mean=alpha_mean)
    assert [part.shape for part in again[1:]] == [(8, 2), (8, 60, 2), (60, 2, 12)]


def test_a_fit_is_saved_and_rebuilt(paper_fit, tmp_path):
    paper_fit.save(path=tmp_path / "fit.nc")
    loaded = stdm.load(path=tmp_path / "fit.nc")
    names = [
        "model",
        "priors",
        "settings",
        "observed",
        "posterior",
        "sample_stats",
        "states",
        "noise",
        "covariates",
    ]
    assert [field.name for field in dataclasses.fields(loaded)] == names
    fit = stdm.Fit(**{name: getattr(loaded, name) for name in names})
    assert fit.model == COARSE and fit.posterior.equals(paper_fit.posterior)
    assert fit.data.fields == fit.fields == ["a", "b"] and fit.units.tolist() == [1, 1]
    assert fit.mixing.equals(paper_fit.mixing) and len(fit.predictors) == 2


def test_a_fits_summaries(paper_fit):
    table = paper_fit.summary(probability=0.9)
    assert is_ordered(table) and table.r_hat.equals(paper_fit.mixing.r_hat)
    points = paper_fit.transition_points(probability=0.9)
    assert points.equals(stdm.summarise_draws(draws=paper_fit.posterior.A, probability=0.9))
    assert points["mean"].sel(target="b", source="a").mean() == pytest.approx(0.4, abs=0.15)
    weights = stdm.projection_weights(model=COARSE, grid=paper_fit.observed)
    maps = paper_fit.transition_map(probability=0.9)["mean"]
    assert abs(maps - xr.dot(weights, points["mean"])).max() < 1e-5
    assert paper_fit.stability().probability > 0.5
    response = paper_fit.impulse_response(source="a", months=3, lat=(-30, 30), probability=0.9)
    assert response["mean"].sel(field="b", lag=1).mean() > 0


def test_a_fits_predictions(paper_fit, y):
    place = {"lon": y.lon.values[:1], "lat": y.lat.values[:1]}
    whole, one = paper_fit.predict(), paper_fit.predict(probability=0.9, fields=["b"], **place)
    assert np.allclose(one["mean"].squeeze(), whole["mean"].sel(field="b")[:, 0, 0])
    assert np.array_equal(stdm.by_field(result=whole).b_sd, whole.sd.sel(field="b"))
    ahead = paper_fit.forecast(months=2, probability=0.9, seed=1, covariates=None, **place)
    assert ahead["mean"].shape == (2, 2, 1) and is_ordered(ahead)
    draws = paper_fit.predictive_draws(field="b", where=stdm.cell_mask(y, [0]), seed=1)
    assert draws.shape == (60, 30) and abs(draws.mean() - one["mean"].mean()) < 0.1
    assert paper_fit.predictor(field="b") is paper_fit.predictors[1]
    assert stdm.residuals(fit=paper_fit).std() == pytest.approx(1, abs=0.2)
    replicates = list(stdm.replicates(fit=paper_fit, count=2, seed=1))
    assert len(replicates) == 2 and replicates[0].count() == paper_fit.observed.count()


def test_scores(y, short):
    mask = stdm.random_mask(y, 0.2)
    training, truth = stdm.withhold(y=y, field="b", mask=mask)
    assert training.b.count() + truth.count() == y.b.count()
    scores = stdm.holdout(y=y, field="b", mask=mask, model=COARSE, **short)
    assert stdm.score(fitted=stdm.fit(training, COARSE, **short), truth=truth).rmspe == scores.rmspe
    zero = stdm.score_baseline(name="zero", training=training, truth=truth)
    assert scores.rmspe < zero.rmspe
    off_by_one = stdm.score_normal(mean=y.b + 1, sd=0 * y.b + 1, truth=truth)
    assert off_by_one.rmspe == pytest.approx(1) and off_by_one.coverage == 1
    assert stdm.crps(truth=np.array([1.0]), draws=np.full((1, 5), 3.0)) == pytest.approx([2])


def test_comparing_periods(y, short):
    periods = stdm.windows(y=y, length=30, step=30)
    assert [period.sizes["time"] for period in periods] == [30, 30]
    before, after = stdm.fit_many(requests=periods, model=COARSE, **short)
    by_window = stdm.transition_by_window(fits=[before, after])
    assert stdm.moving_windows(y=y, model=COARSE, length=30, step=30, **short).equals(by_window)
    difference = (after.posterior.A - before.posterior.A).mean().item()
    assert stdm.change_draws(before=before, after=after).mean() == pytest.approx(difference)
    change = stdm.transition_change(before=before, after=after, probability=0.9)
    assert "probability_increase" in change and is_ordered(change)


def test_filling(filled, record, gap, short):
    own, fields = filled.sel(field="T50"), record[["T50"]]
    assert np.array_equal(own.sd > 0, gap) and abs(own["mean"] - record.T50).where(~gap).max() == 0
    means = stdm.area_mean(filled=filled, lat=(0, 60), lon=(0, 90), by="year", probability=0.9)
    assert means.sizes["time"] == 12 and (means.sd > 1e-3).sum() == 1
    truth = record.T50.where(gap)
    score = stdm.score_fill(mean=own["mean"], sd=own.sd, truth=truth, fields=fields)
    models = {"Mine": Model.climate(bands=3)}
    table = stdm.score_gaps(fields=fields, field="T50", mask=gap, models=models, **short)
    assert table.rmspe["Mine"] == pytest.approx(score.rmspe.item(), rel=0.1)


def test_an_events_effect(effect):
    assert effect["mean"] > 0 and is_ordered(effect) and effect.placebo.size == 39


def test_the_climate_models_forecasts(climate_fit, hindcasts, hindcast_scores):
    effects = climate_fit.covariate_effects(months=2, probability=0.9)
    assert effects["mean"].dims == ("covariate", "field", "lat") and is_ordered(effects)
    assert climate_fit.patterns(months=3).shapes.dims == ("pattern", "field", "lat", "lon")
    assert hindcasts.lead.values.tolist() == [1, 3] and 180 < hindcasts["mean"].mean() < 240
    assert hindcast_scores.rmspe.between(0.1, 3).all()
