"""Codes for missing values that a file forgot to declare, such as -999 or 0 kelvin."""

import warnings

import numpy as np

# A code lies this many times further from the data than their last few values spread.
TAIL_VALUES, ISOLATION = 10, 20
# An extreme value that comes this often is suspect already, and need stand only so far apart.
MANY, ISOLATION_OF_MANY = 20, 2
MOST_CODES = 5  # at either end


def undeclared_codes(values: np.ndarray) -> list[float]:
    """The values that stand apart from all the rest.

    Real extremes thin out gradually, and a real limit such as no rain has values right beside it.
    """
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    if len(distinct) < 2 * (TAIL_VALUES + MOST_CODES):
        return []
    distinct = distinct.astype(float)
    return [*_at_one_end(distinct, counts), *_at_one_end(distinct[::-1], counts[::-1])]


def _at_one_end(distinct: np.ndarray, counts: np.ndarray) -> list[float]:
    body = slice(MOST_CODES, -MOST_CODES)  # whichever of the outer values turn out to be codes
    mean = np.average(distinct[body], weights=counts[body])
    sd = np.sqrt(np.average((distinct[body] - mean) ** 2, weights=counts[body]))
    for count in range(MOST_CODES, 0, -1):
        suspect, nearest = distinct[count - 1], distinct[count]
        tail = abs(distinct[count + TAIL_VALUES] - nearest)
        is_repeated = counts[count - 1] >= 2 * np.median(counts[count : count + TAIL_VALUES])
        # A lone value may be a true spike, and a zero may be a true absence.
        is_doubtful = not is_repeated or suspect == 0
        least = np.ptp(distinct[body]) if is_doubtful else sd
        isolation = ISOLATION if is_doubtful or counts[count - 1] < MANY else ISOLATION_OF_MANY
        if abs(suspect - nearest) > max(isolation * tail, least):
            return distinct[:count].tolist()
    return []


def note_codes(name: str, values: np.ndarray) -> None:
    """For fields that did not come through `open_fields`, which masks them."""
    if found := undeclared_codes(values):
        warnings.warn(
            f"{name!r} holds {found[0]:g}, far from its other values. If that is a code for a "
            "missing value, pass the fields through stdm.open_fields first.",
            stacklevel=3,
        )
