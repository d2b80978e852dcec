"""A network of stations from rows that each name one, and several networks as one."""

import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from stdm.core.basis import unit_vectors
from stdm.data.layout import RESERVED, place_coords
from stdm.data.months import month_label, month_numbers
from stdm.errors import InputError, listed

EARTH_RADIUS, MIN_MOVE = 6371, 0.05  # km
# Results have variables and coordinates of these names.
_TAKEN = (
    *RESERVED, "station", "member", "mean", "sd", "lower", "upper", "members", "units",
    "description", "quantity", "gain", "floor", "ceiling",
)  # fmt: skip


def place_labels(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """Such as 36.9N 109.1W, for stations that have no label."""
    codes, places = pd.factorize(((lon + 180) % 360 - 180).round(5) + 1j * lat.round(5))
    labels = [
        f"{abs(p.imag):.8g}{'NS'[int(p.imag < 0)]} {abs(p.real):.8g}{'EW'[int(p.real < 0)]}"
        for p in places
    ]
    return np.array(labels, object)[codes]


def network(source: str, rows: pd.DataFrame, when: np.ndarray) -> tuple[np.ndarray, xr.Dataset]:
    """Each row's index among the stations, and their coordinates as they were last given.

    `rows` has the columns station, lon and lat, and any further details.
    """
    if not (rows.lat.abs().le(90.001) & rows.lon.abs().le(720)).all():
        raise InputError(
            f"Some stations in {source} have no lon and lat in degrees. Mend them, or drop them."
        )
    index, labels = pd.factorize(rows.station)
    rows = rows.assign(lon=(rows.lon + 180) % 360 - 180, lat=rows.lat.clip(-90, 90))
    rows["lon"] = rows.lon.round(8)  # the turn leaves rounding errors
    in_order = np.argsort(when, kind="stable")
    latest = rows.drop(columns="station").iloc[in_order].groupby(index[in_order]).last()

    here, there = (unit_vectors(*part[["lon", "lat"]].to_numpy().T) for part in (rows, latest))
    moves = EARTH_RADIUS * np.linalg.norm(here - there[index], axis=1)
    if len(moved := labels[np.unique(index[moves > MIN_MOVE])]):
        warnings.warn(
            f"In {source}, {listed(moved)} moved, by up to {moves.max():.1f} km. Each is put at "
            "its last place. If a move changed its climate, give the two parts different labels.",
            stacklevel=2,
        )
    coords = {
        f"station_{name}" if name in _TAKEN and name not in ("lon", "lat") else name: (
            "station",
            part.to_numpy() if part.dtype.kind in "fiu" else part.fillna("").to_numpy(str),
        )
        for name, part in latest.items()
    }
    return index, xr.Dataset(coords={"station": labels.to_numpy(str), **coords})


def monthly_if_single(times: np.ndarray, station: np.ndarray) -> np.ndarray:
    """Stations may stamp a month on different days. That does not make their data daily."""
    if times.dtype.kind != "M":
        return times
    months = times.astype("datetime64[M]")
    steps = pd.DataFrame({"time": times, "month": months, "station": station}).drop_duplicates()
    return times if steps.duplicated(["month", "station"]).any() else months.astype(times.dtype)


def on_one_network(
    parts: Mapping[str, list[xr.DataArray]], months: xr.DataArray
) -> dict[str, xr.DataArray]:
    """Each field from its `parts`, over all the `months`, and all the stations that any has."""
    for name in (name for name, own in parts.items() if not own):
        raise InputError(f"{name!r} has no month that the other fields have. Open it apart.")
    every = [part for own in parts.values() for part in own]
    tables = [pd.DataFrame({n: c.values for n, c in place_coords(p).items()}) for p in every]
    ends = np.concatenate([np.full(len(p.station), month_numbers(p.time)[-1]) for p in every])
    stations = network("the files", pd.concat(tables, ignore_index=True), ends)[1]
    alike = pd.DataFrame({axis: stations[axis].values for axis in ("station", "lon", "lat")})
    is_twin = alike.assign(station=alike.station.str.lstrip("0")).duplicated(keep=False)
    if is_twin.any():
        warnings.warn(
            f"The stations {listed(alike.station[is_twin][:6])} share places, and their labels "
            "differ only in leading zeros. They are kept apart: to join them, write them alike.",
            stacklevel=2,
        )

    fields = {}
    for name, own in parts.items():
        values = np.full((len(months), len(stations.station)), np.nan, own[0].dtype)
        for part in own:
            rows = month_numbers(part.time) - month_numbers(months)[0]
            block = np.ix_(rows, stations.indexes["station"].get_indexer(part.station.values))
            in_both = ~np.isnan(values[block] + part.values)
            differs = in_both & ~np.isclose(values[block], part, 1e-6, 0)
            for month, station in np.argwhere(differs)[:1]:
                raise InputError(
                    f"{name!r} has conflicting values at {part.station.values[station]} in "
                    f"{month_label(month_numbers(part.time)[month])}, in two files. Remove one."
                )
            values[block] = np.where(part.isnull(), values[block], part)
        coords = {"time": months.values, **stations.coords}
        fields[name] = xr.DataArray(values, coords, ("time", "station"), attrs=own[0].attrs)
    return fields
