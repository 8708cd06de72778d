"""Settings of methods and learners are checked when they are made."""

import numpy as np
import pytest
import torch

import torch_c2st as c2st
from tests.support import linear
from torch_c2st import learners, methods

BAD_NUMBERS = ["1", [1], True, float("nan"), float("inf"), -1, np.ones(2), torch.ones(2), 1j]


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        (methods.MMD, "gamma"),
        (methods.MMD, "test_share"),
        (methods.CMMD, "smoothing"),
        (methods.GCM, "epsilon"),
        (learners.Network, "bound"),
        (learners.Network, "learning_rate"),
        (learners.LLR, "penalty"),
        (learners.KLR, "penalty"),
        (learners.KLR, "sigma2"),
    ],
)
def test_a_bad_number_is_named(kind, name):
    for value in BAD_NUMBERS:
        with pytest.raises(c2st.InputError, match=f"{name} must be"):
            kind(**{name: value})


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [
        (methods.MMD, "bandwidth", "mean"),
        (methods.MMD, "bandwidth", [1]),
        (methods.WeightedMean, "feature", "y"),
        (learners.Network, "hidden", 32),
        (learners.Network, "hidden", (32, 0.5)),
        (learners.Network, "module", torch.nn.Linear),
        (learners.Network, "trainer", "cpu"),
        (learners.ULSIF, "widths", ()),
        (learners.ULSIF, "penalties", (1, "a")),
    ],
)
def test_a_setting_of_the_wrong_kind_is_named(kind, name, value):
    with pytest.raises(c2st.InputError, match=f"{name} must be"):
        kind(**{name: value})


def test_numpy_numbers_are_numbers():
    assert methods.MMD(gamma=np.float32(0.5), bandwidth=np.int64(2)).name == "mmd-block"


@pytest.mark.parametrize("progress", [True, False, None])
def test_network_fits_show_progress_only_when_asked(progress, capsys):
    x1, _, x2, _ = linear()
    c2st.importance_weights(x1, x2, progress=progress)
    out, err = capsys.readouterr()
    assert out == "" and ("training epochs" in err if progress else err == "")
