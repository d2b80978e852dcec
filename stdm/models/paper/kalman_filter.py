"""Kalman's filter for a fit of the paper's model: likelihoods, and forecasts from any month.

The sampler's states have seen the whole record. A filtered state has seen only the months up to its
own, so it gives each month's density given the earlier months, and honest forecasts.

Shapes use M for fields, K for basis functions, T for months and N for sites. A map is one field in
one month. The filter's state is all M K weights in one vector, field by field.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.special import gammaln

from stdm.models import kalman
from stdm.models.evolution import Innovations, Transition
from stdm.models.gaussian import inverse
from stdm.models.interface import Filter, Fitted
from stdm.models.model import Model
from stdm.models.summaries import pooled_parameters

# At most this many draws of A measure what its uncertainty adds to a forecast's variance.
SPREAD_DRAWS = 400
# Combinations of basis functions are ignored where a map says less than this about them, relative
# to the combination that it says most about.
RANK_TOLERANCE = 1e-10

# Takes a field, a month, a mask of its observed sites, and columns of values at those. Returns the
# columns transformed so that their noise is white, and the log determinant of that transformation.
Whitening = Callable[[int, int, np.ndarray, np.ndarray], tuple[np.ndarray, float]]


class ReducedMap(NamedTuple):
    """A map, rotated into at most K values that depend on the states, and others that are noise."""

    H: np.ndarray  # (r, K), where values = H alpha + white noise
    values: np.ndarray  # (r,)
    n_noise: int  # how many values are pure noise
    noise_squares: float  # their sum of squares
    log_jacobian: float  # of the whitening


class PaperFilter(Filter):
    """The filter for the record y (T, M, N), which starts in the fit's first month.

    `unit_variances` (M, N) is the variance of the noise at each site when sigma2 is 1.
    """

    def __init__(
        self,
        model: Model,
        fit: Fitted,
        y: np.ndarray,
        whiten: Whitening,
        unit_variances: np.ndarray,
    ) -> None:
        self.model, self.fit, self.unit_variances = model, fit, unit_variances
        self.phi = model.basis(*fit.data.sites.points)
        by_field = [list(self._reduced(y, field, whiten)) for field in range(y.shape[1])]
        self.maps = list(zip(*by_field, strict=True))  # by month, then by field
        root = fit.priors.initial_root(fit.data.fields, model.size)
        self.m0 = fit.priors.initial_mean(fit.data.fields, model.size)
        self.C0 = inverse((root.T @ root).toarray())

    def log_likelihoods(self, draw: dict[str, np.ndarray]) -> np.ndarray:
        steps = self._filtered(draw, draw["sigma2"], lambda month, mean: 0.0)
        return np.array([log_density for _, _, log_density in steps])

    def hindcasts(self, first: int, leads: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """Filter with the parameters' posterior means, adding the variance of A's errors.

        Averaging the densities of separate draws would need far too many for M K dimensions.
        """
        draws = pooled_parameters(self.fit.posterior)
        means = {name: values.mean(axis=0) for name, values in draws.items()}
        A, Q = means["A"], Innovations(self.model, means).covariance()
        thinned = draws["A"][:: -(-len(draws["A"]) // SPREAD_DRAWS)]
        spread = Transition(thinned - thinned.mean(axis=0) + A)

        def paths_from(mean: np.ndarray) -> np.ndarray:
            return np.broadcast_to(mean.reshape(A.shape[1:]), thinned[:, 0].shape)

        def from_errors_in_A(month: int, mean: np.ndarray) -> np.ndarray | float:
            return _covariance(spread.step([paths_from(mean)])) if month > first else 0.0

        # A map that the fit never saw has no sigma2 of its own.
        sigma2 = np.full((len(self.maps), len(A)), np.nan)
        is_fitted = ~np.isnan(self.fit.data.y).all(axis=2)
        sigma2[: len(is_fitted)] = np.where(is_fitted, means["sigma2"], np.nan)
        noise_variances = np.nanmean(sigma2, axis=0)[:, None] * self.unit_variances

        moments = np.empty((2, len(leads), len(self.maps) - first, *noise_variances.shape))
        log_scores = np.empty(len(self.maps))
        for month, step in enumerate(self._filtered(means, sigma2, from_errors_in_A)):
            mean, covariance, log_scores[month] = step
            paths = paths_from(mean)
            for lead in range(1, 1 + max(leads) * (month >= first)):
                paths, covariance = spread.step([paths]), _propagated(A, covariance) + Q
                if lead in leads:
                    on_sites = self._on_sites(paths, covariance, noise_variances)
                    moments[:, leads.index(lead), month - first] = on_sites
        return moments, log_scores[first + 1 :]

    def _filtered(
        self, parameters: dict[str, np.ndarray], sigma2: np.ndarray, extra_variance: Callable
    ) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
        """Yield each month's filtered mean and covariance, and its log density given the past.

        `extra_variance(month, last mean)` is added to Q. NaN in `sigma2` (T, M) means unknown.
        """
        A, Q = parameters["A"], Innovations(self.model, parameters).covariance()
        mean, covariance, size = self.m0, self.C0, self.model.size
        for month, maps in enumerate(self.maps):
            covariance = _propagated(A, covariance) + Q + extra_variance(month, mean)
            mean, total = Transition(A).step([mean.reshape(-1, size)]).ravel(), 0.0
            for field, reduced in enumerate(maps):
                if reduced:
                    noise, of_noise = self._noise(reduced, field, sigma2[month, field])
                    part = slice(field * size, (field + 1) * size)
                    observation = reduced.H, reduced.values, noise, part
                    mean, covariance, of_values = kalman.update(mean, covariance, *observation)
                    total += of_noise + of_values + reduced.log_jacobian
            yield mean, covariance, total

    def _noise(self, reduced: ReducedMap, field: int, sigma2: float) -> tuple[float, float]:
        """Return a map's noise variance, and the log density of its values that are pure noise.

        An unknown sigma2 is taken to be like those of the fitted months. Those values then have a
        Student's t density, and the variance is the mean of sigma2 given them.
        """
        half_count, half_squares = reduced.n_noise / 2, reduced.noise_squares / 2
        if not np.isnan(sigma2):
            return sigma2, -half_count * np.log(2 * np.pi * sigma2) - half_squares / sigma2
        a, b = self._sigma2_distributions[field]
        shape, scale = a + half_count, b + half_squares
        log_density = gammaln(shape) - gammaln(a) + a * np.log(b) - shape * np.log(scale)
        return scale / (shape - 1), log_density - half_count * np.log(2 * np.pi)

    @cached_property
    def _sigma2_distributions(self) -> list[tuple[float, float]]:
        """For each field, the inverse gamma with the mean and variance of its fitted sigma2.

        The prior would not do for a new month: the paper's IG(1, 1) has no mean.
        """
        distributions = []
        for field, y in enumerate(self.fit.data.y.swapaxes(0, 1)):
            draws = self.fit.posterior.sigma2.values[:, :, ~np.isnan(y).all(axis=1), field]
            shape = 2 + 1 / max(draws.var() / draws.mean() ** 2, 1e-6)
            distributions.append((shape, draws.mean() * (shape - 1)))
        return distributions

    def _on_sites(
        self, paths: np.ndarray, covariance: np.ndarray, noise_variances: np.ndarray
    ) -> np.ndarray:
        """Return the mean and sd (2, M, N) of new observations.

        `paths` (draws, M, K) are the states' means under each draw of A, and `covariance` is theirs
        about such a mean.
        """
        blocks = (covariance + _covariance(paths)).reshape(paths.shape[1:] * 2)
        variances = (self.phi @ np.einsum("ikil->ikl", blocks) * self.phi).sum(axis=2)
        mean = paths.mean(axis=0) @ self.phi.T
        return np.array([mean, np.sqrt(variances.clip(min=0) + noise_variances)])

    def _reduced(self, y: np.ndarray, field: int, whiten: Whitening) -> Iterator[ReducedMap | None]:
        """Reduce each of one field's maps. A map without data gives None."""
        design = np.empty((0, 0))
        for month, values in enumerate(y[:, field]):
            if not (is_observed := ~np.isnan(values)).any():
                yield None
                continue
            columns = np.column_stack([self.phi, values])[is_observed]
            columns, log_jacobian = whiten(field, month, is_observed, columns)
            if not np.array_equal(columns[:, :-1], design):  # most months share their gaps
                design = columns[:, :-1]
                squares, vectors = linalg.eigh(design.T @ design)
                is_kept = squares > RANK_TOLERANCE * max(squares[-1], 0)
                H = (vectors[:, is_kept] * np.sqrt(squares[is_kept])).T
                rotation = design @ H.T / squares[is_kept]  # its columns are orthonormal
            rotated = columns[:, -1] @ rotation
            noise_squares = max(columns[:, -1] @ columns[:, -1] - rotated @ rotated, 0)
            yield ReducedMap(H, rotated, len(design) - len(H), noise_squares, log_jacobian)


def _propagated(A: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Return A C A' for a covariance C (M K, M K), where A (M, M, K) is made of diagonal blocks."""
    by_basis, size = np.ascontiguousarray(A.transpose(2, 0, 1)), len(covariance)
    for _ in range(2):  # A C, and then A (A C)'
        product = np.empty((*A.shape[1:], size))
        rows = covariance.reshape(product.shape).swapaxes(0, 1)  # (K, M, M K)
        np.matmul(by_basis, rows, out=product.swapaxes(0, 1))
        covariance = product.reshape(size, size).T
    return covariance.T


def _covariance(draws: np.ndarray) -> np.ndarray:
    """Return the covariance (M K, M K) of draws of the states (draws, M, K)."""
    deviations = (draws - draws.mean(axis=0)).reshape(len(draws), -1)
    return deviations.T @ deviations / len(draws)
