"""The records that the steps pass around: what stays fixed, and what is drawn."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from stdm.core import cg
from stdm.core.fast.matrices import InitialPrecision, InnovationPrecision, Sar, Sparse
from stdm.core.observations import Observations


class Prior(NamedTuple):
    """Section 3.3.

    alpha_0 ~ N(m0, C0)
    A[i, j] ~ N(mu0[i, j], V0^-1)                                equation 10
    sigma2 ~ IG(a_sigma, b_sigma),  tau2 ~ IG(a_tau, b_tau)      equation 11
    """

    m0: np.ndarray  # (M, K)
    C0_inverse: InitialPrecision  # (M K, M K)
    mu0: np.ndarray  # (M, M)
    V0: Sparse  # (K, K) I / lambda. It is a precision, though Appendix A calls it a variance
    estimated: np.ndarray  # (M, M) which blocks of A are drawn: all, but in its simpler rivals
    a_sigma: float
    b_sigma: float
    a_tau: float
    b_tau: float


def paper_prior(
    n_fields: int,
    n_basis: int,
    *,
    m0: float = 0.0,
    C0: float = 1.0,
    lam: float = 0.25,
    own_mean: float = 1.0,
    cross_mean: float = 0.0,
    a_sigma: float = 1.0,
    b_sigma: float = 1.0,
    a_tau: float = 1.0,
    b_tau: float = 1.0,
) -> Prior:
    """Equations 10 and 11 from plain numbers, with the paper's as defaults. `lam` is its lambda."""
    return Prior(
        m0=np.full((n_fields, n_basis), m0),
        C0_inverse=InitialPrecision.from_root(sparse.eye_array(n_fields * n_basis) * C0**-0.5),
        mu0=np.where(np.eye(n_fields, dtype=bool), own_mean, cross_mean),
        V0=Sparse.of(sparse.eye_array(n_basis) / lam),
        estimated=np.ones((n_fields, n_fields), bool),
        a_sigma=a_sigma,
        b_sigma=b_sigma,
        a_tau=a_tau,
        b_tau=b_tau,
    )


class Problem(NamedTuple):
    """Everything that stays the same from sweep to sweep."""

    data: Observations
    sar: Sar  # B
    prior: Prior
    solver: cg.Solver | None = None  # with None, FFBS draws the states

    def Q_inverse(self, tau2: np.ndarray) -> InnovationPrecision:
        """Equation 5, inverted: diag(1 / tau2) (x) B'B."""
        return InnovationPrecision.of(self.sar, 1 / tau2[:, None])


class Parameters(NamedTuple):
    """One point of the chain."""

    alpha: np.ndarray  # (M, K, T + 1)
    A: np.ndarray  # (M, M, K)
    tau2: np.ndarray  # (M,)
    sigma2: np.ndarray  # (T, M)
    memory: cg.Memory = cg.Memory()  # no part of the model: it saves the solver work next sweep
