"""The calls that give importance weights."""

import warnings
from typing import Any

from torch import Tensor

from torch_c2st.api.calls import Device, Missing, shared_options
from torch_c2st.checks.overlap import assess_overlap
from torch_c2st.data.column_kinds import Types
from torch_c2st.data.encoders import EncoderSpec
from torch_c2st.data.inputs import Data, Values
from torch_c2st.data.sample import prepare
from torch_c2st.data.splits import cross_split
from torch_c2st.errors import require_count
from torch_c2st.learners.adapters import as_learner
from torch_c2st.learners.fitting import estimate_ratio
from torch_c2st.learners.neural.network import Network
from torch_c2st.progress import showing
from torch_c2st.runtime import analysis_mode


def importance_weights(
    x1: Data,
    x2: Data,
    *,
    ratio: Any = None,
    folds: int = 5,
    seed: int = 0,
    device: Device = None,
    x_encoder: EncoderSpec = None,
    clusters: tuple[Values, Values] | None = None,
    types: Types | None = None,
    missing: Missing = "raise",
    progress: bool | None = None,
) -> Tensor:
    """Estimate r = f1/f2 at each row of x2, out of fold: weights that make x2 resemble x1.

    `ratio` is the learner, a `Network` by default. There is one weight for each row of x2, in
    order; a row left out by missing="drop" gets 0. Poor overlap raises a Python warning.
    Other arguments are those of `conditional_test`.

    >>> x1, x2 = torch.randn(2, 500, generator=torch.Generator().manual_seed(0))
    >>> weights = importance_weights(x1 + 1, x2)
    >>> bool(weights @ x2 / weights.sum() > 0.5)
    True
    """
    require_count("folds", folds, 2)
    learner = as_learner(ratio, Network())
    options = shared_options(seed, missing, types=types, x_encoder=x_encoder)
    with analysis_mode(), showing(progress):
        sample, rng = prepare(
            [(x1, None), (x2, None)], device=device, clusters=clusters, labelled=False, **options
        )
        split = cross_split(sample.second, folds, sample.clusters)
        fitted = estimate_ratio(learner, sample.x, sample.second, split, rng, sample.clusters)
        overlap = assess_overlap(sample, fitted.logit(sample.second))
        for doubt in filter(None, (*sample.notes, overlap.inconclusive, *overlap.warnings)):
            warnings.warn(doubt, stacklevel=2)
        weights = fitted.log.new_zeros(sum(sample.given)).index_copy_(
            0, sample.origin, fitted.value
        )
        return weights[sample.given[0] :].clone()
