"""Reading one field's values from one or more files, into an array with a row for each month.

On the way, values that are not data become NaN, daily or hourly steps are averaged to months, and a
month that is stored twice is checked for agreement. One warning reports all that was done.

In shapes, "place" stands for (lat, lon), (lat) or (station). `stamps` is an array (n, 2) that holds
the month and the day of each distinct time step, in order.
"""

import math
import re
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from stdm.data import codes
from stdm.data.layout import LABELS, on_same_grid, site_coords, site_dims, synthetic_flag
from stdm.data.months import first_days, month_label
from stdm.data.readers.inputs import Contents, Input
from stdm.data.readers.netcdf.levels import Selection, select
from stdm.data.readers.netcdf.variables import invalid, is_direction, precision
from stdm.data.readers.times import is_monthly, steps_per_month, time_steps
from stdm.errors import InputError, as_typed, listed, refusing_bad_input, warn

MAX_VALUES = 500_000_000  # in one field: months times sites
# If any month has this many different time steps, the data are finer than monthly, and are
# averaged. With fewer, the month may just be stored twice.
SUB_MONTHLY_STEPS = 3
_BLOCK_VALUES = 5_000_000  # the number of values handled at once, which bounds the memory used

# The reasons for masking values. In the warning, each follows words such as "12 values".
_HUGE = "beyond 1e15 were taken for fill values"
_INVALID = "outside the valid range, or never written, are treated as missing"
_GUESSED = "of {:g}, far from all others, were taken for an undeclared fill value"
_NAMED = "of {:g}, a code that was named, are treated as missing"
_BLENDED = "of {:g}, or beside it, were taken for a code that regridding has blended with the data"


class Masker:
    """Sets a field's values that are not data to NaN, block by block, and counts them by reason.

    `user_codes` is the user's `missing`. If it is None the codes are guessed, and a code guessed in
    one block is masked in every later block too.
    """

    def __init__(self, user_codes: list[float] | None) -> None:
        self.user_codes = user_codes
        self.guessed_codes: set[float] = set()
        self.suspects: set[float] = set()  # values that may be codes, but are not masked
        self.has_guessed = False  # whether any value was masked on a guess
        self._counts: Counter[str] = Counter()

    def apply(self, values: np.ndarray, variable: xr.DataArray | None = None) -> None:
        """Mask `values` (time, place) in place, using the attributes of their `variable` if any."""
        named, is_guessing = self.user_codes or [], self.user_codes is None
        if variable is not None:
            named = named + variable.attrs.get("codes_in_comments", [])
            suspects = self._possibly_blended_codes(values, variable, named)
            for code in suspects if "lon" in variable.dims else ():
                self._mask(values, codes.blended(values, code), _BLENDED.format(code), is_guessing)
        for code in named:
            self._mask(values, codes.is_code(values, code), _NAMED.format(code))
        if is_guessing:
            huge = np.isfinite(values) & (np.abs(values) > codes.FILL_MAGNITUDE)
            # Many different huge values are real data, such as energies in joules.
            if len(np.unique(values[huge])) <= codes.MAX_CODES:
                self._mask(values, huge, _HUGE, is_guess=True)
        if variable is not None:
            self._mask(values, invalid(values, variable), _INVALID)
        if is_guessing:
            self.guessed_codes.update(codes.undeclared_codes(values))
        for code in sorted(self.guessed_codes):
            self._mask(values, values == code, _GUESSED.format(code), is_guess=True)
        self.suspects.update(codes.frequent_nines(values) if is_guessing else ())

    def apply_in_blocks(self, values: np.ndarray) -> None:
        """Mask a whole field a few months at a time, repeating until no new code is guessed."""
        earlier_codes = set(self.guessed_codes)
        for block in np.array_split(values, math.ceil(values.size / _BLOCK_VALUES)):
            self.apply(block)
        if self.guessed_codes != earlier_codes:
            self.apply_in_blocks(values)

    def _possibly_blended_codes(
        self, values: np.ndarray, variable: xr.DataArray, named: list[float]
    ) -> set[float]:
        """The codes that an earlier regridding may have averaged into neighbouring cells.

        The candidates are the `named` codes and, when guessing, the declared fill values and any
        frequent extreme that looks like a code. Zero, and codes too far from the data for any value
        to be a blend, are ruled out.
        """
        finite = values[np.isfinite(values)]
        if self.user_codes == [] or not finite.size:
            return set()
        lowest, highest = float(finite.min()), float(finite.max())
        suspects = set(named)
        if self.user_codes is None:
            for extreme in (lowest, highest):
                is_far = not -100 < extreme < codes.FILL_MAGNITUDE
                is_odd = is_far or codes.is_written_as_code(extreme)
                if is_odd and np.isclose(finite, extreme, rtol=1e-6, atol=0).sum() > len(values):
                    suspects.add(extreme)
            declared = [variable.encoding.get(name) for name in ("_FillValue", "missing_value")]
            suspects |= {float(np.ravel(code)[0]) for code in declared if code is not None}
        margin = (highest - lowest) / codes.BLEND_DEPTH
        return {code for code in suspects if code and lowest - margin < code < highest + margin}

    def _mask(self, values: np.ndarray, where: Any, reason: str, is_guess: bool = False) -> None:
        count = int((where & ~np.isnan(values)).sum())
        self._counts[reason] += count
        self.has_guessed |= is_guess and count > 0
        values[where] = np.nan

    @property
    def notes(self) -> list[str]:
        """A phrase for the warning about each reason for which values were masked."""
        notes = [f"{count} values {reason}" for reason, count in self._counts.items() if count]
        return notes + [
            f"{code:g} is far more frequent than the values beside it, and is used as data (if it "
            f"is a code, pass {codes.missing_argument(f'{code:g}')})"
            for code in sorted(self.suspects - self.guessed_codes)
        ]


@dataclass(frozen=True)
class Piece:
    """What one input holds of one field, as far as can be told without reading its values."""

    input: Input
    selection: Selection
    months: np.ndarray  # the month of each time step
    days: np.ndarray  # each step's day of the month, with the time of day as a fraction
    grid: xr.Dataset  # only coordinates: those of the cells, latitudes or stations
    attrs: dict[str, Any]  # the attributes that the result will carry
    dtype: np.dtype  # a floating type that can hold the values
    is_direction: bool  # whether the values are angles

    @classmethod
    def of(cls, item: Input, contents: Contents, selection: Selection, guess: bool) -> "Piece":
        """Describe the selected variable of an open input. `guess` says if codes are guessed."""
        dataset, field = contents.dataset, select(contents.dataset, selection)
        if problem := field.attrs.get("unreadable") or guess and field.attrs.get("undeclared_code"):
            raise InputError(f"{problem} Or choose other columns with variables.")
        if field.dtype.kind not in "fiu":
            raise InputError(f"{selection.variable!r} in {item.label} does not hold numbers.")
        attrs = {name: field.attrs[name] for name in LABELS if name in field.attrs}
        if resolution := precision(dataset[selection.variable]):
            attrs["precision"] = resolution
        if site_dims(field) == ("lat",):
            others = re.sub(r" ?\blon(gitude)?: *mean", "", str(attrs.get("cell_methods", "")))
            attrs["cell_methods"] = f"{others} longitude: mean".strip()
        names = field.coords if "station" in field.dims else field.dims
        grid = xr.Dataset(coords={n: c for n, c in site_coords(field).items() if n in names})
        months, days = time_steps(dataset, item.label)
        dtype = np.result_type(field.dtype, np.float32)
        attrs |= synthetic_flag(dataset)
        return cls(item, selection, months, days, grid, attrs, dtype, is_direction(field))

    @property
    def sizes(self) -> dict[str, int]:
        """The length of each dimension other than time."""
        return {dim: self.grid.sizes[dim] for dim in site_dims(self.grid)}

    def read(self, months: np.ndarray, masker: Masker) -> Iterator[tuple[int, float, np.ndarray]]:
        """Yield the month, day and masked values (place) of each time step that is in `months`."""
        steps = np.flatnonzero(np.isin(self.months, months))
        block_length = max(1, _BLOCK_VALUES // math.prod(self.sizes.values()))
        if len(steps) == 0:
            return
        with self.input.contents() as contents:
            field = select(contents.dataset, self.selection)
            for start in range(0, len(steps), block_length):
                chosen = steps[start : start + block_length]
                with refusing_bad_input(f"{self.input.label} is damaged ({{}}). Copy it again."):
                    block = field.isel(time=chosen).compute()
                block = block.transpose(..., "time", *self.sizes)
                values = block.values.astype(self.dtype)
                masker.apply(values, contents.dataset[self.selection.variable])
                if "expver" in block.dims:  # ERA5's final and early streams complete each other
                    values = block.copy(data=values).mean("expver").values
                yield from zip(self.months[chosen], self.days[chosen], values, strict=True)


def assemble(
    name: str,
    pieces: list[Piece],
    months: np.ndarray,
    on_piece: Callable[[], object],
    missing: codes.Missing,
    min_valid: float,
) -> xr.DataArray:
    """Read a field (time, place) over consecutive `months`, with NaN in any that no piece has.

    `on_piece` is called after each piece, to show progress. `missing` and `min_valid` are as in
    `open_fields`.
    """
    first = pieces[0]
    shape = (len(months), *first.sizes.values())
    _require_joinable(name, pieces, shape)
    stamps = np.concatenate([np.column_stack([piece.months, piece.days]) for piece in pieces])
    stamps = np.unique(stamps, axis=0)
    steps_by_month = np.unique(stamps[:, 0], return_counts=True)[1]
    by_hour = _are_means_by_hour(pieces, stamps)
    sub_monthly = by_hour or steps_by_month.max() >= SUB_MONTHLY_STEPS
    if sub_monthly and any(piece.is_direction for piece in pieces):
        raise InputError(
            f"{name!r} seems to hold angles, which cannot be averaged to months as plain numbers. "
            "Give eastward and northward components instead, or average it yourself."
        )

    # For sub-monthly data, `values` holds sums until it is divided by `counts` below.
    values = np.full(shape, 0.0 if sub_monthly else np.nan, float if sub_monthly else first.dtype)
    counts = np.zeros(shape if sub_monthly else 0, np.uint16)
    # {(month, day): (piece, checksum, whole day)} of the steps read so far, to detect duplicates.
    # For monthly data the key's day is 0, so that any two steps in one month collide.
    earlier: dict[tuple[int, float], tuple[Piece, int, int]] = {}
    masker, doubled_months = Masker(codes.codes_of(missing, name, first.selection.variable)), []
    observed = {}  # {(month, day): True for each station that has a value}
    for piece in pieces:
        for month, day, step in piece.read(months, masker):
            where = f"{name!r} in {piece.input.label}, {month_label(month)}"
            index = month - months[0]
            if np.isinf(step).any():
                raise InputError(f"{where}, holds infinite values. Set them to NaN if missing.")
            if np.isnan(step).all():  # an empty step conflicts with nothing
                continue
            key = month, day if sub_monthly else 0
            checksum = zlib.crc32(np.nan_to_num(step).tobytes())
            if key in earlier:
                other_piece, other_checksum, other_day = earlier[key]
                is_close = not sub_monthly and np.allclose(values[index], step, 1e-6, 0, True)
                if other_piece is piece and other_day != int(day):  # two dates in one month
                    both = np.ma.masked_invalid([values[index], step])
                    values[index] = both.mean(axis=0).filled(np.nan)
                    doubled_months.append(month)
                elif checksum != other_checksum and not is_close:
                    raise InputError(
                        f"{where}, is a duplicate of that month in {other_piece.input.label}, with "
                        "conflicting values. Remove one of them."
                    )
            elif sub_monthly:
                values[index] += np.nan_to_num(step)
                counts[index] += ~np.isnan(step)
                observed[key] = ~np.isnan(step) if "station" in first.sizes else True
            else:
                values[index] = step
            earlier[key] = piece, checksum, int(day)
        on_piece()

    if not sub_monthly and len(pieces) > 1:  # a code may have stood out only in a later file
        masker.apply_in_blocks(values)
    notes = masker.notes
    if sub_monthly:
        expected = counts.max() if by_hour else _expected_steps(pieces, stamps, months, observed)
        needed = min_valid * expected if min_valid else 1
        values /= np.where(counts >= np.maximum(needed, 1), counts, np.nan)
        notes.append("time steps were averaged to months")
        if n_dropped := int(((counts > 0) & (counts < needed)).sum()):
            notes.append(
                f"{n_dropped} monthly means have under {min_valid:.0%} of their steps, and are "
                f"treated as missing (a lower {as_typed('min_valid', '--min-valid')} keeps them)"
            )
    if doubled_months:
        notes.append(f"two stamps in a month were averaged ({_first_few(doubled_months)})")
    if absent := sorted(set(months) - set(stamps[:, 0])):
        notes.append(f"{len(absent)} absent months are treated as missing ({_first_few(absent)})")
    if notes:
        advice = f" {codes.guess_advice()}" if masker.has_guessed else ""
        warn(f"In {name!r}, {'; '.join(notes)}.{advice}")
    attrs = dict(first.attrs)
    if sub_monthly and "time: mean" not in (methods := str(attrs.get("cell_methods", ""))):
        attrs["cell_methods"] = f"{methods} time: mean".strip()
    if precisions := [piece.attrs["precision"] for piece in pieces if "precision" in piece.attrs]:
        # Averaging n steps shrinks their rounding errors by the square root of n.
        shrinkage = np.sqrt(counts.max().clip(min=1)) if sub_monthly else 1
        attrs["precision"] = max(precisions) / shrinkage
    coords = {"time": first_days(months), **first.grid.coords}
    return xr.DataArray(values, coords, ("time", *first.sizes), attrs=attrs)


def _first_few(months: list[int]) -> str:
    """Up to five of the months, written out for a message."""
    return ", ".join(map(month_label, months[:5])) + (", ..." if len(months) > 5 else "")


def _are_means_by_hour(pieces: list[Piece], stamps: np.ndarray) -> bool:
    """Whether the steps are monthly means for each hour of the day, all dated on one day a month.

    Two steps a month are enough to show this if one file has both. Otherwise they may be two files'
    copies of the month.
    """
    n_months = len(set(stamps[:, 0]))
    on_one_day = len(np.unique(np.floor(stamps), axis=0)) == n_months
    # A day over 40 is under 1, so the sum is a different number for each month and day.
    in_one_file = any(len({*p.months}) < len({*(p.months + p.days / 40)}) for p in pieces)
    return on_one_day and len(stamps) >= (2 if in_one_file else SUB_MONTHLY_STEPS) * n_months


def _expected_steps(
    pieces: list[Piece], stamps: np.ndarray, months: np.ndarray, observed: dict
) -> np.ndarray:
    """The number of steps in each month if it were complete, to broadcast over (time, place).

    Each station has its own number, from the steps at which it is `observed`. So the number does
    not depend on which other stations share its file. A month from a monthly file is complete.
    """
    if "station" in pieces[0].sizes and observed:
        keys = sorted(observed)
        stamps, has_value = np.array(keys), np.array([observed[key] for key in keys])
        expected = np.column_stack([steps_per_month(stamps[has], months) for has in has_value.T])
    else:
        expected = steps_per_month(stamps, months).reshape(-1, *[1] * len(pieces[0].sizes))
    monthly = [month for piece in pieces if is_monthly(piece.months) for month in piece.months]
    single = [month for month, count in Counter(stamps[:, 0]).items() if count == 1]
    expected[np.isin(months, monthly) & np.isin(months, single)] = 1
    return expected


def _require_joinable(name: str, pieces: list[Piece], shape: tuple[int, ...]) -> None:
    """Refuse a field that would be too large, or whose pieces differ in grid or units."""
    first = pieces[0]
    if np.prod(shape) > MAX_VALUES:
        raise InputError(
            f"{name!r} has {' x '.join(map(str, shape))} values, and the limit is {MAX_VALUES:,}. "
            "Give fewer years, or coarsen the grid first."
        )
    for piece in pieces:
        if not on_same_grid(piece.grid, first.grid):
            raise InputError(
                f"{name!r} is on one grid in {first.input.label} and on another in "
                f"{piece.input.label}. Open them separately, and apply stdm.regrid to each."
            )
    require_one_unit(name, pieces)


def require_one_unit(name: str, pieces: list[Piece]) -> None:
    """Refuse a field whose pieces state different units, or different CF standard names."""
    for key, plural in (("units", "units"), ("standard_name", "quantities")):
        found = sorted({str(piece.attrs[key]) for piece in pieces if piece.attrs.get(key)})
        if len(found) > 1:
            raise InputError(
                f"{name!r} comes in different {plural} ({listed(found)}). Convert them to one, or "
                "open the files apart."
            )
