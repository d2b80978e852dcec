"""Predictions from a fit of the climate model, and how the fit keeps what they need."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from stdm.data.layout import cell_locations
from stdm.model import Model
from stdm.model.background import Background, visible_basis
from stdm.model.basis import unit_vectors
from stdm.model.climatology import Climatology, design
from stdm.model.noise import Points
from stdm.model.weather import Weather
from stdm.posterior.dynamics import pooled
from stdm.posterior.interpolation import interpolate
from stdm.posterior.reconstruction import Reconstruction, reconstruct

# How many draws of the layer measure its share of the variance. That leaves 7% of noise in its sd.
SPREAD_DRAWS = 100


@dataclass(frozen=True)
class ClimatePredictor:
    """One field, in its own units. At an observed cell it gives the value observed, with sd 0."""

    model: Model
    y: np.ndarray  # (T, all cells)
    cells: Points
    background: Background
    state_mean: np.ndarray  # (T, K), over all draws
    state_draws: np.ndarray  # (S, T, K) for the kept draws
    beta_mean: np.ndarray  # (P, K)
    beta_draws: np.ndarray  # (S, P, K)

    def moments(self, points: Points, chosen: np.ndarray) -> np.ndarray:
        """(2, values) mean and sd at the True entries of `chosen` (T, points)."""
        wanted = chosen.any(axis=0)
        at_points = self._at(self.record, (points[0][wanted], points[1][wanted]))
        return at_points[:, chosen[:, wanted]]

    def draws(self, points: Points, chosen: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """(values, S) normal draws with those moments, each value drawn separately."""
        mean, sd = self.moments(points, chosen)[:, :, None]
        return mean + sd * rng.standard_normal((len(mean), len(self.state_draws)))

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
    """On the whole grid, with NaN at the cells that are never observed."""

    def on_grid(values: np.ndarray, used: np.ndarray) -> np.ndarray:
        whole = np.full((len(values), len(used)), np.nan)
        whole[:, used] = values
        return whole

    fields = [
        xr.Dataset(
            {
                "centre": centre,
                "unit": unit,
                "climatology": (("regressor", "cell"), on_grid(climatology.coefficients, used)),
                "climatology_prior": ("regressor", climatology.prior),
                "scale": (("season", "cell"), on_grid(weather.scale, used)),
                "rho": weather.rho,
                "weights": ("kernel", weather.kernel_weights),
            }
        )
        for used, centre, unit, climatology, weather in backgrounds
    ]
    return xr.concat(fields, "field")


def climate_predictors(
    model: Model, observed: xr.DataArray, states: xr.Dataset, noise: xr.Dataset
) -> dict[str, ClimatePredictor]:
    """From the parts of a Fit."""
    grid, predictors = cell_locations(observed), {}
    for index, name in enumerate(observed.field.values.tolist()):
        stored = {key: part.values for key, part in noise.isel(field=index).items()}
        used, own = ~np.isnan(stored["scale"][0]), states.isel(field=index)
        cells = grid[0][used], grid[1][used]
        background = Background(
            used,
            float(stored["centre"]),
            float(stored["unit"]),
            Climatology(stored["climatology"][:, used], stored["climatology_prior"]),
            Weather(cells, stored["scale"][:, used], float(stored["rho"]), stored["weights"]),
        )
        predictors[name] = ClimatePredictor(
            model=model,
            y=observed.values[:, index].reshape(len(observed), -1),
            cells=grid,
            background=background,
            state_mean=own.alpha_mean.values,
            state_draws=pooled(own.alpha),
            beta_mean=own.beta_mean.values,
            beta_draws=pooled(own.beta),
        )
    return predictors
