"""The profiles "smoke", "quick" and "paper", which set how much work the notebooks do."""

import tomllib
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Profile:
    """The default sizes of the bases, grids and chains in the notebooks."""

    purpose: str  # a description, shown to the user
    level: int  # of the icosahedral basis; each level has about four times as many functions
    warmup: int  # iterations discarded from each chain
    draws: int  # iterations kept from each chain
    simulation_level: int  # `level` in the simulation study
    simulation_draws: int  # `draws` in the simulation study
    most_draws: int | None = None  # chains that fail the R-hat or ESS check are extended up to this
    bands: int = 19  # latitude bands in the climate model's zonal layer
    climate_grid: tuple[int, int] = (24, 48)  # (n_lat, n_lon) of the data for the climate model
    every_field: bool = True  # whether the holdout studies cover every field, or only one


_TABLES = tomllib.loads(Path(__file__).with_suffix(".toml").read_text("utf-8"))
PROFILES = {
    name: Profile(**settings | {"climate_grid": tuple(settings["climate_grid"])})
    for name, settings in _TABLES.items()
}
