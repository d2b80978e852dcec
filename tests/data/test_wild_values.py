"""A wild value gets a note before it is used, and a true extreme gets none."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import stdm
from stdm.data.seasons import warn_of_wild_values
from stdm.runner.command.cli import main

SHORT = {"chains": 1, "warmup": 0, "draws": 3, "progress": False}


def wild_notes(call, *args, **options):
    with warnings.catch_warnings(record=True, action="always") as notes:
        call(*args, **options)
    return [str(note.message) for note in notes if "wild value" in str(note.message)]


def at_stations(grid):
    stations = grid.stack(station=["lat", "lon"]).reset_index("station").thin(station=4)
    return stations.assign_coords(station=[f"s{n}" for n in range(stations.sizes["station"])])


LAYOUTS = {
    "grid": (lambda grid: grid, "'lat': -45.0, 'lon': -135.0"),
    "stations": (at_stations, "'station': 's1'"),
    "zonal": (lambda grid: grid.mean("lon"), "'lat': -45.0"),
}
CALLS = {
    "anomalies": stdm.anomalies,
    "fill": lambda fields: stdm.fill(fields, **SHORT),
    "fit": lambda fields: stdm.fit(fields, stdm.Model.climate(bands=3), **SHORT),
}


@pytest.mark.full
@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_note_says_where_it_is_and_its_remedy_masks_only_that(fields, layout, call):
    arrange, place = LAYOUTS[layout]
    fields = arrange(fields[["T50"]]).copy(deep=True)
    fields.T50[(18, *[1] * (fields.T50.ndim - 1))] *= 10
    (note,) = wild_notes(CALLS[call], fields)
    assert "'T50'" in note and "1991-07" in note and place in note
    exec(re.search(r"mask it with (.*)\.$", note)[1], {"fields": fields})
    assert fields.T50.isnull().sum() == 1 and not wild_notes(CALLS[call], fields)


@pytest.mark.parametrize("is_series", [False, True])
def test_an_effect_has_the_note_too(is_series):
    fields = stdm.synthetic_fields(0, 6, 12)
    fields = fields.mean(["lat", "lon"]) if is_series else fields
    assert not wild_notes(stdm.event_effect, fields, placebos=0, **SHORT)
    fields.T50[(96, *[2] * (fields.T50.ndim - 1))] *= 10
    (note,) = wild_notes(stdm.event_effect, fields, placebos=0, **SHORT)
    exec(re.search(r"mask it with (.*)\.$", note)[1], {"fields": fields})
    assert "1992-01" in note and fields.T50.isnull().sum() == 1


def test_several_do_not_hide_each_other(fields):
    fields = fields.copy(deep=True)
    fields.T50[[3, 20], 1, 1] *= 10
    fields.T50[20, 4, 7] /= 10
    assert "(1 of 3)" in wild_notes(warn_of_wild_values, fields)[0]


@pytest.mark.parametrize("seed", range(3))
def test_an_eruption_and_a_monsoon_get_no_note(seed):
    assert not wild_notes(warn_of_wild_values, stdm.synthetic_fields(seed, 6, 12, el_nino=True))
    rng, is_wet = np.random.default_rng(seed), np.isin(np.arange(180) % 12, [5, 6, 7, 8])
    coords = {"time": pd.date_range("1990-01", periods=180, freq="MS"), "lat": np.arange(12.0)}
    rain = xr.DataArray(is_wet[:, None] * rng.gamma(2, 50, (180, 12)), coords)
    assert not wild_notes(warn_of_wild_values, rain)


@pytest.mark.parametrize(
    "name",
    [
        "merra2_aod_t50_1986_1995.nc",
        "ersst_24x48_1960_2016.nc",
        "zonal/tau_map_2012-12.nc",
        "zonal/GloSSAC-V1-aod.nc",
        "stations/colorado_1968_1997.csv",
        "stations/crutem3_1951_1980.nc",
        "samples/era5_region",
    ],
)
def test_real_records_get_no_note(real_data, name):
    assert not wild_notes(warn_of_wild_values, stdm.open_fields(real_data / name, progress=False))


def test_the_commands_remedy_masks_it(fields, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("stdm.toolkit.filling.fills.FILL_CHAINS", SHORT)
    stations = at_stations(fields[["T50"]]).astype("float32")
    stations.T50[18, 1] *= 1.5
    stations.to_netcdf("in.nc")
    line = ["fill", "in.nc", "--out", "out.nc", "--quiet"]
    with warnings.catch_warnings(action="always"):
        assert main(line) == 0
        assert main(line + re.search(r"--missing [\d.]+", capsys.readouterr().err)[0].split()) == 0
    said = capsys.readouterr()
    assert "wild" not in said.err and "T50: 1 values filled" in said.out
