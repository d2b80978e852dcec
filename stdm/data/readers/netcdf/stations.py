"""Stations in netCDF: CF's `timeSeries`, as a matrix or ragged."""

import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stdm.data.readers.netcdf.axes import best_axis, with_axes, with_spelt_months
from stdm.data.readers.netcdf.variables import invalid
from stdm.data.readers.networks import monthly_if_single, network, place_labels
from stdm.data.readers.times import as_dates, time_steps
from stdm.errors import InputError, listed

MAX_VALUES = 100_000_000
_DIMENSION = r"n?_?(stations?|stn|sites?|locations?|gauges?|points?)(_?id)?|id|name"
_LABELS = ("station_id", "site_id", "id", "station", "site", "station_name", "name")


def holds_stations(dataset: xr.Dataset) -> bool:
    lat, lon = best_axis(dataset, "lat"), best_axis(dataset, "lon")
    if lat is None or lon is None or dataset[lat].dims != dataset[lon].dims:
        return False
    is_declared = str(dataset.attrs.get("featureType")).lower() == "timeseries"
    is_named = any(re.fullmatch(_DIMENSION, str(dim).lower()) for dim in dataset[lat].dims)
    return is_declared or is_named or _with_attribute(dataset, "cf_role") is not None


def by_station(dataset: xr.Dataset, source: str) -> xr.Dataset:
    """With the dimensions time and station, and all that describes a station as coordinates."""
    dataset = with_spelt_months(dataset.reset_coords())
    lat, lon = str(best_axis(dataset, "lat")), str(best_axis(dataset, "lon"))
    named = {str(name).lower(): str(name) for name in dataset.variables}
    label = _with_attribute(dataset, "cf_role") or next(filter(None, map(named.get, _LABELS)), None)
    along = dataset[label or lat].dims
    if not along:  # a file of one station
        own = [n for n in dataset if not re.search("bnd|bound|^time$", str(n).lower())]
        dataset = dataset.assign({name: dataset[name].expand_dims("_one") for name in own})
    station = str(along[0]) if along else "_one"
    label = label or (station if station in dataset.variables else None)
    layout = [_with_attribute(dataset, key) for key in ("sample_dimension", "instance_dimension")]
    details = [
        str(name)
        for name, part in dataset.variables.items()
        if part.dims == (station,) and name not in (lat, lon, label, station, *layout)
    ]
    time = _time_variable(dataset, source)
    is_matrix = not any(layout) and dataset[time].ndim < 2 and dataset[lat].dims == (station,)
    if is_matrix and station not in dataset[time].dims:
        rows = _described(dataset, label, lon, lat, details)
        if repeated := set(rows.station[rows.station.duplicated()]):
            raise InputError(
                f"In {source}, several stations have the label {listed(sorted(repeated))}. Give "
                "each its own, in a variable called station_id, and pass the Dataset."
            )
        stations = network(source, rows, np.zeros(len(rows)))[1]
        dataset = dataset.drop_vars({lat, lon, label, station, *details}, errors="ignore")
        dataset = dataset if station == "station" else dataset.rename_dims({station: "station"})
        return with_axes(dataset, ["time"], source).assign_coords(stations.coords)

    rows_of = _observations(dataset.load(), station, time, layout, source)
    times = _times(rows_of, time, source)
    index, stations = network(source, _described(rows_of, label, lon, lat, details), times)
    fields = rows_of.drop_vars({lat, lon, label, time, *details, *layout}, errors="ignore")
    return _as_matrix(fields, monthly_if_single(times, index), index, stations, source)


def _with_attribute(dataset: xr.Dataset, key: str) -> str | None:
    found = (str(name) for name, part in dataset.variables.items() if key in part.attrs)
    return next((n for n in found if key != "cf_role" or "timeseries" in dataset[n].cf_role), None)


def _time_variable(dataset: xr.Dataset, source: str) -> str:
    flat: dict = {name: ("step", [], part.attrs) for name, part in dataset.variables.items()}
    if time := best_axis(dataset, "time") or best_axis(xr.Dataset(flat), "time"):
        return time
    raise InputError(f"{source} has stations, but no time. Rename the right variable to 'time'.")


def _described(
    dataset: xr.Dataset, label: str | None, lon: str, lat: str, details: list[str]
) -> pd.DataFrame:
    rows = pd.DataFrame({"lon": dataset[lon].values, "lat": dataset[lat].values}, dtype=float)
    for name in details:
        values = dataset[name].values
        rows[name] = values if values.dtype.kind in "fiu" else _text(values)
    if label is None:
        return rows.assign(station=place_labels(rows.lon.to_numpy(), rows.lat.to_numpy()))
    return rows.assign(station=_text(dataset[label].values))


def _text(values: np.ndarray) -> np.ndarray:
    def text(value: Any) -> str:
        value = value.decode(errors="replace") if isinstance(value, bytes) else value
        return f"{value:.15g}" if isinstance(value, float) else str(value).strip(" \0")

    codes, distinct = pd.factorize(values.astype(object), use_na_sentinel=False)
    return np.array([text(value) for value in distinct], object)[codes]


def _observations(
    dataset: xr.Dataset, station: str, time: str, layout: list[str | None], source: str
) -> xr.Dataset:
    """Every variable along `row`, with a row for each station and time."""
    counts, indices = layout
    step = next((dim for dim in dataset[time].dims if dim != station), station)
    n_stations, steps = dataset.sizes[station], np.arange(dataset.sizes[step])
    if counts:
        index = np.repeat(np.arange(n_stations), dataset[counts].fillna(0).astype(int).clip(min=0))
    elif indices:
        index = dataset[indices].values
    elif step == station:  # a plain list of observations
        index = steps
    else:
        index, steps = np.indices((n_stations, len(steps))).reshape(2, -1)
    if len(index) != len(steps) or (index < 0).any() or (index >= n_stations).any():
        raise InputError(
            f"In {source}, {counts or indices!r} does not match the {len(steps)} observations "
            f"at {n_stations} stations. If the file is a subset, take it again from the whole."
        )
    known = pd.notna(index)
    picks = {step: steps[known], station: index[known].astype(int)}
    rows = dataset.isel({dim: xr.Variable("row", pick) for dim, pick in picks.items()})
    times = rows[time].values
    is_padding = pd.isna(times)
    if times.dtype.kind in "fiu":
        is_padding |= invalid(times, rows[time]) | (abs(times.astype(float)) > 9e18)
    return rows.isel(row=~is_padding)


def _times(rows: xr.Dataset, time: str, source: str) -> np.ndarray:
    _, first, inverse = np.unique(rows[time].values, return_index=True, return_inverse=True)
    return as_dates(*time_steps(with_axes(rows.isel(row=first), ["time"], source), source))[inverse]


def _as_matrix(
    rows: xr.Dataset, times: np.ndarray, index: np.ndarray, stations: xr.Dataset, source: str
) -> xr.Dataset:
    axis, step = np.unique(times, return_inverse=True)
    if len(axis) * len(stations.station) > MAX_VALUES:
        raise InputError(
            f"{source} spans more than {MAX_VALUES:,} stations and times. Give monthly means."
        )
    matrix = stations.assign_coords(time=axis).assign_attrs(rows.attrs)
    for name, part in rows.items():
        is_bounds = re.search("bnd|bound", str(name).lower())
        if "row" in part.dims and part.dtype.kind in "fiu" and not is_bounds:
            part = part.transpose("row", ...)
            known = part.notnull().values.reshape(len(index), -1).any(axis=1)
            places, given = (step[known], index[known]), part.values[known]
            values = np.full((len(axis), len(stations.station), *part.shape[1:]), np.nan)
            values[places] = given
            attrs = dict(part.attrs)
            if not np.array_equal(values[places], given, equal_nan=True):
                attrs["unreadable"] = (
                    f"{name!r} in {source} has conflicting values for one station and time. "
                    "Remove the duplicates."
                )
            dims = ("time", "station", *part.dims[1:])
            matrix[name] = xr.Variable(dims, values, attrs, part.encoding)
    return matrix.assign_coords({n: c for n, c in rows.coords.items() if "row" not in c.dims})
