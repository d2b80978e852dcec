"""The settings of the paper's model."""

from dataclasses import dataclass

from stdm.errors import true_or_false
from stdm.models.model import Model

# Each option, and the parameter that it adds to the sampler.
OPTIONS = {"local_variances": "local_factor", "correlated": "loading", "estimate_kappa": "kappa"}


@dataclass(frozen=True, kw_only=True)
class PaperModel(Model):
    """What `Model.paper()` gives. The help of `stdm.Model` describes the settings."""

    local_variances: bool = False
    correlated: bool = False
    estimate_kappa: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        for option in OPTIONS:
            true_or_false(option, getattr(self, option))
