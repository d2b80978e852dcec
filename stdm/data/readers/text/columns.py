"""Reading a text file or a DataFrame as columns of text under their headings.

The header is found among the lines above the data, and codes for missing values in the comments.
"""

import codecs
import re
from collections.abc import Collection, Iterator
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from stdm.data.codes import is_written_as_code
from stdm.data.readers.text.cells import Column, is_date
from stdm.data.readers.text.data_rows import Block, cells_of, find_block, is_comment
from stdm.data.readers.text.month_names import month_columns
from stdm.errors import InputError

MAX_TITLE_ROWS = 50  # the number of lines above the data that are searched for the header
# The headings that suggest each role, as `plain_heading` writes them.
_HEADINGS = {
    "lon": "lon|long|longitude|lng",
    "lat": "lat|latitude",
    "time": "date|time|valid_time|date[/_]?time|timestamp|year_?month|year/mon|datum|fecha",
    "year": "year|yr|yyyy|jahr|ann[ée]e|año|anno|jaar",
    "month": "month|mon|monat|mois|mese|maand",
    "day": "day",
    "lev": "lev|level|plev|pressure_level",
    "member": "member|member_id|realization|ensemble",
    "variable": "variable|field|name|element",
    "row": r"|\.\.\.1|unnamed:_\d+|index|id",  # row numbers, as R and pandas head them
}
MAX_BYTES = 200_000_000  # the largest file that is read
# The first bytes of binary formats: zip, old Excel, gzip, bzip2, xz, compress and GRIB.
_BINARY_STARTS = (
    b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"BZh", b"\xfd7zXZ", b"\x1f\x9d", b"GRIB",
)  # fmt: skip
# Words, in several languages, that show a comment to be about missing values.
_SAYS_MISSING = (
    r"(?<![a-z])miss(ing|[ _]?val)|fill.?val|no.?(data|value|obs)|undef|not avail|unavail|absen"
    r"|fehl|manqu|falt|manca|ontbre"
)
# A number, with any word before or after it that defines it, as in "= -9" or "-9 means".
_DEFINED_NUMBER = (
    r"(?P<before>(?:[=:]|\b(?:as|by|with|is|are|code|flag|value)\b)\s*[\"']?)?"
    r"(?<![\w.,-])(?P<number>[-+]?\d+(?:[.,]\d+)?(?:e[-+]?\d+)?)(?![.,]?\d|\s*%|[-/]\d)"
    r"(?P<after>\.?[\"']?\s*(?:=|means|denotes|indicates|marks|represents|stands))?"
)


def plain_heading(heading: str) -> str:
    """A heading in lower case, with underscores for spaces, and without units or a leading "#"."""
    return re.sub(r"(?<=[^\W_])[\s_]*[(\[].*", "", heading.lower()).lstrip("# ").replace(" ", "_")


@lru_cache(1 << 12)
def role_of(heading: str) -> str | None:
    """The role that a heading suggests, or None. Letter case and units in brackets are ignored."""
    if heading == "X":  # what R calls row names that it has read back
        return "row"
    plain = plain_heading(heading)
    return next((role for role, names in _HEADINGS.items() if re.fullmatch(names, plain)), None)


def header_score(cells: list[str], known: Collection[str] = ()) -> int:
    """How much these cells look like a header.

    Each coordinate scores 1, and so does each of the `known` headings. Twelve months score 12.
    """
    roles = {role_of(cell) for cell in cells} - {None, "row", "variable"}
    return len(roles | {*cells} & {*known}) + 12 * bool(len(cells) >= 12 and month_columns(cells))


def find_header(block: Block, width: int, known: Collection[str]) -> list[str]:
    """The headings in the likeliest line above the data, which may be a comment; or else [].

    `width` is the number of columns, and `known` has the headings that the user has named.
    """
    candidates: list[tuple[int, list[str]]] = []
    for cells, is_near, is_delimited in _readings(block, width):
        score = header_score(cells, known)
        fits = width <= len(cells) <= max(width, len(block.rows[0]))
        # A lone "time" or "month" that comes late in a line is more likely part of a title.
        is_named = score >= 12 or fits and (score > 1 or header_score(cells[:2], known))
        is_like_a_row = is_delimited and (score > 1 or is_near and (fits or score))
        # Twelve columns with no header are read as months, so other headings must be noticed.
        is_prose = sum(map(str.islower, cells)) > len(cells) / 2 and not header_score(cells[:1])
        is_wide = is_near and width >= 13 and len(cells) >= 12 and not is_prose
        if (is_named or is_like_a_row or is_wide) and not score >= 12 > width - 1 + len(known):
            candidates.append((2 * score + fits, cells))
    return max(candidates, key=lambda candidate: candidate[0])[1] if candidates else []


def _readings(block: Block, width: int) -> Iterator[tuple[list[str], bool, bool]]:
    """Yield each line above the data, from the last, split into cells in each of four ways.

    With the cells comes whether the line is one of the two nearest the data, and whether it is
    written as the rows are: with their delimiter, which is not a space, and not as a comment.
    """
    lines = [line for line in block.above if re.search(r"\w", line)][-MAX_TITLE_ROWS:]
    has_row_names = len({row[0] for row in block.rows}) == len(block.rows)
    may_start_with_year = len(block.rows[0][0].strip()) == 4
    for distance, line in enumerate(reversed(lines)):
        bare = line.lstrip().lstrip("#%!/") if is_comment(line) else line
        splits = [cells_of(bare, delimiter) for delimiter in (block.delimiter, ",", " ")]
        for attempt, cells in enumerate([*splits, re.split(r"\s{2,}", bare.strip())]):
            while cells and not cells[-1]:
                cells.pop()
            is_delimited = attempt == 0 and block.delimiter != " " and bare == line
            is_aligned = may_start_with_year and role_of("".join(cells[:1])) == "year"
            if len(cells) == width - 1 > 1 and has_row_names and not is_aligned and attempt == 0:
                cells = ["", *cells]  # R writes row names without a heading
            yield cells, distance < 2, is_delimited and len(cells) > 1


class Table(NamedTuple):
    """A text file, split into columns."""

    name: str  # what messages call it
    columns: list[Column]
    has_header: bool  # if not, the headings are "column 1", "column 2" and so on
    delimiter: str
    title: str  # all the text above the data
    codes: list[float]  # the codes for missing values that the text around the data names

    def having(self, *roles: str | None) -> list[Column]:
        """The columns that have one of these roles. None stands for a role not yet known."""
        return [column for column in self.columns if column.role in roles]

    def by_role(self) -> dict[str, Column]:
        """The first column that has each role."""
        return {column.role: column for column in reversed(self.columns) if column.role}


def decoded(path: Path) -> str:
    """A file's text, in UTF-8, UTF-16, UTF-32 or else Windows-1252. Binary files are refused."""
    if path.stat().st_size > MAX_BYTES:
        limit = f"the limit of {MAX_BYTES // 10**6} MB for CSV"
        raise InputError(f"{path.name} is over {limit}. Use netCDF.")
    content = path.read_bytes()
    if content.startswith(_BINARY_STARTS) or content[257:262] == b"ustar":  # the last marks tar
        problem = f"{path.name} is a workbook, an archive or GRIB."
        raise InputError(f"{problem} Unpack it, or save it as CSV.")
    encoding = "utf-8-sig"
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in content[:2]:  # UTF-16 without a byte order mark
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        return content.decode(encoding)
    except UnicodeDecodeError:  # a legacy code page, which can only change accents in the names
        return content.decode("cp1252", errors="replace")


def frame_columns(frame: pd.DataFrame) -> Table:
    """A DataFrame as a Table, as if it were saved as CSV. An index of row numbers is dropped."""
    if frame.empty or frame.columns.nlevels > 1:
        raise InputError("A DataFrame needs rows, and one level of headings. Stack any others.")
    is_numbered = frame.index.names == [None] and frame.index.dtype.kind in "iu"
    frame = frame.reset_index(drop=is_numbered, allow_duplicates=True)
    lines, columns = pd.Series(range(2, len(frame) + 2), ["The DataFrame"] * len(frame)), []
    for position, (heading, cells) in enumerate(frame.items()):
        text = cells.astype(str).where(cells.notna(), "")
        columns.append(Column.of(str(heading).strip(), text, lines, position))
    return Table("The DataFrame", columns, True, ",", "", [])


def read_columns(path: Path, known: Collection[str] = ()) -> Table:
    """Read a file as a Table. A row with too few or too many cells is refused.

    `known` has the headings that the user has named, which help to find the header.
    """
    block = find_block(path.name, decoded(path).rstrip("\x1a\0"))  # DOS end marks, and padding
    if not block.rows:
        if any(header_score(cells_of(line, ",")) > 1 for line in block.above):
            raise InputError(f"{path.name} has a header, but no rows of numbers.")
        return Table(path.name, [], False, ",", "", [])
    # The number of columns, not counting blank ones at the end.
    sample = block.rows[:1000]
    width = max(n for row in sample for n, cell in enumerate(row, 1) if cell.strip() or n == 1)
    header, first, last = find_header(block, width, known), block.rows[0], block.rows[-1]
    # A header of dates, or of station numbers after a blank, looks like a row.
    has_dates = sum(map(is_date, first)) > sum(map(is_date, last)) + 2
    if has_dates or not header and not first[0].strip() and last[0].strip():
        header = [cell.strip() for cell in first[:width]]
        block = block._replace(rows=block.rows[1:], lines=block.lines[1:])
    headings = header or [f"column {position + 1}" for position in range(width)]
    for row, line in zip(block.rows, block.lines, strict=True):
        # In a table of a year and twelve months, the last year may stop short. With further
        # columns it may not, since their values could be mistaken for its months.
        may_stop_short = line == block.lines[-1] and len(headings) == 13 and _is_yearly(block)
        is_short = len(row) < len(headings) and not may_stop_short
        if is_short or any(map(str.strip, row[len(headings) :])):
            raise InputError(
                f"{path.name}, line {line}, has {len(row)} cells where the "
                f"{'header' if header else 'table'} has {len(headings)}. Is the file cut short, "
                "or a comma in a number not quoted? Write NA in any blanks."
            )
    block.rows[-1] += [""] * len(headings)
    lines = pd.Series(block.lines, pd.Index([path.name], object).repeat(len(block.lines)))
    by_column = zip(headings, zip(*block.rows, strict=False), strict=False)
    columns = [Column.of(heading, cells, lines, n) for n, (heading, cells) in enumerate(by_column)]
    title, codes = " ".join(block.above), _codes_in_comments(block)
    return Table(path.name, columns, bool(header), block.delimiter, title, codes)


def _is_yearly(block: Block) -> bool:
    """Whether the last row starts with a year, and no two rows start with the same one."""
    first_cells = [row[0].strip() for row in block.rows]
    years = {cell[:4] for cell in first_cells}
    return bool(re.match(r"\d{4}", first_cells[-1])) and len(years) == len(first_cells)


def _codes_in_comments(block: Block) -> list[float]:
    """The codes for missing values that the text around the data names.

    A code is named in a line such as "Missing value = -9.9", or stands alone below the table.
    Unless the words define it, it must be negative or look like a code, as 999 does.
    """
    codes = []
    for line in (*block.above, *block.below):
        text = line.lower().replace("−", "-").strip(' \t,;"')
        is_alone = line in block.below and re.fullmatch(r"[-+]?\d+[.,]?\d*", text)
        says_missing = re.search(_SAYS_MISSING, text) and not re.search(r"number of|\bcount", text)
        for match in re.finditer(_DEFINED_NUMBER, text) if is_alone or says_missing else ():
            value = float(match["number"].replace(",", "."))
            word_follows = re.match(r"\s*[a-z]", text[match.end() :])  # as in "missing: 3 months"
            is_defined = match["before"] and not word_follows or match["after"]
            if is_defined or value < 0 or is_written_as_code(value):
                codes.append(value)
    return codes
