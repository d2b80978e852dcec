"""A finished fit, and what can be asked of it."""

import dataclasses
import os
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from stdm.data.covariates import forecast_assumption, require_covariates
from stdm.data.layout import require_field, synthetic_flag
from stdm.data.masks import aligned_mask
from stdm.data.months import first_days
from stdm.data.sites import SiteData, Sites
from stdm.errors import ConvergenceWarning, InputError, numbers, whole_number, within_memory
from stdm.fitting import diagnostics, fit_file
from stdm.fitting.projection import map_summary, pulse_response
from stdm.models import Model, Priors
from stdm.models.interface import Horizon, Predictor
from stdm.models.layers import unit_vectors
from stdm.models.summaries import (
    STATISTICS,
    describe,
    describe_normal,
    named_statistics,
    pooled_parameters,
    summarise_draws,
)

MAX_MONTHS_AHEAD = 600
MAX_POINTS = 20_000


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The result of `stdm.fit`.

    posterior:     A (chain, draw, target, source, basis), tau2 (chain, draw, field, layer) and
                   sigma2 (chain, draw, time, field); also local_factor, loading and kappa if the
                   model has those options. The climate model adds Q and step, and has one sigma2
                   for each field; with those options, also transport, A_earlier and forcing.
    sample_stats:  cg_iterations and ffbs_fallback (chain, draw)
    states:        alpha_mean and alpha_covariance over all draws, and alpha for the kept ones
    noise:         what was estimated before sampling: correlated noise, or the climate model's
                   first climatology and weather
    covariates:    their values in the fit's months, if it had any
    """

    model: Model
    priors: Priors
    settings: dict[str, Any]
    observed: xr.DataArray
    posterior: xr.Dataset
    sample_stats: xr.Dataset
    states: xr.Dataset
    noise: xr.Dataset
    covariates: xr.Dataset = dataclasses.field(default_factory=xr.Dataset)

    def __repr__(self) -> str:
        return (
            f"<stdm.Fit of {', '.join(self.fields)}: {len(self.observed)} months, "
            f"{self.model.size} basis functions, {self.model.transition} transition, "
            f"{self.settings['chains']} x {self.settings['draws']} draws>"
        )

    @property
    def fields(self) -> list[str]:
        return self.data.fields

    @cached_property
    def data(self) -> SiteData:
        """What was fitted, over (time, site)."""
        return SiteData(self.observed, self.covariates)

    @property
    def units(self) -> np.ndarray:
        """(M,) what each field was divided by, before the priors applied to it."""
        return self.model.family.units(self)

    def summary(self, probability: float = 0.95) -> pd.DataFrame:
        """Mean, sd, interval, R-hat and ESS of every estimated parameter. Warns if poorly mixed."""
        names, draws = diagnostics.named_draws(self.posterior, self.model)
        estimates = describe(draws.reshape(len(draws), -1), probability)
        if diagnostics.overview(self.mixing)["poorly_mixed"]:
            warnings.warn(diagnostics.verdict(self.mixing), ConvergenceWarning, stacklevel=2)
        table = pd.concat(
            [pd.DataFrame(estimates[:4].T, names, STATISTICS[:4]), self.mixing], axis=1
        )
        return table.assign(ess_tail=diagnostics.tail_ess(draws))

    @cached_property
    def mixing(self) -> pd.DataFrame:
        """The r_hat and ess_bulk columns of the summary."""
        return diagnostics.mixing(*diagnostics.named_draws(self.posterior, self.model))

    def transition_points(self, probability: float = 0.95) -> xr.Dataset:
        """mean, sd, lower, upper and probability_positive of A over (target, source, basis)."""
        return self.data.with_synthetic_flag(summarise_draws(self.posterior.A, probability))

    def transition_map(self, probability: float = 0.95) -> xr.Dataset:
        """The same over (target, source, lat, lon), and `layer` if there are several.

        Each draw is projected before quantiles are taken.
        """
        maps = map_summary(self.posterior.A, self.model, self.data.sites, probability)
        return self.data.with_synthetic_flag(maps)

    def stability(self) -> xr.Dataset:
        """Whether disturbances die away, which they do where the spectral radius is below 1.

        Gives the probability that this holds everywhere, and at each basis function.
        """
        growth = self.model.family.transition(pooled_parameters(self.posterior)).spectral_radii()
        radius = self.posterior.A.isel(target=0, source=0, drop=True)  # (chain, draw, basis)
        radius = radius.copy(data=growth.reshape(radius.shape))
        radius.attrs |= synthetic_flag(self.observed)
        return xr.Dataset(
            {
                "probability": (radius < 1).all("basis").mean(),
                "probability_by_basis": (radius < 1).mean(["chain", "draw"]),
                "spectral_radius": radius,
            }
        )

    def impulse_response(
        self,
        source: str,
        months: int = 24,
        lat: tuple[float, float] | None = None,
        probability: float = 0.95,
    ) -> xr.Dataset:
        """Every field's zonal-mean response (lag, field, lat) to one anomaly of 1 in `source`.

        The pulse covers the latitudes `lat`, or the globe. This is predictive association, not
        proof of cause.
        """
        index, months = self._index(source), whole_number("months", months, 1, MAX_MONTHS_AHEAD)
        response = pulse_response(
            self.posterior, self.model, self.data.sites, index, months, lat, probability
        )
        note = "Predictive association, not proof of cause."
        return self.data.with_synthetic_flag(response.assign_attrs(source=source, note=note))

    def covariate_effects(self, months: int = 1, probability: float = 0.95) -> xr.Dataset:
        """Zonal-mean changes (covariate, field, lat) after an index is 1 higher for `months`.

        As with a regression's coefficient, the other fields and indices are held fixed.
        """
        if not self.covariates:
            raise InputError("This fit has no covariates. Give them to stdm.fit.")
        months = whole_number("months", months, 1, MAX_MONTHS_AHEAD)
        effects = self._optional("covariate_effects", "estimates no effects of covariates")
        return self.data.with_synthetic_flag(effects(self, months, probability))

    def predict(
        self,
        probability: float = 0.95,
        fields: Sequence[str] | None = None,
        *,
        lon: ArrayLike | None = None,
        lat: ArrayLike | None = None,
    ) -> xr.Dataset:
        """mean, sd, lower and upper of a new observation, over (time, field, lat, lon).

        With `lon` and `lat`, it is over (time, field, point) at those locations instead. The
        interval is that of a normal distribution with the predictive mean and sd.
        """
        asked = self.fields if fields is None else fields
        is_one = isinstance(asked, str) or not isinstance(asked, Iterable)
        names: list[Any] = [asked] if is_one else list(asked)
        sites = self._sites(lon, lat)
        if not names:
            raise InputError(f"fields names no field. Choose from {self.fields}.")
        everywhere = np.ones((len(self.observed), len(sites.lat)), bool)
        with within_memory("Ask for fewer fields or locations at once."):
            moments = [self.predictor(name).moments(sites.points, everywhere) for name in names]
            mean, sd = np.stack([part.reshape(2, *everywhere.shape) for part in moments], axis=2)
            parts = describe_normal(mean, sd, probability)
            return self._prediction(parts, sites, time=self.observed.time.values, field=names)

    def forecast(
        self,
        months: int = 12,
        probability: float = 0.95,
        *,
        lon: ArrayLike | None = None,
        lat: ArrayLike | None = None,
        seed: int = 0,
        covariates: xr.Dataset | None = None,
    ) -> xr.Dataset:
        """As `predict`, for the months after the data, from simulated paths of the states.

        If the fit has covariates and their future values are not given, it says what it assumed.
        """
        months = whole_number("months", months, 1, MAX_MONTHS_AHEAD)
        rng, sites = np.random.default_rng(whole_number("seed", seed, 0)), self._sites(lon, lat)
        if covariates is not None:
            require_covariates(self.covariates)
        future = first_days(self.data.months[-1] + 1 + np.arange(months))
        with within_memory("Ask for fewer months or locations at once."):
            ahead = Horizon(months, sites.points, probability, covariates)
            parts = self.model.family.forecast(self, ahead, rng)
            result = self._prediction(parts, sites, time=future, field=self.fields)
        if self.covariates and covariates is None:
            result.attrs["assumed"] = forecast_assumption(self.covariates)
        return result

    def patterns(self, months: int = 6) -> xr.Dataset:
        """The weather's patterns that forecasts carry forward, in the fields' units.

        shapes       over (pattern, field, lat, lon), at one sd. Their signs mean nothing
        start, end   the anomaly that grows most in `months`, at one sd, and what it becomes
        growth       by what factor; under 1, everything fades
        trust        from 0 to 1, how far forecasts follow what is foreseen for each pattern
        """
        months = whole_number("months", months, 1, MAX_MONTHS_AHEAD)
        return self.data.with_synthetic_flag(
            self._optional("patterns", "learns no patterns")(self, months)
        )

    def predictive_draws(self, field: str, where: xr.DataArray, seed: int = 0) -> np.ndarray:
        """(values, kept draws) new observations of `field` where the mask is True.

        Each column is one joint draw, so a sum down the columns has the right spread.
        Values come in the order of `where.values[where.values]` over (time, lat, lon).
        """
        values = self.observed.isel(field=self._index(field), drop=True)
        chosen = aligned_mask(where, values).values.reshape(len(values), -1)
        if not chosen.any():
            raise InputError("The mask selects no value. Widen or move it.")
        rng = np.random.default_rng(whole_number("seed", seed, 0))
        return self.predictor(field).draws(self.data.sites.points, chosen, rng)

    def predictor(self, field: str) -> Predictor:
        """One field's predictive distribution on arrays, as its model's kind of `Predictor`."""
        return self.predictors[self._index(field)]

    @cached_property
    def predictors(self) -> list[Predictor]:
        """Every field's. They are made once, because each remembers its costly matrices."""
        if "alpha" not in self.states:
            raise InputError("This fit kept no states. To predict, fit with keep_states above 0.")
        return [self.model.family.predictor(self, index) for index in range(len(self.fields))]

    def save(self, path: str | os.PathLike) -> None:
        """Write one netCDF-4 file, which `stdm.load` and ArviZ both open."""
        fit_file.write(path, vars(self))

    def _optional(self, method: str, lack: str) -> Callable[..., xr.Dataset]:
        """The family's method behind one of this class's that only some models can answer."""
        if not hasattr(self.model.family, method):
            raise InputError(f"This model {lack}. Fit stdm.Model.climate().")
        return getattr(self.model.family, method)

    def _index(self, name: str) -> int:
        require_field(self.observed.to_dataset("field"), name)
        return self.fields.index(name)

    def _sites(self, lon: ArrayLike | None, lat: ArrayLike | None) -> Sites:
        if lon is None and lat is None:
            return self.data.sites
        if lon is None or lat is None or numbers("lon", lon).size == 0:
            raise InputError("Give both lon and lat, with one of each for every location.")
        if len(unit_vectors(lon, lat)) > MAX_POINTS:
            raise InputError(f"At most {MAX_POINTS:,} locations at once. Ask in several batches.")
        sites = Sites.at(np.ravel(lon).astype(float), np.ravel(lat).astype(float))
        is_zonal = list(self.data.sites.sizes) == ["lat"]  # and so the same at every longitude
        return dataclasses.replace(sites, lon=0 * sites.lon) if is_zonal else sites

    def _prediction(self, parts: np.ndarray, sites: Sites, **leading: Any) -> xr.Dataset:
        parts[..., ~self.model.covers(*sites.points)] = np.nan
        return self.data.with_synthetic_flag(
            named_statistics(sites.labelled(part, **leading) for part in parts)
        )


def load(path: str | os.PathLike) -> Fit:
    """Open a fit that `Fit.save` wrote."""
    return Fit(**fit_file.read(path))
