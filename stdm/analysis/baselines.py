"""Plain predictors that a model should beat. Each gives a normal distribution."""

import warnings

import numpy as np
import xarray as xr
from scipy import linalg

from stdm.analysis.scores import held_out_on, score_normal
from stdm.data.layout import gridded
from stdm.data.regions import zonal_means
from stdm.data.sites import Sites, by_site
from stdm.errors import InputError, one_of
from stdm.models.gaussian import bridge
from stdm.models.kernels import stretched_distance
from stdm.models.site_limits import MAX_CELLS

BASELINES = ("zero", "latitude mean", "kriging", "AR(1)")
PLAIN_FILLS = ("climatology", "AR(1)", "latitude mean", "kriging")
FILLS_BY_LAYOUT: dict[tuple[str, ...], tuple[str, ...]] = {
    ("lat", "lon"): PLAIN_FILLS,
    ("station",): ("climatology", "AR(1)", "neighbours", "kriging"),
    ("lat",): ("climatology", "AR(1)", "kriging"),
}
NEIGHBOURS, NEIGHBOURHOOD, SHARED_MONTHS = 5, 100, 36
LATITUDE_ROUNDS, LARGEST_SDS, INVERSE_PATTERNS = 10, 6, 10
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
    training = gridded(training)
    truth = held_out_on(truth, training)
    values = training[truth.name]
    if one_of("The baseline", name, BASELINES) == "kriging":
        return score_normal(*_like(values, *_kriging(values, ~np.isnan(by_site(truth)))), truth)
    y = by_site(values)
    if name == "AR(1)":
        return score_normal(*_like(values, *_autoregression(y)), truth)
    guess = zonal_means(y, Sites.of(values).lat) if name != "zero" else np.zeros_like(y)
    sd = np.full_like(y, np.sqrt(np.nanmean((y - guess) ** 2)))
    return score_normal(*_like(values, guess, sd), truth)


def plain_fill(name: str, values: xr.DataArray, wanted: np.ndarray | None = None) -> Moments:
    """The mean and sd of a field in its own units, from its observed values alone.

    climatology     the mean of that cell and calendar month
    AR(1)           adds the cell's own anomalies, interpolated in time
    latitude mean   adds the mean anomaly of that row and month, iterated with the climatology
    kriging         adds that month's anomalies, each over its cell's sd, kriged as in
                    `score_baseline`. It fills the `wanted` (T, N), or else observed cells' gaps
    neighbours      adds a regression on the five best-correlated sites that report in that month
    """
    y, sites = by_site(values), Sites.of(values)
    usual = mean = monthly_means(y, sites)
    wanted = np.isnan(y) & ~np.isnan(y).all(axis=0) if wanted is None else wanted
    one_of("The baseline", name, (*PLAIN_FILLS, "neighbours"))
    if name == "AR(1)":
        anomaly, sd = _autoregression(y - usual)
        return _like(values, usual + anomaly, sd)
    if name == "neighbours":
        anomaly, sd = _neighbours(y - usual, sites, wanted)
        return _like(values, usual + anomaly, sd)
    if name == "kriging":
        unit = np.sqrt(_mean((y - usual) ** 2, axis=0))
        unit = np.where(unit > 0, unit, np.sqrt(_mean((y - usual) ** 2, axis=None)))
        standardised = values.copy(data=((y - usual) / unit).reshape(values.shape))
        anomaly, sd = np.nan_to_num(_kriging(standardised, wanted))
        return _like(values, usual + unit * anomaly, unit * sd)
    for _ in range(LATITUDE_ROUNDS if name == "latitude mean" else 0):
        row = zonal_means(y - usual, sites.lat)
        usual = monthly_means(np.where(np.isnan(y), usual + row, y), sites)
        mean = usual + row
    return _like(values, mean, np.sqrt(monthly_means((y - mean) ** 2, sites)))


def plain_forecasts(values: xr.DataArray, n_training: int, lead: int) -> dict[str, Moments]:
    """The mean and sd of each month, from `lead` months before. They learn from the first months.

    climatology            the mean of that cell and calendar month
    damped persistence     adds its last standardised anomaly, times its autocorrelation to the lead
    linear inverse model   the same, but ten leading patterns move by least squares on last month's
    """
    y, sites, season = by_site(values), Sites.of(values), np.arange(len(values)) % 12
    usual = monthly_means(y[:n_training], sites)[season]
    unit = np.sqrt(monthly_means((y - usual)[:n_training] ** 2, sites))[season]
    # Clipped, because a cell that hardly varied, such as sea ice, can later be far out.
    anomalies = ((y - usual) / np.where(unit > 0, unit, np.nan)).clip(-LARGEST_SDS, LARGEST_SDS)
    known = np.nan_to_num(anomalies)
    shapes = np.linalg.svd(known[:n_training], full_matrices=False)[2][:INVERSE_PATTERNS]
    z = known @ shapes.T
    G = np.linalg.lstsq(z[: n_training - 1], z[1:n_training], rcond=1e-6)[0]
    moved = z @ np.linalg.matrix_power(G, lead) @ shapes

    def damped(series: np.ndarray) -> np.ndarray:
        past = series[:n_training]
        rho = _mean(past[1:] * past[:-1], 0) / np.maximum(_mean(past**2, 0), 1e-300)
        return np.nan_to_num(rho.clip(0, 1) ** lead * series)

    forecasts = {}
    for name, ahead in {
        "damped persistence": damped(anomalies),
        "linear inverse model": moved + damped(anomalies - z @ shapes),
        "climatology": 0 * known,
    }.items():
        mean = usual.copy()
        mean[lead:] += np.nan_to_num(unit[lead:] * ahead[:-lead])
        sd = np.sqrt(monthly_means((y - mean)[:n_training] ** 2, sites))[season]
        forecasts[name] = _like(values, mean, sd)
    return forecasts


def _mean(values: np.ndarray, axis: int | None) -> np.ndarray:
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # nothing observed
        return np.nanmean(values, axis, keepdims=True)


def _like(values: xr.DataArray, mean: np.ndarray, sd: np.ndarray) -> Moments:
    return values.copy(data=mean.reshape(values.shape)), values.copy(data=sd.reshape(values.shape))


def monthly_means(y: np.ndarray, sites: Sites) -> np.ndarray:
    """(T, N). A month without values takes the mean of its site, latitude or map."""
    means = np.concatenate([_mean(y[month::12], axis=0) for month in range(12)])
    means = np.where(np.isnan(means), _mean(means, axis=0), means)
    means = np.where(np.isnan(means), zonal_means(means, sites.lat, np.nan), means)
    means = np.where(np.isnan(means), _mean(means, axis=None), means)
    return means[np.arange(len(y)) % 12]


def _autoregression(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and sd of anomalies y (T, N), each site as an AR(1) series of its own."""
    variance = _mean(y**2, axis=0)
    variance = np.where(variance > 0, variance, _mean(y**2, axis=None))
    rho = np.nan_to_num(_mean(y[1:] * y[:-1], axis=0) / variance).clip(0, 0.98)
    before, after, weight_before, weight_after, left = bridge(~np.isnan(y), rho, len(y))
    known = np.nan_to_num(y)
    mean = weight_before * np.take_along_axis(known, before, axis=0)
    mean += weight_after * np.take_along_axis(known, after, axis=0)
    return mean, np.sqrt(left * variance)


def _neighbours(y: np.ndarray, sites: Sites, wanted: np.ndarray) -> np.ndarray:
    """(2, T, N) the mean and sd of anomalies y. Each regression takes the months that all share."""
    seen, known = ~np.isnan(y), np.nan_to_num(y)
    moments = np.array([0 * known, np.sqrt(monthly_means(y**2, sites))])
    for site in np.flatnonzero(wanted.any(axis=0) & (seen.sum(axis=0) >= SHARED_MONTHS)):
        distance = stretched_distance((sites.lon[[site]], sites.lat[[site]]), sites.points, 1)[0]
        near = np.setdiff1d(distance.argsort()[:NEIGHBOURHOOD], site)  # far off, chance would win
        own, theirs, both = known[:, site], known[:, near], seen[:, [site]] & seen[:, near]
        correlation = own @ theirs / np.sqrt((own**2 @ both) * (seen[:, site] @ theirs**2) + 1e-300)
        order = np.argsort(-correlation)
        ranked = near[order][both.sum(axis=0)[order] >= SHARED_MONTHS]
        for month in np.flatnonzero(wanted[:, site]):
            chosen = ranked[seen[month, ranked]][:NEIGHBOURS]
            enough = np.logical_and.accumulate(seen[:, [site, *chosen]], axis=1)
            count = int((enough.sum(axis=0) >= SHARED_MONTHS).sum())
            X = np.column_stack([np.ones(len(y)), known[:, chosen[: count - 1]]])
            rows = enough[:, count - 1]
            slopes = np.linalg.lstsq(X[rows], own[rows])[0]
            spread = np.sqrt(((own - X @ slopes)[rows] ** 2).sum() / (rows.sum() - count))
            moments[:, month, site] = X[month] @ slopes, spread
    return moments


def _kriging(values: xr.DataArray, wanted: np.ndarray) -> np.ndarray:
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
