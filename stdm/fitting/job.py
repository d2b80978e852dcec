"""One fit in progress: its checked settings, its chains so far, and its checkpoint."""

import math
import os
import time
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from stdm.core.cg import MAX_ITERATIONS
from stdm.core.checks import ENGINES
from stdm.data.covariates import digest
from stdm.data.layout import fingerprint, require_consecutive, synthetic_flag
from stdm.data.sites import SiteData
from stdm.errors import InputError, file_path, one_of, whole_number
from stdm.fitting import checkpoints, memory
from stdm.fitting.chain import Draws, Plan, Position, joined, start, streamed_pairs, stride_for
from stdm.fitting.checkpoints import Progress
from stdm.fitting.fit_file import basis_coordinates
from stdm.fitting.result import Fit
from stdm.models import Model, Priors
from stdm.models.interface import Workload

# Predictions depend little on the parameters, so filling gaps needs far shorter chains.
FILL_CHAINS: dict[str, Any] = {"warmup": 20, "draws": 50}
_SAMPLE = ("chain", "draw")
_STATE = ("time", "field", "basis")


@dataclass(frozen=True)
class Settings:
    """The arguments of `fit` that decide the draws."""

    chains: int = 1
    warmup: int = 0
    draws: int = 1
    seed: int = 0
    engine: str = "auto"
    keep_states: int | None = 0
    max_cg_iterations: int = MAX_ITERATIONS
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
        data: SiteData,
        model: Model,
        priors: Priors,
        settings: Settings,
        jobs: int,
        checkpoint: str | os.PathLike | None,
    ) -> None:
        require_consecutive(data.observed.to_dataset("field"))
        self.data, self.priors, self.settings = data, priors, settings
        self.checkpoint = None if checkpoint is None else file_path("checkpoint", checkpoint)
        region = data.sites.spanned(~np.isnan(data.y).all(axis=(0, 1)))
        self.model = model.reaching(data.sites.lon[region], data.sites.lat[region])

        jobs = min(jobs, settings.chains)
        held = self._held(jobs)
        self._workload = Workload(
            engine=settings.engine,
            max_cg_iterations=settings.max_cg_iterations,
            jobs=jobs,
            will_predict=settings.stride > 0,
            bytes_available=memory.memory_limit(),
            bytes_for_draws=sum(held.values()),
        )
        cost = self.model.family.cost(data, priors, self._workload)
        self.cost = cost._replace(memory=cost.memory | held)
        memory.require_memory([self.cost])
        self.settings = replace(settings, engine=cost.engine)
        self.expected_seconds = cost.seconds * settings.chains * (settings.warmup + settings.draws)
        self.chains: list[Progress] = []
        self._next_save = 0.0

    def _held(self, jobs: int) -> dict[str, int]:
        """The bytes that the results take, by what to change in order to need fewer."""
        family, n_basis, chains = self.model.family, self.model.size, self.settings.chains
        lengths = {dim: len(labels) for dim, labels in family.coords(self.data).items()}
        parameters = sum(
            math.prod(lengths.get(dim, n_basis) for dim in dims)
            for dims in family.dims(self.data).values()
        )
        (draws, kept), maps = self.settings.longest, math.prod(self.data.y.shape[:2])
        scatter = 4 * maps * streamed_pairs(n_basis, self.settings.stride)
        in_transit = 1 if jobs == 1 else 2 + 2 * jobs  # copies of it
        return {  # each twice, since joining a chain's segments copies them
            "lower draws": 2 * 8 * chains * draws * parameters,
            "lower keep_states": 2 * chains * (4 * kept * maps * n_basis + scatter)
            + in_transit * scatter,
        }

    def prepare(self) -> Plan:
        """Reduce the data, and start the chains or take them from the checkpoint."""
        if self.checkpoint and self.checkpoint.exists():
            self._resume(self.checkpoint)
        workload = self._workload._replace(engine=self.settings.engine)
        self._sampler, self.noise = self.model.family.prepare(self.data, self.priors, workload)
        if not self.chains:
            seeds = np.random.SeedSequence(self.settings.seed).spawn(self.settings.chains)
            self.chains = [Progress(start(self.plan, seed)) for seed in seeds]
            self.save()  # now, so that a path that cannot be written costs no sampling
        return self.plan

    @property
    def plan(self) -> Plan:
        return Plan(self._sampler, self.settings.warmup, self.settings.draws, self.settings.stride)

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
        data = {"data": fingerprint(self.data.observed), "covariates": digest(self.data.covariates)}
        return data | model | priors | settings

    def _resume(self, checkpoint: Path) -> None:
        if self._workload.engine == "auto":  # another release may have chosen the other one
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
                kept = draws["alpha_draw"] % self.settings.stride == 0
                draws |= {name: draws[name][kept] for name in ("alpha", "alpha_draw")}


def labelled(job: Job) -> Fit:
    settings, model, data = job.settings, job.model, job.data
    merged = joined([segment for chain in job.chains for segment in chain.segments])
    draws = {name: v.reshape(settings.chains, -1, *v.shape[1:]) for name, v in merged.items()}
    sample = {"chain": np.arange(settings.chains), "draw": np.arange(settings.draws)}
    coords = model.family.coords(data)
    posterior = xr.Dataset(
        {name: ((*_SAMPLE, *dims), draws[name]) for name, dims in model.family.dims(data).items()},
        coords=sample | coords | basis_coordinates(model),
        attrs=synthetic_flag(data.observed),
    )
    statistics = xr.Dataset(
        {
            "cg_iterations": (_SAMPLE, draws["cg_iterations"][:, settings.warmup :]),
            "ffbs_fallback": (_SAMPLE, draws["fell_back"][:, settings.warmup :]),
        },
        coords=sample,
    )
    states = _state_moments(job).assign_coords({dim: coords[dim] for dim in _STATE})
    if settings.stride:
        kept = {**sample, "draw": draws["alpha_draw"][0]}
        states["alpha"] = xr.DataArray(draws["alpha"], kept, (*_SAMPLE, *_STATE))
    record = asdict(settings) | {"ffbs_fallbacks": int(draws["fell_back"].sum())}
    del record["most_draws"]  # the draws made say all that it did
    parts = posterior, statistics, states, job.noise, data.covariates
    fit = Fit(model, job.priors, record, data.observed, *parts)
    model.family.finish(fit, draws)
    return fit


def _state_moments(job: Job) -> xr.Dataset:
    """Pool the chains' running means and scatters."""
    positions = [chain.position for chain in job.chains]
    mean = np.mean([position.state_mean for position in positions], axis=0)
    moments = xr.Dataset({"alpha_mean": (_STATE, mean)})
    if positions[0].state_scatter.size:
        rows, columns = np.tril_indices(job.model.size)
        covariance = np.zeros_like(positions[0].state_scatter)
        for position in positions:
            for month, gap in enumerate((position.state_mean - mean).astype(np.float32)):
                within = position.state_scatter[month] / job.settings.draws
                covariance[month] += (within + gap[:, rows] * gap[:, columns]) / len(positions)
        moments["alpha_covariance"] = (("time", "field", "basis_pair"), covariance)
    return moments
