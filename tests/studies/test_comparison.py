"""Scoring fits on later months, and the hindcasts of the paper's model behind that."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from scipy import stats
from scipy.signal import lfilter

import stdm
from stdm import InputError, Model, Priors
from stdm.studies.comparison import log_score_table

SHORT = {"chains": 1, "warmup": 20, "draws": 60, "jobs": 1, "progress": False, "keep_states": 0}
PAPER = Model.paper(1)
pytestmark = pytest.mark.filterwarnings("ignore::stdm.ConvergenceWarning")


@pytest.fixture(scope="module")
def fits(y):
    early = y.isel(time=slice(36))
    return {
        "right": stdm.fit(early, PAPER, Priors(lam=0.1, own_mean=0.5), **SHORT),
        "no link": stdm.fit(early, Model.paper(1, transition=[]), **SHORT),
        "absurd": stdm.fit(early, PAPER, Priors(lam=1e-4, own_mean=-0.5), **SHORT),
    }


def test_the_true_structure_wins_and_an_absurd_prior_loses(fits, y):
    table = stdm.compare(fits, y)
    assert list(table.index) == ["right", "no link", "absurd", "zero", "AR(1)"]
    assert list(table) == ["log_score", "difference", "difference_se", "rmspe", "crps", "coverage"]
    assert table.attrs["months"] == "1987-01 to 1988-12" and table.attrs["synthetic"]
    assert table.difference["right"] == table.difference_se["right"] == 0
    assert table.difference["absurd"] < table.difference["no link"] < 0
    assert table.difference["absurd"] < -3 * table.difference_se["absurd"]
    assert table.rmspe.idxmin() == table.crps.idxmin() == "right"
    assert table.coverage["right"] == pytest.approx(0.95, abs=0.03)
    assert table.equals(stdm.compare(fits, y.isel(time=slice(36, None))))


def test_the_baselines_are_what_they_say(fits, y):
    table, values = stdm.compare(fits, y), y.to_dataarray().values
    early, later = values[:, :36], values[:, 36:]
    variance = np.nanmean(early**2, axis=1, keepdims=True)
    rho = (np.nanmean(early[:, 1:] * early[:, :-1], axis=1, keepdims=True) / variance).clip(0, 0.98)
    for name, slope in (("zero", 0), ("AR(1)", rho)):
        normal = stats.norm(slope * values[:, 35:-1], np.sqrt(variance * (1 - slope**2)))
        assert table.log_score[name] == pytest.approx(normal.logpdf(later).sum() / 24)
        assert table.rmspe[name] == pytest.approx(np.sqrt(np.mean((later - normal.mean()) ** 2)))


def test_with_known_parameters_the_log_score_is_the_likelihood(fits, y):
    """The likelihood itself is checked against statsmodels."""
    one = fits["right"].posterior.isel(draw=[0])
    one["sigma2"] = 0.2 + 0 * one.sigma2
    scores = stdm.compare({"known": replace(fits["right"], posterior=one)}, y).attrs["log_scores"]
    whole = stdm.fit(y, PAPER, **SHORT | {"draws": 1})
    posterior = whole.posterior.assign(
        A=one.A, tau2=one.tau2, sigma2=0.2 + 0 * whole.posterior.sigma2
    )
    likelihood = replace(whole, posterior=posterior).to_arviz(progress=False)["log_likelihood"]["y"]
    np.testing.assert_allclose(scores["known"], likelihood[0, 0, 36:], atol=0.01)


def test_no_prediction_sees_its_own_month_or_a_later_one(fits, y):
    spoilt = y.copy(deep=True)
    spoilt["a"][50:] += 5
    clean, changed = (stdm.hindcast(fits["right"], data, (1, 3)) for data in (y, spoilt))
    until = y.time[50]
    xr.testing.assert_equal(clean.sel(time=slice(until)), changed.sel(time=slice(until)))
    assert not clean["mean"][0, 15].equals(changed["mean"][0, 15])
    first, second = (stdm.compare(fits, data).attrs["log_scores"] for data in (y, spoilt))
    assert all(first[name][:14] == second[name][:14] for name in first)
    assert all(first[name][14] > second[name][14] for name in first)


@pytest.mark.full
def test_compare_scores_the_hindcasts_which_begin_as_the_forecast_does(y):
    fit = stdm.fit(y.isel(time=slice(36)), PAPER, **SHORT | {"draws": 1000, "keep_states": None})
    hindcasts, forecast = stdm.hindcast(fit, y, (1, 3)), fit.forecast(3)
    errors = hindcasts["mean"].sel(lead=1) - y.to_dataarray("field")
    assert stdm.compare({"it": fit}, y).rmspe["it"] == pytest.approx((errors**2).mean() ** 0.5)
    for lead in (1, 3):
        first, simulated = (
            hindcasts.sel(lead=lead).isel(time=lead - 1),
            forecast.isel(time=lead - 1),
        )
        assert abs((first["mean"] - simulated["mean"]) / simulated.sd).max() < 0.1
        assert (first.sd / simulated.sd).mean() == pytest.approx(1, abs=0.04)
    assert stdm.score_hindcasts(hindcasts, y).rmspe["a", 1].idxmin() != "climatology"


@pytest.mark.full
def test_the_log_score_is_a_density_even_where_sigma2_is_unknown():
    """With one site and one field, it can be integrated over the next value."""
    values = np.random.default_rng(0).standard_normal(31)
    coords = {"time": xr.date_range("2000", periods=31, freq="MS"), "lat": [10.0], "lon": [0.0]}
    y = xr.DataArray(values[:, None, None], coords).to_dataset(name="v")
    fit, grid, densities = stdm.fit(y.isel(time=slice(30)), PAPER, **SHORT), np.arange(-12, 13), []
    for value in grid:
        y["v"][30] = value
        densities.append(np.exp(stdm.compare({"it": fit}, y).log_score["it"]))
    assert sum(densities) == pytest.approx(1, abs=1e-3)


def with_gaps(y):
    y = y.where(np.random.default_rng(0).random(y.a.shape) > 0.3)
    y["a"][40] = y["b"][40:42] = y["b"][:36, 0, 0] = np.nan
    return y


def at_stations(y):
    flat = y.stack(station=["lat", "lon"]).reset_index("station")
    return flat.assign_coords(station=[f"s{n}" for n in range(72)]).isel(station=slice(0, 72, 5))


LAYOUTS = {
    "gaps": with_gaps,
    "region": lambda y: y.isel(lat=slice(3, 6), lon=slice(2, 7)),
    "stations": at_stations,
    "zonal means": lambda y: y.mean("lon"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_is_scored_by_both_models(y, layout):
    y = LAYOUTS[layout](y)
    early = y.isel(time=slice(36))
    models = {"paper": Model.paper(1, learn_prior=True), "layered": Model.layered(bands=3)}
    fits = {name: stdm.fit(early, m.for_region(early), **SHORT) for name, m in models.items()}
    table = stdm.compare(fits, y)
    assert np.isfinite(table.values).all() and table.coverage.min() > 0.8
    assert table.rmspe["paper"] < table.rmspe["zero"]
    assert len(table.attrs["log_scores"]["paper"]) == 24 - (layout == "gaps")


def test_later_stations_are_matched_by_label(y):
    y = at_stations(y)
    fits = {"it": stdm.fit(y.isel(time=slice(36), station=slice(1, None)), PAPER, **SHORT)}
    later = y.isel(time=slice(36, None))
    expected = stdm.compare(fits, later.where(later.station != "s70").isel(station=slice(1, None)))
    with pytest.warns(UserWarning, match="1 stations that the fit did not have"):
        assert stdm.compare(fits, later.isel(station=slice(-2, None, -1))).equals(expected)
    with pytest.raises(InputError, match="labels and positions"):
        stdm.compare(fits, later.assign_coords(lat=later.lat + 1))


def test_later_months_in_other_units_do_not_pass_in_silence(fits, y):
    with pytest.warns(UserWarning, match="'b' are .* times as large"):
        stdm.compare(fits, y.assign(b=y.b + 210).isel(time=slice(36, None)))
    with pytest.raises(InputError, match="Give the same anomalies"):
        stdm.score_hindcasts(stdm.hindcast(fits["right"], y, [1]), y + 210)


@pytest.mark.parametrize("months", [6, 36])
def test_the_baselines_of_hindcasts_know_that_anomalies_have_no_climatology(months):
    """Estimating one from a few years would handicap them beside the model."""
    y = stdm.simulate(PAPER, np.full((1, 1, 12), 0.7), 1, 0.2, months=240, n_lat=4, names="a")
    fit = stdm.fit(y.isel(time=slice(months)), PAPER, **SHORT)
    scores = stdm.score_hindcasts(stdm.hindcast(fit, y, [1]), y).rmspe["a", 1]
    sd = stdm.climatology(y)[1].a.sel(month=y.time.dt.month)
    assert scores["climatology"] == pytest.approx(((y.a / sd)[months:] ** 2).mean().item() ** 0.5)
    assert scores["damped persistence"] < scores["climatology"]


def test_months_chooses_what_is_scored(fits, y):
    whole, part = stdm.compare(fits, y), stdm.compare(fits, y, months=("1987-03", "1987-12"))
    assert part.attrs["log_scores"]["right"] == whole.attrs["log_scores"]["right"][2:12]
    assert stdm.compare(fits, y, months=("1987-01", "1987-01")).difference_se.isna().all()


@pytest.mark.parametrize("rho", [0, 0.5])
def test_equally_good_fits_are_seldom_told_apart(rho):
    rng, calls = np.random.default_rng(0), []
    for differences in lfilter([1], [1, -rho], rng.standard_normal((400, 44)))[:, 20:]:
        worse = log_score_table({"a": differences, "b": 0 * differences}).sort_values("difference")
        calls.append(worse.difference.iloc[0] < -2 * worse.difference_se.iloc[0])
    assert 0.01 < np.mean(calls) < 0.1


def test_mistakes_are_refused(fits, fit, y, fields):
    climate = stdm.fit(fields.isel(time=slice(40)), Model.climate(bands=2), **SHORT | {"draws": 2})
    for arguments, options, message in [
        (({"all": fit}, y), {}, "cannot be scored on months that they have seen"),
        ((fits, y), {"months": ("1986-12", "1988")}, "Start months at 1987-01"),
        ((fits | {"all": fit}, y), {}, "'all' and 'right' were fitted to different data"),
        ((fits, 2 * y), {}, "differ from the fit's in months that both have"),
        ((fits, y.isel(lat=slice(3))), {}, "same grid"),
        ((fits, y[["a"]]), {}, "'b'"),
        ((fit, y), {}, "dict of named fits"),
        (({"it": y}, y), {}, "must be a stdm.Fit"),
        (({"zero": fit}, y), {}, "name of a baseline"),
        (({"climate": climate}, fields), {}, "use stdm.hindcast"),
    ]:
        with pytest.raises(InputError, match=message):
            stdm.compare(*arguments, **options)


def test_a_forecast_warns_only_when_it_is_far_wider_than_the_data(fit):
    with warnings.catch_warnings(action="error"):
        fit.forecast(6)
    wide = replace(fit, posterior=fit.posterior.assign(tau2=fit.posterior.tau2 * [[1], [30]]))
    with pytest.warns(UserWarning, match=r"In month 1 .* of 'b' are \d\.\d times as wide") as notes:
        wide.forecast(1)
    assert len(notes) == 1
