"""Controls for the priors and the model, which refit and redraw in the background."""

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
from stdm.model import TRANSITIONS, Model, Priors
from stdm.model.basis import MAX_LEVEL
from stdm.plots.style import as_png
from stdm.posterior.result import Fit
from stdm.runner.parameters import command_line
from stdm.runner.timeline import Timeline

# Name: label, and lowest and highest value. Those that start above zero slide on a log scale.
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
WARMUP, DRAWS = 30, 120


@dataclass(frozen=True)
class Shown:
    choices: dict[str, Any]
    fit: Fit
    maps: bytes


class Playground:
    """Show `widget`. One thread does the work, and drops it as soon as a control moves again.

    `periods` names windows of `y`. `rerun` holds the parameters that a full run must repeat, and
    `initial` any other starting values for the controls.
    """

    def __init__(
        self,
        y: xr.Dataset,
        periods: dict[str, tuple[str, str]],
        rerun: dict[str, Any] | None = None,
        seed: int = 0,
        **initial: Any,
    ) -> None:
        self._y, self._periods, self._rerun, self._seed = y, periods, rerun or {}, seed
        defaults: dict[str, Any] = (
            vars(Priors()) | {"kappa": 2.0, "level": 2, "transition": "full"} | initial
        )
        self.controls = {name: _slider(*_SLIDERS[name], defaults[name]) for name in _SLIDERS}
        for name, options in (
            ("level", range(1, MAX_LEVEL)),
            ("period", periods),
            ("transition", TRANSITIONS),
        ):
            chosen = {"value": defaults[name]} if name in defaults else {}
            self.controls[name] = widgets.Dropdown(
                options=list(options), description=name.capitalize(), **chosen
            )
        self.pin_button = widgets.Button(description="Pin this result")
        self.status, self.command = widgets.HTML(), widgets.HTML()
        self.charts, self.maps, self.pinned_maps = (_picture() for _ in range(3))
        self.pinned_label = widgets.HTML()
        wrapping = widgets.Layout(flex_flow="row wrap")
        panel = widgets.HBox([*self.controls.values(), self.pin_button], layout=wrapping)
        parts = (
            self.status,
            self.charts,
            self.maps,
            self.pinned_label,
            self.pinned_maps,
            self.command,
        )
        self.widget = widgets.VBox([panel, *parts])
        self.widget.add_class("mathjax_ignore").add_class("tex2jax_ignore")

        self.shown: Shown | None = None
        self.pinned: Shown | None = None
        self._lock, self._idle = threading.Lock(), threading.Event()
        self._idle.set()
        self._request = 0
        for control in self.controls.values():
            control.observe(self._refresh, "value")
        self.pin_button.on_click(self._toggle_pin)
        self._refresh()

    def wait(self, seconds: float = 600) -> None:
        """Block until the figures match the controls."""
        if not self._idle.wait(seconds):
            raise TimeoutError(f"The playground is still fitting after {seconds} s.")

    def _toggle_pin(self, _: Any) -> None:
        self.pinned = None if self.pinned else self.shown
        self.pin_button.description = "Unpin" if self.pinned else "Pin this result"
        self.pinned_maps.layout.display = None if self.pinned else "none"
        self.pinned_label.value = ""
        if self.pinned:
            self.pinned_maps.value = self.pinned.maps
            self.pinned_label.value = f"<b>Pinned:</b> {_listing(self.pinned.choices)}"
        self._refresh()

    def _refresh(self, _: Any = None) -> None:
        with self._lock:
            self._request += 1
            self.status.value = "<i>Fitting…</i>"
            if self._idle.is_set():
                self._idle.clear()
                threading.Thread(target=self._work, daemon=True).start()

    def _work(self) -> None:
        while True:
            request = self._request
            try:
                status = self._show(request)
            except CancelledError:
                continue
            except Exception as error:  # in a thread, nobody else would report it
                status = f"<b>These settings failed:</b> {html.escape(str(error))}"
            with self._lock:
                if request == self._request:
                    self.status.value = status
                    self._idle.set()
                    return

    def _show(self, request: int) -> str:
        def unless_stale(*_: int) -> None:
            if request != self._request:
                raise CancelledError

        choices = {name: _as_displayed(control.value) for name, control in self.controls.items()}
        shown = self.shown
        if shown is None or shown.choices != choices:
            result = self._fit(choices, unless_stale)
            maps = plots.transition({"Posterior mean": result.transition_map()["mean"]}, width=9)
            shown = Shown(choices, result, as_png(maps, dpi=80))
            unless_stale()
        charts = as_png(
            plots.prior_and_posterior(shown.fit, self.pinned.fit if self.pinned else None), dpi=80
        )
        unless_stale()
        self.shown, self.charts.value, self.maps.value = shown, charts, shown.maps
        self.charts.layout.display = self.maps.layout.display = None
        given = {name: value for name, value in choices.items() if name != "period"}
        command = html.escape(command_line("06", "paper", self._rerun | given))
        self.command.value = f"Full-length rerun, of every period:<br><code>{command}</code>"
        return f"Showing {_listing(choices)}. One short chain of {DRAWS} draws: expect some wobble."

    def _fit(self, choices: dict[str, Any], progress: Any) -> Fit:
        model = Model.paper(choices["level"], choices["kappa"], choices["transition"])
        model = model.for_region(self._y)
        priors = Priors(**{name: choices[name] for name in _SLIDERS if name != "kappa"})
        y = Timeline.select(self._y, self._periods[choices["period"]])
        return fit(
            y, model, priors, 1, WARMUP, DRAWS, self._seed, jobs=1, progress=progress, keep_states=0
        )


def _slider(label: str, lowest: float, highest: float, value: float) -> widgets.Widget:
    lowest, highest = min(lowest, value), max(highest, value)
    shared = {"value": value, "description": label, "continuous_update": False}
    if lowest > 0:
        return widgets.FloatLogSlider(min=math.log10(lowest), max=math.log10(highest), **shared)
    return widgets.FloatSlider(min=lowest, max=highest, step=0.05, **shared)


def _picture() -> widgets.Image:
    return widgets.Image(
        layout=widgets.Layout(display="none", max_width="min(100%, 880px)", object_fit="contain")
    )


def _as_displayed(value: Any) -> Any:
    return float(f"{value:.3g}") if isinstance(value, float) else value


def _listing(choices: dict[str, Any]) -> str:
    return html.escape(", ".join(f"{name} = {value}" for name, value in choices.items()))
