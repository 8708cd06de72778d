"""Each metric against scikit-learn's, and its interval against the truth."""

import numpy as np
import pytest
import torch
from sklearn import metrics as sk
from torchmetrics.classification import BinaryAUROC, BinaryF1Score
from torchmetrics.functional import classification as tm

from torch_c2st.data.dependence import Dependence
from torch_c2st.data.predicted import Predicted
from torch_c2st.inference.scorecard import metrics_of


def flags(rng, rows, share, sharpness, claimed=2.5, tags=1):
    came = rng.random((rows, tags)) < share
    logit = claimed * (rng.normal(size=came.shape) + sharpness * came) - claimed**2 / 2
    stated = 1 / (1 + (1 - share) / share * np.exp(-logit))
    return stated, came * 1.0


def as_flags(stated, came):
    return Predicted("flags", "probabilities", torch.tensor(stated), torch.tensor(came), 1, 0.3)


def values(predicted, weights):
    everyone = torch.ones(len(weights), dtype=torch.bool)
    found = metrics_of(predicted, None, [everyone])
    return {each.name: each.value(predicted, torch.tensor(weights)) for each in found}


@pytest.mark.parametrize("tags", [1, 3])
def test_flags_agree_with_scikit_learn_under_weights_and_ties(tags):
    rng = np.random.default_rng(0)
    p, y = flags(rng, 500, 0.3, 1.5, tags=tags)
    p, w = p.round(2).clip(0.01, 0.99), rng.exponential(size=500)
    theirs = {
        "error": lambda y, p: 1 - sk.accuracy_score(y, p >= 0.3, sample_weight=w),
        "log loss": lambda y, p: sk.log_loss(y, p, sample_weight=w),
        "auc": lambda y, p: sk.roc_auc_score(y, p, sample_weight=w),
        "average precision": lambda y, p: sk.average_precision_score(y, p, sample_weight=w),
        "recall": lambda y, p: sk.recall_score(y, p >= 0.3, sample_weight=w),
        "precision": lambda y, p: sk.precision_score(y, p >= 0.3, sample_weight=w),
    }
    ours = values(as_flags(p, y), w)
    for name, formula in theirs.items():
        assert ours[name] == pytest.approx(np.mean(list(map(formula, y.T, p.T)))), name


def test_classes_and_numbers_agree_with_scikit_learn_and_torchmetrics():
    rng = np.random.default_rng(0)
    p, y, w = rng.dirichlet([1] * 4, 400), rng.integers(4, size=400), rng.exponential(size=400)
    classes = Predicted("classes", "probabilities", torch.tensor(p), torch.tensor(y))
    ours = values(classes, w)
    assert ours["log loss"] == pytest.approx(sk.log_loss(y, p, sample_weight=w))
    assert ours["error"] == pytest.approx(sk.zero_one_loss(y, p.argmax(1), sample_weight=w))
    theirs = tm.multiclass_calibration_error(classes.values, classes.truth, 4)
    assert values(classes, np.ones(400))["calibration error"] == pytest.approx(
        float(theirs), abs=1e-6
    )
    two = as_flags(*flags(rng, 400, 0.3, 1.0))
    theirs = tm.binary_calibration_error(two.values, two.truth.long())
    assert values(two, np.ones(400))["calibration error"] == pytest.approx(float(theirs), abs=1e-6)

    mean, counts = rng.gamma(2, size=(400, 1)), rng.poisson(2, (400, 1))
    ours = values(Predicted.of_numbers(torch.tensor(mean), torch.tensor(counts)), w)
    assert ours == pytest.approx(
        {
            "rmse": sk.root_mean_squared_error(counts, mean, sample_weight=w),
            "mae": sk.mean_absolute_error(counts, mean, sample_weight=w),
            "bias": np.average(mean - counts, 0, w)[0],
            "poisson deviance": sk.mean_poisson_deviance(counts, mean, sample_weight=w),
        }
    )


def rare_class(rng, rows):
    old, new = flags(rng, rows, 0.01, 2.5), flags(rng, rows, 0.01, 1.2)
    return as_flags(*map(np.concatenate, zip(old, new, strict=True))), Dependence()


def skewed_costs(rng, rows):
    mean = torch.tensor(rng.lognormal(0, 0.7, (2 * rows, 1)))
    factor = torch.tensor(rng.lognormal(-0.5, 1, (2 * rows, 1)))
    factor[rows:] *= 1.5
    return Predicted.of_numbers(mean, mean * factor), Dependence()


def weighted_clusters(rng, rows):
    """Each row comes five times, so an interval that ignored that would be half as wide."""
    old, new = flags(rng, rows // 5, 0.4, 2.5), flags(rng, rows // 5, 0.4, 1.5)
    units = torch.arange(2 * rows) // 5
    weights = torch.tensor(rng.uniform(0.2, 1.8, 2 * rows // 5))[units]
    predicted = as_flags(*map(np.concatenate, zip(old, new, strict=True)))[units]
    return predicted, Dependence(units, weights=weights)


def changes(draw, seed, rows, metric=None):
    predicted, dependence = draw(np.random.default_rng(seed), rows)
    second, found = torch.arange(2 * rows) >= rows, {}
    for each in metrics_of(predicted, metric, [~second, second])[: 1 if metric else None]:
        before, after = (
            each.estimate(predicted, dependence.weighted(side), dependence, 0.05)
            for side in (~second, second)
        )
        found[each.name] = after.less(before)
    return found


@pytest.mark.parametrize(
    ("draw", "metric"),
    [
        (rare_class, None),
        pytest.param(skewed_costs, None, marks=pytest.mark.slow),
        pytest.param(weighted_clusters, None, marks=pytest.mark.slow),
        pytest.param(weighted_clusters, BinaryF1Score(), marks=pytest.mark.slow),
    ],
)
def test_intervals_cover_and_are_not_much_wider_than_they_need_be(draw, metric):
    runs = [changes(draw, seed, 1000, metric) for seed in range(200)]
    for name, truth in changes(draw, 200, 200_000, metric).items():
        low, middle, high = np.array(
            [[r[name][k] for k in ("low", "estimate", "high")] for r in runs]
        ).T
        assert ((low <= truth["estimate"]) & (truth["estimate"] <= high)).mean() >= 0.9, name
        assert np.mean(high - low) < 2.2 * 3.92 * middle.std(), name


def test_a_torchmetrics_metric_is_copied_and_agrees_with_ours():
    own = BinaryAUROC()
    given, named = (changes(weighted_clusters, 0, 1000, each).popitem()[1] for each in (own, "auc"))
    assert given["estimate"] == pytest.approx(named["estimate"], abs=0.003)
    assert given["high"] - given["low"] == pytest.approx(named["high"] - named["low"], rel=0.5)
    assert own.update_count == 0
