"""The core's steps, among those that further layers and the options add. They all change only Q:

B(kappa) (eta_t - loading eta_t) ~ N(0, tau2[layer] local_factor)
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stdm.core import gibbs, updates
from stdm.core.fast.matrices import InnovationPrecision, Sar
from stdm.core.fast.products import times_sar
from stdm.core.problem import Parameters, Problem
from stdm.core.states import draw_states
from stdm.models.gaussian import slice_step
from stdm.models.layers import KAPPA_LIMITS
from stdm.models.paper.settings import OPTIONS, PaperModel
from stdm.models.priors import Priors
from stdm.models.sampler import ChainState


class QParameters(NamedTuple):
    """One whose option is off keeps the value that gives the paper's Q."""

    tau2: np.ndarray  # (M, L) field, layer
    local_factor: np.ndarray  # (M, K)
    loading: np.ndarray  # (M, M, L), zero on and above the diagonal
    kappa: np.ndarray  # (L,)


def drawn_options(model: PaperModel) -> list[str]:
    return [parameter for option, parameter in OPTIONS.items() if getattr(model, option)]


class OptionsSampler:
    def __init__(self, problem: Problem, model: PaperModel, priors: Priors) -> None:
        self.problem, self.model, self.priors = problem, model, priors
        self.layer_of = model.layer_of
        self.members = np.equal.outer(self.layer_of, np.arange(len(model.layers)))  # (K, L)
        self.spectra = (
            [part[0] for part in model.neighbour_spectra()] if model.estimate_kappa else []
        )
        n_fields = len(problem.data.counts)
        self._neutral = {
            "local_factor": np.ones((n_fields, model.size)),
            "loading": np.zeros((n_fields, n_fields, len(model.layers))),
            "kappa": np.array([layer.kappa for layer in model.layers]),
        }

    def start(self, rng: np.random.Generator) -> ChainState:
        data, n_layers = self.problem.data, len(self.model.layers)
        n_fields, n_basis, n_times = data.projected.shape
        A = gibbs.starting_transition(self.problem.prior.estimated, n_basis, rng)
        tau2 = data.mean_square[:, None] * rng.uniform(0.25, 2, (n_fields, n_layers)) / n_layers
        sigma2 = np.tile(data.mean_square * rng.uniform(0.1, 1, n_fields), (n_times - 1, 1))
        named = self._named(A, sigma2, self.q_of({"tau2": tau2}))
        return ChainState(np.zeros_like(data.projected), named)

    def sweep(self, state: ChainState, rng: np.random.Generator) -> ChainState:
        problem, model = self.problem, self.model
        A = state.parameters["A"]
        sigma2 = state.parameters["sigma2"]
        q = self.q_of(state.parameters)
        current = Parameters(state.alpha, A, q.tau2, sigma2, state.solver_cache)
        alpha, solver_cache = draw_states(problem, self.Q_inverse(q), current, rng)
        eta = updates.innovations(A, alpha)
        if model.estimate_kappa:
            q = q._replace(kappa=self.draw_kappa(eta, q, rng))
        q = q._replace(tau2=self.draw_tau2(eta, q, rng))
        sigma2 = updates.draw_sigma2(problem, alpha, rng)
        if model.local_variances:
            q = self.draw_local_factors(eta, q, rng)
        if model.correlated:
            q = q._replace(loading=self.draw_loadings(eta, q, rng))
        A = updates.draw_transition(problem, alpha, self.Q_inverse(q), A, rng)
        return ChainState(alpha, self._named(A, sigma2, q), solver_cache)

    def q_of(self, named: dict[str, np.ndarray]) -> QParameters:
        whole = self._neutral | named
        return QParameters(*(whole[name] for name in QParameters._fields))

    def _named(self, A: np.ndarray, sigma2: np.ndarray, q: QParameters) -> dict[str, np.ndarray]:
        options = {name: getattr(q, name) for name in drawn_options(self.model)}
        return {"A": A, "tau2": q.tau2, "sigma2": sigma2} | options

    def Q_inverse(self, q: QParameters) -> InnovationPrecision:
        weights = 1 / q.tau2[:, self.layer_of] / q.local_factor
        plain = InnovationPrecision.of(self._sar(q), weights)
        return plain._replace(lead=np.ascontiguousarray(plain.lead - q.loading[..., self.layer_of]))

    def _sar(self, q: QParameters) -> Sar:
        diagonal = 1 + q.kappa[self.layer_of] ** 2
        return Sar(*(part.with_diagonal(diagonal) for part in self.problem.sar))

    def _unloaded(self, eta: np.ndarray, q: QParameters) -> np.ndarray:
        """The innovations (M, K, T), less what the fields before each explain."""
        return eta - np.einsum("ijk,jkt->ikt", q.loading[..., self.layer_of], eta)

    def _by_layer(self, products: np.ndarray, q: QParameters) -> np.ndarray:
        """(M, L) the sums of products (M, K, T) of shocks, each over its local factor."""
        return products.sum(axis=2) / q.local_factor @ self.members

    def draw_tau2(self, eta: np.ndarray, q: QParameters, rng: np.random.Generator) -> np.ndarray:
        """The core's step, layer by layer."""
        shocks, prior = times_sar(self._sar(q), self._unloaded(eta, q)), self.problem.prior
        shape = prior.a_tau + self.members.sum(axis=0) * eta.shape[2] / 2
        scale = prior.b_tau + self._by_layer(shocks**2, q) / 2
        # Kappa moves with tau2 integrated out, after which the old tau2 is no valid draw.
        rho = 0.0 if self.model.estimate_kappa else updates.OVER_RELAXATION
        return updates.relax_inverse_gamma(shape, scale, q.tau2, rho, rng)

    def draw_kappa(self, eta: np.ndarray, q: QParameters, rng: np.random.Generator) -> np.ndarray:
        """Each layer's, with tau2 integrated out, since the two move together. tau2 must follow.

        Raising kappa^2 by d adds d eta to the shocks, so their sum of squares is quadratic in d.
        """
        eta = self._unloaded(eta, q)
        shocks, kappa = times_sar(self._sar(q), eta), q.kappa.copy()
        sums = np.array([self._by_layer(part, q) for part in (shocks**2, shocks * eta, eta**2)])
        for layer, old in enumerate(q.kappa):
            density = self._log_kappa_density(layer, old, sums[:, :, layer], eta.shape[2])
            kappa[layer] = np.exp(slice_step(density, np.log(old), rng))
        return kappa

    def _log_kappa_density(
        self, layer: int, old: float, sums: np.ndarray, n_months: int
    ) -> Callable[[float], float]:
        prior, eigenvalues, n_fields = self.problem.prior, self.spectra[layer], sums.shape[1]
        shape = prior.a_tau + len(eigenvalues) * n_months / 2
        centre = np.log(self.model.layers[layer].kappa)

        def log_density(log_kappa: float) -> float:
            kappa = np.exp(log_kappa)
            if not KAPPA_LIMITS[0] < kappa < KAPPA_LIMITS[1]:
                return -np.inf
            rise = kappa**2 - old**2
            squares = sums[0] + 2 * rise * sums[1] + rise**2 * sums[2]
            return (
                n_fields * n_months * np.log(1 + kappa**2 - eigenvalues).sum()
                - shape * np.log(prior.b_tau + squares / 2).sum()
                - ((log_kappa - centre) / self.priors.log_kappa_sd) ** 2 / 2
            )

        return log_density

    def draw_loadings(
        self, eta: np.ndarray, q: QParameters, rng: np.random.Generator
    ) -> np.ndarray:
        """Regress each field's B eta on those of the fields before it, layer by layer."""
        shocks, loading = times_sar(self._sar(q), eta), np.zeros_like(q.loading)
        for layer, inside in enumerate(self.members.T):
            rows = shocks[:, inside].reshape(len(eta), -1)  # (M, the layer's functions x months)
            for field in range(1, len(eta)):
                variances = q.tau2[field, layer] * q.local_factor[field, inside]
                weighted = rows[:field] / np.repeat(variances, eta.shape[2])
                precision = weighted @ rows[:field].T + np.eye(field) / self.priors.loading_variance
                information = weighted @ rows[field]
                noise = np.linalg.cholesky(precision) @ rng.standard_normal(field)
                loading[field, :field, layer] = np.linalg.solve(precision, information + noise)
        return loading

    def draw_local_factors(
        self, eta: np.ndarray, q: QParameters, rng: np.random.Generator
    ) -> QParameters:
        """The local factors, and then a move that multiplies tau2 and divides them by one ratio.

        The shocks fix only their product, so plain Gibbs steps would crawl along that ridge. The
        ratio is proposed from the factors' prior, and accepted by tau2's.
        """
        prior, shape = self.problem.prior, self.priors.local_shape
        shocks = times_sar(self._sar(q), self._unloaded(eta, q))
        squares = (shocks**2).sum(axis=2) / q.tau2[:, self.layer_of]
        factors = updates.draw_inverse_gamma(shape + eta.shape[2] / 2, shape - 1 + squares / 2, rng)

        ratio = rng.standard_gamma(shape * self.members.sum(axis=0), q.tau2.shape)
        ratio /= (shape - 1) / factors @ self.members
        log_odds = -prior.a_tau * np.log(ratio) + prior.b_tau / q.tau2 * (1 - 1 / ratio)
        ratio = np.where(-rng.standard_exponential(q.tau2.shape) < log_odds, ratio, 1.0)
        return q._replace(tau2=q.tau2 * ratio, local_factor=factors / ratio[:, self.layer_of])
