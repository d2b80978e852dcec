"""Layers: sets of basis functions at one resolution, built from the parts in `stdm.core.basis`.

A layer's functions are round (icosahedral) or depend on latitude alone (zonal), and cover the globe
or a region. K counts a layer's functions, N locations, and E pairs of neighbouring functions. Phi
(N, K) holds the functions' values, and B (K, K) is their spatial autoregression (SAR) matrix.
"""

from __future__ import annotations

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

# The finest global icosahedral level, and the most functions in a zonal layer.
MAX_LEVEL, MAX_BANDS = 5, 721
# kappa, which has no unit, must lie strictly between these.
KAPPA_LIMITS = (0.005, 1e4)
# The finest level of a regional icosahedral layer, and roughly the most functions that it may have.
MAX_REGIONAL_LEVEL, MAX_FUNCTIONS = 16, 4000


def wendland(distance: ArrayLike) -> np.ndarray:
    """Evaluate the Wendland function, which gives every basis function its shape.

    Parameters
    ----------
    distance : array_like
        Distances d from the centre, in units of the distance at which the function reaches zero.

    Returns
    -------
    ndarray
        (1 - d)^6 (35 d^2 + 18 d + 3) / 3 for d up to 1, and 0 beyond, in the shape of `distance`.

    Examples
    --------
    >>> import stdm
    >>> stdm.wendland([0, 1, 2]).tolist()
    [1.0, 0.0, 0.0]
    """
    return basis.wendland(numbers("distance", distance))


def unit_vectors(lon: ArrayLike, lat: ArrayLike) -> np.ndarray:
    """Check locations given in degrees, and return them as points (N, 3) on the unit sphere."""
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
    """Convert unit vectors (N, 3) to longitudes and latitudes (N, 2) in degrees."""
    x, y, z = points.T
    return np.degrees(np.column_stack([np.arctan2(y, x), np.arcsin(z)]))


@lru_cache
def icosahedral_grid(level: int, region: Region | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the grid's nodes as unit vectors (K, 3), and the pairs (E, 2) of neighbours.

    With a `region`, only triangles in or near it are subdivided and kept, which allows fine levels.
    """
    if region is None:
        return basis.icosahedral_grid(level)

    def near_region(triangles: np.ndarray, max_distance: float) -> np.ndarray:
        centroids = triangles.mean(axis=1)
        centroids /= np.linalg.norm(centroids, axis=1, keepdims=True)
        return triangles[region.distance(*_lon_lat(centroids).T) <= max_distance]

    triangles = basis.icosahedron()
    for coarser in range(1, level):
        triangles = basis.quartered(near_region(triangles, 2 * spacing(coarser)))
    return basis.nodes_and_edges(near_region(triangles, 0.6 * spacing(level)))


class Layer(ABC):
    """A set of basis functions at one resolution: what icosahedral and zonal layers share.

    Subclasses are dataclasses that have, and describe, `kappa`, `overlap` and `region`.
    """

    kappa: float
    overlap: float
    region: Region | None

    @property
    @abstractmethod
    def centres(self) -> np.ndarray:
        """The centres' longitudes and latitudes in degrees, shape (K, 2), from south to north."""

    @property
    @abstractmethod
    def support(self) -> float:
        """The distance, in radians, at which a function reaches zero."""

    @abstractmethod
    def _edges(self) -> np.ndarray:
        """Return the indices (E, 2) of each pair of neighbouring centres."""

    @abstractmethod
    def _distances(self, points: np.ndarray) -> np.ndarray:
        """Return the angles (N, K) in radians from the unit vectors `points` to each centre."""

    @abstractmethod
    def zoomed(self, region: Region, n_lat: int, n_lon: int) -> Layer:
        """Make a layer with about as many functions in a region, or fewer if its data are coarse.

        Parameters
        ----------
        region : Region
            The box (west, east, south, north) to cover, in degrees.
        n_lat, n_lon : int
            The numbers of rows and columns of data in the region.

        Returns
        -------
        Layer
            A regional layer of the same kind.
        """

    def __post_init__(self) -> None:
        if self.region is not None:
            object.__setattr__(self, "region", Region.checked(self.region))
        # B is singular at kappa = 0, and B'B is singular to rounding well before that.
        object.__setattr__(self, "kappa", finite_number("kappa", self.kappa, *KAPPA_LIMITS))
        # With less overlap the functions leave holes between them.
        object.__setattr__(self, "overlap", finite_number("overlap", self.overlap, above=0.6))

    @property
    def size(self) -> int:
        """K, the number of basis functions."""
        return len(self.centres)

    def sar(self) -> sparse.csr_array:
        """Build B, the spatial autoregression (SAR) matrix of the innovations.

        Returns
        -------
        scipy.sparse.csr_array of shape (K, K)
            Row i has 1 + kappa^2 on the diagonal, and -1/n_i at each of function i's n_i
            neighbours.
        """
        return basis.sar_matrix(self._edges(), self.kappa)

    def basis(self, lon: ArrayLike, lat: ArrayLike, normalise: bool = True) -> np.ndarray:
        """Evaluate the basis functions at some locations.

        Parameters
        ----------
        lon, lat : array_like
            Longitudes and latitudes of N locations in degrees, in arrays of the same shape.
        normalise : bool, default True
            Divide each row phi by sqrt(phi' (B'B)^-1 phi), which makes tau2 the innovation variance
            of the field at every location.

        Returns
        -------
        ndarray of shape (N, K)
            Phi, with a row for each location and a column for each function.
        """
        phi = basis.wendland(self._distances(unit_vectors(lon, lat)) / self.support)
        return basis.normalised(phi, self.sar()) if normalise else phi


@dataclass(frozen=True)
class IcosahedralLayer(Layer):
    """Round basis functions, evenly spread over the sphere on a subdivided icosahedron.

    Parameters
    ----------
    level : int, default 3
        The resolution. Levels 1 to 5 have 12, 42, 162, 642 and 2562 functions. With a `region`,
        it may be up to 16, as long as that gives no more than about 4000 functions.
    kappa : float, default 2.0
        A smaller value correlates the innovations of neighbouring functions more strongly. It must
        be between 0.005 and 10,000.
    overlap : float, default 2.5
        The distance at which a function reaches zero, in spacings between centres. It must be
        above 0.6.
    region : (west, east, south, north), optional
        A box in degrees. If it is given, the functions cover only that box.

    See Also
    --------
    ZonalLayer : Functions of latitude alone.
    Model : Combines layers into a model.

    Examples
    --------
    >>> import stdm
    >>> layer = stdm.IcosahedralLayer(level=2)
    >>> layer.basis(lon=[0, 90, 180], lat=[0, 45, -45]).shape
    (3, 42)
    """

    level: int = 3
    kappa: float = 2.0
    overlap: float = 2.5
    region: Region | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        highest = MAX_LEVEL if self.region is None else MAX_REGIONAL_LEVEL
        object.__setattr__(self, "level", whole_number("level", self.level, 1, highest))
        if self.region and _approximate_size(self.level, self.region) > MAX_FUNCTIONS:
            raise InputError(f"This region would have over {MAX_FUNCTIONS} functions. Lower level.")

    def zoomed(self, region: Region, n_lat: int, n_lon: int) -> IcosahedralLayer:
        """Restrict the layer to a region, and raise its level as far as the data allow.

        The level rises while the estimated number of functions stays within 1.5 times the present
        number, and within half the number of cells.

        Parameters
        ----------
        region : Region
            The box (west, east, south, north) to cover, in degrees.
        n_lat, n_lon : int
            The numbers of rows and columns of data in the region.

        Returns
        -------
        IcosahedralLayer
            The regional layer.
        """
        level, max_size = self.level, min(1.5 * self.size, n_lat * n_lon / 2, MAX_FUNCTIONS)
        while level < MAX_REGIONAL_LEVEL and _approximate_size(level + 1, region) <= max_size:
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


def _approximate_size(level: int, region: Region) -> float:
    """Estimate a regional layer's number of functions: those inside, and those along its border."""
    inside = 10 * 4 ** (level - 1) * region.area
    return inside + 2 * np.radians(region.width + region.height) / spacing(level)


@dataclass(frozen=True)
class ZonalLayer(Layer):
    """Basis functions of latitude alone: rings, evenly spaced from south to north.

    A ring has no longitude, so its centre is given longitude 0.

    Parameters
    ----------
    bands : int, default 19
        The number of functions, from 2 to 721. Over the globe, 19 are 10 degrees apart.
    kappa : float, default 0.7
        A smaller value correlates the innovations of neighbouring functions more strongly. It must
        be between 0.005 and 10,000.
    overlap : float, default 2.5
        The distance at which a function reaches zero, in spacings between centres. It must be
        above 0.6.
    region : (west, east, south, north), optional
        A box in degrees. If it is given, the centres span only its latitudes.

    See Also
    --------
    IcosahedralLayer : Round functions, which also vary with longitude.
    Model : Combines layers into a model.

    Examples
    --------
    >>> import stdm
    >>> stdm.ZonalLayer(bands=5).centres[:, 1].tolist()
    [-90.0, -45.0, 0.0, 45.0, 90.0]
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

    def zoomed(self, region: Region, n_lat: int, n_lon: int) -> ZonalLayer:
        """Spread the bands over a region, with at most one for every two rows of data.

        Parameters
        ----------
        region : Region
            The box (west, east, south, north) to cover, in degrees.
        n_lat, n_lon : int
            The numbers of rows and columns of data in the region.

        Returns
        -------
        ZonalLayer
            The regional layer, which has at least two bands.
        """
        return replace(self, bands=max(2, min(self.bands, n_lat // 2)), region=region)

    @property
    def _lat_range(self) -> tuple[float, float]:
        return (-90, 90) if self.region is None else (self.region.south, self.region.north)

    @property
    def centres(self) -> np.ndarray:
        return np.column_stack([np.zeros(self.bands), np.linspace(*self._lat_range, self.bands)])

    @property
    def support(self) -> float:
        return self.overlap * np.radians(np.ptp(self._lat_range)) / (self.bands - 1)

    def _edges(self) -> np.ndarray:
        return np.arange(self.bands - 1)[:, None] + [0, 1]

    def _distances(self, points: np.ndarray) -> np.ndarray:
        return np.abs(np.arcsin(points[:, 2:]) - np.radians(self.centres[:, 1]))
