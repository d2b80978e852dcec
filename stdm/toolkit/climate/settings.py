"""The settings of the climate model."""

from dataclasses import dataclass, replace
from typing import Any

from stdm.errors import InputError, finite_number, true_or_false, whole_number
from stdm.models.layers import ZonalLayer
from stdm.models.model import Model
from stdm.models.paper.settings import OPTIONS

MAX_BASIS, MAX_TRANSPORT, MAX_LAGS = 61, 4, 6
# The default `learned_share` at stations, whose own noise makes a sample covariance less reliable.
STATION_SHARE = 0.55


@dataclass(frozen=True, kw_only=True)
class ClimateModel(Model):
    """What `Model.climate()` gives. The help of that method describes the settings."""

    noise: str = "weather"
    trend: bool = True
    memory: bool = True
    learned_share: float = 0.8
    transport: int = 0
    lags: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        true_or_false("trend", self.trend)
        true_or_false("memory", self.memory)
        share = finite_number("learned_share", self.learned_share)
        if not 0 <= share <= 0.9:
            raise InputError(f"learned_share must be from 0 to 0.9, not {share:g}.")
        object.__setattr__(self, "learned_share", share)
        reach = int(self.transport) if isinstance(self.transport, bool) else self.transport
        object.__setattr__(self, "transport", whole_number("transport", reach, 0, MAX_TRANSPORT))
        object.__setattr__(self, "lags", whole_number("lags", self.lags, 1, MAX_LAGS))
        if self.transition == "identity" and (self.transport or self.lags > 1):
            raise InputError(
                "A random walk has no transport and one lag. Drop those options, or choose another "
                "transition."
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
        if "station" in fields.dims and self.learned_share == ClimateModel.learned_share:
            return replace(self, learned_share=STATION_SHARE).zoomed(fields)
        return super().zoomed(fields)

    def describe(self) -> dict[str, Any]:
        # Stored descriptions of this model have always listed the paper's options, switched off.
        return dict.fromkeys(OPTIONS, False) | super().describe()
