"""What one field says about its zonal layer, reduced to K numbers a month.

Each month is first summarised by generalised least squares on its observed cells. The weather
persists, so the summary is then taken given the month before's. What is left has white noise:

    values_t = now_t x_t + before_t x_{t-1} + N(0, I)

where x is the layer's weights. That is exact while the gaps and the weather's scale stay the same.
Otherwise it leaves out a little that earlier months would have added.
"""

from typing import NamedTuple

import numpy as np

from stdm.toolkit.climate.gap_solvers import OneMonth
from stdm.toolkit.climate.weather import Weather


class Evidence(NamedTuple):
    """Where a month cannot tell a pattern from others, as in a gap, its row is zero."""

    values: np.ndarray  # (T, K)
    now: np.ndarray  # (T, K, K)
    before: np.ndarray  # (T, K, K)


def gather_evidence(anomalies: np.ndarray, phi: np.ndarray, weather: Weather) -> Evidence:
    """From anomalies (T, N), with NaN in the gaps, and the layer's basis phi (N, K)."""
    n_months, n_cells = anomalies.shape
    n_basis = phi.shape[1]
    precision = (1 - weather.rho**2) * weather.precision  # of u itself
    scaled = phi / weather.scale[:, :, None]  # (12, N, K)
    weighted = precision @ scaled
    found = Evidence(np.zeros((n_months, n_basis)), *np.zeros((2, n_months, n_basis, n_basis)))

    last_summary, last_design = np.zeros(n_basis), np.zeros((n_basis, n_basis))
    last_weights = np.zeros((n_cells, n_basis))
    for month, y in enumerate(anomalies):
        basis, weights = scaled[month % 12].copy(), weighted[month % 12].copy()
        hidden = np.isnan(y)
        if hidden.all():
            last_weights[:] = 0
            continue
        if hidden.any():  # with the basis kriged across the gap, hidden cells get no weight
            gap = OneMonth(precision, hidden)
            change = gap.errors(basis)
            basis[hidden] -= change
            weights -= gap.rows.T @ change

        # Turn the weights so that the summary's noise is white.
        information, directions = np.linalg.eigh(basis.T @ weights)
        usable = information > 1e-9 * information.max()
        turn = directions * usable / np.sqrt(np.where(usable, information, 1))
        basis, weights = basis @ turn, weights @ turn
        design = weights.T @ scaled[month % 12]
        summary = weights.T @ (np.nan_to_num(y) / weather.scale[month % 12])

        carried = weather.rho * basis.T @ last_weights  # the noise's covariance with last month's
        whiten = np.linalg.inv(np.linalg.cholesky(np.eye(n_basis) - carried @ carried.T))
        found.values[month] = whiten @ (summary - carried @ last_summary)
        found.now[month] = whiten @ design
        found.before[month] = -whiten @ carried @ last_design
        last_summary, last_design, last_weights = summary, design, weights
    return found
