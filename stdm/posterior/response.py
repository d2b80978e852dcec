"""The response of every field to a pulse in one."""

from typing import Any

import numpy as np
import xarray as xr

from stdm.data.layout import cell_locations
from stdm.data.masks import block_mask
from stdm.model import Model
from stdm.posterior.dynamics import pooled, spread_to_other_fields, step
from stdm.posterior.projection import STATISTICS, describe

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
    covered, sar = model.covers(*cell_locations(observed)), model.sar().toarray()
    phi = model.basis(*cell_locations(observed)) * covered[:, None]
    tau2 = posterior.tau2.sel(field=source).mean(["chain", "draw"]).values
    penalty = sar.T @ (sar * (MISFIT * tau2.sum() / tau2[model.layer_of])[:, None])

    A = pooled(posterior.A)
    states = np.zeros((len(A), *A.shape[2:]))
    index = observed.field.values.tolist().index(source)
    states[:, index] = np.linalg.solve(phi.T @ phi + penalty, phi.T @ pulse)
    states = spread_to_other_fields(posterior, model, states)
    counts = covered.reshape(field.shape[1:]).sum(axis=1, keepdims=True)
    zonal_mean = phi.reshape(*field.shape[1:], -1).sum(axis=1) / np.where(counts, counts, np.nan)
    lags = []
    for _ in range(months + 1):
        lags.append(describe(np.moveaxis(states @ zonal_mean.T, 0, -1), probability))
        states = step(A, states)
    values, dims = np.stack(lags, axis=1), ("lag", "field", "lat")
    return xr.Dataset(
        {name: (dims, values[i]) for i, name in enumerate(STATISTICS)},
        coords={"lag": range(months + 1), "field": observed.field.values, "lat": field.lat.values},
        attrs={"source": source, "note": "Predictive association, not proof of cause."},
    )
