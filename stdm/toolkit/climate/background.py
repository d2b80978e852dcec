"""Stage 1 of the climate model: first estimates of one field's climatology and weather.

Together they are called the field's background. They are made before sampling, and the sampler
holds them fixed. T counts months, N the cells at which the field is ever observed, K basis
functions, and P the columns of the climatology's design matrix X.
"""

from typing import NamedTuple

import numpy as np

from stdm.data.regions import Points, rings, zonal_means
from stdm.data.sites import Sites
from stdm.errors import InputError
from stdm.toolkit.climate import climatology
from stdm.toolkit.climate.climatology import Climatology, design_matrix
from stdm.toolkit.climate.settings import ClimateModel
from stdm.toolkit.climate.weather import Weather, first_guess

MIN_VISIBLE = 0.02  # singular values of Phi below this share of the largest are set to zero


class Background(NamedTuple):
    """The climatology and weather of the scaled field, (y - centre) / unit, at its N cells."""

    used: np.ndarray  # (all sites,) True at those N cells
    centre: float  # the mean of the field
    unit: float  # the sd of the field's anomalies
    climatology: Climatology
    weather: Weather
    rings: np.ndarray  # (N,) a label that cells of about one latitude share

    def scaled(self, y: np.ndarray) -> np.ndarray:
        """Return the scaled field (T, N), from y (T, all sites) in its own units."""
        return (y[:, self.used] - self.centre) / self.unit

    def anomalies(self, y: np.ndarray, X: np.ndarray) -> np.ndarray:
        """Return the scaled field (T, N) less its climatology, given X (T, P) for y's months."""
        return self.scaled(y) - X @ self.climatology.coefficients


def estimate_background(name: str, y: np.ndarray, sites: Sites, model: ClimateModel) -> Background:
    """Estimate the background of the field y (T, all sites), which has NaN in its gaps."""
    used = ~np.isnan(y).all(axis=0)
    if sites.is_grid and _is_zonal(y, sites.sizes["lon"]):
        used &= sites.lon == sites.lon[0]  # the other longitudes are copies, and add no information
    cells, centre = (sites.points[0][used], sites.points[1][used]), float(np.nanmean(y))
    y, ring = y[:, used] - centre, rings(*cells, sites.is_grid)
    if not _varies_between_years(y):
        raise InputError(
            f"{name!r} has no anomalies: no cell has values that differ from year to year. Leave "
            "it out, or give more years."
        )
    X = design_matrix(np.arange(len(y)), len(y), model.trend)
    anomalies = y - climatology.rough_climatology(y, X, ring)
    unit = float(np.sqrt(np.nanmean(anomalies**2)))
    y, anomalies = y / unit, anomalies / unit

    weather = first_guess(anomalies, cells, ring, model.memory)
    shrunk = first_climatology(y, anomalies, X, weather, ring)
    return Background(used, centre, unit, shrunk, weather, ring)


def first_climatology(
    y: np.ndarray, anomalies: np.ndarray, X: np.ndarray, weather: Weather, ring: np.ndarray
) -> Climatology:
    """Fit the shrunk climatology of y (T, N), less the zonal means of its rough `anomalies`.

    Those zonal means stand in for the zonal layer, which has not been fitted yet.
    """
    y = y - zonal_means(anomalies, ring)
    return climatology.shrunk_climatology(y, X, ring, weather.scale.mean(axis=0), weather.rho)


def visible_basis(model: ClimateModel, cells: Points) -> np.ndarray:
    """Return Phi (N, K), without the combinations of its functions that nearly cancel on `cells`.

    On a region, those would fit small wiggles with huge weights, which stop cancelling once A has
    acted on them.
    """
    U, singular_values, Vt = np.linalg.svd(model.basis(*cells), full_matrices=False)
    return U * np.where(singular_values > MIN_VISIBLE * singular_values[0], singular_values, 0) @ Vt


def _varies_between_years(y: np.ndarray) -> bool:
    """Say whether any cell of y (T, N) has two different values in the same calendar month."""
    months = (y[month::12] for month in range(12))
    return any((np.fmax.reduce(values) > np.fmin.reduce(values)).any() for values in months)


def _is_zonal(y: np.ndarray, n_lon: int) -> bool:
    """Say whether the gridded field y has the same values and gaps at every longitude."""
    rows = np.nan_to_num(y, nan=np.inf).reshape(-1, n_lon)
    return bool((rows == rows[:, :1]).all())
