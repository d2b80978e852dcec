"""Reading stations and zonal means, as they really come."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import stdm
from stdm import InputError
from stdm.toolkit.filling.export import as_table

LABELS = ["007", "7", "1E5", "MAR1", "Zürich"]


@pytest.fixture(scope="module")
def clean():
    """The first two share a place."""
    values = np.random.default_rng(0).normal(10, 3, (26, 5)).round(1)
    values[3:9, 1] = values[:4, 4] = np.nan
    coords = {
        "time": xr.date_range("1990-01", periods=26, freq="MS", unit="ns"),
        "station": LABELS,
        "lon": ("station", [-105.25, -105.25, 179.5, -179.5, 8.55]),
        "lat": ("station", [39.5, 39.5, -16.75, -17.5, 47.38]),
        "elevation": ("station", [1600.0, 1610, 5, 12, 408]),
        "name": ("station", ["Golden, West", "Golden East", "Labasa", "Vanua 2", "Fluntern"]),
    }
    return xr.Dataset({"tas": (("time", "station"), values)}, coords)


@pytest.fixture
def rows(clean):
    return clean.to_dataframe(["station", "time"]).dropna().reset_index()


def saved(table, folder, **options):
    table.to_csv(folder / "stations.csv", index=False, **options)
    return folder / "stations.csv"


def assert_same(found, expected):
    xr.testing.assert_allclose(found.sel(station=expected.station.values), expected, atol=1e-4)


@pytest.mark.parametrize("options", [{}, {"sep": ";", "decimal": ","}, {"encoding": "utf-16"}])
def test_a_long_table_keeps_labels_heights_and_names(clean, rows, tmp_path, options):
    assert_same(
        stdm.open_fields(saved(rows.sample(frac=1, random_state=0), tmp_path, **options)), clean
    )


@pytest.mark.parametrize("heading", ["STATION", "Station ID", "id", "site", "WMO"])
def test_labels_go_by_many_headings(clean, rows, tmp_path, heading):
    assert_same(stdm.open_fields(saved(rows.rename(columns={"station": heading}), tmp_path)), clean)


def test_without_labels_stations_go_by_name_or_else_by_place(clean, rows, tmp_path):
    named = stdm.open_fields(saved(rows.drop(columns="station"), tmp_path))
    assert named.station.values.tolist() == clean["name"].values.tolist()
    bare = rows.drop(columns=["station", "name"])
    apart = stdm.open_fields(saved(bare, tmp_path))  # by their heights
    assert np.array_equal(apart.tas, clean.tas, equal_nan=True)
    assert apart.station.values[2] == "16.75S 179.5E"
    with pytest.raises(InputError, match="line .* conflicts"):
        stdm.open_fields(saved(bare.drop(columns="elevation"), tmp_path))


def test_a_grids_table_with_numbered_rows_or_cells_stays_a_grid(fields, tmp_path):
    table = fields[["T50"]].isel(time=slice(3)).to_dataframe().reset_index()
    for ids in (range(len(table)), table.groupby(["lat", "lon"]).ngroup()):
        assert stdm.open_fields(saved(table.assign(id=ids), tmp_path)).T50.ndim == 3


def test_days_are_averaged_and_stamps_may_differ_between_stations(clean, rows, tmp_path):
    stamped = rows.assign(time=rows.time + pd.to_timedelta(5 * pd.factorize(rows.station)[0], "D"))
    assert_same(stdm.open_fields(saved(stamped, tmp_path)), clean)
    days = [rows.assign(time=rows.time + pd.Timedelta(days=n), tas=rows.tas + n) for n in range(27)]
    with pytest.warns(UserWarning, match="averaged to months"):
        assert_same(stdm.open_fields(saved(pd.concat(days), tmp_path)), clean + 13)


def test_a_station_that_moves_stays_one_with_a_note(clean, rows, tmp_path):
    rows.loc[(rows.station == "1E5") & (rows.time < "1991"), "lat"] += 0.1
    with pytest.warns(UserWarning, match=r"'1E5' moved, by up to 11.1 km"):
        assert_same(stdm.open_fields(saved(rows, tmp_path)), clean)


def test_a_file_for_each_station_or_year_reads_as_one(clean, rows, tmp_path):
    for folder, key in (("by_station", rows.station), ("by_year", rows.time.dt.year)):
        (tmp_path / folder).mkdir()
        for number, (_, part) in enumerate(rows.groupby(key)):
            part.to_csv(tmp_path / folder / f"{number}.csv", index=False)
        assert_same(stdm.open_fields(tmp_path / folder), clean)
    with pytest.raises(InputError, match="conflicting values at 007"):
        stdm.open_fields([clean, clean.isel(station=[0]) + 1])


def time_series(clean, rows, form):
    """In one of CF's forms."""
    stations = clean.drop_dims("time").rename_vars(station="code").reset_coords()
    stations = stations.reset_index("code").reset_coords().rename_dims(station="instance")
    stations["code"] = (
        "instance",
        [label.encode() for label in LABELS],
        {"cf_role": "timeseries_id"},
    )
    index = pd.factorize(rows.station)[0]
    if form == "matrix":
        return stations.assign(tas=(("instance", "time"), clean.tas.values.T), time=clean.time)
    if form == "padded":
        steps = rows.groupby("station").cumcount()
        wide = rows.assign(instance=index, obs=steps).set_index(["instance", "obs"])
        return stations.merge(wide[["time", "tas"]].to_xarray().drop_vars(["instance", "obs"]))
    ragged = stations.assign(tas=("obs", rows.tas), time=("obs", rows.time))
    if form == "contiguous":
        return ragged.assign(size=("instance", np.bincount(index), {"sample_dimension": "obs"}))
    ragged["parent"] = "obs", index, {"instance_dimension": "instance"}
    return ragged.sortby("time")


@pytest.mark.parametrize("form", ["matrix", "padded", "contiguous", "indexed"])
def test_every_form_of_cf_time_series_reads_the_same(clean, rows, tmp_path, form):
    time_series(clean, rows, form).to_netcdf(tmp_path / "stations.nc")
    assert_same(stdm.open_fields(tmp_path / "stations.nc"), clean)


def test_netcdf_files_of_one_station_each_are_joined(clean, rows, tmp_path):
    for number in range(5):
        time_series(clean, rows, "matrix").isel(instance=number).to_netcdf(
            tmp_path / f"{number}.nc"
        )
    assert_same(stdm.open_fields(tmp_path), clean)


def test_what_cannot_be_placed_is_refused(clean, rows, fields):
    with pytest.raises(InputError, match="does not match the 100 observations"):
        stdm.open_fields(time_series(clean, rows, "contiguous").isel(obs=slice(100)))
    with pytest.raises(InputError, match="several stations have the label 'a'"):
        stdm.open_fields(clean.assign_coords(station=list("aabcd")))
    with pytest.raises(InputError, match="no lon and lat in degrees"):
        stdm.open_fields(clean.assign_coords(lat=clean.lat.where(clean.lat > 0)))
    with pytest.raises(InputError, match="using=others"):
        stdm.open_fields([clean, fields])


@pytest.mark.full
@settings(max_examples=15, derandomize=True, deadline=None)
@given(
    st.lists(
        st.text("07E=+-@'\",; aé", min_size=1, max_size=5).map(str.strip).filter(bool),
        min_size=5,
        max_size=5,
        unique=True,
    )
)
def test_any_label_comes_back_from_our_own_table_and_is_no_formula(clean, tmp_path_factory, labels):
    result = clean.tas.assign_coords(station=labels).expand_dims(field=["tas"], axis=1)
    table = as_table(result.to_dataset(name="mean"))
    assert table.station.str.match("['aéE]").all()
    found = stdm.open_fields(saved(table, tmp_path_factory.mktemp("labels")))
    assert found.station.values.tolist() == labels


@pytest.fixture(scope="module")
def zonal(fields):
    return fields[["T50"]].mean("lon")


def test_zonal_means_on_levels_in_a_group_with_time_under_another_name(zonal, tmp_path):
    levels = xr.concat([zonal, zonal + 9], xr.DataArray([50, 10], dims="lev")).rename(time="month")
    levels["lev"].attrs["units"] = "hPa"
    levels["T50_count"] = levels.T50.expand_dims(instrument=2)
    levels["by_height"] = zonal.T50.rename(time="month").expand_dims(altitude=[17.5, 22.5])
    levels.sortby("lat", ascending=False).to_netcdf(tmp_path / "limb.nc", group="Merged")
    with pytest.warns(UserWarning, match="Left out") as notes:
        xr.testing.assert_allclose(stdm.open_fields(tmp_path / "limb.nc", pressure=50), zonal)
    assert "by_height" in str([note.message for note in notes])
    with pytest.raises(InputError, match="2 values along 'altitude'"):
        stdm.open_fields(tmp_path / "limb.nc", "by_height")


def test_a_table_of_zonal_means_is_told_from_a_grid_whose_longitude_is_misnamed(
    zonal, fields, tmp_path
):
    xr.testing.assert_allclose(
        stdm.open_fields(saved(zonal.to_dataframe().reset_index(), tmp_path)), zonal
    )
    grid = fields[["T50"]].isel(time=slice(3)).rename(lon="east").to_dataframe().reset_index()
    with pytest.raises(InputError, match="no header row with lon and lat"):
        stdm.open_fields(saved(grid, tmp_path))


@pytest.mark.parametrize("as_a_column", [False, True])
def test_beside_a_grid_zonal_means_stay_zonal_and_take_its_latitudes(fields, as_a_column):
    fine = stdm.synthetic_fields(0, 2 * fields.sizes["lat"], 4).T50.sel(time=fields.time)
    given = fine.mean("lon").rename("zonal")
    with pytest.warns(UserWarning, match="zonal means"):
        both = stdm.open_fields([given.expand_dims(lon=[0.0]) if as_a_column else given, fields])
    xr.testing.assert_allclose(both.T50, fields.T50)
    expected = stdm.regrid(fine.to_dataset(), fields.sizes["lat"], 1).T50.isel(lon=0, drop=True)
    xr.testing.assert_allclose(both.zonal, expected)
    xr.testing.assert_allclose(stdm.open_fields(both), both)
    assert stdm.anomalies(stdm.coarsen(both, 3, 6)).zonal.dims == ("time", "lat")


@pytest.mark.parametrize("end", [slice(20), slice(-20, None)])
def test_words_in_mostly_blank_columns_do_not_make_a_row_a_title_or_footer(rows, tmp_path, end):
    marked = rows.assign(status="", source="")
    marked.iloc[end, -2:] = "provisional", "by hand"
    marked.to_csv(tmp_path / "a.csv", index=False)
    rows.to_csv(tmp_path / "b.csv", index=False)
    xr.testing.assert_equal(*(stdm.open_fields(tmp_path / name) for name in ("a.csv", "b.csv")))


def test_stations_whose_longitude_is_misnamed_are_not_taken_for_zonal_means(rows, tmp_path):
    rows.drop_duplicates("lat").rename(columns={"lon": "stationlon"}).to_csv(tmp_path / "a.csv")
    with pytest.raises(InputError, match="needs the columns lon, lat"):
        stdm.open_fields(tmp_path / "a.csv")


def test_labels_that_differ_in_leading_zeros_at_one_place_get_a_note(rows, tmp_path):
    with pytest.warns(UserWarning, match="'007', '7' share places"):
        assert list(stdm.open_fields(saved(rows, tmp_path)).station) == LABELS


def one_station(clean):
    return xr.Dataset({"tas": ("time", clean.tas.values[:, 2])}, {"time": clean.time})


@pytest.mark.parametrize("attrs", [{}, {"featureType": "timeSeries"}])
def test_a_buoy_whose_place_is_two_axes_of_length_one(clean, attrs):
    buoy = one_station(clean).assign_coords(LATITUDE=[51.2], LONGITUDE=[5.1]).assign_attrs(attrs)
    found = stdm.open_fields(buoy)
    assert found.station.item() == "51.2N 5.1E" and np.allclose(found.tas[:, 0], buoy.tas)


@pytest.mark.parametrize("form", ["matrix", "padded", "contiguous", "indexed"])
def test_reserved_stations_spare_rows_and_what_else_cf_allows(clean, rows, tmp_path, form):
    series = time_series(clean, rows, form)
    series["opened"] = "instance", pd.date_range("1950", periods=5, freq="YS")
    exact = 0 * series.tas.variable + np.random.default_rng(0).random(series.tas.shape)
    series["precise_lon"] = exact.dims, exact.values, {"standard_name": "longitude"}
    spare = {"instance": (0, 2)} | ({"obs": (0, 3)} if "obs" in series.dims else {})
    series = series.pad(spare, keep_attrs=True)
    series["code"] = series.code.copy(data=[*LABELS, "", ""])
    series.to_netcdf(tmp_path / "stations.nc")
    assert_same(stdm.open_fields(tmp_path / "stations.nc").drop_vars("opened"), clean)


def test_time_bounds_count_under_any_name(clean, rows, tmp_path):
    series = time_series(clean, rows, "contiguous")
    starts, ends = ((rows.time + pd.offsets.MonthBegin(n) - rows.time[0]).dt.days for n in (0, 1))
    series["time"] = "obs", ends, {"units": "days since 1990-01-01", "bounds": "period"}
    series["period"] = ("obs", "side"), np.column_stack([starts, ends])
    assert_same(stdm.open_fields(series), clean)


def test_one_longitude_that_goes_round_the_world_is_a_zonal_mean(zonal):
    data = zonal.expand_dims(lon=[180.0]).assign(lon_bnds=(("lon", "side"), [[0.0, 360.0]]))
    data.lon.attrs["bounds"] = "lon_bnds"
    xr.testing.assert_allclose(stdm.open_fields(data), zonal)


def test_a_plain_grid_that_is_stored_as_two_maps(fields):
    lon, lat = np.meshgrid(fields.lon, fields.lat)
    maps = fields.drop_vars(["lat", "lon"]).rename(lat="j", lon="i")
    maps = maps.assign_coords(latitude=(("j", "i"), lat), longitude=(("j", "i"), lon))
    xr.testing.assert_allclose(stdm.open_fields(maps), fields)


def test_a_level_is_found_as_it_is_usually_quoted(zonal):
    levels = xr.concat([zonal, zonal + 9], xr.DataArray([46.4159, 56.2341], dims="lev"))
    xr.testing.assert_allclose(stdm.open_fields(levels, pressure=46.4), zonal)
    with pytest.raises(InputError, match="levels at 46.4159, 56.2341"):
        stdm.open_fields(levels, pressure=47)
