"""The model that a diagnosis scores: the caller's, or else a probe of group 1."""

from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from torch_c2st.checks.overlap import rough_logit
from torch_c2st.data.outputs import CLASS_LOSSES, LOSS_NAMES
from torch_c2st.data.predicted import Predicted, positive_place, read_predictions
from torch_c2st.data.sample import Sample
from torch_c2st.data.splits import cross_split
from torch_c2st.diagnosis.quantities import MOST_QUANTITIES, plain_quantities
from torch_c2st.diagnosis.report import Question
from torch_c2st.errors import InputError, require
from torch_c2st.functional.transforms import ranks
from torch_c2st.inference.class_model import ClassModel
from torch_c2st.inference.metrics import Metric
from torch_c2st.inference.nuisance import Fitter, pilot_regression
from torch_c2st.inference.scorecard import kind_of_metric, metrics_of, of_loss
from torch_c2st.runtime import Rng

# The metric that each named loss stands for. It leads, unless it is the usual one.
METRIC_OF_LOSS = {"squared error": "rmse", "absolute error": "mae"}
_LEADING_LOSSES = ("log loss", "absolute error")
# A probe of amounts that are never negative predicts at least this share of their mean.
_LEAST_AMOUNT = 0.01
# So many outputs are copied. The copy fails if it errs so many times as much in group 2, where X
# tells the groups apart with an area under the ROC curve below the last.
_COPIED_OUTPUTS, _WORSE_COPY, _LIKE_INPUTS = 8, 3.0, 0.75


@dataclass(frozen=True)
class ScoredModel:
    """`lines` are its metrics with what each is computed from, the one that matters first."""

    source: Literal["predictions", "loss", "probe"]
    lines: list[tuple[Metric, Predicted]]
    predicted: Predicted | None = None


@dataclass(frozen=True)
class Probes:
    """Simple models of Y, each judged on rows that it did not learn from."""

    sample: Sample
    fit: Fitter
    classes: ClassModel | None

    @property
    def numbers(self) -> Tensor | None:
        """Y as a probe predicts it, on the CPU, if it is a few numbers, grades or tags."""
        y, form = self.sample.y, self.sample.y.schema.form
        if y.image_shape or form.is_summary or self.sample.target.kind == "classes":
            return None
        if self.sample.target.kind == "grades":
            return torch.stack([q.values * q.scale for q in plain_quantities(y)], 1).cpu().double()
        try:
            values = y.as_numbers("A probe").cpu().double()
        except InputError:
            return None
        few = values.shape[1] <= MOST_QUANTITIES
        return values if few or ((values == 0) | (values == 1)).all() else None

    def of_reference(self) -> Predicted | None:
        """From each half of group 1 in turn, so that both groups are equally new to it."""
        if self.classes:
            return self._of_classes(self.classes.probe)
        second = self.sample.second
        halves = cross_split(second, 2, self.sample.blocks).within(~second)
        if not halves.train.any(1).all():
            # Group 1 is a single period.
            halves = cross_split(second, 2).within(~second)
        return self._of_numbers(replace(self.fit, split=halves), None)

    def retrained(self) -> tuple[Predicted, Predicted] | None:
        """From all of group 1, and from both groups."""
        if self.classes:
            return self._of_classes(self.classes.reference), self._of_classes(self.classes.pooled)
        second = self.sample.second
        old, both = (self._of_numbers(self.fit, rows) for rows in (~second, second | True))
        return (old, both) if old and both else None

    def _of_classes(self, probabilities: Tensor) -> Predicted:
        assert self.classes
        labels, codes = self.classes.labels, self.classes.codes
        positive = positive_place(labels, codes[~self.sample.second])
        return Predicted.of_classes(probabilities, codes, "probabilities", labels, positive)

    def _of_numbers(self, fit: Fitter, among: Tensor | None) -> Predicted | None:
        if (truth := self.numbers) is None:
            return None
        known = truth[~self.sample.second.cpu()] if among is None else truth[among.cpu()]
        low, high = known.aminmax(dim=0)
        span = (high - low).where(high > low, 1)
        centre, unit = ((known - low) / span).mean(0), ((known - low) / span).std(0).clamp(min=1e-6)
        target = (((truth - low) / span - centre) / unit).float().to(self.sample.x.device)
        fit = replace(fit, learner=None)
        if among is None:
            guess = fit.cross_fit(target, "regression")
        else:
            guess = fit(target, among=among).held_out
        values = low + span * (centre + unit * guess.cpu().double())
        floor = _LEAST_AMOUNT * (low + span * centre)
        if ((truth == 0) | (truth == 1)).all():
            values = values.clamp(floor, 1 - _LEAST_AMOUNT * (1 - centre))
        elif truth.min() >= 0:
            values = values.maximum(floor)
        return Predicted.of_numbers(values, truth)


def callers_model(sample: Sample, question: Question) -> ScoredModel | None:
    """From the predictions or the losses, if any were given."""
    loss = sample.loss.names[0] if sample.loss else None
    computed = bool(sample.predictions) and not question.loss_given
    lines = []
    if sample.loss and question.loss_given and not sample.loss.levels:
        lines.append(of_loss(sample.loss.names[0], sample.loss.original))
    asked = question.asks_for_metric
    require(
        bool(sample.predictions) or not (asked and sample.loss),
        "metric and threshold need the model's outputs. Pass predictions= beside loss=.",
    )
    if not sample.predictions:
        return ScoredModel("loss", lines) if lines else None
    kind = kind_of_metric(question.metric) if len(sample.y.names) == 1 else None
    of_classes = loss in [LOSS_NAMES[name] for name in CLASS_LOSSES]
    # Numbers may predict grades, and one column of probabilities may have a squared error.
    if not of_classes and not (computed and loss and sample.target.kind == "grades"):
        of_classes = bool(sample.target.classes)
    try:
        predicted = read_predictions(sample, kind == "classes" if kind else of_classes)
    except InputError:
        # Predictions that no loss is computed from may be any score, and are only adjusted for.
        if asked:
            raise
        if not (computed and loss):
            return ScoredModel("loss", lines) if lines else None
        predicted = read_predictions(sample, as_classes=False)
    named = METRIC_OF_LOSS.get(loss, loss) if computed and loss in _LEADING_LOSSES else None
    model = _scored(sample, predicted, question, named)
    lines = model.lines + lines if asked else lines + model.lines
    return replace(model, source="predictions", lines=lines)


def probed_model(
    probes: Probes, sample: Sample, places: Tensor | None, question: Question
) -> ScoredModel | None:
    """At the rows of `sample`, which have these `places` among the probes' rows, or the same ones.

    Two populations have no model, unless a metric is asked for.
    """
    predicted = probes.of_reference() if question.monitors or question.asks_for_metric else None
    require(
        predicted is not None or not question.asks_for_metric,
        "No simple model can predict this Y, so metric and threshold need predictions=.",
    )
    if predicted is None:
        return None
    return _scored(sample, predicted if places is None else predicted[places.cpu()], question)


def _scored(
    sample: Sample,
    predicted: Predicted,
    question: Question,
    first: str | None = None,
) -> ScoredModel:
    predicted, second = predicted.at_threshold(question.threshold), sample.second.cpu()
    metrics = metrics_of(
        predicted, question.metric, [~second] if sample.unlabelled else [~second, second]
    )
    if question.metric is None:
        metrics.sort(key=lambda each: each.name != first)
    return ScoredModel("probe", [(each, predicted) for each in metrics], predicted)


def at_threshold(sample: Sample, model: ScoredModel | None, question: Question) -> Sample:
    """With the errors that the model makes at the caller's threshold, if those are its loss."""
    if question.threshold is None or question.loss_given or not (model and model.predicted):
        return sample
    if not sample.loss or sample.loss.names[0] != LOSS_NAMES["error"]:
        return sample
    return sample.with_loss(model.predicted.mistakes.mean(1), LOSS_NAMES["error"])


def answers_anew(sample: Sample, rng: Rng) -> bool:
    """Whether like inputs get other predictions in group 2, as from a broken model or a bad join.

    Where X moved far, a simple copy of the model may just be wrong there, so nothing is claimed.
    """
    outputs, second = sample.x.model_outputs, sample.second
    if outputs is None:
        return False
    plain = replace(sample, x=replace(sample.x, model_outputs=None))
    target, halves = outputs[:, :_COPIED_OUTPUTS], cross_split(second, 2, sample.blocks)
    copy = pilot_regression(plain.x, target, rng, split=halves.within(~second))
    old, new = sample.group_means((target - copy).square().sum(1))
    if new <= max(_WORSE_COPY * old, float(target[~second].var(0).sum()) / 2):
        return False
    order = ranks(rough_logit(plain, rng)[:, None])[:, 0]
    return 0.5 + float(order[second].mean() - order[~second].mean()) < _LIKE_INPUTS
