"""What notebooks take from `stdm.runner`, and the command, called as release a1d2001 allowed."""

import warnings

import matplotlib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from stdm.runner.cli import main

import stdm
from stdm.runner import Study, Timeline, show_source, with_interval


@pytest.fixture
def study(tmp_path):
    with matplotlib.rc_context():
        yield Study(
            notebook="mine",
            profile="smoke",
            out=tmp_path,
            seed=3,
            jobs=1,
            scheduler=None,
            progress=False,
            chains=1,
            warmup=3,
            draws=8,
            level=1,
        )


def test_a_studys_settings(study, record, capsys):
    for options in (study.sampling, study.short_sampling, study.fill_options):
        assert options.items() >= {"seed": 3, "chains": 1, "warmup": 3, "draws": 8}.items()
    assert study.profile.level == 1
    assert study.field(y=record, chosen=None, usual="absent", otherwise=-1) == "T50"
    assert study.band(field=record.T50, chosen=None) == (-30, 30)
    study.moved(notebook="11", placebos=9, unset=None)
    assert "does not use placebos. Notebook 11 does." in capsys.readouterr().out


def test_a_studys_data(study, record):
    fields = study.open(
        data=record, variables=["T50"], pressure=None, member=None, el_nino=False, min_valid=0.5
    )
    assert list(fields) == study.record.fields == ["T50"]
    study.describe(data="folder/mine.nc", fields=record)
    assert study.record.data.startswith("mine.nc (AOD, T50;")
    assert study.stations(given=None, data="synthetic", variables=None) is None
    points = record.isel(lat=xr.Variable("station", [1, 2]), lon=xr.Variable("station", [3, 4]))
    points = points.assign_coords(station=["one", "two"])
    assert study.stations(given=points, data="synthetic", variables=None).sizes["station"] == 2
    indices = study.indices(
        source=None, names=["ENSO"], pressure=None, data="synthetic", fields=fields, missing=None
    )
    assert indices.ENSO.size == 144
    coarse = study.coarsen(fields=fields, n_lat=3, n_lon=6, min_valid=0.5)
    y = study.anomalies(fields=coarse, base_period=None)
    assert y.equals(stdm.anomalies(stdm.regrid(fields, 3, 6)))
    assert study.prepare(fields=fields, n_lat=3, n_lon=6, base_period=None).equals(y)


def test_a_studys_fits_are_stored(study, y, capsys):
    model, priors = stdm.Model.paper(1), stdm.Priors(lam=0.1)
    fit = study.fit(name="first", y=y, model=model, priors=priors, keep_states=0)
    fits = study.fit_all(requests={"first": (y, model, priors)}, keep_states=0)
    assert fit.priors == priors and fits["first"].posterior.equals(fit.posterior)
    assert "first, a stored fit" in capsys.readouterr().out


def test_a_study_keeps_results_and_notes(study, tmp_path):
    marks = {"caption": "Mine.", "key": True, "simulated": True}
    study.figure(figure=Figure((1, 1)), name="blank", **marks)
    assert (tmp_path / "figures/mine/blank.png").read_bytes().startswith(b"\x89PNG")
    study.table(table=pd.DataFrame({"x": [0.25]}), name="small", digits=1, **marks)
    assert pd.read_csv(tmp_path / "tables/mine/small.csv").x.tolist() == [0.25]
    study.finding(text="It works.")
    study.answer(question="Does it?", text="Yes.", figure="blank")
    assert study.record.findings == ["It works."] and study.record.answers[0]["text"] == "Yes."
    with study.noting_warnings(stdm.GapWarning):
        warnings.warn("Expected.", stdm.GapWarning, stacklevel=1)
        warnings.warn("First.", stacklevel=1)
    with warnings.catch_warnings():
        study.note_warnings()
        warnings.warn("Second.", stacklevel=1)
    assert study.record.notes == ["First.", "Second."]


def test_a_timeline(record):
    timeline = Timeline.of(y=record, event="1991-06")
    assert (timeline.first, timeline.label) == ("1984-01", "1991-06")
    assert timeline.date == np.datetime64("1991-06-01")
    assert timeline.covers(first=0, last=99) and not timeline.holds(first=0, last=99)
    window = timeline.window(first=1, last=99, chosen=None)
    assert window == ("1991-07", "1995-12")
    assert timeline.select(data=record, window=window).sizes["time"] == 54
    later = Timeline(months=timeline.months, event=timeline.event + 1, name="it", is_event=False)
    assert later.label == "1991-07" and not later.is_event


def test_showing(capsys):
    summary = xr.Dataset({"a": 0.5, "b": -1.0, "c": 2.0})
    text = with_interval(summary=summary, names=("a", "b", "c"), sign=True)
    assert text == "+0.50 (-1.00 to +2.00)"
    show_source(stdm.wendland)
    assert "def wendland" in capsys.readouterr().out


def test_the_playground(playground):
    assert playground.status.value.startswith("Showing") and playground.shown.fit.priors.lam == 0.1
    assert playground.controls["level"].value == 1 and "-p n_lat 6" in playground.command.value
    assert bytes(playground.maps.value).startswith(b"\x89PNG")
    assert playground.widget.children


def test_the_command(tmp_path, capsys):
    assert main(argv=["fill", str(tmp_path / "absent.nc"), "--out", str(tmp_path / "out.nc")]) == 2
    assert "absent.nc" in capsys.readouterr().err
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out == f"stdm {stdm.__version__}\n"
