"""The climate model's first stage: one field's climatology and weather, before any sampling."""

from typing import NamedTuple

import numpy as np

from stdm.data.regions import Points, rings, zonal_means
from stdm.data.sites import Sites
from stdm.errors import InputError
from stdm.toolkit.climate.climatology import (
    Climatology,
    design_matrix,
    rough_climatology,
    shrunk_climatology,
)
from stdm.toolkit.climate.settings import ClimateModel
from stdm.toolkit.climate.weather import Weather, first_guess

MIN_VISIBLE = 0.02


class Background(NamedTuple):
    """Over the N cells that are ever observed, for the field as (y - centre) / unit."""

    used: np.ndarray  # True for those cells, among all the sites
    centre: float
    unit: float  # the sd of the field's anomalies
    climatology: Climatology
    weather: Weather
    rings: np.ndarray  # (N,) a label that cells of about one latitude share

    def scaled(self, y: np.ndarray) -> np.ndarray:
        """(T, N) from the field (T, all cells) in its own units."""
        return (y[:, self.used] - self.centre) / self.unit

    def anomalies(self, y: np.ndarray, X: np.ndarray) -> np.ndarray:
        """The same, less the climatology, whose design for those months is X (T, P)."""
        return self.scaled(y) - X @ self.climatology.coefficients


def estimate_background(name: str, y: np.ndarray, sites: Sites, model: ClimateModel) -> Background:
    """From the field y (T, all cells), with NaN in the gaps."""
    used = ~np.isnan(y).all(axis=0)
    if sites.is_grid and _is_zonal(y, sites.sizes["lon"]):  # its copies are no further evidence
        used &= sites.lon == sites.lon[0]
    cells, centre = (sites.points[0][used], sites.points[1][used]), float(np.nanmean(y))
    y, ring = y[:, used] - centre, rings(*cells, sites.is_grid)
    if not _varies_between_years(y):
        raise InputError(
            f"{name!r} has no anomalies: no cell has values that differ from year to year. Leave "
            "it out, or give more years."
        )
    X = design_matrix(np.arange(len(y)), len(y), model.trend)
    anomalies = y - rough_climatology(y, X, ring)
    unit = float(np.sqrt(np.nanmean(anomalies**2)))
    y, anomalies = y / unit, anomalies / unit

    weather = first_guess(anomalies, cells, ring, model.memory)
    climatology = first_climatology(y, anomalies, X, weather, ring)
    return Background(used, centre, unit, climatology, weather, ring)


def first_climatology(
    y: np.ndarray, anomalies: np.ndarray, X: np.ndarray, weather: Weather, ring: np.ndarray
) -> Climatology:
    """Of y (T, N), once the zonal mean of its rough `anomalies` is taken out."""
    typical_scale = weather.scale.mean(axis=0)
    return shrunk_climatology(y - zonal_means(anomalies, ring), X, ring, typical_scale, weather.rho)


def visible_basis(model: ClimateModel, cells: Points) -> np.ndarray:
    """Phi (N, K), without the combinations of its functions that nearly cancel on these cells.

    On a region, those would fit small wiggles with huge weights, which A then pulls apart.
    """
    left, sizes, right = np.linalg.svd(model.basis(*cells), full_matrices=False)
    return left * np.where(sizes > MIN_VISIBLE * sizes[0], sizes, 0) @ right


def _varies_between_years(y: np.ndarray) -> bool:
    months = (y[month::12] for month in range(12))
    return any((np.fmax.reduce(values) > np.fmin.reduce(values)).any() for values in months)


def _is_zonal(y: np.ndarray, n_columns: int) -> bool:
    rows = np.nan_to_num(y, nan=np.inf).reshape(-1, n_columns)
    return bool((rows == rows[:, :1]).all())
