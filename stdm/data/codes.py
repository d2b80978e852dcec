"""Codes for missing values that a file forgot to declare, such as -999 or 0 kelvin.

A field has enough values for a code to show by standing apart: `undeclared_codes`. An index has too
few for that, and so does a small table. There the way that a value is written must count too.
"""

import warnings

import numpy as np

from stdm.data.months import month_label
from stdm.errors import InputError

# A code lies this many times further from the data than their last few values spread.
TAIL_VALUES, ISOLATION = 10, 20
# An extreme value that comes this often is suspect already, and need stand only so far apart.
MANY, ISOLATION_OF_MANY = 20, 2
MOST_CODES = 5  # at either end
# In an index, a code written in nines lies this many sds from any other value; another, this many.
NINES_DISTANCE, CODE_DISTANCE = 3, 200
_FILL_CODES = (
    -99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999,
    -32768, -32767, -9.99e8, 9999, 99999,
)  # fmt: skip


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


def fill_codes(values: np.ndarray) -> np.ndarray:
    """True for values such as -9999 that also lie far outside all the others."""
    coded = np.isin(values, np.array(_FILL_CODES, values.dtype))
    if not coded.any():
        return coded
    others = values[~coded & ~np.isnan(values)]
    return coded & ((values < 2 * others.min(initial=0)) | (values > 2 * others.max(initial=0)))


def index_codes(values: np.ndarray) -> np.ndarray:
    """True where a value such as -99.9 stands far apart from all the others.

    A true outlier, as in an index of eruptions, is seldom written in nines or quite so far out.
    """
    found, known = np.zeros(len(values), bool), values[np.isfinite(values)]
    if len(set(known)) < 2:
        return found
    for extreme in (known.min(), known.max()):
        others = known[known != extreme]
        distance = np.abs(others - extreme).min()
        digits = set(f"{abs(extreme):.6g}".replace(".", "").rstrip("0"))
        if abs(extreme) >= 9 and digits == {"9"}:
            found |= (values == extreme) & (distance > NINES_DISTANCE * others.std())
        elif len(set(others)) > 12:  # with fewer, it may mark an event
            found |= (values == extreme) & (distance > CODE_DISTANCE * others.std())
    return found


def require_no_code(subject: str, values: np.ndarray, months: np.ndarray) -> None:
    if (coded := index_codes(values)).any():
        raise InputError(
            f"{subject} holds {values[coded][0]:g} in {month_label(months[coded][0])}, which looks "
            "like a code for a missing value. Put the true value there, or cut that month off."
        )
