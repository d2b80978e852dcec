"""Reduce the source and the target of `event_effect` to zonal means without gaps.

A *row* is one latitude of a field's grid. *The band* is the range `lat` that the user asked about.
The regression works on K zonal means in T months, where each is a row or a group of adjacent rows.
"""

import math
from typing import Any

import numpy as np
import xarray as xr

from stdm.data.codes import warn_of_codes
from stdm.data.layout import as_dataset, checked_fields, require_field
from stdm.data.months import month_numbers, span_label
from stdm.data.seasons import warn_of_wild_values
from stdm.data.sites import Sites, by_site
from stdm.errors import InputError, NeedsGrid, finite_number, pair, warn
from stdm.toolkit.filling.fills import fill

MAX_BANDS = 30  # a grid with more rows than this has them merged into groups
# Past this share of gaps in the band, the answer would mostly be about the fill.
MAX_MISSING = 0.5

# The months that must be mostly observed: a slice for each event, under a description for messages.
NeededMonths = dict[str, list[slice]]


def source_and_target(fields: Any, source: Any, target: str) -> list[xr.DataArray]:
    """The checked source and target, over (time, lat) and perhaps lon, in the months they share."""
    fields = as_dataset(fields)
    if not isinstance(source, xr.DataArray):
        if source == target:
            raise InputError(f"The source and the target are both {source!r}. Name two fields.")
        source = require_field(fields, source)
    given = source.rename(source.name or "source"), require_field(fields, target)
    both = list(map(_checked_field, given))
    months = [month_numbers(field.time) for field in both]
    if not len(shared := np.intersect1d(months[0], months[1])):
        raise InputError(
            f"The source covers {span_label(months[0])}, and the target {span_label(months[1])}. "
            "Give records of the same years."
        )
    return [_observed_rows(field[np.isin(month_numbers(field.time), shared)]) for field in both]


def _checked_field(field: xr.DataArray) -> xr.DataArray:
    """The field in the standard layout. A single series is placed on the equator."""
    if "station" in field.dims:
        raise NeedsGrid(
            f"event_effect needs a grid or zonal means, and {field.name!r} is at stations. Map "
            "them first: stdm.by_field(stdm.fill(stations, onto=grid))."
        )
    if field.dims == ("time",):
        field = field.reset_coords(drop=True).expand_dims(lat=[0.0], axis=1)
    return checked_fields(field)[field.name]


def _observed_rows(field: xr.DataArray) -> xr.DataArray:
    """The rows that have any data, from south to north. Warn of codes and wild values."""
    field = field.dropna("lat", how="all").sortby("lat")
    if not field.size:
        raise InputError(f"{field.name!r} has no observed value. Choose another field.")
    warn_of_codes(str(field.name), field.values)
    warn_of_wild_values(field)
    return field


def zonal_series(
    source: xr.DataArray, target: xr.DataArray, lat: Any, spans: NeededMonths, fill_options: dict
) -> xr.Dataset:
    """Fill both fields' gaps, and return their zonal means on the target's latitudes.

    The result has `source` and `target` over (time, lat), and `broad` over time: the source's mean
    over all of its latitudes, which also stands in for the source where that has no data. The
    coordinate `band_weight` averages over the band `lat`, and is zero outside it.
    """
    inside = _in_band(lat, target.lat)
    if not inside.any():
        raise InputError(
            f"lat={lat} holds no row where the target has data. Those run from "
            f"{target.lat[0].item():g} to {target.lat[-1].item():g}. Widen or move it."
        )
    source, target = (_filled(field, lat, spans, fill_options) for field in (source, target))
    (x, source_area), (y, area) = _row_means(source), _row_means(target)
    broad = np.average(x, axis=1, weights=source_area)
    local = np.array([np.interp(target.lat, source.lat, month) for month in x])
    # More than a degree beyond the source's outermost rows, use its broad mean.
    is_beyond = abs(target.lat.values - np.clip(target.lat.values, *source.lat.values[[0, -1]])) > 1
    local[:, is_beyond] = broad[:, None]

    group_areas = _row_groups(inside) * area  # (K, rows)
    averaging = group_areas / group_areas.sum(axis=1, keepdims=True)
    area_in_band = group_areas @ inside
    latitudes = (averaging @ target.lat.values).round(6)
    series = xr.Dataset(coords={"time": target.time.values, "lat": latitudes})
    series["source"] = ("time", "lat"), local @ averaging.T
    series["broad"] = "time", broad
    series["target"] = ("time", "lat"), y @ averaging.T, target.attrs
    return series.assign_coords(band_weight=("lat", area_in_band / area_in_band.sum()))


def _in_band(lat: Any, row_lats: xr.DataArray) -> np.ndarray:
    """True for the rows in the band `lat`, which is checked."""
    south, north = sorted(finite_number("lat", edge, -90.001, 90.001) for edge in pair("lat", lat))
    return (row_lats.values >= south) & (row_lats.values <= north)


def _filled(field: xr.DataArray, lat: Any, spans: NeededMonths, options: dict) -> xr.DataArray:
    """The field with its gaps filled, unless they cover too much of the band in any of `spans`.

    It is filled from itself alone, so that the fill cannot create a link to the other field.
    """
    ever_observed = field.notnull().any("time").values
    gaps = field.isnull().values & ever_observed
    if not gaps.any():
        return field
    inside, shares = _in_band(lat, field.lat), []
    inside |= not inside.any()  # a source with no row in the band is checked on all its rows
    for when, periods in spans.items():
        share = max(gaps[months][:, inside][:, ever_observed[inside]].mean() for months in periods)
        shares.append(f"{share:.0%} of the band {when}")
        if share > MAX_MISSING:
            raise InputError(
                f"{field.name!r} lacks {shares[-1]}, and the limit is {MAX_MISSING:.0%}. Cut "
                "empty years off the record, or choose another lat or other months."
            )
    warn(
        f"The gaps in {field.name!r} were filled first. They are {', and '.join(shares)}. A fill "
        "knows nothing of the event, so large gaps distort its effect."
    )
    return field.copy(data=fill(field.to_dataset(), bounds={}, **options)["mean"].values[:, 0])


def _row_means(field: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    """A filled field's zonal means (T, rows), and the area (rows,) of each row's observed cells."""
    sites, values = Sites.of(field), by_site(field)
    cell_areas = sites.rows[1] * ~np.isnan(values).all(axis=0) * sites.area  # (rows, cells)
    area = cell_areas.sum(axis=1)
    means = np.nan_to_num(values) @ cell_areas.T / area
    # Refuse means whose change from a year before is always the same, to within rounding.
    if np.ptp(means[12:] - means[:-12]) <= 1e-12 * np.abs(means).max():
        raise InputError(f"The zonal means of {field.name!r} never vary. Choose another field.")
    return means, area


def _row_groups(inside: np.ndarray) -> np.ndarray:
    """A mask (K, rows) of the rows in each group, given the mask of those `inside` the band.

    Adjacent rows of a fine grid are merged, but never across an edge of the band.
    """
    group_size = math.ceil(len(inside) / MAX_BANDS)
    zone = np.cumsum(np.diff(inside, prepend=False))  # 0 south of the band, 1 in it, 2 north of it
    # searchsorted finds the first row of each row's zone, so the count restarts in every zone.
    starts_group = (np.arange(len(inside)) - np.searchsorted(zone, zone)) % group_size == 0
    # The running count of starts is each row's group number.
    return np.equal.outer(np.arange(starts_group.sum()), np.cumsum(starts_group) - 1)
