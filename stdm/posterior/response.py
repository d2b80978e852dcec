"""The response of every field to a pulse in one, or to a covariate."""

from typing import Any

import numpy as np
import xarray as xr

from stdm.data.layout import cell_locations
from stdm.data.masks import block_mask
from stdm.model import Model
from stdm.posterior.dynamics import pooled, spread_to_other_fields, transition_draws
from stdm.posterior.projection import describe, named_statistics

# How closely the basis is made to follow the pulse: the variance left over, relative to tau2.
MISFIT = 1e-2


def pulse_response(
    posterior: xr.Dataset,
    model: Model,
    observed: xr.DataArray,
    source: str,
    months: int,
    lat: Any,
    probability: float,
) -> xr.Dataset:
    """The pulse enters as the likeliest innovation that looks like it. Lag 0 shows that."""
    field = observed.sel(field=source, drop=True)
    pulse = block_mask(field, lat=lat).values[0].ravel()
    phi, sar = _covered_basis(model, observed), model.sar().toarray()
    tau2 = posterior.tau2.sel(field=source).mean(["chain", "draw"]).values
    penalty = sar.T @ (sar * (MISFIT * tau2.sum() / tau2[model.layer_of])[:, None])

    transition = transition_draws(posterior)
    states = np.zeros(transition.A[:, 0].shape)
    index = observed.field.values.tolist().index(source)
    states[:, index] = np.linalg.solve(phi.T @ phi + penalty, phi.T @ pulse)
    history = [spread_to_other_fields(posterior, model, states)]
    zonal_mean, lags = _zonal_means(model, observed), []
    for _ in range(months + 1):
        lags.append(describe(np.moveaxis(history[-1] @ zonal_mean.T, 0, -1), probability))
        history = [*history[-model.lags :], transition.step(history)]
    coords = {"lag": range(months + 1), "field": observed.field.values, "lat": field.lat.values}
    result = named_statistics(np.stack(lags, axis=1), list(coords), coords)
    return result.assign_attrs(source=source, note="Predictive association, not proof of cause.")


def covariate_response(
    posterior: xr.Dataset, model: Model, observed: xr.DataArray, months: int, probability: float
) -> xr.Dataset:
    transition = transition_draws(posterior).without_cross_terms()
    forcing = np.moveaxis(pooled(posterior.forcing), 2, 0)  # (C, D, M, K)
    history = [forcing]
    for _ in range(months - 1):
        history = [*history[-model.lags :], transition.step(history) + forcing]
    changes = history[-1] @ _zonal_means(model, observed).T  # (C, D, M, lat)
    values = describe(np.moveaxis(changes, 1, -1), probability)
    coords = {"covariate": posterior.covariate.values, "field": observed.field.values}
    coords["lat"] = observed.lat.values
    return named_statistics(values, list(coords), coords)


def _zonal_means(model: Model, observed: xr.DataArray) -> np.ndarray:
    """(lat, K) of each basis function, over the cells that the model covers."""
    phi = _covered_basis(model, observed).reshape(*observed.shape[2:], -1)  # (lat, lon, K)
    counts = phi.any(axis=2).sum(axis=1, keepdims=True)
    return phi.sum(axis=1) / np.where(counts, counts, np.nan)


def _covered_basis(model: Model, observed: xr.DataArray) -> np.ndarray:
    """Phi (N, K), with zeros at the cells that the model does not cover."""
    cells = cell_locations(observed)
    return model.basis(*cells) * model.covers(*cells)[:, None]
