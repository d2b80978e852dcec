"""Steps 1 to 3 of Appendix A: tau2, sigma2 and A, each given the states alpha (M, K, T + 1)."""

import numpy as np
from scipy import special

from stdm.core.fast import banded
from stdm.core.fast.matrices import InnovationPrecision
from stdm.core.fast.products import times_by_month, times_Q_inverse, times_sar
from stdm.core.problem import Parameters, Problem

# Over-relaxation (Adler, 1981). A and tau2 move slowly, because the states hold them in place. If
# old ~ N(m, C), then so is  m + rho (old - m) + sqrt(1 - rho^2) N(0, C),  and with rho < 0 that
# tends to land across the mean from `old`. This is rho; 0 gives the paper's plain Gibbs steps.
OVER_RELAXATION = -0.7


def innovations(A: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    """(M, K, T) eta_t = alpha_t - A alpha_{t-1}, by equations 7 and 8."""
    return alpha[:, :, 1:] - np.einsum("ijk,jkt->ikt", A, alpha[:, :, :-1])


def draw_tau2(
    problem: Problem, alpha: np.ndarray, current: Parameters, rng: np.random.Generator
) -> np.ndarray:
    """Step 1: tau2 ~ IG(a_tau + K T / 2, b_tau + sum_t |B eta_t|^2 / 2), for each field.

    The appendix leaves out the sum over t.
    """
    shocks = times_sar(problem.sar, innovations(current.A, alpha))  # (M, K, T) B eta_t
    shape = problem.prior.a_tau + shocks[0].size / 2
    scale = problem.prior.b_tau + (shocks**2).sum(axis=(1, 2)) / 2
    return relax_inverse_gamma(shape, scale, current.tau2, OVER_RELAXATION, rng)


def draw_sigma2(problem: Problem, alpha: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Step 2: sigma2 ~ IG(a_sigma + n / 2, b_sigma + |y_t - Phi alpha_t|^2 / 2).

    There is one for each field and month. n counts its observed sites, where the appendix has N.
    """
    data = problem.data
    fitted = times_by_month(data.grams, alpha)  # Phi'Phi alpha_t
    squares = data.squares + (alpha * (fitted - 2 * data.projected)).sum(axis=1)
    squares = np.where(data.counts > 0, np.maximum(squares, 0), 0)  # rounding may go below 0
    shape = problem.prior.a_sigma + data.counts[:, 1:] / 2
    scale = problem.prior.b_sigma + squares[:, 1:] / 2
    return draw_inverse_gamma(shape.T, scale.T, rng)


def draw_transition(
    problem: Problem,
    alpha: np.ndarray,
    Q_inverse: InnovationPrecision,
    old: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Step 3: A ~ N(m_A, C_A), the regression of equation 9.

    Q is block diagonal, so each target's row of blocks is a regression of its own.
    """
    regression = TransitionRegression(problem, alpha, Q_inverse)
    A, z, rho = old.copy(), rng.standard_normal(old.shape), OVER_RELAXATION
    for target, sources in enumerate(problem.prior.estimated):  # in the paper, all the sources
        if sources.any():
            row = regression.conditional(target, A)
            mean, plain_draw = row.at(0 * z[target, sources]), row.at(z[target, sources])
            lean = rho * (old[target, sources] - mean)
            A[target, sources] = mean + lean + np.sqrt(1 - rho**2) * (plain_draw - mean)
    return A


class TransitionRegression:
    """Equation 9. Its design matrix is made of diagonal blocks, and is never built."""

    def __init__(self, problem: Problem, alpha: np.ndarray, Q_inverse: InnovationPrecision) -> None:
        self.prior, self.alpha, self.Q_inverse = problem.prior, alpha, Q_inverse
        # XX[j, l] = sum_t alpha_{j,t-1} alpha_{l,t-1}', which all the targets share. Of each such
        # (K, K) matrix, only the band where B'B is not zero is kept.
        self.XX = banded.lagged_products(alpha, problem.sar, self.prior.estimated)

    def conditional(self, target: int, A: np.ndarray) -> banded.Normal:
        """Step 3's N(m_A, C_A) for the blocks A[i, j] of one target i, given the rest of A.

        For sources j and l, with o for the product entry by entry, the appendix's formulas become

            C_A^-1 [j, l]  = XX[j, l] o Q^-1[i, i]  +  V0 if j = l
            C_A^-1 m_A [j] = sum_t alpha_{j,t-1} o (Q^-1 alpha_t)[i]  +  V0 mu0[i, j]

        The result holds those two. Its `at(z)` is m_A + C_A^1/2 z: a draw, for standard normal z.
        """
        prior, Q_inverse, sources = self.prior, self.Q_inverse, self.prior.estimated[target]
        precision = banded.regression_precision(self.XX, Q_inverse, target, sources, prior.V0)

        # For the paper's Q, this is just (Q^-1 alpha_t)[i]. Other models reuse this step with
        # innovations that link the fields, and must first take off what the other targets explain.
        others = A.copy()
        others[target] = 0
        response = times_Q_inverse(Q_inverse, innovations(others, self.alpha))[target]  # (K, T)
        from_states = (self.alpha[sources, :, :-1] * response).sum(axis=2)  # (sources, K)
        from_prior = np.outer(prior.mu0[target, sources], prior.V0.row_sums())  # mu0 / lambda
        return banded.Normal(precision, from_states + from_prior)


def draw_inverse_gamma(
    shape: np.ndarray | float, scale: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """IG(shape, scale) of equation 11 is scale over a gamma draw, which must not round to zero."""
    return scale / np.maximum(rng.standard_gamma(shape, scale.shape), 1e-100)


def relax_inverse_gamma(
    shape: np.ndarray | float,
    scale: np.ndarray,
    old: np.ndarray,
    rho: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """The same distribution, over-relaxed on the normal score: the z at the same quantile."""
    score = special.ndtri(special.gammainc(shape, scale / old))
    # Rounding loses a quantile past 7 sd. Only a start lies there, and it is simply forgotten.
    rhos = np.where(np.abs(score) < 7, rho, 0)
    score = rhos * np.nan_to_num(score) + np.sqrt(1 - rhos**2) * rng.standard_normal(old.shape)
    return scale / special.gammaincinv(shape, special.ndtr(np.clip(score, -8, 8)))
