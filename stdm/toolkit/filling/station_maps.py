"""From filled stations to a map of anomalies, by kriging.

A station's level depends on its height and its shelter, but its anomalies are shared far around.
Kriging splits the weight among stations that say the same, so a cluster counts as little more than
one. A map errs by what lies between the stations, and by what their own gaps leave unknown.
"""

from typing import Any

import numpy as np
import xarray as xr

from stdm.data.distances import MAX_CELLS, nearest
from stdm.data.layout import checked_fields
from stdm.data.regions import Points
from stdm.data.sites import Sites, by_site
from stdm.errors import InputError
from stdm.models.gaussian import autocorrelation
from stdm.toolkit.filling.bounds import Gaps
from stdm.toolkit.interpolation import Interpolation

MAX_MAP_CELLS = 11_000  # a global grid of 2.5 degrees
MIN_MEMBERS = 30  # of the stations, for measuring what their gaps add to a map's sd


def empty_map(grid: Any, fields: xr.Dataset, members: int, everywhere: bool) -> xr.Dataset:
    """The `fields`, with nothing observed, on the lat and lon of `fill`'s argument."""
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
    if shape[1] * shape[2] > (most := MAX_CELLS if members else MAX_MAP_CELLS):
        raise InputError(
            f"onto has {shape[1] * shape[2]:,} cells. A map takes {MAX_MAP_CELLS:,}, or "
            f"{MAX_CELLS:,} with members. Give a grid of at most {most:,}."
        )
    coords = {"time": fields.time, "lat": grid.lat.variable, "lon": grid.lon.variable}
    result = xr.Dataset(coords=coords, attrs=fields.attrs)
    for name, field in fields.items():
        attrs = {key: field.attrs[key] for key in ("units", "synthetic") if key in field.attrs}
        attrs["long_name"] = f"{field.attrs.get('long_name', name)} anomaly"
        result[name] = ("time", "lat", "lon"), np.broadcast_to(np.nan, shape), attrs
    return checked_fields(result)


def mapped(filled: xr.Dataset, onto: Sites, members: int, rng: np.random.Generator) -> Gaps:
    """From one field of a fill with members."""
    mean, sites = by_site(filled["mean"]), Sites.of(filled)
    used = ~np.isnan(mean).any(axis=0)
    stations = sites.points[0][used], sites.points[1][used]
    kriging = Interpolation(
        _anomalies(mean[:, used]), stations, onto.points, by_site(filled.sd)[:, used] == 0
    )
    kept = kriging.is_informed() | _hold_a_station(onto, stations)
    kriging.keep(kept)

    from_gaps = np.stack(
        [_anomalies((by_site(one) - mean)[:, used]) @ kriging.weights for one in filled.members], 2
    )
    between = kriging.variances()
    sd = np.sqrt(between + (from_gaps**2).mean(axis=2))
    drawn = from_gaps[:, :, :members]
    if members and kept.any():
        drawn += np.sqrt(between)[:, :, None] * kriging.standard_errors(
            autocorrelation(kriging.maps), members, rng
        )
    drawn += kriging.means()[:, :, None]
    where = np.broadcast_to(kept, (len(mean), len(kept)))
    means, drawn = kriging.means().ravel(), drawn.reshape(sd.size, members)
    return Gaps(where, means, sd.ravel(), drawn, filled.gain.item())


def _hold_a_station(cells: Sites, stations: Points) -> np.ndarray:
    """(n,) however little it says of the cell's centre."""
    steps = [np.diff(np.unique(axis)) for axis in cells.points]
    reach = np.radians(np.linalg.norm([np.median(step) for step in steps if len(step)])) / 2
    distance, cell = nearest(stations, cells.points)
    return np.isin(np.arange(len(cells.lat)), cell[distance <= reach])


def _anomalies(values: np.ndarray) -> np.ndarray:
    """(T, N) less the whole record's mean for that site and calendar month."""
    usual = np.array([values[month::12].mean(axis=0) for month in range(12)])
    return values - usual[np.arange(len(values)) % 12]
