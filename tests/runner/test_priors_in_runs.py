"""Priors by block, lists of links and scores, as each way of running a notebook meets them."""

import re
import subprocess
import sys

import pandas as pd
import pytest

import stdm
from stdm.runner.command import cli, parameters
from stdm.runner.command.execute import Run
from stdm.runner.out_folder import Record

SMALL = ["-p", "profile", "smoke", "-p", "n_lat", "8", "-p", "n_lon", "16", "-p", "level", "1"]
RUN = ["run", "06", "--profile", "smoke", "--jobs", "1", *SMALL[3:]]
LAM = {"own": 0.1, "T50 <- AOD": 1e-3}


@pytest.mark.parametrize(
    "text",
    [
        "{own: 0.1, T50 <- AOD: 1e-3}",
        "{'own': 0.1, 'T50 <- AOD': 0.001}",
        '{own:.1,"T50 <- AOD":1e-3}',
    ],
)
def test_a_dict_needs_no_quotes_on_the_command_line(text):
    assert parameters.parse_value(text, "lam") == LAM


@pytest.mark.full
def test_a_file_sets_them_and_the_runs_own_file_repeats_them(tmp_path, monkeypatch):
    asked = []
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Run, "_execute_one", lambda run, *_: asked.append(run.overrides))
    text = "lam:\n  own: 0.1\n  T50 <- AOD: 1e-3\ntransition: [T50 <- AOD]\nlearn_prior: true\n"
    (tmp_path / "mine.yaml").write_text(text)
    assert cli.main(["run", "06", "-f", "mine.yaml", "--out", "first"]) == 0
    assert cli.main(["run", "-f", "first/params.yaml"]) == 0
    assert asked == [{"lam": LAM, "transition": ["T50 <- AOD"], "learn_prior": True}] * 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["-p", "lam", "{own: 0.1}"], "Notebook 03 takes one number for lam.*stdm run 06 07"),
        (["06", "-p", "lam", "{own: -1}"], "must be a finite number above 0"),
        (["06", "-p", "kappa", "{own: 1}"], "kappa must be a number"),
        (["06", "-p", "transition", "T50,AOD"], "list of links such as"),
        (["06", "-p", "learn_prior", "yes"], "true or false"),
    ],
)
def test_a_mistake_is_refused_before_any_notebook_runs(arguments, message, tmp_path, capsys):
    assert cli.main(["run", *arguments, "--out", str(tmp_path)]) == 2
    assert re.search(message, capsys.readouterr().err) and not list(tmp_path.iterdir())


@pytest.mark.full
def test_a_sweep_over_dicts_scores_each_run_as_compare_does(tmp_path):
    values = ["{own: 0.1, T50 <- AOD: 1e-3}", "0.0001"]
    links = ["-p", "transition", "T50 <- AOD,LWR <- AOD"]
    assert cli.main([*RUN, *links, "--sweep", "lam", *values, "--out", str(tmp_path)]) == 0
    table = pd.read_csv(tmp_path / "scores.csv")
    assert table.value.tolist() == [str(LAM), "0.0001"]

    fits = {}
    for folder in sorted(tmp_path.glob("lam-*")):
        for fit in map(stdm.load, folder.glob("fits/*.nc")):
            if len(fit.observed) == 41 and fit.priors.own_mean:
                fits[folder.name] = fit
    y = stdm.anomalies(stdm.coarsen(stdm.open_fields("synthetic"), 8, 16))
    expected = stdm.compare(fits, y)[:2]
    for column in ("log_score", "rmspe", "crps", "coverage"):
        assert table[column].values == pytest.approx(expected[column].values)
    assert table.difference.min() == pytest.approx(-abs(expected.log_score.diff().iloc[1]))
    assert next(iter(fits.values())).model.transition == ("LWR <- AOD", "T50 <- AOD")
    page = (tmp_path / "index.html").read_text()
    assert f"{table.log_score[0]:.3f}" in page and "T50 &lt;- AOD" in page


@pytest.mark.full
def test_runs_on_different_data_get_no_difference_and_a_users_file_is_kept(tmp_path, capsys):
    sweep = [*RUN, "--sweep", "variables", "[AOD]", "[T50]", "--out", str(tmp_path)]
    (tmp_path / "scores.csv").write_text("mine")
    assert cli.main(sweep) == 2 and "was not written by stdm" in capsys.readouterr().err
    (tmp_path / "scores.csv").unlink()
    assert cli.main(sweep) == 0
    table = pd.read_csv(tmp_path / "scores.csv")
    assert table.difference.isna().all() and table.log_score.notna().all()
    assert stdm.runner.out_folder.written_by_stdm(tmp_path / "scores.csv")


@pytest.mark.full
def test_plain_papermill_takes_them(tmp_path):
    assert cli.main(["notebooks", str(tmp_path)]) == 0
    call = [
        "06_application.ipynb",
        "out.ipynb",
        *SMALL,
        "-p",
        "progress",
        "False",
        "-p",
        "jobs",
        "1",
    ]
    call += ["-p", "learn_prior", "True", "-p", "overlap", "2", "-p", "estimate_kappa", "True"]
    call += ["-p", "transition", "T50 <- AOD", "-y", "lam: {own: 0.1, T50 <- AOD: 0.001}"]
    subprocess.run([sys.executable, "-m", "papermill", *call], cwd=tmp_path, check=True)
    fit = stdm.load(next(tmp_path.glob("reports/lab/fits/*.nc")))
    options = {"overlap": 2, "learn_prior": True, "estimate_kappa": True}
    assert fit.model == stdm.Model.paper(1, transition=["T50 <- AOD"], **options)
    assert fit.priors.lam == LAM


@pytest.mark.full
def test_the_holdout_studies_take_them_and_a_misspelt_link_is_named(tmp_path, capsys):
    run = ["run", "07", *RUN[2:], "--out", str(tmp_path), "-p", "b_tau", "{T50: 0.5}", "-p", "lam"]
    assert cli.main([*run, "{T50 <- AOT: 0.1}"]) == 2
    assert re.search("'T50 <- AOT'.*'T50 <- AOD'", capsys.readouterr().err)
    assert cli.main([*run, "{T50 <- AOD: 0.1}"]) == 0


@pytest.mark.full
def test_notebook_06_answers_its_question_and_a_wrong_parameter_loses_nothing(tmp_path, capsys):
    call = [*RUN, "--out", str(tmp_path)]
    assert cli.main([*call, "-p", "figure_format", "svg"]) == 0
    record = Record.read(tmp_path, "06_application")
    links = pd.read_csv(tmp_path / "tables/06_application/links.csv")
    assert links.true_link.sum() == 2 and (links.p_value[links.true_link] <= 0.05).all()
    assert "Higher AOD predicts higher T50" in record.answers[0]["text"]
    assert all(stdm.load(tmp_path / "fits" / fit["file"]) for fit in record.fits)
    assert record.fits[0]["file"] in (tmp_path / "index.html").read_text()
    assert (tmp_path / "figures/06_application/links.svg").exists()
    for table in record.tables:
        assert not re.search(r"\d \(|\d%|'-", (tmp_path / table["file"]).read_text())

    def results():
        folders = ("figures", "tables", "notebooks", "records")
        return {
            path: path.read_bytes() for name in folders for path in (tmp_path / name).rglob("*.*")
        }

    saved = results()
    assert cli.main([*call, "-p", "before", "1900,1901"]) == 2
    assert "1900" in capsys.readouterr().err and results() == saved and len(saved) > 20
