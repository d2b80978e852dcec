"""`open_fields`: finding the files, choosing the variables, and joining them into one Dataset.

The files are opened twice. The first pass lists each field's pieces, where a `Piece` is what one
file holds of one field. The second pass reads the values, by `assembly.assemble`.
"""

from __future__ import annotations

import glob
import os
import re
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from stdm.data.codes import Missing, codes_of
from stdm.data.grids import average_onto, common_grid
from stdm.data.layout import as_dataset, checked_fields, on_same_grid, synthetic_flag
from stdm.data.months import first_days, span_label
from stdm.data.readers import paper_files
from stdm.data.readers.archives import unpacked
from stdm.data.readers.assembly import Piece, assemble, require_one_unit
from stdm.data.readers.inputs import DATA_SUFFIXES, NETCDF_SUFFIXES, Input
from stdm.data.readers.netcdf.axes import MissingAxis
from stdm.data.readers.netcdf.levels import ExtraAxis, Selection
from stdm.data.readers.netcdf.variables import is_a_climatology, is_a_coordinate, quality_flags
from stdm.data.readers.networks import on_one_network
from stdm.data.readers.text.field_tables import read_tables
from stdm.data.synthetic import synthetic_fields
from stdm.errors import InputError, as_typed, finite_number, listed, share, warn, within_memory
from stdm.progress import progress_bar

Source: TypeAlias = str | os.PathLike | xr.Dataset | xr.DataArray | pd.DataFrame


def open_fields(
    source: Source | Sequence[Source],
    variables: Sequence[str] | Mapping[str, str] | None = None,
    pressure: float | None = None,
    *,
    member: Any = None,
    progress: bool = True,
    missing: Missing = None,
    min_valid: float = 0.5,
    columns: Mapping[str, str | Sequence[str]] | None = None,
    places: str | os.PathLike | pd.DataFrame | None = None,
) -> xr.Dataset:
    """Read monthly fields from files, Datasets or DataFrames.

    Daily or hourly data are averaged to months. Fields on different grids are averaged onto the
    coarsest, and any zonal means onto that grid's latitudes. Only the period that all the fields
    share is kept, except that fields in one file of stations keep all their months. docs/data.md
    and docs/stations.md list the file layouts that are understood.

    Parameters
    ----------
    source : str, path, xarray.Dataset, xarray.DataArray, pandas.DataFrame, or a list of these
        A netCDF, CSV, zip or gzip file, a folder, a glob pattern, or data already in memory.
        "synthetic" gives `synthetic_fields()`, and "paper" downloads the files of the paper's
        authors, Garrett, Shand and Huerta.
    variables : list of str or dict, optional
        The variables to read. A dict also renames them: {"T50": "T"} reads T and calls it T50. By
        default, every variable that looks like a field, and so no counts, errors or flags. From
        MERRA-2 or the authors' files, the default is the paper's AOD, LWR and T50.
    pressure : float, optional
        The level in hPa, for variables that have several.
    member : str or int, optional
        The label of the ensemble member, for variables that have several.
    progress : bool, default True
        Whether to show a progress bar if reading takes more than a second.
    missing : float, list of float or dict, optional
        The codes for missing values, such as -999, that the files do not declare. By default they
        are guessed, with a warning. [] guesses none, and so keeps every value. A dict such as
        {"pressure": 999.9} gives the codes of each field that it names.
    min_valid : float, default 0.5
        The share of a month's time steps, or of a coarse cell's area, that must be observed for
        their mean to be kept. With 0, one observed value is enough. The share is of 28 days' steps,
        whatever the month's length.
    columns : dict, optional
        The roles of a table's columns, where they cannot be inferred: {"station": "ID", "time":
        "WHEN"}. Each value is a heading or a list of them. The roles are station, lon, lat, time,
        year, month, day, hour, lev, member, variable, value, field, unit, detail, flag and ignore.
    places : str, path or pandas.DataFrame, optional
        An inventory with each station's label, lon and lat, for tables that have no places. A label
        may match a table's own labels, its headings, or the name of its file.

    Returns
    -------
    xarray.Dataset
        A variable for each field, with NaN where it is missing. Grids are over (time, lat, lon),
        stations over (time, station), and zonal means over (time, lat). Each month is dated by its
        first day, and longitudes run from -180 to 180.

    Raises
    ------
    InputError
        If a file cannot be read without guessing, a variable is absent, or the fields share no
        month. The message gives the remedy.

    Warns
    -----
    UserWarning
        If files, variables or months are left out, values are masked, or data are averaged.

    See Also
    --------
    open_indices : Read monthly series, to use as covariates.
    anomalies : Standardise the fields, which is the usual next step.

    Examples
    --------
    >>> import stdm
    >>> stdm.synthetic_fields(0, 6, 12).to_netcdf("fields.nc")
    >>> fields = stdm.open_fields("fields.nc", {"temperature": "T50"}, progress=False)
    >>> fields.temperature.dims, fields.temperature.shape
    (('time', 'lat', 'lon'), (144, 6, 12))
    """
    wanted, min_valid = wanted_names(variables), share("min_valid", min_valid)
    codes_of(missing)  # only to check it
    if pressure is not None:
        pressure = finite_number("pressure", pressure, above=0)
    # With the delay, a bar appears only if reading turns out to be slow.
    file_bar = partial(progress_bar, unit="file", show=bool(progress), delay=1)
    advice = "Read fewer years or variables at once."
    with within_memory(advice), TemporaryDirectory(prefix="stdm-") as scratch:
        names = list(wanted.values())
        sources = file_bar(_field_sources(source, names, Path(scratch)), desc="Opening")
        inputs = file_bar(_as_inputs(sources, columns, places, names), desc="Looking through files")
        pieces = _find_pieces(inputs, wanted, pressure, member, missing)
        known = {*pieces, *(piece.selection.variable for name in pieces for piece in pieces[name])}
        if isinstance(missing, Mapping) and (unknown := set(missing) - known):
            warn(f"missing names {listed(unknown)}, but the fields are {listed(pieces)}.")
        if not wanted:
            angles = [name for name in pieces if any(piece.is_direction for piece in pieces[name])]
            pieces = _leave_out(pieces, angles, "seem to be angles, which have no plain mean")
            # A land mask often has one date, which would cut every other field down to that month.
            single_maps = [name for name in pieces if len(set(_months_of(pieces[name]))) == 1]
            pieces = _leave_out(pieces, single_maps, "hold one map, not a record")
            if set(pieces) <= set(paper_files.DEFAULT_FIELDS):  # put them in the paper's order
                pieces = {n: pieces[n] for n in paper_files.DEFAULT_FIELDS if n in pieces}
        months = _shared_months(pieces)
        with file_bar(desc="Reading", total=sum(map(len, pieces.values()))) as bar:
            read = partial(assemble, on_piece=bar.update, missing=missing, min_valid=min_valid)
            if is_network := _are_at_stations(pieces):
                networks = {name: _by_network(name, pieces[name], months, read) for name in pieces}
                fields = on_one_network(networks, xr.DataArray(first_days(months), dims="time"))
            else:
                fields = {name: read(name, pieces[name], months) for name in pieces}
    if not wanted:
        in_files = [name for name in pieces if isinstance(pieces[name][0].input.source, Path)]
        coordinates = [name for name in in_files if is_a_coordinate(fields[name].values)]
        fields = _leave_out(fields, coordinates, "do not vary in both time and space")
        climatologies = [n for n in in_files if n in fields and is_a_climatology(fields[n].values)]
        fields = _leave_out(fields, climatologies, "are the same in every year")
    result = checked_fields(xr.Dataset(fields if is_network else _on_one_grid(fields, min_valid)))
    return result.assign_attrs(synthetic_flag(result))


def at_stations(source: Any, columns: Any = None, places: Any = None, **_: Any) -> bool:
    """Whether the source's first file of data holds stations. No field is read from netCDF.

    It takes the keywords of `open_fields`, of which only these two matter.
    """
    with TemporaryDirectory(prefix="stdm-") as scratch, warnings.catch_warnings(action="ignore"):
        for item in _as_inputs(_field_sources(source, [], Path(scratch)), columns, places, []):
            with suppress(MissingAxis), item.contents() as contents:
                return "station" in contents.dataset.dims
    return False


def wanted_names(variables: Sequence[str] | Mapping[str, str] | None) -> dict[str, str]:
    """The user's `variables` as {name in the result: name in the files}, empty for None."""
    if variables is None:
        return {}
    names = [variables] if isinstance(variables, str) else variables
    if isinstance(names, Mapping | Sequence) and names:
        pairs = names.items() if isinstance(names, Mapping) else [(name, name) for name in names]
        if all(isinstance(name, str) for pair in pairs for name in pair):
            return dict(pairs)
    raise InputError(f"variables must be a list of names or a mapping, not {variables!r}.")


def _as_inputs(sources: Iterable, columns: Any, places: Any, variables: list[str]) -> list[Input]:
    """An Input for each of the `sources`, in their order as far as may be. Tables are read here."""
    inputs: list[Input] = []

    def tables() -> Iterator[Path | pd.DataFrame]:
        for source in sources:
            if isinstance(source, pd.DataFrame) or Input(source).is_text:
                yield source
            else:
                inputs.append(Input(source))

    for name, table in read_tables(tables(), columns, places, variables):
        table = paper_files.in_study_period(table) if name in paper_files.FILES else table
        inputs.append(Input(Path(name), table))
    return inputs


def _field_sources(source: Source | Sequence[Source], variables: list[str], scratch: Path) -> list:
    """Each file, Dataset or DataFrame in `source`. Archives are unpacked below `scratch`.

    `variables` decides which of the paper's files are needed.
    """
    if isinstance(source, list | tuple) and source:
        return [item for entry in source for item in _field_sources(entry, variables, scratch)]
    if isinstance(source, xr.Dataset | xr.DataArray | pd.DataFrame):
        return [source if isinstance(source, pd.DataFrame) else as_dataset(source)]
    if not isinstance(source, str | os.PathLike) or source == "":
        raise InputError(f"The source must be 'synthetic', a path or a Dataset, not {source!r}.")
    if source == "synthetic":
        return [synthetic_fields()]
    if source == "paper":
        return paper_files.download(variables)
    files = []
    for path in matching_paths(source):
        files += _data_files(path, variables) if path.is_dir() else [path]
    if not files:
        raise InputError(
            f"No netCDF or CSV file was found at {str(source)!r}. Give a file, a folder, a glob, "
            "'synthetic' or 'paper'."
        )
    contents = [_prefer_netcdf(unpacked(file, scratch, DATA_SUFFIXES)) for file in files]
    return [file for files in contents for file in files]


def matching_paths(source: str | os.PathLike) -> list[Path]:
    """The files and folders that a name or a glob stands for."""
    path = Path(source).expanduser()
    return [path] if path.exists() else sorted(map(Path, glob.glob(str(path), recursive=True)))


def _data_files(folder: Path, variables: list[str]) -> list[Path]:
    """The files to read in a folder and below it, without hidden ones and Excel's lock files."""
    if any((folder / name).exists() for name in (".zgroup", ".zarray", "zarr.json")):
        raise InputError(f"{folder.name} is a Zarr store. Pass xarray.open_zarr(...) of it.")
    files = sorted(file for file in folder.rglob("*") if _suffix(file) in (*DATA_SUFFIXES, ".zip"))
    is_hidden = re.compile(r"(^|/)(\.|~\$)").search
    files = [f for f in files if f.is_file() and not is_hidden(f.relative_to(folder).as_posix())]
    if any(file.name in paper_files.FILES for file in files):
        return paper_files.needed_among(files, variables)
    chosen = _prefer_netcdf(files)
    if zipped := [f.name for f in files if f.suffix.lower() == ".zip" and f not in chosen]:
        warn(f"Skipped {listed(zipped)}, beside netCDF files. To read one, name it too.")
    return chosen


def _suffix(file: Path) -> str:
    """The file's suffix in lower case, ignoring a final .gz."""
    return Path(file.name.lower().removesuffix(".gz")).suffix


def _prefer_netcdf(files: list[Path]) -> list[Path]:
    """The netCDF files, or all the files if none is netCDF.

    Beside netCDF files, a CSV file is probably documentation, and a zip file a copy of them.
    """
    return [file for file in files if _suffix(file) in NETCDF_SUFFIXES] or files


def _find_pieces(
    inputs: Collection[Input],
    wanted: dict[str, str],
    pressure: float | None,
    member: Any,
    missing: Any,
) -> dict[str, list[Piece]]:
    """The pieces of each wanted field, or of each default field if `wanted` is empty.

    A file that lacks an axis, or an unrequested variable that has an extra one, is skipped with a
    warning, provided that something else can be read.
    """
    pieces: dict[str, list[Piece]] = {name: [] for name in wanted}
    present: dict[str, None] = {}  # this dict serves as an ordered set of names
    ancillary, flags, unused = set(), set(), set()
    skipped_files: dict[str, MissingAxis] = {}
    extra_axes: dict[str, ExtraAxis] = {}
    for item in inputs:
        try:
            with item.contents() as contents:
                present |= dict.fromkeys([*contents.paper_names, *contents.variables])
                ancillary |= set(contents.ancillary)
                left_out = item.table.attrs if item.table else {}
                flags |= set(left_out.get("flag", quality_flags(contents.dataset)))
                unused |= set(left_out.get("unused", ()))
                has_a_field = bool(set(contents.defaults) - set(contents.ancillary))
                for name, requested in (wanted or {n: n for n in contents.defaults}).items():
                    stored_as, level = contents.paper_names.get(requested, (requested, pressure))
                    if not wanted and stored_as in contents.ancillary and has_a_field:
                        pieces.setdefault(name, [])  # it is never read, so its axes do not matter
                    elif stored_as in contents.variables:
                        selection = Selection(stored_as, level, member)
                        guess = codes_of(missing, name, stored_as) is None
                        try:
                            piece = Piece.of(item, contents, selection, guess)
                        except ExtraAxis as error:
                            extra_axes[name] = error
                        else:
                            pieces.setdefault(name, []).append(piece)
        except MissingAxis as error:
            skipped_files[item.label] = error
    if extra_axes:
        if wanted or set(extra_axes) & set(pieces) or set(pieces) <= ancillary:
            raise InputError(str(next(iter(extra_axes.values()))))
        warn(
            f"Left out, because they have a further axis: {listed(extra_axes)}. To read one, "
            "select one value of it with xarray, and pass the Dataset."
        )
    if skipped_files:
        if not present:
            raise InputError(str(next(iter(skipped_files.values()))))
        warn(f"Skipped {listed(skipped_files)}, which lack time, latitude or longitude.")
    if absent := [wanted[name] for name in wanted if not pieces[name]]:
        raise InputError(f"There is no variable {listed(absent)}. The data have {listed(present)}.")
    if not pieces:
        raise InputError("No variable runs over time and place. For a series, use open_indices.")
    if flags := flags - set(wanted.values()):
        warn(f"Quality flags are not applied ({listed(sorted(flags))}). Mask flagged values first.")
    if wanted:
        return pieces
    if unused:
        warn(f"Left out, because they hold words, dates or summaries: {listed(sorted(unused))}.")
    return _leave_out(pieces, sorted(ancillary), "look like counts, errors or flags")


def _leave_out(fields: dict[str, Any], names: list[str], reason: str) -> dict[str, Any]:
    """Drop `names` from `fields` with a warning, unless that would leave no field."""
    if not 0 < len(names) < len(fields):
        return fields
    warn(f"Left out, because they {reason}: {listed(names)}. To read one, name it in variables.")
    return {name: value for name, value in fields.items() if name not in names}


def _months_of(pieces: list[Piece]) -> list[int]:
    """The month of every time step in these pieces."""
    return [month for piece in pieces for month in piece.months.tolist()]


def _shared_months(pieces: dict[str, list[Piece]]) -> np.ndarray:
    """Every month from the latest start of any field to the earliest end.

    Fields that share a file of stations count as one, since a field may be measured only at some.
    """
    files = {name: {id(p.input) for p in pieces[name] if "station" in p.sizes} for name in pieces}
    spans = {}
    for name in pieces:
        partners = [other for other in pieces if other == name or files[name] & files[other]]
        spans[name] = np.concatenate([_months_of(pieces[other]) for other in partners])
    first, last = max(map(min, spans.values())), min(map(max, spans.values()))
    periods = "; ".join(f"{name!r}: {span_label(months)}" for name, months in spans.items())
    if first > last:
        raise InputError(f"The fields have no common period ({periods}). Choose ones that overlap.")
    months = np.arange(first, last + 1)
    if any(span.min() < first or span.max() > last for span in spans.values()):
        warn(f"Only {span_label(months)} is kept, which the fields share ({periods}).")
    return months


def _are_at_stations(pieces: dict[str, list[Piece]]) -> bool:
    """True if all the pieces are at stations, and False if none is. A mixture is refused."""
    kinds = {"station" in piece.sizes for name in pieces for piece in pieces[name]}
    if len(kinds) > 1:
        remedy = as_typed("stdm.fill(fields, using=others)", "stdm fill FILES --using OTHERS")
        raise InputError(
            "Some of these data are at stations, and some are not. Open them apart. One kind can "
            f"then help to fill the other, with {remedy}."
        )
    return kinds.pop()


def _by_network(
    name: str, pieces: list[Piece], months: np.ndarray, read: Callable
) -> list[xr.DataArray]:
    """Read one field as an array (time, station) for each set of stations that its files hold.

    Each array covers only those of `months` that its own files span.
    """
    require_one_unit(name, pieces)
    groups: dict[tuple, list[Piece]] = {}
    for piece in pieces:
        key = tuple(piece.grid[axis].values.tobytes() for axis in ("station", "lon", "lat"))
        groups.setdefault(key, []).append(piece)
    arrays = []
    for group in groups.values():
        covered = _months_of(group)
        if len(span := months[(months >= min(covered)) & (months <= max(covered))]):
            arrays.append(read(name, group, span))
    return arrays


def _on_one_grid(fields: dict[str, xr.DataArray], min_valid: float) -> dict[str, xr.DataArray]:
    """Put gridded fields on a common grid, and zonal means on that grid's latitudes.

    If all the fields are zonal means, they take the latitudes of the one that has the fewest.
    """
    if any(field.sizes.get("lon", 1) > 1 for field in fields.values()):
        fields = {name: _drop_dummy_longitude(name, field) for name, field in fields.items()}
    gridded = [field for field in fields.values() if "lon" in field.dims]
    grid: Any = gridded[0] if gridded else min((field.lat for field in fields.values()), key=len)
    if not all(on_same_grid(field, grid) for field in gridded):
        grid = common_grid(gridded)
    result, moved = {}, []
    for name, field in fields.items():
        target = grid if "lon" in field.dims else grid.lat
        if not on_same_grid(field, target):
            field = average_onto(field.to_dataset(name=name), target, min_valid)[name]
            moved.append(f"{name!r}" if "lon" in field.dims else f"the zonal means {name!r}")
        result[name] = field.assign_coords({axis: target[axis] for axis in field.dims[1:]})
    if moved:
        warn(
            f"The fields are on different grids, so {', '.join(moved)} went onto one of "
            f"{len(grid.lat)} x {grid.sizes.get('lon', 1)} cells by area-weighted averaging."
        )
    return result


def _drop_dummy_longitude(name: str, field: xr.DataArray) -> xr.DataArray:
    """Take a field with one longitude, of 0 or -180, for zonal means as `cdo zonmean` writes."""
    if field.sizes.get("lon") != 1 or field.sizes["lat"] == 1 or field.lon.item() not in (0, -180):
        return field
    warn(f"{name!r} has one longitude, and is taken for zonal means.")
    return field.isel(lon=0, drop=True).assign_attrs(cell_methods="longitude: mean")
