"""`fill` and gap-first scoring, as a user meets them."""

import re

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import stdm
from stdm import InputError, Model
from stdm.fitting import memory
from stdm.toolkit import site_limits
from stdm.toolkit.plain_methods import plain_fill

QUICK = {"chains": 1, "warmup": 5, "draws": 10, "progress": False}
pytestmark = pytest.mark.filterwarnings("ignore::stdm.GapWarning", "ignore:.*stop at zero")


@pytest.fixture(scope="module")
def whole():
    return stdm.synthetic_fields(0, 10, 20)[["AOD", "T50"]].sel(time=slice("1988", "1995"))


@pytest.fixture(scope="module")
def block(whole):
    return stdm.block_mask(whole, (-155, -34), (-5, 80), ("1991-08", "1994-07"))


@pytest.fixture(scope="module")
def gappy(whole, block):
    """With a block, land in one field, and a skipped month."""
    data = whole.where(~block).astype("float32")
    data["T50"][:, 2:4, 12:15] = np.nan
    return data.drop_isel(time=7)


@pytest.fixture(scope="module")
def filled(gappy):
    return stdm.fill(gappy, **QUICK)


def test_observed_values_are_unchanged_gaps_are_filled_and_land_stays_missing(gappy, filled):
    assert filled["mean"].dims == ("time", "field", "lat", "lon") and len(filled.time) == 96
    given = gappy.reindex(time=filled.time).to_dataarray("field").transpose(*filled["mean"].dims)
    seen = given.notnull().values
    land = np.broadcast_to(~seen.any(axis=0), seen.shape)
    for name in ("mean", "lower", "upper"):
        assert np.array_equal(filled[name].values[seen], given.values[seen])
        assert np.array_equal(np.isnan(filled[name].values), land)
    assert (filled.sd.values[seen] == 0).all() and (filled.sd.values[~seen & ~land] > 0).all()
    assert filled.units.values.tolist() == ["1", "K"] and filled.attrs["synthetic"]


@pytest.mark.full
def test_land_is_filled_when_asked_for(whole, gappy, filled):
    everywhere = stdm.fill(gappy, everywhere=True, **QUICK)
    xr.testing.assert_allclose(everywhere.where(filled.notnull()), filled)
    land = everywhere.sel(field="T50").where(filled["mean"].sel(field="T50").isnull())
    errors = abs(land["mean"] - whole.T50)
    assert errors.count() == 96 * 6 and errors.mean() < 1.5
    assert (errors < 1.96 * land.sd).sum() / errors.count() > 0.85


@pytest.mark.full
def test_the_result_saves_as_netcdf(gappy, filled, tmp_path):
    filled.to_netcdf(tmp_path / "filled.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "filled.nc"), filled)
    calendar = xr.date_range("1850-01", periods=95, freq="MS", calendar="360_day")
    one = stdm.fill(gappy.T50.assign_coords(time=calendar), **QUICK)
    one.to_netcdf(tmp_path / "one.nc")
    again = xr.load_dataset(tmp_path / "one.nc")
    assert again["mean"].attrs["units"] == "K"
    assert again.lat.attrs["units"] == "degrees_north" and (again.time == calendar).all()


@settings(max_examples=3)
@given(power=st.integers(-9, 9), shift=st.integers(-1000, 1000))
@pytest.mark.full
def test_a_change_of_units_changes_nothing_else(whole, block, power, shift):
    data, factor = whole[["T50"]].where(~block).isel(lat=slice(None, None, 2)), 10.0**power
    first, second = (stdm.fill(d, bounds={}, **QUICK) for d in (data, (data + shift) * factor))
    assert np.allclose(second["mean"] / factor - shift, first["mean"], atol=1e-3)
    assert np.allclose(second.sd / factor, first.sd, atol=1e-3)


@pytest.mark.full
def test_the_order_of_the_axes_does_not_matter(whole, block):
    data = whole[["T50"]].where(~block)
    turned = data.sortby("lat", ascending=False).assign_coords(lon=data.lon % 360).sortby("lon")
    first, second = stdm.fill(data, **QUICK), stdm.fill(turned.transpose("lon", ...), **QUICK)
    assert (second.lat == turned.lat).all()
    second = second.assign_coords(lon=(second.lon + 180) % 360 - 180).reindex_like(first)
    assert np.allclose(first["mean"], second["mean"], atol=1e-3)


def test_hidden_values_reach_no_predictor(whole, block, monkeypatch):
    seen, score_fill = [], stdm.score_fill
    monkeypatch.setattr(
        "stdm.toolkit.filling.gap_scores.score_fill",
        lambda mean, sd, *rest: seen.append([mean, sd]) or score_fill(mean, sd, *rest),
    )
    models = {"climate": Model.climate(), "layered": Model.layered()}
    for data in (whole[["AOD"]], whole[["AOD"]] + 5 * block):
        stdm.score_gaps(data, "AOD", block, models, **QUICK)
    assert len(seen) == 12 and np.allclose(seen[:6], seen[6:], 0, 1e-12)


@pytest.mark.full
def test_the_climate_model_holds_on_the_block_where_the_layered_one_fails(whole, block):
    models = {"climate": Model.climate(), "layered": Model.layered()}
    scores = stdm.score_gaps(whole[["AOD"]], "AOD", block, models, chains=1, progress=False)
    assert list(scores.index) == [*models, "climatology", "AR(1)", "latitude mean", "kriging"]
    assert scores.rmspe.idxmin() == "climate" and scores.rmspe.layered > 2 * scores.rmspe.climate
    assert scores.coverage.layered < 0.7 and 0.89 < scores.coverage.climate < 0.99


@pytest.mark.parametrize("case", ["no complete month", "trend", "region", "every other month"])
@pytest.mark.full
def test_awkward_records_are_filled_well(whole, case):
    data = whole[["T50"]]
    if case == "trend":  # of up to 20 K, and different in every cell
        slopes = data.T50[0].copy(data=np.random.default_rng(0).normal(0, 0.1, (10, 20)))
        data = data + slopes.drop_vars("time") * xr.DataArray(np.arange(96), [data.time])
    if case == "region":
        data = stdm.synthetic_fields(0)[["T50"]].sel(lat=slice(20, 55))
        data = data.sel(lon=abs(data.lon) > 150)
    mask = stdm.gap_mask(data, "patches" if case == "no complete month" else "long")
    if case == "every other month":
        mask |= (data.time.dt.month + data.time.dt.year) % 2 == 0
    scores = stdm.score_gaps(data, "T50", mask, chains=1, progress=False)
    assert scores.rmspe.idxmin() == "climate" and 0.89 < scores.coverage.climate < 0.99
    if case == "trend":
        without = stdm.score_gaps(data, "T50", mask, Model.climate(trend=False), **QUICK)
        assert without.rmspe.model > 1.2 * scores.rmspe.climate


@pytest.mark.full
def test_pure_noise_gets_no_skill_and_honest_intervals(whole):
    noise = whole[["T50"]].copy(data={"T50": np.random.default_rng(0).normal(size=(96, 10, 20))})
    scores = stdm.score_gaps(noise, "T50", stdm.gap_mask(noise, "long"), chains=1, progress=False)
    assert 0.95 < scores.rmspe.climate < 1.1 * scores.rmspe.climatology
    assert 0.92 < scores.coverage.climate < 0.98


@pytest.mark.full
@pytest.mark.parametrize("jitter", [0, 1e-3])
def test_sea_ice_keeps_its_value(whole, block, jitter):
    data = whole[["T50"]].copy(deep=True)
    data["T50"][:, -2] = 271.35 + jitter * np.random.default_rng(0).random((96, 20))
    assert np.allclose(stdm.fill(data.where(~block), **QUICK)["mean"][:, 0, -2], 271.35, 0, 1e-3)


@pytest.mark.full
def test_a_season_that_is_never_seen_is_filled_with_a_warning(whole):
    night = (whole.lat > 60) & whole.time.dt.month.isin([12, 1])
    with pytest.warns(UserWarning, match="calendar month that their cell never observes"):
        found = stdm.fill(whole[["T50"]].where(~night), **QUICK).sel(field="T50").where(night)
    assert (abs(found["mean"] - whole.T50) < 1.96 * found.sd).sum() / found.sd.count() > 0.85


def test_ar1_is_each_cells_own_gaussian_interpolation():
    rng = np.random.default_rng(0)
    series = np.zeros(600)
    for month in range(1, 600):
        series[month] = 0.8 * series[month - 1] + 0.6 * rng.standard_normal()
    series[[100, 101, 599]] = np.nan
    mean, sd = (
        own.values.ravel()
        for own in plain_fill(
            "AR(1)", xr.DataArray(series[:, None, None], dims=("time", "lat", "lon"))
        )
    )
    usual = np.tile(np.nanmean(series.reshape(-1, 12), axis=0), 50)
    anomaly, seen = series - usual, ~np.isnan(series)
    variance = np.nanmean(anomaly**2)
    rho = np.nanmean(anomaly[1:] * anomaly[:-1]) / variance
    joint = variance * rho ** abs(np.subtract.outer(np.arange(600), np.arange(600)))
    gains = np.linalg.solve(joint[seen][:, seen], joint[seen][:, ~seen]).T
    assert np.allclose(mean[~seen], usual[~seen] + gains @ anomaly[seen])
    assert np.allclose(sd[~seen] ** 2, variance - (gains @ joint[seen][:, ~seen]).diagonal())


def test_plain_kriging_draws_on_the_neighbours_and_has_nothing_for_a_whole_month(whole):
    data, months = whole[["T50"]], stdm.gap_mask(whole, "months")
    scattered = months.copy(data=np.random.default_rng(0).random(months.shape) < 0.1) & ~months
    gappy = data.T50.where(~months & ~scattered)
    kriged, usual = (plain_fill(name, gappy)[0] for name in ("kriging", "climatology"))
    assert np.allclose(kriged.values[months], usual.values[months])
    errors = [(guess - data.T50).where(scattered).std() for guess in (kriged, usual)]
    assert errors[0] < 0.6 * errors[1]


def test_the_standard_gaps():
    grid = stdm.synthetic_fields(0, 24, 48)[["AOD"]]
    hidden = {
        kind: stdm.gap_mask(grid, kind, 3).sum(["lat", "lon"]).values
        for kind in ("long", "short", "months", "patches")
    }
    assert set(hidden["long"]) == set(hidden["short"]) == {0, 7 * 15}
    assert (hidden["long"] > 0).sum() == 72 and 18 <= (hidden["short"] > 0).sum() <= 54
    assert set(np.diff(np.flatnonzero(hidden["months"] == 1152))) == {11}
    assert set(hidden["patches"]) == {461} and not stdm.gap_mask(grid, "patches").all("time").any()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: stdm.fill(d.isel(time=slice(30))), "at least 3 years"),
        (lambda d: stdm.fill(d * 0 + 3), "no cell has values that differ"),
        (lambda d: stdm.fill(d * np.nan), "no observed value"),
        (lambda d: stdm.fill(d.AOD.values), "Expected an xarray.Dataset"),
        (lambda d: stdm.fill(d, "climate"), "must be a stdm.Model"),
        (lambda d: stdm.fill(d, drows=3), "not arguments for stdm.fit"),
        (lambda d: stdm.fill(d, keep_states=0), "keep_states above 0"),
        (lambda d: stdm.fill(d, probability=95), "probability must be"),
        (lambda d: stdm.fill(d, Model.paper(), everywhere=True), "Use Model.climate"),
        (lambda d: stdm.fill(d, priors=stdm.Priors(C0=2)), "no use for m0 and C0"),
        (lambda d: stdm.fill(d, members=-1), "members must be"),
        (lambda d: stdm.fill(d, members=10**6), "members must be"),
        (lambda d: stdm.fill(d, bounds=(0, None)), "bounds must be a dict"),
        (lambda d: stdm.fill(d, bounds={"rain": (0, None)}), "no field 'rain'"),
        (lambda d: stdm.fill(d, bounds={"AOD": 0}), "must be a pair"),
        (lambda d: stdm.fill(d, bounds={"AOD": (1, 0)}), "from low to high"),
        (lambda d: stdm.fill(d, bounds={"AOD": ("0", None)}), "finite number"),
        (lambda d: stdm.fill(d, bounds={"T50": (-90, 0)}), "in the field's units"),
        (lambda d: stdm.gap_mask(d, "holes"), "kind must be one of"),
        (lambda d: stdm.score_gaps(d, "AOD", stdm.random_mask(d), Model.paper()), "for all time"),
        (lambda d: stdm.score_gaps(d, "AOD", stdm.random_mask(d), [Model.paper()]), "a dict"),
        (lambda d: Model.climate(correlated=True), "no correlated option"),
        (lambda d: Model.climate(layers=[stdm.IcosahedralLayer(1)]), "one stdm.ZonalLayer"),
        (lambda d: Model.layered(trend=False), "Only Model.climate"),
    ],
)
def test_mistakes_are_named(whole, call, message):
    with pytest.raises(InputError, match=message):
        call(whole)


@pytest.mark.full
@pytest.mark.parametrize("limit", ["cells", "memory"])
def test_past_a_limit_the_grid_that_is_named_works(whole, limit, monkeypatch):
    fields = whole[["T50"]].where(~stdm.gap_mask(whole, "patches"))
    if limit == "cells":
        monkeypatch.setattr(site_limits, "MAX_CELLS", 150)
    else:
        monkeypatch.setattr(site_limits, "GAP_MEMORY_SHARE", 1e7 / memory.memory_limit())
    with pytest.raises(InputError, match="A grid of 5 x 10 works") as refusal:
        stdm.fill(fields)
    coarse = eval(re.search(r"fields\.coarsen.*", str(refusal.value))[0], {"fields": fields})
    assert stdm.fill(coarse, **QUICK)["mean"].shape == (96, 1, 5, 10)


@pytest.mark.full
@pytest.mark.parametrize("model", [Model.climate(), Model.layered()], ids=["climate", "layered"])
def test_only_observed_cells_count_against_the_limit(whole, block, model, monkeypatch):
    monkeypatch.setattr(site_limits, "MAX_CELLS", 150)
    ocean = whole[["T50"]].where(~block & (whole.lon < 40))
    assert stdm.fill(ocean, model, **QUICK)["mean"].count() == 96 * 120
