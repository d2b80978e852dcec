"""The block of numbers in a text file, told from the titles, rules, remarks and footers round it.

Only a line that plainly is no row is passed over. Any other is a row, and is refused if it is bad.
"""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from stdm.data.readers.text.cells import is_date, is_missing, is_value
from stdm.errors import InputError

SAMPLE_LINES, LONGEST_LINE = 1000, 100_000  # of those that are not remarks, to find the layout
_DELIMITERS = ";\t|, "
_REMARK = re.compile(r"\W{0,3}?(#(?!N/A|[A-Z/0]+[!?]|#{2,}[,;\t])|%|!|//)")
_DIGIT = re.compile(r"\d")


class Block(NamedTuple):
    rows: list[list[str]]
    lines: np.ndarray  # the number of each row's line
    delimiter: str
    above: list[str]  # the lines that are no rows
    below: list[str]


def is_remark(line: str) -> bool:
    """By its mark. A spreadsheet's #N/A is not one."""
    return bool(_REMARK.match(line.lstrip()))


def split(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter == " ":  # fixed widths can run together: -1.2-999.9
        lines = (" ".join(re.sub(r"(?<=\d)(?=-\d*\.\d+)", " ", line).split()) for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def cells_of(line: str, delimiter: str) -> list[str]:
    return [cell.strip() for cell in next(split([line[:LONGEST_LINE]], delimiter), [])]


def find_block(name: str, text: str) -> Block:
    lines = re.split(r"\r\n|\r|\n", text.replace("\ufeff", "").replace("\u200b", ""))
    unmarked = [n for n, line in enumerate(lines) if line.strip() and not is_remark(line)]
    sample = [lines[number] for number in unmarked[:SAMPLE_LINES]]
    by_delimiter = {delimiter: _clean_rows(sample, delimiter) for delimiter in _DELIMITERS}
    delimiter = max(by_delimiter, key=lambda delimiter: len(by_delimiter[delimiter]))
    if not by_delimiter[delimiter]:
        return Block([], np.array([]), ",", lines[:SAMPLE_LINES], [])
    shape = _Shape.of(by_delimiter[delimiter])

    def is_row(number: int) -> bool:
        return shape.takes(cells_of(lines[number], delimiter))

    first = next(filter(is_row, unmarked), 0)
    last = next(filter(is_row, reversed(unmarked)), 0)
    headings = {tuple(cells_of(line, delimiter)) for line in lines[:first]}  # which may come again
    inside = [number for number in unmarked if first <= number <= last]
    rows, numbers, reader = [], [], split((lines[n] for n in inside), delimiter)
    try:
        for row in reader:
            number = inside[reader.line_num - 1]  # type: ignore[attr-defined]
            # A line of words as wide as the table may head another one, and must not be passed.
            is_title = not _DIGIT.search(lines[number]) and sum(map(_is_word, row)) != shape.width
            if not is_title and tuple(map(str.strip, row)) not in headings:
                rows.append(row)
                numbers.append(number)
    except csv.Error as error:
        raise InputError(f"{name}, after line {max(numbers, default=0) + 1}: {error}.") from error
    if delimiter == " ":
        rows = _by_position(rows, [lines[number] for number in numbers], shape.width)
        rows = [_without_footnotes(row, shape.width) for row in rows]
    between = list(filter(is_remark, lines[first:last]))
    return Block(rows, np.array(numbers) + 1, delimiter, lines[:first], between + lines[last + 1 :])


def _is_word(cell: str) -> bool:
    return (
        bool(re.search(r"[^\W\d_].*[^\W\d_]", cell)) and not is_missing(cell) and not is_value(cell)
    )


def _clean_rows(lines: list[str], delimiter: str) -> list[list[str]]:
    """Those that split into values, with no cell that still holds several."""

    def is_clean(cells: list[str]) -> bool:
        others = [cell for cell in cells if not is_value(cell)]
        is_joined = any(
            re.search(r"\d[\s;|]+[-+]?[\d*]|^[-+\d.]+,\S*,|\d,$", c) and not _is_word(c)
            for c in others
        )
        filled = len(cells) - sum(not is_missing(cell) for cell in others)
        return len(others) < len(cells) and filled >= 2 and not is_joined

    return list(filter(is_clean, (cells_of(line, delimiter) for line in lines)))


def _is_time(cell: str) -> bool:
    return bool(re.fullmatch(r"[12]\d{3}([.,]\d*|\*+)?", cell)) or is_date(cell)


class _Shape(NamedTuple):
    """What most rows look like."""

    width: int
    numeric: list[int]  # the places of the cells that are no words
    starts_with_time: bool

    @classmethod
    def of(cls, rows: list[list[str]]) -> "_Shape":
        widths = Counter(map(len, rows))
        width = max(widths, key=lambda width: (widths[width], width))
        full = [cells for cells in rows if len(cells) == width]
        numeric = [n for n in range(width) if np.mean([_is_word(r[n]) for r in full]) <= 0.5] or [0]
        firsts = [cells[numeric[0]] for cells in full]
        return cls(width, numeric, bool(np.mean([*map(_is_time, firsts)]) > 0.5))

    def takes(self, cells: list[str]) -> bool:
        """Whether a line at the top or the foot is a row."""
        numeric = [cells[place] for place in self.numeric if place < len(cells)]
        filled, words = [cell for cell in cells if cell], sum(map(_is_word, numeric))
        # A row may have words in columns that are mostly blank, such as a status and a source.
        is_prose = words > 1 and (len(cells) != self.width or sum(map(is_value, numeric)) < 4)
        if is_prose or not any(re.match(r"\W*\d", cell) or is_value(cell) for cell in numeric):
            return False
        # NOAA puts the first and the last year above a table of months, and a code below it.
        is_span = len(filled) == 2 and all(map(_is_time, filled)) and filled[0] <= filled[1]
        is_code = all(map(is_missing, filled[1:])) and re.fullmatch(r"[-−]?9+[.,]?[09]*", filled[0])
        if is_span and self.width > 12 or is_code or filled == [str(n) for n in range(1, 13)]:
            return False
        if len(cells) < self.width:  # which is refused, if it is a row that was cut short
            return not words and (
                not self.starts_with_time
                or _is_time(numeric[0])
                or re.match(r"(19|20)\d\d-", numeric[0]) is not None
            )
        # A word in place of the time makes it a footer, such as a mean.
        return not _is_word(numeric[0]) or not self.starts_with_time and any(map(_is_time, numeric))


def _without_footnotes(row: list[str], width: int) -> list[str]:
    """Such as a star on a value, or "provisional" after the last."""
    notes = not any(map(_DIGIT.search, row[width:]))
    return [re.sub(r"(?<=\d)[*#]{1,2}$", "", cell) for cell in (row[:width] if notes else row)]


def _by_position(rows: list[list[str]], lines: list[str], width: int) -> list[list[str]]:
    """Where the columns line up, that sorts out blanks, and stars or numbers that run together."""
    full = [line for row, line in zip(rows, lines, strict=True) if len(row) == width]
    ends = (tuple(m.end() for m in re.finditer(r"\S+", line)) for line in full[:SAMPLE_LINES])
    (usual, count), *_ = Counter(ends).most_common() or [((), 0)]
    is_padded = any("  " in line for line in full)
    if len(usual) != width or count < min(len(full), SAMPLE_LINES) / 2 or not is_padded:
        return rows

    def cut(row: list[str], line: str) -> list[str]:
        cells = [line.ljust(usual[-1])[a:b] for a, b in zip((0, *usual), usual, strict=False)]
        fits = all(re.fullmatch(r" *\S*", cell) for cell in cells) and not line[usual[-1] :].strip()
        # After a short year, the last number may be its mean.
        return cells if fits and (width <= 13 or cells[-1].strip()) else row

    return [
        row if len(row) >= width else cut(row, line) for row, line in zip(rows, lines, strict=True)
    ]
