"""The hindcasts' filter against the dense joint Gaussian."""

import numpy as np
import pytest
from dense import lag_matrices
from scipy import linalg
from small_climate import MONTHS, OPTIONS, K, expected_states, from_prior, small_problem

from stdm.toolkit.climate.forecasting.filtering import System, filtered
from stdm.toolkit.climate.forecasting.future_covariates import CovariateModel
from stdm.toolkit.climate.sampler.monthly_summaries import Summaries


@pytest.mark.parametrize("options", OPTIONS)
def test_the_last_filtered_state_is_the_dense_posterior(options):
    rng = np.random.default_rng(0)
    case = small_problem(rng, **OPTIONS[options])
    parameters, _ = from_prior(case, rng)

    def path(shocks):
        states = [2 * shocks[0]]
        for shock in shocks[1:]:
            states.append(expected_states(case, parameters, states) + shock)
        return np.ravel(states)

    size, (values, now, before) = 2 * K, case.summaries
    mean = path(np.zeros((MONTHS + 1, size)))
    spread = np.array([path(own.reshape(-1, size)) - mean for own in np.eye(len(mean))]).T
    prior = spread @ np.kron(np.eye(MONTHS + 1), linalg.block_diag(*parameters.Q)) @ spread.T
    H = np.zeros((values.size, len(mean)))
    H[:, size:] += linalg.block_diag(*now.reshape(-1, K, K))
    H[:, :-size] += linalg.block_diag(*before.reshape(-1, K, K))
    noise = np.diag(np.tile(np.repeat(parameters.sigma2, K), MONTHS))
    gain = linalg.solve(H @ prior @ H.T + noise, H @ prior).T
    mean, covariance = mean + gain @ (values.ravel() - H @ mean), prior - gain @ H @ prior

    count = case.covariates.shape[1]
    forcing = np.hstack(list(parameters.forcing)).T if count else np.zeros((size, 0))
    matrices = lag_matrices(parameters.A, parameters.transport, parameters.A_earlier)
    system = System.of(
        matrices, parameters.Q, forcing, CovariateModel(0.5 * np.eye(count), np.eye(count))
    )
    evidence = [Summaries(*(part[:, field] for part in case.summaries)) for field in range(2)]
    *_, (z, P) = filtered(system, evidence, parameters.sigma2, case.covariates)
    assert np.allclose(z[:size], mean[-size:])
    assert np.allclose(P[:size, :size], covariance[-size:, -size:])
