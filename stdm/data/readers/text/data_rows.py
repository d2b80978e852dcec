"""Finding the rows of data in a text file, among its titles, rules, comments and footers.

A line is skipped only if it plainly is not data. Any other line counts as a row, so that a damaged
row is refused later rather than silently lost. A "value" is a number or a date, and a table's
"width" is its number of columns.
"""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from stdm.data.readers.text.cells import LETTERS, is_date, is_missing, is_value
from stdm.errors import InputError

SAMPLE_LINES = 200  # about as many lines, spread through the file, show its layout
MAX_LINE_LENGTH = 100_000  # the number of a line's characters that are used for that
_DELIMITERS = ";\t|, "  # in order of preference, if several fit equally well
_COMMENT = re.compile(r"\W{0,3}?(#(?!N/A|[A-Z/0]+[!?]|#{2,}[,;\t])|%|!|//)")
_DIGIT = re.compile(r"\d")
# A cell that still holds several numbers, because its line was split at the wrong delimiter.
_SEVERAL_NUMBERS = r"\d[\s;|]+[-+]?[\d*]|^[-+\d.]+,\S*,|\d,$"


class Block(NamedTuple):
    """A file's rows of data, and the text around them."""

    rows: list[list[str]]  # the cells of each row
    lines: np.ndarray  # each row's line number in the file, from 1
    delimiter: str  # " " stands for any run of white space
    above: list[str]  # the lines before the first row
    below: list[str]  # the comments among the rows, and the lines after the last


def is_comment(line: str) -> bool:
    """Whether a line starts with #, %, ! or //. A spreadsheet's errors, as #N/A, do not count."""
    return bool(_COMMENT.match(line.lstrip()))


def split(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    """Yield the cells of each line."""
    if delimiter == " ":  # fixed widths can run together: -1.2-999.9
        lines = (" ".join(re.sub(r"(?<=\d)(?=-\d*\.\d+)", " ", line).split()) for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def cells_of(line: str, delimiter: str) -> list[str]:
    """The cells of one line, stripped of surrounding spaces."""
    return [cell.strip() for cell in next(split([line[:MAX_LINE_LENGTH]], delimiter), [])]


def find_block(name: str, text: str) -> Block:
    """Split the `text` of the file `name` into rows of data, at the delimiter that fits best."""
    lines = re.split(r"\r\n|\r|\n", text.replace("\ufeff", "").replace("\u200b", ""))
    filled = [number for number, line in enumerate(lines) if line.strip()]
    comments = {number for number in filled if is_comment(lines[number])}
    plain = [lines[number] for number in filled if number not in comments]
    delimiter, clean = _best_delimiter(plain)
    if not clean:  # every row may have a label such as #1
        delimiter, clean = _best_delimiter([lines[number] for number in filled])
    if not clean:
        return Block([], np.array([]), ",", lines[:SAMPLE_LINES], [])
    layout = _RowLayout.of(clean)
    labels = Counter(lines[n].partition(delimiter)[0].strip('" ') for n in filled if comments)
    comments -= {n for n in comments if layout.is_labelled(cells_of(lines[n], delimiter), labels)}
    candidates = [number for number in filled if number not in comments]

    def is_row(number: int) -> bool:
        return layout.accepts(cells_of(lines[number], delimiter))

    first = next(filter(is_row, candidates), 0)
    last = next(filter(is_row, reversed(candidates)), 0)
    # The header and titles may be repeated further down.
    top_lines = {tuple(cells_of(line, delimiter)) for line in lines[:first]}
    inside = [number for number in candidates if first <= number <= last]
    rows, numbers, reader = [], [], split((lines[n] for n in inside), delimiter)
    try:
        for row in reader:
            number = inside[reader.line_num - 1]  # type: ignore[attr-defined]
            # A line of words as wide as the table may head a second table, so it is not skipped.
            is_title = not _DIGIT.search(lines[number]) and sum(map(_is_word, row)) != layout.width
            if not is_title and tuple(map(str.strip, row)) not in top_lines:
                rows.append(row)
                numbers.append(number)
    except csv.Error as error:
        raise InputError(f"{name}, after line {max(numbers, default=0) + 1}: {error}.") from error
    if delimiter == " ":
        rows = _split_fixed_width(rows, [lines[number] for number in numbers], layout.width)
        rows = [_without_footnotes(row, layout.width) for row in rows]
    below = [lines[n] for n in sorted(comments) if first < n < last] + lines[last + 1 :]
    return Block(rows, np.array(numbers) + 1, delimiter, lines[:first], below)


def _best_delimiter(lines: list[str]) -> tuple[str, list[list[str]]]:
    """The delimiter that splits the most of a sample of `lines` cleanly, and those lines' cells."""
    sample = lines[:: len(lines) // SAMPLE_LINES + 1]
    present = [delimiter for delimiter in _DELIMITERS if delimiter in " ".join(sample)] or [","]
    splits = [(delimiter, _clean_rows(sample, delimiter)) for delimiter in present]
    return max(splits, key=lambda pair: len(pair[1]))


@lru_cache(1 << 16)
def _is_word(cell: str) -> bool:
    """Whether a cell has two letters or more, and is neither a value nor a word for missing."""
    has_letters = bool(re.search(r"[^\W\d_].*[^\W\d_]", cell))
    return has_letters and not (is_missing(cell) or is_value(cell) or cell.lower() in LETTERS)


def _clean_rows(lines: list[str], delimiter: str) -> list[list[str]]:
    """The cells of those lines that split cleanly at this delimiter.

    Such a line has a value, at least one other value or missing cell, and no cell that still holds
    several numbers.
    """

    def is_clean(cells: list[str]) -> bool:
        others = [cell for cell in cells if not is_value(cell)]
        is_joined = any(re.search(_SEVERAL_NUMBERS, cell) and not _is_word(cell) for cell in others)
        n_data_cells = len(cells) - sum(not is_missing(cell) for cell in others)
        return len(others) < len(cells) and n_data_cells >= 2 and not is_joined

    return list(filter(is_clean, (cells_of(line, delimiter) for line in lines)))


def _is_time(cell: str) -> bool:
    """Whether a cell is a year, a decimal year or a date. A year may have stars after it."""
    return bool(re.fullmatch(r"[12]\d{3}([.,]\d*|\*+)?", cell)) or is_date(cell)


class _RowLayout(NamedTuple):
    """What most of a table's rows look like."""

    width: int
    numeric: list[int]  # the positions of the columns that are not mostly words
    starts_with_time: bool  # whether the first of those columns holds years or dates
    has_later_time: bool  # whether another of them does

    @classmethod
    def of(cls, rows: list[list[str]]) -> "_RowLayout":
        """The layout of the rows that have the most common width."""
        widths = Counter(map(len, rows))
        width = max(widths, key=lambda width: (widths[width], width))
        full = [cells for cells in rows if len(cells) == width]
        numeric = [n for n in range(width) if np.mean([_is_word(r[n]) for r in full]) <= 0.5] or [0]
        is_time = np.array([[_is_time(cells[n]) for n in numeric] for cells in full])
        # Labels such as 1935 look like years, but then the times are beside them or across the top.
        others = is_time[:, 1:].sum(axis=1)
        are_labels = 0 < np.median(others) < 3 or others[0] > others[-1] + 2
        starts_with_time = bool(is_time[:, 0].mean() > 0.5 and not are_labels)
        return cls(width, numeric, starts_with_time, bool(np.median(others) > 0.5))

    def is_labelled(self, cells: list[str], labels: Counter[str]) -> bool:
        """Whether a line that starts like a comment is a row, with a label such as "#2 Well".

        It is a comment if the rest of its first cell is a time, a decimal, or starts far more
        lines, as counted in `labels`. It is then a row that somebody has put out of use.
        """
        rest = cells[0].lstrip("#%!/' ")
        is_unused = labels[rest] > 3 * labels[cells[0]] or re.fullmatch(r"|-?\d*[.,]\d+", rest)
        is_row = len(cells) == self.width and sum(map(is_value, cells[1:])) > 1
        return is_row and not is_unused and not (self.starts_with_time and _is_time(rest))

    def accepts(self, cells: list[str]) -> bool:
        """Whether a line near the top or the foot of the file is a row of data."""
        numeric = [cells[index] for index in self.numeric if index < len(cells)]
        filled, n_words = [cell for cell in cells if cell], sum(map(_is_word, numeric))
        # A row may have words in columns that are mostly blank, such as a status and a source.
        is_prose = n_words > 1 and (len(cells) != self.width or sum(map(is_value, numeric)) < 4)
        if is_prose or not any(re.match(r"\W*\d", cell) or is_value(cell) for cell in numeric):
            return False
        # NOAA puts the first and the last year above a table of months, and a code below it.
        is_span = len(filled) == 2 and all(map(_is_time, filled)) and filled[0] <= filled[1]
        is_code = all(map(is_missing, filled[1:])) and re.fullmatch(r"[-−]?9+[.,]?[09]*", filled[0])
        if is_span and self.width > 12 or is_code or filled == [str(n) for n in range(1, 13)]:
            return False
        if len(cells) < self.width:  # a truncated row is accepted here, to be refused later
            is_dated = _is_time(numeric[0]) or bool(re.match(r"(19|20)\d\d-", numeric[0]))
            return not n_words and (is_dated or not self.starts_with_time)
        # A word in place of the time makes it a footer, such as a mean.
        has_its_time = not self.has_later_time or any(map(_is_time, numeric))
        return not _is_word(numeric[0]) or has_its_time and not self.starts_with_time


def _without_footnotes(row: list[str], width: int) -> list[str]:
    """The row without footnote marks on its values, or words like "provisional" after the last."""
    cells = row if any(map(_DIGIT.search, row[width:])) else row[:width]
    return [re.sub(r"(?<=\d)[*#]{1,2}$", "", cell) for cell in cells]


def _split_fixed_width(rows: list[list[str]], lines: list[str], width: int) -> list[list[str]]:
    """Split the short rows again by character position, if the table's columns line up.

    Splitting at spaces loses a blank cell, and joins stars or numbers that run together.
    """
    full = [line for row, line in zip(rows, lines, strict=True) if len(row) == width]
    all_ends = (tuple(m.end() for m in re.finditer(r"\S+", line)) for line in full[:SAMPLE_LINES])
    (ends, count), *_ = Counter(all_ends).most_common() or [((), 0)]  # where most cells end
    is_padded = any("  " in line for line in full)
    if len(ends) != width or count < min(len(full), SAMPLE_LINES) / 2 or not is_padded:
        return rows

    def cut(row: list[str], line: str) -> list[str]:
        cells = [line.ljust(ends[-1])[a:b] for a, b in zip((0, *ends), ends, strict=False)]
        fits = all(re.fullmatch(r" *\S*", cell) for cell in cells) and not line[ends[-1] :].strip()
        # If the table has a column after the months, an unfinished year's last number may be its
        # mean. So such a row is accepted only if it fills the last column.
        return cells if fits and (width <= 13 or cells[-1].strip()) else row

    pairs = zip(rows, lines, strict=True)
    return [row if len(row) >= width else cut(row, line) for row, line in pairs]
