"""Connects the climate model to `stdm.fit`, `stdm.Fit` and `stdm.simulate`.

`stdm.models.interface.Family` says what each method must do. In shapes, T counts months, M fields
and N sites.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from stdm.data.codes import warn_of_codes
from stdm.data.covariates import scaling
from stdm.data.regions import Points
from stdm.data.seasons import MIN_YEARS
from stdm.data.sites import SiteData
from stdm.errors import InputError, finite_number, warn
from stdm.models.interface import Cost, Family, Fitted, Horizon, Workload
from stdm.models.model import Model
from stdm.models.priors import Priors
from stdm.models.sampler import Sampler
from stdm.models.summaries import describe_normal
from stdm.toolkit import site_limits
from stdm.toolkit.climate.background import estimate_background, visible_basis
from stdm.toolkit.climate.climatology import design_matrix
from stdm.toolkit.climate.forecasting import forecast
from stdm.toolkit.climate.predictor import ClimatePredictor, backgrounds_as_dataset
from stdm.toolkit.climate.sampler import problem, terms
from stdm.toolkit.climate.sampler.gibbs import ClimateSampler
from stdm.toolkit.climate.sampler.monthly_summaries import gls_summaries
from stdm.toolkit.climate.settings import ClimateModel
from stdm.toolkit.climate.transition import ClimateTransition, offsets
from stdm.toolkit.climate.weather import DEFAULT_WEIGHTS, Weather
from stdm.toolkit.filling.bounds import keep_floors

# Warn if more than this share of a field's missing values lie in calendar months in which their
# cell is never observed.
UNSEEN_SHARE = 0.01
TREND_CORRELATION = 0.98  # a covariate more correlated with time than this counts as a trend


class Climate(Family):
    """How the climate model is checked, fitted, forecast and simulated."""

    model: ClimateModel
    settings_type = ClimateModel
    needs_anomalies = False
    takes_covariates = True

    def preset(self) -> tuple[str, Model]:
        return "Climate model", Model.climate()

    def dims(self, data: SiteData) -> dict[str, tuple[str, ...]]:
        dims: dict[str, tuple[str, ...]] = {
            "A": ("target", "source", "basis"),
            "tau2": ("field", "layer"),
            "sigma2": ("field",),
            "Q": ("field", "basis", "other_basis"),
            "step": ("field",),
        }
        if self.model.transport:
            dims["transport"] = "field", "offset", "basis"
        if self.model.lags > 1:
            dims["A_earlier"] = "lag", "target", "source", "basis"
        if data.covariates:
            dims["forcing"] = "field", "covariate", "basis"
        return dims

    def coords(self, data: SiteData) -> dict[str, Any]:
        optional: dict[str, list] = {
            "offset": offsets(self.model.transport),
            "lag": list(range(2, self.model.lags + 1)),
            "covariate": list(data.covariates),
        }
        return super().coords(data) | {dim: labels for dim, labels in optional.items() if labels}

    def cost(self, data: SiteData, priors: Priors, workload: Workload) -> Cost:
        """Refuse what cannot be fitted, and estimate the seconds of a sweep and the peak bytes."""
        priors.require_numbers("Model.climate()")
        if (priors.m0, priors.C0) != (Priors.m0, Priors.C0):
            raise InputError(
                "Model.climate() estimates each latitude's level, and starts its layer in step "
                "with Q, so it has no use for m0 and C0. Leave them out of the priors."
            )
        memory_to_fill = workload.bytes_available if workload.will_predict else np.inf
        site_limits.require_few_sites(data, memory_to_fill)
        observed = ~np.isnan(data.y)
        for field, name in enumerate(data.fields):
            _check_record(name, observed[:, field])
            warn_of_codes(name, data.y[:, field])
        if self.model.trend:
            _warn_of_trends(data.covariates)
        n_months, n_fields, _ = observed.shape
        n_cells, n_maps = int(observed.any(axis=0).sum(axis=1).max()), n_months * n_fields
        # About how many (K, K) matrices the sampler holds, in this process and in its workers.
        n_blocks = (3 + workload.jobs) * (25 * n_maps + 170 * n_fields)
        n_blocks += 510 * workload.jobs * n_fields**2
        bytes_needed = {  # by what the user could change in order to need fewer
            "use a coarser grid": 48 * n_cells * (n_cells + n_maps),
            "fit fewer fields or years": 8 * n_blocks * self.model.size**2,
        }
        return Cost(n_fields * max(0.02, 2e-4 * n_months), bytes_needed)

    def prepare(
        self, data: SiteData, priors: Priors, workload: Workload
    ) -> tuple[Sampler, xr.Dataset]:
        """Estimate each field's background, and build the sampler of the zonal layer from it."""
        n_months = len(data.y)
        X = design_matrix(np.arange(-1, n_months), n_months, self.model.trend)
        backgrounds, summaries = [], []
        for name, y in zip(data.fields, data.y.swapaxes(0, 1), strict=True):
            background = estimate_background(name, y, data.sites, self.model)
            phi = visible_basis(self.model, background.weather.cells)
            summaries.append(gls_summaries(background.anomalies(y, X[1:]), phi, background.weather))
            backgrounds.append(background)
        covariates = scaling(data.covariates).standardised(data.covariates, n_months)
        zonal = problem.build_zonal_problem(summaries, X, covariates, self.model, priors)
        return ClimateSampler(zonal), backgrounds_as_dataset(backgrounds)

    def finish(self, fit: Fitted, draws: dict[str, np.ndarray]) -> None:
        """Store beta with the states, and convert from the sampler's units to the fields' own."""
        posterior, states, unit = fit.posterior, fit.states, fit.noise.unit
        dims = ("field", "regressor", "basis")
        states["beta_mean"] = dims, draws["beta"].mean(axis=(0, 1))
        if "alpha" in states:
            beta = draws["beta"][:, states.draw.values].astype(np.float32)
            states["beta"] = ("chain", "draw", *dims), beta
        for name, values in states.items():
            values *= unit ** (2 if name == "alpha_covariance" else 1)
        ratio = unit.rename(field="target") / unit.rename(field="source")
        per_index = unit / xr.DataArray(scaling(fit.data.covariates).sd, dims="covariate")
        factors = {"A": ratio, "A_earlier": ratio, "tau2": unit**2, "Q": unit**2}
        for name, factor in (factors | {"forcing": per_index}).items():
            if name in posterior:
                posterior[name] *= factor

    def estimated(self, fields: Sequence[str]) -> dict[str, xr.DataArray]:
        free = super().estimated(fields)["A"]
        lower = xr.DataArray(np.tri(self.model.size, dtype=bool), dims=("basis", "other_basis"))
        # Q is symmetric, so only its lower triangle counts. A fixed A has no step to estimate.
        return {"A": free, "A_earlier": free, "Q": lower, "step": free.any()}

    def units(self, fit: Fitted) -> np.ndarray:
        """Return the scale factor (M,) that each field was divided by: the sd of its anomalies."""
        return fit.noise.unit.values

    def transition_variances(self, priors: Priors, fields: Sequence[str]) -> np.ndarray:
        # The own terms' step is log-normal, and this is the root of its mean square.
        step = problem.OWN_STEP_SHARE * self.model.transition_step * np.exp(problem.LOG_STEP_SD**2)
        persistence = replace(self.model, transition_step=step).transition_variance(priors.lam)
        cross = self.model.transition_variance(terms.CROSS_VARIANCE_SHARE * priors.lam)
        return np.where(np.eye(len(fields)), persistence, cross)

    def predictor(self, fit: Fitted, field: int) -> ClimatePredictor:
        return ClimatePredictor(self.model, fit, field)

    def transition(self, parameters: Mapping[str, np.ndarray]) -> ClimateTransition:
        return ClimateTransition.of(self.model, parameters)

    def forecast(self, fit: Fitted, ahead: Horizon, rng: np.random.Generator) -> np.ndarray:
        mean, sd = forecast.climate_forecast(self.model, fit, ahead, rng)
        return keep_floors(describe_normal(mean, sd, ahead.probability), fit.data)

    def covariate_effects(self, fit: Fitted, months: int, probability: float) -> xr.Dataset:
        """Summarise the change in each zonal mean after an index has been 1 higher for `months`."""
        return forecast.covariate_response(self.model, fit, months, probability)

    def patterns(self, fit: Fitted, months: int) -> xr.Dataset:
        """Map the weather's leading patterns, and the anomaly that grows most in `months`."""
        return forecast.pattern_maps(fit, months)

    def simulated_terms(self, n_fields: int) -> dict[str, tuple[int, ...]]:
        shapes = {
            "transport": (n_fields, 2 * self.model.transport, self.model.size),
            "A_earlier": (self.model.lags - 1, n_fields, n_fields, self.model.size),
        }
        return {name: shape for name, shape in shapes.items() if all(shape)}

    def simulated_noise(
        self, points: Points, shape: tuple[int, int], rng: np.random.Generator, **settings: float
    ) -> np.ndarray:
        """Draw weather (T, M, N) that is smooth in space, with the autocorrelation `memory`.

        That setting defaults to 0.5, or to 0 if the model's own `memory` is False.
        """
        rho = finite_number("memory", settings.get("memory", 0.5 * self.model.memory), -1, 1)
        if len(points[0]) > (limit := site_limits.MAX_CELLS):
            raise InputError(f"Weather takes at most {limit} cells. Simulate 48 x 96 or coarser.")
        scale = np.ones((12, len(points[0])))
        weather = Weather(points, scale, rho, DEFAULT_WEIGHTS * (1 - rho**2))
        return np.stack([weather.draw(shape[0], rng) for _ in range(shape[1])], axis=1)


def _warn_of_trends(covariates: xr.Dataset) -> None:
    """Warn of each covariate that is confounded with the climatology's trend."""
    for name, index in covariates.items():
        if abs(np.corrcoef(index, np.arange(len(index)))[0, 1]) > TREND_CORRELATION:
            warn(
                f"The covariate {name!r} is nearly a straight line, and the climatology already "
                "has one. To credit the trend to the covariate, use Model.climate(trend=False)."
            )


def _check_record(name: str, observed: np.ndarray) -> None:
    """Refuse a record too short for a climatology, and warn of calendar months that cells lack.

    `observed` (T, N) is True at one field's observed values.
    """
    observed = observed[:, observed.any(axis=0)]
    calendar_months = [observed[month::12] for month in range(12)]  # each (years, cells)
    n_years = max(month.any(axis=1).sum() for month in calendar_months)
    if len(observed) < 12 * MIN_YEARS or n_years < MIN_YEARS:
        raise InputError(
            f"Model.climate() estimates a climatology, which needs at least {MIN_YEARS} years, and "
            f"{name!r} has data in {observed.any(axis=1).sum()} months. Give a longer record."
        )
    # The number of values in calendar months that their cell never observes.
    count = sum((~month.any(axis=0)).sum() * len(month) for month in calendar_months)
    if count > UNSEEN_SHARE * (~observed).sum():
        warn(
            f"{count} missing values of {name!r} lie in a calendar month that their cell never "
            "observes. Their climatology is a guess from other months and cells, so trust them "
            "and their intervals less."
        )
