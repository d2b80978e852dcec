"""Perturb and solve: if w ~ N(0, P), then P^-1 (h + w) is a draw from N(P^-1 h, P^-1).

P is a sum of terms that each have a known square root, so w is cheap, and conjugate gradients
solve the system with products alone.
"""

import numpy as np
from scipy import linalg

from stdm.sampler import preconditioner
from stdm.sampler.jit import jit
from stdm.sampler.preconditioner import Modes
from stdm.sampler.problem import Conditional, Problem
from stdm.sampler.products import (
    add_at_time_zero,
    add_scaled,
    apply_by_run,
    apply_innovation_precision,
    apply_sparse,
    dot,
    innovations,
    subtract_shifted,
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
def _add_weighted(out: np.ndarray, weights: np.ndarray, x: np.ndarray) -> None:
    for field in range(len(out)):
        for k in range(out.shape[1]):
            for time in range(out.shape[2]):
                out[field, k, time] += weights[field, time] * x[field, k, time]


@jit
def perturb(
    problem: Problem, given: Conditional, roots: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """h + w, from standard normal `noise` (2, M, K, T + 1) for the prior and for the data."""
    scratch, out = np.empty_like(noise[0]), np.empty_like(noise[0])
    # W is constant within a layer and B does not cross layers, so B' W^1/2 = W^1/2 B'.
    apply_sparse(problem.sar_transposed, np.sqrt(given.innovation_weights), noise[0], scratch)
    scratch[:, :, 0] = 0.0
    subtract_shifted(given.A_transposed, scratch, -1, out)
    add_at_time_zero(problem.initial_factor, noise[0], out)
    apply_by_run(roots, problem.data.runs, noise[1], scratch)
    _add_weighted(out, np.sqrt(given.data_weights), scratch)
    add_scaled(out.ravel(), 1.0, given.information.ravel())
    return out


@jit
def apply_precision(
    problem: Problem, given: Conditional, x: np.ndarray, out: np.ndarray, scratch: np.ndarray
) -> None:
    """out = P x."""
    innovations(given.A, x, scratch)
    apply_innovation_precision(problem, given.innovation_weights, scratch, out)
    subtract_shifted(given.A_transposed, scratch, -1, out)
    add_at_time_zero(problem.initial_precision, x, out)
    apply_by_run(problem.data.grams, problem.data.runs, x, scratch)
    _add_weighted(out, given.data_weights, scratch)


@jit
def solve(
    problem: Problem,
    given: Conditional,
    modes: Modes,
    target: np.ndarray,
    start: np.ndarray,
    max_iterations: int,
    tolerance: float,
) -> tuple[np.ndarray, int, bool]:
    """P^-1 target by preconditioned conjugate gradients: solution, iterations, converged."""
    factors = preconditioner.factorise(problem, given, modes)
    solution, direction = start.copy(), np.zeros_like(start)
    image, scratch = np.empty_like(start), np.empty_like(start)
    correction = np.empty(start.shape, np.float32)
    residual, step, search = target.ravel().copy(), correction.ravel(), direction.ravel()
    apply_precision(problem, given, solution, image, scratch)
    add_scaled(residual, -1.0, image.ravel())

    previous = np.inf
    for iteration in range(max_iterations + 1):
        for index in range(len(step)):
            step[index] = residual[index]
        preconditioner.solve(problem.data.runs, modes, factors, correction)
        # r' P^-1 r is the squared error, summed over states, in posterior standard deviations.
        error = dot(residual, step)
        if not 0 < error < np.inf:  # nothing left to solve, or single precision has broken down
            return solution, iteration, dot(residual, residual) == 0
        if error <= tolerance**2 * len(residual):
            return solution, iteration, True
        momentum, previous = error / previous, error
        for index in range(len(step)):
            search[index] = step[index] + momentum * search[index]
        apply_precision(problem, given, direction, image, scratch)
        length = error / dot(search, image.ravel())
        add_scaled(solution.ravel(), length, search)
        add_scaled(residual, -length, image.ravel())
    return solution, max_iterations, False
