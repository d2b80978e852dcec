"""Comparing fits by how well they predict later months, one month ahead.

Shapes use T for months, M for fields and N for sites.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stdm.data import layout
from stdm.data.months import first_days, in_period, month_label, month_numbers, span_label
from stdm.data.sites import SiteData
from stdm.errors import InputError, instance, listed, warn
from stdm.fitting.result import Fit
from stdm.models import kalman
from stdm.models.summaries import normal_interval
from stdm.studies.baselines import ar1_coefficients, observed_mean
from stdm.studies.scores import INTERVAL, normal_crps

BASELINES = ("zero", "AR(1)")
# Anomalies whose root mean square is this many times the fitted ones' may be in other units.
MAX_GROWTH = 10


def compare(
    fits: Mapping[str, Fit], y: xr.Dataset, *, months: tuple[str, str] | None = None
) -> pd.DataFrame:
    """Score fits on later months that they have not seen, each predicted one month ahead.

    The parameters stay as they were fitted, and Kalman's filter carries the states forward through
    the later months. Two baselines are scored too: "zero" predicts no anomaly, and "AR(1)" predicts
    each site from its own last value. Both treat the sites as independent.

    The log score judges whole maps, and is ruled by their finest patterns. RMSPE, CRPS and coverage
    judge each value alone, and are ruled by the broad patterns. They can disagree, so read both.

    Parameters
    ----------
    fits : dict of Fit
        Fits of `Model.paper` or `Model.layered` by name, all to the same data.
    y : xarray.Dataset
        The same fields at the same sites, running on past the fitted months. It may be the whole
        record or the later months alone, and may have gaps. Take it and the fitted data from one
        result of `stdm.anomalies`, so that they share a scale. Stations are matched by label.
    months : (str, str), optional
        The first and last month to score, such as ("1994-01", "1995-12"). The default is every
        month after the fitted ones.

    Returns
    -------
    pandas.DataFrame
        A row for each fit, in the order given, and then for each baseline. The columns are:

        log_score
            The log predictive density of a month's data, averaged over the months. Higher is
            better.
        difference
            The log score less that of the best row.
        difference_se
            The standard error of that difference, allowing for its correlation from month to month.
            A difference within two of these is too close to call. It is NaN for a single month.
        rmspe, crps
            The root mean squared prediction error and the continuous ranked probability score, over
            all fields, sites and months. Lower is better.
        coverage
            The share of values inside their 95% predictive intervals.

        `attrs["months"]` names the months scored, and `attrs["log_scores"]` has each row's score in
        each of them. Two tables' scores can be compared if they also have the same `attrs["data"]`,
        which is a digest of the fitted and the later values.

    Raises
    ------
    InputError
        If the fits have different data, if they have seen any of the `months`, or if `y` has no
        later values or differs from the fitted data in the months that both have.

    See Also
    --------
    hindcast : The predictions themselves, at any number of months ahead.
    holdout : Scores a model on values hidden inside its record, which hardly depends on A.

    Examples
    --------
    >>> import stdm
    >>> y = stdm.anomalies(stdm.synthetic_fields(0, 6, 12))
    >>> short = {"warmup": 5, "draws": 10, "progress": False}
    >>> early = y.sel(time=slice("1987"))
    >>> fits = {"paper": stdm.fit(early, stdm.Model.paper(1), **short)}
    >>> fits["learned"] = stdm.fit(early, stdm.Model.paper(1, learn_prior=True), **short)
    >>> table = stdm.compare(fits, y, months=("1988-01", "1989-12"))
    >>> list(table.index)
    ['paper', 'learned', 'zero', 'AR(1)']
    """
    reference = _require_same_data(fits)
    record = SiteData(continued_record(reference, y))
    values, n_fitted = record.y.copy(), len(reference.observed)
    for fit in fits.values():  # a regional model cannot predict everywhere
        values[n_fitted:, :, ~fit.model.covers(*record.sites.points)] = np.nan
    is_scored = _scored_months(record.months, n_fitted, months)
    is_scored &= ~np.isnan(values).all(axis=(1, 2))
    if not is_scored.any():
        raise InputError(
            f"y has no values to score after the fitted months, {span_label(reference.data.months)}"
            ", and fits cannot be scored on months that they have seen. Fit earlier months alone, "
            "as in y.isel(time=slice(-24)), and pass the whole of y."
        )
    end = 1 + np.flatnonzero(is_scored)[-1]
    values, is_scored = values[:end], is_scored[n_fitted:end]

    predictions = {name: _one_month_ahead(fit, values) for name, fit in fits.items()}
    predictions |= _baselines(values, n_fitted)
    truth = values[n_fitted:][is_scored]
    log_scores = {name: scores[is_scored].tolist() for name, (_, _, scores) in predictions.items()}
    table = log_score_table(log_scores)
    has_value = ~np.isnan(truth)
    for name, (mean, sd, _) in predictions.items():
        mean, sd, actual = mean[is_scored][has_value], sd[is_scored][has_value], truth[has_value]
        lower, upper = normal_interval(mean, sd, INTERVAL)
        table.loc[name, "rmspe"] = np.sqrt(np.mean((actual - mean) ** 2))
        table.loc[name, "crps"] = normal_crps(actual, mean, sd).mean()
        table.loc[name, "coverage"] = np.mean((lower <= actual) & (actual <= upper))
    digests = [layout.fingerprint(data.observed) for data in (reference, record)]
    table.attrs = {"months": span_label(record.months[n_fitted:end][is_scored])}
    table.attrs |= {"data": " ".join(digests), "log_scores": log_scores}
    table.attrs |= layout.synthetic_flag(record.observed)
    return table


def log_score_table(log_scores: Mapping[Any, Sequence[float]]) -> pd.DataFrame:
    """Summarise monthly log scores: each mean, and its difference from the best with its se."""
    by_month = pd.DataFrame(log_scores)
    differences = by_month.sub(by_month[by_month.mean().idxmax()], axis=0)
    table = pd.DataFrame({"log_score": by_month.mean(), "difference": differences.mean()})
    return table.assign(difference_se=differences.apply(_standard_error)).rename_axis("name")


def _standard_error(series: pd.Series) -> float:
    """Return the standard error of a series' mean, widened for any positive AR(1) correlation."""
    deviations = series.to_numpy() - series.mean()
    if not deviations.any():
        return series.sem()
    rho = deviations[1:] @ deviations[:-1] / (deviations @ deviations)
    rho = np.clip(rho + (1 + 3 * rho) / len(series), 0, 0.9)  # a short series biases it down
    return series.sem() * np.sqrt((1 + rho) / (1 - rho))


def continued_record(fit: Fit, fields: xr.Dataset) -> xr.DataArray:
    """Join a fit's data and the later months of `fields`, as one array over (time, field, sites).

    It starts in the fit's first month. Months that both have must agree.
    """
    fields = layout.broadcast_zonal(layout.checked_fields(fields))
    chosen = {name: layout.require_field(fields, name) for name in fit.fields}
    given = layout.stack_fields(xr.Dataset(chosen))
    if "station" in given.dims and "station" in fit.observed.dims:
        given = _at_fitted_stations(given, fit.observed)
    if not layout.on_same_grid(given, fit.observed):
        raise InputError("The fields and the fit differ in lat or lon. Give them the same grid.")
    fitted, later = fit.data.months, month_numbers(given.time)
    months = np.arange(fitted[0], max(fitted[-1], later[-1]) + 1)
    values = np.full((len(months), *fit.data.y.shape[1:]), np.nan)
    values[: len(fitted)] = fit.data.y
    is_given, new = np.isin(months, later), SiteData(given).y[later >= months[0]]
    # Where both have a value, they must agree to a thousandth of the sd of the field's anomalies.
    if (np.abs(new - values[is_given]) > 1e-3 * fit.units[:, None]).any():
        raise InputError(
            "The fields differ from the fit's in months that both have. Give them in the units "
            "that the fit was given, or give the later months alone."
        )
    values[is_given] = new
    if fit.model.family.needs_anomalies:
        _warn_of_other_units(fit, values[len(fitted) :])
    record = fit.data.sites.labelled(values, time=first_days(months), field=fit.fields)
    return record.assign_attrs(layout.synthetic_flag(fields) | layout.synthetic_flag(fit.observed))


def _at_fitted_stations(given: xr.DataArray, fitted: xr.DataArray) -> xr.DataArray:
    """Match stations by their labels. One that is absent has gaps, and a new one is left out."""
    shared = np.intersect1d(given.station, fitted.station)
    if not shared.size or not layout.on_same_grid(
        *(part.sel(station=shared) for part in (given, fitted))
    ):
        raise InputError(
            "These stations do not have the labels and positions of the fit's. Take the earlier "
            "and the later months from one Dataset."
        )
    if n_new := given.station.size - shared.size:
        warn(f"{n_new} stations that the fit did not have are left out.")
    return given.reindex(station=fitted.station.values).assign_coords(layout.site_coords(fitted))


def _warn_of_other_units(fit: Fit, later: np.ndarray) -> None:
    """Warn of each field whose `later` values (months, M, N) dwarf the fitted anomalies."""
    for field, name in enumerate(fit.fields):
        new, old = (observed_mean(y[:, field] ** 2, None).item() for y in (later, fit.data.y))
        if new > MAX_GROWTH**2 * old > 0:
            warn(
                f"The later values of {name!r} are {np.sqrt(new / old):.0f} times as large as the "
                "fitted ones. Unless an event explains that, they are in other units: take both "
                "from one result of stdm.anomalies."
            )


def _require_same_data(fits: Any) -> Fit:
    """Check the argument `fits`, and return the first of them."""
    if not isinstance(fits, Mapping) or not fits:
        raise InputError("fits must be a dict of named fits, such as {'paper': fit}.")
    if taken := [name for name in fits if name in BASELINES]:
        raise InputError(f"{listed(taken)} is the name of a baseline. Give that fit another name.")
    first_name, first = next(iter(fits.items()))
    for name, fit in fits.items():
        observed = instance(f"fits[{name!r}]", fit, Fit).observed
        if layout.fingerprint(observed) != layout.fingerprint(first.observed):
            raise InputError(
                f"{name!r} and {first_name!r} were fitted to different data, so their scores "
                "cannot be compared. Fit both to the same fields, sites and months."
            )
    return first


def _scored_months(record: np.ndarray, n_fitted: int, period: Any) -> np.ndarray:
    """Return a mask of the months to score, given the numbers of all months in the `record`."""
    if period is None:
        return np.arange(len(record)) >= n_fitted
    is_chosen = in_period("months", period, record)
    if is_chosen[:n_fitted].any():
        raise InputError(
            f"The fits have seen the months {span_label(record[:n_fitted])}, so they cannot be "
            f"scored on those. Start months at {month_label(record[n_fitted - 1] + 1)} or later."
        )
    return is_chosen


def _one_month_ahead(fit: Fit, y: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the mean and sd (later months, M, N) and the log density of each later month of y."""
    with kalman.guarded(fit.model.size * len(fit.fields)):
        kalman_filter = fit.model.family.kalman_filter(fit, y)
        moments, log_scores = kalman_filter.hindcasts(len(fit.observed) - 1, [1])
    return *moments[:, 0, :-1], log_scores


def _baselines(y: np.ndarray, n_fitted: int) -> dict[str, tuple[np.ndarray, ...]]:
    """Predict the later months of y (T, M, N) by each baseline, as `_one_month_ahead` does.

    Each site's variance and autocorrelation come from the fitted months. After a gap, the AR(1)
    prediction runs on from the last value observed.
    """
    by_field = [ar1_coefficients(field) for field in y[:n_fitted].swapaxes(0, 1)]
    variance, rho = np.stack(by_field, axis=1)
    predictions: dict[str, tuple[np.ndarray, ...]] = {}
    for name, persistence in zip(BASELINES, (0 * rho, rho), strict=True):
        mean, unexplained = np.zeros(y.shape), np.ones(y.shape)
        for month in range(1, len(y)):
            is_missing = np.isnan(y[month - 1])
            mean[month] = persistence * np.where(is_missing, mean[month - 1], y[month - 1])
            unexplained[month] = 1 - persistence**2 * (1 - is_missing * unexplained[month - 1])
        mean, sd = mean[n_fitted:], np.sqrt(variance * unexplained[n_fitted:])
        log_densities = -(((y[n_fitted:] - mean) / sd) ** 2 + np.log(2 * np.pi * sd**2)) / 2
        predictions[name] = mean, sd, np.nansum(log_densities, axis=(1, 2))
    return predictions
