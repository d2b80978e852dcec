"""The data, as the few sums that equation 8's likelihood needs. No sweep then touches a site.

|y - Phi alpha|^2 = y'y - 2 alpha' Phi'y + alpha' Phi'Phi alpha
"""

from typing import NamedTuple

import numpy as np

from stdm.core.fast.matrices import ByMonth


class Observations(NamedTuple):
    """Sums over the observed sites of each field and month. At time 0, they are 0."""

    counts: np.ndarray  # (M, T + 1) of those sites
    squares: np.ndarray  # (M, T + 1) y'y
    projected: np.ndarray  # (M, K, T + 1) Phi'y
    grams: ByMonth  # Phi'Phi (K, K), stored once for all the months that have the same gaps

    @property
    def mean_square(self) -> np.ndarray:
        """(M,) of each field's values, or 1 if it is all zeros."""
        found = self.squares.sum(axis=1) / self.counts.sum(axis=1)
        return np.where(found > 0, found, 1.0)


def summarise(y: np.ndarray, phi: np.ndarray) -> Observations:
    """Those sums, from y (T, M, N) and Phi (N, K). A gap simply drops its row of Phi."""
    y = np.concatenate([np.full_like(y[:1], np.nan), y]).swapaxes(0, 1)  # (M, T + 1, N)
    observed, known = ~np.isnan(y), np.nan_to_num(y)
    patterns, pattern_of = gap_patterns(observed)
    grams = np.empty((len(patterns), phi.shape[1], phi.shape[1]))
    for number, sites in enumerate(patterns):
        rows = phi[sites]
        grams[number] = rows.T @ rows
    return Observations(
        counts=observed.sum(axis=2).astype(float, order="C"),
        squares=(known**2).sum(axis=2).copy(order="C"),
        projected=(known @ phi).swapaxes(1, 2).copy(order="C"),
        grams=ByMonth.of(grams, pattern_of),
    )


def gap_patterns(observed: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """The distinct rows of `observed` (M, times, N), and each one's number: -1 if it is empty."""
    numbers: dict[bytes, int] = {}
    pattern_of = np.full(observed.shape[:2], -1)
    for field, time in np.argwhere(observed.any(axis=2)):
        pattern_of[field, time] = numbers.setdefault(observed[field, time].tobytes(), len(numbers))
    return [np.frombuffer(sites, bool) for sites in numbers], pattern_of
