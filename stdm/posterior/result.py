"""A finished fit, and what can be asked of it."""

import dataclasses
import os
import warnings
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from stdm.data.layout import cell_locations, provenance, require_field
from stdm.data.masks import aligned_mask
from stdm.data.months import first_days, month_numbers
from stdm.errors import ConvergenceWarning, InputError, numbers, whole_number
from stdm.model import Model, Priors
from stdm.model.basis import unit_vectors
from stdm.model.noise import Noise, Points
from stdm.posterior import diagnostics, dynamics, storage
from stdm.posterior.climate import ClimatePredictor, climate_predictors
from stdm.posterior.dynamics import pooled
from stdm.posterior.forecast import climate_forecast, forecast_summaries
from stdm.posterior.outlook import assumption, future_anomalies
from stdm.posterior.prediction import FieldPredictor, normal_interval
from stdm.posterior.projection import (
    STATISTICS,
    describe,
    map_summary,
    named_statistics,
    summarise_draws,
)
from stdm.posterior.response import covariate_response, pulse_response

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
        return self.observed.field.values.tolist()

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
        return self._marked(summarise_draws(self.posterior.A, probability))

    def transition_map(self, probability: float = 0.95) -> xr.Dataset:
        """The same over (target, source, lat, lon), and `layer` if there are several.

        Each draw is projected before quantiles are taken.
        """
        return self._marked(map_summary(self.posterior.A, self.model, self.observed, probability))

    def stability(self) -> xr.Dataset:
        """Whether disturbances die away, which they do where the spectral radius is below 1.

        Gives the probability that this holds everywhere, and at each basis function.
        """
        radius = dynamics.growth_by_basis(self.posterior).assign_attrs(provenance(self.observed))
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
        self._field(source)
        months = whole_number("months", months, 1, MAX_MONTHS_AHEAD)
        response = pulse_response(
            self.posterior, self.model, self.observed, source, months, lat, probability
        )
        return self._marked(response)

    def covariate_effects(self, months: int = 1, probability: float = 0.95) -> xr.Dataset:
        """Zonal-mean changes (covariate, field, lat) after an index is 1 higher for `months`.

        As with a regression's coefficient, the other fields and indices are held fixed.
        """
        if not self.covariates:
            raise InputError("This fit has no covariates. Give them to stdm.fit.")
        months = whole_number("months", months, 1, MAX_MONTHS_AHEAD)
        effects = covariate_response(self.posterior, self.model, self.observed, months, probability)
        return self._marked(effects)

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
        points = self._points(lon, lat)
        if not names:
            raise InputError(f"fields names no field. Choose from {self.fields}.")
        everywhere = np.ones((len(self.observed), len(points[0])), bool)
        moments = [self.predictor(name).moments(points, everywhere) for name in names]
        mean, sd = np.stack([own.reshape(2, *everywhere.shape) for own in moments], axis=2)
        parts = [mean, sd, *normal_interval(mean, sd, probability)]
        return self._prediction(parts, self.observed.time.values, names, points, lon is None)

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
        future = month_numbers(self.observed.time)[-1] + 1 + np.arange(months)
        rng, points = np.random.default_rng(whole_number("seed", seed, 0)), self._points(lon, lat)
        predictors: list[Any] = [self.predictor(name) for name in self.fields]
        arguments = self.posterior, self.states.alpha, predictors, points, months, probability, rng
        if self.covariates or covariates is not None:
            indices = future_anomalies(self.covariates, covariates, future, rng)
            parts = climate_forecast(*arguments, indices)
        elif self.model.is_climate:
            parts = climate_forecast(*arguments)
        else:
            parts = forecast_summaries(*arguments)
        result = self._prediction(list(parts), first_days(future), self.fields, points, lon is None)
        if self.covariates and covariates is None:
            result.attrs["assumed"] = assumption(self.covariates)
        return result

    def predictive_draws(self, field: str, where: xr.DataArray, seed: int = 0) -> np.ndarray:
        """(values, kept draws) new observations of `field` where the mask is True.

        Values come in the order of `where.values[where.values]` over (time, lat, lon).
        """
        chosen = aligned_mask(where, self._field(field)).values.reshape(len(self.observed), -1)
        if not chosen.any():
            raise InputError("The mask selects no value. Widen or move it.")
        rng = np.random.default_rng(whole_number("seed", seed, 0))
        return self.predictor(field).draws(cell_locations(self.observed), chosen, rng)

    def predictor(self, field: str) -> FieldPredictor | ClimatePredictor:
        """One field's predictive distribution, as arrays."""
        y, cells = self._field(field), cell_locations(self.observed)
        if "alpha" not in self.states:
            raise InputError("This fit kept no states. To predict, fit with keep_states above 0.")
        if self.model.is_climate:
            return self._climate_predictors[field]
        states, sigma2 = self.states.sel(field=field), self.posterior.sigma2.sel(field=field)
        covariance = states.get("alpha_covariance")
        return FieldPredictor(
            model=self.model,
            y=y.values.reshape(len(y), -1),
            cells=cells,
            noise=self._noises.get(field),
            state_mean=states.alpha_mean.values,
            state_covariance=None if covariance is None else covariance.values,
            state_draws=pooled(states.alpha),
            sigma2_mean=pooled(sigma2).mean(axis=0),
            sigma2_draws=pooled(sigma2.sel(draw=states.draw)),
        )

    def save(self, path: str | os.PathLike) -> None:
        """Write one netCDF-4 file, which `stdm.load` and ArviZ both open."""
        storage.write(path, vars(self))

    @cached_property
    def _noises(self) -> dict[str, Noise]:
        """Made once, because each remembers its costly matrices."""
        if not self.noise:
            return {}
        cells = cell_locations(self.observed)
        squares, weights = self.noise["squares"].values, self.noise["weights"].values
        return {name: Noise(cells, squares[n], weights[n]) for n, name in enumerate(self.fields)}

    @cached_property
    def _climate_predictors(self) -> dict[str, ClimatePredictor]:
        """Made once, because each remembers its filled record."""
        return climate_predictors(self.model, self.observed, self.states, self.noise)

    def _field(self, name: str) -> xr.DataArray:
        return require_field(self.observed.to_dataset("field"), name)

    def _points(self, lon: ArrayLike | None, lat: ArrayLike | None) -> Points:
        if lon is None and lat is None:
            return cell_locations(self.observed)
        if lon is None or lat is None or numbers("lon", lon).size == 0:
            raise InputError("Give both lon and lat, with one of each for every location.")
        if len(unit_vectors(lon, lat)) > MAX_POINTS:
            raise InputError(f"At most {MAX_POINTS:,} locations at once. Ask in several batches.")
        return np.ravel(lon).astype(float), np.ravel(lat).astype(float)

    def _prediction(
        self, parts: list[np.ndarray], time: Any, fields: Any, points: Points, on_grid: bool
    ) -> xr.Dataset:
        coords = {"time": time, "field": list(fields)}
        if not on_grid:
            space = {"point": len(points[0])}
            coords |= {"lon": ("point", points[0]), "lat": ("point", points[1])}
        else:
            space = {dim: self.observed.sizes[dim] for dim in ("lat", "lon")}
            coords |= {dim: self.observed[dim].values for dim in space}
        covered = np.where(self.model.covers(*points), 1, np.nan)
        shaped = [
            (covered * values).reshape(*values.shape[:2], *space.values()) for values in parts
        ]
        return self._marked(named_statistics(shaped, ("time", "field", *space), coords))

    def _marked(self, result: xr.Dataset) -> xr.Dataset:
        """Results from synthetic data say so, and so do the figures made from them."""
        for part in (result, *result.data_vars.values()):
            part.attrs |= provenance(self.observed)
        return result


def load(path: str | os.PathLike) -> Fit:
    """Open a fit that `Fit.save` wrote."""
    return Fit(**storage.read(path))
