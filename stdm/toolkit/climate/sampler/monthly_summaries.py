"""What one field's data say about its zonal layer, reduced to K summaries a month.

Each month is first summarised by generalised least squares on its observed cells. The weather
persists, so that summary is then conditioned on the month before's. What is left has white noise:

    values_t = H_now_t x_t + H_before_t x_{t-1} + N(0, I)

where x_t holds the layer's K weights. Nothing is lost while the gaps and the weather's scale stay
the same. Otherwise a little is lost that earlier months would have added.

T counts months, M fields, N cells, and K basis functions.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stdm.toolkit.climate.gap_solvers import MonthKriging
from stdm.toolkit.climate.weather import Weather


class Summaries(NamedTuple):
    """The summaries and their observation matrices, which the sampler takes as its data.

    A month that cannot identify all K weights, as in a large gap, has rows of zeros.
    """

    values: np.ndarray  # (T, K)
    H_now: np.ndarray  # (T, K, K)
    H_before: np.ndarray  # (T, K, K)


def gls_summaries(anomalies: np.ndarray, phi: np.ndarray, weather: Weather) -> Summaries:
    """Summarise `anomalies` (T, N), with NaN in their gaps, on the layer's basis phi (N, K)."""
    n_months, n_cells = anomalies.shape
    n_basis = phi.shape[1]
    # The marginal precision of u. It comes from a copy, so that `weather` caches no large matrices.
    precision = (1 - weather.rho**2) * replace(weather).precision
    scaled_phi = phi / weather.scale[:, :, None]  # (12, N, K)
    weighted_phi = precision @ scaled_phi
    result = Summaries(np.zeros((n_months, n_basis)), *np.zeros((2, n_months, n_basis, n_basis)))

    last_summary, last_design = np.zeros(n_basis), np.zeros((n_basis, n_basis))
    last_weights = np.zeros((n_cells, n_basis))
    for month, y in enumerate(anomalies):
        basis, weights = scaled_phi[month % 12].copy(), weighted_phi[month % 12].copy()
        hidden = np.isnan(y)
        if hidden.all():
            last_weights[:] = 0
            continue
        if hidden.any():  # with the basis kriged across the gap, hidden cells get no weight
            kriging = MonthKriging(precision, hidden)
            errors = kriging.errors(basis)
            basis[hidden] -= errors
            weights -= kriging.rows.T @ errors

        # Rotate and scale the weights so that the summary's noise has the covariance I.
        information, directions = np.linalg.eigh(basis.T @ weights)
        identified = information > 1e-9 * information.max()
        # Multiplying by the mask sets to zero the directions that this month cannot identify.
        transform = directions * identified / np.sqrt(np.where(identified, information, 1))
        basis, weights = basis @ transform, weights @ transform
        design = weights.T @ scaled_phi[month % 12]
        summary = weights.T @ (np.nan_to_num(y) / weather.scale[month % 12])

        # Regress that noise on last month's, and whiten the residual. C is their cross-covariance.
        C = weather.rho * basis.T @ last_weights
        whiten = np.linalg.inv(np.linalg.cholesky(np.eye(n_basis) - C @ C.T))
        result.values[month] = whiten @ (summary - C @ last_summary)
        result.H_now[month] = whiten @ design
        result.H_before[month] = -whiten @ C @ last_design
        last_summary, last_design, last_weights = summary, design, weights
    return result


def misfit(summaries: Summaries, x: np.ndarray) -> np.ndarray:
    """Return the residuals (T, ..., K) of the summaries, given the weights x (T + 1, ..., K)."""
    predicted = summaries.H_now @ x[1:, ..., None] + summaries.H_before @ x[:-1, ..., None]
    return summaries.values - predicted[..., 0]


def likelihood_gradient(summaries: Summaries, residuals: np.ndarray) -> np.ndarray:
    """Return the gradient (T + 1, M, K) in x of the log likelihood, for sigma2 = 1.

    `residuals` (T, M, K) are those of `misfit` at that x.
    """
    gradient = np.zeros((len(residuals) + 1, *residuals.shape[1:]))
    gradient[1:] += (residuals[:, :, None] @ summaries.H_now)[:, :, 0]
    gradient[:-1] += (residuals[:, :, None] @ summaries.H_before)[:, :, 0]
    return gradient
