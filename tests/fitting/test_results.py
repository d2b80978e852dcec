import warnings
from dataclasses import replace
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr
from dense import Parameters, block_matrix, innovation_root
from recorded_cases import assert_as_recorded

import stdm
from stdm import ConvergenceWarning, InputError
from stdm.data.sites import Sites

SAMPLE = ["chain", "draw"]


def test_the_summary_agrees_with_arviz(fit):
    import arviz

    with warnings.catch_warnings(action="error", category=ConvergenceWarning):
        summary = fit.summary()
    draws = fit.posterior.A.sel(target="b", source="a", basis=3).values
    expected = draws.mean(), np.quantile(draws, 0.975), arviz.rhat(draws), arviz.ess(draws)
    assert summary.loc[
        "A[b, a, 3]", ["mean", "upper", "r_hat", "ess_bulk"]
    ].tolist() == pytest.approx(expected)
    assert len(summary) == 2 + 120 + 48


def test_chains_that_disagree_give_a_warning(fit):
    apart = fit.posterior.assign(tau2=fit.posterior.tau2 + fit.posterior.chain)
    with pytest.warns(ConvergenceWarning, match="2 of 170 parameters"):
        replace(fit, posterior=apart).summary()


def test_a_map_takes_quantiles_of_projected_draws(fit):
    phi = fit.model.basis(*Sites.of(fit.observed).points)
    mapped = fit.posterior.A.values[:, :, 1, 0] @ phi.T / phi.sum(axis=1)
    found = fit.transition_map(0.8).sel(target="b", source="a")
    assert np.allclose(found["lower"].values.ravel(), np.quantile(mapped, 0.1, axis=(0, 1)))
    assert np.allclose(found["mean"].values.ravel(), mapped.mean(axis=(0, 1)))


def test_streamed_predictions_equal_those_from_every_draw(fit):
    signal = fit.states.alpha.values[:, :, :, 1] @ fit.model.basis(*Sites.of(fit.observed).points).T
    noise = fit.posterior.sigma2.sel(field="b").mean(SAMPLE).values[:, None]
    unstreamed = replace(fit, states=fit.states.drop_vars("alpha_covariance"))
    for found in (own.predict().sel(field="b") for own in (fit, unstreamed)):
        assert found["mean"].dims == ("time", "lat", "lon")
        assert np.allclose(
            found["mean"].values.reshape(60, -1), signal.mean(axis=(0, 1)), atol=1e-5
        )
        assert np.allclose(
            found["sd"].values.reshape(60, -1) ** 2, signal.var(axis=(0, 1)) + noise, rtol=1e-3
        )


@pytest.mark.parametrize("which", ["fit", "rich_fit"])
@pytest.mark.full
def test_intervals_hold_the_predictive_draws_even_in_an_empty_month(request, y, which):
    fit = request.getfixturevalue(which)
    predicted = fit.predict().sel(field="a").isel(time=7)
    draws = fit.predictive_draws("a", y.a.isnull())
    lower, upper = (predicted[name].values.reshape(-1, 1) for name in ("lower", "upper"))
    assert ((lower < draws) & (draws < upper)).mean() == pytest.approx(0.95, abs=0.015)
    assert predicted["sd"].max() < 2 * y.a.std()


@pytest.mark.parametrize("which", ["fit", "rich_fit"])
def test_points_on_the_grid_agree_with_the_grid(request, which):
    fit = request.getfixturevalue(which)
    on_grid = fit.predict().isel(lat=1, lon=2)
    at_points = fit.predict(lon=[on_grid.lon.item(), 3.3], lat=[on_grid.lat.item(), 7.7])
    xr.testing.assert_allclose(at_points.isel(point=0), on_grid)
    assert at_points["sd"].isel(point=1).min() > 0


def test_original_units_undo_the_anomalies(fields):
    y, climate = stdm.anomalies(fields), stdm.climatology(fields)
    stacked = y.to_dataarray("field")
    restored = stdm.original_units(xr.Dataset({"mean": stacked, "sd": 1 + 0 * stacked}), climate)
    assert np.allclose(
        restored["mean"].sel(field="T50"), fields.T50
    ) and restored.units.values.tolist() == ["1", "K"]
    assert np.allclose(restored["sd"].sel(field="T50")[:12], climate[1].T50)
    part = stacked.rename("mean").sel(field="T50").isel(time=5)
    assert np.allclose(stdm.original_units(part, climate), fields.T50[5])
    zero = (0 * stacked.isel(lat=0, lon=0, drop=True)).expand_dims("point")
    across = zero.assign_coords(lon=("point", [180.0]), lat=("point", [0.0])).to_dataset(
        name="mean"
    )
    expected = climate[0].T50.isel(lat=[2, 3], lon=[0, -1]).mean(["lat", "lon"])
    assert np.allclose(
        stdm.original_units(across, climate)["mean"].sel(field="T50")[0, :12], expected
    )


@pytest.fixture
def pinned(rich_fit):
    """The fit with every draw set to its first, so that forecasts have a closed form."""

    def first_everywhere(data):
        return data.map(
            lambda v: 0 * v + v.isel(chain=0, draw=0, drop=True) if "draw" in v.dims else v
        )

    return replace(
        rich_fit,
        posterior=first_everywhere(rich_fit.posterior),
        states=first_everywhere(rich_fit.states),
    )


def test_a_forecast_matches_the_closed_form(pinned):
    parameters = Parameters(
        **{name: values[0, 0].values for name, values in pinned.posterior.items()}
    )
    A, root = block_matrix(parameters.A), innovation_root(pinned.model, parameters)
    phi = np.kron([[0, 1]], pinned.model.basis(*Sites.of(pinned.observed).points))
    predictor = pinned.predictor("b")
    noise = parameters.sigma2[:, 1].mean() * predictor.noise.variance(predictor.cells)
    variance = ((phi @ root) ** 2).sum(axis=1) + ((phi @ A @ root) ** 2).sum(axis=1) + noise

    found = pinned.forecast(2).sel(field="b", time="1989-02-01")
    assert np.allclose(
        found["mean"].values.ravel(), phi @ A @ A @ pinned.states.alpha[0, 0, -1].values.ravel()
    )
    assert np.allclose(found["sd"].values.ravel(), np.sqrt(variance), rtol=0.12)
    assert np.mean(found["sd"].values.ravel() / np.sqrt(variance)) == pytest.approx(1, abs=0.03)


def test_responses_and_stability_for_a_known_transition(fit):
    known = fit.posterior.assign(
        A=0 * fit.posterior.A + np.array([[0.8, 0], [0.3, 0.5]])[:, :, None]
    )
    known = replace(fit, posterior=known)
    response = known.impulse_response("a", 2)["mean"].transpose("lat", ...)
    assert np.allclose(response, [[1, 0], [0.8, 0.3], [0.64, 0.39]], atol=0.02)
    assert known.stability().probability == 1 and np.allclose(
        known.stability().spectral_radius, 0.8
    )
    known.posterior.A[0, :, 0, 0, 5] = 1.1
    assert known.stability().probability == 0.5


@pytest.mark.parametrize("which", ["fit", "rich_fit"])
def test_a_saved_fit_comes_back_whole_and_opens_in_arviz(request, tmp_path, which):
    import arviz

    fit, path = request.getfixturevalue(which), tmp_path / "a folder" / "fit.nc"
    fit.save(path)
    stdm.load(path).save(path)
    again = stdm.load(path)
    assert (again.model, again.priors, again.settings) == (fit.model, fit.priors, fit.settings)
    xr.testing.assert_identical(again.posterior, fit.posterior)
    xr.testing.assert_identical(again.predict(), fit.predict())
    assert np.array_equal(arviz.from_netcdf(path).posterior["A"], fit.posterior.A)


@pytest.mark.parametrize("folder", ["format-1", "format-2", "format-3", "format-4", "format-5"])
def test_released_formats_still_open(folder):
    """Files written by the release that brought in each format. They must never be regenerated."""
    stored = Path(__file__).parent / folder
    fit = stdm.load(stored / "fit.nc")
    assert np.allclose(
        fit.predict()["mean"].values.ravel(), np.loadtxt(stored / "predicted.txt"), atol=1e-5
    )


@pytest.mark.parametrize("folder", ["format-1", "format-2", "format-3", "format-5"])
def test_released_checkpoints_resume_to_the_right_new_draws(folder, tmp_path):
    stored = Path(__file__).parent / folder
    fit = stdm.load(stored / "fit.nc")
    (tmp_path / "run").write_bytes((stored / "checkpoint").read_bytes())
    call = {name: fit.settings[name] for name in ("chains", "warmup", "engine")}
    call |= {"y": fit.observed.to_dataset("field"), "model": fit.model, "draws": 8}
    call |= {"covariates": fit.covariates or None, "priors": fit.priors, "progress": False}
    resumed = stdm.fit(checkpoint=tmp_path / "run", **call)
    assert np.array_equal(resumed.posterior.A[:, :4], fit.posterior.A)
    assert_as_recorded(f"resumed-{folder[-1]}")
    if folder != "format-1":  # whose first draws no release repeats
        unbroken = stdm.fit(**call)
        xr.testing.assert_allclose(resumed.posterior, unbroken.posterior, atol=1e-7)
        xr.testing.assert_allclose(resumed.states, unbroken.states, atol=1e-6)


def test_a_checkpoint_from_before_transport_does_not_resume_with_it(tmp_path):
    stored = Path(__file__).parent / "format-2"
    fit = stdm.load(stored / "fit.nc")
    (tmp_path / "run").write_bytes((stored / "checkpoint").read_bytes())
    y, model = fit.observed.to_dataset("field"), replace(fit.model, transport=1)
    with pytest.raises(InputError, match="other model transport .0 there, 1 here"):
        stdm.fit(y, model, chains=1, warmup=2, checkpoint=tmp_path / "run")


def test_files_that_are_not_whole_fits_are_refused(fit, y, tmp_path):
    path = tmp_path / "fit.nc"
    with pytest.raises(InputError, match="no file"):
        stdm.load(path)
    y.to_netcdf(path)
    with pytest.raises(InputError, match="not a saved fit"):
        stdm.load(path)
    fit.save(path)
    with netCDF4.Dataset(path, "a") as file:
        file.stdm_format_version = 99
    with pytest.raises(InputError, match="format version 99.*Upgrade"):
        stdm.load(path)
    path.write_bytes(path.read_bytes()[:50_000])
    with pytest.raises(InputError, match="truncated"):
        stdm.load(path)
    with pytest.raises(InputError, match="could not be written"):
        fit.save(path / "inside a file.nc")


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda f: f.predict(95), "probability"),
        (lambda f: f.predict(lon=[0]), "both lon and lat"),
        (lambda f: f.predict(fields=["c"]), "no field 'c'"),
        (lambda f: f.forecast(0), "months"),
        (lambda f: f.impulse_response("c"), "no field 'c'"),
        (lambda f: replace(f, states=f.states.drop_vars("alpha")).predict(), "keep_states"),
    ],
)
def test_refusals(fit, ask, message):
    with pytest.raises(InputError, match=message):
        ask(fit)
