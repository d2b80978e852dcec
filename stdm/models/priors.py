"""The prior distributions of the initial states and of the parameters.

There are M fields and K basis functions, and so M K states in each month, ordered field by field.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg, sparse

from stdm.errors import InputError, finite_number
from stdm.models import links
from stdm.models.links import Fields

# The shapes and scales of the inverse gamma priors.
INVERSE_GAMMA = ("a_sigma", "b_sigma", "a_tau", "b_tau")
# Each setting that may be a dict, and the value that it must exceed.
_DICT_SETTINGS = dict.fromkeys((*INVERSE_GAMMA, "lam", "C0"), 0.0)
_DICT_SETTINGS |= dict.fromkeys(("own_mean", "cross_mean", "m0"), -np.inf)


@dataclass(frozen=True)
class Priors:
    """The prior distributions, with those of Garrett, Shand and Huerta's paper as defaults.

    With IG(shape, scale) for the inverse gamma distribution, they are::

        alpha_0 ~ N(m0, C0)      sigma2 ~ IG(a_sigma, b_sigma)      tau2 ~ IG(a_tau, b_tau)
        A_ii ~ N(own_mean, lam)  A_ij ~ N(cross_mean, lam)

    Most settings may be a dict, which changes some fields or some blocks of A and leaves the others
    at the paper's value. A block is named "T50 <- AOD", for the target T50 and the source AOD. A
    misspelt name is refused when the model is fitted, with a list of the names that exist.

    The climate model takes no dicts, and applies the priors to each field divided by the standard
    deviation of its anomalies. It gives cross terms a tenth of `lam`, and takes no `m0` or `C0`.

    Parameters
    ----------
    m0 : float, dict or array_like, default 0.0
        The mean of the initial states: one number, a dict by field, a list with a number for each
        of the M fields, or one for each of the M K states.
    C0 : float, dict or array_like, default 1.0
        The variance of the initial states, in any form that `m0` takes, or their whole
        (M K, M K) covariance matrix.
    a_sigma, b_sigma : float or dict by field, default 1.0
        The shape and scale for sigma2, the variance of the observation noise.
    a_tau, b_tau : float or dict by field, default 1.0
        The shape and scale for tau2, the variance of the innovations. The model's `tau2_scale`
        multiplies `b_tau`.
    lam : float or dict by block, default 0.25
        The paper's lambda: the variance of each coefficient of the transition matrix A. The keys of
        a dict are "own", "cross" and the names of blocks, and the most specific key wins. If the
        model has `learn_prior` or a `transition_step`, it is the variance of a block's level.
    own_mean : float or dict by field, default 1.0
        The mean of the own terms of A, by which a field depends on its own past.
    cross_mean : float or dict by block, default 0.0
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
    >>> priors = stdm.Priors(lam={"cross": 0.01, "T50 <- AOD": 0.1})
    >>> priors.transition_lam(["AOD", "T50"]).tolist()
    [[0.25, 0.01], [0.1, 0.25]]
    """

    m0: Any = 0.0
    C0: Any = 1.0
    a_sigma: Any = 1.0
    b_sigma: Any = 1.0
    a_tau: Any = 1.0
    b_tau: Any = 1.0
    lam: Any = 0.25
    own_mean: Any = 1.0
    cross_mean: Any = 0.0
    local_shape: float = 10.0
    loading_variance: float = 1.0
    log_kappa_sd: float = 1.0

    def __post_init__(self) -> None:
        for name, minimum in _DICT_SETTINGS.items():
            object.__setattr__(self, name, _checked(name, getattr(self, name), minimum))
        for name, minimum in (("loading_variance", 0), ("log_kappa_sd", 0), ("local_shape", 1)):
            object.__setattr__(self, name, finite_number(name, getattr(self, name), minimum))
        if not isinstance(self.C0, dict) and np.ndim(self.C0) < 2 and np.min(self.C0) <= 0:
            raise InputError(f"C0 is a variance and must be above 0, not {np.min(self.C0):g}.")

    def __hash__(self) -> int:
        values = vars(self).values()
        return hash(tuple(tuple(v.items()) if isinstance(v, dict) else v for v in values))

    def require_numbers(self, user: str) -> None:
        """Refuse any setting that is a dict, on behalf of something that cannot honour one.

        Parameters
        ----------
        user : str
            What cannot, as the error message should name it.
        """
        for name, value in vars(self).items():
            if isinstance(value, dict):
                raise InputError(
                    f"{user} takes one number for {name}, not a dict. Give a number, or fit "
                    "Model.paper() or Model.layered(), which take priors by block and by field."
                )

    def by_field(self, name: str, n_fields: Fields) -> np.ndarray:
        """Expand a setting to one value for each field.

        Parameters
        ----------
        name : {"a_sigma", "b_sigma", "a_tau", "b_tau", "own_mean"}
            The setting.
        n_fields : int or list of str
            M, the number of fields, or their names if a setting is a dict.

        Returns
        -------
        ndarray of shape (M,)
            Its value for each field.
        """
        return links.by_field(name, getattr(self, name), getattr(Priors, name), n_fields)

    def transition_lam(self, n_fields: Fields) -> np.ndarray:
        """Expand `lam` to one value for each block of the transition matrix A.

        Parameters
        ----------
        n_fields : int or list of str
            M, the number of fields, or their names if a setting is a dict.

        Returns
        -------
        ndarray of shape (M, M)
            The prior variances, over (target, source).
        """
        return links.by_block("lam", self.lam, Priors.lam, n_fields)

    def for_field(self, index: int, n_fields: Fields, n_basis: int) -> Priors:
        """Extract the priors of one field, for fitting it alone.

        Parameters
        ----------
        index : int
            The position of the field, from 0.
        n_fields : int or list of str
            M, the number of fields, or their names if a setting is a dict.
        n_basis : int
            K, the number of basis functions.

        Returns
        -------
        Priors
            A copy with only that field's values. None of its settings is a dict.
        """
        block = slice(index * n_basis, (index + 1) * n_basis)
        changes = {name: self.by_field(name, n_fields)[index] for name in INVERSE_GAMMA}
        changes["lam"] = self.transition_lam(n_fields)[index, index]
        changes["own_mean"] = self.transition_mean(n_fields)[index, index]
        if isinstance(self.cross_mean, dict):
            changes["cross_mean"] = Priors.cross_mean
        for name in ("m0", "C0"):
            value = getattr(self, name)
            if name == "C0" and _is_covariance(value, n_fields, n_basis):
                changes[name] = np.array(value)[block, block]
            elif not isinstance(value, float):
                changes[name] = _for_each_state(name, value, n_fields, n_basis)[block]
        return replace(self, **changes)

    def transition_mean(self, n_fields: Fields) -> np.ndarray:
        """Return the prior mean of each block of the transition matrix A.

        Parameters
        ----------
        n_fields : int or list of str
            M, the number of fields, or their names if a setting is a dict.

        Returns
        -------
        ndarray of shape (M, M)
            Over (target, source): `own_mean` on the diagonal, and `cross_mean` elsewhere.
        """
        default = Priors.cross_mean
        means = links.by_block("cross_mean", self.cross_mean, default, n_fields, own=False)
        np.fill_diagonal(means, self.by_field("own_mean", n_fields))
        return means

    def initial_mean(self, n_fields: Fields, n_basis: int) -> np.ndarray:
        """Expand `m0` to one value for each state.

        Parameters
        ----------
        n_fields : int or list of str
            M, the number of fields, or their names if a setting is a dict.
        n_basis : int
            K, the number of basis functions.

        Returns
        -------
        ndarray of shape (M K,)
            The prior mean of the initial states, field by field.
        """
        return _for_each_state("m0", self.m0, n_fields, n_basis)

    def initial_root(self, n_fields: Fields, n_basis: int) -> sparse.csr_array:
        """Compute a square root of the prior precision of the initial states.

        Parameters
        ----------
        n_fields : int or list of str
            M, the number of fields, or their names if a setting is a dict.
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
        if _is_covariance(self.C0, n_fields, n_basis):
            covariance, n_states = np.array(self.C0), len(self.C0)
            if not np.allclose(covariance, covariance.T) or linalg.eigvalsh(covariance)[0] <= 0:
                raise InputError("C0 is a covariance: it must be symmetric and positive definite.")
            factor = linalg.cholesky(covariance, lower=True)
            return sparse.csr_array(linalg.solve_triangular(factor, np.eye(n_states), lower=True))
        variances = _for_each_state("C0", self.C0, n_fields, n_basis)
        if variances.min() <= 0:
            raise InputError(f"C0 is a variance and must be above 0, not {variances.min():g}.")
        return sparse.diags_array(variances**-0.5, format="csr")


def _checked(name: str, value: Any, minimum: float) -> Any:
    """Check one setting's form, and return it as plain values, with a dict's keys in order."""
    if isinstance(value, Mapping):
        keys = [links.standard_link(str(key)) for key in value]
        if len(set(keys)) < len(keys):
            raise InputError(f"{name} names one field or link twice, in {value!r}. Keep one.")
        numbers = [finite_number(f"{name}[{key!r}]", value[key], minimum) for key in value]
        return dict(sorted(zip(keys, numbers, strict=True)))
    if isinstance(value, str) and value.lstrip().startswith("{"):
        raise InputError(
            f"{name} is the text {value!r}, not a dict. With papermill, pass a dict by -y and not "
            f'by -p, as in: -y "{name}: {value}"'
        )
    if name in ("m0", "C0"):
        return _plain_numbers(name, value)
    return finite_number(name, value, minimum)


def _is_covariance(C0: Any, fields: Fields, n_basis: int) -> bool:
    """Tell whether C0 is a whole covariance matrix, and not just variances."""
    return np.shape(C0) == (len(links.field_names(fields)) * n_basis,) * 2


def _plain_numbers(name: str, value: Any) -> Any:
    """Convert to a float or nested tuples of floats, which compare, hash and store as JSON."""
    value = value.tolist() if isinstance(value, np.ndarray) else value
    if not isinstance(value, list | tuple):
        return finite_number(name, value)
    numbers = tuple(_plain_numbers(name, item) for item in value)
    if len({np.shape(item) for item in numbers}) != 1:
        raise InputError(f"{name} must be a number or a rectangular array of numbers.")
    return numbers


def _for_each_state(name: str, value: Any, fields: Fields, n_basis: int) -> np.ndarray:
    """Expand a number, or one for each field or for each state, to an array (M K,)."""
    if isinstance(value, dict):
        value = links.by_field(name, value, getattr(Priors, name), fields)
    values, n_fields = np.array(value), len(links.field_names(fields))
    if values.shape in ((), (n_fields,)):
        return np.repeat(np.broadcast_to(values, n_fields), n_basis)
    if values.shape in ((n_fields, n_basis), (n_fields * n_basis,)):
        return values.ravel()
    raise InputError(
        f"{name} has shape {values.shape}. Give one number, one for each of the {n_fields} "
        f"fields, or one for each of the {n_fields} x {n_basis} states."
    )
