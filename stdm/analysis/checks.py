"""Checks of a fit against the data that it was given."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from stdm.errors import whole_number
from stdm.posterior.result import Fit


def residuals(fit: Fit) -> xr.DataArray:
    """(time, field, lat, lon) the data less the layers, in standard deviations of the noise.

    Under white noise they should look independent. Under correlated noise they are smooth.
    """
    result = []
    for predictor in map(fit.predictor, fit.fields):
        variance, noise, cells = predictor.sigma2_mean[:, None], predictor.noise, predictor.cells
        if noise:
            variance = variance * noise.variance(cells) * noise.disturbance(cells) ** 2
        fitted = predictor.state_mean @ fit.model.basis(*cells).T
        result.append((predictor.y - fitted) / np.sqrt(variance))
    return fit.observed.copy(data=np.stack(result, axis=1).reshape(fit.observed.shape))


def replicates(fit: Fit, count: int = 20, seed: int = 0) -> Iterator[xr.DataArray]:
    """Data that the fit might have produced instead: drawn states, fresh noise, the same gaps."""
    count, rng = (
        whole_number("count", count, 1),
        np.random.default_rng(whole_number("seed", seed, 0)),
    )
    predictors = [fit.predictor(name) for name in fit.fields]
    phi = fit.model.basis(*predictors[0].cells)
    for draw in rng.integers(len(predictors[0].state_draws), size=count):
        fields = []
        for own in predictors:
            noise = own.noise.draw(rng) if own.noise else rng.standard_normal(own.y.shape)
            signal = own.state_draws[draw] @ phi.T
            fields.append(signal + np.sqrt(own.sigma2_draws[draw, :, None]) * noise + 0 * own.y)
        yield fit.observed.copy(data=np.stack(fields, axis=1).reshape(fit.observed.shape))
