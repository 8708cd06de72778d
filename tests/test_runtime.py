import numpy as np
import pytest
import scipy
import torch

from torch_c2st.runtime import Rng, fresh


@pytest.mark.parametrize("size", [5, 33, 1024, 1500])
def test_shuffles_are_even_permutations_of_each_line(size):
    lines = torch.arange(2 * size).view(2, size)
    shuffled = Rng(0).shuffles(lines, 2000).view(2000, 2, size)
    assert shuffled.sort().values.equal(lines.expand(2000, -1, -1))
    first = shuffled[:, 0].flatten() * 5 // size * 5 + torch.arange(size).repeat(2000) * 5 // size
    assert scipy.stats.chi2_contingency(first.bincount().view(5, 5).numpy()).pvalue > 1e-3
    rises = (shuffled.diff() > 0).sum().item() - 4000 * (size - 1) / 2
    assert abs(rises) < 4 * np.sqrt(4000 * (size + 1) / 12)


@pytest.mark.parametrize("rows", [3, 2**20])
def test_fresh_memory_is_an_aligned_tensor_of_its_own(rows):
    one, two = (fresh(torch.zeros(1), rows, 5, dtype=torch.float64).fill_(k) for k in (1, 2))
    assert one.shape == (rows, 5) and one.dtype == torch.float64 and one.data_ptr() % 64 == 0
    assert one.sum() == 5 * rows and two.sum() == 10 * rows
