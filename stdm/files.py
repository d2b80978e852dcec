"""Writing a file so that a failure never harms an earlier one, and checking a format's version."""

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

# A scratch file is named after its host and process. On a shared disk, only that host can tell
# whether the process is still writing.
_HOST = re.sub(r"\W", "_", socket.gethostname())[:40]


@contextmanager
def atomic_write(path: Path) -> Iterator[Path]:
    """Yield a scratch path to write to, which replaces `path` once the `with` block succeeds."""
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
    """Refuse a path whose folder cannot be written, so that long work is not done in vain."""
    with _writing(path):
        tempfile.TemporaryFile(dir=path.parent).close()


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    """Create the folder of `path`, and turn any failure to write there into an InputError."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield
    except (OSError, RuntimeError) as error:  # netCDF reports a full disk as a RuntimeError
        raise InputError(
            f"{path} could not be written ({getattr(error, 'strerror', None) or error}). Any "
            "earlier file there is unharmed. Name a file in a writable folder with free space."
        ) from error


def _remove_abandoned(path: Path) -> None:
    """Delete the scratch files for `path` that this host's killed processes left behind."""
    for scratch in path.parent.glob(f".{glob.escape(path.name)}.{_HOST}.*.part"):
        pid = scratch.suffixes[-2][1:]
        if pid.isdigit() and not psutil.pid_exists(int(pid)):
            scratch.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    """Write `text` to `path` atomically, in UTF-8."""
    with atomic_write(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def require_format(name: str, version: int, newest: int) -> None:
    """Refuse the file called `name` if its format `version` is later than stdm can read."""
    if version > newest:
        raise InputError(
            f"{name} has format version {version}, newer than the {newest} that stdm {__version__} "
            "reads. Upgrade stdm."
        )
