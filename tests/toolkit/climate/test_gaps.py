"""The gap solve and the climatology against dense algebra."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

from stdm.toolkit.climate import climatology
from stdm.toolkit.climate.gap_solvers import GapSolver, LargeGapSolver, MonthKriging, krige


@given(
    seed=st.integers(0, 10_000),
    rho=st.sampled_from([0.0, 0.3, 0.95]),
    missing=st.sampled_from([0.0, 0.3, 0.8]),
    empty=st.sets(st.integers(0, 7), max_size=5),
    ahead=st.integers(0, 3),
)
def test_the_gap_solve_is_gaussian_conditioning(seed, rho, missing, empty, ahead):
    rng, months, cells = np.random.default_rng(seed), 8, 6
    root = rng.standard_normal((cells, cells + 2))
    R, seen = root @ root.T, rng.random((months, cells)) >= missing
    seen[:, 0] = True
    seen[list(empty)] = False
    values = rng.standard_normal((months + ahead, 2, cells))

    joint = np.kron(linalg.toeplitz(rho ** np.arange(months + ahead)) / (1 - rho**2), R)
    known = np.pad(seen, [(0, ahead), (0, 0)]).ravel()
    gains = linalg.solve(joint[known][:, known], joint[known]).T
    flat = values.transpose(0, 2, 1).reshape(-1, 2)

    solver = GapSolver(seen, linalg.inv(R), rho)
    assert np.allclose(
        solver.complete(values).transpose(0, 2, 1).reshape(-1, 2), gains @ flat[known]
    )
    variances = solver.variances(R.diagonal() / (1 - rho**2), months + ahead)
    assert np.allclose(variances.ravel(), (joint - gains @ joint[known]).diagonal(), atol=1e-7)


@given(
    seed=st.integers(0, 10_000),
    rho=st.sampled_from([0.0, 0.3, 0.9]),
    gaps=st.sampled_from(["fixed", "moving", "random"]),
    empty=st.sets(st.integers(0, 7), max_size=3),
)
def test_the_solve_for_large_gaps_agrees_with_the_exact_one(seed, rho, gaps, empty):
    rng = np.random.default_rng(seed)
    root, values = rng.standard_normal((9, 20)), rng.standard_normal((10, 2, 9))
    R = root @ root.T / 20
    seen = np.arange(9) > (3 if gaps != "random" else rng.integers(-1, 8, (8, 1)))
    seen = np.broadcast_to(seen, (8, 9)).copy()
    if gaps == "moving":
        seen[1::2] = ~seen[1::2]
    else:
        seen[list(empty)] = False
    exact, large = (kind(seen, linalg.inv(R), rho) for kind in (GapSolver, LargeGapSolver))
    assert np.allclose(large.complete(values), exact.complete(values), atol=1e-3)
    assert np.allclose(large.errors(values), exact.errors(values), atol=0.15)
    usual = R.diagonal() / (1 - rho**2)
    found, expected = large.variances(usual, 10), exact.variances(usual, 10)
    if gaps == "fixed" or rho < 0.5:
        assert np.allclose(found, expected, rtol=1e-4 if gaps == "fixed" or not rho else 0.15)


def test_one_month_alone_is_kriging():
    rng = np.random.default_rng(0)
    root, values = rng.standard_normal((6, 9)), rng.standard_normal(6)
    R, seen = root @ root.T, np.array([1, 0, 1, 1, 0, 1], bool)
    expected = R[:, seen] @ linalg.solve(R[seen][:, seen], values[seen])
    assert np.allclose(krige(np.where(seen, values, np.nan), linalg.inv(R)), expected)
    gap = MonthKriging(linalg.inv(R), ~seen)
    assert np.allclose(gap.errors(values), (values - expected)[~seen])


def test_the_design_gives_monthly_means_and_their_error():
    y = np.random.default_rng(0).standard_normal((60, 3))
    y[[0, 12], 0] = np.nan
    X, flat = climatology.design_matrix(np.arange(60), 60, trend=False), np.zeros(12)
    means = np.nanmean(y.reshape(5, 12, 3), axis=0)
    assert np.allclose(X @ climatology.regress(y, X, flat), np.tile(means, (5, 1)))
    share = climatology.leverage(X, ~np.isnan(y), flat, rho=0)
    assert (share[0, 0], share[1, 0], share[0, 1]) == pytest.approx((1 / 3, 1 / 5, 1 / 5))


def test_a_cell_that_missed_the_big_years_still_gets_its_neighbours_climatology():
    y = np.zeros((120, 8))
    y[60:96] = 1
    y[60:96, :2] = np.nan
    X = climatology.design_matrix(np.arange(120), 120, trend=False)
    assert np.allclose(climatology.rough_climatology(y, X, np.zeros(8)), 0.3, atol=0.03)
    assert np.allclose(X @ climatology.regress(y, X, np.zeros(12))[:, 0], 0)
