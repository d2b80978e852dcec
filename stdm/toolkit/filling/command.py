"""`stdm fill`: from files with gaps to one file without."""

import argparse
import hashlib
import os
import re
import sys
import warnings
from contextlib import suppress
from contextvars import copy_context
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from stdm.data.grids import coarsen
from stdm.data.readers.sources import matching_paths, open_fields
from stdm.errors import ON_COMMAND_LINE, InputError, file_path, whole_number
from stdm.files import atomic_write, require_writable
from stdm.toolkit.filling.export import as_table, by_field, require_distinct, variable_names
from stdm.toolkit.filling.fills import MAX_MEMBERS, fill

SEAL = "stdm_fill_digest"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.set_defaults(command=lambda arguments: copy_context().run(run, arguments))
    parser._negative_number_matcher = re.compile(r"-[\d.]|-inf")  # such as -9e36
    add = parser.add_argument
    add("files", nargs="+", metavar="FILE", help="netCDF or CSV files, folders or globs")
    add(
        "--out", required=True, metavar="FILE", help="the netCDF file to write, or CSV for stations"
    )
    add("--members", type=int, default=0, metavar="N", help="whole records to draw, for averages")
    add("--using", nargs="+", default=[], metavar="FILE", help="fields elsewhere that may help")
    add("--variables", nargs="+", metavar="NAME", help="the fields to fill (default: all)")
    add("--pressure", type=float, metavar="HPA", help="the level, for a variable with several")
    add("--input-member", metavar="LABEL", help="the member to read, for an ensemble")
    add("--missing", type=float, nargs="*", metavar="CODE", help="codes for missing values")
    add("--min-valid", type=float, default=0.5, metavar="SHARE", help="that a mean needs (0.5)")
    add("--grid", type=int, nargs=2, metavar=("N_LAT", "N_LON"), help="average to this size first")
    limits = parser.add_mutually_exclusive_group().add_argument
    limits(
        "--bounds",
        nargs=3,
        action="append",
        metavar=("NAME", "LOW", "HIGH"),
        help="such as --bounds rain 0 none; may be repeated (default: a floor of 0 where apt)",
    )
    limits("--no-bounds", action="store_true", help="bound no field")
    add("--everywhere", action="store_true", help="also fill cells that are never observed")
    add("--probability", type=float, default=0.95, metavar="P", help="of the intervals (0.95)")
    add("--seed", type=int, default=0, metavar="N", help="fixes every random number (0)")
    add("--jobs", type=int, metavar="N", help="chains run at once (default: all cores)")
    add("--quiet", action="store_true", help="show no progress bars")


def run(arguments: argparse.Namespace) -> int:
    ON_COMMAND_LINE.set(True)  # in a copy of the context, so it ends with the command
    out, bounds = file_path("--out", arguments.out), _bounds(arguments)
    whole_number("--members", arguments.members, 0, MAX_MEMBERS)
    sources, is_table = arguments.files + arguments.using, out.suffix.lower() == ".csv"
    _require_free(out, sources)
    require_writable(out)
    options = {name: getattr(arguments, name) for name in ("members", "everywhere", "probability")}
    options |= {"seed": arguments.seed, "jobs": arguments.jobs, "progress": not arguments.quiet}
    with warnings.catch_warnings():
        warnings.showwarning = _show_note
        fields = _read(arguments)
        if is_table and ("station" not in fields.dims or arguments.members):
            raise InputError("CSV is for stations, without members. End --out in .nc instead.")
        reading = {"missing": arguments.missing, "min_valid": arguments.min_valid}
        using = open_fields(arguments.using, progress=False, **reading) if arguments.using else None
        filled = fill(fields, bounds=bounds, using=using, **options)
    with atomic_write(out) as scratch:
        (_write_table if is_table else _write_netcdf)(filled, scratch, out)
        _require_free(out, sources)  # a file may have been put there meanwhile
    for name in fields:
        one = filled.sel(field=name)
        count = int((one.sd.notnull() & fields[name].isnull()).sum())
        helped = f"; the other fields cut its error by {one.gain.item():.0%}"
        has_help = bool((len(fields) > 1 or using) and one.gain >= 0)
        print(f"{name}: {count:,} values filled{helped * has_help}")
    print(f"Wrote {out}")
    return 0


def _write_netcdf(filled: xr.Dataset, scratch: Path, out: Path) -> None:
    result = by_field(filled)
    result.assign_attrs({SEAL: _digest(result, out)}).to_netcdf(scratch, engine="netcdf4")


def _write_table(filled: xr.Dataset, scratch: Path, out: Path) -> None:
    """A CSV file has no attributes, so the seal heads a last, empty column."""
    table = as_table(filled).assign(**{SEAL: ""})
    text = table.to_csv(index=False, lineterminator="\n", float_format="%.7g")
    content = text.encode("utf-8-sig")  # the mark tells a spreadsheet that it is UTF-8
    scratch.write_bytes(content.replace(SEAL.encode(), _table_seal(content, out), 1))


def _table_seal(content: bytes, path: Path) -> bytes:
    unsealed = re.sub(SEAL.encode() + rb"\w*", b"", content, count=1)
    return f"{SEAL}_{hashlib.sha256(os.fsencode(path.name) + unsealed).hexdigest()[:12]}".encode()


def _show_note(message: object, *_: object, **__: object) -> None:
    print(f"Note: {message}", file=sys.stderr)


def _read(arguments: argparse.Namespace) -> xr.Dataset:
    member: Any = arguments.input_member
    with suppress(TypeError, ValueError):
        member = int(member)
    options = {"missing": arguments.missing, "min_valid": arguments.min_valid, "member": member}
    fields = open_fields(
        arguments.files,
        arguments.variables,
        arguments.pressure,
        progress=not arguments.quiet,
        **options,
    )
    parts = ["mean", "sd", "lower", "upper", "members"]
    require_distinct([name for field in fields for name in variable_names(str(field), parts)])
    if arguments.grid:
        return coarsen(fields, *arguments.grid, min_valid=arguments.min_valid)
    return fields


def _bounds(arguments: argparse.Namespace) -> dict[str, Any] | None:
    if arguments.bounds is None:
        return {} if arguments.no_bounds else None
    try:
        return {
            name: tuple(None if end.lower() == "none" else float(end) for end in ends)
            for name, *ends in arguments.bounds
        }
    except ValueError as error:
        raise InputError(
            "--bounds takes a field and two numbers, or none, as in: --bounds rain 0 none"
        ) from error


def _require_free(out: Path, sources: list[str]) -> None:
    remedy = "Name another file with --out."
    if out.suffix.lower() not in (".nc", ".nc4", ".csv"):
        raise InputError(
            f"The result must end in .nc, or .csv for stations, unlike {out}. {remedy}"
        )
    for path in (path for source in sources for path in matching_paths(source)):
        if path.is_dir() and out.resolve().is_relative_to(path.resolve()):
            raise InputError(f"{out} is in the input folder, and would be read next time. {remedy}")
        if out.exists() and path.exists() and out.samefile(path):
            raise InputError(f"{out} is one of the inputs, which are never replaced. {remedy}")
    if os.path.lexists(out) and not _is_ours(out):
        raise InputError(
            f"{out} exists, and is not as `stdm fill` wrote it, so it is left alone. {remedy}"
        )


def _is_ours(path: Path) -> bool:
    """Other tools copy attributes into the files that they derive, so a mark would not tell."""
    if path.is_file() and not path.is_symlink():
        if path.suffix.lower() == ".csv":
            return _table_seal(content := path.read_bytes(), path) in content
        raw: dict[str, Any] = {"engine": "netcdf4", "decode_times": False, "cache": False}
        with suppress(Exception), xr.open_dataset(path.resolve(), **raw) as found:
            return found.attrs[SEAL] == _digest(found, path)
    return False


def _digest(result: xr.Dataset, path: Path) -> str:
    """Of the file's name, the names of its attributes, and its values."""
    digest = hashlib.sha256(os.fsencode(path.name) + repr(sorted({*result.attrs, SEAL})).encode())
    for name in sorted(map(str, result)):
        digest.update(name.encode())
        for month in result[name].variable:
            digest.update(np.nan_to_num(month.values, nan=np.inf).tobytes())
    return digest.hexdigest()
