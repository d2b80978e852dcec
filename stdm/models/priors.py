"""The prior distributions of the initial states and of the parameters.

There are M fields and K basis functions, and so M K states in each month, ordered field by field.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg, sparse

from stdm.errors import InputError, finite_number


@dataclass(frozen=True)
class Priors:
    """The prior distributions, with those of Garrett, Shand and Huerta's paper as defaults.

    With IG(shape, scale) for the inverse gamma distribution, they are::

        alpha_0 ~ N(m0, C0)      sigma2 ~ IG(a_sigma, b_sigma)      tau2 ~ IG(a_tau, b_tau)
        A_ii ~ N(own_mean, lam)  A_ij ~ N(cross_mean, lam)

    The climate model applies them to each field divided by the standard deviation of its anomalies.
    It gives cross terms a tenth of `lam`, and does not take `m0` or `C0`.

    Parameters
    ----------
    m0 : float or array_like, default 0.0
        The mean of the initial states: one number, one for each of the M fields, or one for each of
        the M K states.
    C0 : float or array_like, default 1.0
        The variance of the initial states, in any form that `m0` takes, or their whole
        (M K, M K) covariance matrix.
    a_sigma, b_sigma : float, default 1.0
        The shape and scale for sigma2, the variance of the observation noise.
    a_tau, b_tau : float, default 1.0
        The shape and scale for tau2, the variance of the innovations. The model's `tau2_scale`
        multiplies `b_tau`.
    lam : float, default 0.25
        The paper's lambda: the variance of each coefficient of the transition matrix A. If the
        model has a `transition_step`, it is the variance of each layer's overall level.
    own_mean : float, default 1.0
        The mean of the own terms of A, by which a field depends on its own past.
    cross_mean : float, default 0.0
        The mean of the cross terms of A, by which a field depends on another field's past.
    local_shape : float, default 10.0
        For a model with `local_variances`. The factors that multiply tau2 are
        IG(local_shape, local_shape - 1), which has mean 1. It must be above 1.
    loading_variance : float, default 1.0
        For a model with `correlated`. The loadings between fields are N(0, loading_variance).
    log_kappa_sd : float, default 1.0
        For a model with `estimate_kappa`. log kappa is normal with this standard deviation, around
        the log of the layer's kappa.

    Examples
    --------
    >>> import stdm
    >>> priors = stdm.Priors(lam=0.1, own_mean=0.8)
    >>> priors.transition_mean(2).tolist()
    [[0.8, 0.0], [0.0, 0.8]]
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

    def for_field(self, index: int, n_fields: int, n_basis: int) -> Priors:
        """Extract the priors of one field, for fitting it alone.

        Parameters
        ----------
        index : int
            The position of the field, from 0.
        n_fields : int
            M, the number of fields.
        n_basis : int
            K, the number of basis functions.

        Returns
        -------
        Priors
            A copy in which `m0` and `C0` cover only that field's states.
        """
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
        """Return the prior mean of each block of the transition matrix A.

        Parameters
        ----------
        n_fields : int
            M, the number of fields.

        Returns
        -------
        ndarray of shape (M, M)
            Over (target, source): `own_mean` on the diagonal, and `cross_mean` elsewhere.
        """
        return np.where(np.eye(n_fields, dtype=bool), self.own_mean, self.cross_mean)

    def initial_mean(self, n_fields: int, n_basis: int) -> np.ndarray:
        """Expand `m0` to one value for each state.

        Parameters
        ----------
        n_fields : int
            M, the number of fields.
        n_basis : int
            K, the number of basis functions.

        Returns
        -------
        ndarray of shape (M K,)
            The prior mean of the initial states, field by field.
        """
        return _for_each_state("m0", self.m0, n_fields, n_basis)

    def initial_root(self, n_fields: int, n_basis: int) -> sparse.csr_array:
        """Compute a square root of the prior precision of the initial states.

        Parameters
        ----------
        n_fields : int
            M, the number of fields.
        n_basis : int
            K, the number of basis functions.

        Returns
        -------
        scipy.sparse.csr_array of shape (M K, M K)
            R, such that R'R is the inverse of `C0`.

        Raises
        ------
        InputError
            If `C0` has the wrong shape, or is not symmetric and positive definite.
        """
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
    """Convert to a float or nested tuples of floats, which compare, hash and store as JSON."""
    if not isinstance(value, np.ndarray | list | tuple):
        return finite_number(name, value)
    if isinstance(value, np.ndarray):
        return _plain_numbers(name, value.tolist())
    numbers = tuple(_plain_numbers(name, item) for item in value)
    if len({np.shape(item) for item in numbers}) != 1:
        raise InputError(f"{name} must be a number or a rectangular array of numbers.")
    return numbers


def _for_each_state(name: str, value: Any, n_fields: int, n_basis: int) -> np.ndarray:
    """Expand a number, or one for each field or for each state, to an array (M K,)."""
    values = np.array(value)
    if values.shape in ((), (n_fields,)):
        return np.repeat(np.broadcast_to(values, n_fields), n_basis)
    if values.shape in ((n_fields, n_basis), (n_fields * n_basis,)):
        return values.ravel()
    raise InputError(
        f"{name} has shape {values.shape}. Give one number, one for each of the {n_fields} "
        f"fields, or one for each of the {n_fields} x {n_basis} states."
    )
