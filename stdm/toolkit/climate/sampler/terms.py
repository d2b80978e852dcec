"""A field's evolution as a regression: its states are a sum of terms, and a shock.

Every term is a regressor (T, K) times a coefficient for each band, with a prior that is smooth in
latitude. Persistence, cross terms, transport, earlier lags and covariates differ in nothing else.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stdm.models import Priors
from stdm.toolkit.climate.settings import ClimateModel
from stdm.toolkit.climate.transition import moves

# Multiplies lam for all terms but persistence. With more room, a field that has no zonal signal of
# its own is given one, whose only use is to explain the other fields.
CROSS_VARIANCE_SHARE = 0.1
# Multiplies transition_step for transport and covariates, which can change sign between latitudes.
ROUGH_STEP = 4.0


class Parameters(NamedTuple):
    """The last three are empty in a model without such terms."""

    A: np.ndarray  # (M, M, K) target, source, basis
    tau2: np.ndarray  # (M, 1)
    sigma2: np.ndarray  # (M,)
    Q: np.ndarray  # (M, K, K)
    step: np.ndarray  # (M,) between neighbouring own terms of A
    beta: np.ndarray  # (M, P, K) the zonal part of the climatology
    transport: np.ndarray  # (M, offsets, K)
    A_earlier: np.ndarray  # (lags - 1, M, M, K)
    forcing: np.ndarray  # (M, C, K) of the covariates


class Term(NamedTuple):
    parameter: str  # its coefficients are in this one of the Parameters,
    place: tuple[int, ...]  # at this index
    source: int | None  # the field that it reads, or None for a covariate
    prior_mean: float
    prior_precision: np.ndarray  # (K, K); zero for persistence, whose prior is learned
    lag: int = 1
    move: np.ndarray | None = None  # (K, K) which bands it then changes, if not its own


def terms_of(
    target: int, n_fields: int, n_covariates: int, model: ClimateModel, priors: Priors
) -> list[Term]:
    """Those that are estimated."""
    assert model.transition_step is not None
    variance = CROSS_VARIANCE_SHARE * priors.lam
    rougher = replace(model, transition_step=ROUGH_STEP * model.transition_step)
    smooth, rough = (
        variant.transition_precision(variance).toarray() for variant in (model, rougher)
    )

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
    """From months 0 to T, the values `lag` before months 1 to T. Before month 0 they are zero."""
    padded = np.concatenate([np.zeros((lag, *series.shape[1:])), series])
    return padded[1 : len(series)]


def regressors(terms: Sequence[Term], alpha: np.ndarray, covariates: np.ndarray) -> np.ndarray:
    """(T, terms K) from the states (T + 1, M, K) and the covariates (T, C)."""
    columns = np.empty((len(covariates), len(terms), alpha.shape[2]))
    for index, term in enumerate(terms):
        if term.source is None:
            columns[:, index] = covariates[:, term.place[1], None]
        else:
            columns[:, index] = delayed(alpha[:, term.source], term.lag)
    return columns.reshape(len(columns), -1)


def arrivals(terms: Sequence[Term], n_basis: int) -> np.ndarray:
    """(K, terms K) takes the regressors times their coefficients to the bands that they change."""
    return np.hstack([np.eye(n_basis) if term.move is None else term.move for term in terms])


def prior(terms: Sequence[Term], n_basis: int) -> tuple[np.ndarray, np.ndarray]:
    """The precision and information of all their coefficients, side by side."""
    blocks = np.zeros((len(terms), n_basis, len(terms), n_basis))
    for index, term in enumerate(terms):
        blocks[index, :, index] = term.prior_precision
    precision = blocks.reshape(len(terms) * n_basis, len(terms) * n_basis)
    return precision, precision @ np.repeat([term.prior_mean for term in terms], n_basis)


def coefficients(parameters: Parameters, terms: Sequence[Term]) -> np.ndarray:
    """(terms, K)."""
    return np.array([getattr(parameters, term.parameter)[term.place] for term in terms])


def with_coefficients(
    parameters: Parameters, terms: Sequence[Term], rows: np.ndarray
) -> Parameters:
    changed = {term.parameter: getattr(parameters, term.parameter).copy() for term in terms}
    for term, row in zip(terms, rows, strict=True):
        changed[term.parameter][term.place] = row
    return parameters._replace(**changed)
