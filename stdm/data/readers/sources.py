"""`open_fields`: finding the files, choosing the variables, and joining them into one Dataset."""

import glob
import os
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import xarray as xr
from tqdm import tqdm

from stdm.data.codes import named_codes
from stdm.data.grids import average_onto, common_grid
from stdm.data.layout import as_dataset, checked_fields, on_same_grid, synthetic_flag
from stdm.data.months import first_days, span_label
from stdm.data.readers import paper_files
from stdm.data.readers.archives import unpacked
from stdm.data.readers.assembly import Piece, assemble, require_one_unit
from stdm.data.readers.inputs import SUFFIXES, Input
from stdm.data.readers.netcdf.axes import NoAxis
from stdm.data.readers.netcdf.levels import NoChoice, Selection
from stdm.data.readers.netcdf.variables import is_a_climatology, is_a_coordinate
from stdm.data.readers.networks import on_one_network
from stdm.data.synthetic import synthetic_fields
from stdm.errors import InputError, as_typed, finite_number, listed, share, within_memory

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
    """Monthly fields, as a Dataset with a variable for each.

    Grids are over (time, lat, lon), stations over (time, station), zonal means over (time, lat).

    source      "synthetic", "paper" (a download), a netCDF or CSV file, a folder, a glob, a
                Dataset, or a list of these
    variables   the names to read; {"T50": "T"} also renames
    pressure    the level in hPa, for variables that have several
    member      the label of the ensemble member, for variables that have several
    missing     the codes for missing values that the files do not declare. None guesses them, with
                a note, and [] keeps every value
    min_valid   the share of a month's steps, or of a cell's area, that a mean needs; 0 takes any

    Months are stamped on their first day, and longitudes run from -180 to 180. Fields on different
    grids are averaged onto the coarsest, and only the period that they share is kept. Zonal means
    take that grid's latitudes.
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
        if not wanted and set(pieces) <= set(paper_files.DEFAULT_FIELDS):  # in any order of files
            pieces = {name: pieces[name] for name in paper_files.DEFAULT_FIELDS if name in pieces}
        months = _shared_months(pieces)
        with tqdm(desc="Reading", total=sum(map(len, pieces.values())), **bar_options) as bar:
            read = partial(assemble, after_piece=bar.update, missing=named, min_valid=min_valid)
            if is_network := _are_at_stations(pieces):
                networks = {
                    name: _networks(name, own, months, read) for name, own in pieces.items()
                }
                fields = on_one_network(networks, xr.DataArray(first_days(months), dims="time"))
            else:
                fields = {name: read(name, parts, months) for name, parts in pieces.items()}
    if not wanted:
        in_files = [
            name for name, parts in pieces.items() if isinstance(parts[0].item.source, Path)
        ]
        fixed = [name for name in in_files if is_a_coordinate(fields[name].values)]
        fields = _without(fields, fixed, "do not vary in both time and space")
        usual = [n for n in in_files if n in fields and is_a_climatology(fields[n].values)]
        fields = _without(fields, usual, "are the same in every year")
    result = checked_fields(xr.Dataset(fields if is_network else _on_one_grid(fields, min_valid)))
    return result.assign_attrs(synthetic_flag(result))


def at_stations(source: Source | Sequence[Source]) -> bool:
    """Whether its first file of data holds stations. No values are read from netCDF."""
    with TemporaryDirectory(prefix="stdm-") as scratch, warnings.catch_warnings(action="ignore"):
        for item in _expand(source, [], Path(scratch)):
            with suppress(NoAxis), item.contents() as contents:
                return "station" in contents.dataset.dims
    return False


def _find_pieces(
    inputs: Collection[Input], wanted: dict[str, str], pressure: float | None, member: Any
) -> dict[str, list[Piece]]:
    pieces: dict[str, list[Piece]] = {name: [] for name in wanted}
    present: dict[str, None] = {}
    left_out: dict[str, None] = {}
    skipped: dict[str, NoAxis] = {}
    deeper: dict[str, NoChoice] = {}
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
                        try:
                            piece = Piece.of(item, contents, Selection(stored_as, level, member))
                        except NoChoice as error:
                            deeper[name] = error
                        else:
                            pieces.setdefault(name, []).append(piece)
        except NoAxis as error:
            skipped[item.label] = error
    if deeper and (wanted or set(deeper) & set(pieces) or not set(pieces) - set(left_out)):
        raise InputError(str(next(iter(deeper.values()))))
    if deeper:
        warnings.warn(
            f"Left out, because they have a further axis: {listed(deeper)}. To read one, select "
            "one value of it with xarray, and pass the Dataset.",
            stacklevel=3,
        )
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
        raise InputError(
            "No variable runs over both time and place. For a series, use open_indices."
        )
    if wanted:
        return pieces
    return _without(pieces, list(left_out), "look like counts, errors or flags")


def _are_at_stations(pieces: dict[str, list[Piece]]) -> bool:
    kinds = {"station" in part.sizes for parts in pieces.values() for part in parts}
    if len(kinds) > 1:
        remedy = as_typed("stdm.fill(fields, using=others)", "stdm fill FILES --using OTHERS")
        raise InputError(
            "Some of these data are at stations, and some are not. Open them apart. One kind can "
            f"then help to fill the other, with {remedy}."
        )
    return kinds.pop()


def _networks(
    name: str, pieces: list[Piece], months: np.ndarray, read: Callable
) -> list[xr.DataArray]:
    """The field for each set of stations that its files hold, over the months that those span."""
    require_one_unit(name, pieces)
    groups: dict[tuple, list[Piece]] = {}
    for piece in pieces:
        key = tuple(piece.grid[axis].values.tobytes() for axis in ("station", "lon", "lat"))
        groups.setdefault(key, []).append(piece)
    found = []
    for group in groups.values():
        held = np.concatenate([piece.months for piece in group])
        if len(span := months[(months >= held.min()) & (months <= held.max())]):
            found.append(read(name, group, span))
    return found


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
        return [Input(path) for path in paper_files.download(asked)]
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
    if any(file.name in paper_files.FILES for file in files):
        return paper_files.among(files, asked)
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
    """Zonal means take the latitudes of any grid, or else the fewest among them."""
    if any(field.sizes.get("lon", 1) > 1 for field in fields.values()):
        fields = {name: _zonal_if_a_column(name, field) for name, field in fields.items()}
    zonal = {name: field for name, field in fields.items() if "lon" not in field.dims}
    result = _averaged({n: field for n, field in fields.items() if n not in zonal}, min_valid)
    lat = min((field.lat for field in (result or zonal).values()), key=len)
    for name, field in zonal.items():
        if not on_same_grid(field, lat):
            field = average_onto(field.to_dataset(name=name), lat, min_valid)[name]
            warnings.warn(
                f"The zonal means {name!r} were averaged by area onto the other fields' "
                f"{len(lat)} latitudes.",
                stacklevel=3,
            )
        result[name] = field.assign_coords(lat=lat)
    return {name: result[name] for name in fields}


def _zonal_if_a_column(name: str, field: xr.DataArray) -> xr.DataArray:
    """As `cdo zonmean` writes them."""
    if field.sizes.get("lon") != 1 or field.sizes["lat"] == 1 or field.lon.item() not in (0, -180):
        return field
    warnings.warn(f"{name!r} has one longitude, and is taken for zonal means.", stacklevel=4)
    return field.isel(lon=0, drop=True).assign_attrs(cell_methods="longitude: mean")


def _averaged(fields: dict[str, xr.DataArray], min_valid: float) -> dict[str, xr.DataArray]:
    if not fields:
        return {}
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
            stacklevel=4,
        )
    return result
