"""The variable importance test of Williamson, Gilbert, Simon and Carone (2023)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_c2st.data.sample import Sample
from torch_c2st.data.splits import Split, cross_split
from torch_c2st.errors import require, require_count
from torch_c2st.functional.covariance import importance_statistic
from torch_c2st.learners.adapters import LearnerSpec, as_learner
from torch_c2st.learners.base import Learner
from torch_c2st.learners.fitting import classify, regress
from torch_c2st.learners.neural.network import Network
from torch_c2st.methods.base import Outcome
from torch_c2st.methods.independence.subsampling import SubsampledMethod
from torch_c2st.runtime import Rng


@dataclass(frozen=True, kw_only=True)
class WGSC(SubsampledMethod):
    """Does Y raise the R^2 of predicting the group from X? One-sided.

    The full model is scored on half of the folds and the reduced one on the other half.

    Args:
        learner: Fits both models, out of fold.
        folds: An even number.
        nested: Fit each fold's reduced model to its own full model's values in sample, as the
            paper's runs do. With trees that has more power, and more false alarms. False fits
            it to the values out of fold.
        subsample, epsilon, exact: Algorithm 1's settings; see docs/methods.md.

    >>> method = WGSC(folds=4)
    """

    learner: LearnerSpec = None
    folds: int = 10
    nested: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("folds", self.folds, 2)
        require(self.folds % 2 == 0, f"folds must be even, not {self.folds}.")

    @property
    def name(self) -> str:
        return "wgsc"

    def test(self, sample: Sample, rng: Rng) -> Outcome:
        learner, split = as_learner(self.learner, Network()), cross_split(sample.second, self.folds)
        if self.nested:
            fits = [_fit_both(learner, sample, Split.single(rows), rng) for rows in split.train]
            owned = split.owner.expand(1, 2, -1)
            full, reduced = torch.stack(fits).gather(0, owned)[0]
        else:
            full, reduced = _fit_both(learner, sample, split, rng)
        even, z = split.owner % 2 == 0, sample.z
        statistic = importance_statistic(z[even], full[even], z[~even], reduced[~even])
        return Outcome.normal(statistic, len(sample), reduced.logit(1e-3))


def _fit_both(learner: Learner, sample: Sample, split: Split, rng: Rng) -> Tensor:
    """The propensity of group 2 given (X, Y), stacked on its regression on X."""
    full = classify(learner, sample.x.join(sample.y), sample.second, split, rng).sigmoid()
    return torch.stack([full, regress(learner, sample.x, full, split, rng)])
