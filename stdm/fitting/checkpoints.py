"""Checkpoints: the chains of an unfinished fit, in one zip file of plain arrays with checksums.

The arrays are named `<chain>.<group>.<name>`. A JSON header has an entry for each chain, and the
fit's identity: the data, model, priors and settings that a call must share in order to resume.
"""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from stdm.core.cg import Memory
from stdm.core.fast.preconditioner import Tuning
from stdm.errors import InputError, refusing_bad_input
from stdm.files import atomic_write, require_format
from stdm.fitting.chain import Draws, Position, joined
from stdm.models.sampler import ChainState

# Format 5 allows a learned prior, priors by block and lists of links. No checkpoint has format 4.
FORMAT_VERSION = 5
# Settings that an identity may leave out, as older formats do, and the values that this implies.
_IMPLIED = {"model transport": 0, "model lags": 1, "model learn_prior": False, "covariates": None}


class ChainHistory(NamedTuple):
    """One chain so far. It is replaced whole, so an interrupt never finds it half updated."""

    position: Position
    segments: list[Draws]


def write(path: Path, identity: dict[str, Any], chains: list[ChainHistory]) -> None:
    """Save the chains. An earlier checkpoint is replaced only once the new one is complete."""
    header: dict[str, Any] = {"format_version": FORMAT_VERSION, "identity": identity, "chains": []}
    arrays: dict[str, Any] = {}
    for number, chain in enumerate(chains):
        sweeps, generator, (alpha, parameters, cache), mean, scatter = chain.position
        entry = {"sweeps": sweeps, "generator": generator, "cg_failures": cache.failures}
        header["chains"].append(entry)
        groups = {
            "parameters": parameters,
            "states": {"last": alpha, "mean": mean, "scatter": scatter},
            "tuning": cache.tuning._asdict() if cache.tuning else {},
            "draws": joined(chain.segments),
        }
        for group, group_arrays in groups.items():
            arrays |= {f"{number}.{group}.{name}": array for name, array in group_arrays.items()}
    with atomic_write(path) as scratch, scratch.open("wb") as file:
        np.savez(file, header=json.dumps(header), **arrays)


def read(path: Path, identity: dict[str, Any]) -> list[ChainHistory]:
    """Load the chains of a checkpoint, provided that it belongs to the fit with this `identity`."""
    _require_identity(path, identity)
    with _opened(path) as (stored, header):
        return [_read_chain(stored, number, entry) for number, entry in enumerate(header["chains"])]


def identity_of(path: Path) -> dict[str, Any]:
    """Read the identity of the fit that wrote a checkpoint."""
    with _opened(path) as (_, header):
        return _IMPLIED | header["identity"]


@contextmanager
def _opened(path: Path) -> Iterator[tuple[Any, dict[str, Any]]]:
    """Open a checkpoint as its arrays and its header. Any sign of damage becomes an InputError."""
    refusal = (
        f"{path.name} is not a whole checkpoint: it is truncated, damaged or of another kind "
        "({}). It was left as it is. Delete it to start again, or name another checkpoint."
    )
    with refusing_bad_input(refusal), path.open("rb") as file:
        stored = np.load(file, allow_pickle=False)
        header = json.loads(str(stored["header"]))
        require_format(path.name, header["format_version"], FORMAT_VERSION)
        yield stored, header


def _require_identity(path: Path, identity: dict[str, Any]) -> None:
    """Raise an InputError that lists the differences, if another fit wrote the checkpoint."""
    stored, differences = identity_of(path), []
    wanted = json.loads(json.dumps(_IMPLIED | identity))  # JSON turns tuples into lists
    for name, here in wanted.items():
        there = stored.get(name, here)  # some settings belong to one kind of model only
        if there != here:
            is_readable = name not in ("data", "covariates") and len(f"{there}{here}") <= 80
            differences.append(f"{name} ({there!r} there, {here!r} here)" if is_readable else name)
    if differences:
        raise InputError(
            f"The checkpoint {path.name} was made with other {', '.join(differences)}. Repeat the "
            "call that made it, or name another checkpoint."
        )


def _read_chain(stored: Any, number: int, entry: dict[str, Any]) -> ChainHistory:
    """Rebuild one chain from the stored arrays and its entry in the header."""

    def group(name: str) -> dict[str, np.ndarray]:
        prefix = f"{number}.{name}."
        return {key.removeprefix(prefix): stored[key] for key in stored if key.startswith(prefix)}

    states, tuning = group("states"), group("tuning")
    cache = Memory(failures=entry["cg_failures"], tuning=Tuning(**tuning) if tuning else None)
    state = ChainState(states["last"], group("parameters"), cache)
    moments = states["mean"], states["scatter"]
    position = Position(entry["sweeps"], entry["generator"], state, *moments)
    return ChainHistory(position, [group("draws")])
