"""Checks of a fit against the data that it was given."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from stdm.errors import instance, whole_number
from stdm.fitting.result import Fit


def residuals(fit: Fit) -> xr.DataArray:
    """(time, field, lat, lon) the data less the layers, in standard deviations of the noise.

    Under white noise they should look independent. Under correlated noise they are smooth.
    """
    instance("fit", fit, Fit)
    result = [predictor.residuals() for predictor in fit.predictors]
    return fit.observed.copy(data=np.stack(result, axis=1).reshape(fit.observed.shape))


def replicates(fit: Fit, count: int = 20, seed: int = 0) -> Iterator[xr.DataArray]:
    """Data that the fit might have produced instead: drawn states, fresh noise, the same gaps."""
    instance("fit", fit, Fit)
    count = whole_number("count", count, 1)
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    for draw in rng.integers(len(fit.predictors[0].state_draws), size=count):
        fields = [predictor.replicate(draw, rng) for predictor in fit.predictors]
        yield fit.observed.copy(data=np.stack(fields, axis=1).reshape(fit.observed.shape))
