"""Distances between sites on the sphere.

`Points` are a pair of arrays: longitudes and latitudes, in degrees. A function of two sets of
points takes N points `here` and P points `there`.
"""

import numpy as np
from scipy import spatial

from stdm.core.basis import unit_vectors
from stdm.data.regions import Points

MAX_CELLS = 5000  # the most sites for any method that holds an (N, N) covariance matrix


def stretched_distance(here: Points, there: Points, stretch: float) -> np.ndarray:
    """Distances (N, P), roughly in radians, with east-west distance divided by `stretch`.

    They are straight-line distances in three dimensions, so kernels of them are valid covariances.
    """

    def embedded(sites: Points) -> np.ndarray:
        return np.column_stack([unit_vectors(*sites)[:, :2] / stretch, np.radians(sites[1])])

    return spatial.distance.cdist(embedded(here), embedded(there))


def gaussian_kernel(here: Points, there: Points, width: float, stretch: float = 2.0) -> np.ndarray:
    """A Gaussian (N, P) of the stretched distance: 1 at the same place, 0.6 at `width` radians."""
    values = stretched_distance(here, there, stretch)
    np.minimum(values, 12 * width, out=values)  # to avoid subnormal floats, which are slow
    values *= values
    values *= -0.5 / width**2
    return np.exp(values, out=values)


def nearest(here: Points, there: Points) -> tuple[np.ndarray, np.ndarray]:
    """For each point `here`, the distance to the nearest point `there`, and its index: both (N,).

    The distance is the chord on the unit sphere, which is about the angle in radians if small.
    """

    def embedded(sites: Points) -> np.ndarray:
        """Unit vectors, and a trace of longitude to break ties among the cells on a pole."""
        return np.hstack([unit_vectors(*sites), 1e-7 * unit_vectors(sites[0], 0 * sites[1])])

    return spatial.KDTree(embedded(there)).query(embedded(here))


def zoom_factor(cells: Points) -> float:
    """The number that divides a kernel's width, so that a width for the globe suits a small region.

    It is 1 over the greatest distance in radians from the first cell, and at least 1.
    """
    extent = stretched_distance(cells, (cells[0][:1], cells[1][:1]), 1.0).max()
    return max(1.0, 1 / extent) if extent > 0 else 1.0
