"""The transition coefficients A as a user sees them: on a map, and as the response to a pulse.

Phi (N, K) holds the K basis functions at N sites, and there are M fields. On a map, each block's
vector a of K coefficients becomes (Phi a) / (Phi 1), which is a local weighted average.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from stdm.data.months import span_label
from stdm.data.sites import SiteData, Sites
from stdm.errors import InputError, instance
from stdm.models import Model
from stdm.models.evolution import apply_loadings
from stdm.models.links import UNITS
from stdm.models.summaries import STATISTICS, describe, named_statistics, pooled, pooled_parameters

BATCH_SITES = 64  # the number of sites projected at once, which limits the memory used

# The error variance allowed when the basis functions are fitted to a pulse, as a share of the
# innovation variance tau2. A smaller value follows the pulse more closely.
MISFIT = 1e-2


def projection_weights(model: Model, grid: xr.Dataset | xr.DataArray) -> xr.DataArray:
    """Compute the weights that turn values at the basis functions' centres into a map.

    `Fit.transition_map` uses them. The map is a local weighted average of the values.

    Parameters
    ----------
    model : Model
        The model whose basis functions are used.
    grid : xarray.Dataset or xarray.DataArray
        Anything with the coordinates lat and lon, such as the data.

    Returns
    -------
    xarray.DataArray
        Weights over (lat, lon, basis), or (station, basis) for stations. At each site they sum to 1
        over each layer's functions. They are NaN where the model does not cover the site.

    Examples
    --------
    >>> import stdm
    >>> weights = stdm.projection_weights(stdm.Model.paper(1), stdm.synthetic_fields(0, 6, 12))
    >>> weights.dims, weights.shape
    (('lat', 'lon', 'basis'), (6, 12, 12))
    """
    instance("model", model, Model)
    if "lat" not in getattr(grid, "coords", ()):
        raise InputError("grid must be a Dataset or a DataArray with lat and lon.")
    sites = Sites.of(grid)
    weights = sites.labelled(_weights(model, sites).T, basis=np.arange(model.size))
    return weights.drop_vars("basis").transpose(..., "basis")


def _weights(model: Model, sites: Sites) -> np.ndarray:
    """Return the weights of `projection_weights` as a plain array (N, K)."""
    weights = model.basis(*sites.points, normalise=False)
    weights[~model.covers(*sites.points)] = np.nan
    for in_layer in (model.layer_of == layer for layer in range(len(model.layers))):
        weights[:, in_layer] /= weights[:, in_layer].sum(axis=1, keepdims=True)
    return weights


def with_attributes(
    summary: xr.Dataset, data: SiteData, probability: float, quantity: str = "A"
) -> xr.Dataset:
    """Give a summary of A its period and interval level, and each variable its meaning."""
    for name, variable in summary.items():
        units = {"units": "1"} if str(name).startswith("probability") else UNITS
        variable.attrs = {"long_name": f"{name} of {quantity}".replace("_", " ")} | units
    period = span_label(data.months)
    return data.with_synthetic_flag(summary.assign_attrs(period=period, probability=probability))


def map_summary(A: xr.DataArray, model: Model, sites: Sites, probability: float) -> xr.Dataset:
    """Project each draw of A onto the sites, and return the STATISTICS of the projected draws.

    They are over (target, source) and the sites, with `layer` first if the model has several.
    """
    weights, draws = _weights(model, sites), np.moveaxis(pooled(A), 0, -1)  # (M, M, K, draws)
    n_layers, n_fields = len(model.layers), len(draws)
    values = np.empty((len(STATISTICS), n_layers, n_fields, n_fields, len(weights)))
    for layer, target, source in np.ndindex(n_layers, n_fields, n_fields):
        in_layer = model.layer_of == layer
        coefficients = draws[target, source, in_layer]
        for start in range(0, len(weights), BATCH_SITES):
            batch = slice(start, start + BATCH_SITES)
            mapped = weights[batch, in_layer] @ coefficients
            values[:, layer, target, source, batch] = describe(mapped, probability)
    blocks = {"layer": np.arange(n_layers), "target": A.target.values, "source": A.source.values}
    maps = named_statistics(sites.labelled(statistic, **blocks) for statistic in values)
    return maps.squeeze("layer", drop=True) if n_layers == 1 else maps


def pulse_response(
    posterior: xr.Dataset,
    model: Model,
    sites: Sites,
    source: int,
    months: int,
    lat: Any,
    probability: float,
) -> xr.Dataset:
    """Summarise the zonal-mean response (lag, field, lat) to an anomaly of 1 in field `source`.

    The pulse covers the latitudes `lat`. It enters as the most probable innovation that resembles
    it, found by penalised least squares, and lag 0 shows that innovation.
    """
    draws, pulse = pooled_parameters(posterior), sites.within(lat=lat)
    phi, sar = _covered_basis(model, sites), model.sar().toarray()
    tau2 = draws["tau2"][:, source].mean(axis=0)
    # The innovations' prior precision B'B / tau2, times the error variance that is allowed.
    penalty = sar.T @ (sar * (MISFIT * tau2.sum() / tau2[model.layer_of])[:, None])

    transition = model.family.transition(draws)
    states = np.zeros(draws["A"][:, 0].shape)
    states[:, source] = np.linalg.solve(phi.T @ phi + penalty, phi.T @ pulse)
    apply_loadings(model, draws, states)
    history = [states]
    zonal_means, by_lag = zonal_basis(model, sites), []
    for _ in range(months + 1):
        by_lag.append(describe(np.moveaxis(history[-1] @ zonal_means.T, 0, -1), probability))
        history = [*history[-transition.n_lags :], transition.step(history)]
    coords = {"lag": range(months + 1), "field": posterior.field.values, "lat": sites.rows[0]}
    return named_statistics(xr.DataArray(values, coords) for values in np.stack(by_lag, axis=1))


def zonal_basis(model: Model, sites: Sites) -> np.ndarray:
    """Average each basis function over the covered sites at each latitude, giving (lat, K)."""
    phi, in_row = _covered_basis(model, sites), sites.rows[1].astype(float)
    # Multiplying by `in_row` (lat, N) sums over each latitude. Only covered sites are counted.
    counts = in_row @ phi.any(axis=1, keepdims=True)
    return in_row @ phi / np.where(counts, counts, np.nan)


def _covered_basis(model: Model, sites: Sites) -> np.ndarray:
    """Return Phi (N, K), with zeros at the sites that the model does not cover."""
    return model.basis(*sites.points) * model.covers(*sites.points)[:, None]
