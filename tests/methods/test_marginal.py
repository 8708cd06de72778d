import numpy as np
import pytest
import torch
from scipy import stats

import torch_c2st as c2st
from experiments import datasets
from experiments.designs.catalogue import designs
from tests.support import assert_level
from torch_c2st.functional.transforms import roughness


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


@pytest.mark.parametrize("shape", [(), (3,), (300,), (1, 8, 8)])
def test_five_rows_a_group_will_do(shape):
    x1, x2 = np.random.default_rng(0).random((2, 5, *shape))
    assert (
        c2st.marginal_test(x1 / 3, x2 / 3 + 0.6).pvalue <= 0.02 < c2st.marginal_test(x1, x2).pvalue
    )


def test_five_rows_keep_the_level():
    draws = np.random.default_rng(0).normal(size=(100, 2, 5, 2))
    assert sum(c2st.marginal_test(*each, permutations=99).reject for each in draws) <= 10


def test_too_few_rows_for_the_level_or_for_an_approximate_test_are_named():
    x1, x2 = np.random.default_rng(0).normal(size=(2, 5))
    assert "under 0.0079" in c2st.marginal_test(x1, x2 + 9, alpha=0.001).inconclusive
    with pytest.raises(c2st.InputError, match="at least 5"):
        c2st.marginal_test(x1[:4], x2)
    with pytest.raises(c2st.InputError, match="at least 20"):
        c2st.marginal_test(x1, x2, weights=(x1**2, None))


def test_the_other_exact_tests_take_few_rows_too():
    y1, y2 = np.random.default_rng(0).normal(size=(2, 7))
    assert c2st.conditional_test(None, y1, None, y2 + 9, pairs=True).reject
    model = torch.distributions.Normal(torch.zeros(5), 1)
    assert c2st.model_test(y1[:5], y2[:5] + 3, model).reject


def test_a_few_odd_rows_show_by_their_isolation():
    """They have the others' means and spreads, but lie off the plane that holds the rest."""
    rng = np.random.default_rng(0)
    loadings = rng.normal(size=(2, 100))
    x1, x2 = rng.normal(size=(2, 100, 2)) @ loadings
    x2[:20] = rng.permuted(x2[:20], axis=0)
    result = c2st.marginal_test(x1, x2)
    assert result.reject and "No one column shows it" in str(result)


def test_roughness_follows_its_formula_and_finds_a_blur_in_few_images():
    image = torch.tensor([[[[0.0, 1], [3, 3]]]])
    assert roughness(image).tolist() == [pytest.approx([14, 14 / 2.25])]
    x1, x2 = torch.tensor(datasets.fashion()[0][:20] / 255).float().chunk(2)
    assert c2st.marginal_test(x1, torch.nn.functional.avg_pool2d(x2, 3, 1, 1)).reject
