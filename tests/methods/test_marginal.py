import numpy as np
import pytest
from scipy import stats

import torch_c2st as c2st
from experiments.designs.catalogue import designs
from tests.support import assert_level


def test_null_pvalues_are_uniform_even_with_heavy_tails_and_few_rows():
    draws = np.random.default_rng(0).standard_cauchy((200, 55, 3))
    found = [
        c2st.marginal_test(x[:20], x[20:], permutations=199, seed=k).pvalue
        for k, x in enumerate(draws)
    ]
    assert_level(found)
    assert stats.kstest(found, "uniform").pvalue > 0.001


def test_bundles_of_sorted_rows_keep_the_level_and_the_power():
    def pvalues(runs, shift):
        draws = np.random.default_rng(0).standard_t(3, (runs, 3000))
        pairs = [(np.sort(x[:1101]), np.sort(x[1101:]) + shift) for x in draws]
        return np.array([c2st.marginal_test(*pair, permutations=99).pvalue for pair in pairs])

    found = pvalues(120, 0)
    assert_level(found)
    assert stats.kstest(found, "uniform").pvalue > 0.001
    assert (pvalues(10, 0.25) <= 0.05).mean() >= 0.8


@pytest.mark.parametrize("design", ["one-column", "diffuse", "one-wider"])
def test_sparse_and_diffuse_shifts_are_found(design):
    draw = designs()[design](np.random.default_rng(0), 1000, True)
    result = c2st.marginal_test(draw.x1, draw.x2)
    assert result.reject
    assert design == "diffuse" or result.details["columns"][0]["column"] == "x[37]"


def test_one_column_in_a_thousand_a_correlation_and_a_category():
    rng = np.random.default_rng(0)
    x1, x2 = rng.normal(size=(2, 300, 1000))
    assert c2st.marginal_test(x1, x2 + 0.6 * (np.arange(1000) == 5)).reject
    assert c2st.marginal_test(x1[:, :2], x2[:, :2] @ [[1, 0.6], [0, 0.8]]).reject
    assert c2st.marginal_test(rng.choice(list("abc"), 300), rng.choice(list("aabc"), 300)).reject


def test_clusters_are_permuted_whole():
    draws = np.random.default_rng(0).normal(size=(120, 2, 20, 2)).repeat(10, axis=2)
    ids = np.arange(200) // 10
    assert_level(
        [c2st.marginal_test(*x, clusters=(ids, ids), permutations=99).pvalue for x in draws]
    )
