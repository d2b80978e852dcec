import warnings

import numpy as np
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy.signal import lfilter

from stdm.fitting import diagnostics


@given(st.integers(2, 4), st.integers(8, 300), st.floats(-0.9, 0.99), st.booleans())
def test_r_hat_and_ess_equal_those_of_arviz(chains, length, persistence, tied):
    with warnings.catch_warnings(action="ignore"):
        import arviz

    rng = np.random.default_rng(length)
    draws = lfilter([1], [1, -persistence], rng.standard_t(3, (4, chains, length)))
    draws[0, 0] += 2
    draws = draws.round(1) if tied else draws
    assert np.allclose(diagnostics.r_hat(draws), [arviz.rhat(own) for own in draws])
    assert np.allclose(diagnostics.bulk_ess(draws), [arviz.ess(own) for own in draws])
    assume((chains * length - 1) % 20)  # or a quantile is a draw, and rounding decides its side
    tails = [arviz.ess(own, method="tail", prob=(0.05, 0.95)) for own in draws]
    assert np.allclose(diagnostics.tail_ess(draws), tails)
