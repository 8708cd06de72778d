"""The loss and the shares to expect, where their checks fail."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.special import expit, softmax

import torch_c2st as c2st
from torch_c2st.data.sample import prepare
from torch_c2st.weighting import mistakes
from torch_c2st.weighting.forecast import forecast

NAMES = np.array(["ant", "bee", "cat", "dog"])


def embeddings(seed=0, drift=1.0, rows=300):
    """(X, Y, logits) of each group. The new rows' classes fade, and all of them move."""
    rng = np.random.default_rng(seed)
    centres = 0.35 * rng.normal(size=(4, 64))
    for size in (0, drift):
        y = rng.integers(4, size=rows)
        x = centres[y] * (1 - 0.4 * size) + rng.normal(0.5 * size, 1, (rows, 64))
        yield x, y, x @ centres.T - (centres**2).sum(1) / 2


(X1, Y1, Z1), (X2, Y2, Z2) = embeddings()


def error(logits, y):
    return logits.argmax(1) != y


def log_loss(logits, y):
    return -np.log(softmax(logits, 1)[np.arange(len(y)), y])


def first_error(logits, y):
    return (logits[:, 0] > 1) != (y == 0)


def tag_error(logits, y):
    return ((logits > 1) != np.eye(4)[y]).mean(1)


FORMS = {
    "probabilities": (error, lambda z: softmax(z, 1)),
    "logits": (log_loss, lambda z: z),
    "names": (error, lambda z: NAMES[z.argmax(1)]),
    "codes": (error, lambda z: z.argmax(1)),
    "one probability": (first_error, lambda z: expit(z[:, 0] - 1)),
    "one logit": (first_error, lambda z: z[:, 0] - 1),
    "tags": (tag_error, lambda z: expit(z - 1)),
    "hard tags": (tag_error, lambda z: z > 1),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_outputs_foresees_a_rise(form):
    loss, outputs = FORMS[form]
    guess = c2st.estimate_loss(X1, loss(Z1, Y1), X2, predictions=(outputs(Z1), outputs(Z2)))
    truth = loss(Z2, Y2).mean()
    assert guess.diagnostics["from_outputs"] == 1
    assert abs(guess.value - truth) < 0.8 * (truth - guess.reference)


@pytest.mark.slow
def test_under_drift_outputs_cover_and_weights_foresee_no_fall():
    covered, widths = [], []
    for seed in range(40):
        (x1, y1, z1), (x2, y2, z2) = embeddings(seed, 0.4 + seed / 60)
        guess = c2st.estimate_loss(x1, error(z1, y1), x2, predictions=(z1, z2))
        covered.append(guess.low <= error(z2, y2).mean() <= guess.high)
        widths.append(guess.high - guess.low)
        blind = c2st.estimate_loss(x1, error(z1, y1), x2)
        assert blind.value >= blind.reference
    assert np.mean(covered) >= 0.85 and np.mean(widths) < 0.4


def test_outputs_that_are_no_classifiers_only_join_x():
    noise = np.random.default_rng(0).normal(size=300)
    for loss, outputs in (
        (noise**2, (X1[:, 0], X2[:, 0])),
        (np.abs(noise) / np.exp(X1[:, 0]), (np.exp(X1[:, 0]), np.exp(X2[:, 0]))),
        (~error(Z1, Y1), (Z1, Z2)),
    ):
        guess = c2st.estimate_loss(X1, loss, X2, predictions=outputs)
        assert guess.diagnostics["from_outputs"] == 0 and guess.diagnostics["fragile"]


def test_a_selection_keeps_its_weights_and_its_fall():
    rng = np.random.default_rng(0)
    x1, x2 = rng.normal([[0], [1.3]], 1, (2, 1500))
    p1, p2 = expit(2 * x1), expit(2 * x2)
    wrong = rng.random(1500) < np.minimum(p1, 1 - p1)
    guess = c2st.estimate_loss(x1, wrong, x2, predictions=(p1, p2))
    assert guess.diagnostics["from_outputs"] == 0
    assert guess.value == pytest.approx(np.minimum(p2, 1 - p2).mean(), abs=0.03)


@pytest.mark.parametrize(
    ("outputs", "y1", "message"),
    [
        ((softmax(Z1, 1), Z2), None, "different kinds"),
        ((Y1, expit(Z2[:, 0])), None, "different kinds"),
        ((NAMES[Y1], Y2), None, "different kinds"),
        ((Z1, Z2[1:]), None, "predictions2 has 299"),
        ((Z1, Y2), None, "columns differ"),
        ((Z1[:, :3], Z2[:, :3]), Y1, "predictions1 has 3 columns"),
    ],
)
def test_predictions_that_do_not_fit_are_named(outputs, y1, message):
    with pytest.raises(c2st.InputError, match=message):
        c2st.estimate_loss(X1, error(Z1, Y1), X2, y1=y1, predictions=outputs)


def test_equal_ranks_are_a_threshold_and_ties_share_their_loss():
    old, new = torch.from_numpy(np.random.default_rng(0).normal([[0], [1]], 1, (2, 100)))
    loss, even = (torch.arange(100) < 20).double(), torch.full((100,), 0.01).double()
    expected = (new > old.sort().values[79]).double()
    torch.testing.assert_close(mistakes._at_equal_rank(old, new, loss, even), expected)
    assert mistakes._at_equal_rank(old * 0, new, loss, even).tolist() == pytest.approx([0.2] * 100)


def test_the_copy_leaves_each_old_row_out():
    x, labels = X1[:60, :20], Y1[:40]
    hot, penalty = np.eye(4)[labels], (1 + (x[:40] ** 2).sum() / 40) * np.eye(20)
    expected = []
    for row in range(60):
        a, b = (each[np.arange(40) != row] for each in (x[:40], hot - hot.mean(0)))
        expected.append(
            (x[row] @ np.linalg.solve(a.T @ a + penalty, a.T @ b) + hot.mean(0)).argmax()
        )
    assert mistakes._copy_labels(torch.tensor(x), torch.tensor(labels)).tolist() == expected


def test_sampling_weights_count_in_both_groups():
    x1, x2, noise = np.random.default_rng(0).normal(size=(3, 2000))
    weights, loss = (np.exp(-x1 / 3), np.exp(x2 / 2)), x1 + noise / 2
    options = {"loss": (loss, None), "labelled": False, "new_labels": "none", "weights": weights}
    sample, rng = prepare([(x1, None), (x2, None)], seed=0, **options)
    guess = forecast(replace(sample, y=sample.loss, loss=None), 0.05, {}, rng)
    assert guess.reference == pytest.approx(np.average(loss, weights=weights[0]), abs=1e-4)
    assert guess.low < np.average(x2, weights=weights[1]) < guess.high < guess.low + 0.3


def test_a_doubted_rate_leads_with_its_range_in_percent():
    guess = c2st.LossEstimate(0.1234, 0.0456, 0.999, 0.005, 0.0, 0.05, diagnostics={"rate": True})
    assert str(guess).startswith("Expect a loss of 12% (4.6% to 99.9%), against 0.50% in")
    doubted = str(replace(guess, diagnostics={"rate": True, "fragile": True}))
    assert doubted.index("4.6% to 99.9%") < doubted.index("A rough guess is 12%")


def test_a_rare_class_may_have_taken_its_share_from_any_other():
    rng = np.random.default_rng(0)
    y1, y2 = np.repeat([0, 1, 2], [200, 200, 8]), np.repeat([0, 1, 2], 100)
    guess = c2st.estimate_shares(6 * y1 + rng.normal(size=408), y1, 6 * y2 + rng.normal(size=300))
    assert "only 8" in guess.warnings[0] and guess.low[2] == 0 < guess.low[0]
    assert guess.high[0] > guess.shares[0] + guess.shares[2]
