"""Step 4 by perturbing and solving, for the P and h of `states.py`. The paper does not have it.

If w ~ N(0, P), then P^-1 (h + w) is a draw from N(P^-1 h, P^-1). P is a sum of two parts whose
square roots are known, so w is cheap. Conjugate gradients then solve for the draw by products with
P, where FFBS factorises a matrix of (M K)^2 numbers for every month. A preconditioner points their
steps: a rough P^-1 that is quick to apply. It affects how many steps they take, and nothing else.
"""

from typing import NamedTuple

import numpy as np

from stdm.core.fast import preconditioner
from stdm.core.fast.jit import jit
from stdm.core.fast.matrices import ByMonth, Precision
from stdm.core.fast.preconditioner import Modes, Preconditioner, Tuning
from stdm.core.fast.products import (
    add_scaled,
    apply_precision,
    dot,
    times_by_month,
    times_prior_root,
)

TOLERANCE = 1e-4  # the solver's root-mean-square error, in posterior standard deviations
MAX_ITERATIONS = 1000
PATIENCE = 5  # after this many failures in a row, a chain leaves the states to FFBS


class Solver(NamedTuple):
    """What is worked out once, from the data."""

    gram_roots: ByMonth  # (Phi'Phi)^1/2
    single_grams: ByMonth  # Phi'Phi in single precision
    max_iterations: int
    ffbs_fits: bool  # in memory, should it have to take over

    @classmethod
    def of(
        cls, grams: ByMonth, max_iterations: int = MAX_ITERATIONS, ffbs_fits: bool = True
    ) -> "Solver":
        return cls(grams.roots(), grams.single(), max_iterations, ffbs_fits)


class Memory(NamedTuple):
    """How the last solve went, and the costly part of its preconditioner, to be used again."""

    iterations: int = 0
    failures: int = 0  # in a row
    tuning: Tuning | None = None  # the Q that it was made for
    modes: Modes | None = None  # its eigenvectors


def perturbation(P: Precision, solver: Solver, z: np.ndarray) -> np.ndarray:
    """Step 4's w ~ N(0, P), from standard normal z (2, M, K, T + 1)."""
    from_prior = times_prior_root(P, z[0])  # its covariance is P's terms in C0, A and Q
    from_data = times_by_month(solver.gram_roots, z[1])  # and this one's is Phi'Phi
    return from_prior + np.sqrt(P.data_weights)[:, None] * from_data


def solve(
    P: Precision, target: np.ndarray, solver: Solver, guess: np.ndarray, memory: Memory
) -> tuple[np.ndarray, Memory]:
    """Step 4's P^-1 target. It has converged unless the new memory counts a failure.

    The iterations run in single precision, which is twice as fast. What they leave is worked out
    in double precision and solved for in turn, until that needs no iteration at all.
    """
    if memory.failures >= PATIENCE:
        return guess, Memory(0, memory.failures + 1)
    tuning, modes = preconditioner.refreshed(P, memory.tuning, memory.modes)
    single = P.single(solver.single_grams)
    rough_inverse = preconditioner.factorise(single, modes)
    # The error is measured through the preconditioner, which may make it look smaller than it is.
    allowed = (TOLERANCE / modes.understatement) ** 2 * target.size

    x, image, scratch = guess.copy(), np.empty_like(guess), np.empty_like(guess)
    iterations = 0
    while True:
        apply_precision(P, x, image, scratch)  # image = P x
        residual = np.subtract(target, image, out=image).astype(np.float32)
        left = solver.max_iterations - iterations
        change, taken, error = conjugate_gradients(single, rough_inverse, residual, left, allowed)
        if taken == 0:
            break
        x += change
        iterations += taken
    if 0 < error <= allowed or not image.any():  # an error of 0 with a residual left is underflow
        return x, Memory(iterations, 0, tuning, modes)
    return x, Memory(iterations, memory.failures + 1)


@jit
def conjugate_gradients(
    P: Precision, rough_inverse: Preconditioner, residual: np.ndarray, most: int, allowed: float
) -> tuple[np.ndarray, int, float]:
    """Solve P x = residual, from x = 0. Gives x, the iterations taken, and its squared error."""
    x, direction = np.zeros_like(residual), np.zeros_like(residual)
    image, downhill = np.empty_like(residual), np.empty_like(residual)
    last_error, iteration = np.inf, 0
    while True:
        preconditioner.apply(rough_inverse, residual, downhill)  # downhill = about P^-1 residual
        error = dot(residual.ravel(), downhill.ravel())  # in posterior variances, over all states
        if iteration == most or not allowed < error < np.inf:
            return x, iteration, error
        # Keep part of the last direction, so as not to undo that step.
        add_scaled(downhill.ravel(), error / last_error, direction.ravel())
        direction, downhill = downhill, direction
        apply_precision(P, direction, image, downhill)  # image = P direction
        length = error / dot(direction.ravel(), image.ravel())  # to the lowest point along it
        add_scaled(x.ravel(), length, direction.ravel())
        add_scaled(residual.ravel(), -length, image.ravel())
        last_error, iteration = error, iteration + 1
