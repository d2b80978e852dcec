"""The two engines for the states, the choice between them, and the fall back to FFBS."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stdm.errors import InputError
from stdm.sampler import cg, ffbs
from stdm.sampler.preconditioner import Modes, Tuning, build_modes, to_single
from stdm.sampler.problem import Parameters, Problem, condition_on

ENGINES = ("auto", "ffbs", "cg")
MAX_CG_ITERATIONS = 1000
# After this many failures in a row, a chain stops trying conjugate gradients.
PATIENCE = 5


def expected_seconds(
    n_fields: int, n_basis: int, n_months: int, n_runs: int, n_layers: int
) -> dict[str, float]:
    """The rough cost of a draw with each engine, fitted to the `sweeps` benchmark.

    Timing them instead would make a seed's draws depend on the machine's load.
    """
    size = n_fields * n_basis
    factorising_a_month = 10_000 + 30 * size**2 + 0.02 * size**3  # nanoseconds, as below
    iteration = n_months * size * (12 + 0.06 * n_basis) + n_runs * (100 + 0.25 * n_basis**2)
    # Layers that span the same patterns leave directions that the preconditioner handles badly.
    iterations = 150 if n_layers > 1 else 12 + n_basis / 8
    return {
        "ffbs": 1e-9 * n_months * factorising_a_month,
        "cg": 1e-9 * (250_000 + iterations * iteration),
    }


class SolverMemory(NamedTuple):
    """What conjugate gradients carry from one sweep of a chain to the next."""

    failures_in_a_row: int = 0
    tuning: Tuning | None = None
    modes: Modes | None = None  # can be rebuilt from the tuning


class StateDraw(NamedTuple):
    states: np.ndarray  # (M, K, T + 1)
    memory: SolverMemory = SolverMemory()
    cg_iterations: int = 0
    fell_back: bool = False


@dataclass(frozen=True)
class DirectEngine:
    problem: Problem

    def draw(self, parameters: Parameters, last: StateDraw, rng: np.random.Generator) -> StateDraw:
        noise = rng.standard_normal(last.states.shape)
        return StateDraw(ffbs.draw_states(*condition_on(self.problem, parameters), noise))


class IterativeEngine:
    """Perturb and solve, with FFBS behind it."""

    def __init__(
        self, problem: Problem, max_iterations: int = MAX_CG_ITERATIONS, ffbs_fits: bool = True
    ) -> None:
        self.problem, self.max_iterations, self.ffbs_fits = problem, max_iterations, ffbs_fits
        self.gram_roots = cg.gram_roots(problem.data.grams)
        self.single_grams = to_single(problem.data.grams)

    def draw(self, parameters: Parameters, last: StateDraw, rng: np.random.Generator) -> StateDraw:
        precision, target = condition_on(self.problem, parameters)
        noise = rng.standard_normal((2, *target.shape))
        target += cg.perturbation(precision, self.problem.initial_factor, self.gram_roots, noise)
        failures, tuning, modes = last.memory
        iterations = 0
        if failures < PATIENCE:
            current = Tuning.of(precision.dynamics)
            if tuning is None or not current.is_near(tuning):
                tuning, modes = current, None
            modes = modes or build_modes(precision, tuning)
            states, iterations, converged = cg.solve(
                precision, self.single_grams, modes, target, last.states, self.max_iterations
            )
            if converged:
                return StateDraw(states, SolverMemory(0, tuning, modes), iterations)
        if not self.ffbs_fits:
            raise InputError(
                f"Conjugate gradients did not converge in {iterations} iterations, and there is "
                "too little memory for FFBS to take over. Raise max_cg_iterations, or lower the "
                "level or jobs."
            )
        # Solve the same perturbed system. Fresh noise would keep only the draws that are easy to
        # solve for, and so bias the chain.
        states = ffbs.draw_states(precision, target, np.zeros_like(target))
        return StateDraw(states, SolverMemory(failures + 1), iterations, fell_back=True)


Engine = DirectEngine | IterativeEngine
