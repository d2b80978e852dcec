"""Two fields as complete zonal means, with the weights that average them over a band."""

import math
import warnings
from typing import Any

import numpy as np
import xarray as xr

from stdm.data.codes import warn_of_codes
from stdm.data.layout import as_dataset, checked_fields, require_field
from stdm.data.months import month_numbers, span_label
from stdm.data.sites import Sites, by_site
from stdm.errors import InputError, NeedsGrid, finite_number, pair
from stdm.toolkit.filling.fills import fill

MAX_BANDS = 30
# Past this share of gaps in the band, the answer would mostly be about the fill.
MAX_MISSING = 0.5


def source_and_target(fields: Any, source: Any, target: str, lat: Any) -> list[xr.DataArray]:
    """Each over (time, lat) and perhaps lon, in the months that they share."""
    fields = as_dataset(fields)
    if not isinstance(source, xr.DataArray):
        if source == target:
            raise InputError(f"The source and the target are both {source!r}. Name two fields.")
        source = require_field(fields, source)
    both = [source.rename(source.name or "source"), require_field(fields, target)]
    both = [_by_month(field, sum(_edges(lat)) / 2) for field in both]
    months = [month_numbers(field.time) for field in both]
    if not len(shared := np.intersect1d(months[0], months[1])):
        raise InputError(
            f"The source covers {span_label(months[0])}, and the target {span_label(months[1])}. "
            "Give records of the same years."
        )
    return [
        _with_data(field[np.isin(own, shared)]) for field, own in zip(both, months, strict=True)
    ]


def _by_month(field: xr.DataArray, middle: float) -> xr.DataArray:
    """A single series is put in the `middle` of the band."""
    if "station" in field.dims:
        raise NeedsGrid(
            f"event_effect needs a grid or zonal means, and {field.name!r} is at stations. Map "
            "them first: stdm.by_field(stdm.fill(stations, onto=grid))."
        )
    if field.dims == ("time",):
        field = field.reset_coords(drop=True).expand_dims(lat=[middle], axis=1)
    return checked_fields(field)[field.name]


def _with_data(field: xr.DataArray) -> xr.DataArray:
    """From south to north, the rows that have any."""
    field = field.dropna("lat", how="all").sortby("lat")
    if not field.size:
        raise InputError(f"{field.name!r} has no observed value. Choose another field.")
    warn_of_codes(str(field.name), field.values)
    return field


def zonal_series(
    source: xr.DataArray,
    target: xr.DataArray,
    lat: Any,
    spans: dict[str, list[slice]],
    fill_options: dict[str, Any],
) -> xr.Dataset:
    """`source` and `target` over (time, lat), and the source's `broad` mean over all that it has.

    The coordinate `band_weight` is zero outside the band `lat`. Where the source has no latitude of
    its own, its broad mean stands in. The `spans` must not be mostly gaps.
    """
    inside = _in_band(lat, target.lat)
    if not inside.any():
        raise InputError(
            f"lat={lat} holds no row where the target has data. Those run from "
            f"{target.lat[0].item():g} to {target.lat[-1].item():g}. Widen or move it."
        )
    source, target = (_completed(field, lat, spans, fill_options) for field in (source, target))
    (x, source_area), (y, area) = _rows(source), _rows(target)
    broad = np.average(x, axis=1, weights=source_area)
    local = np.array([np.interp(target.lat, source.lat, month) for month in x])
    is_beyond = abs(target.lat.values - np.clip(target.lat.values, *source.lat.values[[0, -1]])) > 1
    local[:, is_beyond] = broad[:, None]

    members = _bands(inside) * area
    means, weight = members / members.sum(axis=1, keepdims=True), members @ inside
    return xr.Dataset(
        {
            "source": (("time", "lat"), local @ means.T),
            "broad": ("time", broad),
            "target": (("time", "lat"), y @ means.T, target.attrs),
        },
        coords={
            "time": target.time.values,
            "lat": (means @ target.lat.values).round(6),
            "band_weight": ("lat", weight / weight.sum()),
        },
    )


def _edges(lat: Any) -> list[float]:
    return sorted(finite_number("lat", edge, -90.001, 90.001) for edge in pair("lat", lat))


def _in_band(lat: Any, rows: xr.DataArray) -> np.ndarray:
    south, north = _edges(lat)
    return (rows.values >= south) & (rows.values <= north)


def _completed(
    field: xr.DataArray, lat: Any, spans: dict[str, list[slice]], options: dict[str, Any]
) -> xr.DataArray:
    """With its gaps filled from itself alone, so that no fill can link it to the other field."""
    used = field.notnull().any("time").values
    gaps = field.isnull().values & used
    if not gaps.any():
        return field
    inside, shares = _in_band(lat, field.lat), []
    inside |= not inside.any()
    for when, periods in spans.items():
        share = max(gaps[months][:, inside][:, used[inside]].mean() for months in periods)
        shares.append(f"{share:.0%} of the band {when}")
        if share > MAX_MISSING:
            raise InputError(
                f"{field.name!r} lacks {shares[-1]}, and the limit is {MAX_MISSING:.0%}. Cut "
                "empty years off the record, or choose another lat or other months."
            )
    warnings.warn(
        f"The gaps in {field.name!r} were filled first. They are {', and '.join(shares)}. A fill "
        "knows nothing of the event, so large gaps distort its effect.",
        stacklevel=2,
    )
    return field.copy(data=fill(field.to_dataset(), bounds={}, **options)["mean"].values[:, 0])


def _rows(field: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    """Its zonal means (T, rows), and the area that each stands for."""
    sites, values = Sites.of(field), by_site(field)
    members = sites.rows[1] * ~np.isnan(values).all(axis=0) * sites.area
    area = members.sum(axis=1)
    means = np.nan_to_num(values) @ members.T / area
    if np.ptp(means[12:] - means[:-12]) <= 1e-12 * np.abs(means).max():
        raise InputError(f"The zonal means of {field.name!r} never vary. Choose another field.")
    return means, area


def _bands(inside: np.ndarray) -> np.ndarray:
    """(bands, rows) a fine grid's rows are merged, but never across an edge of those `inside`."""
    size = math.ceil(len(inside) / MAX_BANDS)
    part = np.cumsum(np.diff(inside, prepend=False))  # south of it, in it, north of it
    starts = (np.arange(len(inside)) - np.searchsorted(part, part)) % size == 0
    return np.equal.outer(np.arange(starts.sum()), np.cumsum(starts) - 1)
