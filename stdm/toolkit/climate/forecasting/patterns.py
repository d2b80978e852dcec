"""A linear inverse model of the weather's leading patterns: z_t = z_{t-1} G + noise.

The patterns are the empirical orthogonal functions (EOFs) of each field's weather u. The row z_t
holds the amplitudes of every field's patterns, so one pattern can grow into another. The propagator
G is a ridge regression, shrunk towards each pattern decaying on its own.

The baseline forecast is damped persistence, rho^lead u. The model adds a correction to it, and each
pattern's correction is multiplied by a weight from 0 to 1, called its trust. The number of
patterns, the shrinkage and the trust are chosen by cross-validation on stretches of the record. The
forecast variance is measured on those stretches too, so it includes the error in G. It is somewhat
optimistic, since the same stretches chose the settings, and u and rho come from the whole record.

T counts months, N one field's cells, k one field's patterns, and n the patterns of all the fields.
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

COUNTS = (3, 6, 10, 15, 20)  # the numbers of patterns for each field that are tried
SHRINKAGES = (15, 60, 240)  # the ridge penalties that are tried, in months of data
ACROSS_FIELDS = 4  # multiplies the penalty on the entries of G that link two fields
# The folds of cross-validation, the leads in months at which it scores, and the longest lead at
# which the variance is measured. Longer leads reuse the variance factor of that one.
FOLDS, SCORED_LEADS, MAX_MEASURED_LEAD = 5, (1, 3, 6), 24
PRIOR_MONTHS = 24  # the variance factor is shrunk towards 1 with this weight, in months
MIN_Z_SCORE = 0.5  # standard errors by which a pattern must have helped, to get any trust
# A month whose amplitudes have a root mean square above this many sds, as after an eruption, gets
# no correction. G says nothing of months so far beyond those that it was fitted to.
MAX_SDS = 3


class Propagator(NamedTuple):
    """One fit of the linear inverse model."""

    eofs: list[np.ndarray]  # (k, N) for each field, with orthonormal rows
    sd: np.ndarray  # (n,) of the amplitudes
    G: np.ndarray  # (n, n)

    def maps(self, z: np.ndarray) -> list[np.ndarray]:
        """Turn amplitudes z (..., n) into a map (..., N) for each field."""
        by_field = np.split(z, np.cumsum([len(E) for E in self.eofs])[:-1], axis=-1)
        return [field_z @ E for field_z, E in zip(by_field, self.eofs, strict=True)]

    def correction(self, u: Sequence[np.ndarray], rho: Sequence[float], lead: int) -> np.ndarray:
        """Return G's forecast less damped persistence, as amplitudes (months, n).

        `u` holds each field's weather (months, N) at the starts, and `rho` its autocorrelation.
        """
        z = amplitudes(u, self.eofs)
        # Multiplying by the mask sets the amplitudes of extreme months to zero (see MAX_SDS).
        z *= ((z / self.sd) ** 2).mean(axis=1, keepdims=True) < MAX_SDS**2
        persistence = np.repeat(rho, [len(E) for E in self.eofs]) ** lead * z
        return z @ np.linalg.matrix_power(self.G, lead) - persistence


def amplitudes(u: Sequence[np.ndarray], eofs: list[np.ndarray]) -> np.ndarray:
    """Project each field's maps (months, N) onto its EOFs, and join the results as (months, n)."""
    return np.hstack([maps @ E.T for maps, E in zip(u, eofs, strict=True)])


def leading_eofs(u: np.ndarray, subsets: list[np.ndarray]) -> list[np.ndarray]:
    """Return the leading EOFs (k, N) of u (T, N) in each of several `subsets` (T,) of the months.

    The last subset has all the months, and stands in for any that has no more than half of them.
    """
    subsets = [mask if 2 * mask.sum() > subsets[-1].sum() else subsets[-1] for mask in subsets]
    # Each SVD is kept as (singular values, EOFs).
    svds = [linalg.svd(u[months], full_matrices=False)[1:] for months in subsets]
    # Every subset keeps as many EOFs: max(COUNTS), or the lowest numerical rank if that is less.
    count = min(max(COUNTS), *((values > 1e-6 * values[0]).sum() for values, _ in svds))
    return [eofs[:count].copy() for _, eofs in svds]


def fit_propagator(
    u: Sequence[np.ndarray],
    has_data: Sequence[np.ndarray],
    eofs: list[np.ndarray],
    training: np.ndarray,
    shrinkage: float,
) -> Propagator:
    """Fit G to the pairs of consecutive months in which `training` (T,) is True.

    For each field, `u` holds its weather (T, N), and `has_data` (T,) marks its months with data.
    """
    z, is_pair = amplitudes(u, eofs), training[:-1] & training[1:]
    before, after = z[:-1][is_pair], z[1:][is_pair]
    fields = zip(u, has_data, eofs, strict=True)
    variance = np.concatenate([((maps[rows] @ E.T) ** 2).mean(axis=0) for maps, rows, E in fields])
    # The prior mean of G has each pattern's lag-one autocorrelation on its diagonal. Adding one
    # month's variance to the denominator shrinks it slightly, and avoids 0 / 0 without data.
    G_prior = np.diag((before * after).sum(axis=0) / ((z[training] ** 2).sum(axis=0) + variance))
    field_of = np.repeat(np.arange(len(eofs)), [len(E) for E in eofs])

    G = np.empty(G_prior.shape)
    # One ridge regression for each field, whose patterns (columns of G) `in_field` (n,) marks.
    for in_field in np.equal.outer(np.arange(len(eofs)), field_of):
        penalty = np.diag(shrinkage * variance * np.where(in_field, 1, ACROSS_FIELDS))
        right_side = before.T @ after + penalty @ G_prior
        G[:, in_field] = np.linalg.solve(before.T @ before + penalty, right_side[:, in_field])
    return Propagator(eofs, np.sqrt(variance), stabilised(G))


class Patterns:
    """The cross-validated model of the weather in all the fields' `records` together.

    Its attributes are the `propagator`, the chosen `shrinkage`, and each pattern's `trust` (n,).
    `has_memory` is the user's `Model.climate(memory=...)`: whether the weather persists from month
    to month. If it is False, every trust is zero, so no correction is made.
    """

    @threadpool_limits.wrap(1, "blas")
    def __init__(self, records: Sequence[Reconstruction], has_memory: bool) -> None:
        self._records, self._u = records, [record.u for record in records]
        self._rho = [record.weather.rho for record in records]
        self._factors: dict[tuple[int, int], np.ndarray] = {}  # by field and lead
        has_data = [np.asarray(record.observed.any(axis=1)) for record in records]
        usable = np.logical_or.reduce(has_data)
        self._fold = np.cumsum(usable) * FOLDS // (usable.sum() + 1)  # (T,) each month's fold
        training_sets = [usable & (self._fold != fold) for fold in range(FOLDS)] + [usable]
        eofs = [  # by field, and then by training set
            leading_eofs(u, [months & field_months for months in training_sets])
            for u, field_months in zip(self._u, has_data, strict=True)
        ]

        def propagators(count: int, shrinkage: float) -> list[Propagator]:
            """Fit one propagator without each fold, and then one to the whole record."""
            return [
                fit_propagator(self._u, has_data, [E[i][:count] for E in eofs], months, shrinkage)
                for i, months in enumerate(training_sets)
            ]

        choices = list(product(COUNTS, SHRINKAGES))
        trusts, gains = zip(*(self._score(propagators(*pair)) for pair in choices), strict=True)
        best = np.argmax(gains)
        (count, self.shrinkage), self.trust = choices[best], has_memory * trusts[best]
        *self._fold_propagators, self.propagator = propagators(count, self.shrinkage)

    def corrections(self, u: Sequence[np.ndarray], lead: int) -> list[np.ndarray]:
        """Return what to add to damped persistence of each field's weather u (months, N)."""
        return self.propagator.maps(self.trust * self.propagator.correction(u, self._rho, lead))

    def variance_factor(self, field: int, lead: int) -> np.ndarray:
        """Return the cross-validated error variance (N,), over that of an AR(1) at this lead."""
        lead = min(lead, MAX_MEASURED_LEAD)
        if (field, lead) not in self._factors:
            variance = self._records[field].weather.variance * (1 - self._rho[field] ** (2 * lead))
            n_months = len(self._fold)
            # Both sums of squares start with PRIOR_MONTHS of errors of just the AR(1)'s size.
            actual, expected = PRIOR_MONTHS * np.array([variance, variance])
            for fold, propagator in enumerate(self._fold_propagators):
                _, correction, errors, scored = self._test_fold(propagator, fold, lead)
                maps = propagator.maps(self.trust * correction)
                residuals = errors[field] - scored[field] * maps[field]
                # The climatology has used a degree of freedom for each of its regressors.
                actual += (residuals**2).sum(axis=0) * n_months / (n_months - len(CYCLES))
                expected += variance * scored[field].sum(axis=0)
            self._factors[field, lead] = actual / expected
        return self._factors[field, lead]

    def _test_fold(self, propagator: Propagator, fold: int, lead: int) -> tuple:
        """Forecast `lead` months ahead within one fold.

        Returns the starting months, and the propagator's correction (starts, n). Then come two
        lists with a (starts, N) array for each field: the errors of damped persistence, and a mask
        of those that can be scored. The other errors are zero.
        """
        starts = np.flatnonzero((self._fold[:-lead] == fold) & (self._fold[lead:] == fold))
        errors, scored = [], []
        for record, u, rho in zip(self._records, self._u, self._rho, strict=True):
            start_has_data = record.observed[starts].any(axis=1, keepdims=True)
            scored.append(record.observed[starts + lead] & start_has_data)
            errors.append((u[starts + lead] - rho**lead * u[starts]) * scored[-1])
        correction = propagator.correction([u[starts] for u in self._u], self._rho, lead)
        return starts, correction, errors, scored

    def _score(self, propagators: list[Propagator]) -> tuple[np.ndarray, float]:
        """Return each pattern's trust (n,), and the gain in squared error for a cell of each field.

        The trust is the slope of persistence's errors on the corrections, less MIN_Z_SCORE standard
        errors, and clipped to [0, 1]. Sums are kept by year, to cluster those standard errors.

        With `total` for a pattern's sum of squared corrections, its gain is trust^2 total: the fall
        in squared error if the true slope were only the trust. That is conservative, as the fall
        in these folds is (2 trust slope - trust^2) total. Each field's gain is divided by its N.
        """
        products, squares = np.zeros((2, len(self._fold) // 12 + 1, len(propagators[0].G)))
        for (fold, propagator), lead in product(enumerate(propagators[:FOLDS]), SCORED_LEADS):
            starts, correction, errors, scored = self._test_fold(propagator, fold, lead)
            # An EOF's squares sum to 1, so this is the share of each pattern on scored cells.
            scored_share = amplitudes(scored, [E**2 for E in propagator.eofs])
            # Add each start's row to the row of its year.
            np.add.at(products, starts // 12, correction * amplitudes(errors, propagator.eofs))
            np.add.at(squares, starts // 12, correction**2 * scored_share)
        total = squares.sum(axis=0) + 1e-12
        slope = products.sum(axis=0) / total
        margin = MIN_Z_SCORE * np.linalg.norm(products - slope * squares, axis=0) / total
        trust = (slope - margin).clip(0, 1)
        # For each pattern, the number of cells in its field.
        n_cells = np.concatenate([[E.shape[1]] * len(E) for E in propagators[0].eofs])
        return trust, (trust**2 * total / n_cells).sum()
