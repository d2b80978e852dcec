"""The CSV files of the paper's authors: which fields they hold, and how they are downloaded.

They come from the repository garretrc/MV-STDM (MIT licence), at a fixed commit.
"""

import hashlib
import os
import time
import tomllib
from collections.abc import Sequence
from http.client import HTTPException
from pathlib import Path
from typing import NamedTuple
from urllib.request import urlopen

import xarray as xr
from platformdirs import user_cache_path

from stdm.errors import InputError, listed
from stdm.files import atomic_write

COMMIT = "25cb718553e8bc3eb90563ab4642c32d65a8cb3a"
ADDRESS = f"https://raw.githubusercontent.com/garretrc/MV-STDM/{COMMIT}/data"
FIRST_YEAR, LAST_YEAR = 1984, 1995  # the period that the paper studies
DEFAULT_FIELDS = ("AOD", "LWR", "T50")
TIMEOUT_SECONDS = 10  # the longest wait for the server to send anything
SLOWEST_BYTES_PER_SECOND = 10_000  # a download that is slower on average is abandoned
MAX_BYTES = 200_000_000  # the largest download that is accepted


class PaperFile(NamedTuple):
    """One of the authors' files."""

    blob_id: str  # git's hash of the content, by which a download is checked
    fields: dict[str, str]  # {the field's name in stdm: its column in the file}


_MANIFEST = tomllib.loads(Path(__file__).with_suffix(".toml").read_text("utf-8"))
FILES = {name: PaperFile(**entry) for name, entry in _MANIFEST.items()}


def _needed_names(variables: Sequence[str]) -> list[str]:
    """The names of the files that hold these `variables`, or the default fields if it is empty."""
    known = [field for file in FILES.values() for field in file.fields]
    if unknown := [field for field in variables if field not in known]:
        raise InputError(f"There is no variable {listed(unknown)}. The files have {listed(known)}.")
    wanted = set(variables or DEFAULT_FIELDS)
    return [name for name, file in FILES.items() if set(file.fields) & wanted]


def needed_among(files: Sequence[Path], variables: Sequence[str]) -> list[Path]:
    """Those of a folder's `files` that hold the `variables`. All that are needed must be there."""
    by_name, needed = {file.name: file for file in files}, _needed_names(variables)
    if missing := [name for name in needed if name not in by_name]:
        raise InputError(
            f"The folder has some of the paper's files, but lacks {listed(missing)}. Add them, or "
            "choose fields with `variables`."
        )
    return [by_name[name] for name in needed]


def in_study_period(table: xr.Dataset) -> xr.Dataset:
    """One of the files, as `read_tables` gives it, in the years that the paper studies."""
    return table.isel(time=(table.time // 12 >= FIRST_YEAR) & (table.time // 12 <= LAST_YEAR))


def blob_id(content: bytes) -> str:
    """The name that git gives a file with this content."""
    return hashlib.sha1(b"blob %d\0%b" % (len(content), content), usedforsecurity=False).hexdigest()


def download(variables: Sequence[str]) -> list[Path]:
    """The paths of the files that hold the `variables`, downloading any that the cache lacks.

    A damaged copy is downloaded again. The environment variable STDM_CACHE moves the cache, and
    STDM_PAPER_URL names a mirror.
    """
    cache = Path(os.environ.get("STDM_CACHE") or user_cache_path("stdm")) / "paper"
    address = os.environ.get("STDM_PAPER_URL", ADDRESS).rstrip("/")
    paths = [cache / name for name in _needed_names(variables)]
    missing = [path for path in paths if not _is_intact(path)]
    for index, path in enumerate(missing):
        try:
            content = _fetch(f"{address}/{path.name}")
            if blob_id(content) != FILES[path.name].blob_id:
                raise ValueError("what arrived is not the authors' file")
        except (OSError, HTTPException, ValueError) as error:
            links = "".join(f"\n  {ADDRESS}/{other.name}" for other in missing[index:])
            raise InputError(
                f"{path.name} could not be downloaded ({error}). Fetch these files by hand and put "
                f"them in {cache}, or give a folder that holds them all as the data:{links}"
            ) from error
        with atomic_write(path) as scratch:
            scratch.write_bytes(content)
    return paths


def _is_intact(path: Path) -> bool:
    """Whether the file exists and has exactly the authors' content."""
    return path.is_file() and blob_id(path.read_bytes()) == FILES[path.name].blob_id


def _fetch(address: str) -> bytes:
    """The content at a URL. A download that is too slow or too large raises an error."""
    content, started = bytearray(), time.monotonic()
    with urlopen(address, timeout=TIMEOUT_SECONDS) as response:
        while chunk := response.read1(1 << 20):
            content += chunk
            allowed_seconds = TIMEOUT_SECONDS + len(content) / SLOWEST_BYTES_PER_SECOND
            if time.monotonic() - started > allowed_seconds:
                raise TimeoutError("the connection is too slow")
            if len(content) > MAX_BYTES:
                raise ValueError("what arrived is far too large")
    return bytes(content)
