"""The options of the climate model, and the checks on their values."""

from dataclasses import dataclass, replace
from typing import Any

from stdm.errors import InputError, finite_number, true_or_false, whole_number
from stdm.models.layers import ZonalLayer
from stdm.models.model import Model
from stdm.models.paper.settings import OPTIONS

# Upper limits on the layer's bands, the bands that transport may cross, and the lag in months.
MAX_BASIS, MAX_TRANSPORT, MAX_LAGS = 61, 4, 6
# The default `learned_share` at stations, whose own noise makes a sample covariance less reliable.
STATION_SHARE = 0.55


class _Default(float):
    """A number that the user did not set, so that `zoomed` can tell it from an equal one."""


@dataclass(frozen=True, kw_only=True)
class ClimateModel(Model):
    """The model that `Model.climate()` returns. The help of that method describes each setting."""

    noise: str = "weather"
    transition_step: float  # None, which other models allow, is refused below
    trend: bool = True
    memory: bool = True
    learned_share: float = _Default(0.8)
    transport: int = 0
    lags: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        true_or_false("trend", self.trend)
        true_or_false("memory", self.memory)
        share = finite_number("learned_share", self.learned_share)
        if not 0 <= share <= 0.9:
            raise InputError(f"learned_share must be from 0 to 0.9, not {share:g}.")
        if not isinstance(self.learned_share, _Default):
            object.__setattr__(self, "learned_share", share)
        reach = int(self.transport) if isinstance(self.transport, bool) else self.transport
        object.__setattr__(self, "transport", whole_number("transport", reach, 0, MAX_TRANSPORT))
        object.__setattr__(self, "lags", whole_number("lags", self.lags, 1, MAX_LAGS))
        if self.transition == "identity" and (self.transport or self.lags > 1):
            raise InputError(
                "A random walk has no transport and one lag. Drop those options, or choose another "
                "transition."
            )
        if not isinstance(self.transition, str):
            raise InputError(
                "Model.climate() takes no list of links. Set transition to 'full', 'diagonal' or "
                "'lower', or fit Model.paper() or Model.layered()."
            )
        if self.transition_step is None:
            raise InputError("Model.climate() needs a transition_step. Give a number, or drop it.")
        layer, *others = self.layers
        if others or not isinstance(layer, ZonalLayer) or self.size > MAX_BASIS:
            raise InputError(
                f"Model.climate() takes one stdm.ZonalLayer, of at most {MAX_BASIS} bands. "
                "For other layers, use Model.layered()."
            )

    def zoomed(self, fields: Any) -> Model:
        """Adapt the model to the region of checked `fields`, with STATION_SHARE at stations."""
        if "station" in fields.dims and isinstance(self.learned_share, _Default):
            return replace(self, learned_share=STATION_SHARE).zoomed(fields)
        return super().zoomed(fields)

    def describe(self) -> dict[str, Any]:
        """Return the settings as plain values, for storing with a fit."""
        # Stored files are matched on this, and they list the paper's options, switched off.
        return dict.fromkeys(OPTIONS, False) | super().describe()
