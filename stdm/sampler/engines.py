"""Choosing an engine for the states, and falling back from one to the other."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stdm.errors import InputError
from stdm.sampler import cg, ffbs
from stdm.sampler.preconditioner import Modes, modes_for
from stdm.sampler.problem import Conditional, Problem

ENGINES = ("auto", "ffbs", "cg")
MAX_CG_ITERATIONS = 1000
# After this many failures in a row, a chain stops trying conjugate gradients.
PATIENCE = 5


def faster_engine(n_fields: int, n_basis: int, n_months: int, n_runs: int) -> str:
    """The engine expected to be faster, from costs fitted to `benchmarks/engines.py`.

    Timing them instead would make a seed's draws depend on the machine's load.
    """
    size = n_fields * n_basis
    ffbs_nanoseconds = n_months * (4000 + 25 * size**2 + 0.035 * size**3)
    iteration = n_months * size * (12 + 0.1 * n_basis) + n_runs * (1500 + 0.9 * n_basis**2)
    typical_iterations = 15
    return "cg" if typical_iterations * iteration < ffbs_nanoseconds else "ffbs"


class StateDraw(NamedTuple):
    states: np.ndarray  # (M, K, T + 1)
    cg_iterations: int = 0
    fell_back: bool = False


@dataclass
class DirectEngine:
    problem: Problem

    def draw(self, given: Conditional, start: np.ndarray, rng: np.random.Generator) -> StateDraw:
        return StateDraw(ffbs.draw_states(self.problem, given, rng.standard_normal(start.shape)))


@dataclass
class IterativeEngine:
    """Perturb and solve, with FFBS behind it. One for each chain, since it adapts."""

    problem: Problem
    gram_roots: np.ndarray
    max_iterations: int = MAX_CG_ITERATIONS
    ffbs_fits_in_memory: bool = True
    modes: Modes | None = None
    failures_in_a_row: int = 0

    def draw(self, given: Conditional, start: np.ndarray, rng: np.random.Generator) -> StateDraw:
        noise = rng.standard_normal((2, *start.shape))
        target = cg.perturb(self.problem, given, self.gram_roots, noise)
        iterations = 0
        if self.failures_in_a_row < PATIENCE:
            self.modes = modes_for(self.problem, given, self.modes)
            states, iterations, converged = cg.solve(
                self.problem, given, self.modes, target, start, self.max_iterations, cg.TOLERANCE
            )
            self.failures_in_a_row = 0 if converged else self.failures_in_a_row + 1
            if converged:
                return StateDraw(states, iterations)
        if not self.ffbs_fits_in_memory:
            raise InputError(
                f"Conjugate gradients did not converge in {iterations} iterations, and there is "
                "too little memory for FFBS to take over. Raise max_cg_iterations, or lower the "
                "level or jobs."
            )
        # Solve the same perturbed system. Fresh noise would keep only the draws that are easy to
        # solve for, and so bias the chain.
        perturbed = given._replace(information=target)
        states = ffbs.draw_states(self.problem, perturbed, np.zeros_like(start))
        return StateDraw(states, iterations, fell_back=True)


Engine = DirectEngine | IterativeEngine
