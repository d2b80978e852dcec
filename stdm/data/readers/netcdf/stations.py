"""Reading station data from netCDF, in the layouts that CF calls `timeSeries`.

A file may hold a matrix over station and time, with times that the stations share. Or it may be
"ragged": each station has times of its own, and the observations are listed one after another.
Either becomes a Dataset over (time, station). `source` names the file in messages, and a station's
"details" are the other variables that describe it, such as its name and height.
"""

import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stdm.data.readers.netcdf.axes import best_axis, with_axes, with_time_from_year_and_month
from stdm.data.readers.netcdf.variables import invalid
from stdm.data.readers.networks import align_monthly_stamps, on_axes, place_labels, station_network
from stdm.data.readers.times import MONTHS, as_times, time_steps
from stdm.errors import InputError, listed

MAX_VALUES = 100_000_000  # stations times time steps, in a matrix built from ragged data
# The usual names of the station dimension, and of the variable that labels stations (best first).
_DIMENSION = r"n?_?(stations?|stn|sites?|locations?|gauges?|points?)(_?id)?|id|name"
_LABELS = ("station_id", "site_id", "id", "station", "site", "station_name", "name")


def holds_stations(dataset: xr.Dataset) -> bool:
    """Whether lat and lon share their dimensions, and a name or an attribute indicates stations."""
    lat, lon = best_axis(dataset, "lat"), best_axis(dataset, "lon")
    if lat is None or lon is None:
        return False
    is_declared = str(dataset.attrs.get("featureType")).lower() == "timeseries"
    if dataset[lat].dims != dataset[lon].dims:  # a buoy's place may be two axes of length 1
        is_a_grid = any({*dataset[lat].dims} < {*array.dims} for array in dataset.values())
        return dataset[lat].size == dataset[lon].size == 1 and (is_declared or not is_a_grid)
    is_named = any(re.fullmatch(_DIMENSION, str(dim).lower()) for dim in dataset[lat].dims)
    return is_declared or is_named or _variable_with(dataset, "cf_role") is not None


def by_station(dataset: xr.Dataset, source: str) -> xr.Dataset:
    """The Dataset over time and station, with stations' positions and details as coordinates."""
    dataset = with_time_from_year_and_month(dataset.reset_coords())
    lat, lon = str(best_axis(dataset, "lat")), str(best_axis(dataset, "lon"))
    # A mooring may give its exact position at each time, beside the nominal one.
    exact = {name for name in dataset if re.match("precise_(lon|lat)", str(name))}
    dataset = dataset.drop_vars(exact - {lat, lon})
    # A ragged file has either a count of rows for each station, or a station index for each row.
    ragged = [_variable_with(dataset, key) for key in ("sample_dimension", "instance_dimension")]
    if dataset[lat].size == 1 and not any(ragged):
        dims = set(dataset[[lat, lon]].dims) - set(dataset[_time(dataset, [], source)].dims)
        dataset = dataset.squeeze(dims).reset_coords()
    names = {str(name).lower(): str(name) for name in dataset.variables}
    label = _variable_with(dataset, "cf_role") or next(filter(None, map(names.get, _LABELS)), None)
    station_dims = dataset[label or lat].dims
    if not station_dims:  # a file of one station, which is given a dimension of length 1
        to_expand = set(dataset) - _bounds(dataset) - {_time(dataset, [], source)}
        dataset = dataset.assign({name: dataset[name].expand_dims("_one") for name in to_expand})
    station = str(station_dims[0]) if station_dims else "_one"
    label = label or (station if station in dataset.variables else None)
    per_station = [str(name) for name, v in dataset.variables.items() if v.dims == (station,)]
    details = [name for name in per_station if name not in (lat, lon, label, station, *ragged)]
    time = _time(dataset, per_station, source)
    is_matrix = not any(ragged) and dataset[time].ndim < 2 and dataset[lat].dims == (station,)
    if is_matrix and station not in dataset[time].dims:
        dataset = _without_reserved(dataset, lat, time)
        rows = _station_table(dataset, label, lon, lat, details)
        if repeated := set(rows.station[rows.station.duplicated()]):
            raise InputError(
                f"In {source}, several stations have the label {listed(sorted(repeated))}. Give "
                "each its own, in a variable called station_id, and pass the Dataset."
            )
        stations = station_network(source, rows, np.zeros(len(rows)), dataset[details])[1]
        dataset = dataset.drop_vars({lat, lon, label, station, *details}, errors="ignore")
        dataset = dataset if station == "station" else dataset.rename_dims({station: "station"})
        return with_axes(dataset, ["time"], source).assign_coords(stations.coords)

    flat = _observation_rows(dataset.load(), station, time, ragged, source)
    # Each distinct time is decoded only once.
    _, first, inverse = np.unique(flat[time].values, return_index=True, return_inverse=True)
    distinct = with_axes(flat.drop_vars(set(details) - {time}).isel(row=first), ["time"], source)
    times = as_times(*time_steps(distinct, source))[inverse]
    rows = _station_table(flat, label, lon, lat, details)
    index, stations = station_network(source, rows, times, dataset[details])
    others = {lat, lon, label, time, *details, *ragged, *_bounds(flat)}
    fields = flat.drop_vars(others, errors="ignore")
    return _as_matrix(fields, align_monthly_stamps(times, index), index, stations, source)


def _variable_with(dataset: xr.Dataset, key: str) -> str | None:
    """The first variable that has the attribute `key`. A `cf_role` must be a time series role."""
    names = (str(name) for name, variable in dataset.variables.items() if key in variable.attrs)
    return next((n for n in names if key != "cf_role" or "timeseries" in dataset[n].cf_role), None)


def _bounds(dataset: xr.Dataset) -> set[str]:
    """The variables that hold bounds, as another's attributes or their own names show."""
    named = {(v.attrs | v.encoding).get("bounds") for v in dataset.variables.values()}
    return {str(n) for n in dataset if n in named or re.search("bnd|bound", str(n).lower())}


def _without_reserved(dataset: xr.Dataset, lat: str, time: str) -> xr.Dataset:
    """A matrix without stations that have no place and no data, which CF lets a file reserve."""
    (station,) = dataset[lat].dims
    is_placed = (abs(dataset[lat]) <= 90.001).values
    for field in dataset.isel({station: ~is_placed}).values():
        is_a_field = {station, *dataset[time].dims} <= {*field.dims} and field.dtype.kind in "fiu"
        if is_a_field and not _is_padding(field).all():
            return dataset
    return dataset if is_placed.all() else dataset.isel({station: is_placed})


def _time(dataset: xr.Dataset, per_station: list[str], source: str) -> str:
    """The name of the variable that holds the times, which may be over stations too.

    One of those `per_station`, such as an opening date, is chosen only if there is no other.
    """
    rest = dataset.drop_vars(per_station)
    # `best_axis` rejects times of two dimensions, so it is also shown empty copies that have one.
    flat: dict = {n: ("step", np.empty(0, v.dtype), v.attrs) for n, v in rest.variables.items()}
    for candidates in (rest, xr.Dataset(flat), dataset):
        if time := best_axis(candidates, "time"):
            return time
    raise InputError(f"{source} has stations, but no time. Rename the right variable to 'time'.")


def _station_table(
    dataset: xr.Dataset, label: str | None, lon: str, lat: str, details: list[str]
) -> pd.DataFrame:
    """A table with the columns lon, lat, the `details`, and station, which holds the labels."""
    rows = pd.DataFrame({"lon": dataset[lon].values, "lat": dataset[lat].values}, dtype=float)
    for name in details:
        values = dataset[name].values
        rows[name] = values if values.dtype.kind in "fiu" else _as_text(values)
    if label is None:
        return rows.assign(station=place_labels(rows.lon.to_numpy(), rows.lat.to_numpy()))
    return rows.assign(station=_as_text(dataset[label].values))


def _as_text(values: np.ndarray) -> np.ndarray:
    """Labels as strings, with bytes decoded, padding removed, and 7.0 written as "7"."""

    def text(value: Any) -> str:
        value = value.decode(errors="replace") if isinstance(value, bytes) else value
        return f"{value:.15g}" if isinstance(value, float) else str(value).strip(" \0")

    inverse, distinct = pd.factorize(values.astype(object), use_na_sentinel=False)
    return np.array([text(value) for value in distinct], object)[inverse]


def _observation_rows(
    dataset: xr.Dataset, station: str, time: str, ragged: list[str | None], source: str
) -> xr.Dataset:
    """The Dataset along one dimension, `row`, with a row for each observed station and time.

    `ragged` names CF's count variable and its index variable, with None for one that is absent.
    """
    counts, indices = ragged
    step = next((dim for dim in dataset[time].dims if dim != station), station)
    n_stations, steps = dataset.sizes[station], np.arange(dataset.sizes[step])
    if counts:
        index = np.repeat(np.arange(n_stations), dataset[counts].fillna(0).astype(int).clip(min=0))
        # CF lets a file keep spare rows, with no time, after the last station's.
        steps = steps[: len(index)] if _is_padding(dataset[time])[len(index) :].all() else steps
    elif indices:
        index = np.where(_is_padding(dataset[time]), np.nan, dataset[indices].values)
    elif step == station:  # a plain list of observations
        index = steps
    else:  # a matrix, which may be padded where a station has fewer times than others
        index, steps = np.indices((n_stations, len(steps))).reshape(2, -1)
    if len(index) != len(steps) or (index < 0).any() or (index >= n_stations).any():
        raise InputError(
            f"In {source}, {counts or indices!r} does not match the {len(steps)} observations "
            f"at {n_stations} stations. If the file is a subset, take it again from the whole."
        )
    has_station = pd.notna(index)
    indexers = {step: steps[has_station], station: index[has_station].astype(int)}
    rows = dataset.isel({dim: xr.Variable("row", indexer) for dim, indexer in indexers.items()})
    return rows.isel(row=~_is_padding(rows[time]))


def _is_padding(time: xr.DataArray) -> np.ndarray:
    """True for the times, or other values, that were never written or are missing."""
    if time.dtype.kind not in "fiu":
        return pd.isna(time.values)
    # Times beyond 9e18 are fill values, such as the limit of a 64-bit integer.
    return invalid(time.values, time) | ~(abs(time.values.astype(float)) < 9e18)


def _as_matrix(
    rows: xr.Dataset, times: np.ndarray, index: np.ndarray, stations: xr.Dataset, source: str
) -> xr.Dataset:
    """Arrange numeric variables along `row` over (time, station), by each row's time and `index`.

    A variable with conflicting duplicates gets the attribute `unreadable`, which holds the error to
    raise if that variable is chosen.
    """
    axes, flat_index = on_axes(source, {"time": times, "station": index}, MAX_VALUES)
    matrix = stations.assign_coords(time=("time", axes["time"], {"units": MONTHS}))
    shape, matrix.attrs = (len(axes["time"]), len(axes["station"])), rows.attrs
    for name, variable in rows.items():
        if "row" in variable.dims and variable.dtype.kind in "fiu":
            variable = variable.transpose("row", ...)
            observed = variable.notnull().values.reshape(len(index), -1).any(axis=1)
            positions, data = flat_index[observed], variable.values[observed]
            values = np.full((np.prod(shape), *variable.shape[1:]), np.nan)
            values[positions], attrs = data, dict(variable.attrs)
            if not np.array_equal(values[positions], data, equal_nan=True):
                problem = f"{name!r} in {source} has conflicting values for one station and time."
                attrs["unreadable"] = f"{problem} Remove the duplicates."
            values = values.reshape(*shape, *variable.shape[1:])
            dims = ("time", "station", *variable.dims[1:])
            matrix[name] = xr.Variable(dims, values, attrs, variable.encoding)
    return matrix.assign_coords({n: c for n, c in rows.coords.items() if "row" not in c.dims})
