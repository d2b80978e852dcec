"""Layers of Wendland basis functions, and the SAR matrix that couples each layer's weights."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cache
from itertools import combinations, product

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import splu

from stdm.errors import InputError, finite_number, whole_number

MAX_LEVEL, MAX_BANDS = 5, 721
KAPPA_LIMITS = (0.005, 1e4)
# LatticeKrig's nominal spacing of level 1, in radians. The published results depend on it.
LEVEL_ONE_SPACING = 1.408


def wendland(distance: ArrayLike) -> np.ndarray:
    """(1 - d)^6 (35 d^2 + 18 d + 3) / 3 for d up to 1, and 0 beyond."""
    d = np.minimum(np.asarray(distance, dtype=float), 1.0)
    return (1 - d) ** 6 * (35 * d**2 + 18 * d + 3) / 3


def unit_vectors(lon: ArrayLike, lat: ArrayLike) -> np.ndarray:
    """Points given in degrees, as rows (x, y, z) on the unit sphere."""
    east, north = np.asarray(lon, dtype=float), np.asarray(lat, dtype=float)
    if east.shape != north.shape:
        raise InputError(
            f"lon has shape {east.shape} and lat {north.shape}. Give one of each for every "
            "location; numpy.meshgrid makes them from the axes of a grid."
        )
    if not (np.isfinite(east).all() and (np.abs(north) <= 90).all()):
        raise InputError("Locations need finite longitudes and latitudes from -90 to 90 degrees.")
    east, north = np.radians(east.ravel()), np.radians(north.ravel())
    return np.column_stack(
        [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    )


@cache
def _icosahedral_grid(level: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes (K, 3) on the unit sphere, and the pairs (E, 2) of nodes that share an edge."""
    golden = (1 + np.sqrt(5)) / 2
    corners = [
        np.roll([0, one, long], turn)
        for one, long, turn in product((1, -1), (golden, -golden), range(3))
    ]
    triangles = np.array(
        [
            face
            for face in combinations(corners, 3)
            if all(np.isclose(np.linalg.norm(a - b), 2) for a, b in combinations(face, 2))
        ]
    )
    for _ in range(level - 1):
        a, b, c = triangles.transpose(1, 0, 2)
        ab, bc, ca = (a + b) / 2, (b + c) / 2, (c + a) / 2
        quarters = [(a, ab, ca), (b, bc, ab), (c, ca, bc), (ab, bc, ca)]
        triangles = np.concatenate([np.stack(quarter, axis=1) for quarter in quarters])

    points = triangles.reshape(-1, 3)
    points = points / np.linalg.norm(points, axis=1, keepdims=True)
    # Numbering from south to north makes B banded, which the draw of A exploits.
    keys = np.rint(points[:, ::-1] * 1e6).astype(int)
    _, first, node = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    edges = node.reshape(-1, 3)[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)
    nodes = np.where(keys[first, ::-1] == 0, 0.0, points[first])
    return nodes, np.unique(np.sort(edges, axis=1), axis=0)


class Layer(ABC):
    """One resolution of basis functions.

    `overlap` is each function's reach in grid spacings. A smaller `kappa` ties the innovations
    of neighbouring functions more closely.
    """

    kappa: float
    overlap: float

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

    def __post_init__(self) -> None:
        # B is singular at kappa = 0, and B'B is singular to rounding well before that.
        object.__setattr__(self, "kappa", finite_number("kappa", self.kappa, *KAPPA_LIMITS))
        # With less overlap the functions leave holes between them.
        object.__setattr__(self, "overlap", finite_number("overlap", self.overlap, above=0.6))

    @property
    def size(self) -> int:
        return len(self.centres)

    def sar(self) -> sparse.csr_array:
        """B (K, K): 1 + kappa^2 on the diagonal, and -1/n_i for the n_i neighbours of node i."""
        edges = self._edges()
        rows, columns = np.concatenate([edges, edges[:, ::-1]]).T
        neighbours = sparse.csr_array((1 / np.bincount(rows)[rows], (rows, columns)))
        return sparse.csr_array((1 + self.kappa**2) * sparse.eye_array(self.size) - neighbours)

    def basis(self, lon: ArrayLike, lat: ArrayLike, normalise: bool = True) -> np.ndarray:
        """Phi (N, K) at any N locations in degrees.

        Normalising divides each row phi by sqrt(phi' (B'B)^-1 phi), which makes tau^2 the
        innovation variance of the field at every location.
        """
        phi = wendland(self._distances(unit_vectors(lon, lat)) / self.support)
        if normalise:
            whitened = splu(self.sar().tocsc()).solve(phi.T, trans="T")
            phi /= np.linalg.norm(whitened, axis=0)[:, None]
        return phi


@dataclass(frozen=True)
class IcosahedralLayer(Layer):
    """Round functions, evenly spread: K = 12, 42, 162, 642 or 2562 for levels 1 to 5."""

    level: int = 3
    kappa: float = 2.0
    overlap: float = 2.5

    def __post_init__(self) -> None:
        object.__setattr__(self, "level", whole_number("level", self.level, 1, MAX_LEVEL))
        super().__post_init__()

    def __str__(self) -> str:
        return f"level {self.level}"

    @property
    def centres(self) -> np.ndarray:
        x, y, z = _icosahedral_grid(self.level)[0].T
        return np.degrees(np.column_stack([np.arctan2(y, x), np.arcsin(z)]))

    @property
    def support(self) -> float:
        return self.overlap * LEVEL_ONE_SPACING / 2 ** (self.level - 1)

    def _edges(self) -> np.ndarray:
        return _icosahedral_grid(self.level)[1]

    def _distances(self, points: np.ndarray) -> np.ndarray:
        return np.arccos(np.clip(points @ _icosahedral_grid(self.level)[0].T, -1, 1))


@dataclass(frozen=True)
class ZonalLayer(Layer):
    """Rings: `bands` functions of latitude alone, evenly spaced from pole to pole.

    A ring has no longitude, so its centre is given longitude 0.
    """

    bands: int = 19
    kappa: float = 0.7
    overlap: float = 2.5

    def __post_init__(self) -> None:
        object.__setattr__(self, "bands", whole_number("bands", self.bands, 2, MAX_BANDS))
        super().__post_init__()

    def __str__(self) -> str:
        return "zonal"

    @property
    def centres(self) -> np.ndarray:
        return np.column_stack([np.zeros(self.bands), np.linspace(-90, 90, self.bands)])

    @property
    def support(self) -> float:
        return self.overlap * np.pi / (self.bands - 1)

    def _edges(self) -> np.ndarray:
        return np.arange(self.bands - 1)[:, None] + [0, 1]

    def _distances(self, points: np.ndarray) -> np.ndarray:
        return np.abs(np.arcsin(points[:, 2:]) - np.radians(self.centres[:, 1]))
