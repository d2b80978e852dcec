"""The paper's regression of each field on last month's fields, by least squares at every site.

In shapes, T counts the months, M the fields and N the sites. The mean over the whole area counts
as one more site, the last, so arrays over sites have N + 1 entries. Time is their second axis, as
NumPy solves a batch of regressions along the first.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import signal

from stdm.data.regions import gaussian_kernel, zoom_factor
from stdm.data.seasons import departures
from stdm.data.sites import SiteData

WIDTHS = np.array([0.16, 0.4])  # of the two Gaussian smoothers, in radians; a region's are narrower
SCALES = ("area mean", "large", "medium", "local")  # what lies between one smoother and the next
# The share of the narrow smooth that the test of a link subtracts from every field. That makes
# neighbouring sites less alike, so that pooling them gains more.
SHARPENING = 0.6
DECAY = 0.8  # in the average of a field's past, each month weighs this share of the next one
SPARE_MONTHS = 12  # a site's regression needs this many more months than it has coefficients


class Estimates(NamedTuple):
    """Least-squares coefficients, which are NaN where a site has too few values."""

    pooled: np.ndarray  # (M, M) over (target, source), for all the sites together
    by_site: np.ndarray  # (M, M, N + 1)
    variance: np.ndarray  # (M, M, N + 1) of `by_site`, if the errors were independent


class SiteRegression:
    """Fields less their seasonal cycle and trend, and the regressions that are fitted to them."""

    def __init__(self, data: SiteData) -> None:
        points, values = data.sites.points, departures(data.y, data.months).transpose(2, 0, 1)
        observed = ~np.isnan(values)
        observed &= np.ptp(np.nan_to_num(values), axis=1, keepdims=True) > 0
        self.widths, self.area = WIDTHS / zoom_factor(points), data.sites.area
        self.kernels = [gaussian_kernel(points, points, w, 1) * self.area for w in self.widths]
        # The narrow smooth, the wide smooth and the area mean of the observed values.
        smooths = [_smooth(weights, values, observed) for weights in (*self.kernels, self.area)]
        self.smooths = [np.concatenate([smooth, smooths[-1][:1]]) for smooth in smooths]
        self.observed = np.concatenate([observed, observed.any(axis=0, keepdims=True)])
        # (N + 1, T, M), with each gap filled from its neighbours for use as a regressor.
        self.y = np.concatenate([np.where(observed, values, smooths[0]), smooths[-1][:1]])
        self.is_present = np.any(self.observed, axis=1, keepdims=True)
        # (N + 1, T - 1, M): whether a field is observed in a month and in the next.
        self.has_pair = self.observed[:, :-1] & self.observed[:, 1:]

    def estimates(self, y: np.ndarray, months: np.ndarray) -> Estimates:
        """Regress each field of `y` (N + 1, T, M) on a constant and on last month's fields.

        `months` holds the positions of the earlier month of each pair that is to be used.
        """
        previous, by_target = y[:, months] * self.is_present, []
        for target, used in enumerate(np.moveaxis(self.has_pair[:, months], 2, 0)):
            columns = np.dstack([previous, y[:, months + 1, target], used])
            by_target.append((columns * used[..., None]).mT @ columns)
        # Sums of products of the sources, the target and a constant: (target, N + 1, M + 2, M + 2).
        raw = np.array(by_target)
        count, totals = raw[..., -1:, -1:], raw[..., :-1, -1:]
        centred = raw[..., :-1, :-1] - totals * totals.mT / count.clip(1)
        XX, Xz, zz = centred[..., :-1, :-1], centred[..., :-1, -1:], centred[..., -1:, -1:]
        sums = [np.tensordot(products[:, :-1], self.area, (1, 0)) for products in (XX, Xz)]
        pooled = (_inverse(sums[0]) @ sums[1])[..., 0]

        inverse, df = _inverse(XX), count - y.shape[2] - 1
        slopes = inverse @ Xz
        error_variance = (zz - Xz.mT @ slopes) / df.clip(1)
        variance = error_variance[..., 0] * np.diagonal(inverse, axis1=2, axis2=3)
        is_known = (df[..., 0] >= SPARE_MONTHS) & self.is_present[:, 0] & (variance > 0)
        by_site = [np.where(is_known, values, np.nan).mT for values in (slopes[..., 0], variance)]
        return Estimates(np.where(is_known[:, :-1].any(axis=1), pooled, np.nan), *by_site)

    @cached_property
    def bands(self) -> list[np.ndarray]:
        """The fields split into the SCALES. The parts are (N + 1, T, M), and add up to `y`."""
        return list(np.diff([*self.smooths[::-1], self.y], axis=0, prepend=0))

    def link_scores(
        self, target: int, source: int, orders: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each site's t statistic for one link, with the source's months in each of P `orders`.

        `orders` is (P, T), and its first row is the true order. Returns the statistics and their
        slopes, both (P, N + 1). A slope is what a coefficient of 1 would add to the statistic.
        Both are 0 at a site that cannot be tested.
        """
        y = self.y - SHARPENING * self.smooths[0]
        scores = np.zeros((2, len(y), len(orders)))
        # Taking a few sites at a time keeps the reordered copies of the source small.
        for sites in np.array_split(np.arange(len(y)), 1 + len(y) * orders.size // 2**21):
            controls, used = self._controls(y, source, sites), self.has_pair[sites, :, target, None]
            df = used.sum(axis=1) - controls.shape[2] - 1
            used = used & (df[:, None] >= SPARE_MONTHS) & self.is_present[sites, :, source, None]
            basis, singular, _ = np.linalg.svd(controls * used, full_matrices=False)
            basis *= (singular > 1e-6 * singular[:, :1])[:, None]
            # The target and the true source, less what the controls explain.
            pair = np.stack([y[sites, 1:, target], y[sites, :-1, source]], axis=2) * used
            pair -= basis @ (basis.mT @ pair)
            error_variance = (pair[..., :1] ** 2).sum(axis=1) / df.clip(1)

            sources = y[sites, :, source].take(orders[:, :-1], axis=1)  # (sites, P, T - 1)
            explained = ((sources @ basis) ** 2).sum(axis=2)
            squares = (sources**2 @ used)[..., 0] * (1 - 1e-9) - explained
            variance = np.where(squares * error_variance > 0, squares * error_variance, np.inf)
            scores[:, sites] = np.moveaxis(sources @ pair, 2, 0) / np.sqrt(variance)
        return scores[0].T, scores[1].T

    def _controls(self, y: np.ndarray, source: int, sites: np.ndarray) -> np.ndarray:
        """The regressors (sites, T - 1, controls) that stand beside the source, of unit length.

        Besides the last month of every other field, they hold its smooths and its earlier months.
        Otherwise the source could seem to help by standing in for one of those.
        """
        others = np.delete(y[sites], source, axis=2)
        smooths = [np.delete(smooth[sites], source, axis=2) for smooth in self.smooths]
        earlier = signal.lfilter([0, 1], [1], others, axis=1)
        past_average = signal.lfilter([1], [1, -DECAY], others, axis=1)
        trend = np.tile(np.vander(np.linspace(-1, 1, y.shape[1]), 2), (len(sites), 1, 1))
        controls = np.dstack([trend, others, *smooths, earlier, past_average])[:, :-1]
        return controls / np.linalg.norm(controls, axis=1, keepdims=True).clip(1e-300)


def _smooth(weights: np.ndarray, values: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Average the observed `values` (N, T, M) with `weights` (N, N) or (N,). With none, it is 0."""
    sums = np.tensordot(weights, np.where(observed, values, 0), 1)
    totals = np.tensordot(weights, observed.astype(float), 1)
    return np.broadcast_to(sums / totals.clip(1e-300), values.shape)


def _inverse(squares: np.ndarray) -> np.ndarray:
    """Invert sums of squares (..., M, M), with a trace of ridge for absent or repeated fields."""
    return np.linalg.inv(squares + np.eye(squares.shape[-1]) * (1e-9 * squares + 1e-100))
