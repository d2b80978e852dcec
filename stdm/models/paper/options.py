"""The paper's Gibbs sampler, extended to several layers and to the options of `PaperModel`.

The options in this file change only Q, the covariance of the innovations eta_t. It is defined by

    B(kappa) (eta_t - loading eta_t) ~ N(0, tau2[layer] local_factor)

where B is the spatial autoregression. The left side, whose entries are independent, is called the
shocks. Shapes use M for fields, K for basis functions, L for layers and T for months.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stdm.core import gibbs, states, updates
from stdm.core.fast.matrices import InnovationPrecision, Sar
from stdm.core.fast.products import times_sar
from stdm.core.problem import Parameters, Problem
from stdm.models.gaussian import slice_step
from stdm.models.layers import KAPPA_LIMITS
from stdm.models.paper.block_steps import BlockPrior
from stdm.models.paper.settings import OPTIONS, PaperModel
from stdm.models.priors import Priors
from stdm.models.sampler import ChainState


class QParameters(NamedTuple):
    """The parameters of Q. Where an option is off, its parameter stays at the paper's value."""

    tau2: np.ndarray  # (M, L)
    local_factor: np.ndarray  # (M, K)
    loading: np.ndarray  # (M, M, L), zero on and above the diagonal
    kappa: np.ndarray  # (L,)


def drawn_options(model: PaperModel) -> list[str]:
    """Name the parameters that the model's options add to the sampler."""
    return [parameter for option, parameter in OPTIONS.items() if getattr(model, option)]


class OptionsSampler:
    """A Gibbs sampler that uses the core's steps for alpha, sigma2 and A, and its own for Q.

    With a `block_prior`, that draws A instead.
    """

    def __init__(
        self,
        problem: Problem,
        model: PaperModel,
        priors: Priors,
        block_prior: BlockPrior | None = None,
    ) -> None:
        self.problem, self.model, self.priors = problem, model, priors
        self.block_prior = block_prior
        self.layer_of = model.layer_of
        self.in_layer = np.equal.outer(self.layer_of, np.arange(len(model.layers)))  # (K, L)
        spectra = model.neighbour_spectra() if model.estimate_kappa else []
        self.neighbour_eigenvalues = [eigenvalues for eigenvalues, _, _ in spectra]
        n_fields = len(problem.data.counts)
        self._a_tau, self._b_tau = np.c_[problem.prior.a_tau], np.c_[problem.prior.b_tau]  # (M, 1)
        self._defaults = {
            "local_factor": np.ones((n_fields, model.size)),
            "loading": np.zeros((n_fields, n_fields, len(model.layers))),
            "kappa": np.array([layer.kappa for layer in model.layers]),
        }

    def start(self, rng: np.random.Generator) -> ChainState:
        """Draw a random start as the core does, with the variance shared among the layers."""
        data, n_layers = self.problem.data, len(self.model.layers)
        n_fields, n_basis, n_times = data.projected.shape
        A = gibbs.starting_transition(self.problem.prior.estimated, n_basis, rng)
        tau2 = data.mean_square[:, None] * rng.uniform(0.25, 2, (n_fields, n_layers)) / n_layers
        sigma2 = np.tile(data.mean_square * rng.uniform(0.1, 1, n_fields), (n_times - 1, 1))
        parameters = self._by_name(A, sigma2, self.q_parameters({"tau2": tau2}))
        parameters |= self.block_prior.start(rng) if self.block_prior else {}
        return ChainState(np.zeros_like(data.projected), parameters)

    def sweep(self, state: ChainState, rng: np.random.Generator) -> ChainState:
        """Draw alpha, kappa, tau2, sigma2, the local factors, the loadings and A, in that order."""
        problem, model = self.problem, self.model
        A = state.parameters["A"]
        q = self.q_parameters(state.parameters)
        current = Parameters(state.alpha, A, q.tau2, state.parameters["sigma2"], state.solver_cache)
        alpha, solver_cache = states.draw_states(problem, self.Q_inverse(q), current, rng)
        eta = updates.innovations(A, alpha)
        if model.estimate_kappa:
            q = q._replace(kappa=self.draw_kappa(eta, q, rng))
        q = q._replace(tau2=self.draw_tau2(eta, q, rng))
        sigma2 = updates.draw_sigma2(problem, alpha, rng)
        if model.local_variances:
            q = self.draw_local_factors(eta, q, rng)
        if model.correlated:
            q = q._replace(loading=self.draw_loadings(eta, q, rng))
        parameters = self._by_name(A, sigma2, q)
        if self.block_prior:
            parameters |= self.block_prior.draw(alpha, self.Q_inverse(q), state.parameters, rng)
        else:
            parameters["A"] = updates.draw_transition(problem, alpha, self.Q_inverse(q), A, rng)
        return ChainState(alpha, parameters, solver_cache)

    def q_parameters(self, parameters: dict[str, np.ndarray]) -> QParameters:
        """Pick out the parameters of Q, with the paper's values for any that are absent."""
        complete = self._defaults | parameters
        return QParameters(*(complete[name] for name in QParameters._fields))

    def _by_name(self, A: np.ndarray, sigma2: np.ndarray, q: QParameters) -> dict[str, np.ndarray]:
        """Collect the parameters that the chain stores, leaving out those of unused options."""
        options = {name: getattr(q, name) for name in drawn_options(self.model)}
        return {"A": A, "tau2": q.tau2, "sigma2": sigma2} | options

    def Q_inverse(self, q: QParameters) -> InnovationPrecision:
        """Build the precision of the innovations, in the factored form that the core takes."""
        weights = 1 / q.tau2[:, self.layer_of] / q.local_factor
        precision = InnovationPrecision.of(self._sar(q), weights)
        mixing = precision.lead - q.loading[..., self.layer_of]  # I - loading
        return precision._replace(lead=np.ascontiguousarray(mixing))

    def _sar(self, q: QParameters) -> Sar:
        """Return B for the current kappa, which changes only its diagonal."""
        diagonal = 1 + q.kappa[self.layer_of] ** 2
        return Sar(*(matrix.with_diagonal(diagonal) for matrix in self.problem.sar))

    def _without_loadings(self, eta: np.ndarray, q: QParameters) -> np.ndarray:
        """Subtract from each field's innovations (M, K, T) its regression on the earlier fields."""
        return eta - np.einsum("ijk,jkt->ikt", q.loading[..., self.layer_of], eta)

    def _layer_sums(self, products: np.ndarray, q: QParameters) -> np.ndarray:
        """Divide products (M, K, T) by the local factors, and sum them within layers to (M, L)."""
        return products.sum(axis=2) / q.local_factor @ self.in_layer

    def draw_tau2(self, eta: np.ndarray, q: QParameters, rng: np.random.Generator) -> np.ndarray:
        """Draw tau2 (M, L) from its inverse gamma conditional: the core's step, for each layer."""
        shocks = times_sar(self._sar(q), self._without_loadings(eta, q))
        shape = self._a_tau + self.in_layer.sum(axis=0) * eta.shape[2] / 2
        scale = self._b_tau + self._layer_sums(shocks**2, q) / 2
        # Over-relaxation needs the old tau2 to be a valid draw. It is not once kappa has been
        # drawn with tau2 integrated out.
        rho = 0.0 if self.model.estimate_kappa else updates.OVER_RELAXATION
        return updates.relax_inverse_gamma(shape, scale, q.tau2, rho, rng)

    def draw_kappa(self, eta: np.ndarray, q: QParameters, rng: np.random.Generator) -> np.ndarray:
        """Draw each layer's kappa by slice sampling. tau2 must be drawn next.

        tau2 is integrated out, since the two are strongly correlated. Raising kappa^2 by d adds
        d eta to the shocks, so their sum of squares is quadratic in d, and three sums give it.
        """
        eta = self._without_loadings(eta, q)
        shocks, kappa = times_sar(self._sar(q), eta), q.kappa.copy()
        products = shocks**2, shocks * eta, eta**2
        sums = np.array([self._layer_sums(product, q) for product in products])  # (3, M, L)
        for layer, old in enumerate(q.kappa):
            density = self._log_kappa_density(layer, old, sums[:, :, layer], eta.shape[2])
            kappa[layer] = np.exp(slice_step(density, np.log(old), rng))
        return kappa

    def _log_kappa_density(
        self, layer: int, old: float, sums: np.ndarray, n_months: int
    ) -> Callable[[float], float]:
        """Return the log conditional density of one layer's log kappa, up to a constant.

        `sums` (3, M) holds the sums of shocks^2, shocks eta and eta^2 when kappa is `old`.
        """
        prior, n_fields = self.problem.prior, sums.shape[1]
        eigenvalues = self.neighbour_eigenvalues[layer]
        shape = prior.a_tau + len(eigenvalues) * n_months / 2
        prior_mean = np.log(self.model.layers[layer].kappa)

        def log_density(log_kappa: float) -> float:
            kappa = np.exp(log_kappa)
            if not KAPPA_LIMITS[0] < kappa < KAPPA_LIMITS[1]:
                return -np.inf
            increase = kappa**2 - old**2
            squares = sums[0] + 2 * increase * sums[1] + increase**2 * sums[2]
            return (
                n_fields * n_months * np.log(1 + kappa**2 - eigenvalues).sum()
                - (shape * np.log(prior.b_tau + squares / 2)).sum()
                - ((log_kappa - prior_mean) / self.priors.log_kappa_sd) ** 2 / 2
            )

        return log_density

    def draw_loadings(
        self, eta: np.ndarray, q: QParameters, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw the loadings (M, M, L) by regressing each field's B eta on the earlier fields'."""
        shocks, loading = times_sar(self._sar(q), eta), np.zeros_like(q.loading)
        for layer, in_layer in enumerate(self.in_layer.T):
            rows = shocks[:, in_layer].reshape(len(eta), -1)  # (M, the layer's functions x months)
            for field in range(1, len(eta)):
                variances = q.tau2[field, layer] * q.local_factor[field, in_layer]
                weighted = rows[:field] / np.repeat(variances, eta.shape[2])
                precision = weighted @ rows[:field].T + np.eye(field) / self.priors.loading_variance
                information = weighted @ rows[field]
                # This noise has the covariance P = `precision`, so P^-1 noise has P^-1.
                noise = np.linalg.cholesky(precision) @ rng.standard_normal(field)
                loading[field, :field, layer] = np.linalg.solve(precision, information + noise)
        return loading

    def draw_local_factors(
        self, eta: np.ndarray, q: QParameters, rng: np.random.Generator
    ) -> QParameters:
        """Draw the local factors, and then rescale them against tau2 by a Metropolis step.

        The shocks identify only the product of the two, so Gibbs steps alone would mix slowly. The
        Metropolis step multiplies tau2 by a ratio and divides the factors by it. The ratio is
        proposed from the factors' prior, and accepted according to tau2's prior.
        """
        shape = self.priors.local_shape
        shocks = times_sar(self._sar(q), self._without_loadings(eta, q))
        squares = (shocks**2).sum(axis=2) / q.tau2[:, self.layer_of]
        factors = updates.draw_inverse_gamma(shape + eta.shape[2] / 2, shape - 1 + squares / 2, rng)

        ratio = rng.standard_gamma(shape * self.in_layer.sum(axis=0), q.tau2.shape)
        ratio /= (shape - 1) / factors @ self.in_layer
        log_odds = -self._a_tau * np.log(ratio) + self._b_tau / q.tau2 * (1 - 1 / ratio)
        # Minus an exponential draw is the log of a uniform one. A rejected ratio becomes 1.
        ratio = np.where(-rng.standard_exponential(q.tau2.shape) < log_odds, ratio, 1.0)
        return q._replace(tau2=q.tau2 * ratio, local_factor=factors / ratio[:, self.layer_of])
