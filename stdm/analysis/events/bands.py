"""Two fields as complete zonal means, with the weights that average them over a band."""

import math
import warnings
from typing import Any

import numpy as np
import xarray as xr

from stdm.analysis.filling import fill
from stdm.data.codes import note_codes
from stdm.data.sites import Sites, by_site
from stdm.errors import InputError, finite_number, pair

MAX_BANDS = 30
# Past this share of gaps in the band, the answer would mostly be about the fill.
MOST_MISSING = 0.5


def zonal_series(
    fields: xr.Dataset,
    target: str,
    lat: Any,
    onset: int,
    period: slice,
    fill_options: dict[str, Any],
) -> xr.Dataset:
    """Over (time, lat), with the coordinate `band_weight`, which is zero outside the band `lat`."""
    fields = _shared_rows(fields)
    for name, field in fields.items():
        note_codes(str(name), field.values)
    inside = _in_band(lat, fields.lat)
    spans = {"before the event": slice(onset), "in the period": period}
    studied = {when: inside & fields.time.isin(fields.time[span]) for when, span in spans.items()}
    filled = {name: _completed(field, studied, fill_options) for name, field in fields.items()}
    return _zonal_bands(xr.Dataset(filled), target, inside)


def _in_band(lat: Any, rows: xr.DataArray) -> xr.DataArray:
    """Which `rows` have their centres in the band `lat`."""
    south, north = sorted(finite_number("lat", edge, -90.001, 90.001) for edge in pair("lat", lat))
    inside = (rows >= south) & (rows <= north)
    if not inside.any():
        raise InputError(
            f"lat ({south:g} to {north:g}) holds no row where both fields have data. Those run "
            f"from {rows.min().item():g} to {rows.max().item():g}. Widen or move it."
        )
    return inside


def _shared_rows(fields: xr.Dataset) -> xr.Dataset:
    """From south to north, the rows in which every field has data."""
    used = fields.notnull().any(["time", "lon"]).to_dataarray().all("variable")
    if not used.any():
        raise InputError("The source and the target have no latitude in common. Choose others.")
    return fields.isel(lat=used.values).sortby("lat")


def _completed(
    field: xr.DataArray, studied: dict[str, xr.DataArray], options: dict[str, Any]
) -> xr.DataArray:
    """With its gaps filled from itself alone, so that no fill can link it to the other field."""
    gaps = field.isnull() & field.notnull().any("time")
    if not gaps.any():
        return field
    used, shares = field.notnull().any("time"), []
    for when, chosen in studied.items():
        share = ((gaps & chosen).sum() / (used & chosen).sum()).item()
        shares.append(f"{share:.0%} of the band {when}")
        if share > MOST_MISSING:
            raise InputError(
                f"{field.name!r} lacks {shares[-1]}, and the limit is {MOST_MISSING:.0%}. Cut "
                "empty years off the record, or choose another lat or other months."
            )
    warnings.warn(
        f"The gaps in {field.name!r} were filled first. They are {', and '.join(shares)}. A fill "
        "knows nothing of the event, so large gaps distort its effect.",
        stacklevel=2,
    )
    return field.copy(data=fill(field.to_dataset(), **options)["mean"].values[:, 0])


def _zonal_bands(fields: xr.Dataset, target: str, inside: xr.DataArray) -> xr.Dataset:
    """Zonal means, with each band's `weight` in the target's area mean over the rows `inside`.

    The rows of a fine grid are merged, but never across an edge of that area.
    """
    sites, has_data = Sites.of(fields), ~np.isnan(by_site(fields[target])).all(axis=0)
    area = sites.rows[1] @ (has_data * sites.area)
    size = math.ceil(len(area) / MAX_BANDS)
    part = np.cumsum(np.diff(inside.values, prepend=False))  # south of it, in it, north of it
    starts = (np.arange(len(area)) - np.searchsorted(part, part)) % size == 0
    members = np.equal.outer(np.arange(starts.sum()), np.cumsum(starts) - 1) * area
    means = members / members.sum(axis=1, keepdims=True)
    weight = members @ inside.values
    return xr.Dataset(
        {
            name: (("time", "lat"), field.astype(float).mean("lon").values @ means.T, field.attrs)
            for name, field in fields.items()
        },
        coords={
            "time": fields.time.values,
            "lat": (means @ fields.lat.values).round(6),
            "band_weight": ("lat", weight / weight.sum()),
        },
    )
