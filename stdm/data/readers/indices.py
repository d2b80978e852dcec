"""`open_indices`: monthly series, such as ENSO and the QBO, to use as covariates."""

import os
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stdm.data.codes import guess_advice, is_code, named_codes, require_no_code, undeclared_codes
from stdm.data.layout import as_dataset, synthetic_flag
from stdm.data.months import first_days, in_period, month_label, span_label
from stdm.data.readers.inputs import Input
from stdm.data.readers.netcdf.axes import with_axes
from stdm.data.readers.netcdf.levels import Selection, select
from stdm.data.readers.netcdf.variables import invalid
from stdm.data.readers.sources import Source, wanted_names
from stdm.data.readers.text.tables import read_table
from stdm.data.readers.times import is_monthly, time_steps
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
        return read_table(self.source, series=True)


def open_indices(
    source: Source | Sequence[Source],
    variables: Sequence[str] | Mapping[str, str] | None = None,
    pressure: float | Sequence[float] | None = None,
    *,
    period: Any = None,
    missing: float | Sequence[float] | None = None,
) -> xr.Dataset:
    """Monthly indices, as a Dataset over time alone.

    source      "synthetic", a text table or a netCDF file, a Dataset, or a list of these
    variables   the names to read; {"ENSO": "Nino34anom"} also renames
    pressure    the level in hPa, for variables that have several. With (30, 50), `u` gives `u30`
                and `u50`
    period      the first and last month to read; all, unless given
    missing     the codes for missing values that the files do not name. None guesses them, and []
                keeps every value

    An index may start late or end early, and is NaN there. A month missing inside it is an error.
    """
    wanted, levels, named = wanted_names(variables), _levels(pressure), named_codes(missing)
    found: dict[str, xr.DataArray] = {}
    present: list[str] = []
    for label, dataset in _opened(index_inputs(source)):
        series = [str(n) for n, v in dataset.items() if "time" in v.dims and v.dtype.kind in "fiu"]
        usual = {name: name for name in series if not re.search(_NOT_AN_INDEX, name.lower())}
        present += series
        steps = time_steps(dataset, label)
        for name, stored in (wanted or usual).items():
            for suffix, values in _at_levels(dataset, stored, levels) if stored in series else ():
                if name + suffix in found:
                    raise InputError(
                        f"Two sources hold {name + suffix!r}. Open them apart, each under a name "
                        "of its own, and join them with xarray.merge."
                    )
                subject = f"{stored + suffix!r} in {label}"
                index = _without_codes(subject, values, steps[0], named, period)
                if index.notnull().any() or wanted or len(usual) == 1:
                    found[name + suffix] = _monthly(subject, index, *steps)
                else:
                    warnings.warn(f"{subject} has no values, and is left out.", stacklevel=2)
    if absent := [stored for stored in wanted.values() if stored not in present]:
        raise InputError(f"There is no index {listed(absent)}. The data have {listed(present)}.")
    if not found:
        raise InputError("The source holds no numbers over time. Give a file of monthly indices.")
    # A file of predictors may well have a constant column. That is refused when it is used.
    constant = [name for name, index in found.items() if index.min() == index.max()]
    if constant and (wanted or len(constant) == len(found)):
        raise InputError(f"{listed(constant)} is constant, so it explains nothing. Leave it out.")
    indices = xr.merge(
        [index.rename(name).to_dataset() for name, index in found.items()], join="outer"
    )
    return indices.assign_attrs(synthetic_flag(indices))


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


def _opened(inputs: list[Input]) -> Iterator[tuple[str, xr.Dataset]]:
    """An index that is named after its file takes more of that name if another has the same."""
    with ExitStack() as stack:
        datasets = [stack.enter_context(item.opened()) for item in inputs]
        uses = Counter(name for dataset in datasets for name in dataset)
        stems = Counter(Path(label).stem for label in {item.label for item in inputs})
        for item, dataset in zip(inputs, datasets, strict=True):
            short, stem = item.label.partition(".")[0], Path(item.label).stem
            longer = stem if stems[stem] == 1 else item.label
            shared = [name for name in {short, stem} if name in dataset and uses[name] > 1]
            renamed = dataset.rename_vars({name: longer for name in shared if name != longer})
            yield item.label, with_axes(renamed, ["time"], item.label)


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
        yield suffix, values.assign_attrs(synthetic_flag(dataset))


def _without_codes(
    subject: str, index: xr.DataArray, months: np.ndarray, named: list[float] | None, period: Any
) -> xr.DataArray:
    """With NaN for them, and outside the `period`. A code is only guessed at either end."""
    values = index.values.astype(float)
    values[np.isinf(values)] = np.nan
    remarked = index.attrs.get("remarked_codes", [])
    guessed = undeclared_codes(values[~np.isin(values, remarked)]) if named is None else []
    if period is not None:
        values[~in_period("period", period, months)] = np.nan
    if len(known := months[~np.isnan(values) & ~np.isin(values, guessed + remarked)]):
        inside = (months >= known.min()) & (months <= known.max())
        require_no_code(subject, values[inside], months[inside], guessed)
    for code in (*(named or guessed), *remarked):
        if count := is_code(values, code).sum():
            advice = f" {guess_advice()}" if code in guessed else ""
            warnings.warn(
                f"{subject} has {count} values of {code:g}, read as missing.{advice}", stacklevel=3
            )
        values[is_code(values, code)] = np.nan
    return index.copy(data=values).assign_attrs({} if named is None else {"codes": "as named"})


def _monthly(
    subject: str, index: xr.DataArray, months: np.ndarray, days: np.ndarray
) -> xr.DataArray:
    """From its first value to its last, with every month between."""
    steps = pd.DataFrame({"month": months, "day": days // 1, "value": index.values}).dropna()
    if steps.empty:
        raise InputError(f"{subject} has no values in those months. Leave it out.")
    if len(repeated := steps.month[steps.month.duplicated()]):
        label = month_label(repeated.iloc[0])
        if steps.duplicated(["month", "day"]).any() or not is_monthly(steps.month.to_numpy()):
            raise InputError(
                f"{subject} has several values for {label}. Give one a month: remove the repeats, "
                "or average daily values with xarray and pass the Dataset."
            )
        note = f"{subject} has two stamps in {repeated.nunique()} months, from {label} on"
        warnings.warn(f"{note}. They were averaged.", stacklevel=3)
    values = steps.groupby("month").value.mean()
    months = values.index.to_numpy()
    if len(absent := np.setdiff1d(np.arange(months[0], months[-1] + 1), months)):
        raise InputError(
            f"{subject} is missing {len(absent)} of the months {span_label(months)}, the first "
            f"being {month_label(absent[0])}. Fill them in, or give a period without them, or "
            "name other variables."
        )
    kept = ("units", "long_name", "synthetic", "codes")
    attrs = {key: index.attrs[key] for key in kept if key in index.attrs}
    return xr.DataArray(values.to_numpy(), {"time": first_days(months)}, attrs=attrs)
