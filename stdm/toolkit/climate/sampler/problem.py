"""What is fixed for the climate model's sampler, and the two equations that tie the rest to it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stdm.models import Priors
from stdm.toolkit.climate.climatology import CYCLES
from stdm.toolkit.climate.sampler.evidence import Evidence
from stdm.toolkit.climate.sampler.terms import Parameters, Term, delayed, terms_of
from stdm.toolkit.climate.settings import ClimateModel
from stdm.toolkit.climate.transition import ClimateTransition, moves, spectral_radius

BETA_VARIANCE = 4.0  # in units of the field's anomalies, so practically flat
START_VARIANCE = 4.0  # alpha_0 ~ N(0, 4 Q), as if it had long persisted at 0.87
# Q's prior weighs half as much as the record, and never less than this many months.
MIN_PRIOR_MONTHS = 20
# How much a field's persistence varies with latitude is learned. Allowing more than it does would
# lower every estimate, as fitting each latitude alone does.
OWN_STEP_SHARE, LOG_STEP_SD = 0.6, 0.9  # the median is that share of transition_step


class ZonalProblem(NamedTuple):
    model: ClimateModel
    priors: Priors
    evidence: Evidence  # each part is (T, M, ...)
    counts: np.ndarray  # (M,) how many numbers the evidence holds
    X: np.ndarray  # (T + 1, P)
    covariates: np.ndarray  # (T, C), each with mean 0 and sd 1
    sar: np.ndarray  # (K, K) B
    prior_months: float  # the weight of Q's prior
    usual_step: float  # between neighbouring own terms of A
    differences: np.ndarray  # (K, K) a'Da is the sum of the squares of those steps
    moves: np.ndarray  # (offsets, K, K) of transport
    terms: list[list[Term]]  # of each field's evolution
    slow: np.ndarray  # the columns of X that are not seasonal: the level, and any trend
    # The evidence's precision for sigma2 = 1: about x, between x and beta, and about beta.
    within: np.ndarray  # (M, T + 1, K, K) x_t with itself
    between: np.ndarray  # (M, T + 1, K, K) x_t with x_{t+1}
    slow_coupling: np.ndarray  # (M, T + 1, K, slow K)
    beta_eigenvalues: np.ndarray  # (M, P K)
    beta_eigenvectors: np.ndarray  # (M, P K, P K)

    def own_precision(self, step: float) -> np.ndarray:
        """(K, K) of a block of own terms of A, a priori."""
        size = len(self.differences)
        return np.eye(size) / (self.priors.lam * size) + self.differences / step**2

    def log_step_prior(self, step: float) -> float:
        """That of log step, with the normalising constant that it gives the own terms' prior."""
        normaliser = np.linalg.slogdet(self.own_precision(step))[1] / 2
        return normaliser - (np.log(step / self.usual_step) / LOG_STEP_SD) ** 2 / 2

    def matrices(self, parameters: Parameters) -> np.ndarray:
        """(lags, M K, M K) the dynamics of all fields together."""
        A, transport, earlier = parameters.A, parameters.transport, parameters.A_earlier
        return ClimateTransition(A, transport, earlier, self.moves).matrices()

    def allows(self, parameters: Parameters, field: int) -> bool:
        """The prior rules out a layer that grows over e^5 times in the record.

        No data would stop it at a latitude that is never observed.
        """
        size = len(self.differences)
        block = slice(field * size, (field + 1) * size)
        return bool(
            spectral_radius(self.matrices(parameters)[:, block, block]) < 1 + 5 / len(self.X)
        )


def build_zonal_problem(
    by_field: Sequence[Evidence],
    X: np.ndarray,
    covariates: np.ndarray,
    model: ClimateModel,
    priors: Priors,
) -> ZonalProblem:
    evidence = Evidence(*(np.stack(part, axis=1) for part in zip(*by_field, strict=True)))
    _, now, before = evidence
    assert model.transition_step is not None
    n_months, n_fields, n_basis, _ = now.shape
    within, between = np.zeros((2, n_months + 1, n_fields, n_basis, n_basis))
    within[1:] += now.mT @ now
    within[:-1] += before.mT @ before
    between[:-1] = before.mT @ now
    slow = np.flatnonzero(CYCLES[: X.shape[1]] == 0)
    slow_coupling = np.einsum("tmik,tp->mtipk", within, X[:, slow])
    slow_coupling[:, :-1] += np.einsum("tmik,tp->mtipk", between[:-1], X[1:, slow])
    slow_coupling[:, 1:] += np.einsum("tmki,tp->mtipk", between[:-1], X[:-1, slow])
    on_beta = np.einsum("tp,tmik->mtipk", X[1:], now) + np.einsum("tp,tmik->mtipk", X[:-1], before)
    on_beta = on_beta.reshape(n_fields, n_months * n_basis, -1)
    eigenvalues, eigenvectors = np.linalg.eigh(on_beta.mT @ on_beta)
    return ZonalProblem(
        model=model,
        priors=priors,
        evidence=evidence,
        counts=now.any(axis=3).sum(axis=(0, 2)),
        X=X,
        covariates=covariates,
        sar=model.sar().toarray(),
        prior_months=max(MIN_PRIOR_MONTHS, n_months / 2),
        usual_step=OWN_STEP_SHARE * model.transition_step,
        differences=model.differences().toarray(),
        moves=moves(model.transport, model.centres[:, 1]),
        terms=[terms_of(n, n_fields, covariates.shape[1], model, priors) for n in range(n_fields)],
        slow=slow,
        within=within.swapaxes(0, 1).copy(),
        between=between.swapaxes(0, 1).copy(),
        slow_coupling=slow_coupling.reshape(n_fields, n_months + 1, n_basis, -1),
        beta_eigenvalues=eigenvalues.clip(min=0),
        beta_eigenvectors=eigenvectors,
    )


def seasons(X: np.ndarray, beta: np.ndarray) -> np.ndarray:
    """X beta (months, M, K)."""
    return (X @ beta).transpose(1, 0, 2)


def misfit(evidence: Evidence, x: np.ndarray) -> np.ndarray:
    """(T, ..., K) the evidence less what x predicts of it."""
    predicted = evidence.now @ x[1:, ..., None] + evidence.before @ x[:-1, ..., None]
    return evidence.values - predicted[..., 0]


def pull(evidence: Evidence, misfits: np.ndarray) -> np.ndarray:
    """(T + 1, M, K) the gradient in x of the evidence's log likelihood, for sigma2 = 1."""
    gradient = np.zeros((len(misfits) + 1, *misfits.shape[1:]))
    gradient[1:] += (misfits[:, :, None] @ evidence.now)[:, :, 0]
    gradient[:-1] += (misfits[:, :, None] @ evidence.before)[:, :, 0]
    return gradient


class Evolution(NamedTuple):
    """The dynamics of all fields together, with their states in one vector of M K:

    shock_t = sum over n of taps[n] alpha_{t-n} - drive_t
    """

    taps: np.ndarray  # (lags + 1, M K, M K): the identity, and then minus each lag's matrix
    drive: np.ndarray  # (T, M K) from the covariates
    Q_inverse: np.ndarray

    @classmethod
    def of(cls, parameters: Parameters, problem: ZonalProblem) -> "Evolution":
        n_fields, _, n_basis = parameters.A.shape
        size = n_fields * n_basis
        taps = np.concatenate([np.eye(size)[None], -problem.matrices(parameters)])
        drive = problem.covariates @ np.hstack(list(parameters.forcing))
        Q_inverse = np.einsum("ij,ikl->ikjl", np.eye(n_fields), np.linalg.inv(parameters.Q))
        return cls(taps, drive, Q_inverse.reshape(size, size))

    def shocks(self, alpha: np.ndarray) -> np.ndarray:
        """(T + 1, M, K), each N(0, Q): alpha_0 scaled down, and then the innovations."""
        flat = alpha.reshape(len(alpha), -1)
        innovations = flat[1:] - self.drive
        for lag in range(1, len(self.taps)):
            innovations += delayed(flat, lag) @ self.taps[lag].T
        return np.vstack([flat[0] / np.sqrt(START_VARIANCE), innovations]).reshape(alpha.shape)

    def strain(self, alpha: np.ndarray) -> tuple[float, np.ndarray]:
        """The sum of shock' Q^-1 shock, and half its gradient (T + 1, M, K) in alpha."""
        shocks = self.shocks(alpha).reshape(len(alpha), -1)
        weighted = shocks @ self.Q_inverse
        gradient = weighted.copy()
        gradient[0] /= np.sqrt(START_VARIANCE)
        for lag in range(1, len(self.taps)):
            gradient[:-lag] += weighted[lag:] @ self.taps[lag]
        return (shocks * weighted).sum(), gradient.reshape(alpha.shape)
