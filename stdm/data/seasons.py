"""Climatologies and standardised anomalies."""

import warnings
from typing import Any

import numpy as np
import xarray as xr

from stdm.data.grids import interpolate
from stdm.data.layout import DIMS, gridded, provenance, require_field
from stdm.data.months import in_period, month_numbers, span_label
from stdm.errors import InputError

# With two years, every anomaly is +-0.71 whatever the data.
MIN_YEARS = 3


def climatology(
    fields: xr.Dataset, base_period: tuple[Any, Any] | None = None
) -> tuple[xr.Dataset, xr.Dataset]:
    """Mean and sample standard deviation (month, lat, lon) of each cell and calendar month.

    The standard deviation is NaN where a cell has fewer than two values or never varies.
    """
    fields = gridded(fields)
    months = month_numbers(fields.time)
    base = np.ones(len(months), bool)
    if base_period is not None:
        base = in_period("base_period", base_period, months)
    if np.bincount(months[base] % 12, minlength=12).min() < MIN_YEARS:
        raise InputError(
            f"A climatology needs at least {MIN_YEARS} whole years, but has only "
            f"{span_label(months[base])}. Give more data, or a longer base_period."
        )

    means, sds = {}, {}
    for name, field in fields.items():
        groups = [field.values[base & (months % 12 == month)].astype(float) for month in range(12)]
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # empty cells
            mean = np.stack([np.nanmean(group, axis=0) for group in groups])
            sd = np.stack([np.nanstd(group, axis=0, ddof=1) for group in groups])
        varies = sd > 1e-12 * np.abs(mean)
        means[name] = (("month", "lat", "lon"), mean, field.attrs)
        sds[name] = (("month", "lat", "lon"), np.where(varies, sd, np.nan), field.attrs)
    coords = {"month": np.arange(1, 13), "lat": fields.lat, "lon": fields.lon}
    return xr.Dataset(means, coords, fields.attrs), xr.Dataset(sds, coords, fields.attrs)


def anomalies(fields: xr.Dataset, base_period: tuple[Any, Any] | None = None) -> xr.Dataset:
    """(value - mean) / sd, with the mean and sd of that cell and calendar month.

    They come from `base_period`, such as ("1986-01", "1990-12"), or else from all months.
    """
    fields = gridded(fields)
    mean, sd = climatology(fields, base_period)
    month = month_numbers(fields.time) % 12
    result = xr.Dataset(coords=fields.coords, attrs=fields.attrs)
    for name, field in fields.items():
        values = (field.values - mean[name].values[month]) / sd[name].values[month]
        if np.isnan(values).all():
            raise InputError(
                f"{name!r} has no anomalies: no cell has values that vary from year to year in "
                "the base period. Leave it out."
            )
        if lost := int(np.isnan(values).sum() - field.isnull().sum()):
            warnings.warn(
                f"{lost} values of {name!r} are treated as missing: their cell is constant, or has "
                "fewer than two values, in that calendar month.",
                stacklevel=2,
            )
        described = {"long_name": f"{name} standardised anomaly", "units": "1"}
        result[name] = (DIMS, values, described | provenance(fields))
    return result


def original_units(
    prediction: xr.Dataset | xr.DataArray, climate: tuple[xr.Dataset, xr.Dataset]
) -> xr.Dataset | xr.DataArray:
    """Undo `anomalies` on what `predict` or `forecast` gave, or on any part of it.

    `climate` is the matching `climatology`. Off the grid, it is interpolated linearly.
    """
    if not {"field", *DIMS} <= set(getattr(prediction, "coords", ())) or type(climate) is not tuple:
        raise InputError("Give a result of predict or forecast, and that of stdm.climatology.")
    parts = prediction if isinstance(prediction, xr.Dataset) else prediction.to_dataset()
    month = parts.time.variable.to_base_variable().copy(data=parts.time.dt.month.values)

    def on_prediction(statistic: xr.Dataset) -> xr.DataArray:
        for name in np.ravel(parts.field).tolist():
            require_field(statistic, name)
        values = statistic.to_dataarray("field").sel(field=parts.field.variable, month=month)
        if all(np.isin(parts[axis], values[axis]).all() for axis in ("lat", "lon")):
            values = values.sel(lat=parts.lat.variable, lon=parts.lon.variable)
        elif "lat" in parts.dims or "lon" in parts.dims:
            raise InputError("The climatology is on another grid. Take it from the regridded data.")
        else:
            values = interpolate(values, parts.lon.variable, parts.lat.variable)
        return values.reset_coords(drop=True)

    mean, sd = map(on_prediction, climate)
    restored = parts.map(
        lambda part: part * sd + (0 if part.name == "sd" else mean), keep_attrs=True
    )
    units = [climate[0][name].attrs.get("units", "") for name in np.ravel(parts.field).tolist()]
    restored.coords["units"] = parts.field.dims, np.reshape(units, parts.field.shape)
    return restored if isinstance(prediction, xr.Dataset) else restored[prediction.name]
