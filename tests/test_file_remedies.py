"""Refusals of files, folders and sizes: each is met, and then its remedy is followed."""

import gzip
import re
from functools import partial

import numpy as np
import pytest
import xarray as xr

import stdm
from stdm import InputError
from stdm.data.readers import assembly
from stdm.data.readers.text import columns, tables
from stdm.fitting import memory
from stdm.runner.command import cli
from stdm.toolkit.forecasts import skill

SHORT = {"chains": 1, "warmup": 0, "draws": 3, "jobs": 1, "progress": False}
fit = partial(stdm.fit, model=stdm.Model.paper(1), **SHORT)


def refused(remedy):
    return pytest.raises(InputError, match=remedy)


@pytest.mark.parametrize(
    ("remedy", "spoil"),
    [
        ("Download or copy it again", lambda whole: whole[: len(whole) // 2]),
        ("Download or save it again", lambda whole: b""),
        ("Log in.*download it again", lambda whole: b"<html>Sign in</html>"),
        ("cut short, download it again", lambda whole: gzip.compress(whole)[:-500]),
    ],
)
def test_a_spoilt_download_reads_once_it_is_whole(fields, tmp_path, remedy, spoil):
    path, whole = tmp_path / "data.nc", bytes(fields.to_netcdf())
    path.write_bytes(spoil(whole))
    with refused(remedy):
        stdm.open_fields(path)
    path.write_bytes(whole)
    xr.testing.assert_equal(stdm.open_fields(path), fields)


def test_other_grids_read_once_regridded(fields):
    lon, lat = np.meshgrid(fields.lon, fields.lat)
    curved = fields.rename(lat="j", lon="i").drop_vars(["j", "i"])
    with refused("latitude-longitude grid first"):
        stdm.open_fields(curved.assign_coords(lat=(("j", "i"), lat), lon=(("j", "i"), lon + lat)))
    curved = curved.assign_coords(lat=(("j", "i"), lat), lon=(("j", "i"), lon))
    cells = curved.stack(cell=("j", "i"), create_index=False).set_index(cell=["lat", "lon"])
    xr.testing.assert_equal(stdm.open_fields(cells.unstack("cell")), fields)


def test_data_past_a_limit_read_once_made_smaller(fields, tmp_path, monkeypatch):
    table, coarse = tmp_path / "data.csv", stdm.regrid(fields, 3, 6)
    fields.to_dataframe().to_csv(table)
    monkeypatch.setattr(tables, "MAX_VALUES", 1000)
    with refused("Use a coarser grid"):
        stdm.open_fields(table)
    coarse.to_dataframe().to_csv(table)
    xr.testing.assert_allclose(stdm.open_fields(table), coarse)

    monkeypatch.setattr(columns, "MAX_BYTES", 1000)
    with refused("Use netCDF"):
        stdm.open_fields(table)
    fields.to_netcdf(tmp_path / "data.nc")
    xr.testing.assert_equal(stdm.open_fields(tmp_path / "data.nc"), fields)

    monkeypatch.setattr(assembly, "MAX_VALUES", 1000)
    with refused("Give fewer years, or coarsen"):
        stdm.open_fields(fields)
    for smaller in (fields.sel(time="1990"), coarse):
        xr.testing.assert_equal(stdm.open_fields(smaller), smaller)


MONTHS = "Year Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec"
ROWS = "1990 1 2 3 4 5 6 7 8 9 10 11 12\n1991 1 2 3 4 5 6 7 8 9 10 11 12\n"


@pytest.mark.parametrize(
    ("remedy", "text"),
    [
        ("Write NA in any blanks", ROWS.replace(" 12\n", "\n", 1)),
        ("in a file of its own", ROWS + ROWS.replace("1990", "1992")[:32] + ROWS),
        ("Write NA in any blanks", f"{MONTHS} Mean\n{ROWS}"),
        ("give a year and twelve values", "1 2\n3 4\n"),
    ],
)
def test_a_table_of_years_reads_once_mended(tmp_path, remedy, text):
    path = tmp_path / "index.txt"
    path.write_text(text)
    with refused(remedy):
        stdm.open_indices(path)
    path.write_text(f"{MONTHS} Mean\n" + ROWS.replace("\n", " NA\n"))
    assert stdm.open_indices(path)["index"].values.tolist() == 2 * list(range(1, 13))


def test_the_advice_on_checkpoints(y, tmp_path):
    path, other = tmp_path / "a.checkpoint", tmp_path / "b.checkpoint"
    first = fit(y, checkpoint=path)
    with refused("Repeat the call that made it, or name another"):
        fit(y, checkpoint=path, seed=1)
    assert fit(y, checkpoint=other, seed=1).posterior.equals(fit(y, seed=1).posterior)
    with refused("Set draws to 3 or more"):
        fit(y, checkpoint=path, draws=2)
    assert fit(y, checkpoint=path).posterior.equals(first.posterior)

    path.write_bytes(path.read_bytes()[:-50])
    with refused("Delete it to start again"):
        fit(y, checkpoint=path)
    path.unlink()
    requests = [{"y": y, "checkpoint": path}, {"y": y, "checkpoint": path, "seed": 1}]
    with refused("Give each request its own"):
        stdm.fit_many(requests, first.model, **SHORT)
    requests[1]["checkpoint"] = other
    assert stdm.fit_many(requests, first.model, **SHORT)[0].posterior.equals(first.posterior)


def test_the_advice_on_saved_fits(y, tmp_path):
    path, made = tmp_path / "fit.nc", fit(y)
    y.to_netcdf(path)
    with refused("To read data, use open_fields"):
        stdm.load(path)
    assert list(stdm.open_fields(path)) == made.fields
    with refused("Name a file in a writable folder"):
        made.save(path / "fit.nc")
    made.save(path)
    whole = path.read_bytes()
    path.write_bytes(whole[:5000])
    with refused("Copy it again"):
        stdm.load(path)
    path.write_bytes(whole)
    assert stdm.load(path).posterior.equals(made.posterior)


@pytest.mark.full
@pytest.mark.parametrize(
    ("remedy", "large", "smaller"),
    [
        ("lower draws", {"draws": 10**6}, {"draws": 10}),
        ("lower keep_states", {"draws": 2000, "keep_states": None}, {"keep_states": 10}),
        ("use engine='cg'", {"model": stdm.Model.paper(3), "engine": "ffbs"}, {"engine": "cg"}),
        ("lower the level", {"model": stdm.Model.paper(4)}, {"model": stdm.Model.paper(1)}),
    ],
)
def test_a_fit_that_needs_too_much_memory_runs_as_advised(y, monkeypatch, remedy, large, smaller):
    monkeypatch.setattr(memory, "memory_limit", lambda: 25e6)
    with refused(remedy):
        fit(y, **large)
    assert np.isfinite(fit(y, **large | smaller).posterior.A).all()


def test_too_many_hindcasts_run_with_fewer_leads(fields, monkeypatch):
    made = fit(fields.isel(time=slice(40)), model=stdm.Model.climate(bands=3))
    monkeypatch.setattr(skill, "MAX_VALUES", 2000)
    with refused("Ask for fewer leads"):
        stdm.hindcast(made, fields, [1, 2])
    assert stdm.hindcast(made, fields, [1])["mean"].notnull().all()


TRIAL = '# %% tags=["parameters"]\nout = None\nlam = 1.0\n'


@pytest.mark.parametrize(
    ("remedy", "wrong", "right"),
    [
        ("Set out with --out", "-p out a", "--out a"),
        ("Did you mean 'lam'", "-p lamm 2", "-p lam 2"),
        ("no quotes or leading zeros", "-p lam 02", "-p lam 2"),
        ("Drop one", "-p lam 3 --sweep lam 1 2", "-p lam 3"),
        ("two or more different values", "--sweep lam 1", "--sweep lam 1 2"),
        ("Choose another --out", "--out trial.py/a", "--out a"),
        ("Rename one, or run them apart", "copy/trial.py", ""),
        ("Keep one", "-f twice.yaml", "-f once.yaml"),
        ("Write the value out", "-f alias.yaml", "-f once.yaml"),
        ("Check its name", "-f onse.yaml", "-f once.yaml"),
    ],
)
@pytest.mark.full
def test_a_refused_command_runs_as_advised(tmp_path, monkeypatch, capsys, remedy, wrong, right):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "copy").mkdir()
    texts = {"trial.py": TRIAL, "copy/trial.py": TRIAL, "once.yaml": "lam: 2"}
    texts |= {"twice.yaml": "lam: 2\nlam: 3", "alias.yaml": "a: &x 2\nlam: *x"}
    for name, text in texts.items():
        (tmp_path / name).write_text(text)
    assert cli.main(["run", "trial.py", *wrong.split()]) == 2
    assert re.search(remedy, capsys.readouterr().err)
    assert cli.main(["run", "trial.py", *right.split()]) == 0
    assert list(tmp_path.rglob("index.html"))
