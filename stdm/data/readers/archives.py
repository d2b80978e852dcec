"""Zip and gzip files, known by their content, since servers often name them .nc."""

import gzip
import zipfile
from collections.abc import Collection
from pathlib import Path, PurePosixPath
from tempfile import mkdtemp
from typing import IO

from stdm.errors import InputError, refusing_bad_input

MAX_BYTES = 4_000_000_000  # unpacked, for each archive
_CHUNK = 1 << 22


def unpacked(path: Path, scratch: Path, suffixes: Collection[str]) -> list[Path]:
    """The data files in an archive, written below `scratch`. Any other file is itself."""
    try:
        with path.open("rb") as file:
            start = file.read(4)
    except OSError:
        return [path]  # the reader says why
    with refusing_bad_input(
        f"{path.name} could not be unpacked ({{}}). If it is cut short, download it again. "
        "Otherwise unpack it yourself, and give the files."
    ):
        if start.startswith(b"\x1f\x8b"):
            with gzip.open(path) as packed:
                return [_write(packed, scratch, path.name.removesuffix(".gz"), path)]
        if start == b"PK\x03\x04":
            return _members(path, scratch, suffixes) or [path]
    return [path]


def _members(path: Path, scratch: Path, suffixes: Collection[str]) -> list[Path]:
    files = []
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
            raise _too_large(path)
        for member in sorted(archive.namelist()):
            name = PurePosixPath(member.replace("\\", "/"))
            if name.suffix.lower() in suffixes and not name.name.startswith("."):
                with archive.open(member) as packed:
                    files.append(_write(packed, scratch, name.name, path))
    return files


def _write(packed: IO[bytes] | gzip.GzipFile, scratch: Path, name: str, archive: Path) -> Path:
    target = Path(mkdtemp(dir=scratch), name or "data")  # a folder each, as names may repeat
    with target.open("wb") as file:
        while chunk := packed.read(_CHUNK):
            if file.tell() + len(chunk) > MAX_BYTES:
                raise _too_large(archive)
            file.write(chunk)
    return target


def _too_large(path: Path) -> InputError:
    return InputError(
        f"{path.name} unpacks to over the limit of {MAX_BYTES / 1e9:g} GB. Unpack it yourself, and "
        "give the files."
    )
