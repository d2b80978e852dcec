"""The data, reduced to sufficient statistics so that no sweep touches anything of size N."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stdm.model.noise import Noise


class Observations(NamedTuple):
    """Sums over the observed cells of each field and month, after whitening any structure in the
    noise. Time 0 has no observations.
    """

    projected: np.ndarray  # (M, K, T + 1) Phi'y
    squares: np.ndarray  # (M, T + 1) y'y
    counts: np.ndarray  # (M, T + 1)
    grams: np.ndarray  # (P, K, K) Phi'Phi for each pattern of gaps
    runs: np.ndarray  # (R, 4) field, start, stop, pattern: consecutive times with one pattern


def gap_patterns(observed: np.ndarray, shared: bool = True) -> tuple[list[np.ndarray], np.ndarray]:
    """The distinct patterns in `observed` (T, M, N), and the runs (R, 4) that use them.

    Unless `shared`, every field and month counts as a pattern of its own. A month without
    observations joins the run beside it: its data get zero weight whatever the pattern, and longer
    runs make for larger products and a better preconditioner.
    """
    numbers: dict[tuple[bytes, tuple[int, int] | None], int] = {}
    runs = []
    for field, months in enumerate(observed.transpose(1, 0, 2)):
        start, current = 0, None
        for time, cells in enumerate(months, start=1):
            if not cells.any():
                continue
            owner = None if shared else (field, time)
            pattern = numbers.setdefault((cells.tobytes(), owner), len(numbers))
            if current not in (None, pattern):
                runs.append((field, start, time, current))
                start = time
            current = pattern
        if current is None:
            raise ValueError(f"field {field} has no observations")
        runs.append((field, start, len(months) + 1, current))
    return [np.frombuffer(cells, bool) for cells, _ in numbers], np.array(runs)


def summarise(y: np.ndarray, phi: np.ndarray, noise: Sequence[Noise] | None = None) -> Observations:
    """Reduce y (T, M, N), with NaN where not observed, given the basis phi (N, K).

    `noise` has the structure of each field's noise, and None means that it is white.
    """
    n_months, n_fields, _ = y.shape
    n_basis, observed = phi.shape[1], ~np.isnan(y)
    patterns, runs = gap_patterns(observed, shared=noise is None)
    counts = np.vstack([np.zeros(n_fields), observed.sum(axis=2)]).T.copy()
    pattern_of = np.empty(counts.shape, int)
    for field, start, stop, pattern in runs:
        pattern_of[field, start:stop] = pattern

    projected, squares = np.zeros((n_fields, n_basis, n_months + 1)), np.zeros_like(counts)
    grams = np.empty((len(patterns), n_basis, n_basis))
    for pattern, cells in enumerate(patterns):
        fields, times = np.nonzero((pattern_of == pattern) & (counts > 0))
        rows = phi[cells]  # (cells, K)
        values = y[times - 1, fields][:, cells].T  # (cells, months with this pattern)
        if noise is not None:
            whitened = noise[fields[0]].whiten(times[0] - 1, cells, np.hstack([rows, values]))
            rows, values = np.ascontiguousarray(whitened[:, :n_basis]), whitened[:, n_basis:]
        np.matmul(rows.T, rows, out=grams[pattern])
        projected[fields, :, times] = values.T @ rows
        squares[fields, times] = (values**2).sum(axis=0)
    return Observations(projected, squares, counts, grams, runs)
