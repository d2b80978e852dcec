"""How much memory a fit needs, so that one that is too large is refused before it starts."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from stdm.errors import InputError
from stdm.sampler.chain import MAX_STREAMED_BASIS
from stdm.sampler.ffbs import factor_bytes


def memory_limit() -> int:
    """Bytes of memory in this machine, or in this container if that is less."""
    limit = psutil.virtual_memory().total
    for file in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limit = min(limit, int(Path("/sys/fs/cgroup", file).read_text()))
    return limit


@dataclass(frozen=True)
class FitSize:
    fields: int
    cells: int
    months: int
    basis: int
    patterns: int
    white_noise: bool
    chains: int
    jobs: int
    draws: int
    kept: int

    def needs(self, engine: str) -> dict[str, int]:
        """Bytes, by what to change in order to need fewer."""
        maps, square = self.months * self.fields, self.basis**2
        parameters = self.fields * (self.fields * self.basis + self.months)
        streamed = 2 * maps * square * (self.kept > 0 and self.basis <= MAX_STREAMED_BASIS)
        # Besides the original: packed for sending, and in each worker packed and unpacked.
        copies = 1 if self.jobs == 1 else 2 + 2 * self.jobs
        noise = 0 if self.white_noise else self.cells**2 * (2 * self.fields + 6)
        needs = {
            "use a coarser grid": 8 * (4 * self.cells * (self.basis + maps) + noise),
            "lower the level": copies * (square * (24 * self.patterns + 48) + streamed),
            "lower draws": 2 * 8 * self.chains * self.draws * parameters,
            "lower keep_states": 2 * self.chains * (4 * self.kept * maps * self.basis + streamed),
        }
        if engine == "ffbs":
            direct = factor_bytes(self.fields, self.basis, self.months)
            needs["use engine='cg', or lower the level or jobs"] = self.jobs * direct
        return needs

    def fits(self, engine: str) -> bool:
        return sum(self.needs(engine).values()) <= memory_limit()

    def require_memory(self, engine: str) -> None:
        needs = self.needs(engine)
        _require("This fit needs", sum(needs.values()), max(needs, key=needs.__getitem__))


def require_memory_together(fits: Sequence[tuple[FitSize, str]]) -> None:
    """Every fit holds its draws, but only one at a time has a worker's scratch space."""
    held = [sum(size.needs("cg").values()) for size, _ in fits]
    scratch = [
        sum(size.needs(engine).values()) - own
        for (size, engine), own in zip(fits, held, strict=True)
    ]
    total = sum(held) + max(scratch, default=0)
    _require(f"These {len(fits)} fits need", total, "run fewer at once, or lower keep_states")


def _require(subject: str, needed: int, remedy: str) -> None:
    if needed > memory_limit():
        raise InputError(
            f"{subject} about {needed / 1e9:.1f} GB of memory and the machine has "
            f"{memory_limit() / 1e9:.1f} GB. To need less, {remedy}."
        )
