"""The classifier test."""

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, cast

import torch
from torch import Tensor

from torch_c2st.data.features import one_hot
from torch_c2st.data.sample import Sample
from torch_c2st.data.splits import Split, cross_split, leading_share, sum_by
from torch_c2st.functional.pvalues import normal_pvalue
from torch_c2st.functional.statistics import accuracy_statistic
from torch_c2st.inference.adjustment import Adjustment
from torch_c2st.inference.sensitivity import discounted_score, sensitivity_of_score
from torch_c2st.learners.adapters import LearnerSpec, as_learner
from torch_c2st.learners.base import Guesses, Learner
from torch_c2st.learners.fitting import Ratio, classify, estimate_ratio
from torch_c2st.learners.neural.network import Network
from torch_c2st.methods.base import Outcome
from torch_c2st.methods.ratio.base import RatioMethod, adjust_with, centre_on_x
from torch_c2st.methods.ratio.sequential import Scores, sequential_scores
from torch_c2st.runtime import Rng

if TYPE_CHECKING:
    from torch_c2st.learners.neural.trained import Trained

# The rest of the rows only train, so that the first run has a classifier.
_MOST_TESTED = 0.9
_LEARNED_NOTHING = (
    "The classifier learned nothing: it gives every row the same answer, so this test could not "
    "have found a change. Add rows, or use method='auto'."
)
# So many other rows lend each row their Y.
_STAND_INS = 8


@dataclass(frozen=True, kw_only=True)
class Classifier(RatioMethod):
    """Can a classifier tell group 1 from the reweighted group 2 better than chance?

    In the paper, half of the rows train the classifier and the other half measure its weighted
    accuracy. With `debias`, each of `folds` runs of rows is scored by a classifier of all the rows
    before it, and the statistic is the studentised sum of (Z - g(X)) times the centred score.

    Args:
        classifier: A learner, an `nn.Module`, an estimator or a trained `WeightedClassifier`. It
            sees X and Y side by side, and the default sees Y's residuals. For a CNN, see
            docs/networks.md.
        debias: Subtract from each score its regression on X. False is the paper's statistic.
        learner: Fits that regression.
        ratio, folds, test_share: The ratio's learner, and the cross-fitting; see docs/methods.md.

    >>> method = Classifier(folds=1, debias=False)
    """

    classifier: LearnerSpec = None
    debias: bool = True
    learner: LearnerSpec = None

    name = "classifier"

    @property
    def trusts_weights(self) -> bool:
        return not self.debias

    def run(self, sample: Sample, rng: Rng) -> Outcome:
        return self._debiased(sample, rng) if self.debias else self._plain(sample, rng)

    def _debiased(self, sample: Sample, rng: Rng) -> Outcome:
        second = sample.second
        ratio = estimate_ratio(
            self.ratio_learner(), sample.x, second, cross_split(second, max(2, self.folds)), rng
        )
        logit = ratio.logit(second)
        classifier = as_learner(self.classifier, Network())
        judge = TrainedJudge.of(classifier, sample)
        guesses = judge.guesses if judge else []
        adjustment = adjust_with(self.learner, self.ratio_learner(), sample, logit, rng, guesses)
        logit = adjustment.logit
        if not adjustment.directions:
            return Outcome(0.0, 1.0, len(sample), logit)
        if judge:
            scores = judge.scores(adjustment, rng)
        else:
            share = min(self.test_share or 1 / (self.folds + 1), _MOST_TESTED / self.folds)
            scores = sequential_scores(
                classifier, self.learner, sample, adjustment, self.folds, share, rng
            )
        feature, statistic = discounted_score(
            adjustment, scores.pooled(adjustment)[:, 0], scores.run
        )
        outcome = Outcome.normal(statistic, len(sample), logit)
        weight = adjustment.scorer.error.abs() * (scores.run >= 0)
        hits = sum_by(((scores.logit > 0) == second) * weight, sample.group, 2)
        accuracies = hits / sum_by(weight, sample.group, 2).clamp(min=1e-9)
        outcome.diagnostics["weighted_accuracy"] = float(accuracies.mean())
        outcome.prediction = adjustment.prediction
        outcome.sensitivity = sensitivity_of_score(adjustment, feature, outcome.statistic)
        outcome.inconclusive = None if feature.any() else _LEARNED_NOTHING
        return outcome

    def _plain(self, sample: Sample, rng: Rng) -> Outcome:
        second = sample.second
        infer = leading_share(second, 0.5)
        folds, inner = self.make_folds(second, among=infer), cross_split(second, 2).within(~infer)
        # The two halves' ratios train as one stack, though neither sees the other's rows.
        owner = torch.where(infer, folds.split.owner, inner.owner + self.folds)
        both = Split(torch.cat([folds.split.train, inner.train]), owner)
        ratio = estimate_ratio(self.ratio_learner(), sample.x, second, both, rng)
        score = classify(
            as_learner(self.classifier, Network()),
            sample.x,
            second,
            Split.single(~infer),
            rng,
            _class_weights(ratio.value, second, ~infer),
            sample.y,
        )
        says_first, r = score <= 0, ratio.value[folds.second]
        hits1, hits2 = says_first[folds.first], ~says_first[folds.second]
        statistic = accuracy_statistic(hits1, hits2, r)
        accuracy = float(hits1.float().mean() + (r * hits2).sum() / r.sum()) / 2
        rows = folds.rows + int((~infer).sum())
        outcome = Outcome.normal(statistic, rows, ratio.logit(second))
        outcome.diagnostics["weighted_accuracy"] = accuracy
        if len(says_first[infer].unique()) == 1:
            outcome.warnings.append(_LEARNED_NOTHING)
        outcome.corrected = partial(self._corrected, sample, ratio, says_first, infer, rng)
        return outcome

    def _corrected(
        self, sample: Sample, ratio: Ratio, says_first: Tensor, infer: Tensor, rng: Rng
    ) -> float:
        """The p-value of the same answers, less what X alone makes of them.

        With m(x) = P(says group 1 | x), the statistic's bias is mean_1[m] - mean_2[r m].
        """
        classifier = as_learner(self.classifier, Network())
        if classifier.frozen:
            # It saw none of these rows, so all of them can tell.
            return self._debiased(sample, rng).pvalue
        logit = ratio.logit(sample.second)
        adjustment = adjust_with(self.learner, self.ratio_learner(), sample, logit, rng)
        answers = torch.zeros_like(logit)
        answers[infer] = centre_on_x(
            self.learner, adjustment, (~says_first)[infer].float(), sample.second, rng, infer
        )
        residual = adjustment.residualiser.remove_among(answers[:, None], infer)[:, 0]
        return normal_pvalue(discounted_score(adjustment, residual, infer.long() - 1)[1])


def _class_weights(ratio: Tensor, second: Tensor, train: Tensor) -> Tensor:
    """1 in group 1 and r in group 2, scaled so that the two classes weigh the same."""
    weight = torch.where(second, ratio, 1)
    totals = torch.where(second, weight[train & second].sum(), weight[train & ~second].sum())
    return weight * train.sum() / (2 * totals)


@dataclass(frozen=True)
class TrainedJudge:
    """The score of a classifier that was trained beforehand, centred on X.

    It can be asked what it would have said of any other Y. So for classes the centring is a sum,

        s(x, y) - sum_k q(k | x) s(x, k),

    which removes exactly whatever the classifier learned of X alone. For numbers, its mean score
    with other rows' Y stands for that part, and joins X in a regression. `guesses` are what the
    classifier has learned of X, for the adjustment.
    """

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
        residual = torch.zeros_like(logit)
        if y.levels and len(y.names) == 1:
            assert adjustment.prediction is not None
            q = adjustment.prediction.guess
            q = q if q.shape[1] > 1 else torch.cat([1 - q, q], 1)
            each = [replace(y, codes=torch.full_like(y.codes, k)) for k in range(q.shape[1])]
            hot = one_hot(y.codes[:, 0].clamp(max=q.shape[1] - 1), q.shape[1])
            residual = (_bounded(self.classifier.logits(x, each)) * (hot - q)).sum(1)
        elif logit.std() > 0:
            residual = centre_on_x(None, adjustment, _bounded(logit), second, rng)
        return Scores(torch.zeros_like(second, dtype=torch.long), logit, residual)


def _bounded(logit: Tensor) -> Tensor:
    """The probability less a half, in a form that keeps the digits of a faint score."""
    return torch.tanh(logit / 2)
