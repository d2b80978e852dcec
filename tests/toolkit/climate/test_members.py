"""Joint draws against the dense Gaussian, and the pieces of the rehearsal."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

from stdm.toolkit.climate.filling import calibration, members, rehearsal
from stdm.toolkit.climate.filling.reconstruction import ErrorComponents, Reconstruction
from stdm.toolkit.climate.weather import Weather

MONTHS, CELLS, DRAWS = 7, (np.arange(5) * 9.0, np.zeros(5)), 20_000
SEEN = np.ones((MONTHS, 5), bool)
SEEN[1:3, :3] = SEEN[4] = SEEN[5, 2:] = False
HIDDEN = ~SEEN.ravel()


@pytest.fixture(autouse=True)
def one_component(monkeypatch):
    """Seven months are too few to measure one."""
    monkeypatch.setattr(members, "persistent_share", lambda _: 0)


def prior_of(weather):
    in_time = linalg.toeplitz(weather.rho ** np.arange(MONTHS)) / (1 - weather.rho**2)
    return np.kron(in_time, weather.covariance)


def conditional(joint, hidden):
    """The covariance of the hidden values given the rest, and what takes a record to its errors."""
    precision = linalg.inv(joint)
    covariance = linalg.inv(precision[hidden][:, hidden])
    return covariance, covariance @ precision[hidden]


def reconstruction(layer, anomalies=None):
    """With the sd of the dense algebra. Gives the covariance of the hidden values too."""
    weather = Weather(CELLS, np.ones((12, 5)), 0.6, np.full(9, 0.64 / 9))
    phi, zeros = np.linspace(1, 2, 5)[:, None], np.zeros(SEEN.shape)
    covariance, to_errors = conditional(prior_of(weather), HIDDEN)
    kriging, sd = zeros.copy(), zeros.copy()
    kriging[~SEEN] = covariance.diagonal()
    from_layer = to_errors @ (layer @ phi.T).reshape(len(layer), -1).T
    covariance += from_layer @ from_layer.T / len(layer)
    sd[~SEEN] = np.sqrt(covariance.diagonal())
    errors = ErrorComponents(kriging, kriging, zeros, np.zeros((MONTHS, 1)), layer, phi)
    return Reconstruction(zeros, sd, zeros, zeros, weather, anomalies, SEEN, errors), covariance


def assert_drawn_from(drawn, covariance):
    sd = np.sqrt(covariance.diagonal())
    assert abs(drawn @ drawn.T / DRAWS - covariance / np.outer(sd, sd)).max() < 0.04


@pytest.mark.parametrize("layer_sd", [0, 1])
def test_draws_have_the_dense_conditional_covariance(layer_sd):
    rng = np.random.default_rng(0)
    found, covariance = reconstruction(layer_sd * rng.standard_normal((40, MONTHS, 1)))
    assert_drawn_from(members.simulated_errors(found, DRAWS, rng), covariance)


def test_a_second_component_changes_the_draws_covariance_as_the_dense_algebra_says(monkeypatch):
    monkeypatch.setattr(members, "persistent_share", lambda _: 0.3)
    found, covariance = reconstruction(np.zeros((1, MONTHS, 1)))
    lags, quick = np.arange(MONTHS), (0.6 - 0.3 * members.PERSISTENT_RHO) / 0.7
    in_time = linalg.toeplitz(0.7 * quick**lags + 0.3 * members.PERSISTENT_RHO**lags) / (1 - 0.6**2)
    to_errors = conditional(prior_of(found.weather), HIDDEN)[1]
    expected = to_errors @ np.kron(in_time, found.weather.covariance) @ to_errors.T
    drawn = members.simulated_errors(found, DRAWS, np.random.default_rng(0))
    drawn *= np.sqrt(covariance.diagonal() / expected.diagonal())[:, None]
    assert_drawn_from(drawn, expected)


@pytest.mark.parametrize("third_is_seen", [False, True])
def test_fields_that_are_hidden_together_have_the_dense_covariance_too(third_is_seen, monkeypatch):
    rng, among = np.random.default_rng(0), np.array([[1, 0.7, -0.5], [0.7, 1, 0], [-0.5, 0, 1]])
    series = linalg.cholesky(among, lower=True) @ linalg.orth(rng.standard_normal((MONTHS, 3))).T
    monkeypatch.setattr(members, "standardised", lambda found: (found.anomalies, 1))
    layer = np.zeros((1, MONTHS, 1))
    records = [reconstruction(layer, np.outer(own, np.ones(5)))[0] for own in series]
    hidden = np.stack([~SEEN, ~SEEN, ~SEEN & ~np.array(third_is_seen)], axis=1)
    errors = [members.simulated_errors(record, DRAWS, rng) for record in records]
    members.couple(errors, hidden, records, CELLS)

    joint = np.kron(among, prior_of(records[0].weather))
    covariance, _ = conditional(joint, hidden.swapaxes(0, 1).ravel())
    assert_drawn_from(np.vstack(errors[: 3 - third_is_seen]), covariance)


@given(factor=st.floats(0.3, 1.6), seed=st.integers(0, 100))
def test_broadening_scales_the_mean_and_keeps_each_values_spread(factor, seed):
    rng, weights = np.random.default_rng(seed), np.ones(40)
    errors = rng.standard_normal((40, 500)) + 0.5 * rng.standard_normal(500)
    changed = errors.copy()
    members.broaden(changed, weights, factor)
    assert np.allclose(linalg.norm(changed, axis=1), linalg.norm(errors, axis=1))
    assert linalg.norm(weights @ changed) / linalg.norm(weights @ errors) == pytest.approx(
        factor, 0.05
    )


@given(
    seed=st.integers(0, 1000),
    months=st.integers(36, 150),
    share=st.sampled_from([0.0, 0.001, 0.1, 0.7]),
    empty=st.sets(st.integers(0, 35), max_size=4),
)
def test_further_gaps_hide_observed_values_and_spare_every_cell(seed, months, share, empty):
    seen = np.random.default_rng(seed).random((months, 20)) >= share
    seen[list(empty)] = False
    further = rehearsal.further_gaps(seen)
    assert not (further & ~seen).any() and further.any() != seen.all()
    assert (further.sum(axis=0) <= rehearsal.CELL_SHARE * seen.sum(axis=0)).all()


def test_further_gaps_have_the_shape_of_the_users_and_keep_clear_of_them():
    seen = np.ones((120, 30), bool)
    seen[10::20, :10] = False
    further = rehearsal.further_gaps(seen)
    assert {tuple(np.flatnonzero(month)) for month in further} == {(), tuple(range(10))}
    assert further.any(axis=1).sum() > 30 and not further[9::20].any() and not further[11::20].any()


@pytest.mark.parametrize("size", [0.7, 1.0, 2.0])
def test_the_interval_factor_finds_the_errors_size_given_enough_of_them(size):
    errors = size * np.random.default_rng(0).standard_normal(20_000)
    years = np.arange(len(errors)) % 10
    assert calibration.interval_factor(errors, years) == pytest.approx(size, 0.03)
    assert abs(np.log(calibration.interval_factor(errors[:10], years[:10]))) < 0.15


@pytest.mark.full
def test_news_is_believed_only_where_it_is_true():
    rng, years, believed = np.random.default_rng(0), np.arange(300) % 10, 0
    for _ in range(200):  # a year's values are near copies, so there are far fewer than it seems
        told, errors = np.split(rng.standard_normal((20, 7))[np.arange(300) % 20], [6], axis=1)
        believed += calibration.cross_validate(told, errors[:, 0], years)[0].any()
    assert believed < 16
    told = rng.standard_normal((300, 6))
    weights, left = calibration.cross_validate(
        told, told[:, 2] + 0.3 * rng.standard_normal(300), years
    )
    assert np.allclose(weights, np.arange(6) == 2, atol=0.08) and left.std() < 0.35
