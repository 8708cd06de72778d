"""The variable importance test of Williamson, Gilbert, Simon and Carone (2023)."""

from dataclasses import dataclass

from torch_c2st.data.sample import Sample
from torch_c2st.data.splits import cross_split
from torch_c2st.errors import require, require_count
from torch_c2st.functional.covariance import importance_statistic
from torch_c2st.learners.adapters import LearnerSpec, as_learner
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
        subsample, epsilon, exact: Algorithm 1's settings; see docs/methods.md.

    >>> method = WGSC(folds=4)
    """

    learner: LearnerSpec = None
    folds: int = 10

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("folds", self.folds, 2)
        require(self.folds % 2 == 0, f"folds must be even, not {self.folds}.")

    @property
    def name(self) -> str:
        return "wgsc"

    def test(self, sample: Sample, rng: Rng) -> Outcome:
        learner, split = as_learner(self.learner, Network()), cross_split(sample.second, self.folds)
        full = classify(learner, sample.x.join(sample.y), sample.second, split, rng).sigmoid()
        reduced = regress(learner, sample.x, full, split, rng)
        even, z = split.owner % 2 == 0, sample.z
        statistic = importance_statistic(z[even], full[even], z[~even], reduced[~even])
        return Outcome.normal(statistic, len(sample), reduced.logit(1e-3))
