"""The playground's fits: chains that carry on from where they were when a control moves.

`choices` is a dict of settings, as `controls.py` describes.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

import stdm
from stdm.data.grids import coarsen
from stdm.data.sites import SiteData
from stdm.errors import InputError
from stdm.fitting import diagnostics
from stdm.fitting.chain import Plan, Position, advance
from stdm.fitting.checkpoints import ChainHistory
from stdm.fitting.job import Job, Settings, build_fit
from stdm.fitting.result import Fit
from stdm.models import Model, Priors
from stdm.models.sampler import ChainState
from stdm.runner.timeline import Timeline
from stdm.studies.comparison import compare

# The climate model's number of latitude bands, and the (n_lat, n_lon) of its data.
CLIMATE_BANDS, CLIMATE_GRID = 7, (12, 24)
PRIORS = ("lam", "own_mean", "cross_mean", "a_tau", "b_tau", "a_sigma", "b_sigma")
# The paper's choices, apart from the level and the period.
PAPER: dict[str, Any] = {name: getattr(Priors, name) for name in PRIORS}
PAPER |= {"model": "paper", "kappa": 2.0, "transition": "full", "learn_prior": False}
# The chain runs in stages of these lengths, and each is the warm-up of the next.
STAGES = (8, 32, 96, 192, 384, 768, 1536)
# A stage has converged if the mean of each block of A, and each tau2, pass these checks.
HIGHEST_R_HAT, LOWEST_ESS = 1.1, 15
# The chain that estimates an event's effect, with its lengths in iterations.
EFFECT_CHAIN: dict[str, Any] = {"chains": 1, "warmup": 5, "draws": 150}


class MenuEntry(NamedTuple):
    """One of the models in the playground's menu, and how to fit it."""

    options: dict[str, Any]  # the fixed arguments of the method of `Model` that has its name
    controls: tuple[str, ...]  # the other arguments, which only this model has controls for
    notebook: str  # the number of the notebook that fits it with full-length chains
    chains: int  # one chain cannot show that it is stuck in one mode of several
    min_draws: int  # a shorter stage can pass the checks while the chains are still far off
    most_draws: int  # the longest stage


MENU = {
    "paper": MenuEntry({}, ("kappa", "level", "transition", "learn_prior"), "06", 1, 96, 768),
    "climate": MenuEntry({"bands": CLIMATE_BANDS}, (), "11", 4, 384, 1536),
}


@dataclass(frozen=True)
class Shown:
    """One result of the playground: the values of its controls, and what they gave.

    Attributes
    ----------
    choices : dict
        The settings of the priors and the model, by name, with the `model` and the `period`.
    fit : Fit
        The fit, from the latest stage of the chains.
    maps : bytes
        A PNG image of the posterior mean of the transition matrix.
    is_settled : bool
        Whether the chain has converged. If not, the result is rough.
    scores : pandas.DataFrame or str
        The result of `stdm.compare` for the later months, or the reason why there is none.
    estimate_effect : callable
        Computes `effect`.
    """

    choices: dict[str, Any]
    fit: Fit
    maps: bytes
    is_settled: bool
    scores: pd.DataFrame | str
    estimate_effect: Callable[[], xr.Dataset | None]

    @cached_property
    def effect(self) -> xr.Dataset | None:
        """The event's effect, which is estimated when it is first asked for.

        Returns
        -------
        xarray.Dataset or None
            The result of `stdm.event_effect`, or None if the playground has no `question`.
        """
        return self.estimate_effect()


def priors_of(choices: dict[str, Any]) -> Priors:
    """The priors that the controls specify."""
    return Priors(**{name: choices[name] for name in PRIORS})


def model_options(choices: dict[str, Any]) -> dict[str, Any]:
    """The arguments of the chosen model's method of `Model`."""
    entry = MENU[choices["model"]]
    return entry.options | {name: choices[name] for name in entry.controls}


class Refits:
    """The playground's data, and the last state of its chain for each size of model.

    `y` holds standardised anomalies, and `fields` the same data in their original units. `question`
    holds the source, target, event and lat arguments of `stdm.event_effect`, or is None.
    """

    def __init__(
        self,
        y: xr.Dataset,
        fields: xr.Dataset,
        periods: dict[str, tuple[str, str]],
        question: dict[str, Any] | None,
        seed: int,
    ) -> None:
        self._y, self._periods, self.question, self.seed = y, periods, question, seed
        pair = [question["source"], question["target"]] if question else list(fields)[:2]
        self._pair, self._chains = fields[pair], dict[tuple, list[ChainHistory]]()
        self._is_fine = fields.lat.size * fields.lon.size > CLIMATE_GRID[0] * CLIMATE_GRID[1]

    def stages(
        self, choices: dict[str, Any], cancel_if_stale: Callable[[], None]
    ) -> Iterator[tuple[Fit, bool]]:
        """Yield ever longer fits, each with whether it has converged.

        They end with the first that has, or else at the model's `most_draws`.
        """
        model = getattr(Model, choices["model"])(**model_options(choices))
        record = self._y if model.family.needs_anomalies else self._coarse_pair
        data = SiteData.of(Timeline.select(record, self._periods[choices["period"]]))
        entry, model = MENU[choices["model"]], model.for_region(record)
        job = Job(data, model, priors_of(choices), Settings(entry.chains, seed=self.seed), 1, None)
        job.prepare()
        key = choices["model"], choices["period"], job.model.size
        if earlier := self._chains.get(key):
            is_free = job.model.free_blocks(data.fields)
            pairs = zip(earlier, job.chains, strict=True)
            job.chains = [_continued(old, new, is_free) for old, new in pairs]
        for n_draws in (length for length in STAGES if length <= entry.most_draws):
            job.settings = replace(job.settings, draws=n_draws)
            job.chains = [_stage(job.plan, position, cancel_if_stale) for position, _ in job.chains]
            self._chains[key], fit = job.chains, build_fit(job)
            is_settled = n_draws >= entry.min_draws and _has_converged(fit)
            yield fit, is_settled
            if is_settled:
                return

    def scores(self, fit: Fit) -> pd.DataFrame | str:
        """The result of `compare` on the months after the fit's, or why there is none."""
        if not fit.model.family.needs_anomalies:
            return "stdm.compare does not take this model."
        if self._y.time[-1] <= fit.observed.time[-1]:
            return "no months follow this period, so choose an earlier one."
        try:
            return compare({"fit": fit}, self._y)
        except InputError as reason:
            return str(reason)

    def python(self, choices: dict[str, Any]) -> str:
        """Two lines of Python that fit these choices in full, to the notebook's `y` or `fields`."""
        record = "y" if choices["model"] == "paper" else f"fields[{list(self._pair)}]"
        if record != "y" and self._is_fine:
            record = f"stdm.coarsen({record}, {CLIMATE_GRID[0]}, {CLIMATE_GRID[1]})"
        changed = {name: choices[name] for name in PRIORS if choices[name] != PAPER[name]}
        options, priors = (
            ", ".join(f"{name}={value!r}" for name, value in arguments.items())
            for arguments in (model_options(choices), changed)
        )
        months = f"{record}.sel(time=slice{tuple(self._periods[choices['period']])})"
        return (
            f"model = stdm.Model.{choices['model']}({options}).for_region({record})\n"
            f"fit = stdm.fit({months}, model, stdm.Priors({priors}), seed={self.seed})"
        )

    def effect(self, choices: dict[str, Any]) -> xr.Dataset | None:
        """The event's effect under the chosen priors, without placebos. None if not asked for."""
        if not self.question:
            return None
        # The effect's regression has one λ, which matters most for its cross terms.
        lam = choices["lam"]["cross"] if isinstance(choices["lam"], dict) else choices["lam"]
        options = self.question | EFFECT_CHAIN
        options |= {"seed": self.seed, "priors": priors_of(choices | {"lam": lam})}
        return stdm.event_effect(self._complete_pair, placebos=0, progress=False, **options)

    @cached_property
    def _coarse_pair(self) -> xr.Dataset:
        """The two fields for the climate model, coarsened if finer than `CLIMATE_GRID`."""
        return coarsen(self._pair, *CLIMATE_GRID) if self._is_fine else self._pair

    @cached_property
    def _complete_pair(self) -> xr.Dataset:
        """The two fields with gaps filled once, which `event_effect` would do at every redraw."""
        complete = self._pair.copy()
        for name, field in self._pair.items():
            if (field.isnull() & field.notnull().any("time")).any():
                filled = stdm.fill(field.to_dataset(), seed=self.seed, jobs=1, progress=False)
                complete[name] = field.copy(data=filled["mean"].values[:, 0])
        return complete


def _continued(earlier: ChainHistory, new: ChainHistory, is_free: np.ndarray) -> ChainHistory:
    """The `new` chain, moved to where the `earlier` one was, but for any fixed blocks of A."""
    last, fresh = earlier.position.state, new.position.state.parameters
    parameters = {name: last.parameters.get(name, fresh[name]) for name in fresh}
    parameters["A"] = np.where(is_free[:, :, None], parameters["A"], fresh["A"])
    return ChainHistory(new.position._replace(state=ChainState(last.alpha, parameters)), [])


def _stage(plan: Plan, position: Position, cancel_if_stale: Callable[[], None]) -> ChainHistory:
    """Make the plan's draws, starting from `position` and forgetting what came before."""
    position, segments = position._replace(sweeps_done=0), []
    while position.sweeps_done < plan.draws:
        cancel_if_stale()
        position, draws = advance(plan, position, seconds=0.02)
        segments.append(draws)
    return ChainHistory(position, segments)


def _has_converged(fit: Fit) -> bool:
    """Whether the quantities that the playground shows have mixed."""
    block_means = fit.posterior.A.values.mean(axis=-1)[:, :, fit.model.free_blocks(fit.fields)]
    series = np.dstack([block_means, fit.posterior.tau2.values[..., 0]]).transpose(2, 0, 1)
    table = diagnostics.mixing(pd.RangeIndex(len(series)), series)
    return table.r_hat.max() <= HIGHEST_R_HAT and table.ess_bulk.min() >= LOWEST_ESS
