"""No value is dropped in silence, and `missing` and `min_valid` overrule what drops one."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.ndimage import uniform_filter

import stdm
from stdm import InputError

TIME = pd.date_range("1990-01", periods=48, freq="MS")
RNG = np.random.default_rng


def field(time=TIME, n_lat=18, n_lon=36):
    grid = stdm.synthetic_fields(0, n_lat, n_lon).coords
    values = 15 + RNG(0).standard_normal((len(time), n_lat, n_lon)).astype("f4")
    return xr.DataArray(values, {"time": time, "lat": grid["lat"], "lon": grid["lon"]}, name="v")


def counted(notes):
    return int(re.search(r"(\d+) (monthly means|coarse values)", str(notes[0].message))[1])


LAND = np.zeros((18, 36))
LAND[5:11, 8:20] = LAND[14, 30] = 1  # a continent, and an island


@pytest.mark.parametrize("code", [-999, 9999, -32767, -888, 1e20, -9.97e36])
@pytest.mark.parametrize("how", ["undeclared", "declared", "named"])
def test_a_code_that_regridding_blended_in_is_masked(tmp_path, code, how):
    share, clean = uniform_filter(LAND, 3).round(6), field()
    data = ((1 - share) * clean + share * code).astype("f4").rename("v")
    declared = {"_FillValue": np.float32(code)} if how == "declared" else {}
    data.to_netcdf(tmp_path / "v.nc", encoding={"v": declared})
    with pytest.warns(UserWarning, match="regridding has blended"):
        found = stdm.open_fields(tmp_path / "v.nc", missing=[code] if how == "named" else None).v
    xr.testing.assert_equal(found, clean.where(share == 0))


def test_a_real_coast_and_a_real_limit_are_no_blends():
    coast, clean = uniform_filter(LAND, 3) > 0, field()
    murky = clean.where(~coast, 3 * clean).where(LAND == 0, 9999)
    ice = (100 * uniform_filter(LAND, 3).round(6) + 0 * clean).rename("v") + clean * ~coast / 15
    with pytest.warns(UserWarning, match="undeclared fill value"):
        xr.testing.assert_equal(stdm.open_fields(murky).v, murky.where(LAND == 0))
    assert stdm.open_fields(ice).v.notnull().all()


def test_a_true_spike_is_kept_as_the_note_says():
    data = field()
    data[17, 9, 9] = 60
    with pytest.warns(UserWarning, match=r"1 values of 60.*missing=\[\] keeps every value"):
        assert stdm.open_fields(data).v.max() < 60
    xr.testing.assert_equal(stdm.open_fields(data, missing=[]).v, data)


@pytest.mark.parametrize("missing", [[0, -99.9], (-99.9, 0.0)])
def test_named_codes_are_masked_and_nothing_else_is(missing):
    data = field() - 15
    data[::2, :3], data[1, 4], data[3, 5, 5] = 0, -99.9, -999
    with pytest.warns(UserWarning, match="2592 values of 0, a code that was named"):
        found = stdm.open_fields(data, missing=missing).v
    assert found.isnull().sum() == 2592 + 36 and found.min() == -999


def test_a_code_in_a_table_of_fields_is_refused_until_it_is_named_or_kept(tmp_path):
    data, path = field(n_lat=2, n_lon=3).round(2), tmp_path / "v.csv"
    data[5, 1, 1] = -9999
    data.to_dataframe().to_csv(path)
    with pytest.raises(InputError, match=r"line 36.*missing=\[-9999\].*missing=\[\]"):
        stdm.open_fields(path)
    assert stdm.open_fields(path, missing=[]).v.min() == -9999
    with pytest.warns(UserWarning, match="1 values of -9999"):
        assert stdm.open_fields(path, missing=-9999).v.isnull().sum() == 1
    path.write_text(f"# -9999 = missing\n{path.read_text()}")
    with pytest.warns(UserWarning, match="1 values of -9999"):
        assert stdm.open_fields(path).v.isnull().sum() == 1


def test_an_eruption_in_an_index_is_kept_all_the_way_into_a_fit(fields, tmp_path):
    veil = xr.DataArray(0.004 + RNG(0).random(48) / 5000, {"time": TIME}, name="veil")
    veil[30] = 0.15
    with pytest.raises(InputError, match=r"1992-07.*missing=\[\]"):
        stdm.open_indices(veil)
    kept = stdm.open_indices(veil, missing=[])
    short = {"chains": 1, "warmup": 0, "draws": 2, "progress": False}
    stdm.fit(fields, stdm.Model.climate(bands=2), covariates=kept, **short).save(tmp_path / "fit")
    fit = stdm.load(tmp_path / "fit")
    assert np.array_equal(fit.covariates.veil, veil)
    assert stdm.hindcast(fit, fields, [1], start="1993-06")["mean"].notnull().all()


def test_codes_at_the_end_of_an_index_and_a_column_of_them_get_a_note():
    values = np.append(RNG(0).standard_normal(45), [-99.9] * 3)
    table = xr.Dataset({"enso": ("time", values), "solar": ("time", [-999] * 48)}, {"time": TIME})
    with pytest.warns(UserWarning) as notes:
        found = stdm.open_indices(table)
    text = " ".join(str(note.message) for note in notes)
    assert list(found) == ["enso"] and np.array_equal(found.enso, values[:45])
    assert "3 values of -99.9" in text and "missing=[]" in text and "'solar'" in text
    assert np.array_equal(stdm.open_indices(table, "enso", missing=[]).enso, values)
    with pytest.raises(InputError, match="no values"):
        stdm.open_indices(table, "solar")


@pytest.mark.parametrize("min_valid", [0, 0.05])
def test_cloudy_months_are_counted_and_can_be_kept(min_valid):
    days = field(pd.date_range("1990-01-01", "1990-12-31"), 3, 4)
    days = days.where(RNG(1).random(days.shape) < 0.4)
    with pytest.warns(UserWarning, match="a lower min_valid keeps them") as notes:
        usual = stdm.open_fields(days).v
    assert counted(notes) == usual.isnull().sum() > 0
    with pytest.warns(UserWarning, match="averaged to months.$"):
        kept = stdm.open_fields(days, min_valid=min_valid).v
    assert np.allclose(kept, days.resample(time="MS").mean())


@pytest.mark.parametrize("region", [False, True])
def test_sparse_coarse_cells_are_counted_and_can_be_kept(region):
    data = field(n_lat=36, n_lon=72)
    data = data.where(RNG(1).random(data.shape) < 0.33)
    data = data.sel(lat=slice(0, 60), lon=slice(0, 120)) if region else data
    with pytest.warns(UserWarning, match="A lower min_valid keeps them") as notes:
        usual = stdm.coarsen(data, 4, 8).v
    kept = stdm.coarsen(data, 4, 8, min_valid=0).v
    assert counted(notes) == kept.count() - usual.count() > 0
    xr.testing.assert_equal(kept.where(usual.notnull()), usual)


def test_min_valid_also_applies_between_fields_on_different_grids():
    fine = field(n_lat=36, n_lon=72).rename("fine")
    both = [fine.where(RNG(1).random(fine.shape) < 0.3), field(n_lat=6, n_lon=12)]
    with pytest.warns(UserWarning, match="different grids"):
        assert stdm.open_fields(both, min_valid=0).fine.notnull().all()


@pytest.mark.parametrize(
    ("stamps", "note", "april", "may"),
    [
        (["1991-04-02", "1991-04-30"], "1991-04 is read as 1991-05", [15], [16]),
        (["1991-05-01", "1991-05-20"], "1991-05 is read as 1991-04", [15], [16]),
        (["1991-04-08", "1991-04-20"], "averaged", [15, 16], []),
    ],
)
def test_two_stamps_in_one_month(stamps, note, april, may):
    time = (TIME + pd.Timedelta(days=14)).to_numpy().copy()
    time[15:17] = pd.to_datetime(stamps)
    data = field(time, 2, 3)
    with pytest.warns(UserWarning, match=note):
        found = stdm.open_fields(data).v
    assert np.allclose(found[15], data[april].mean("time")) and np.allclose(found[17:], data[17:])
    assert np.allclose(found[16], data[16]) if may else found[16].isnull().all()
    with pytest.warns(UserWarning, match=note):
        index = stdm.open_indices(
            data[:, 0, 0], period=("1990-01", "1991-05" if may else "1991-04")
        ).v
    assert np.allclose(index[15:], found[15 : 16 + len(may), 0, 0])


@pytest.mark.parametrize(
    "options", [{"min_valid": 50}, {"min_valid": None}, {"missing": "none"}, {"missing": False}]
)
def test_mistakes_are_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        stdm.open_fields(field(), **options)


def test_nines_that_are_the_only_negative_values_are_codes_however_wide_the_rest():
    rain = np.append(RNG(0).gamma(2, 40, 43), [-99.9] * 5)
    with pytest.warns(UserWarning, match="5 values of -99.9"):
        assert np.array_equal(stdm.open_indices(xr.DataArray(rain, {"time": TIME})).y, rain[:43])
