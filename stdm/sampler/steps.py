"""Single Gibbs steps on plain arrays, for checking a derivation against the sampler.

States are (T + 1, M, K) here, from time 0, as in the notebooks.
"""

import numpy as np

from stdm.errors import one_of
from stdm.model import Model, Priors
from stdm.sampler import updates
from stdm.sampler.cg import gram_roots
from stdm.sampler.engines import DirectEngine, Engine, IterativeEngine
from stdm.sampler.problem import Parameters, build_problem, condition_on, innovation_weights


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
    sampler: Engine = DirectEngine(problem)
    if one_of("engine", engine, ("ffbs", "cg")) == "cg":
        sampler = IterativeEngine(problem, gram_roots(problem.data.grams))
    given = condition_on(problem, parameters)
    start = np.zeros_like(given.information)
    return np.array(
        [sampler.draw(given, start, rng).states.transpose(2, 0, 1) for _ in range(size)]
    )


def draw_transition(
    states: np.ndarray, model: Model, priors: Priors, tau2: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """A draw of A (M, M, K) from standard normal `noise` of that shape. Zeros give the mean."""
    n_times, n_fields, n_basis = states.shape
    # Given the states, A does not depend on the data, so any will do.
    unused = np.zeros((n_times - 1, n_fields, 1)), np.zeros((1, n_basis))
    problem = build_problem(*unused, model, priors)
    return updates.draw_transition(
        problem,
        innovation_weights(problem, np.reshape(tau2, (n_fields, -1))),
        np.ascontiguousarray(states.transpose(1, 2, 0)),
        priors.transition_mean(n_fields),
        priors.lam,
        noise,
    )
