"""The Kalman filter for the climate model's zonal layer, given one draw of the parameters.

The filter's state z holds the latest months of every field's alpha, the newest first, and then the
covariates. Unlike the sampler's states, a filtered state depends on no later month, so a forecast
may start from it. M counts fields, K basis functions, and C covariates.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from stdm.models import kalman
from stdm.toolkit.climate.forecasting.future_covariates import CovariateModel
from stdm.toolkit.climate.sampler.monthly_summaries import Summaries
from stdm.toolkit.climate.sampler.terms import START_VARIANCE
from stdm.toolkit.climate.transition import companion


class System(NamedTuple):
    """The state equation z_t = F z_{t-1} + N(0, W), from z_0 ~ N(0, start)."""

    F: np.ndarray
    W: np.ndarray
    start: np.ndarray

    @classmethod
    def of(
        cls, matrices: np.ndarray, Q: np.ndarray, forcing: np.ndarray, indices: CovariateModel
    ) -> "System":
        """Build it from `matrices` (lags, M K, M K), Q (M, K, K) and `forcing` (M K, C)."""
        if len(matrices) == 1:  # z must hold last month too, because the summaries involve it
            matrices = np.concatenate([matrices, 0 * matrices])
        F = linalg.block_diag(companion(matrices), indices.transition)
        size, n_covariates = forcing.shape
        # This month's covariates enter z twice: through this month's layer, and as themselves.
        loading = np.zeros((len(F), n_covariates))
        loading[:size], loading[len(F) - n_covariates :] = forcing, np.eye(n_covariates)
        F[:, len(F) - n_covariates :] = loading @ indices.transition
        shocks = linalg.block_diag(*Q, np.zeros((len(F) - size,) * 2))
        return cls(F, shocks + loading @ indices.covariance @ loading.T, START_VARIANCE * shocks)

    def ahead(self, months: int) -> tuple[np.ndarray, np.ndarray]:
        """Return F and W for a step of that many months."""
        F, W = self.F, self.W
        for _ in range(months - 1):
            F, W = self.F @ F, self.F @ W @ self.F.T + self.W
        return F, W


def filtered(
    system: System, summaries: Sequence[Summaries], sigma2: np.ndarray, covariates: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield each month's mean and covariance of z, given the data up to that month.

    The data are each field's summaries of alpha, with the noise variances `sigma2` (M,), and the
    `covariates` (months, C), which have no noise.
    """
    F, W, covariance = system
    n_basis, n_covariates = summaries[0].values.shape[1], covariates.shape[1]
    size, mean = len(summaries) * n_basis, np.zeros(len(F))
    noise = np.append(np.repeat(sigma2, n_basis), np.zeros(n_covariates))
    H = np.zeros((len(noise), len(F)))
    H[size:, len(F) - n_covariates :] = np.eye(n_covariates)
    for month in range(len(covariates)):
        for field, (_, H_now, H_before) in enumerate(summaries):
            block = slice(field * n_basis, (field + 1) * n_basis)
            H[block, block] = H_now[month]
            H[block, size + block.start : size + block.stop] = H_before[month]
        values = np.concatenate([*(field.values[month] for field in summaries), covariates[month]])

        mean, covariance, _ = kalman.update(F @ mean, F @ covariance @ F.T + W, H, values, noise)
        covariance = (covariance + covariance.T) / 2
        yield mean, covariance
