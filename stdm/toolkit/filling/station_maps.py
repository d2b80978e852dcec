"""Krige filled stations to a map of anomalies, for `fill(onto=grid)`.

A station's mean level depends on its height and its shelter, but its anomalies are shared far
around. Kriging splits the weight among stations that say the same, so a cluster counts as little
more than one. A map's error has two parts: the kriging error between the stations, and the error in
filling the stations' own gaps. Shapes: T months and N stations.
"""

from typing import Any

import numpy as np
import xarray as xr

from stdm.data.layout import checked_fields
from stdm.data.regions import MAX_CELLS, Points, nearest
from stdm.data.sites import Sites, by_site
from stdm.errors import InputError, warn
from stdm.models.gaussian import autocorrelation
from stdm.toolkit.filling.bounds import FieldFill
from stdm.toolkit.interpolation import Interpolation

MAX_MAP_CELLS = 11_000  # enough for a global grid of 2.5 degrees
# A map's errors are measured by kriging each station from the rest. With stations at fewer places
# than this, its intervals are too narrow, and with one place they have no width.
MIN_PLACES = 5
MIN_MEMBERS = 30  # members of the stations' fill, to measure what their gaps add to a map's sd


def empty_map(grid: Any, fields: xr.Dataset, members: int, everywhere: bool) -> xr.Dataset:
    """Check `fill`'s argument `onto`, and return all-NaN anomalies of `fields` on that `grid`."""
    if not all(axis in getattr(grid, "indexes", ()) for axis in ("lat", "lon")):
        raise InputError(
            "onto needs the axes lat and lon, as in xarray.Dataset(coords={'lat': [39, 40], "
            "'lon': [-106, -105]}). Gridded fields will do."
        )
    if "station" not in fields.dims or everywhere:
        raise InputError(
            "onto maps stations, where they were observed. Drop everywhere; or for a grid or zonal "
            "means, drop onto."
        )
    shape = fields.sizes["time"], grid.sizes["lat"], grid.sizes["lon"]
    if shape[1] * shape[2] > (limit := MAX_CELLS if members else MAX_MAP_CELLS):
        raise InputError(
            f"onto has {shape[1] * shape[2]:,} cells. A map takes {MAX_MAP_CELLS:,}, or "
            f"{MAX_CELLS:,} with members. Give a grid of at most {limit:,}."
        )
    coords = {"time": fields.time, "lat": grid.lat.variable, "lon": grid.lon.variable}
    result = xr.Dataset(coords=coords, attrs=fields.attrs)
    places = np.column_stack([fields.lon, fields.lat]).round(2)  # to about a kilometre
    for name, field in fields.items():
        if (count := len(np.unique(places[field.notnull().any("time")], axis=0))) < MIN_PLACES:
            raise InputError(
                f"To measure its errors, a map needs stations at {MIN_PLACES} places or more, and "
                f"{name!r} has data at {count}. Give more stations, or drop onto."
            )
        attrs = {key: field.attrs[key] for key in ("units", "synthetic") if key in field.attrs}
        attrs["long_name"] = f"{field.attrs.get('long_name', name)} anomaly"
        result[name] = ("time", "lat", "lon"), np.broadcast_to(np.nan, shape), attrs
    return checked_fields(result)


def krige_to_grid(
    filled: xr.Dataset, grid: Sites, members: int, rng: np.random.Generator
) -> FieldFill:
    """Map the anomalies of one field of a fill of stations, which must have members.

    Only cells that the stations inform, or that contain a station, get a value.
    """
    mean, sites = by_site(filled["mean"]), Sites.of(filled)
    complete = ~np.isnan(mean).any(axis=0)
    stations = sites.points[0][complete], sites.points[1][complete]
    is_observed = by_site(filled.sd)[:, complete] == 0  # a fill gives observed values an sd of 0
    kriging = Interpolation(_anomalies(mean[:, complete]), stations, grid.points, is_observed)
    is_mapped = kriging.is_informed() | _contains_station(grid, stations)
    kriging.keep_points(is_mapped)
    if not is_mapped.any():
        warn(
            f"The map of {filled.field.item()!r} is all NaN, because every cell of onto is too far "
            "from the stations. Give a grid that covers them."
        )

    # Each member's departure from the fill's mean, carried to the map: (T, cells, members).
    departures = (_anomalies((by_site(member) - mean)[:, complete]) for member in filled.members)
    fill_errors = np.stack([departure @ kriging.weights for departure in departures], axis=2)
    kriging_variance = kriging.variances()
    sd = np.sqrt(kriging_variance + (fill_errors**2).mean(axis=2))
    draws = fill_errors[:, :, :members]
    if members and is_mapped.any():
        z = kriging.standardised_errors(autocorrelation(kriging.centred), members, rng)
        draws += np.sqrt(kriging_variance)[:, :, None] * z
    draws += kriging.means()[:, :, None]
    mask = np.broadcast_to(is_mapped, (len(mean), len(is_mapped)))
    draws = draws.reshape(sd.size, members)
    return FieldFill(mask, kriging.means().ravel(), sd.ravel(), draws, filled.gain.item())


def _contains_station(grid: Sites, stations: Points) -> np.ndarray:
    """A mask of the cells that are nearest to some station, and within half a diagonal of it."""
    steps = [np.diff(np.unique(axis)) for axis in grid.points]
    diagonal = np.radians(np.linalg.norm([np.median(step) for step in steps if len(step)]))
    distance, cell = nearest(stations, grid.points)
    return np.isin(np.arange(len(grid.lat)), cell[distance <= diagonal / 2])


def _anomalies(values: np.ndarray) -> np.ndarray:
    """`values` (T, N) less the whole record's mean for each station and calendar month."""
    climatology = np.array([values[month::12].mean(axis=0) for month in range(12)])
    return values - climatology[np.arange(len(values)) % 12]
