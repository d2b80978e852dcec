"""The settings of the paper's model."""

from dataclasses import dataclass
from typing import Any

from stdm.errors import InputError, true_or_false
from stdm.models.model import Model

# Each option, and the parameter that it adds to the sampler.
OPTIONS = {"local_variances": "local_factor", "correlated": "loading", "estimate_kappa": "kappa"}


@dataclass(frozen=True, kw_only=True)
class PaperModel(Model):
    """The paper's model: what `Model.paper()` returns, and `Model(...)` for white noise.

    The help of `Model.paper` describes the options below, and that of `Model` the rest.
    """

    local_variances: bool = False
    correlated: bool = False
    estimate_kappa: bool = False
    learn_prior: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        for option in (*OPTIONS, "learn_prior"):
            true_or_false(option, getattr(self, option))
        if self.learn_prior and (len(self.layers) > 1 or self.transition_step is not None):
            raise InputError(
                "learn_prior learns how smooth A is on a single layer. Give one layer and "
                "transition_step=None, or drop learn_prior."
            )

    def describe(self) -> dict[str, Any]:
        # A model that earlier releases had keeps the description that they gave it.
        settings = super().describe()
        if not self.learn_prior:
            del settings["learn_prior"]
        return settings
