"""The weather's leading patterns, carried forward by a propagator: z_t = z_{t-1} G + noise.

z holds the amplitudes of every field's patterns, so one can grow into another. G is a regression,
shrunk towards each pattern fading alone. What the patterns leave fades in place by rho.

The number of patterns, the shrinkage, and how far each pattern's forecast is trusted are all judged
on stretches of the record that were left out. So is the variance, which thus holds G's own error.
"""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import linalg
from threadpoolctl import threadpool_limits

from stdm.toolkit.climate.climatology import CYCLES
from stdm.toolkit.climate.filling.reconstruction import Reconstruction
from stdm.toolkit.climate.forecasting.future_covariates import stabilised

COUNTS = (3, 6, 10, 15, 20)  # for each field
SHRINKAGES = (15, 60, 240)  # in months of data
ACROSS_FIELDS = 4  # times as much
FOLDS, JUDGED_LEADS, LONGEST_TRIED = 5, (1, 3, 6), 24
PRIOR_MONTHS = 24  # that the variance of fading in place is worth
DOUBT = 0.5  # standard errors
MAX_SDS = 3  # G says nothing of a month far beyond any that it saw, such as an eruption


class Propagator(NamedTuple):
    shapes: list[np.ndarray]  # (k, N) for each field, orthonormal
    sd: np.ndarray  # of the amplitudes
    G: np.ndarray

    def maps(self, z: np.ndarray) -> list[np.ndarray]:
        parts = np.split(z, np.cumsum([len(shapes) for shapes in self.shapes])[:-1], axis=-1)
        return [part @ shapes for part, shapes in zip(parts, self.shapes, strict=True)]

    def news(self, u: Sequence[np.ndarray], rho: Sequence[float], lead: int) -> np.ndarray:
        """In amplitudes, what it adds to fading in place, from each field's weather (months, N)."""
        z = amplitudes(u, self.shapes)
        z *= ((z / self.sd) ** 2).mean(axis=1, keepdims=True) < MAX_SDS**2
        faded = np.repeat(rho, [len(own) for own in self.shapes]) ** lead * z
        return z @ np.linalg.matrix_power(self.G, lead) - faded


def amplitudes(u: Sequence[np.ndarray], shapes: list[np.ndarray]) -> np.ndarray:
    return np.hstack([values @ own.T for values, own in zip(u, shapes, strict=True)])


def leading_shapes(u: np.ndarray, stretches: list[np.ndarray]) -> list[np.ndarray]:
    """(k, N) the empirical orthogonal functions of u (T, N) in each of several sets of months.

    The last set has them all, and stands in for any that has too few.
    """
    enough = [own if 2 * own.sum() > stretches[-1].sum() else stretches[-1] for own in stretches]
    found = [linalg.svd(u[months], full_matrices=False)[1:] for months in enough]
    count = min(max(COUNTS), *((sizes > 1e-6 * sizes[0]).sum() for sizes, _ in found))
    return [shapes[:count].copy() for _, shapes in found]


def learn(
    u: Sequence[np.ndarray],
    has_data: Sequence[np.ndarray],
    shapes: list[np.ndarray],
    usable: np.ndarray,
    shrinkage: float,
) -> Propagator:
    """From the pairs of `usable` months (T,) that follow each other."""
    z, is_pair = amplitudes(u, shapes), usable[:-1] & usable[1:]
    before, after = z[:-1][is_pair], z[1:][is_pair]
    fields = zip(u, has_data, shapes, strict=True)
    variance = np.concatenate([((own[seen] @ E.T) ** 2).mean(axis=0) for own, seen, E in fields])
    alone = np.diag((before * after).sum(axis=0) / ((z[usable] ** 2).sum(axis=0) + variance))
    field_of = np.repeat(np.arange(len(shapes)), [len(own) for own in shapes])

    G = np.empty(alone.shape)
    for own in np.equal.outer(np.arange(len(shapes)), field_of):
        prior = np.diag(shrinkage * variance * np.where(own, 1, ACROSS_FIELDS))
        moments = before.T @ after + prior @ alone
        G[:, own] = np.linalg.solve(before.T @ before + prior, moments[:, own])
    return Propagator(shapes, np.sqrt(variance), stabilised(G))


class Patterns:
    """Of all the fields' `records` together."""

    @threadpool_limits.wrap(1, "blas")
    def __init__(self, records: Sequence[Reconstruction], has_memory: bool) -> None:
        self._u, self._seen = [own.u for own in records], [own.seen for own in records]
        self._rho = [own.weather.rho for own in records]
        self._variances = [own.weather.variance for own in records]
        self._factors: dict[tuple[int, int], np.ndarray] = {}
        has_data = [np.asarray(seen.any(axis=1)) for seen in self._seen]
        usable = np.logical_or.reduce(has_data)
        self._fold = np.cumsum(usable) * FOLDS // (usable.sum() + 1)
        stretches = [usable & (self._fold != fold) for fold in range(FOLDS)] + [usable]
        shapes = [
            leading_shapes(u, [months & own for months in stretches])
            for u, own in zip(self._u, has_data, strict=True)
        ]

        def propagators(count: int, shrinkage: float) -> list[Propagator]:
            """One without each fold, and then one from the whole record."""
            return [
                learn(self._u, has_data, [own[n][:count] for own in shapes], months, shrinkage)
                for n, months in enumerate(stretches)
            ]

        choices = list(product(COUNTS, SHRINKAGES))
        trusts, gains = zip(*(self._judged(propagators(*own)) for own in choices), strict=True)
        best = np.argmax(gains)
        (count, self.shrinkage), self.trust = choices[best], has_memory * trusts[best]
        *self._without_folds, self.propagator = propagators(count, self.shrinkage)

    def news(self, u: Sequence[np.ndarray], lead: int) -> list[np.ndarray]:
        """For each field, what to add to its weather u (months, N) as that fades."""
        return self.propagator.maps(self.trust * self.propagator.news(u, self._rho, lead))

    def variance_factor(self, field: int, lead: int) -> np.ndarray:
        """(N,) on the variance of fading in place."""
        if (key := (field, min(lead, LONGEST_TRIED))) not in self._factors:
            self._factors[key] = self._measured_factor(*key)
        return self._factors[key]

    def _measured_factor(self, field: int, lead: int) -> np.ndarray:
        fading = self._variances[field] * (1 - self._rho[field] ** (2 * lead))
        n_months = len(self._fold)  # of which the climatology has spent some
        found, promised = PRIOR_MONTHS * np.array([fading, fading])
        for fold, propagator in enumerate(self._without_folds):
            _, news, errors, seen = self._tried(propagator, fold, lead)
            left = errors[field] - seen[field] * propagator.maps(self.trust * news)[field]
            found += (left**2).sum(axis=0) * n_months / (n_months - len(CYCLES))
            promised += fading * seen[field].sum(axis=0)
        return found / promised

    def _tried(self, propagator: Propagator, fold: int, lead: int) -> tuple:
        """In one fold: the starts and their news; and each field's errors of fading, where seen."""
        starts = np.flatnonzero((self._fold[:-lead] == fold) & (self._fold[lead:] == fold))
        seen = [own[starts + lead] & own[starts].any(axis=1, keepdims=True) for own in self._seen]
        errors = [
            (u[starts + lead] - rho**lead * u[starts]) * where
            for u, rho, where in zip(self._u, self._rho, seen, strict=True)
        ]
        return starts, propagator.news([u[starts] for u in self._u], self._rho, lead), errors, seen

    def _judged(self, propagators: list[Propagator]) -> tuple[np.ndarray, float]:
        """Each pattern's trust, and what it then gains for a cell of each field.

        The trust is the slope of the errors on the news, less a part of its standard error.
        """
        fit, size = np.zeros((2, len(self._fold) // 12 + 1, len(propagators[0].G)))
        for (fold, propagator), lead in product(enumerate(propagators[:FOLDS]), JUDGED_LEADS):
            starts, news, errors, seen = self._tried(propagator, fold, lead)
            shares = amplitudes(seen, [own**2 for own in propagator.shapes])
            np.add.at(fit, starts // 12, news * amplitudes(errors, propagator.shapes))
            np.add.at(size, starts // 12, news**2 * shares)
        total = size.sum(axis=0) + 1e-12
        slope = fit.sum(axis=0) / total
        trust = (slope - DOUBT * np.linalg.norm(fit - slope * size, axis=0) / total).clip(0, 1)
        cells = np.concatenate([[own.shape[1]] * len(own) for own in propagators[0].shapes])
        return trust, (trust**2 * total / cells).sum()
