"""The family of neighbours: its statistics, its level, and its reach in every test."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torch_c2st as c2st
from torch_c2st.data.dependence import Dependence
from torch_c2st.functional import neighbours as formulas
from torch_c2st.functional.pvalues import skewed_evidence
from torch_c2st.inference.neighbours import Neighbours
from torch_c2st.runtime import Rng

BANDS = [(1, 4), (4, 16), (8, 32), (16, 64)]


def naive_contrast(points, cell, count, band):
    """(cells, rows): each row's weight in a cell's near mean, less that in its wide one."""
    centres = {k: points[cell == k].mean(0) for k in cell.unique().tolist()}
    weights = torch.zeros(count, len(points))
    for k, centre in centres.items():
        squares = {j: float((centre - other).square().sum()) for j, other in centres.items()}
        for sign, size in zip((1, -1), band, strict=True):
            reach = [*sorted(squares.values()), *[np.inf] * size][size]
            near = torch.tensor([max(0, 1 - squares[j] / reach) for j in cell.tolist()])
            weights[k] += sign * near / near.sum()
    return weights


def test_agreements_and_peaks_follow_their_formulas():
    points, terms, variances = Rng(0).normal(90, 2), Rng(1).normal(90), Rng(2).uniform(90)
    leaf = formulas.halved(points, Rng(3).normal(6, 2))
    scales = formulas.contrasts(points, leaf, 6)
    totals = formulas.leaf_totals(leaf[None], terms[:, None, None], 64)
    by_leaf = formulas.leaf_totals(leaf[None], variances[:, None], 64)
    inverse = formulas.precisions(scales, by_leaf)
    agreements, peaks = formulas.agreements_and_peaks(scales, totals, inverse)
    agreements -= formulas.own_agreements(scales, totals.square())
    spreads = formulas.agreement_variances(scales, by_leaf, torch.ones(1, 64)).flatten()
    wanted = [*((leaf, 64, band) for band in BANDS), (leaf // 2, 32, BANDS[-1])]
    for k, (cell, count, band) in enumerate(wanted):
        agreement, peak = agreements[k], peaks[k]
        weights = naive_contrast(points, cell, count, band)
        links = weights[cell] * (leaf[:, None] != leaf)
        pairs = links * terms * terms[:, None]
        variance = variances @ (links + links.T).square() @ variances / 2
        assert float(spreads[k]) == pytest.approx(float(variance), rel=2e-3)
        scores = (weights @ terms / (weights.square() @ variances).sqrt()).nan_to_num()
        assert float(agreement) == pytest.approx(float(pairs.sum()), abs=2e-3)
        assert float(peak) == pytest.approx(float(scores.abs().max()), abs=2e-3)


def test_the_cumulants_match_an_enumeration_of_signs():
    scales, blocks = [Rng(0).normal(4, 4)], Rng(1).normal(1, 4, 1, 7)
    products = formulas.block_products(scales, blocks)[0][0, 0, 0].fill_diagonal_(0)
    signs = torch.tensor(list(product([-1.0, 1.0], repeat=7)))
    naive = (blocks[0, :, 0].T @ scales[0] @ blocks[0, :, 0]).fill_diagonal_(0)
    sums = ((signs @ naive) * signs).sum(1).numpy()
    found = [float(each) for each in formulas.spread_and_skew(products)]
    assert found == pytest.approx([sums.std(), stats.skew(sums)], rel=1e-3)


@pytest.mark.parametrize("freedom", [4, 40])
def test_skewed_evidence_is_that_of_a_chi_square(freedom):
    score = (stats.chi2.isf(0.001, freedom) - freedom) / (2 * freedom) ** 0.5
    found = skewed_evidence(torch.tensor(score), (8 / freedom) ** 0.5)
    assert float(found) == pytest.approx(np.log(1000), abs=0.15)


def family(points, values=None):
    count, values = len(points), torch.ones(len(points), 1) if values is None else values
    return Neighbours.of(points, torch.arange(count), values, torch.ones(count), [1])


def pvalue(neighbours, errors, dependence=None):
    detail = neighbours.of_errors(errors, dependence or Dependence(), 1, Rng(0))
    return float((-detail.evidence[0]).exp())


def test_neither_the_order_of_rows_nor_that_of_ties_matters():
    points, order = Rng(0).normal(600, 3).mul(2).round(), Rng(1).permutation(600)
    errors = Rng(2).normal(600) + 0.3 * (3 * points[:, 0]).cos()
    one, two = family(points), family(points[order])
    assert one.partitions[0].leaves[:, order].equal(two.partitions[0].leaves)
    found = [each.measure(e[None]) for each, e in ((one, errors), (two, errors[order]))]
    assert torch.allclose(*found, atol=1e-3)
    assert pvalue(one, errors) == pytest.approx(pvalue(two, errors[order]), rel=0.3)


def test_an_x_with_no_detail_has_no_neighbours():
    assert family(torch.ones(100, 2)) is None and family(Rng(0).normal(10, 2)) is None
    assert family(torch.eye(10).repeat(50, 1)) is None


def test_blocks_and_many_rows_give_the_same_statistics_in_bounded_memory():
    neighbours, blocks = family(Rng(0).normal(70_000, 2)), torch.arange(70_000) % 101
    assert len(neighbours.rows) < 2**15 and len(neighbours.partitions[0].scales[0]) == 512
    signs = Rng(1).normal(3, 101).sign()
    by_blocks = neighbours.measuring(blocks, 101)[0](signs)
    assert torch.allclose(by_blocks, neighbours.measure(signs, blocks), atol=0.01)


@pytest.mark.parametrize("rows", ["independent", "clusters", "periods"])
def test_the_formula_holds_its_level(rows):
    """A cluster's rows lie together and share their noise. So do a series' successive rows."""
    count, units = 300, torch.arange(300) // 5
    points, dependence, noise = Rng(0).normal(count, 2), Dependence(), Rng(1).normal(150, count + 2)
    if rows == "clusters":
        points, dependence, noise = points[units], Dependence(units), noise[:, units]
    if rows == "periods":
        points, dependence = torch.arange(300.0)[:, None], Dependence(periods=units // 2)
        noise = noise.unfold(1, 3, 1).mean(2)
    neighbours = family(points)
    assert sum(pvalue(neighbours, each[:count], dependence) <= 0.05 for each in noise) <= 13
    if rows != "periods":
        assert pvalue(neighbours, (3 * points[:, 0]).sin() * 2, dependence) < 0.05


def fine_change(call, size, rows=300):
    """The result when one group follows a wave in X that is too fine for any other family."""
    rng = np.random.default_rng(0)
    x1, x2, other = rng.uniform(size=(3, rows))
    y1, y2 = rng.normal(size=(2, rows))
    wave, moved = size * np.sin(60 * x1), x1 + size * np.cos(60 * x1) / 60
    ids = np.arange(rows) * 9 // 10
    if call == "within classes":
        return c2st.diagnose_shift(moved, y1 > 0, x2, other > 0.5).label
    if call in ("marginal", "bundled", "marginal of clusters", "weighted"):
        given = {"marginal of clusters": {"clusters": (ids, ids + rows)}}
        given["weighted"] = {"weights": (other + 1, None)}
        return c2st.marginal_test(moved, x2, permutations=199, **given.get(call, {}))
    if call == "model":
        # The outcomes keep the model's mean and variance overall.
        model = torch.distributions.Normal(torch.zeros(rows), 1)
        return c2st.model_test(x1, (y1 + wave / 2) / (1 + size**2 / 8) ** 0.5, model, draws=9)
    if call in ("pairs", "pairs of clusters"):
        clusters = None if call == "pairs" else (ids, ids)
        return c2st.conditional_test(x1, y1 + wave, x1, y2, pairs=True, clusters=clusters)
    y1, y2 = y1 + wave / 2, y2 - size * np.sin(60 * x2) / 2
    if call == "one column of five":
        x1, x2 = (np.c_[rng.normal(size=(rows, 4)), each] for each in (x1, x2))
    if call == "levels":
        x1, x2 = (pd.DataFrame({"step": (40 * each).round(), "kind": y1 < 9}) for each in (x1, x2))
    clusters = (ids, ids + rows) if call == "clusters" else None
    return c2st.conditional_test(x1, y1, x2, y2, clusters=clusters, checks=False)


@pytest.mark.parametrize(
    "call",
    [
        *("default", "clusters", "one column of five", "levels", "within classes"),
        *("marginal", "bundled", "marginal of clusters", "weighted"),
        *("model", "pairs", "pairs of clusters"),
    ],
)
def test_a_fine_change_is_found_by_every_test(call):
    rows = 2100 if call == "bundled" else 300
    assert fine_change(call, 1.2, rows).pvalue <= 0.01 < fine_change(call, 0, rows).pvalue


def test_a_fine_change_reaches_a_small_alpha():
    assert fine_change("default", 2).pvalue < 1e-8


def test_a_fine_change_is_said_to_be_one():
    for call in ("default", "marginal"):
        result = fine_change(call, 1.2)
        assert result.diagnostics["fine"] and "comparing near rows" in str(result)
    x, noise = np.random.default_rng(0).normal(size=(2, 2, 200))
    plain = c2st.conditional_test(x[0], noise[0], x[1], noise[1] + 0.6)
    assert plain.reject and "fine" not in plain.diagnostics


def test_each_value_of_a_discrete_x_may_change_in_its_own_way():
    rng = np.random.default_rng(0)
    x, noise = rng.integers(40, size=(2, 600)), rng.normal(size=(2, 600))
    gaps = 0.3 * (-1.0) ** x
    assert c2st.conditional_test(x[0], noise[0] + gaps[0], x[1], noise[1] - gaps[1]).pvalue < 0.001


def test_a_plain_shift_is_not_called_fine_however_large():
    a, b = np.random.default_rng(0).normal(size=(2, 500))
    for result in (c2st.marginal_test(a, b + 3), c2st.conditional_test(a, a + b, b, b + a + 2)):
        assert result.reject and "fine" not in result.diagnostics


def test_a_few_texts_are_read_as_words_and_identifiers_say_nothing():
    rng = np.random.default_rng(0)

    def texts(words, count):
        return [" ".join(rng.choice(words.split(), 9)) for _ in range(count)]

    praise, refunds = "good food kind staff warm room fine view", "send my money back order late"
    assert c2st.marginal_test(texts(praise, 7), texts(refunds, 8)).reject
    assert sum(c2st.marginal_test(texts(praise, 7), texts(praise, 8)).reject for _ in range(20)) < 5
    names = [f"photo{k}.png" for k in range(15)]
    assert "No value of X repeats" in c2st.marginal_test(names[:7], names[7:]).inconclusive
