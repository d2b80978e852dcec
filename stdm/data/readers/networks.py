"""Listing the stations in a table of observations, and joining data from different stations.

A network is a set of stations, each with a label, a longitude and a latitude.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from stdm.core.basis import unit_vectors
from stdm.data.layout import RESERVED, site_coords
from stdm.data.months import month_label, month_numbers
from stdm.data.regions import EARTH_RADIUS
from stdm.errors import InputError, listed, warn

MIN_MOVE = 0.05  # km: a station whose position changes by more than this is reported as moved
# Results use these names, so a station detail that has one is given the prefix "station_".
_RESERVED_NAMES = (
    *RESERVED, "station", "member", "mean", "sd", "lower", "upper", "members", "units",
    "description", "quantity", "cell_methods", "gain", "floor", "ceiling",
)  # fmt: skip


def place_labels(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """Labels such as "36.9N 109.1W", for stations that have none."""
    # A complex number serves as the pair (lon, lat), so that each place is labelled once.
    inverse, places = pd.factorize(((lon + 180) % 360 - 180).round(5) + 1j * lat.round(5))
    north = [f"{abs(place.imag):.8g}{'NS'[int(place.imag < 0)]}" for place in places]
    east = [f" {abs(place.real):.8g}{'EW'[int(place.real < 0)]}" for place in places]
    return np.char.add(north, east).astype(object)[inverse]


def station_network(
    source: str, rows: pd.DataFrame, times: np.ndarray, originals: Mapping | None = None
) -> tuple[np.ndarray, xr.Dataset]:
    """Each row's index among the distinct stations, and a Dataset of the stations' coordinates.

    `rows` has the columns station, lon and lat, and any further details, such as height. Where a
    station's rows differ, the latest by `times` is used. `source` names the file in messages.
    Each detail takes the attributes of the variable of its name in `originals`.
    """
    if not (rows.lat.abs().le(90.001) & rows.lon.abs().le(720)).all():
        problem = f"Some stations in {source} have no lon and lat in degrees."
        raise InputError(f"{problem} Mend them, or drop them.")
    index, labels = pd.factorize(rows.station)
    wrapped = ((rows.lon + 180) % 360 - 180).round(8)  # wrapping leaves rounding errors
    lon = rows.lon.where(rows.lon.between(-180, 180, "left"), wrapped)
    rows = rows.assign(lon=lon, lat=rows.lat.clip(-90, 90))
    in_order = np.argsort(times, kind="stable")
    latest = rows.drop(columns="station").iloc[in_order].groupby(index[in_order]).last()

    position, final = (unit_vectors(*t[["lon", "lat"]].to_numpy().T) for t in (rows, latest))
    moves = EARTH_RADIUS * np.linalg.norm(position - final[index], axis=1)
    if len(moved := labels[np.unique(index[moves > MIN_MOVE])]):
        warn(
            f"In {source}, {listed(moved)} moved, by up to {moves.max():.1f} km. Each is put at "
            "its last place. If a move changed its climate, give the two parts different labels."
        )
    coords: dict = {"station": labels.to_numpy(str)}
    for name, detail in latest.items():
        is_reserved = name in _RESERVED_NAMES and name not in ("lon", "lat")
        array = detail.to_numpy() if detail.dtype.kind in "fiu" else detail.fillna("").to_numpy(str)
        attrs = originals[name].attrs if originals and name in originals else {}
        coords[f"station_{name}" if is_reserved else name] = ("station", array, attrs)
    return index, xr.Dataset(coords=coords)


def align_monthly_stamps(times: np.ndarray, station: np.ndarray) -> np.ndarray:
    """The rows' `times`, from `as_times`, with those of monthly stations at their month's start.

    Stations may date a monthly value on different days, which would otherwise look like daily data.
    A station's two stamps in one month stay as they are.
    """
    rows = pd.DataFrame({"time": times, "month": times // 1, "station": station})
    is_alone = rows.groupby(["station", "month"]).time.transform("nunique") == 1
    is_monthly = is_alone.groupby(station).transform("mean") > 0.5
    return np.where(is_alone & is_monthly, rows.month, times)


def on_axes(source: str, axes: dict[str, np.ndarray], limit: int) -> tuple[dict, np.ndarray]:
    """Each axis's distinct values, and each row's position in a flattened array over those axes.

    `axes` has each row's value on each axis. `source` names the file in messages. An array
    of more than `limit` values is refused.
    """
    pairs = [np.unique(values, return_inverse=True) for values in axes.values()]
    distinct, inverse = zip(*pairs, strict=True)
    if np.prod(shape := [*map(len, distinct)], dtype=float) > limit:
        problem = f"{source} spans more than {limit:,} places and times."
        raise InputError(f"{problem} Use a coarser grid, or monthly means.")
    return dict(zip(axes, distinct, strict=True)), np.asarray(np.ravel_multi_index(inverse, shape))


def on_one_network(
    arrays: Mapping[str, list[xr.DataArray]], months: xr.DataArray
) -> dict[str, xr.DataArray]:
    """Join each field's `arrays` (time, station) into one, over all the `months` and stations.

    Every field gets every station that any field has, with NaN where it was not observed.
    """
    if empty := [name for name in arrays if not arrays[name]]:
        raise InputError(f"{empty[0]!r} has no month that the other fields have. Open it apart.")
    all_arrays = [array for name in arrays for array in arrays[name]]
    tables = [pd.DataFrame({n: c.values for n, c in site_coords(a).items()}) for a in all_arrays]
    ends = np.concatenate([np.full(len(a.station), month_numbers(a.time)[-1]) for a in all_arrays])
    details = {name: detail for array in all_arrays for name, detail in site_coords(array).items()}
    stations = station_network("the files", pd.concat(tables, ignore_index=True), ends, details)[1]
    stations = stations.rename({name: f"station_{name}" for name in arrays if name in details})
    sites = pd.DataFrame({axis: stations[axis].values for axis in ("station", "lon", "lat")})
    is_duplicate = sites.assign(station=sites.station.str.lstrip("0")).duplicated(keep=False)
    if is_duplicate.any():
        warn(
            f"The stations {listed(sites.station[is_duplicate][:6])} share places, and their "
            "labels differ only in leading zeros. They are kept apart: to join them, write them "
            "alike."
        )

    fields = {}
    for name in arrays:
        first = arrays[name][0]
        values = np.full((len(months), len(stations.station)), np.nan, first.dtype)
        for array in arrays[name]:
            rows = month_numbers(array.time) - month_numbers(months)[0]
            block = np.ix_(rows, stations.indexes["station"].get_indexer(array.station.values))
            in_both = ~np.isnan(values[block] + array.values)  # a sum is NaN if either is
            differs = in_both & ~np.isclose(values[block], array, 1e-6, 0)
            for month, station in np.argwhere(differs)[:1]:  # the first conflict, if any
                raise InputError(
                    f"{name!r} has conflicting values at {array.station.values[station]} in "
                    f"{month_label(month_numbers(array.time)[month])}, in two files. Remove one."
                )
            values[block] = np.where(array.isnull(), values[block], array)
        coords = {"time": months.values, **stations.coords}
        fields[name] = xr.DataArray(values, coords, ("time", "station"), attrs=first.attrs)
    return fields
