"""The records that the sampler passes around: what is fixed, and what is drawn."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from stdm.model import Model, Priors
from stdm.model.noise import Noise
from stdm.sampler.observations import Observations, summarise


class Sparse(NamedTuple):
    """A square matrix in compressed rows, in a form that numba accepts."""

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

    def with_diagonal(self, diagonal: np.ndarray) -> "Sparse":
        rows = np.repeat(np.arange(len(diagonal)), np.diff(self.starts))
        return self._replace(values=np.where(self.columns == rows, diagonal[rows], self.values))


class Problem(NamedTuple):
    """Everything that stays the same from sweep to sweep."""

    model: Model
    priors: Priors
    data: Observations
    layer_of: np.ndarray  # (K,)
    sar: Sparse  # B
    sar_transposed: Sparse
    neighbour_eigenvalues: np.ndarray | None  # (K,) of (1 + kappa^2) I - B, to estimate kappa
    transition_precision: Sparse  # of each block of A, a priori
    initial_precision: Sparse  # C0^-1
    initial_factor: Sparse  # F, where F F' = C0^-1
    initial_information: np.ndarray  # (M, K) C0^-1 m0


class Parameters(NamedTuple):
    """Those that default to None belong to an option of the model."""

    A: np.ndarray  # (M, M, K) target, source, basis
    tau2: np.ndarray  # (M, L) field, layer
    sigma2: np.ndarray  # (T, M) time, field; (M,) in the climate model
    local_factor: np.ndarray | None = None  # (M, K)
    loading: np.ndarray | None = None  # (M, M, L), zero on and above the diagonal
    kappa: np.ndarray | None = None  # (L,)
    Q: np.ndarray | None = None  # (M, K, K), in the climate model
    step: np.ndarray | None = None  # (M,) between neighbouring own terms, in the climate model
    beta: np.ndarray | None = None  # (M, P, K) the climate model's zonal climatology
    transport: np.ndarray | None = None  # (M, offsets, K)
    A_earlier: np.ndarray | None = None  # (lags - 1, M, M, K)
    forcing: np.ndarray | None = None  # (M, C, K) of the covariates


class Dynamics(NamedTuple):
    """The evolution equation as independent shocks, e_t = B (lead alpha_t - lag alpha_{t-1}).

    lead is I minus the loadings, and lag is lead A. In the paper's model, lead is I.
    """

    lead: np.ndarray  # (M, M, K)
    lag: np.ndarray  # (M, M, K)
    sar: Sparse
    sar_transposed: Sparse
    weights: np.ndarray  # (M, K) W, the precision of each shock


class Precision(NamedTuple):
    """P, where the states given everything else are N(P^-1 h, P^-1)."""

    dynamics: Dynamics
    initial: Sparse  # C0^-1
    data_weights: np.ndarray  # (M, T + 1) 1 / sigma2, and 0 where nothing is observed
    grams: np.ndarray
    runs: np.ndarray


def build_problem(
    y: np.ndarray,
    phi: np.ndarray,
    model: Model,
    priors: Priors,
    noise: Sequence[Noise] | None = None,
) -> Problem:
    """From y (T, M, N), with NaN where not observed, and the model's basis phi (N, K)."""
    shape = y.shape[1], model.size
    root, sar = priors.initial_root(*shape), model.sar()
    precision = root.T @ root
    eigenvalues = None
    if model.estimate_kappa:
        eigenvalues = np.concatenate([values for values, _, _ in model.neighbour_spectra()])
    return Problem(
        model=model,
        priors=priors,
        data=summarise(y, phi, noise),
        layer_of=model.layer_of,
        sar=Sparse.of(sar),
        sar_transposed=Sparse.of(sar.T),
        neighbour_eigenvalues=eigenvalues,
        transition_precision=Sparse.of(model.transition_precision(priors.lam)),
        initial_precision=Sparse.of(precision),
        initial_factor=Sparse.of(root.T),
        initial_information=(precision @ priors.initial_mean(*shape)).reshape(shape),
    )


def dynamics_of(problem: Problem, parameters: Parameters) -> Dynamics:
    layer_of, n_fields = problem.layer_of, len(parameters.A)
    lead = np.repeat(np.eye(n_fields)[:, :, None], len(layer_of), axis=2)
    if parameters.loading is not None:
        lead -= parameters.loading[:, :, layer_of]
    sar, sar_transposed = problem.sar, problem.sar_transposed
    if parameters.kappa is not None:
        diagonal = 1 + parameters.kappa[layer_of] ** 2
        sar, sar_transposed = sar.with_diagonal(diagonal), sar_transposed.with_diagonal(diagonal)
    weights = np.ascontiguousarray(1 / parameters.tau2[:, layer_of])
    if parameters.local_factor is not None:
        weights /= parameters.local_factor
    lag = np.einsum("imk,mjk->ijk", lead, parameters.A, order="C")
    return Dynamics(lead, lag, sar, sar_transposed, weights)


def condition_on(problem: Problem, parameters: Parameters) -> tuple[Precision, np.ndarray]:
    """P, and h (M, K, T + 1)."""
    data = problem.data
    weights = np.zeros_like(data.counts)
    weights[:, 1:] = np.where(data.counts[:, 1:] > 0, 1 / parameters.sigma2.T, 0)
    information = data.projected * weights[:, None, :]
    information[:, :, 0] = problem.initial_information
    dynamics = dynamics_of(problem, parameters)
    precision = Precision(dynamics, problem.initial_precision, weights, data.grams, data.runs)
    return precision, information
