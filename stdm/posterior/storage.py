"""A fit as one netCDF-4 file, in the groups that ArviZ reads. Nothing is pickled."""

import json
import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

import xarray as xr

from stdm.errors import InputError
from stdm.files import replacing, require_format
from stdm.model import Model, Priors
from stdm.version import __version__

# Format 2 adds the climate model, and 3 its further terms and covariates. Other fits are still
# format 1, which older releases open.
FORMAT_VERSION = 3
_GROUPS = ("posterior", "sample_stats", "states", "noise")


def write(path: str | os.PathLike, parts: dict[str, Any]) -> None:
    """Store the parts of a Fit, by the names of its fields."""
    attrs = {
        "stdm_format_version": FORMAT_VERSION if parts["model"].is_climate else 1,
        "stdm_version": __version__,
        "model": json.dumps(parts["model"].describe()),
        "priors": json.dumps(asdict(parts["priors"])),
        "settings": json.dumps(parts["settings"]),
    }
    groups = {name: parts[name] for name in _GROUPS}
    groups["observed_data"] = parts["observed"].to_dataset(name="y")
    if parts["covariates"]:
        # In one array, because netCDF does not allow every name that a covariate may have.
        groups["constant_data"] = parts["covariates"].to_dataarray("covariate").to_dataset(name="c")
        described = {name: index.attrs for name, index in parts["covariates"].items()}
        attrs["covariates"] = json.dumps(described)
    tree = xr.DataTree.from_dict(
        {"/": xr.Dataset(attrs=attrs)} | {name: g.drop_encoding() for name, g in groups.items()}
    )
    with replacing(Path(path).expanduser().resolve()) as scratch:
        tree.to_netcdf(scratch, engine="netcdf4")


def read(path: str | os.PathLike) -> dict[str, Any]:
    """The parts of a Fit, in memory, with the file closed again."""
    file = Path(path).expanduser().resolve()
    if not file.is_file():
        raise InputError(f"There is no file {str(path)!r}. Give the path of a saved fit.")
    try:
        with xr.open_datatree(file, engine="netcdf4") as tree:
            if "stdm_format_version" not in tree.attrs:
                raise InputError(f"{file.name} is not a saved fit. To read data, use open_fields.")
            require_format(file.name, tree.attrs["stdm_format_version"], FORMAT_VERSION)
            return _parts(tree.load())
    except InputError:
        raise
    except (OSError, RuntimeError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{file.name} is not a whole saved fit: it is truncated, damaged or of another kind "
            f"({error}). Copy it again, or refit."
        ) from error


def _parts(tree: xr.DataTree) -> dict[str, Any]:
    return {
        "model": Model.from_description(json.loads(tree.attrs["model"])),
        "priors": Priors(**json.loads(tree.attrs["priors"])),
        "settings": json.loads(tree.attrs["settings"]),
        "observed": tree["observed_data"].to_dataset()["y"].rename(None),
        **{name: tree[name].to_dataset() for name in _GROUPS},
        "covariates": _covariates(tree) if "covariates" in tree.attrs else xr.Dataset(),
    }


def _covariates(tree: xr.DataTree) -> xr.Dataset:
    indices = tree["constant_data"].to_dataset()["c"].to_dataset("covariate")
    for name, attrs in json.loads(tree.attrs["covariates"]).items():
        indices[name].attrs = attrs
    return indices
