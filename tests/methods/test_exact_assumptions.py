"""What a model's output means, and what the exact tests do when their assumptions fail."""

import numpy as np
import pytest
import torch
from torch import distributions

import torch_c2st as c2st
from tests.support import assert_level, linear


def says(result, words):
    return any(words in each for each in result.warnings)


def test_a_log_that_holds_each_answer_twice_keeps_the_level():
    ids, results = np.tile(np.arange(60), 2), []
    for seed in range(120):
        a, b = np.tile(np.random.default_rng(seed).normal(size=(2, 60)), 2)
        results.append(c2st.conditional_test(None, a, None, b, pairs=(ids, ids)))
    assert_level([each.pvalue for each in results])
    assert all(says(each, "repeat within a side") for each in results)


@pytest.mark.parametrize("values", [2, 5, 1000])
def test_honest_repeated_answers_are_not_called_copies(values):
    ids, warned = np.tile(np.arange(80), 3), 0
    for seed in range(10):
        rng = np.random.default_rng(seed)
        a, b = rng.binomial(values - 1, rng.beta(0.5, 0.5, 80)[ids], (2, 240))
        warned += says(c2st.conditional_test(None, a, None, b, pairs=(ids, ids)), "repeat")
    assert warned == 0


def test_draws_that_are_not_exchangeable_are_named():
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=200), rng.normal(size=(41, 200))
    chain = noise[1:].copy()
    for k in range(1, 40):
        chain[k] = 0.8 * chain[k - 1] + 0.6 * chain[k]
    posterior = rng.normal(1, 0.3, (40, 1)) * x + noise[1:]
    assert says(c2st.model_test(x, x + noise[0], x + chain), "Thin the chain")
    assert says(c2st.model_test(x, x + noise[0], posterior), "one sampled parameter")
    assert not c2st.model_test(x, x + noise[0], x + noise[1:]).warnings


def test_the_axis_of_the_rows_is_found_or_named():
    rng = np.random.default_rng(0)
    x = 3 * rng.normal(size=40)
    y, draws = x + rng.normal(size=40), x + rng.normal(size=(40, 40))
    plain = c2st.model_test(x, y, draws, row_axis=1).pvalue
    assert c2st.model_test(x, y, draws.T, row_axis=0).pvalue == plain
    assert c2st.model_test(x, y, draws.reshape(4, 10, 40)).pvalue == plain


def test_probabilities_are_probabilities_in_any_shape():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(400, 3))
    chance = 1 / (1 + np.exp(-2 * x))
    tags = (rng.random(chance.shape) < chance).astype(int)
    assert c2st.model_test(x, tags, chance).pvalue > 0.01
    assert "too sure" in str(c2st.model_test(x, tags, 1 / (1 + np.exp(-6 * x))))
    sure = c2st.model_test(x, tags[:, 0], lambda rows: 1 / (1 + np.exp(-6 * rows[:, 0])))
    assert "too sure" in str(sure) and not sure.warnings


@pytest.mark.parametrize("form", [np.asarray, lambda p: distributions.Categorical(torch.tensor(p))])
def test_one_impossible_outcome_rejects(form):
    y = np.random.default_rng(0).integers(2, size=300)
    y[17] = 2
    result = c2st.model_test(None, y, form(np.tile([0.5, 0.5, 0.0], (300, 1))))
    assert result.reject and result.details["findings"][0]["kind"] == "impossible"


def test_a_joint_law_over_the_rows_is_refused():
    law = distributions.MultivariateNormal(torch.zeros(50), torch.eye(50))
    with pytest.raises(c2st.InputError, match="joint law"):
        c2st.model_test(None, torch.linspace(-1, 1, 50), law)


def test_an_alpha_that_cannot_be_reached_is_said():
    y = np.arange(20.0)
    few = c2st.conditional_test(None, y, None, y + 1 + y % 2, pairs=True, alpha=1e-7)
    assert not few.reject and says(few, "no change could be found")
    x1, _, x2, _ = linear()
    moved = c2st.marginal_test(x1, x2 + 1, permutations=99, alpha=0.001)
    assert moved.reject or says(moved, "no change could be found")
