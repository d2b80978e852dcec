"""`open_indices`: monthly series, such as ENSO and the QBO, to use as covariates."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from stdm.data.codes import index_codes, require_no_code
from stdm.data.layout import as_dataset, provenance
from stdm.data.months import first_days, in_period, month_label, span_label
from stdm.data.readers.cf import with_axes
from stdm.data.readers.columns import decoded
from stdm.data.readers.inputs import Input
from stdm.data.readers.levels import Selection, select
from stdm.data.readers.sources import Source, wanted_names
from stdm.data.readers.tables import read_table
from stdm.data.readers.times import time_steps
from stdm.data.readers.variables import invalid
from stdm.data.readers.years import is_year_table, read_year_table
from stdm.data.synthetic import synthetic_indices
from stdm.errors import InputError, finite_number, listed

# These describe a record rather than the climate, and are read only if asked for.
_NOT_AN_INDEX = (
    r"^station_|_(qc|flags?|bnds|bounds)$|^(lat|lon)(itude|gitude)?$|^decimal.(date|year)"
)


class SeriesInput(Input):
    @cached_property
    def _table(self) -> xr.Dataset:
        assert isinstance(self.source, Path)
        text = decoded(self.source)
        if is_year_table(text):
            return read_year_table(self.source, text)
        return read_table(self.source, series=True)


def open_indices(
    source: Source | Sequence[Source],
    variables: Sequence[str] | Mapping[str, str] | None = None,
    pressure: float | Sequence[float] | None = None,
    *,
    period: Any = None,
) -> xr.Dataset:
    """Monthly indices, as a Dataset over time alone.

    source      "synthetic", a CSV or netCDF file, NOAA's text layout of a year and twelve values a
                row, a Dataset, or a list of these
    variables   the names to read; {"ENSO": "Nino34anom"} also renames
    pressure    the level in hPa, for variables that have several. With (30, 50), `u` gives `u30`
                and `u50`
    period      the first and last month to read; all, unless given

    An index may start late or end early, and is NaN there. A month missing inside it is an error.
    """
    wanted, levels = wanted_names(variables), _levels(pressure)
    found: dict[str, xr.DataArray] = {}
    present: list[str] = []
    for item in index_inputs(source):
        with item.opened() as opened:
            dataset = with_axes(opened, ["time"], item.label)
            series = [
                str(n) for n, v in dataset.items() if "time" in v.dims and v.dtype.kind in "fiu"
            ]
            usual = {name: name for name in series if not re.search(_NOT_AN_INDEX, name.lower())}
            present += series
            months = time_steps(dataset, item.label)[0]
            for name, stored in (wanted or usual).items():
                if stored not in series:
                    continue
                for suffix, values in _at_levels(dataset, stored, levels):
                    if name + suffix in found:
                        raise InputError(
                            f"Two sources hold {name + suffix!r}. Open them apart, each under a "
                            "name of its own, and join them with xarray.merge."
                        )
                    subject = f"{stored + suffix!r} in {item.label}"
                    found[name + suffix] = _monthly(subject, values, months, period)
    if missing := [stored for stored in wanted.values() if stored not in present]:
        raise InputError(f"There is no index {listed(missing)}. The data have {listed(present)}.")
    if not found:
        raise InputError("The source holds no numbers over time. Give a file of monthly indices.")
    # A file of predictors may well have a constant column. That is refused when it is used.
    constant = [name for name, index in found.items() if index.min() == index.max()]
    if constant and (wanted or len(constant) == len(found)):
        raise InputError(f"{listed(constant)} is constant, so it explains nothing. Leave it out.")
    indices = xr.merge(
        [index.rename(name).to_dataset() for name, index in found.items()], join="outer"
    )
    return indices.assign_attrs(provenance(indices))


def index_inputs(source: Source | Sequence[Source]) -> list[Input]:
    if isinstance(source, list | tuple) and source:
        return [item for part in source for item in index_inputs(part)]
    if isinstance(source, xr.Dataset | xr.DataArray):
        return [SeriesInput(as_dataset(source))]
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"The source must be 'synthetic', a path or a Dataset, not a {type(source).__name__}. "
            "For a pandas table over dates, use .rename_axis('time').to_xarray()."
        )
    if source == "synthetic":
        return [SeriesInput(synthetic_indices())]
    if not (path := Path(source).expanduser()).is_file():
        raise InputError(f"There is no file {str(source)!r}. Name each file of indices.")
    return [SeriesInput(path)]


def _levels(pressure: Any) -> list[float | None]:
    several = isinstance(pressure, list | tuple | np.ndarray) and len(pressure) > 0
    if pressure is None:
        return [None]
    return [finite_number("pressure", level, 0) for level in (pressure if several else [pressure])]


def _at_levels(
    dataset: xr.Dataset, name: str, levels: list[float | None]
) -> Iterator[tuple[str, xr.DataArray]]:
    """The series at each level, with what to add to its name."""
    variable = dataset[name]
    if "unreadable" in variable.attrs:
        raise InputError(variable.attrs["unreadable"])
    if any(str(d).lower()[:3] in ("lat", "lon") and n > 1 for d, n in variable.sizes.items()):
        raise InputError(
            f"{name!r} is a field, not an index. Open it with stdm.open_fields, and average it "
            "over the region that you want."
        )
    for level in levels if variable.squeeze().ndim > 1 else levels[:1]:
        values = select(dataset, Selection(name, level, None))
        values = values.where(~invalid(values.values.astype(float), variable))
        values = values.squeeze([dim for dim in values.dims if dim != "time"])
        suffix = f"{level:g}" if len(levels) > 1 and variable.squeeze().ndim > 1 else ""
        yield suffix, values.assign_attrs(provenance(dataset))


def _monthly(subject: str, index: xr.DataArray, months: np.ndarray, period: Any) -> xr.DataArray:
    """From its first value to its last, with every month between."""
    if len(set(months)) < len(months):
        repeated = int(np.bincount(months).argmax())
        raise InputError(
            f"{subject} has several values for {month_label(repeated)}. Give one a month: remove "
            "the repeats, or average daily values with xarray and pass the Dataset."
        )
    order = np.argsort(months)
    months, values = months[order], index.values.astype(float)[order]
    usable = np.isfinite(values) & ~index_codes(values)
    if period is not None:
        usable &= in_period("period", period, months)
    if not usable.any():
        raise InputError(f"{subject} has no values in those months. Leave it out.")
    first, last = months[usable][[0, -1]]
    inside = (months >= first) & (months <= last)
    require_no_code(subject, values[inside], months[inside])
    if len(missing := np.setdiff1d(np.arange(first, last + 1), months[usable])):
        raise InputError(
            f"{subject} is missing {len(missing)} of the months {span_label(months[inside])}, the "
            f"first being {month_label(missing[0])}. Fill them in, or give a period without them."
        )
    attrs = {
        key: index.attrs[key] for key in ("units", "long_name", "synthetic") if key in index.attrs
    }
    return xr.DataArray(values[usable], {"time": first_days(months[usable])}, attrs=attrs)
