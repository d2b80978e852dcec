"""Names for the blocks of A, and settings that differ between blocks or between fields.

A block links a source field to a target field, and is written "T50 <- AOD". Settings are checked
for their form when a model or its priors are made, and matched to the fields' names at the fit.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from stdm.errors import InputError, listed

# The names of the fields in order, or only their number where no setting names a field.
Fields = int | Sequence[str]
# The attributes that give the units of any summary of A.
UNITS = {"units": "1", "comment": "For anomalies: sds of the target per sd of the source"}


def field_names(fields: Fields) -> list[str]:
    """Return the fields' names. If only their number is given, they are called 0, 1 and so on."""
    names = range(fields) if isinstance(fields, int | np.integer) else fields
    return [str(name) for name in names]


def standard_link(text: str) -> str:
    """Spell a link as "target <- source", whichever arrow it has. Other text is only stripped."""
    first, *rest = (part.strip() for part in re.split("(<-|←|->|→)", text, maxsplit=1))
    if not rest:
        return first
    arrow, second = rest
    return f"{first} <- {second}" if arrow in ("<-", "←") else f"{second} <- {first}"


def link_names(fields: Fields) -> np.ndarray:
    """Return the name of every block, over (target, source)."""
    names = field_names(fields)
    return np.array([[f"{target} <- {source}" for source in names] for target in names])


def require_known(setting: str, keys: Collection[str], choices: Sequence[str]) -> None:
    """Refuse a misspelt field or link, and list the names that exist."""
    if unknown := [key for key in keys if key not in choices]:
        raise InputError(
            f"{setting} names {listed(unknown)}, which it cannot take for these fields. Choose "
            f"from {listed(choices)}."
        )


def by_block(
    setting: str, value: Any, default: float, fields: Fields, own: bool = True
) -> np.ndarray:
    """Expand a number, or a dict by "own", "cross" and link, to an array (target, source).

    With `own` False, the setting is only for cross terms, and may not name an own term.
    """
    links = link_names(fields)
    if not isinstance(value, Mapping):
        return np.full(links.shape, value)
    is_own = np.eye(len(links), dtype=bool)
    choices = ["own", "cross", *links.flat] if own else ["cross", *links[~is_own]]
    require_known(setting, value, choices)
    values = np.full(links.shape, value.get("cross", default))
    values[is_own] = value.get("own", default)
    for link in value:
        values[links == link] = value[link]
    return values


def by_field(setting: str, value: Any, default: float, fields: Fields) -> np.ndarray:
    """Expand a number, or a dict by the name of the field, to one value for each field."""
    names = field_names(fields)
    if not isinstance(value, Mapping):
        return np.full(len(names), value)
    require_known(setting, value, names)
    return np.array([value.get(name, default) for name in names])
