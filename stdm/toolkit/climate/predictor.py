"""Predictions from a fit of the climate model, and how the fit keeps what they need."""

import warnings
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import xarray as xr

from stdm.data.covariates import scaling
from stdm.data.distances import nearest
from stdm.data.regions import Points, rings
from stdm.data.sites import Sites
from stdm.models.interface import Fitted, Predictor, without_unused_points
from stdm.models.summaries import pooled
from stdm.toolkit.climate.background import Background, visible_basis
from stdm.toolkit.climate.climatology import Climatology, design_matrix
from stdm.toolkit.climate.filling import members
from stdm.toolkit.climate.filling.calibration import Calibrated, calibrate
from stdm.toolkit.climate.filling.reconstruction import Reconstruction, keep_constants, reconstruct
from stdm.toolkit.climate.filling.rehearsal import further_gaps, rehearse
from stdm.toolkit.climate.forecasting.patterns import Patterns
from stdm.toolkit.climate.settings import ClimateModel
from stdm.toolkit.climate.weather import Weather
from stdm.toolkit.interpolation import Interpolation

# How many draws of the layer measure its share of the variance. That leaves 7% of noise in its sd.
SPREAD_DRAWS = 100
# The variances of the layer and the weather, over that of their sum. It is about 1 in a sound fit.
MAX_CANCELLING = 1.4


class ClimatePredictor(Predictor):
    """One field, in its own units. At an observed cell it gives the value observed, with sd 0."""

    def __init__(
        self,
        model: ClimateModel,
        fit: Fitted,
        field: int,
        group: Sequence["ClimatePredictor"] | None = None,
    ) -> None:
        states = fit.states.isel(field=field)
        self.model, self.fit, self.field, self.cells = model, fit, field, fit.data.sites.points
        self._group = group  # the fields that help to fill each other, if not just the fit's
        self.y = fit.data.y[:, field]  # (T, all cells)
        self.background = _stored_background(fit.noise.isel(field=field), fit.data.sites)
        self.state_mean = states.alpha_mean.values  # (T, K), over all draws
        self.state_draws = pooled(states.alpha)
        self.beta_mean = states.beta_mean.values  # (P, K)
        self.beta_draws = pooled(states.beta)  # (S, P, K)

    def moments(self, points: Points, chosen: np.ndarray) -> np.ndarray:
        """(2, values) mean and sd at the True entries of `chosen` (T, points)."""
        points, chosen = without_unused_points(points, chosen)
        return self._at(self.filled.mean, self.filled.sd, points)[:, chosen]

    def standard_errors(
        self, points: Points, chosen: np.ndarray, size: int, rng: np.random.Generator
    ) -> np.ndarray:
        """(values, size) joint draws of the errors there, each over its sd."""
        (points, chosen), seen = without_unused_points(points, chosen), self.record.seen
        apart, cell = self._cells_at(points)
        errors, (month, point) = np.zeros((chosen.sum(), size)), np.nonzero(chosen)
        if (in_gap := ~seen[month, cell[point]] & ~apart[point]).any():
            drawn = members.calibrated_errors(self.record, self.rehearsal, self.filled, size, rng)
            row = (~seen).cumsum().reshape(seen.shape) - 1
            errors[in_gap] = drawn[row[month, cell[point]][in_gap]]
        if apart.any():
            elsewhere = self._interpolation(self.filled.mean, points, apart)
            drawn = elsewhere.standard_errors(self.record.weather.rho, size, rng)
            errors[apart[point]] = drawn[chosen[:, apart]]
        return errors

    def draws(
        self, points: Points, chosen: np.ndarray, rng: np.random.Generator, size: int | None = None
    ) -> np.ndarray:
        mean, sd = self.moments(points, chosen)[:, :, None]
        return mean + sd * self.standard_errors(points, chosen, size or len(self.state_draws), rng)

    def forecast(self, points: Points, mean: np.ndarray, paths: np.ndarray) -> np.ndarray:
        """(2, months, points), given the future states' mean and a path for each `spread_draws`."""
        self.note_a_coarse_layer()
        states = np.concatenate([self.state_mean, mean])
        draws = np.concatenate([self.state_draws[self.spread_draws], paths], axis=1)
        found = self._reconstruct(states, draws, self.beta_draws[self.spread_draws])
        scales, weather = found.weather.scales(len(states)), found.weather
        latest = [field.record.u[-1:] for field in self.fit.predictors]
        for lead, month in enumerate(range(len(self.y), len(states)), start=1):
            found.mean[month] += scales[month] * self.patterns.news(latest, lead)[self.field][0]
            fading = scales[month] ** 2 * weather.variance * (1 - weather.rho ** (2 * lead))
            removed = fading * (1 - self.patterns.variance_factor(self.field, lead))
            found.sd[month] = np.sqrt(np.maximum(found.sd[month] ** 2, fading) - removed)
        mean = keep_constants(found.mean, self.background.scaled(self.y), weather.scale)
        return self._at(mean, found.sd, points)[:, len(self.y) :]

    @cached_property
    def patterns(self) -> Patterns:
        """All the fields share the first one's."""
        if self.field:
            return self.fit.predictors[0].patterns
        return Patterns([field.record for field in self.fit.predictors], self.model.memory)

    def note_a_coarse_layer(self) -> None:
        """A layer that cannot follow the field grows large, and the weather then cancels it.

        That is harmless in the record. In a forecast, the two fade at different rates.
        """
        layer = self.state_mean @ self.phi.T
        weather = self.record.weather.scales(len(layer)) * self.record.u
        if (layer**2 + weather**2).sum() > MAX_CANCELLING * ((layer + weather) ** 2).sum():
            warnings.warn(
                f"The layer of {self.model.size} bands is too coarse for "
                f"{self.fit.data.fields[self.field]!r}, so its forecasts may be worse than "
                "climatology. Raise bands, and fit again.",
                stacklevel=2,
            )

    def in_own_units(self, u: np.ndarray) -> np.ndarray:
        """(n, all cells) from maps (n, N) of the weather, at its mean scale."""
        typical = self.background.unit * self.record.weather.scale.mean(axis=0)
        apart, cell = self._cells_at(self.cells)
        return np.where(apart, np.nan, (typical * u)[:, cell])

    def residuals(self) -> np.ndarray:
        """(T, all cells) the weather, in its own standard deviations."""
        weather, result = self.record.weather, np.full(self.y.shape, np.nan)
        values = self.background.scaled(self.y) - self._signal(self.state_mean, self.beta_mean)
        sd = weather.scales(len(self.y)) * np.sqrt(weather.variance)
        result[:, self.background.used] = values / sd
        return result

    def replicate(self, draw: int, rng: np.random.Generator) -> np.ndarray:
        """(T, all cells) from one kept draw of the layer, with fresh weather and the same gaps."""
        used, centre, unit, *_ = self.background
        values = self._signal(self.state_draws[draw], self.beta_draws[draw])
        result = 0 * self.y
        result[:, used] += centre + unit * (values + self.record.weather.draw(len(self.y), rng))
        return result

    @cached_property
    def record(self) -> Reconstruction:
        """The field filled alone, with the intervals that the model promises."""
        kept = np.unique(self.spread_draws)
        return self._reconstruct(self.state_mean, self.state_draws[kept], self.beta_draws[kept])

    @cached_property
    def rehearsal(self) -> Reconstruction:
        """The same with further gaps, where the truth is known."""
        y, given = self.background.scaled(self.y), self.fit.data.covariates
        if not (further := further_gaps(~np.isnan(y))).any():
            return self.record
        covariates = scaling(given).applied(given, len(y))
        fewer, draws = np.where(further, np.nan, y), len(self.state_draws)
        return rehearse(fewer, self.background, covariates, self.model, self.fit.priors, draws)

    @cached_property
    def filled(self) -> Calibrated:
        """The field filled with the others' help, with intervals that the rehearsal bore out."""
        has_gaps = np.isnan(self.background.scaled(self.y)).any()
        others = [field for field in self._group or self.fit.predictors if field is not self]
        fields = [self, *others] if has_gaps else [self]
        return calibrate([field.record for field in fields], [field.rehearsal for field in fields])

    @property
    def is_zonal(self) -> bool:
        """Its cells lie on one meridian, and stand for every other."""
        return "lat" in self.fit.data.sites.sizes and not np.ptp(self.background.weather.cells[0])

    @property
    def gain(self) -> float:
        return self.filled.gain

    @property
    def spread_draws(self) -> np.ndarray:
        return np.arange(SPREAD_DRAWS) * len(self.state_draws) // SPREAD_DRAWS

    @cached_property
    def phi(self) -> np.ndarray:
        """From weights in the field's units to values in the background's."""
        return visible_basis(self.model, self.background.weather.cells) / self.background.unit

    def design_matrix(self, n_months: int, first: int = 0) -> np.ndarray:
        return design_matrix(np.arange(first, n_months), len(self.y), self.model.trend)

    def _signal(self, states: np.ndarray, beta: np.ndarray) -> np.ndarray:
        return self.record.usual + (states + self.design_matrix(len(self.y)) @ beta) @ self.phi.T

    def _reconstruct(
        self, states: np.ndarray, draws: np.ndarray, beta_draws: np.ndarray
    ) -> Reconstruction:
        X = self.design_matrix(len(states))
        return reconstruct(
            self.background.scaled(self.y),
            self.background,
            X,
            self.phi,
            states + X @ self.beta_mean,
            draws + X @ beta_draws,
            self.model.learned_share,
        )

    def _placed(self, points: Points) -> Points:
        meridian = np.full(len(points[0]), self.background.weather.cells[0][0])
        return (meridian, points[1]) if self.is_zonal else points

    def _cells_at(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """Which points lie apart from all observed cells, and each point's nearest cell."""
        distance, cell = nearest(self._placed(points), self.background.weather.cells)
        return distance > 1e-6, cell

    def _interpolation(self, mean: np.ndarray, points: Points, apart: np.ndarray) -> Interpolation:
        """Such a place has no climatology, so the whole field is kriged, not its anomalies."""
        elsewhere = self._placed((points[0][apart], points[1][apart]))
        return Interpolation(mean, self.background.weather.cells, elsewhere)

    def _at(self, mean: np.ndarray, sd: np.ndarray, points: Points) -> np.ndarray:
        """(2, months, points) in the field's units."""
        apart, cell = self._cells_at(points)
        result = np.array([mean, sd])[:, :, cell]
        if apart.any():
            result[:, :, apart] = self._interpolation(mean, points, apart).moments(sd)
        result *= self.background.unit
        result[0] += self.background.centre
        return result


def predictors_with_help(
    model: ClimateModel, fit: Fitted, helpers: Sequence[ClimatePredictor]
) -> list[ClimatePredictor]:
    """New predictors of a fit's fields, whose fills also draw on fields of other fits."""
    group: list[ClimatePredictor] = []
    predictors = [
        ClimatePredictor(model, fit, field, group) for field in range(fit.data.y.shape[1])
    ]
    group += [*predictors, *helpers]
    return predictors


def joint_draws(
    predictors: Sequence[ClimatePredictor], chosen: np.ndarray, size: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """For each field, (values, size) at the True entries of `chosen` (T, M, N)."""
    layout = predictors[0].fit.data.sites
    sites, asked = layout.points, list(zip(predictors, chosen.swapaxes(0, 1), strict=True))
    errors = [
        field.standard_errors(sites, where, size, rng) if where.any() else np.empty((0, size))
        for field, where in asked
    ]
    # Mixing would make a zonal mean on a grid differ from one longitude to the next.
    mixed = chosen & [[not (field.is_zonal and layout.is_grid)] for field in predictors]
    if (mixed.sum(axis=1) > 1).any():
        used = [field.background.used for field in predictors]
        members.couple(errors, mixed, [field.record for field in predictors], used, sites)
    for drawn, (field, where) in zip(errors, asked, strict=True):
        if where.any():
            mean, sd = field.moments(sites, where)[:, :, None]
            drawn *= sd
            drawn += mean
    return errors


def backgrounds_as_dataset(backgrounds: Sequence[Background]) -> xr.Dataset:
    """On all the sites, with NaN at those that are never observed."""

    def spread(values: np.ndarray, used: np.ndarray) -> np.ndarray:
        whole = np.full((len(values), len(used)), np.nan)
        whole[:, used] = values
        return whole

    fields = [
        xr.Dataset(
            {
                "centre": centre,
                "unit": unit,
                "climatology": (("regressor", "cell"), spread(climatology.coefficients, used)),
                "climatology_prior": ("regressor", climatology.prior),
                "scale": (("season", "cell"), spread(weather.scale, used)),
                "rho": weather.rho,
                "weights": ("kernel", weather.kernel_weights),
            }
        )
        for used, centre, unit, climatology, weather, _ in backgrounds
    ]
    return xr.concat(fields, "field")


def _stored_background(noise: xr.Dataset, sites: Sites) -> Background:
    """From one field's part of that."""
    stored = {name: part.values for name, part in noise.items()}
    used = ~np.isnan(stored["scale"][0])
    cells = sites.points[0][used], sites.points[1][used]
    return Background(
        used,
        float(stored["centre"]),
        float(stored["unit"]),
        Climatology(stored["climatology"][:, used], stored["climatology_prior"]),
        Weather(cells, stored["scale"][:, used], float(stored["rho"]), stored["weights"]),
        rings(*cells, sites.is_grid),
    )
