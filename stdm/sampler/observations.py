"""The data, reduced to sufficient statistics so that no sweep touches anything of size N."""

from typing import NamedTuple

import numpy as np


class Observations(NamedTuple):
    """Sums over the observed cells of each field and month. Time 0 has no observations."""

    projected: np.ndarray  # (M, K, T + 1) Phi'y
    squares: np.ndarray  # (M, T + 1) y'y
    counts: np.ndarray  # (M, T + 1)
    grams: np.ndarray  # (P, K, K) Phi'Phi for each pattern of gaps
    runs: np.ndarray  # (R, 4) field, start, stop, pattern: consecutive times with one pattern


def gap_patterns(observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct patterns (P, N) in `observed` (T, M, N), and the runs (R, 4) that use them.

    A month without observations joins the run beside it: its data get zero weight whatever the
    pattern, and longer runs make for larger products and a better preconditioner.
    """
    numbers: dict[bytes, int] = {}
    runs = []
    for field, months in enumerate(observed.transpose(1, 0, 2)):
        start, current = 0, None
        for time, cells in enumerate(months, start=1):
            if not cells.any():
                continue
            pattern = numbers.setdefault(cells.tobytes(), len(numbers))
            if current not in (None, pattern):
                runs.append((field, start, time, current))
                start = time
            current = pattern
        if current is None:
            raise ValueError(f"field {field} has no observations")
        runs.append((field, start, len(months) + 1, current))
    return np.array([np.frombuffer(cells, bool) for cells in numbers]), np.array(runs)


def summarise(y: np.ndarray, phi: np.ndarray) -> Observations:
    """Reduce y (T, M, N), with NaN where not observed, given the basis phi (N, K)."""
    observed = ~np.isnan(y)
    patterns, runs = gap_patterns(observed)
    filled = np.where(observed, y, 0.0)

    def time_last(values: np.ndarray) -> np.ndarray:
        from_time_zero = np.concatenate([np.zeros_like(values[:1]), values])
        return np.ascontiguousarray(np.moveaxis(from_time_zero, 0, -1), dtype=float)

    grams = np.empty((len(patterns), phi.shape[1], phi.shape[1]))
    for gram, cells in zip(grams, patterns, strict=True):
        rows = phi[cells]
        np.matmul(rows.T, rows, out=gram)
    return Observations(
        projected=time_last(np.tensordot(filled, phi, axes=1)),
        squares=time_last((filled**2).sum(axis=2)),
        counts=time_last(observed.sum(axis=2)),
        grams=grams,
        runs=runs,
    )
