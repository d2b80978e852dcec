"""A fourth model, whole: each field has one level for all places and months."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from stdm.models import Model
from stdm.models.interface import Cost, Family, Predictor
from stdm.models.sampler import ChainState
from stdm.models.summaries import pooled


@dataclass(frozen=True)
class TinyModel(Model):
    prior_sd: float = 1.0


@dataclass
class TinySampler:
    y: np.ndarray
    prior_sd: float

    def start(self, rng):
        return self._state(rng.standard_normal(self.y.shape[1]), np.ones(self.y.shape[1]))

    def sweep(self, state, rng):
        count = np.isfinite(self.y).sum(axis=(0, 2))
        squares = np.nansum((self.y - state.parameters["level"][:, None]) ** 2, axis=(0, 2))
        variance = squares / rng.chisquare(count)
        precision = count / variance + self.prior_sd**-2
        mean = np.nansum(self.y, axis=(0, 2)) / variance / precision
        return self._state(rng.normal(mean, precision**-0.5), variance)

    def _state(self, level, variance):
        alpha = level[:, None, None] * np.ones((2, len(self.y) + 1))
        return ChainState(alpha, {"level": level, "variance": variance})


class TinyPredictor(Predictor):
    def __init__(self, fit, field):
        draws = fit.posterior.isel(field=field)
        self.state_draws = pooled(fit.states.alpha.isel(field=field))
        self.mean, self.sd = draws.level.mean(), (draws.level.var() + draws.variance.mean()) ** 0.5

    def moments(self, points, chosen):
        return np.outer([self.mean, self.sd], np.ones(chosen.sum()))


class Tiny(Family):
    settings_type = TinyModel
    needs_anomalies = False

    def dims(self, data):
        return {"level": ("field",), "variance": ("field",)}

    def cost(self, data, priors, workload):
        return Cost(seconds=1e-4, memory={"use fewer months": data.y.nbytes})

    def prepare(self, data, priors, workload):
        return TinySampler(data.y, self.model.prior_sd), xr.Dataset()

    def predictor(self, fit, field):
        return TinyPredictor(fit, field)
