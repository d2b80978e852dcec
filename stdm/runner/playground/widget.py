"""The playground's widget: its layout, and the thread that keeps its figures up with the controls.

A is the transition matrix. `choices` is a dict of settings, as `controls.py` describes.
"""

from __future__ import annotations

import html
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError
from functools import partial
from typing import Any

import ipywidgets as widgets
import xarray as xr
from threadpoolctl import threadpool_limits

from stdm import plots
from stdm.plots.style import as_png
from stdm.runner.command.parameters import command_line
from stdm.runner.display import with_interval
from stdm.runner.playground.controls import Controls, switch
from stdm.runner.playground.pictures import Picture, mean_map
from stdm.runner.playground.refits import MENU, PAPER, Refits, Shown
from stdm.runner.playground.verdicts import explosion_warning, verdict

# The maps that are drawn: each one's title, and the limit of its colour scale for own terms.
_VIEWS = {
    "This choice": ("Mean of A, in sds of the target per sd of the source", 1.0),
    "Difference": ("This choice minus the pinned one, in the same units", 0.5),
}
_STYLE = """<style>
.stdm-playground .widget-html-content { line-height: 1.4 }
.stdm-playground :is(th, td) { font-weight: normal; text-align: right; padding-right: 1.5em }
</style>"""


class Playground:
    """Interactive controls that refit the model as its priors and settings change.

    Display `widget` in JupyterLab. A background thread continues one chain with each new choice. It
    shows a rough picture at once, and refines it until the chain has converged or a control moves
    again. Then it scores the fit on the later months with `stdm.compare`, and says whether it is
    better than the pinned result, or than the paper's prior if none is pinned.

    Parameters
    ----------
    y : xarray.Dataset
        Standardised anomalies, over (time, lat, lon), for the model of Garrett, Shand and Huerta.
    periods : dict of str to (str, str)
        The first and last month of each period in the menu, by name. Only a period that ends before
        `y` does can be scored.
    rerun : dict, optional
        Notebook parameters, such as `data`, to include in the command for a full-length run
        that appears under the figures.
    seed : int, default 0
        The random seed of the chain.
    fields : xarray.Dataset, optional
        The same data in their original units, for the climate model and for `question`. By default,
        `y` is used.
    question : dict, optional
        The `source`, `target`, `event` and `lat` arguments of `stdm.event_effect`. If given, the
        event's effect can be shown too.
    **initial : dict
        Starting values of the controls: `lam`, `own_mean`, `cross_mean`, `a_tau`, `b_tau`,
        `a_sigma`, `b_sigma`, `kappa`, `level`, `transition`, `model`, `period`, `own_lam`,
        `cross_lam` and `learn_prior`.

    Attributes
    ----------
    widget : ipywidgets.VBox
        The controls and figures, to display.
    controls : dict of str to ipywidgets.Widget
        The controls, by the names above. Each link has a switch, such as "T50 <- AOD". "view"
        chooses the maps, and "effect" asks for the event's effect. Setting a `value` redraws.
    shown : Shown or None
        The result on display, or None until the first is ready.
    pinned : Shown or None
        The result that the user has pinned for comparison.
    """

    def __init__(
        self,
        y: xr.Dataset,
        periods: dict[str, tuple[str, str]],
        rerun: dict[str, Any] | None = None,
        seed: int = 0,
        *,
        fields: xr.Dataset | None = None,
        question: dict[str, Any] | None = None,
        **initial: Any,
    ) -> None:
        self._refits = Refits(y, y if fields is None else fields, periods, question, seed)
        self._rerun = rerun or {}
        self._controls = Controls(list(map(str, y)), list(periods), initial)
        self.controls = self._controls.by_name | {
            "view": widgets.ToggleButtons(
                options=["This choice", "Pinned", "Difference"], disabled=True
            ),
            "effect": switch("Show the event's effect", False),
        }
        self.pin_button = widgets.Button(description="Pin this result")
        self.reset_button = widgets.Button(description="Reset")
        self.status, self.verdict, self.command = widgets.HTML(), widgets.HTML(), widgets.HTML()
        self.pinned_label, self.effect_label = widgets.HTML(), widgets.HTML()
        self.maps, self.pinned_maps = _hidden_image(), _hidden_image()
        self.charts, self.effect_chart = _hidden_image(), _hidden_image()
        self.verdict.layout.min_height = "112px"  # so that the maps keep their place
        buttons = widgets.HBox([self.pin_button, self.reset_button])
        left = widgets.VBox([buttons, *self._controls.panel], layout={"flex": "0 0 300px"})
        maps = [self.maps, self.pinned_maps, self.controls["view"]]
        right = [self.status, self.verdict, *maps, self.pinned_label]
        top = widgets.HBox([left, widgets.VBox(right, layout={"flex": "1", "padding": "0 8px"})])
        effect = [self.controls["effect"], self.effect_label, self.effect_chart] if question else []
        self.widget = widgets.VBox([top, self.charts, *effect, self.command, widgets.HTML(_STYLE)])
        # The last two classes stop MathJax from reading a `$` in a field's name as a formula.
        for name in ("stdm-playground", "mathjax_ignore", "tex2jax_ignore"):
            self.widget.add_class(name)

        self.shown: Shown | None = None
        self.pinned: Shown | None = None
        self._shown_values: dict[str, Any] = {}  # of the controls, when `shown` was asked for
        self._pinned_values: dict[str, Any] = {}
        self._papers_scores: dict[tuple, Any] = {}  # by level and period
        self._pictures: dict[tuple, Picture] = {}
        self._lock, self._idle = threading.Lock(), threading.Event()
        self._idle.set()
        self._request = 0  # counts the changes, so that work for an earlier one can be dropped
        for control in self.controls.values():
            control.observe(self._refresh, "value")
        self.pin_button.on_click(self._toggle_pin)
        self.reset_button.on_click(self._controls.reset)
        self._refresh()

    def wait(self, seconds: float = 600) -> None:
        """Block until the picture has settled and has its verdict, or the fit has failed.

        Parameters
        ----------
        seconds : float, default 600
            The longest time to wait.

        Raises
        ------
        TimeoutError
            If the playground is still fitting after that time.
        """
        if not self._idle.wait(seconds):
            raise TimeoutError(f"The playground is still fitting after {seconds} s.")

    def _toggle_pin(self, _: Any) -> None:
        """Pin the result on display for comparison with later ones, or unpin it."""
        self.pinned = None if self.pinned else self.shown
        self._pinned_values = self._shown_values if self.pinned else {}
        self.pin_button.description = "Unpin" if self.pinned else "Pin this result"
        self.controls["view"].value, self.controls["view"].disabled = "This choice", not self.pinned
        self._refresh()

    def _refresh(self, _: Any = None) -> None:
        """Request a redraw, and start the thread if it is idle."""
        with self._lock:
            self._request += 1
            self._wanted = self._controls.choices(), self._controls.values
            changes = self._controls.mark_changes(self._pinned_values)
            self.pinned_label.value = f"<b>Pinned:</b> {changes}." if changes else ""
            self.status.value = "<i>Fitting…</i>"
            if self._idle.is_set():
                self._idle.clear()
                threading.Thread(target=self._redraw_until_current, daemon=True).start()

    def _redraw_until_current(self) -> None:
        """The background thread's loop, which ends once it has served the latest request."""
        while True:
            with self._lock:
                request, (choices, values) = self._request, self._wanted
            try:
                with threadpool_limits(1, "blas"):
                    status = self._redraw(choices, values, partial(self._cancel_if_stale, request))
            except CancelledError:
                continue
            except Exception as error:  # in a thread, nobody else would report it
                status = f"<b>These settings failed:</b> {html.escape(str(error))}"
            with self._lock:
                if request == self._request:
                    self.status.value = status
                    self._idle.set()
                    return

    def _cancel_if_stale(self, request: int) -> None:
        if request != self._request:
            raise CancelledError

    def _redraw(self, choices: dict[str, Any], values: dict[str, Any], check: Callable) -> str:
        """Refit if need be, update all that is on display, and return the last status line.

        `check` raises CancelledError once a newer request has arrived.
        """
        self.command.value = self._how_to_repeat(choices)
        if not (self.shown and self.shown.choices == choices and self.shown.is_settled):
            self.verdict.value = "The verdict comes once the picture has settled."
            self.charts.layout.visibility = self.effect_chart.layout.visibility = "hidden"
            for fit, is_settled in self._refits.stages(choices, check):
                maps = self._picture(mean_map(fit), "This choice")
                scores = self._refits.scores(fit) if is_settled else "the chain has not converged."
                check()
                effect = partial(self._refits.effect, choices)
                self.shown = Shown(choices, fit, maps, is_settled, scores, effect)
                self._shown_values = values
                self._show_maps(self.shown)
                draws = fit.settings["draws"]
                self.status.value = f"Showing a <b>rough</b> picture, from {draws} draws. Refining…"
        assert self.shown
        result = self.shown
        if self.pinned and self.pinned.choices == choices:  # it may have been pinned while rough
            self.pinned = result
        self._show_maps(result)
        self.verdict.value = self._verdict(result, check) + explosion_warning(result.fit)
        state = "the <b>settled</b> picture" if result.is_settled else "a <b>rough</b> picture"
        ending = "" if result.is_settled else " The chain did not converge, and has stopped."
        status = f"Showing {state}, from {result.fit.settings['draws']} draws.{ending}"
        self.status.value = status
        check()
        pinned_fit = self.pinned.fit if self.pinned else None
        _show(self.charts, as_png(plots.prior_and_posterior(result.fit, pinned_fit), dpi=80))
        self._show_effect(result)
        return status

    def _picture(self, maps: xr.DataArray, view: str) -> bytes:
        key = view, maps.shape, tuple(maps.target.values)
        if key not in self._pictures:
            self._pictures[key] = Picture(maps, *_VIEWS[view])
        return self._pictures[key].png(maps)

    def _show_maps(self, result: Shown) -> None:
        """Show the chosen view. Two models with different fields or grids have no difference."""
        view, png, pinned = self.controls["view"].value, result.maps, self.pinned
        if pinned and view == "Difference" and pinned.choices["model"] == result.choices["model"]:
            maps = mean_map(result.fit)
            png = self._picture(maps.copy(data=maps - mean_map(pinned.fit)), view)
        self.maps.value, self.pinned_maps.value = png, pinned.maps if pinned else b""
        chosen = self.pinned_maps if pinned and view == "Pinned" else self.maps
        for image in (self.maps, self.pinned_maps):
            image.layout.display = None if image is chosen else "none"

    def _verdict(self, result: Shown, check: Callable) -> str:
        """Compare with the pinned result if it has a score for these months, or with the paper."""
        if isinstance(result.scores, str):
            return f"<p><b>No verdict:</b> {html.escape(result.scores)}</p>"
        pinned = self.pinned
        is_comparable = pinned and pinned.choices["period"] == result.choices["period"]
        if pinned and is_comparable and not isinstance(pinned.scores, str):
            return verdict(result.scores, pinned.scores, "the pinned choice")
        excuse = "The pinned result has no score for these months. " if pinned else ""
        papers, key = result.choices | PAPER, (result.choices["level"], result.choices["period"])
        if papers == result.choices:
            self._papers_scores[key] = result.scores
        elif key not in self._papers_scores:
            *_, (fit, _) = self._refits.stages(papers, check)
            self._papers_scores[key] = self._refits.scores(fit)
        return excuse + verdict(result.scores, self._papers_scores[key], "the paper's prior")

    def _show_effect(self, result: Shown) -> None:
        """Draw and state the event's effect if it is asked for, beside any pinned one."""
        self.effect_label.value, self.effect_chart.layout.display = "", "none"
        if not self.controls["effect"].value or result.effect is None:
            return
        shown = {"These priors": result, "Pinned": self.pinned}
        effects: dict[str, Any] = {name: one.effect for name, one in shown.items() if one}
        _show(self.effect_chart, as_png(plots.effect_over_time(effects), dpi=80))
        statistics = "mean", "posterior_lower", "posterior_upper"
        intervals = [f"{name}: {with_interval(one, statistics)}" for name, one in effects.items()]
        self.effect_label.value = html.escape(
            f"The effect on {result.effect.target}, with intervals that are too narrow, as no "
            f"placebo was run. {'; '.join(intervals)}."
        )

    def _how_to_repeat(self, choices: dict[str, Any]) -> str:
        """The command for a full-length run of every period, and the fit in Python, as HTML."""
        values = {name: value for name, value in choices.items() if name not in ("model", "period")}
        values = self._rerun | {"seed": self._refits.seed} | values
        if (question := self._refits.question) and choices["model"] != "paper":
            values |= {"source": question["source"], "target": question["target"]}
        command = command_line(MENU[choices["model"]].notebook, "paper", values)
        python = self._refits.python(choices)
        texts = {"In a terminal, for every period": command, "In Python": python}
        style = 'style="white-space: pre-wrap; user-select: all"'
        return "".join(
            f"<p>{where}, at full length:</p><pre {style}><code>{html.escape(text)}</code></pre>"
            for where, text in texts.items()
        )


def _hidden_image() -> widgets.Image:
    layout = {"max_width": "min(100%, 880px)", "max_height": "400px", "object_fit": "contain"}
    return widgets.Image(layout=layout | {"display": "none", "object_position": "left"})


def _show(image: widgets.Image, png: bytes) -> None:
    image.value, image.layout.display, image.layout.visibility = png, None, None
