"""Refusals outside the netCDF reader: do as each says, and get the right result."""

import bz2
import gzip
import lzma

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import stdm
from stdm import InputError
from stdm.data.readers import archives

TABLE = "lon,lat,date,v\n0,0,1990-01,1.5\n10,0,1990-01,2.5\n0,0,1990-02,\n10,0,1990-02,3.5\n"
RIGHT = [[[1.5, 2.5]], [[np.nan, 3.5]]]


@pytest.mark.parametrize(
    ("message", "good", "bad"),
    [
        ("Write NA instead", "1990-02,\n", "1990-02,-9999\n"),
        ("Write NA if it is missing", "1990-02,\n", "1990-02,inf\n"),
        ("Mend it", "2.5", "about 2.5"),
        ("Write it as 1991-06", "1990-02,3", "Feb 90,3"),
        ("Write dates as 1991-06-15", "1990-02,3", "01/02/1990,3"),
        ("needs the columns lon, lat", "lon,lat", "x,y"),
        ("needs a date column", "1990-0", "step "),
        ("Remove or rename one", "date,v\n", "date,lat\n"),
        ("cut short", ",3.5\n", "\n"),
    ],
)
def test_a_table_is_refused_until_that_one_thing_is_mended(tmp_path, message, good, bad):
    path = tmp_path / "data.csv"
    path.write_text(TABLE.replace(good, bad))
    with pytest.raises(InputError, match=message):
        stdm.open_fields(path)
    path.write_text(TABLE.replace("1990-02,\n", "1990-02,NA\n"))
    assert np.array_equal(stdm.open_fields(path).v, RIGHT, equal_nan=True)


def test_an_archive_over_the_limit_reads_once_unpacked(fields, tmp_path, monkeypatch):
    monkeypatch.setattr(archives, "MAX_BYTES", 1000)
    packed = tmp_path / "data.nc.gz"
    packed.write_bytes(gzip.compress(bytes(fields.to_netcdf())))
    with pytest.raises(InputError, match="Unpack it yourself"):
        stdm.open_fields(packed)
    (tmp_path / "data.nc").write_bytes(gzip.decompress(packed.read_bytes()))
    xr.testing.assert_equal(stdm.open_fields(tmp_path / "data.nc"), fields)


@pytest.mark.parametrize("packer", [bz2, lzma])
def test_other_archives_read_once_unpacked(fields, tmp_path, packer):
    (tmp_path / "data.nc.x").write_bytes(packer.compress(bytes(fields.to_netcdf())))
    with pytest.raises(InputError, match="Unpack it"):
        stdm.open_fields(tmp_path / "data.nc.x")
    (tmp_path / "data.nc").write_bytes(packer.decompress((tmp_path / "data.nc.x").read_bytes()))
    xr.testing.assert_equal(stdm.open_fields(tmp_path / "data.nc"), fields)


def daily(fields):
    return xr.concat(
        [fields, fields.assign_coords(time=fields.time + np.timedelta64(9, "D"))], "time"
    )


def tiny(fields):
    return fields.assign_coords(lat=fields.lat / 100, lon=fields.lon / 100)


# The refusal, the call that meets it, and the call that follows its advice.
CALLS = {
    "use stdm.coarsen": (
        lambda f: stdm.regrid(tiny(f)),
        lambda f: stdm.coarsen(tiny(f)),
    ),
    r"resample\(time='MS'\).mean": (
        lambda f: stdm.anomalies(daily(f)),
        lambda f: stdm.anomalies(daily(f).sortby("time").resample(time="MS").mean()),
    ),
    "a longer base_period": (
        lambda f: stdm.anomalies(f, ("1990", "1991")),
        lambda f: stdm.anomalies(f, ("1990", "1993")),
    ),
    "'c' has no anomalies.*Leave it out": (
        lambda f: stdm.anomalies(f.assign(c=0 * f.AOD)),
        lambda f: stdm.anomalies(f.assign(c=0 * f.AOD).drop_vars("c")),
    ),
    "Read it with stdm.open_fields": (
        lambda f: stdm.anomalies(f.rename(lat="latitude")),
        lambda f: stdm.anomalies(stdm.open_fields(f.rename(lat="latitude"))),
    ),
    "overlap": (
        lambda f: stdm.open_fields([f.AOD[:5], f.T50[9:]]),
        lambda f: stdm.open_fields([f.AOD, f.T50]),
    ),
}


@pytest.mark.parametrize("message", CALLS)
def test_following_the_advice_keeps_every_value(fields, message):
    refused, advised = CALLS[message]
    with pytest.raises(InputError, match=message):
        refused(fields)
    assert advised(fields).T50.count() == fields.T50.size


def test_the_advice_on_indices(fields):
    series = pd.Series(np.sin(np.arange(48) / 3), fields.time.values, name="x")
    with pytest.raises(InputError, match=r"rename_axis\('time'\).to_xarray"):
        stdm.open_indices(series)
    indices = stdm.open_indices(series.rename_axis("time").to_xarray())
    holed, quick = indices.where(indices.time != indices.time[5]), {"placebos": 19, "draws": 5}
    with pytest.raises(InputError, match=r"interpolate_na\('time'\)"):
        stdm.event_effect(fields, covariates=holed)
    with pytest.warns(UserWarning, match="too short"):
        found = stdm.event_effect(fields, covariates=holed.interpolate_na("time"), **quick)
    assert np.isfinite(found["mean"])
