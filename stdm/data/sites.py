"""Fields as the models see them: arrays over (time, field, site), wherever the sites lie.

A site is a grid cell, a station or the latitude of a zonal mean. In shapes, T counts the months, M
the fields and N the sites.
"""

import dataclasses
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stdm.data.layout import checked_fields, stack_fields, synthetic_flag
from stdm.data.months import month_numbers
from stdm.errors import InputError, finite_number, pair

STATION_OFFSET = 2e-3  # between stations that share a place, in degrees of latitude (about 200 m)


@dataclasses.dataclass(frozen=True, eq=False)
class Sites:
    """The locations of N sites, and the coordinates with which to label a result over them."""

    lon: np.ndarray  # (N,) in degrees
    lat: np.ndarray  # (N,) in degrees
    sizes: dict[str, int]  # of the spatial dimensions, the last of which runs fastest
    coords: dict[str, tuple]  # (dimensions, values, attributes) of each spatial coordinate

    @classmethod
    def of(cls, data: xr.Dataset | xr.DataArray) -> "Sites":
        """The sites of any data with the coordinates lat and lon, along one dimension or two.

        Zonal means, which have no lon, are put on the meridian 0.
        """
        lat, lon = xr.broadcast(data["lat"], data.coords.get("lon", xr.DataArray(0.0)))
        spatial = {n: c for n, c in data.coords.items() if c.dims and set(c.dims) <= {*lat.dims}}
        coords = {str(name): (c.dims, c.values, c.attrs) for name, c in spatial.items()}
        sizes = {str(dim): size for dim, size in lat.sizes.items()}
        return cls(lon.values.ravel(), lat.values.ravel(), sizes, coords)

    @classmethod
    def at(cls, lon: np.ndarray, lat: np.ndarray) -> "Sites":
        """Sites at these longitudes and latitudes, along a dimension called point."""
        return cls.of(xr.Dataset(coords={"lon": ("point", lon), "lat": ("point", lat)}))

    @cached_property
    def points(self) -> tuple[np.ndarray, np.ndarray]:
        """The longitudes and latitudes (N,) that the models use.

        A model knows a site only by its place, so stations that share a place are moved apart.
        """
        if "station" not in self.sizes:
            return self.lon, self.lat
        # At a pole every longitude is the same place, so there it is multiplied by 0.
        places = pd.DataFrame({"lon": self.lon % 360 * (abs(self.lat) < 90), "lat": self.lat})
        # Each moves towards the equator by one offset for each earlier station at its place.
        n_earlier = places.round(3).groupby(["lon", "lat"]).cumcount().to_numpy()
        return self.lon, self.lat - np.copysign(STATION_OFFSET * n_earlier, self.lat)

    @property
    def is_grid(self) -> bool:
        return "lon" in self.sizes

    @property
    def area(self) -> np.ndarray:
        """The area (N,) that each site stands for, relative to a site on the equator."""
        return area(self.lat)

    @property
    def rows(self) -> tuple[np.ndarray, np.ndarray]:
        """The R distinct latitudes, and an array (R, N) that is True for the sites on each."""
        latitudes = pd.unique(self.lat)
        return latitudes, np.equal.outer(latitudes, self.lat)

    def within(self, lon: Any = None, lat: Any = None) -> np.ndarray:
        """True (N,) for the sites in a box, bounds included. A box with no site is refused.

        `lon` is (west, east) and `lat` is (south, north). None takes the whole axis.
        """
        inside = np.ones(len(self.lat), bool)
        if lon is not None and list(self.sizes) != ["lat"]:
            west, east = (finite_number("lon", bound) for bound in pair("lon", lon))
            width = 360 if east - west >= 360 else (east - west) % 360
            inside &= (self.lon - west) % 360 <= width
        if lat is not None:
            south, north = sorted(finite_number("lat", bound) for bound in pair("lat", lat))
            inside &= (self.lat >= south) & (self.lat <= north)
        if not inside.any():
            problem = f"The box lon={lon}, lat={lat} holds no cell centre or station."
            raise InputError(f"{problem} Widen or move it.")
        return inside

    def spanned(self, chosen: np.ndarray) -> np.ndarray:
        """True (N,) for the sites whose row and whose column each hold one of the `chosen` (N,).

        For sites along a single dimension, such as stations, that is just the chosen ones.
        """
        positions = np.unravel_index(np.arange(len(chosen)), tuple(self.sizes.values()))
        return np.logical_and.reduce([np.isin(index, index[chosen]) for index in positions])

    def labelled(self, values: np.ndarray, **leading: Any) -> xr.DataArray:
        """Turn `values` (..., N) into a DataArray over the sites' own dimensions.

        Each keyword names one of the leading dimensions, in order, and gives its labels.
        """
        shaped = values.reshape(*values.shape[:-1], *self.sizes.values())
        return xr.DataArray(shaped, leading | self.coords, (*leading, *self.sizes))


def area(lat: np.ndarray) -> np.ndarray:
    """The area (N,) that a site at each latitude stands for, relative to one on the equator.

    It is cos(latitude), as on a regular grid. No allowance is made for stations that cluster.
    """
    return np.maximum(np.cos(np.radians(lat)), 1e-6)


def by_site(field: xr.DataArray) -> np.ndarray:
    """The values of one field, whose first dimension is time, as an array (T, N)."""
    return field.values.astype(float).reshape(len(field), -1)


@dataclasses.dataclass(frozen=True, eq=False)
class SiteData:
    """Fields that have been checked and stacked, so that no function need check them again."""

    observed: xr.DataArray  # (time, field, and then the sites' dimensions)
    covariates: xr.Dataset = dataclasses.field(default_factory=xr.Dataset)  # in the same months

    @classmethod
    def of(cls, fields: "xr.Dataset | xr.DataArray | SiteData") -> "SiteData":
        """Check and stack `fields`, unless they are a SiteData already."""
        return fields if isinstance(fields, SiteData) else cls(stack_fields(checked_fields(fields)))

    @cached_property
    def y(self) -> np.ndarray:
        """The values as an array (T, M, N), with NaN where not observed."""
        return self.observed.values.reshape(*self.observed.shape[:2], -1)

    @cached_property
    def sites(self) -> Sites:
        return Sites.of(self.observed)

    @property
    def fields(self) -> list[str]:
        """The names of the M fields."""
        return self.observed.field.values.tolist()

    @property
    def months(self) -> np.ndarray:
        """The month numbers (T,), as `months.py` defines them."""
        return month_numbers(self.observed.time)

    def with_synthetic_flag(self, result: xr.Dataset) -> xr.Dataset:
        """Flag `result` in place if the data are synthetic, so that figures of it can say so."""
        for holder in (result, *result.data_vars.values()):
            holder.attrs |= synthetic_flag(self.observed)
        return result
