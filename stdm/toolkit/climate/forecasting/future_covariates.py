"""The covariates' anomalies after the end of a fit: given by the user, or else forecast.

The covariates are C climate indices. Their anomalies are departures from the seasonal cycle of the
fitted months, in each index's own units.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr

from stdm.data.covariates import forecast_assumption, require_covariates, scaling, values_in_months
from stdm.data.sites import SiteData
from stdm.errors import InputError, listed, warn
from stdm.toolkit.climate.transition import spectral_radius

MAX_SPECTRAL_RADIUS = 0.995  # of a fitted autoregression, so that its forecasts die away
FAR_SDS = 6  # warn if every value given for an index is this many sds from its fitted mean


def stabilised(matrix: np.ndarray) -> np.ndarray:
    """Return the square `matrix`, scaled down if its spectral radius is above the limit."""
    radius = float(spectral_radius(matrix[None]))
    return matrix * (MAX_SPECTRAL_RADIUS / max(radius, MAX_SPECTRAL_RADIUS))


class CovariateModel(NamedTuple):
    """A vector autoregression of the anomalies: c_t = transition c_{t-1} + N(0, covariance)."""

    transition: np.ndarray  # (C, C)
    covariance: np.ndarray  # (C, C)

    @classmethod
    def of(cls, indices: xr.Dataset) -> "CovariateModel":
        """Fit the autoregression to the record of the `indices`, by least squares.

        The transition is then `stabilised`. Forecasts ignore the error in these estimates.
        """
        if not indices:
            return cls(np.zeros((0, 0)), np.zeros((0, 0)))
        c = scaling(indices).anomalies(indices)
        transition = stabilised(np.linalg.lstsq(c[:-1], c[1:])[0].T)
        errors = c[1:] - c[:-1] @ transition.T
        # The floor is for an index, such as a sine, that its own past predicts exactly.
        return cls(transition, errors.T @ errors / len(errors) + 1e-8 * np.diag(c.var(axis=0)))

    def paths(
        self, last: np.ndarray, months: int, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean (months, C) and simulated paths (months, count, C) after `last` (C,)."""
        root = np.linalg.cholesky(self.covariance)
        means, paths = [last], [np.tile(last, (count, 1))]
        for _ in range(months):
            means.append(self.transition @ means[-1])
            shocks = rng.standard_normal(paths[0].shape) @ root.T
            paths.append(paths[-1] @ self.transition.T + shocks)
        return np.array(means[1:]), np.array(paths[1:])


def future_anomalies(
    data: SiteData, supplied: object, months: int, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return the covariates' mean (months, C) and paths (months, count, C) for a forecast.

    Both repeat the `supplied` values. If those are None, it warns and uses a `CovariateModel`.
    """
    fitted = data.covariates
    if supplied is not None:
        known = known_anomalies(fitted, supplied, data.months[-1] + 1 + np.arange(months))
        return known, np.repeat(known[:, None], count, axis=1)
    message = f"{forecast_assumption(fitted)} To set them, give forecast covariates."
    warn(message)
    last = scaling(fitted).anomalies(fitted)[-1]
    return CovariateModel.of(fitted).paths(last, months, count, rng)


def known_anomalies(fitted: xr.Dataset, supplied: object, months: np.ndarray) -> np.ndarray:
    """Check the `supplied` indices against the `fitted` ones, and return anomalies (months, C)."""
    require_covariates(fitted)
    if isinstance(supplied, xr.Dataset):
        supplied = supplied[[name for name in supplied if name in fitted]]
    indices = values_in_months(supplied, months)
    if missing := [name for name in fitted if name not in indices]:
        raise InputError(f"The fit also had the covariates {listed(missing)}. Give them too.")
    scale = scaling(fitted)
    anomalies = scale.anomalies(indices[list(fitted)])
    for name, closest in zip(fitted, np.abs(anomalies / scale.sd).min(axis=0), strict=True):
        if closest > FAR_SDS:
            warn(
                f"Every value given for {name!r} is over {FAR_SDS} sd from those that were fitted. "
                "Is it the same index, in the same units?"
            )
    return anomalies
