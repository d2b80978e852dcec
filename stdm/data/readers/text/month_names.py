"""Recognising a month in a table: by number, by name in a European language, or as a season.

Here a month is a number from 1 to 12, and 0 means that the text is not a month.
"""

import re
import unicodedata
from functools import cache

from babel.dates import get_month_names

_LANGUAGES = "en de de_AT fr es pt it nl da nb sv fi pl cs hu ro ru"  # as Babel names locales
_INITIALS = "djfmamjjasondj"  # from the December before, to the January after


def _normalised(text: str) -> str:
    """The text in lower case, without accents, and without full stops or spaces at its ends."""
    letters = unicodedata.normalize("NFKD", text.lower().strip(". "))
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


@cache
def _months_by_name() -> dict[str, int]:
    """{name: month} for full names, abbreviations, and unambiguous prefixes of over 2 letters."""
    names: dict[str, int] = {"mrz": 3, "maerz": 3}
    for language in _LANGUAGES.split():
        for width in ("wide", "abbreviated"):
            for month, name in get_month_names(width, "stand-alone", language).items():
                names.setdefault(_normalised(name), month)
    prefixes: dict[str, set[int]] = {}
    for name, month in names.items():
        for length in range(3, len(name)):
            prefixes.setdefault(name[:length], set()).add(month)
    return {prefix: min(months) for prefix, months in prefixes.items() if len(months) == 1} | names


def named_month(text: str) -> int:
    """The month that `text` is the name of, or 0."""
    return _months_by_name().get(_normalised(text), 0)


def single_month(text: str) -> int:
    """The month that `text` gives by name or by number, or 0. June may be 06, 6.0 or M06."""
    number = re.fullmatch(r"[mM]?0?(1[0-2]|[1-9])([.,]0*)?", text)
    return int(number[1]) if number else named_month(text)


def running_season(text: str) -> int:
    """The month that stands for a season of two or three months, or 0.

    Of three it is the middle one, and of two the later. So DJF, DJ and DECJAN are all January.
    """
    text = _normalised(text)
    if pair := re.fullmatch(r"(\w{3})[-/ ]?(\w{3})", text):
        first, second = map(named_month, pair.groups())
        return second if first and second == first % 12 + 1 else 0
    # Counting from December at 0, a season's position is one less than its second month.
    return _INITIALS.find(text) + 1 if len(text) in (2, 3) else 0


def month_columns(headings: list[str]) -> dict[int, int]:
    """{position: month} if the headings name all twelve months in one style, and otherwise {}.

    The styles are names or numbers, running seasons, and the initials J F M A M J J A S O N D.
    """
    for month_of in (single_month, running_season):
        months = {index: month for index, text in enumerate(headings) if (month := month_of(text))}
        if len(set(months.values())) == 12:
            return months
    initials = "".join(text.lower() if len(text) == 1 else " " for text in headings)
    first = initials.find(_INITIALS[1:13])
    return {first + month - 1: month for month in range(1, 13)} if first >= 0 else {}
