"""One fit in progress: its checked settings, its chains so far, and its checkpoint."""

import math
import os
import time
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from scipy.sparse.linalg import splu

from stdm.data.layout import cell_locations, fingerprint, gridded, require_consecutive, stack_fields
from stdm.errors import InputError, file_path, instance, one_of, whole_number
from stdm.fitting import checkpoints
from stdm.fitting.checkpoints import Progress
from stdm.fitting.memory import FitSize, require_grid
from stdm.model import Model, Priors
from stdm.model.noise import Noise, estimate_noise
from stdm.sampler.chain import Draws, Plan, Position, start, stride_for
from stdm.sampler.climate.problem import ZonalProblem
from stdm.sampler.engines import (
    ENGINES,
    MAX_CG_ITERATIONS,
    DirectEngine,
    Engine,
    IterativeEngine,
    expected_seconds,
)
from stdm.sampler.observations import gap_patterns
from stdm.sampler.problem import build_problem

# Residuals come from sums of squares, which lose their digits for values far beyond this.
LARGEST_VALUE = 1e6


@dataclass(frozen=True)
class Settings:
    """The arguments of `fit` that decide the draws."""

    chains: int = 1
    warmup: int = 0
    draws: int = 1
    seed: int = 0
    engine: str = "auto"
    keep_states: int | None = 0
    max_cg_iterations: int = MAX_CG_ITERATIONS
    most_draws: int | None = None

    def __post_init__(self) -> None:
        one_of("engine", self.engine, ENGINES)
        lowest = {"chains": 1, "warmup": 0, "draws": 1, "seed": 0, "max_cg_iterations": 0}
        if self.keep_states is not None:
            lowest["keep_states"] = 0
        if self.most_draws is not None:
            lowest["most_draws"] = whole_number("draws", self.draws, 1)
        for name, least in lowest.items():
            object.__setattr__(self, name, whole_number(name, getattr(self, name), least))

    @property
    def stride(self) -> int:
        return stride_for(self.draws, self.keep_states)

    @property
    def longest(self) -> tuple[int, int]:
        """The most draws that a chain may come to hold, and the most with their states."""
        draws = self.most_draws or self.draws
        if self.most_draws and self.keep_states:
            return draws, min(draws, self.keep_states)
        stride = stride_for(draws, self.keep_states)
        return draws, math.ceil(draws / stride) if stride else 0


class Job:
    """Making one checks everything; the heavy work waits for `prepare`."""

    def __init__(
        self,
        y: xr.Dataset,
        model: Model | None,
        priors: Priors | None,
        settings: Settings,
        jobs: int,
        checkpoint: str | os.PathLike | None,
    ) -> None:
        self.model = instance("model", Model.paper() if model is None else model, Model)
        self.priors = instance("priors", Priors() if priors is None else priors, Priors)
        self.checkpoint = None if checkpoint is None else file_path("checkpoint", checkpoint)
        self.observed = _observed(y)
        seen = self.observed.notnull().any(["time", "field"])
        region = seen.isel(lat=seen.any("lon"), lon=seen.any("lat"))
        self.model = self.model.reaching(*cell_locations(region))
        self.values = self.observed.values.reshape(*self.observed.shape[:2], -1)
        self._chose_engine = settings.engine == "auto"
        self.size, engine, seconds = self._measure(settings, min(jobs, settings.chains))
        self.settings = replace(settings, engine=engine)
        self.size.require_memory(engine)
        self.expected_seconds = seconds * settings.chains * (settings.warmup + settings.draws)
        self.chains: list[Progress] = []
        self.noise: list[Noise] | None = None
        self._next_save = 0.0

    def _measure(self, settings: Settings, jobs: int) -> tuple[FitSize, str, float]:
        """Check the data. Gives the fit's size, its engine, and the seconds that a sweep takes."""
        for name, field in zip(self.observed.field.values, self.values.swapaxes(0, 1), strict=True):
            if (largest := np.nanmax(np.abs(field))) > LARGEST_VALUE:
                raise InputError(
                    f"{str(name)!r} reaches {largest:.3g}, and the limit is {LARGEST_VALUE:g}. Set "
                    "fill values to NaN, and standardise with stdm.anomalies."
                )
        n_months, n_fields, n_cells = self.values.shape
        white = self.model.noise == "white"
        if not white:
            require_grid(self.observed.notnull().values, self.observed.field.values)
        patterns, runs = gap_patterns(~np.isnan(self.values), shared=white)
        most_draws, most_kept = settings.longest
        size = FitSize(
            fields=n_fields,
            cells=n_cells,
            months=n_months,
            basis=self.model.size,
            patterns=len(patterns),
            white_noise=white,
            chains=settings.chains,
            jobs=jobs,
            draws=most_draws,
            kept=most_kept,
        )
        costs = expected_seconds(
            n_fields, self.model.size, n_months, len(runs), len(self.model.layers)
        )
        engine = settings.engine if settings.engine != "auto" else min(costs, key=costs.__getitem__)
        return size, engine, costs[engine]

    def _reduce(self) -> Engine | ZonalProblem:
        """The data, in the form that the sampler works on."""
        settings, cells = self.settings, cell_locations(self.observed)
        phi = self.model.basis(*cells)
        if self.model.noise == "correlated":
            signal = splu(self.model.sar().tocsc()).solve(phi.T, trans="T").T
            signals = [signal[:, self.model.layer_of == n] for n in range(len(self.model.layers))]
            self.noise = [estimate_noise(y, cells, signals) for y in self.values.transpose(1, 0, 2)]
        problem = build_problem(self.values, phi, self.model, self.priors, self.noise)
        if settings.engine == "cg":
            return IterativeEngine(problem, settings.max_cg_iterations, self.size.fits("ffbs"))
        return DirectEngine(problem)

    def prepare(self) -> Plan:
        """Reduce the data, and start the chains or take them from the checkpoint."""
        if self.checkpoint and self.checkpoint.exists():
            self._resume(self.checkpoint)
        self._engine = self._reduce()
        if not self.chains:
            seeds = np.random.SeedSequence(self.settings.seed).spawn(self.settings.chains)
            self.chains = [Progress(start(self.plan, seed)) for seed in seeds]
            self.save()  # now, so that a path that cannot be written costs no sampling
        return self.plan

    @property
    def plan(self) -> Plan:
        return Plan(self._engine, self.settings.warmup, self.settings.draws, self.stride)

    @property
    def stride(self) -> int:
        return self.settings.stride

    @property
    def may_grow(self) -> bool:
        return self.settings.draws < self.settings.longest[0]

    def grow(self) -> None:
        """Plan half as many draws again."""
        draws = min(math.ceil(1.5 * self.settings.draws), self.settings.longest[0])
        self.settings = replace(self.settings, draws=draws)
        self._thin_states()

    @property
    def is_complete(self) -> bool:
        sweeps = self.settings.warmup + self.settings.draws
        return all(chain.position.sweeps_done == sweeps for chain in self.chains)

    def absorb(self, chain: int, position: Position, draws: Draws) -> None:
        self.chains[chain] = Progress(position, [*self.chains[chain].segments, draws])
        if self.is_complete or time.monotonic() > self._next_save:
            self.save()

    def save(self) -> None:
        if self.checkpoint:
            started = time.monotonic()
            checkpoints.write(self.checkpoint, self._identity(), self.chains)
            # However large the file grows, saving takes at most a twentieth of the time.
            self._next_save = time.monotonic() + max(1, 20 * (time.monotonic() - started))

    def _identity(self) -> dict[str, Any]:
        """Everything but the number of draws, which may grow."""
        settings = asdict(self.settings)
        del settings["draws"], settings["most_draws"]
        model = {f"model {name}": value for name, value in self.model.describe().items()}
        priors = {f"priors {name}": value for name, value in asdict(self.priors).items()}
        return {"data": fingerprint(self.observed), **model, **priors, **settings}

    def _resume(self, checkpoint: Path) -> None:
        if self._chose_engine:  # another release may have chosen the other one
            engine = checkpoints.identity_of(checkpoint).get("engine", self.settings.engine)
            self.settings = replace(self.settings, engine=engine)
        self.chains = checkpoints.read(checkpoint, self._identity())
        made = max(chain.position.sweeps_done for chain in self.chains) - self.settings.warmup
        while made > self.settings.draws and self.may_grow:
            self.grow()
        if made > self.settings.draws:
            raise InputError(
                f"The checkpoint {checkpoint.name} already holds {made} draws a chain. Set draws "
                f"to {made} or more, or name another checkpoint."
            )
        self._thin_states()

    def _thin_states(self) -> None:
        """A longer chain keeps its states further apart."""
        for draws in (segment for chain in self.chains for segment in chain.segments):
            if "alpha" in draws:
                kept = draws["alpha_draw"] % self.stride == 0
                draws |= {name: draws[name][kept] for name in ("alpha", "alpha_draw")}


def _observed(y: xr.Dataset) -> xr.DataArray:
    fields = gridded(y)
    require_consecutive(fields)
    return stack_fields(fields)
