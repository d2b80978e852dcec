import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import stdm
from stdm import InputError
from stdm.data.grids import global_grid


def one_month(values, lat, lon):
    coords = {"time": [np.datetime64("2000-01-01")], "lat": lat, "lon": lon}
    return xr.Dataset(
        {"x": (("time", "lat", "lon"), np.broadcast_to(values, (1, len(lat), len(lon))).copy())},
        coords,
    )


def global_mean(data):
    return data.x.weighted(np.cos(np.radians(data.lat))).mean().item()


@pytest.mark.filterwarnings("ignore:The data are coarser")
@given(
    st.integers(2, 20),
    st.integers(3, 30),
    st.integers(1, 12),
    st.integers(1, 20),
    st.floats(0, 360),
    st.booleans(),
)
def test_regridding_conserves_the_global_mean(n_lat, n_lon, to_lat, to_lon, shift, southwards):
    grid, values = global_grid(n_lat, n_lon), np.random.default_rng(n_lat).random((n_lat, n_lon))
    fine = one_month(values, grid.lat.values[:: -1 if southwards else 1], grid.lon.values + shift)
    assert global_mean(stdm.regrid(fine, to_lat, to_lon)) == pytest.approx(global_mean(fine))


def test_rows_on_the_poles_and_a_cell_on_the_seam():
    lat, lon = np.linspace(-90, 90, 181), np.arange(-180, 180.0)
    coarse = stdm.regrid(
        one_month(np.sin(np.radians(lat))[:, None] + (lon == -180), lat, lon), 2, 4
    )
    assert np.allclose(
        coarse.x[0], np.add.outer([-0.5, 0.5], np.array([1, 0, 0, 1]) / 180), atol=1e-4
    )


def test_data_of_the_right_shape_pass_through(fields):
    shifted = fields.assign_coords(lon=fields.lon + 1.5)
    xr.testing.assert_identical(stdm.regrid(shifted, 6, 12), shifted)


def test_regridding_to_a_finer_grid_comes_with_a_note(fields):
    with pytest.warns(UserWarning, match="coarser than 24 x 48"):
        stdm.regrid(fields)


def test_a_cell_needs_half_of_its_area():
    fine = one_month(np.arange(8.0), [-45, 45], global_grid(2, 8).lon.values)
    fine.x[0, 0, :3] = fine.x[0, 1, :2] = np.nan
    assert np.allclose(stdm.regrid(fine, 2, 2).x[0], [[np.nan, 5.5], [2.5, 5.5]], equal_nan=True)


def test_a_region_across_the_date_line_is_not_stretched():
    lon = np.r_[np.arange(151, 180, 2), np.arange(-179, -150, 2)]
    seen = stdm.regrid(one_month(1.0, np.arange(1, 30, 2), lon), 6, 12).x[0].to_series().dropna()
    assert seen.to_dict() == pytest.approx({(15, -165): 1, (15, 165): 1})


@pytest.mark.parametrize("base", [None, ("1990-01", "1992-12"), (1990, 1992)])
def test_anomalies_match_a_grouped_computation(fields, base):
    months = (fields if base is None else fields.sel(time=slice("1990", "1992"))).groupby(
        "time.month"
    )
    expected = (fields.groupby("time.month") - months.mean()).groupby("time.month") / months.std(
        ddof=1
    )
    xr.testing.assert_allclose(stdm.anomalies(fields, base), expected.drop_vars("month"))


def test_a_constant_cell_is_masked_with_a_note(fields):
    icy = fields.copy(deep=True)
    icy.T50[:, 0, 0] = 271.35
    with pytest.warns(UserWarning, match="48 values of 'T50'.*constant"):
        assert stdm.anomalies(icy).T50.isnull().sum() == 48


@pytest.mark.full
def test_the_stand_in_is_seeded_physical_and_erupts():
    fields = stdm.open_fields("synthetic")
    assert list(fields) == ["AOD", "LWR", "T50"] and fields.sizes["time"] == 144
    xr.testing.assert_equal(fields, stdm.synthetic_fields(0))
    assert not np.allclose(fields.T50, stdm.synthetic_fields(1).T50)
    assert fields.AOD.min() > 0 and 200 < fields.LWR.mean() < 260 and 205 < fields.T50.mean() < 220
    after = stdm.anomalies(stdm.regrid(fields)).sel(time=slice("1991-09", "1992-08"))
    assert after.attrs["synthetic"]
    assert after.AOD.mean() > 1 and after.LWR.mean() < -0.3 and after.T50.mean() > 0.5


def test_masks(fields):
    across = stdm.block_mask(fields, (160, -160), (10, 50), ("1991-08", "1991-09"))
    assert set(across.to_series().loc[lambda s: s].droplevel("time").index) == {
        (15, 165),
        (15, -165),
        (45, 165),
        (45, -165),
    }
    assert across.sum() == 8 and stdm.block_mask(fields, (-180, 180)).all()
    assert (stdm.random_mask(fields, 0.25).sum(["lat", "lon"]) == 18).all()
    assert stdm.cell_mask(fields, [13])[0, 1, 1]


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda f: stdm.anomalies(f.isel(time=slice(30))), "at least 3 whole years"),
        (
            lambda f: stdm.anomalies(f, ("1950-01", "1960-12")),
            "selects no month.*1990-01 to 1993-12",
        ),
        (lambda f: stdm.anomalies(f, ("1990-13", "1993")), "written like '1991-06'"),
        (lambda f: stdm.anomalies(0 * f), "no cell has values that vary"),
        (lambda f: stdm.anomalies(f.where(f.lat > 0, np.inf)), "infinite"),
        (lambda f: stdm.anomalies(f.assign_coords(time=range(48))), "must hold a date"),
        (lambda f: stdm.anomalies(f.AOD.values), "Expected an xarray.Dataset"),
        (lambda f: stdm.regrid(f, 0, 4), "n_lat"),
        (lambda f: stdm.block_mask(f, (0, 1), (0, 1)), "holds no cell centre"),
        (lambda f: stdm.cell_mask(f, [72]), "from 0 to 71"),
    ],
)
def test_refusals(fields, attempt, message):
    with pytest.raises(InputError, match=message):
        attempt(fields)
