"""Climatologies and standardised anomalies."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import chdtri

from stdm.data.grids import interpolate
from stdm.data.layout import checked_fields, place_coords, require_field, synthetic_flag
from stdm.data.months import in_period, month_numbers, span_label
from stdm.errors import GapWarning, InputError, one_of, true_or_false

# With two years, every anomaly is +-0.71 whatever the data.
MIN_YEARS = 3
SCALES = ("month", "cell", "field")
# As shares of a field's usual sd. Under the first, a cell hardly varies. Under the second it does
# too, if its sd would make a later value this many sds large, as when sea ice melts.
MIN_SD, DOUBTFUL_SD, LARGEST_ANOMALY = 0.01, 0.1, 10


def climatology(
    fields: xr.Dataset,
    base_period: tuple[Any, Any] | None = None,
    *,
    scale: str = "month",
    trend: bool = False,
) -> tuple[xr.Dataset, xr.Dataset]:
    """Mean and sample standard deviation by month and site, for the `anomalies` of these arguments.

    The standard deviation is NaN where a cell has fewer than two values or hardly varies. With a
    trend, the means are those of the middle year, and each field's change a year is the
    coordinate `<field>_trend`.
    """
    one_of("scale", scale, SCALES)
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
                # Less the trend, a constant month would seem to vary.
                highest = _by_month(np.nanmax, values, calendar_month)
                constant = highest == _by_month(np.nanmin, values, calendar_month)
                years = _over_time(months[base] - middle, values) / 12
                slope = _slope(values, years, calendar_month)
                values -= slope * years
                trends[f"{name}_trend"] = (field.dims[1:], slope, {"middle_month": middle})
            mean = _by_month(np.nanmean, values, calendar_month)
            sd = _by_month(partial(np.nanstd, ddof=1), values, calendar_month)
            if scale != "month":
                counts = _by_month(np.sum, ~np.isnan(values), calendar_month)
                sd = _pooled(sd, counts - 1, axis=0 if scale == "cell" else None)
            reach = _by_month(np.nanmax, np.abs(field.values - mean[months % 12]), months % 12)
            varies = _varies(sd, mean, reach, field, base.sum() // 12) & np.logical_not(constant)
        means[name] = (("month", *field.dims[1:]), mean, field.attrs)
        sds[name] = (("month", *field.dims[1:]), np.where(varies, sd, np.nan), field.attrs)
    coords = {"month": np.arange(1, 13), **place_coords(fields)}
    return xr.Dataset(means, coords | trends, fields.attrs), xr.Dataset(sds, coords, fields.attrs)


def _over_time(series: np.ndarray, like: Any) -> np.ndarray:
    """(T,) with an axis of 1 for each of the places' dimensions."""
    return series.reshape(-1, *[1] * (like.ndim - 1))


def _varies(
    sd: np.ndarray, mean: np.ndarray, reach: np.ndarray, field: xr.DataArray, years: int
) -> np.ndarray:
    """`reach` is how far the values get from the mean, in the base period or out of it."""
    rounding = 2 * np.finfo(np.result_type(field.dtype, np.float32)).eps * np.abs(mean)
    # Rounding a constant to the nearest step of a packed variable gives an sd of up to 0.58 steps.
    packing = 0.6 * field.attrs.get("precision", 0)
    if packing > np.nanmax(sd) / 4:  # the field has changed its units since it was read
        packing = 0
    above_storage = sd > np.maximum(rounding.clip(min=1e-12 * np.abs(mean)), packing)
    # The median, but not of the constant cells, which may be most.
    usual = np.median(sd[above_storage & (sd > MIN_SD * np.sqrt(np.nanmean(sd**2)))])
    share = np.where(reach > LARGEST_ANOMALY * sd, DOUBTFUL_SD, MIN_SD)
    # A few years can give a small sd by chance.
    by_chance = np.sqrt(chdtri(years - 1, 1 - 1e-7) / (years - 1))
    return above_storage & (sd > usual * np.minimum(share, by_chance))


def _by_month(statistic: Callable, values: np.ndarray, calendar_month: np.ndarray) -> np.ndarray:
    return np.stack([statistic(values[calendar_month == month], axis=0) for month in range(12)])


def _slope(values: np.ndarray, years: np.ndarray, calendar_month: np.ndarray) -> np.ndarray:
    """For each site, by least squares, beside a mean for each calendar month."""
    years = years + 0 * values  # with the same gaps
    years -= _by_month(np.nanmean, years, calendar_month)[calendar_month]
    values = values - _by_month(np.nanmean, values, calendar_month)[calendar_month]
    return np.nan_to_num(np.nansum(years * values, axis=0) / np.nansum(years**2, axis=0))


def _pooled(sd: np.ndarray, degrees: np.ndarray, axis: int | None) -> np.ndarray:
    """A month with one value has no sd to pool, and an anomaly of 0 whatever the value."""
    degrees = degrees.clip(min=0)
    variance = np.nansum(degrees * sd**2, axis) / degrees.sum(axis)
    return np.where(degrees > 0, np.sqrt(variance), np.nan)


def _trend(mean: xr.Dataset, name: str) -> tuple[xr.DataArray | float, float]:
    """A field's change a month, and the month that it counts from."""
    slope = mean.coords.get(f"{name}_trend")
    return (0.0, 0.0) if slope is None else (slope.reset_coords(drop=True) / 12, slope.middle_month)


def anomalies(
    fields: xr.Dataset,
    base_period: tuple[Any, Any] | None = None,
    *,
    scale: str = "month",
    trend: bool = False,
) -> xr.Dataset:
    """(value - mean) / sd, with the mean of that cell and calendar month.

    base_period   the months that they come from, such as ("1986-01", "1990-12"); or else all
    scale         one sd for each cell and calendar "month", as in the paper; for each "cell"; or
                  for the whole "field"
    trend         also remove each cell's straight line in time
    """
    fields = checked_fields(fields)
    mean, sd = climatology(fields, base_period, scale=scale, trend=trend)
    months = month_numbers(fields.time)
    month = months % 12
    base = slice(None) if base_period is None else in_period("base_period", base_period, months)
    result = xr.Dataset(coords=fields.coords, attrs=fields.attrs)
    for name, field in fields.items():
        slope, middle = _trend(mean, str(name))
        usual = mean[name].values[month] + np.asarray(slope) * _over_time(months - middle, field)
        values = (field.values - usual) / sd[name].values[month]
        if np.isnan(values).all():
            raise InputError(
                f"{name!r} has no anomalies: no cell has values that vary from year to year in "
                "the base period. Leave it out."
            )
        if lost := int(np.isnan(values).sum() - field.isnull().sum()):
            warnings.warn(
                f"{lost} values of {name!r} are treated as missing: their cell is constant or "
                "nearly so, or has fewer than two values, in that calendar month.",
                stacklevel=2,
            )
        if _years_differ(~np.isnan(values[base]), month[base]):
            warnings.warn(
                f"Gaps in {name!r} make neighbouring cells take their climatology from different "
                "years, so their anomalies may not be comparable. Model.climate() allows for this, "
                "and is what stdm.fill uses unless given another model.",
                GapWarning,
                stacklevel=2,
            )
        described = {"long_name": f"{name} standardised anomaly", "units": "1"}
        result[name] = (field.dims, values, described | synthetic_flag(fields))
    return result


def _years_differ(seen: np.ndarray, calendar_month: np.ndarray) -> bool:
    """Whether two adjacent cells both have a calendar month, but not in the same years."""
    has_month = _by_month(np.any, seen, calendar_month)[calendar_month]
    state = np.where(has_month, seen, np.nan)
    return any((np.abs(np.diff(state, axis=axis)) > 0).any() for axis in range(1, seen.ndim))


def original_units(
    prediction: xr.Dataset | xr.DataArray, climate: tuple[xr.Dataset, xr.Dataset]
) -> xr.Dataset | xr.DataArray:
    """Undo `anomalies` on what `predict` or `forecast` gave, or on any part of it.

    A climate model fitted to the fields themselves already predicts in their units.
    `climate` is the matching `climatology`. Off the grid, it is interpolated linearly.
    """
    if (
        not {"field", "time", "lat"} <= set(getattr(prediction, "coords", ()))
        or type(climate) is not tuple
    ):
        raise InputError("Give a result of predict or forecast, and that of stdm.climatology.")
    if "units" in prediction.coords and not np.isin(prediction["units"], ["", "1"]).all():
        raise InputError("These values are in their own units already. Use them as they are.")
    parts = prediction if isinstance(prediction, xr.Dataset) else prediction.to_dataset()
    month = parts.time.variable.to_base_variable().copy(data=parts.time.dt.month.values)

    def on_prediction(statistic: xr.Dataset) -> xr.DataArray:
        for name in np.ravel(parts.field).tolist():
            require_field(statistic, name)
        statistic = statistic.reset_coords(drop=True)
        values = statistic.to_dataarray("field").sel(field=parts.field.variable, month=month)
        axes = [axis for axis in ("station", "lat", "lon") if axis in values.dims]
        if all(axis in parts.coords and np.isin(parts[axis], values[axis]).all() for axis in axes):
            values = values.sel({axis: parts[axis].variable for axis in axes})
        elif {"lat", "lon"} & set(parts.dims) or axes != ["lat", "lon"]:
            raise InputError("The climatology is on another grid. Take it from the regridded data.")
        else:
            values = interpolate(values, parts.lon.variable, parts.lat.variable)
        return values.reset_coords(drop=True)

    mean, sd = map(on_prediction, climate)
    names = np.ravel(parts.field).tolist()
    slopes = xr.Dataset()
    for name in names:
        if f"{name}_trend" in climate[0].coords:
            slope, middle = _trend(climate[0], name)
            slopes[name] = slope + 0 * climate[0][name]  # for every calendar month
    if slopes:
        since = month.copy(data=month_numbers(parts.time) - middle)
        mean = mean + on_prediction(slopes) * since
    restored = parts.map(
        lambda part: part * sd + (0 if part.name == "sd" else mean), keep_attrs=True
    )
    for part in restored.values():
        part.attrs.pop("units", None)  # those of the anomalies
    units = [climate[0][name].attrs.get("units", "") for name in names]
    restored.coords["units"] = parts.field.dims, np.reshape(units, parts.field.shape)
    return restored if isinstance(prediction, xr.Dataset) else restored[prediction.name]
