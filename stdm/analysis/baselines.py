"""Plain predictors that a model should beat. Each gives a normal distribution."""

import numpy as np
import xarray as xr
from scipy import linalg

from stdm.analysis.scores import held_out_on, score_normal
from stdm.data.layout import cell_locations, gridded
from stdm.errors import InputError, one_of
from stdm.model.noise import MAX_CELLS, stretched_distance

BASELINES = ("zero", "latitude mean", "kriging")
KRIGING_STRETCH, KRIGING_NUGGET = 3.0, 1e-4
KRIGING_RANGES = (0.1, 0.2, 0.4, 0.8, 1.6)  # radians


def score_baseline(name: str, training: xr.Dataset, truth: xr.DataArray) -> xr.Dataset:
    """Score a baseline on the values that `withhold` hid.

    zero            the climatology
    latitude mean   the mean of the cells observed in that row and month
    kriging         each month alone, with an exponential covariance that is three times longer
                    from east to west, and the range that is likeliest on the training data

    The first two take their spread from their own errors on the training data.
    """
    training = gridded(training)
    truth = held_out_on(truth, training)
    values = training[truth.name]
    if one_of("The baseline", name, BASELINES) == "kriging":
        return score_normal(*_kriging(values, truth), truth)
    guess = xr.zeros_like(values) + (values.mean("lon").fillna(0) if name != "zero" else 0)
    return score_normal(guess, ((values - guess) ** 2).mean() ** 0.5, truth)


def _kriging(values: xr.DataArray, truth: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    y, cells = values.values.reshape(len(values), -1), cell_locations(values)
    if y.shape[1] > MAX_CELLS:
        raise InputError(f"Kriging takes at most {MAX_CELLS} cells. Regrid to 48 x 96 or coarser.")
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
    for group in np.unique(group_of[truth.notnull().any(["lat", "lon"])]):
        if (seen := patterns[group]).any():
            factor, level, departures = whitened(reach, group)
            between = np.exp(-distance[seen][:, ~seen] / reach)
            gains = linalg.solve_triangular(factor, between, lower=True)
            hidden = np.ix_(group_of == group, ~seen)
            mean[hidden] = (level + gains.T @ departures).T
            left = 1 + KRIGING_NUGGET - (gains**2).sum(axis=0)
            sd[hidden] = np.sqrt(np.outer((departures**2).mean(axis=0), left))
    return values.copy(data=mean.reshape(values.shape)), values.copy(data=sd.reshape(values.shape))
