"""NOAA's layout for an index: a year and its twelve values on each row, among lines of remarks."""

import re
from pathlib import Path

import numpy as np
import xarray as xr

from stdm.data.months import first_days
from stdm.data.readers.cells import MISSING, Column, Numbers
from stdm.errors import InputError

_NUMBER = r"[+\-−]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?"
_DELIMITER = re.compile(r"[^\s,;]* *([,;\t])")
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]


def is_year_table(text: str) -> bool:
    """A table with a row for each month may be as wide, but it repeats its years."""
    rows = (_cells(line) for line in text[:100_000].splitlines())
    years = [cells[0] for cells in rows if _is_full_row(cells)][:3]
    return 0 < len(years) == len(set(years))


def read_year_table(path: Path, text: str) -> xr.Dataset:
    """The index, named after the file. A number alone below the table is its code for missing."""
    rows: dict[int, tuple[int, list[str]]] = {}
    width, code = 0, np.nan  # the header's, if there is one
    for line, words in enumerate(text.splitlines(), start=1):
        cells = _cells(words)
        follows = bool(rows) and cells[0] == str(max(rows) + 1) and _numbers(cells[:2]) == 2
        if _is_full_row(cells) or follows:
            if int(cells[0]) in rows:
                raise InputError(
                    f"{path.name}, line {line}, repeats the year {cells[0]}. If the file holds "
                    "several tables, save the one that you want in a file of its own."
                )
            if width > 13 and len(cells) < width and not _DELIMITER.match(words.strip()):
                raise InputError(
                    f"{path.name}, line {line}, has blanks, so a month cannot be told from the "
                    "columns after December. Write NA in each blank."
                )
            rows[int(cells[0])] = line, cells[1:13] if width else cells[1:]
        elif not rows and _names_the_months(path.name, cells):
            width = len(cells)
        elif len(cells) == _numbers(cells) == 1 and np.isnan(code):
            code = float(cells[0].replace(",", ".").replace("−", "-"))

    months: list[int] = []
    values, lines = [], []
    for year, (line, cells) in rows.items():
        if len(cells) > 12 or len(cells) < 12 and year < max(rows):
            raise InputError(
                f"{path.name}, line {line}, has {len(cells)} values for {year}. Give twelve, with "
                "NA for a missing one."
            )
        months += range(12 * year, 12 * year + len(cells))
        values += ["" if set(cell) == {"*"} else cell for cell in cells]
        lines += [line] * len(cells)
    name = path.name.partition(".")[0] or "index"
    column = Column.of(path.name, name, values, np.array(lines))
    # No index marks thousands, so a comma can only be the decimal mark.
    index = Numbers("," if any("," in cell for cell in values) else ".").read(column)
    index[index == code] = np.nan
    return xr.Dataset({name: ("time", index)}, {"time": first_days(np.array(months))})


def _cells(line: str) -> list[str]:
    line = line.replace('"', "").replace("\ufeff", "").strip().rstrip(",;")
    if delimiter := _DELIMITER.match(line):
        return [cell.strip() for cell in line.split(delimiter[1])]
    return re.split(r"\s+|(?<=\d)(?=-)", line)  # fixed widths can run together: -1.2-999.9


def _numbers(cells: list[str]) -> int:
    return sum(bool(re.fullmatch(_NUMBER, cell)) for cell in cells)


def _is_full_row(cells: list[str]) -> bool:
    """Loosely, so that a row with a bad cell is refused rather than taken for a remark."""
    values = _numbers(cells) + sum(cell.strip("*").lower() in MISSING for cell in cells)
    return bool(re.fullmatch(r"[12]\d{3}", cells[0])) and len(cells) > 10 and values > 8


def _names_the_months(name: str, cells: list[str]) -> bool:
    """By name or by number."""
    spelt = dict(zip(map(str, range(1, 13)), _MONTHS, strict=True))
    months = [spelt.get(cell.lstrip("0"), cell.lower()[:3]) for cell in cells]
    named = [month for month in months if month in _MONTHS]
    if len(named) == 12 and named != _MONTHS:
        raise InputError(f"The columns of {name} must run from January to December. Reorder them.")
    return months[1:13] == _MONTHS
