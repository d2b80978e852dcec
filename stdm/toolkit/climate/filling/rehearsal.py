"""A rehearsal: the user's own gaps, moved in time onto observed values, and filled again.

It is a holdout test. The weather's covariance is learned from the record that it then fills, so its
intervals may be too narrow or too wide. In a rehearsal the truth is known, and the climatology, the
layer and the covariance are learned without it, but for a first guess of the weather (see
`rehearse`). Its errors say how wide the intervals must be.

T counts months, and N cells.
"""

import numpy as np
from threadpoolctl import threadpool_limits

from stdm.data.covariates import scaling
from stdm.models.interface import Fitted
from stdm.toolkit.climate.background import Background, first_climatology, visible_basis
from stdm.toolkit.climate.climatology import design_matrix, rough_climatology
from stdm.toolkit.climate.filling.reconstruction import Reconstruction, reconstruct
from stdm.toolkit.climate.sampler.gibbs import ClimateSampler
from stdm.toolkit.climate.sampler.monthly_summaries import gls_summaries
from stdm.toolkit.climate.sampler.problem import build_zonal_problem
from stdm.toolkit.climate.settings import ClimateModel

# Limits on the share that is held out: of all observed values, and of any one cell's. With more,
# the rehearsal would be much harder than the real fill.
HIDDEN_SHARE, CELL_SHARE = 0.18, 0.35
# At most MAX_COPIES of the gaps are made, and no more once they cover this many months and values.
MAX_COPIES, ENOUGH_MONTHS, ENOUGH_VALUES = 30, 48, 1000
# The gap solve stores the square of each month's count of hidden cells. The sum of those squares
# may grow by the share MAX_GROWTH, or by FREE_GROWTH numbers if that is more.
MAX_GROWTH, FREE_GROWTH = 0.25, 1e7
MIN_DRAWS, MAX_DRAWS = 8, 24  # limits on the draws that the rehearsal's chain keeps


def further_gaps(observed: np.ndarray) -> np.ndarray:
    """Return a mask (T, N) of observed values to hold out, made of time-shifted copies of the gaps.

    Fields with the same gaps get the same mask.
    """
    rng, held_out = np.random.default_rng(0), np.zeros_like(observed)
    shifts = rng.permutation(len(observed))
    year_starts = rng.permutation(np.arange(0, len(observed), 12))
    real_sizes = (~observed).sum(axis=1)  # (T,) hidden cells in each month, before any are added
    sizes, cell_quota = real_sizes.copy(), CELL_SHARE * observed.sum(axis=0)
    real_cost = _solve_cost(real_sizes, observed)
    max_cost = real_cost + max(MAX_GROWTH * real_cost, FREE_GROWTH)
    for _ in range(MAX_COPIES):
        # Gaps that touch would be a larger kind of gap, so take the shift that touches least.
        nearby_gaps = np.convolve(sizes, [1, 2, 1], "same")
        shift = shifts[np.argmin([np.roll(real_sizes, shift) @ nearby_gaps for shift in shifts])]
        # The moved gaps hide only observed values, in months where none is yet held out.
        shifted = np.roll(~observed, shift, axis=0) & observed & (sizes == real_sizes)[:, None]
        shifts = shifts[shifts != shift]
        for year in (slice(start, start + 12) for start in year_starts):
            added = shifted[year] & (shifted[year].sum(axis=0) <= cell_quota)
            held_out[year] |= added
            sizes[year] += added.sum(axis=1)
            cell_quota -= added.sum(axis=0)
            is_full = (sizes - real_sizes).sum() > HIDDEN_SHARE * (observed.size - real_sizes.sum())
            if is_full or _solve_cost(sizes, observed) > max_cost:
                return held_out
        if (sizes > real_sizes).sum() >= ENOUGH_MONTHS and held_out.sum() >= ENOUGH_VALUES:
            break
    return held_out


def _solve_cost(sizes: np.ndarray, observed: np.ndarray) -> int:
    """Sum the squared `sizes` (T,) of the months' gaps. A month without data costs nothing."""
    return int((sizes[sizes < observed.shape[1]] ** 2).sum())


@threadpool_limits.wrap(1, "blas")
def rehearse(
    y: np.ndarray, background: Background, model: ClimateModel, fit: Fitted
) -> Reconstruction:
    """Fit and fill one scaled field y (T, N) again, where y has NaN at the held-out values too.

    The chain keeps as many draws of the states as the `fit` did, clipped to MIN_DRAWS and
    MAX_DRAWS. Of the estimates from the whole record, only the first guess of the weather is
    reused: a few numbers, and a smooth scale.
    """
    X = design_matrix(np.arange(-1, len(y)), len(y), model.trend)
    anomalies = y - rough_climatology(y, X[1:], background.rings)
    climatology = first_climatology(y, anomalies, X[1:], background.weather, background.rings)
    background = background._replace(climatology=climatology)
    phi = visible_basis(model, background.weather.cells)
    summaries = gls_summaries(y - X[1:] @ climatology.coefficients, phi, background.weather)
    covariates = scaling(fit.data.covariates).standardised(fit.data.covariates, len(y))
    sampler = ClimateSampler(build_zonal_problem([summaries], X, covariates, model, fit.priors))

    n_kept = fit.states.sizes["chain"] * fit.states.sizes["draw"]
    rng, n_draws = np.random.default_rng(0), min(max(n_kept, MIN_DRAWS), MAX_DRAWS)
    state, layers = sampler.start(rng), []
    for _ in range(n_draws // 2 + n_draws):
        state = sampler.sweep(state, rng)
        layers.append(state.alpha[0].T + X @ state.parameters["beta"][0])
    draws = np.array(layers)[-n_draws:, 1:]  # without the warm-up, or the month before the data
    return reconstruct(y, background, X[1:], phi, draws.mean(axis=0), draws, model.learned_share)
