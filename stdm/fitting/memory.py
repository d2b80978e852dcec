"""How much memory a fit needs, so that one that is too large is refused before it starts."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from stdm.errors import InputError
from stdm.fitting.limits import memory_limit
from stdm.model.climatology import CYCLES
from stdm.model.noise import MAX_CELLS
from stdm.sampler.chain import MAX_STREAMED_BASIS
from stdm.sampler.ffbs import factor_bytes

GAP_MEMORY_SHARE = 0.7  # the rest is left for the data, the fit and the system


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
        has_covariances = self.kept > 0 and self.basis <= MAX_STREAMED_BASIS
        streamed = 2 * maps * square if has_covariances else 0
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

    def total(self, engine: str) -> int:
        return sum(self.needs(engine).values())

    def fits(self, engine: str) -> bool:
        return self.total(engine) <= memory_limit()

    def require_memory(self, engine: str) -> None:
        needs = self.needs(engine)
        _require("This fit needs", self.total(engine), max(needs, key=needs.__getitem__))


@dataclass(frozen=True)
class ClimateSize(FitSize):
    """`cells` counts the observed ones. Filling the gaps is checked apart, by `require_grid`."""

    def needs(self, engine: str) -> dict[str, int]:
        maps, square = self.months * self.fields, self.basis**2
        parameters = self.fields * self.basis * (self.fields + self.basis + len(CYCLES))
        working = (3 + self.jobs) * (25 * maps * square + 170 * self.fields * square)
        return {
            "use a coarser grid": 8 * self.cells * (6 * self.cells + 6 * maps),
            "fit fewer fields or years": 8 * (working + 510 * self.jobs * self.fields**2 * square),
            "lower draws": 2 * 8 * self.chains * self.draws * parameters,
            "lower keep_states": 2 * 4 * self.chains * self.kept * maps * self.basis,
        }


def require_grid(seen: np.ndarray, names: Iterable[str], fills_gaps: bool = False) -> None:
    """Refuse correlated noise on a grid that is too fine, and name a coarser one that will do.

    `seen` (time, field, lat, lon) marks the observed values.
    """
    names = list(names)

    def objection(grid: np.ndarray) -> str:
        for name, field in zip(names, grid.swapaxes(0, 1), strict=True):
            n_cells, by_month = int(field.any(axis=0).sum()), field.sum(axis=(1, 2))
            if n_cells > MAX_CELLS:
                return (
                    f"{str(name)!r} has {n_cells} observed cells, and a model with correlated "
                    f"noise takes at most {MAX_CELLS} cells."
                )
            gaps = n_cells - by_month[by_month > 0]
            # Two blocks a month for the gap solve, the weather's matrices, and working maps.
            needed = 8 * (2 * (gaps**2).sum() + n_cells * (8 * n_cells + 40 * len(field)))
            if fills_gaps and needed > GAP_MEMORY_SHARE * memory_limit():
                return (
                    f"Filling the gaps in {str(name)!r} needs about {needed / 1e9:.1f} GB of "
                    f"memory, and the machine has {memory_limit() / 1e9:.1f} GB."
                )
        return ""

    if not (reason := objection(seen)):
        return
    for factor in range(2, max(seen.shape[2:]) + 1):
        rows, columns = (min(factor, size) for size in seen.shape[2:])
        n_lat, n_lon = seen.shape[2] // rows, seen.shape[3] // columns
        blocks = seen[:, :, : n_lat * rows, : n_lon * columns]
        coarse = blocks.reshape(*seen.shape[:2], n_lat, rows, n_lon, columns).any(axis=(3, 5))
        if not objection(np.asarray(coarse)):
            raise InputError(
                f"{reason} A grid of {n_lat} x {n_lon} works: "
                f"fields.coarsen(lat={rows}, lon={columns}, boundary='trim').mean()"
            )
    raise InputError(f"{reason} Use fewer years.")


def require_memory_together(fits: Sequence[tuple[FitSize, str]]) -> None:
    """Every fit holds its draws, but only one at a time has a worker's scratch space."""
    held = sum(size.total("cg") for size, _ in fits)
    scratch = max((size.total(engine) - size.total("cg") for size, engine in fits), default=0)
    total = held + scratch
    _require(f"These {len(fits)} fits need", total, "run fewer at once, or lower keep_states")


def _require(subject: str, needed: int, remedy: str) -> None:
    if needed > memory_limit():
        raise InputError(
            f"{subject} about {needed / 1e9:.1f} GB of memory and the machine has "
            f"{memory_limit() / 1e9:.1f} GB. To need less, {remedy}."
        )
