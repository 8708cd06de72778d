"""The default test: its statistic, and a small calibration study."""

import numpy as np
import pytest

import torch_c2st as c2st
from experiments.designs.catalogue import designs
from tests.support import assert_level, linear
from torch_c2st.data.sample import prepare
from torch_c2st.inference import local
from torch_c2st.inference.residualise import Residualiser
from torch_c2st.learners import LLR
from torch_c2st.methods import DoublyRobust

ALL = slice(None)


def run(design, rows, changed, seed, **options):
    draw = designs()[design](np.random.default_rng(seed), rows, changed)
    return c2st.conditional_test(*draw.groups, clusters=draw.clusters, seed=seed, **options)


def test_scarce_overlap_puts_more_of_the_level_on_a_plain_change():
    def plain_share(rows):
        x1, y1, x2, y2 = linear(rows=rows, columns=5)
        sample, rng = prepare([(x1, y1), (x2, y2)], seed=0)
        search = DoublyRobust().search(DoublyRobust().adjust(sample, rng), rng)
        return float(search.log_priors[0].exp())

    assert 0.45 < plain_share(2000) < 0.6 < 0.7 < plain_share(30) < 0.9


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
    monkeypatch.setattr(Residualiser, "remainders", lambda _, f: [(ALL, f(ALL))])
    assert sum(_wrong_models(seed).reject for seed in range(10)) >= 5


def test_undeclared_clusters_in_runs_are_allowed_for_without_the_local_projection(monkeypatch):
    monkeypatch.setattr(local, "_GATE_BAR", np.inf)
    results = [run("video-frames-undeclared", 500, False, seed) for seed in range(8)]
    assert all(each.warnings for each in results)
    assert sum(each.reject for each in results) <= 1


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


def test_other_methods_refuse_clusters():
    ids = np.arange(200) // 4
    with pytest.raises(c2st.InputError, match="cannot honour clusters"):
        c2st.conditional_test(*linear(), method="gcm", clusters=(ids, ids + 50))
