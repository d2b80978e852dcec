"""Bounds that a field cannot cross, such as zero rain."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.polynomial.hermite_e import hermegauss

from stdm.data.layout import require_field
from stdm.data.sites import by_site
from stdm.errors import InputError, as_typed, finite_number, listed, pair
from stdm.models.summaries import normal_interval

NEAR_SDS = 4  # a field comes near zero if some value lies within so many sds of its anomalies
# Where more of the values than this lie within one sd of the floor, as rain's do, their square
# roots are nearer to normal. Elsewhere roots do harm: a veil adds the same amount to every cell.
LOW_SHARE = 0.25
ROUNDING = 1e-4  # packing leaves values beyond a bound by up to this share of the field's range
QUADRATURE_POINTS = 60


class Gaps(NamedTuple):
    """One field's fill as a normal distribution, at the values that were missing."""

    where: np.ndarray  # (T, N)
    mean: np.ndarray  # (values,)
    sd: np.ndarray
    members: np.ndarray  # (values, members)
    gain: float


class Limits(NamedTuple):
    """A field is filled as a normal variable, and what lies beyond a bound is put on it."""

    floor: float = -np.inf
    ceiling: float = np.inf
    as_roots: bool = False  # that variable is the square root of the height above the floor

    def to_normal(self, values: Any) -> Any:
        return np.sqrt(np.maximum(values - self.floor, 0)) if self.as_roots else values

    def from_normal(self, values: np.ndarray) -> np.ndarray:
        if self.as_roots:
            values = self.floor + np.maximum(values, 0) ** 2
        return values.clip(self.floor, self.ceiling)

    def described(self, mean: np.ndarray, sd: np.ndarray, probability: float) -> np.ndarray:
        """The field's mean, sd, lower and upper, from the normal variable's mean and sd."""
        lower, upper = map(self.from_normal, normal_interval(mean, sd, probability))
        if self != Limits():
            mean, sd = self._moments(mean, sd)
        # With nearly all of the chance on a bound, the interval would leave out the mean.
        return np.array([mean, sd, np.minimum(lower, mean), np.maximum(upper, mean)])

    def _moments(self, mean: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        centre, first, second = self.from_normal(mean), np.zeros_like(sd), np.zeros_like(sd)
        for score, weight in zip(*hermegauss(QUADRATURE_POINTS), strict=True):
            change = self.from_normal(mean + score * sd) - centre
            first += weight / np.sqrt(2 * np.pi) * change
            second += weight / np.sqrt(2 * np.pi) * change**2
        variance = (second - first**2).clip(min=0)
        return (centre + first).clip(self.floor, self.ceiling), np.sqrt(variance)


def limits_of(fields: xr.Dataset, bounds: Any) -> list[Limits]:
    """For each field, from `fill`'s argument."""
    near_zero = [name for name in fields if _stops_at_zero(by_site(fields[name]))]
    if bounds is None:
        bounds = dict.fromkeys(near_zero, (0, None))
        for name in bounds:
            warnings.warn(
                f"{name!r} is never negative and comes near zero, so its fills stop at zero. "
                "If it can be negative, set "
                f"{as_typed('bounds={} (or --no-bounds)', '--no-bounds')}.",
                stacklevel=3,
            )
    if not isinstance(bounds, Mapping):
        raise InputError(
            f"bounds must be a dict such as {{'rain': (0, None)}}, or {{}}, not {bounds!r}."
        )
    if bounds and (unbounded := [name for name in near_zero if name not in bounds]):
        warnings.warn(
            f"Only the fields that you named are bounded, so fills of {listed(unbounded)} may go "
            "below zero. Name those too, if they cannot.",
            stacklevel=3,
        )
    given = {name: _checked(require_field(fields, name), ends) for name, ends in bounds.items()}
    return [given.get(name, Limits()) for name in fields]


def _checked(field: xr.DataArray, ends: Any) -> Limits:
    about, y = f"The bounds of {field.name!r}", by_site(field)
    floor, ceiling = (
        none if end is None or end == none else finite_number(f"{about} each", end)
        for end, none in zip(pair(about, ends), (-np.inf, np.inf), strict=True)
    )
    if floor >= ceiling:
        raise InputError(f"{about} must run from low to high, unlike {ends!r}.")
    lowest, highest = np.fmin.reduce(y, None), np.fmax.reduce(y, None)
    if max(floor - lowest, highest - ceiling) > ROUNDING * (highest - lowest):
        raise InputError(
            f"{about} are {tuple(ends)!r}, but it has values from {lowest:g} to {highest:g}. Give "
            "bounds in the field's units, or set the wrong values to NaN."
        )
    is_low = y[~np.isnan(y)] < floor + _anomaly_sd(y)
    return Limits(floor, ceiling, as_roots=bool(is_low.mean() > LOW_SHARE))


def _stops_at_zero(y: np.ndarray) -> bool:
    lowest, highest = np.fmin.reduce(y, None), np.fmax.reduce(y, None)
    return bool(-ROUNDING * (highest - lowest) <= lowest < NEAR_SDS * _anomaly_sd(y))


def _anomaly_sd(y: np.ndarray) -> float:
    """Roughly, from the changes in y (T, N) over a year."""
    changes = y[12:] - y[:-12]
    return np.sqrt(np.nansum(changes**2) / max(2 * np.isfinite(changes).sum(), 1))
