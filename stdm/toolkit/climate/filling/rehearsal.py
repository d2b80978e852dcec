"""A rehearsal: the user's own gaps, moved in time onto observed values, and filled again.

The covariance is learned from the record that it then fills, so it may promise too much or too
little. In a rehearsal the truth is known, and the climatology, the layer and the covariance are all
learned without it. Its errors say how wide the intervals must be.
"""

from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from stdm.models.priors import Priors
from stdm.toolkit.climate.background import Background, first_climatology, visible_basis
from stdm.toolkit.climate.climatology import design_matrix, rough_climatology
from stdm.toolkit.climate.filling.reconstruction import Reconstruction, reconstruct
from stdm.toolkit.climate.sampler.evidence import gather_evidence
from stdm.toolkit.climate.sampler.gibbs import ClimateSampler
from stdm.toolkit.climate.sampler.problem import build_zonal_problem
from stdm.toolkit.climate.settings import ClimateModel

# Of all observed values, and of any one cell's. With more hidden, the rehearsal would be much
# harder than the real thing.
HIDDEN_SHARE, CELL_SHARE = 0.18, 0.35
MAX_COPIES, ENOUGH_MONTHS, ENOUGH_VALUES = 30, 48, 1000
# The solve holds a month's gap squared. Their sum may grow by this share, or else by this much.
MAX_GROWTH, FREE_GROWTH = 0.25, 1e7
MIN_DRAWS, MAX_DRAWS = 8, 24


def further_gaps(seen: np.ndarray) -> np.ndarray:
    """(T, N) observed values to hide. Fields with the same gaps get the same further ones."""
    rng, further = np.random.default_rng(0), np.zeros_like(seen)
    shifts, years = rng.permutation(len(seen)), rng.permutation(np.arange(0, len(seen), 12))
    own = (~seen).sum(axis=1)
    sizes, spare = own.copy(), CELL_SHARE * seen.sum(axis=0)  # of each month's gap; of each cell
    largest = _solve_size(own, seen) + max(MAX_GROWTH * _solve_size(own, seen), FREE_GROWTH)
    for _ in range(MAX_COPIES):
        # Gaps that touch would be a larger kind of gap, so take the shift that touches least.
        busy = np.convolve(sizes, [1, 2, 1], "same")
        shift = shifts[np.argmin([np.roll(own, shift) @ busy for shift in shifts])]
        moved = np.roll(~seen, shift, axis=0) & seen & (sizes == own)[:, None]
        shifts = shifts[shifts != shift]
        for year in (slice(first, first + 12) for first in years):
            taken = moved[year] & (moved[year].sum(axis=0) <= spare)
            further[year] |= taken
            sizes[year] += taken.sum(axis=1)
            spare -= taken.sum(axis=0)
            is_enough = (sizes - own).sum() > HIDDEN_SHARE * (seen.size - own.sum())
            if is_enough or _solve_size(sizes, seen) > largest:
                return further
        if (sizes > own).sum() >= ENOUGH_MONTHS and (sizes - own).sum() >= ENOUGH_VALUES:
            break
    return further


def _solve_size(sizes: np.ndarray, seen: np.ndarray) -> int:
    """A month without any data costs the solve nothing."""
    return int((sizes[sizes < seen.shape[1]] ** 2).sum())


@threadpool_limits.wrap(1, "blas")
def rehearse(
    y: np.ndarray,
    background: Background,
    covariates: np.ndarray,
    model: ClimateModel,
    priors: Priors,
    draws: int,
) -> Reconstruction:
    """The whole method again, for one field y (T, N) with further gaps, and no more `draws`.

    Only the first guess of the weather is kept: a few numbers, and a smooth scale.
    """
    X, weather = (
        design_matrix(np.arange(-1, len(y)), len(y), model.trend),
        replace(background.weather),
    )
    anomalies = y - rough_climatology(y, X[1:], background.rings)
    climatology = first_climatology(y, anomalies, X[1:], weather, background.rings)
    phi = visible_basis(model, weather.cells)
    evidence = gather_evidence(y - X[1:] @ climatology.coefficients, phi, weather)
    sampler = ClimateSampler(build_zonal_problem([evidence], X, covariates, model, priors))

    rng, draws = np.random.default_rng(0), min(max(draws, MIN_DRAWS), MAX_DRAWS)
    state, layers = sampler.start(rng), []
    for _ in range(draws // 2 + draws):
        state = sampler.sweep(state, rng)
        layers.append(state.alpha[0].T + X @ state.parameters["beta"][0])
    kept, background = np.array(layers)[-draws:, 1:], background._replace(climatology=climatology)
    return reconstruct(y, background, X[1:], phi, kept.mean(axis=0), kept, model.learned_share)
