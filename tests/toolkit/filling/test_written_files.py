"""What other tools find in the files that stdm writes."""

import shutil
import subprocess

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import stdm
from stdm.runner.command.cli import main
from stdm.toolkit.filling import command

QUICK = {"chains": 1, "warmup": 1, "draws": 3}
ATTRS = {"units": "K", "standard_name": "air_temperature", "cell_methods": "time: mean"}
LAYOUTS = {
    "globe": lambda grid: grid,
    "Pacific": lambda grid: grid.sel(lon=abs(grid.lon) > 110, lat=slice(-20, 80)),
    "zonal": lambda grid: grid.mean("lon", keep_attrs=True),
}


@pytest.fixture
def grid(fields, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("stdm.toolkit.filling.fills.FILL_CHAINS", QUICK)
    grid = fields[["T50"]].astype(float)
    grid.T50[20, 3] = np.nan
    grid.T50.attrs = ATTRS
    return grid


@pytest.fixture
def stations(grid):
    stations = grid.stack(station=["lat", "lon"]).reset_index("station").thin(station=8)
    return stations.assign_coords(
        station=list("abcdefghi"),
        lon=("station", stations.lon.values + 0.123456789012),
        height=("station", np.arange(9), {"units": "m", "long_name": "Height"}),
        number=("station", 2**40 + np.arange(9)),
    )


def run(data, out="out.nc", *flags):
    data.to_netcdf("in.nc")
    return main(["fill", "in.nc", "--out", out, "--quiet", *flags])


@pytest.mark.full
@pytest.mark.skipif(not shutil.which("cdo"), reason="cdo is not installed")
@pytest.mark.parametrize("layout", LAYOUTS)
def test_cdo_finds_the_same_area_means(grid, layout):
    assert run(LAYOUTS[layout](grid), "out.nc", "--members", "2") == 0
    call = ["cdo", "-s", "outputf,%.8f", "-fldmean", "-selname,T50", "out.nc"]
    said = subprocess.run(call, capture_output=True, text=True)
    ours = stdm.area_mean(xr.load_dataset("out.nc"))["mean"].values[:, 0]
    assert not said.stderr and np.allclose(np.array(said.stdout.split(), float), ours, 0, 1e-6)


@pytest.mark.full
@pytest.mark.parametrize(("layout", "first"), [("globe", -165), ("Pacific", 135)])
def test_longitudes_rise_evenly_and_keep_their_values(grid, layout, first):
    assert run(given := LAYOUTS[layout](grid)) == 0
    lon = xr.load_dataset("out.nc").lon
    assert lon[0] == first and np.allclose(np.diff(lon), 30)
    assert stdm.open_fields("out.nc").T50.where(given.T50.notnull()).equals(given.T50)


@pytest.mark.full
@pytest.mark.parametrize(("layout", "more"), [("globe", ""), ("zonal", " longitude: mean")])
def test_cf_attributes_survive(grid, layout, more):
    assert run(LAYOUTS[layout](grid)) == 0
    expected = ATTRS | {"cell_methods": f"time: mean{more}"}
    assert expected.items() <= xr.load_dataset("out.nc").T50.attrs.items()
    assert expected.items() <= stdm.open_fields("out.nc").T50.attrs.items()


def test_cell_methods_say_that_days_were_averaged(grid):
    days = grid.assign_coords(time=pd.date_range("1990-01-01", periods=48))
    days.T50.attrs["cell_methods"] = "time: maximum"
    assert stdm.open_fields(days).T50.cell_methods == "time: maximum time: mean"


@pytest.mark.full
@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_time_bounds_span_each_month_or_year(grid, calendar):
    time = xr.date_range("1990-01", periods=48, freq="MS", calendar=calendar)
    filled = stdm.fill(grid.assign_coords(time=time), members=2, progress=False)
    for result, step in ((filled, 1), (stdm.area_mean(filled, by="year"), 12)):
        stdm.by_field(result).to_netcdf("out.nc")
        stored = xr.load_dataset("out.nc")
        assert list(stored[stored.time.bounds].values[1]) == list(time.values[[step, 2 * step]])


def test_station_details_keep_their_attributes_and_no_integer_has_64_bits(stations):
    assert run(stations) == 0
    with netCDF4.Dataset("out.nc") as file:
        assert (file["height"].units, file["height"].long_name) == ("m", "Height")
        assert np.array_equal(file["number"][:], stations.number)
        assert not [name for name, v in file.variables.items() if v.dtype == np.int64]


def test_a_table_keeps_every_digit(stations):
    stations["T50"] = stations.T50 + 1 / 3
    assert run(stations, "out.csv") == 0
    table = pd.read_csv("out.csv", float_precision="round_trip")
    given = stations.T50.values.T.ravel()
    assert np.array_equal(table.T50[~np.isnan(given)], given[~np.isnan(given)])
    assert np.array_equal(table.lon[::48], stations.lon)


@pytest.mark.full
@pytest.mark.parametrize(
    "edit",
    [
        lambda file: file.setncattr("title", "Mine"),
        lambda file: file["T50"].setncattr("comment", "Mine"),
        lambda file: file["time"].setncattr("units", "days since 1991-01-01"),
        lambda file: file["lat"].__setitem__(0, -80),
    ],
)
def test_a_file_with_an_edited_attribute_or_axis_is_not_replaced(grid, edit):
    assert run(grid) == 0 and run(grid) == 0
    with netCDF4.Dataset("out.nc", "a") as file:
        edit(file)
    assert run(grid) == 2 and run(grid, "other.nc") == 0


def test_a_file_with_the_checksum_of_an_earlier_release_is_replaced(grid):
    checksum = {
        command.CHECKSUM: "029d3f77956ec28c114ccaea85be4aa00f14d5095fb74048dc8a609a679ff808"
    }
    xr.Dataset({"T50": ("time", [1.0, np.nan])}, attrs=checksum).to_netcdf("out.nc")
    assert run(grid) == 0


def test_a_name_that_netcdf_forbids_is_changed(grid):
    grid.rename(T50="%RH").to_dataframe().to_csv("in.csv")
    assert main(["fill", "in.csv", "--out", "out.nc", "--quiet"]) == 0
    assert xr.load_dataset("out.nc").RH.long_name == "%RH"


def test_a_detail_with_the_name_of_a_statistic_is_refused(stations, capsys):
    stations = stations.assign_coords(T50_sd=("station", ["x"] * 9))
    assert run(stations) == 2 and "Rename the field or the station" in capsys.readouterr().err
    assert run(stations.rename(T50_sd="remark")) == 0


@pytest.mark.full
def test_using_takes_stations_beside_a_grid(grid, stations):
    grid.to_netcdf("grid.nc")
    stations.to_netcdf("stations.nc")
    assert run(stations, "out.nc", "--using", "grid.nc", "stations.nc") == 0


def test_a_forecast_keeps_its_fields_attributes(grid):
    stdm.fit(grid, stdm.Model.climate(bands=3), progress=False, **QUICK).save("fit.nc")
    paper = stdm.fit(stdm.anomalies(grid), stdm.Model.paper(1), progress=False, **QUICK)
    restored = stdm.original_units(paper.forecast(2), stdm.climatology(grid))
    for forecast in (stdm.load("fit.nc").forecast(2), restored):
        assert ATTRS.items() <= stdm.by_field(forecast).T50.attrs.items()
