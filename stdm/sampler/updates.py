"""The Gibbs updates of tau2, sigma2 and A, given the states (M, K, T + 1)."""

import numpy as np
from scipy import special

from stdm.sampler.jit import jit
from stdm.sampler.lapack import banded_cholesky, solve_banded
from stdm.sampler.observations import Observations
from stdm.sampler.problem import Dynamics, Sparse
from stdm.sampler.products import (
    apply_blocks,
    apply_by_run,
    apply_sparse,
    difference,
    dot,
    weigh,
)


def draw_inverse_gamma(
    shape: np.ndarray, scale: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    # With a very small shape and no data, the gamma draw can underflow to zero.
    return scale / np.maximum(rng.standard_gamma(shape, scale.shape), 1e-100)


def relax_inverse_gamma(
    shape: np.ndarray, scale: np.ndarray, old: np.ndarray, rho: float, rng: np.random.Generator
) -> np.ndarray:
    """A draw whose normal score has the correlation `rho` with that of `old`."""
    score = special.ndtri(special.gammainc(shape, scale / old))
    rhos = np.where(np.abs(score) < 7, rho, 0)  # a start far out in the tail is simply forgotten
    score = rhos * np.nan_to_num(score) + np.sqrt(1 - rhos**2) * rng.standard_normal(old.shape)
    return scale / special.gammaincinv(shape, special.ndtr(np.clip(score, -8, 8)))


@jit
def shocks(dynamics: Dynamics, states: np.ndarray) -> np.ndarray:
    """e_t = B eta_t, less what the loadings explain, and 0 at time 0."""
    innovations, result = np.empty_like(states), np.empty_like(states)
    difference(dynamics, states, innovations)
    apply_sparse(dynamics.sar, innovations, result)
    return result


@jit
def tau2_conditional(
    dynamics: Dynamics,
    states: np.ndarray,
    layer_of: np.ndarray,
    tau2: np.ndarray,
    a_tau: float,
    b_tau: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Shape and scale (M, L) of IG(a + K T / 2, b + sum_t |e_t|^2 / 2), layer by layer.

    Each square is first divided by its local factor. The weights hold that, and the current `tau2`.
    """
    n_fields, n_basis, n_times = states.shape
    e = shocks(dynamics, states)
    shape, scale = np.full(tau2.shape, a_tau), np.full(tau2.shape, b_tau)
    for field in range(n_fields):
        for k in range(n_basis):
            total = dynamics.weights[field, k] * dot(e[field, k], e[field, k])
            shape[field, layer_of[k]] += (n_times - 1) / 2
            scale[field, layer_of[k]] += tau2[field, layer_of[k]] * total / 2
    return shape, scale


@jit
def sigma2_conditional(
    data: Observations, states: np.ndarray, a_sigma: float, b_sigma: float
) -> tuple[np.ndarray, np.ndarray]:
    """Shape and scale (T, M) of IG(a + n / 2, b + |y - Phi alpha|^2 / 2), for n observed cells."""
    n_fields, n_basis, n_times = states.shape
    fitted = np.empty_like(states)
    apply_by_run(data.grams, data.runs, states, fitted)
    shape, scale = np.full((n_times - 1, n_fields), a_sigma), np.empty((n_times - 1, n_fields))
    for field in range(n_fields):
        residual = data.squares[field].copy()
        for k in range(n_basis):
            for time in range(n_times):
                gap = fitted[field, k, time] - 2 * data.projected[field, k, time]
                residual[time] += states[field, k, time] * gap
        for time in range(1, n_times):
            count = data.counts[field, time]
            shape[time - 1, field] += count / 2
            scale[time - 1, field] = b_sigma + (max(residual[time], 0.0) / 2 if count else 0.0)
    return shape, scale


@jit
def _precision_band(sar: Sparse, weights: np.ndarray) -> np.ndarray:
    """B' diag(weights) B for one field, as band[k, d] = entry (k + d, k)."""
    starts, columns, values = sar
    width = 1
    for row in range(len(weights)):
        width = max(width, 1 + columns[starts[row + 1] - 1] - columns[starts[row]])
    band = np.zeros((len(weights), width))
    for row in range(len(weights)):
        for left in range(starts[row], starts[row + 1]):
            for right in range(left, starts[row + 1]):
                distance = columns[right] - columns[left]
                band[columns[left], distance] += weights[row] * values[left] * values[right]
    return band


@jit
def _regression_band(
    dynamics: Dynamics, states: np.ndarray, target: int, sources: np.ndarray
) -> np.ndarray:
    """(X'X) o (1 1' (x) Q^-1), which is banded when ordered by basis, then source."""
    n_fields, n_basis, n_times = states.shape
    n_sources = len(sources)
    # A target's coefficients enter its own shocks, and those of the fields that load on it.
    weights = np.zeros(n_basis)
    for shock in range(n_fields):
        for k in range(n_basis):
            weights[k] += dynamics.weights[shock, k] * dynamics.lead[shock, target, k] ** 2
    coupling = _precision_band(dynamics.sar, weights)
    band = np.zeros((n_basis * n_sources, coupling.shape[1] * n_sources))
    for k in range(n_basis):
        for distance in range(coupling.shape[1]):
            if coupling[k, distance] == 0:
                continue
            for left in range(n_sources):
                for right in range(0 if distance else left, n_sources):
                    i, j = sources[left], sources[right]
                    product = dot(states[i, k, :-1], states[j, k + distance, :-1])
                    place = k * n_sources + left, distance * n_sources + right - left
                    band[place] = coupling[k, distance] * product
    return band


@jit
def draw_transition_row(
    dynamics: Dynamics,
    states: np.ndarray,
    target: int,
    sources: np.ndarray,
    prior_mean: np.ndarray,
    prior_precision: Sparse,
    noise: np.ndarray,
) -> np.ndarray:
    """One target's coefficients (K, sources), from standard normal `noise` of that shape.

    It is a regression on the lagged states. `dynamics` must have those coefficients at zero.
    """
    weighted, response = np.empty_like(states), np.empty_like(states)
    difference(dynamics, states, weighted)
    weigh(dynamics, weighted, response)
    apply_blocks(dynamics.lead, True, weighted, response)

    # The precision P goes into `band`, and the information h into `coefficients`.
    band = _regression_band(dynamics, states, target, sources)
    coefficients = np.empty_like(noise)
    starts, columns, values = prior_precision
    for k in range(len(noise)):
        for slot, source in enumerate(sources):
            coefficients[k, slot] = dot(states[source, k, :-1], response[target, k, 1:])
            for entry in range(starts[k], starts[k + 1]):
                coefficients[k, slot] += values[entry] * prior_mean[source]
                if columns[entry] >= k:
                    distance = (columns[entry] - k) * len(sources)
                    band[k * len(sources) + slot, distance] += values[entry]

    banded_cholesky(band)  # and then L'^-1 (L^-1 h + noise)
    solve_banded(band, coefficients.ravel(), False)
    coefficients += noise
    solve_banded(band, coefficients.ravel(), True)
    return coefficients
