"""The bias correction for the paper's statistics: subtract from f its regression on X."""

from torch import Tensor

from torch_c2st.data.features import Features
from torch_c2st.data.sample import Sample
from torch_c2st.data.splits import cross_split
from torch_c2st.functional.transforms import compress, normal_scores
from torch_c2st.learners.base import Learner
from torch_c2st.learners.fitting import regress
from torch_c2st.runtime import Rng

_FOLDS = 5


def centre_on_x(learner: Learner, sample: Sample, values: Tensor, rng: Rng) -> Tensor:
    """values - E[values | X], out of fold.

    A feature of Y is often a sharp function of X but a simple one of Y's fitted location, so
    that location joins X as a column.
    """
    split = cross_split(sample.second, _FOLDS)
    location = regress(
        learner, sample.x, normal_scores(compress(sample.y.dense(), 10, rng)), split, rng
    )
    return values - regress(learner, sample.x.join(Features.of(location)), values, split, rng)
