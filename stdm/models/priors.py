"""The priors."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg, sparse

from stdm.errors import InputError, finite_number


@dataclass(frozen=True)
class Priors:
    """The paper's priors, unless changed.

        alpha_0 ~ N(m0, C0)      sigma2 ~ IG(a_sigma, b_sigma)      tau2 ~ IG(a_tau, b_tau)
        A_ii ~ N(own_mean, lam)  A_ij ~ N(cross_mean, lam)

    `lam` is the paper's lambda, a variance. `m0` and `C0` are each a number, one number for each
    field, or one for each of the M K states; `C0` may also be a whole (M K, M K) covariance.

    The last three settings matter only to a model with the matching option. Local factors
    multiply tau2 and are IG(local_shape, local_shape - 1), with mean 1. Loadings between fields are
    N(0, loading_variance). log kappa is normal around the layer's own, with sd log_kappa_sd.
    """

    m0: Any = 0.0
    C0: Any = 1.0
    a_sigma: float = 1.0
    b_sigma: float = 1.0
    a_tau: float = 1.0
    b_tau: float = 1.0
    lam: float = 0.25
    own_mean: float = 1.0
    cross_mean: float = 0.0
    local_shape: float = 10.0
    loading_variance: float = 1.0
    log_kappa_sd: float = 1.0

    def __post_init__(self) -> None:
        inverse_gamma = "a_sigma", "b_sigma", "a_tau", "b_tau"
        for name in (*inverse_gamma, "lam", "loading_variance", "log_kappa_sd"):
            object.__setattr__(self, name, finite_number(name, getattr(self, name), above=0))
        object.__setattr__(self, "local_shape", finite_number("local_shape", self.local_shape, 1))
        for name in ("own_mean", "cross_mean"):
            object.__setattr__(self, name, finite_number(name, getattr(self, name)))
        for name in ("m0", "C0"):
            object.__setattr__(self, name, _plain_numbers(name, getattr(self, name)))
        if np.ndim(self.C0) < 2 and np.min(self.C0) <= 0:
            raise InputError(f"C0 is a variance and must be above 0, not {np.min(self.C0):g}.")

    def for_field(self, index: int, n_fields: int, n_basis: int) -> "Priors":
        """The priors of one of `n_fields` fields, for fitting it alone."""
        block = slice(index * n_basis, (index + 1) * n_basis)
        m0, C0 = self.m0, self.C0
        if np.ndim(m0):
            m0 = self.initial_mean(n_fields, n_basis)[block]
        if np.shape(C0) == (n_fields * n_basis,) * 2:
            C0 = np.array(C0)[block, block]
        elif np.ndim(C0):
            C0 = _for_each_state("C0", C0, n_fields, n_basis)[block]
        return replace(self, m0=m0, C0=C0)

    def transition_mean(self, n_fields: int) -> np.ndarray:
        """(target, source) prior means of A."""
        return np.where(np.eye(n_fields, dtype=bool), self.own_mean, self.cross_mean)

    def initial_mean(self, n_fields: int, n_basis: int) -> np.ndarray:
        """m0 as (M K,)."""
        return _for_each_state("m0", self.m0, n_fields, n_basis)

    def initial_root(self, n_fields: int, n_basis: int) -> sparse.csr_array:
        """R (M K, M K) such that R'R is the inverse of C0."""
        n_states = n_fields * n_basis
        covariance = np.array(self.C0)
        if covariance.shape == (n_states, n_states):
            if not np.allclose(covariance, covariance.T) or linalg.eigvalsh(covariance)[0] <= 0:
                raise InputError("C0 is a covariance: it must be symmetric and positive definite.")
            factor = linalg.cholesky(covariance, lower=True)
            return sparse.csr_array(linalg.solve_triangular(factor, np.eye(n_states), lower=True))
        variances = _for_each_state("C0", covariance, n_fields, n_basis)
        if variances.min() <= 0:
            raise InputError(f"C0 is a variance and must be above 0, not {variances.min():g}.")
        return sparse.diags_array(variances**-0.5, format="csr")


def _plain_numbers(name: str, value: Any) -> Any:
    """A float or nested tuples of floats, which compare, hash and store as JSON."""
    if not isinstance(value, np.ndarray | list | tuple):
        return finite_number(name, value)
    if isinstance(value, np.ndarray):
        return _plain_numbers(name, value.tolist())
    numbers = tuple(_plain_numbers(name, item) for item in value)
    if len({np.shape(item) for item in numbers}) != 1:
        raise InputError(f"{name} must be a number or a rectangular array of numbers.")
    return numbers


def _for_each_state(name: str, value: Any, n_fields: int, n_basis: int) -> np.ndarray:
    values = np.array(value)
    if values.shape in ((), (n_fields,)):
        return np.repeat(np.broadcast_to(values, n_fields), n_basis)
    if values.shape in ((n_fields, n_basis), (n_fields * n_basis,)):
        return values.ravel()
    raise InputError(
        f"{name} has shape {values.shape}. Give one number, one for each of the {n_fields} "
        f"fields, or one for each of the {n_fields} x {n_basis} states."
    )
