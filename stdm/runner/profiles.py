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


PROFILES = {
    "smoke": Profile(
        "coarse basis and very short chains: a check that things run", 2, 10, 20, 1, 40
    ),
    "quick": Profile("the paper's basis sizes, with short chains", 3, 30, 100, 2, 1000),
    "paper": Profile("the paper's basis sizes and chain lengths", 3, 500, 1000, 2, 2000),
}
