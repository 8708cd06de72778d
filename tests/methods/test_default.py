"""The default test: its statistic, and a small calibration study."""

import numpy as np
import pytest
import torch

import torch_c2st as c2st
from experiments.designs.catalogue import designs
from tests.support import assert_level, linear
from torch_c2st.data.sample import prepare
from torch_c2st.learners import LLR
from torch_c2st.learners.additive import growing, splines
from torch_c2st.learners.additive.terms import Term
from torch_c2st.methods import DoublyRobust
from torch_c2st.methods.doubly_robust import local, projection
from torch_c2st.methods.doubly_robust.search import plan_search

ALL = slice(None)


def run(design, rows, changed, seed, **options):
    draw = designs()[design](np.random.default_rng(seed), rows, changed)
    return c2st.conditional_test(*draw.groups, clusters=draw.clusters, seed=seed, **options)


def test_scores_and_their_covariance_follow_the_formulas():
    rng = np.random.default_rng(0)
    basis, features, logit = rng.normal(size=(60, 4)), rng.normal(size=(60, 2)), rng.normal(size=60)
    z, penalty, g = rng.random(60) < 0.5, np.array([0, 1, 2, 9.0]), 1 / (1 + np.exp(-logit))
    w = g * (1 - g)
    hat = (
        basis
        @ np.linalg.inv(basis.T @ np.diag(w) @ basis + np.diag(penalty))
        @ basis.T
        @ np.diag(w)
    )
    left, residual, h = features - hat @ features, (z - g) - hat.T @ (z - g), np.diag(hat)
    observed = residual**2 / (1 - np.minimum(h * (2 - np.trace(hat @ hat) / h.sum()), h * (2 - h)))
    variance = 0.4 * observed + 0.6 * w * observed.sum() / w.sum()

    b, f, z_, logit_ = (torch.tensor(a).float() for a in (basis, features, z, logit))
    fitted = projection.Projection(
        [Term("b", lambda rows: b[rows], [0] * 4)], torch.tensor(penalty), z_, logit_, [], 1
    )
    total, covariance = fitted.scores(lambda rows: f[rows])
    assert total.numpy() == pytest.approx(left.T @ (z - g), rel=1e-3)
    assert covariance.numpy() == pytest.approx(left.T @ np.diag(variance) @ left, rel=1e-3)


@pytest.mark.parametrize("clusters", [None, torch.arange(60)])
def test_one_outlying_row_with_a_sure_wrong_prediction_is_no_evidence(clusters):
    z, logit, spike = (torch.arange(60) % 2).float(), torch.zeros(60), torch.eye(60)[:, 1:2]
    logit[1] = -15
    fitted = projection.Projection(
        [Term("spike", lambda rows: spike[rows], [0])],
        torch.tensor([2e-6]).double(),
        z,
        logit,
        [] if clusters is None else [clusters],
        1,
    )
    total, covariance = fitted.scores(lambda rows: spike[rows])
    assert float(total / covariance.sqrt()) == pytest.approx(1, rel=1e-3)


def test_scarce_overlap_puts_more_of_the_level_on_a_plain_change():
    def plain_share(rows):
        x1, y1, x2, y2 = linear(rows=rows)
        sample, rng = prepare([(x1, y1), (x2, y2)], seed=0)
        priors = plan_search(DoublyRobust().adjust(sample, rng), rng).membership()[1]
        return float(priors[0] / priors.sum())

    assert 0.5 < plain_share(2000) < 0.6 < 0.75 < plain_share(30) < 0.9


@pytest.mark.parametrize(
    "cases",
    [
        {"curved": 40, "bikes": 300, "step": 400, "150-codes": 500},
        pytest.param(
            {"curved": 300, "many-zeros": 300, "nearly-exact": 300, "video-frames": 500},
            marks=pytest.mark.slow,
        ),
    ],
    ids=" ".join,
)
def test_level_with_few_warnings(cases):
    results = [run(name, rows, False, seed) for name, rows in cases.items() for seed in range(30)]
    assert_level([result.pvalue for result in results])
    assert sum(bool(result.warnings) for result in results if not result.reject) <= 4


def _wrong_models(seed):
    return run("curved", 300, False, seed, method=DoublyRobust(learner=LLR(), folds=2))


@pytest.mark.slow
def test_the_projection_keeps_the_level_when_the_models_are_wrong():
    assert_level([_wrong_models(seed).pvalue for seed in range(120)])


def test_wrong_models_do_reject_without_the_projection(monkeypatch):
    monkeypatch.setattr(projection.Projection, "remainders", lambda _, f: [(ALL, f(ALL))])
    assert sum(_wrong_models(seed).reject for seed in range(10)) >= 5


def test_undeclared_clusters_warn_and_fool_the_additive_engine(monkeypatch):
    assert all(run("video-frames-undeclared", 500, False, seed).warnings for seed in range(3))
    monkeypatch.setattr(local, "_GATE_BAR", np.inf)
    assert sum(run("video-frames-undeclared", 500, False, seed).reject for seed in range(8)) >= 3


@pytest.mark.parametrize(
    ("design", "rows"),
    [
        ("curved", 1200),
        ("slope", 1200),
        ("shape", 1000),
        ("binary", 2000),
        ("vector", 1000),
        ("S2U", 200),
        ("embedding", 2500),
        ("video-frames", 2000),
        ("image-labels", 1700),
    ],
)
def test_each_kind_of_change_is_seen(design, rows):
    assert run(design, rows, True, 0).reject


def test_small_pvalues_keep_their_resolution():
    small, smaller = (c2st.conditional_test(*linear(change=change)).pvalue for change in (0.7, 1.2))
    assert 0 < smaller < small < 1e-4


@pytest.mark.slow
def test_rows_beyond_the_fitting_cap_still_count(monkeypatch):
    monkeypatch.setattr(growing, "FITTING_ROWS", 300)
    monkeypatch.setattr(projection, "_CACHED_VALUES", 0)
    assert c2st.conditional_test(*linear(rows=5000, change=0.12)).pvalue < 1e-3
    assert_level([c2st.conditional_test(*linear(seed, rows=600)).pvalue for seed in range(120)])


def test_effects_too_weak_for_the_fitting_rows_are_still_adjusted_for(monkeypatch):
    monkeypatch.setattr(growing, "FITTING_ROWS", 150)
    monkeypatch.setattr(growing, "_MANY_ROWS", 100)

    def rejects(seed):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(12_000, 8))
        shared = np.sin(4 * x).sum(1)
        y, second = 0.12 * shared + rng.normal(size=len(x)), rng.logistic(size=len(x)) < shared / 4
        return c2st.conditional_test(x[~second], y[~second], x[second], y[second]).pvalue < 0.005

    assert not any(map(rejects, range(3)))
    monkeypatch.setattr(splines, "_overlooked", lambda *_: [])
    assert all(map(rejects, range(3)))


def test_other_methods_refuse_clusters():
    ids = np.arange(200) // 4
    with pytest.raises(c2st.InputError, match="cannot honour clusters"):
        c2st.conditional_test(*linear(), method="gcm", clusters=(ids, ids + 50))
