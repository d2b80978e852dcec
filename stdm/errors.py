"""The errors and warnings of stdm, and the checks on single arguments that every part shares.

A check takes the argument's `name`, for its message, and its `value`. It raises InputError if the
value will not do, and most checks return the value in a standard type.
"""

import os
import sys
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from itertools import takewhile
from numbers import Real
from pathlib import Path
from traceback import walk_stack
from typing import Any

import numpy as np

from stdm.core.checks import InputError as InputError
from stdm.core.checks import whole_number as whole_number


class NeedsGrid(InputError):
    """Stations or zonal means were given to something that is only for grids."""


class WorkerError(RuntimeError):
    """A process or machine that was running a chain stopped before it finished.

    If `fit` was given a `checkpoint`, the same call resumes from it.
    """


class ConvergenceWarning(UserWarning):
    """The chains, or the iterative solver inside them, did not converge.

    `Fit.summary` warns of chains with an R-hat above 1.05 or a bulk effective sample size below
    100. `fit` warns if conjugate gradients failed, so that a direct method drew the states.
    """


class GapWarning(UserWarning):
    """Gaps make the anomalies of neighbouring cells incomparable.

    `anomalies` warns of this when such cells take their means from different years. Use `fill`
    first, or fit `Model.climate()` to the fields themselves.
    """


# True while a command that has flags of its own is running.
ON_COMMAND_LINE = ContextVar("on_command_line", default=False)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Give a warning that points to the user's own call, however deep in stdm it arises."""
    modules = (frame.f_globals.get("__name__", "") for frame, _ in walk_stack(sys._getframe()))
    inside = takewhile(lambda name: name.startswith(("stdm.", "contextlib")), modules)
    warnings.warn(message, category, stacklevel=1 + len(list(inside)))


def as_typed(in_python: str, as_flag: str) -> str:
    """A remedy for a message, spelt as the user must type it: in Python, or on the command line."""
    return as_flag if ON_COMMAND_LINE.get() else in_python


@contextmanager
def refusing_bad_input(refusal: str) -> Iterator[None]:
    """Turn whatever a parser raises into an InputError with the message `refusal`.

    Parsers have no one kind of error for bad input. Their reason replaces the last `{}` in the
    message. An InputError, or a warning that is raised as an error, passes through unchanged.
    """
    try:
        yield
    except (InputError, Warning):
        raise
    except Exception as error:
        wording = {MemoryError: "too large for the memory", RecursionError: "nested too deeply"}
        reasons = [reason for kind, reason in wording.items() if isinstance(error, kind)]
        reason = reasons[0] if reasons else " ".join(str(error).split())
        raise InputError(reason.join(refusal.rsplit("{}", 1))) from error


@contextmanager
def within_memory(remedy: str) -> Iterator[None]:
    """Turn a MemoryError into an InputError that offers `remedy`, in work whose size the user sets.

    Limits on size are checked beforehand, but other programs may be using the memory.
    """
    try:
        yield
    except MemoryError as error:
        raise InputError(f"There is too little free memory for this. {remedy}") from error


def finite_number(name: str, value: Any, above: float = -np.inf, below: float = np.inf) -> float:
    """Check for a finite number strictly between `above` and `below`, and return it as a float."""
    if isinstance(value, Real) and not isinstance(value, bool) and above < float(value) < below:
        return float(value)
    bounds = {"above": above, "below": below}
    limits = [f" {word} {bound:g}" for word, bound in bounds.items() if np.isfinite(bound)]
    raise InputError(f"{name} must be a finite number{' and'.join(limits)}, not {value!r}.")


def share(name: str, value: Any) -> float:
    """Check for a number from 0 to 1, both included, and return it as a float."""
    if not 0 <= finite_number(name, value) <= 1:
        name = as_typed(name, f"--{name.replace('_', '-')}")
        raise InputError(f"{name} is a share, and must be from 0 to 1, not {value!r}.")
    return float(value)


def numbers(name: str, value: Any) -> np.ndarray:
    """Check for a number or an array of numbers, and return it as an array of floats."""
    with suppress(TypeError, ValueError):
        if value is not None:
            return np.asarray(value, dtype=float)
    raise InputError(f"{name} must be a number or an array of numbers, not {_brief(value)}.")


def instance(name: str, value: Any, kind: type) -> Any:
    """Check that `value` is an instance of `kind`, and return it."""
    if not isinstance(value, kind):
        package = kind.__module__.partition(".")[0]
        raise InputError(f"{name} must be a {package}.{kind.__name__}, not {_brief(value)}.")
    return value


def file_path(name: str, value: Any) -> Path:
    """Check for a path, and return it with any ~ expanded. The file need not exist."""
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{name} must be the path of a file, not {_brief(value)}.")
    return Path(os.path.expanduser(value))


def _brief(value: Any) -> str:
    """`value` for a message: its repr if that is one short line, or else its type."""
    text = repr(value)
    return text if len(text) < 60 and "\n" not in text else f"a {type(value).__name__}"


def true_or_false(name: str, value: Any) -> None:
    """Check for a bool. Text such as "False" is refused, since it would count as true."""
    if not isinstance(value, bool):
        remedy = " Write True or False, with no quotes." if isinstance(value, str) else ""
        raise InputError(f"{name} must be true or false, not {value!r}.{remedy}")


def one_of(name: str, value: Any, choices: Collection[Any]) -> Any:
    """Check for a string among `choices`, and return it."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {listed(choices)}, not {value!r}.")
    return value


def pair(name: str, value: Any) -> tuple[Any, Any]:
    """Check for a tuple, list or array of two items, and return them as a tuple."""
    if not isinstance(value, tuple | list | np.ndarray) or np.ndim(value) != 1 or len(value) != 2:
        raise InputError(f"{name} must be a pair (first, last), not {value!r}.")
    return value[0], value[1]


def listed(names: Collection[Any]) -> str:
    """The names in quotes and separated by commas, for a message."""
    return ", ".join(repr(str(name)) for name in names)
