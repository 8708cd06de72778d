"""Which metrics suit a model and its Y, and which of them matters most."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import torch
from torch import Tensor

from torch_c2st.data.predicted import RARE, Predicted
from torch_c2st.errors import blamed_on, listing, require, require_share, suggest
from torch_c2st.functional import metrics as formulas
from torch_c2st.inference.metrics import Metric

if TYPE_CHECKING:
    import torchmetrics

MetricSpec: TypeAlias = "str | torchmetrics.Metric | None"
# scikit-learn's floor for the probability in a log loss.
_LEAST_PROBABILITY = torch.finfo(torch.float64).eps
# A torchmetrics Metric takes no weights, so weighted rows are repeated, to at least so many.
_REPEATED_ROWS = 20_000


def _mean(of_rows: Callable[[Predicted], Tensor]) -> Callable[[Predicted, Tensor], Tensor]:
    return lambda predicted, weights: formulas.mean(of_rows(predicted), weights)


def _of_ranks(formula: Callable[..., Tensor]) -> Callable[[Predicted, Tensor], Tensor]:
    def of_varied_flags(predicted: Predicted, weights: Tensor) -> Tensor:
        varied = _varied(predicted.truth)
        return formula(predicted.values[:, varied], predicted.truth[:, varied], weights)

    return of_varied_flags


def _varied(truth: Tensor) -> Tensor:
    return truth.amax(0) > truth.amin(0)


def _cells(predicted: Predicted) -> Tensor:
    return torch.ones_like(predicted.mistakes).sum(1)


def _positives(predicted: Predicted) -> Tensor:
    return predicted.truth.sum(1)


def _auc_trials(predicted: Predicted) -> Tensor:
    """At an AUC of 1/2 its variance is a third of a binomial's, of the rarer class's rows."""
    truth = predicted.truth
    return 3 * truth.where(truth.mean(0) < 0.5, 1 - truth).sum(1)


_ERROR = Metric("error", _mean(lambda p: p.mistakes), trials=_cells)
_OF_PROBABILITIES = (
    Metric("log loss", _mean(lambda p: -p.of_truth.clamp(min=_LEAST_PROBABILITY).log())),
    Metric(
        "calibration error",
        lambda p, w: formulas.calibration_error(*p.claims, w),
        inflation=lambda p, w: formulas.calibration_noise(*p.claims, w),
    ),
)
_OF_RANKS = (
    Metric("auc", _of_ranks(formulas.auc), "higher", _auc_trials),
    Metric("average precision", _of_ranks(formulas.average_precision), "higher", _positives),
)
_RECALL = Metric("recall", lambda p, w: formulas.share(p.flagged, p.truth, w), "higher", _positives)
_PRECISION = Metric(
    "precision",
    lambda p, w: formulas.share(p.truth, p.flagged, w),
    "higher",
    lambda p: p.flagged.sum(1),
)
_OF_NUMBERS = (
    Metric("rmse", lambda p, w: formulas.rmse(p.values, p.truth, w)),
    Metric("mae", _mean(lambda p: (p.values - p.truth).abs())),
    Metric("bias", _mean(lambda p: p.values - p.truth), "nearer 0"),
)
_DEVIANCE = Metric(
    "poisson deviance", _mean(lambda p: formulas.poisson_deviances(p.values, p.truth))
)
_OF_CLASSES = (_ERROR, *_OF_PROBABILITIES, *_OF_RANKS, _RECALL, _PRECISION)
METRICS = {each.name: each for each in (*_OF_CLASSES, *_OF_NUMBERS, _DEVIANCE)}


def check_metric(metric: MetricSpec, threshold: float | None) -> None:
    if threshold is not None:
        require_share("threshold", threshold)
    if isinstance(metric, str):
        require(metric != "accuracy", "For the accuracy, pass metric='error', which is 1 less it.")
        require(
            metric in METRICS,
            f"Unknown metric {metric!r}.{suggest(metric, list(METRICS))} Choose from "
            f"{listing(METRICS, 20)}, or pass a torchmetrics Metric, such as BinaryF1Score().",
        )
    elif metric is not None:
        import torchmetrics

        require(
            isinstance(metric, torchmetrics.Metric),
            f"metric must be a torchmetrics Metric or one of {listing(METRICS, 20)}, not "
            f"{type(metric).__name__}. Wrap a function of your own in a Metric.",
        )


def kind_of_metric(metric: MetricSpec) -> Literal["classes", "numbers"] | None:
    """What Y must be."""
    if not isinstance(metric, str):
        return None
    return "classes" if METRICS[metric] in _OF_CLASSES else "numbers"


def _possible(predicted: Predicted) -> list[Metric]:
    if predicted.kind == "numbers":
        values, truth = predicted.values, predicted.truth
        finite = truth.min() >= 0 and ((values > 0) | ((values == 0) & (truth == 0))).all()
        return [*_OF_NUMBERS, _DEVIANCE] if finite else list(_OF_NUMBERS)
    found = [_ERROR, *(_OF_PROBABILITIES if predicted.form == "probabilities" else ())]
    if predicted.kind == "flags":
        found += [*(() if predicted.form == "labels" else _OF_RANKS), _RECALL, _PRECISION]
    return found


def metrics_of(predicted: Predicted, metric: MetricSpec, parts: list[Tensor]) -> list[Metric]:
    """Those that each of the `parts` of the rows can give, with the one that matters first.

    That is the caller's `metric`, or else one that suits Y in the first part. A part with only one
    of two classes has no ranks to judge, and without a positive it has no recall.
    """
    found = _possible(predicted)
    if isinstance(metric, str):
        _require_possible(METRICS[metric], predicted, found)
    if predicted.kind == "flags":
        if not all(_varied(predicted.truth[rows]).any() for rows in parts):
            found = [each for each in found if each not in _OF_RANKS]
        if not all(predicted.truth[rows].any() for rows in parts):
            found = [each for each in found if each is not _RECALL]
    wanted = [metric, *_suited(predicted[parts[0]])]
    found.sort(key=lambda each: wanted.index(each.name) if each.name in wanted else len(wanted))
    return found if metric is None or isinstance(metric, str) else [_given(metric), *found]


def _suited(predicted: Predicted) -> list[str]:
    share = float(predicted.truth.mean()) if predicted.kind == "flags" else 0.5
    if share < RARE:
        return ["average precision", "recall", "log loss"]
    return ["auc", "log loss"] if share > 1 - RARE else []


def _require_possible(metric: Metric, predicted: Predicted, possible: list[Metric]) -> None:
    if metric is _DEVIANCE and predicted.kind == "numbers":
        lack = "a Y that is never negative, and predictions above 0"
    elif (metric in _OF_CLASSES) == (predicted.kind == "numbers"):
        lack = f"a Y of {kind_of_metric(metric.name)}"
    elif predicted.kind == "classes" and metric not in _OF_PROBABILITIES:
        lack = "two classes, or tags"
    else:
        lack = f"probabilities, and the predictions are {predicted.form}"
    require(
        metric in possible,
        f"metric={metric.name!r} needs {lack}. Choose from "
        f"{listing(each.name for each in possible)}, or pass a torchmetrics Metric.",
    )


def of_loss(name: str, losses: Tensor) -> tuple[Metric, Predicted]:
    """The mean of a loss that the caller gave for each row."""
    losses = losses.cpu().double().view(-1, 1)
    metric = Metric(name, _mean(lambda p: p.values))
    if ((losses == 0) | (losses == 1)).all():
        metric = replace(metric, trials=lambda p: torch.ones_like(p.values[:, 0]))
    return metric, Predicted("numbers", "numbers", losses, losses)


def _given(metric: Any) -> Metric:
    """It works on a copy, which sees one process's rows."""
    name, own = type(metric).__name__, metric.clone().cpu()
    for part in own.modules():
        part.distributed_available_fn = lambda: False

    def formula(predicted: Predicted, weights: Tensor) -> Tensor:
        rows = _repeated(weights)
        values, truth = predicted.values[rows], predicted.truth[rows]
        if predicted.kind == "flags":
            truth = truth.long()
            # threshold= replaces the metric's own. One that has none wants probabilities.
            if predicted.threshold is not None and hasattr(own, "threshold"):
                values = predicted.flagged[rows]
        if predicted.positive is not None and getattr(own, "num_classes", None) == 2:
            values = torch.cat([1 - values, values], 1)
        own.reset()
        with blamed_on(f"metric={name} failed", "Pass one that suits Y and the predictions."):
            own.update(values.squeeze(1), truth.squeeze(-1) if truth.ndim > 1 else truth)
            value = own.compute()
        require(
            isinstance(value, Tensor) and value.numel() == 1 and bool(value.isfinite()),
            f"metric={name} must give one finite number. Pass one that averages over the classes.",
        )
        return value.double().view(())

    better: Any = {True: "higher", False: "lower"}.get(metric.higher_is_better)
    return Metric(name, formula, better, given=True)


def _repeated(weights: Tensor) -> Tensor:
    """Each row's place, as often as its weight says: systematic resampling."""
    places = torch.arange(len(weights), device="cpu")
    if weights.min() == weights.max():
        return places
    total = max(_REPEATED_ROWS, 2 * len(weights))
    edges = (weights.cumsum(0) / weights.sum() * total).round().long()
    return places.repeat_interleave(edges.diff(prepend=edges.new_zeros(1)))
