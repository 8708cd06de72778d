"""The fast ways through large matrices give what the plain ways do."""

import pytest
import torch

from torch_c2st.checks.leaks import range_shares
from torch_c2st.functional.products import product
from torch_c2st.functional.ridge import NormalEquations, learn_penalty, weighted_gram
from torch_c2st.runtime import Rng, by_rows

LAYOUTS = {
    "by rows": lambda m: m,
    "by columns": lambda m: m.T.contiguous().T,
    "rows with gaps": lambda m: m.repeat(1, 2)[:, : m.shape[1]],
    "columns with gaps": lambda m: m.T.repeat(1, 2)[:, : len(m)].T,
}


@pytest.mark.parametrize("left", LAYOUTS.values(), ids=LAYOUTS)
@pytest.mark.parametrize("right", LAYOUTS.values(), ids=LAYOUTS)
def test_a_product_in_any_layout(left, right):
    a, b = Rng(0).normal(40, 2100), Rng(1).normal(2100, 200)
    assert torch.allclose(product(left(a), right(b)).double(), a.double() @ b.double(), atol=1e-3)


def test_a_product_of_a_stack_and_its_gradient():
    a, b = Rng(0).normal(4, 10, 2100), Rng(1).normal(2100, 200)
    assert torch.allclose(product(a, b), a @ b, atol=1e-3)
    product(a.requires_grad_(), b).sum().backward()
    assert torch.allclose(a.grad, b.sum(1).expand_as(a), atol=1e-3)


def test_strips_of_a_wide_matrix():
    values, weight, second = Rng(0).normal(4500, 300), Rng(1).uniform(4500), torch.arange(4500) < 99
    exact = values.double().T @ (values * weight[:, None]).double()
    assert torch.allclose(weighted_gram(values, weight), exact, atol=1e-2)
    assert torch.equal(
        by_rows(lambda v, w: v * w[:, None], values, weight), values * weight[:, None]
    )
    values[second, 0] += 100
    one, two = values[~second], values[second]
    low, high = one.amin(0).maximum(two.amin(0)), one.amax(0).minimum(two.amax(0))
    shares = [((each >= low) & (each <= high)).float().mean(0) for each in (one, two)]
    assert torch.allclose(range_shares(values, second), torch.maximum(*shares))


def test_penalties_steered_in_float32_fit_as_those_in_float64(monkeypatch):
    rng = Rng(0)
    basis = rng.normal(2000, 20) @ rng.normal(20, 300) + 0.01 * rng.normal(2000, 300)
    basis[:, 0] = 1
    equations = NormalEquations.of(basis, basis[:, 1:2] + rng.normal(2000, 1), torch.ones(2000))

    def fitted():
        start, group = torch.ones(300).double(), torch.arange(300) // 50
        _, factored, _ = learn_penalty(equations, start, group, steps=12, known_noise=False)
        return basis.double() @ factored.solve(equations.moment)

    rough = fitted()
    monkeypatch.setattr("torch_c2st.functional.ridge._roughly", lambda matrix: matrix)
    assert (rough - fitted()).std() < 0.01
