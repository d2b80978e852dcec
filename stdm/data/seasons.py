"""Climatologies, standardised anomalies, wild values, and the way back to the fields' own units.

In shapes, T counts the months, and "..." stands for the spatial dimensions. `calendar_month` is an
array (T,), with 0 for January.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import chdtri

from stdm.data.covariates import LAGS, checked_covariates, without_covariates
from stdm.data.grids import interpolate
from stdm.data.layout import LABELS, checked_fields, require_field, site_coords, synthetic_flag
from stdm.data.months import in_period, month_label, month_numbers, span_label
from stdm.errors import GapWarning, InputError, as_typed, one_of, true_or_false, warn

# The fewest years for a climatology. With two, every anomaly is +-0.71 whatever the data.
MIN_YEARS = 3
# A cell counts as constant if its sd is under this share of the field's median sd.
MIN_SD_RATIO = 0.01
# The share is higher for a cell that would have an extreme anomaly, as when sea ice melts.
MIN_SD_RATIO_IF_EXTREME = 0.1
EXTREME_ANOMALY = 10  # in the cell's own sds
# A value is wild, and probably an error, if its anomaly is over this many times that of its peers.
WILD_RATIO = 5


def climatology(
    fields: xr.Dataset,
    base_period: tuple[Any, Any] | None = None,
    *,
    scale: str = "month",
    trend: bool = False,
) -> tuple[xr.Dataset, xr.Dataset]:
    """Estimate the mean and standard deviation of each site in each calendar month.

    These are the statistics that `anomalies` uses, given the same arguments.

    Parameters
    ----------
    fields : xarray.Dataset
        Monthly fields, on a grid, at stations or as zonal means.
    base_period : (str, str), optional
        The first and last month from which the means and standard deviations are estimated, such
        as ("1986-01", "1990-12"). It must hold at least 3 whole years. By default, all months.
    scale : {"month", "cell", "field"}, default "month"
        Whether there is one standard deviation for each cell and calendar month, as in the paper;
        one for each cell; or one for the whole field.
    trend : bool, default False
        Whether to also estimate a linear trend in time for each cell.

    Returns
    -------
    mean : xarray.Dataset
        Each field's mean, over month (1 to 12) and the spatial dimensions. With a trend, the means
        are those of the middle of the base period, and the coordinate `<field>_trend` holds the
        change per year.
    sd : xarray.Dataset
        The sample standard deviations, over the same dimensions. They are NaN where a cell has
        fewer than two values or hardly varies: where its sd is within the rounding of the stored
        values, or under 1% of the field's median sd (10% if it would give an anomaly beyond 10).
        With a short base period these shares are lower, since a small sd may then be chance.

    See Also
    --------
    original_units : Uses this pair to undo `anomalies`.

    Examples
    --------
    >>> import stdm
    >>> mean, sd = stdm.climatology(stdm.synthetic_fields(0, 6, 12))
    >>> mean["T50"].dims
    ('month', 'lat', 'lon')
    """
    one_of("scale", scale, ("month", "cell", "field"))
    true_or_false("trend", trend)
    fields = checked_fields(fields)
    months = month_numbers(fields.time)
    base = np.ones(len(months), bool)
    if base_period is not None:
        base = in_period("base_period", base_period, months)
    if np.bincount(months[base] % 12, minlength=12).min() < MIN_YEARS:
        raise InputError(
            f"A climatology needs at least {MIN_YEARS} whole years, but has only "
            f"{span_label(months[base])}. Give more data, or a longer base_period."
        )

    means, sds, trends = {}, {}, {}
    calendar_month, middle = months[base] % 12, months[base].mean()
    for name, field in fields.items():
        values = field.values[base].astype(float)
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # empty cells
            constant = False
            if trend:
                # Find the constant months first: with the trend removed, they would seem to vary.
                highest = _by_month(np.nanmax, values, calendar_month)
                constant = highest == _by_month(np.nanmin, values, calendar_month)
                years = _along_time(months[base] - middle, values) / 12
                slope = _trend_slope(values, years, calendar_month)
                values -= slope * years
                trends[f"{name}_trend"] = (field.dims[1:], slope, {"middle_month": middle})
            mean = _by_month(np.nanmean, values, calendar_month)
            sd = _by_month(partial(np.nanstd, ddof=1), values, calendar_month)
            if scale != "month":
                counts = _by_month(np.sum, ~np.isnan(values), calendar_month)
                sd = _pooled_sd(sd, counts - 1, axis=0 if scale == "cell" else None)
            largest = _by_month(np.nanmax, np.abs(field.values - mean[months % 12]), months % 12)
            varies = _varies(sd, mean, largest, field, base.sum() // 12) & np.logical_not(constant)
        means[name] = (("month", *field.dims[1:]), mean, field.attrs)
        sds[name] = (("month", *field.dims[1:]), np.where(varies, sd, np.nan), field.attrs)
    coords = {"month": np.arange(1, 13), **site_coords(fields)}
    return xr.Dataset(means, coords | trends, fields.attrs), xr.Dataset(sds, coords, fields.attrs)


def _along_time(series: np.ndarray, like: Any) -> np.ndarray:
    """Reshape `series` from (T,) to (T, 1, ...), so that it broadcasts against `like`."""
    return series.reshape(-1, *[1] * (like.ndim - 1))


def _varies(
    sd: np.ndarray, mean: np.ndarray, max_departure: np.ndarray, field: xr.DataArray, n_years: int
) -> np.ndarray:
    """True (12, ...) where `sd` is above the precision of storage, and not tiny for its field.

    `max_departure` is the furthest that values get from `mean`, in the base period or out of it.
    `n_years` is the length of the base period.
    """
    rounding = 2 * np.finfo(np.result_type(field.dtype, np.float32)).eps * np.abs(mean)
    # Rounding a constant to the nearest step of a packed variable gives an sd of up to 0.58 steps.
    packing = 0.6 * field.attrs.get("precision", 0)
    if packing > np.nanmax(sd) / 4:  # the field has changed its units since it was read
        packing = 0
    above_storage = sd > np.maximum(rounding.clip(min=1e-12 * np.abs(mean)), packing)
    # The median leaves out the nearly constant cells, which may be the majority.
    median_sd = np.median(sd[above_storage & (sd > MIN_SD_RATIO * np.sqrt(np.nanmean(sd**2)))])
    is_extreme = max_departure > EXTREME_ANOMALY * sd
    min_ratio = np.where(is_extreme, MIN_SD_RATIO_IF_EXTREME, MIN_SD_RATIO)
    # A few years can give a small sd by chance, so the limit is at most its 1e-7 quantile.
    chance_ratio = np.sqrt(chdtri(n_years - 1, 1 - 1e-7) / (n_years - 1))
    return above_storage & (sd > median_sd * np.minimum(min_ratio, chance_ratio))


def _by_month(statistic: Callable, values: np.ndarray, calendar_month: np.ndarray) -> np.ndarray:
    """Apply `statistic` to each calendar month of `values` (T, ...), giving (12, ...)."""
    return np.stack([statistic(values[calendar_month == month], axis=0) for month in range(12)])


def _trend_slope(values: np.ndarray, years: np.ndarray, calendar_month: np.ndarray) -> np.ndarray:
    """Each site's least-squares slope on `years`, with an intercept for each calendar month."""
    years = years + 0 * values  # NaN wherever the values are
    years -= _by_month(np.nanmean, years, calendar_month)[calendar_month]
    values = values - _by_month(np.nanmean, values, calendar_month)[calendar_month]
    return np.nan_to_num(np.nansum(years * values, axis=0) / np.nansum(years**2, axis=0))


def departures(values: np.ndarray, months: np.ndarray) -> np.ndarray:
    """`values` (T, ...) less each site's linear trend and its mean in each calendar month."""
    years, calendar_month = _along_time(months - months.mean(), values) / 12, months % 12
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # empty cells
        detrended = values - _trend_slope(values, years, calendar_month) * years
        result = detrended - _by_month(np.nanmean, detrended, calendar_month)[calendar_month]
    # What is left of a constant is rounding error.
    return np.where(abs(result) < 1e-12 * abs(values), 0, result)


def wild_ratios(values: np.ndarray) -> np.ndarray:
    """Each absolute anomaly of `values` (T, sites) over the largest of its peers, or 0 in a gap.

    A real extreme, such as an eruption or a wet season, also shows in the months around it, in
    other years or at other sites. So the peers are the site's anomalies in the adjacent months, the
    third largest in that month, and high quantiles of the site's and the field's. Those are not
    maxima, and anomalies are from medians, so that a few wild values do not hide each other.
    """
    table = pd.DataFrame(values, dtype=float)
    size = abs(table - table.groupby(table.index % 12).transform("median"))
    in_month = np.sort(size.fillna(0))[:, -3:-2].sum(axis=1, keepdims=True)  # 0 if under 3 sites
    at_site = size.quantile(0.95, interpolation="lower").to_numpy()
    in_field = pd.Series(np.ravel(size)).quantile(0.99, interpolation="lower")
    peers = reduce(np.fmax, [size.shift(1), size.shift(-1), in_month, at_site, in_field])
    return np.nan_to_num(size / np.where(peers > 0, peers, np.inf))


def warn_of_wild_values(fields: xr.Dataset | xr.DataArray) -> None:
    """Warn of the wildest value in each field, such as 25.3 typed as 253, and count any others."""
    for name, field in checked_fields(fields).items():
        ratios = wild_ratios(field.values.reshape(len(field), -1))
        if count := (ratios > WILD_RATIO).sum():
            value = field[np.unravel_index(ratios.argmax(), field.shape)]
            where = {dim: value[dim].item() for dim in field.dims if field.sizes[dim] > 1}
            where["time"] = month_label(month_numbers(value.time).item())
            remedy = f"fields[{name!r}].loc[{where}] = float('nan')"
            warn(
                f"{name!r} has a wild value (1 of {count}): {value:g} at {where}, far from other "
                "months and places. It can spoil the result. If it is an error, correct it, or "
                f"mask it with {as_typed(remedy, f'--missing {value:.8g}, if the file has that')}."
            )


def _pooled_sd(sd: np.ndarray, degrees: np.ndarray, axis: int | None) -> np.ndarray:
    """Pool the variances along `axis` (or all, if None), weighted by their degrees of freedom.

    The result is NaN for a month with one value, whose anomaly would be 0 whatever the value.
    """
    degrees = degrees.clip(min=0)
    variance = np.nansum(degrees * sd**2, axis) / degrees.sum(axis)
    return np.where(degrees > 0, np.sqrt(variance), np.nan)


def _stored_trend(mean: xr.Dataset, name: str) -> tuple[xr.DataArray | float, float]:
    """A field's change per month, and the month number at which its trend is 0; or (0, 0)."""
    slope = mean.coords.get(f"{name}_trend")
    return (0.0, 0.0) if slope is None else (slope.reset_coords(drop=True) / 12, slope.middle_month)


def anomalies(
    fields: xr.Dataset,
    base_period: tuple[Any, Any] | None = None,
    *,
    scale: str = "month",
    trend: bool = False,
    covariates: xr.Dataset | xr.DataArray | None = None,
) -> xr.Dataset:
    """Standardise fields: subtract the climatological mean, and divide by the sd.

    The mean is that of each cell and calendar month. "The paper" is that of Garrett, Shand and
    Huerta.

    Parameters
    ----------
    fields : xarray.Dataset
        Monthly fields, on a grid, at stations or as zonal means.
    base_period : (str, str), optional
        The first and last month from which the means and standard deviations are estimated, such
        as ("1986-01", "1990-12"). It must hold at least 3 whole years. By default, all months.
    scale : {"month", "cell", "field"}, default "month"
        Whether there is one standard deviation for each cell and calendar month, as in the paper;
        one for each cell; or one for the whole field.
    trend : bool, default False
        Whether to also remove a linear trend in time for each cell.
    covariates : xarray.Dataset, optional
        Monthly indices to control for, such as ENSO and the QBO, from `open_indices`. Each cell's
        anomalies are regressed on them, in the same month and 1, 2, 3 and 6 months earlier, and
        what they explain is taken out. That regression uses all the months, whatever the base
        period, and needs 20 months for each index. What is left is not scaled up again.

    Returns
    -------
    xarray.Dataset
        The anomalies, with the dimensions of `fields`. They are NaN in any calendar month in which
        a cell has fewer than two values or hardly varies, as `climatology` defines that.

    Raises
    ------
    InputError
        If the base period is too short, no cell of a field varies from year to year, or the
        covariates are too many or lack some months.

    Warns
    -----
    GapWarning
        If gaps make neighbouring cells take their means from different years.
    UserWarning
        If observed values become NaN, or a value is so wild that it is probably an error.

    See Also
    --------
    climatology : The means and standard deviations.
    original_units : Undoes this, for predictions.

    Examples
    --------
    >>> import stdm
    >>> y = stdm.anomalies(stdm.synthetic_fields(0, 6, 12))
    >>> y["T50"].shape, y["T50"].units
    ((144, 6, 12), '1')
    """
    fields = checked_fields(fields)
    mean, sd = climatology(fields, base_period, scale=scale, trend=trend)
    warn_of_wild_values(fields)  # standardising would disguise them
    months = month_numbers(fields.time)
    month = months % 12
    base = slice(None) if base_period is None else in_period("base_period", base_period, months)
    indices = checked_covariates(covariates, months)
    result = xr.Dataset(coords=fields.coords, attrs=fields.attrs | synthetic_flag(indices))
    for name, field in fields.items():
        slope, middle = _stored_trend(mean, str(name))
        centre = mean[name].values[month] + np.asarray(slope) * _along_time(months - middle, field)
        values = (field.values - centre) / sd[name].values[month]
        if np.isnan(values).all():
            raise InputError(
                f"{name!r} has no anomalies: no cell has values that vary from year to year in "
                "the base period. Leave it out."
            )
        if n_lost := int(np.isnan(values).sum() - field.isnull().sum()):
            warn(
                f"{n_lost} values of {name!r} are treated as missing: their cell is constant or "
                "nearly so, or has fewer than two values, in that calendar month."
            )
        if _years_differ(~np.isnan(values[base]), month[base]):
            warn(
                f"Gaps in {name!r} make neighbouring cells take their climatology from different "
                "years, so their anomalies may not be comparable. Model.climate() allows for this, "
                "and is what stdm.fill uses unless given another model.",
                GapWarning,
            )
        attrs: dict[str, Any] = {"long_name": f"{name} standardised anomaly", "units": "1"}
        if indices:
            values = without_covariates(str(name), values, indices)
            attrs["long_name"] += f", controlled for {', '.join(map(str, indices))}"
        # `links` allows for the number of regressors that have been taken out, here or earlier.
        if n_terms := field.attrs.get("covariate_terms", 0) + len(indices) * len(LAGS):
            attrs["covariate_terms"] = n_terms
        flags = synthetic_flag(fields) | synthetic_flag(indices)
        result[name] = (field.dims, values, attrs | flags)
    return result


def _years_differ(valid: np.ndarray, calendar_month: np.ndarray) -> bool:
    """Whether two adjacent cells both have data for a calendar month, but not in the same years.

    `valid` (T, ...) is True where there is a value.
    """
    has_month = _by_month(np.any, valid, calendar_month)[calendar_month]
    # 1 if observed and 0 if not. NaN, for a calendar month never observed, differs from nothing.
    presence = np.where(has_month, valid, np.nan)
    return any((np.abs(np.diff(presence, axis=axis)) > 0).any() for axis in range(1, valid.ndim))


def original_units(
    prediction: xr.Dataset | xr.DataArray, climate: tuple[xr.Dataset, xr.Dataset]
) -> xr.Dataset | xr.DataArray:
    """Convert predicted anomalies back to the fields' own units.

    A climate model that was fitted to the fields themselves already predicts in their units.

    Parameters
    ----------
    prediction : xarray.Dataset or xarray.DataArray
        A result of `Fit.predict` or `Fit.forecast`, or any part of one that still has the
        coordinates field, time and lat.
    climate : (xarray.Dataset, xarray.Dataset)
        The result of `climatology`, for the arguments that `anomalies` was given. At points off
        the grid, it is interpolated linearly.

    Returns
    -------
    xarray.Dataset or xarray.DataArray
        `prediction` times the climatological sd, plus the mean and any trend. A variable called
        sd is only multiplied. The coordinate `units` gives each field's units.

    Raises
    ------
    InputError
        If the prediction is in its own units already, or the climatology is on another grid.

    Examples
    --------
    >>> import stdm
    >>> fields = stdm.synthetic_fields(0, 6, 12)[["T50"]]
    >>> y = stdm.anomalies(fields)
    >>> fit = stdm.fit(y, stdm.Model.paper(1), chains=1, warmup=5, draws=10, progress=False)
    >>> kelvin = stdm.original_units(fit.predict(), stdm.climatology(fields))
    >>> kelvin["units"].values.tolist()
    ['K']
    """
    is_prediction = {"field", "time", "lat"} <= set(getattr(prediction, "coords", ()))
    if not is_prediction or type(climate) is not tuple:
        raise InputError("Give a result of predict or forecast, and that of stdm.climatology.")
    if "units" in prediction.coords and not np.isin(prediction["units"], ["", "1"]).all():
        raise InputError("These values are in their own units already. Use them as they are.")
    data = prediction if isinstance(prediction, xr.Dataset) else prediction.to_dataset()
    names = np.ravel(data.field).tolist()
    month = data.time.variable.to_base_variable().copy(data=data.time.dt.month.values)

    def at_predicted_sites(statistic: xr.Dataset) -> xr.DataArray:
        """A statistic by calendar month, at the prediction's fields, months and sites."""
        for name in names:
            require_field(statistic, name)
        statistic = statistic.reset_coords(drop=True)
        values = statistic.to_dataarray("field").sel(field=data.field.variable, month=month)
        axes = [axis for axis in ("station", "lat", "lon") if axis in values.dims]
        if all(axis in data.coords and np.isin(data[axis], values[axis]).all() for axis in axes):
            values = values.sel({axis: data[axis].variable for axis in axes})
        elif {"lat", "lon"} & set(data.dims) or axes != ["lat", "lon"]:
            raise InputError("The climatology is on another grid. Take it from the regridded data.")
        else:
            values = interpolate(values, data.lon.variable, data.lat.variable)
        return values.reset_coords(drop=True)

    mean, sd = map(at_predicted_sites, climate)
    slopes = xr.Dataset()
    for name in names:
        if f"{name}_trend" in climate[0].coords:
            slope, middle = _stored_trend(climate[0], name)
            slopes[name] = slope + 0 * climate[0][name]  # repeated for every calendar month
    if slopes:
        elapsed = month.copy(data=month_numbers(data.time) - middle)
        mean = mean + at_predicted_sites(slopes) * elapsed
    restored = data.map(lambda v: v * sd + (0 if v.name == "sd" else mean), keep_attrs=True)
    for array in restored.values():
        array.attrs.pop("units", None)  # these were the anomalies' units
    for key, label in LABELS.items():
        texts = [climate[0][name].attrs.get(key, "") for name in names]
        restored.coords[label] = data.field.dims, np.reshape(texts, data.field.shape)
    return restored if isinstance(prediction, xr.Dataset) else restored[prediction.name]
