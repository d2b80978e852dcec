"""Predictions from a fit of the climate model, and how the fit keeps what they need."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from stdm.models import Model
from stdm.models.climate.background import Background, visible_basis
from stdm.models.climate.climatology import Climatology
from stdm.models.climate.interpolation import interpolate
from stdm.models.climate.reconstruction import Reconstruction, reconstruct
from stdm.models.climate.weather import Weather
from stdm.models.gaussian import Points
from stdm.models.harmonics import design
from stdm.models.interface import Fitted, Predictor
from stdm.models.layers import unit_vectors
from stdm.models.summaries import pooled

# How many draws of the layer measure its share of the variance. That leaves 7% of noise in its sd.
SPREAD_DRAWS = 100


class ClimatePredictor(Predictor):
    """One field, in its own units. At an observed cell it gives the value observed, with sd 0."""

    def __init__(self, model: Model, fit: Fitted, field: int) -> None:
        states = fit.states.isel(field=field)
        self.model, self.cells = model, fit.data.sites.points
        self.y = fit.data.y[:, field]  # (T, all cells)
        self.background = _stored_background(fit.noise.isel(field=field), self.cells)
        self.state_mean = states.alpha_mean.values  # (T, K), over all draws
        self.state_draws = pooled(states.alpha)
        self.beta_mean = states.beta_mean.values  # (P, K)
        self.beta_draws = pooled(states.beta)  # (S, P, K)

    def moments(self, points: Points, chosen: np.ndarray) -> np.ndarray:
        """(2, values) mean and sd at the True entries of `chosen` (T, points)."""
        wanted = chosen.any(axis=0)
        at_points = self._at(self.record, (points[0][wanted], points[1][wanted]))
        return at_points[:, chosen[:, wanted]]

    def forecast(self, points: Points, mean: np.ndarray, paths: np.ndarray) -> np.ndarray:
        """(2, months, points), given the future states' mean and a path for each `spread_draws`."""
        states = np.concatenate([self.state_mean, mean])
        draws = np.concatenate([self.state_draws[self.spread_draws], paths], axis=1)
        return self._at(self._reconstruct(states, draws), points)[:, len(self.y) :]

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
        return self._reconstruct(self.state_mean, self.state_draws[self.spread_draws])

    @property
    def spread_draws(self) -> np.ndarray:
        return np.arange(SPREAD_DRAWS) * len(self.state_draws) // SPREAD_DRAWS

    @cached_property
    def phi(self) -> np.ndarray:
        """From weights in the field's units to values in the background's."""
        return visible_basis(self.model, self.background.weather.cells) / self.background.unit

    def design(self, n_months: int, first: int = 0) -> np.ndarray:
        return design(np.arange(first, n_months), len(self.y), self.model.trend)

    def _signal(self, states: np.ndarray, beta: np.ndarray) -> np.ndarray:
        return self.record.usual + (states + self.design(len(self.y)) @ beta) @ self.phi.T

    def _reconstruct(self, states: np.ndarray, draws: np.ndarray) -> Reconstruction:
        X = self.design(len(states))
        return reconstruct(
            self.background.scaled(self.y),
            self.background,
            X,
            self.phi,
            states + X @ self.beta_mean,
            draws + X @ self.beta_draws[self.spread_draws],
            self.model.learned_share,
        )

    def _at(self, found: Reconstruction, points: Points) -> np.ndarray:
        """(2, months, points) in the field's units."""
        cells, moments = found.weather.cells, np.array([found.mean, found.sd])
        distance, nearest = KDTree(unit_vectors(*cells)).query(unit_vectors(*points))
        result, apart = moments[:, :, nearest], distance > 1e-6
        if apart.any():
            elsewhere = points[0][apart], points[1][apart]
            result[:, :, apart] = interpolate(found.mean, found.sd, cells, elsewhere)
        result *= self.background.unit
        result[0] += self.background.centre
        return result


def backgrounds_as_dataset(backgrounds: Sequence[Background]) -> xr.Dataset:
    """On all the sites, with NaN at those that are never observed."""

    def on_all_sites(values: np.ndarray, used: np.ndarray) -> np.ndarray:
        whole = np.full((len(values), len(used)), np.nan)
        whole[:, used] = values
        return whole

    fields = [
        xr.Dataset(
            {
                "centre": centre,
                "unit": unit,
                "climatology": (
                    ("regressor", "cell"),
                    on_all_sites(climatology.coefficients, used),
                ),
                "climatology_prior": ("regressor", climatology.prior),
                "scale": (("season", "cell"), on_all_sites(weather.scale, used)),
                "rho": weather.rho,
                "weights": ("kernel", weather.kernel_weights),
            }
        )
        for used, centre, unit, climatology, weather in backgrounds
    ]
    return xr.concat(fields, "field")


def _stored_background(noise: xr.Dataset, sites: Points) -> Background:
    """From one field's part of that."""
    stored = {name: part.values for name, part in noise.items()}
    used = ~np.isnan(stored["scale"][0])
    cells = sites[0][used], sites[1][used]
    return Background(
        used,
        float(stored["centre"]),
        float(stored["unit"]),
        Climatology(stored["climatology"][:, used], stored["climatology_prior"]),
        Weather(cells, stored["scale"][:, used], float(stored["rho"]), stored["weights"]),
    )
