"""Writing a file so that a failure never harms an earlier one, and checking a stored format."""

import glob
import os
import re
import shutil
import socket
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import psutil

from stdm.errors import InputError
from stdm.version import __version__

# On a shared disk, only this host can tell whether one of its own processes is still writing.
_HOST = re.sub(r"\W", "_", socket.gethostname())[:40]


@contextmanager
def atomic_write(path: Path) -> Iterator[Path]:
    """Yield a scratch path beside `path`, which takes its place once the block succeeds."""
    scratch = path.with_name(f".{path.name}.{_HOST}.{os.getpid()}.part")
    with _writing(path):
        _remove_abandoned(path)
        try:
            if path.exists():  # a private file must be private while it is written, too
                scratch.touch(0o600)
            yield scratch
            with scratch.open("rb+") as written:
                os.fsync(written.fileno())
            if path.exists():
                shutil.copymode(path, scratch)
            scratch.replace(path)
        finally:
            scratch.unlink(missing_ok=True)


def require_writable(path: Path) -> None:
    """Before long work, so that a folder that cannot be written costs none."""
    with _writing(path):
        tempfile.TemporaryFile(dir=path.parent).close()


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield
    except (OSError, RuntimeError) as error:  # netCDF reports a full disk as a RuntimeError
        raise InputError(
            f"{path} could not be written ({getattr(error, 'strerror', None) or error}). Any "
            "earlier file there is unharmed. Name a file in a writable folder with free space."
        ) from error


def _remove_abandoned(path: Path) -> None:
    """A process that was killed while writing leaves its scratch file behind."""
    for scratch in path.parent.glob(f".{glob.escape(path.name)}.{_HOST}.*.part"):
        process = scratch.suffixes[-2][1:]
        if process.isdigit() and not psutil.pid_exists(int(process)):
            scratch.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomic_write(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def require_format(name: str, found: int, newest: int) -> None:
    if found > newest:
        raise InputError(
            f"{name} has format version {found}, newer than the {newest} that stdm {__version__} "
            "reads. Upgrade stdm."
        )
