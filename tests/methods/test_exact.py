"""`pairs=` and `model_test`."""

import numpy as np
import pytest
import torch
from torch.distributions import Categorical, Normal

import torch_c2st as c2st
from experiments.designs.same_inputs import posterior, sentences
from tests.support import assert_level, linear


@pytest.mark.slow
def test_level_when_the_inputs_decide_nearly_everything():
    pvalues = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        draw = posterior("timid", rng, 40, False)
        pvalues.append(c2st.model_test(draw.x1, draw.y1, draw.truth["model"], seed=seed).pvalue)
        draw = sentences(rng, 48, False)
        pvalues.append(c2st.conditional_test(*draw.groups, pairs=(draw.truth["ids"],) * 2).pvalue)
        ids = [np.repeat(np.arange(30), rng.integers(1, 5, 30)) for _ in range(2)]
        groups = [part for i in ids for part in (i / 7, 9 * np.sin(i) + rng.pareto(1, len(i)))]
        pvalues.append(c2st.conditional_test(*groups, pairs=tuple(ids), seed=seed).pvalue)
    assert_level(pvalues)


def test_level_with_clusters():
    pvalues, site = [], np.arange(120) // 4
    for seed in range(120):
        rng = np.random.default_rng(seed)
        x, y1, y2 = rng.normal(size=(3, 120))
        y2 += 2 * rng.normal(size=30)[site]
        y1 += 2 * rng.normal(size=30)[site]
        pvalues.append(
            c2st.conditional_test(x, y1, x, y2, pairs=True, clusters=(site, site)).pvalue
        )
    assert_level(pvalues)


@pytest.mark.parametrize(
    ("fault", "kind"),
    [("timid", "along the answers"), ("narrow", "spread"), ("factorised", "correlation")],
)
def test_a_faulty_posterior_is_found_and_named(fault, kind):
    draw = posterior(fault, np.random.default_rng(0), 900, True)
    result = c2st.model_test(draw.x1, draw.y1, draw.truth["model"])
    assert result.pvalue < 0.01 and kind in [each["kind"] for each in result.details["findings"]]


def test_cooler_texts_are_found():
    draw = sentences(np.random.default_rng(0), 240, True)
    assert c2st.conditional_test(*draw.groups, pairs=(draw.truth["ids"],) * 2).pvalue < 0.01


def test_every_form_of_model_agrees():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(600, 3))
    y, sure = rng.gumbel(x).argmax(1), torch.tensor(2 * x).softmax(1)
    calls = []

    def function(rows):
        calls.append(len(rows))
        return rng.gumbel(2 * rows).argmax(1)

    for model in (sure, Categorical(sure), np.array([function(x) for _ in range(19)]), function):
        calls.clear()
        result = c2st.model_test(x, y, model, batch_size=6000)
        assert result.pvalue < 0.001
    assert sum(calls) == 19 * 600 and len(calls) == 2
    result = c2st.model_test(x, y, sure)
    assert "too sure" in str(result) and result.plot().axes and "<img" in result.to_html()
    assert c2st.Result.from_json(result.to_json()) == result
    assert not c2st.model_test(x, y, torch.tensor(x).softmax(1), alpha=0.01).reject


def test_a_diagnosis_of_pairs_points_at_the_inputs():
    x, y, _, other = linear()
    changed = y + 0.1 * other + 3 * (np.arange(200) < 30)
    report = c2st.diagnose_shift(x, y, x, changed, pairs=True)
    assert report.concept.reject and max(report.suspects[:20]) < 30
    assert "pairs=" in " ".join(c2st.conditional_test(x, y, x, changed).warnings)


def test_bad_pairs_and_models():
    x, y, other_x, other_y = linear()
    ids = np.arange(200)
    with pytest.raises(c2st.InputError, match="whose X differs"):
        c2st.conditional_test(x, y, other_x, other_y, pairs=True)
    some = c2st.conditional_test(x, y, x[:150], other_y[:150], pairs=(ids, ids[:150]))
    assert some.diagnostics["inputs"] == 150 and "50" in some.warnings[0]
    for model, message in [
        (lambda rows: rows[:, 0] * np.nan, "NaN"),
        (lambda rows: rows[:5, 0], "model"),
        (Normal(torch.zeros(7), 1), "shape"),
        (np.zeros((3, 7)), "shape"),
    ]:
        with pytest.raises(c2st.InputError, match=message):
            c2st.model_test(x, y, model)
