"""Each statistic against a plain transcription of its formula."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from torch_c2st.functional import (
    accuracy_statistic,
    monte_carlo_pvalue,
    smoothing,
    statistics,
    subsample_size,
)
from torch_c2st.functional.pvalues import chi_square_mixture_tail, draws_pvalue, holm
from torch_c2st.functional.statistics import mean_difference
from torch_c2st.functional.transforms import ranks


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def call(function, *arrays):
    return function(*map(torch.as_tensor, arrays))


def test_accuracy_single_and_cross_fitted(rng):
    hits1, hits2, ratio = (
        rng.random((3, 20)) < 0.6,
        rng.random((3, 20)) < 0.6,
        rng.gamma(2, 0.5, (3, 20)),
    )
    each = [
        math.sqrt(20)
        * (a.mean() + (r * b).mean() - 1)
        / math.sqrt(a.var(ddof=1) + (r * b).var(ddof=1))
        for a, b, r in zip(hits1, hits2, ratio)
    ]
    assert call(accuracy_statistic, hits1[0], hits2[0], ratio[0]) == pytest.approx(each[0])
    assert call(accuracy_statistic, hits1, hits2, ratio) == pytest.approx(sum(each) / math.sqrt(3))


def test_weighted_mean_is_welchs_statistic(rng):
    a, b = rng.normal(size=9), rng.normal(size=14) * rng.gamma(2, 0.5, 14)
    assert call(mean_difference, a, b) == pytest.approx(
        stats.ttest_ind(a, b, equal_var=False).statistic
    )


def two_sample_z(pairs):
    return pairs.mean() / math.sqrt(
        sum(pairs.mean(k).var(ddof=1) / pairs.shape[1 - k] for k in (0, 1))
    )


def test_weighted_rank_with_ties(rng):
    a, b, r = rng.integers(5, size=11) * 1.0, rng.integers(5, size=8) * 1.0, rng.gamma(2, 0.5, 8)
    pairs = np.array([[w * ((q < p) + (q == p) / 2 - 0.5) for q, w in zip(b, r)] for p in a])
    assert call(statistics.weighted_rank_statistic, a, b, r) == pytest.approx(two_sample_z(pairs))


def test_cp(rng):
    a, b = rng.integers(9, size=12) * 1.0, rng.integers(9, size=10) * 1.0
    g1, g2, coin = rng.gamma(2, 0.5, 12), rng.gamma(2, 0.5, 10), rng.random(12)
    d1 = np.array([np.mean(b > v) + (1 - u) * np.mean(b == v) for v, u in zip(a, coin)])
    d2 = np.array([np.mean(b > v) + np.mean(b == v) / 2 for v in b])
    variances = [
        s / 12 + 1 / 120 for s in ((g1 * (d1 - 0.5)).var(ddof=1), (g2 * (d2 - 0.5) ** 2).mean())
    ]
    expected = (0.5 - g1 @ d1 / g1.sum()) / math.sqrt(stats.hmean(variances))
    assert call(statistics.conformal_statistic, a, b, g1, g2, coin) == pytest.approx(expected)


def test_dcp(rng):
    a, b, g, fit1, fit2 = (
        rng.normal(size=9),
        rng.normal(size=7),
        rng.gamma(2, 0.5, 9),
        rng.random(9),
        rng.random(7),
    )
    pairs = np.array(
        [[g[i] * (a[i] < b[j]) + fit2[j] - g[i] * fit1[i] for j in range(7)] for i in range(9)]
    )
    assert call(statistics.debiased_conformal_statistic, a, b, g, fit1, fit2) == pytest.approx(
        two_sample_z(0.5 - pairs)
    )


def test_gcm(rng):
    products = rng.normal(size=(30, 2))
    expected = [
        math.sqrt(30) * p.mean() / math.sqrt((p**2).mean() - p.mean() ** 2) for p in products.T
    ]
    assert call(statistics.studentized_mean, products).tolist() == pytest.approx(expected)


def test_pcm_projection(rng):
    z, g, m, learn = (
        1.0 * (rng.random(40) < 0.5),
        rng.random(40),
        rng.random(40),
        np.arange(40) < 20,
    )
    c = optimize.brentq(lambda c: ((z - g) ** 2 / (g * (1 - g) + c))[learn].mean() - 1, 0, 1)
    expected = (
        np.sign(((z - m) * (g - m))[learn].mean()) * (g - m) / np.maximum(g * (1 - g) + c, 0.01)
    )
    assert call(statistics.pcm_projection, z, g, m, learn).numpy() == pytest.approx(expected)


def test_wgsc(rng):
    halves, parts = [(1.0 * (rng.random(n) < 0.5), rng.random(n)) for n in (20, 24)], []
    for z, fitted in halves:
        mse, v = np.mean((z - fitted) ** 2), z.var()
        influence = [
            -((a - f) ** 2 - mse) / v + mse * ((a - z.mean()) ** 2 - v) / v**2
            for a, f in zip(z, fitted)
        ]
        parts.append((1 - mse / v, np.var(influence) / len(z)))
    expected = (parts[0][0] - parts[1][0]) / math.sqrt(parts[0][1] + parts[1][1])
    assert call(statistics.importance_statistic, *halves[0], *halves[1]) == pytest.approx(expected)


def test_rcit(rng):
    a, b, given_ = rng.normal(size=(50, 2)), rng.normal(size=(50, 3)), rng.normal(size=(50, 6))
    basis = np.c_[np.ones(50), given_]
    left = [v - basis @ np.linalg.lstsq(basis, v, rcond=None)[0] for v in (a, b)]
    products = np.array([np.outer(p, q).ravel() for p, q in zip(*left)])
    statistic, weights, _ = call(statistics.residual_covariance_norm, a, b, given_)
    assert statistic == pytest.approx(50 * np.linalg.norm(left[0].T @ left[1] / 50) ** 2)
    assert weights.numpy() == pytest.approx(np.linalg.eigvalsh(products.T @ products / 50))


@pytest.mark.parametrize("energy", [False, True])
def test_cmmd_and_cged(rng, energy):
    x, y, h1, h2 = (
        rng.normal(size=(11, 2)),
        rng.normal(size=11),
        np.array([0.7, 1.1]),
        np.array([0.9, 0.6]),
    )
    g1, g2 = (stats.norm.pdf(x[:, None] - x, scale=h).prod(2) * 2 * np.pi for h in (h1, h2))
    kernel = -abs(y[:, None] - y) if energy else np.exp(-((y[:, None] - y) ** 2) / 2)
    one, two = range(5), range(5, 11)

    def naive(k):
        a, b = g2[:, 5:].sum(1), g1[:5].sum(0)
        t1 = sum(
            k[i, j] * g1[i, j] * (a[i] ** 2 - (g2[i, 5:] ** 2).sum())
            for i in one
            for j in one
            if i != j
        )
        t2 = sum(
            k[p, q] * g2[p, q] * (b[p] ** 2 - (g1[:5, p] ** 2).sum())
            for p in two
            for q in two
            if p != q
        )
        t3 = sum(
            k[i, p] * (g1[i, p] + g2[i, p]) * (b[p] - g1[i, p]) * (a[i] - g2[i, p])
            for i in one
            for p in two
        )
        return (t1 + t2 - t3) / (5 * 4 * 6 * 5)

    matrix, log_scale = call(smoothing.smoothing_matrix, x[:5], x[5:], h1, h2)
    picks = np.stack([np.arange(11), rng.integers(11, size=11)])
    found = call(smoothing.relabelled_sums, matrix, kernel, picks) * log_scale.exp()
    assert found.tolist() == pytest.approx([naive(kernel[p][:, p]) for p in picks])


def test_smoothing_does_not_underflow_in_many_columns(rng):
    x, width = rng.normal(size=(2, 10, 300)).astype(np.float32), np.full(300, 0.2, np.float32)
    matrix, log_scale = call(smoothing.smoothing_matrix, *x, width, width)
    assert matrix.abs().max() == 1 and log_scale.isfinite()


@pytest.mark.parametrize(
    ("n", "chernoff", "refined"),
    [(200, 341, 383), (500, 900, 970), (1000, 1853, 1954), (2000, 3785, 3930)],
)
def test_subsample_sizes_are_the_papers(n, chernoff, refined):
    assert subsample_size(n, n, 1 / math.log(n)) == chernoff
    assert subsample_size(n, n, 1 / math.log(n), exact=True) == refined


@given(st.integers(5, 300), st.integers(5, 300), st.floats(0.001, 0.3))
def test_the_exact_size_is_the_largest_that_keeps_its_promise(n1, n2, epsilon):
    safe = [
        t
        for t in range(n1 + n2)
        if max(stats.binom.sf(n, t, n / (n1 + n2)) for n in (n1, n2)) <= epsilon
    ]
    assert (
        subsample_size(n1, n2, epsilon) <= subsample_size(n1, n2, epsilon, exact=True) == max(safe)
    )


@pytest.mark.parametrize("freedom", [1, 2, 5, 25, 300])
@pytest.mark.parametrize("tail", [0.99, 0.5, 0.05, 1e-4, 1e-30])
def test_chi_square_tail(freedom, tail):
    assert chi_square_mixture_tail(
        3 * stats.chi2.isf(tail, freedom), np.full(freedom, 3.0)
    ) == pytest.approx(tail, rel=2e-3, abs=0)


@pytest.mark.parametrize("value", [0.5, 5, 60])
def test_chi_square_tail_with_unequal_weights(value):
    # 2 chi2_2 + chi2_2 is a sum of two exponentials.
    exact = 2 * math.exp(-value / 4) - math.exp(-value / 2)
    assert chi_square_mixture_tail(value, np.array([2.0, 2, 1, 1])) == pytest.approx(
        exact, rel=2e-3
    )


def test_pvalues_count_ties_and_reach_the_level_exactly():
    assert monte_carlo_pvalue(torch.tensor(0.3), torch.tensor([0.1 + 0.2, 0.0, 0.0])) == 0.5
    assert draws_pvalue(torch.eye(20)[0]) <= 0.05
    assert holm([0.04, 0.01, 0.03]) == pytest.approx([0.06, 0.03, 0.06])


@given(st.lists(st.integers(-3, 3), min_size=1, max_size=30))
def test_ranks_are_scipys(values):
    found = ranks(torch.tensor(values, dtype=torch.float64)[:, None])[:, 0]
    assert found.numpy() == pytest.approx((stats.rankdata(values) - 0.5) / len(values))
