"""Kalman's filter for the climate model's layer, given one draw of the parameters.

Its state holds the latest months of every field's layer, the newest first, and then the covariates.
Unlike the sampler's states, a filtered one has seen no later month, so a forecast may start there.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from stdm.toolkit.climate.forecasting.future_covariates import Outlook
from stdm.toolkit.climate.sampler.evidence import Evidence
from stdm.toolkit.climate.sampler.problem import START_VARIANCE
from stdm.toolkit.climate.transition import companion


class System(NamedTuple):
    """z_t = F z_{t-1} + N(0, W), from z_0 ~ N(0, start)."""

    F: np.ndarray
    W: np.ndarray
    start: np.ndarray

    @classmethod
    def of(
        cls, matrices: np.ndarray, Q: np.ndarray, forcing: np.ndarray, outlook: Outlook
    ) -> "System":
        """From the lags' matrices (lags, M K, M K), Q (M, K, K) and the forcing (M K, C)."""
        if len(matrices) == 1:  # the evidence is about last month too
            matrices = np.concatenate([matrices, 0 * matrices])
        F = linalg.block_diag(companion(matrices), outlook.carried)
        size, n_covariates = forcing.shape
        # Where a change in the covariates arrives: in this month's layer, and in themselves.
        arrival = np.zeros((len(F), n_covariates))
        arrival[:size], arrival[len(F) - n_covariates :] = forcing, np.eye(n_covariates)
        F[:, len(F) - n_covariates :] = arrival @ outlook.carried
        shocks = linalg.block_diag(*Q, np.zeros((len(F) - size,) * 2))
        return cls(F, shocks + arrival @ outlook.covariance @ arrival.T, START_VARIANCE * shocks)

    def ahead(self, months: int) -> tuple[np.ndarray, np.ndarray]:
        """F and W for a step of that many months."""
        F, W = self.F, self.W
        for _ in range(months - 1):
            F, W = self.F @ F, self.F @ W @ self.F.T + self.W
        return F, W


def filtered(
    system: System, evidence: Sequence[Evidence], sigma2: np.ndarray, covariates: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each month's mean and covariance of z, from each field's evidence on its own layer."""
    F, W, covariance = system
    n_basis, n_covariates = evidence[0].values.shape[1], covariates.shape[1]
    size, mean = len(evidence) * n_basis, np.zeros(len(F))
    noise = np.diag(np.append(np.repeat(sigma2, n_basis), np.zeros(n_covariates)))
    H = np.zeros((len(noise), len(F)))
    H[size:, len(F) - n_covariates :] = np.eye(n_covariates)
    for month, known in enumerate(covariates):
        for field, (_, now, before) in enumerate(evidence):
            block = slice(field * n_basis, (field + 1) * n_basis)
            H[block, block] = now[month]
            H[block, size + block.start : size + block.stop] = before[month]
        values = np.concatenate([*(part.values[month] for part in evidence), known])

        mean, covariance = F @ mean, F @ covariance @ F.T + W
        shared = H @ covariance
        gain = np.linalg.solve(shared @ H.T + noise, shared).T
        mean, covariance = mean + gain @ (values - H @ mean), covariance - gain @ shared
        covariance = (covariance + covariance.T) / 2
        yield mean, covariance
