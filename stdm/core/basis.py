"""Phi and B of Section 3.1: round bumps on an even grid, and the tie between neighbours.

nodes, edges = icosahedral_grid(level)
B = sar_matrix(edges, kappa)
Phi = normalised(wendland(angles(unit_vectors(lon, lat), nodes) / (2.5 * spacing(level))), B)
"""

from itertools import combinations, product

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu


def wendland(d: np.ndarray) -> np.ndarray:
    """Equation 3, for distances d in units of the function's range."""
    d = np.minimum(d, 1.0)
    return (1 - d) ** 6 * (35 * d**2 + 18 * d + 3) / 3


def sar_matrix(edges: np.ndarray, kappa: float) -> sparse.csr_array:
    """B of equation 2: 1 + kappa^2 on the diagonal, and -1/n_i for the n_i neighbours of node i."""
    rows, columns = np.concatenate([edges, edges[:, ::-1]]).T  # each edge, both ways
    n_neighbours = np.bincount(rows)
    neighbours = sparse.csr_array((1 / n_neighbours[rows], (rows, columns)))
    return sparse.csr_array((1 + kappa**2) * sparse.eye_array(len(n_neighbours)) - neighbours)


def normalised(phi: np.ndarray, sar: sparse.csr_array) -> np.ndarray:
    """Phi of equation 1: each row phi of the Wendland values, over sqrt(phi' (B'B)^-1 phi).

    That makes tau2 the innovation variance of the field at every site. The paper's text leaves
    this step out, but the authors' code takes it.
    """
    whitened = splu(sar.tocsc()).solve(phi.T, trans="T")  # (K, N) B'^-1 phi
    sd = np.linalg.norm(whitened, axis=0).clip(min=1e-300)  # it is 0 where no function reaches
    return phi / sd[:, None]


def unit_vectors(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """(N, 3) points on the unit sphere, from degrees."""
    east, north = np.radians(lon), np.radians(lat)
    x, y = np.cos(north) * np.cos(east), np.cos(north) * np.sin(east)
    return np.column_stack([x, y, np.sin(north)])


def angles(points: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """(N, K) the great-circle distances of equation 3, in radians, between unit vectors."""
    return np.arccos(np.clip(points @ nodes.T, -1, 1))


def spacing(level: int) -> float:
    """The unit of a function's range in the authors' code: radians, a little over a true edge."""
    return 1.408 / 2 ** (level - 1)


def icosahedral_grid(level: int) -> tuple[np.ndarray, np.ndarray]:
    """The basis grid of Section 3.1. Level 3, the paper's, has K = 162 nodes."""
    triangles = icosahedron()
    for _ in range(level - 1):
        triangles = quartered(triangles)
    return nodes_and_edges(triangles)


def icosahedron() -> np.ndarray:
    """(20, 3, 3) the corners of each face. Corners that share an edge are 2 apart."""
    golden = (1 + np.sqrt(5)) / 2
    corners = []
    for short, long, turn in product((1, -1), (golden, -golden), range(3)):
        corners.append(np.roll([0, short, long], turn))

    def is_face(three: tuple[np.ndarray, ...]) -> bool:
        return all(np.isclose(np.linalg.norm(a - b), 2) for a, b in combinations(three, 2))

    return np.array([three for three in combinations(corners, 3) if is_face(three)])


def quartered(triangles: np.ndarray) -> np.ndarray:
    """Four triangles for each, by halving its edges."""
    a, b, c = triangles.transpose(1, 0, 2)
    ab, bc, ca = (a + b) / 2, (b + c) / 2, (c + a) / 2
    quarters = [(a, ab, ca), (b, bc, ab), (c, ca, bc), (ab, bc, ca)]
    return np.concatenate([np.stack(quarter, axis=1) for quarter in quarters])


def nodes_and_edges(triangles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The corners (K, 3), pushed out onto the unit sphere, and the pairs (E, 2) of neighbours."""
    points = triangles.reshape(-1, 3)
    points = points / np.linalg.norm(points, axis=1, keepdims=True)
    # Numbering from south to north makes B banded, which the draw of A exploits.
    keys = np.rint(points[:, ::-1] * 1e6).astype(int)
    _, first, node = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    corners = node.reshape(-1, 3)  # of each triangle, as numbers of nodes
    edges = corners[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)
    nodes = np.where(keys[first, ::-1] == 0, 0.0, points[first])
    return nodes, np.unique(np.sort(edges, axis=1), axis=0)
