"""The playground's fits, which are as small as they can be and still show what a prior does.

`choices` is a dict of the current value of each enabled control, by the control's name.
"""

from collections.abc import Callable
from dataclasses import fields as dataclass_fields
from functools import cached_property, partial
from typing import Any, NamedTuple

import xarray as xr

import stdm
from stdm.data.grids import coarsen
from stdm.models import Model, Priors
from stdm.runner.timeline import Timeline

# The climate model's number of latitude bands, and the (n_lat, n_lon) of its data.
CLIMATE_BANDS, CLIMATE_GRID = 7, (12, 24)


class MenuEntry(NamedTuple):
    """One of the models in the playground's menu, and how to fit it."""

    build: Callable[..., Model]
    controls: tuple[str, ...]  # the controls that only this model has, which `build` takes
    notebooks: tuple[str, ...]  # the numbers of the notebooks that fit it with full-length chains
    warmup: int  # iterations discarded from the one chain
    draws: int  # iterations kept


MENU = {
    "paper": MenuEntry(Model.paper, ("kappa", "level", "transition"), ("06",), 30, 120),
    "climate": MenuEntry(partial(Model.climate, bands=CLIMATE_BANDS), (), ("11",), 8, 32),
}
# The chain that estimates an event's effect, with its lengths in iterations.
EFFECT_CHAIN: dict[str, Any] = {"chains": 1, "warmup": 5, "draws": 150}


def priors_of(choices: dict[str, Any]) -> Priors:
    """The priors that the controls specify."""
    names = [setting.name for setting in dataclass_fields(Priors)]
    return Priors(**{name: choices[name] for name in names if name in choices})


class Refits:
    """The playground's data, prepared for fitting again each time that a control moves.

    `y` holds standardised anomalies, and `fields` the same data in their original units. `question`
    holds the source, target, event and lat arguments of `stdm.event_effect`, or is None.
    """

    def __init__(
        self, y: xr.Dataset, fields: xr.Dataset, question: dict[str, Any] | None, seed: int
    ) -> None:
        self._y, self._fields, self.question, self._seed = y, fields, question, seed

    def fit_arguments(self, choices: dict[str, Any], window: tuple[str, str]) -> dict[str, Any]:
        """The arguments of `stdm.fit` for these choices, and the months in `window`."""
        entry = MENU[choices["model"]]
        model = entry.build(**{name: choices[name] for name in entry.controls})
        data = self._y if model.family.needs_anomalies else self._coarse_pair
        return {
            "y": Timeline.select(data, window),
            "model": model.for_region(data),
            "priors": priors_of(choices),
            "chains": 1,
            "warmup": entry.warmup,
            "draws": entry.draws,
            "seed": self._seed,
        }

    def effect(self, choices: dict[str, Any]) -> xr.Dataset | None:
        """The event's effect under the chosen priors, without placebos. None if not asked for."""
        if not self.question:
            return None
        options = self.question | EFFECT_CHAIN
        options |= {"seed": self._seed, "priors": priors_of(choices)}
        return stdm.event_effect(self._complete_pair, placebos=0, progress=False, **options)

    @property
    def _pair(self) -> xr.Dataset:
        """The question's source and target fields, or else the first two fields."""
        if self.question:
            return self._fields[[self.question["source"], self.question["target"]]]
        return self._fields[list(self._fields)[:2]]

    @cached_property
    def _coarse_pair(self) -> xr.Dataset:
        """The two fields for the climate model, coarsened if finer than `CLIMATE_GRID`."""
        rows, columns = CLIMATE_GRID
        is_finer = self._pair.sizes["lat"] * self._pair.sizes["lon"] > rows * columns
        return coarsen(self._pair, rows, columns) if is_finer else self._pair

    @cached_property
    def _complete_pair(self) -> xr.Dataset:
        """The two fields with gaps filled once, which `event_effect` would do at every redraw."""
        complete = self._pair.copy()
        for name, field in self._pair.items():
            if (field.isnull() & field.notnull().any("time")).any():
                filled = stdm.fill(field.to_dataset(), seed=self._seed, jobs=1, progress=False)
                complete[name] = field.copy(data=filled["mean"].values[:, 0])
        return complete
