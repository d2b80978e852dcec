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
from stdm.fitting.result import Fit
from stdm.models import TRANSITIONS, Priors
from stdm.models.layers import MAX_LEVEL
from stdm.plots.style import as_png
from stdm.runner.command.parameters import command_line
from stdm.runner.display import with_interval
from stdm.runner.playground.refits import MENU, Refits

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
WARMUP, DRAWS = MENU["paper"].warmup, MENU["paper"].draws  # released names


@dataclass(frozen=True)
class Shown:
    choices: dict[str, Any]
    fit: Fit
    maps: bytes
    effect: xr.Dataset | None = None


class Playground:
    """Show `widget`. One thread does the work, and drops it as soon as a control moves again.

    `periods` names windows of `y`. `rerun` holds the parameters that a full run must repeat, and
    `initial` any other starting values for the controls. The climate model takes `fields`, which
    are `y` in its own units. With a `question` for `stdm.event_effect`, its answer is shown too.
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
        self.charts, self.maps, self.pinned_maps, self.effect_chart = (_picture() for _ in range(4))
        wrapping = widgets.Layout(flex_flow="row wrap")
        self.widget = widgets.VBox(
            [
                widgets.HBox([*self.controls.values(), self.pin_button], layout=wrapping),
                self.status,
                self.charts,
                self.maps,
                self.pinned_label,
                self.pinned_maps,
                self.effect_label,
                self.effect_chart,
                self.command,
            ]
        )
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
            for label, entry in MENU.items():
                for name in entry.controls:
                    self.controls[name].disabled = self.controls["model"].value != label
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

        with self._lock:
            in_use = [name for name, control in self.controls.items() if not control.disabled]
            choices = {name: _as_displayed(self.controls[name].value) for name in in_use}
        shown = self.shown
        if shown is None or shown.choices != choices:
            shown = self._refit(choices, unless_stale)
            unless_stale()
        pinned_fit = self.pinned.fit if self.pinned else None
        charts = as_png(plots.prior_and_posterior(shown.fit, pinned_fit), dpi=80)
        unless_stale()
        self.shown, self.charts.value, self.maps.value = shown, charts, shown.maps
        self.charts.layout.display = self.maps.layout.display = None
        if shown.effect is not None:
            self._show_effect(shown.effect)
        command = html.escape(self._full_run(choices))
        self.command.value = f"Full-length rerun, of every period:<br><code>{command}</code>"
        draws = shown.fit.settings["draws"]
        return f"Showing {_listing(choices)}. One short chain of {draws} draws: expect some wobble."

    def _refit(self, choices: dict[str, Any], progress: Any) -> Shown:
        arguments = self._refits.request(choices, self._periods[choices["period"]])
        result = fit(**arguments, jobs=1, progress=progress, keep_states=0)
        A = result.transition_map()["mean"]
        to_sds = result.units / result.units[:, None]  # from the fields' own units
        A = A.copy(data=A.values * to_sds[:, :, None, None])
        maps = plots.transition({"Posterior mean": A}, width=9)
        return Shown(choices, result, as_png(maps, dpi=80), self._refits.effect(choices))

    def _show_effect(self, effect: xr.Dataset) -> None:
        effects = {"These priors": effect}
        if self.pinned and self.pinned.effect is not None:
            effects["Pinned"] = self.pinned.effect
        self.effect_chart.value = as_png(plots.effect_over_time(effects), dpi=80)
        self.effect_chart.layout.display = None
        parts = "mean", "posterior_lower", "posterior_upper"
        estimates = [f"{name}: {with_interval(shown, parts)}." for name, shown in effects.items()]
        self.effect_label.value = html.escape(
            f"The effect from {effect.period}, with no controls. {' '.join(estimates)} The "
            "interval is the posterior's alone: the full run judges it against placebos."
        )

    def _full_run(self, choices: dict[str, Any]) -> str:
        given = {name: value for name, value in choices.items() if name not in ("period", "model")}
        notebooks = set(MENU[choices["model"]].notebooks)
        if question := self._refits.question:
            notebooks.add("11")
            given |= {"source": question["source"], "target": question["target"]}
        return command_line(" ".join(sorted(notebooks)), "paper", self._rerun | given)


def _controls(periods: list[str], initial: dict[str, Any]) -> dict[str, widgets.Widget]:
    start: dict[str, Any] = vars(Priors()) | {"kappa": 2.0, "level": 2, "transition": "full"}
    start |= {"period": periods[0], "model": "paper"} | initial
    controls = {name: _slider(*_SLIDERS[name], start[name]) for name in _SLIDERS}
    menus: dict[str, Any] = {
        "model": MENU,
        "level": range(1, MAX_LEVEL),
        "period": periods,
        "transition": TRANSITIONS,
    }
    for name, options in menus.items():
        controls[name] = widgets.Dropdown(
            options=list(options), value=start[name], description=name.capitalize()
        )
    return controls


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
