"""The calls that cure a shift, and measure the cure."""

import re
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_c2st import formats
from torch_c2st.adaptation import frozen, retraining
from torch_c2st.adaptation.folds import FEWEST_TIMES, FOLDS, stretches
from torch_c2st.adaptation.goal import Wish
from torch_c2st.adaptation.remedy import Reading, Remedy
from torch_c2st.adaptation.retraining import OLD, Contest, Fit, Recipe, Trainer, places
from torch_c2st.adaptation.task import Task
from torch_c2st.api.calls import checked_call, recorded, shared_options
from torch_c2st.api.weighting import estimate_shares
from torch_c2st.data.copies import with_copies_clustered
from torch_c2st.data.encoders.encoder import EncoderSpec
from torch_c2st.data.encoders.identity import KeptEncoder
from torch_c2st.data.inputs import Data, Device, Missing, RowNumbers, Times, Types, Values
from torch_c2st.data.labels import Hints
from torch_c2st.data.loaders import is_stream
from torch_c2st.data.outputs import (
    LOSS_NAMES,
    LossName,
    Outputs,
    as_the_loss_needs,
    kind_of_loss,
)
from torch_c2st.data.predicted import Predicted
from torch_c2st.data.rows import row_count
from torch_c2st.data.sample import Sample, choose_device, prepare
from torch_c2st.data.splits import cross_split, position_in_group
from torch_c2st.data.tables.matching import aligned
from torch_c2st.data.tables.table import Table
from torch_c2st.diagnosis.diagnose import diagnose
from torch_c2st.diagnosis.examples import Example
from torch_c2st.diagnosis.report import Question, ShiftReport, with_examples
from torch_c2st.errors import listing, require, require_choice
from torch_c2st.findings import Measured, RemedyData, Settings, without
from torch_c2st.formats import FilePath
from torch_c2st.functional.pvalues import critical_value
from torch_c2st.inference.nuisance import Fitter
from torch_c2st.inference.scorecard import MetricSpec, check_metric, kind_of_metric, metrics_of
from torch_c2st.limits import MIN_ROWS
from torch_c2st.progress import showing
from torch_c2st.runtime import Rng

_SUSPECTS, _FEWEST_CLUSTERS = 20, 10
# The most rows times outputs that the options are fitted on. The old rows give way first.
_MOST_VALUES, _MOST_ROWS, _MOST_UNLABELLED = 2**22, 100_000, 8192
_MOST_DIAGNOSED_LEVELS = 384
_WITHOUT_LABEL = re.compile("^(Dropped|Left out)(?=.* no label)")
# With fit=, one new row in so many is held out, and weights are capped at this many times the mean.
_HELD_OUT_EVERY, _HEAVIEST = 2, 10.0


def adapt(
    x1: Data,
    y1: Values,
    x2: Data,
    y2: Values | None = None,
    *,
    predictions: tuple[Values, Values] | None = None,
    fit: Fit | None = None,
    loss: LossName | None = None,
    metric: MetricSpec = None,
    threshold: float | None = None,
    alpha: float = 0.05,
    seed: int = 0,
    device: Device = None,
    x_encoder: EncoderSpec = None,
    clusters: tuple[Values, Values] | None = None,
    time: Times = None,
    weights: RowNumbers = None,
    types: Types | None = None,
    missing: Missing = "raise",
    progress: bool | None = None,
) -> Remedy:
    """Find what helps a model on group 2, and measure by how much.

    It tries doing nothing, class weights, recalibration, aligning X, importance weights, heads
    fitted on the pooled rows or the new ones, and self-training. A convex mix of them is chosen on
    held-out new rows. For a metric that is better when lower,

        gain = metric(model) - metric(mix, chosen and fitted without each row that scores it).

    Args:
        y2: The new labels. Rows that have none, such as None or -100, lend their X. Without any
            labels, a remedy is applied only on evidence of what it assumes, and claims no gain.
        predictions: (p1, p2), a frozen model's probabilities or numbers, at rows that it did not
            train on. Without them the model is a linear probe of group 1.
        fit: `fit(x, y, weights)` trains your model and returns a function that predicts. Ways to
            retrain are then compared, in place of corrections, with at most six calls.
        loss: "error" or "log" for classes, and "squared" or "absolute" for numbers. It is what is
            fitted, and without a `metric` what the gain is in.
        metric: What to improve: a name from the scorecard, such as "average precision" or "mae", or
            a torchmetrics Metric. The default is the squared error for numbers, and for classes
            the error, or if one of two is rare a metric of ranks.
        threshold: For two classes, the probability from which you flag a row. Keep using it: if
            another would serve the metric better, the corrected probabilities are shifted.
        time: (t1, t2), each row's date or number. Options are then scored on rows later than
            those that they learned from.

    Other arguments are those of `conditional_test`.

    Returns:
        A `Remedy`: an `nn.Module` that corrects predictions, with its `gain` and its `options`.

    References:
        Breiman (1996), Stacked Regressions, Machine Learning 24.

    >>> import torch
    >>> x1, x2, e1, e2 = torch.randn(4, 300, generator=torch.Generator().manual_seed(0))
    >>> remedy = adapt(x1, x1 + e1, x2, x2 + e2 + 1, predictions=(x1, x2))
    >>> remedy.gain["low"] > 0.5
    True
    """
    _check_arguments((x1, y1, x2, y2), predictions, fit, loss)
    check_metric(metric, threshold)
    kinds = {kind_of_loss(loss), kind_of_metric(metric)} - {None}
    require(len(kinds) < 2, f"loss={loss!r} and metric={metric!r} suit different Ys. Pass one.")
    options = shared_options(seed, missing, types=types, x_encoder=x_encoder)
    groups, hints = [(x1, y1), (x2, y2)], Hints(next(iter(kinds), None))
    rows: dict[str, Any] = {"clusters": clusters, "time": time, "weights": weights, **options}
    rows |= {
        "new_labels": "none" if y2 is None else "some",
        "whole_x": fit is None and y2 is not None,
    }
    read = partial(prepare, groups, device=device, infer_loss=False, adjust_for_model=False, **rows)
    with checked_call(alpha, progress):
        wish, settings = Wish(metric, loss, threshold, float(alpha)), recorded(options)
        sample, rng = read(hints=hints, predictions=predictions)
        if y2 is not None:
            _require_enough(sample, fit)
        if fit is None:
            return _of_frozen(_Call.of(sample, rng, wish, settings), y2 is not None, x_encoder)
    # The caller's own training runs in the caller's own state, with gradients.
    train = Trainer.of(fit, groups, int(seed), sample)
    baseline = train(Recipe(np.sort(places(sample, ~sample.second, 0)), np.zeros(0, int)))
    outputs = train.predictions(baseline, places(sample, sample.second, 1))
    with checked_call(alpha, progress):
        if not kinds and _misread(sample, outputs):
            sample, rng = read(hints=Hints(outputs=outputs))
            train = Trainer.of(fit, groups, int(seed), sample)
        call = _Call.of(sample, rng, wish, settings)
        report, contest = _ways_to_retrain(call)
    with showing(progress):
        predict, found = retraining.compare(train, baseline, contest, wish, call.notes)
    return Remedy(call.findings(found, "retrained", report), retrained=predict, report=report)


def load_remedy(path: FilePath, *, device: Device = None, x_encoder: EncoderSpec = None) -> Remedy:
    """Read what `remedy.save(path)` wrote. Code is not saved, so pass any encoder again.

    >>> import tempfile, torch
    >>> x1, x2, e1, e2 = torch.randn(4, 100, generator=torch.Generator().manual_seed(0))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     adapt(x1, x1 + e1, x2, x2 + e2).save(f"{folder}/remedy.npz")
    ...     load_remedy(f"{folder}/remedy.npz")(x2).shape
    torch.Size([100])
    """
    return Remedy.load(path, choose_device(device, []), x_encoder)


def _check_arguments(data: tuple[Any, ...], predictions: Any, fit: Any, loss: Any) -> None:
    require(
        not any(map(is_stream, data)),
        "adapt pairs rows with their predictions, so it takes no dataset or loader. Pass tensors, "
        "arrays or frames.",
    )
    if loss is not None:
        require(
            isinstance(loss, str),
            f"loss must be one of {listing(LOSS_NAMES)}, since adapt computes it for each remedy. "
            "For a measure of your own, pass a torchmetrics Metric as metric=.",
        )
        require_choice("loss", loss, LOSS_NAMES)
    y2 = data[3]
    if fit is not None:
        require(callable(fit), "fit must be a function of (x, y, weights).")
        require(
            predictions is None,
            "Pass predictions= to correct a model or fit= to retrain it, not both.",
        )
        require(y2 is not None, "fit= compares models on new labels. Pass y2.")
    if hasattr(y2, "__len__"):
        _require_labels(row_count(y2), fit)


def _require_labels(count: int, fit: Fit | None) -> None:
    needed = MIN_ROWS * (1 if fit is None else _HELD_OUT_EVERY)
    require(
        count >= needed,
        f"Too few new labels to choose a remedy: it takes {needed}. Label more rows, or leave out "
        "y2 for the remedies that need none.",
    )


def _require_enough(sample: Sample, fit: Fit | None) -> None:
    _require_labels(sample.sizes[1], fit)
    if (moments := sample.dependence.moments) is not None:
        require(
            len(moments[sample.second].unique()) >= FEWEST_TIMES,
            f"time must give the new labelled rows at least {FEWEST_TIMES} distinct values, to "
            "score on later rows. Pass finer times, or leave it out.",
        )
    count = sample.dependence[sample.second].count(sample.sizes[1])
    require(
        count >= _FEWEST_CLUSTERS,
        f"The new rows have {count} clusters, and holding some out takes {_FEWEST_CLUSTERS}. Label "
        "rows of more clusters.",
    )


def _require_mixed_labels(new: Predicted) -> None:
    """A column that was filled with a default would teach a remedy never to flag a row."""
    if new.kind == "numbers" or (new.truth != new.truth[0]).any():
        return
    right = (
        new.values[:, new.truth[0]] if new.kind == "classes" else 1 - abs(new.truth - new.values)
    )
    others = float((1 - right).sum()) / right[0].numel()
    require(
        others < MIN_ROWS,
        f"All {len(right):,} new labels are the same, where the model expects about {others:,.0f} "
        "others. Mark the rows that have no label with None, and label some taken at random.",
    )


def _misread(sample: Sample, outputs: Table) -> bool:
    """Whether whole numbers were taken for classes or amounts against what the model returns."""
    target, y = sample.target, sample.y
    if len(y.names) > 1 or (y.levels and not target.guessed) or (y.original % 1).any():
        return False
    of_classes = outputs.holds_labels or len(outputs.names) > 1
    if len(target.classes) == 2 and not of_classes:
        return bool(((outputs.numeric < 0) | (outputs.numeric > 1)).any())
    return of_classes != bool(target.classes)


@dataclass(frozen=True)
class _Call:
    sample: Sample
    rng: Rng
    wish: Wish
    classes: bool
    settings: Settings
    notes: list[str]

    @classmethod
    def of(cls, sample: Sample, rng: Rng, wish: Wish, settings: Settings) -> "_Call":
        sample, y = with_copies_clustered(sample, of_x=True), sample.y
        require(
            sample.target.kind != "mixed",
            "Y mixes classes with other columns. Adapt one of them at a time.",
        )
        kind = kind_of_loss(wish.loss) or kind_of_metric(wish.metric)
        asked = f"loss={wish.loss!r}" if wish.loss else f"metric={wish.metric!r}"
        require(kind != "numbers" or not y.levels, f"{asked} does not suit Y, which is classes.")
        # Several columns may be tags, which the metrics of classes suit too.
        classes = kind == "classes" and len(y.names) == 1 if kind else bool(sample.target.classes)
        require(
            not classes or bool(y.levels) or not (y.original % 1).any(),
            f"{asked} does not suit Y, which is numbers.",
        )
        y = as_the_loss_needs(y, "error") if classes else y
        return cls(replace(sample, y=y), rng, wish, classes, settings, list(sample.notes))

    def diagnosis(self, sample: Sample) -> ShiftReport:
        question = Question(self.wish.alpha, self.settings, names=["the old rows", "the new rows"])
        sample = replace(sample, y=sample.y.as_classes()) if self.classes else sample
        return with_examples(
            diagnose(sample, question, self.rng.branch()), lambda _, row: Example(row)
        )

    def findings(self, found: Measured, model: str, report: ShiftReport | None) -> RemedyData:
        usual = LOSS_NAMES[self.wish.loss or ("error" if self.classes else "squared")]
        relabelled = report is not None and report.mechanism == "labels"
        return {
            "format_version": formats.VERSIONS["remedy"],
            "kind": "remedy",
            **found,
            "model": model,
            "loss": found["scorecard"][0]["name"] if found["scorecard"] else usual,
            "classes": self.sample.target.classes if self.classes else [],
            "mechanism": report.mechanism if report else "unknown",
            "suspects": report.suspects[:_SUSPECTS] if report and relabelled else [],
            "alpha": self.wish.alpha,
            "warnings": list(map(str, self.notes)),
            "diagnostics": {"rows": list(self.sample.sizes)},
            "settings": self.settings,
        }


def _of_frozen(call: _Call, labelled: bool, x_encoder: EncoderSpec) -> Remedy:
    sample = call.sample
    if sample.predictions:
        # It refuses groups whose predictions have other columns.
        aligned(list(sample.predictions))
    guess, y = sample.predicted(0) if sample.predictions else (None, sample.y)
    if call.classes:
        outputs = Outputs.of_classes(guess, y, call.notes)
    else:
        outputs = Outputs.of_numbers(guess, y)
    used, known = _rows_to_fit(sample, labelled, len(outputs.classes) or outputs.width)
    require(used.x[:1].bounded().numel() > 0, "X has only identifiers. Pass columns that repeat.")
    task = Task.of(used, known, outputs, call.rng.branch())
    report: ShiftReport | None = None
    diagnosis: Any = None
    if labelled:
        _require_mixed_labels(task.model[(known & used.second).cpu()])
        blend, found = frozen.measured(task, call.wish)
        # A diagnosis absorbs one category of many levels, and takes the cube of the others' levels.
        levels = sorted(map(len, sample.x.levels))
        diagnosis = partial(call.diagnosis, replace(sample, all_x=None))
        if sum(levels[:-1]) <= _MOST_DIAGNOSED_LEVELS:
            diagnosis = report = diagnosis()
    else:
        metrics_of(task.model.at_threshold(call.wish.threshold), call.wish.metric, [known.cpu()])
        blend, found = frozen.offered(
            task, _estimated_mix(call, used, outputs) if call.classes else None
        )
    findings = call.findings(found, "frozen" if sample.predictions else "probe", report)
    findings["classes"], spare = outputs.classes, int((~known & used.second).sum())
    findings["diagnostics"]["rows"] = [
        int((known & ~used.second).sum()),
        used.sizes[1] - spare * labelled,
    ]
    if labelled and spare:
        findings["diagnostics"]["unlabelled_rows"] = spare
        findings["warnings"] = [
            _WITHOUT_LABEL.sub("Used the inputs, and no label, of", w) for w in findings["warnings"]
        ]
    reading = Reading(used.x.schema, outputs, task.scale)
    return Remedy(
        findings, blend, reading, KeptEncoder(x_encoder).fitted_on(sample.probe), report=diagnosis
    )


def _rows_to_fit(sample: Sample, labelled: bool, width: int) -> tuple[Sample, Tensor]:
    """Those with no label too, which hold another row's. Also the marks of those that have one."""
    known = ~sample.second | labelled
    if (whole := sample.all_x) is not None:
        place = sample.origin.new_full((sum(sample.given),), -1)
        place[sample.origin] = torch.arange(len(sample), device=place.device)
        usable = [~each.incomplete for each in sample.predictions] or [np.ones(len(place), bool)]
        whole = whole[torch.from_numpy(np.concatenate(usable)).to(place.device)[whole.origin]]
        sample = replace(with_copies_clustered(whole, of_x=True), y=sample.y[place[whole.origin]])
        known = place[whole.origin] >= 0
    most = max(MIN_ROWS, min(_MOST_ROWS, _MOST_VALUES // width) // 2)
    of_known, of_others = (position_in_group(sample.second, each) for each in (known, ~known))
    kept = torch.where(known, of_known < most, of_others < min(most, _MOST_UNLABELLED))
    return replace(sample, x=sample.x.to_keep())[kept], known[kept]


def _estimated_mix(call: _Call, sample: Sample, outputs: Outputs) -> frozen.Mix:
    """Each class's weight, from X alone. Weighted rows are drawn as often as their weights say."""
    x, y, new = sample.x.bounded(), outputs.truth(sample.y), sample.second
    old, new = ((side.nonzero()[:, 0]) for side in (~new, new))
    if (weights := sample.dependence.weights) is not None:
        counts = (weights + call.rng.uniform(len(weights))).long()
        old, new = (side.repeat_interleave(counts[side]) for side in (old, new))
    # Any one of the classes may show the move, so they share the level.
    level = call.wish.alpha / max(1, len(outputs.classes) - 1)
    options: Any = {"seed": call.settings["seed"], "types": {"y": "category"}}
    found = estimate_shares(x[old], y[old], x[new], alpha=level, **options)
    parts = found.before, found.shares, found.low, found.high
    before, after, low, high = (np.array(list(each.values())) for each in parts)
    moved = bool(((before < low) | (before > high)).any())
    # Each share's move is shrunk by the part of the moves' variance that is noise.
    noise = (np.maximum(high - after, after - low) / critical_value(np.inf, level)) ** 2
    spread = max(np.mean((after - before) ** 2 - noise), 0) if moved else np.inf
    shrunk = dict(
        zip(found.before, 1 + (after / before - 1) / (1 + noise / max(spread, 1e-12)), strict=True)
    )
    ratios = x.new_tensor([shrunk.get(k, 1.0) for k in range(len(outputs.classes))])
    return frozen.Mix(ratios, moved and not without(found.warnings, "leak"))


def _ways_to_retrain(call: _Call) -> tuple[ShiftReport, Contest]:
    """A diagnosis without the held-out rows, which in time are the latest, and the recipes.

    Weights are tried only if X moved, and leaving out the suspects only if labels changed.
    """
    sample = call.sample
    held = sample.second & (cross_split(sample.second, _HELD_OUT_EVERY, sample.blocks).owner == 0)
    if (moments := sample.dependence.moments) is not None:
        stretch = stretches(moments, sample.second, 2 * FOLDS)
        held = sample.second & (stretch >= (stretch.max() + 1) // _HELD_OUT_EVERY)
    seen = sample[~held]
    report, none = call.diagnosis(seen), np.zeros(0, int)
    shuffled = places(sample, ~sample.second, 0)
    old, new = np.sort(shuffled), np.sort(places(seen, seen.second, 1))
    recipes = {OLD: Recipe(old, none)}
    if report.covariate.reject:
        ratio = Fitter.of(seen, FOLDS, call.rng)(seen.z[:, None], "ratio")
        logit = ratio.held_out[~seen.second, 0]
        weights = (logit.softmax(0) * len(logit)).clamp(max=_HEAVIEST).cpu().numpy()
        recipes["reweighted"] = Recipe(old, none, weights[shuffled.argsort()] / weights.mean())
    recipes |= {"pooled rows": Recipe(old, new), "new rows": Recipe(none, new)}
    if call.classes and report.mechanism == "labels" and report.rankings:
        group = report.context.get("wrong_group", 2)
        table = report.suspect_table(group)
        # A score is a chance of being wrong, so their sum is the number of wrong rows.
        wrong = table.row[: round(table.score.sum())].to_numpy()
        kept = (np.setdiff1d(old, wrong), new) if group == 1 else (old, np.setdiff1d(new, wrong))
        recipes["without the suspects"] = Recipe(*kept)
    return report, Contest(sample, recipes, held, call.classes)
