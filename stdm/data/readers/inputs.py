"""Opening one file or Dataset, and listing the variables in it that could be fields.

A netCDF file is opened lazily, each time it is needed. A text table is parsed once, and kept.
"""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import netCDF4
import numpy as np
import xarray as xr
from scipy.io import netcdf_file

from stdm.data.layout import site_dims
from stdm.data.months import plain_times
from stdm.data.readers import paper_files
from stdm.data.readers.netcdf.axes import on_standard_axes
from stdm.data.readers.netcdf.stations import by_station, holds_stations
from stdm.data.readers.netcdf.variables import RANGE_ATTRS, ancillary_variables
from stdm.data.readers.text.tables import read_indices
from stdm.errors import InputError, listed, refusing_bad_input

NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf", ".netcdf")
_NETCDF = (b"CDF", b"\x89HDF")  # the first bytes of a netCDF file
DATA_SUFFIXES = (*NETCDF_SUFFIXES, ".csv", ".tsv")

# {the paper's name for a field: (its variable in a file, its level in hPa or None)}
PaperNames = dict[str, tuple[str, float | None]]
MERRA2_FIELDS = {"AOD": ("TOTEXTTAU", None), "LWR": ("LWTUP", None), "T50": ("T", 50.0)}


class Contents(NamedTuple):
    """An open input, and what its variables are."""

    dataset: xr.Dataset  # with the dimensions time and lat and lon, or lat, or station
    variables: list[str]  # those that run over both time and place
    paper_names: PaperNames  # empty unless the input is from MERRA-2 or the paper's authors
    defaults: list[str]  # the names to read if the user gives none
    ancillary: list[str]  # the defaults that look like counts, errors or flags


@dataclass
class Input:
    """One file or Dataset to read."""

    source: Path | xr.Dataset
    table: xr.Dataset | None = None  # what a text table holds, once it has been read

    @property
    def is_text(self) -> bool:
        """Whether the input is a file, and not one of netCDF."""
        may_be_text = isinstance(self.source, Path) and not self._signature.startswith(_NETCDF)
        return may_be_text and not self.label.lower().endswith(NETCDF_SUFFIXES)

    @property
    def label(self) -> str:
        """What messages call this input."""
        return self.source.name if isinstance(self.source, Path) else "The dataset"

    @contextmanager
    def contents(self) -> Iterator[Contents]:
        """Open the input, put it on the standard axes, and classify its variables."""
        with self.opened() as opened:
            standardise = by_station if holds_stations(opened) else on_standard_axes
            is_standard = self.table is not None and "station" in opened.dims
            dataset = opened if is_standard else standardise(opened, self.label)
            axes = {"time", *site_dims(dataset)}
            variables = [str(n) for n, array in dataset.items() if axes <= {"lon", *array.dims}]
            paper_names = _paper_names(self.label, dataset, variables)
            defaults = [name for name in paper_names if name in paper_files.DEFAULT_FIELDS]
            # Beside a grid, a variable with no longitude may be weights or the like. So it counts
            # as a field only if its attributes say that it holds zonal means.
            fields = [n for n in variables if axes <= {*dataset[n].dims} or _is_zonal(dataset[n])]
            defaults = defaults or list(paper_names) or fields or variables
            ancillary = [] if paper_names else ancillary_variables(dataset, defaults)
            yield Contents(dataset, variables, paper_names, defaults, ancillary)

    @contextmanager
    def opened(self) -> Iterator[xr.Dataset]:
        """Open the input as a Dataset, with its axes still named as it names them."""
        if isinstance(self.source, xr.Dataset):
            yield _cf_decoded(self.source)
        elif self.table is not None or self.is_text:
            yield read_indices(self.source) if self.table is None else self.table
        else:
            with self._open_netcdf(self.source) as root:
                if any(variable.ndim for variable in root.values()):
                    yield root
                    return
                with self._open_netcdf(self.source, _group_with_data(self.source)) as group:
                    shared = {n: c for n, c in root.coords.items() if n not in group.variables}
                    yield group.assign_coords(shared).assign_attrs(root.attrs | group.attrs)

    @cached_property
    def _signature(self) -> bytes:
        """The file's first bytes, which tell its format. Empty files and web pages are refused."""
        assert isinstance(self.source, Path)
        try:
            with self.source.open("rb") as file:
                start = file.read(512)
        except OSError as error:
            raise InputError(f"{self.source} cannot be read ({error.strerror}).") from error
        first_words = start.lstrip(b"\xef\xbb\xbf \t\r\n").lower()  # after any byte order mark
        if first_words.startswith((b"<!doctype", b"<html", b"<?xml")):
            raise InputError(
                f"{self.label} is an HTML page, not data: most likely a login page, saved when the "
                "download was refused. Log in (Earthdata, for MERRA-2) and download it again."
            )
        if first_words.startswith(b"version https://git-lfs"):
            raise InputError(f"{self.label} is a Git LFS pointer, not data. Run `git lfs pull`.")
        if not start:
            raise InputError(f"{self.label} is empty. Download or save it again.")
        return start

    def _open_netcdf(self, path: Path, group: str | None = None) -> xr.Dataset:
        """Open a netCDF file lazily, with its times undecoded. A truncated file is refused."""
        cause = "it is truncated, damaged or of another kind ({}). Download or copy it again."
        if os.name == "nt" and not str(path.resolve()).isascii():
            cause = "on Windows, a path with accents may fail ({}). Copy it to one without them."
        with refusing_bad_input(f"{self.label} cannot be read as netCDF: {cause}"):
            if self._signature.startswith((b"CDF\x01", b"CDF\x02")):
                # The netCDF library would read the lost end of a classic file as zeros, whereas
                # SciPy's reader fails.
                with path.open("rb") as file:
                    netcdf_file(file, mmap=True).close()
            # An absolute path cannot be mistaken for an address on the network.
            options: dict = {"engine": "netcdf4", "decode_times": False, "cache": False}
            dataset = xr.open_dataset(path.resolve(), group=group, **options)
            variables = dataset.variables.values()
            n_bytes = (v.size * np.dtype(v.encoding["dtype"]).itemsize for v in variables)
            # SciPy cannot read the CDF-5 format, so there the sizes are compared instead.
            if self._signature.startswith(b"CDF\x05") and sum(n_bytes) > path.stat().st_size:
                dataset.close()
                raise ValueError("it is shorter than its header says")
        return dataset


def _paper_names(label: str, dataset: xr.Dataset, variables: list[str]) -> PaperNames:
    """The paper's fields in an input, if it is one of the authors' files or is from MERRA-2."""
    if label in paper_files.FILES:
        return {name: (column, None) for name, column in paper_files.FILES[label].fields.items()}
    names: PaperNames = {}
    if "merra2" in f"{label}{dataset.attrs}".lower().replace("-", ""):
        for name, (variable, level) in MERRA2_FIELDS.items():
            if variable in variables and (level is None or "lev" in dataset[variable].coords):
                names[name] = variable, level
    return names


def _group_with_data(path: Path) -> str | None:
    """The netCDF group whose variables have the most dimensions, or None if none has two."""
    with netCDF4.Dataset(path.resolve()) as root:
        groups, max_ndim = [root], {}
        for group in groups:  # the list grows, so that nested groups are visited too
            groups += group.groups.values()
            max_ndim[group.path] = max((v.ndim for v in group.variables.values()), default=0)
    candidates = [name for name, ndim in max_ndim.items() if ndim == max(max_ndim.values()) > 1]
    if len(candidates) > 1:
        raise InputError(
            f"{path.name} has data in the groups {listed(candidates)}. Open one with "
            "xarray.open_dataset(file, group=...), and pass the Dataset."
        )
    return candidates[0] if candidates else None


def _is_zonal(variable: xr.DataArray) -> bool:
    """Whether the variable's attributes say that it is a mean over longitude."""
    return bool(re.search(r"\blon(gitude)?: *mean", str(variable.attrs.get("cell_methods"))))


def _cf_decoded(dataset: xr.Dataset) -> xr.Dataset:
    """Apply a Dataset's fill values and scale factors, in case the user opened it undecoded.

    A float variable with no stored type has been computed on since it was read. Its valid range
    may then be in other units, so that is dropped.
    """
    dataset = plain_times(dataset).copy()
    for variable in dataset.values():
        if "dtype" not in variable.encoding and variable.dtype.kind == "f":
            variable.attrs = {k: v for k, v in variable.attrs.items() if k not in RANGE_ATTRS}
    return xr.decode_cf(dataset, decode_times=False)
