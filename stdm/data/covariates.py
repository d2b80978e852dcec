"""Monthly indices, such as ENSO, as covariates: checked, matched to the fields' months, and scaled.

In shapes, T counts the months and C the covariates. `months` are the month numbers of `months.py`.
"""

import hashlib
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from stdm.data.codes import require_no_code
from stdm.data.layout import synthetic_flag
from stdm.data.months import first_days, month_label, month_numbers, span_label
from stdm.errors import InputError, listed, warn

MAX_COVARIATES = 12  # the most indices that one fit takes
_HOW_TO_CHOOSE = "choose indices with open_indices' variables, or -p covariate_names in a run."
# An index whose sd is no more than this share of its largest magnitude varies only by rounding.
MIN_RELATIVE_SD = 1e-6
LAGS = (0, 1, 2, 3, 6)  # the delays in months at which `without_covariates` lets an index act
MONTHS_PER_TERM = 4  # the fewest values for each coefficient of that regression


def checked_covariates(covariates: Any, months: np.ndarray) -> xr.Dataset:
    """The indices in exactly these months, refused if they are too many, constant or collinear.

    If `covariates` is None, the result is an empty Dataset.
    """
    if covariates is None or not (indices := values_in_months(covariates, months)):
        return xr.Dataset()
    if len(indices) > MAX_COVARIATES:
        raise InputError(
            f"There are {len(indices)} covariates, and the limit is {MAX_COVARIATES}. Choose from "
            f"{listed(indices.data_vars)}."
        )
    _require_full_rank(indices)
    return indices


def values_in_months(covariates: Any, months: np.ndarray) -> xr.Dataset:
    """The user's indices as a Dataset over exactly these months, none of which may be missing."""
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
        attrs = {key: str(index.attrs[key]) for key in ("units", "codes") if key in index.attrs}
        flag = {"synthetic": 1} if covariates.attrs.get("synthetic") else synthetic_flag(index)
        indices[str(name)] = ("time", _index_values(str(name), index, months), attrs | flag)
    return indices


def _index_values(name: str, index: xr.DataArray, months: np.ndarray) -> np.ndarray:
    """Check one index, and return its values (T,) in `months`."""
    if index.dims != ("time",) or index.dtype.kind not in "fiub" or name == "time":
        raise InputError(
            f"The covariate {name!r} must hold numbers over time alone, but it has the dimensions "
            f"({listed(index.dims)}) and the type {index.dtype}. Select one series, or drop it."
        )
    index_months = month_numbers(index.time)
    if len(set(index_months)) < len(index_months):
        raise InputError(
            f"The covariate {name!r} has several values in one month. Remove the repeats, or "
            "average them with .resample(time='MS').mean()."
        )
    valid = np.isfinite(index.values)
    by_month = dict(zip(index_months[valid], index.values[valid].astype(float), strict=True))
    if missing := [month for month in months if month not in by_month]:
        span = f"It runs from {span_label(index_months[valid])}" if valid.any() else "It is empty"
        raise InputError(
            f"The covariate {name!r} has no value for {month_label(missing[0])}, and lacks "
            f"{len(missing)} of the months {span_label(months)}. {span}. Use a period that it "
            "covers, fill any gap inside it with .interpolate_na('time'), or leave it out."
        )
    values = np.array([by_month[month] for month in months])
    if "codes" not in index.attrs:  # open_indices sets this if the user has given `missing`
        require_no_code(f"The covariate {name!r}", values, months)
    return values


class Scaling(NamedTuple):
    """The means and standard deviations that standardise a set of indices."""

    means: np.ndarray  # (12, C) each calendar month's mean, from January
    sd: np.ndarray  # (C,) of the departures from those means

    def anomalies(self, indices: xr.Dataset) -> np.ndarray:
        """The indices less their calendar months' means, (T, C), in the indices' own units."""
        return _as_matrix(indices) - self.means[month_numbers(indices.time) % 12]

    def standardised(self, indices: xr.Dataset, n_months: int) -> np.ndarray:
        """The anomalies in standard deviations, (T, C). With no indices, the shape is (T, 0)."""
        return self.anomalies(indices) / self.sd if indices else np.zeros((n_months, 0))


def scaling(indices: xr.Dataset) -> Scaling:
    """Estimate each index's monthly means, and its standard deviation about them.

    Only the anomalies of an index count, as a field's climatology absorbs its level and seasons.
    """
    if not indices:
        return Scaling(np.zeros((12, 0)), np.zeros(0))
    values, month = _as_matrix(indices), month_numbers(indices.time) % 12
    in_month = np.equal.outer(np.arange(12), month)  # (12, T); a product with it sums by month
    means = in_month @ values / np.maximum(in_month.sum(axis=1, keepdims=True), 1)
    return Scaling(means, (values - means[month]).std(axis=0))


def without_covariates(name: str, values: np.ndarray, indices: xr.Dataset) -> np.ndarray:
    """The field `values` (T, ...) less what the indices explain, by least squares at each site.

    Before the first month, an index is taken to have stood at its first value.
    """
    n_months, standard = len(values), scaling(indices).standardised(indices, len(values))
    lagged = np.hstack([standard[(np.arange(n_months) - lag).clip(0)] for lag in LAGS])
    by_site, needed = values.reshape(n_months, -1), MONTHS_PER_TERM * lagged.shape[1]
    observed = ~np.isnan(by_site)
    has_enough = observed.sum(axis=0) >= needed
    problem = f"To take out {listed(indices.data_vars)}, a site needs {needed} values of {name!r}"
    if not has_enough.any():
        raise InputError(f"{problem}, and none has. Give a longer record, or fewer covariates.")
    if n_lost := (observed.any(axis=0) & ~has_enough).sum():
        warn(f"{problem}. {n_lost} with fewer are treated as missing.")
    X = np.column_stack([lagged, np.ones(n_months)])
    XX = np.tensordot(observed.T.astype(float), X[:, :, None] * X[:, None, :], 1)
    Xy = np.nan_to_num(by_site).T @ X
    slopes = (np.linalg.pinv(XX, 1e-10, hermitian=True) @ Xy[..., None])[:, :-1, 0]
    return np.where(has_enough, by_site - lagged @ slopes.T, np.nan).reshape(values.shape)


def require_covariates(fitted: xr.Dataset) -> None:
    """Refuse covariates for a fit that was made with none. `fitted` holds those of the fit."""
    if not fitted:
        raise InputError("This fit has no covariates. Drop them here, or fit again with them.")


def forecast_assumption(indices: xr.Dataset) -> str:
    """The note for a forecast that was not given its covariates' future values."""
    return (
        f"The future values of {listed(indices.data_vars)} were not given. They are assumed to "
        "follow an autoregression fitted to their record, and the intervals allow for its errors."
    )


def digest(indices: xr.Dataset) -> str | None:
    """A hash of the indices' names and values, or None if there are no indices."""
    if not indices:
        return None
    return hashlib.sha256(repr(list(indices)).encode() + _as_matrix(indices).tobytes()).hexdigest()


def _as_matrix(indices: xr.Dataset) -> np.ndarray:
    """The indices as the columns of an array (T, C)."""
    return np.column_stack(list(indices.values()))


def _require_full_rank(indices: xr.Dataset) -> None:
    """Refuse an index whose anomalies are zero, or are a linear combination of earlier ones."""
    scale, names = scaling(indices), list(indices)
    period = span_label(month_numbers(indices.time))
    anomalies = scale.anomalies(indices)
    for i, name in enumerate(names):
        index, earlier = anomalies[:, i], anomalies[:, :i] / scale.sd[:i]
        if scale.sd[i] <= MIN_RELATIVE_SD * np.abs(indices[name]).max():
            raise InputError(
                f"The covariate {name!r} is constant from {period}, or the same every year, so it "
                f"cannot explain anything. Leave it out: {_HOW_TO_CHOOSE}"
            )
        # The residual of a regression on the earlier indices is next to nothing.
        if (index - earlier @ np.linalg.lstsq(earlier, index)[0]).std() < 1e-4 * scale.sd[i]:
            raise InputError(
                f"The covariate {name!r} repeats what {listed(names[:i])} already hold from "
                f"{period}. Leave it out: {_HOW_TO_CHOOSE}"
            )
