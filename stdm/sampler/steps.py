"""Single Gibbs steps on plain arrays, for checking a derivation against the sampler.

States are (T + 1, M, K) here, from time 0, as in the notebooks.
"""

import numpy as np

from stdm.errors import one_of
from stdm.model import Model, Priors
from stdm.sampler import gibbs
from stdm.sampler.engines import DirectEngine, IterativeEngine, StateDraw
from stdm.sampler.problem import Parameters, build_problem


def draw_states(
    y: np.ndarray,
    phi: np.ndarray,
    model: Model,
    priors: Priors,
    parameters: Parameters,
    engine: str,
    size: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """`size` independent draws (size, T + 1, M, K) of the states, given y (T, M, N)."""
    problem = build_problem(y, phi, model, priors)
    iterative = one_of("engine", engine, ("ffbs", "cg")) == "cg"
    sampler = IterativeEngine(problem) if iterative else DirectEngine(problem)
    drawn = [StateDraw(np.zeros_like(problem.data.projected))]
    for _ in range(size):
        drawn.append(sampler.draw(parameters, drawn[-1], rng))
    return np.array([draw.states.transpose(2, 0, 1) for draw in drawn[1:]])


def draw_transition(
    states: np.ndarray, model: Model, priors: Priors, tau2: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """A draw of A (M, M, K) from standard normal `noise` of that shape. Zeros give the mean."""
    n_times, n_fields, n_basis = states.shape
    # Given the states, A does not depend on the data, so any will do.
    unused = np.zeros((n_times - 1, n_fields, 1)), np.zeros((1, n_basis))
    problem = build_problem(*unused, model, priors)
    sigma2 = np.ones((n_times - 1, n_fields))
    given = Parameters(np.zeros_like(noise), np.reshape(tau2, (n_fields, -1)), sigma2)
    return gibbs.draw_transition(problem, given, states.transpose(1, 2, 0).copy(), noise)
