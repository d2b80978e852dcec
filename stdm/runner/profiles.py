"""How much work a run does."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Profile:
    purpose: str
    level: int
    warmup: int
    draws: int
    simulation_level: int
    simulation_draws: int
    most_draws: int | None = None  # chains that fail R-hat or ESS run on up to this
    bands: int = 19  # of the climate model's layer
    climate_grid: tuple[int, int] = (24, 48)  # in the notebooks that fit that model
    every_field: bool = True  # whether each field gets a holdout, or only one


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
