"""A simulation follows every term that its model has."""

import numpy as np
import pytest
from dense import Parameters, innovation_root, lag_matrices

import stdm
from stdm import InputError, Model

K = 4
A = np.repeat([[[0.5], [0.1]], [[0.2], [0.3]]], K, axis=2)
SMALL = {"n_lat": 8, "n_lon": 2, "months": 3000, "spin_up": 0}


def states_of(y, model):
    """(T, 2 K), from fields without noise."""
    values = y.to_dataarray().transpose("time", ...).values.reshape(len(y.time), 2, -1)
    return (values @ np.linalg.pinv(model.basis(*np.meshgrid(y.lon, y.lat))).T).reshape(-1, 2 * K)


def test_transport_and_lags_move_the_states_as_written_out():
    model, rng = Model.climate(bands=K, transport=1, lags=2), np.random.default_rng(0)
    terms = {"transport": rng.random((2, 2, K)) / 9, "A_earlier": rng.random((1, 2, 2, K)) / 9}
    states = states_of(stdm.simulate(model, A, 0, 0, **SMALL | {"months": 6}, **terms), model)
    first, second = lag_matrices(A, **terms)
    assert np.allclose(states[2:], states[1:-1] @ first.T + states[:-2] @ second.T)


def test_loadings_and_local_factors_shape_the_innovations():
    model = Model.layered(bands=K, correlated=True, local_variances=True)
    terms = {
        "local_factor": np.linspace(0.3, 3, 2 * K).reshape(2, K),
        "loading": np.zeros((2, 2, 1)),
    }
    terms["loading"][1, 0] = 0.8
    eta = states_of(stdm.simulate(model, 0 * A, 1, 0, **SMALL, **terms), model)
    root = innovation_root(model, Parameters(A, np.ones((2, 1)), None, **terms))
    assert np.allclose(np.cov(np.linalg.solve(root, eta.T)), np.eye(2 * K), atol=0.1)


@pytest.mark.parametrize(("option", "term"), [("transport", "transport"), ("lags", "A_earlier")])
def test_a_term_is_never_ignored_in_silence(option, term):
    model, small = Model.climate(bands=K, **{option: 2}), SMALL | {"months": 5}
    with pytest.warns(UserWarning, match=f"pass {term}= with a number"):
        without = stdm.simulate(model, A, 1, 1, **small)
    assert not stdm.simulate(model, A, 1, 1, **small, **{term: 0.1}).equals(without)
    with pytest.raises(InputError, match=f"no term '{term}'"):
        stdm.simulate(Model.climate(bands=K), A, 1, 1, **small, **{term: 0.1})
    with pytest.raises(InputError, match="fit the shape"):
        stdm.simulate(model, A, 1, 1, **small, **{term: [1, 2, 3]})
