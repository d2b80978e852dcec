"""One file or Dataset, opened lazily, and what it holds."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import xarray as xr
from scipy.io import netcdf_file

from stdm.data.readers import paper
from stdm.data.readers.cf import on_standard_axes
from stdm.data.readers.tables import read_table
from stdm.errors import InputError

SUFFIXES = dict.fromkeys((".nc", ".nc4", ".cdf", ".netcdf"), "netcdf") | {
    ".csv": "table",
    ".tsv": "table",
}

# The paper's fields in MERRA-2's granules: the variable, and its level in hPa.
MERRA2_FIELDS = {"AOD": ("TOTEXTTAU", None), "LWR": ("LWTUP", None), "T50": ("T", 50.0)}


@dataclass(frozen=True)
class Contents:
    dataset: xr.Dataset  # on axes called time, lat and lon
    variables: list[str]
    named: dict[str, tuple[str, float | None]]  # the paper's names for some of them
    defaults: list[str]  # what is read when nothing is asked for


@dataclass
class Input:
    source: Path | xr.Dataset

    @property
    def label(self) -> str:
        return self.source.name if isinstance(self.source, Path) else "The dataset"

    @contextmanager
    def contents(self) -> Iterator[Contents]:
        with self.opened() as opened:
            dataset = on_standard_axes(opened, self.label)
            variables = [
                str(n) for n, v in dataset.items() if {"time", "lat", "lon"} <= set(v.dims)
            ]
            named: dict[str, tuple[str, float | None]] = {}
            if self.label in paper.FILES:
                named = {
                    name: (column, None) for name, column in paper.FILES[self.label].fields.items()
                }
            elif "merra2" in f"{self.label}{opened.attrs}".lower().replace("-", ""):
                named = {
                    name: (variable, level)
                    for name, (variable, level) in MERRA2_FIELDS.items()
                    if variable in variables
                    and (level is None or "lev" in dataset[variable].coords)
                }
            defaults = [name for name in named if name in paper.DEFAULT_FIELDS]
            yield Contents(dataset, variables, named, defaults or list(named) or variables)

    @contextmanager
    def opened(self) -> Iterator[xr.Dataset]:
        if isinstance(self.source, xr.Dataset):
            yield xr.decode_cf(self.source, decode_times=False)  # in case it was opened raw
        elif self._signature.startswith((b"CDF", b"\x89HDF")) or self._is_named_netcdf:
            with self._netcdf(self.source) as dataset:
                yield dataset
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
        if (
            start.lstrip(b"\xef\xbb\xbf \t\r\n")
            .lower()
            .startswith((b"<!doctype", b"<html", b"<?xml"))
        ):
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
        table = read_table(self.source)
        return paper.in_study_period(table) if self.label in paper.FILES else table

    def _netcdf(self, path: Path) -> xr.Dataset:
        try:
            if self._signature.startswith((b"CDF\x01", b"CDF\x02")):
                # The netCDF library would read the lost end of a classic file as zeros.
                with path.open("rb") as file:
                    netcdf_file(file, mmap=True).close()
            # An absolute path cannot be mistaken for an address on the network.
            dataset = xr.open_dataset(
                path.resolve(), engine="netcdf4", decode_times=False, cache=False
            )
            stored = (v.size * v.encoding["dtype"].itemsize for v in dataset.variables.values())
            if self._signature.startswith(b"CDF\x05") and sum(stored) > path.stat().st_size:
                dataset.close()
                raise ValueError("it is shorter than its header says")
        except (OSError, ValueError, TypeError, IndexError) as error:
            raise InputError(
                f"{self.label} cannot be read as netCDF: it is truncated, damaged or of another "
                "kind. Download or copy it again."
            ) from error
        return dataset
