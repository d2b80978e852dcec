"""The response of every field to a pulse in one, or to a covariate."""

from typing import Any

import numpy as np
import xarray as xr

from stdm.data.sites import Sites
from stdm.models import Model
from stdm.models.evolution import Transition, loaded
from stdm.models.summaries import describe, named_statistics, pooled_parameters

# How closely the basis is made to follow the pulse: the variance left over, relative to tau2.
MISFIT = 1e-2


def pulse_response(
    posterior: xr.Dataset,
    model: Model,
    sites: Sites,
    source: int,
    months: int,
    lat: Any,
    probability: float,
) -> xr.Dataset:
    """The pulse enters as the likeliest innovation that looks like it. Lag 0 shows that."""
    draws, pulse = pooled_parameters(posterior), sites.within(lat=lat)
    phi, sar = _covered_basis(model, sites), model.sar().toarray()
    tau2 = draws["tau2"][:, source].mean(axis=0)
    penalty = sar.T @ (sar * (MISFIT * tau2.sum() / tau2[model.layer_of])[:, None])

    transition = Transition.of(model, draws)
    states = np.zeros(transition.A[:, 0].shape)
    states[:, source] = np.linalg.solve(phi.T @ phi + penalty, phi.T @ pulse)
    history, zonal_means, lags = [loaded(model, draws, states)], _zonal_means(model, sites), []
    for _ in range(months + 1):
        lags.append(describe(np.moveaxis(history[-1] @ zonal_means.T, 0, -1), probability))
        history = [*history[-model.lags :], transition.step(history)]
    coords = {"lag": range(months + 1), "field": posterior.field.values, "lat": sites.rows[0]}
    return named_statistics(xr.DataArray(part, coords) for part in np.stack(lags, axis=1))


def covariate_response(
    posterior: xr.Dataset, model: Model, sites: Sites, months: int, probability: float
) -> xr.Dataset:
    draws = pooled_parameters(posterior)
    transition = Transition.of(model, draws).without_cross_terms()
    forcing = np.moveaxis(draws["forcing"], 2, 0)  # (C, D, M, K)
    history = [forcing]
    for _ in range(months - 1):
        history = [*history[-model.lags :], transition.step(history) + forcing]
    changes = history[-1] @ _zonal_means(model, sites).T  # (C, D, M, lat)
    values = describe(np.moveaxis(changes, 1, -1), probability)
    coords = {dim: posterior[dim].values for dim in ("covariate", "field")} | {"lat": sites.rows[0]}
    return named_statistics(xr.DataArray(part, coords) for part in values)


def _zonal_means(model: Model, sites: Sites) -> np.ndarray:
    """(lat, K) of each basis function, over the sites that the model covers."""
    phi, members = _covered_basis(model, sites), sites.rows[1].astype(float)
    counts = members @ phi.any(axis=1, keepdims=True)
    return members @ phi / np.where(counts, counts, np.nan)


def _covered_basis(model: Model, sites: Sites) -> np.ndarray:
    """Phi (N, K), with zeros at the sites that the model does not cover."""
    return model.basis(*sites.points) * model.covers(*sites.points)[:, None]
