"""Plain predictors that a model should beat. Each gives a normal distribution."""

import warnings

import numpy as np
import xarray as xr
from scipy import linalg

from stdm.data.distances import MAX_CELLS, stretched_distance
from stdm.data.layout import checked_fields
from stdm.data.regions import zonal_means
from stdm.data.sites import Sites, by_site
from stdm.errors import InputError, one_of
from stdm.models.gaussian import ar1_interpolation
from stdm.studies.scores import held_out_on, score_normal

BASELINES = ("zero", "latitude mean", "kriging", "AR(1)")
KRIGING_STRETCH, KRIGING_NUGGET = 3.0, 1e-4
KRIGING_RANGES = (0.1, 0.2, 0.4, 0.8, 1.6)  # radians

Moments = tuple[xr.DataArray, xr.DataArray]  # the mean and sd


def score_baseline(name: str, training: xr.Dataset, truth: xr.DataArray) -> xr.Dataset:
    """Score a baseline on the values that `withhold` hid.

    zero            the climatology
    latitude mean   the mean of the cells observed in that row and month
    kriging         each month alone, with an exponential covariance that is three times longer
                    from east to west, and the range that is likeliest on the training data
    AR(1)           each cell alone, interpolated in time with its own persistence

    The first two take their spread from their own errors on the training data.
    """
    training = checked_fields(training)
    truth = held_out_on(truth, training)
    values = training[truth.name]
    if one_of("The baseline", name, BASELINES) == "kriging":
        return score_normal(
            *labelled_like(values, *krige_each_month(values, ~np.isnan(by_site(truth)))), truth
        )
    y = by_site(values)
    if name == "AR(1)":
        return score_normal(*labelled_like(values, *interpolate_ar1(y)), truth)
    guess = zonal_means(y, Sites.of(values).lat) if name != "zero" else np.zeros_like(y)
    sd = np.full_like(y, np.sqrt(np.nanmean((y - guess) ** 2)))
    return score_normal(*labelled_like(values, guess, sd), truth)


def observed_mean(values: np.ndarray, axis: int | None) -> np.ndarray:
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # nothing observed
        return np.nanmean(values, axis, keepdims=True)


def labelled_like(values: xr.DataArray, mean: np.ndarray, sd: np.ndarray) -> Moments:
    return values.copy(data=mean.reshape(values.shape)), values.copy(data=sd.reshape(values.shape))


def interpolate_ar1(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and sd of anomalies y (T, N), each site as an AR(1) series of its own."""
    variance = observed_mean(y**2, axis=0)
    variance = np.where(variance > 0, variance, observed_mean(y**2, axis=None))
    rho = np.nan_to_num(observed_mean(y[1:] * y[:-1], axis=0) / variance).clip(0, 0.98)
    before, after, weight_before, weight_after, left = ar1_interpolation(~np.isnan(y), rho, len(y))
    known = np.nan_to_num(y)
    mean = weight_before * np.take_along_axis(known, before, axis=0)
    mean += weight_after * np.take_along_axis(known, after, axis=0)
    return mean, np.sqrt(left * variance)


def krige_each_month(values: xr.DataArray, wanted: np.ndarray) -> np.ndarray:
    """(2, T, N) the mean and sd."""
    y, sites = by_site(values), Sites.of(values)
    used = (~np.isnan(y) | wanted).any(axis=0)
    y, cells = y[:, used], (sites.points[0][used], sites.points[1][used])
    if y.shape[1] > MAX_CELLS:
        raise InputError(
            f"Kriging takes at most {MAX_CELLS} cells with data. Regrid to 48 x 96 or coarser."
        )
    distance = stretched_distance(cells, cells, KRIGING_STRETCH)
    patterns, group_of = np.unique(~np.isnan(y), axis=0, return_inverse=True)
    group_of = group_of.ravel()

    def whitened(reach: float, group: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The factor of the correlations, each month's mean, and its whitened departures."""
        seen = patterns[group]
        correlation = np.exp(-distance[seen][:, seen] / reach) + KRIGING_NUGGET * np.eye(seen.sum())
        factor = linalg.cholesky(correlation, lower=True)
        columns = np.column_stack([np.ones(seen.sum()), y[group_of == group][:, seen].T])
        ones, data = np.hsplit(linalg.solve_triangular(factor, columns, lower=True), [1])
        level = ones.T @ data / (ones.T @ ones)
        return factor, level, data - ones @ level

    def misfit(reach: float) -> float:
        commonest = int((np.bincount(group_of) * patterns.sum(axis=1)).argmax())
        factor, _, departures = whitened(reach, commonest)
        variances = (departures**2).mean(axis=0) + 1e-300
        return 2 * np.log(factor.diagonal()).mean() + np.log(variances).mean()

    reach = min(KRIGING_RANGES, key=misfit)
    mean, sd = np.zeros_like(y), np.full_like(y, np.sqrt(np.nanmean(y**2)))  # for empty months
    for group in np.unique(group_of[wanted.any(axis=1)]):
        if (seen := patterns[group]).any():
            factor, level, departures = whitened(reach, group)
            between = np.exp(-distance[seen][:, ~seen] / reach)
            gains = linalg.solve_triangular(factor, between, lower=True)
            hidden = np.ix_(group_of == group, ~seen)
            mean[hidden] = (level + gains.T @ departures).T
            left = 1 + KRIGING_NUGGET - (gains**2).sum(axis=0)
            sd[hidden] = np.sqrt(np.outer((departures**2).mean(axis=0), left))
    maps = np.full((2, *wanted.shape), np.nan)
    maps[:, :, used] = mean, sd
    return maps
