"""Partners, members, area means and bounds, as a user meets them."""

import re

import numpy as np
import pytest
import xarray as xr

import stdm
from stdm import InputError, Model
from stdm.fitting import memory

QUICK = {"chains": 1, "warmup": 8, "draws": 30, "progress": False}
SMALL = Model.climate(bands=6)
pytestmark = pytest.mark.filterwarnings("ignore::stdm.GapWarning")


def weather(seed, n_lat=8):
    return stdm.synthetic_fields(seed, n_lat, 2 * n_lat, eruption=False).LWR


def held(result, truth):
    return (result.lower <= truth) & (truth <= result.upper)


@pytest.fixture(scope="module")
def linked():
    """b follows a, with a correlation of 0.9."""
    a, noise = weather(0), weather(1)
    return xr.Dataset({"a": a, "b": -a + 0.5 * noise})


@pytest.fixture(scope="module")
def mask(linked):
    return stdm.gap_mask(linked, "long") | stdm.gap_mask(linked, "months")


@pytest.fixture(scope="module")
def filled(linked, mask):
    """Both are hidden together, and one has land."""
    gappy = linked.where(~mask)
    gappy["b"][:, 3, :4] = np.nan
    return stdm.fill(gappy, SMALL, members=200, **QUICK)


def gain_of(fields, kind):
    mask = stdm.gap_mask(fields, kind, 1)
    gappy = fields.assign(a=fields.a.where(~mask))
    both, alone = (
        stdm.fill(given, SMALL, **QUICK).sel(field="a") for given in (gappy, gappy[["a"]])
    )
    truth = fields.a.where(mask)
    errors = [stdm.score_fill(one["mean"], one.sd, truth, fields).rmspe for one in (both, alone)]
    assert 0.91 < held(both, fields.a).where(mask).mean() < 0.98 and alone.gain == 0
    return 1 - errors[0] / errors[1], both.gain


@pytest.mark.parametrize("kind", ["short", "months"])
@pytest.mark.full
def test_a_linked_partner_helps_by_what_is_reported(linked, kind):
    found, reported = gain_of(linked, kind)
    assert found > 0.4 and abs(found - reported) < 0.12


@pytest.mark.full
def test_a_near_copy_leaves_almost_no_error(linked):
    assert gain_of(linked.assign(b=linked.a + 0.05 * weather(1)), "months")[0] > 0.8


@pytest.mark.full
def test_a_partner_on_the_other_side_of_the_world_helps(linked):
    assert gain_of(linked.assign(b=linked.b.roll(lon=8)), "months")[0] > 0.1


@pytest.mark.full
@pytest.mark.parametrize("kind", ["long", "short", "months", "patches"])
def test_unrelated_partners_do_no_harm_and_get_no_credit(kind):
    fields = xr.Dataset({name: weather(seed) for seed, name in enumerate("abc")})
    found, reported = gain_of(fields, kind)
    assert found > -0.02 and reported < 0.03


@pytest.mark.full
def test_a_stored_fit_predicts_as_fill_does(linked, mask, tmp_path):
    gappy = linked.assign(a=linked.a.where(~mask))
    stdm.fit(gappy, SMALL, **QUICK).save(tmp_path / "fit.nc")
    predicted, filled = stdm.load(tmp_path / "fit.nc").predict(), stdm.fill(gappy, SMALL, **QUICK)
    assert filled.gain[0] > 0.3 and np.isnan(filled.gain[1])
    assert all(np.allclose(predicted[part], filled[part]) for part in predicted)


def test_members_keep_what_was_observed_and_have_the_fills_mean_and_sd(filled):
    assert filled.members.dims == ("member", "time", "field", "lat", "lon")
    departures = filled.members - filled["mean"]
    assert (departures.where(filled.sd == 0, 0) == 0).all()
    assert (departures.isnull() == filled["mean"].isnull()).all()
    z = departures / filled.sd.where(filled.sd > 0)
    assert abs(z.mean()) < 0.03 and abs(z.std() - 1) < 0.03
    assert abs((z**2).mean("member") ** 0.5 - 1).quantile(0.99) < 0.2


@pytest.mark.full
def test_members_err_together_as_the_truth_does(linked, filled):
    sd = filled.sd.where(filled.sd > 0)
    drawn = (filled.members - filled["mean"]) / sd
    true = (linked.to_dataarray("field") - filled["mean"]) / sd
    for shift in ({"lon": 1}, {"time": 1}, {"field": 1}):
        found, expected = (xr.corr(z, z.shift(shift)).item() for z in (drawn, true))
        assert abs(found - expected) < 0.15, shift
    assert found < -0.7


@pytest.mark.full
def test_the_seed_fixes_the_members_and_they_change_nothing_else(linked, mask):
    gappy = linked[["a"]].where(~mask)[{"time": slice(60)}]
    one, again = (stdm.fill(gappy, SMALL, members=1, **QUICK) for _ in range(2))
    xr.testing.assert_identical(one, again)
    xr.testing.assert_identical(one.drop_dims("member"), stdm.fill(gappy, SMALL, **QUICK))
    assert not one.members.equals(stdm.fill(gappy, SMALL, members=1, seed=1, **QUICK).members)


@pytest.mark.full
@pytest.mark.parametrize("model", [SMALL, Model.layered(bands=6), Model.paper(1)], ids=str)
def test_every_models_draws_are_joint(linked, mask, model):
    gappy = linked[["a"]].where(~mask)[{"time": slice(72)}]
    filled = stdm.fill(gappy, model, members=60, **QUICK)
    z = (filled.members - filled["mean"]) / filled.sd.where(filled.sd > 0)
    assert abs(z.std() - 1) < 0.08 and xr.corr(z, z.shift(lon=1)) > 0.05
    given = stdm.anomalies(gappy) if model.family.needs_anomalies else gappy
    drawn = stdm.fit(given, model, **QUICK).predictive_draws(
        "a", gappy.a.isnull() & mask.all(["lat", "lon"])
    )
    assert drawn.sum(axis=0).var() > 2 * drawn.var(axis=1).sum()


def test_members_where_nothing_was_ever_observed_keep_their_error_over_the_years(linked):
    hills = np.random.default_rng(0).normal(0, 20, (8, 16))
    hilly = (linked[["a"]] + hills).where((abs(linked.lat) > 20) | (linked.lon > -90))
    filled = stdm.fill(hilly, SMALL, members=100, everywhere=True, **QUICK)
    z = (filled.members - filled["mean"]) / filled.sd.where(filled.sd > 0)
    assert abs(z.std() - 1) < 0.1 and z.mean("time").std() > 0.8


@pytest.mark.full
def test_intervals_for_means_and_trends_hold_over_many_gaps():
    scores = {"month": [], "year": [], "trend": []}
    for seed in range(60):
        whole = weather(seed, 6).isel(time=slice(96))
        mask = stdm.gap_mask(whole, ["long", "short", "months"][seed % 3], seed)
        filled = stdm.fill(whole.where(~mask), SMALL, members=60, **QUICK).sel(field="LWR")
        truth = whole.weighted(np.cos(np.radians(whole.lat))).mean(["lat", "lon"])
        for by, true in (("month", truth), ("year", truth.resample(time="YS").mean())):
            means = stdm.area_mean(filled, by=by)
            scores[by] += list(held(means, true).values[means.sd > 0])
        slopes, true_slope = (
            np.polyfit(range(8), part.values.T, 1)[0] for part in (means.members, true)
        )
        scores["trend"].append(abs(slopes.mean() - true_slope) < 2 * slopes.std())
    assert all(0.9 < np.mean(scores[by]) < 0.98 for by in ("month", "year"))
    assert np.mean(scores["trend"]) > 0.85  # of only 60


def test_an_area_mean_is_the_weighted_mean_of_a_box(filled):
    box = filled.sel(lat=slice(-30, 40), lon=abs(filled.lon) >= 120)
    expected = box[["mean", "members"]].weighted(np.cos(np.radians(box.lat))).mean(["lat", "lon"])
    found = stdm.area_mean(filled, (-30, 40), (120, -120))
    assert found["mean"].dims == ("time", "field") and found.attrs["synthetic"]
    assert np.allclose(found["mean"], expected["mean"]) and np.allclose(
        found.members, expected.members
    )
    assert np.allclose(found.sd, expected.members.std("member"), 0.05, 1e-9)
    is_whole = (box.sd.max(["lat", "lon"]) == 0).values
    assert is_whole.any() and np.array_equal(found.lower == found.upper, is_whole)


def test_a_year_is_whole_or_left_out(filled):
    monthly = stdm.area_mean(filled)
    with pytest.warns(UserWarning, match="Left out '1984'"):
        yearly = stdm.area_mean(filled.isel(time=slice(5, None)), by="year")
    assert list(yearly.time.dt.year) == list(range(1985, 1996))
    assert np.allclose(yearly.members, monthly.members.groupby("time.year").mean()[:, 1:])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: stdm.area_mean(f.drop_dims("member")), "members=100"),
        (lambda f: stdm.area_mean(f.members), "must be a xarray.Dataset"),
        (lambda f: stdm.area_mean(f.isel(lat=0)), "Pass the whole fill"),
        (lambda f: stdm.area_mean(f, by="decade"), "by must be one of"),
        (lambda f: stdm.area_mean(f, lat=(1, 2)), "holds no cell"),
        (lambda f: stdm.area_mean(f.sel(field="b"), (-15, 0), (-180, -100)), "no filled cell"),
        (lambda f: stdm.area_mean(f.isel(time=slice(3, 20)), by="year"), "no whole calendar"),
    ],
)
def test_mistakes_in_an_area_mean_are_named(filled, call, message):
    with pytest.raises(InputError, match=message):
        call(filled)


@pytest.mark.full
def test_too_many_members_are_refused_before_any_fit(linked, mask, monkeypatch):
    gappy = linked[["a"]].where(~mask)
    monkeypatch.setattr(memory, "memory_limit", lambda: 10**8)
    with pytest.raises(InputError, match="Ask for at most") as refusal, monkeypatch.context() as m:
        m.setattr("stdm.toolkit.filling.fills.fit_many", None)
        stdm.fill(gappy, SMALL, members=5000)
    most = int(re.search(r"at most (\d+)", str(refusal.value))[1])
    assert stdm.fill(gappy, SMALL, members=most, **QUICK).sizes["member"] == most


@pytest.fixture(scope="module")
def rain():
    """A third of it is exactly zero."""
    wetness = (
        stdm.anomalies(weather(2)).LWR
        + 0.5
        + 0.5 * np.sin(np.arange(144) * np.pi / 6)[:, None, None]
    )
    return (wetness.clip(min=0) ** 2).rename("rain").drop_attrs()


@pytest.mark.full
def test_rain_stops_at_zero_with_a_note_and_is_filled_no_worse(rain, mask):
    with pytest.warns(UserWarning, match="'rain' is never negative"):
        floored = stdm.fill(rain.where(~mask), SMALL, members=100, **QUICK)
    free = stdm.fill(rain.where(~mask), SMALL, bounds={}, **QUICK)
    assert free.lower.min() < 0 and all(part.min() >= 0 for part in floored.values())
    assert stdm.area_mean(floored, (0, 20), (0, 20)).lower.min() >= 0
    assert (floored["mean"] == rain).where(~mask, True).all()
    assert ((floored.lower <= floored["mean"]) & (floored["mean"] <= floored.upper)).all()
    assert 0.92 < held(floored, rain).where(mask).mean() < 0.99
    assert ((floored["mean"] - rain) ** 2).mean() < 1.02 * ((free["mean"] - rain) ** 2).mean()
    for name, drawn in (
        ("mean", floored.members.mean("member")),
        ("sd", floored.members.std("member")),
    ):
        assert drawn.where(mask).mean().item() == pytest.approx(
            floored[name].where(mask).mean().item(), 0.05
        )


@pytest.mark.full
@pytest.mark.filterwarnings("error:.*stop at zero")
def test_given_bounds_hold_on_both_sides_and_only_for_their_field(linked, mask):
    cover = (0.5 + 0.3 * stdm.anomalies(linked).a).clip(0, 1)
    fields = xr.Dataset({"cover": cover, "other": cover.roll(time=50)}).where(~mask)
    filled = stdm.fill(fields, SMALL, members=20, bounds={"cover": (0, 1)}, **QUICK).drop_vars("sd")
    assert all(
        0 <= part[..., 0, :, :].min() < part[..., 0, :, :].max() <= 1 for part in filled.values()
    )
    assert filled.sel(field="other").lower.min() < 0 and filled.ceiling.values.tolist() == [
        1,
        np.inf,
    ]


@pytest.mark.full
def test_bounding_one_field_says_that_another_loses_its_floor(rain, linked):
    fields = xr.Dataset({"rain": rain, "a": linked.a})
    with pytest.warns(UserWarning, match="rain.* may go below zero"):
        filled = stdm.fill(fields, SMALL, bounds={"a": (0, None)}, **QUICK)
    assert filled.floor.sel(field="rain") == -np.inf


@pytest.mark.full
@pytest.mark.parametrize("persistent_share", [0, 0.4])
def test_members_persist_for_years_only_where_the_weather_does(persistent_share):
    rng, rho = np.random.default_rng(0), np.array([0.3, 0.98])[:, None, None]
    shocks = rng.standard_normal((480, 2, 5, 8)) * np.sqrt(1 - rho**2)
    for month in range(1, len(shocks)):
        shocks[month] += rho * shocks[month - 1]
    values = np.tensordot(np.sqrt([1 - persistent_share, persistent_share]), shocks, (0, 1))
    values[200:260, :2] = np.nan
    coords = {"time": xr.date_range("1960", periods=480, freq="MS")}
    coords |= {"lat": np.linspace(-60, 60, 5), "lon": np.arange(-180, 180, 45)}
    field = xr.DataArray(values, coords, name="x")
    filled = stdm.fill(field, members=40, chains=1, progress=False).isel(field=0)
    errors = ((filled.members - filled["mean"]) / filled.sd.where(filled.sd > 0))[:, 200:260, :2]
    a_year_apart = (errors * errors.shift(time=12)).mean()
    assert a_year_apart > 0.15 if persistent_share else a_year_apart < 0.07
