import html
import os
import re
import subprocess
import threading

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image

import stdm
from stdm import plots
from stdm.runner.playground import Playground, refits
from stdm.runner.playground.pictures import Picture, mean_map

PERIODS = {"Early": ("1984-01", "1986-12"), "All": ("1984-01", "1988-12")}


@pytest.fixture(scope="module")
def shared(y):
    return Playground(y, PERIODS, level=1)


@pytest.fixture
def play(shared):
    """Laying out the maps is slow, so the tests share a playground, which Reset puts back."""
    if shared.pinned:
        shared.pin_button.click()
    shared.reset_button.click()
    shared.wait()
    return shared


def move(play, **values):
    for name, value in values.items():
        play.controls[name].value = value
    play.wait()
    return play.shown


def repeats(play):
    """The command and the Python that the playground offers."""
    return [
        html.unescape(code) for code in re.findall("(?s)<code>(.*?)</code>", play.command.value)
    ]


@pytest.mark.full
def test_a_rough_picture_comes_first_and_then_settles_near_a_long_run(play, y):
    statuses = []
    play.status.observe(lambda change: statuses.append(change.new), "value")
    shown = move(play, own_mean=0.2, own_lam=0.02)
    assert "rough" in next(s for s in statuses if "Showing" in s) and "settled" in statuses[-1]
    assert shown.is_settled and shown.choices["lam"] == {"own": 0.02, "cross": 0.25}
    space = {"stdm": stdm, "y": y}
    exec(repeats(play)[1].replace("seed=0", "seed=0, jobs=1, progress=False"), space)
    long = space["fit"]
    assert (long.model, long.priors) == (shown.fit.model, shown.fit.priors)
    assert long.observed.equals(shown.fit.observed)
    short, long = (stdm.summarise_draws(f.posterior.A.mean("basis")) for f in (shown.fit, long))
    assert (abs(short["mean"] - long["mean"]) < long["sd"]).all()


def test_the_verdict_is_that_of_compare(play, y):
    assert (
        "This is the paper's prior" in play.verdict.value and "Explosive" not in play.verdict.value
    )
    move(play, lam=0.26)
    assert "Too close to tell from the paper's prior" in play.verdict.value
    absurd = move(play, lam=1e-4, own_mean=-0.5)
    assert "Worse than the paper's prior" in play.verdict.value
    assert f"{stdm.compare({'a': absurd.fit}, y).log_score['a']:,.1f}" in play.verdict.value
    play.pin_button.click()
    move(play, lam=0.25)
    assert "Better than the pinned choice" in play.verdict.value
    move(play, lam=1e-4, own_mean=1.2)
    assert "Explosive dynamics" in play.verdict.value
    move(play, period="All", lam=0.25)
    assert "No verdict" in play.verdict.value and "no months follow" in play.verdict.value


@pytest.mark.full
def test_a_pin_marks_what_changed_and_maps_the_difference(play):
    play.pin_button.click()
    play.wait()
    first = play.pinned
    shown = move(play, own_mean=0.0, **{"b <- a": False})
    assert play.pinned is first and bytes(play.maps.value) == shown.maps != first.maps
    marked = [n for n, c in play.controls.items() if "#" in (c.layout.border_left or "")]
    assert (
        marked == ["own_mean", "b <- a"]
        and "Own mean was 1.0; b ← a was on" in play.pinned_label.value
    )
    assert move(play, view="Pinned") is shown and bytes(play.pinned_maps.value) == first.maps
    assert (play.maps.layout.display, play.pinned_maps.layout.display) == ("none", None)
    move(play, view="Difference")
    assert bytes(play.maps.value) not in (shown.maps, first.maps) and not play.maps.layout.display


@pytest.mark.full
def test_links_and_the_learned_prior(play):
    shown = move(play, **{"b <- a": False})
    assert shown.choices["transition"] == ["a <- b"]
    assert (shown.fit.posterior.A.sel(target="b", source="a") == 0).all()
    shown = move(play, transition="lower", learn_prior=True)
    assert play.controls["b <- a"].value and not play.controls["a <- b"].value
    assert shown.choices["transition"] == "lower" and "smooth_variance" in shown.fit.posterior
    assert (shown.fit.posterior.A.sel(target="a", source="b") == 0).all()
    play.reset_button.click()
    play.wait()
    assert play.shown.choices == refits.PAPER | {"level": 1, "period": "Early"}


def test_recoloured_maps_are_those_that_plots_draws(play, tmp_path):
    maps = mean_map(play.shown.fit)
    np.testing.assert_allclose(maps, play.shown.fit.transition_map()["mean"], atol=1e-9)
    picture = Picture(maps, "Title", 1.0)
    picture.png(-maps)
    (tmp_path / "a.png").write_bytes(picture.png(maps))
    figure = plots.transition({"Title": maps}, width=8, cross_scale=0.5)
    figure.set_dpi(90)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    difference = np.asarray(Image.open(tmp_path / "a.png"), int) - np.asarray(canvas.buffer_rgba())
    assert (abs(difference).max(axis=2) > 8).mean() < 0.01


@pytest.mark.parametrize("priors", [{"b_tau": 1e6, "b_sigma": 1e6}, {"own_mean": 3.0, "lam": 1e-4}])
def test_the_axes_follow_the_curves(y, play, priors):
    short = {"chains": 1, "warmup": 5, "draws": 20, "progress": False}
    fit = stdm.fit(y.isel(time=slice(8)), stdm.Model.paper(1), stdm.Priors(**priors), **short)
    for panel in plots.prior_and_posterior(fit, play.shown.fit).axes[:4]:
        curves = {line.get_label(): line.get_ydata() for line in panel.lines}
        assert len(curves) == 3 and all(curve.max() == 1 for curve in curves.values())
        assert curves["Posterior"][[0, -1]].max() < 0.1


@pytest.mark.full
def test_the_command_works_in_a_bare_shell_and_another_folder(y, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    y.fillna(0).to_netcdf("my file.nc")
    rerun = {"data": "my file.nc", "base_period": ("1984-01", "1987-12"), "event": "1986-12"}
    play = Playground(y, PERIODS, rerun, seed=7, level=1, cross_lam=0.01)
    shown = move(play, **{"a <- b": False})
    (tmp_path / "elsewhere").mkdir()
    command = f"{repeats(play)[0]} --profile smoke --jobs 1"
    shell = {"PATH": "/usr/bin:/bin", "PYTHONPATH": os.environ.get("PYTHONPATH", "")}
    subprocess.run(command, shell=True, check=True, cwd="elsewhere", env=shell)
    fit = stdm.load(next(tmp_path.glob("elsewhere/reports/*/fits/*1984-01_to_1986-11*.nc")))
    assert fit.settings["seed"] == 7 and fit.model == shown.fit.model
    assert fit.priors.lam == {"own": 0.25, "cross": 0.01}


@pytest.mark.full
def test_the_climate_model_and_the_events_effect_follow_the_priors(monkeypatch):
    monkeypatch.setitem(refits.MENU, "climate", refits.MENU["climate"]._replace(most_draws=32))
    fields = stdm.synthetic_fields(0, 6, 12)  # three, of which the climate model gets two
    question = {"source": "AOD", "target": "T50", "event": "1991-06", "lat": (-30, 30)}
    play = Playground(stdm.anomalies(fields), PERIODS, fields=fields, question=question, level=1)
    play.wait()
    assert not play.effect_chart.value and "effect" not in vars(play.shown)
    before = play.shown.effect["mean"].item()
    play.pin_button.click()
    shown = move(play, model="climate", lam=1e-4, own_mean=0, effect=True)
    assert "Showing" in play.status.value and "No verdict" in play.verdict.value
    assert shown.fit.model.is_climate and play.controls["kappa"].disabled
    assert before > 2 and shown.effect["mean"] < before - 0.5
    assert f"Pinned: {before:.2f}" in play.effect_label.value and play.effect_chart.value
    command, python = repeats(play)
    assert " run 11 " in command and "kappa" not in command
    space = {"stdm": stdm, "fields": fields}
    exec(python.replace("seed=0", "warmup=1, draws=2, jobs=1, progress=False"), space)
    assert (
        space["fit"].observed.equals(shown.fit.observed) and space["fit"].model == shown.fit.model
    )


@pytest.mark.full
def test_stale_requests_are_dropped_not_queued(play, monkeypatch):
    release, fitted, real_job = threading.Event(), [], refits.Job

    def slow_job(data, model, priors, *arguments):
        fitted.append(priors.own_mean)
        release.wait(60)
        return real_job(data, model, priors, *arguments)

    monkeypatch.setattr(refits, "Job", slow_job)
    for value in (0.1, 0.2, 0.3, 0.4):
        play.controls["own_mean"].value = value
    release.set()
    play.wait()
    assert len(fitted) <= 2 and play.shown.choices["own_mean"] == 0.4


@pytest.mark.full
def test_a_chain_that_does_not_converge_says_so(play, monkeypatch):
    monkeypatch.setattr(refits, "LOWEST_ESS", np.inf)
    assert not move(play, lam=0.1).is_settled
    assert "did not converge" in play.status.value and "No verdict" in play.verdict.value


def test_a_failure_is_shown(y):
    play = Playground(y * 1e9, PERIODS, level=1)
    play.wait()
    assert "failed" in play.status.value and "standardise" in play.status.value
