"""The settings of the paper's model."""

from dataclasses import dataclass

from stdm.errors import true_or_false
from stdm.models.model import Model

# Each option, and the parameter that it adds to the sampler.
OPTIONS = {"local_variances": "local_factor", "correlated": "loading", "estimate_kappa": "kappa"}


@dataclass(frozen=True, kw_only=True)
class PaperModel(Model):
    """The paper's model: what `Model.paper()` returns, and `Model(...)` for white noise.

    The help of `Model.paper` describes the three options below, and that of `Model` the rest.
    """

    local_variances: bool = False
    correlated: bool = False
    estimate_kappa: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        for option in OPTIONS:
            true_or_false(option, getattr(self, option))
