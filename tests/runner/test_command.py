import csv
import re
from fnmatch import fnmatchcase

import numpy as np
import pytest
import xarray as xr

import stdm
from stdm import InputError, version
from stdm.runner import Study, Timeline
from stdm.runner.command import cli, parameters
from stdm.runner.command.course import find_notebooks
from stdm.runner.command.execute import Run
from stdm.runner.out_folder import Record
from stdm.runner.recorder import fit_name

SMALL = ["--profile", "smoke", "-p", "n_lat", "6", "-p", "n_lon", "12"]
NOTEBOOK = """
# %% [markdown]
# # A trial
# With $x^2$.

# %% tags=["parameters"]
out = None
lam = 0.25
fail = False

# %%
import os, stdm
from stdm.runner import Study
study = Study("original_name", "smoke", out, jobs=1, progress=False)
y = stdm.anomalies(stdm.synthetic_fields(0, 4, 8))
fit = study.fit("The fit", y, stdm.Model.paper(1), stdm.Priors(lam=lam))
study.finding(f"Lambda was {lam}.")

# %%
if fail:
    os._exit(1) if lam > 1 else 1 / 0
"""


@pytest.fixture
def trial(tmp_path):
    (tmp_path / "trial.py").write_text(NOTEBOOK)
    return ["run", str(tmp_path / "trial.py"), "--out", str(tmp_path / "out")]


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("false", False),
        ("None", None),
        ("1e-3", 0.001),
        ("1991-06", "1991-06"),
        ("-155,-34", [-155, -34]),
        ("1991-08,1994-07", ["1991-08", "1994-07"]),
        ("[AOD, T50]", ["AOD", "T50"]),
        ("{'T50': 'T'}", {"T50": "T"}),
        ("__import__('os')", "__import__('os')"),
    ],
)
def test_values_are_parsed(text, value):
    assert parameters.parse_value(text) == value


@pytest.mark.full
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["-p", "kapa", "1"], "Unknown parameter 'kapa'. Did you mean 'kappa'?"),
        (["01", "-p", "lam", "1"], "Unknown parameter 'lam'"),
        (["-p", "lam", "-1"], "lam must be a finite number above 0"),
        (["-p", "kappa", "two"], "kappa must be a number"),
        (["-p", "draws", "0"], "draws must be a whole number"),
        (["-p", "profile", "paper"], "--profile"),
        (["-p", "min_valid", "50"], "min_valid is a share"),
        (["-p", "missing", "nothing"], "missing must be"),
        (["--jobs", "0"], "--jobs must be"),
        (["--sweep", "lam", "1"], "two or more"),
        (["--sweep", "lam", "1", "-1"], "lam must be"),
        (["77"], "There is no notebook '77'"),
        (["01", "04", "--data", "nowhere.nc"], "No netCDF or CSV file was found at 'nowhere.nc'"),
    ],
)
def test_a_mistake_gets_one_line_and_exit_code_two(arguments, message, tmp_path, capsys):
    assert cli.main(["run", *arguments, "--out", str(tmp_path)]) == 2
    error = capsys.readouterr().err
    assert message in error and error.count("\n") == 1


@pytest.mark.full
def test_a_failure_is_named_and_the_next_run_keeps_finished_fits(trial, tmp_path, capsys):
    assert cli.main([*trial, "-p", "fail", "true"]) == 1
    assert "trial failed in cell [4] (if fail:): ZeroDivisionError" in capsys.readouterr().err
    assert cli.main([*trial, "-p", "fail", "false"]) == 0
    assert Record.read(tmp_path / "out", "trial").fits[0]["seconds"] is None
    assert "<math" in (tmp_path / "out/notebooks/trial.html").read_text()

    assert cli.main([*trial, "-p", "fail", "true", "-p", "lam", "2"]) == 1
    assert "trial failed in cell [4]: its process died" in capsys.readouterr().err


@pytest.mark.full
def test_a_sweep_compares_its_runs(trial, tmp_path):
    assert cli.main([*trial, "--sweep", "lam", "0.1", "3"]) == 0
    page = (tmp_path / "out/index.html").read_text()
    assert "Lambda was 0.1." in page and "Lambda was 3." in page
    assert all((tmp_path / "out" / link).exists() for link in re.findall(r'href="(.*?)"', page))


@pytest.mark.full
def test_hostile_names_stay_text_in_a_report_that_needs_no_network(fields, tmp_path):
    """Two fields, four years, and no eruption among them."""
    renamed = fields.rename(AOD="<script>$x_$", T50="=1+1").assign_coords(
        time=xr.date_range("2005-01", periods=48, freq="MS")
    )
    renamed.to_dataframe().to_csv(tmp_path / "my data.csv")
    out = tmp_path / "the report"
    assert (
        cli.main(
            ["run", "1", "6", "--data", str(tmp_path / "my data.csv"), *SMALL, "--out", str(out)]
        )
        == 0
    )
    for path in out.glob("**/*.html"):
        page = path.read_text()
        assert "&lt;script&gt;$x_$" in page and "<script" not in page and "smoke" in page
        assert "Synthetic data." not in page and not re.search(
            r"https?://|<img(?![^>]*alt=\"[^\"])", page
        )
        assert all(
            (path.parent / link).exists()
            for link in re.findall(r'(?:href|src)="(?!data:|#)(.*?)"', page)
        )
    assert "the middle of the record (2007-01)" in (out / "index.html").read_text()
    assert "<script>" not in (out / "summary/README.md").read_text()
    cells = [
        cell
        for path in out.glob("tables/*/*.csv")
        for row in csv.reader(path.open())
        for cell in row
    ]
    assert "'=1+1" in cells and not any(cell.startswith("=") for cell in cells)


@pytest.mark.full
def test_covariates_reach_a_run_and_a_missing_file_stops_it_at_once(fields, tmp_path, capsys):
    """The names must stay text, and four years are too few to judge an effect."""
    fields.rename(AOD="$x_$").to_dataframe().to_csv(tmp_path / "fields.csv")
    stdm.open_indices("synthetic").rename(ENSO="$y_$").to_dataframe().to_csv(tmp_path / "a, b.csv")
    call = [
        "run",
        "11",
        "--data",
        str(tmp_path / "fields.csv"),
        *SMALL,
        "--out",
        str(tmp_path / "out"),
    ]
    call += ["-p", "warmup", "2", "-p", "draws", "8", "-p", "placebos", "19", "--jobs", "1"]
    assert cli.main([*call, "--covariates", "absent.csv"]) == 2
    assert "no file 'absent.csv'" in capsys.readouterr().err and not (tmp_path / "out").exists()
    assert cli.main([*call, "--covariates", str(tmp_path / "a, b.csv")]) == 0
    (finding,) = Record.read(tmp_path / "out", "11_what_the_eruption_did").findings
    assert "the seasons, $y_$, QBO" in finding and "too short to judge" in finding


@pytest.mark.full
def test_a_stored_fit_is_reused_only_if_everything_matches(y, tmp_path, monkeypatch):
    def is_reused(data=y, model=None, priors=None, **settings):
        study = Study("trial", "smoke", tmp_path, progress=False, **settings)
        study.fit("fit", data, model or stdm.Model.paper(1), priors)
        return study.record.fits[0]["seconds"] is None

    assert not is_reused() and is_reused() and is_reused(jobs=1)
    assert (
        not is_reused(y + 1e-9)
        and not is_reused(y.rename(a="c"))
        and not is_reused(y.shift(time=1))
    )
    assert not is_reused(model=stdm.Model.paper(1, 1.0)) and not is_reused(
        priors=stdm.Priors(b_tau=2)
    )
    assert not is_reused(seed=1) and not is_reused(draws=21)
    for path in tmp_path.glob("fits/*.nc"):
        path.write_bytes(path.read_bytes()[:1000])
    assert not is_reused() and is_reused()
    monkeypatch.setattr(version, "__version__", "99")
    assert not is_reused()


def test_the_timeline_gives_the_papers_windows_and_cuts_them_to_the_data(fields):
    whole = Timeline.of(stdm.synthetic_fields(0, 2, 2))
    assert [whole.window(*span) for span in ((-41, -1), (1, 42), (2, 37))] == [
        ("1988-01", "1991-05"),
        ("1991-07", "1994-12"),
        ("1991-08", "1994-07"),
    ]
    assert Timeline.of(fields, "1992-04").window(-41, -1) == ("1990-01", "1992-03")
    with pytest.raises(InputError, match="cover 1990-01 to 1993-12"):
        Timeline.of(fields, "1982-04")


def test_copying_the_notebooks_never_overwrites_edits(tmp_path, capsys):
    assert cli.main(["notebooks", str(tmp_path)]) == cli.main(["notebooks", str(tmp_path)]) == 0
    assert len(list(tmp_path.glob("*.py"))) == len(find_notebooks([]))
    (tmp_path / "06_application.py").write_text("mine")
    assert cli.main(["notebooks", str(tmp_path)]) == 2
    assert (
        "06_application.py" in capsys.readouterr().err
        and (tmp_path / "06_application.py").read_text() == "mine"
    )


@pytest.mark.parametrize(
    ("model", "name"),
    [
        (stdm.Model.paper(1), "Paper's model of b (1984-01 to 1988-12, 2.3% missing)"),
        (stdm.Model.layered(noise="white"), "Paper's model of b (*, layers: zonal, *)"),
        (stdm.Model.paper(1, noise="correlated"), "Layered model of b (*, layers: level 1, *)"),
        (stdm.Model.climate(noise="white"), "Paper's model of b (*, layers: zonal, *)"),
        (
            stdm.Model.paper(1, overlap=2, learn_prior=True),
            "Paper's * overlap=2.0, learn_prior=True)",
        ),
        (stdm.Model.paper(1, transition="identity"), "Random walk of b (*missing)"),
        (stdm.Model.climate(bands=2, trend=False), "Climate model of b (*, trend=False)"),
    ],
)
def test_a_fit_is_named_for_its_model_and_what_it_changes(y, model, name):
    fit = stdm.fit(y[["b"]], model, chains=1, warmup=0, draws=1, progress=False)
    assert fnmatchcase(fit_name(fit), name)


@pytest.mark.full
def test_missing_and_min_valid_reach_a_run_and_its_covariates(tmp_path, capsys):
    fields = stdm.synthetic_fields(0, 12, 24)[["T50"]]
    fields.T50[:, ::2] = fields.T50[:, :, ::2] = 200  # a quarter is left of each coarse cell
    fields.to_netcdf(tmp_path / "fields.nc")
    veil = 0.004 + stdm.open_indices("synthetic").QBO / 9999
    veil.where(veil.time != veil.time[90], 0.15).to_series().to_csv(tmp_path / "veil.csv")
    call = ["run", "12", "--data", str(tmp_path / "fields.nc"), *SMALL, "--out", str(tmp_path)]
    call += ["--covariates", str(tmp_path / "veil.csv"), "-p", "missing", "200"]
    assert cli.main(call) == 2 and "lower min_valid" in capsys.readouterr().err
    assert cli.main([*call, "-p", "min_valid", "0.2", "-p", "draws", "8"]) == 0
    notes = Record.read(tmp_path, "12_transport_and_forecasts").notes
    assert any("values of 200, a code that was named" in note for note in notes)


@pytest.mark.full
@pytest.mark.parametrize("layout", ["stations", "zonal means"])
def test_a_run_does_the_lessons_that_apply_and_says_why_not_the_others(layout, tmp_path, capsys):
    air = stdm.synthetic_fields(0, 12, 24)[["T50"]]
    if layout == "stations":
        lon, lat = np.random.default_rng(0).uniform([0, 20], [80, 60], (30, 2)).T
        given = air.interp(lon=xr.Variable("station", lon), lat=xr.Variable("station", lat))
    else:
        given = air.mean("lon")
    given.to_dataframe().to_csv(tmp_path / "data.csv")
    out = tmp_path / "out"
    call = ["run", "06", "10", "13", "--data", str(tmp_path / "data.csv"), "--out", str(out)]
    assert cli.main([*call, *SMALL, "--jobs", "1"]) == 0
    said = capsys.readouterr()
    (line,) = [line for line in (said.out + said.err).splitlines() if "grid" in line]
    assert "06_application" in line and layout in line
    assert not (out / "notebooks/06_application.html").exists()
    assert Record.read(out, "10_your_own_data").findings
    findings = " ".join(Record.read(out, "13_stations").findings)
    assert ("synthetic" in findings) == (layout != "stations")


@pytest.mark.full
def test_a_run_whose_every_lesson_needs_a_grid_is_refused(fields, tmp_path, capsys):
    fields.mean("lon").to_netcdf(tmp_path / "zonal.nc")
    call = ["run", "06", "--data", str(tmp_path / "zonal.nc"), "--out", str(tmp_path / "out")]
    assert cli.main([*call, *SMALL]) == 2
    assert "needs a grid, and these data are zonal means" in capsys.readouterr().err


def test_the_papers_chapters_make_a_book_before_the_rest_run(tmp_path, monkeypatch, capsys):
    steps = []
    monkeypatch.setattr(Run, "_execute_one", lambda _, name, out: steps.append(name[:2]))
    monkeypatch.setattr("stdm.runner.book.report.write_report", lambda _: steps.append("book"))
    assert cli.main(["run", "--out", str(tmp_path)]) == 0
    assert sorted(steps[:8]) == [f"0{n}" for n in range(1, 9)] and len(steps) == 16
    assert steps[8] == steps[-1] == "book"
    assert f"Start reading at {tmp_path / 'index.html'}" in capsys.readouterr().out


@pytest.mark.full
def test_columns_and_places_reach_a_run_and_its_parameter_file(tmp_path):
    air = stdm.synthetic_fields(0, 12, 24)[["T50"]]
    lon, lat = np.random.default_rng(0).uniform([0, 20], [80, 60], (30, 2)).T
    given = air.interp(lon=xr.Variable("key", lon), lat=xr.Variable("key", lat))
    table = given.assign_coords(key=[f"s{n}" for n in range(30)]).to_dataframe()
    table.T50.to_csv(tmp_path / "values.csv")
    table.groupby("key").first().rename(columns={"lon": "east"}).to_csv(tmp_path / "sites.csv")
    call = ["run", "13", "--data", str(tmp_path / "values.csv"), "--profile", "smoke"]
    call += ["--places", str(tmp_path / "sites.csv"), "--columns", "lon=east"]
    assert cli.main([*call, "--missing", "T50=-9", "--out", str(tmp_path / "out")]) == 0
    assert Record.read(tmp_path / "out", "13_stations").data.startswith("values.csv (T50;")
    assert "sites.csv" in (tmp_path / "out/params.yaml").read_text()
