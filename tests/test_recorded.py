"""A seed gives the draws and predictions that it gave in release 0.4.0."""

import numpy as np
import pytest
from recorded_cases import CASES, SAMPLE, recorded, sampled


@pytest.mark.parametrize("case", CASES)
def test_seeded_results_have_not_moved(case):
    found, expected = sampled(case), recorded(case)
    assert list(found) == list(expected)
    # Conjugate gradients work in single precision, and stop within 1e-4 posterior sd.
    share = 2e-3 if case.endswith("-cg") or case == "resumed-1" else 1e-5
    for name, values in expected.items():
        assert np.array_equal(found[name][SAMPLE:-1], values[SAMPLE:-1]), name
        np.testing.assert_allclose(found[name], values, 0, share * values[-1], err_msg=name)
