"""Finding the columns of a CSV file, whatever its encoding, delimiter and title rows."""

import codecs
import csv
import io
import re
from itertools import islice
from pathlib import Path

import numpy as np

from stdm.data.readers.cells import Column
from stdm.errors import InputError

MAX_BYTES, MAX_TITLE_ROWS = 200_000_000, 50
# Zip, old Excel, gzip, bzip2, xz, compress and GRIB.
_BINARY_STARTS = (
    b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"BZh", b"\xfd7zXZ", b"\x1f\x9d", b"GRIB",
)  # fmt: skip
_ROLES = {
    "lon": ("lon", "long", "longitude", "lng"),
    "lat": ("lat", "latitude"),
    "date": ("date", "time", "valid_time", "datetime", "timestamp", "year_month", "yearmonth"),
    "year": ("year", "yr"),
    "month": ("month", "mon"),
    "day": ("day",),
    "lev": ("lev", "level", "plev", "pressure_level"),
    "member": ("member", "member_id", "realization", "ensemble"),
    "variable": ("variable", "field", "name"),
    "ignored": ("", "...1", "unnamed:_0", "index", "id"),
}
_ROLE_OF = {name: role for role, names in _ROLES.items() for name in names}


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


def _role(heading: str) -> str | None:
    """Letter case and units in brackets do not matter."""
    if heading == "X":  # what R calls row names that it has read back
        return "ignored"
    plain = re.sub(r"(?<=\w)\s*[(\[].*", "", heading.lower()).lstrip("# ")
    return _ROLE_OF.get(plain.replace(" ", "_"))


def _clean(cell: str) -> str:
    return cell.replace("\ufeff", "").replace("\u200b", "").strip()


def _header(name: str, text: str, series: bool) -> tuple[int, str]:
    """The number of title lines, and the delimiter."""
    lines = io.StringIO(text[:1_000_000], newline=None)
    for skipped, line in enumerate(islice(lines, MAX_TITLE_ROWS)):
        for delimiter in ",;\t| ":
            reader = csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True)
            roles = [_role(_clean(cell)) for cell in next(reader, [])]
            if _is_header(roles, delimiter, series):
                return skipped, delimiter
    if series:
        raise InputError(
            f"{name} has no header row with a date, or with year and month. Add one, or give a "
            "year and twelve values on each row."
        )
    raise InputError(
        f"{name} has no header row with lon and lat. A CSV file needs the columns lon, lat, either "
        "date or year and month, and one for each field."
    )


def _is_header(roles: list[str | None], delimiter: str, series: bool) -> bool:
    """Among words split at spaces, a lone "time" or "month" is more likely a title's."""
    found, is_spaced = set(roles), delimiter == " "
    if {"lon", "lat"} <= found and (not is_spaced or found & {"date", "year"}):
        return True
    if not series or len(roles) < 2:
        return False
    is_dated = roles[0] == "date" if is_spaced else bool(found & {"date", "month"})
    return is_dated or {"year", "month"} <= found


def _is_remark(row: list[str], header: list[str], first: bool, series: bool) -> bool:
    """A comment, but not a spreadsheet's #N/A; or the row of units that some servers add."""
    numbers = sum(bool(re.match(r"\W*\d", cell)) for cell in row)
    is_units = first and numbers < (1 if series else 2) and len(row) == len(header)
    return is_units or row[0].startswith("#") and not re.fullmatch(r"#[A-Z/0]+[!?]?|#{3,}", row[0])


def _with_heading(name: str, text: str) -> str:
    """pandas writes its dates without one, and NOAA its rows of year, month and value."""
    if re.match(r" *\d{4} +\d\d? +\S+ *\r?\n", text):
        return f'year month "{name}"\n{text}'
    return re.sub(r'\A("")?(?=[,;\t].*\n"?\d{4}-\d\d)', "date", text)


def read_columns(
    path: Path, series: bool = False
) -> tuple[dict[str, Column], dict[str, Column], str]:
    """The columns that have a role, the others by their headings, and the delimiter.

    A file of `series` needs no lon and lat.
    """
    text = decoded(path).rstrip("\x1a\0")
    if series:
        text = _with_heading(path.stem, text)
    skipped, delimiter = _header(path.name, text, series)
    header, rows, lines = _rows(path.name, text, skipped, delimiter, series)
    headings = _headings(header, rows)
    for row, line in zip(rows, lines, strict=True):
        if len(row) < len(headings) or any(map(str.strip, row[len(headings) :])):
            raise InputError(
                f"{path.name}, line {line}, has {len(row)} cells where the header has "
                f"{len(headings)}. Is the file cut short, or a comma in a number not quoted?"
            )

    roles, columns = {}, {}
    for index, heading in enumerate(headings):
        role = _role(heading)
        if series and heading.lower() == "index" and index > 0:
            role = None  # the series itself, not the rows' numbers
        if series and heading == "ANOM" and headings.count(heading) > 1:
            heading = f"{headings[index - 1]} {heading}"  # NOAA's, of the column before
        if role == "ignored":
            continue
        column = Column.of(path.name, heading, [row[index] for row in rows], lines)
        if role == "date" and not column.text.str.contains(r"\d\d\d|[-/.]").any():
            continue  # a time of day, or MERRA-2's time of 0
        if heading in columns or (role in roles and role != "date"):
            raise InputError(
                f"{path.name} has two columns for {role or heading!r}. Remove or rename one."
            )
        if role is None:
            columns[heading] = column
        elif role not in roles or heading.lower() == "date":
            roles[role] = column
    return roles, columns, delimiter


def _rows(
    name: str, text: str, skipped: int, delimiter: str, series: bool
) -> tuple[list[str], list[list[str]], np.ndarray]:
    """The header, the rows of data, and the number of the line that each row is on."""
    reader = csv.reader(
        islice(io.StringIO(text, newline=None), skipped, None),
        delimiter=delimiter,
        skipinitialspace=True,
    )
    rows: list[list[str]] = []
    lines = []
    try:
        header = next(reader)
        for row in reader:
            is_blank = not any(map(str.strip, row))
            if not (is_blank or row == header or _is_remark(row, header, not rows, series)):
                rows.append(row)
                lines.append(skipped + reader.line_num)
    except csv.Error as error:
        raise InputError(f"{name}, line {skipped + reader.line_num}: {error}.") from error
    if not rows:
        raise InputError(f"{name} has a header, but no rows.")
    return header, rows, np.array(lines)


def _headings(header: list[str], rows: list[list[str]]) -> list[str]:
    headings = [_clean(cell) for cell in header]
    while not headings[-1]:
        headings.pop()
    one_longer = {len(row) for row in rows} == {len(header) + 1} and any(row[-1] for row in rows)
    if one_longer and len({row[0] for row in rows}) == len(rows):
        headings.insert(0, "")  # R writes row names without a heading
    return headings
