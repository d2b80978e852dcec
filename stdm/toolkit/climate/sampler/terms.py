"""The sampler's parameters, and each field's evolution equation written as a regression.

A field's states are a sum of terms, plus an innovation. Every term is a regressor (T, K) times a
coefficient for each band, with a prior that is smooth in latitude. Own terms, cross terms,
transport, earlier lags and covariates all have that form, so one update draws them all.

T counts months, M fields, K bands (basis functions), C covariates, and P the regressors of the
climatology. A prior's information is its precision times its mean.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stdm.models import Priors
from stdm.toolkit.climate.settings import ClimateModel
from stdm.toolkit.climate.transition import moves

# Multiplies the prior variance lam for all but the own terms of A. With a wider prior, a field with
# no zonal signal of its own is given one, whose only use is to explain the other fields.
CROSS_VARIANCE_SHARE = 0.1
# Multiplies transition_step for transport and covariates, which can change sign between latitudes.
ROUGH_STEP = 4.0
START_VARIANCE = 4.0  # alpha_0 ~ N(0, 4 Q), the stationary variance for a persistence of 0.87


class Parameters(NamedTuple):
    """One draw of everything but the states. The last three are empty if the model lacks them."""

    A: np.ndarray  # (M, M, K) target, source, basis
    tau2: np.ndarray  # (M, 1) the scale of Q's prior mean
    sigma2: np.ndarray  # (M,) the variance of the summaries' noise
    Q: np.ndarray  # (M, K, K) the covariance of the innovations
    step: np.ndarray  # (M,) the prior sd of the difference between neighbouring own terms of A
    beta: np.ndarray  # (M, P, K) the zonal part of the climatology
    transport: np.ndarray  # (M, offsets, K)
    A_earlier: np.ndarray  # (lags - 1, M, M, K)
    forcing: np.ndarray  # (M, C, K) the coefficients of the covariates


class Term(NamedTuple):
    """One term of a field's evolution equation, with the prior of its K coefficients."""

    parameter: str  # the name of the array in `Parameters` that holds the coefficients
    position: tuple[int, ...]  # their index in that array
    source: int | None  # the field whose states are the regressor, or None for a covariate
    prior_mean: float
    prior_precision: np.ndarray  # (K, K); zero for the own terms of A, whose prior depends on step
    lag: int = 1  # in months
    move: np.ndarray | None = None  # (K, K) for transport, the matrix that moves it between bands


def terms_of(
    target: int, n_fields: int, n_covariates: int, model: ClimateModel, priors: Priors
) -> list[Term]:
    """List the terms that are estimated in the evolution equation of the field `target`."""
    variance = CROSS_VARIANCE_SHARE * priors.lam
    rough_model = replace(model, transition_step=ROUGH_STEP * model.transition_step)
    smooth = model.transition_precision(variance).toarray()
    rough = rough_model.transition_precision(variance).toarray()

    terms = []
    for source in np.flatnonzero(model.free_blocks(n_fields)[target]).tolist():
        prior = (priors.own_mean, 0 * smooth) if source == target else (priors.cross_mean, smooth)
        terms.append(Term("A", (target, source), source, *prior))
        for lag in range(2, model.lags + 1):
            terms.append(Term("A_earlier", (lag - 2, target, source), source, 0.0, smooth, lag))
    for index, move in enumerate(moves(model.transport, model.centres[:, 1])):
        terms.append(Term("transport", (target, index), target, 0.0, rough, move=move))
    for index in range(n_covariates):
        terms.append(Term("forcing", (target, index), None, 0.0, rough))
    return terms


def delayed(series: np.ndarray, lag: int) -> np.ndarray:
    """Return the values `lag` months before each of months 1 to T, from a series of months 0 to T.

    Values before month 0 count as zero.
    """
    padded = np.concatenate([np.zeros((lag, *series.shape[1:])), series])
    return padded[1 : len(series)]


def regressors(terms: list[Term], alpha: np.ndarray, covariates: np.ndarray) -> np.ndarray:
    """Return the regressors (T, terms K), from the states (T + 1, M, K) and covariates (T, C)."""
    columns = np.empty((len(covariates), len(terms), alpha.shape[2]))
    for index, term in enumerate(terms):
        if term.source is None:
            columns[:, index] = covariates[:, term.position[1], None]
        else:
            columns[:, index] = delayed(alpha[:, term.source], term.lag)
    return columns.reshape(len(columns), -1)


def arrivals(terms: list[Term], n_basis: int) -> np.ndarray:
    """Return the matrix (K, terms K) that adds each regressor times coefficient to its bands."""
    return np.hstack([np.eye(n_basis) if term.move is None else term.move for term in terms])


def prior(terms: list[Term], n_basis: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the prior precision and information of the terms' coefficients, as one vector."""
    blocks = np.zeros((len(terms), n_basis, len(terms), n_basis))
    for index, term in enumerate(terms):
        blocks[index, :, index] = term.prior_precision
    precision = blocks.reshape(len(terms) * n_basis, len(terms) * n_basis)
    return precision, precision @ np.repeat([term.prior_mean for term in terms], n_basis)


def coefficients(parameters: Parameters, terms: list[Term]) -> np.ndarray:
    """Return the current coefficients (terms, K) of the terms."""
    return np.array([getattr(parameters, term.parameter)[term.position] for term in terms])


def with_coefficients(parameters: Parameters, terms: list[Term], rows: np.ndarray) -> Parameters:
    """Return a copy of the parameters in which the terms' coefficients are `rows` (terms, K)."""
    changed = {term.parameter: getattr(parameters, term.parameter).copy() for term in terms}
    for term, row in zip(terms, rows, strict=True):
        changed[term.parameter][term.position] = row
    return parameters._replace(**changed)
