"""The records that the sampler passes around: what is fixed, and what is drawn."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from stdm.model import Model, Priors
from stdm.sampler.observations import Observations, summarise


class Sparse(NamedTuple):
    """A matrix in compressed rows, in a form that numba accepts."""

    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, matrix: sparse.sparray) -> "Sparse":
        rows = sparse.csr_array(matrix).sorted_indices()
        return cls(rows.indptr.astype(np.int64), rows.indices.astype(np.int64), rows.data)

    def to_scipy(self) -> sparse.csr_array:
        size = len(self.starts) - 1
        return sparse.csr_array((self.values, self.columns, self.starts), shape=(size, size))


class Problem(NamedTuple):
    """Everything that stays the same from sweep to sweep."""

    data: Observations
    sar: Sparse  # B
    sar_transposed: Sparse
    layer_of: np.ndarray  # (K,)
    free_blocks: np.ndarray  # (M, M)
    initial_precision: Sparse  # C0^-1
    initial_factor: Sparse  # F, where F F' = C0^-1
    initial_information: np.ndarray  # (M, K) C0^-1 m0


class Parameters(NamedTuple):
    A: np.ndarray  # (M, M, K) target, source, basis
    tau2: np.ndarray  # (M, L) field, layer
    sigma2: np.ndarray  # (T, M) time, field


class Conditional(NamedTuple):
    """The parameters as the conditional distribution of the states, N(P^-1 h, P^-1), uses them."""

    A: np.ndarray  # (M, M, K)
    A_transposed: np.ndarray
    innovation_weights: np.ndarray  # (M, K) W, where Q^-1 = B' W B for each field
    data_weights: np.ndarray  # (M, T + 1) 1 / sigma2, and 0 where nothing is observed
    information: np.ndarray  # (M, K, T + 1) h


def build_problem(y: np.ndarray, phi: np.ndarray, model: Model, priors: Priors) -> Problem:
    """From y (T, M, N), with NaN where not observed, and the model's basis phi (N, K)."""
    shape = y.shape[1], model.size
    root, sar = priors.initial_root(*shape), model.sar()
    precision = root.T @ root
    information = (precision @ priors.initial_mean(*shape)).reshape(shape)
    return Problem(
        data=summarise(y, phi),
        sar=Sparse.of(sar),
        sar_transposed=Sparse.of(sar.T),
        layer_of=model.layer_of,
        free_blocks=model.free_blocks(shape[0]),
        initial_precision=Sparse.of(precision),
        initial_factor=Sparse.of(root.T),
        initial_information=information,
    )


def innovation_weights(problem: Problem, tau2: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(1 / tau2[:, problem.layer_of])


def condition_on(problem: Problem, parameters: Parameters) -> Conditional:
    weights = np.zeros_like(problem.data.counts)
    weights[:, 1:] = np.where(problem.data.counts[:, 1:] > 0, 1 / parameters.sigma2.T, 0)
    information = problem.data.projected * weights[:, None, :]
    information[:, :, 0] = problem.initial_information
    return Conditional(
        A=np.ascontiguousarray(parameters.A),
        A_transposed=np.ascontiguousarray(parameters.A.transpose(1, 0, 2)),
        innovation_weights=innovation_weights(problem, parameters.tau2),
        data_weights=weights,
        information=information,
    )
