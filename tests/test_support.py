import numpy as np
import pytest
from scipy import stats

from tests.support import assert_level


def fails(pvalues):
    try:
        assert_level(pvalues)
    except AssertionError:
        return True
    return False


@pytest.mark.parametrize(("bias", "low", "high"), [(0, 0, 0.015), (0.915, 0.98, 1)])
def test_the_level_check_tells_a_true_rate_of_5_from_one_of_15_percent(bias, low, high):
    scores = np.random.default_rng(0).normal(bias, 1, (1000, 120))
    assert low <= np.mean([fails(row) for row in 2 * stats.norm.sf(abs(scores))]) <= high


def test_the_level_check_fails_a_test_that_cannot_reject():
    assert fails(np.ones(120)) and fails(np.linspace(0.6, 1, 120))
