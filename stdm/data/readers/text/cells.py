"""Reading the text of CSV cells as numbers and dates, and refusing where that would be a guess."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
import pandas as pd

from stdm.data.readers.text.month_names import named_month, running_season, single_month
from stdm.errors import InputError

MISSING = {"", "na", "n/a", "#n/a", "nan", "<na>", "null", "none", "."}
DECIMAL_YEAR = r"[12]\d{3}([.,]\d*)?"
# The same digits are a whole number with thousands marked, or a number with three decimals.
_EITHER = r"[+-]?[1-9]\d{0,2}[.,]\d{3}"
_NUMBER = r"'?[-+−]?(\d{1,3}([., \u00a0\u202f'’]\d{3})+|\d+|(?=[.,]\d))([.,]\d*)?([eE][-+]?\d+)?"


def is_missing(cell: str) -> bool:
    """Dashes too, and the stars that Fortran writes for what does not fit."""
    return cell.lower().strip("*") in MISSING or not cell.strip("-–—")


def is_date(cell: str) -> bool:
    date = _date(cell)
    return date is not None and (date[3] or 1 <= date[1] <= 12)


def is_value(cell: str) -> bool:
    """A number, a date or a span of years. "1991 6 27" is more likely three numbers."""
    may_be_date = re.search(r"\d{4}", cell) and not re.search(r"\s[-+]?\d\d?$", cell)
    return bool(re.fullmatch(rf"{_NUMBER}|\d{{4}}[-/]\d{{4}}", cell) or may_be_date and _date(cell))


@dataclass(frozen=True)
class Column:
    file: str
    heading: str
    text: pd.Series
    lines: np.ndarray
    place: int = 0  # among the file's columns

    @classmethod
    def of(
        cls, file: str, heading: str, cells: list[str], lines: np.ndarray, place: int = 0
    ) -> "Column":
        text = pd.Series([cell.strip() for cell in cells], dtype=object)
        return cls(file, heading, text, lines, place)

    @property
    def is_filled(self) -> bool:
        return any(self.text)

    def matches(self, pattern: str) -> bool:
        return all(re.fullmatch(pattern, cell) for cell in self.text)

    def mostly(self, pattern: str) -> bool:
        """Loosely, so that a column with a bad cell is refused rather than taken for another."""
        return self.text.iloc[:1000].str.fullmatch(pattern).mean() > 0.5

    @property
    def rows(self) -> np.ndarray:
        return self.text.index.to_numpy()

    @property
    def holds_numbers(self) -> bool:
        """False for a column that is empty, mostly words, or one label such as 1pctCO2."""
        sample = list(islice((cell for cell in self.text if not is_missing(cell)), 5000))
        if len(set(sample)) == 1 and re.search(r"\d.*[a-z]{2}", sample[0].lower()):
            return False
        numbers = [cell for cell in sample if re.match(r"\W{0,2}(\d|inf$)", cell.lower())]
        return bool(numbers) and len(numbers) >= len(sample) / 2

    def where(self, chosen: pd.Series) -> "Column":
        return replace(self, text=self.text[chosen], lines=self.lines[chosen.to_numpy()])

    def require(self, good: np.ndarray, complaint: str) -> None:
        if not np.all(good):
            bad = int(np.argmin(good))
            raise InputError(
                f"{self.file}, line {self.lines[bad]}, column {self.heading!r}: "
                f"{self.text.iloc[bad]!r} {complaint}."
            )


@dataclass(frozen=True)
class Numbers:
    """How one file writes its numbers."""

    decimal: str | None  # None if the file gives no way to tell

    @classmethod
    def for_file(cls, columns: Sequence[Column], delimiter: str) -> "Numbers":
        if decimal := _decimal_mark(columns):
            return cls(decimal)
        has_commas = any("," in cell for column in columns for cell in column.text)
        return cls("." if delimiter in ", " and not has_commas else None)

    def for_values(self, columns: Sequence[Column]) -> "Numbers":
        """Coordinates are often written by another program, so they cannot vouch for a 1,234."""
        other = {".": ",", ",": "."}.get(self.decimal or "", "")
        if decimal := _decimal_mark(columns):
            return Numbers(decimal)
        return Numbers(None) if any(other in cell for c in columns for cell in c.text) else self

    def read(self, column: Column) -> np.ndarray:
        codes, cells = pd.factorize(column.text)
        values = [self._number(cell) for cell in cells]
        if None in values:
            either = np.array(
                [self.decimal is None and bool(re.fullmatch(_EITHER, c)) for c in cells]
            )
            column.require(
                ~either[codes],
                "is ambiguous: it may mark thousands or decimals. Save it with more decimals, or "
                "without thousands marks",
            )
            column.require(
                np.array([value is not None for value in values])[codes],
                f"is not a number with the decimal mark {self.decimal or '.'!r}. Mend it",
            )
        return np.array(values, float)[codes]

    def complete(self, column: Column) -> np.ndarray:
        values = self.read(column)
        column.require(np.isfinite(values), "is missing, but every row needs one")
        return values

    def _number(self, cell: str) -> float | None:
        if is_missing(cell):
            return np.nan
        if self.decimal == "." and "_" not in cell:
            try:
                return float(cell)
            except ValueError:
                pass  # the slower reading below allows for thousands marks
        cell, decimal = cell.replace("−", "-").lstrip("'"), self.decimal or "?"
        thousands = "[ \u00a0\u202f'’" + {".": ",", ",": ".", "?": ""}[decimal] + "]"
        whole = rf"[1-9]\d{{0,2}}(?:{thousands}\d{{3}})+|\d*"
        if re.fullmatch(rf"[+-]?(?:{whole})(?:[{decimal}]\d*)?(?:[eE][+-]?\d+)?|[+-]?[iI]nf", cell):
            try:
                return float(re.sub(thousands, "", cell).replace(",", "."))
            except ValueError:
                return None
        return None


def _decimal_mark(columns: Sequence[Column]) -> str | None:
    votes: Counter[str] = Counter()
    for cell in (cell for column in columns for cell in column.text.iloc[:20_000].unique()):
        match = re.fullmatch(r"[+\-−]?[\d., ']*([.,])\d+([eE][+-]?\d+)?", cell)
        if match and cell.count(match[1]) == 1 and not re.fullmatch(_EITHER, cell):
            votes[match[1]] += 1
    return votes.most_common(1)[0][0] if votes else None


def month_of_year(column: Column) -> np.ndarray:
    codes, cells = pd.factorize(column.text)
    months = np.array([single_month(cell) or running_season(cell) for cell in cells])[codes]
    column.require(months > 0, "is not a month from 1 to 12, or its name")
    return months


def dates(column: Column) -> np.ndarray:
    """(3, rows) year, month and day."""
    codes, cells = pd.factorize(column.text)
    parsed = [_date(cell) for cell in cells]
    column.require(
        np.array([date is not None for date in parsed])[codes],
        "is not a date that can be read without guessing. Write it as 1991-06 or 1991-06-15, with "
        "a year of four digits",
    )
    year, month, day, unordered = np.array(parsed).T
    if unordered.any() and _day_comes_first(column, codes, unordered == 1, year, month, day):
        month, day = np.where(unordered, [day, month], [month, day])
    column.require(
        ((month >= 1) & (month <= 12) & (day >= 1) & (day <= 31))[codes], "is not a date"
    )
    return np.array([year, month, day])[:, codes]


def _date(cell: str) -> tuple[int, int, int, bool] | None:
    """Year, month, day, and whether the last two might be the other way round."""
    clock = r"[ t]+\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([ap]m)? ?(z|utc|gmt|[+-]\d\d:?\d\d)?$"
    text = re.sub(
        rf"{clock}|(?<=\d)(st|nd|rd|th)\b|^(mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?\b",
        "",
        cell.lower(),
    )
    if compact := re.fullmatch(r"(\d{4})(\d\d)(\d\d)?", text):
        return int(compact[1]), int(compact[2]), int(compact[3] or 1), False
    parts = re.findall(r"\d+|[^\W\d_]+", text)
    names = [part for part in parts if not part.isdigit()]
    digits = [part for part in parts if part.isdigit()]
    years = [part for part in digits if len(part) == 4]
    rest = [int(part) for part in digits if len(part) < 3]
    if len(years) != 1 or len(years) + len(rest) != len(digits) or len(names) > 1:
        return None
    year = int(years[0])
    if names:
        month = named_month(names[0]) or len(names[0]) > 2 and running_season(names[0])
        if names == ["m"] and len(rest) == 1:  # 1991M06
            return year, rest[0], 1, False
        if not month or len(rest) > 1:
            return None
        return year, month, rest[0] if rest else 1, False
    is_decimal_year = re.fullmatch(r"\d{4}[.,]\d+", text)
    if len(rest) not in (1, 2) or is_decimal_year:
        return None
    if len(rest) == 1:
        return year, rest[0], 1, False
    return year, rest[0], rest[1], digits[0] != years[0]


def _day_comes_first(
    column: Column,
    codes: np.ndarray,
    unordered: np.ndarray,
    year: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
) -> bool:
    """Whether 01/02/1991 is in February. A part above 12 must be the day. Failing that, monthly
    data keep their day and go through all twelve months, year after year.
    """
    year, parts = year[unordered], (first[unordered], second[unordered])
    if (parts[0] > 12).any() or (parts[1] > 12).any():
        return bool((parts[0] > 12).any())
    counts = [len(set(part)) for part in parts]
    clear = sorted(counts) == [1, 12] and len(set(year)) > 1
    column.require(
        (clear | ~unordered | (first == second))[codes],
        "is ambiguous: the day or the month may come first. Write dates as 1991-06-15",
    )
    return counts[0] == 1
