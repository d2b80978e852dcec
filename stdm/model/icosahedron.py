"""An even grid on the sphere: an icosahedron whose triangles are quartered again and again."""

from functools import lru_cache
from itertools import combinations, product

import numpy as np

from stdm.data.regions import Region

# LatticeKrig's nominal spacing of level 1, in radians. The published results depend on it.
LEVEL_ONE_SPACING = 1.408


def spacing(level: int) -> float:
    return LEVEL_ONE_SPACING / 2 ** (level - 1)


def lon_lat(points: np.ndarray) -> np.ndarray:
    """(2, ...) in degrees, of the directions (..., 3)."""
    x, y, z = np.moveaxis(points / np.linalg.norm(points, axis=-1, keepdims=True), -1, 0)
    return np.degrees([np.arctan2(y, x), np.arcsin(z)])


@lru_cache
def icosahedral_grid(level: int, region: Region | None) -> tuple[np.ndarray, np.ndarray]:
    """Nodes (K, 3) on the unit sphere, and the pairs (E, 2) of nodes that share an edge.

    With a `region`, only the triangles that touch it, or nearly do.
    """
    triangles = _icosahedron()
    for coarser in range(1, level):
        triangles = _near(triangles, region, 2 * spacing(coarser))
        a, b, c = triangles.transpose(1, 0, 2)
        ab, bc, ca = (a + b) / 2, (b + c) / 2, (c + a) / 2
        quarters = [(a, ab, ca), (b, bc, ab), (c, ca, bc), (ab, bc, ca)]
        triangles = np.concatenate([np.stack(quarter, axis=1) for quarter in quarters])

    points = _near(triangles, region, 0.6 * spacing(level)).reshape(-1, 3)
    points = points / np.linalg.norm(points, axis=1, keepdims=True)
    # Numbering from south to north makes B banded, which the draw of A exploits.
    keys = np.rint(points[:, ::-1] * 1e6).astype(int)
    _, first, node = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    corners = node.reshape(-1, 3)  # of each triangle, as numbers of nodes
    edges = corners[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)
    nodes = np.where(keys[first, ::-1] == 0, 0.0, points[first])
    return nodes, np.unique(np.sort(edges, axis=1), axis=0)


def _icosahedron() -> np.ndarray:
    """(20, 3, 3) the corners of each face. Corners that share an edge are 2 apart."""
    golden = (1 + np.sqrt(5)) / 2
    corners = []
    for short, long, turn in product((1, -1), (golden, -golden), range(3)):
        corners.append(np.roll([0, short, long], turn))

    def is_face(three: tuple[np.ndarray, ...]) -> bool:
        return all(np.isclose(np.linalg.norm(a - b), 2) for a, b in combinations(three, 2))

    return np.array([three for three in combinations(corners, 3) if is_face(three)])


def _near(triangles: np.ndarray, region: Region | None, reach: float) -> np.ndarray:
    if region is None:
        return triangles
    return triangles[region.distance(*lon_lat(triangles.mean(axis=1))) <= reach]
