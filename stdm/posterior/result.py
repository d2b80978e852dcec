"""A finished fit, and what can be asked of it."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stdm.data.layout import cell_locations, provenance, require_field
from stdm.data.masks import aligned_mask
from stdm.errors import ConvergenceWarning, InputError, whole_number
from stdm.model import Model, Priors
from stdm.posterior import diagnostics, storage
from stdm.posterior.prediction import FieldPredictor, normal_interval
from stdm.posterior.projection import STATISTICS, describe, map_summary, point_summary


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The result of `stdm.fit`.

    posterior:     A (chain, draw, target, source, basis), tau2 (chain, draw, field, layer) and
                   sigma2 (chain, draw, time, field)
    sample_stats:  cg_iterations and ffbs_fallback (chain, draw)
    states:        alpha (chain, draw, time, field, basis) for the kept draws, and alpha_mean
    """

    model: Model
    priors: Priors
    settings: dict[str, Any]
    observed: xr.DataArray
    posterior: xr.Dataset
    sample_stats: xr.Dataset
    states: xr.Dataset

    def __repr__(self) -> str:
        return (
            f"<stdm.Fit of {', '.join(self.observed.field.values)}: {len(self.observed)} months, "
            f"{self.model.size} basis functions, {self.model.transition} transition, "
            f"{self.settings['chains']} x {self.settings['draws']} draws>"
        )

    def summary(self, probability: float = 0.95) -> pd.DataFrame:
        """Mean, sd, interval, R-hat and ESS of every estimated parameter. Warns if poorly mixed."""
        names, draws = self._named_draws()
        estimates = describe(draws.reshape(len(draws), -1), probability)
        if diagnostics.overview(self.mixing)["poorly_mixed"]:
            warnings.warn(diagnostics.verdict(self.mixing), ConvergenceWarning, stacklevel=2)
        return pd.concat([pd.DataFrame(estimates.T, names, STATISTICS), self.mixing], axis=1)

    @cached_property
    def mixing(self) -> pd.DataFrame:
        """The r_hat, ess_bulk and ess_tail columns of the summary."""
        return diagnostics.mixing(*self._named_draws())

    def transition_points(self, probability: float = 0.95) -> xr.Dataset:
        """mean, sd, lower and upper of A over (target, source, basis)."""
        return point_summary(self.posterior.A, probability).assign_attrs(provenance(self.observed))

    def transition_map(self, probability: float = 0.95) -> xr.Dataset:
        """mean, sd, lower and upper of A over (target, source, lat, lon).

        Each draw is projected before quantiles are taken. Several layers add a `layer` dimension.
        """
        maps = map_summary(self.posterior.A, self.model, self.observed, probability)
        return maps.assign_attrs(provenance(self.observed))

    def predict(self, probability: float = 0.95, fields: Sequence[str] | None = None) -> xr.Dataset:
        """mean, sd, lower and upper of a new observation, over (time, field, lat, lon).

        The interval is that of a normal distribution with the predictive mean and sd.
        `fields` limits the work to some of the fields.
        """
        names = self.observed.field.values if fields is None else np.atleast_1d(fields)
        moments = [self._predictor(name).moments() for name in names]
        template = self.observed.sel(field=names)
        mean, sd = np.stack(moments, axis=2).reshape(2, *template.shape)
        lower, upper = normal_interval(mean, sd, probability)
        parts = {"mean": mean, "sd": sd, "lower": lower, "upper": upper}
        return xr.Dataset(
            {name: template.copy(data=values) for name, values in parts.items()},
            attrs=provenance(self.observed),
        )

    def predictive_draws(self, field: str, where: xr.DataArray, seed: int = 0) -> np.ndarray:
        """(values, kept draws) new observations of `field` where the mask is True.

        Values come in the order of `where.values[where.values]` over (time, lat, lon).
        """
        predictor = self._predictor(field)
        chosen = aligned_mask(where, self.observed.sel(field=field, drop=True)).values
        rng = np.random.default_rng(whole_number("seed", seed, 0))
        return predictor.draws(chosen.reshape(len(chosen), -1), rng)

    def save(self, path: str | os.PathLike) -> None:
        """Write one netCDF-4 file, which `stdm.load` and ArviZ both open."""
        storage.write(path, vars(self))

    def _named_draws(self) -> tuple[pd.Index, np.ndarray]:
        free_blocks = self.model.free_blocks(self.observed.sizes["field"])
        return diagnostics.named_draws(self.posterior, free_blocks)

    @cached_property
    def _phi(self) -> np.ndarray:
        return self.model.basis(*cell_locations(self.observed))

    def _predictor(self, field: str) -> FieldPredictor:
        observed = require_field(self.observed.to_dataset("field"), field)
        if self.states.sizes["draw"] == 0:
            raise InputError("This fit kept no states. To predict, fit with keep_states above 0.")
        states, sigma2 = self.states.sel(field=field), self.posterior.sigma2.sel(field=field)
        return FieldPredictor(
            phi=self._phi,
            state_mean=states.alpha_mean.values,
            state_draws=states.alpha.values,
            sigma2=sigma2.values,
            kept=states.draw.values,
            has_data=observed.notnull().any(["lat", "lon"]).values,
        )


def load(path: str | os.PathLike) -> Fit:
    """Open a fit that `Fit.save` wrote."""
    return Fit(**storage.read(path))
