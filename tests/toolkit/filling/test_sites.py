"""Fits, fills and maps of stations and zonal means."""

import pickle
import shutil
import subprocess
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import stdm
from stdm import InputError, Model, plots
from stdm.data.grids import global_grid
from stdm.fitting import memory
from stdm.runner.command.cli import main
from stdm.toolkit import site_limits
from stdm.toolkit.filling import other_sites
from stdm.toolkit.plain_methods import plain_fill

QUICK = {"chains": 1, "warmup": 5, "draws": 16, "progress": False}
SMALL = Model.climate(bands=4)
pytestmark = pytest.mark.filterwarnings("ignore::stdm.GapWarning")


def anomaly(field):
    return (field.groupby("time.month") - field.groupby("time.month").mean()).drop_vars("month")


def held(result, truth):
    return ((result.lower <= truth) & (truth <= result.upper)).where(truth.notnull()).mean().item()


def sampled(field, lon, lat, seed=0, noise=0.3):
    """Stations with levels and noise of their own."""
    rng, places = np.random.default_rng(seed), {"lon": ("station", lon), "lat": ("station", lat)}
    found = field.interp({axis: xr.Variable(*along) for axis, along in places.items()})
    found = found + rng.normal(0, 20, len(lon)) + rng.normal(0, noise, found.shape)
    found.attrs = field.attrs  # which older versions of xarray drop in arithmetic
    return found.assign_coords(station=[f"{n:03d}" for n in range(len(lon))]).to_dataset()


@pytest.fixture(scope="module")
def air():
    return stdm.synthetic_fields(0, 24, 48, eruption=False).T50


@pytest.fixture(scope="module")
def stations(air):
    """The first three share a place."""
    lon, lat = np.random.default_rng(1).uniform([0, 20], [80, 60], (40, 2)).T
    lon[:3], lat[:3] = lon[0], lat[0]
    return sampled(air, lon, lat)


@pytest.fixture(scope="module")
def closed(stations):
    return stdm.block_mask(stations, time=("1988", "1990")) & stdm.random_mask(stations, 0.5)


@pytest.fixture(scope="module")
def zonal(air):
    """With two empty years, and poles that are missing in winter."""
    means = air.mean("lon").where(~air.time.dt.year.isin([1987, 1988]))
    return means.where((abs(means.lat) < 70) | (means.time.dt.month > 3)).to_dataset()


@pytest.mark.full
def test_closed_stations_are_filled_better_than_by_their_neighbours(stations, closed):
    scores = stdm.score_gaps(stations, "T50", closed, **QUICK)
    assert scores.rmspe.idxmin() == "climate" and 0.9 < scores.coverage["climate"] < 0.99
    assert scores.rmspe["neighbours"] < 0.6 * scores.rmspe["climatology"]


def test_the_neighbours_regression_finds_an_exact_relation(stations):
    values = stations.T50.copy(deep=True)
    values[:, 0] = 3 + 2 * values[:, 1] - values[:, 2]
    gappy = values.copy(deep=True)
    gappy[60:72] = np.nan  # a whole year, so that all take their means from the same years
    gappy[60, 1:] = values[60, 1:]
    error = plain_fill("neighbours", gappy)[0][60, 0] - values[60, 0]
    assert abs(error) < 0.15 * anomaly(values[:, 0]).std()


def test_stations_at_one_place_stay_apart_and_a_short_record_is_filled(stations):
    gappy = stations.copy(deep=True)
    gappy.T50[20:30, :2] = gappy.T50[24:, 5] = np.nan
    filled = stdm.fill(gappy, SMALL, members=3, **QUICK).sel(field="T50")
    assert filled.members.dims == ("member", "time", "station")
    assert (filled["mean"] == gappy.T50).sum() == gappy.T50.count()
    assert abs(filled["mean"] - stations.T50).max() < 3  # their levels differ by 20
    assert np.array_equal(filled.lat, stations.lat)


@pytest.mark.parametrize("kind", ["long", "short", "months", "patches"])
def test_every_kind_of_gap_hides_a_part(stations, zonal, kind):
    for data in (stations, zonal):
        mask = stdm.gap_mask(data, kind)
        assert mask.dims == data.T50.dims and 0.01 < mask.mean() < 0.5


@pytest.mark.full
@pytest.mark.parametrize(
    "model", [Model.paper(2), Model.layered(bands=4), SMALL], ids=["paper", "layered", "climate"]
)
@pytest.mark.parametrize("layout", ["stations", "zonal"])
def test_a_fit_is_saved_predicts_and_is_drawn(request, model, layout, tmp_path):
    data = request.getfixturevalue(layout).isel(time=slice(96))
    given = stdm.anomalies(data) if model.family.needs_anomalies else data
    fit = stdm.fit(given, model.for_region(data), checkpoint=tmp_path / "run", **QUICK)
    fit.save(tmp_path / "fit.nc")
    predicted = stdm.load(tmp_path / "fit.nc").predict()
    xr.testing.assert_allclose(predicted, fit.predict())
    assert xr.corr(predicted["mean"].sel(field="T50"), given.T50) > 0.6
    if model.family.needs_anomalies:
        predicted = stdm.original_units(predicted, stdm.climatology(data))
        assert xr.corr(predicted["mean"].sel(field="T50"), data.T50) > 0.95
    assert fit.forecast(2)["mean"].notnull().all()
    assert fit.impulse_response("T50", 2)["mean"].notnull().any()
    assert plots.transition_means({"A": fit.transition_map()}).axes
    drawn = plots.maps({"T50": data.T50[5]}).axes[0].collections[0]
    assert len(drawn.get_offsets()) == data.sizes.get("station", 1)


@pytest.mark.full
def test_zonal_means_are_filled_better_than_by_ar1(zonal):
    mask = stdm.block_mask(zonal, lat=(-20, 20), time=("1991", "1992"))
    scores = stdm.score_gaps(zonal, "T50", mask, Model.climate(bands=8), **QUICK)
    assert scores.rmspe["model"] < 0.9 * scores.rmspe["AR(1)"] and scores.coverage["model"] > 0.85


def test_a_zonal_fill_is_averaged_by_area(zonal):
    filled = stdm.fill(zonal, SMALL, members=5, **QUICK).sel(field="T50")
    expected = filled["mean"].weighted(np.cos(np.radians(filled.lat))).mean("lat")
    assert np.allclose(stdm.area_mean(filled)["mean"], expected)


@pytest.mark.full
def test_beside_a_grid_zonal_means_are_filled_alike_at_every_longitude(air):
    grid = stdm.regrid(air.to_dataset(), 6, 12)
    noise = np.random.default_rng(0).normal(0, 0.1, grid.T50.shape[:2])
    both = grid.assign(rings=grid.T50.mean("lon") + noise)
    both = both.where(~both.time.dt.year.isin([1990]))
    rings = stdm.fill(both, SMALL, members=3, **QUICK).sel(field="rings")
    assert rings.members.notnull().all() and np.ptp(rings.members.values, axis=-1).max() == 0
    mask = stdm.block_mask(both[["rings"]], time=("1993", "1993"))
    scores = stdm.score_gaps(both, "rings", mask, SMALL, **QUICK)
    assert scores.rmspe["model"] < 0.6 * scores.rmspe["AR(1)"]


@pytest.mark.full
def test_a_map_holds_the_truth_and_is_empty_far_away(air, stations, closed):
    found = stdm.fill(stations.where(~closed), onto=air, members=100, **QUICK).sel(field="T50")
    truth = anomaly(air).where(found["mean"].notnull())
    assert found["mean"].sel(lat=slice(25, 55), lon=slice(5, 75)).notnull().all()
    assert found["mean"].sel(lat=slice(-90, -30)).isnull().all() and found.synthetic
    assert 0.88 < held(found, truth) < 0.995
    assert abs((found.members.std("member") / found.sd).mean() - 1) < 0.05
    true_means = truth.weighted(np.cos(np.radians(air.lat))).mean(["lat", "lon"])
    means = stdm.area_mean(found)
    assert held(means, true_means) > 0.88 and means.sd.mean() < 0.6 * true_means.std()


def test_a_crowd_does_not_outweigh_lone_stations(air):
    """Sixty more stations in one town, which warmed by itself."""
    lon, lat = (axis.ravel() for axis in np.meshgrid(np.arange(0, 81, 20), np.arange(20, 61, 20)))
    town = np.random.default_rng(0).uniform(0, 0.5, (2, 60))
    network = sampled(air, np.append(lon, 30 + town[0]), np.append(lat, 30 + town[1]))
    network.T50[72:, 15:] += 4
    grid = air.sel(lat=slice(20, 60), lon=slice(0, 80))
    found = stdm.area_mean(stdm.fill(network, onto=grid, members=2, **QUICK)).sel(field="T50")
    errors = found["mean"] - anomaly(grid).weighted(np.cos(np.radians(grid.lat))).mean(
        ["lat", "lon"]
    )
    assert errors[72:].mean() - errors[:72].mean() < 0.8  # a plain mean gives 3.2


@pytest.mark.full
def test_a_grid_helps_lone_stations_and_an_unrelated_one_does_not(air, monkeypatch):
    lone = sampled(air, *np.random.default_rng(2).uniform([-170, -60], [170, 60], (8, 2)).T)
    mask = stdm.block_mask(lone, time=("1988", "1989")) & stdm.random_mask(lone, 0.5)
    monkeypatch.setattr(other_sites, "MAX_CELLS", 200)

    def error(using):
        return stdm.score_gaps(lone, "T50", mask, SMALL, using=using, **QUICK).rmspe["model"]

    with pytest.warns(UserWarning, match="only the nearest 200"):
        assert error(air.isel(time=slice(6, None))) < 0.7 * (alone := error(None))
        assert error(air.roll(time=48)) < 1.02 * alone


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s, a: stdm.fill(s, onto=s), "onto needs the axes lat and lon"),
        (lambda s, a: stdm.fill(a, onto=a), "onto maps stations"),
        (lambda s, a: stdm.fill(s, onto=global_grid(180, 360)), "at most 11,000"),
        (lambda s, a: stdm.fill(s, onto=global_grid(72, 144), members=9), "at most 5,000"),
        (lambda s, a: stdm.fill(s, using=a[:20]), "share at least 3 years"),
        (lambda s, a: stdm.fill(s, Model.paper(), using=a), "Drop model or using"),
        (lambda s, a: stdm.regrid(s), "needs a grid, and these data are stations"),
        (lambda s, a: stdm.fill(s.drop_vars("lon")), "need the coordinates lon and lat"),
        (lambda s, a: stdm.fill(s.assign(grid=a.rename(lat="y", lon="x"))), "has dimensions"),
    ],
)
def test_mistakes_are_refused_before_any_fit(stations, air, call, message, monkeypatch):
    monkeypatch.setattr("stdm.toolkit.filling.fills.fit_many", None)
    with pytest.raises(InputError, match=message):
        call(stations, air)


def test_too_many_stations_are_refused_with_a_remedy_that_works(stations, monkeypatch):
    monkeypatch.setattr(site_limits, "MAX_CELLS", 15)
    with pytest.raises(InputError, match=r"fields.thin\(station=3\)"):
        stdm.fill(stations, SMALL, **QUICK)
    filled = stdm.fill(stations.thin(station=3), SMALL, members=2, **QUICK)
    with pytest.raises(InputError, match="onto=grid"):
        stdm.area_mean(filled)


@pytest.mark.full
def test_the_command_fills_stations_to_a_table_or_to_netcdf(
    stations, closed, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("stdm.toolkit.filling.fills.FILL_CHAINS", QUICK)
    stations.where(~closed).to_dataframe().to_csv("in.csv")
    for name in ("out.csv", "out.csv", "out.nc"):
        assert main(["fill", "in.csv", "--out", name, "--quiet"]) == 0
    with pytest.warns(UserWarning, match="Left out"):
        from_table, from_netcdf = stdm.open_fields("out.csv"), stdm.open_fields("out.nc")
    xr.testing.assert_allclose(from_table, from_netcdf, rtol=1e-6)
    assert from_table.T50.notnull().all() and list(from_table.station) == list(stations.station)
    assert pd.read_csv("out.csv").station[0] == "'000"
    if shutil.which("cdo"):
        said = subprocess.run(
            ["cdo", "-s", "ngridpoints", "-selname,T50", "out.nc"], capture_output=True
        )
        assert said.stdout.split() == [b"40"]

    assert main(["fill", "in.csv", "--out", "new.csv", "--members", "2"]) == 2
    (tmp_path / "out.csv").write_bytes((tmp_path / "out.csv").read_bytes() + b"my note\n")
    assert main(["fill", "in.csv", "--out", "out.csv"]) == 2


def test_the_papers_model_of_zonal_means_is_the_same_at_every_longitude(zonal):
    fit = stdm.fit(stdm.anomalies(zonal), Model.paper(1), **QUICK)
    found = fit.predict(lon=[0, 90, -120], lat=[5] * 3)
    assert np.ptp(found["mean"].values, axis=-1).max() < 1e-12 and list(found.lon) == [0, 90, -120]


@pytest.mark.full
def test_a_zonal_field_beside_a_grid_is_scored_with_the_grids_mask(air):
    coarse = stdm.regrid(air.to_dataset(), 8, 6)
    both = coarse.assign(ring=coarse.T50.mean("lon"))
    mask = stdm.block_mask(both, lon=(0, 100), lat=(0, 40), time=("1990", "1990"))
    scores = stdm.score_gaps(both, "ring", mask, SMALL, **QUICK)
    assert "latitude mean" not in scores.index and scores.rmspe.idxmin() != "climatology"


@pytest.fixture(scope="module")
def network():
    """Twenty stations that share their weather in part, whole and with two years lost at half."""
    rng = np.random.default_rng(11)
    lon, lat = rng.uniform([0, 45], [8, 52], (20, 2)).T
    covariance = np.exp(-np.hypot(lon[:, None] - lon, lat[:, None] - lat) / 8) + 0.1 * np.eye(20)
    values = 50 + rng.multivariate_normal(np.zeros(20), covariance, 120, method="cholesky")
    coords = {"time": pd.date_range("1990", periods=120, freq="MS"), "station": list(map(str, lon))}
    coords |= {"lon": ("station", lon), "lat": ("station", lat)}
    whole = xr.Dataset({"t": (("time", "station"), values)}, coords)
    gappy = whole.copy(deep=True)
    for station, start in enumerate(rng.integers(96, size=10)):
        gappy.t[start : start + 24, station] = np.nan
    return whole, gappy


REGION = xr.Dataset(coords={"lat": np.arange(45.0, 53), "lon": np.arange(0.0, 9)})


def gridded(values):
    """Inverse-distance means of the stations that report."""
    lon, lat = values.lon.reset_coords(drop=True), values.lat.reset_coords(drop=True)
    weights = 1 / ((REGION.lat - lat) ** 2 + (REGION.lon - lon) ** 2)
    return values.reset_coords(drop=True).weighted(weights).mean("station")


@pytest.mark.full
@pytest.mark.parametrize("kind", ["earlier fill", "gridded"])
def test_a_source_made_from_the_same_stations_is_left_out(network, kind):
    whole, gappy = network
    alone = stdm.fill(gappy, **QUICK)  # which is also the note's remedy
    made = gridded(gappy.t) if kind == "gridded" else gappy.t.copy(data=alone["mean"][:, 0])
    with pytest.warns(UserWarning, match="'made' was not used to fill 't'.*same observations"):
        found = stdm.fill(gappy, using=made.to_dataset(name="made"), **QUICK)
    xr.testing.assert_allclose(found, alone)
    assert held(found, whole.t.where(gappy.t.isnull())) > 0.88


@pytest.mark.full
def test_an_independent_source_keeps_its_gain_beside_one_that_is_left_out(network):
    whole, gappy = network
    noise = np.random.default_rng(0).normal(0, 0.2, whole.t.shape)
    honest = gridded(whole.t + noise).to_dataset(name="honest")
    with warnings.catch_warnings(action="error", category=UserWarning):
        helped = stdm.fill(gappy, using=honest, **QUICK)
    with pytest.warns(UserWarning, match="'made' was not used"):
        both = stdm.fill(gappy, using=[honest, gridded(gappy.t).to_dataset(name="made")], **QUICK)
    xr.testing.assert_allclose(both, helped)
    errors = [(f["mean"] - whole.t).std() for f in (helped, stdm.fill(gappy, **QUICK))]
    assert errors[0] < 0.75 * errors[1] and held(helped, whole.t.where(gappy.t.isnull())) > 0.88


def test_a_map_needs_data_at_five_places(network):
    five = network[0].isel(station=slice(5))
    one_silent = five.assign(u=five.t.where(five.station != five.station[0]))
    one_place = five.assign_coords(lon=0 * five.lon + 4, lat=0 * five.lat + 48)
    for few, count in ((five.isel(station=[0]), 1), (one_silent, 4), (one_place, 1)):
        with pytest.raises(InputError, match=f"has data at {count}. Give more stations, or drop"):
            stdm.fill(few, onto=REGION, **QUICK)
    assert stdm.fill(five.isel(station=[0]), **QUICK)["mean"].notnull().all()
    assert stdm.fill(five, onto=REGION, **QUICK).sd.median() > 0.3


@pytest.mark.full
def test_a_map_far_from_every_station_has_a_note(network):
    with pytest.warns(UserWarning, match="too far from the stations. Give a grid that covers"):
        far = stdm.fill(network[1], onto=REGION.assign_coords(lat=-REGION.lat), **QUICK)
    with warnings.catch_warnings(action="error", category=UserWarning):
        near = stdm.fill(network[1], onto=REGION, **QUICK)
    assert far["mean"].isnull().all() and near["mean"].notnull().any()


@pytest.mark.full
def test_a_map_too_large_for_memory_is_refused_without_blaming_members(network, monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 10**8)
    fine = xr.Dataset(coords={"lat": np.linspace(45, 52, 32), "lon": np.linspace(0, 8, 32)})
    with pytest.raises(InputError, match=r"^A map of 1,024 cells.*fewer cells.*fewer years"):
        stdm.fill(network[1], onto=fine, **QUICK)
    for fields, grid in ((network[1], REGION), (network[1].isel(time=slice(60)), fine)):
        assert stdm.fill(fields, onto=grid, **QUICK)["mean"].notnull().any()


@pytest.mark.full
@pytest.mark.filterwarnings("ignore:.*stop at zero")
@pytest.mark.parametrize("ceiling", [None, 900.0])
def test_a_season_that_never_varied_is_filled_with_its_value(network, ceiling):
    is_wet = network[0].time.dt.month.isin([6, 7, 8, 9])
    rain = 100 * np.exp(0.3 * (network[1] - 50)) * is_wet
    fields, bounds = (ceiling - rain, {"t": (None, ceiling)}) if ceiling else (rain, None)
    found = stdm.fill(fields, bounds=bounds, **QUICK).sel(field="t")
    assert np.allclose(found["mean"][~is_wet], ceiling or 0, rtol=0, atol=1e-9)
    assert ((found.lower <= found["mean"]) & (found["mean"] <= found.upper)).all()


def test_forecasts_keep_the_floor_that_fills_keep(network):
    rain = np.exp(network[0] - 50)

    def forecast(fields):
        return stdm.fit(fields, Model.climate().for_region(fields), **QUICK).forecast(6)

    with pytest.warns(UserWarning, match="forecasts stop at zero.*add a large constant"):
        floored = forecast(rain)
    free = forecast(rain + 100)
    assert floored.lower.min() == 0 > free.lower.min() - 100
    assert np.allclose(floored.upper, free.upper - 100, atol=1e-3)


def test_only_a_share_that_the_user_did_not_set_is_lowered_for_stations(network):
    def share(model):
        return (
            pickle.loads(pickle.dumps(replace(model, lags=2))).for_region(network[0]).learned_share
        )

    assert Model.climate() == Model.climate(learned_share=0.8)
    assert (share(Model.climate()), share(Model.climate(learned_share=0.8))) == (0.55, 0.8)
