"""A run touches only what stdm wrote, and survives awkward folders."""

import errno
import os
import subprocess
import sys

import pandas as pd
import pytest
from matplotlib.figure import Figure

import stdm
from stdm import InputError, files
from stdm.runner import Study, out_folder
from stdm.runner.command import cli

NOTEBOOK = r"""
# %% [markdown]
# # A trial
# Broken: $\frac{a$ and $\left( x$ and $x^$.

# %% tags=["parameters"]
out = None
name = "first"

# %%
import pandas as pd
from stdm.runner import Study
study = Study("trial", "smoke", out)
study.finding("None.")
study.table(pd.DataFrame({"a": [1.0]}), name, "A table.", key=True)
"""


@pytest.fixture
def run(tmp_path):
    (tmp_path / "trial.py").write_text(NOTEBOOK)
    return lambda out, *more: cli.main(
        ["run", str(tmp_path / "trial.py"), "--out", str(out), *more]
    )


def put(path, text="mine"):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    return path


@pytest.mark.parametrize(
    "name",
    [
        "index.html",
        "summary/README.md",
        "notebooks/trial.ipynb",
        "notebooks/trial.html",
        "records/trial.json",
        "tables/trial/first.csv",
        "summary/tables/trial/first.csv",
    ],
)
@pytest.mark.full
def test_a_users_file_in_the_way_is_kept_and_named(run, tmp_path, capsys, name):
    mine = put(tmp_path / "out" / name)
    assert run(tmp_path / "out") == 2 and mine.read_text() == "mine"
    assert f"{mine} was not written by stdm" in capsys.readouterr().err


@pytest.mark.full
def test_a_rerun_replaces_its_own_files_alone_in_a_folder_with_an_odd_name(
    run, tmp_path, monkeypatch
):
    monkeypatch.setenv("HOME", str(tmp_path))
    out = tmp_path / "a {b} {"
    names = "summary/figures/mine.png", "summary/tables/trial/mine.csv", "records/mine.json"
    mine = [put(out / name) for name in names]
    assert run("~/a {b} {") == 0 and run(out, "-p", "name", "second") == 0
    assert all(path.read_text() == "mine" for path in mine)
    assert sorted(path.name for path in out.glob("**/*.csv")) == ["mine.csv", *["second.csv"] * 2]
    assert r"<code>\left( x</code>" in (out / "notebooks/trial.html").read_text()


def test_a_second_run_is_refused_until_the_first_ends(run, tmp_path, capsys):
    with out_folder.claimed(tmp_path / "out"):
        assert run(tmp_path / "out") == run(tmp_path / "out", "--sweep", "name", "a", "b") == 2
    assert "Another run is writing" in capsys.readouterr().err
    with out_folder.claimed(tmp_path / "out"):
        pass


def test_a_full_disk_gets_one_line(run, tmp_path, capsys, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    assert run(tmp_path / "out") == 2
    error = capsys.readouterr().err
    assert "No space left" in error and error.count("\n") == 1


def test_only_this_hosts_abandoned_scratch_files_are_removed(tmp_path):
    ours, theirs = (put(tmp_path / f".a.{host}.99999999.part") for host in (files._HOST, "other"))
    files.write_text(tmp_path / "a", "text")
    assert theirs.exists() and not ours.exists()


@pytest.fixture(params=[errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP])
def no_locks(request, monkeypatch):
    def refuse(*_):
        raise OSError(request.param, os.strerror(request.param))

    monkeypatch.setattr("fcntl.flock", refuse)


def test_a_disk_without_locks_takes_one_run_at_a_time(tmp_path, no_locks):
    for _ in range(2):
        with out_folder.claimed(tmp_path), pytest.raises(InputError, match="Another run"):
            out_folder.claimed(tmp_path).__enter__()


@pytest.fixture(scope="module")
def left_by_a_crash(tmp_path_factory):
    out = tmp_path_factory.mktemp("crashed")
    code = "import os, pathlib; from stdm.runner.out_folder import claimed\n"
    subprocess.run(
        [sys.executable, "-c", f"{code}with claimed(pathlib.Path()): os._exit(1)"], cwd=out
    )
    return (out / out_folder.LOCK).read_bytes()


def test_what_a_crash_leaves_never_blocks_a_run(tmp_path, no_locks, left_by_a_crash):
    assert left_by_a_crash
    for content in (left_by_a_crash, b"", b"1\nanother-host\n", b"\xff"):
        (tmp_path / out_folder.LOCK).write_bytes(content)
        with out_folder.claimed(tmp_path):
            assert (tmp_path / out_folder.LOCK).read_text().startswith(f"{os.getpid()} ")


@pytest.mark.full
def test_earlier_results_stay_until_a_run_finishes(tmp_path):
    first = Study("mine", out=tmp_path, figure_format="pdf")
    first.figure(Figure(), "old", "A figure")
    saved = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    assert saved[tmp_path / "figures/mine/old.pdf"].startswith(b"%PDF")
    second = Study("mine", out=tmp_path, figure_format="svg")
    second.open(stdm.synthetic_fields(0, 6, 12))
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.*")} == saved
    second.figure(Figure(), "new", "Another")
    assert len(list(tmp_path.glob("figures/mine/*"))) == 4
    second.record.remove_earlier_files(tmp_path)  # as `stdm run` does when the notebook ends
    assert sorted(path.name for path in tmp_path.glob("figures/mine/*")) == ["new.png", "new.svg"]
    with pytest.raises(stdm.InputError, match="'png', 'pdf', 'svg'"):
        Study("mine", out=tmp_path, figure_format="jpeg")


def test_intervals_are_saved_as_plain_numbers(tmp_path):
    table = pd.DataFrame({"A": ["-0.10 (-0.15 to -0.06)", "+2.00 (not judged)"], "B": ["=1", "x"]})
    Study("mine", out=tmp_path).table(table, "t", "A table")
    saved = pd.read_csv(tmp_path / "tables/mine/t.csv", index_col=0)
    assert saved.iloc[0].tolist() == [-0.1, -0.15, -0.06, "'=1"]
    assert saved.A[1] == 2 and saved.loc[1, ["A, lower", "A, upper"]].isna().all()
