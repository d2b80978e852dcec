"""`stdm fill`, and the file that it and `by_field` write."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import stdm
from stdm.runner.command.cli import main
from stdm.toolkit import site_limits
from stdm.toolkit.filling import command

QUICK = {"chains": 1, "warmup": 3, "draws": 8}


@pytest.fixture(scope="module")
def gappy(fields):
    data = fields.where(~stdm.gap_mask(fields, "short")).astype("float32")
    data["T50"][:, 2, 3] = np.nan
    data["T50"].attrs["standard_name"] = "air_temperature"
    return data


@pytest.fixture(scope="module")
def filled(gappy):
    return stdm.fill(gappy, members=3, progress=False, **QUICK)


@pytest.fixture
def run(gappy, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("stdm.toolkit.filling.fills.FILL_CHAINS", QUICK)
    gappy.to_netcdf("in.nc")
    return lambda line: (main(["fill", *line.split()]), "".join(capsys.readouterr()))


def test_each_field_has_its_units_and_companions(filled):
    split = stdm.by_field(filled)
    assert split.T50.attrs["ancillary_variables"] == "T50_sd T50_lower T50_upper T50_members"
    assert (split.T50_sd.units, split.AOD_members.units) == ("K", "1")
    assert split.T50_sd.standard_name == "air_temperature standard_error"
    assert split.T50_members.dims == ("time", "member", "lat", "lon") and split.T50.synthetic
    assert np.array_equal(split.AOD_upper, filled.upper.sel(field="AOD"))
    assert "units" not in filled["mean"].attrs  # the result itself is untouched


@pytest.mark.parametrize("calendar", ["standard", "360_day", "noleap"])
def test_stdm_reads_the_file_back_as_the_fields(filled, calendar, tmp_path):
    time = xr.date_range("1500-01", periods=48, freq="MS", calendar=calendar, use_cftime=True)
    stdm.by_field(filled.assign_coords(time=time)).to_netcdf(tmp_path / "filled.nc")
    again = stdm.open_fields(tmp_path / "filled.nc")
    assert list(again) == ["AOD", "T50"] and again.time.dt.year[0] == 1500
    assert np.allclose(again.T50, filled["mean"].sel(field="T50"), equal_nan=True)


def test_the_file_can_be_averaged_as_the_fill_can(filled, tmp_path):
    stdm.by_field(filled).to_netcdf(tmp_path / "filled.nc")
    with xr.open_dataset(tmp_path / "filled.nc") as stored:
        found = stdm.area_mean(stored, by="year")
    expected = stdm.area_mean(filled, by="year")
    assert found.units.values.tolist() == expected.units.values.tolist()
    assert np.allclose(found.sd, expected.sd) and np.allclose(found["mean"], expected["mean"])


@pytest.mark.full
def test_remedies_are_given_as_flags(run, gappy):
    gappy.T50.fillna(-999).to_dataframe().to_csv("coded.csv")
    status, said = run("coded.csv --out a.nc")
    assert status == 2 and "pass --missing -999." in said
    assert run("coded.csv --out a.nc --missing -999")[0] == 0


def test_other_results_are_split_too(filled, fit):
    assert stdm.by_field(stdm.area_mean(filled, by="year")).T50_members.shape == (4, 3)
    assert list(stdm.by_field(filled.sel(field="AOD")))[:2] == ["AOD", "AOD_sd"]
    assert list(stdm.by_field(fit.forecast(2)))[-2:] == ["b_lower", "b_upper"]
    assert "sea_ice_m_s_sd" in stdm.by_field(filled.assign_coords(field=["sea ice m/s", "b"]))
    with pytest.raises(stdm.InputError, match="would be called 'a_sd'"):
        stdm.by_field(filled.assign_coords(field=["a", "a_sd"]))
    with pytest.raises(stdm.InputError, match="needs no change"):
        stdm.by_field(stdm.by_field(filled))


@pytest.mark.skipif(not shutil.which("cdo"), reason="cdo is not installed")
def test_cdo_reads_the_file_without_complaint(filled, tmp_path):
    stdm.by_field(filled).to_netcdf(tmp_path / "filled.nc")

    def cdo(*words):
        done = subprocess.run(["cdo", "-s", *words, "filled.nc"], cwd=tmp_path, capture_output=True)
        assert done.returncode == 0 and b"Warning" not in done.stderr + done.stdout
        return done.stdout.decode().split()

    assert cdo("showdate")[::47] == ["1990-01-01", "1993-12-01"] and "T50_members" in cdo(
        "showname"
    )
    means = np.array(cdo("outputf,%.6f", "-fldmean", "-selname,T50"), float)
    assert np.allclose(means, stdm.area_mean(filled)["mean"].sel(field="T50"), atol=0.1)


@pytest.mark.filterwarnings("default")
def test_the_command_writes_what_python_gives_and_may_replace_that(run, filled):
    code, said = run("in.nc --out sub/filled.nc --members 3")
    assert code == 0 and "Filling: 100%" in said and "Note: 'AOD' is never negative" in said
    assert f"T50: {(filled.sd[:, 1] > 0).sum().item():,} values filled" in said
    xr.testing.assert_allclose(xr.load_dataset("sub/filled.nc"), stdm.by_field(filled), atol=1e-3)
    code, said = run("in.nc --out sub/filled.nc --variables AOD --bounds AOD -1e-3 none --quiet")
    assert code == 0 and "%|" not in said and "Note" not in said and "T50" not in said
    assert list(xr.load_dataset("sub/filled.nc")) == ["AOD", "AOD_sd", "AOD_lower", "AOD_upper"]


@pytest.mark.full
def test_no_input_is_replaced_nor_any_file_that_the_command_did_not_write(run, tmp_path):
    assert run("in.nc --out ours.nc --variables T50")[0] == 0
    ours = xr.load_dataset("ours.nc")
    (tmp_path / "link.nc").symlink_to("in.nc")
    (tmp_path / "hard.nc").hardlink_to("in.nc")
    (tmp_path / "notes.nc").write_text("mine")
    (tmp_path / "folder.nc").mkdir()
    (tmp_path / "edited").mkdir()
    shutil.copy("ours.nc", "kept.nc")
    ours.assign(T50=ours.T50 - 273).assign_attrs(ours.attrs).to_netcdf("edited/ours.nc")
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    refusals = {
        f"in.nc --out {name}": "one of the inputs" for name in ("./in.nc", "link.nc", "hard.nc")
    }
    refusals |= {
        f"in.nc --out {name}.nc": "left alone"
        for name in ("notes", "folder", "kept", "edited/ours")
    }
    refusals |= {
        "ours.nc --out ours.nc": "one of the inputs",
        "o*.nc --out ours.nc": "one of the inputs",
        "edited --out edited/new.nc": "in the input folder",
        "in.nc --out new.txt": "must end in .nc",
        "in.nc --out new.csv": "CSV is for stations",
        "in.nc --out notes.nc/new.nc": "could not be written",
        "in.nc --out new.nc --members 99999": "--members must be",
        "in.nc --out new.nc --bounds T50 zero none": "--bounds rain 0 none",
        "in.nc --out ours.nc --bounds T50 0 1": "in the field's units",
        "absent.nc --out new/new.nc": "No netCDF or CSV file",
    }
    for line, message in refusals.items():
        code, said = run(line)
        assert code == 2 and message in said, line
    assert before == {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}


def test_a_file_that_appears_during_the_fill_is_kept(run, filled, tmp_path, monkeypatch):
    monkeypatch.setattr(
        command, "fill", lambda *_, **__: (tmp_path / "new.nc").write_text("mine") and filled
    )
    assert run("in.nc --out new.nc")[0] == 2 and (tmp_path / "new.nc").read_text() == "mine"


@pytest.mark.full
def test_past_the_limit_on_cells_the_flag_that_is_named_works(run, monkeypatch):
    monkeypatch.setattr(site_limits, "MAX_CELLS", 50)
    code, said = run("in.nc --out new.nc")
    assert code == 2 and said.endswith("add --grid 3 6\n")
    assert run("in.nc --out new.nc --grid 3 6")[0] == 0


def test_a_dead_worker_is_named_and_no_file_is_left(run, tmp_path, monkeypatch):
    def die(*_, **__):
        raise stdm.WorkerError("A worker process died.")

    monkeypatch.setattr(command, "fill", die)
    assert run("in.nc --out new.nc") == (1, "A worker process died.\n")
    assert [path.name for path in tmp_path.iterdir()] == ["in.nc"]


def test_the_codes_that_are_named_hold_for_the_helping_files_too(run, gappy, filled, monkeypatch):
    gappy.T50.fillna(215).to_netcdf("help.nc")  # a code that nothing would give away
    given = {}
    monkeypatch.setattr(command, "fill", lambda _, **options: given.update(options) or filled)
    assert run("in.nc --using help.nc --missing 215 --out new.nc")[0] == 0
    assert np.array_equal(given["using"][0].T50.isnull(), gappy.T50.isnull())


def test_a_saved_fill_keeps_its_bounds_for_area_means(filled):
    floor = stdm.area_mean(filled)["mean"].sel(field="AOD").min().item()
    spread = filled.members + 10 * (filled.members - filled["mean"])
    bounded = filled.assign(members=spread).assign_coords(floor=("field", [floor, -np.inf]))
    assert stdm.area_mean(bounded.drop_vars("floor")).lower.sel(field="AOD").min() < floor
    assert stdm.area_mean(stdm.by_field(bounded)).lower.sel(field="AOD").min() == floor


@pytest.fixture
def network(fields):
    """An inventory, and a table of its stations' values with a code, under unknown headings."""
    lon, lat = np.random.default_rng(0).uniform([0, 0], [90, 60], (8, 2)).round(2).T
    sites = pd.DataFrame({"key": [f"s{n}" for n in range(8)], "east": lon, "north": lat})
    values = fields.T50.interp(lon=xr.Variable("key", lon), lat=xr.Variable("key", lat))
    table = values.reset_coords(drop=True).assign_coords(key=sites.key.values).to_dataframe()
    table = table.round(2).reset_index()
    table.loc[40:45, "T50"] = 210
    return sites, table


def test_columns_places_and_codes_by_field_are_flags_that_the_refusals_name(run, network):
    for table, name in zip(network, ("sites.csv", "values.csv"), strict=True):
        table.to_csv(name, index=False)
    status, said = run("values.csv --out out.csv")
    assert status == 2 and "pass --places a table" in said
    status, said = run("values.csv --out out.csv --places sites.csv")
    assert status == 2 and "pass --columns lon=HEADING lat=HEADING" in said
    flags = "--places sites.csv --columns lon=east lat=north --missing T50=210 --quiet"
    status, said = run(f"values.csv --out out.csv {flags}")
    assert status == 0 and "T50: 6 values filled" in said
    assert "is one of the inputs" in run(f"values.csv --out sites.csv {flags}")[1]
    assert "NAME=VALUE" in run("values.csv --out o.csv --missing T50=1 2")[1]


@pytest.mark.full
def test_using_takes_stations_and_a_grid_together_and_the_pressure_reaches_it(run, network, fields):
    sites, table = network
    table.merge(sites.set_axis(["key", "lon", "lat"], axis=1)).to_csv("values.csv", index=False)
    level = xr.DataArray([50, 70], dims="lev")
    xr.concat([fields.T50, fields.T50 + 1], level).rename("air").to_netcdf("levels.nc")
    line = "in.nc --variables AOD --out out.nc --quiet --using values.csv levels.nc"
    assert "Set pressure to one of them" in run(line)[1]
    assert run(f"{line} --pressure 50")[0] == 0
