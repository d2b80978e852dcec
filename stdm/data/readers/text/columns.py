"""Reading a text file as columns with headings, and finding the codes that its comments name.

A column's "role" is what its heading shows it to hold: a coordinate such as "lat" or "date", the
names of variables, or row names, which are ignored. A column with no role may hold data.
"""

import codecs
import re
from pathlib import Path
from typing import NamedTuple

from stdm.data.codes import is_written_as_code
from stdm.data.readers.text.cells import Column
from stdm.data.readers.text.data_rows import Block, cells_of, find_block, is_comment
from stdm.data.readers.text.month_names import month_columns
from stdm.errors import InputError

MAX_BYTES = 200_000_000  # the largest file that is read
MAX_TITLE_ROWS = 50  # the number of lines above the data that are searched for the header
# The first bytes of binary formats: zip, old Excel, gzip, bzip2, xz, compress and GRIB.
_BINARY_STARTS = (
    b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"BZh", b"\xfd7zXZ", b"\x1f\x9d", b"GRIB",
)  # fmt: skip
# The headings that show each role, as `plain_heading` writes them.
_ROLES = {
    "lon": ("lon", "long", "longitude", "lng"),
    "lat": ("lat", "latitude"),
    "date": (
        "date",
        "time",
        "valid_time",
        "datetime",
        "timestamp",
        "year_month",
        "yearmonth",
        "year/mon",
        "datum",
        "fecha",
    ),
    "year": ("year", "yr", "yyyy", "jahr", "année", "annee", "año", "anno", "jaar"),
    "month": ("month", "mon", "monat", "mois", "mese", "maand"),
    "day": ("day",),
    "lev": ("lev", "level", "plev", "pressure_level"),
    "member": ("member", "member_id", "realization", "ensemble"),
    "variable": ("variable", "field", "name", "element"),
    "ignored": ("", "...1", "unnamed:_0", "index", "id"),
}
_ROLE_OF = {name: role for role, names in _ROLES.items() for name in names}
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


class Table(NamedTuple):
    """A text file, split into columns."""

    columns: list[Column]
    has_header: bool  # if not, the headings are "column 1", "column 2" and so on
    delimiter: str
    title: str  # all the text above the data
    codes: list[float]  # the codes for missing values that the text around the data names


def decoded(path: Path) -> str:
    """A file's text, in UTF-8, UTF-16, UTF-32 or else Windows-1252. Binary files are refused."""
    if path.stat().st_size > MAX_BYTES:
        raise InputError(
            f"{path.name} is over the limit of {MAX_BYTES // 10**6} MB for CSV. Use netCDF."
        )
    content = path.read_bytes()
    if content.startswith(_BINARY_STARTS) or content[257:262] == b"ustar":  # the last marks tar
        raise InputError(
            f"{path.name} is a workbook, an archive or GRIB. Unpack it, or save it as CSV."
        )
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


def role_of(heading: str) -> str | None:
    """The role that a heading shows, or None. Letter case and units in brackets do not matter."""
    if heading == "X":  # what R calls row names that it has read back
        return "ignored"
    return _ROLE_OF.get(plain_heading(heading))


def plain_heading(heading: str) -> str:
    """A heading in lower case, with underscores for spaces, and without units or a leading "#"."""
    return re.sub(r"(?<=\w)\s*[(\[].*", "", heading.lower()).lstrip("# ").replace(" ", "_")


def read_columns(path: Path) -> Table:
    """Read a file as a Table. A row with too few or too many cells is refused."""
    block = find_block(path.name, decoded(path).rstrip("\x1a\0"))  # DOS end marks, and padding
    if not block.rows:
        if any(_header_score(cells_of(line, ",")) > 1 for line in block.above):
            raise InputError(f"{path.name} has a header, but no rows of numbers.")
        return Table([], False, ",", "", [])
    # The number of columns, not counting blank ones at the end.
    width = max(
        max(n for n, cell in enumerate(row, 1) if cell.strip() or n == 1)
        for row in block.rows[:1000]
    )
    header = _header(block, width)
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
    columns = [
        Column.of(path.name, heading, [row[position] for row in block.rows], block.lines, position)
        for position, heading in enumerate(headings)
    ]
    title = " ".join(block.above)
    return Table(columns, bool(header), block.delimiter, title, _codes_in_comments(block))


def _is_yearly(block: Block) -> bool:
    """Whether the last row starts with a year, and no two rows start with the same one."""
    first_cells = [row[0].strip() for row in block.rows]
    years = {cell[:4] for cell in first_cells}
    return bool(re.match(r"\d{4}", first_cells[-1])) and len(years) == len(first_cells)


def _header_score(headings: list[str]) -> int:
    """How much these cells look like a header: 1 for each coordinate, and 12 for twelve months."""
    roles = {role_of(heading) for heading in headings} - {None, "ignored", "variable"}
    return len(roles) + 12 * bool(len(headings) >= 12 and month_columns(headings))


def _header(block: Block, width: int) -> list[str]:
    """The headings in the likeliest line above the data, which may be a comment; or else [].

    A header need not use the data's delimiter, so each line is split in four ways.
    """
    lines = [line for line in block.above if re.search(r"\w", line)][-MAX_TITLE_ROWS:]
    has_row_names = len({row[0] for row in block.rows}) == len(block.rows)
    may_start_with_year = len(block.rows[0][0].strip()) == 4
    candidates: list[tuple[int, list[str]]] = []
    for distance, line in enumerate(reversed(lines)):
        bare = line.lstrip().lstrip("#%!/") if is_comment(line) else line
        splits = [cells_of(bare, delimiter) for delimiter in (block.delimiter, ",", " ")]
        for attempt, cells in enumerate([*splits, re.split(r"\s{2,}", bare.strip())]):
            while cells and not cells[-1]:
                cells.pop()
            score = _header_score(cells)
            is_delimited = attempt == 0 and block.delimiter != " " and bare == line
            is_aligned = may_start_with_year and role_of("".join(cells[:1])) == "year"
            if len(cells) == width - 1 > 1 and has_row_names and not is_aligned and attempt == 0:
                cells = ["", *cells]  # R writes row names without a heading
            fits = width <= len(cells) <= max(width, len(block.rows[0]))
            if score >= 12 > width - 1:
                continue  # it names the months, but this table is too narrow to hold them
            # A lone "time" or "month" that comes late in a line is more likely part of a title.
            is_header = score >= 12 or fits and (score > 1 or _header_score(cells[:2]))
            if is_delimited and len(cells) > 1:
                is_header = is_header or score > 1 or distance < 2 and (fits or score)
            # Twelve columns with no header are read as months, so other headings must be noticed.
            if width >= 13 and len(cells) >= 12 and distance < 2:
                is_prose = sum(map(str.islower, cells)) > len(cells) / 2
                is_header = is_header or not is_prose or _header_score(cells[:1])
            if is_header:
                candidates.append((2 * score + fits, cells))
    return max(candidates, key=lambda candidate: candidate[0])[1] if candidates else []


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
