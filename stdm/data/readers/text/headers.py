"""Finding a table's header among the lines above its data, and what its plainest headings say."""

import re
from collections.abc import Collection, Iterator
from functools import lru_cache

from stdm.data.readers.text.data_rows import Block, cells_of, is_comment
from stdm.data.readers.text.month_names import month_columns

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
