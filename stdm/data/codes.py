"""Codes for missing values that a file forgot to declare, such as -999 or 0 kelvin.

There is one rule, for fields and indices alike: a code stands apart from all the other values. How
far it must stand depends on what else speaks against it: how it is written, and how often it comes.
"""

import re
import warnings
from typing import Any

import numpy as np
from scipy.ndimage import maximum_filter

from stdm.data.months import month_label
from stdm.errors import InputError, as_typed, numbers

MAX_CODES = 5  # at either end
TAIL_VALUES = 10  # the outermost of the other values, whose spread is the tail
# A code lies this many tails away; or, if it comes this often, only this many.
ISOLATION, MANY, ISOLATION_OF_MANY = 20, 20, 2
NINES_SDS = 3  # for one that is written as codes are
# Fewer values than this may hold one true spike, such as an eruption, up to this many sds out.
SHORT_RECORD, SPIKE_SDS = 5000, 200
HUGE = 9.9e14
# A blend has gone this share of the way to its code. So many of a code's neighbours show one.
BLEND_DEPTH, BLENDED_SHARE = 0.05, 0.1


def missing_argument(codes: str = "") -> str:
    """How the user names these codes, or no code at all."""
    return as_typed(f"missing=[{codes}]", f"--missing {codes or 'with no code'}")


def guess_advice() -> str:
    none, some = missing_argument(), missing_argument("...")
    return f"That is a guess: {none} keeps every value, and {some} names the codes."


def named_codes(missing: Any) -> list[float] | None:
    """The user's `missing`: None asks for a guess."""
    if missing is None:
        return None
    codes = np.ravel(numbers("missing", missing))
    if isinstance(missing, bool):
        raise InputError("missing is a list of codes. To guess none, write missing=[].")
    return codes.tolist()


def is_code(values: np.ndarray, code: float) -> np.ndarray:
    """-99.9 is not the same number in single and in double precision."""
    return np.abs(values - np.float64(code)) <= 2e-7 * abs(code)


def is_written_as_code(value: float) -> bool:
    """In nines, or as the limit of a short integer."""
    digits = f"{abs(value):.5e}".partition("e")[0].replace(".", "").rstrip("0")
    in_nines = re.fullmatch("9+" if value < 0 else "99+", digits) and abs(value) >= 9
    return bool(in_nines) or abs(value) in (32767, 32768)


def undeclared_codes(values: np.ndarray) -> list[float]:
    """Real extremes thin out gradually, and a real limit such as no rain has values beside it."""
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    distinct = distinct.astype(float)
    if len(distinct) <= MAX_CODES and all(map(is_written_as_code, distinct)):
        return distinct.tolist()
    return [*_at_one_end(distinct, counts), *_at_one_end(distinct[::-1], counts[::-1])]


def _at_one_end(distinct: np.ndarray, counts: np.ndarray) -> list[float]:
    is_rich = len(distinct) >= 2 * (TAIL_VALUES + MAX_CODES)
    # The data, whichever of the outer values turn out to be codes.
    body: Any = slice(MAX_CODES, -MAX_CODES)
    if not is_rich:
        body = [not is_written_as_code(value) for value in distinct]
    sd = _sd(distinct[body], counts[body])
    for count in range(min(MAX_CODES, len(distinct) - 1), 0, -1):
        suspect, rest = distinct[count - 1], distinct[count:]
        tail = np.ptp(rest[: TAIL_VALUES + 1]) if is_rich else 0
        is_repeated = counts[count - 1] >= 2 * np.median(counts[count : count + TAIL_VALUES])
        if all(map(is_written_as_code, distinct[:count])):
            is_only_negative = suspect < 0 <= rest.min()
            least = 0 if is_only_negative else max(NINES_SDS * sd, tail, abs(suspect) / 3)
        elif is_rich and is_repeated and suspect != 0:  # a zero may be a true absence
            least = max((ISOLATION if counts[count - 1] < MANY else ISOLATION_OF_MANY) * tail, sd)
        elif is_rich and (is_repeated or counts.sum() > SHORT_RECORD):
            least = max(ISOLATION * tail, np.ptp(distinct[body]))
        elif count == 1 and len(rest) > 12:  # with fewer, it may mark an event
            least = SPIKE_SDS * _sd(rest, counts[1:])
        else:
            continue
        if abs(suspect - rest[0]) > least:
            return distinct[:count].tolist()
    return []


def _sd(values: np.ndarray, counts: np.ndarray) -> float:
    deviations = values - np.average(values, weights=counts)
    return float(np.sqrt(np.average(deviations**2, weights=counts)))


def blended(maps: np.ndarray, code: float) -> np.ndarray:
    """True where regridding has mixed `code` into maps (..., lat, lon), or nowhere if it has not.

    Blends fill the gap by which a code is known. They show as neighbours of the code that lie far
    towards it. A slight blend cannot be told from data, so then every neighbour counts.
    """
    maps = maps.astype(float)
    coded = np.isclose(maps, code, rtol=1e-4, atol=0)
    known = ~coded & np.isfinite(maps)
    near = maximum_filter(~known, size=3, mode=("nearest", "wrap"), axes=(-2, -1))
    fringe, clear = known & near, known & ~near
    if fringe.any() and clear.any():
        low, middle, high = np.quantile(maps[clear], [0.1, 0.5, 0.9])
        towards = (maps - middle) * np.sign(code - middle)
        is_far = towards > 3 * (high - low)
        is_deep = is_far & (towards > BLEND_DEPTH * abs(code - middle))
        # A few values are further codes, unless this one is so large that rounding hides the data.
        is_varied = len(np.unique(maps[is_deep])) > MAX_CODES or abs(code) > HUGE
        if is_varied and is_deep[fringe].mean() > BLENDED_SHARE + 2 * is_deep[clear].mean():
            return coded | fringe | is_far  # the last, for islands
    return np.zeros(maps.shape, bool)


def warn_of_codes(name: str, values: np.ndarray) -> None:
    """For fields that may not have come through `open_fields`, which masks them."""
    if found := undeclared_codes(values):
        warnings.warn(
            f"{name!r} holds {found[0]:g}, far from its other values, and it is used as data. If "
            "it is a code for a missing value, pass the fields through stdm.open_fields first, "
            f"with {missing_argument(f'{found[0]:g}')}.",
            stacklevel=3,
        )


def index_codes(values: np.ndarray) -> np.ndarray:
    """True where `values` hold an undeclared code."""
    return np.isin(values, undeclared_codes(values))


fill_codes = index_codes  # a released name


def require_no_code(
    subject: str, values: np.ndarray, months: np.ndarray, codes: list[float] | None = None
) -> None:
    if (coded := index_codes(values) if codes is None else np.isin(values, codes)).any():
        raise InputError(
            f"{subject} holds {values[coded][0]:g} in {month_label(months[coded][0])}, which looks "
            "like a code for a missing value. Put the true value there, or cut that month off, or "
            "name other variables. If it is real, read it with stdm.open_indices(..., missing=[])."
        )
