"""What tables call a month: a number, a name in a European language, a season or a pair."""

import re
import unicodedata
from functools import cache

from babel.dates import get_month_names

_LANGUAGES = "en de de_AT fr es pt it nl da nb sv fi pl cs hu ro ru"
_INITIALS = "djfmamjjasondj"  # from the December before, to the January after


def _plain(text: str) -> str:
    """In lower case, with no accents or full stops."""
    letters = unicodedata.normalize("NFKD", text.lower().strip(". "))
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


@cache
def _names() -> dict[str, int]:
    """Whole names and the usual short ones, and any start of three letters that only one has."""
    whole: dict[str, int] = {"mrz": 3, "maerz": 3}
    for language in _LANGUAGES.split():
        for width in ("wide", "abbreviated"):
            for month, name in get_month_names(width, "stand-alone", language).items():
                whole.setdefault(_plain(name), month)
    starts: dict[str, set[int]] = {}
    for name, month in whole.items():
        for length in range(3, len(name)):
            starts.setdefault(name[:length], set()).add(month)
    return {start: min(months) for start, months in starts.items() if len(months) == 1} | whole


def named_month(text: str) -> int:
    """From 1 to 12, or 0 if `text` is no month's name."""
    return _names().get(_plain(text), 0)


def single_month(text: str) -> int:
    """The same for a number too. 06, 6.0 and M06 are 6."""
    number = re.fullmatch(r"[mM]?0?(1[0-2]|[1-9])([.,]0*)?", text)
    return int(number[1]) if number else named_month(text)


def running_season(text: str) -> int:
    """The middle month of three, as January is of DJF; or the later of two, as of DECJAN or DJ."""
    text = _plain(text)
    if pair := re.fullmatch(r"(\w{3})[-/ ]?(\w{3})", text):
        first, second = map(named_month, pair.groups())
        return second if first and second == first % 12 + 1 else 0
    return _INITIALS.find(text) + 1 if len(text) in (2, 3) else 0


def month_columns(headings: list[str]) -> dict[int, int]:
    """The month of each column, by its place, if the headings name all twelve in one way."""
    for month_of in (single_month, running_season):
        found = {place: month for place, text in enumerate(headings) if (month := month_of(text))}
        if len(set(found.values())) == 12:
            return found
    initials = "".join(text.lower() if len(text) == 1 else " " for text in headings)
    first = initials.find(_INITIALS[1:13])
    return {first + month - 1: month for month in range(1, 13)} if first >= 0 else {}
