"""Predictions from a fit of the climate model, and the storage of each field's background in a fit.

T counts months, M fields, K basis functions, P the climatology's regressors, and S kept draws. N
counts the cells at which a field is ever observed, which may be fewer than all the fit's sites.
Work is done on the scaled field of `background.py`, and results are in the field's own units.
`chosen` (T, points) is True at the values that are wanted, and results list them month by month.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import xarray as xr

from stdm.data.regions import Points, nearest, rings
from stdm.data.sites import Sites
from stdm.errors import warn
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

# How many draws of the layer measure its part of the variance. They leave 7% of noise in its sd.
SPREAD_DRAWS = 100
# Warn if the layer's and the weather's sums of squares add up to more than this many times that of
# their sum, for then they cancel each other. The ratio is about 1 in a sound fit.
MAX_CANCELLING = 1.4


class ClimatePredictor(Predictor):
    """The predictive distribution of one field. An observed value is returned as it is, with sd 0.

    `group` holds the predictors whose fields help to fill each other. The default is the fit's.
    """

    def __init__(
        self, model: ClimateModel, fit: Fitted, field: int, group: Sequence["ClimatePredictor"] = ()
    ) -> None:
        states, sites = fit.states.isel(field=field), fit.data.sites
        self.model, self.fit, self.field, self.cells = model, fit, field, sites.points
        self._group, self.name = group, fit.data.fields[field]
        self.y = fit.data.y[:, field]  # (T, all sites)
        self.background = _stored_background(fit.noise.isel(field=field), sites)
        self.state_mean = states.alpha_mean.values  # (T, K), over all draws
        self.state_draws = pooled(states.alpha)  # (S, T, K)
        self.beta_mean = states.beta_mean.values  # (P, K)
        self.beta_draws = pooled(states.beta)  # (S, P, K)
        # The indices of SPREAD_DRAWS evenly spaced draws, with repeats if there are fewer.
        self.spread_draws = np.arange(SPREAD_DRAWS) * len(self.state_draws) // SPREAD_DRAWS
        # Whether the field is zonal, so that cells on one meridian stand for all longitudes.
        self.is_zonal = "lat" in sites.sizes and not np.ptp(self.background.weather.cells[0])

    def moments(self, points: Points, chosen: np.ndarray) -> np.ndarray:
        """Return the mean and sd (2, values) of the `chosen` values."""
        points, chosen = without_unused_points(points, chosen)
        return self._at_points(self.filled.mean, self.filled.sd, points)[:, chosen]

    def standardised_errors(
        self, points: Points, chosen: np.ndarray, size: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Return joint draws (values, size) of the `chosen` values' errors, each over its sd."""
        (points, chosen), hidden = without_unused_points(points, chosen), ~self.record.observed
        unsampled, cell = self._nearest_cells(points)
        errors, (month, point) = np.zeros((chosen.sum(), size)), np.nonzero(chosen)
        if (in_gap := hidden[month, cell[point]] & ~unsampled[point]).any():
            draws = members.calibrated_errors(self.record, self.filled, size, rng)
            row = hidden.cumsum().reshape(hidden.shape) - 1  # of each hidden value, in the draws
            errors[in_gap] = draws[row[month, cell[point]][in_gap]]
        if unsampled.any():
            interpolation = self._interpolation(self.filled.mean, points, unsampled)
            draws = interpolation.standardised_errors(self.record.weather.rho, size, rng)
            errors[unsampled[point]] = draws[chosen[:, unsampled]]
        return errors

    def draws(
        self, points: Points, chosen: np.ndarray, rng: np.random.Generator, size: int | None = None
    ) -> np.ndarray:
        """Return joint draws (values, size or S) of the `chosen` values."""
        mean, sd = self.moments(points, chosen)[:, :, None]
        size = size or len(self.state_draws)
        return mean + sd * self.standardised_errors(points, chosen, size, rng)

    def forecast(self, points: Points, mean: np.ndarray, paths: np.ndarray) -> np.ndarray:
        """Return the mean and sd (2, months, points) of the field in the months after the record.

        The future states have the `mean` (months, K). Their `paths` (SPREAD_DRAWS, months, K)
        continue the draws numbered `spread_draws`.
        """
        self.warn_if_layer_is_coarse()
        states = np.concatenate([self.state_mean, mean])
        draws = np.concatenate([self.state_draws[self.spread_draws], paths], axis=1)
        # This forecasts the weather by damped persistence. The patterns then improve on that.
        result = self._reconstruct(states, draws, self.beta_draws[self.spread_draws])
        scales, weather = result.weather.scales(len(states)), result.weather
        last_u = [predictor.record.u[-1:] for predictor in self.fit.predictors]
        for lead, month in enumerate(range(len(self.y), len(states)), start=1):
            correction = self.patterns.corrections(last_u, lead)[self.field][0]
            result.mean[month] += scales[month] * correction
            variance = scales[month] ** 2 * weather.variance * (1 - weather.rho ** (2 * lead))
            reduction = variance * (1 - self.patterns.variance_factor(self.field, lead))
            # Replace the AR(1)'s part of the variance by the cross-validated one.
            result.sd[month] = np.sqrt(np.maximum(result.sd[month] ** 2, variance) - reduction)
        mean = keep_constants(result.mean, self.scaled_y, weather.scale)
        return self._at_points(mean, result.sd, points)[:, len(self.y) :]

    @cached_property
    def patterns(self) -> Patterns:
        """The forecast model of all the fields' weather, held by the first field's predictor."""
        if self.field:
            return self.fit.predictors[0].patterns
        return Patterns([predictor.record for predictor in self.fit.predictors], self.model.memory)

    def warn_if_layer_is_coarse(self) -> None:
        """Warn if the layer and the weather cancel, as when the layer cannot follow the field.

        Cancelling is harmless within the record. In a forecast, the two decay at different rates.
        """
        layer = self.state_mean @ self.phi.T
        weather = self.record.weather.scales(len(layer)) * self.record.u
        if (layer**2 + weather**2).sum() > MAX_CANCELLING * ((layer + weather) ** 2).sum():
            warn(
                f"The layer of {self.model.size} bands is too coarse for {self.name!r}, so its "
                "forecasts may be worse than climatology. Raise bands, and fit again."
            )

    def in_field_units(self, u: np.ndarray) -> np.ndarray:
        """Convert maps (n, N) of u to the field's units (n, all sites), at s's annual mean."""
        scale = self.background.unit * self.record.weather.scale.mean(axis=0)
        unsampled, cell = self._nearest_cells(self.cells)
        return np.where(unsampled, np.nan, (scale * u)[:, cell])

    def residuals(self) -> np.ndarray:
        """Return the observed weather (T, all sites), in its own standard deviations."""
        weather, result = self.record.weather, np.full(self.y.shape, np.nan)
        values = self.scaled_y - self._signal(self.state_mean, self.beta_mean)
        sd = weather.scales(len(self.y)) * np.sqrt(weather.variance)
        result[:, self.background.used] = values / sd
        return result

    def replicate(self, draw: int, rng: np.random.Generator) -> np.ndarray:
        """Simulate data (T, all sites) from one draw of the layer, new weather and y's gaps."""
        used, centre, unit, *_ = self.background
        signal = self._signal(self.state_draws[draw], self.beta_draws[draw])
        result = 0 * self.y  # NaN in the gaps, and zero elsewhere
        result[:, used] += centre + unit * (signal + self.record.weather.draw(len(self.y), rng))
        return result

    @cached_property
    def record(self) -> Reconstruction:
        """The field filled from its own data, with the model's sds before any calibration."""
        draws = np.unique(self.spread_draws)
        return self._reconstruct(self.state_mean, self.state_draws[draws], self.beta_draws[draws])

    @cached_property
    def rehearsal(self) -> Reconstruction:
        """The field fitted and filled again with some observed values hidden, to measure errors."""
        if not (held_out := further_gaps(self.record.observed)).any():
            return self.record
        training = np.where(held_out, np.nan, self.scaled_y)
        return rehearse(training, self.background, self.model, self.fit)

    @cached_property
    def filled(self) -> Calibrated:
        """The field filled with the other fields' help, with sds calibrated on the rehearsal."""
        others = [field for field in self._group or self.fit.predictors if field is not self]
        fields = [self, *others] if np.isnan(self.scaled_y).any() else [self]
        while (filled := calibrate([(field.record, field.rehearsal) for field in fields])).leaking:
            warn(
                f"{fields.pop(filled.leaking).name!r} was not used to fill {self.name!r}. It seems "
                "to be made from the same observations, and to know little of the gaps. Drop it."
            )
        return filled

    @property
    def scaled_y(self) -> np.ndarray:
        """The scaled field (T, N), with NaN in its gaps."""
        return self.background.scaled(self.y)

    @cached_property
    def phi(self) -> np.ndarray:
        """The basis (N, K) that takes weights in the field's own units to the scaled field."""
        return visible_basis(self.model, self.background.weather.cells) / self.background.unit

    def design_matrix(self, n_months: int, first: int = 0) -> np.ndarray:
        """Return the climatology's regressors X for the months from `first` to `n_months` - 1."""
        return design_matrix(np.arange(first, n_months), len(self.y), self.model.trend)

    def _signal(self, states: np.ndarray, beta: np.ndarray) -> np.ndarray:
        """Return the climatology plus the zonal layer (T, N), for states (T, K) and beta (P, K)."""
        X = self.design_matrix(len(self.y))
        return self.record.climatology + (states + X @ beta) @ self.phi.T

    def _reconstruct(self, mean: np.ndarray, draws: np.ndarray, beta: np.ndarray) -> Reconstruction:
        """Fill the field, given the states' `mean` and `draws`, and matching draws of `beta`."""
        X = self.design_matrix(len(mean))
        share = self.model.learned_share
        x_mean, x_draws = mean + X @ self.beta_mean, draws + X @ beta
        return reconstruct(self.scaled_y, self.background, X, self.phi, x_mean, x_draws, share)

    def _onto_meridian(self, points: Points) -> Points:
        """Move the `points` to the meridian of a zonal field. For other fields, they stay."""
        meridian = np.full(len(points[0]), self.background.weather.cells[0][0])
        return (meridian, points[1]) if self.is_zonal else points

    def _nearest_cells(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """Return whether each point is unsampled (none of the N cells), and its nearest cell."""
        distance, cell = nearest(self._onto_meridian(points), self.background.weather.cells)
        return distance > 1e-6, cell

    def _interpolation(self, mean: np.ndarray, points: Points, where: np.ndarray) -> Interpolation:
        """Set up kriging from the field's `mean` (months, N) to the points marked by `where`.

        An unsampled point has no climatology, so the whole field is kriged, not its anomalies.
        Filled and forecast values count as observed in estimating the size of the kriging errors.
        """
        targets = self._onto_meridian((points[0][where], points[1][where]))
        return Interpolation(mean, self.background.weather.cells, targets)

    def _at_points(self, mean: np.ndarray, sd: np.ndarray, points: Points) -> np.ndarray:
        """Take a scaled `mean` and `sd` (months, N) to (2, months, points) in the field's units."""
        unsampled, cell = self._nearest_cells(points)
        result = np.array([mean, sd])[:, :, cell]
        if unsampled.any():
            result[:, :, unsampled] = self._interpolation(mean, points, unsampled).moments(sd)
        result *= self.background.unit
        result[0] += self.background.centre
        return result


def with_auxiliary_fields(
    model: ClimateModel, fit: Fitted, helpers: Sequence[ClimatePredictor]
) -> list[ClimatePredictor]:
    """Return new predictors of a fit's fields, whose fills also use `helpers` from other fits."""
    group: list[ClimatePredictor] = []  # every predictor holds this list, and sees it filled below
    predictors = [ClimatePredictor(model, fit, m, group) for m in range(len(fit.data.fields))]
    group += [*predictors, *helpers]
    return predictors


def joint_draws(
    predictors: Sequence[ClimatePredictor], chosen: np.ndarray, size: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """Return each field's draws (values, size) at the True entries of `chosen` (T, M, all sites).

    The draws of fields that are missing at the same site in the same month are correlated.
    """
    sites = predictors[0].fit.data.sites
    points, requests = sites.points, list(zip(predictors, chosen.swapaxes(0, 1), strict=True))
    errors = [
        field.standardised_errors(points, where, size, rng) if where.any() else np.empty((0, size))
        for field, where in requests
    ]
    # Coupling would make a zonal mean on a grid differ from one longitude to the next.
    coupled = chosen & [[not (field.is_zonal and sites.is_grid)] for field in predictors]
    if (coupled.sum(axis=1) > 1).any():
        members.couple(errors, coupled, [field.record for field in predictors], points)
    for draws, (field, where) in zip(errors, requests, strict=True):
        if where.any():  # turn the errors into values, in place
            mean, sd = field.moments(points, where)[:, :, None]
            draws *= sd
            draws += mean
    return errors


def backgrounds_as_dataset(backgrounds: Sequence[Background]) -> xr.Dataset:
    """Pack the fields' backgrounds into what becomes `Fit.noise`, with NaN at unused sites."""

    def on_all_sites(values: np.ndarray, used: np.ndarray) -> np.ndarray:
        result = np.full((len(values), len(used)), np.nan)
        result[:, used] = values
        return result

    fields = []
    for used, centre, unit, climatology, weather, _ in backgrounds:
        variables = {
            "centre": centre,
            "unit": unit,
            "climatology": (("regressor", "cell"), on_all_sites(climatology.coefficients, used)),
            "climatology_prior": ("regressor", climatology.prior),
            "scale": (("season", "cell"), on_all_sites(weather.scale, used)),
            "rho": weather.rho,
            "weights": ("kernel", weather.kernel_weights),
        }
        fields.append(xr.Dataset(variables))
    return xr.concat(fields, "field")


def _stored_background(noise: xr.Dataset, sites: Sites) -> Background:
    """Rebuild one field's background from its slice of what `backgrounds_as_dataset` returned."""
    stored = {name: variable.values for name, variable in noise.items()}
    used = ~np.isnan(stored["scale"][0])
    cells = sites.points[0][used], sites.points[1][used]
    climatology = Climatology(stored["climatology"][:, used], stored["climatology_prior"])
    weather = Weather(cells, stored["scale"][:, used], float(stored["rho"]), stored["weights"])
    centre, unit = float(stored["centre"]), float(stored["unit"])
    return Background(used, centre, unit, climatology, weather, rings(*cells, sites.is_grid))
