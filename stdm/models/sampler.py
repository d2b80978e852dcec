"""What a chain needs from a model's sampler.

This is apart from `interface.py` so that worker processes can start without importing xarray.
"""

from typing import NamedTuple, Protocol

import numpy as np

from stdm.core.cg import Memory


class ChainState(NamedTuple):
    """All that the next sweep depends on, besides the random numbers."""

    alpha: np.ndarray  # the states, (fields, basis functions, months + 1)
    parameters: dict[str, np.ndarray]  # by name; a chain stores them at every draw after warm-up
    solver_cache: Memory = Memory()  # what conjugate gradients reuse, if the model uses them


class Sampler(Protocol):
    """A model's MCMC sampler. It is pickled to reach a worker, and a sweep must not change it."""

    def start(self, rng: np.random.Generator) -> ChainState:
        """Draw a starting point for a chain."""

    def sweep(self, state: ChainState, rng: np.random.Generator) -> ChainState:
        """Update every unknown once, and return the new state."""
