"""The command `stdm fill`: read files with gaps, fill them, and write one netCDF or CSV file.

The command replaces an existing file only if it wrote that file itself, and nothing has changed it
since. To tell, it stores in each file a checksum of the file's name and contents.
"""

import argparse
import hashlib
import json
import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import suppress
from contextvars import copy_context
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from stdm.data.grids import coarsen
from stdm.data.readers.sources import at_stations, matching_paths, open_fields
from stdm.errors import ON_COMMAND_LINE, InputError, file_path, whole_number
from stdm.files import atomic_write, require_writable
from stdm.runner.command.parameters import add_shared_flags, reading_options
from stdm.toolkit.filling.export import as_table, by_field, require_distinct, variable_names
from stdm.toolkit.filling.fills import MAX_MEMBERS, fill

CHECKSUM = "stdm_fill_digest"  # names the netCDF attribute, or CSV column, of the checksum
AS_STORED: dict[str, Any] = {"engine": "netcdf4", "decode_times": False, "cache": False}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments, and make `run` its action."""
    parser.set_defaults(command=lambda arguments: copy_context().run(run, arguments))
    parser._negative_number_matcher = re.compile(r"-[\d.]|-inf")  # -9e36 is a value, not a flag
    add = parser.add_argument
    add("files", nargs="+", metavar="FILE", help="netCDF or CSV files, folders or globs")
    hint = "the netCDF file to write, or CSV for stations"
    add("--out", required=True, metavar="FILE", help=hint)
    add("--members", type=int, default=0, metavar="N", help="whole records to draw, for averages")
    add("--using", nargs="+", default=[], metavar="FILE", help="fields elsewhere that may help")
    add("--variables", nargs="+", metavar="NAME", help="the fields to fill (default: all)")
    add("--pressure", type=float, metavar="HPA", help="the level, for a variable with several")
    add("--input-member", metavar="LABEL", help="the member to read, for an ensemble")
    add_shared_flags(parser)
    add("--min-valid", type=float, default=0.5, metavar="SHARE", help="that a mean needs (0.5)")
    add("--grid", type=int, nargs=2, metavar=("N_LAT", "N_LON"), help="average to this size first")
    add_exclusive = parser.add_mutually_exclusive_group().add_argument
    hint = "such as --bounds rain 0 none; may be repeated (default: a floor of 0 where apt)"
    add_exclusive("--bounds", nargs=3, action="append", metavar=("NAME", "LOW", "HIGH"), help=hint)
    add_exclusive("--no-bounds", action="store_true", help="bound no field")
    add("--everywhere", action="store_true", help="also fill cells that are never observed")
    add("--probability", type=float, default=0.95, metavar="P", help="of the intervals (0.95)")
    add("--seed", type=int, default=0, metavar="N", help="fixes every random number (0)")
    add("--quiet", action="store_true", help="show no progress bars")


def run(arguments: argparse.Namespace) -> int:
    """Fill the files, write the result and print a summary. Return the exit status."""
    ON_COMMAND_LINE.set(True)  # set in a copy of the context, so it ends with the command
    out, bounds = file_path("--out", arguments.out), _parsed_bounds(arguments)
    whole_number("--members", arguments.members, 0, MAX_MEMBERS)
    sources = [*arguments.files, *arguments.using, *filter(None, [arguments.places])]
    reading = reading_options(arguments) | {"min_valid": arguments.min_valid}
    reading |= {"member": arguments.input_member, "progress": not arguments.quiet}
    _require_safe_to_write(out, sources)
    require_writable(out)
    options = {name: getattr(arguments, name) for name in ("members", "everywhere", "probability")}
    options |= {"seed": arguments.seed, "jobs": arguments.jobs, "progress": not arguments.quiet}
    with warnings.catch_warnings():
        warnings.showwarning = _print_warning
        fields, is_table = _read_fields(arguments, reading), out.suffix.lower() == ".csv"
        if is_table and ("station" not in fields.dims or arguments.members):
            raise InputError("CSV is for stations, without members. End --out in .nc instead.")
        using = list(_read_others(arguments, reading))
        filled = fill(fields, bounds=bounds, using=using, **options)
    with atomic_write(out) as scratch:
        (_write_table if is_table else _write_netcdf)(filled, scratch, out)
        _require_safe_to_write(out, sources)  # a file may have been put there meanwhile
    for name in fields:
        field = filled.sel(field=name)
        count = int((field.sd.notnull() & fields[name].isnull()).sum())
        gain = f"; the other fields cut its error by {field.gain.item():.0%}"
        has_gain = (len(fields) > 1 or using) and field.gain >= 0
        print(f"{name}: {count:,} values filled{gain if has_gain else ''}")
    print(f"Wrote {out}")
    return 0


def _write_netcdf(filled: xr.Dataset, scratch: Path, out: Path) -> None:
    """Write netCDF to the temporary file `scratch`, with a checksum for its final name `out`."""
    by_field(filled).to_netcdf(scratch, engine="netcdf4")
    with xr.open_dataset(scratch, **AS_STORED) as stored:
        checksum = _netcdf_checksums(stored, out)[-1]
    xr.Dataset(attrs={CHECKSUM: checksum}).to_netcdf(scratch, "a", engine="netcdf4")


def _write_table(filled: xr.Dataset, scratch: Path, out: Path) -> None:
    """Write CSV to the temporary file `scratch`, with a checksum for its final name `out`.

    A CSV file has no attributes, so the checksum is the heading of a last, empty column.
    """
    table = as_table(filled).assign(**{CHECKSUM: ""})
    text = table.to_csv(index=False, lineterminator="\n")
    content = text.encode("utf-8-sig")  # the byte-order mark tells a spreadsheet it is UTF-8
    scratch.write_bytes(content.replace(CHECKSUM.encode(), _table_checksum(content, out), 1))


def _table_checksum(content: bytes, path: Path) -> bytes:
    """The checksum column's heading, from the file's name and its `content` less that heading."""
    hashed = os.fsencode(path.name) + re.sub(CHECKSUM.encode() + rb"\w*", b"", content, count=1)
    return f"{CHECKSUM}_{hashlib.sha256(hashed).hexdigest()[:12]}".encode()


def _print_warning(message: object, *_: object, **__: object) -> None:
    """Stand in for `warnings.showwarning`, without the file name and line of code."""
    print(f"Note: {message}", file=sys.stderr)


def _read_fields(arguments: argparse.Namespace, reading: dict[str, Any]) -> xr.Dataset:
    """Open the fields to fill, check that their names can be written, and coarsen them if asked."""
    fields = open_fields(arguments.files, arguments.variables, arguments.pressure, **reading)
    statistics = ["mean", "sd", "lower", "upper", "members"]
    require_distinct([n for name in fields for n in variable_names(str(name), statistics)], fields)
    if arguments.grid:
        return coarsen(fields, *arguments.grid, min_valid=arguments.min_valid)
    return fields


def _read_others(arguments: argparse.Namespace, reading: dict[str, Any]) -> Iterator[xr.Dataset]:
    """Open the files of --using: those of stations together, and then those of grids."""
    by_layout: dict[bool, list[str]] = {}
    for source in arguments.using:
        is_network = True  # a table that cannot be read alone may need an inventory beside it
        with suppress(InputError):
            is_network = at_stations(source, **reading)
        by_layout.setdefault(is_network, []).append(source)
    for sources in by_layout.values():
        try:
            yield open_fields(sources, **dict[str, Any](reading, member=None))
        except InputError:  # they may have several levels or members, as the fields do
            yield open_fields(sources, None, arguments.pressure, **reading)


def _parsed_bounds(arguments: argparse.Namespace) -> dict[str, Any] | None:
    """`fill`'s argument `bounds`, from --bounds and --no-bounds."""
    if arguments.bounds is None:
        return {} if arguments.no_bounds else None
    try:
        return {
            name: tuple(None if end.lower() == "none" else float(end) for end in ends)
            for name, *ends in arguments.bounds
        }
    except ValueError as error:
        example = "--bounds rain 0 none"
        raise InputError(f"--bounds takes a field and two numbers, or none: {example}") from error


def _require_safe_to_write(out: Path, sources: list[str]) -> None:
    """Refuse an `out` of the wrong type, among the inputs, or that would replace a user's file."""
    remedy = "Name another file with --out."
    if out.suffix.lower() not in (".nc", ".nc4", ".csv"):
        raise InputError(f"{out} must end in .nc, or .csv for stations. {remedy}")
    for path in (path for source in sources for path in matching_paths(source)):
        if path.is_dir() and out.resolve().is_relative_to(path.resolve()):
            raise InputError(f"{out} is in the input folder, and would be read next time. {remedy}")
        if out.exists() and path.exists() and out.samefile(path):
            raise InputError(f"{out} is one of the inputs, which are never replaced. {remedy}")
    if os.path.lexists(out) and not _is_unchanged_output(out):
        problem = f"{out} exists, and is not as `stdm fill` wrote it, so it is left alone."
        raise InputError(f"{problem} {remedy}")


def _is_unchanged_output(path: Path) -> bool:
    """Whether `path` is a file that this command wrote, and that still matches its checksum.

    A plain marker would not do, because other tools copy attributes into the files they derive.
    """
    if path.is_file() and not path.is_symlink():
        if path.suffix.lower() == ".csv":
            return _table_checksum(content := path.read_bytes(), path) in content
        with suppress(Exception), xr.open_dataset(path.resolve(), **AS_STORED) as stored:
            return stored.attrs[CHECKSUM] in _netcdf_checksums(stored, path)
    return False


def _netcdf_checksums(result: xr.Dataset, path: Path) -> tuple[str, str]:
    """Two hashes of a file, of which earlier releases stored the first.

    That covers the file's name, the names of its attributes, and its variables. The second also
    covers the coordinates and the value of every attribute.
    """
    attribute_names = repr(sorted({*result.attrs, CHECKSUM})).encode()
    digest = hashlib.sha256(os.fsencode(path.name) + attribute_names)
    for name in sorted(map(str, result)):
        digest.update(name.encode())
        for month in result[name].variable:  # a month at a time, to avoid copying the whole
            digest.update(np.nan_to_num(month.values, nan=np.inf).tobytes())
    of_data, attrs = digest.hexdigest(), [variable.attrs for variable in result.values()]
    rest = result.drop_vars(list(result)).assign_attrs({CHECKSUM: ""}).to_dict()
    digest.update(json.dumps([attrs, rest], sort_keys=True, default=str).encode())
    return of_data, digest.hexdigest()
