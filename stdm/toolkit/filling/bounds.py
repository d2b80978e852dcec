"""Bounds that a field cannot cross, such as zero rain, and the fills that they apply to.

A bounded field is filled as a normal variable, which is either the field itself or the square root
of its height above the floor. Whatever that variable puts beyond a bound is moved onto the bound.
Shapes: T months and N sites.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.polynomial.hermite_e import hermegauss

from stdm.data.layout import require_field
from stdm.data.sites import SiteData, by_site
from stdm.errors import InputError, as_typed, finite_number, listed, pair, warn
from stdm.models.summaries import normal_interval

NEAR_SDS = 4  # a field comes near zero if its minimum is within so many sds of its anomalies
# If more than this share of the values lie within one sd of the floor, as rain's do, their square
# roots are nearer to normal. Otherwise roots do harm: an eruption's aerosol, for one, adds the same
# amount to every cell.
LOW_SHARE = 0.25
# Packing into integers in a file leaves values beyond a bound by up to this share of their range.
ROUNDING = 1e-4
QUADRATURE_POINTS = 60  # for the mean and sd of a bounded variable


@dataclass
class FieldFill:
    """The normal predictive distribution of one field's missing values, before any bounds."""

    gaps: np.ndarray  # (T, N) True at the values that are filled
    mean: np.ndarray  # (values,)
    sd: np.ndarray  # (values,)
    members: np.ndarray  # (values, members) joint draws
    gain: float  # the share of the root mean squared error that other fields removed, or NaN


class Bounds(NamedTuple):
    """One field's bounds, with the transformations to and from the normal variable."""

    floor: float = -np.inf
    ceiling: float = np.inf
    as_roots: bool = False  # whether the normal variable is the root of the height above the floor

    def to_normal(self, values: Any) -> Any:
        return np.sqrt(np.maximum(values - self.floor, 0)) if self.as_roots else values

    def from_normal(self, values: np.ndarray) -> np.ndarray:
        if self.as_roots:
            values = self.floor + np.maximum(values, 0) ** 2
        return values.clip(self.floor, self.ceiling)

    def summaries(self, normal: FieldFill, probability: float) -> np.ndarray:
        """The bounded field's mean, sd, lower and upper (4, values), from the `normal` fill."""
        mean, sd = normal.mean, normal.sd
        lower, upper = map(self.from_normal, normal_interval(mean, sd, probability))
        if self != Bounds():
            mean, sd = self._moments(mean, sd)
        # With nearly all of the probability on a bound, the interval would leave out the mean.
        return np.array([mean, sd, np.minimum(lower, mean), np.maximum(upper, mean)])

    def _moments(self, mean: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and sd of `from_normal` of N(mean, sd^2), by Gauss-Hermite quadrature."""
        median = self.from_normal(mean)
        first_moment, second_moment = np.zeros((2, len(sd)))  # about the median
        for z, weight in zip(*hermegauss(QUADRATURE_POINTS), strict=True):
            deviation = self.from_normal(mean + z * sd) - median
            first_moment += weight / np.sqrt(2 * np.pi) * deviation
            second_moment += weight / np.sqrt(2 * np.pi) * deviation**2
        variance = (second_moment - first_moment**2).clip(min=0)
        return (median + first_moment).clip(self.floor, self.ceiling), np.sqrt(variance)


def bounds_of(fields: xr.Dataset, bounds: Any) -> dict[Any, Bounds]:
    """The `Bounds` of every field, by name and in order, from `fill`'s argument `bounds`."""
    near_zero = [name for name in fields if _stops_at_zero(by_site(fields[name]))]
    if bounds is None:
        bounds = dict.fromkeys(near_zero, (0, None))
        for name in bounds:
            warn(
                f"{name!r} is never negative and comes near zero, so its fills stop at zero. If it "
                f"can be negative, set {as_typed('bounds={} (or --no-bounds)', '--no-bounds')}."
            )
    if not isinstance(bounds, Mapping):
        raise InputError(f"bounds must be a dict such as {{'rain': (0, None)}}, not {bounds!r}.")
    if bounds and (unbounded := [name for name in near_zero if name not in bounds]):
        warn(
            f"Only the fields that you named are bounded, so fills of {listed(unbounded)} may go "
            "below zero. Name those too, if they cannot."
        )
    named = {name: _checked(require_field(fields, name), ends) for name, ends in bounds.items()}
    return {name: named.get(name, Bounds()) for name in fields}


def keep_floors(forecasts: np.ndarray, data: SiteData) -> np.ndarray:
    """Stop the `forecasts` at zero, in place, for each field whose fills stop there by default.

    They are the mean, sd, lower and upper (4, months, fields, points). A model of the field itself
    already has the right mean, which the moments of a censored normal would overstate. So the mean
    and the interval are only clipped, and the sd stays.
    """
    for index, name in enumerate(data.fields):
        if _stops_at_zero(data.y[:, index]) and (forecasts[:, :, index] < 0).any():
            forecasts[:, :, index] = forecasts[:, :, index].clip(min=0)
            warn(
                f"{name!r} is never negative and comes near zero, so its forecasts stop at zero. "
                "If it can be negative, add a large constant to it, and fit again."
            )
    return forecasts


def _checked(field: xr.DataArray, ends: Any) -> Bounds:
    """Check the user's (low, high) against the field, and decide whether to take square roots."""
    subject, y = f"The bounds of {field.name!r}", by_site(field)
    floor, ceiling = (
        infinity if end is None or end == infinity else finite_number(f"{subject} each", end)
        for end, infinity in zip(pair(subject, ends), (-np.inf, np.inf), strict=True)
    )
    if floor >= ceiling:
        raise InputError(f"{subject} must run from low to high, unlike {ends!r}.")
    lowest, highest = np.fmin.reduce(y, None), np.fmax.reduce(y, None)  # these skip NaN
    if max(floor - lowest, highest - ceiling) > ROUNDING * (highest - lowest):
        raise InputError(
            f"{subject} are {tuple(ends)!r}, but it has values from {lowest:g} to {highest:g}. "
            "Give bounds in the field's units, or set the wrong values to NaN."
        )
    is_low = y[~np.isnan(y)] < floor + _anomaly_sd(y)
    return Bounds(floor, ceiling, as_roots=bool(is_low.mean() > LOW_SHARE))


def _stops_at_zero(y: np.ndarray) -> bool:
    """Whether y (T, N) is never negative, but for rounding, and comes near zero."""
    lowest, highest = np.fmin.reduce(y, None), np.fmax.reduce(y, None)
    return bool(-ROUNDING * (highest - lowest) <= lowest < NEAR_SDS * _anomaly_sd(y))


def _anomaly_sd(y: np.ndarray) -> float:
    """A rough sd of the anomalies of y (T, N), from its changes over 12 months."""
    changes = y[12:] - y[:-12]  # with twice the anomalies' variance, if years are independent
    return np.sqrt(np.nansum(changes**2) / max(2 * np.isfinite(changes).sum(), 1))
