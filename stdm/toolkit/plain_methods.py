"""Simple methods of filling and forecasting: the baselines that the models should beat.

All work on one field in its own units, with T months and N sites.
"""

import numpy as np
import xarray as xr

from stdm.data.regions import stretched_distance, zonal_means
from stdm.data.sites import Sites, by_site
from stdm.errors import one_of
from stdm.studies import baselines
from stdm.studies.baselines import Moments, labelled_like, observed_mean

PLAIN_FILLS = ("climatology", "AR(1)", "latitude mean", "kriging")
# The fills that suit a grid, stations and zonal means, by the dimensions of their sites.
FILLS_BY_LAYOUT: dict[tuple[str, ...], tuple[str, ...]] = {
    ("lat", "lon"): PLAIN_FILLS,
    ("station",): ("climatology", "AR(1)", "neighbours", "kriging"),
    ("lat",): ("climatology", "AR(1)", "kriging"),
}
NEIGHBOURS, CANDIDATES = 5, 100  # a site is regressed on the best 5 of the 100 sites nearest to it
MIN_SHARED = 36  # months in which a site and those neighbours must all be observed
LATITUDE_ROUNDS = 10  # iterations of the "latitude mean" fill
MAX_ANOMALY = 6  # sds, at which the forecasts clip an anomaly
N_EOFS = 10  # the empirical orthogonal functions (principal components) of the inverse model


def plain_fill(name: str, values: xr.DataArray, wanted: np.ndarray | None = None) -> Moments:
    """The mean and sd of a field, from its observed values alone, by the method `name`.

    climatology     the mean of each cell and calendar month, to which the other methods add:
    AR(1)           the cell's own anomalies, interpolated in time
    latitude mean   the mean anomaly of that latitude and month, iterated with the climatology
    kriging         that month's anomalies, each over its cell's sd, kriged as in `score_baseline`
    neighbours      a regression on the five best-correlated sites that report in that month

    The last two predict only where `wanted` (T, N) is True: by default, observed cells' gaps.
    """
    y, sites = by_site(values), Sites.of(values)
    climatology = mean = monthly_means(y, sites)
    anomalies = y - climatology
    wanted = np.isnan(y) & ~np.isnan(y).all(axis=0) if wanted is None else wanted
    one_of("The baseline", name, (*PLAIN_FILLS, "neighbours"))
    if name in ("climatology", "latitude mean"):
        for _ in range(LATITUDE_ROUNDS if name == "latitude mean" else 0):
            zonal = zonal_means(y - climatology, sites.lat)
            climatology = monthly_means(np.where(np.isnan(y), climatology + zonal, y), sites)
            mean = climatology + zonal
        return labelled_like(values, mean, np.sqrt(monthly_means((y - mean) ** 2, sites)))
    if name == "AR(1)":
        predicted, sd = baselines.interpolate_ar1(anomalies)
    elif name == "neighbours":
        predicted, sd = _regress_on_neighbours(anomalies, sites, wanted)
    else:  # kriging
        scale = np.sqrt(observed_mean(anomalies**2, axis=0))
        scale = np.where(scale > 0, scale, np.sqrt(observed_mean(anomalies**2, axis=None)))
        standardised = values.copy(data=(anomalies / scale).reshape(values.shape))
        predicted, sd = scale * np.nan_to_num(baselines.krige_each_month(standardised, wanted))
    return labelled_like(values, climatology + predicted, sd)


def plain_forecasts(
    values: xr.DataArray, n_training: int, lead: int, are_anomalies: bool = False
) -> dict[str, Moments]:
    """Three methods' mean and sd for every month, as forecast from `lead` months earlier.

    All are trained on the first `n_training` months. The sd is the root mean squared error in those
    same months, by cell and calendar month, so it leaves out the error of estimation. If the
    values `are_anomalies`, their climatology is known to be zero, as the model that they are
    compared with knows, and all calendar months are pooled.

    climatology            the mean of each cell and calendar month, to which the others add:
    damped persistence     the cell's standardised anomaly, times its autocorrelation ** lead
    linear inverse model   a VAR(1) forecast of the ten leading principal components, and damped
                           persistence for the rest of the anomaly
    """
    y, sites, calendar_month = by_site(values), Sites.of(values), np.arange(len(values)) % 12

    def training_means(series: np.ndarray) -> np.ndarray:
        """Each site's mean (T, N) for the calendar month, over the training months."""
        training = series[:n_training]
        if are_anomalies:
            training = np.repeat(observed_mean(training, 0), 12, axis=0)
        return monthly_means(training, sites)[calendar_month]

    def damped(series: np.ndarray) -> np.ndarray:
        """The damped persistence forecast (T, N) that starts from each month of `series`."""
        past = series[:n_training]
        rho = observed_mean(past[1:] * past[:-1], 0) / np.maximum(observed_mean(past**2, 0), 1e-300)
        return np.nan_to_num(rho.clip(0, 1) ** lead * series)

    climatology = np.zeros_like(y) if are_anomalies else training_means(y)
    scale = np.sqrt(training_means((y - climatology) ** 2))
    anomalies = (y - climatology) / np.where(scale > 0, scale, np.nan)
    # A cell that hardly varied in training, such as sea ice, can later be many sds out.
    anomalies = anomalies.clip(-MAX_ANOMALY, MAX_ANOMALY)
    zero_filled = np.nan_to_num(anomalies)
    eofs = np.linalg.svd(zero_filled[:n_training], full_matrices=False)[2][:N_EOFS]
    pcs = zero_filled @ eofs.T
    propagator = np.linalg.lstsq(pcs[: n_training - 1], pcs[1:n_training], rcond=1e-6)[0]
    propagated = pcs @ np.linalg.matrix_power(propagator, lead) @ eofs

    forecasts = {}
    for name, by_start in {
        "damped persistence": damped(anomalies),
        "linear inverse model": propagated + damped(anomalies - pcs @ eofs),
        "climatology": 0 * zero_filled,
    }.items():
        mean = climatology.copy()
        mean[lead:] += np.nan_to_num(scale[lead:] * by_start[:-lead])
        forecasts[name] = labelled_like(values, mean, np.sqrt(training_means((y - mean) ** 2)))
    return forecasts


def monthly_means(y: np.ndarray, sites: Sites) -> np.ndarray:
    """The mean of y (T, N) for each site and calendar month, repeated through the years as (T, N).

    A calendar month without values takes the mean of its site, or else of its latitude or the map.
    """
    means = np.concatenate([observed_mean(y[month::12], axis=0) for month in range(12)])
    means = np.where(np.isnan(means), observed_mean(means, axis=0), means)
    means = np.where(np.isnan(means), zonal_means(means, sites.lat, np.nan), means)
    means = np.where(np.isnan(means), observed_mean(means, axis=None), means)
    return means[np.arange(len(y)) % 12]


def _regress_on_neighbours(y: np.ndarray, sites: Sites, wanted: np.ndarray) -> np.ndarray:
    """The mean and sd (2, T, N) of the anomalies y, by least squares on neighbours where `wanted`.

    Each regression uses the months in which the site and its neighbours are all observed. Where
    there is no regression, the mean is 0 and the sd is the climatological one.
    """
    observed, zero_filled = ~np.isnan(y), np.nan_to_num(y)
    moments = np.array([0 * zero_filled, np.sqrt(monthly_means(y**2, sites))])
    for site in np.flatnonzero(wanted.any(axis=0) & (observed.sum(axis=0) >= MIN_SHARED)):
        distance = stretched_distance((sites.lon[[site]], sites.lat[[site]]), sites.points, 1)[0]
        # Only near sites are candidates, because some far one would correlate well by chance.
        near = np.setdiff1d(distance.argsort()[:CANDIDATES], site)
        target, others = zero_filled[:, site], zero_filled[:, near]
        shared = observed[:, [site]] & observed[:, near]
        # Products with the masks keep each pair's sums of squares to the months that both observe.
        norms = np.sqrt((target**2 @ shared) * (observed[:, site] @ others**2) + 1e-300)
        order = np.argsort(-(target @ others / norms))  # by falling correlation
        ranked = near[order][shared.sum(axis=0)[order] >= MIN_SHARED]
        for month in np.flatnonzero(wanted[:, site]):
            best = ranked[observed[month, ranked]][:NEIGHBOURS]
            # Take the neighbours in order, for as long as enough complete months remain.
            # Column j marks the months that observe the site and all of its best j neighbours.
            is_complete = np.logical_and.accumulate(observed[:, [site, *best]], axis=1)
            n_terms = int((is_complete.sum(axis=0) >= MIN_SHARED).sum())  # with the intercept
            X = np.column_stack([np.ones(len(y)), zero_filled[:, best[: n_terms - 1]]])
            rows = is_complete[:, n_terms - 1]
            slopes = np.linalg.lstsq(X[rows], target[rows])[0]
            sd = np.sqrt(((target - X @ slopes)[rows] ** 2).sum() / (rows.sum() - n_terms))
            moments[:, month, site] = X[month] @ slopes, sd
    return moments
