"""A text file as named columns, with the codes for missing values that its remarks name."""

import codecs
import re
from pathlib import Path
from typing import NamedTuple

from stdm.data.codes import is_written_as_code
from stdm.data.readers.text.cells import Column
from stdm.data.readers.text.data_rows import Block, cells_of, find_block, is_remark
from stdm.data.readers.text.month_names import month_columns
from stdm.errors import InputError

MAX_BYTES, MAX_TITLE_ROWS = 200_000_000, 50
# Zip, old Excel, gzip, bzip2, xz, compress and GRIB.
_BINARY_STARTS = (
    b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"BZh", b"\xfd7zXZ", b"\x1f\x9d", b"GRIB",
)  # fmt: skip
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
NEEDED = (
    "A CSV file needs the columns lon, lat, either date or year and month, and one for each field. "
    "Only zonal means go without lon."
)
_SAYS_MISSING = (
    r"(?<![a-z])miss(ing|[ _]?val)|fill.?val|no.?(data|value|obs)|undef|not avail|unavail|absen"
    r"|fehl|manqu|falt|manca|ontbre"
)
# A number, and any word before or after it that gives it a meaning.
_GIVEN_NUMBER = (
    r"(?P<before>(?:[=:]|\b(?:as|by|with|is|are|code|flag|value)\b)\s*[\"']?)?"
    r"(?<![\w.,-])(?P<number>[-+]?\d+(?:[.,]\d+)?(?:e[-+]?\d+)?)(?![.,]?\d|\s*%|[-/]\d)"
    r"(?P<after>\.?[\"']?\s*(?:=|means|denotes|indicates|marks|represents|stands))?"
)


class Table(NamedTuple):
    columns: list[Column]
    has_header: bool
    delimiter: str
    title: str
    codes: list[float]  # for missing values, as its remarks name them


def decoded(path: Path) -> str:
    if path.stat().st_size > MAX_BYTES:
        raise InputError(
            f"{path.name} is over the limit of {MAX_BYTES // 10**6} MB for CSV. Use netCDF."
        )
    content = path.read_bytes()
    if content.startswith(_BINARY_STARTS) or content[257:262] == b"ustar":
        raise InputError(
            f"{path.name} is a workbook, an archive or GRIB. Unpack it, or save it as CSV."
        )
    marks = {
        codecs.BOM_UTF32_LE: "utf-32",
        codecs.BOM_UTF32_BE: "utf-32",
        codecs.BOM_UTF16_LE: "utf-16",
        codecs.BOM_UTF16_BE: "utf-16",
    }
    encoding = next((name for mark, name in marks.items() if content.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        return content.decode(encoding)
    except UnicodeDecodeError:  # a legacy code page, which can only change accents in the names
        return content.decode("cp1252", errors="replace")


def role_of(heading: str) -> str | None:
    """Letter case and units in brackets do not matter."""
    if heading == "X":  # what R calls row names that it has read back
        return "ignored"
    return _ROLE_OF.get(plain_heading(heading))


def plain_heading(heading: str) -> str:
    return re.sub(r"(?<=\w)\s*[(\[].*", "", heading.lower()).lstrip("# ").replace(" ", "_")


def read_columns(path: Path) -> Table:
    block = find_block(path.name, decoded(path).rstrip("\x1a\0"))
    if not block.rows:
        if any(_clues(cells_of(line, ",")) > 1 for line in block.above):
            raise InputError(f"{path.name} has a header, but no rows of numbers.")
        return Table([], False, ",", "", [])
    width = max(
        max(n for n, cell in enumerate(row, 1) if cell.strip() or n == 1)
        for row in block.rows[:1000]
    )
    header = _header(block, width)
    headings = header or [f"column {place + 1}" for place in range(width)]
    for row, line in zip(block.rows, block.lines, strict=True):
        # The last year may stop short, unless further columns could then pass for its months.
        is_unfinished = line == block.lines[-1] and len(headings) == 13 and _has_new_year(block)
        is_short = len(row) < len(headings) and not is_unfinished
        if is_short or any(map(str.strip, row[len(headings) :])):
            raise InputError(
                f"{path.name}, line {line}, has {len(row)} cells where the "
                f"{'header' if header else 'table'} has {len(headings)}. Is the file cut short, "
                "or a comma in a number not quoted? Write NA in any blanks."
            )
    block.rows[-1] += [""] * len(headings)
    columns = [
        Column.of(path.name, heading, [row[place] for row in block.rows], block.lines, place)
        for place, heading in enumerate(headings)
    ]
    return Table(
        columns, bool(header), block.delimiter, " ".join(block.above), _remarked_codes(block)
    )


def _has_new_year(block: Block) -> bool:
    firsts = [row[0].strip() for row in block.rows]
    years = {first[:4] for first in firsts}
    return bool(re.match(r"\d{4}", firsts[-1])) and len(years) == len(firsts)


def _clues(headings: list[str]) -> int:
    """How strongly these words speak of being a header."""
    roles = {role_of(heading) for heading in headings} - {None, "ignored", "variable"}
    return len(roles) + 12 * bool(len(headings) >= 12 and month_columns(headings))


def _header(block: Block, width: int) -> list[str]:
    """The likeliest of the lines above the block, remarks included; or else none."""
    lines = [line for line in block.above if re.search(r"\w", line)][-MAX_TITLE_ROWS:]
    has_row_names = len({row[0] for row in block.rows}) == len(block.rows)
    candidates: list[tuple[int, list[str]]] = []
    for distance, line in enumerate(reversed(lines)):
        bare = line.lstrip().lstrip("#%!/") if is_remark(line) else line
        ways = [cells_of(bare, delimiter) for delimiter in (block.delimiter, ",", " ")]
        for way, cells in enumerate([*ways, re.split(r"\s{2,}", bare.strip())]):
            while cells and not cells[-1]:
                cells.pop()
            clues = _clues(cells)
            is_delimited = way == 0 and block.delimiter != " " and bare == line
            is_aligned = (
                role_of("".join(cells[:1])) == "year" and len(block.rows[0][0].strip()) == 4
            )
            if len(cells) == width - 1 > 1 and has_row_names and not is_aligned and way == 0:
                cells = ["", *cells]  # R writes row names without a heading
            fits = width <= len(cells) <= max(width, len(block.rows[0]))
            # Among other words, a "time" or "month" that comes late is more likely a title's.
            if clues >= 12 > width - 1:
                continue  # months, but of some other table
            is_header = clues >= 12 or fits and (clues > 1 or _clues(cells[:2]))
            if is_delimited and len(cells) > 1:
                is_header = is_header or clues > 1 or distance < 2 and (fits or clues)
            # Twelve columns with any other headings must not pass for months.
            if width >= 13 and len(cells) >= 12 and distance < 2:
                is_prose = sum(map(str.islower, cells)) > len(cells) / 2
                is_header = is_header or not is_prose or _clues(cells[:1])
            if is_header:
                candidates.append((2 * clues + fits, cells))
    return max(candidates, key=lambda found: found[0])[1] if candidates else []


def _remarked_codes(block: Block) -> list[float]:
    """As in "Missing value = -9.9", or a number alone below the table."""
    codes = []
    for line in (*block.above, *block.below):
        text = line.lower().replace("−", "-").strip(' \t,;"')
        is_alone = line in block.below and re.fullmatch(r"[-+]?\d+[.,]?\d*", text)
        says_so = re.search(_SAYS_MISSING, text) and not re.search(r"number of|\bcount", text)
        for found in re.finditer(_GIVEN_NUMBER, text) if is_alone or says_so else ():
            value = float(found["number"].replace(",", "."))
            is_given = (
                found["before"] and not re.match(r"\s*[a-z]", text[found.end() :]) or found["after"]
            )
            if is_given or value < 0 or is_written_as_code(value):
                codes.append(value)
    return codes


def by_role(name: str, table: Table) -> tuple[dict[str, Column], dict[str, Column]]:
    """For fields: the columns that have a role, and the others by their headings."""
    roles, columns = {}, {}
    for column in table.columns:
        heading, role = column.heading, role_of(column.heading)
        if role == "ignored":
            continue
        if role == "date" and not column.text.str.contains(r"\d\d\d|[-/.]").any():
            continue  # a time of day, or MERRA-2's time of 0
        if heading in columns or (role in roles and role != "date"):
            raise InputError(
                f"{name} has two columns for {role or heading!r}. Remove or rename one."
            )
        if role is None:
            columns[heading] = column
        elif role not in roles or heading.lower() == "date":
            roles[role] = column
    if "lat" not in roles:
        raise InputError(f"{name} has no header row with lon and lat. {NEEDED}")
    return roles, columns
