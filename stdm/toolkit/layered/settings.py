"""The layered model's settings. They are kept out of `family.py`, so workers need no xarray."""

from dataclasses import dataclass

from stdm.models.paper.settings import PaperModel


@dataclass(frozen=True, kw_only=True)
class LayeredModel(PaperModel):
    """The class of `Model.layered()`: the paper's model and options, with correlated noise."""

    noise: str = "correlated"
