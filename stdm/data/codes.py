"""Codes for missing values that a file forgot to declare, such as -999 or 0 kelvin.

There is one rule, for fields and indices alike: a code is an extreme value, with a gap between it
and all the other values. A smaller gap is enough if the value is written as codes usually are, or
is often repeated. docs/data.md has a table of the gaps.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.ndimage import maximum_filter

from stdm.data.months import month_label
from stdm.errors import InputError, as_typed, numbers, warn

Missing = float | Sequence[float] | Mapping[str, float | Sequence[float] | None] | None

MAX_CODES = 5  # the most codes that are looked for at either end of the sorted values
# The gap beside a suspect value is measured in "tails". A tail is the distance that the sorted data
# cover in the TAIL_VALUES steps after that gap, from one distinct value to the next.
TAIL_VALUES = 10
GAP_IN_TAILS = 20  # the gap that marks a code, in tails
FREQUENT_COUNT = 20  # a value that occurs this many times is frequent
FREQUENT_GAP_IN_TAILS = 2  # the gap that marks a frequent value as a code, in tails
NINES_GAP_IN_SDS = 3  # the gap that marks a value such as -999 as a code, in sds of the data
SHORT_RECORD = 5000  # up to this many values may hold one true spike, such as an eruption
MAX_SPIKE_SDS = 200  # the widest gap that such a spike may have, in sds or tails, whichever is more
FILL_MAGNITUDE = 9.9e14  # a larger value is probably a fill value, such as 1e15 or 1e20
BLEND_DEPTH = 0.05  # a blended value lies over this share of the way from the median to the code
MIN_BLENDED_SHARE = 0.1  # blending is found only if over this share of a code's neighbours show it


def missing_argument(codes: str = "") -> str:
    """The argument that declares `codes` (or, if empty, no codes), as the user would type it."""
    return as_typed(f"missing=[{codes}]", f"--missing {codes or 'with no code'}")


def guess_advice() -> str:
    """The sentence that tells the user how to overrule a guessed code."""
    none, some = missing_argument(), missing_argument("...")
    return f"That is a guess: {none} keeps every value, and {some} names the codes."


def codes_of(missing: Any, *names: str) -> list[float] | None:
    """Check the user's `missing`, and return its codes for the field that has one of these `names`.

    None means that codes are to be guessed.
    """
    if isinstance(missing, Mapping):
        by_name = {name: codes_of(codes) for name, codes in missing.items()}
        return next((by_name[name] for name in names if name in by_name), None)
    if isinstance(missing, bool):
        raise InputError("missing is a list of codes. To guess none, write missing=[].")
    return None if missing is None else np.ravel(numbers("missing", missing)).tolist()


def is_code(values: np.ndarray, code: float) -> np.ndarray:
    """True where `values` equal `code`, allowing for rounding to single precision (as of -99.9)."""
    return np.abs(values - np.float64(code)) <= 2e-7 * abs(code)


def is_written_as_code(value: float) -> bool:
    """Whether `value` is all nines, such as -99.9, or is the limit of a 16-bit integer."""
    digits = f"{abs(value):.5e}".partition("e")[0].replace(".", "").rstrip("0")
    in_nines = re.fullmatch("9+" if value < 0 else "99+", digits) and abs(value) >= 9
    return bool(in_nines) or abs(value) in (32767, 32768)


def undeclared_codes(values: np.ndarray) -> list[float]:
    """The lowest and highest of `values` that stand far enough apart to be taken for codes.

    Real extremes thin out gradually, and a real limit, such as no rain, has values close beside it.
    """
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    distinct = distinct.astype(float)
    if len(distinct) <= MAX_CODES and all(map(is_written_as_code, distinct)):
        return distinct.tolist()
    return _codes_at_one_end(distinct, counts) + _codes_at_one_end(distinct[::-1], counts[::-1])


def frequent_nines(values: np.ndarray) -> list[float]:
    """Values written like codes, such as 999.9, that are far more frequent than those beside them.

    They may lie among real values, where `undeclared_codes` cannot see them.
    """
    sample = values.ravel()[:: values.size // 50_000 + 1]
    distinct, counts = np.unique(sample[np.isfinite(sample)], return_counts=True)
    beside = np.maximum(np.roll(counts, 1), np.roll(counts, -1))
    return list(filter(is_written_as_code, distinct[counts > 5 * beside + 5].tolist()))


def _codes_at_one_end(distinct: np.ndarray, counts: np.ndarray) -> list[float]:
    """The codes among the first few `distinct` values, which are sorted in either direction.

    `counts` says how often each occurs. The largest set of codes with a wide enough gap is chosen.
    """
    has_tails = len(distinct) >= 2 * (TAIL_VALUES + MAX_CODES)  # enough values to measure them
    # The bulk is the values that count as data, whichever of the outer ones prove to be codes.
    bulk: Any = slice(MAX_CODES, -MAX_CODES)
    if not has_tails:
        bulk = [not is_written_as_code(value) for value in distinct]
    sd = _weighted_sd(distinct[bulk], counts[bulk])
    for n_codes in range(min(MAX_CODES, len(distinct) - 1), 0, -1):
        suspect, rest = distinct[n_codes - 1], distinct[n_codes:]
        tail = np.ptp(rest[: TAIL_VALUES + 1]) if has_tails else 0
        is_repeated = counts[n_codes - 1] >= 2 * np.median(counts[n_codes : n_codes + TAIL_VALUES])
        # The less the suspect looks like a code, the wider the gap that it needs.
        if all(map(is_written_as_code, distinct[:n_codes])):
            is_only_negative = suspect < 0 <= rest.min()
            min_gap = 0 if is_only_negative else max(NINES_GAP_IN_SDS * sd, tail, abs(suspect) / 3)
        elif has_tails and is_repeated and suspect != 0:  # a zero may be a true absence
            factor = GAP_IN_TAILS if counts[n_codes - 1] < FREQUENT_COUNT else FREQUENT_GAP_IN_TAILS
            min_gap = max(factor * tail, sd)
        elif has_tails and (is_repeated or counts.sum() > SHORT_RECORD):
            min_gap = max(GAP_IN_TAILS * tail, np.ptp(distinct[bulk]))
        elif n_codes == 1 and len(rest) > 12:  # with fewer values, it may be an event's indicator
            min_gap = MAX_SPIKE_SDS * max(_weighted_sd(rest, counts[1:]), tail)
        else:
            continue
        if abs(suspect - rest[0]) > min_gap:
            return distinct[:n_codes].tolist()
    return []


def _weighted_sd(values: np.ndarray, counts: np.ndarray) -> float:
    """The standard deviation of a sample in which each of `values` occurs `counts` times."""
    deviations = values - np.average(values, weights=counts)
    return float(np.sqrt(np.average(deviations**2, weights=counts)))


def blended(maps: np.ndarray, code: float) -> np.ndarray:
    """True where regridding has mixed `code` into maps (..., lat, lon), or nowhere if it has not.

    Blends of the code with real values fill the gap that `undeclared_codes` looks for. They are
    found instead as neighbours of the code that lie far towards it. A slight blend cannot be told
    from data, so once blending is found, the result marks the code and all of its neighbours.
    """
    maps = maps.astype(float)
    coded = np.isclose(maps, code, rtol=1e-4, atol=0)
    valid = ~coded & np.isfinite(maps)
    near_gap = maximum_filter(~valid, size=3, mode=("nearest", "wrap"), axes=(-2, -1))
    neighbours, interior = valid & near_gap, valid & ~near_gap
    if neighbours.any() and interior.any():
        low, median, high = np.quantile(maps[interior], [0.1, 0.5, 0.9])
        shift = (maps - median) * np.sign(code - median)  # positive towards the code
        is_far = shift > 3 * (high - low)
        is_blend = is_far & (shift > BLEND_DEPTH * abs(code - median))
        # Blends take many values. Only a few would be further codes, unless this code is so large
        # that rounding hides the data's part in a blend.
        is_varied = len(np.unique(maps[is_blend])) > MAX_CODES or abs(code) > FILL_MAGNITUDE
        threshold = MIN_BLENDED_SHARE + 2 * is_blend[interior].mean()
        if is_varied and is_blend[neighbours].mean() > threshold:
            return coded | neighbours | is_far  # is_far adds islands that hold only blends
    return np.zeros(maps.shape, bool)


def warn_of_codes(name: str, values: np.ndarray) -> None:
    """Warn if a field seems to hold a code, as it may if `open_fields` did not read it."""
    if codes := undeclared_codes(values):
        warn(
            f"{name!r} holds {codes[0]:g}, far from its other values, and it is used as data. If "
            "it is a code for a missing value, pass the fields through stdm.open_fields first, "
            f"with {missing_argument(f'{codes[0]:g}')}."
        )


def fill_codes(values: np.ndarray) -> np.ndarray:
    """True where `values` hold an undeclared code. Users' programs may import this name."""
    return np.isin(values, undeclared_codes(values))


def require_no_code(
    subject: str, values: np.ndarray, months: np.ndarray, codes: list[float] | None = None
) -> None:
    """Refuse an index whose `values` in `months` hold one of `codes`, which are guessed if None.

    `subject` names the index in the message.
    """
    if (coded := fill_codes(values) if codes is None else np.isin(values, codes)).any():
        raise InputError(
            f"{subject} holds {values[coded][0]:g} in {month_label(months[coded][0])}, which looks "
            "like a code for a missing value. Put the true value there, or cut that month off, or "
            "name other variables. If it is real, read it with stdm.open_indices(..., missing=[])."
        )
