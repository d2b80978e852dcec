"""What stdm raises and warns of, and the checks on single values that every stage shares."""

import math
import os
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from stdm.core.checks import InputError as InputError
from stdm.core.checks import whole_number as whole_number


class NeedsGrid(InputError):
    """Stations or zonal means were given to something that is only for grids."""


class WorkerError(RuntimeError):
    """A process or machine that was running a chain is gone."""


class ConvergenceWarning(UserWarning):
    """The chains, or the iterative solver inside them, did not converge."""


class GapWarning(UserWarning):
    """Gaps make the anomalies of neighbouring cells incomparable."""


# True while a command that has flags of its own is running.
ON_COMMAND_LINE = ContextVar("on_command_line", default=False)


def as_typed(in_python: str, as_flag: str) -> str:
    """A remedy for a message, spelt as the user must type it: in Python, or on the command line."""
    return as_flag if ON_COMMAND_LINE.get() else in_python


@contextmanager
def refusing_bad_input(refusal: str) -> Iterator[None]:
    """Around a parser, which has no one kind of error for bad input. Its reason replaces `{}`."""
    try:
        yield
    except (InputError, Warning):
        raise
    except Exception as error:
        known = {MemoryError: "too large for the memory", RecursionError: "nested too deeply"}
        reasons = [reason for kind, reason in known.items() if isinstance(error, kind)]
        reason = reasons[0] if reasons else " ".join(str(error).split())
        raise InputError(reason.join(refusal.rsplit("{}", 1))) from error


@contextmanager
def within_memory(remedy: str) -> Iterator[None]:
    """Around work whose size the user sets. Limits are checked first, but memory may be in use."""
    try:
        yield
    except MemoryError as error:
        raise InputError(f"There is too little free memory for this. {remedy}") from error


def finite_number(
    name: str, value: Any, above: float = -math.inf, below: float = math.inf
) -> float:
    if isinstance(value, Real) and not isinstance(value, bool) and above < float(value) < below:
        return float(value)
    limits = [
        f" {word} {limit:g}"
        for word, limit in (("above", above), ("below", below))
        if math.isfinite(limit)
    ]
    raise InputError(f"{name} must be a finite number{' and'.join(limits)}, not {value!r}.")


def share(name: str, value: Any) -> float:
    if not 0 <= finite_number(name, value) <= 1:
        name = as_typed(name, f"--{name.replace('_', '-')}")
        raise InputError(f"{name} is a share, and must be from 0 to 1, not {value!r}.")
    return float(value)


def numbers(name: str, value: Any) -> np.ndarray:
    with suppress(TypeError, ValueError):
        if value is not None:
            return np.asarray(value, dtype=float)
    raise InputError(f"{name} must be a number or an array of numbers, not {_brief(value)}.")


def instance(name: str, value: Any, kind: type) -> Any:
    if not isinstance(value, kind):
        package = kind.__module__.partition(".")[0]
        raise InputError(f"{name} must be a {package}.{kind.__name__}, not {_brief(value)}.")
    return value


def file_path(name: str, value: Any) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{name} must be the path of a file, not {_brief(value)}.")
    return Path(os.path.expanduser(value))


def _brief(value: Any) -> str:
    text = repr(value)
    return text if len(text) < 60 and "\n" not in text else f"a {type(value).__name__}"


def true_or_false(name: str, value: Any) -> None:
    if not isinstance(value, bool):
        remedy = " Write True or False, with no quotes." if isinstance(value, str) else ""
        raise InputError(f"{name} must be true or false, not {value!r}.{remedy}")


def one_of(name: str, value: Any, choices: Collection[Any]) -> Any:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {listed(choices)}, not {value!r}.")
    return value


def pair(name: str, value: Any) -> tuple[Any, Any]:
    if not isinstance(value, tuple | list | np.ndarray) or np.ndim(value) != 1 or len(value) != 2:
        raise InputError(f"{name} must be a pair (first, last), not {value!r}.")
    return value[0], value[1]


def listed(names: Collection[Any]) -> str:
    return ", ".join(repr(str(name)) for name in names)
