"""Regressors for a climatology: a level and eleven waves, which span the months, and a line."""

import numpy as np

# Cycles a year of each column of the design: the level, cosines and sines, and the trend.
CYCLES = np.array([0, 1, 1, 2, 2, 3, 3, 4, 4, 5, 5, 6, 0])


def design(months: np.ndarray, n_months: int, trend: bool) -> np.ndarray:
    """X (len(months), P), for months counted from the start of a record of `n_months`."""
    angle = 2 * np.pi * months / 12
    columns = [np.ones(len(months))]
    for cycles in range(1, 6):
        columns += [np.sqrt(2) * np.cos(cycles * angle), np.sqrt(2) * np.sin(cycles * angle)]
    columns.append(np.cos(6 * angle))
    if trend:
        columns.append(np.sqrt(12) * ((months + 0.5) / n_months - 0.5))
    return np.column_stack(columns)
