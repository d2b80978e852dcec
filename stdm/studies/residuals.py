"""Checks of a fit against the data that it was given: residuals, and replicated data."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from stdm.errors import instance, whole_number
from stdm.fitting.result import Fit


def residuals(fit: Fit) -> xr.DataArray:
    """Compute the standardised residuals of a fit.

    They are the data less the posterior mean of the layers, in standard deviations of the noise.
    If the model's noise is white, they should look independent. If it is correlated, they are
    smooth. For the climate model, they are the weather in its own standard deviations.

    Parameters
    ----------
    fit : Fit
        A result of `stdm.fit`.

    Returns
    -------
    xarray.DataArray
        The residuals, laid out like `fit.observed`: over (time, field, lat, lon) on a grid. They
        are NaN where the data are.

    Examples
    --------
    >>> import stdm
    >>> y = stdm.anomalies(stdm.synthetic_fields(0, 6, 12))
    >>> fit = stdm.fit(y, stdm.Model.paper(1), chains=1, warmup=5, draws=10, progress=False)
    >>> stdm.residuals(fit).dims
    ('time', 'field', 'lat', 'lon')
    """
    instance("fit", fit, Fit)
    fields = [predictor.residuals() for predictor in fit.predictors]
    return fit.observed.copy(data=np.stack(fields, axis=1).reshape(fit.observed.shape))


def replicates(fit: Fit, count: int = 20, seed: int = 0) -> Iterator[xr.DataArray]:
    """Simulate data from a fit, for posterior predictive checks.

    Each replicate is one stored draw of the states, plus fresh noise, with the gaps of the data.

    Parameters
    ----------
    fit : Fit
        A result of `stdm.fit`, with `keep_states` above 0.
    count : int, default 20
        The number of replicates.
    seed : int, default 0
        The seed for choosing the draws and making the noise.

    Yields
    ------
    xarray.DataArray
        One replicate, laid out like `fit.observed`: over (time, field, lat, lon) on a grid.
    """
    instance("fit", fit, Fit)
    count = whole_number("count", count, 1)
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    # A generator function would not check its arguments until the first replicate was taken.
    draws = rng.integers(len(fit.predictors[0].state_draws), size=count)
    arrays = (np.stack([p.replicate(draw, rng) for p in fit.predictors], axis=1) for draw in draws)
    return (fit.observed.copy(data=values.reshape(fit.observed.shape)) for values in arrays)
