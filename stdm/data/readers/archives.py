"""Unpacking zip and gzip files into a temporary folder.

They are recognised by their first bytes, since servers often give them names that end in .nc.
"""

import gzip
import zipfile
from collections.abc import Collection
from pathlib import Path, PurePosixPath
from tempfile import mkdtemp
from typing import IO

from stdm.errors import InputError, listed, refusing_bad_input

MAX_BYTES = 4_000_000_000  # the most that one archive may unpack to
_CHUNK_BYTES = 1 << 22  # how much is copied at once


def unpacked(path: Path, scratch: Path, suffixes: Collection[str]) -> list[Path]:
    """Unpack an archive below `scratch`, and return the paths of the data files that it held.

    Of a zip file, only members with one of the `suffixes` are unpacked. A file that is no archive,
    or a workbook, gives `[path]`.
    """
    try:
        with path.open("rb") as file:
            signature = file.read(4)
    except OSError:
        return [path]  # the error is reported when the file is opened as data
    with refusing_bad_input(
        f"{path.name} could not be unpacked ({{}}). If it is cut short, download it again. "
        "Otherwise unpack it yourself, and give the files."
    ):
        if signature.startswith(b"\x1f\x8b"):  # gzip
            with gzip.open(path) as packed:
                return [_extract(packed, scratch, path.name.removesuffix(".gz"), path)]
        if signature == b"PK\x03\x04":  # zip
            return _unzip(path, scratch, suffixes) or [path]
    return [path]


def _unzip(path: Path, scratch: Path, suffixes: Collection[str]) -> list[Path]:
    """Extract the members of a zip file that have one of the `suffixes` and are not hidden."""
    files = []
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
            raise _too_large(path)
        for member in sorted(archive.namelist()):
            name = PurePosixPath(member.replace("\\", "/"))
            if name.suffix.lower() in suffixes and not name.name.startswith("."):
                with archive.open(member) as packed:
                    files.append(_extract(packed, scratch, name.name, path))
        if not files and not {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
            raise InputError(
                f"{path.name} holds no netCDF or CSV file, but {listed(archive.namelist()[:12])}. "
                "Unpack it, and name the files of data."
            )
    return files


def _extract(packed: IO[bytes] | gzip.GzipFile, scratch: Path, name: str, archive: Path) -> Path:
    """Copy one stream of an `archive` to a file called `name` below `scratch`. Return its path."""
    target = Path(mkdtemp(dir=scratch), name or "data")  # a folder each, as names may repeat
    with target.open("wb") as file:
        while chunk := packed.read(_CHUNK_BYTES):
            if file.tell() + len(chunk) > MAX_BYTES:
                raise _too_large(archive)
            file.write(chunk)
    return target


def _too_large(path: Path) -> InputError:
    problem = f"{path.name} unpacks to over the limit of {MAX_BYTES / 1e9:g} GB."
    return InputError(f"{problem} Unpack it yourself, and give the files.")
