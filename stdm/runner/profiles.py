"""The profiles "smoke", "quick" and "paper", which set how much work the notebooks do."""

from dataclasses import dataclass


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


PROFILES = {
    "smoke": Profile(
        "a coarse basis, and chains far too short to trust: a check that things run",
        level=2,
        warmup=10,
        draws=20,
        simulation_level=1,
        simulation_draws=40,
        bands=8,
        climate_grid=(12, 24),
        every_field=False,
    ),
    "quick": Profile(
        "a coarser basis and fewer fits than the paper's, with chains that run until they mix",
        level=2,
        warmup=50,
        draws=250,
        simulation_level=2,
        simulation_draws=600,
        most_draws=4000,
        bands=8,
        climate_grid=(18, 36),
        every_field=False,
    ),
    "paper": Profile(
        "the paper's basis sizes, and chains at least as long",
        level=3,
        warmup=500,
        draws=1000,
        simulation_level=2,
        simulation_draws=2000,
        most_draws=10_000,
    ),
}
