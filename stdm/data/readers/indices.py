"""`open_indices`: monthly series, such as ENSO and the QBO, to use as covariates.

Below, `subject` is what messages call one series, such as "'nino34' in enso.csv".
"""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stdm.data.codes import codes_of, guess_advice, is_code, require_no_code, undeclared_codes
from stdm.data.layout import as_dataset, synthetic_flag
from stdm.data.months import first_days, in_period, month_label, span_label
from stdm.data.readers.inputs import Input
from stdm.data.readers.netcdf.axes import with_axes
from stdm.data.readers.netcdf.levels import Selection, select
from stdm.data.readers.netcdf.variables import invalid
from stdm.data.readers.sources import Source, wanted_names
from stdm.data.readers.times import is_monthly, time_steps
from stdm.data.synthetic import synthetic_indices
from stdm.errors import InputError, finite_number, listed, warn

# Variables with such names describe the record, not the climate, and are read only if asked for.
_METADATA = r"^station_|_(qc|flags?|bnds|bounds)$|^(lat|lon)(itude|gitude)?$|^decimal.(date|year)"


def open_indices(
    source: Source | Sequence[Source],
    variables: Sequence[str] | Mapping[str, str] | None = None,
    pressure: float | Sequence[float] | None = None,
    *,
    period: Any = None,
    missing: Any = None,
) -> xr.Dataset:
    """Read monthly indices, such as ENSO or the QBO, to use as covariates.

    A text table may have a row for each month, or a row for each year with the months across.
    docs/data.md lists the layouts that are understood.

    Parameters
    ----------
    source : str, path, xarray.Dataset, xarray.DataArray, or a list of these
        A text table, a netCDF file, or data already in memory. "synthetic" gives the indices that
        go with `synthetic_fields`.
    variables : list of str or dict, optional
        The series to read. A dict also renames them: {"ENSO": "Nino34anom"} reads Nino34anom and
        calls it ENSO. By default, every numeric series but flags, coordinates and station details.
    pressure : float or list of float, optional
        The level in hPa, for variables that have several. With (30, 50), a variable `u` gives the
        indices `u30` and `u50`.
    period : (first, last), optional
        The first and last month to read, such as ("1986-01", "1995-12"). By default, all.
    missing : float, list of float or dict, optional
        The codes for missing values, such as -999, that the files do not declare. By default they
        are guessed, with a warning. [] guesses none, and so keeps every value. A dict gives the
        codes of each index that it names.

    Returns
    -------
    xarray.Dataset
        A variable over (time) for each index, with each month dated by its first day. An index that
        starts later or ends earlier than the others is NaN there.

    Raises
    ------
    InputError
        If a file cannot be read without guessing; if an index has a missing month or a guessed code
        between its first and last values; or if a requested index is absent or constant.

    Warns
    -----
    UserWarning
        If codes are read as missing, an empty series is left out, two values in one month are
        averaged, or names are made up for columns.

    See Also
    --------
    open_fields : Read fields, which vary over space too.

    Examples
    --------
    >>> import stdm
    >>> with open("enso.csv", "w") as file:
    ...     print("date,nino34", "1991-05,0.5", "1991-06,0.75", "1991-07,1", sep="\\n", file=file)
    >>> indices = stdm.open_indices("enso.csv", {"ENSO": "nino34"})
    >>> indices.ENSO.dims, indices.ENSO.values.tolist()
    (('time',), [0.5, 0.75, 1.0])
    """
    wanted, levels = wanted_names(variables), _levels(pressure)
    indices: dict[str, xr.DataArray] = {}
    present: list[str] = []
    for label, dataset in _open_all(index_inputs(source)):
        series = [str(n) for n, v in dataset.items() if "time" in v.dims and v.dtype.kind in "fiu"]
        defaults = {name: name for name in series if not re.search(_METADATA, name.lower())}
        present += series
        months, days = time_steps(dataset, label)
        for name, stored in (wanted or defaults).items():
            for suffix, values in _at_levels(dataset, stored, levels) if stored in series else ():
                if name + suffix in indices:
                    raise InputError(
                        f"Two sources hold {name + suffix!r}. Open them apart, each under a name "
                        "of its own, and join them with xarray.merge."
                    )
                subject = f"{stored + suffix!r} in {label}"
                index = _masked(subject, values, months, codes_of(missing, name, stored), period)
                if index.notnull().any() or wanted or len(defaults) == 1:
                    indices[name + suffix] = _monthly(subject, index, months, days)
                else:
                    warn(f"{subject} has no values, and is left out.")
    if absent := [stored for stored in wanted.values() if stored not in present]:
        raise InputError(f"There is no index {listed(absent)}. The data have {listed(present)}.")
    if not indices:
        raise InputError("The source holds no numbers over time. Give a file of monthly indices.")
    # A file of predictors may well have a constant column. If it was not asked for by name, it is
    # refused only when it is used.
    constant = [name for name, index in indices.items() if index.min() == index.max()]
    if constant and (wanted or len(constant) == len(indices)):
        raise InputError(f"{listed(constant)} is constant, so it explains nothing. Leave it out.")
    result = xr.merge([indices[name].to_dataset(name=name) for name in indices], join="outer")
    return result.assign_attrs(synthetic_flag(result))


def index_inputs(source: Source | Sequence[Source]) -> list[Input]:
    """An Input for each file or Dataset in `source`. The files must exist, but are not opened."""
    if isinstance(source, list | tuple) and source:
        return [item for entry in source for item in index_inputs(entry)]
    if isinstance(source, xr.Dataset | xr.DataArray):
        return [Input(as_dataset(source))]
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"The source must be 'synthetic', a path or a Dataset, not a {type(source).__name__}. "
            "For a pandas table over dates, use .rename_axis('time').to_xarray()."
        )
    if source == "synthetic":
        return [Input(synthetic_indices())]
    if not (path := Path(source).expanduser()).is_file():
        raise InputError(f"There is no file {str(source)!r}. Name each file of indices.")
    return [Input(path)]


def _open_all(inputs: list[Input]) -> Iterator[tuple[str, xr.Dataset]]:
    """Yield each input's label and Dataset, with its time axis called "time".

    An index may be named after its file, as `nino` is from nino.3.txt. If two indices would then
    have the same name, more of the file's name is used: `nino.3`, or else `nino.3.txt`.
    """
    with ExitStack() as stack:
        datasets = [stack.enter_context(item.opened()) for item in inputs]
        name_counts = Counter(name for dataset in datasets for name in dataset)
        stem_counts = Counter(Path(label).stem for label in {item.label for item in inputs})
        for item, dataset in zip(inputs, datasets, strict=True):
            short, stem = item.label.partition(".")[0], Path(item.label).stem
            longer = stem if stem_counts[stem] == 1 else item.label
            clashing = [name for name in {short, stem} if name in dataset and name_counts[name] > 1]
            renamed = dataset.rename_vars({name: longer for name in clashing if name != longer})
            yield item.label, with_axes(renamed, ["time"], item.label)


def _levels(pressure: Any) -> list[float | None]:
    """The user's `pressure` as a list of levels in hPa, or [None] if none was given."""
    if pressure is None:
        return [None]
    is_list = isinstance(pressure, list | tuple | np.ndarray) and len(pressure) > 0
    return [finite_number("pressure", level, 0) for level in (pressure if is_list else [pressure])]


def _at_levels(
    dataset: xr.Dataset, name: str, levels: list[float | None]
) -> Iterator[tuple[str, xr.DataArray]]:
    """Yield a suffix for the name, such as "30", and the series (time) at each of the `levels`.

    If only one level is wanted, or the variable has only one, the suffix is empty.
    """
    variable = dataset[name]
    if "unreadable" in variable.attrs:
        raise InputError(variable.attrs["unreadable"])
    if any(str(d).lower()[:3] in ("lat", "lon") and n > 1 for d, n in variable.sizes.items()):
        raise InputError(
            f"{name!r} is a field, not an index. Open it with stdm.open_fields, and average it "
            "over the region that you want."
        )
    levels = levels if variable.squeeze().ndim > 1 else levels[:1]
    for level in levels:
        values = select(dataset, Selection(name, level, None))
        values = values.where(~invalid(values.values.astype(float), variable))
        values = values.squeeze([dim for dim in values.dims if dim != "time"])
        yield f"{level:g}" if len(levels) > 1 else "", values.assign_attrs(synthetic_flag(dataset))


def _masked(
    subject: str, index: xr.DataArray, months: np.ndarray, named: list[float] | None, period: Any
) -> xr.DataArray:
    """The index with NaN for codes, for infinite values, and outside the `period`.

    The codes are those in the file's comments, and those that the user `named` or else are guessed.
    A guessed code is accepted only before the first real value or after the last.
    """
    values = index.values.astype(float)
    values[np.isinf(values)] = np.nan
    declared = index.attrs.get("codes_in_comments", [])
    guessed = undeclared_codes(values[~np.isin(values, declared)]) if named is None else []
    if period is not None:
        values[~in_period("period", period, months)] = np.nan
    if len(observed := months[~np.isnan(values) & ~np.isin(values, guessed + declared)]):
        inside = (months >= observed.min()) & (months <= observed.max())
        require_no_code(subject, values[inside], months[inside], guessed)
    for code in (*(named or guessed), *declared):
        if count := is_code(values, code).sum():
            advice = f" {guess_advice()}" if code in guessed else ""
            warn(f"{subject} has {count} values of {code:g}, read as missing.{advice}")
        values[is_code(values, code)] = np.nan
    return index.copy(data=values).assign_attrs({} if named is None else {"codes": "as named"})


def _monthly(
    subject: str, index: xr.DataArray, months: np.ndarray, days: np.ndarray
) -> xr.DataArray:
    """The index with one value a month, from its first value to its last.

    In a monthly record, values on different days of one month are averaged. Gaps, repeated dates
    and daily data are refused.
    """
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
        warn(f"{note}. They were averaged.")
    values = steps.groupby("month").value.mean()
    months = values.index.to_numpy()
    if len(absent := np.setdiff1d(np.arange(months[0], months[-1] + 1), months)):
        raise InputError(
            f"{subject} is missing {len(absent)} of the months {span_label(months)}, the first "
            f"being {month_label(absent[0])}. Fill them in, or give a period without them, or "
            "name other variables."
        )
    attr_names = ("units", "long_name", "synthetic", "codes")
    attrs = {name: index.attrs[name] for name in attr_names if name in index.attrs}
    return xr.DataArray(values.to_numpy(), {"time": first_days(months)}, attrs=attrs)
