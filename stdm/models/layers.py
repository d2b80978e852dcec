"""Layers of basis functions, global or regional, round or zonal, from the core's parts."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from stdm.core import basis
from stdm.core.basis import spacing
from stdm.data.regions import Region
from stdm.errors import InputError, finite_number, numbers, whole_number

MAX_LEVEL, MAX_BANDS = 5, 721
KAPPA_LIMITS = (0.005, 1e4)
MAX_REGIONAL_LEVEL, MAX_FUNCTIONS = 16, 4000


def wendland(distance: ArrayLike) -> np.ndarray:
    """(1 - d)^6 (35 d^2 + 18 d + 3) / 3 for d up to 1, and 0 beyond."""
    return basis.wendland(numbers("distance", distance))


def unit_vectors(lon: ArrayLike, lat: ArrayLike) -> np.ndarray:
    """Points given in degrees, as rows (x, y, z) on the unit sphere."""
    east, north = numbers("lon", lon), numbers("lat", lat)
    if east.shape != north.shape:
        raise InputError(
            f"lon has shape {east.shape} and lat {north.shape}. Give one of each for every "
            "location; numpy.meshgrid makes them from the axes of a grid."
        )
    if not (np.isfinite(east).all() and (np.abs(north) <= 90).all()):
        raise InputError("Locations need finite longitudes and latitudes from -90 to 90 degrees.")
    return basis.unit_vectors(east.ravel(), north.ravel())


def _lon_lat(points: np.ndarray) -> np.ndarray:
    """(n, 2) in degrees, of the unit vectors (n, 3)."""
    x, y, z = points.T
    return np.degrees(np.column_stack([np.arctan2(y, x), np.arcsin(z)]))


@lru_cache
def icosahedral_grid(level: int, region: Region | None) -> tuple[np.ndarray, np.ndarray]:
    """The core's nodes and edges. With a `region`, of the triangles that nearly touch it."""
    if region is None:
        return basis.icosahedral_grid(level)

    def near(triangles: np.ndarray, reach: float) -> np.ndarray:
        middles = triangles.mean(axis=1)
        middles /= np.linalg.norm(middles, axis=1, keepdims=True)
        return triangles[region.distance(*_lon_lat(middles).T) <= reach]

    triangles = basis.icosahedron()
    for coarser in range(1, level):
        triangles = basis.quartered(near(triangles, 2 * spacing(coarser)))
    return basis.nodes_and_edges(near(triangles, 0.6 * spacing(level)))


class Layer(ABC):
    """One resolution of basis functions.

    `overlap` is each function's reach in grid spacings. A smaller `kappa` ties the innovations
    of neighbouring functions more closely. With a `region`, (west, east, south, north), the
    functions cover only that.
    """

    kappa: float
    overlap: float
    region: Region | None

    @property
    @abstractmethod
    def centres(self) -> np.ndarray:
        """(K, 2) longitudes and latitudes in degrees, from south to north."""

    @property
    @abstractmethod
    def support(self) -> float:
        """The distance, in radians, at which a function reaches zero."""

    @abstractmethod
    def _edges(self) -> np.ndarray:
        """(E, 2) the pairs of neighbouring centres."""

    @abstractmethod
    def _distances(self, points: np.ndarray) -> np.ndarray:
        """(N, K) radians from each of the unit vectors `points` to each centre."""

    @abstractmethod
    def zoomed(self, region: Region, n_lat: int, n_lon: int) -> "Layer":
        """About as many functions, all in `region`, or fewer if its grid is too coarse."""

    def __post_init__(self) -> None:
        if self.region is not None:
            object.__setattr__(self, "region", Region.checked(self.region))
        # B is singular at kappa = 0, and B'B is singular to rounding well before that.
        object.__setattr__(self, "kappa", finite_number("kappa", self.kappa, *KAPPA_LIMITS))
        # With less overlap the functions leave holes between them.
        object.__setattr__(self, "overlap", finite_number("overlap", self.overlap, above=0.6))

    @property
    def size(self) -> int:
        return len(self.centres)

    def sar(self) -> sparse.csr_array:
        """B (K, K): 1 + kappa^2 on the diagonal, and -1/n_i for the n_i neighbours of node i."""
        return basis.sar_matrix(self._edges(), self.kappa)

    def basis(self, lon: ArrayLike, lat: ArrayLike, normalise: bool = True) -> np.ndarray:
        """Phi (N, K) at any N locations in degrees.

        Normalising divides each row phi by sqrt(phi' (B'B)^-1 phi), which makes tau^2 the
        innovation variance of the field at every location.
        """
        phi = basis.wendland(self._distances(unit_vectors(lon, lat)) / self.support)
        return basis.normalised(phi, self.sar()) if normalise else phi


@dataclass(frozen=True)
class IcosahedralLayer(Layer):
    """Round functions, evenly spread: K = 12, 42, 162, 642 or 2562 for levels 1 to 5."""

    level: int = 3
    kappa: float = 2.0
    overlap: float = 2.5
    region: Region | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        highest = MAX_LEVEL if self.region is None else MAX_REGIONAL_LEVEL
        object.__setattr__(self, "level", whole_number("level", self.level, 1, highest))
        if self.region and _rough_size(self.level, self.region) > MAX_FUNCTIONS:
            raise InputError(f"This region would have over {MAX_FUNCTIONS} functions. Lower level.")

    def zoomed(self, region: Region, n_lat: int, n_lon: int) -> "IcosahedralLayer":
        level, most = self.level, min(1.5 * self.size, n_lat * n_lon / 2, MAX_FUNCTIONS)
        while level < MAX_REGIONAL_LEVEL and _rough_size(level + 1, region) <= most:
            level += 1
        return replace(self, level=level, region=region)

    def __str__(self) -> str:
        return f"level {self.level}"

    @property
    def centres(self) -> np.ndarray:
        return _lon_lat(icosahedral_grid(self.level, self.region)[0])

    @property
    def support(self) -> float:
        return self.overlap * spacing(self.level)

    def _edges(self) -> np.ndarray:
        return icosahedral_grid(self.level, self.region)[1]

    def _distances(self, points: np.ndarray) -> np.ndarray:
        return basis.angles(points, icosahedral_grid(self.level, self.region)[0])


def _rough_size(level: int, region: Region) -> float:
    """The nodes inside, and those along the edges."""
    inside = 10 * 4 ** (level - 1) * region.area
    return inside + 2 * np.radians(region.width + region.height) / spacing(level)


@dataclass(frozen=True)
class ZonalLayer(Layer):
    """Rings: `bands` functions of latitude alone, evenly spaced from south to north.

    A ring has no longitude, so its centre is given longitude 0.
    """

    bands: int = 19
    kappa: float = 0.7
    overlap: float = 2.5
    region: Region | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "bands", whole_number("bands", self.bands, 2, MAX_BANDS))
        super().__post_init__()

    def __str__(self) -> str:
        return "zonal"

    def zoomed(self, region: Region, n_lat: int, n_lon: int) -> "ZonalLayer":
        return replace(self, bands=max(2, min(self.bands, n_lat // 2)), region=region)

    @property
    def _span(self) -> tuple[float, float]:
        return (-90, 90) if self.region is None else (self.region.south, self.region.north)

    @property
    def centres(self) -> np.ndarray:
        return np.column_stack([np.zeros(self.bands), np.linspace(*self._span, self.bands)])

    @property
    def support(self) -> float:
        return self.overlap * np.radians(np.ptp(self._span)) / (self.bands - 1)

    def _edges(self) -> np.ndarray:
        return np.arange(self.bands - 1)[:, None] + [0, 1]

    def _distances(self, points: np.ndarray) -> np.ndarray:
        return np.abs(np.arcsin(points[:, 2:]) - np.radians(self.centres[:, 1]))
