"""Saving and loading a fit as one netCDF-4 file, in the groups that ArviZ reads, without pickle.

`arviz_tree` adds the groups that ArviZ needs to compare models and to check prior sensitivity.
"""

import json
import math
import os
from dataclasses import asdict
from typing import Any

import numpy as np
import xarray as xr

from stdm.data.months import first_days, month_numbers
from stdm.errors import InputError, file_path, refusing_bad_input
from stdm.files import atomic_write, require_format
from stdm.models import Model, Priors
from stdm.models.interface import Fitted
from stdm.models.kalman import guarded
from stdm.progress import progress_bar
from stdm.version import __version__

# Every format up to this one can be read. Format 2 allows the climate model. Format 3 allows its
# further terms, covariates and regions. It also leaves out the basis functions' coordinates, which
# the model gives and which ArviZ 1 cannot handle. Format 4 allows stations and zonal means.
# Format 5 allows a learned prior, priors by block and by field, and lists of links.
FORMAT_VERSION = 5
# The attributes of a Fit that are stored as groups of the same name.
_GROUPS = ("posterior", "sample_stats", "states", "noise")


def write(path: str | os.PathLike, contents: dict[str, Any]) -> None:
    """Save a Fit, whose attributes are given by name in `contents`."""
    attrs = {
        "stdm_format_version": FORMAT_VERSION,
        "stdm_version": __version__,
        "model": json.dumps(contents["model"].describe()),
        "priors": json.dumps(asdict(contents["priors"])),
        "settings": json.dumps(contents["settings"]),
    }
    groups = {name: contents[name] for name in _GROUPS}
    groups["posterior"] = groups["posterior"].drop_vars(basis_coordinates(contents["model"]))
    groups["observed_data"] = contents["observed"].to_dataset(name="y")
    if contents["covariates"]:
        # In one array, because netCDF does not allow every name that a covariate may have.
        stacked = contents["covariates"].to_dataarray("covariate")
        groups["constant_data"] = stacked.to_dataset(name="c")
        covariate_attrs = {name: index.attrs for name, index in contents["covariates"].items()}
        attrs["covariates"] = json.dumps(covariate_attrs)
    groups = {name: _storable(group) for name, group in groups.items()}
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs)} | groups)
    with atomic_write(file_path("path", path).resolve()) as scratch:
        tree.to_netcdf(scratch, engine="netcdf4")


def _storable(group: xr.Dataset) -> xr.Dataset:
    """Copy a group without its encoding or "bounds" attributes, and make the others storable."""
    group = group.drop_encoding().copy()
    owners: list[Any] = [group, *group.variables.values()]
    for owner in owners:
        attrs = {str(name): value for name, value in owner.attrs.items() if name != "bounds"}
        owner.attrs = {name: _storable_attribute(value) for name, value in attrs.items()}
    return group


def _storable_attribute(value: Any) -> Any:
    """Return the value if netCDF can hold it as an attribute, and else its text, such as "None"."""
    if isinstance(value, np.ndarray | np.generic) and not isinstance(value, str):
        return value if value.ndim < 2 and value.dtype.kind in "iuf" else str(value)
    is_text_or_number = isinstance(value, str | int | float) and not isinstance(value, bool)
    return value if is_text_or_number else str(value)


def basis_coordinates(model: Model) -> dict[str, tuple[str, np.ndarray]]:
    """Return each basis function's longitude, latitude and layer, as coordinates along `basis`."""
    lon, lat = model.centres.T
    coords = {"basis_lon": lon, "basis_lat": lat, "basis_layer": model.layer_of}
    return {name: ("basis", values) for name, values in coords.items()}


def read(path: str | os.PathLike) -> dict[str, Any]:
    """Load the attributes of a saved Fit into memory, by name, and close the file."""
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
            return _read_attributes(tree.load())


def _read_attributes(tree: xr.DataTree) -> dict[str, Any]:
    """Rebuild the attributes of a Fit, by name, from the contents of its file."""
    model = Model.from_description(json.loads(tree.attrs["model"]))
    groups = {name: _read_group(tree, name) for name in _GROUPS}
    if tree.attrs["stdm_format_version"] >= 3:
        groups["posterior"] = groups["posterior"].assign_coords(basis_coordinates(model))
    return {
        "model": model,
        "priors": Priors(**json.loads(tree.attrs["priors"])),
        "settings": json.loads(tree.attrs["settings"]),
        "observed": _read_group(tree, "observed_data")["y"].rename(None),
        **groups,
        "covariates": _read_covariates(tree) if "covariates" in tree.attrs else xr.Dataset(),
    }


def _read_group(tree: xr.DataTree, name: str) -> xr.Dataset:
    """Return one group of the file, with its dates in the time unit that stdm's readers use."""
    group = tree[name].to_dataset()
    if "time" in group.coords and group.time.dtype.kind == "M":
        unit = first_days(month_numbers(group.time)).dtype
        group["time"] = "time", group.time.values.astype(unit), group.time.attrs
    return group


def _read_covariates(tree: xr.DataTree) -> xr.Dataset:
    """Split the stored array of covariates into a variable for each, with its attributes."""
    indices = _read_group(tree, "constant_data")["c"].to_dataset("covariate")
    for name, attrs in json.loads(tree.attrs["covariates"]).items():
        indices[name].attrs = attrs
    return indices


def arviz_tree(model: Model, fit: Fitted, draws: int, progress: bool) -> xr.DataTree:
    """Thin the posterior to about `draws` in all, and add its log likelihood and log prior."""
    n_chains, n_draws = fit.posterior.sizes["chain"], fit.posterior.sizes["draw"]
    count = min(n_draws, math.ceil(draws / n_chains))
    posterior = fit.posterior.isel(draw=np.arange(count) * n_draws // count)
    log_prior = model.family.log_prior(fit, posterior)
    log_likelihood = xr.DataArray(coords=[posterior[dim] for dim in ("chain", "draw", "time")])
    with guarded(model.size * len(fit.data.fields)):
        kalman_filter = model.family.kalman_filter(fit, fit.data.y)
        for index in progress_bar(list(np.ndindex(n_chains, count)), unit="draw", show=progress):
            draw = {str(name): values.values[index] for name, values in posterior.items()}
            log_likelihood[index] = kalman_filter.log_likelihoods(draw)
    # ArviZ's tables fail on a coordinate that is no dimension, so those go in a group of their own.
    places, has_data = basis_coordinates(model), ~np.isnan(fit.data.y).all(axis=(1, 2))
    groups = {
        "posterior": posterior.drop_vars(places),
        "log_likelihood": log_likelihood[:, :, has_data].to_dataset(name="y"),
        "log_prior": log_prior,
        "constant_data": xr.Dataset(places, {"basis": posterior.basis.values}),
        "observed_data": fit.data.observed.to_dataset(name="y"),
    }
    return xr.DataTree.from_dict(groups)
