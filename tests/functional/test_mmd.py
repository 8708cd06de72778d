import math
import statistics

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from torch_c2st import InputError
from torch_c2st.functional import (
    block_mmd,
    kernels,
    median_bandwidth,
    mmd,
    quadratic_mmd,
)

KERNELS = {
    "gaussian": lambda a, b, h: math.exp(-sum((p - q) ** 2 for p, q in zip(a, b)) / (2 * h * h)),
    "laplace": lambda a, b, h: math.exp(-sum(abs(p - q) for p, q in zip(a, b)) / h),
    "linear": lambda a, b, h: sum(p * q for p, q in zip(a, b)) / h**2,
}


def rows(m, seed=0, d=3):
    draw = torch.Generator().manual_seed(seed)
    v1, v2 = torch.randn(2, m, d, generator=draw, dtype=torch.float64)
    return v1, v2 + 0.3, 2 * torch.rand(m, generator=draw, dtype=torch.float64)


def naive_h(v1, v2, ratio, h, kernel):
    a, b, r, k = v1.tolist(), v2.tolist(), ratio.tolist(), KERNELS[kernel]
    return lambda i, j: (
        k(a[i], a[j], h)
        + r[i] * r[j] * k(b[i], b[j], h)
        - r[i] * k(b[i], a[j], h)
        - r[j] * k(a[i], b[j], h)
    )


def naive_block(v1, v2, ratio, size, h, kernel):
    term = naive_h(v1, v2, ratio, h, kernel)
    blocks = [range(b * size, (b + 1) * size) for b in range(len(v1) // size)]
    eta = [sum(term(i, j) for i in block for j in block if i != j) / (size - 1) for block in blocks]
    return math.sqrt(len(eta)) * statistics.mean(eta) / statistics.stdev(eta)


@pytest.mark.parametrize("tile", [4, 384])
@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("size", [2, 5, 11])
def test_block_statistic_is_the_papers(kernel, size, tile, monkeypatch):
    monkeypatch.setattr(mmd, "tile_side", lambda device: tile)
    data = rows(37)
    found = block_mmd(*data, block_size=size, bandwidth=1.3, kernel=kernel)
    assert float(found) == pytest.approx(naive_block(*data, size, 1.3, kernel), rel=1e-9)


@pytest.mark.parametrize("tile", [5, 384])
@pytest.mark.parametrize("kernel", KERNELS)
def test_quadratic_statistic_and_draws_are_the_papers(kernel, tile, monkeypatch):
    monkeypatch.setattr(mmd, "tile_side", lambda device: tile)
    v1, v2, ratio = rows(17)
    ratio[3] = 0
    xi = rows(4, seed=1, d=17)[0]
    term = naive_h(v1, v2, ratio, 0.8, kernel)
    expected = [
        sum(s[i] * s[j] * term(i, j) for i in range(17) for j in range(17) if i != j)
        / math.sqrt(17 * 16)
        for s in [[1] * 17, *xi.tolist()]
    ]
    statistic, draws = quadratic_mmd(v1, v2, ratio, bandwidth=0.8, multipliers=xi, kernel=kernel)
    assert [float(statistic), *draws.tolist()] == pytest.approx(expected, rel=1e-9)


def test_folds_are_pooled_as_in_the_paper():
    folds = [rows(12, seed) for seed in range(3)]
    stacked = [torch.stack(part) for part in zip(*folds)]
    expected = sum(naive_block(*fold, 3, 1, "gaussian") for fold in folds) / math.sqrt(3)
    assert float(block_mmd(*stacked, block_size=3, bandwidth=1)) == pytest.approx(expected)
    xi = rows(15, d=12)[0].view(3, 5, 12)
    each = [quadratic_mmd(*fold, bandwidth=1, multipliers=x) for fold, x in zip(folds, xi)]
    for found, parts in zip(quadratic_mmd(*stacked, bandwidth=1, multipliers=xi), zip(*each)):
        torch.testing.assert_close(found, sum(parts) / 3)


def test_a_users_kernel_need_only_take_matrices():
    data = rows(20)
    own = block_mmd(*data, block_size=4, bandwidth=2, kernel=lambda a, b: a @ b.T)
    assert float(own) == pytest.approx(naive_block(*data, 4, 2, "linear"))


@given(st.floats(-1e4, 1e4), st.integers(0, 100))
def test_float32_survives_a_far_origin(offset, seed):
    v1, v2, ratio = rows(30, seed)
    far = [(v + offset).float() for v in (v1, v2)]
    xi = torch.ones(1, 30)
    exact = quadratic_mmd(*(v.double() for v in far), ratio, bandwidth=1, multipliers=xi)[0]
    assert float(quadratic_mmd(*far, ratio, bandwidth=1, multipliers=xi)[0]) == pytest.approx(
        float(exact), abs=1e-3
    )


def test_degenerate_rows_give_numbers():
    same = torch.ones(8, 2)
    assert block_mmd(same, same, torch.ones(8), block_size=2, bandwidth=1) == 0
    assert median_bandwidth(same) == 1
    assert median_bandwidth(torch.tensor([0.0] * 9 + [2.0])) == 2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"block_size": 7}, "fewer than 2 blocks"),
        ({"bandwidth": 0}, "bandwidth"),
        ({"kernel": "gausian"}, "'gaussian'"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(InputError, match=message):
        block_mmd(*rows(10), **{"block_size": 2, "bandwidth": 1, **change})


@pytest.mark.parametrize("kernel", [None, kernels.gaussian])
def test_pooled_pair_sums_follow_their_formula(kernel):
    x, features, signs = (
        torch.randn(500, k, generator=torch.Generator().manual_seed(k)) for k in (2, 3, 4)
    )
    h = (features @ features.T) * (1 if kernel is None else (-(torch.cdist(x, x) ** 2) / 2).exp())
    h.fill_diagonal_(0)
    found = mmd.pair_sums((kernel, x, features), signs)
    torch.testing.assert_close(found, ((h @ signs) * signs).sum(0), rtol=1e-3, atol=0.1)
    blocks = [h[k : k + 10, k : k + 10].double() for k in range(0, 500, 10)]
    total, variance = sum(b.sum() for b in blocks), sum(2 * b.square().sum() for b in blocks)
    freedom = float(variance**3 * 8 / sum(8 * (b @ b @ b).trace() for b in blocks) ** 2)
    tail = stats.chi2.sf(freedom + float(total / variance**0.5) * (2 * freedom) ** 0.5, freedom)
    statistic = mmd.block_statistic([(kernel, x, features)], [1.0], 10)
    assert float(statistic) == pytest.approx(stats.norm.isf(tail), abs=1e-3)
