"""The engine, against dense transcriptions of its formulas."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize, special, stats

import torch_c2st as c2st
from tests.support import linear
from torch_c2st.data.dependence import Dependence
from torch_c2st.data.partitions import InMemory
from torch_c2st.data.sample import prepare
from torch_c2st.formats import restored
from torch_c2st.functional.absorbing import Layout, LevelGram
from torch_c2st.functional.links import fit_folds
from torch_c2st.functional.ridge import Factored
from torch_c2st.inference.adjustment import adjust, group_errors
from torch_c2st.inference.influence import Influence
from torch_c2st.inference.residualise import Design, Residualiser
from torch_c2st.inference.sums import Scorer
from torch_c2st.learners.additive import terms
from torch_c2st.learners.additive.columns import Columns
from torch_c2st.learners.additive.terms import Basis, Lines
from torch_c2st.learners.scalers import Ranker
from torch_c2st.methods.doubly_robust import PartitionScorer
from torch_c2st.runtime import Rng


def scorer_on(basis, penalty, z, logit, blocks):
    basis, z, logit = (torch.as_tensor(each).float() for each in (basis, z, logit))
    design = Design(Basis.of([Lines("lines", [0] * len(penalty))]), Columns(None, basis, basis, []))
    error, weight = group_errors(z, logit, torch.ones_like(z))
    residualiser = Residualiser.of(design, weight.clamp(min=1e-4), torch.tensor(penalty).double())
    return Scorer.of(residualiser, error, blocks)


def test_scores_and_their_covariance_follow_the_formulas():
    rng = np.random.default_rng(0)
    basis, features, logit = rng.normal(size=(60, 4)), rng.normal(size=(60, 2)), rng.normal(size=60)
    z, penalty, g = rng.random(60) < 0.5, [0, 1, 2, 9.0], special.expit(logit)
    w = g * (1 - g)
    hat = basis @ np.linalg.inv(basis.T @ np.diag(w) @ basis + np.diag(penalty)) @ basis.T * w
    left, residual, h = features - hat @ features, (z - g) - hat.T @ (z - g), np.diag(hat)
    observed = residual**2 / (1 - h * (2 - np.maximum(h, 0.7)))
    variance = 0.4 * observed + 0.6 * w * observed.sum() / w.sum()

    scorer = scorer_on(basis, penalty, z, logit, Dependence())
    sums = scorer.sums(torch.tensor(features).float().__getitem__)
    assert sums.total.numpy() == pytest.approx(left.T @ (z - g), rel=1e-3)
    assert sums.covariance.numpy() == pytest.approx(left.T @ np.diag(variance) @ left, rel=1e-3)
    assert scorer.residualiser.freedom == pytest.approx(np.trace(hat), rel=1e-4)


@pytest.mark.parametrize("blocks", [Dependence(), Dependence(torch.arange(60))])
def test_one_outlying_row_with_a_sure_wrong_prediction_is_no_evidence(blocks):
    z, logit, spike = torch.arange(60) % 2, torch.zeros(60), torch.eye(60)[:, 1:2]
    logit[1] = -15
    sums = scorer_on(spike, [2e-6], z, logit, blocks).sums(spike.__getitem__)
    assert float(sums.total / sums.covariance.sqrt()) == pytest.approx(1, rel=1e-3)


def test_residualising_among_some_rows_is_their_own_ridge_regression():
    basis, values, among = Rng(0).normal(60, 4), Rng(1).normal(60, 2), torch.arange(60) >= 20
    fitted = scorer_on(basis, penalty := [0, 1, 2, 9.0], among, torch.zeros(60), Dependence())
    b, v = basis[20:].double().numpy(), values[20:].numpy()
    left = v - b @ np.linalg.solve(b.T @ b / 4 + np.diag(penalty) * 2 / 3, b.T @ v / 4)
    found = fitted.residualiser.remove_among(values, among)
    assert found.numpy() == pytest.approx(np.r_[0 * v[:20], left], abs=1e-4)


def test_a_panels_covariance_counts_each_dependent_pair_once():
    period, unit = torch.arange(48) // 8, torch.arange(48) % 4
    terms = Rng(0).normal(48, 1) + 3 * Rng(1).normal(4, 1)[unit]
    blocks = Dependence(units=unit, periods=period)
    dependent = (period[:, None] == period) | (unit[:, None] == unit)
    expected = pytest.approx(float((terms @ terms.T * dependent).sum()), rel=1e-4)
    assert float(Influence.of_sum(terms, blocks).covariance()) == expected
    assert float(blocks.variances(terms)) == expected


LOSSES = {
    "gaussian": lambda eta, y: ((eta - y) ** 2).sum(1) / 2,
    "logistic": lambda eta, y: (np.logaddexp(0, eta) - y * eta).sum(1),
    "softmax": lambda eta, y: special.logsumexp(eta, 1) - (y * eta).sum(1),
}


def test_a_softmax_settles_where_clear_classes_have_some_wrong_labels():
    for seed in range(5):
        rng = np.random.default_rng(seed)
        truth = rng.integers(10, size=1500)
        design = np.c_[np.ones(1500), 5 * np.eye(10)[truth] + 0.5 * rng.normal(size=(1500, 10))]
        y = np.eye(10)[np.where((truth == 7) & (rng.random(1500) < 0.25), 1, truth)]
        given = (torch.tensor(each).float() for each in (design, y, np.ones((1, 1500))))
        (beta,) = fit_folds(*given, torch.full((11,), 3.0).double(), "softmax", 10).numpy()
        # The wrong labels alone cost 0.056 a row.
        assert LOSSES["softmax"](design @ beta.T, y).mean() < 0.1


@pytest.mark.parametrize("link", LOSSES)
def test_each_link_minimises_its_penalised_loss_in_each_fold(link):
    rng = np.random.default_rng(0)
    design, penalty = np.c_[np.ones(80), rng.normal(size=(80, 3))], np.array([0.1, 1, 2, 3])
    y = np.eye(3)[(design[:, 1:] + rng.normal(size=(80, 3))).argmax(1)]
    weights = rng.random((2, 80)) < 0.7
    given = (torch.tensor(each).float() for each in (design, y, weights))
    found = fit_folds(*given, torch.tensor(penalty), link, 30)
    for beta, weight in zip(found, weights):

        def loss(flat, weight=weight):
            b = flat.reshape(3, 4)
            return weight @ LOSSES[link](design @ b.T, y) + (penalty * b**2).sum() / 2

        assert beta.flatten() == pytest.approx(optimize.minimize(loss, np.zeros(12)).x, abs=5e-3)


def test_ranks_are_exact_on_few_rows_and_close_on_many():
    for rows, error in ((300, 1e-6), (9000, 1e-3)):
        values = torch.cat([Rng(0).normal(rows, 1).exp(), Rng(1).normal(rows, 1).round()], 1)
        expected = (stats.rankdata(values, axis=0) - 0.5) / rows
        assert Ranker.fit(values)(values).numpy() == pytest.approx(expected, abs=error)


@pytest.fixture(scope="module", params=["numbers", "classes"])
def fitted(request):
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.normal(size=(2400, 3)), columns=list("abc"))
    x["shop"], x["size"] = rng.choice(list("pqr"), 2400), rng.integers(30, size=2400).astype(str)
    score = np.sin(2 * x.a) + x.b * x.c + (x.a > 1) + (x.shop == "q") + rng.normal(size=2400)
    y = np.c_[score, score.clip(2)] if request.param == "numbers" else pd.qcut(score, 3).astype(str)
    second = rng.random(2400) < special.expit(x.a)
    sample, stream = prepare([(x[side], y[side]) for side in (~second, second)], seed=0)
    adjustment = adjust(sample[:1500], 10, stream)
    return sample, adjustment, PartitionScorer.of(adjustment, 0.0, len(sample), stream)


def test_a_fitted_model_gives_its_own_rows_their_fitted_values(fitted):
    sample, adjustment, _ = fitted
    columns = adjustment.columns.coordinates(sample.x[100:300])
    for fit in adjustment.responses.fits:
        torch.testing.assert_close(fit.regression(columns), fit.fitted[100:300], atol=1e-3, rtol=0)


def test_a_state_dict_alone_rebuilds_the_whole_fit(fitted):
    sample, _, partition_scorer = fitted
    assert restored(partition_scorer.state_dict())(sample).moment.equal(
        partition_scorer(sample).moment
    )


def test_sums_over_parts_are_the_dense_scores_of_all_rows(fitted, monkeypatch):
    sample, adjustment, partition_scorer = fitted
    monkeypatch.setattr("torch_c2st.data.partitions.BATCH_VALUES", 3000)
    sums = (
        InMemory(sample)
        .total(partition_scorer)
        .residualised(penalty := adjustment.residualiser.penalty)
    )
    bank, *parts = partition_scorer.at(sample)
    f, b, e, w = (each.double().numpy() for each in (bank.features(slice(None)), *parts))
    left = f - b @ np.linalg.solve(b.T * w @ b + np.diag(penalty.numpy() + 1e-3), b.T * w @ f)
    covariance = f.T * (0.4 * e**2 + 0.6 * w) @ f
    spread = np.sqrt(covariance.diagonal())
    assert sums.total.numpy() / spread == pytest.approx(e @ left / spread, abs=0.01)
    assert sums.covariance.numpy() == pytest.approx(covariance, abs=0.02, rel=1e-3)


@pytest.mark.parametrize("clustered", [False, True])
def test_absorbing_a_factor_changes_no_answer(monkeypatch, clustered):
    rng = np.random.default_rng(0)
    shop, effect = rng.integers(90, size=(2, 500)), rng.normal(size=90)
    x = [
        pd.DataFrame({"a": rng.normal(size=500), "town": pd.Categorical(k % 20)}).assign(
            shop=pd.Categorical(k)
        )
        for k in shop
    ]
    y = [np.sin(2 * f.a) + effect[k] + rng.normal(size=500) for f, k in zip(x, shop)]
    ids = np.arange(1000).reshape(2, -1) // 4 if clustered else None

    def found():
        clusters = None if ids is None else tuple(ids)
        result = c2st.conditional_test(x[0], y[0], x[1], y[1] + 0.1, clusters=clusters)
        return result.statistic, result.diagnostics["adjustment_df"]

    absorbed = found()
    monkeypatch.setattr(terms, "_ABSORBED", 10**6)
    assert absorbed == pytest.approx(found(), rel=2e-3)


def test_what_a_fold_leaves_of_an_absorbed_gram_has_the_rounding_of_the_whole():
    # The fold held all rows of the second function and of the second level. Only rounding remains.
    layout, cross = Layout(1, 2), torch.zeros(2, 2).double()
    whole, rest = (
        LevelGram(torch.tensor(dense).double().diag(), cross, torch.tensor(levels).double(), layout)
        for dense, levels in (([1e5, 1e5], [1e5, 1e5]), ([9e4, -0.01], [9e4, -0.01]))
    )
    factored = Factored.of(rest, torch.zeros(4).double(), whole)
    assert (factored.inverse_diagonal() > 0).all()


def test_a_factor_of_many_levels_is_never_written_out(monkeypatch):
    monkeypatch.delattr(terms.Levels, "forward")
    x1, y1, x2, y2 = linear(rows=400, change=1)
    frames = [pd.DataFrame(x).assign(shop=pd.Categorical(np.arange(400) % 100)) for x in (x1, x2)]
    assert c2st.conditional_test(frames[0], y1, frames[1], y2).reject
