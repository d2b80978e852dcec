"""The climate model's weather: what is left of a field after its climatology and zonal layer.

    weather_t = s_t u_t,        u_t = rho u_{t-1} + N(0, R)

The scale s depends on the cell and the calendar month. R is the sum of two parts. One is the Matern
mixture of `stdm.toolkit.kernels`. The other, the learned part, is the sample covariance of the
record's innovations, tapered with distance, because between distant cells it is mostly chance.

T counts months, and N cells. Widths are for the globe, and shrink with the size of a small region.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg.blas import dtrmm

from stdm.data.regions import Points, zonal_means, zoom_factor
from stdm.models.gaussian import autocorrelation, autoregression, inverse
from stdm.toolkit import kernels
from stdm.toolkit.kernels import fit_kernels, kernel_covariance

# Widths in radians: of the kernel that smooths s over cells, and of the taper on R's learned part.
SCALE_WIDTH, TAPER_WIDTH = 0.12, 0.45
# The width in radians of the smoother s with which the zonal layer is fitted. Chance bumps in s
# make the weather look rougher than it is. Its zonal part is then underestimated, and so is the
# layer's persistence.
FIRST_SCALE_WIDTH = 0.3
SCALE_MONTHS = 0.8  # the width in months of the kernel that smooths s over the calendar
# The least s, in sds of the anomalies. Where nothing varies, as under sea ice, s would be 0.
MIN_SCALE = 0.02
CLIMATOLOGY_DF = 6  # about how many degrees of freedom a cell's shrunk climatology uses
# With n months of innovations, R's learned share is multiplied by n / (n + KERNEL_MONTHS).
KERNEL_MONTHS = 15
NUGGET = 1e-3  # the share by which R's diagonal is raised, to keep R well conditioned
# The weights of white noise and of each Matern kernel before any are fitted. They sum to 1.
DEFAULT_WEIGHTS = np.array(kernels.INITIAL_WEIGHTS) / sum(kernels.INITIAL_WEIGHTS)


@dataclass(frozen=True, eq=False)
class Weather:
    """The parameters of one field's weather.

    The (N, N) matrices are cached. `dataclasses.replace` gives a copy that does not hold them.
    """

    cells: Points
    scale: np.ndarray  # (12, N) s by calendar month, starting with the record's first month
    rho: float
    kernel_weights: np.ndarray  # the variances of white noise and then of each Matern kernel
    # The record's scaled innovations E (n, N), for n months. R's learned part is E'E, tapered.
    # These are not the EOFs that `forecasting/patterns.py` calls patterns.
    patterns: np.ndarray | None = None

    @cached_property
    def covariance(self) -> np.ndarray:
        """R (N, N), the covariance of the innovations of u."""
        R = kernel_covariance(self.kernel_weights, self.cells)
        if self.patterns is not None:
            width = TAPER_WIDTH / zoom_factor(self.cells)
            taper = kernels.gaussian_kernel(self.cells, self.cells, width)
            R += self.patterns.T @ self.patterns * taper
        np.fill_diagonal(R, (1 + NUGGET) * R.diagonal())
        return R

    @cached_property
    def precision(self) -> np.ndarray:
        """The inverse (N, N) of R."""
        return inverse(self.covariance)

    @cached_property
    def root(self) -> np.ndarray:
        """The lower Cholesky factor (N, N) of R."""
        return np.linalg.cholesky(self.covariance)

    @property
    def variance(self) -> np.ndarray:
        """The stationary variance (N,) of u."""
        return self.covariance.diagonal() / (1 - self.rho**2)

    def scales(self, n_months: int) -> np.ndarray:
        """Return s (n_months, N) for each month from the start of the record."""
        return self.scale[np.arange(n_months) % 12]

    def shocks(self, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        """Return independent draws (*shape, N) from N(0, R)."""
        white = rng.standard_normal((int(np.prod(shape)), len(self.root)))
        return dtrmm(1.0, self.root.T, white.T, trans_a=True).T.reshape(*shape, -1)

    def draw(self, n_months: int, rng: np.random.Generator) -> np.ndarray:
        """Simulate the weather s u (n_months, N), from its stationary distribution."""
        return self.scales(n_months) * autoregression(self.shocks((n_months,), rng), self.rho)


def pooled_scale(squares: np.ndarray, cells: Points, width: float) -> np.ndarray:
    """Return the root mean (12, N) of `squares` (T, N) over nearby cells and calendar months.

    The mean has Gaussian weights, of `width` radians in space, and skips NaN.
    """
    # (12, T) from each calendar month to each month of the record, the short way round the year.
    months_apart = (np.arange(12)[:, None] - np.arange(len(squares)) + 6) % 12 - 6
    time_weights = np.exp(-0.5 * (months_apart / SCALE_MONTHS) ** 2)
    space_weights = kernels.gaussian_kernel(cells, cells, width / zoom_factor(cells))
    total = time_weights @ np.nan_to_num(squares) @ space_weights
    count = time_weights @ ~np.isnan(squares) @ space_weights
    return np.maximum(np.sqrt(total / count), MIN_SCALE)


def local_variance(u: np.ndarray, weather: Weather) -> np.ndarray:
    """Return the variance (T, N) of u near each cell and month, relative to its average variance.

    u (T, N) has NaN in its gaps.
    """
    squares = u**2 / weather.variance
    squares /= max(np.nanmean(squares), 1e-300)
    zoom = zoom_factor(weather.cells)
    return kernels.disturbance(squares, weather.cells, weather.cells, zoom) ** 2


def first_guess(anomalies: np.ndarray, cells: Points, rings: np.ndarray, memory: bool) -> Weather:
    """Estimate s, rho and the kernels' weights from `anomalies` (T, N), before any layer is fitted.

    It uses only the eddies, the departures from the zonal mean, which no zonal signal can disturb.
    `rings` (N,) labels the cells of each latitude. If `memory` is False, rho is 0.
    """
    eddies = anomalies - zonal_means(anomalies, rings)
    in_ring, season = np.equal.outer(rings, np.unique(rings)), np.arange(len(eddies)) % 12

    def scale_given(weights: np.ndarray) -> np.ndarray:
        """Estimate s, allowing for the share of the weather's variance that is in its zonal mean.

        The kernels' `weights` imply that share, which is largest near a pole.
        """
        # With variance 1, Var(cell - zonal mean) = 1 - 2 Cov(cell, zonal mean) + Var(zonal mean).
        ring_covariance = zonal_means(kernel_covariance(weights, cells), rings).diagonal()
        eddy_share = 1 - 2 * ring_covariance + zonal_means(ring_covariance[None], rings)[0]
        return pooled_scale(eddies**2 / np.maximum(eddy_share, 0.02), cells, FIRST_SCALE_WIDTH)

    weights = DEFAULT_WEIGHTS
    for _ in range(2):  # s and the weights each depend on the other
        scale = scale_given(weights)
        u, mean_scale = eddies / scale[season], scale.mean(axis=0)
        # The zonal means were removed, so the fit must ignore the patterns that they make in u.
        weights = fit_kernels(u, cells, in_ring * (mean_scale.mean() / mean_scale)[:, None])
    rho = autocorrelation(u) if memory else 0.0
    return Weather(cells, scale_given(weights), rho, weights * (1 - rho**2))


def relearn(weather: Weather, values: np.ndarray, observed: np.ndarray, share: float) -> Weather:
    """Re-estimate s, with less smoothing, and a `share` of R from the weather's `values` (T, N).

    The gaps in `values` have been filled. `observed` (T, N) is False there.
    """
    squares = np.where(observed, values**2, np.nan) * len(values) / (len(values) - CLIMATOLOGY_DF)
    weather = replace(weather, scale=pooled_scale(squares, weather.cells, SCALE_WIDTH))
    return with_patterns(weather, values / weather.scales(len(values)), observed, share)


def with_patterns(weather: Weather, u: np.ndarray, observed: np.ndarray, share: float) -> Weather:
    """Return the weather with a `share` of R learned from u (T, N), whose gaps have been filled.

    The kernels are rescaled to make up the rest, so that u has a variance of 1 on average.
    """
    patterns = learned_patterns(u, np.asarray(observed.any(axis=1)), weather.rho, share)
    kernel_variance = 1 - weather.rho**2 - (patterns**2).sum(axis=0).mean()
    weights = weather.kernel_weights * kernel_variance / weather.kernel_weights.sum()
    return replace(weather, kernel_weights=weights, patterns=patterns)


def learned_patterns(u: np.ndarray, has_data: np.ndarray, rho: float, share: float) -> np.ndarray:
    """Return the innovations E (n, N) of u (T, N), scaled so that E'E is their `share` of R.

    Only the months where `has_data` (T,) is True count. A short record gets a smaller share.
    """
    last_month = np.where(has_data[:-1, None], u[:-1], 0)
    innovations = (u[1:] - rho * last_month)[has_data[1:]]
    # After a month without data nothing was subtracted, so scale u to an innovation's variance.
    innovations[~has_data[:-1][has_data[1:]]] *= np.sqrt(1 - rho**2)
    share *= len(innovations) / (len(innovations) + KERNEL_MONTHS)
    total = max((innovations**2).mean(axis=1).sum(), 1e-300)
    return innovations * np.sqrt(share * (1 - rho**2) / total)
