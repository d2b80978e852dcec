"""The settings of the layered model, apart from its family so that workers need no xarray."""

from dataclasses import dataclass

from stdm.models.paper.settings import PaperModel


@dataclass(frozen=True, kw_only=True)
class LayeredModel(PaperModel):
    """What `Model.layered()` gives. It has the options of the paper's model."""

    noise: str = "correlated"
