"""A fit in the groups that ArviZ needs to compare models and to check prior sensitivity."""

import math

import numpy as np
import xarray as xr

from stdm.fitting.fit_file import basis_coordinates
from stdm.models import Model
from stdm.models.interface import Fitted
from stdm.models.kalman import guarded
from stdm.progress import progress_bar


def arviz_tree(model: Model, fit: Fitted, draws: int, progress: bool) -> xr.DataTree:
    """Thin the posterior to about `draws` in all, and add its log likelihood and log prior."""
    n_chains, n_draws = fit.posterior.sizes["chain"], fit.posterior.sizes["draw"]
    count = min(n_draws, math.ceil(draws / n_chains))
    posterior = fit.posterior.isel(draw=np.arange(count) * n_draws // count)
    log_prior = model.family.log_prior(fit, posterior)
    log_likelihood = xr.DataArray(coords=[posterior[dim] for dim in ("chain", "draw", "time")])
    with guarded(model.size * len(fit.data.fields)):
        kalman_filter = model.family.kalman_filter(fit, fit.data.y)
        for index in progress_bar(list(np.ndindex(n_chains, count)), unit="draw", show=progress):
            draw = {str(name): values.values[index] for name, values in posterior.items()}
            log_likelihood[index] = kalman_filter.log_likelihoods(draw)
    # ArviZ's tables fail on a coordinate that is no dimension, so those go in a group of their own.
    places, has_data = basis_coordinates(model), ~np.isnan(fit.data.y).all(axis=(1, 2))
    groups = {
        "posterior": posterior.drop_vars(places),
        "log_likelihood": log_likelihood[:, :, has_data].to_dataset(name="y"),
        "log_prior": log_prior,
        "constant_data": xr.Dataset(places, {"basis": posterior.basis.values}),
        "observed_data": fit.data.observed.to_dataset(name="y"),
    }
    return xr.DataTree.from_dict(groups)
