"""What the shift did to the model, and what weights and retraining could do about it."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_c2st.checks.overlap import RARER
from torch_c2st.data.features import one_hot
from torch_c2st.data.predicted import Predicted
from torch_c2st.data.repeats import row_fingerprints
from torch_c2st.data.sample import Sample
from torch_c2st.diagnosis.models import METRIC_OF_LOSS, Probes, ScoredModel
from torch_c2st.diagnosis.report import Question
from torch_c2st.findings import Gain, Harm, Score
from torch_c2st.functional.transforms import legendre, ranks
from torch_c2st.inference.metrics import Estimate, Metric
from torch_c2st.inference.scorecard import metrics_of

# Weights are sound if they are worth so many rows and this share of group 1's, or else very many.
_FEWEST_ROWS, _LEAST_SHARE, _MANY_ROWS = 20, 0.15, 1000
# Balance is sought on so many predicted classes, or columns of outputs.
_BALANCED_CLASSES, _BALANCED_COLUMNS = 16, 4
_NEWTON_STEPS = 30


@dataclass(frozen=True)
class Weights:
    """They take group 1's rows to group 2's, and are 0 there. In float64, on the CPU."""

    values: Tensor

    @classmethod
    def of_rows(cls, sample: Sample, logit: Tensor, model: ScoredModel | None) -> "Weights":
        """The ratio of X's densities, tilted until the model's outputs are balanced too.

        A model's loss follows its own outputs closely, so these matter most to its metrics. The
        tilt is that of entropy balancing (Hainmueller, 2012), with a ridge.
        """
        (old, new), (n1, n2) = sides(sample), sample.sizes
        ratio = (logit.cpu().double() - math.log(n2 / n1)).clamp(-math.log(RARER), math.log(RARER))
        outputs = _outputs(model.predicted) if model and model.predicted else []
        features = torch.cat([ratio[:, None], *outputs], 1)
        features = features - new @ features / new.sum()
        ridge = (1 / n1 + 1 / n2) * torch.eye(features.shape[1], device="cpu")
        tilt, start = torch.zeros_like(features[0]), old.log() + ratio
        for _ in range(_NEWTON_STEPS):
            weights = (start + features @ tilt).softmax(0)
            gap = weights @ features
            spread = features.T @ (features * weights[:, None]) - gap.outer(gap)
            step = torch.linalg.solve(spread + ridge, gap + ridge.double() @ tilt)
            tilt -= step / step.abs().max().clamp(min=1)
            if step.abs().max() < 1e-4:
                break
        return cls(weights)

    @classmethod
    def of_classes(cls, sample: Sample, of_each_row: Tensor) -> "Weights":
        return cls(sides(sample)[0] * of_each_row.cpu())

    @property
    def effective_rows(self) -> float:
        return float(self.values.sum() ** 2 / self.values.square().sum())

    def are_sound(self, sample: Sample) -> bool:
        least = max(_FEWEST_ROWS, _LEAST_SHARE * sample.effective_sizes[0])
        return self.effective_rows >= min(_MANY_ROWS, least)


def sides(sample: Sample) -> tuple[Tensor, Tensor]:
    """Each group's sampling weights, and 0 in the other."""
    old, new = (sample.dependence.weighted(rows) for rows in (~sample.second, sample.second))
    return old.cpu().double(), new.cpu().double()


def _outputs(predicted: Predicted) -> list[Tensor]:
    """Curves in the model's confidence or its numbers, and its commonest answers."""
    if predicted.kind != "classes":
        return [legendre(ranks(predicted.values[:, :_BALANCED_COLUMNS]), 3).flatten(1).double()]
    sure, answers = predicted.values.max(1)
    common = answers.bincount().argsort(descending=True, stable=True).argsort()[answers]
    marks = one_hot(common.clamp(max=_BALANCED_CLASSES), _BALANCED_CLASSES + 1)
    return [legendre(ranks(sure[:, None]), 3).flatten(1).double(), marks.double()]


def scorecard(
    sample: Sample, model: ScoredModel | None, weights: Weights, alpha: float
) -> list[Score]:
    (old, new), sound, card = sides(sample), weights.are_sound(sample), list[Score]()
    for metric, predicted in model.lines if model else ():
        before = _estimate(sample, metric, predicted, old, alpha)
        after = _estimate(sample, metric, predicted, new, alpha) if not sample.unlabelled else None
        card.append(
            {
                "name": metric.name,
                "before": before.value,
                "after": after.value if after else None,
                "expected": metric.value(predicted, weights.values) if sound else None,
                "change": after.less(before) if after else None,
            }
        )
    return card


def _estimate(
    sample: Sample, metric: Metric, predicted: Predicted, weights: Tensor, alpha: float
) -> Estimate:
    return metric.estimate(predicted, weights, sample.dependence.cpu(), alpha)


def describe(sample: Sample, model: ScoredModel | None, weights: Weights) -> Harm:
    """What needs no new labels."""
    harm: Harm = {"effective_rows": weights.effective_rows, "sound": weights.are_sound(sample)}
    if model:
        harm["model"] = model.source
    if model and model.predicted and model.predicted.positive is not None:
        harm["positive"] = model.predicted.positive
    if model and model.predicted and model.predicted.threshold is not None:
        harm["threshold"] = model.predicted.threshold
    return harm


def measure(sample: Sample, model: ScoredModel | None, weights: Weights, alpha: float) -> Harm:
    """In the first metric that is known to have a better side."""
    harm = describe(sample, model, weights)
    if model is None:
        return harm
    metric, predicted = next(line for line in model.lines if line[0].better)
    before, after = (_estimate(sample, metric, predicted, each, alpha) for each in sides(sample))
    loss = sample.loss.names[0] if sample.loss else metric.name
    harm |= {
        "metric": metric.name,
        "is_loss": METRIC_OF_LOSS.get(loss, loss) == metric.name,
        "worse": metric.harm(before, after),
        "notable": metric.notable(before),
    }
    if harm["sound"]:
        weighted = _estimate(sample, metric, predicted, weights.values, alpha)
        harm |= {"weighted": weighted.value, "unexplained": metric.harm(weighted, after)}
    return harm


def seems_worse(sample: Sample, model: ScoredModel | None, alpha: float) -> bool:
    """Before any dependence of the rows has been looked for."""
    even = Weights(sides(sample)[0])
    return model is not None and measure(sample, model, even, alpha)["worse"]["low"] > 0


def gain_of_retraining(probes: Probes, question: Question) -> Gain | None:
    """How much better a probe does on the new rows, held out, once it learns from such rows too."""
    sample, models = probes.sample, probes.retrained()
    if models is None:
        return None
    old, new = sides(sample)
    threshold = question.threshold if models[0].kind == "flags" else None
    usual, *others = metrics_of(models[0], None, [old > 0, new > 0])
    metric = next((each for each in others if each.name == question.metric), usual)
    before, after = (
        _estimate(sample, metric, each.at_threshold(threshold), new, question.alpha)
        for each in models
    )
    return {
        "metric": metric.name,
        "before": before.value,
        "after": after.value,
        "gain": metric.harm(after, before),
        "notable": metric.notable(before),
    }


def with_copies_back(given: Sample, tested: Sample) -> tuple[Sample, Tensor]:
    """All rows, since a model's metrics count copies, and the tested row that stands for each.

    That is the row itself, or else one with its X, or else the next in the input. A row that was
    left out joins that one's cluster or period.
    """
    if len(tested) == len(given):
        return tested, torch.arange(len(tested), device=tested.origin.device)
    origins, order = tested.origin.sort()
    nearest = order[torch.searchsorted(origins, given.origin).clamp(max=len(order) - 1)]
    keys, own = (row_fingerprints(each.x.original, each.x.codes) for each in (tested, given))
    ordered, order = keys.sort()
    equal = order[torch.searchsorted(ordered, own).clamp(max=len(order) - 1)]
    places = equal.where((keys[equal] == own) & (tested.origin[nearest] != given.origin), nearest)
    dependence = replace(tested.dependence[places], weights=given.dependence.weights)
    if dependence.blocks is None:
        dependence = replace(dependence, units=places)
    return replace(given, dependence=dependence), places
