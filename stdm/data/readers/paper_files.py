"""The authors' own CSV files (garretrc/MV-STDM, MIT licence): which they are, and fetching them."""

import hashlib
import os
import time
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
FIRST_YEAR, LAST_YEAR = 1984, 1995
DEFAULT_FIELDS = ("AOD", "LWR", "T50")
TIMEOUT_SECONDS, SLOWEST_BYTES_PER_SECOND, MAX_BYTES = 10, 10_000, 200_000_000


class PaperFile(NamedTuple):
    blob_id: str
    fields: dict[str, str]  # our name: its column


FILES = {
    "TOTEXTTAUall_48x24.csv": PaperFile(
        "1201c1492deb7ef18fad4e4ad4372bd0424532f4", {"AOD": "TOTEXTTAU"}
    ),
    "MERRA2_2d_radflux_48x24.csv": PaperFile(
        "bb47206476850f442abc64f4bb9faee2120dafb3", {"LWR": "LWTUP", "SWTNT": "SWTNT"}
    ),
    "MERRA2_3dasm_temperature_50mb_48x24.csv": PaperFile(
        "cd950ead6ff3b2740447c0caa7229627d7b262ef", {"T50": "T"}
    ),
    "MERRA2_tavg1_2d_slv_monthly_Nx_48x24_FULL.csv": PaperFile(
        "4c6697cb39a1b70df03cbbfa21a995b0cb6953ad", {"TS": "T"}
    ),
}


def _needed(asked: Sequence[str]) -> list[str]:
    """The files that hold these fields, or the paper's three."""
    known = [field for file in FILES.values() for field in file.fields]
    if unknown := [field for field in asked if field not in known]:
        raise InputError(
            f"There is no variable {listed(unknown)}. The paper's files have {listed(known)}."
        )
    return [name for name, file in FILES.items() if set(file.fields) & set(asked or DEFAULT_FIELDS)]


def among(files: Sequence[Path], asked: Sequence[str]) -> list[Path]:
    """The needed ones among a folder's files."""
    by_name, needed = {file.name: file for file in files}, _needed(asked)
    if missing := [name for name in needed if name not in by_name]:
        raise InputError(
            f"The folder has some of the paper's files, but lacks {listed(missing)}. Add them, or "
            "choose fields with `variables`."
        )
    return [by_name[name] for name in needed]


def in_study_period(table: xr.Dataset) -> xr.Dataset:
    return table.isel(time=(table.time.dt.year >= FIRST_YEAR) & (table.time.dt.year <= LAST_YEAR))


def blob_id(content: bytes) -> str:
    """The name that git gives a file with this content."""
    return hashlib.sha1(b"blob %d\0%b" % (len(content), content), usedforsecurity=False).hexdigest()


def download(asked: Sequence[str]) -> list[Path]:
    """The needed files, from the cache where it has them whole.

    STDM_CACHE moves the cache, and STDM_PAPER_URL names a mirror.
    """
    cache = Path(os.environ.get("STDM_CACHE") or user_cache_path("stdm")) / "paper"
    address = os.environ.get("STDM_PAPER_URL", ADDRESS).rstrip("/")
    paths = [cache / name for name in _needed(asked)]
    missing = [path for path in paths if not _is_whole(path)]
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


def _is_whole(path: Path) -> bool:
    return path.is_file() and blob_id(path.read_bytes()) == FILES[path.name].blob_id


def _fetch(address: str) -> bytes:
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
