"""Simple predictors of held-out anomalies, which a model should beat.

Each predicts a normal distribution. In shapes, T counts the months and N the sites.
"""

from __future__ import annotations

import warnings

import numpy as np
import xarray as xr
from scipy import linalg

from stdm.data.layout import checked_fields
from stdm.data.regions import MAX_CELLS, stretched_distance, zonal_means
from stdm.data.sites import Sites, by_site
from stdm.errors import InputError, one_of
from stdm.models.gaussian import ar1_interpolation
from stdm.studies.scores import held_out_on, score_normal

KRIGING_STRETCH = 3.0  # how many times further correlations reach east-west than north-south
KRIGING_NUGGET = 1e-4  # the variance of independent noise, relative to that of the smooth field
KRIGING_RANGES = (0.1, 0.2, 0.4, 0.8, 1.6)  # the candidates for the correlation's range, in radians

Moments = tuple[xr.DataArray, xr.DataArray]  # the mean and sd


def score_baseline(name: str, training: xr.Dataset, truth: xr.DataArray) -> xr.Dataset:
    """Score a simple predictor on the values that `withhold` hid.

    Parameters
    ----------
    name : {"zero", "latitude mean", "kriging", "AR(1)"}
        The predictor. The first two take their sd from their own errors on the training data.

        - "zero": an anomaly of 0, which is the climatology.
        - "latitude mean": the mean of the cells observed at that latitude in that month.
        - "kriging": each month alone, with an exponential covariance that reaches three times
          further from east to west. Its range is the likeliest of five, from 0.1 to 1.6 radians,
          in the months with the pattern of gaps that holds the most training values. The sd
          ignores the error in each month's estimated mean. It takes at most 5,000 sites.
        - "AR(1)": each cell alone, interpolated in time with its own lag-one autocorrelation,
          which is clipped to the range 0 to 0.98.
    training : xarray.Dataset
        The anomalies without the held-out values, from `withhold`.
    truth : xarray.DataArray
        The held-out values, from `withhold`.

    Returns
    -------
    xarray.Dataset
        The scores that `holdout` describes: rmspe, crps and coverage, each also by month, with
        calibration and n_values. The CRPS is that of a normal distribution, in closed form.

    Examples
    --------
    >>> import stdm
    >>> y = stdm.anomalies(stdm.synthetic_fields(0, 6, 12))
    >>> training, truth = stdm.withhold(y, "T50", stdm.cell_mask(y, [30]))
    >>> int(stdm.score_baseline("kriging", training, truth).n_values)
    144
    """
    training = checked_fields(training)
    truth = held_out_on(truth, training)
    values = training[truth.name]
    y = by_site(values)
    if one_of("The baseline", name, ("zero", "latitude mean", "kriging", "AR(1)")) == "kriging":
        mean, sd = krige_each_month(values, ~np.isnan(by_site(truth)))
    elif name == "AR(1)":
        mean, sd = interpolate_ar1(y)
    else:
        mean = np.zeros_like(y) if name == "zero" else zonal_means(y, Sites.of(values).lat)
        sd = np.full_like(y, np.sqrt(np.nanmean((y - mean) ** 2)))
    return score_normal(*labelled_like(values, mean, sd), truth)


def observed_mean(values: np.ndarray, axis: int | None) -> np.ndarray:
    """The mean along `axis`, which is kept, ignoring NaN. It is NaN where nothing is observed."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # nothing observed
        return np.nanmean(values, axis, keepdims=True)


def labelled_like(values: xr.DataArray, mean: np.ndarray, sd: np.ndarray) -> Moments:
    """Give arrays (T, N) of means and sds the dimensions and coordinates of `values`."""
    return values.copy(data=mean.reshape(values.shape)), values.copy(data=sd.reshape(values.shape))


def ar1_coefficients(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each site's variance and lag-one autocorrelation (N,), from anomalies y (T, N).

    A site without data takes the variance of the whole field, and no autocorrelation.
    """
    variance = observed_mean(y**2, axis=0)
    variance = np.where(variance > 0, variance, observed_mean(y**2, axis=None))
    rho = np.nan_to_num(observed_mean(y[1:] * y[:-1], axis=0) / variance).clip(0, 0.98)
    return variance[0], rho[0]


def interpolate_ar1(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The conditional mean and sd (T, N) of anomalies y, with each site its own AR(1) series."""
    variance, rho = ar1_coefficients(y)
    interpolation = ar1_interpolation(~np.isnan(y), rho, len(y))
    before, after, weight_before, weight_after, unexplained = interpolation
    filled = np.nan_to_num(y)
    mean = weight_before * np.take_along_axis(filled, before, axis=0)
    mean += weight_after * np.take_along_axis(filled, after, axis=0)
    return mean, np.sqrt(unexplained * variance)


def krige_each_month(values: xr.DataArray, wanted: np.ndarray) -> np.ndarray:
    """Krige the gaps in one field, month by month. Returns the mean and sd, stacked as (2, T, N).

    Each month has its own constant mean and variance. Only the gaps in months where `wanted`
    (T, N) has a True are kriged, and only those entries of the result should be used.
    """
    y, sites = by_site(values), Sites.of(values)
    used = (~np.isnan(y) | wanted).any(axis=0)
    y, cells = y[:, used], (sites.points[0][used], sites.points[1][used])
    if y.shape[1] > MAX_CELLS:
        raise InputError(f"Kriging takes at most {MAX_CELLS} cells. Regrid to 48 x 96 or coarser.")
    distance = stretched_distance(cells, cells, KRIGING_STRETCH)
    # Months with the same gaps form a group, and share one factorisation.
    patterns, group_of = np.unique(~np.isnan(y), axis=0, return_inverse=True)
    group_of = group_of.ravel()

    def whiten(range_: float, group: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Whiten the observed values in a group of months, for a correlation of this range.

        Returns the Cholesky factor of the correlations, each month's generalised least-squares
        mean, and the whitened residuals (observed sites, months).
        """
        observed = patterns[group]
        correlation = np.exp(-distance[observed][:, observed] / range_)
        factor = linalg.cholesky(correlation + KRIGING_NUGGET * np.eye(observed.sum()), lower=True)
        columns = np.column_stack([np.ones(observed.sum()), y[group_of == group][:, observed].T])
        ones, data = np.hsplit(linalg.solve_triangular(factor, columns, lower=True), [1])
        month_means = ones.T @ data / (ones.T @ ones)
        return factor, month_means, data - ones @ month_means

    def deviance(range_: float) -> float:
        """Minus twice the profile log-likelihood per value, up to a constant.

        To save time, only the group of months with the most observed values is used.
        """
        largest_group = int((np.bincount(group_of) * patterns.sum(axis=1)).argmax())
        factor, _, residuals = whiten(range_, largest_group)
        variances = (residuals**2).mean(axis=0) + 1e-300
        return 2 * np.log(factor.diagonal()).mean() + np.log(variances).mean()

    range_ = min(KRIGING_RANGES, key=deviance)
    mean, sd = np.zeros_like(y), np.full_like(y, np.sqrt(np.nanmean(y**2)))  # for empty months
    for group in np.unique(group_of[wanted.any(axis=1)]):
        if (observed := patterns[group]).any():
            factor, month_means, residuals = whiten(range_, group)
            cross_correlation = np.exp(-distance[observed][:, ~observed] / range_)
            whitened_cross = linalg.solve_triangular(factor, cross_correlation, lower=True)
            hidden = np.ix_(group_of == group, ~observed)
            mean[hidden] = (month_means + whitened_cross.T @ residuals).T
            unexplained = 1 + KRIGING_NUGGET - (whitened_cross**2).sum(axis=0)
            sd[hidden] = np.sqrt(np.outer((residuals**2).mean(axis=0), unexplained))
    maps = np.full((2, *wanted.shape), np.nan)
    maps[:, :, used] = mean, sd
    return maps
