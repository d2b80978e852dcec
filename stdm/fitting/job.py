"""One fit in progress: its checked settings, its chains so far, and its checkpoint.

`api.py` makes a `Job`, prepares it, adds each segment of its chains as the workers return it, and
finally turns it into a `Fit` with `build_fit`.
"""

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
from stdm.fitting import checkpoints, fit_file, memory
from stdm.fitting.chain import Draws, Plan, Position, joined, scatter_size, start, stride_for
from stdm.fitting.result import Fit
from stdm.models import Model, Priors
from stdm.models.interface import Workload

# The default chain lengths for filling gaps. They are short, because predictions depend little on
# the parameters.
FILL_CHAINS: dict[str, Any] = {"warmup": 20, "draws": 50}
_DRAW_DIMS = ("chain", "draw")
_STATE_DIMS = ("time", "field", "basis")


@dataclass(frozen=True)
class Settings:
    """The arguments of `stdm.fit` that control the sampling, checked. Its help describes them."""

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
        minimums = {"chains": 1, "warmup": 0, "draws": 1, "seed": 0, "max_cg_iterations": 0}
        if self.keep_states is not None:
            minimums["keep_states"] = 0
        if self.most_draws is not None:
            minimums["most_draws"] = whole_number("draws", self.draws, 1)
        for name, minimum in minimums.items():
            object.__setattr__(self, name, whole_number(name, getattr(self, name), minimum))

    @property
    def stride(self) -> int:
        """The interval between draws whose states are kept, or 0 if none are."""
        return stride_for(self.draws, self.keep_states)

    @property
    def max_lengths(self) -> tuple[int, int]:
        """The most draws that a chain may come to hold, and the most whose states it may keep."""
        draws = self.most_draws or self.draws
        if self.most_draws and self.keep_states:
            return draws, min(draws, self.keep_states)
        stride = stride_for(draws, self.keep_states)
        return draws, math.ceil(draws / stride) if stride else 0


class Job:
    """A fit in progress.

    Making one checks that the model can fit the data within the memory, and chooses the engine. The
    heavy work waits for `prepare`.
    """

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
        # Drop the basis functions that reach no row and column in which there are data.
        region = data.sites.spanned(~np.isnan(data.y).all(axis=(0, 1)))
        self.model = model.reaching(data.sites.lon[region], data.sites.lat[region])

        jobs = min(jobs, settings.chains)
        result_bytes = self._result_bytes(jobs)
        self._workload = Workload(
            engine=settings.engine,
            max_cg_iterations=settings.max_cg_iterations,
            jobs=jobs,
            will_predict=settings.stride > 0,
            bytes_available=memory.memory_limit(),
            bytes_for_draws=sum(result_bytes.values()),
        )
        cost = self.model.family.cost(data, priors, self._workload)
        self.cost = cost._replace(memory=cost.memory | result_bytes)
        memory.require_memory([self.cost])
        self.settings = replace(settings, engine=cost.engine)
        self.expected_seconds = cost.seconds * settings.chains * (settings.warmup + settings.draws)
        self.chains: list[checkpoints.ChainHistory] = []
        self._next_save = 0.0

    def _result_bytes(self, jobs: int) -> dict[str, int]:
        """Estimate the bytes that the results take, in parts as for `Cost.memory`."""
        family, n_basis, chains = self.model.family, self.model.size, self.settings.chains
        lengths = {dim: len(labels) for dim, labels in family.coords(self.data).items()}
        all_dims = family.dims(self.data).values()
        n_scalars = sum(math.prod(lengths.get(dim, n_basis) for dim in dims) for dims in all_dims)
        n_draws, n_kept = self.settings.max_lengths
        n_maps = math.prod(self.data.y.shape[:2])  # months x fields
        # Parameters take 8 bytes each and states 4. Joining a chain's segments doubles both.
        parameters = 2 * 8 * chains * n_draws * n_scalars
        scatter = 4 * n_maps * scatter_size(n_basis, self.settings.stride)
        states = 2 * chains * (4 * n_kept * n_maps * n_basis + scatter)
        copies = 1 if jobs == 1 else 2 + 2 * jobs  # of the scatter, on its way to and from workers
        return {"lower draws": parameters, "lower keep_states": states + copies * scatter}

    def prepare(self) -> Plan:
        """Build the sampler, and start the chains or resume them from the checkpoint."""
        if self.checkpoint and self.checkpoint.exists():
            self._resume(self.checkpoint)
        workload = self._workload._replace(engine=self.settings.engine)
        self._sampler, self.noise = self.model.family.prepare(self.data, self.priors, workload)
        if not self.chains:
            seeds = np.random.SeedSequence(self.settings.seed).spawn(self.settings.chains)
            self.chains = [checkpoints.ChainHistory(start(self.plan, seed), []) for seed in seeds]
            self.save()  # now, so that a path that cannot be written costs no sampling
        return self.plan

    @property
    def plan(self) -> Plan:
        return Plan(self._sampler, self.settings.warmup, self.settings.draws, self.settings.stride)

    @property
    def can_extend(self) -> bool:
        """Whether `most_draws` allows the chains more draws than are planned."""
        return self.settings.draws < self.settings.max_lengths[0]

    def extend(self) -> None:
        """Plan half as many draws again, up to `most_draws`."""
        draws = min(math.ceil(1.5 * self.settings.draws), self.settings.max_lengths[0])
        self.settings = replace(self.settings, draws=draws)
        self._thin_states()

    @property
    def is_complete(self) -> bool:
        return all(chain.position.sweeps_done == self.plan.sweeps for chain in self.chains)

    def add_segment(self, chain: int, position: Position, draws: Draws) -> None:
        """Record a chain's new position and draws, and save the checkpoint if that is due."""
        segments = [*self.chains[chain].segments, draws]
        self.chains[chain] = checkpoints.ChainHistory(position, segments)
        if self.is_complete or time.monotonic() > self._next_save:
            self.save()

    def save(self) -> None:
        """Write the checkpoint, if there is one, and set the time of the next save."""
        if self.checkpoint:
            started = time.monotonic()
            checkpoints.write(self.checkpoint, self._identity(), self.chains)
            # However large the file grows, saving takes at most a twentieth of the time.
            self._next_save = time.monotonic() + max(1, 20 * (time.monotonic() - started))

    def _identity(self) -> dict[str, Any]:
        """Return what a checkpoint must match: all but the number of draws, which may grow."""
        settings = asdict(self.settings)
        del settings["draws"], settings["most_draws"]
        model = {f"model {name}": value for name, value in self.model.describe().items()}
        priors = {f"priors {name}": value for name, value in asdict(self.priors).items()}
        data = {"data": fingerprint(self.data.observed), "covariates": digest(self.data.covariates)}
        return data | model | priors | settings

    def _resume(self, checkpoint: Path) -> None:
        """Load the chains from a checkpoint, which must not hold more draws than are allowed."""
        if self._workload.engine == "auto":  # keep the engine that the chains began with
            engine = checkpoints.identity_of(checkpoint).get("engine", self.settings.engine)
            self.settings = replace(self.settings, engine=engine)
        self.chains = checkpoints.read(checkpoint, self._identity())
        draws_done = max(chain.position.sweeps_done for chain in self.chains) - self.settings.warmup
        while draws_done > self.settings.draws and self.can_extend:
            self.extend()
        if draws_done > self.settings.draws:
            raise InputError(
                f"The checkpoint {checkpoint.name} already holds {draws_done} draws a chain. Set "
                f"draws to {draws_done} or more, or name another checkpoint."
            )
        self._thin_states()

    def _thin_states(self) -> None:
        """Drop the kept states that are off the current stride, which grows with the chain."""
        for draws in (segment for chain in self.chains for segment in chain.segments):
            if "alpha" in draws:
                is_kept = draws["alpha_draw"] % self.settings.stride == 0
                draws |= {name: draws[name][is_kept] for name in ("alpha", "alpha_draw")}


def build_fit(job: Job) -> Fit:
    """Turn a complete job into a `Fit`, by joining its segments and labelling the arrays."""
    settings, model, data = job.settings, job.model, job.data
    merged = joined([segment for chain in job.chains for segment in chain.segments])
    draws = {name: v.reshape(settings.chains, -1, *v.shape[1:]) for name, v in merged.items()}
    draw_coords = {"chain": np.arange(settings.chains), "draw": np.arange(settings.draws)}
    coords = model.family.coords(data)
    parameter_dims = model.family.dims(data)
    posterior = xr.Dataset(
        {name: ((*_DRAW_DIMS, *dims), draws[name]) for name, dims in parameter_dims.items()},
        coords=draw_coords | coords | fit_file.basis_coordinates(model),
        attrs=synthetic_flag(data.observed),
    )
    statistics = xr.Dataset(coords=draw_coords)
    statistics["cg_iterations"] = _DRAW_DIMS, draws["cg_iterations"][:, settings.warmup :]
    statistics["ffbs_fallback"] = _DRAW_DIMS, draws["fell_back"][:, settings.warmup :]
    states = _state_moments(job).assign_coords({dim: coords[dim] for dim in _STATE_DIMS})
    if settings.stride:
        kept_coords = {**draw_coords, "draw": draws["alpha_draw"][0]}
        states["alpha"] = xr.DataArray(draws["alpha"], kept_coords, (*_DRAW_DIMS, *_STATE_DIMS))
    fit_settings = asdict(settings) | {"ffbs_fallbacks": int(draws["fell_back"].sum())}
    del fit_settings["most_draws"]  # its only effect is already recorded in "draws"
    datasets = posterior, statistics, states, job.noise, data.covariates
    fit = Fit(model, job.priors, fit_settings, data.observed, *datasets)
    model.family.finish(fit, draws)
    return fit


def _state_moments(job: Job) -> xr.Dataset:
    """Pool the chains' running moments into the states' posterior mean and any covariance."""
    positions = [chain.position for chain in job.chains]
    mean = np.mean([position.state_mean for position in positions], axis=0)
    moments = xr.Dataset({"alpha_mean": (_STATE_DIMS, mean)})
    if positions[0].state_scatter.size:
        rows, columns = np.tril_indices(job.model.size)
        covariance = np.zeros_like(positions[0].state_scatter)
        for position in positions:
            for month, offset in enumerate((position.state_mean - mean).astype(np.float32)):
                # The total covariance is the mean of those within and between the chains.
                within = position.state_scatter[month] / job.settings.draws
                between = offset[:, rows] * offset[:, columns]
                covariance[month] += (within + between) / len(positions)
        moments["alpha_covariance"] = (("time", "field", "basis_pair"), covariance)
    return moments
