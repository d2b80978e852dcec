"""One field, month by month, from its pieces in one or more files."""

import math
import warnings
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from stdm.data import codes
from stdm.data.layout import on_same_grid, place_coords, place_dims, synthetic_flag
from stdm.data.months import first_days, month_label
from stdm.data.readers.inputs import Contents, Input
from stdm.data.readers.netcdf.levels import Selection, select
from stdm.data.readers.netcdf.variables import invalid, precision
from stdm.data.readers.times import is_monthly, time_steps
from stdm.errors import InputError, as_typed, listed, refusing_bad_input

MAX_VALUES = 500_000_000
# A month with this many different time steps is to be averaged, not a month stored twice.
SUB_MONTHLY_STEPS = 3
_READ_AT_ONCE = 5_000_000
_HUGE = "beyond 1e15 were taken for fill values"
_INVALID = "outside the valid range, or never written, are treated as missing"
_CODED = "of {:g}, far from all others, were taken for an undeclared fill value"
_NAMED = "of {:g}, a code that was named, are treated as missing"
_BLENDED = "of {:g}, or beside it, were taken for a code that regridding has blended with the data"


@dataclass(frozen=True)
class Piece:
    """What one input holds of a field, as far as can be told without reading its values."""

    item: Input
    selection: Selection
    months: np.ndarray
    days: np.ndarray
    grid: xr.Dataset
    attrs: dict[str, Any]
    dtype: np.dtype

    @classmethod
    def of(cls, item: Input, contents: Contents, selection: Selection) -> "Piece":
        dataset, field = contents.dataset, select(contents.dataset, selection)
        if problem := field.attrs.get("unreadable"):
            raise InputError(f"{problem} Or choose other columns with variables.")
        if field.dtype.kind not in "fiu":
            raise InputError(f"{selection.variable!r} in {item.label} does not hold numbers.")
        attrs = {name: field.attrs[name] for name in ("long_name", "units") if name in field.attrs}
        if step := precision(dataset[selection.variable]):
            attrs["precision"] = step
        if place_dims(field) == ("lat",):
            attrs["cell_methods"] = "longitude: mean"
        wanted = field.coords if "station" in field.dims else field.dims
        grid = xr.Dataset(coords={n: c for n, c in place_coords(field).items() if n in wanted})
        steps = time_steps(dataset, item.label)
        dtype = np.result_type(field.dtype, np.float32)
        return cls(item, selection, *steps, grid, attrs | synthetic_flag(dataset), dtype)

    @property
    def sizes(self) -> dict[str, int]:
        return {dim: self.grid.sizes[dim] for dim in place_dims(self.grid)}

    def maps(
        self, wanted: np.ndarray, mask: "Mask | None" = None
    ) -> Iterator[tuple[int, float, np.ndarray]]:
        """Month, day and values of each step in the `wanted` months, a few at a time."""
        steps = np.flatnonzero(np.isin(self.months, wanted))
        at_once = max(1, _READ_AT_ONCE // math.prod(self.sizes.values()))
        if len(steps) == 0:
            return
        with self.item.contents() as contents:
            field = select(contents.dataset, self.selection)
            for start in range(0, len(steps), at_once):
                some = steps[start : start + at_once]
                with refusing_bad_input(f"{self.item.label} is damaged ({{}}). Copy it again."):
                    block = field.isel(time=some).compute()
                block = block.transpose(..., "time", *self.sizes)
                values = block.values.astype(self.dtype)
                if mask is not None:
                    mask.apply(values, contents.dataset[self.selection.variable])
                if "expver" in block.dims:  # ERA5's final and early streams complete each other
                    values = block.copy(data=values).mean("expver").values
                yield from zip(self.months[some], self.days[some], values, strict=True)


class Mask:
    """Sets the values that are not data to NaN, and keeps count. A code, once seen, stays one.

    It guesses at codes unless some are `named`, or none.
    """

    def __init__(self, named: list[float] | None = None) -> None:
        self.named = named
        self.codes: set[float] = set()
        self._counts: Counter[str] = Counter()

    def apply(self, values: np.ndarray, variable: xr.DataArray | None = None) -> None:
        named = self.named or []
        if variable is not None:
            named = named + variable.attrs.get("remarked_codes", [])
            suspects = self._may_be_blended(values, variable, named)
            for code in suspects if "lon" in variable.dims else ():
                self._remove(values, codes.blended(values, code), _BLENDED.format(code))
        for code in named:
            self._remove(values, codes.is_code(values, code), _NAMED.format(code))
        if self.named is None:
            huge = np.isfinite(values) & (np.abs(values) > codes.HUGE)
            if len(np.unique(values[huge])) <= codes.MAX_CODES:  # many are data, such as joules
                self._remove(values, huge, _HUGE)
        if variable is not None:
            self._remove(values, invalid(values, variable), _INVALID)
        if self.named is None:
            self.codes.update(codes.undeclared_codes(values))
        for code in sorted(self.codes):
            self._remove(values, values == code, _CODED.format(code))

    def _may_be_blended(
        self, values: np.ndarray, variable: xr.DataArray, named: list[float]
    ) -> set[float]:
        """The known codes, and extremes that look like one, if any value lies towards them."""
        known = values[np.isfinite(values)]
        if self.named == [] or not known.size:
            return set()
        lowest, highest = float(known.min()), float(known.max())
        suspects = set(named)
        if self.named is None:
            for end in (lowest, highest):
                is_odd = codes.is_written_as_code(end) or not -100 < end < codes.HUGE
                if is_odd and np.isclose(known, end, rtol=1e-6, atol=0).sum() > len(values):
                    suspects.add(end)
            declared = [variable.encoding.get(name) for name in ("_FillValue", "missing_value")]
            suspects |= {float(np.ravel(code)[0]) for code in declared if code is not None}
        reach = (highest - lowest) / codes.BLEND_DEPTH
        return {code for code in suspects if code and lowest - reach < code < highest + reach}

    def apply_throughout(self, values: np.ndarray) -> None:
        """A few months at a time, for memory, and again if that brings a new code to light."""
        known = set(self.codes)
        for months in np.array_split(values, math.ceil(values.size / _READ_AT_ONCE)):
            self.apply(months)
        if self.codes != known:
            self.apply_throughout(values)

    def _remove(self, values: np.ndarray, chosen: np.ndarray, reason: str) -> None:
        self._counts[reason] += int((chosen & ~np.isnan(values)).sum())
        values[chosen] = np.nan

    @property
    def notes(self) -> list[str]:
        return [f"{count} values {reason}" for reason, count in self._counts.items() if count]

    @property
    def has_guessed(self) -> bool:
        return self.named is None and any("were taken for" in note for note in self.notes)


def assemble(
    name: str,
    pieces: list[Piece],
    months: np.ndarray,
    after_piece: Callable[[], object],
    missing: list[float] | None = None,
    min_valid: float = 0.5,
) -> xr.DataArray:
    """The field over `months`. Days are averaged, and a month that no piece has is missing."""
    first = pieces[0]
    shape = (len(months), *first.sizes.values())
    _require_alike(name, pieces, shape)
    stamps = np.unique(
        np.concatenate([np.column_stack([p.months, p.days]) for p in pieces]), axis=0
    )
    steps_by_month = np.unique(stamps[:, 0], return_counts=True)[1]
    by_hour = _is_by_hour(pieces, stamps)
    sub_monthly = by_hour or steps_by_month.max() >= SUB_MONTHLY_STEPS

    values = np.full(shape, 0.0 if sub_monthly else np.nan, float if sub_monthly else first.dtype)
    counts = np.zeros(shape if sub_monthly else 0, np.uint16)
    read: dict[tuple[int, float], tuple[Piece, int, int]] = {}
    mask, doubled = Mask(missing), []
    for piece in pieces:
        for month, day, step in piece.maps(months, mask):
            where = f"{name!r} in {piece.item.label}, {month_label(month)}"
            index = month - months[0]
            if np.isinf(step).any():
                raise InputError(
                    f"{where}, holds infinite values. Set them to NaN if they are missing."
                )
            if np.isnan(step).all():  # an empty step conflicts with nothing
                continue
            key = month, day if sub_monthly else 0
            checksum = zlib.crc32(np.nan_to_num(step).tobytes())
            if key in read and read[key][0] is piece and read[key][2] != int(day):
                both = np.ma.masked_invalid([values[index], step])  # two stamps in one month
                values[index] = both.mean(axis=0).filled(np.nan)
                doubled.append(month)
            elif key in read:
                is_close = not sub_monthly and np.allclose(values[index], step, 1e-6, 0, True)
                if checksum != read[key][1] and not is_close:
                    raise InputError(
                        f"{where}, is a duplicate of that month in {read[key][0].item.label}, with "
                        "conflicting values. Remove one of them."
                    )
            elif sub_monthly:
                values[index] += np.nan_to_num(step)
                counts[index] += ~np.isnan(step)
            else:
                values[index] = step
            read[key] = piece, checksum, int(day)
        after_piece()

    if not sub_monthly and len(pieces) > 1:  # a code may have stood out only in a later file
        mask.apply_throughout(values)
    notes = mask.notes
    if sub_monthly:
        if by_hour:
            expected = np.full(len(months), counts.max())
        else:
            expected = _expected_steps(pieces, stamps, months)
        expected = expected.reshape(-1, *[1] * len(first.sizes)).clip(min=1)
        needed = min_valid * expected if min_valid else 1
        dropped = int(((counts > 0) & (counts < needed)).sum())
        values /= np.where(counts >= np.maximum(needed, 1), counts, np.nan)
        notes.append("time steps were averaged to months")
        if dropped:
            notes.append(
                f"{dropped} monthly means have under {min_valid:.0%} of their steps, and are "
                f"treated as missing (a lower {as_typed('min_valid', '--min-valid')} keeps them)"
            )
    if doubled:
        notes.append(f"two stamps in a month were averaged ({_some(doubled)})")
    if absent := sorted(set(months) - set(stamps[:, 0])):
        notes.append(f"{len(absent)} absent months are treated as missing ({_some(absent)})")
    if notes:
        advice = f" {codes.guess_advice()}" if mask.has_guessed else ""
        warnings.warn(f"In {name!r}, {'; '.join(notes)}.{advice}", stacklevel=4)
    attrs = dict(first.attrs)
    if steps := [piece.attrs["precision"] for piece in pieces if "precision" in piece.attrs]:
        attrs["precision"] = max(steps) / (np.sqrt(counts.max().clip(min=1)) if sub_monthly else 1)
    coords = {"time": first_days(months), **first.grid.coords}
    return xr.DataArray(values, coords, ("time", *first.sizes), attrs=attrs)


def _some(months: list[int]) -> str:
    return ", ".join(map(month_label, months[:5])) + (", ..." if len(months) > 5 else "")


def _is_by_hour(pieces: list[Piece], stamps: np.ndarray) -> bool:
    """Monthly means for each hour of the day, which are all stamped on one day."""
    n_months = len(set(stamps[:, 0]))
    on_one_day = len(np.unique(np.floor(stamps), axis=0)) == n_months
    repeats = any(
        len(set(piece.months)) < len(set(piece.months + piece.days / 40)) for piece in pieces
    )
    return on_one_day and len(stamps) >= (2 if repeats else SUB_MONTHLY_STEPS) * n_months


def _expected_steps(pieces: list[Piece], stamps: np.ndarray, months: np.ndarray) -> np.ndarray:
    """The steps that each month would have if whole, going by the spacing of those it has."""
    monthly = {m for p in pieces if is_monthly(p.months) for m in p.months}
    expected = np.full(len(months), np.inf)
    for index, month in enumerate(months):
        days = stamps[stamps[:, 0] == month, 1]
        if len(days) > 1:
            expected[index] = 28 / np.median(np.diff(days))
        elif month in monthly:
            expected[index] = 1
    return expected


def _require_alike(name: str, pieces: list[Piece], shape: tuple[int, ...]) -> None:
    first = pieces[0]
    if np.prod(shape) > MAX_VALUES:
        raise InputError(
            f"{name!r} has {' x '.join(map(str, shape))} values, and the limit is {MAX_VALUES:,}. "
            "Give fewer years, or coarsen the grid first."
        )
    for piece in pieces:
        if not on_same_grid(piece.grid, first.grid):
            raise InputError(
                f"{name!r} is on one grid in {first.item.label} and on another in "
                f"{piece.item.label}. Open them separately, and apply stdm.regrid to each."
            )
    require_one_unit(name, pieces)


def require_one_unit(name: str, pieces: list[Piece]) -> None:
    if len(units := {str(piece.attrs["units"]) for piece in pieces if "units" in piece.attrs}) > 1:
        raise InputError(
            f"{name!r} comes in different units ({listed(sorted(units))}). Convert them."
        )
