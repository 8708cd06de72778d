"""The classifier test."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_c2st.data.sample import Sample
from torch_c2st.data.splits import Split, cross_split, leading_share
from torch_c2st.functional.accuracy import accuracy_statistic, mean_difference
from torch_c2st.learners.adapters import as_learner
from torch_c2st.learners.additive.splines import Splines
from torch_c2st.learners.fitting import classify, estimate_ratio
from torch_c2st.learners.neural.network import Network
from torch_c2st.methods.base import Outcome
from torch_c2st.methods.ratio.base import RatioMethod
from torch_c2st.methods.ratio.centring import centre_on_x
from torch_c2st.runtime import Rng


@dataclass(frozen=True, kw_only=True)
class Classifier(RatioMethod):
    """Can a classifier tell group 1 from the reweighted group 2 better than chance?

    Half of the rows, D_clf, train the classifier, with weights cross-fitted inside that half.
    The other half is cut into folds that measure its weighted accuracy.

    Args:
        classifier: A learner, an `nn.Module` or an estimator. It sees X and Y side by side.
        debias: Subtract from each hit its regression on X. False is the paper's statistic.
        learner: Fits that regression.
        ratio, folds, test_share: The ratio's learner, and the cross-fitting; see docs/methods.md.

    >>> method = Classifier(folds=1, debias=False)
    """

    classifier: Any = None
    debias: bool = True
    learner: Any = None

    @property
    def name(self) -> str:
        return "classifier"

    @property
    def trusts_weights(self) -> bool:
        return not self.debias

    def run(self, sample: Sample, rng: Rng) -> Outcome:
        second = sample.second
        infer = leading_share(second, 0.5)
        folds, inner = self.make_folds(second, among=infer), cross_split(second, 2).within(~infer)
        # The two halves' ratios train as one stack, though neither sees the other's rows.
        owner = torch.where(infer, folds.split.owner, inner.owner + self.folds)
        both = Split(torch.cat([folds.split.train, inner.train]), owner)
        ratio = estimate_ratio(self.ratio_learner(), sample.x, second, both, rng)
        score = classify(
            as_learner(self.classifier, Network()),
            sample.x.join(sample.y),
            second,
            Split.single(~infer),
            rng,
            _class_weights(ratio.value, second, ~infer),
        )
        says_first, r = score <= 0, ratio.value[folds.second]
        hits1, hits2 = says_first[folds.first], ~says_first[folds.second]
        if self.debias:
            left = torch.zeros_like(score)
            # The classifier's own rows would show it at its most confident, so they stay out.
            left[infer] = centre_on_x(
                as_learner(self.learner, Splines()), sample[infer], says_first[infer].float(), rng
            )
            statistic = mean_difference(
                left[folds.first].flatten(), (r * left[folds.second]).flatten()
            )
        else:
            statistic = accuracy_statistic(hits1, hits2, r)
        accuracy = float(hits1.float().mean() + (r * hits2).sum() / r.sum()) / 2
        rows = folds.rows + int((~infer).sum())
        return Outcome.normal(statistic, rows, ratio.logit(second), weighted_accuracy=accuracy)


def _class_weights(ratio: Tensor, second: Tensor, train: Tensor) -> Tensor:
    """1 in group 1 and r in group 2, scaled so that the two classes weigh the same."""
    weight = torch.where(second, ratio, 1)
    totals = torch.where(second, weight[train & second].sum(), weight[train & ~second].sum())
    return weight * train.sum() / (2 * totals)
