"""The chains of an unfinished fit in one file: a zip of plain arrays, with checksums."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from stdm.core.cg import Memory
from stdm.core.fast.preconditioner import Tuning
from stdm.errors import InputError, refusing_bad_input
from stdm.files import atomic_write, require_format
from stdm.fitting.chain import Draws, Position, joined
from stdm.models.sampler import ChainState

FORMAT_VERSION = 3
_BEFORE_FORMAT_3 = {"model transport": 0, "model lags": 1, "covariates": None}


@dataclass(frozen=True)
class Progress:
    """One chain so far. It is replaced whole, so an interrupt never finds it half updated."""

    position: Position
    segments: list[Draws] = field(default_factory=list)


def write(path: Path, identity: dict[str, Any], chains: list[Progress]) -> None:
    header: dict[str, Any] = {"format_version": FORMAT_VERSION, "identity": identity, "chains": []}
    arrays: dict[str, Any] = {}
    for number, chain in enumerate(chains):
        done, generator, (alpha, parameters, memory), mean, scatter = chain.position
        place = {"sweeps": done, "generator": generator, "cg_failures": memory.failures}
        header["chains"].append(place)
        groups = {
            "parameters": parameters,
            "states": {"last": alpha, "mean": mean, "scatter": scatter},
            "tuning": memory.tuning._asdict() if memory.tuning else {},
            "draws": joined(chain.segments),
        }
        for group, named in groups.items():
            arrays |= {f"{number}.{group}.{name}": values for name, values in named.items()}
    with atomic_write(path) as scratch, scratch.open("wb") as file:
        np.savez(file, header=json.dumps(header), **arrays)


def read(path: Path, identity: dict[str, Any]) -> list[Progress]:
    """The chains in a checkpoint, provided that it belongs to the fit described by `identity`."""
    as_stored = json.loads(json.dumps(identity))  # with lists for tuples
    _require_same(path, identity_of(path), as_stored)
    with _opened(path) as (stored, header):
        return [_chain(stored, number, place) for number, place in enumerate(header["chains"])]


def identity_of(path: Path) -> dict[str, Any]:
    with _opened(path) as (_, header):
        return _BEFORE_FORMAT_3 | header["identity"]


@contextmanager
def _opened(path: Path) -> Iterator[tuple[Any, dict[str, Any]]]:
    """The arrays, and the header."""
    refusal = (
        f"{path.name} is not a whole checkpoint: it is truncated, damaged or of another kind "
        "({}). It was left as it is. Delete it to start again, or name another checkpoint."
    )
    with (
        refusing_bad_input(refusal),
        path.open("rb") as file,
        np.load(file, allow_pickle=False) as stored,
    ):
        header = json.loads(str(stored["header"]))
        require_format(path.name, header["format_version"], FORMAT_VERSION)
        yield stored, header


def _require_same(path: Path, stored: dict[str, Any], wanted: dict[str, Any]) -> None:
    differences = []
    for name, value in wanted.items():
        there = stored.get(name, value)  # some settings belong to one kind of model only
        if there != value:
            is_readable = name not in ("data", "covariates") and len(f"{there}{value}") <= 80
            differences.append(f"{name} ({there!r} there, {value!r} here)" if is_readable else name)
    if differences:
        raise InputError(
            f"The checkpoint {path.name} was made with other {', '.join(differences)}. Repeat the "
            "call that made it, or name another checkpoint."
        )


def _chain(stored: Any, number: int, header: dict[str, Any]) -> Progress:
    def group(name: str) -> dict[str, np.ndarray]:
        prefix = f"{number}.{name}."
        return {key.removeprefix(prefix): stored[key] for key in stored if key.startswith(prefix)}

    states, tuning = group("states"), group("tuning")
    memory = Memory(failures=header["cg_failures"], tuning=Tuning(**tuning) if tuning else None)
    position = Position(
        sweeps_done=header["sweeps"],
        generator=header["generator"],
        state=ChainState(states["last"], group("parameters"), memory),
        state_mean=states["mean"],
        state_scatter=states["scatter"],
    )
    return Progress(position, [group("draws")])
