"""Step 3 of the sampler for priors that differ between the blocks of A, fixed or learned.

Given the states and the other blocks, the K coefficients a of one block have a normal likelihood.
Each block is drawn in turn, over-relaxed as in `stdm.core.updates`. The learned prior is

    a = level + smooth + independent
    level ~ N(mu0, lam)      smooth ~ N(0, s^2 S)      independent ~ N(0, e^2 I)

S is the pseudo-inverse of the squared graph Laplacian of the basis functions, scaled to have a mean
variance of 1. It penalises curvature, as a smoothing spline does. The standard deviations s and e
have exponential priors, which favour a constant block but allow any size. In the eigenvectors of
the Laplacian, the whole prior is diagonal.

Shapes use M for fields, K for basis functions and T for months.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from scipy import linalg

from stdm.core.fast.matrices import InnovationPrecision
from stdm.core.fast.products import times_Q_inverse
from stdm.core.problem import Prior
from stdm.core.updates import OVER_RELAXATION, innovations
from stdm.models.gaussian import Normal, slice_step
from stdm.models.model import Model

# The names of s^2 and e^2 in the posterior. Each is (target, source), and 0 for a fixed block.
LEARNED = ("smooth_variance", "independent_variance")
MEAN_SD = 0.15  # the prior mean of s and of e, chosen on simulated maps
# The slice sampler's bracket for (s, e) is twice this over the root of K. It affects only mixing.
BRACKET = 1.0

Draw = dict[str, np.ndarray]  # one draw of the parameters, by name
Block = tuple[int, int]  # (target, source)


def block_likelihoods(
    alpha: np.ndarray, Q_inverse: InnovationPrecision, A: np.ndarray, prior: Prior
) -> Iterator[tuple[Block, np.ndarray, np.ndarray]]:
    """Yield each estimated block's (target, source), and the likelihood of its a - mu0.

    The likelihood is given as a precision (K, K) and an information vector (K,). The caller writes
    the block's new draw into `A`, and the next block's likelihood then allows for it.
    """
    lagged, sar = alpha[:, :, :-1], Q_inverse.sar.matrix.to_scipy()
    n_fields, n_basis, _ = lagged.shape
    stacked = lagged.reshape(n_fields * n_basis, -1)
    XX = (stacked @ stacked.T).reshape(n_fields, n_basis, n_fields, n_basis)
    for target, is_estimated in enumerate(prior.estimated):
        # Q^-1[target, target]. With loadings, the target's innovations enter other fields' too.
        weights = (Q_inverse.weights * Q_inverse.lead[:, target] ** 2).sum(axis=0)
        coupling = sar.T @ (weights[:, None] * sar.toarray())
        residuals = times_Q_inverse(Q_inverse, innovations(A, alpha))[target]
        gradient = (lagged * residuals).sum(axis=2)  # (M, K) of the log likelihood, at A
        for source in np.flatnonzero(is_estimated).tolist():
            old, precision = A[target, source].copy(), XX[source, :, source] * coupling
            information = gradient[source] + precision @ (old - prior.mu0[target, source])
            yield (target, source), precision, information
            later = slice(source + 1, None)
            gradient[later] -= (XX[later, :, source] * coupling) @ (A[target, source] - old)


def over_relaxed(scores: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return new standard normal scores, which are negatively correlated with the old ones."""
    noise = rng.standard_normal(len(scores))
    return OVER_RELAXATION * scores + np.sqrt(1 - OVER_RELAXATION**2) * noise


class FixedBlockPrior:
    """The paper's prior for A, with a variance `lam` (M, M) that may differ between blocks."""

    def __init__(self, model: Model, prior: Prior, lam: np.ndarray) -> None:
        self.prior, self.lam = prior, lam
        self._precisions = {value: model.transition_precision(value) for value in set(lam.flat)}

    def start(self, rng: np.random.Generator) -> Draw:
        """Return starting values for the parameters that this prior adds, of which it has none."""
        return {}

    def draw(
        self, alpha: np.ndarray, Q_inverse: InnovationPrecision, old: Draw, rng: np.random.Generator
    ) -> Draw:
        """Draw A, given the states."""
        A, mu0 = old["A"].copy(), self.prior.mu0
        for block, precision, information in block_likelihoods(alpha, Q_inverse, A, self.prior):
            normal = Normal(precision + self._precisions[self.lam[block]].toarray(), information)
            scores = over_relaxed(normal.scores(A[block] - mu0[block]), rng)
            A[block] = mu0[block] + normal.at(scores)
        return {"A": A}

    def log_density(self, draw: Draw) -> dict[str, float]:
        """Return the log prior density of A."""
        total = 0.0
        for block in zip(*self.prior.estimated.nonzero(), strict=True):
            precision = self._precisions[self.lam[block]].toarray()
            deviation = draw["A"][block] - self.prior.mu0[block]
            log_determinant = np.linalg.slogdet(precision / (2 * np.pi))[1]
            total += (log_determinant - deviation @ precision @ deviation) / 2
        return {"A": total}


class LearnedBlockPrior:
    """The learned prior for A, where `lam` (M, M) is the variance of each block's level."""

    def __init__(self, model: Model, prior: Prior, lam: np.ndarray) -> None:
        self.prior, self.lam = prior, lam
        self.modes, self.smooth_spectrum = _smoothness_modes(model)

    def variances(self, block: Block, sds: np.ndarray) -> np.ndarray:
        """Return the prior variance (K,) along each mode, given s and e. The first is constant."""
        variances = sds[0] ** 2 * self.smooth_spectrum + sds[1] ** 2
        variances[0] += self.lam[block] * len(variances)
        return variances

    def start(self, rng: np.random.Generator) -> Draw:
        """Draw s^2 and e^2 at random, so that chains which agree have converged."""
        estimated = self.prior.estimated
        return {name: estimated * rng.uniform(0.02, 0.3, estimated.shape) ** 2 for name in LEARNED}

    def draw(
        self, alpha: np.ndarray, Q_inverse: InnovationPrecision, old: Draw, rng: np.random.Generator
    ) -> Draw:
        """Draw each block's s and e with its coefficients integrated out, and then those."""
        A, mu0 = old["A"].copy(), self.prior.mu0
        sds = np.sqrt(np.stack([old[name] for name in LEARNED], axis=2))  # (M, M, 2)
        for block, precision, information in block_likelihoods(alpha, Q_inverse, A, self.prior):
            likelihood = self.modes.T @ precision @ self.modes, information @ self.modes
            sds[block], before, after = self.draw_sds(block, sds[block], likelihood, rng)
            # Given s and e, the coefficients' scores are standard normal whatever s and e are, so
            # the scores under the old values may be over-relaxed and used under the new ones.
            scores = over_relaxed(before.scores((A[block] - mu0[block]) @ self.modes), rng)
            A[block] = mu0[block] + self.modes @ after.at(scores)
        return {"A": A} | dict(zip(LEARNED, np.moveaxis(sds**2, 2, 0), strict=True))

    def draw_sds(
        self, block: Block, old: np.ndarray, likelihood: tuple, rng: np.random.Generator
    ) -> tuple[np.ndarray, Normal, Normal]:
        """Move (s, e) by slice sampling along a random line, which is reflected at zero.

        `likelihood` is the block's precision and information vector, along the modes. Returns the
        new values, and the coefficients' conditional under the old and the new ones.
        """
        angle = rng.uniform(0, np.pi)
        step = BRACKET / np.sqrt(len(self.modes)) * np.array([np.cos(angle), np.sin(angle)])

        @lru_cache
        def at(distance: float) -> tuple[float, Normal]:
            sds = np.abs(old + distance * step)
            variances = self.variances(block, sds)
            normal = Normal(likelihood[0] + np.diag(1 / variances), likelihood[1])
            return normal.log_integral - np.log(variances).sum() / 2 - sds.sum() / MEAN_SD, normal

        distance = slice_step(lambda distance: at(distance)[0], 0.0, rng)
        return np.abs(old + distance * step), at(0.0)[1], at(distance)[1]

    def log_density(self, draw: Draw) -> dict[str, float]:
        """Return the log prior densities of the blocks' levels, of s and of e.

        The density of A given s and e is left out. It is part of the model's structure, and scaling
        it with the priors would make any fit look sensitive to them.
        """
        sds = np.sqrt(np.stack([draw[name] for name in LEARNED], axis=2))
        estimated = self.prior.estimated
        deviations, lam = (draw["A"].mean(axis=2) - self.prior.mu0)[estimated], self.lam[estimated]
        of_levels = -(np.log(2 * np.pi * lam) + deviations**2 / lam).sum() / 2
        of_sds = -(np.log(MEAN_SD) + sds[estimated] / MEAN_SD).sum(axis=0)
        return {"A": of_levels} | dict(zip(LEARNED, of_sds, strict=True))


BlockPrior = FixedBlockPrior | LearnedBlockPrior


def _smoothness_modes(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvectors (K, K) of S, the constant one first, and its eigenvalues (K,)."""
    size, rng = model.size, np.random.default_rng(0)
    # Subtracting 1 / K puts the constant vector first, even if the functions form separate groups.
    # Symmetry repeats eigenvalues, whose vectors would differ between machines and change a seed's
    # draws. A tiny fixed jitter, and a rule for the signs, make the vectors unique.
    jitter = np.diag(1e-6 * rng.random(size))
    roughness, modes = linalg.eigh(model.differences().toarray() - 1 / size + jitter)
    modes *= np.sign(rng.standard_normal(size) @ modes)
    # Differences between separate groups have no roughness, and count as the smoothest shapes.
    smoothest = roughness[roughness > 1e-5].min(initial=1.0)
    spectrum = np.append(0, np.maximum(roughness[1:], smoothest) ** -2.0)
    return modes, spectrum / (spectrum.mean() or 1)
