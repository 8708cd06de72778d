"""Every method, where its assumptions hold."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import softmax
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsClassifier

import torch_c2st as c2st
from experiments.designs.base import gaussianized
from experiments.designs.catalogue import designs
from tests.support import assert_level, linear, true_ratio
from torch_c2st import methods as m
from torch_c2st.learners import LLR, Estimator, Network, random_forest
from torch_c2st.methods import METHODS

LIBERAL = ("cp", "weighted-mean", "weighted-rank", "rcit")
ORACLES = [
    m.Classifier(ratio=true_ratio, classifier=LLR(), debias=False, folds=2),
    m.Classifier(ratio=true_ratio, classifier=LLR(), debias=False, folds=1, test_share=0.5),
    *(m.MMD(gamma=g, ratio=true_ratio, debias=False, folds=2, draws=199) for g in (0, 0.4, 1)),
    m.MMD(ratio=true_ratio, learner=LLR(), kernel="laplace", draws=199),
    m.WeightedMean(ratio=true_ratio),
    m.WeightedRank(ratio=true_ratio),
    m.CP(ratio=true_ratio, joint=LLR()),
    m.DCP(ratio=true_ratio, joint=LLR(), learner=LLR()),
    m.GCM(learner=LLR(), folds=2, debias=False),
]


def pvalues(method, runs, **design):
    return [
        c2st.conditional_test(*linear(seed, **design), method=method, seed=seed).pvalue
        for seed in range(runs)
    ]


@pytest.mark.parametrize("method", ORACLES, ids=lambda method: method.name)
def test_null_pvalues_are_uniform_with_the_true_ratio(method):
    found = pvalues(method, 120, rows=300, rows2=240)
    assert_level(found)
    assert stats.kstest(found, "uniform").pvalue > 0.001


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [
        m.PCM(learner=LLR()),
        m.PCM(learner=LLR(), folds=3),
        m.WGSC(learner=LLR(), folds=4),
        m.WGSC(learner=LLR(), folds=4, nested=True),
        m.RCIT(x_features=25),
        m.RCIT(subsample=False, x_features=25),
        m.CMMD(draws=39),
        m.CGED(draws=39),
    ],
    ids=lambda method: method.name,
)
def test_level(method):
    assert_level(pvalues(method, 240))


@pytest.mark.slow
def test_pcm_under_a_strong_shift():
    draws = [designs()["S1U"](np.random.default_rng(seed), 200, False) for seed in range(120)]
    default, forest = (
        np.array(
            [
                c2st.conditional_test(*draw.groups, method=m.PCM(learner=each)).pvalue
                for draw in draws
            ]
        )
        for each in (None, random_forest(n_estimators=10))
    )
    assert_level(default)
    # So small a forest is known to be liberal here, at about 0.12. This guards against worse.
    assert (forest <= 0.05).mean() < 0.18


@pytest.mark.slow
@pytest.mark.parametrize("name", ["classifier", "gcm", "mmd-block", "mmd-quadratic"])
def test_level_on_networks(name):
    draws = [designs()["curved"](np.random.default_rng(seed), 80, False) for seed in range(120)]
    quick = Network(hidden=(8,), max_epochs=1)
    method = replace(METHODS[name], **{"learner" if name == "gcm" else "ratio": quick})
    assert_level([c2st.conditional_test(*draw.groups, method=method).pvalue for draw in draws])


def test_a_deep_kernel_finds_a_change_and_needs_debiasing():
    assert c2st.conditional_test(*linear(change=0.6), method=m.MMD(kernel="deep")).reject
    with pytest.raises(c2st.InputError, match="need debias=True"):
        m.MMD(bandwidth="fused", debias=False)


@pytest.mark.parametrize("debias", [True, False])
def test_a_classifier_that_learned_nothing_says_so(debias):
    method = m.Classifier(
        ratio=LLR(), classifier=DummyClassifier(strategy="most_frequent"), debias=debias, folds=1
    )
    result = c2st.conditional_test(*linear(change=2), method=method)
    assert not result.reject and "learned nothing" in " ".join(result.warnings)


@pytest.mark.parametrize("name", METHODS)
def test_each_default_finds_a_change(name):
    result = c2st.conditional_test(*linear(rows=500, rows2=400, change=2), method=name)
    assert result.pvalue <= 0.01 and bool(result.warnings) == (name in LIBERAL)
    assert c2st.Result.from_json(result.to_json()) == result


@pytest.mark.parametrize(
    "kernel", ["gaussian", "laplace", "linear", lambda a, b: (1 + a @ b.T) ** 2]
)
@pytest.mark.parametrize("debias", [True, False])
def test_each_kernel_finds_a_change(kernel, debias):
    method = m.MMD(gamma=0.5, kernel=kernel, debias=debias, ratio=LLR(), learner=LLR())
    assert c2st.conditional_test(*linear(rows=500, change=2), method=method).reject


def test_gcm_in_sample_is_the_residuals_of_least_squares():
    x1, y1, x2, y2 = linear(change=0.3)
    x, y, z = np.c_[np.ones(400), np.r_[x1, x2]], np.r_[y1, y2], np.arange(400) >= 200
    chance = (
        LogisticRegression().fit(stats.zscore(x[:, 1:]), z).predict_proba(stats.zscore(x[:, 1:]))
    )
    products = (y - x @ np.linalg.lstsq(x, y, rcond=None)[0]) * (z - chance[:, 1])
    learner = Estimator(LogisticRegression(), LinearRegression())
    method = m.GCM(learner=learner, folds=1, debias=False, subsample=False)
    found = c2st.conditional_test(x1, y1, x2, y2, method=method).statistic
    assert found == pytest.approx(20 * products.mean() / products.std(), rel=0.01)
    with pytest.raises(c2st.InputError, match="folds"):
        m.GCM(folds=1)


def test_a_forest_in_sample_is_not_taken_for_a_lack_of_overlap():
    method = m.GCM(
        learner=random_forest(n_estimators=20, min_samples_split=2), folds=1, debias=False
    )
    result = c2st.conditional_test(*linear(change=1, columns=10), method=method)
    assert result.reject and not result.warnings


def test_nested_wgsc_regresses_each_folds_own_fitted_values():
    targets = []

    class Recording(LinearRegression):
        def fit(self, x, y):
            targets.append(y)
            return super().fit(x, y)

    def run(nested):
        # One neighbour gives back the labels in sample, and other rows' labels out of fold.
        learner = Estimator(KNeighborsClassifier(1), Recording())
        method = m.WGSC(learner=learner, folds=2, nested=nested, subsample=False)
        targets.clear()
        result = c2st.conditional_test(*linear(rows2=100, change=3), method=method)
        return result.pvalue, [int(target.round().sum()) for target in targets]

    pvalue, ones = run(True)
    assert pvalue < 0.001 and ones == [50, 50] and run(False)[1] != ones


def test_gcm_takes_the_largest_of_several_responses():
    def run(seed, change):
        x1, y1, x2, y2 = linear(seed, columns=5, change=change)
        return c2st.conditional_test(
            x1[:, :2],
            np.c_[x1[:, 2:], y1],
            x2[:, :2],
            np.c_[x2[:, 2:], y2],
            method=m.GCM(learner=LLR(), debias=False),
            seed=seed,
        ).pvalue

    assert_level([run(seed, 0) for seed in range(120)])
    assert run(0, 0.8) < 0.01


@pytest.mark.parametrize(
    "make", [lambda **k: m.MMD(draws=199, **k), lambda **k: m.Classifier(classifier=LLR(), **k)]
)
@pytest.mark.slow
def test_debiasing_survives_a_wrong_ratio(make):
    def run(seed, debias):
        x1, y1, x2, y2 = linear(seed, rows=300)
        method = make(ratio=lambda x: 1 + 0 * x[:, 0], debias=debias)
        return c2st.conditional_test(
            x1 + np.array([0.5, 0]), y1 + 0.5, x2, y2, method=method, seed=seed
        ).pvalue

    assert_level([run(seed, True) for seed in range(120)])
    assert max(run(seed, False) for seed in range(3)) < 0.05


@pytest.mark.parametrize("name", ["weighted-mean", "weighted-rank"])
def test_a_vector_response_is_refused_with_an_alternative(name):
    x1, _, x2, _ = linear()
    with pytest.raises(c2st.InputError, match="use 'auto'"):
        c2st.conditional_test(x1, x1**2, x2, x2**2, method=name)


def test_quadratic_memory_is_refused_at_once():
    with pytest.raises(c2st.InputError, match="at most 12,000 rows.*'auto'"):
        c2st.conditional_test(*linear(rows=50_000), method="cmmd")


def test_algorithm_1_keeps_rows_paired_and_shuffled():
    def spy(x, y, z):
        seen.append((x, y, z))
        return 0.5

    seen = []
    x1, x2 = np.arange(0.0, 400, 2), np.arange(1.0, 400, 2)
    for seed in range(5):
        result = c2st.conditional_test(x1, x1 % 7.5, x2, x2 % 7.5, method=spy, seed=seed)
        x, y, z = seen[-1]
        assert (result.pvalue, len(x), len(x.unique())) == (0.5, 341, 341)
        assert (x % 7.5 == y).all() and (x[:, 0] % 2 == z).all() and 0 < z[-20:].sum() < 20
    assert len({int(z.sum()) for _, _, z in seen}) > 1


def test_algorithm_1_says_when_it_overflows():
    method = m.IndependenceTest(lambda x, y, z: 0.0, exact=True, epsilon=0.45)
    results = [c2st.conditional_test(*linear(), method=method, seed=seed) for seed in range(10)]
    overflowed = next(result for result in results if result.diagnostics["subsample_overflow"])
    assert (overflowed.pvalue, overflowed.reject) == (1, False)
    assert "accepts the null" in " ".join(str(overflowed).split())


def test_the_classifier_does_not_read_x_from_the_size_of_a_class_residual():
    """Group 2 gets the doubtful rows, whose residuals are larger whatever their label."""

    def statistic(seed):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(1000, 24))
        logits = 4 * x[:, :6]
        y = pd.Categorical((logits + rng.gumbel(size=logits.shape)).argmax(1))
        doubt = gaussianized(-softmax(logits, 1).max(1))
        second = rng.logistic(size=len(x)) < 1.5 * doubt
        groups = x[~second], y[~second], x[second], y[second]
        return c2st.conditional_test(*groups, method="classifier", seed=seed).statistic

    assert np.mean([statistic(seed) for seed in range(5)]) < 1.4


def test_wide_smoothing_warns_of_the_level():
    narrow, wide = (
        c2st.conditional_test(*linear(rows=60, columns=1), method=m.CMMD(smoothing=c))
        for c in (1, 10)
    )
    assert not narrow.warnings and "false alarm" in wide.warnings[0]
