"""The climate model's weather: s(cell, calendar month) u_t, where u_t = rho u_{t-1} + N(0, R).

R is a blend. One part is the Matern mixture of `kernels.py`. The other is the covariance of the
record's own innovations, faded out with distance, because far apart it is mostly chance.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg.blas import dtrmm

from stdm.data.distances import zoom_factor
from stdm.data.regions import Points, zonal_means
from stdm.models.gaussian import autocorrelation, autoregression, inverse
from stdm.toolkit import kernels
from stdm.toolkit.kernels import fit_kernels, kernel_covariance

# Widths in radians, on the globe: over which s is pooled, and over which R's learned part fades.
SCALE_WIDTH, TAPER_WIDTH = 0.12, 0.45
# The zonal layer is fitted with a smoother s. Chance bumps in s make the weather look rougher than
# it is. Its zonal part is then underrated, and the layer's persistence with it.
FIRST_SCALE_WIDTH = 0.3
SCALE_MONTHS = 0.8
# In units of the field's anomalies. Where nothing varies, as under sea ice, s would be 0.
MIN_SCALE = 0.02
SPENT_MONTHS = 6  # about what a shrunk climatology costs in degrees of freedom
KERNEL_MONTHS = 15  # a short record learns less of R: with this many months, half its share
NUGGET = 1e-3


@dataclass(frozen=True, eq=False)
class Weather:
    cells: Points
    scale: np.ndarray  # (12, N) s, from the record's first month
    rho: float
    kernel_weights: np.ndarray  # white noise, then the kernels
    patterns: np.ndarray | None = None  # (n, N) innovations, whose product is R's learned part

    @cached_property
    def covariance(self) -> np.ndarray:
        """R (N, N)."""
        R = kernel_covariance(self.kernel_weights, self.cells)
        if self.patterns is not None:
            taper = kernels.gaussian_kernel(
                self.cells, self.cells, TAPER_WIDTH / zoom_factor(self.cells)
            )
            R += self.patterns.T @ self.patterns * taper
        np.fill_diagonal(R, (1 + NUGGET) * R.diagonal())
        return R

    @cached_property
    def precision(self) -> np.ndarray:
        return inverse(self.covariance)

    @property
    def variance(self) -> np.ndarray:
        """(N,) of u itself."""
        return self.covariance.diagonal() / (1 - self.rho**2)

    def scales(self, n_months: int) -> np.ndarray:
        """(n_months, N) s."""
        return self.scale[np.arange(n_months) % 12]

    @cached_property
    def root(self) -> np.ndarray:
        return np.linalg.cholesky(self.covariance)

    def shocks(self, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        """(*shape, N) independent draws from N(0, R)."""
        white = rng.standard_normal((math.prod(shape), len(self.root)))
        return dtrmm(1.0, self.root.T, white.T, trans_a=True).T.reshape(*shape, -1)

    def draw(self, n_months: int, rng: np.random.Generator) -> np.ndarray:
        """(n_months, N) fresh weather, s u."""
        return self.scales(n_months) * autoregression(self.shocks((n_months,), rng), self.rho)


def pooled_scale(squares: np.ndarray, cells: Points, width: float) -> np.ndarray:
    """(12, N) the root of the mean of `squares` (T, N) over nearby cells and calendar months."""
    apart = (np.arange(12)[:, None] - np.arange(len(squares)) + 6) % 12 - 6
    in_time = np.exp(-0.5 * (apart / SCALE_MONTHS) ** 2)
    in_space = kernels.gaussian_kernel(cells, cells, width / zoom_factor(cells))
    total = in_time @ np.nan_to_num(squares) @ in_space
    count = in_time @ ~np.isnan(squares) @ in_space
    return np.maximum(np.sqrt(total / count), MIN_SCALE)


def local_variance(u: np.ndarray, weather: Weather) -> np.ndarray:
    """(T, N) how disturbed the weather u, with NaN in its gaps, is near each place and month."""
    squares = u**2 / weather.variance
    squares /= max(np.nanmean(squares), 1e-300)
    return (
        kernels.disturbance(squares, weather.cells, weather.cells, zoom_factor(weather.cells)) ** 2
    )


def first_guess(
    anomalies: np.ndarray, cells: Points, ring: np.ndarray, has_memory: bool
) -> Weather:
    """From the departures from the zonal mean, which no zonal signal can disturb."""
    eddies = anomalies - zonal_means(anomalies, ring)
    rows, season = np.equal.outer(ring, np.unique(ring)), np.arange(len(eddies)) % 12

    def scale_given(weights: np.ndarray) -> np.ndarray:
        """The weather has a zonal mean too, most of all near a pole. The kernels say how much."""
        with_row = zonal_means(kernel_covariance(weights, cells), ring).diagonal()
        eddy_share = 1 - 2 * with_row + zonal_means(with_row[None], ring)[0]
        return pooled_scale(eddies**2 / np.maximum(eddy_share, 0.02), cells, FIRST_SCALE_WIDTH)

    weights = np.array(kernels.INITIAL_WEIGHTS) / sum(kernels.INITIAL_WEIGHTS)
    for _ in range(2):
        scale = scale_given(weights)
        u, typical = eddies / scale[season], scale.mean(axis=0)
        weights = fit_kernels(u, cells, free=rows * (typical.mean() / typical)[:, None])
    rho = autocorrelation(u) if has_memory else 0.0
    return Weather(cells, scale_given(weights), rho, weights * (1 - rho**2))


def relearn(weather: Weather, values: np.ndarray, seen: np.ndarray, share: float) -> Weather:
    """A finer s, and a `share` of R, from the weather `values` (T, N) with their gaps filled."""
    squares = np.where(seen, values**2, np.nan) * len(values) / (len(values) - SPENT_MONTHS)
    weather = replace(weather, scale=pooled_scale(squares, weather.cells, SCALE_WIDTH))
    return with_patterns(weather, values / weather.scales(len(values)), seen, share)


def with_patterns(weather: Weather, u: np.ndarray, seen: np.ndarray, share: float) -> Weather:
    """With a `share` of R learned from u (T, N), whose gaps are filled."""
    patterns = learned_patterns(u, np.asarray(seen.any(axis=1)), weather.rho, share)
    left = 1 - weather.rho**2 - (patterns**2).sum(axis=0).mean()  # of R's mean variance
    weights = weather.kernel_weights * left / weather.kernel_weights.sum()
    return replace(weather, kernel_weights=weights, patterns=patterns)


def learned_patterns(u: np.ndarray, usable: np.ndarray, rho: float, share: float) -> np.ndarray:
    """The innovations of u (T, N) in the `usable` months, scaled to make up their share of R."""
    last_month = np.where(usable[:-1, None], u[:-1], 0)
    innovations = (u[1:] - rho * last_month)[usable[1:]]
    innovations[~usable[:-1][usable[1:]]] *= np.sqrt(1 - rho**2)  # those were not differenced
    share *= len(innovations) / (len(innovations) + KERNEL_MONTHS)
    total = max((innovations**2).mean(axis=1).sum(), 1e-300)
    return innovations * np.sqrt(share * (1 - rho**2) / total)
