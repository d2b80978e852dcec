"""What stays fixed while the climate model's sampler runs, and the two equations of its model.

    values_t = H_now_t x_t + H_before_t x_{t-1} + N(0, sigma2 I),    x_t = alpha_t + X_t beta
    alpha_t  = A alpha_{t-1} + any further terms + N(0, Q)

`misfit` and `likelihood_gradient` in `monthly_summaries.py` evaluate the first. `Evolution`
evaluates the second.

T counts months, M fields, K basis functions, C covariates, and P the columns of the climatology's
design matrix X. Arrays of T + 1 months start at month 0, the month before the data.
"""

from typing import NamedTuple

import numpy as np

from stdm.models import Priors
from stdm.toolkit.climate.climatology import CYCLES
from stdm.toolkit.climate.sampler.monthly_summaries import Summaries
from stdm.toolkit.climate.sampler.terms import START_VARIANCE, Parameters, Term, delayed, terms_of
from stdm.toolkit.climate.settings import ClimateModel
from stdm.toolkit.climate.transition import ClimateTransition, moves, spectral_radius

BETA_VARIANCE = 4.0  # beta's prior variance, in variances of the anomalies, so practically flat
# Q's prior weighs half as much as the record, and never less than this many months.
MIN_PRIOR_MONTHS = 20
# `step` is the prior sd of the difference between neighbouring own terms of A. It is learned, since
# too large a step would lower every estimate of persistence, as fitting each latitude alone does.
# Its prior is log-normal: the median is OWN_STEP_SHARE times transition_step, and its log has the
# sd LOG_STEP_SD.
OWN_STEP_SHARE, LOG_STEP_SD = 0.6, 0.9


class ZonalProblem(NamedTuple):
    """The data, the priors, and the products of them that every sweep needs."""

    model: ClimateModel
    priors: Priors
    summaries: Summaries  # each of its arrays is (T, M, ...)
    counts: np.ndarray  # (M,) how many summaries each field has, not counting rows of zeros
    X: np.ndarray  # (T + 1, P)
    covariates: np.ndarray  # (T, C), each with mean 0 and sd 1
    sar: np.ndarray  # (K, K) the paper's spatial autoregression B
    prior_months: float  # the weight of Q's prior
    median_step: float  # the prior median of `step`
    differences: np.ndarray  # (K, K) D, where a'Da sums the squared differences of neighbours in a
    moves: np.ndarray  # (offsets, K, K) the matrices of unit transport
    terms: list[list[Term]]  # for each field, the estimated terms of its evolution
    nonseasonal: np.ndarray  # the indices of X's columns for the level and for any trend
    # The rest are blocks of the likelihood's precision matrix, for sigma2 = 1.
    band: np.ndarray  # (M, 2, T + 1, K, K) x_t with itself, and x_t with x_{t+1}
    coupling: np.ndarray  # (M, T + 1, K, nonseasonal K) alpha_t with the nonseasonal rows of beta
    beta_eigenvalues: np.ndarray  # (M, P K) of the block of beta with itself
    beta_eigenvectors: np.ndarray  # (M, P K, P K)

    def own_precision(self, step: float) -> np.ndarray:
        """Return the prior precision (K, K) of one field's own terms of A."""
        n_basis = len(self.differences)
        return np.eye(n_basis) / (self.priors.lam * n_basis) + self.differences / step**2

    def log_step_prior(self, step: float) -> float:
        """Return the log prior of log(step), plus the log normaliser of the own terms' prior."""
        normaliser = np.linalg.slogdet(self.own_precision(step))[1] / 2
        return normaliser - (np.log(step / self.median_step) / LOG_STEP_SD) ** 2 / 2

    def matrices(self, parameters: Parameters) -> np.ndarray:
        """Return each lag's transition matrix (lags, M K, M K), for all the fields together."""
        A, transport, earlier = parameters.A, parameters.transport, parameters.A_earlier
        return ClimateTransition(A, transport, earlier, self.moves).matrices()

    def evolution(self, parameters: Parameters) -> "Evolution":
        """Build the evolution equation for one value of the parameters."""
        n_fields, _, n_basis = parameters.A.shape
        size = n_fields * n_basis
        lag_poly = np.concatenate([np.eye(size)[None], -self.matrices(parameters)])
        forcing = self.covariates @ np.hstack(list(parameters.forcing))
        # Put each field's inverse of Q on the block diagonal.
        Q_inverse = np.einsum("ij,ikl->ikjl", np.eye(n_fields), np.linalg.inv(parameters.Q))
        return Evolution(lag_poly, forcing, Q_inverse.reshape(size, size))

    def allows(self, parameters: Parameters, field: int) -> bool:
        """Say whether the prior allows a field's dynamics: they may grow e^5 times in the record.

        Without that bound, nothing would stop the layer at a latitude that is never observed. Only
        the field's own block is checked, so feedback through other fields is not bounded.
        """
        n_basis = len(self.differences)
        block = slice(field * n_basis, (field + 1) * n_basis)
        radius = spectral_radius(self.matrices(parameters)[:, block, block])
        return bool(radius < 1 + 5 / len(self.X))


def build_zonal_problem(
    by_field: list[Summaries],
    X: np.ndarray,
    covariates: np.ndarray,
    model: ClimateModel,
    priors: Priors,
) -> ZonalProblem:
    """Stack the summaries of each field, and compute the blocks of the likelihood's precision."""
    summaries = Summaries(*(np.stack(arrays, axis=1) for arrays in zip(*by_field, strict=True)))
    _, H_now, H_before = summaries
    n_months, n_fields, n_basis, _ = H_now.shape
    within, between = band = np.zeros((2, n_months + 1, n_fields, n_basis, n_basis))
    within[1:] += H_now.mT @ H_now
    within[:-1] += H_before.mT @ H_before
    between[:-1] = H_before.mT @ H_now
    nonseasonal = np.flatnonzero(CYCLES[: X.shape[1]] == 0)
    coupling = np.einsum("tmik,tp->mtipk", within, X[:, nonseasonal])
    coupling[:, :-1] += np.einsum("tmik,tp->mtipk", between[:-1], X[1:, nonseasonal])
    coupling[:, 1:] += np.einsum("tmki,tp->mtipk", between[:-1], X[:-1, nonseasonal])
    # The design matrix (M, T K, P K) of the regression of the summaries on beta.
    design = np.einsum("tp,tmik->mtipk", X[1:], H_now)
    design = design + np.einsum("tp,tmik->mtipk", X[:-1], H_before)
    design = design.reshape(n_fields, n_months * n_basis, -1)
    eigenvalues, eigenvectors = np.linalg.eigh(design.mT @ design)
    return ZonalProblem(
        model=model,
        priors=priors,
        summaries=summaries,
        counts=H_now.any(axis=3).sum(axis=(0, 2)),
        X=X,
        covariates=covariates,
        sar=model.sar().toarray(),
        prior_months=max(MIN_PRIOR_MONTHS, n_months / 2),
        median_step=OWN_STEP_SHARE * model.transition_step,
        differences=model.differences().toarray(),
        moves=moves(model.transport, model.centres[:, 1]),
        terms=[terms_of(n, n_fields, covariates.shape[1], model, priors) for n in range(n_fields)],
        nonseasonal=nonseasonal,
        band=np.moveaxis(band, 2, 0).copy(),
        coupling=coupling.reshape(n_fields, n_months + 1, n_basis, -1),
        beta_eigenvalues=eigenvalues.clip(min=0),
        beta_eigenvectors=eigenvectors,
    )


def zonal_climatology(X: np.ndarray, beta: np.ndarray) -> np.ndarray:
    """Return X beta (months, M, K), from X (months, P) and beta (M, P, K)."""
    return (X @ beta).transpose(1, 0, 2)


class Evolution(NamedTuple):
    """The evolution equation, for the states of all the fields in one vector of M K.

    It gives the innovations as eta_t = sum over n of lag_poly[n] alpha_{t-n} - forcing_t.
    """

    lag_poly: np.ndarray  # (lags + 1, M K, M K) the lag polynomial: I, then minus each lag's matrix
    forcing: np.ndarray  # (T, M K) the effect of the covariates
    Q_inverse: np.ndarray  # (M K, M K), with a diagonal block for each field

    def shocks(self, alpha: np.ndarray) -> np.ndarray:
        """Return (T + 1, M, K) alpha_0, scaled to be N(0, Q) too, followed by the innovations."""
        flat = alpha.reshape(len(alpha), -1)
        innovations = flat[1:] - self.forcing
        for lag in range(1, len(self.lag_poly)):
            innovations += delayed(flat, lag) @ self.lag_poly[lag].T
        return np.vstack([flat[0] / np.sqrt(START_VARIANCE), innovations]).reshape(alpha.shape)

    def quadratic_form(self, alpha: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the sum of shock' Q^-1 shock, and half its gradient (T + 1, M, K) in alpha."""
        shocks = self.shocks(alpha).reshape(len(alpha), -1)
        weighted = shocks @ self.Q_inverse
        gradient = weighted.copy()
        gradient[0] /= np.sqrt(START_VARIANCE)
        for lag in range(1, len(self.lag_poly)):
            gradient[:-lag] += weighted[lag:] @ self.lag_poly[lag]
        return (shocks * weighted).sum(), gradient.reshape(alpha.shape)
