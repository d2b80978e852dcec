"""Distances between sites on the sphere."""

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from stdm.core.basis import unit_vectors
from stdm.data.regions import Points

MAX_CELLS = 5000


def stretched_distance(here: Points, there: Points, stretch: float) -> np.ndarray:
    """Roughly radians, with east-west distance counting `stretch` times less.

    It is a straight-line distance in three dimensions, so kernels of it are valid covariances.
    """

    def embedded(points: Points) -> np.ndarray:
        return np.column_stack([unit_vectors(*points)[:, :2] / stretch, np.radians(points[1])])

    return cdist(embedded(here), embedded(there))


def gaussian_kernel(here: Points, there: Points, width: float, stretch: float = 2.0) -> np.ndarray:
    """A Gaussian of the stretched distance: 1 at the same place, and 0.6 at `width` radians."""
    values = stretched_distance(here, there, stretch)
    np.minimum(values, 12 * width, out=values)  # beyond that, products would be slow subnormals
    values *= values
    values *= -0.5 / width**2
    return np.exp(values, out=values)


def nearest(here: Points, there: Points) -> tuple[np.ndarray, np.ndarray]:
    """For each place `here`, the distance to the nearest one `there`, and its index."""

    def embedded(points: Points) -> np.ndarray:
        """The cells of a row on a pole share a place, so their longitudes break the tie."""
        return np.hstack([unit_vectors(*points), 1e-7 * unit_vectors(points[0], 0 * points[1])])

    return KDTree(embedded(there)).query(embedded(here))


def zoom_factor(cells: Points) -> float:
    """How many times shorter than on the globe every width is: 1, unless the region is small."""
    extent = stretched_distance(cells, (cells[0][:1], cells[1][:1]), 1.0).max()
    return max(1.0, 1 / extent) if extent > 0 else 1.0
