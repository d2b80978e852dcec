"""Fields as the models see them: values over (time, site), wherever the sites lie."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stdm.data.layout import checked_fields, stack_fields, synthetic_flag
from stdm.data.months import month_numbers
from stdm.errors import InputError, finite_number, pair

APART = 2e-3  # degrees, or about 200 m


@dataclass(frozen=True, eq=False)
class Sites:
    """N places, and the labels that a result over them gets on its way out."""

    lon: np.ndarray  # (N,) in degrees
    lat: np.ndarray
    sizes: dict[str, int]  # of the dimensions that they make up, the last running fastest
    coords: dict[str, tuple]

    @classmethod
    def of(cls, data: xr.Dataset | xr.DataArray) -> "Sites":
        """Those of anything with the coordinates lat and lon, along one dimension or two.

        Zonal means are put on the meridian 0.
        """
        lat, lon = xr.broadcast(data["lat"], data.coords.get("lon", xr.DataArray(0.0)))
        along = {str(n): c for n, c in data.coords.items() if c.dims and set(c.dims) <= {*lat.dims}}
        coords = {name: (labels.dims, labels.values) for name, labels in along.items()}
        sizes = {str(dim): size for dim, size in lat.sizes.items()}
        return cls(lon.values.ravel(), lat.values.ravel(), sizes, coords)

    @classmethod
    def at(cls, lon: np.ndarray, lat: np.ndarray) -> "Sites":
        return cls.of(xr.Dataset(coords={"lon": ("point", lon), "lat": ("point", lat)}))

    @cached_property
    def points(self) -> tuple[np.ndarray, np.ndarray]:
        """The models know a site by its place, so stations that share one are moved apart."""
        if "station" not in self.sizes:
            return self.lon, self.lat
        places = pd.DataFrame({"lon": self.lon % 360 * (abs(self.lat) < 90), "lat": self.lat})
        earlier = places.round(3).groupby(["lon", "lat"]).cumcount().to_numpy()
        return self.lon, self.lat - np.copysign(APART * earlier, self.lat)

    @property
    def is_grid(self) -> bool:
        return "lon" in self.sizes

    @property
    def area(self) -> np.ndarray:
        return area(self.lat)

    @property
    def rows(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct latitudes (rows,), and (rows, N) True for the sites on each."""
        latitudes = pd.unique(self.lat)
        return latitudes, np.equal.outer(latitudes, self.lat)

    def within(self, lon: Any = None, lat: Any = None) -> np.ndarray:
        """(N,) True in a box, bounds included. `lon` runs from west to east; None is everywhere."""
        inside = np.ones(len(self.lat), bool)
        if lon is not None and list(self.sizes) != ["lat"]:
            west, east = (finite_number("lon", bound) for bound in pair("lon", lon))
            width = 360 if east - west >= 360 else (east - west) % 360
            inside &= (self.lon - west) % 360 <= width
        if lat is not None:
            south, north = sorted(finite_number("lat", bound) for bound in pair("lat", lat))
            inside &= (self.lat >= south) & (self.lat <= north)
        if not inside.any():
            raise InputError(
                f"The box lon={lon}, lat={lat} holds no cell centre or station. Widen or move it."
            )
        return inside

    def spanned(self, chosen: np.ndarray) -> np.ndarray:
        """(N,) True where each of a site's labels is also that of a `chosen` one."""
        places = np.unravel_index(np.arange(len(chosen)), tuple(self.sizes.values()))
        return np.logical_and.reduce([np.isin(along, along[chosen]) for along in places])

    def labelled(self, values: np.ndarray, **leading: Any) -> xr.DataArray:
        """From values (..., N), given the labels of each of the `leading` dimensions."""
        shaped = values.reshape(*values.shape[:-1], *self.sizes.values())
        return xr.DataArray(shaped, leading | self.coords, (*leading, *self.sizes))


def area(lat: np.ndarray) -> np.ndarray:
    """(N,) the area that each site stands for, relative to one on the equator."""
    return np.maximum(np.cos(np.radians(lat)), 1e-6)


def by_site(field: xr.DataArray) -> np.ndarray:
    """(T, N) from one field with time first."""
    return field.values.astype(float).reshape(len(field), -1)


@dataclass(frozen=True, eq=False)
class SiteData:
    """Fields that have been checked. Nothing that takes one checks them again."""

    observed: xr.DataArray  # (time, field, and then the sites' dimensions)
    covariates: xr.Dataset = dataclasses.field(default_factory=xr.Dataset)  # in the same months

    @classmethod
    def of(cls, fields: "xr.Dataset | xr.DataArray | SiteData") -> "SiteData":
        return fields if isinstance(fields, SiteData) else cls(stack_fields(checked_fields(fields)))

    @cached_property
    def y(self) -> np.ndarray:
        """(T, M, N), with NaN where not observed."""
        return self.observed.values.reshape(*self.observed.shape[:2], -1)

    @cached_property
    def sites(self) -> Sites:
        return Sites.of(self.observed)

    @property
    def fields(self) -> list[str]:
        return self.observed.field.values.tolist()

    @property
    def months(self) -> np.ndarray:
        return month_numbers(self.observed.time)

    def with_synthetic_flag(self, result: xr.Dataset) -> xr.Dataset:
        """Results from synthetic data say so, and so do the figures made from them."""
        for part in (result, *result.data_vars.values()):
            part.attrs |= synthetic_flag(self.observed)
        return result
