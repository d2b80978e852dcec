"""`open_fields`: finding the files, choosing the variables, and joining them into one Dataset."""

import glob
import os
import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import xarray as xr
from tqdm import tqdm

from stdm.data.codes import named_codes
from stdm.data.grids import average_onto, common_grid
from stdm.data.layout import as_dataset, gridded, on_same_grid, provenance
from stdm.data.months import span_label
from stdm.data.readers import paper
from stdm.data.readers.archives import unpacked
from stdm.data.readers.assembly import Piece, assemble
from stdm.data.readers.cf import NoAxis
from stdm.data.readers.inputs import SUFFIXES, Input
from stdm.data.readers.levels import Selection
from stdm.data.readers.variables import is_a_coordinate
from stdm.data.synthetic import synthetic_fields
from stdm.errors import InputError, finite_number, listed, share, within_memory

Source = str | os.PathLike | xr.Dataset | xr.DataArray


def open_fields(
    source: Source | Sequence[Source],
    variables: Sequence[str] | Mapping[str, str] | None = None,
    pressure: float | None = None,
    *,
    member: Any = None,
    progress: bool = True,
    missing: float | Sequence[float] | None = None,
    min_valid: float = 0.5,
) -> xr.Dataset:
    """Monthly fields on one grid, as a Dataset with a (time, lat, lon) variable for each.

    source      "synthetic", "paper" (a download), a netCDF or CSV file, a folder, a glob, a
                Dataset, or a list of these
    variables   the names to read; {"T50": "T"} also renames
    pressure    the level in hPa, for variables that have several
    member      the label of the ensemble member, for variables that have several
    missing     the codes for missing values that the files do not declare. None guesses them, with
                a note, and [] keeps every value
    min_valid   the share of a month's steps, or of a cell's area, that a mean needs; 0 takes any

    Months are stamped on their first day, and longitudes run from -180 to 180. Fields on different
    grids are averaged onto the coarsest, and only the period that they share is kept.
    """
    wanted, named = wanted_names(variables), named_codes(missing)
    min_valid = share("min_valid", min_valid)
    if pressure is not None:
        pressure = finite_number("pressure", pressure, above=0)
    # A bar appears only if reading turns out to be slow.
    bar_options = {"unit": "file", "disable": not progress, "delay": 1}
    advice = "Read fewer years or variables at once."
    with within_memory(advice), TemporaryDirectory(prefix="stdm-") as scratch:
        inputs = _expand(source, list(wanted.values()), Path(scratch))
        inputs = [replace(item, guesses_codes=named is None) for item in inputs]
        pieces = _find_pieces(
            tqdm(inputs, "Looking through files", **bar_options), wanted, pressure, member
        )
        if not wanted:
            pieces = _without(pieces, _single_maps(pieces), "hold one map, not a record")
        if not wanted and set(pieces) <= set(paper.DEFAULT_FIELDS):  # in any order of files
            pieces = {name: pieces[name] for name in paper.DEFAULT_FIELDS if name in pieces}
        months = _shared_months(pieces)
        with tqdm(desc="Reading", total=sum(map(len, pieces.values())), **bar_options) as bar:
            fields = {
                name: assemble(name, parts, months, bar.update, named, min_valid)
                for name, parts in pieces.items()
            }
    if not wanted:
        in_files = [
            name for name, parts in pieces.items() if isinstance(parts[0].item.source, Path)
        ]
        fixed = [name for name in in_files if is_a_coordinate(fields[name].values)]
        fields = _without(fields, fixed, "do not vary in both time and space")
    result = gridded(xr.Dataset(_on_one_grid(fields, min_valid)))
    return result.assign_attrs(provenance(result))


def _find_pieces(
    inputs: Collection[Input], wanted: dict[str, str], pressure: float | None, member: Any
) -> dict[str, list[Piece]]:
    pieces: dict[str, list[Piece]] = {name: [] for name in wanted}
    present: dict[str, None] = {}
    left_out: dict[str, None] = {}
    skipped: dict[str, NoAxis] = {}
    for item in inputs:
        try:
            with item.contents() as contents:
                present |= dict.fromkeys([*contents.named, *contents.variables])
                left_out |= dict.fromkeys(contents.companions)
                has_a_field = bool(set(contents.defaults) - set(contents.companions))
                for name, asked in (wanted or {name: name for name in contents.defaults}).items():
                    stored_as, level = contents.named.get(asked, (asked, pressure))
                    if not wanted and stored_as in contents.companions and has_a_field:
                        pieces.setdefault(name, [])  # it is never read, so its axes do not matter
                    elif stored_as in contents.variables:
                        piece = Piece.of(item, contents, Selection(stored_as, level, member))
                        pieces.setdefault(name, []).append(piece)
        except NoAxis as error:
            skipped[item.label] = error
    if skipped and not present:
        raise InputError(str(next(iter(skipped.values()))))
    if skipped:
        warnings.warn(
            f"Skipped {listed(skipped)}, which lack time, latitude or longitude.", stacklevel=3
        )
    if missing := [wanted[name] for name in wanted if not pieces[name]]:
        raise InputError(
            f"There is no variable {listed(missing)}. The data have {listed(present)}."
        )
    if not pieces:
        raise InputError("The data have no variable over time, latitude and longitude.")
    if wanted:
        return pieces
    return _without(pieces, list(left_out), "look like counts, errors or flags")


def _single_maps(pieces: dict[str, list[Piece]]) -> list[str]:
    """A land mask often has one date, which would cut every other field down to that month."""
    return [
        name for name, parts in pieces.items() if len({m for p in parts for m in p.months}) == 1
    ]


def _without(found: dict[str, Any], names: list[str], reason: str) -> dict[str, Any]:
    """Unless that would leave nothing."""
    if not 0 < len(names) < len(found):
        return found
    warnings.warn(
        f"Left out, because they {reason}: {listed(names)}. To read one, name it in variables.",
        stacklevel=3,
    )
    return {name: value for name, value in found.items() if name not in names}


def wanted_names(variables: Sequence[str] | Mapping[str, str] | None) -> dict[str, str]:
    if variables is None:
        return {}
    names = [variables] if isinstance(variables, str) else variables
    if isinstance(names, Mapping | Sequence) and names:
        pairs = names.items() if isinstance(names, Mapping) else [(name, name) for name in names]
        if all(isinstance(name, str) for pair in pairs for name in pair):
            return dict(pairs)
    raise InputError(f"variables must be a list of names or a mapping, not {variables!r}.")


def _expand(source: Source | Sequence[Source], asked: list[str], scratch: Path) -> list[Input]:
    if isinstance(source, list | tuple) and source:
        return [item for part in source for item in _expand(part, asked, scratch)]
    if isinstance(source, xr.Dataset | xr.DataArray):
        return [Input(as_dataset(source))]
    if not isinstance(source, str | os.PathLike) or source == "":
        raise InputError(f"The source must be 'synthetic', a path or a Dataset, not {source!r}.")
    if source == "synthetic":
        return [Input(synthetic_fields())]
    if source == "paper":
        return [Input(path) for path in paper.download(asked)]
    files = []
    for match in matching_paths(source):
        files += _data_files(match, asked) if match.is_dir() else [match]
    if not files:
        raise InputError(
            f"No netCDF or CSV file was found at {str(source)!r}. Give a file, a folder, a glob, "
            "'synthetic' or 'paper'."
        )
    contents = [_netcdf_first(unpacked(file, scratch, SUFFIXES)) for file in files]
    return [Input(file) for files in contents for file in files]


def matching_paths(source: str | os.PathLike) -> list[Path]:
    """The files and folders that a name or a glob stands for."""
    path = Path(source).expanduser()
    return [path] if path.exists() else sorted(map(Path, glob.glob(str(path), recursive=True)))


def _data_files(folder: Path, asked: list[str]) -> list[Path]:
    """The files in a folder and below it."""
    files = [
        file
        for file in sorted(folder.rglob("*"))
        if (_kind(file) or file.suffix.lower() == ".zip")
        and not any(part.startswith((".", "~$")) for part in file.relative_to(folder).parts)
        and file.is_file()
    ]
    if any(file.name in paper.FILES for file in files):
        return paper.among(files, asked)
    chosen = _netcdf_first(files)
    zipped = [file.name for file in files if file.suffix.lower() == ".zip" and file not in chosen]
    if zipped:
        warnings.warn(
            f"Skipped {listed(zipped)}, beside netCDF files. To read one, name it too.",
            stacklevel=4,
        )
    return chosen


def _kind(file: Path) -> str | None:
    return SUFFIXES.get(Path(file.name.lower().removesuffix(".gz")).suffix)


def _netcdf_first(files: list[Path]) -> list[Path]:
    """A CSV file beside netCDF files is taken for a note, and an archive for their source."""
    return [file for file in files if _kind(file) == "netcdf"] or files


def _shared_months(pieces: dict[str, list[Piece]]) -> np.ndarray:
    spans = {
        name: np.concatenate([piece.months for piece in parts]) for name, parts in pieces.items()
    }
    first, last = max(map(min, spans.values())), min(map(max, spans.values()))
    periods = "; ".join(f"{name!r}: {span_label(months)}" for name, months in spans.items())
    if first > last:
        raise InputError(f"The fields have no common period ({periods}). Choose ones that overlap.")
    months = np.arange(first, last + 1)
    if any(span.min() < first or span.max() > last for span in spans.values()):
        warnings.warn(
            f"Only {span_label(months)} is kept, which the fields share ({periods}).", stacklevel=3
        )
    return months


def _on_one_grid(fields: dict[str, xr.DataArray], min_valid: float) -> dict[str, xr.DataArray]:
    grid: xr.Dataset | xr.DataArray = next(iter(fields.values()))
    if not all(on_same_grid(field, grid) for field in fields.values()):
        grid = common_grid(list(fields.values()))
    result, moved = {}, []
    for name, field in fields.items():
        if on_same_grid(field, grid):
            result[name] = field.assign_coords(lat=grid.lat, lon=grid.lon)
        else:
            result[name] = average_onto(field.to_dataset(name=name), grid, min_valid)[name]
            moved.append(name)
    if moved:
        warnings.warn(
            f"The fields are on different grids, so {listed(moved)} went onto one of "
            f"{grid.sizes['lat']} x {grid.sizes['lon']} cells by area-weighted averaging.",
            stacklevel=3,
        )
    return result
