"""What a chain asks of a model. Workers load this, and start sooner because it needs no xarray."""

from typing import NamedTuple, Protocol

import numpy as np

from stdm.core.cg import Memory


class ChainState(NamedTuple):
    """All that the next sweep depends on, besides the random numbers."""

    alpha: np.ndarray  # (M, K, T + 1)
    parameters: dict[str, np.ndarray]  # every draw of these is kept
    solver_cache: Memory = Memory()  # of conjugate gradients, if the model uses them


class Sampler(Protocol):
    """It is pickled to reach a worker, and a sweep must not change it."""

    def start(self, rng: np.random.Generator) -> ChainState: ...

    def sweep(self, state: ChainState, rng: np.random.Generator) -> ChainState: ...
