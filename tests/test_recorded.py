"""A seed gives the draws and predictions that it gave in release 0.4.0."""

import pytest
from recorded_cases import CASES, assert_as_recorded


@pytest.mark.parametrize("case", CASES)
@pytest.mark.full
def test_seeded_results_have_not_moved(case):
    assert_as_recorded(case)
