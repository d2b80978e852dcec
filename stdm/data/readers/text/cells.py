"""Parsing the text of a table's cells as numbers and dates, and refusing what is ambiguous.

A column repeats its cells a lot, so each distinct cell is parsed once. `inverse` then gives each
row's index among the distinct cells.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from stdm.data.readers.text.month_names import named_month, running_season, single_month
from stdm.errors import InputError

# What tables write for a missing value, in lower case.
MISSING = {"", "na", "n/a", "#n/a", "nan", "<na>", "null", "none", "."}
# The letters that weather services write among numbers: M for missing, and T for a trace of rain.
LETTERS = {"m": np.nan, "t": 0.0, "tr": 0.0, "trace": 0.0}
DECIMAL_YEAR = r"[12]\d{3}([.,]\d*)?"
# Such as 1,234, which may be a whole number with a thousands mark, or have three decimals.
_AMBIGUOUS = r"[+-]?[1-9]\d{0,2}[.,]\d{3}"
# A number in any convention, with or without thousands marks.
_NUMBER = r"'?[-+−]?(\d{1,3}([., \u00a0\u202f'’]\d{3})+|\d+|(?=[.,]\d))([.,]\d*)?([eE][-+]?\d+)?"
# The parts of a date that do not affect its day: the time, and the words in "Monday 3rd".
_CLOCK = r"[ t]+\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([ap]m)? ?(z|utc|gmt|[+-]\d\d:?\d\d)?$"
_DAY_WORDS = r"(?<=\d)(st|nd|rd|th)\b|^(mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?\b"


@lru_cache(1 << 16)
def is_missing(cell: str) -> bool:
    """Whether a cell is blank, a word such as NA, dashes, or Fortran's stars for an overflow."""
    return cell.lower().strip("*") in MISSING or not cell.strip("-–—")


@lru_cache(1 << 16)
def is_date(cell: str) -> bool:
    """Whether a cell can be read as a date, in some order of day and month."""
    date = _parse_date(cell)
    return date is not None and (date[3] or 1 <= date[1] <= 12)


@lru_cache(1 << 16)
def is_value(cell: str) -> bool:
    """Whether a cell is one number, one date, or a span of years such as 1989/1990.

    "1991 6 27" does not count, since it is more likely three numbers than a date.
    """
    may_be_date = re.search(r"\d{4}", cell) and not re.search(r"\s[-+]?\d\d?$", cell)
    is_number_or_span = re.fullmatch(rf"{_NUMBER}|\d{{4}}[-/]\d{{4}}", cell)
    return bool(is_number_or_span or may_be_date and _parse_date(cell))


@dataclass(eq=False)
class Column:
    """One column of a table, as text, with what is needed to point to a bad cell."""

    heading: str
    text: pd.Series  # the cells, indexed by their row of the table
    lines: pd.Series  # each cell's line number, indexed by the name of its file
    position: int = 0  # among the file's columns, from 0
    role: str | None = None  # in a table of fields, once it is known: see roles.py

    @classmethod
    def of(cls, heading: str, cells: ArrayLike, lines: pd.Series, position: int = 0) -> "Column":
        """A Column of these cells, stripped of spaces. Equal cells share their memory."""
        inverse, distinct = pd.factorize(np.array(cells, object))
        text = np.array([cell.strip() for cell in distinct], object)[inverse]
        return cls(heading, pd.Series(text, dtype=object), lines, position)

    def take(self, rows: np.ndarray) -> "Column":
        """A column of the cells in these `rows`, which may repeat."""
        text = self.text.iloc[rows].reset_index(drop=True)
        return replace(self, text=text, lines=self.lines.iloc[rows])

    @property
    def labels(self) -> pd.Series:
        """The cells without the marks that make a spreadsheet keep 007 as text: '007 or ="007"."""
        plain = {cell: re.sub(r"""^'|^="(.*)"$""", r"\1", cell) for cell in self.text.unique()}
        return self.text.map(plain).astype(object)

    @property
    def has_text(self) -> bool:
        """Whether any cell is not blank."""
        return any(self.text)

    def matches(self, pattern: str) -> bool:
        """Whether every cell matches the regular expression."""
        return all(re.fullmatch(pattern, cell) for cell in self.text.unique())

    def mostly_matches(self, pattern: str) -> bool:
        """Whether over half of the first 1000 cells match the regular expression.

        The test is loose so that a column with a bad cell is recognised, and the cell reported.
        """
        return self.text.iloc[:1000].str.fullmatch(pattern).mean() > 0.5

    @cached_property
    def holds_numbers(self) -> bool:
        """Whether the cells are mostly numbers, and not blanks, words or one label like 1pctCO2."""
        blanks = [c for c in self.text[:20_000].unique() if is_missing(c) or c.lower() in LETTERS]
        sample = self.text[~self.text.isin(blanks)].iloc[:5000].tolist()
        if len(set(sample)) == 1 and re.search(r"\d.*[a-z]{2}", sample[0].lower()):
            return False
        numbers = [cell for cell in sample if re.match(r"\W{0,2}(\d|inf$)", cell.lower())]
        return bool(numbers) and len(numbers) >= len(sample) / 2

    def where(self, chosen: pd.Series) -> "Column":
        """The column, with only the rows where `chosen` is true."""
        return replace(self, text=self.text[chosen], lines=self.lines[chosen.to_numpy()])

    def refusal(self, row: int, complaint: str) -> str:
        """A sentence that says where the cell in this `row` is, and quotes it."""
        place = f"{self.lines.index[row]}, line {self.lines.iloc[row]}, column {self.heading!r}"
        return f"{place}: {self.text.iloc[row]!r} {complaint}."

    def require(self, is_valid: np.ndarray | pd.Series, complaint: str) -> None:
        """Raise an InputError that quotes the first cell for which `is_valid` is false, if any."""
        if not np.all(is_valid):
            raise InputError(self.refusal(int(np.argmin(is_valid)), complaint))


@dataclass(frozen=True)
class NumberFormat:
    """How one file writes its numbers: with a decimal point, or with a decimal comma."""

    decimal: str | None  # "." or ",", or None if the file gives no way to tell

    @classmethod
    def for_file(cls, columns: Sequence[Column], delimiter: str) -> "NumberFormat":
        """Infer the decimal mark from these columns, or failing that from the delimiter."""
        if decimal := _decimal_mark(columns):
            return cls(decimal)
        has_commas = any("," in cell for column in columns for cell in column.text)
        return cls("." if delimiter in ", " and not has_commas else None)

    def for_values(self, columns: Sequence[Column]) -> "NumberFormat":
        """The format of the columns of data, which may differ from this one, the whole file's.

        Coordinates are often written by another program, so their decimal point cannot settle what
        a value such as 1,234 means.
        """
        other_mark = {".": ",", ",": "."}.get(self.decimal or "", "")
        if decimal := _decimal_mark(columns):
            return NumberFormat(decimal)
        has_other_mark = any(other_mark in cell for column in columns for cell in column.text)
        return NumberFormat(None) if has_other_mark else self

    def read(self, column: Column) -> np.ndarray:
        """The column's numbers, with NaN for missing cells. Any other cell is refused."""
        inverse, cells = pd.factorize(column.text)
        values = [self._parse(cell) for cell in cells]
        if None in values:
            ambiguous = [self.decimal is None and bool(re.fullmatch(_AMBIGUOUS, c)) for c in cells]
            complaint = "is ambiguous: it may mark thousands or decimals. Save it with more"
            column.require(~np.array(ambiguous)[inverse], f"{complaint} decimals, or no such marks")
            complaint = f"is not a number with the decimal mark {self.decimal or '.'!r}. Mend it"
            column.require(np.array([value is not None for value in values])[inverse], complaint)
        return np.array(values, float)[inverse]

    def read_required(self, column: Column) -> np.ndarray:
        """The numbers of a column, such as a coordinate, in which no cell may be missing."""
        values = self.read(column)
        column.require(np.isfinite(values), "is missing, but every row needs one")
        return values

    def _parse(self, cell: str) -> float | None:
        """The cell's number, NaN if it is missing, or None if it is no number in this format."""
        if is_missing(cell):
            return np.nan
        if cell.lower() in LETTERS:
            return LETTERS[cell.lower()]
        if self.decimal == "." and "_" not in cell:
            try:
                return float(cell)
            except ValueError:
                pass  # the slower reading below allows for thousands marks
        cell, decimal = cell.replace("−", "-").lstrip("'"), self.decimal or "?"
        thousands = "[ \u00a0\u202f'’" + {".": ",", ",": ".", "?": ""}[decimal] + "]"
        integer = rf"[1-9]\d{{0,2}}(?:{thousands}\d{{3}})+|\d*"
        number = rf"[+-]?(?:{integer})(?:[{decimal}]\d*)?(?:[eE][+-]?\d+)?|[+-]?[iI]nf"
        try:
            plain = re.sub(thousands, "", cell).replace(",", ".")
            return float(plain) if re.fullmatch(number, cell) else None
        except ValueError:
            return None


def _decimal_mark(columns: Sequence[Column]) -> str | None:
    """The decimal mark that most of the unambiguous cells use, or None if no cell shows one."""
    votes: Counter[str] = Counter()
    for cell in (cell for column in columns for cell in column.text.iloc[:20_000].unique()):
        match = re.fullmatch(r"[+\-−]?[\d., ']*([.,])\d+([eE][+-]?\d+)?", cell)
        if match and cell.count(match[1]) == 1 and not re.fullmatch(_AMBIGUOUS, cell):
            votes[match[1]] += 1
    return votes.most_common(1)[0][0] if votes else None


def degrees(column: Column) -> np.ndarray:
    """A column of lon or lat as numbers. They have no thousands, so any mark is the decimal one."""
    return NumberFormat("," if "," in "".join(column.text.unique()) else ".").read_required(column)


def month_of_year(column: Column) -> np.ndarray:
    """Each row's month, from 1 to 12, given as a number, a name or a running season."""
    inverse, cells = pd.factorize(column.text)
    months = np.array([single_month(cell) or running_season(cell) for cell in cells])[inverse]
    column.require(months > 0, "is not a month from 1 to 12, or its name")
    return months


def dates(column: Column) -> np.ndarray:
    """Each row's year, month and day, as an array (3, rows). The time is a fraction of the day."""
    inverse, cells = pd.factorize(column.text)
    parsed = [_parse_date(cell) for cell in cells]
    column.require(
        np.array([date is not None for date in parsed])[inverse],
        "is not a date that can be read without guessing. Write it as 1991-06 or 1991-06-15, with "
        "a year of four digits",
    )
    year, month, day, year_last = np.array(parsed).T
    if year_last.any() and _day_comes_first(column, inverse, np.array(parsed)):
        month, day = np.where(year_last, [day, month], [month, day])
    is_valid = (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
    column.require(is_valid[inverse], "is not a date")
    return np.array([year, month, day + [*map(time_of_day, cells)]])[:, inverse]


def time_of_day(cell: str) -> float:
    """The time in a cell such as 18:30, 6:30 pm or 1991061518, as a fraction of a day, or 0."""
    pattern = r"(?:^|[ t])(\d\d?):(\d\d)(?::\d\d[.,\d]*)? ?([ap]m|$|[-+zug])"
    clock = re.search(pattern, cell.lower()) or re.fullmatch(r"\d{8}(\d\d)(\d\d)?()", cell)
    if not clock:
        return 0.0
    hour = int(clock[1]) % 12 + 12 * (clock[3] == "pm") if "m" in clock[3] else int(clock[1])
    return min(hour + int(clock[2] or 0) / 60, 23.99) / 24  # 24:00 stays in the day that it ends


def _parse_date(cell: str) -> tuple[int, int, int, bool] | None:
    """(year, month, day, year_last), or None if the cell is not a date with a four-digit year.

    `year_last` marks a date such as 01/02/1991, whose month and day may be the other way round. A
    date with no day is given day 1.
    """
    text = re.sub(f"{_CLOCK}|{_DAY_WORDS}", "", cell.lower())
    if compact := re.fullmatch(r"(\d{4})(\d\d)(?:(\d\d)(?:[0-2]\d(?:[0-5]\d)?)?)?", text):
        return int(compact[1]), int(compact[2]), int(compact[3] or 1), False
    parts = re.findall(r"\d+|[^\W\d_]+", text)
    words = [part for part in parts if not part.isdigit()]
    digits = [part for part in parts if part.isdigit()]
    years = [part for part in digits if len(part) == 4]
    others = [int(part) for part in digits if len(part) < 3]
    if len(years) != 1 or len(years) + len(others) != len(digits) or len(words) > 1:
        return None
    year = int(years[0])
    if words:
        month = named_month(words[0]) or len(words[0]) > 2 and running_season(words[0])
        if words == ["m"] and len(others) == 1:  # 1991M06
            return year, others[0], 1, False
        if not month or len(others) > 1:
            return None
        return year, month, others[0] if others else 1, False
    is_decimal_year = re.fullmatch(r"\d{4}[.,]\d+", text)
    if len(others) not in (1, 2) or is_decimal_year:
        return None
    if len(others) == 1:
        return year, others[0], 1, False
    return year, others[0], others[1], digits[0] != years[0]


def _day_comes_first(column: Column, inverse: np.ndarray, parsed: np.ndarray) -> bool:
    """Whether the column's 01/02/1991 is in February. `parsed` (cells, 4) is from `_parse_date`.

    A part above 12 must be the day. Failing that, monthly data keep one day and go through all
    twelve months, in more than one year. If neither settles it, the column is refused.
    """
    year, first, second, _ = parsed.T
    year_last = parsed[:, 3] == 1
    parts = first[year_last], second[year_last]
    if (parts[0] > 12).any() or (parts[1] > 12).any():
        return bool((parts[0] > 12).any())
    counts = [len(set(part)) for part in parts]
    is_settled = sorted(counts) == [1, 12] and len(set(year[year_last])) > 1
    complaint = "is ambiguous: the day or the month may come first. Write dates as 1991-06-15"
    column.require((is_settled | ~year_last | (first == second))[inverse], complaint)
    return counts[0] == 1
