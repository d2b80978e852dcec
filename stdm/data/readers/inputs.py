"""One file or Dataset, opened lazily, and what it holds."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import netCDF4
import numpy as np
import xarray as xr
from scipy.io import netcdf_file

from stdm.data.layout import place_dims
from stdm.data.months import plain_times
from stdm.data.readers import paper_files
from stdm.data.readers.netcdf.axes import on_standard_axes
from stdm.data.readers.netcdf.stations import by_station, holds_stations
from stdm.data.readers.netcdf.variables import LIMITS, companions
from stdm.data.readers.text.tables import read_table
from stdm.errors import InputError, listed, refusing_bad_input

SUFFIXES = dict.fromkeys((".nc", ".nc4", ".cdf", ".netcdf"), "netcdf") | {
    ".csv": "table",
    ".tsv": "table",
}

# The paper's fields in MERRA-2's granules: the variable, and its level in hPa.
MERRA2_FIELDS = {"AOD": ("TOTEXTTAU", None), "LWR": ("LWTUP", None), "T50": ("T", 50.0)}


@dataclass(frozen=True)
class Contents:
    dataset: xr.Dataset  # on axes of one of the layouts
    variables: list[str]
    named: dict[str, tuple[str, float | None]]  # the paper's names for some of them
    defaults: list[str]  # what is read when nothing is asked for
    companions: list[str]  # those of them that look like counts, errors or flags


@dataclass
class Input:
    source: Path | xr.Dataset
    guesses_codes: bool = True

    @property
    def label(self) -> str:
        return self.source.name if isinstance(self.source, Path) else "The dataset"

    @contextmanager
    def contents(self) -> Iterator[Contents]:
        with self.opened() as opened:
            standardised = by_station if holds_stations(opened) else on_standard_axes
            dataset = standardised(opened, self.label)
            axes = {"time", *place_dims(dataset)}
            variables = [str(n) for n, part in dataset.items() if axes <= {"lon", *part.dims}]
            named = self._papers_names(dataset, variables)
            defaults = [name for name in named if name in paper_files.DEFAULT_FIELDS]
            # Beside a grid, what has no longitude may be weights or the like, unless it says so.
            whole = [n for n in variables if axes <= {*dataset[n].dims} or _is_zonal(dataset[n])]
            defaults = defaults or list(named) or whole or variables
            left_out = [] if named else companions(dataset, defaults)
            yield Contents(dataset, variables, named, defaults, left_out)

    def _papers_names(
        self, dataset: xr.Dataset, variables: list[str]
    ) -> dict[str, tuple[str, float | None]]:
        if self.label in paper_files.FILES:
            columns = paper_files.FILES[self.label].fields
            return {name: (column, None) for name, column in columns.items()}
        named = {}
        if "merra2" in f"{self.label}{dataset.attrs}".lower().replace("-", ""):
            for name, (variable, level) in MERRA2_FIELDS.items():
                if variable in variables and (level is None or "lev" in dataset[variable].coords):
                    named[name] = variable, level
        return named

    @contextmanager
    def opened(self) -> Iterator[xr.Dataset]:
        if isinstance(self.source, xr.Dataset):
            yield _decoded(self.source)
        elif self._signature.startswith((b"CDF", b"\x89HDF")) or self._is_named_netcdf:
            with self._netcdf(self.source) as dataset:
                if any(variable.ndim for variable in dataset.values()):
                    yield dataset
                    return
                with self._netcdf(self.source, self._group_with_data()) as group:
                    shared = {n: c for n, c in dataset.coords.items() if n not in group.variables}
                    yield group.assign_coords(shared).assign_attrs(dataset.attrs | group.attrs)
        else:
            yield self._table

    @property
    def _is_named_netcdf(self) -> bool:
        return SUFFIXES.get(Path(self.label).suffix.lower()) == "netcdf"

    @cached_property
    def _signature(self) -> bytes:
        assert isinstance(self.source, Path)
        try:
            with self.source.open("rb") as file:
                start = file.read(512)
        except OSError as error:
            raise InputError(f"{self.source} cannot be read ({error.strerror}).") from error
        first_words = start.lstrip(b"\xef\xbb\xbf \t\r\n").lower()
        if first_words.startswith((b"<!doctype", b"<html", b"<?xml")):
            raise InputError(
                f"{self.label} is an HTML page, not data: most likely a login page, saved when the "
                "download was refused. Log in (Earthdata, for MERRA-2) and download it again."
            )
        if not start:
            raise InputError(f"{self.label} is empty. Download or save it again.")
        return start

    @cached_property
    def _table(self) -> xr.Dataset:
        assert isinstance(self.source, Path)
        table = read_table(self.source, refuse_codes=self.guesses_codes)
        return paper_files.in_study_period(table) if self.label in paper_files.FILES else table

    def _group_with_data(self) -> str | None:
        assert isinstance(self.source, Path)
        with netCDF4.Dataset(self.source.resolve()) as root:
            groups, depths = [root], {}
            for group in groups:
                groups += group.groups.values()
                depths[group.path] = max((v.ndim for v in group.variables.values()), default=0)
        paths = [path for path, depth in depths.items() if depth == max(depths.values()) > 1]
        if len(paths) > 1:
            raise InputError(
                f"{self.label} has data in the groups {listed(paths)}. Open one with "
                "xarray.open_dataset(file, group=...), and pass the Dataset."
            )
        return paths[0] if paths else None

    def _netcdf(self, path: Path, group: str | None = None) -> xr.Dataset:
        with refusing_bad_input(
            f"{self.label} cannot be read as netCDF: it is truncated, damaged or of another kind "
            "({}). Download or copy it again."
        ):
            if self._signature.startswith((b"CDF\x01", b"CDF\x02")):
                # The netCDF library would read the lost end of a classic file as zeros.
                with path.open("rb") as file:
                    netcdf_file(file, mmap=True).close()
            # An absolute path cannot be mistaken for an address on the network.
            dataset = xr.open_dataset(
                path.resolve(), engine="netcdf4", group=group, decode_times=False, cache=False
            )
            stored = (
                v.size * np.dtype(v.encoding["dtype"]).itemsize for v in dataset.variables.values()
            )
            if self._signature.startswith(b"CDF\x05") and sum(stored) > path.stat().st_size:
                dataset.close()
                raise ValueError("it is shorter than its header says")
        return dataset


def _is_zonal(variable: xr.DataArray) -> bool:
    return bool(re.search(r"\blon(gitude)?: *mean", str(variable.attrs.get("cell_methods"))))


def _decoded(dataset: xr.Dataset) -> xr.Dataset:
    """In case it was opened raw. After arithmetic, a valid range may be in other units."""
    dataset = plain_times(dataset).copy()
    for variable in dataset.values():
        if "dtype" not in variable.encoding and variable.dtype.kind == "f":
            variable.attrs = {k: value for k, value in variable.attrs.items() if k not in LIMITS}
    return xr.decode_cf(dataset, decode_times=False)
