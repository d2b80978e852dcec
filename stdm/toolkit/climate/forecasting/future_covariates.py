"""Where the covariates go after the last month in which they are known."""

import warnings
from typing import NamedTuple

import numpy as np
import xarray as xr

from stdm.data.covariates import forecast_assumption, require_covariates, scaling, values_in_months
from stdm.data.sites import SiteData
from stdm.errors import InputError, listed
from stdm.toolkit.climate.transition import spectral_radius

HIGHEST_GROWTH, FAR_SDS = 0.995, 6


def stabilised(matrix: np.ndarray) -> np.ndarray:
    """Scaled down, if its powers would not die away."""
    return matrix * (HIGHEST_GROWTH / max(float(spectral_radius(matrix[None])), HIGHEST_GROWTH))


class Outlook(NamedTuple):
    """c_t = carried c_{t-1} + N(0, covariance), for the anomalies of all the indices together."""

    carried: np.ndarray
    covariance: np.ndarray

    @classmethod
    def of(cls, indices: xr.Dataset) -> "Outlook":
        if not indices:
            return cls(np.zeros((0, 0)), np.zeros((0, 0)))
        c = scaling(indices).anomalies(indices)
        carried = stabilised(np.linalg.lstsq(c[:-1], c[1:])[0].T)
        errors = c[1:] - c[:-1] @ carried.T
        # The floor is for an index, such as a sine, that its own past gives exactly.
        return cls(carried, errors.T @ errors / len(errors) + 1e-8 * np.diag(c.var(axis=0)))

    def paths(
        self, last: np.ndarray, months: int, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean (months, C) and `count` paths (months, count, C), from the `last` values."""
        root = np.linalg.cholesky(self.covariance)
        means, paths = [last], [np.tile(last, (count, 1))]
        for _ in range(months):
            means.append(self.carried @ means[-1])
            paths.append(paths[-1] @ self.carried.T + rng.standard_normal(paths[0].shape) @ root.T)
        return np.array(means[1:]), np.array(paths[1:])


def future_anomalies(
    data: SiteData, given: object, months: int, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and `count` paths for a forecast: the `given` values, or else the outlook."""
    fitted = data.covariates
    if given is not None:
        known = known_anomalies(fitted, given, data.months[-1] + 1 + np.arange(months))
        return known, np.repeat(known[:, None], count, axis=1)
    warnings.warn(
        f"{forecast_assumption(fitted)} To set them, give forecast covariates.", stacklevel=5
    )
    return Outlook.of(fitted).paths(scaling(fitted).anomalies(fitted)[-1], months, count, rng)


def known_anomalies(fitted: xr.Dataset, given: object, months: np.ndarray) -> np.ndarray:
    """(months, C) of the `given` values of the indices that a model was `fitted` to."""
    require_covariates(fitted)
    if isinstance(given, xr.Dataset):
        given = given[[name for name in given if name in fitted]]
    indices = values_in_months(given, months)
    if lacking := [name for name in fitted if name not in indices]:
        raise InputError(f"The fit also had the covariates {listed(lacking)}. Give them too.")
    scale = scaling(fitted)
    anomalies = scale.anomalies(indices[list(fitted)])
    for name, closest in zip(fitted, np.abs(anomalies / scale.sd).min(axis=0), strict=True):
        if closest > FAR_SDS:
            warnings.warn(
                f"Every value given for {name!r} is over {FAR_SDS} sd from those that were fitted. "
                "Is it the same index, in the same units?",
                stacklevel=2,
            )
    return anomalies
