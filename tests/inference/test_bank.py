"""The one bank of families, and the draws that judge it."""

from itertools import combinations, product

import numpy as np
import pytest
import torch
from scipy import stats

import torch_c2st as c2st
from torch_c2st.functional.pvalues import draws_pvalue
from torch_c2st.functional.swaps import Answers, Strata, sums_of_pairs
from torch_c2st.inference.bank import Bank, Search, StandardScores
from torch_c2st.inference.sums import ScoreSums
from torch_c2st.runtime import Rng


def test_products_and_priors_are_where_the_families_say():
    values, weightings, bank = Rng(0).normal(9, 2), Rng(1).normal(9, 3), Bank()
    bank.add("mean", values, 1.0, ["a", "b"], joint=0.2)
    bank.add_across("slope", values, weightings, 6.0, ["p", "q", "r"], singly=0.5)
    features = bank.features(slice(None))
    found = {(f.name, len(f.places)): f for f in bank.families}
    assert features[:, found["b", 1].places].equal(values[:, 1:])
    assert features[:, found["q", 2].places].equal(values * weightings[:, 1:2])
    priors = [found[key].prior for key in [(None, 2), ("a", 1), ("q", 2), ("q", 1)]]
    assert priors == pytest.approx([0.2, 0.4, 1.0, 0.5])
    assert sum(f.prior for f in bank.families) == pytest.approx(7)


@pytest.mark.parametrize("z", [1.0, 2.0, 3.5, 7.0])
def test_one_family_of_one_score_is_a_z_test(z):
    sums, bank = ScoreSums(torch.tensor([2 * z]), torch.tensor([[4.0]])), Bank()
    bank.add("mean", torch.ones(1, 1), 1.0)
    search = Search(bank, StandardScores.of(sums, 19_999, Rng(0)))
    assert draws_pvalue(search.combined, search.tail) == pytest.approx(
        2 * stats.norm.sf(z), rel=0.1, abs=0
    )


@pytest.mark.parametrize(
    ("unit", "second"),
    [([1, 0, 1, 1, 0, 1, 2], [1, 0, 0, 0, 1, 1, 1]), ([1, 0] * 10, [1, 1] + [0] * 18)],
)
def test_swaps_and_their_sums_match_an_enumeration(unit, second):
    unit, second = torch.tensor(unit), torch.tensor(second).bool()
    strata, values = Strata(unit, second), Rng(0).normal(len(unit), 2)
    centred = torch.stack([row - values[unit == k].mean(0) for row, k in zip(values, unit)])
    assert torch.allclose(strata.centre(values), centred, atol=1e-6)
    members = [(unit == k).nonzero()[:, 0] for k in unit.unique()]
    ways = [combinations(rows.tolist(), int(second[rows].sum())) for rows in members]
    every = sorted(sorted(sum(way, ())) for way in product(*ways))
    sums = centred[torch.tensor(every)].sum(1)
    assert torch.allclose(strata.sums(centred, torch.tensor(every)), sums, atol=1e-5)
    covariance = centred.T @ (centred * strata.variances()[:, None])
    assert torch.allclose(covariance, sums.T @ sums / len(every), atol=1e-5)
    drawn = torch.cat(list(strata.swaps(6000, Rng(0)))).sort(1)[0]
    drawn, counts = drawn.unique(dim=0, return_counts=True)
    assert drawn.tolist() == every and stats.chisquare(counts).pvalue > 0.001


def test_sums_of_pairs_follow_their_formula():
    unit, second = torch.tensor([0, 0, 1, 1, 1, 1]), torch.tensor([0, 1, 1, 0, 0, 1]).bool()
    answers, values = Answers(unit, second), Rng(0).normal(6)
    terms = (second.float() - 0.5) * values
    naive = sum(terms[i] * terms[j] for i, j in combinations(range(6), 2) if unit[i] == unit[j])
    a, b = answers.pairs(100)
    found = sums_of_pairs((a, b), values[a] * values[b], answers.signs(second.nonzero().T))
    assert float(found) == pytest.approx(float(naive), abs=1e-5)


def test_draws_that_tie_with_the_truth_count_against_it():
    """Only three inputs differ, so one swap in four is the true one or its mirror."""
    x, ids = np.random.default_rng(0).normal(size=(2, 40, 3))[0], np.arange(40)
    y = x[:, 0] / 3
    result = c2st.conditional_test(x, y, x, y + np.pi * (ids < 3), pairs=(ids, ids))
    assert result.pvalue > 0.22
