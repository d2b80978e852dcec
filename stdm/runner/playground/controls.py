"""The playground's sliders, switches and menus, and the choices that they stand for.

`choices` is a dict of the settings that the chosen model takes, by their names in `Priors` and
`Model.paper`, with the `model` and the `period`.
"""

import html
import math
from typing import Any

import ipywidgets as widgets
import numpy as np

from stdm.models import TRANSITIONS, Model
from stdm.models.layers import MAX_LEVEL
from stdm.models.links import link_names
from stdm.runner.playground.refits import MENU, PAPER

# Each slider's label, lowest value and highest value. A range above zero gets a log scale.
_SLIDERS = {
    "lam": ("λ, both", 1e-4, 10),
    "own_lam": ("Own λ", 1e-4, 10),
    "cross_lam": ("Cross λ", 1e-4, 10),
    "own_mean": ("Own mean", -1, 1.5),
    "cross_mean": ("Cross mean", -1, 1),
    "kappa": ("κ", 0.1, 10),
    "a_tau": ("a (τ²)", 0.01, 1e4),
    "b_tau": ("b (τ²)", 0.01, 1e4),
    "a_sigma": ("a (σ²)", 0.01, 1e4),
    "b_sigma": ("b (σ²)", 0.01, 1e4),
}
_MAIN = ("own_lam", "cross_lam", "own_mean", "learn_prior")
_DATA = ("period", "level", "model")


class Controls:
    """The widgets `by_name`, in groups in a `panel`. A link's switch has the link's name.

    `lam` and `transition` are shortcuts, which set both sliders of λ and all the switches.
    """

    def __init__(self, fields: list[str], periods: list[str], initial: dict[str, Any]) -> None:
        values: dict[str, Any] = PAPER | {"level": 2, "period": periods[0]} | initial
        values = {"own_lam": values["lam"], "cross_lam": values["lam"]} | values
        self._fields, self._is_cross = fields, ~np.eye(len(fields), dtype=bool)
        self.links = link_names(fields)[self._is_cross].tolist()
        self.by_name = {name: _slider(*_SLIDERS[name], values[name]) for name in _SLIDERS}
        menus: dict[str, Any] = {"model": MENU, "level": range(1, MAX_LEVEL), "period": periods}
        for name, options in (menus | {"transition": TRANSITIONS}).items():
            menu = {"options": list(options), "description": name.capitalize()}
            self.by_name[name] = widgets.Dropdown(value=values[name], **menu)
        self.by_name["learn_prior"] = switch("Learn the prior", values["learn_prior"])
        allowed = self._allowed(values["transition"])
        for link in self.links:
            self.by_name[link] = switch(link.replace("<-", "←"), link in allowed)
        self._initial = self.values
        self.by_name["lam"].observe(self._set_both, "value")
        self.by_name["transition"].observe(self._set_links, "value")

        def group(names: Any, **layout: str) -> widgets.Box:
            return widgets.Box([self.by_name[name] for name in names], layout=layout)

        rest = [name for name in self.by_name if name not in (*_MAIN, *_DATA, *self.links)]
        main, data, more = (group(names, flex_flow="column") for names in (_MAIN, _DATA, rest))
        for control in (*main.children, *data.children, *more.children):
            control.layout.width = "auto"
        links = group(self.links, flex_flow="row wrap", max_height="130px")
        headings = [widgets.HTML(f"<b>{text}</b>") for text in ("Prior of A", "Links", "Fit")]
        folded = widgets.Accordion([more], titles=["More settings"])
        self.panel = [headings[0], main, headings[1], links, headings[2], data, folded]

    @property
    def values(self) -> dict[str, Any]:
        """Every widget's value, with a float rounded to the three digits that its slider shows."""
        values = {name: control.value for name, control in self.by_name.items()}
        return {n: float(f"{v:.3g}") if isinstance(v, float) else v for n, v in values.items()}

    def choices(self) -> dict[str, Any]:
        """Disable the controls that the chosen model does not have, and read the others."""
        values = self.values
        has = MENU[values["model"]].controls
        of_other_models = {name for entry in MENU.values() for name in entry.controls} - set(has)
        for name, control in self.by_name.items():
            is_by_block = name == "cross_lam" or name in self.links
            control.disabled = ("transition" if is_by_block else name) in of_other_models
        own, cross = values.pop("own_lam"), values.pop("cross_lam")
        is_one_number = own == cross or self.by_name["cross_lam"].disabled
        values["lam"] = own if is_one_number else {"own": own, "cross": cross}
        allowed = [link for link in self.links if values.pop(link)]
        if allowed != self._allowed(values["transition"]):
            values["transition"] = allowed or "diagonal"
        return {name: value for name, value in values.items() if name not in of_other_models}

    def reset(self, _: Any = None) -> None:
        """Put every control back to its starting value."""
        for name, value in self._initial.items():
            self.by_name[name].value = value

    def mark_changes(self, earlier: dict[str, Any]) -> str:
        """Mark the controls that differ from the `earlier` values, and list them as HTML."""
        now, changes = self.values, []
        for name, control in self.by_name.items():
            was = now[name] if name in ("lam", "transition") else earlier.get(name, now[name])
            differs = was != now[name]
            control.layout.border_left = f"4px solid {'#D55E00' if differs else 'transparent'}"
            if differs:
                was = {"True": "on", "False": "off"}.get(str(was), was)
                changes.append(html.escape(f"{control.description} was {was}"))
        return "; ".join(changes)

    def _allowed(self, transition: str) -> list[str]:
        is_free = Model.paper(1, transition=transition).free_blocks(self._fields)
        return link_names(self._fields)[is_free & self._is_cross].tolist()

    def _set_both(self, change: Any) -> None:
        self.by_name["own_lam"].value = self.by_name["cross_lam"].value = change.new

    def _set_links(self, change: Any) -> None:
        for link in self.links:
            self.by_name[link].value = link in self._allowed(change.new)


def switch(label: str, value: bool) -> widgets.Checkbox:
    """A checkbox that takes no more room than its label needs."""
    return widgets.Checkbox(value, description=label, indent=False, layout={"width": "auto"})


def _slider(label: str, lowest: float, highest: float, value: float) -> widgets.Widget:
    """A slider whose range is widened, if need be, to include its starting value."""
    lowest, highest = min(lowest, value), max(highest, value)
    options = {"value": value, "description": label, "continuous_update": False}
    if lowest > 0:
        return widgets.FloatLogSlider(min=math.log10(lowest), max=math.log10(highest), **options)
    return widgets.FloatSlider(min=lowest, max=highest, step=0.05, **options)
