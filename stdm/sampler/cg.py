"""Perturb and solve: if w ~ N(0, P), then P^-1 (h + w) is a draw from N(P^-1 h, P^-1).

P is a sum of terms that each have a known square root, so w is cheap, and conjugate gradients
solve the system with products alone. They iterate in single precision, which is twice as fast, but
a solution is accepted only on its residual in double precision.
"""

from typing import Any

import numpy as np
from scipy import linalg

from stdm.sampler import preconditioner
from stdm.sampler.jit import jit
from stdm.sampler.preconditioner import Modes, Tridiagonals
from stdm.sampler.problem import Precision, Sparse
from stdm.sampler.products import (
    add_at_time_zero,
    add_by_month,
    add_scaled,
    apply_by_run,
    apply_precision,
    apply_sparse,
    difference_transposed,
    dot,
)

# The solver's root-mean-square error, in posterior standard deviations.
TOLERANCE = 1e-4


def gram_roots(grams: np.ndarray) -> np.ndarray:
    """Symmetric square roots: they exist for singular matrices and are the same on any machine."""
    roots = np.empty_like(grams)
    for root, gram in zip(roots, grams, strict=True):
        values, vectors = linalg.eigh(gram, driver="evd")
        np.matmul(vectors * np.sqrt(np.maximum(values, 0)), vectors.T, out=root)
    return roots


@jit
def perturbation(
    precision: Precision, initial_factor: Sparse, roots: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """w, from standard normal `noise` (2, M, K, T + 1) for the prior and for the data."""
    dynamics, scratch = precision.dynamics, np.empty_like(noise[0])
    out = np.sqrt(dynamics.weights)[:, :, None] * noise[0]
    out[:, :, 0] = 0
    apply_sparse(dynamics.sar_transposed, out, scratch)
    difference_transposed(dynamics, scratch, out)
    add_at_time_zero(initial_factor, noise[0], out)
    apply_by_run(roots, precision.runs, noise[1], scratch)
    add_by_month(out, np.sqrt(precision.data_weights), scratch)
    return out


def solve(
    precision: Precision,
    single_grams: np.ndarray,
    modes: Modes,
    target: np.ndarray,
    start: np.ndarray,
    max_iterations: int,
) -> tuple[np.ndarray, int, bool]:
    """P^-1 target: the solution, the iterations taken, and whether it converged."""
    single = _single(precision._replace(grams=single_grams))
    factors = preconditioner.factorise(single, modes)
    solution, image, scratch = start.copy(), np.empty_like(start), np.empty_like(start)
    # The error is judged through the preconditioner, which understates it where months with
    # different gaps share an eigenbasis.
    tolerance = TOLERANCE if (modes.density == 1).all() else TOLERANCE / 5
    allowed, iterations = tolerance**2 * target.size, 0
    while True:
        apply_precision(precision, solution, image, scratch)
        residual = np.subtract(target, image, out=image).astype(np.float32)
        remaining = max_iterations - iterations
        correction, taken, error = _iterate(single, modes, factors, residual, remaining, allowed)
        if taken == 0:
            return solution, iterations, bool(0 < error <= allowed or not image.any())
        solution += correction
        iterations += taken


def _single(record: Any) -> Any:
    if isinstance(record, tuple):
        return type(record)(*map(_single, record))
    return record.astype(np.float32) if record.dtype == np.float64 else record


@jit
def _iterate(
    precision: Precision,
    modes: Modes,
    factors: Tridiagonals,
    residual: np.ndarray,
    max_iterations: int,
    allowed: float,
) -> tuple[np.ndarray, int, float]:
    """Preconditioned conjugate gradients from zero: solution, iterations and squared error."""
    solution, direction = np.zeros_like(residual), np.zeros_like(residual)
    image, scratch = np.empty_like(residual), np.empty_like(residual)
    remainder, step, search = residual.ravel(), scratch.ravel(), direction.ravel()
    previous, iteration = np.inf, 0
    while True:
        preconditioner.solve(modes, factors, residual, scratch)
        # r' P^-1 r is the squared error, summed over states, in posterior standard deviations.
        error = dot(remainder, step)
        if iteration == max_iterations or not allowed < error < np.inf:
            return solution, iteration, error
        momentum, previous = np.float32(error / previous), error
        for index in range(len(step)):
            search[index] = step[index] + momentum * search[index]
        apply_precision(precision, direction, image, scratch)
        length = error / dot(search, image.ravel())
        add_scaled(solution.ravel(), length, search)
        add_scaled(remainder, -length, image.ravel())
        iteration += 1
