"""What saves time or memory changes no answer, and what cannot be met is refused at once."""

import numpy as np
import pytest
import torch
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

import torch_c2st as c2st
from tests.support import linear
from torch_c2st import verdict
from torch_c2st.inference import bank
from torch_c2st.learners import LLR, random_forest
from torch_c2st.methods import MMD, DoublyRobust


@pytest.mark.parametrize("method", ["auto", "rcit", MMD(gamma=0, ratio=LLR(), debias=False)])
@pytest.mark.parametrize(("change", "apart"), [(0, 0), (1.5, 0), (0, 9)])
def test_without_checks_the_pvalue_is_the_same_and_nothing_advises(
    monkeypatch, method, change, apart
):
    x1, y1, x2, y2 = linear(change=change, columns=4)
    checked = c2st.conditional_test(x1, y1, x2 + apart / 3, y2, method=method)
    for name in ("pilot_fit", "check_rejection", "check_bias", "find_leaks"):
        monkeypatch.delattr(verdict, name)
    bare = c2st.conditional_test(x1, y1, x2 + apart / 3, y2, method=method, checks=False)
    assert (bare.pvalue, bare.inconclusive) == (checked.pvalue, checked.inconclusive)
    assert bare.settings["checks"] is False and "checks" not in checked.settings


@pytest.mark.parametrize("classes", [0, 2, 3])
def test_the_lean_forests_predict_as_scikit_learns_do(classes):
    rng = np.random.default_rng(0)
    x, weight = rng.normal(size=(400, 4)), rng.uniform(0.5, 2, 300)
    y = np.sin(2 * x[:, 0]) + x[:, 1] + rng.normal(size=400) / 2
    y = np.digitize(y, [-0.5, 0.7][: classes - 1]) if classes else y
    learner = random_forest(n_estimators=200)
    ours = learner.model if classes else learner.regressor
    theirs = (RandomForestClassifier if classes else RandomForestRegressor)(200, **ours.options)
    ours.random_state = theirs.random_state = 0
    fits = (each.fit(x[:300], y[:300], weight) for each in (ours, theirs))
    one, two = ((f.predict_proba if classes else f.predict)(x[300:]) for f in fits)
    assert np.std(one.reshape(two.shape) - two) < 0.25 * np.std(two)


def test_the_exact_test_is_the_same_in_blocks_of_any_size(monkeypatch):
    x, y1, _, _ = linear(rows=60)
    x, y1, ids = x.repeat(2, 0), y1.repeat(2), np.arange(60).repeat(2)
    y1, y2 = y1 + np.random.default_rng(1).normal([[0], [0.6]], size=(2, 120))
    whole = c2st.conditional_test(x, y1, x, y2, pairs=(ids, ids))
    monkeypatch.setattr(bank, "_EVIDENCE_AT_ONCE", 5000)
    parts = c2st.conditional_test(x, y1, x, y2, pairs=(ids, ids))
    assert whole.reject and whole.details["findings"] == parts.details["findings"]


@pytest.mark.parametrize(
    "call",
    [
        lambda x: DoublyRobust(draws=10**6),
        lambda x: c2st.marginal_test(x, x, permutations=10**6),
        lambda x: c2st.model_test(x, x, torch.distributions.Normal(x, 1), draws=10**6),
    ],
)
def test_a_million_draws_are_refused(call):
    with pytest.raises(c2st.InputError, match="would not fit in memory. Pass at most"):
        call(torch.arange(100.0))
