"""Kinds of misread, each with its right values, and refusals whose remedies are then followed."""

import gzip
import zipfile

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import example, given
from hypothesis import strategies as st

import stdm
from stdm import InputError, plots
from stdm.data.codes import undeclared_codes
from stdm.data.readers import archives
from stdm.runner import Timeline

MONTHS = pd.date_range("1990-01", periods=48, freq="MS")
DAYS = (MONTHS - MONTHS[0]).days.values.astype(float)
EDGES = np.append(DAYS, DAYS[-1] + 31)
SINCE = {"units": "days since 1990-01-01"}


@pytest.fixture
def clean():
    values = 15 + np.random.default_rng(0).normal(size=(48, 6, 12)).astype("f4")
    axes = {"time": MONTHS, "lat": np.arange(-75.0, 90, 30), "lon": np.arange(-165.0, 180, 30)}
    return xr.Dataset({"v": (tuple(axes), values)}, axes)


@pytest.fixture
def read(tmp_path):
    def saved_and_opened(data, *arguments, **options):
        data.to_netcdf(tmp_path / "data.nc", **options)
        return stdm.open_fields(tmp_path, *arguments)

    return saved_and_opened


def timed(data, values, bounds=None, **attrs):
    if bounds is not None:
        data, attrs = (
            data.assign(tb=(("time", "two"), np.column_stack(bounds))),
            attrs | {"bounds": "tb"},
        )
    return data.assign_coords(time=("time", np.asarray(values), attrs))


def forecast(data):
    start = timed(data, MONTHS - pd.Timedelta("6h"), standard_name="forecast_reference_time")
    return start.assign_coords(valid_time=("time", MONTHS, {"standard_name": "time"}))


def with_steps(data, steps):
    stacked = forecast(data).expand_dims(step=steps)
    return stacked.assign_coords(
        valid_time=stacked.valid_time + stacked.step * np.timedelta64(31, "D")
    )


SPELLINGS = {
    "a forecast's start": forecast,
    "a forecast's one step": lambda d: with_steps(d, [0]),
    "halfway bounds": lambda d: timed(d, DAYS, (DAYS - 15.5, DAYS + 15), **SINCE),
    "bounds back to front": lambda d: timed(d, EDGES[1:], (EDGES[1:], EDGES[:-1]), **SINCE),
    "bounds that end a day early": lambda d: timed(d, EDGES[1:], (DAYS, EDGES[1:] - 1), **SINCE),
    "one bad row of bounds": lambda d: timed(
        d, EDGES[1:], (np.append(31, DAYS[1:]), EDGES[1:]), **SINCE
    ),
    "year and month beside a count": lambda d: timed(d, np.arange(48)).assign(
        year=("time", MONTHS.year), month=("time", MONTHS.month)
    ),
    "1990.01": lambda d: timed(d, MONTHS.year + MONTHS.month / 100, units="YYYY.MM"),
    "decimal years": lambda d: timed(d, 1990 + (np.arange(48) + 0.5) / 12, units="year A.D."),
    "rounded decimal years": lambda d: timed(d, (1990 + np.arange(48) / 12).round(3)),
    "decimal years by the day": lambda d: timed(d, MONTHS.year + (MONTHS.day_of_year - 1) / 365),
    "years since": lambda d: timed(d, np.arange(48, dtype="f4") / 12, units="years since 1990-1-1"),
    "19900101": lambda d: timed(d, MONTHS.strftime("%Y%m%d").astype(int)).rename(time="date"),
    "199001": lambda d: timed(d, MONTHS.strftime("%Y%m").astype(int)),
    "cdo": lambda d: timed(d, MONTHS.strftime("%Y%m16.5").astype(float), units="day as %Y%m%d.%f"),
    "text": lambda d: timed(d, MONTHS.strftime("%Y-%m-%dT00:00+09:00")),
    "a zone": lambda d: timed(d, DAYS, units="days since 1990-01-01 00:00:00 +09:00"),
    "365_days": lambda d: timed(d, np.arange(48) * 365 / 12 + 15, **SINCE, calendar="365_days"),
    "by hour": lambda d: xr.concat(
        [timed(d + n - 1, MONTHS + pd.Timedelta(hours=6 * n)) for n in (0, 2)], "time"
    ),
    "x and y": lambda d: d.rename(lon="x", lat="y").assign_coords(
        x=("x", d.lon.values, {"long_name": "Longitude"}),
        y=("y", d.lat.values, {"long_name": "latitude"}),
    ),
}


@pytest.mark.filterwarnings("ignore:In 'v', time steps were averaged")
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_of_an_axis(clean, read, spelling):
    xr.testing.assert_allclose(read(SPELLINGS[spelling](clean)), clean)


@pytest.mark.parametrize("edge", [9.969209968386869e36, 0.0, np.nan, DAYS + 4000])
def test_bounds_that_do_not_hold_their_stamps_are_ignored(clean, read, edge):
    with pytest.warns(UserWarning, match="bounds.*are ignored"):
        found = read(timed(clean, DAYS, (edge + 0 * DAYS, edge + 0 * DAYS + 1), **SINCE))
    xr.testing.assert_equal(found, clean)


@pytest.mark.parametrize("axis", [MONTHS.tz_localize("Asia/Tokyo"), MONTHS.to_period("M")])
def test_zoned_times_and_periods_keep_their_months(clean, axis):
    data = clean.assign_coords(time=axis)
    xr.testing.assert_equal(stdm.open_fields(data), clean)
    xr.testing.assert_equal(stdm.anomalies(data), stdm.anomalies(clean))
    _, truth = stdm.withhold(data, "v", stdm.block_mask(data, time=("1991-01", "1991-01")))
    xr.testing.assert_equal(truth.dropna("time"), clean.v.sel(time="1991-01"))


def test_a_calendar_from_year_zero_and_its_figures(clean, read):
    days = 380 + np.round(np.arange(48) * 365 / 12)
    found = read(timed(clean, days, units="days since 0000-01-01", calendar="365_days"))
    assert str(found.time.values[0]).startswith("0001-01") and found.sizes["time"] == 48
    timeline = Timeline.of(found)
    assert timeline.select(found, timeline.window(-600, -1)).sizes["time"] == 24
    figure = plots.latitude_time({"v": found.v.mean("lon")}, "", mark=found.time.values[5])
    assert figure._repr_png_() and figure.axes[0].get_xlim() == pytest.approx((1, 5), abs=0.1)


def test_a_saved_fit_from_year_zero_still_matches_its_data(clean, read, tmp_path):
    y = stdm.anomalies(read(timed(clean, np.arange(48), units="months since 0000-01-01")))
    training, truth = stdm.withhold(y, "v", stdm.random_mask(y))
    fit = stdm.fit(training, stdm.Model.paper(1), **SHORT)
    fit.save(tmp_path / "fit")
    xr.testing.assert_identical(
        stdm.score(stdm.load(tmp_path / "fit"), truth), stdm.score(fit, truth)
    )


def test_months_in_attributes_beside_a_mask_and_a_dated_mask(clean, tmp_path):
    for step, month in enumerate(MONTHS[:5]):
        covered = {"time_coverage_start": (month - pd.Timedelta("1h")).isoformat()}
        covered["time_coverage_end"] = (month + pd.Timedelta("28D")).isoformat()
        clean.isel(time=step, drop=True).assign_attrs(covered).to_netcdf(tmp_path / f"{step}.nc")
    clean.v[0].drop_vars("time").rename("sftlf").to_netcdf(tmp_path / "land.nc")
    clean.v[:1].rename("lsm").to_netcdf(tmp_path / "lsm.nc")
    with pytest.warns(UserWarning) as notes:
        xr.testing.assert_equal(stdm.open_fields(tmp_path), clean.isel(time=slice(5)))
    assert "'land.nc'" in str(notes[0].message) and "'lsm'" in str(notes[1].message)


@pytest.mark.filterwarnings("ignore:In '")
@pytest.mark.parametrize("hours", [(0, 6), (0, 6, 12)])
def test_fields_that_are_stamped_at_different_hours(clean, read, hours):
    parts = [timed(clean + n, MONTHS + pd.Timedelta(hours=n)).rename(v=f"v{n}") for n in hours]
    found = read(xr.merge(parts, join="outer"))
    assert all(np.allclose(found[f"v{n}"], clean.v + n) for n in hours)


@pytest.mark.parametrize(
    ("kind", "code", "attrs"),
    [
        ("i2", 254, {"valid_range": np.int16([0, 100])}),
        ("i2", 101, {"valid_max": np.int16(100)}),
        ("i2", -1, {"valid_min": np.int16(0)}),
        ("i2", -32767, {}),
        ("u2", 65535, {}),
        ("i4", -2147483647, {}),
        ("i1", -3, {"_Unsigned": "true", "valid_range": np.int8([0, -56])}),
        ("f4", 101, {"valid_range": np.float32([0, 100])}),
    ],
)
def test_values_are_masked_as_netcdf4_masks_them(clean, read, tmp_path, kind, code, attrs):
    stored = np.round((clean.v - 10) * 10).astype(kind)
    stored[3, :2] = code
    with pytest.warns(UserWarning, match="24 values outside the valid range"):
        found = read(stored.assign_attrs(attrs, scale_factor=0.1, add_offset=10.0).to_dataset())
    assert found.v[3, :2].isnull().all() and abs(found.v - clean.v).max() < 0.051
    if "_Unsigned" not in attrs:  # netCDF4 1.7.2 fails on that itself
        with netCDF4.Dataset(tmp_path / "data.nc") as file:
            assert np.allclose(found.v, file["v"][:].filled(np.nan), equal_nan=True)
    with xr.open_dataset(tmp_path / "data.nc") as opened, pytest.warns(UserWarning):
        xr.testing.assert_allclose(stdm.open_fields(opened), found)


def test_a_range_in_other_units_masks_nothing(clean, read):
    packed = (
        np.round((clean.v - 10) * 100).astype("i2").assign_attrs(scale_factor=0.01, add_offset=10)
    )
    found = read(packed.assign_attrs(valid_range=np.float32([5, 400])).to_dataset())
    xr.testing.assert_allclose(found, clean, atol=0.006)
    converted = clean.v.assign_attrs(valid_range=[15.0, 350.0])
    xr.testing.assert_equal(stdm.open_fields(converted), clean)


@pytest.mark.parametrize("codes", [[-1000], [-99.9], [888], [-999, -998], [1e10, -50]])
def test_an_undeclared_code_is_masked_with_a_note(clean, read, codes):
    coded = clean.copy(deep=True)
    for row, code in enumerate(codes):
        coded.v[::2, row] = code
    with pytest.warns(UserWarning, match="undeclared fill value"):
        xr.testing.assert_equal(read(coded), clean.where(coded == clean))


@given(st.integers(0, 999), st.sampled_from([300, 20_000]))
@example(187, 300)  # a lognormal value that lies over 200 sds out
def test_real_extremes_and_limits_are_not_codes(seed, size):
    rng = np.random.default_rng(seed)
    normal = rng.standard_normal(size)
    rain = np.where(normal > 0, 0.1 + rng.gamma(0.5, 5, size), 0)
    ice = np.where(normal > -0.5, (0.6 + normal / 2).clip(0.15, 1), 0)
    for values in (
        normal,
        rain,
        rain.round(),
        ice,
        np.exp(2 * normal),
        (10 * normal).clip(-1.8),
        normal > 0,
    ):
        assert undeclared_codes(values.astype(float)) == []
    assert undeclared_codes(np.where(normal > 1, 0, 290 + 3 * normal)) == [0]


def test_packing_error_is_not_signal(clean, tmp_path):
    clean.v[:, :4] = 13  # most of the field
    for year, part in clean.groupby("time.year"):
        packing = {
            "dtype": "i1",
            "scale_factor": 0.05,
            "add_offset": 15 + year % 7 / 100,
            "_FillValue": -128,
        }
        part.to_netcdf(tmp_path / f"{year}.nc", encoding={"v": packing})
    with pytest.warns(UserWarning, match="constant or nearly so"):
        y = stdm.anomalies(stdm.open_fields(tmp_path)).v
    assert y[:, :4].isnull().all() and y[:, 4:].notnull().all()


def test_a_precision_left_over_from_other_units_is_ignored(clean):
    assert stdm.anomalies((clean.v / 1000).assign_attrs(precision=0.01)).v.notnull().all()


def test_huge_values_that_vary_are_data(clean, read):
    xr.testing.assert_equal(read(clean * 1e15), clean * 1e15)


def test_a_fields_own_flag_values_are_missing(clean, read):
    coded = clean.v.where(clean.lat < 60, 251).assign_attrs(
        flag_values=[251], long_name="Number of wet days"
    )
    with pytest.warns(UserWarning, match="576 values"):
        xr.testing.assert_equal(
            read(clean.assign(v=coded, w=clean.v)).v, clean.v.where(clean.lat < 60)
        )


def test_a_usual_code_in_a_heavy_tail(clean, read):
    rain = np.exp(1.5 * (clean - 15) + 2)
    with pytest.warns(UserWarning, match="9999, far from all others"):
        assert read(rain.where(rain.v != rain.v[0, 0, 0], 9999)).v.isnull().sum() == 1


def test_one_month_stored_twice_on_one_day_is_no_average(clean, read):
    extra = timed(clean.isel(time=[0]) + 1, MONTHS[:1] + pd.Timedelta("6h"))
    with pytest.raises(InputError, match="conflicting"):
        read(xr.concat([clean, extra], "time"))


def test_ice_that_melts_after_the_base_period_is_masked():
    sea = stdm.synthetic_fields(0, 6, 12)[["LWR"]]
    sea.LWR[:, 0] = 0.05 * np.random.default_rng(0).standard_normal((144, 12))
    assert stdm.anomalies(sea).LWR.notnull().mean() > 0.99
    sea.LWR[132:, 0] += 5
    with pytest.warns(UserWarning, match="constant or nearly so"):
        y = stdm.anomalies(sea, ("1984", "1994")).LWR
    assert y[:, 0].isnull().all() and y[:, 1:].notnull().all()


def test_the_real_ice_edge(real_data):
    sea = stdm.open_fields(real_data / "ersst_24x48_1960_2016.nc")
    with pytest.warns(UserWarning, match="constant or nearly so"):
        y = stdm.anomalies(sea, ("1981", "2010")).sst
    assert abs(y).max() < 20 and (y.notnull() == sea.sst.notnull()).sel(lat=slice(-45, 45)).all()


@pytest.mark.parametrize(
    ("name", "attrs"),
    [
        ("stn", {}),
        ("v_err", {}),
        ("v_sd", {}),
        ("numgauge", {}),
        ("n", {"long_name": "Number of Observations"}),
        ("q", {"flag_values": [0, 1]}),
        ("s", {"standard_name": "air_temperature standard_error"}),
    ],
)
def test_companions_are_left_out_unless_named(clean, read, name, attrs):
    both = clean.assign({name: (clean.v - 10).assign_attrs(attrs)})
    with pytest.warns(UserWarning, match=f"counts, errors or flags: '{name}'"):
        assert list(read(both)) == ["v"]
    assert list(read(both, ["v", name])) == ["v", name] and list(read(both[[name]])) == [name]


def test_coordinates_in_a_table_are_not_fields(clean, tmp_path):
    extras = {"number": 0, "expver": ("time", [1] * 40 + [5] * 8), "height": clean.lat + clean.lon}
    clean.assign_coords(extras).to_dataframe().to_csv(tmp_path / "data.csv")
    with pytest.warns(UserWarning, match="'number', 'expver', 'height'"):
        xr.testing.assert_allclose(stdm.open_fields(tmp_path), clean)


def zipped(path, content):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("../up/data_0.nc", content)
        archive.writestr("__MACOSX/._data_0.nc", b"junk")
        archive.writestr("licence.txt", b"text")


@pytest.mark.parametrize("name", ["data.nc", "data.zip", "data.nc.gz"])
@pytest.mark.parametrize("pack", [zipped, lambda path, own: path.write_bytes(gzip.compress(own))])
def test_archives_are_known_by_content_and_have_a_limit(clean, tmp_path, monkeypatch, name, pack):
    pack(tmp_path / name, bytes(clean.to_netcdf()))
    xr.testing.assert_equal(stdm.open_fields(tmp_path), clean)
    assert [path.name for path in tmp_path.iterdir()] == [name]
    monkeypatch.setattr(archives, "MAX_BYTES", 1000)
    with pytest.raises(InputError, match="over the limit"):
        stdm.open_fields(tmp_path)
    monkeypatch.undo()
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:3000])
    with pytest.raises(InputError, match="could not be unpacked"):
        stdm.open_fields(tmp_path)


def test_groups(clean, read, tmp_path):
    xr.testing.assert_equal(read(clean, group="Grid/Monthly"), clean)
    xr.DataTree.from_dict({"/": clean.drop_vars("v"), "a": clean}).to_netcdf(tmp_path / "data.nc")
    xr.testing.assert_equal(stdm.open_fields(tmp_path), clean)
    with pytest.raises(InputError, match="groups '/a', '/b'.*open_dataset"):
        read(clean + 1, group="b", mode="a")
    with xr.open_dataset(tmp_path / "data.nc", group="b") as group:
        assert np.allclose(stdm.open_fields(group.assign_coords(clean.coords)).v, clean.v + 1)


def on_levels(data, levels, **attrs):
    stacked = xr.concat([data, data + 1], pd.Index(levels, name="lev"))
    return stacked.assign_coords(lev=stacked.lev.assign_attrs(attrs))


def test_a_running_mean_is_centred_and_noted(clean, read):
    with pytest.warns(UserWarning, match="mean over 3 months"):
        found = read(timed(clean, DAYS - 30, (DAYS - 30, DAYS + 61), **SINCE))
    xr.testing.assert_equal(found, clean)


def test_the_bounds_of_a_whole_file_move_no_step(clean, read):
    with pytest.warns(UserWarning, match="do not fit"):
        found = read(timed(clean, DAYS, (0 * DAYS, 0 * DAYS + EDGES[-1]), **SINCE))
    xr.testing.assert_equal(found, clean)


@pytest.mark.parametrize("name", ["MissingValue", "missing", "nodata", "fill_value"])
def test_a_code_that_is_declared_in_other_words(clean, read, name):
    clean.v[3, 2, 1], clean.v.attrs = 15.1, {name: 15.1}
    with pytest.warns(UserWarning, match="1 values"):
        xr.testing.assert_equal(read(clean), clean.where(clean.v != np.float32(15.1)))


@pytest.mark.parametrize("levels", [[49, 50], [0.5, 0.99]])
def test_unlabelled_model_levels_are_not_pressures(clean, read, levels):
    with pytest.raises(InputError, match="model levels"):
        read(on_levels(clean, levels), None, levels[1])


def test_pressure_may_be_negative(clean, read):
    xr.testing.assert_equal(read(on_levels(clean, [-50.0, -500], units="hPa"), None, 50), clean)


@pytest.mark.parametrize(
    "rotate",
    [
        lambda d: d.assign_coords(lat=d.lat.assign_attrs(standard_name="grid_latitude")),
        lambda d: d.assign_coords(
            lon=d.lon.assign_attrs(long_name="longitude in rotated pole grid")
        ),
        lambda d: d.assign(
            v=d.v.assign_attrs(grid_mapping="pole"),
            pole=((), 0, {"grid_mapping_name": "rotated_latitude_longitude"}),
        ),
    ],
)
def test_a_rotated_pole_never_passes_for_geography(clean, read, rotate):
    with pytest.raises(InputError, match="rotated pole"):
        read(rotate(clean))


def twice(data):
    return [data, data + 1]


# The refusal, the source, the options that meet it, and what a user does on reading it.
ADVICE = {
    "model levels.*isel and leave pressure out": (
        lambda d: on_levels(d, [50.0, 500], units="hPa", long_name="hybrid level at midpoints"),
        {"pressure": 50},
        lambda s: (s.isel(lev=0), {}),
    ),
    "not in Pa or hPa.*isel": (
        lambda d: on_levels(d, [1, 2], units="km"),
        {"pressure": 50},
        lambda s: (s.isel(lev=0), {}),
    ),
    "Set pressure": (lambda d: on_levels(d, [50, 70]), {}, lambda s: (s, {"pressure": 50})),
    "Set member": (
        lambda d: on_levels(d, [1, 2]).rename(lev="run"),
        {},
        lambda s: (s, {"member": 1}),
    ),
    "along 'depth'.*sel": (
        lambda d: on_levels(d, [0, 5]).rename(lev="depth"),
        {},
        lambda s: (s.sel(depth=0), {}),
    ),
    "forecasts over.*isel": (lambda d: with_steps(d, [0, 1]), {}, lambda s: (s.isel(step=0), {})),
    "Add those as the coordinate valid_time": (
        lambda d: forecast(d).drop_vars("valid_time").assign_coords(forecast_period=6),
        {},
        lambda s: (s.assign_coords(valid_time=s.time.variable + np.timedelta64(6, "h")), {}),
    ),
    "Rename the right one to 'lat'": (
        lambda d: d.rename(lat="j"),
        {},
        lambda s: (s.rename(j="lat"), {}),
    ),
    "Give them CF units": (lambda d: timed(d, DAYS), {}, lambda s: (timed(s, s.time, **SINCE), {})),
    "Remove one of them": (twice, {}, lambda s: (s[:1], {})),
    "no variable 'tas'.*'v'": (
        lambda d: d,
        {"variables": "tas"},
        lambda s: (s, {"variables": "v"}),
    ),
    "Set them to NaN": (
        lambda d: d.reindex(lat=[*d.lat.values, 89], fill_value=np.inf),
        {},
        lambda s: (s.where(np.isfinite(s)), {}),
    ),
    "different units.*Convert": (
        lambda d: [d.v[:9].assign_attrs(units="C"), (d.v[9:] + 273).assign_attrs(units="K")],
        {},
        lambda s: ([s[0], (s[1] - 273).assign_attrs(units="C")], {}),
    ),
    "apply stdm.regrid to each": (
        lambda d: [d.v[:9], d.v[9:].reindex(lat=np.arange(-82.5, 90, 15), method="nearest")],
        {},
        lambda s: ([stdm.regrid(stdm.open_fields(own), 6, 12) for own in s], {}),
    ),
}


@pytest.mark.parametrize("message", ADVICE)
def test_following_a_readers_advice_gives_the_right_values(clean, message):
    spoil, options, follow = ADVICE[message]
    with pytest.raises(InputError, match=message):
        stdm.open_fields(spoil(clean), **options)
    source, options = follow(spoil(clean))
    xr.testing.assert_allclose(stdm.open_fields(source, **options).sel(lat=clean.lat), clean)


SHORT = {"chains": 1, "warmup": 0, "draws": 3, "progress": False}


@pytest.mark.parametrize("model", [stdm.Model.paper(1), stdm.Model.layered(), stdm.Model.climate()])
def test_a_zonal_mean_can_be_fitted_as_one_meridian(clean, model):
    fields = stdm.open_fields(clean.mean("lon").expand_dims(lon=[0.0]))
    fit = stdm.fit(stdm.anomalies(stdm.coarsen(fields)), model, **SHORT)
    assert fit.forecast(1)["mean"].notnull().all()


def test_one_map_a_year_is_refused_before_a_fit(clean):
    yearly = clean.assign_coords(time=pd.date_range("1950-07", periods=48, freq="12MS"))
    for attempt in (stdm.fit, stdm.fill):
        with pytest.raises(InputError, match="no two months in a row"):
            attempt(yearly)
