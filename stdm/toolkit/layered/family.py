"""The layered model, as the rest of stdm meets it: what differs from the paper's."""

import numpy as np
import xarray as xr
from scipy import linalg
from scipy.sparse.linalg import splu

from stdm.core.fast.matrices import ByMonth
from stdm.core.observations import Observations
from stdm.data.regions import Points
from stdm.data.sites import SiteData
from stdm.models.interface import Cost, Fitted, Workload
from stdm.models.model import Model
from stdm.models.paper.family import Paper
from stdm.models.paper.predictor import FieldPredictor, LinearForms
from stdm.models.priors import Priors
from stdm.toolkit.layered.noise import Noise, estimate_noise
from stdm.toolkit.layered.settings import LayeredModel
from stdm.toolkit.site_limits import require_few_sites


class Layered(Paper):
    settings_type = LayeredModel

    def preset(self) -> tuple[str, Model]:
        return "Layered model", Model.layered()

    def cost(self, data: SiteData, priors: Priors, workload: Workload) -> Cost:
        cost, (_, n_fields, n_sites) = super().cost(data, priors, workload), data.y.shape
        require_few_sites(data)
        cost.memory["use a coarser grid"] += 8 * n_sites**2 * (2 * n_fields + 6)
        return cost

    def gram_of(self, observed: np.ndarray) -> np.ndarray:
        """The noise differs from map to map, so each has its own."""
        has_data = observed.any(axis=2)
        return np.where(has_data, has_data.cumsum().reshape(has_data.shape) - 1, -1)

    def reduce(self, data: SiteData, phi: np.ndarray) -> tuple[Observations, xr.Dataset]:
        signal = splu(self.model.sar().tocsc()).solve(phi.T, trans="T").T
        signals = [signal[:, self.model.layer_of == n] for n in range(len(self.model.layers))]
        noises = [estimate_noise(y, data.sites.points, signals) for y in data.y.swapaxes(0, 1)]
        stored = {
            "squares": (("field", "kind", "time", "cell"), [noise.squares for noise in noises]),
            "weights": (("field", "kernel"), [noise.weights for noise in noises]),
        }
        return self.whitened(data.y, phi, noises), xr.Dataset(stored)

    def whitened(self, y: np.ndarray, phi: np.ndarray, noises: list[Noise]) -> Observations:
        """The core's sums, once each map of y (T, M, N) and its rows of Phi have white noise."""
        observed = np.pad(~np.isnan(y).swapaxes(0, 1), [(0, 0), (1, 0), (0, 0)])  # from time 0
        n_fields, n_times, _ = observed.shape
        gram_of, n_basis = self.gram_of(observed), len(phi.T)
        grams = np.empty((gram_of.max() + 1, n_basis, n_basis))
        projected, squares = np.zeros((n_fields, n_basis, n_times)), np.zeros((n_fields, n_times))
        for field, time in np.argwhere(gram_of >= 0):
            sites = observed[field, time]
            both = np.column_stack([phi[sites], y[time - 1, field, sites]])
            both = noises[field].whiten(time - 1, sites, both)
            rows, values = np.ascontiguousarray(both[:, :-1]), both[:, -1]
            grams[gram_of[field, time]] = rows.T @ rows
            projected[field, :, time], squares[field, time] = values @ rows, values @ values
        counts = observed.sum(axis=2).astype(float, order="C")
        return Observations(counts, squares, projected, ByMonth.of(grams, gram_of))

    def predictor(self, fit: Fitted, field: int) -> "KrigingPredictor":
        return KrigingPredictor(self.model, fit, field)


class KrigingPredictor(FieldPredictor):
    """The noise is kriged from the residuals at the observed sites, which keeps it linear."""

    def __init__(self, model: Model, fit: Fitted, field: int) -> None:
        super().__init__(model, fit, field)
        stored = fit.noise.isel(field=field)
        self.noise = Noise(self.cells, stored["squares"].values, stored["weights"].values)
        self._last_root: dict[bytes, np.ndarray] = {}

    def linear_forms(self, points: Points, chosen: np.ndarray) -> LinearForms:
        phi, between = self.model.basis(*points), self.noise.covariance(self.cells, points)
        variance, disturbance = self.noise.variance(points), self.noise.disturbance(points)
        seen = None
        for month in np.flatnonzero(chosen.any(axis=1)).tolist():
            if seen is None or (seen == np.isnan(self.y[month])).any():
                seen = ~np.isnan(self.y[month])
                gains = linalg.solve_triangular(self.noise.factor(seen), between[seen], lower=True)
                unexplained = np.maximum(variance - (gains**2).sum(axis=0), 0)
            known = np.column_stack([self.phi[seen], self.y[month, seen]])
            here, scale = chosen[month], disturbance[month, chosen[month]]
            kriged = scale[:, None] * (gains.T @ self.noise.whiten(month, seen, known))[here]
            yield month, phi[here] - kriged[:, :-1], kriged[:, -1], scale**2 * unexplained[here]

    def coloured(self, month: int, points: Points, white: np.ndarray) -> np.ndarray:
        seen = ~np.isnan(self.y[month])
        if (key := np.append(points, seen).tobytes()) not in self._last_root:
            left = self.noise.covariance(points, points)
            np.fill_diagonal(left, self.noise.variance(points) * (1 + 1e-8))
            between = self.noise.covariance(self.cells, points)[seen]
            gains = linalg.solve_triangular(self.noise.factor(seen), between, lower=True)
            root = np.linalg.cholesky(left - gains.T @ gains)
            self._last_root = {key: root / np.linalg.norm(root, axis=1, keepdims=True)}
        return self._last_root[key] @ white

    def residuals(self) -> np.ndarray:
        sd = np.sqrt(self.noise.variance(self.cells)) * self.noise.disturbance(self.cells)
        return super().residuals() / sd

    def unit_noise(self, rng: np.random.Generator) -> np.ndarray:
        return self.noise.draw(rng)

    def unit_variance(self, points: Points) -> np.ndarray:
        return self.noise.variance(points)
