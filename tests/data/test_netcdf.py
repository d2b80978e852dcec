import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import stdm
from stdm import InputError


def calendar_axis(calendar, **options):
    return xr.date_range("1990-01", freq="MS", calendar=calendar, use_cftime=True, **options)


def stamped_at_the_end(f):
    edges = calendar_axis("noleap", periods=49)
    f = f.assign_coords(time=("time", edges[1:], {"bounds": "tb"}))
    f.time.encoding["units"] = "days since 1990-01-01"
    return f.assign(tb=(("time", "two"), np.column_stack([edges[:-1], edges[1:]])))


def named_by_attributes(f):
    f = f.rename(lat="j", lon="i", time="when")
    return f.assign_coords(
        phi=("j", f.j.values, {"units": "degrees_north"}),
        lam=("i", f.i.values, {"standard_name": "longitude"}),
    ).drop_vars(["i", "j"])


def on_levels(f, name, levels, units):
    stacked = xr.concat([f + 5, f], pd.Index(levels, name=name))
    stacked[name].attrs = {"units": units} if units else {}
    return stacked


def two_streams(f):
    early = f.time < f.time[30]
    return xr.concat(
        [f.where(early), f.where(~early)], pd.Index([1, 5], name="expver")
    ).expand_dims(number=[0])


HABITS = {
    "ERA5 names": lambda f: f.rename(time="valid_time", lat="latitude", lon="longitude"),
    "capitals": lambda f: f.rename(time="TIME", lat="Lat", lon="LONGITUDE"),
    "attributes": named_by_attributes,
    "reversed": lambda f: f.isel(lat=slice(None, None, -1), time=slice(None, None, -1)).transpose(
        "lon", "time", "lat"
    ),
    "0 to 360": lambda f: f.assign_coords(lon=f.lon % 360).sortby("lon"),
    "seam": lambda f: xr.concat(
        [f, f.isel(lon=[0]).assign_coords(lon=f.lon.values[:1] + 360)], "lon"
    ),
    "mid-month": lambda f: f.assign_coords(time=f.time + np.timedelta64(15, "D")),
    "360-day": lambda f: f.assign_coords(time=calendar_axis("360_day", periods=48)),
    "end-stamped": stamped_at_the_end,
    "months since": lambda f: f.assign_coords(
        time=("time", np.arange(48) + 360.5, {"units": "months since 1960-01-01"})
    ),
    "Pa": lambda f: on_levels(f, "plev", [10000.0, 5000], "Pa"),
    "millibar": lambda f: on_levels(f, "z", [100.0, 50], "millibar"),
    "no level units": lambda f: on_levels(f, "level", [100, 50], None),
    "one depth": lambda f: f.expand_dims(zlev=[0.0]),
    "expver": two_streams,
}


@pytest.mark.parametrize("saved", [True, False], ids=["file", "dataset"])
@pytest.mark.parametrize("habit", HABITS)
def test_every_habit_reads_the_same(fields, tmp_path, habit, saved):
    source = HABITS[habit](fields)
    if saved:
        source.to_netcdf(tmp_path / "data.nc")
    xr.testing.assert_allclose(stdm.open_fields(tmp_path if saved else source, pressure=50), fields)


def test_packed_values_and_fill_values(fields, tmp_path):
    holed = fields.where(fields.lat > -60)
    packing = {
        "T50": {"dtype": "int16", "scale_factor": 0.01, "add_offset": 210, "_FillValue": -32767}
    }
    holed.assign(AOD=holed.AOD.fillna(-9.97e36)).to_netcdf(tmp_path / "a.nc", encoding=packing)
    with pytest.warns(UserWarning, match="taken for fill values"):
        xr.testing.assert_allclose(stdm.open_fields(tmp_path / "a.nc"), holed, atol=0.006)


def test_files_in_any_order_with_overlap_and_a_skipped_month(fields, tmp_path):
    for name, part in (("z", slice(0, 20)), ("m", slice(15, 30)), ("a", slice(31, 48))):
        fields.isel(time=part).to_netcdf(tmp_path / f"{name} [1].nc")
    (tmp_path / "notes.csv").write_text("not data")
    with pytest.warns(UserWarning, match=r"1 absent months.*1992-07"):
        read = stdm.open_fields(tmp_path, {"Temperature": "T50"})
    xr.testing.assert_equal(read.Temperature, fields.T50.where(fields.time != fields.time[30]))


def test_days_are_averaged_across_files_and_a_stub_of_a_month_is_missing(fields, tmp_path):
    days = pd.date_range("1990-01-01", "1990-04-03")
    daily = xr.ones_like(fields.AOD[0]).drop_vars("time") * xr.DataArray(days.day, {"time": days})
    for name, part in (("a", slice(40)), ("b", slice(38, None))):
        daily.isel(time=part).to_dataset(name="x").to_netcdf(tmp_path / f"{name}.nc")
    with pytest.warns(UserWarning, match="averaged to months"):
        assert np.allclose(
            stdm.open_fields(tmp_path).x[:, 0, 0], [16, 14.5, 16, np.nan], equal_nan=True
        )


def test_monthly_and_daily_files_can_be_joined(fields):
    days = pd.date_range("1991-01-01", "1991-12-31")
    daily = fields.isel(time=12, drop=True).expand_dims(time=days)
    with pytest.warns(UserWarning, match="averaged to months"):
        read = stdm.open_fields([fields.isel(time=slice(12)), daily])
    xr.testing.assert_allclose(read.isel(time=slice(13)), fields.isel(time=slice(13)))


def test_a_dataset_opened_raw_is_decoded_and_lost_bounds_are_noted(fields, tmp_path):
    packing = {
        "T50": {"dtype": "int16", "scale_factor": 0.01, "add_offset": 210, "_FillValue": -32767}
    }
    fields.to_netcdf(tmp_path / "a.nc", encoding=packing)
    with xr.open_dataset(tmp_path / "a.nc", decode_cf=False) as raw:
        xr.testing.assert_allclose(stdm.open_fields(raw), fields, atol=0.006)
    with pytest.warns(UserWarning, match="lacks its time bounds"):
        stdm.open_fields(stamped_at_the_end(fields).T50)


def test_years_outside_the_range_of_pandas(fields, tmp_path):
    time = xr.date_range("0850-01", periods=48, freq="MS", calendar="noleap", use_cftime=True)
    y = stdm.anomalies(stdm.open_fields(fields.assign_coords(time=time)))
    stdm.fit(y, stdm.Model.paper(1), warmup=0, draws=2, progress=False).save(tmp_path / "fit.nc")
    assert str(stdm.load(tmp_path / "fit.nc").forecast(1).time.values[0]).startswith("0854-01")


def test_other_grids_and_periods_meet_on_the_coarsest_and_the_shared(fields):
    lat = np.degrees(np.arcsin(np.polynomial.legendre.leggauss(48)[0]))
    gaussian = xr.DataArray(np.sin(np.radians(lat)), {"lat": lat}, name="z")
    gaussian = gaussian.expand_dims(time=fields.time.values[6:], lon=np.arange(0, 360, 5.0))
    with pytest.warns(UserWarning) as notes:
        read = stdm.open_fields([gaussian, fields])
    assert "1990-07 to 1993-12" in str(notes[0].message) and "'z' went onto" in str(
        notes[1].message
    )
    xr.testing.assert_equal(read.AOD, fields.AOD[6:])
    edges = np.sin(np.radians(np.linspace(-90, 90, 7)))
    assert np.allclose(read.z[0, :, 0], (edges[1:] + edges[:-1]) / 2, atol=0.005)


@pytest.mark.parametrize(("labels", "chosen"), [(["r1i1", "r2i1"], "r2i1"), ([0, 1], 1)])
def test_choosing_a_member(fields, labels, chosen):
    ensemble = xr.concat([fields + 1, fields], pd.Index(labels, name="realization"))
    xr.testing.assert_equal(stdm.open_fields(ensemble, member=chosen), fields)
    with pytest.raises(InputError, match=f"ensemble members '{labels[0]}'"):
        stdm.open_fields(ensemble)


def write_granule(folder, collection, month, variables):
    """With the header of a real granule, on a coarser grid."""
    path = folder / collection / f"MERRA2_{100 if month < '1992' else 200}.{collection}.{month}.nc4"
    path.parent.mkdir(exist_ok=True)
    axes = {
        "lon": np.arange(-180, 180, 22.5),
        "lat": np.linspace(-90, 90, 13),
        "lev": [1000, 70, 50, 40.0],
        "time": [0],
    }
    units = {
        "lon": "degrees_east",
        "lat": "degrees_north",
        "lev": "hPa",
        "time": f"minutes since {month[:4]}-{month[4:]}-01 00:30:00",
    }
    with netCDF4.Dataset(path, "w") as file:
        file.Filename = path.name
        for name, values in axes.items():
            if name != "lev" or "3d" in collection:
                file.createDimension(name, None if name == "time" else len(values))
                axis = file.createVariable(name, "i4" if name == "time" else "f8", name)
                axis[:] = np.where(np.equal(values, 0) & (name != "time"), -1.8e-13, values)
                axis.setncatts({"units": units[name], "valid_range": np.float32([-1e15, 1e15])})
        dims = [dim for dim in ("time", "lev", "lat", "lon") if dim in file.dimensions]
        for name, value in variables.items():
            field = file.createVariable(name, "f4", dims, fill_value=1e15, zlib=True)
            field[0] = (
                value
                + int(month[4:])
                + (np.reshape(axes["lev"], (4, 1, 1)) if "lev" in dims else 0)
            )
            field[0, ..., 0, 0] = 1e15


def test_a_folder_of_granules_gives_the_papers_three_fields(tmp_path):
    for month in ("199111", "199112", "199201"):
        write_granule(tmp_path, "tavgM_2d_aer_Nx", month, {"BCANGSTR": 9, "TOTEXTTAU": 0})
        write_granule(tmp_path, "tavgM_2d_rad_Nx", month, {"LWTUP": 200, "TAUHGH": 9})
        write_granule(tmp_path, "instM_3d_asm_Np", month, {"U": 9, "T": 100})
    read = stdm.open_fields(tmp_path)
    assert list(read) == ["AOD", "LWR", "T50"] and read.AOD.isnull().sum() == 3
    found = stdm.regrid(read, 4, 8).to_dataarray().mean(["lat", "lon"])
    assert np.allclose(found, np.add.outer([0, 200, 150], [11, 12, 1]))
    assert stdm.open_fields(tmp_path, {"T70": "T"}, 70).T70[0, 1, 1] == 181


def test_the_real_samples(real_data):
    samples = real_data / "samples"
    arctic = stdm.open_fields(samples / "merra2_tavgM_rad_*")
    assert arctic.time.dt.strftime("%Y-%m").values.tolist() == ["1991-12", "1992-01"]
    assert stdm.regrid(arctic).TAUHGH.dropna("lat", how="all").lat.min() > 65
    assert stdm.regrid(stdm.open_fields(samples / "MERRA2_200*")).BCANGSTR.notnull().all()
    assert str(stdm.open_fields(samples / "tas*").time.values[-1]).startswith("2030-11")
    with xr.open_dataset(next(samples.glob("o3*")), decode_times=False) as raw:
        expected = raw.o3.sel(plev=5000).isel(lon=0).values
    assert np.array_equal(
        stdm.open_fields(samples / "o3*", pressure=50).o3.sel(lon=0.625), expected
    )


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_sea_temperatures_join_merra2_with_their_land_mask(real_data):
    read = stdm.open_fields([real_data / "merra2_aod_t50_1986_1995.nc", real_data / "ersst"])
    sst = stdm.anomalies(stdm.regrid(read)).sst
    assert sst.shape == (120, 24, 48)
    assert sst.sel(lat=20, lon=15, method="nearest").isnull().all()
    assert sst.sel(lat=0, lon=-140, method="nearest").sel(time="1988").mean() < -1  # La Niña


def curvilinear(f):
    lon, lat = np.meshgrid(f.lon, f.lat)
    return (
        f.drop_vars(["lat", "lon"])
        .rename(lat="y", lon="x")
        .assign_coords(lat=(("y", "x"), lat + lon / 100), lon=(("y", "x"), lon))
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda f: (f, ["tas"]), "no variable 'tas'.*'AOD', 'T50'"),
        (lambda f: (on_levels(f, "plev", [10000, 5000], "Pa"),), "levels at 100, 50 hPa"),
        (
            lambda f: (on_levels(f, "plev", [10000, 5000], "Pa").isel(plev=0), None, 50),
            "levels at 100 hPa",
        ),
        (lambda f: (on_levels(f, "depth", [0, 5], "m"),), "2 values along 'depth'"),
        (lambda f: ([f, f + 1],), "1990-01, is a duplicate.*conflicting"),
        (lambda f: ([f.AOD[:5], f.T50[9:]],), "no common period"),
        (lambda f: ([f.T50[:5], f.T50[5:].assign_attrs(units="degC")],), "different units"),
        (lambda f: ([f.T50[:5], f.T50[5:, 1:]],), "on one grid"),
        (lambda f: (f.where(f.lat > 0, -np.inf),), "infinite"),
        (lambda f: (curvilinear(f),), "curvilinear"),
        (lambda f: (f.stack(cell=["lat", "lon"]).reset_index("cell"),), "unstructured"),
        (lambda f: (f.assign_coords(time=range(48)),), "CF units"),
        (lambda f: ("no/such/file.nc",), "No netCDF or CSV file"),
        (lambda f: ("http://127.0.0.1:9/data.nc",), "No netCDF or CSV file"),
    ],
)
def test_refusals(fields, arguments, message):
    with pytest.raises(InputError, match=message):
        stdm.open_fields(*arguments(fields))


@pytest.mark.parametrize(
    "kind", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF3_64BIT_DATA"]
)
@pytest.mark.parametrize("unlimited", [[], ["time"]])
def test_a_truncated_file_is_refused(fields, tmp_path, kind, unlimited):
    path = tmp_path / "cut.nc"
    fields.to_netcdf(path, format=kind, engine="netcdf4", unlimited_dims=unlimited)
    xr.testing.assert_equal(stdm.open_fields(path), fields)
    path.write_bytes(path.read_bytes()[:-3000])
    with pytest.raises(InputError, match="cut.nc.*truncated"):
        stdm.open_fields(path)


def test_a_login_page_is_named_as_such(tmp_path):
    (tmp_path / "granule.nc4").write_text("\n<!DOCTYPE html><title>Earthdata Login</title>")
    with pytest.raises(InputError, match="granule.nc4 is an HTML page"):
        stdm.open_fields(tmp_path)
