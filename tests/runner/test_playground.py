import html
import re
import shlex
import threading

import pytest

import stdm
from stdm.runner import playground
from stdm.runner.command import cli, parameters
from stdm.runner.command.course import find_notebooks
from stdm.runner.command.execute import Run

PERIODS = {"Early": ("1984-01", "1985-12"), "Late": ("1986-01", "1988-12")}


def test_a_change_redraws_and_a_pinned_result_stays(y):
    play = playground.Playground(
        y, PERIODS, {"data": "my file.nc", "base_period": ("1984-01", "1987-12")}, level=1
    )
    play.wait()
    first = play.maps.value
    play.pin_button.click()
    play.controls["lam"].value, play.controls["own_mean"].value = 1e-4, -0.5
    play.wait()
    assert play.maps.value != first and play.pinned_maps.value == first
    assert play.shown.fit.posterior.A.sel(target="a", source="a").mean() < -0.4

    command = html.unescape(re.search("<code>(.*)</code>", play.command.value)[1])
    arguments = cli.parser().parse_args(shlex.split(command)[1:])
    given = {name: parameters.parse_value(value) for name, value in arguments.parameters}
    Run(find_notebooks(arguments.notebooks), {}, given)
    assert (
        arguments.data == ["my file.nc"]
        and given["lam"] == 1e-4
        and given["base_period"] == ["1984-01", "1987-12"]
    )


@pytest.mark.full
def test_the_climate_model_and_the_events_effect_follow_the_priors():
    fields = stdm.synthetic_fields(0, 6, 12)  # three, of which the climate model gets two
    question = {"source": "AOD", "target": "T50", "event": "1991-06", "lat": (-30, 30)}
    play = playground.Playground(
        stdm.anomalies(fields), {"Late": PERIODS["Late"]}, fields=fields, question=question, level=1
    )
    play.wait()
    before = play.shown.effect["mean"].item()
    play.pin_button.click()
    play.controls["model"].value = "climate"
    play.controls["lam"].value, play.controls["own_mean"].value = 1e-4, 0
    play.wait()
    assert "Showing" in play.status.value
    assert play.shown.fit.model.is_climate and play.controls["kappa"].disabled
    assert before > 2 and play.shown.effect["mean"] < before - 0.5
    assert f"Pinned: {before:.2f}" in play.effect_label.value and play.effect_chart.value

    command = html.unescape(re.search("<code>(.*)</code>", play.command.value)[1])
    arguments = cli.parser().parse_args(shlex.split(command)[1:])
    given = {name: parameters.parse_value(value) for name, value in arguments.parameters}
    Run(find_notebooks(arguments.notebooks), {}, given)
    assert arguments.notebooks == ["11"] and "kappa" not in command


def test_stale_requests_are_dropped_not_queued(y, monkeypatch):
    release, fitted, real_fit = threading.Event(), [], playground.widget.fit

    def slow_fit(y, model, priors, *arguments, **options):
        fitted.append(priors.own_mean)
        release.wait(60)
        return real_fit(y, model, priors, *arguments, **options)

    monkeypatch.setattr(playground.widget, "fit", slow_fit)
    play = playground.Playground(y, PERIODS, level=1)
    for value in (0.1, 0.2, 0.3, 0.4):
        play.controls["own_mean"].value = value
    release.set()
    play.wait()
    assert len(fitted) <= 2 and play.shown.choices["own_mean"] == 0.4


def test_a_failure_is_shown(y):
    play = playground.Playground(y * 1e9, PERIODS, level=1)
    play.wait()
    assert "failed" in play.status.value and "standardise" in play.status.value
