"""The Gibbs updates of tau2, sigma2 and A, given the states (M, K, T + 1)."""

import numpy as np

from stdm.sampler.jit import jit
from stdm.sampler.lapack import banded_cholesky, solve_banded
from stdm.sampler.observations import Observations
from stdm.sampler.problem import Problem, Sparse
from stdm.sampler.products import (
    apply_by_run,
    apply_innovation_precision,
    apply_sparse,
    dot,
    innovations,
)


def draw_inverse_gamma(
    shape: np.ndarray, scale: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    # With a very small shape and no data, the gamma draw can underflow to zero.
    return scale / np.maximum(rng.standard_gamma(shape), 1e-100)


@jit
def tau2_conditional(
    problem: Problem, A: np.ndarray, states: np.ndarray, a_tau: float, b_tau: float
) -> tuple[np.ndarray, np.ndarray]:
    """Shape and scale (M, L) of IG(a + K T / 2, b + sum_t |B eta_t|^2 / 2), layer by layer."""
    n_fields, n_basis, n_times = states.shape
    eta, whitened = np.empty_like(states), np.empty_like(states)
    innovations(A, states, eta)
    apply_sparse(problem.sar, np.ones((n_fields, n_basis)), eta, whitened)
    size = (n_fields, problem.layer_of[-1] + 1)
    shape, scale = np.full(size, a_tau), np.full(size, b_tau)
    for field in range(n_fields):
        for k in range(n_basis):
            shape[field, problem.layer_of[k]] += (n_times - 1) / 2
            scale[field, problem.layer_of[k]] += dot(whitened[field, k], whitened[field, k]) / 2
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
    """B' W B for one field, as band[k, d] = entry (k + d, k)."""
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
    innovation_band: np.ndarray, states: np.ndarray, sources: np.ndarray, lam: float
) -> np.ndarray:
    """(X'X) o (1 1' (x) Q^-1) + I / lambda, which is banded when ordered by basis, then source."""
    n_basis, width = innovation_band.shape
    n_sources = len(sources)
    band = np.zeros((n_basis * n_sources, width * n_sources))
    for k in range(n_basis):
        for distance in range(width):
            coupling = innovation_band[k, distance]
            if coupling == 0:
                continue
            for left in range(n_sources):
                lagged = states[sources[left], k, :-1]
                for right in range(0 if distance else left, n_sources):
                    product = coupling * dot(lagged, states[sources[right], k + distance])
                    band[k * n_sources + left, distance * n_sources + right - left] = product
    for row in range(len(band)):
        band[row, 0] += 1 / lam
    return band


@jit
def draw_transition(
    problem: Problem,
    weights: np.ndarray,
    states: np.ndarray,
    prior_mean: np.ndarray,
    lam: float,
    noise: np.ndarray,
) -> np.ndarray:
    """A draw of A (M, M, K) from standard normal `noise` of that shape. Zeros give the mean.

    Q is block diagonal, so each target is a regression of its own on the lagged states.
    """
    n_fields, n_basis, _ = states.shape
    A = np.zeros((n_fields, n_fields, n_basis))
    weighted = states.copy()
    apply_innovation_precision(problem, weights, weighted, np.empty_like(states))
    for target in range(n_fields):
        sources = np.flatnonzero(problem.free_blocks[target])
        if len(sources) == 0:
            A[target, target] = 1.0
            continue
        band = _regression_band(_precision_band(problem.sar, weights[target]), states, sources, lam)
        coefficients = np.empty((n_basis, len(sources)))
        for k in range(n_basis):
            for slot, source in enumerate(sources):
                evidence = dot(states[source, k, :-1], weighted[target, k, 1:])
                coefficients[k, slot] = evidence + prior_mean[target, source] / lam
        banded_cholesky(band)
        solve_banded(band, coefficients.ravel(), False)
        for k in range(n_basis):
            for slot, source in enumerate(sources):
                coefficients[k, slot] += noise[target, source, k]
        solve_banded(band, coefficients.ravel(), True)
        for k in range(n_basis):
            for slot, source in enumerate(sources):
                A[target, source, k] = coefficients[k, slot]
    return A
