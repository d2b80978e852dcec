"""A fit as one netCDF-4 file, in the groups that ArviZ reads. Nothing is pickled."""

import json
import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

import xarray as xr

from stdm.basis import IcosahedralLayer
from stdm.errors import InputError
from stdm.files import replacing
from stdm.model import Model, Priors
from stdm.version import __version__

FORMAT_VERSION = 1
_GROUPS = ("posterior", "sample_stats", "states")


def write(path: str | os.PathLike, parts: dict[str, Any]) -> None:
    """Store the parts of a Fit, by the names of its fields."""
    attrs = {
        "stdm_format_version": FORMAT_VERSION,
        "stdm_version": __version__,
        "model": json.dumps(asdict(parts["model"])),
        "priors": json.dumps(asdict(parts["priors"])),
        "settings": json.dumps(parts["settings"]),
    }
    groups = {name: parts[name] for name in _GROUPS}
    groups["observed_data"] = parts["observed"].to_dataset(name="y")
    tree = xr.DataTree.from_dict(
        {"/": xr.Dataset(attrs=attrs)} | {name: g.drop_encoding() for name, g in groups.items()}
    )
    target = Path(path).expanduser().resolve()
    try:
        with replacing(target) as scratch:
            tree.to_netcdf(scratch, engine="netcdf4")
    except (OSError, RuntimeError) as error:
        raise InputError(
            f"The fit could not be saved as {str(path)!r} ({getattr(error, 'strerror', error)}). "
            "Name a file in a writable folder with free space."
        ) from error


def read(path: str | os.PathLike) -> dict[str, Any]:
    """The parts of a Fit, in memory, with the file closed again."""
    file = Path(path).expanduser().resolve()
    if not file.is_file():
        raise InputError(f"There is no file {str(path)!r}. Give the path of a saved fit.")
    try:
        with xr.open_datatree(file, engine="netcdf4") as tree:
            _check_format(file.name, tree.attrs)
            return _parts(tree.load())
    except InputError:
        raise
    except (OSError, RuntimeError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{file.name} is not a whole saved fit: it is truncated, damaged or of another kind "
            f"({error}). Copy it again, or refit."
        ) from error


def _check_format(name: str, attrs: dict[Any, Any]) -> None:
    if "stdm_format_version" not in attrs:
        raise InputError(f"{name} is not a saved fit. To read data, use stdm.open_fields.")
    if attrs["stdm_format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{name} has format version {attrs['stdm_format_version']}, newer than the "
            f"{FORMAT_VERSION} that stdm {__version__} reads. Upgrade stdm."
        )


def _parts(tree: xr.DataTree) -> dict[str, Any]:
    model = json.loads(tree.attrs["model"])
    layers = [IcosahedralLayer(**layer) for layer in model.pop("layers")]
    return {
        "model": Model(layers, **model),
        "priors": Priors(**json.loads(tree.attrs["priors"])),
        "settings": json.loads(tree.attrs["settings"]),
        "observed": tree["observed_data"].to_dataset()["y"].rename(None),
        **{name: tree[name].to_dataset() for name in _GROUPS},
    }
