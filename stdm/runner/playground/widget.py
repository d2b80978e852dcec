"""The playground's widget: controls for the priors and the model, with figures that follow them.

A is the transition matrix. `choices` is a dict of each enabled control's value, by its name.
"""

from __future__ import annotations

import html
import math
import threading
from concurrent.futures import CancelledError
from dataclasses import dataclass
from typing import Any

import ipywidgets as widgets
import xarray as xr

from stdm import plots
from stdm.fitting.api import fit
from stdm.fitting.result import Fit
from stdm.models import TRANSITIONS, Priors
from stdm.models.layers import MAX_LEVEL
from stdm.plots.style import as_png
from stdm.runner.command.parameters import command_line
from stdm.runner.display import with_interval
from stdm.runner.playground.refits import MENU, Refits

# Each slider's label, lowest value and highest value. A range above zero gets a log scale.
_SLIDERS = {
    "lam": ("λ", 1e-4, 10),
    "own_mean": ("Own mean", -1, 1.5),
    "cross_mean": ("Cross mean", -1, 1),
    "kappa": ("κ", 0.1, 10),
    "a_tau": ("a (τ²)", 0.01, 1e4),
    "b_tau": ("b (τ²)", 0.01, 1e4),
    "a_sigma": ("a (σ²)", 0.01, 1e4),
    "b_sigma": ("b (σ²)", 0.01, 1e4),
}


@dataclass(frozen=True)
class Shown:
    """One result of the playground: the values of its controls, and what they gave.

    Attributes
    ----------
    choices : dict
        The value of each enabled control, by name.
    fit : Fit
        The fit, from one short chain.
    maps : bytes
        A PNG image of the posterior mean of the transition matrix.
    effect : xarray.Dataset or None
        The result of `stdm.event_effect`, if the playground was given a `question`.
    """

    choices: dict[str, Any]
    fit: Fit
    maps: bytes
    effect: xr.Dataset | None = None


class Playground:
    """Interactive controls that refit the model as its priors and settings change.

    Display `widget` in JupyterLab. One background thread fits and draws, and abandons its work as
    soon as a control moves again. The first fit starts at once.

    Parameters
    ----------
    y : xarray.Dataset
        Standardised anomalies, over (time, lat, lon), for the model of Garrett, Shand and Huerta.
    periods : dict of str to (str, str)
        The first and last month of each period in the menu, by name.
    rerun : dict, optional
        Notebook parameters, such as `data`, to include in the command for a full-length run
        that appears under the figures.
    seed : int, default 0
        The random seed of every fit.
    fields : xarray.Dataset, optional
        The same data in their original units, for the climate model and for `question`. By default,
        `y` is used.
    question : dict, optional
        The `source`, `target`, `event` and `lat` arguments of `stdm.event_effect`. If given, the
        event's effect is shown too.
    **initial : dict
        Starting values of the controls: `lam`, `own_mean`, `cross_mean`, `a_tau`, `b_tau`,
        `a_sigma`, `b_sigma`, `kappa`, `level`, `transition`, `model` and `period`.

    Attributes
    ----------
    widget : ipywidgets.VBox
        The controls and figures, to display.
    controls : dict of str to ipywidgets.Widget
        The sliders and menus, by name. Setting the `value` of one starts a refit.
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
        self._refits = Refits(y, y if fields is None else fields, question, seed)
        self._periods, self._rerun = periods, rerun or {}
        self.controls = _controls(list(periods), initial)
        self.pin_button = widgets.Button(description="Pin this result")
        self.status, self.command, self.pinned_label, self.effect_label = (
            widgets.HTML() for _ in range(4)
        )
        self.charts, self.maps, self.pinned_maps, self.effect_chart = (
            _hidden_image() for _ in range(4)
        )
        wrapping = widgets.Layout(flex_flow="row wrap")
        toolbar = widgets.HBox([*self.controls.values(), self.pin_button], layout=wrapping)
        current = [self.status, self.charts, self.maps]
        pinned = [self.pinned_label, self.pinned_maps]
        effect = [self.effect_label, self.effect_chart]
        self.widget = widgets.VBox([toolbar, *current, *pinned, *effect, self.command])
        # These classes stop MathJax from reading a `$` in a field's name as the start of a formula.
        self.widget.add_class("mathjax_ignore").add_class("tex2jax_ignore")

        self.shown: Shown | None = None
        self.pinned: Shown | None = None
        self._lock, self._idle = threading.Lock(), threading.Event()
        self._idle.set()
        self._request = 0  # counts the changes, so that work for an earlier one can be dropped
        for control in self.controls.values():
            control.observe(self._refresh, "value")
        self.pin_button.on_click(self._toggle_pin)
        self._refresh()

    def wait(self, seconds: float = 600) -> None:
        """Block until the figures match the controls, or the fit has failed.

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
        self.pin_button.description = "Unpin" if self.pinned else "Pin this result"
        self.pinned_maps.layout.display = None if self.pinned else "none"
        self.pinned_label.value = ""
        if self.pinned:
            self.pinned_maps.value = self.pinned.maps
            self.pinned_label.value = f"<b>Pinned:</b> {_listing(self.pinned.choices)}"
        self._refresh()

    def _refresh(self, _: Any = None) -> None:
        """Request a redraw, enable the chosen model's controls, and start the thread if idle."""
        with self._lock:
            self._request += 1
            self.status.value = "<i>Fitting…</i>"
            for model, entry in MENU.items():
                for name in entry.controls:
                    self.controls[name].disabled = self.controls["model"].value != model
            if self._idle.is_set():
                self._idle.clear()
                threading.Thread(target=self._redraw_until_current, daemon=True).start()

    def _redraw_until_current(self) -> None:
        """The background thread's loop, which ends once it has served the latest request."""
        while True:
            request = self._request
            try:
                status = self._redraw(request)
            except CancelledError:
                continue
            except Exception as error:  # in a thread, nobody else would report it
                status = f"<b>These settings failed:</b> {html.escape(str(error))}"
            with self._lock:
                if request == self._request:
                    self.status.value = status
                    self._idle.set()
                    return

    def _redraw(self, request: int) -> str:
        """Refit if the choices have changed, update the figures, and return the status line.

        Raises CancelledError if a newer request arrives in the meantime.
        """

        def cancel_if_stale(*_: int) -> None:
            if request != self._request:
                raise CancelledError

        with self._lock:
            enabled = [name for name, control in self.controls.items() if not control.disabled]
            choices = {name: _rounded(self.controls[name].value) for name in enabled}
        result = self.shown
        if result is None or result.choices != choices:
            result = self._refit(choices, cancel_if_stale)
            cancel_if_stale()
        pinned_fit = self.pinned.fit if self.pinned else None
        charts = as_png(plots.prior_and_posterior(result.fit, pinned_fit), dpi=80)
        cancel_if_stale()
        self.shown, self.charts.value, self.maps.value = result, charts, result.maps
        self.charts.layout.display = self.maps.layout.display = None
        if result.effect is not None:
            self._show_effect(result.effect)
        command = html.escape(self._rerun_command(choices))
        self.command.value = f"Full-length rerun, of every period:<br><code>{command}</code>"
        draws = result.fit.settings["draws"]
        return f"Showing {_listing(choices)}. One short chain of {draws} draws: expect some wobble."

    def _refit(self, choices: dict[str, Any], progress: Any) -> Shown:
        """Fit the chosen model and map A. The sampler calls `progress`, which may cancel it."""
        arguments = self._refits.fit_arguments(choices, self._periods[choices["period"]])
        result = fit(**arguments, jobs=1, progress=progress, keep_states=0)
        A = result.transition_map()["mean"]
        # Converts each (target, source) block from the fields' original units to standardised ones.
        rescaling = result.units / result.units[:, None]
        A = A.copy(data=A.values * rescaling[:, :, None, None])
        maps = plots.transition({"Posterior mean": A}, width=9)
        return Shown(choices, result, as_png(maps, dpi=80), self._refits.effect(choices))

    def _show_effect(self, effect: xr.Dataset) -> None:
        """Draw and state the event's effect, beside the pinned one if there is one."""
        effects = {"These priors": effect}
        if self.pinned and self.pinned.effect is not None:
            effects["Pinned"] = self.pinned.effect
        self.effect_chart.value = as_png(plots.effect_over_time(effects), dpi=80)
        self.effect_chart.layout.display = None
        statistics = "mean", "posterior_lower", "posterior_upper"
        intervals = {name: with_interval(result, statistics) for name, result in effects.items()}
        estimates = " ".join(f"{name}: {interval}." for name, interval in intervals.items())
        self.effect_label.value = html.escape(
            f"The effect from {effect.period}, with no controls. {estimates} The "
            "interval is the posterior's alone: the full run judges it against placebos."
        )

    def _rerun_command(self, choices: dict[str, Any]) -> str:
        """The `stdm run` command that repeats these choices with the "paper" profile."""
        values = {name: value for name, value in choices.items() if name not in ("period", "model")}
        notebooks = set(MENU[choices["model"]].notebooks)
        if question := self._refits.question:
            notebooks.add("11")
            values |= {"source": question["source"], "target": question["target"]}
        return command_line(" ".join(sorted(notebooks)), "paper", self._rerun | values)


def _controls(periods: list[str], initial: dict[str, Any]) -> dict[str, widgets.Widget]:
    """The sliders and menus, by name, set to their defaults or to the `initial` values."""
    values: dict[str, Any] = vars(Priors()) | {"kappa": 2.0, "level": 2, "transition": "full"}
    values |= {"period": periods[0], "model": "paper"} | initial
    controls = {name: _slider(*_SLIDERS[name], values[name]) for name in _SLIDERS}
    menus: dict[str, Any] = {
        "model": MENU,
        "level": range(1, MAX_LEVEL),
        "period": periods,
        "transition": TRANSITIONS,
    }
    for name, options in menus.items():
        controls[name] = widgets.Dropdown(
            options=list(options), value=values[name], description=name.capitalize()
        )
    return controls


def _slider(label: str, lowest: float, highest: float, value: float) -> widgets.Widget:
    """A slider whose range is widened, if need be, to include its starting value."""
    lowest, highest = min(lowest, value), max(highest, value)
    options = {"value": value, "description": label, "continuous_update": False}
    if lowest > 0:
        return widgets.FloatLogSlider(min=math.log10(lowest), max=math.log10(highest), **options)
    return widgets.FloatSlider(min=lowest, max=highest, step=0.05, **options)


def _hidden_image() -> widgets.Image:
    layout = widgets.Layout(display="none", max_width="min(100%, 880px)", object_fit="contain")
    return widgets.Image(layout=layout)


def _rounded(value: Any) -> Any:
    """Round a float to three significant digits, as a log slider shows it."""
    return float(f"{value:.3g}") if isinstance(value, float) else value


def _listing(choices: dict[str, Any]) -> str:
    """The choices as escaped text, such as "lam = 0.1, kappa = 2.0"."""
    return html.escape(", ".join(f"{name} = {value}" for name, value in choices.items()))
