"""Parameter files, and plain papermill."""

import os
import shlex
import subprocess
import sys

import jupytext
import nbformat
import pytest
import yaml

import stdm
from stdm.runner import out_folder
from stdm.runner.command import cli, parameters
from stdm.runner.command.course import find_notebooks
from stdm.runner.command.execute import Run


@pytest.fixture
def runs(tmp_path, monkeypatch):
    """What each run was asked to do. No notebook is executed."""
    asked = []
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Run, "_execute_one", lambda run, name, out: asked.append((run, name, out)))
    return asked


def test_a_runs_own_file_repeats_it_from_another_folder(runs, tmp_path, monkeypatch):
    call = ["run", "06", "--data", "a b.nc", "--profile", "smoke", "--out", "first"]
    values = "-p lam 1e-5 -p event 1991-06-15 -p before 1988-01,1990-12 -p variables {'no':'T'}"
    assert cli.main([*call, *values.split()]) == 0
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path / "elsewhere")
    assert cli.main(["run", "-f", "../first/params.yaml"]) == 0
    (first, *_), (second, name, out) = runs
    assert (second.overrides, name, out.name) == (first.overrides, "06_application", "a_b-smoke")
    assert second.settings["data"] == str(tmp_path / "a b.nc")


def test_a_sweep_is_repeated_too(runs):
    assert cli.main(["run", "03", "--sweep", "lam", "0.1", "2", "--out", "first"]) == 0
    assert cli.main(["run", "-f", "first/params.yaml"]) == 0
    assert [run.overrides for run, *_ in runs] == [{"lam": 0.1}, {"lam": 2}] * 2


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_flags_win_over_a_file_that_is_left_as_it_was(runs, tmp_path, encoding):
    text = "lam: 1e-3\r\nkappa: 1\r\nevent: 1991-06-15\r\nleads: 19\r\nprofile: paper\r\nout: .\r\n"
    (tmp_path / "params.yaml").write_bytes(text.encode(encoding))
    assert cli.main(["run", "06", "-f", "params.yaml", "-p", "kappa", "3"]) == 0
    ((run, _, _),) = runs
    assert run.overrides == {"lam": 0.001, "kappa": 3, "event": "1991-06-15"}
    assert (tmp_path / "params.yaml").read_bytes() == text.encode(encoding)
    assert yaml.safe_load((tmp_path / "stdm-params.yaml").read_text())["profile"] == "paper"


@pytest.mark.parametrize(
    "text",
    [
        "notebooks: [09]\ntarget:\tNO\nout: 2026_12\nlam: .5\nevent: ~",
        '{\n\t"notebooks": 9, "target": "NO", "out": "2026_12", "lam": 5e-1, "event": null}',
    ],
)
def test_names_stay_names(runs, tmp_path, text):
    (tmp_path / "p").write_text(text)
    assert cli.main(["run", "-f", "p"]) == 0
    ((run, name, out),) = runs
    assert run.overrides == {"target": "NO", "lam": 0.5, "event": None}
    assert (name[:2], out.name) == ("09", "2026_12")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("kapa: 1", "Did you mean 'kappa'"),
        ("lam = 1", "a name and a value on each line"),
        ("lam: [1", "is not YAML"),
        ("lam: !!python/name:os.system", "lam must be a number"),
        ("seed: 010", "no quotes or leading zeros"),
        ("sweep: {lam: [1, 2]}", "sweep: [lam, 1, 2]"),
        ("lam: &a 1\nkappa: *a", "Write the value out"),
        ("lam: 1\nlam: 2", "twice"),
        ("profile: fast", "profile must be one of"),
        ("jobs: many", "--jobs must be"),
    ],
)
def test_a_bad_file_gets_one_line(runs, tmp_path, capsys, text, message):
    (tmp_path / "p.yaml").write_text(text)
    assert cli.main(["run", "03", "-f", "p.yaml"]) == 2 and not runs
    error = capsys.readouterr().err
    assert message in error and error.count("\n") == 1


@pytest.mark.full
def test_plain_papermill_runs_a_copy_and_writes_below_its_folder(tmp_path):
    course = tmp_path / "course"
    assert cli.main(["notebooks", str(course)]) == 0
    call = ["03_regression_reformulation.ipynb", "out.ipynb", "-p", "lam", "0.5"]
    subprocess.run([sys.executable, "-m", "papermill", *call], cwd=course, check=True)
    executed = (course / "out.ipynb").read_text()
    assert "lam = 0.5" in executed and "the same mean and covariance" in executed
    assert not out_folder.written_by_stdm(course / "out.ipynb")
    assert list(course.glob("reports/lab/figures/*/*.png")) and list(tmp_path.iterdir()) == [course]


@pytest.mark.full
def test_an_edit_to_either_copy_is_the_one_that_runs(tmp_path):
    assert cli.main(["notebooks", str(tmp_path)]) == 0
    source = find_notebooks([str(tmp_path)])[0]
    twin = source.with_suffix(".ipynb")
    os.utime(source, (0, 0))
    assert find_notebooks([str(tmp_path)])[0] == source

    notebook = jupytext.read(twin)
    notebook.cells[-1].source = "Mine."
    nbformat.write(notebook, twin)
    assert find_notebooks([str(tmp_path)])[0] == twin
    assert cli.main(["notebooks", str(tmp_path)]) == 2 and "Mine." in twin.read_text()


@pytest.mark.full
@pytest.mark.parametrize("name", ["__x__", "1e3", "None", "-x", "-pf", "true", "010", "~"])
def test_a_fields_name_survives_the_playgrounds_command_and_the_runs_own_file(runs, name):
    given = {"source": name, "variables": [name, "b"], "covariate_names": {name: name}}
    command = shlex.split(parameters.command_line("11", "smoke", given))
    assert cli.main([*command[1:], "--out", "first"]) == 0
    assert cli.main(["run", "-f", "first/params.yaml"]) == 0
    assert [run.overrides for run, *_ in runs] == [given, given]


def test_a_fields_name_needs_no_quotes(runs):
    assert (
        cli.main(
            ["run", "11", "-p", "source", "-x", "-p", "target", "1e3", "-p", "variables", "1e3,-x"]
        )
        == 0
    )
    assert runs[0][0].overrides == {"source": "-x", "target": "1e3", "variables": ["1e3", "-x"]}


def test_a_newer_date_never_overrides_an_edited_source(tmp_path):
    assert cli.main(["notebooks", str(tmp_path)]) == 0
    source = find_notebooks([str(tmp_path)])[0]
    twin = source.with_suffix(".ipynb")
    source.write_text(source.read_text("utf-8") + "\n# %%\nprint(1)\n", "utf-8")
    os.utime(source, (0, 0))
    assert find_notebooks([str(tmp_path)])[0] == source

    notebook = jupytext.read(twin)
    notebook.cells[-1].source = "An earlier edit."
    nbformat.write(notebook, twin)
    with pytest.raises(stdm.InputError, match="Name the one to run.*or delete the .ipynb"):
        find_notebooks([str(tmp_path)])
    assert find_notebooks([str(twin)]) == [twin] and find_notebooks([str(source)]) == [source]
    twin.unlink()
    assert find_notebooks([str(tmp_path)])[0] == source
