"""How much memory a fit needs, so that one that is too large is refused before it starts."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from stdm.errors import InputError
from stdm.sampler.ffbs import factor_bytes


def memory_limit() -> int:
    """Bytes of memory in this machine, or in this container if that is less."""
    limit = psutil.virtual_memory().total
    with suppress(OSError, ValueError):
        limit = min(limit, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return limit


@dataclass(frozen=True)
class FitSize:
    fields: int
    cells: int
    months: int
    basis: int
    patterns: int
    chains: int
    jobs: int
    draws: int
    kept: int

    def needs(self, engine: str) -> dict[str, int]:
        """Bytes, by what to change in order to need fewer."""
        states = self.months * self.fields * self.basis
        parameters = self.fields * (self.fields * self.basis + self.months)
        needs = {
            "use a coarser grid": 8 * self.cells * 4 * (self.basis + self.months * self.fields),
            "lower the level": self.basis**2 * (self.patterns * (16 + 4 * self.jobs) + 48),
            "lower draws": 2 * 8 * self.chains * self.draws * parameters,
            "lower keep_states": 2 * 4 * self.chains * self.kept * states,
        }
        if engine == "ffbs":
            direct = factor_bytes(self.fields, self.basis, self.months)
            needs["use engine='cg', or lower the level or jobs"] = self.jobs * direct
        return needs

    def fits(self, engine: str) -> bool:
        return sum(self.needs(engine).values()) <= memory_limit()

    def require_memory(self, engine: str) -> None:
        if not self.fits(engine):
            needs = self.needs(engine)
            raise InputError(
                f"This fit needs about {sum(needs.values()) / 1e9:.1f} GB and the machine has "
                f"{memory_limit() / 1e9:.1f} GB. To need less, {max(needs, key=needs.__getitem__)}."
            )
