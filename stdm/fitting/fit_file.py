"""A fit as one netCDF-4 file, in the groups that ArviZ reads. Nothing is pickled."""

import json
import os
from dataclasses import asdict
from typing import Any

import numpy as np
import xarray as xr

from stdm.data.months import first_days, month_numbers
from stdm.errors import InputError, file_path, refusing_bad_input
from stdm.files import atomic_write, require_format
from stdm.models import Model, Priors
from stdm.version import __version__

# Format 2 added the climate model. Format 3 adds its further terms and covariates, and regions. It
# also leaves out the basis functions' places, which the model gives, and which ArviZ 1 trips over.
# Format 4 allows stations and zonal means.
FORMAT_VERSION = 4
_GROUPS = ("posterior", "sample_stats", "states", "noise")


def write(path: str | os.PathLike, parts: dict[str, Any]) -> None:
    """Store the parts of a Fit, by the names of its fields."""
    attrs = {
        "stdm_format_version": FORMAT_VERSION,
        "stdm_version": __version__,
        "model": json.dumps(parts["model"].describe()),
        "priors": json.dumps(asdict(parts["priors"])),
        "settings": json.dumps(parts["settings"]),
    }
    groups = {name: parts[name] for name in _GROUPS}
    groups["posterior"] = groups["posterior"].drop_vars(basis_coordinates(parts["model"]))
    groups["observed_data"] = parts["observed"].to_dataset(name="y")
    if parts["covariates"]:
        # In one array, because netCDF does not allow every name that a covariate may have.
        groups["constant_data"] = parts["covariates"].to_dataarray("covariate").to_dataset(name="c")
        described = {name: index.attrs for name, index in parts["covariates"].items()}
        attrs["covariates"] = json.dumps(described)
    tree = xr.DataTree.from_dict(
        {"/": xr.Dataset(attrs=attrs)} | {name: _storable(g) for name, g in groups.items()}
    )
    with atomic_write(file_path("path", path).resolve()) as scratch:
        tree.to_netcdf(scratch, engine="netcdf4")


def _storable(group: xr.Dataset) -> xr.Dataset:
    """netCDF holds only text and numbers as attributes. Others, such as None, become text."""
    group = group.drop_encoding().copy()
    parts: list[Any] = [group, *group.variables.values()]
    for part in parts:
        kept = {str(name): value for name, value in part.attrs.items() if name != "bounds"}
        part.attrs = {
            name: value if _is_plain(value) else str(value) for name, value in kept.items()
        }
    return group


def _is_plain(value: Any) -> bool:
    is_array = isinstance(value, np.ndarray | np.generic)
    if is_array and not isinstance(value, str):
        return value.ndim < 2 and value.dtype.kind in "iuf"
    return isinstance(value, str | int | float) and not isinstance(value, bool)


def basis_coordinates(model: Model) -> dict[str, tuple[str, np.ndarray]]:
    lon, lat = model.centres.T
    places = {"basis_lon": lon, "basis_lat": lat, "basis_layer": model.layer_of}
    return {name: ("basis", values) for name, values in places.items()}


def read(path: str | os.PathLike) -> dict[str, Any]:
    """The parts of a Fit, in memory, with the file closed again."""
    file = file_path("path", path).resolve()
    if not file.is_file():
        raise InputError(f"There is no file {str(path)!r}. Give the path of a saved fit.")
    with refusing_bad_input(
        f"{file.name} is not a whole saved fit: it is truncated, damaged or of another kind "
        "({}). Copy it again, or refit."
    ):
        in_seconds = xr.coders.CFDatetimeCoder(time_unit="s")  # nanoseconds cannot reach year 1
        with xr.open_datatree(file, engine="netcdf4", decode_times=in_seconds) as tree:
            if "stdm_format_version" not in tree.attrs:
                raise InputError(f"{file.name} is not a saved fit. To read data, use open_fields.")
            require_format(file.name, tree.attrs["stdm_format_version"], FORMAT_VERSION)
            return _parts(tree.load())


def _parts(tree: xr.DataTree) -> dict[str, Any]:
    model = Model.from_description(json.loads(tree.attrs["model"]))
    groups = {name: _group(tree, name) for name in _GROUPS}
    if tree.attrs["stdm_format_version"] >= 3:
        groups["posterior"] = groups["posterior"].assign_coords(basis_coordinates(model))
    return {
        "model": model,
        "priors": Priors(**json.loads(tree.attrs["priors"])),
        "settings": json.loads(tree.attrs["settings"]),
        "observed": _group(tree, "observed_data")["y"].rename(None),
        **groups,
        "covariates": _covariates(tree) if "covariates" in tree.attrs else xr.Dataset(),
    }


def _group(tree: xr.DataTree, name: str) -> xr.Dataset:
    """With its dates in the unit that the readers give them."""
    group = tree[name].to_dataset()
    if "time" in group.coords and group.time.dtype.kind == "M":
        unit = first_days(month_numbers(group.time)).dtype
        group["time"] = "time", group.time.values.astype(unit), group.time.attrs
    return group


def _covariates(tree: xr.DataTree) -> xr.Dataset:
    indices = _group(tree, "constant_data")["c"].to_dataset("covariate")
    for name, attrs in json.loads(tree.attrs["covariates"]).items():
        indices[name].attrs = attrs
    return indices
