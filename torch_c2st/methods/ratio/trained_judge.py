"""The score of a classifier that was trained beforehand, centred on X.

It can be asked what it would have said of any other Y. So for classes the centring is a sum,

    s(x, y) - sum_k q(k | x) s(x, k),

which removes exactly whatever the classifier learned of X alone. For numbers, its mean score with
other rows' Y stands for that part, and joins X in a regression.
"""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, cast

import torch
from torch import Tensor

from torch_c2st.data.features import one_hot
from torch_c2st.data.sample import Sample
from torch_c2st.inference.adjustment import Adjustment
from torch_c2st.learners.base import Guesses, Learner
from torch_c2st.methods.ratio.centring import centre_on_x
from torch_c2st.methods.ratio.sequential import Scores
from torch_c2st.runtime import Rng

if TYPE_CHECKING:
    from torch_c2st.learners.neural.trained import Trained

# So many other rows lend each row their Y.
_STAND_INS = 8


@dataclass(frozen=True)
class TrainedJudge:
    """`guesses` are what the classifier has learned of X, for the adjustment."""

    classifier: "Trained"
    sample: Sample
    guesses: list[Guesses]

    @classmethod
    def of(cls, classifier: Learner, sample: Sample) -> "TrainedJudge | None":
        """None unless it is a trained `WeightedClassifier`."""
        if not hasattr(getattr(classifier, "module", None), "comparison"):
            return None
        trained, x, y = cast("Trained", classifier), sample.x, sample.y
        guesses = trained.guesses(x, y)
        if not any(each.classes for each in guesses):
            places = torch.arange(len(y), device=y.device)
            others = [y[places.roll(k + 1)] for k in range(_STAND_INS)]
            guesses.append(Guesses(trained.logits(x, others).sigmoid().mean(1, keepdim=True)))
        return cls(trained, sample, guesses)

    def scores(self, adjustment: Adjustment, rng: Rng) -> Scores:
        x, y, second = self.sample.x, adjustment.y, self.sample.second
        logit = self.classifier.logits(x, [self.sample.y])[:, 0]
        left = torch.zeros_like(logit)
        if y.names == y.category_names[:1]:
            assert adjustment.prediction is not None
            q = adjustment.prediction.guess
            q = q if q.shape[1] > 1 else torch.cat([1 - q, q], 1)
            each = [replace(y, codes=torch.full_like(y.codes, k)) for k in range(q.shape[1])]
            hot = one_hot(y.codes[:, 0].clamp(max=q.shape[1] - 1), q.shape[1])
            left = (_bounded(self.classifier.logits(x, each)) * (hot - q)).sum(1)
        elif logit.std() > 0:
            left = centre_on_x(None, adjustment, _bounded(logit), second, rng)
        return Scores(torch.zeros_like(second, dtype=torch.long), logit, left)


def _bounded(logit: Tensor) -> Tensor:
    """The probability less a half, in a form that keeps the digits of a faint score."""
    return torch.tanh(logit / 2)
