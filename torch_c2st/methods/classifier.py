"""The classifier test, in which each row is scored by a classifier of the rows before it.

The score of a later row is then unrelated to its group if Y given X is the same, however well or
badly the classifier learned. So all but the first run of rows can be tested. A run's scores are
projected among its own and later rows: passed back to earlier ones, they would meet the very groups
that they were learned from.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, cast

import torch
from torch import Tensor

from torch_c2st.data.features import Features, one_hot
from torch_c2st.data.sample import Sample
from torch_c2st.data.splits import Split, cross_split, leading_share, position_in_group
from torch_c2st.functional.pvalues import largest_of_two, normal_pvalue
from torch_c2st.functional.statistics import accuracy_statistic
from torch_c2st.functional.transforms import unit_scale
from torch_c2st.inference.adjustment import Adjustment
from torch_c2st.inference.sensitivity import discounted_score, sensitivity_of_score
from torch_c2st.learners.adapters import LearnerSpec, as_learner
from torch_c2st.learners.base import Guesses, Learner, Problem
from torch_c2st.learners.fitting import Ratio, classify, estimate_ratio
from torch_c2st.learners.linear import fit_linear, with_intercept
from torch_c2st.learners.neural.network import Network
from torch_c2st.methods.base import Outcome
from torch_c2st.methods.ratio import DebiasedMethod, centre_on_x, weighted_features
from torch_c2st.runtime import Rng, chunks

if TYPE_CHECKING:
    from torch_c2st.modules.trained import Trained

# The rest of the rows only train, so that the first run has a classifier.
_MOST_TESTED = 0.9
_LEARNED_NOTHING = (
    "The classifier learned nothing: it gives every row the same answer, so this test could not "
    "have found a change. Add rows, or use method='auto'."
)
# The plainest change is the likeliest, so its features are the largest and are learned first.
_POWERS = {
    "mean": 1.0,
    "classes": 1.0,
    "label noise": 0.8,
    "spread": 0.4,
    "correlation": 0.4,
    "shape": 0.15,
}
# The network sees so many columns of X, smaller than the residuals so that it learns those first.
_SEEN_COLUMNS, _SEEN_SCALE = 6, 0.5
# So many other rows lend each row their residuals, or for a trained classifier their Y.
_LENT_RESIDUALS, _LENT_YS = 6, 8
# So many residuals may have a slope that varies with X.
_VARYING = 4
# A score with less spread than the first is constant. One is cut off at the second, in sds.
_FLAT, _BOUND = 1e-7, 4.0
# The earlier rows' evidence for a witness is rough, and is discounted by this factor.
_DOUBT, _WITNESS_RUNS = 4.0, 7


@dataclass(frozen=True, kw_only=True)
class Classifier(DebiasedMethod):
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

    name = "classifier"

    def run(self, sample: Sample, rng: Rng) -> Outcome:
        return self._debiased(sample, rng) if self.debias else self._plain(sample, rng)

    def _debiased(self, sample: Sample, rng: Rng) -> Outcome:
        second, classifier = sample.second, as_learner(self.classifier, Network(), "classifier")
        split = cross_split(second, max(2, self.folds))
        ratio = estimate_ratio(self.ratio_learner(), sample.x, second, split, rng)
        is_trained = hasattr(getattr(classifier, "module", None), "comparison")
        trained = cast("Trained", classifier)
        guesses = _trained_guesses(trained, sample) if is_trained else []
        adjustment = self.adjust(sample, ratio.logit(second), rng, guesses)
        if not adjustment.directions:
            return Outcome(0.0, 1.0, len(sample), adjustment.logit)
        if is_trained:
            run = torch.zeros_like(sample.group)
            centred = _trained_scores(trained, sample, adjustment, rng)
            score = torch.cat([_pooled(each, run, adjustment) for each in centred], 1)
        else:
            share = min(self.test_share or 1 / (self.folds + 1), _MOST_TESTED / self.folds)
            score, run = sequential_score(
                classifier, self.learner, sample, adjustment, self.folds, share, rng
            )
        feature, statistic = _best_of(score, run, adjustment)
        outcome = Outcome.normal(statistic, len(sample), adjustment.logit)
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
        classifier = as_learner(self.classifier, Network(), "classifier")
        weight = _balanced(ratio.value.where(second, 1), second, ~infer)
        score = classify(classifier, sample.x, second, Split.single(~infer), rng, weight, sample.y)
        says_second = score > 0
        hits1, hits2 = ~says_second[folds.first], says_second[folds.second]
        statistic = accuracy_statistic(hits1, hits2, ratio.value[folds.second])
        rows = folds.rows + int((~infer).sum())
        outcome = Outcome.normal(statistic, rows, ratio.logit(second))
        if len(says_second[infer].unique()) == 1:
            outcome.warnings.append(_LEARNED_NOTHING)
        outcome.corrected = partial(self._corrected, sample, ratio, says_second.float(), infer, rng)
        return outcome

    def _corrected(
        self, sample: Sample, ratio: Ratio, says_second: Tensor, infer: Tensor, rng: Rng
    ) -> float:
        """The p-value of the same answers, less what X alone makes of them.

        With m(x) = P(says group 1 | x), the statistic's bias is mean_1[m] - mean_2[r m].
        """
        if as_learner(self.classifier, Network(), "classifier").frozen:
            # It saw none of these rows, so all of them can tell.
            return self._debiased(sample, rng).pvalue
        adjustment = self.adjust(sample, ratio.logit(sample.second), rng)
        answers = torch.zeros_like(sample.z)
        answers[infer] = centre_on_x(self.learner, adjustment, says_second[infer], rng, infer)
        residual = adjustment.residualiser.remove_among(answers[:, None], infer)[:, 0]
        return normal_pvalue(discounted_score(adjustment, residual, infer.long() - 1)[1])


def _best_of(scores: Tensor, run: Tensor, adjustment: Adjustment) -> tuple[Tensor, Tensor]:
    """The better of one or two projected scores, and a statistic that allows for the choice."""
    found = [discounted_score(adjustment, score, run) for score in scores.T]
    varying = [each for each in found if each[0].any()]
    if len(varying) < 2:
        return (varying or found)[0]
    first, second = (feature * adjustment.scorer.variance.sqrt() for feature, _ in found)
    correlation = float(first @ second / (first.norm() * second.norm()))
    feature, statistic = max(found, key=lambda each: float(each[1]))
    return feature, statistic.new_tensor(largest_of_two(float(statistic), correlation))


def _balanced(weight: Tensor, second: Tensor, train: Tensor) -> Tensor:
    """Scaled so that the two groups' `train` rows weigh the same."""
    totals = torch.where(second, weight[train & second].sum(), weight[train & ~second].sum())
    return weight * train.sum() / (2 * totals).clamp(min=1e-9)


def _trained_guesses(classifier: "Trained", sample: Sample) -> list[Guesses]:
    """What a trained `WeightedClassifier` has learned of X alone, for the adjustment.

    For numbers, the mean of each score with other rows' Y stands for that part.
    """
    x, y = sample.x, sample.y
    guesses = classifier.guesses(x, y)
    if not any(each.classes for each in guesses):
        places = torch.arange(len(y), device=y.device)
        others = [y[places.roll(k + 1)] for k in range(_LENT_YS)]
        guesses.append(Guesses(classifier.both_logits(x, others).sigmoid().mean(2)))
    return guesses


def _trained_scores(
    classifier: "Trained", sample: Sample, adjustment: Adjustment, rng: Rng
) -> list[Tensor]:
    """The scores s of a trained classifier's probe and of its backbone, each centred on X.

    Their mix will not do. It was chosen by a loss that also rewards what the backbone learned of
    X alone, wherever the ratio is off. That part cancels here, and what is left may have any sign.

    Each can be asked what it would have said of any other Y. So for classes the centring is a sum,

        s(x, y) - sum_k q(k | x) s(x, k),

    which removes exactly whatever the classifier learned of X alone.
    """
    x, y = sample.x, adjustment.sample.y
    if y.levels and len(y.names) == 1:
        q = adjustment.responses.predictions[0].guess
        q = q if q.shape[1] > 1 else torch.cat([1 - q, q], 1)
        each = [replace(y, codes=torch.full_like(y.codes, k)) for k in range(q.shape[1])]
        hot = one_hot(y.codes[:, 0].clamp(max=q.shape[1] - 1), q.shape[1])
        return list((_bounded(classifier.both_logits(x, each)) * (hot - q)[:, None]).sum(2).T)
    scores = _bounded(classifier.both_logits(x, [sample.y])[..., 0]).T
    return [centre_on_x(None, adjustment, s, rng) if s.std() > 0 else 0 * s for s in scores]


def _bounded(logit: Tensor) -> Tensor:
    """The probability less a half, in a form that keeps the digits of a faint score."""
    return torch.tanh(logit / 2)


def _pooled(centred: Tensor, run: Tensor, adjustment: Adjustment) -> Tensor:
    """One projected column. Each run has unit scale, times the root of the rows before it."""
    inside = one_hot(run, int(run.max()) + 1)
    counts = inside.sum(0).clamp(min=1)
    by_run = (centred[:, None] - centred @ inside / counts) * inside
    spread = (by_run.square().sum(0) / counts).sqrt()
    scaled = (by_run / torch.where(spread > _FLAT, spread, torch.inf)).clamp(-_BOUND, _BOUND)
    residuals = [
        adjustment.residualiser.remove_among(each[:, None] * (k + 1) ** 0.5, run >= k)
        for k, each in enumerate(scaled.T)
    ]
    return torch.stack(residuals).sum(0)


def sequential_score(
    classifier: Learner,
    learner: LearnerSpec,
    sample: Sample,
    adjustment: Adjustment,
    runs: int,
    share: float,
    rng: Rng,
) -> tuple[Tensor, Tensor]:
    """One projected column of scores, and each row's run."""
    second, run = sample.second, _runs(sample.second, runs, share)
    split = Split(run < torch.arange(runs, device=run.device)[:, None], run.clamp(min=0))
    # These weights make X alike in both groups, as r does, and are bounded.
    weight = _balanced(adjustment.scorer.error.abs(), second, torch.ones_like(second))
    if (
        isinstance(classifier, Network)
        and classifier.module is None
        and classifier.backbone == "mlp"
    ):
        centred = _of_residuals(classifier, adjustment, split, run, weight, rng)
        if adjustment.wide:
            centred = _with_witnesses(centred, adjustment, run)
    else:
        logit = classify(classifier, sample.x, second, split, rng, weight, sample.y)
        centred, rows = torch.zeros_like(logit), run >= 0
        bounded = logit.sigmoid()[rows]
        if bounded.std() > 1e-6:
            centred[rows] = centre_on_x(learner, adjustment, bounded, rng, rows)
    return _pooled(centred, run, adjustment), run


def _runs(second: Tensor, runs: int, share: float) -> Tensor:
    """Number the last `runs` times `share` of each group's rows from 0. The rest get -1."""
    place = (position_in_group(second) + 0.5) / torch.where(second, second.sum(), (~second).sum())
    return ((place - 1) / share + runs).floor().long().clamp(-1, runs - 1)


def sparse_witness(adjustment: Adjustment) -> Tensor:
    """One projected column: for each run, the columns of a wide Y that stood out before it."""
    run = _runs(adjustment.sample.second, _WITNESS_RUNS, 1 / (_WITNESS_RUNS + 1))
    return _pooled(_with_witnesses(None, adjustment, run), run, adjustment)


def _with_witnesses(network: Tensor | None, adjustment: Adjustment, run: Tensor) -> Tensor:
    """Mix the network's score with linear ones of a wide Y, which is too wide for it to learn.

    Each is weighted by its odds on the earlier rows. Without a network, only single columns enter.
    """
    mixed, z = torch.zeros_like(adjustment.logit), adjustment.sample.z[:, None]
    for place in range(int(run.max()) + 1):
        # The group's own residuals would not do, since their model has seen the later rows.
        rows, earlier = run == place, adjustment.residualiser.remove_among(z, run < place)[:, 0]
        found = [] if network is None else [(network[rows], earlier.new_zeros(()))]
        for each in adjustment.wide:
            total, own = earlier @ each.values, earlier.square() @ each.values.square()
            if each.together and network is not None:
                spread = (2 * own.square().sum()).sqrt().clamp(min=_FLAT)
                size = (total.square() - own).sum() / spread
                odds = size.clamp(min=0).square() / _DOUBT + math.log(each.together / _DOUBT)
                found.append((each.values[rows] @ total, odds))
            if each.singly:
                scores = total / (own + own.mean() / _DOUBT).sqrt().clamp(min=_FLAT)
                evidence = scores.square() / 2
                odds = evidence.logsumexp(0) + math.log(each.singly / (_DOUBT * len(total)))
                found.append((each.values[rows] @ (scores * evidence.softmax(0)), odds))
        values, weights = (torch.stack(each, -1) for each in zip(*found, strict=True))
        mixed[rows] = unit_scale(values) @ weights.softmax(0) if rows.any() else 0
    return mixed


def _of_residuals(
    network: Network, adjustment: Adjustment, split: Split, run: Tensor, weight: Tensor, rng: Rng
) -> Tensor:
    """The network sees Y's residuals beside a few summaries of X.

    What X alone adds to a score is the mean score of that X with other rows' residuals. That
    fails for classes, whose residuals' size tells of X, so there only the linear part is kept.
    """
    residuals, rows = weighted_features(adjustment, _POWERS), len(run)
    columns = adjustment.columns
    relevance = (adjustment.indices.T @ columns.linear).square().sum(0)
    leading = columns.rank[:, relevance.topk(min(_SEEN_COLUMNS, columns.width)).indices]
    seen = _SEEN_SCALE * unit_scale(leading)
    values = torch.cat([residuals, seen], 1)
    z = adjustment.sample.z[:, None]
    members = network.fit(Problem(Features.raw(values), z, "classification", split, weight), rng)
    if any(direction.kind == "classes" for direction in adjustment.directions):
        scores = torch.cat([members(values[part])[..., 0].T for part in chunks(rows)])
        return _linear_part(scores, run, residuals, seen)
    stand_ins = (
        torch.cat([each.expand(rows, -1), seen], 1) for each in residuals[:_LENT_RESIDUALS]
    )
    usual = torch.stack([members.predict(each, split.owner)[:, 0] for each in stand_ins]).mean(0)
    return members.predict(values, split.owner)[:, 0] - usual


def _linear_part(scores: Tensor, run: Tensor, residuals: Tensor, seen: Tensor) -> Tensor:
    """What of each row's score is linear in the residuals, and so has mean 0 given X.

    `scores` has a column for each run. Its slopes come from the other rows, since on its own
    they would follow the nonlinear part too.
    """
    terms = torch.cat([residuals, (residuals[:, :_VARYING, None] * seen[:, None]).flatten(1)], 1)
    basis = with_intercept(torch.cat([terms, seen], 1))
    betas = [
        fit_linear(basis, score[:, None], (run != place).float(), 1.0)
        for place, score in enumerate(scores.T)
    ]
    slopes = torch.cat(betas, 1)[1 : 1 + terms.shape[1]]
    return (terms @ slopes).gather(1, run.clamp(min=0)[:, None])[:, 0]
