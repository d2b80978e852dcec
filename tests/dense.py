"""The model written out as dense covariance matrices: the independent answer for sampler tests."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from stdm import IcosahedralLayer, Model, Priors, ZonalLayer
from stdm.core import cg
from stdm.core.observations import summarise
from stdm.models.paper.options import OptionsSampler
from stdm.models.paper.sampler import core_problem
from stdm.toolkit.layered.noise import Noise

LAYERED = Model(
    [ZonalLayer(3), IcosahedralLayer(1, 1.0, 1.5)],
    local_variances=True,
    correlated=True,
    estimate_kappa=True,
    noise="correlated",
    transition_step=0.3,
    tau2_scale=0.5,
)


class Parameters(NamedTuple):
    """None where the model lacks that option."""

    A: np.ndarray
    tau2: np.ndarray
    sigma2: np.ndarray
    local_factor: np.ndarray | None = None
    loading: np.ndarray | None = None
    kappa: np.ndarray | None = None

    def named(self):
        return {name: values for name, values in self._asdict().items() if values is not None}


@dataclass
class Case:
    model: Model
    priors: Priors
    y: np.ndarray
    phi: np.ndarray
    noise: list | None

    def observations(self, y):
        if self.noise is None:
            return summarise(y, self.phi)
        return self.model.family.whitened(y, self.phi, self.noise)

    def problem(self, engine="ffbs", **options):
        problem = core_problem(self.observations(self.y), self.model, self.priors)
        return with_engine(problem, engine, **options)

    def Q_inverse(self, parameters):
        problem = self.problem()
        if len(self.model.layers) == 1:
            return problem.Q_inverse(parameters.tau2[:, 0])
        sampler = OptionsSampler(problem, self.model, self.priors)
        return sampler.Q_inverse(sampler.q_parameters(parameters.named()))

    def noise_covariance(self, month, field):
        if self.noise is None:
            return np.eye(len(self.phi))
        own = self.noise[field]
        matrix = own.covariance(own.cells, own.cells)
        np.fill_diagonal(matrix, own.variance(own.cells))
        return matrix * np.outer(*[own.disturbance(own.cells)[month]] * 2)


def with_engine(problem, engine, **options):
    solver = cg.Solver.of(problem.data.grams, **options) if engine == "cg" else None
    return problem._replace(solver=solver)


def make_case(model, priors, rng, months=5, fields=2, cells=20, missing=0.3):
    """Scattered cells with random gaps, one month that a field lacks, and one that all lack."""
    points = rng.uniform(-60, 60, cells), rng.uniform(-70, 70, cells)
    y = rng.standard_normal((months, fields, cells))
    y[:, :, 1:][rng.random((months, fields, cells - 1)) < missing] = np.nan
    if months > 3:
        y[1, 0] = y[3] = np.nan
    noise = None
    if model.noise == "correlated":
        noise = [
            Noise(points, rng.gamma(2, 0.5, (3, months, cells)), rng.random(9) / 4)
            for _ in range(fields)
        ]
    return Case(model, priors, y, model.basis(*points), noise)


def draw_from_prior(case, rng):
    model, priors, (months, fields, _) = case.model, case.priors, case.y.shape
    n_layers, free = len(model.layers), model.free_blocks(fields)
    precision = np.eye(model.size) / priors.lam
    if model.transition_step:
        linked = (model.sar().toarray() < 0) * 1.0
        precision /= np.bincount(model.layer_of)[model.layer_of]
        precision += (np.diag(linked.sum(axis=1)) - linked) / model.transition_step**2
    spread = rng.standard_normal((fields, fields, model.size)) @ linalg.cholesky(
        linalg.inv(precision)
    )
    A = np.where(
        free[..., None],
        priors.transition_mean(fields)[..., None] + spread,
        np.eye(fields)[..., None],
    )
    extras = {}
    if model.local_variances:
        extras["local_factor"] = (priors.local_shape - 1) / rng.gamma(
            priors.local_shape, size=(fields, model.size)
        )
    if model.correlated:
        loading = rng.normal(0, priors.loading_variance**0.5, (fields, fields, n_layers))
        extras["loading"] = loading * np.tri(fields, k=-1)[..., None]
    if model.estimate_kappa:
        extras["kappa"] = rng.lognormal(
            np.log([layer.kappa for layer in model.layers]), priors.log_kappa_sd
        )
    tau2 = priors.b_tau * model.tau2_scale / rng.gamma(priors.a_tau, size=(fields, n_layers))
    return Parameters(
        A, tau2, priors.b_sigma / rng.gamma(priors.a_sigma, size=(months, fields)), **extras
    )


def block_matrix(blocks):
    return np.block([[np.diag(block) for block in row] for row in blocks])


def innovation_root(model, parameters):
    """F, where Q = F F'."""
    sar, fields = model.sar().toarray(), len(parameters.A)
    variances = parameters.tau2[:, model.layer_of]
    if parameters.kappa is not None:
        np.fill_diagonal(sar, 1 + parameters.kappa[model.layer_of] ** 2)
    if parameters.local_factor is not None:
        variances = variances * parameters.local_factor
    mixing = np.eye(variances.size)
    if parameters.loading is not None:
        mixing -= block_matrix(parameters.loading[..., model.layer_of])
    return linalg.inv(mixing @ np.kron(np.eye(fields), sar)) * np.sqrt(variances.ravel())


def initial_moments(case):
    size = case.y.shape[1] * case.model.size
    covariance = (
        np.array(case.priors.C0) if np.ndim(case.priors.C0) == 2 else case.priors.C0 * np.eye(size)
    )
    return np.broadcast_to(case.priors.m0, size), covariance


def state_posterior(case, parameters):
    """Mean and covariance of all states, ordered (time, field, basis), by Gaussian conditioning."""
    (months, fields, _), (m0, C0) = case.y.shape, initial_moments(case)
    A, root, size = block_matrix(parameters.A), innovation_root(case.model, parameters), len(m0)
    spread = linalg.inv(np.eye((months + 1) * size) - np.kron(np.eye(months + 1, k=-1), A))
    mean = spread[:, :size] @ m0
    covariance = spread @ linalg.block_diag(C0, *[root @ root.T] * months) @ spread.T

    seen = ~np.isnan(case.y).ravel()
    design = np.kron(np.eye((months + 1) * fields)[fields:], case.phi)[seen]
    blocks = [v * case.noise_covariance(*place) for place, v in np.ndenumerate(parameters.sigma2)]
    total = design @ covariance @ design.T + linalg.block_diag(*blocks)[np.ix_(seen, seen)]
    gain = linalg.solve(total, design @ covariance).T
    return mean + gain @ (
        case.y.ravel()[seen] - design @ mean
    ), covariance - gain @ design @ covariance


def lag_matrices(A, transport=None, A_earlier=None):
    """(lags, M K, M K), one entry at a time."""
    matrices = np.array(
        [block_matrix(own) for own in (A, *([] if A_earlier is None else A_earlier))]
    )
    if transport is not None:
        reach, n_basis = transport.shape[1] // 2, A.shape[2]
        offsets = [*range(-reach, 0), *range(1, reach + 1)]
        area = np.maximum(np.sin(np.linspace(0, np.pi, n_basis)), 0.1)
        for (field, index, band), value in np.ndenumerate(transport):
            if 0 <= (neighbour := band + offsets[index]) < n_basis:
                amount, sender = value * min(area[band], area[neighbour]), field * n_basis + band
                matrices[0, sender + offsets[index], sender] += amount / area[neighbour]
                matrices[0, sender, sender] -= amount / area[band]
    return matrices


def smooth_covariance(model):
    """Of the learned prior's smooth part, for a variance of 1."""
    linked = (model.sar().toarray() < 0) * 1.0
    root = np.linalg.pinv(np.diag(linked.sum(axis=1)) - linked, rcond=1e-9)
    return root @ root / (root @ root).diagonal().mean()
