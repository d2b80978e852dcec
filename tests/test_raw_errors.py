"""Errors from deep inside a library reach users as an InputError with a remedy."""

import io
import zipfile

import netCDF4
import numpy as np
import pytest

import stdm
from stdm import InputError
from stdm.runner.command import cli

DEEP = "[" * 5000 + "]" * 5000
SHORT = {"model": stdm.Model.paper(1), "warmup": 0, "draws": 2, "jobs": 1, "progress": False}


def damaged_lzma(path, member):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_LZMA) as archive:
        archive.writestr(member, np.random.default_rng(0).bytes(999))
    content = path.read_bytes()
    path.write_bytes(content[:45] + b"\xff" * 20 + content[65:])


def vast_array(path, member):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**15,)}
    )
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr(member, header.getvalue())


def deep_header(path, _):
    with path.open("wb") as file:
        np.savez(file, header=DEEP)


def test_a_damaged_archive(tmp_path):
    damaged_lzma(tmp_path / "data.zip", "data.csv")
    with pytest.raises(InputError, match="could not be unpacked.*download it again"):
        stdm.open_fields(tmp_path / "data.zip")


@pytest.mark.parametrize("write", [damaged_lzma, vast_array, deep_header])
def test_a_damaged_checkpoint(y, tmp_path, write):
    write(tmp_path / "run", "header.npy")
    with pytest.raises(InputError, match="not a whole checkpoint"):
        stdm.fit(y, checkpoint=tmp_path / "run", **SHORT)


def test_a_damaged_fit(y, tmp_path):
    stdm.fit(y, **SHORT).save(tmp_path / "fit.nc")
    with netCDF4.Dataset(tmp_path / "fit.nc", "a") as file:
        file.model = DEEP
    with pytest.raises(InputError, match="nested too deeply"):
        stdm.load(tmp_path / "fit.nc")


@pytest.mark.parametrize(
    "arguments",
    [
        ["03", "-f", "deep.yaml"],
        ["deep.ipynb"],
        ["03", "-p", "lam", DEEP],
        ["03", "--sweep", "lam", "1", DEEP],
        ["03", "-p", "lam", "1" + "+1" * 50_000],
    ],
    ids=["file", "notebook", "value", "sweep", "sum"],
)
@pytest.mark.full
def test_deep_nesting_gets_one_line(tmp_path, monkeypatch, capsys, arguments):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "deep.yaml").write_text(f"lam: {DEEP}")
    (tmp_path / "deep.ipynb").write_text(DEEP)
    assert cli.main(["run", *arguments]) == 2 and capsys.readouterr().err.count("\n") == 1


@pytest.mark.parametrize(
    ("inside", "call"),
    [
        ("stdm.fitting.workers.advance", lambda y: stdm.fit(y, **SHORT)),
        ("stdm.data.readers.sources.assemble", stdm.open_fields),
        ("stdm.data.synthetic._waves", lambda y: stdm.synthetic_fields()),
    ],
)
def test_running_out_of_memory(y, monkeypatch, inside, call):
    monkeypatch.setattr(inside, lambda *_, **__: np.empty(10**15))
    with pytest.raises(InputError, match="too little free memory.*(Lower|fewer)"):
        call(y)


@pytest.mark.parametrize(
    ("wrong", "right", "message"),
    [
        ({"event": [["1991-06"], "1988-01"]}, {"event": ["1991-06", "1988-01"]}, "must be a month"),
        ({"event": [["1991-06"], []]}, {"event": [np.datetime64("1991-06", "ns")]}, "a month"),
        ({"engine": "bogus"}, {"engine": "cg"}, "engine must be one of"),
        ({"jobs": -3}, {"jobs": 1}, "jobs must be"),
    ],
)
def test_an_effect_checks_its_arguments(wrong, right, message):
    fields, quick = stdm.synthetic_fields(0, 6, 12), {"placebos": 0, "draws": 10, "progress": False}
    with pytest.raises(InputError, match=message):
        stdm.event_effect(fields, **wrong, **quick)
    assert stdm.event_effect(fields, **right, **quick)["mean"].notnull().all()


def test_a_figure_of_placebos_needs_some():
    fields, quick = stdm.synthetic_fields(0, 6, 12), {"draws": 10, "progress": False}
    with pytest.raises(InputError, match="Set placebos above 0"):
        stdm.plots.placebos({"a": stdm.event_effect(fields, placebos=0, **quick)})
    assert stdm.plots.placebos({"a": stdm.event_effect(fields, placebos=19, **quick)}).axes


def test_replicates_are_checked_before_the_first_is_taken():
    with pytest.raises(InputError, match="fit must be"):
        stdm.replicates("nonsense")
