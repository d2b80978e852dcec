"""Plain ways to fill and to forecast, which the models should beat."""

import numpy as np
import xarray as xr

from stdm.data.distances import stretched_distance
from stdm.data.regions import zonal_means
from stdm.data.sites import Sites, by_site
from stdm.errors import one_of
from stdm.studies.baselines import (
    Moments,
    interpolate_ar1,
    krige_each_month,
    labelled_like,
    observed_mean,
)

PLAIN_FILLS = ("climatology", "AR(1)", "latitude mean", "kriging")
FILLS_BY_LAYOUT: dict[tuple[str, ...], tuple[str, ...]] = {
    ("lat", "lon"): PLAIN_FILLS,
    ("station",): ("climatology", "AR(1)", "neighbours", "kriging"),
    ("lat",): ("climatology", "AR(1)", "kriging"),
}
NEIGHBOURS, NEIGHBOURHOOD, SHARED_MONTHS = 5, 100, 36
LATITUDE_ROUNDS, LARGEST_SDS, INVERSE_PATTERNS = 10, 6, 10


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
        anomaly, sd = interpolate_ar1(y - usual)
        return labelled_like(values, usual + anomaly, sd)
    if name == "neighbours":
        anomaly, sd = _neighbours(y - usual, sites, wanted)
        return labelled_like(values, usual + anomaly, sd)
    if name == "kriging":
        unit = np.sqrt(observed_mean((y - usual) ** 2, axis=0))
        unit = np.where(unit > 0, unit, np.sqrt(observed_mean((y - usual) ** 2, axis=None)))
        standardised = values.copy(data=((y - usual) / unit).reshape(values.shape))
        anomaly, sd = np.nan_to_num(krige_each_month(standardised, wanted))
        return labelled_like(values, usual + unit * anomaly, unit * sd)
    for _ in range(LATITUDE_ROUNDS if name == "latitude mean" else 0):
        row = zonal_means(y - usual, sites.lat)
        usual = monthly_means(np.where(np.isnan(y), usual + row, y), sites)
        mean = usual + row
    return labelled_like(values, mean, np.sqrt(monthly_means((y - mean) ** 2, sites)))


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
        rho = observed_mean(past[1:] * past[:-1], 0) / np.maximum(observed_mean(past**2, 0), 1e-300)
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
        forecasts[name] = labelled_like(values, mean, sd)
    return forecasts


def monthly_means(y: np.ndarray, sites: Sites) -> np.ndarray:
    """(T, N). A month without values takes the mean of its site, latitude or map."""
    means = np.concatenate([observed_mean(y[month::12], axis=0) for month in range(12)])
    means = np.where(np.isnan(means), observed_mean(means, axis=0), means)
    means = np.where(np.isnan(means), zonal_means(means, sites.lat, np.nan), means)
    means = np.where(np.isnan(means), observed_mean(means, axis=None), means)
    return means[np.arange(len(y)) % 12]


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
