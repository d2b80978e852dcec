"""The layered model's `Family` and `Predictor`, which override what differs from the paper's.

Its noise is correlated in space, with the covariance sigma2_t D_t R D_t of `noise.py`. To fit it,
the data and the basis Phi are whitened, and the paper's sampler runs unchanged. To predict, the
noise is kriged. Shapes: T months, M fields, N sites and K basis functions.
"""

import numpy as np
import xarray as xr
from scipy import linalg
from scipy.sparse.linalg import splu

from stdm.core.fast.matrices import ByMonth
from stdm.core.observations import Observations
from stdm.data.regions import Points
from stdm.data.sites import SiteData
from stdm.models.interface import Cost, Filter, Fitted, Workload
from stdm.models.model import Model
from stdm.models.paper.family import Paper
from stdm.models.paper.kalman_filter import PaperFilter
from stdm.models.paper.predictor import FieldPredictor, LinearForms
from stdm.models.priors import Priors
from stdm.toolkit.layered.noise import Noise, estimate_noise
from stdm.toolkit.layered.settings import LayeredModel
from stdm.toolkit.site_limits import require_few_sites


class Layered(Paper):
    """The paper's family, with noise that is correlated in space."""

    settings_type = LayeredModel

    def preset(self) -> tuple[str, Model]:
        return "Layered model", Model.layered()

    def cost(self, data: SiteData, priors: Priors, workload: Workload) -> Cost:
        """The paper's cost, plus the memory for the noise's (N, N) matrices."""
        cost, (_, n_fields, n_sites) = super().cost(data, priors, workload), data.y.shape
        require_few_sites(data)
        cost.memory["use a coarser grid"] += 8 * n_sites**2 * (2 * n_fields + 6)
        return cost

    def gram_indices(self, observed: np.ndarray) -> np.ndarray:
        """Number the Gram matrix Phi'Phi of each field and month, with -1 where there are no data.

        `observed` is a mask (M, months, N). No two maps share a matrix, since their noise differs.
        """
        has_data = observed.any(axis=2)
        # The running count numbers the maps with data from 0, field by field.
        return np.where(has_data, has_data.cumsum().reshape(has_data.shape) - 1, -1)

    def sufficient_statistics(
        self, data: SiteData, phi: np.ndarray
    ) -> tuple[Observations, xr.Dataset]:
        """Estimate each field's noise. Return the sampler's sums, and the noise to be stored."""
        signal = splu(self.model.sar().tocsc()).solve(phi.T, trans="T").T  # Phi B^-1
        signals = [signal[:, self.model.layer_of == i] for i in range(len(self.model.layers))]
        noises = [estimate_noise(y, data.sites.points, signals) for y in data.y.swapaxes(0, 1)]
        stored = {
            "squares": (("field", "kind", "time", "cell"), [noise.squares for noise in noises]),
            "weights": (("field", "kernel"), [noise.weights for noise in noises]),
        }
        return self.whitened(data.y, phi, noises), xr.Dataset(stored)

    def whitened(self, y: np.ndarray, phi: np.ndarray, noises: list[Noise]) -> Observations:
        """The sampler's sums, after whitening each map of y (T, M, N) and its rows of Phi."""
        observed = np.pad(~np.isnan(y).swapaxes(0, 1), [(0, 0), (1, 0), (0, 0)])  # from time 0
        n_fields, n_times, _ = observed.shape
        gram_of, n_basis = self.gram_indices(observed), len(phi.T)
        grams = np.empty((gram_of.max() + 1, n_basis, n_basis))
        projected, squares = np.zeros((n_fields, n_basis, n_times)), np.zeros((n_fields, n_times))
        for field, time in np.argwhere(gram_of >= 0):
            sites = observed[field, time]
            phi_and_y = np.column_stack([phi[sites], y[time - 1, field, sites]])
            white = noises[field].whiten(time - 1, sites, phi_and_y)
            design, values = np.ascontiguousarray(white[:, :-1]), white[:, -1]
            grams[gram_of[field, time]] = design.T @ design
            projected[field, :, time], squares[field, time] = values @ design, values @ values
        counts = observed.sum(axis=2).astype(float, order="C")
        return Observations(counts, squares, projected, ByMonth.of(grams, gram_of))

    def predictor(self, fit: Fitted, field: int) -> "KrigingPredictor":
        return KrigingPredictor(self.model, fit, field)

    def kalman_filter(self, fit: Fitted, y: np.ndarray) -> Filter:
        noises = [_stored_noise(fit, field) for field in range(y.shape[1])]

        def whiten(field: int, month: int, sites: np.ndarray, columns: np.ndarray) -> tuple:
            noise = noises[field]
            return noise.whiten(month, sites, columns), noise.log_jacobian(month, sites)

        unit_variances = np.array([noise.variance(noise.cells) for noise in noises])
        return PaperFilter(self.model, fit, y, whiten, unit_variances)


def _stored_noise(fit: Fitted, field: int) -> Noise:
    stored = fit.noise.isel(field=field)
    return Noise(fit.data.sites.points, stored["squares"].values, stored["weights"].values)


class KrigingPredictor(FieldPredictor):
    """Predicts Phi alpha_t plus the noise, kriged from the residuals at the observed sites.

    The residuals y_t - Phi alpha_t are linear in the states alpha_t, so the prediction is too.
    """

    def __init__(self, model: Model, fit: Fitted, field: int) -> None:
        super().__init__(model, fit, field)
        self.noise = _stored_noise(fit, field)
        self._root_cache: dict[bytes, np.ndarray] = {}

    def linear_forms(self, points: Points, chosen: np.ndarray) -> LinearForms:
        """Yield (month, design, offset, variance) for each month with `chosen` (T, points) values.

        Those values are predicted as design @ alpha_t + offset + N(0, sigma2_t variance).
        """
        phi, cross_covariance = self.model.basis(*points), self.noise.covariance(self.cells, points)
        variance, disturbance = self.noise.variance(points), self.noise.disturbance(points)
        observed = None
        for month in np.flatnonzero(chosen.any(axis=1)).tolist():
            if observed is None or (observed == np.isnan(self.y[month])).any():  # the gaps changed
                observed = ~np.isnan(self.y[month])
                weights = self._kriging_weights(cross_covariance, observed)
                unexplained = np.maximum(variance - (weights**2).sum(axis=0), 0)
            phi_and_y = np.column_stack([self.phi[observed], self.y[month, observed]])
            white = self.noise.whiten(month, observed, phi_and_y)
            here, scale = chosen[month], disturbance[month, chosen[month]]
            kriged = scale[:, None] * (weights.T @ white)[here]
            yield month, phi[here] - kriged[:, :-1], kriged[:, -1], scale**2 * unexplained[here]

    def correlate_noise(self, month: int, points: Points, white: np.ndarray) -> np.ndarray:
        """Give `white` noise (points, draws) the correlations of that month's kriging errors."""
        observed = ~np.isnan(self.y[month])
        if (key := np.append(points, observed).tobytes()) not in self._root_cache:
            covariance = self.noise.covariance(points, points)
            np.fill_diagonal(covariance, self.noise.variance(points) * (1 + 1e-8))
            weights = self._kriging_weights(self.noise.covariance(self.cells, points), observed)
            root = np.linalg.cholesky(covariance - weights.T @ weights)
            self._root_cache = {key: root / np.linalg.norm(root, axis=1, keepdims=True)}
        return self._root_cache[key] @ white

    def _kriging_weights(self, covariance: np.ndarray, observed: np.ndarray) -> np.ndarray:
        """The weights (observed, points) on whitened residuals, given R (N, points)."""
        factor = self.noise.factor(observed)
        return linalg.solve_triangular(factor, covariance[observed], lower=True)

    def residuals(self) -> np.ndarray:
        """The data less the layers (T, N), over the noise's sd in each month and site."""
        sd = np.sqrt(self.noise.variance(self.cells)) * self.noise.disturbance(self.cells)
        return super().residuals() / sd

    def unit_noise(self, rng: np.random.Generator) -> np.ndarray:
        """A draw (T, N) of the noise, for sigma2_t = 1."""
        return self.noise.draw(rng)

    def unit_variance(self, points: Points) -> np.ndarray:
        """The noise's variance at each point, for sigma2_t = 1 and D_t = I."""
        return self.noise.variance(points)
