"""Monthly indices as a model takes them: checked, matched to the fields' months, and scaled."""

import hashlib
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from stdm.data.codes import require_no_code
from stdm.data.layout import synthetic_flag
from stdm.data.months import first_days, month_label, month_numbers, span_label
from stdm.errors import InputError, listed

MAX_COVARIATES = 12
_CHOOSING = "choose indices with open_indices' variables, or -p covariate_names in a run."
# Less variation than this share of an index's size is rounding.
ROUNDING = 1e-6


def checked_covariates(covariates: Any, months: np.ndarray) -> xr.Dataset:
    """The indices in exactly these months, if a model can learn from them. None gives none."""
    if covariates is None:
        return xr.Dataset()
    indices = values_in_months(covariates, months)
    if len(indices) > MAX_COVARIATES:
        raise InputError(
            f"There are {len(indices)} covariates, and the limit is {MAX_COVARIATES}. Choose from "
            f"{listed(indices.data_vars)}."
        )
    if indices:
        _require_distinct(indices)
    return indices


def values_in_months(covariates: Any, months: np.ndarray) -> xr.Dataset:
    """The indices in these months, none of which may be missing."""
    if isinstance(covariates, xr.DataArray):
        covariates = covariates.to_dataset(name=covariates.name or "index")
    if not isinstance(covariates, xr.Dataset):
        raise InputError(
            f"covariates must be an xarray.Dataset over time, not a {type(covariates).__name__}. "
            "stdm.open_indices makes one."
        )
    if not covariates:
        return xr.Dataset()
    indices = xr.Dataset(coords={"time": first_days(months)})
    for name, index in covariates.items():
        kept = {key: str(index.attrs[key]) for key in ("units", "codes") if key in index.attrs}
        marks = (
            {"synthetic": 1} if synthetic_flag(index) or covariates.attrs.get("synthetic") else {}
        )
        indices[str(name)] = ("time", _values(str(name), index, months), kept | marks)
    return indices


def _values(name: str, index: xr.DataArray, months: np.ndarray) -> np.ndarray:
    if index.dims != ("time",) or index.dtype.kind not in "fiub" or name == "time":
        raise InputError(
            f"The covariate {name!r} must hold numbers over time alone, but it has the dimensions "
            f"({listed(index.dims)}) and the type {index.dtype}. Select one series, or drop it."
        )
    its_months = month_numbers(index.time)
    if len(set(its_months)) < len(its_months):
        raise InputError(
            f"The covariate {name!r} has several values in one month. Remove the repeats, or "
            "average them with .resample(time='MS').mean()."
        )
    known = np.isfinite(index.values)
    by_month = dict(zip(its_months[known], index.values[known].astype(float), strict=True))
    if missing := [month for month in months if month not in by_month]:
        span = f"It runs from {span_label(its_months[known])}" if known.any() else "It is empty"
        raise InputError(
            f"The covariate {name!r} has no value for {month_label(missing[0])}, and lacks "
            f"{len(missing)} of the months {span_label(months)}. {span}. Use a period that it "
            "covers, fill it with .interpolate_na('time'), or leave it out."
        )
    values = np.array([by_month[month] for month in months])
    if "codes" not in index.attrs:  # which open_indices sets once the user has had a say
        require_no_code(f"The covariate {name!r}", values, months)
    return values


class Scaling(NamedTuple):
    usual: np.ndarray  # (12, C) each calendar month's mean, from January
    sd: np.ndarray  # (C,) about those means

    def anomalies(self, indices: xr.Dataset) -> np.ndarray:
        """(T, C) in the indices' own units."""
        return _table(indices) - self.usual[month_numbers(indices.time) % 12]

    def applied(self, indices: xr.Dataset, n_months: int) -> np.ndarray:
        """(T, C) in standard deviations."""
        return self.anomalies(indices) / self.sd if indices else np.zeros((n_months, 0))


def scaling(indices: xr.Dataset) -> Scaling:
    """The climatology takes an index's level and seasonal cycle, so only its anomalies count."""
    if not indices:
        return Scaling(np.zeros((12, 0)), np.zeros(0))
    values, season = _table(indices), month_numbers(indices.time) % 12
    members = np.equal.outer(np.arange(12), season)
    usual = members @ values / np.maximum(members.sum(axis=1, keepdims=True), 1)
    return Scaling(usual, (values - usual[season]).std(axis=0))


def require_covariates(fitted: xr.Dataset) -> None:
    if not fitted:
        raise InputError("This fit has no covariates. Drop them here, or fit again with them.")


def forecast_assumption(indices: xr.Dataset) -> str:
    return (
        f"The future values of {listed(indices.data_vars)} were not given. They are assumed to "
        "follow an autoregression fitted to their record, and the intervals allow for its errors."
    )


def digest(indices: xr.Dataset) -> str | None:
    if not indices:
        return None
    return hashlib.sha256(repr(list(indices)).encode() + _table(indices).tobytes()).hexdigest()


def _table(indices: xr.Dataset) -> np.ndarray:
    return np.column_stack(list(indices.values()))


def _require_distinct(indices: xr.Dataset) -> None:
    scale, names = scaling(indices), list(indices)
    period = span_label(month_numbers(indices.time))
    anomalies = scale.anomalies(indices)
    for count, name in enumerate(names):
        index, earlier = anomalies[:, count], anomalies[:, :count] / scale.sd[:count]
        if scale.sd[count] <= ROUNDING * np.abs(indices[name]).max():
            raise InputError(
                f"The covariate {name!r} is constant from {period}, or the same every year, so it "
                f"cannot explain anything. Leave it out: {_CHOOSING}"
            )
        if (index - earlier @ np.linalg.lstsq(earlier, index)[0]).std() < 1e-4 * scale.sd[count]:
            raise InputError(
                f"The covariate {name!r} repeats what {listed(names[:count])} already hold from "
                f"{period}. Leave it out: {_CHOOSING}"
            )
