"""The local projection, its metric and the self-check."""

import numpy as np
import pytest
import torch

import torch_c2st as c2st
from experiments.designs.catalogue import designs
from experiments.studies.memorising import ROUTES, Memorised
from tests.support import assert_level, linear
from torch_c2st.inference import local
from torch_c2st.learners import distance as metric
from torch_c2st.learners.distance import neighbour_agreement, neighbour_blocks
from torch_c2st.runtime import Rng


def tangled(seed, changed=False, rows=250):
    return designs()["tangled"](np.random.default_rng(seed), rows, changed).groups


def matern(points, scales, amplitudes):
    distances = [((points[:, None] - points) * s).square().sum(2).add(1e-20).sqrt() for s in scales]
    return sum(a * (1 + d) * (-d).exp() for a, d in zip(amplitudes, distances))


def test_the_gradient_is_that_of_the_marginal_likelihood():
    points, target, clusters = Rng(0).normal(30, 5), Rng(1).normal(30, 2), torch.arange(30) // 3
    groups = torch.tensor([0, 1, 2, 2, 2])
    logs = (0.3 * Rng(2).normal(10)).requires_grad_()
    weights, amplitudes, shared, noise = logs.exp().split([6, 2, 1, 1])
    scales, same = weights.view(2, 3).sqrt()[:, groups], clusters[:, None] == clusters
    covariance = matern(points, scales, amplitudes) + shared * same + noise * torch.eye(30)
    (covariance.logdet() + (target * (covariance.inverse() @ target)).sum() / 2).backward()
    with torch.no_grad():
        fitted = metric.Metric(scales, amplitudes / noise, (shared / noise)[0])
        near = metric._Neighbourhoods.of(points[None], groups)
        parts = metric._gradient(fitted, near, target[None] / noise.sqrt(), same[None])
    found = torch.cat([part.flatten() for part in parts])
    torch.testing.assert_close(found, logs.grad, atol=0.01, rtol=0.01)


def test_the_metric_finds_the_column_that_matters():
    points = Rng(0).normal(600, 4)
    target = (3 * points[:, 2:3]).sin() + 0.2 * Rng(1).normal(600, 1)
    scales = metric.learn_metric(points, torch.arange(4), target, None, Rng(2)).stretch(
        torch.ones(4)
    )
    assert scales[2] > 3 * scales[[0, 1, 3]].max()


@pytest.mark.parametrize("clusters", [None, torch.arange(40) // 4])
def test_the_projection_follows_its_formula(clusters):
    points, values, weight = Rng(0).normal(40, 2), Rng(1).normal(40, 3), Rng(2).uniform(40) + 0.1
    fitted = metric.Metric(
        torch.tensor([[0.5, 1], [2, 2]]), torch.tensor([1, 0.5]), torch.tensor(2)
    )
    projection = local.LocalProjection(points, fitted, weight, clusters, 0.0, Rng(3))
    ((_, found),) = projection.remainders(values)
    kernel, relative = matern(points, fitted.scales, fitted.amplitudes), weight / weight.mean()
    shared = 0 if clusters is None else 2 * (clusters[:, None] == clusters)

    def residual_maker(weights, strength=1):
        noise = torch.diag(1 / weights) + shared
        return noise @ (noise + strength * kernel).inverse()

    both = residual_maker(relative) @ relative.diag() @ residual_maker(torch.ones(40))
    torch.testing.assert_close(found, both @ values, atol=0.02, rtol=0.02)
    once = local.LocalProjection(points, fitted, weight, clusters, 0.0, Rng(3), twice=False)
    ((_, found),) = once.remainders(values)
    torch.testing.assert_close(found, residual_maker(relative, 3) @ values, atol=0.02, rtol=0.02)
    kept = residual_maker(relative, 3).diagonal()
    torch.testing.assert_close(once.diagonal(), kept, atol=0.01, rtol=0.01)


def test_agreement_follows_its_formula_and_blocks_cover_the_rows():
    points, values = Rng(0).normal(50, 2), Rng(1).normal(50, 2)
    links = np.zeros((50, 50))
    for i, point in enumerate(points):
        links[i, (points - point).norm(dim=1).argsort()[1:5]] = 1 / np.arange(1, 5)
    terms = (links + links.T) * (values @ values.T).numpy()
    found = neighbour_agreement(points, values, [torch.arange(50)], None)
    assert float(found) == pytest.approx(terms.sum() / np.sqrt(2 * (terms**2).sum()), rel=1e-4)
    blocks = neighbour_blocks(points, 7, Rng(2))
    assert sorted(torch.cat(blocks).tolist()) == list(range(50)) and {*map(len, blocks)} == {6, 7}


@pytest.mark.slow
def test_level_when_rows_are_selected_on_an_interaction():
    assert_level([c2st.conditional_test(*tangled(seed), seed=seed).pvalue for seed in range(120)])


def test_the_additive_engine_alone_fails_there(monkeypatch):
    monkeypatch.setattr(local, "_GATE_BAR", np.inf)
    assert sum(c2st.conditional_test(*tangled(seed)).reject for seed in range(10)) >= 5


def test_it_keeps_power_and_serves_classes_vectors_clusters_and_gaps():
    x1, y1, x2, y2 = tangled(0, True, 700)
    ids = np.arange(700) // 2
    results = [
        c2st.conditional_test(x1, y1 > 0, x2, y2 > -0.3),
        c2st.conditional_test(x1, np.c_[y1, x1[:, 3] + y1**2], x2, np.c_[y2, x2[:, 3] + y2**2]),
        c2st.conditional_test(x1, y1, x2, y2, clusters=(ids, ids + 350)),
    ]
    assert all(result.reject and result.diagnostics["local"] for result in results)
    gap = c2st.diagnose_shift(x1, y1, x2, y2).gaps[0]["unexplained"]
    assert gap["low"] < 0.25 < gap["high"] < 0.45


def test_plain_data_seldom_pay_for_it():
    assert sum(c2st.conditional_test(*linear(seed)).diagnostics["local"] for seed in range(20)) <= 5


@pytest.mark.parametrize("method", ["auto", "classifier"])
def test_a_clear_change_is_firm_and_a_change_along_the_selection_is_less_so(method):
    def check(change):
        return c2st.conditional_test(*linear(rows=1000, change=change), method=method)

    along, against = check(-0.2), check(0.3)
    assert along.reject and against.reject and not against.warnings
    needed = [result.diagnostics["unlearned_share_needed"] for result in (along, against)]
    assert needed[0] < 0.5 and needed[1] == 1
    assert "self-check" in str(along) and "fragile" not in check(0).diagnostics


def test_raw_pixels_cannot_answer_if_they_moved():
    rng = np.random.default_rng(0)
    x1, x2 = rng.random((2, 200, 1, 12, 12))
    y1, y2 = rng.normal(size=200), rng.normal(1, size=200)
    assert c2st.diagnose_shift(x1, y1, x2, y2).action == "retrain"
    report = c2st.diagnose_shift(x1, y1, x2 + 0.03, y2)
    assert report.action == "undecided" and "x_encoder=" in report.warnings[0]
    assert str(report).splitlines()[0].endswith("no evidence either way.")
    for options in ({"method": "gcm"}, {"checks": False}):
        result = c2st.conditional_test(x1, y1, x2 + 0.03, y2, **options)
        assert "raw pixels" in result.inconclusive and result.pvalue == 1
    assert not c2st.k_sample_test([(x1, y1), (x2 + 0.03, y2)]).reject


@pytest.mark.parametrize("route", ROUTES)
def test_memorised_features_are_recognised(route):
    draw = designs()["same-images"](np.random.default_rng(0), 500, False)
    assert Memorised(route, 200)(draw, 0, "cpu") == {"rejected": 1, "unwarned_rejection": 0}


def test_a_plain_change_through_an_encoder_is_not_called_memorised():
    result = c2st.conditional_test(*linear(change=1), x_encoder=lambda x: 2 * x)
    assert result.reject and not result.warnings
