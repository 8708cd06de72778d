"""The calls that cure a shift, and measure the cure."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from torch_c2st import formats
from torch_c2st.adaptation import frozen, retraining
from torch_c2st.adaptation.remedy import Reading, Remedy
from torch_c2st.adaptation.retraining import OLD, Fit, Recipe, Trainer, places
from torch_c2st.api.calls import checked_call, recorded, shared_options
from torch_c2st.api.weighting import estimate_shares
from torch_c2st.data.copies import with_copies_clustered
from torch_c2st.data.encoders.encoder import EncoderSpec
from torch_c2st.data.encoders.identity import KeptEncoder
from torch_c2st.data.inputs import Data, Device, Missing, Types, Values
from torch_c2st.data.labels import Hints
from torch_c2st.data.loaders import is_stream
from torch_c2st.data.outputs import (
    CLASS_LOSSES,
    LOSS_NAMES,
    LossName,
    Outputs,
    as_the_loss_needs,
    kind_of_loss,
    usual_loss,
)
from torch_c2st.data.rows import row_count
from torch_c2st.data.sample import Sample, choose_device, prepare
from torch_c2st.data.splits import cross_split, position_in_group
from torch_c2st.diagnosis.diagnose import diagnose
from torch_c2st.diagnosis.examples import Example
from torch_c2st.diagnosis.report import Question, ShiftReport, with_examples
from torch_c2st.errors import require, require_choice
from torch_c2st.findings import Measured, RemedyData, Settings, without
from torch_c2st.formats import FilePath
from torch_c2st.inference.nuisance import Fitter
from torch_c2st.limits import MIN_ROWS
from torch_c2st.progress import showing
from torch_c2st.runtime import Rng

_SUSPECTS, _FEWEST_CLUSTERS = 20, 10
# The most rows times outputs that the options are fitted on. The old rows give way first.
_MOST_VALUES, _MOST_ROWS = 2**22, 100_000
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
    alpha: float = 0.05,
    seed: int = 0,
    device: Device = None,
    x_encoder: EncoderSpec = None,
    clusters: tuple[Values, Values] | None = None,
    types: Types | None = None,
    missing: Missing = "raise",
    progress: bool | None = None,
) -> Remedy:
    """Find what helps a model on group 2, and measure by how much.

    It tries doing nothing, class weights, recalibration, aligning X, importance weights, and heads
    fitted on the pooled rows or the new ones. A convex mix of them is chosen on held-out new rows:

        gain = mean over new rows of  loss(model) - loss(mix chosen and fitted without the row).

    Args:
        y2: The new labels. Rows that have none, such as None or -100, are left out. Without any
            labels, only remedies that need none are offered, and no gain.
        predictions: (p1, p2), a frozen model's probabilities or numbers, at rows that it did not
            train on. Without them the model is a linear probe of group 1.
        fit: `fit(x, y, weights)` trains your model and returns a function that predicts. Ways to
            retrain are then compared, in place of corrections, with at most six calls.
        loss: "error" or "log" for classes, and "squared" or "absolute" for numbers. The default
            is the first of each.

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
    options = shared_options(seed, missing, types=types, x_encoder=x_encoder)
    groups, hints = [(x1, y1), (x2, y2)], Hints(kind_of_loss(loss))
    read = partial(prepare, groups, device=device, infer_loss=False, **options)
    with checked_call(alpha, progress):
        if y2 is None:
            sample, rng = read(new_labels="none", hints=hints, predictions=predictions)
        else:
            read = partial(read, new_labels="some", clusters=clusters)
            sample, rng = read(hints=hints, predictions=predictions)
            _require_enough(sample, fit)
        if fit is None:
            call = _Call.of(sample, rng, loss, float(alpha), recorded(options))
            return _of_frozen(call, y2 is not None, x_encoder)
    # The caller's own training runs in the caller's own state, with gradients.
    train = Trainer(fit, groups, int(seed), retraining.exemplars(sample))
    baseline = train(Recipe(np.sort(places(sample, ~sample.second, 0)), np.zeros(0, int)))
    outputs = train.predictions(baseline, places(sample, sample.second, 1))
    with checked_call(alpha, progress):
        amounts = sample.target.kind == "numbers" and bool((sample.y.original % 1).any())
        if loss is None and not amounts and (sample.target.guessed or not sample.y.levels):
            # What the model returns says more than X does of numbers that may be classes.
            sample, rng = read(hints=Hints(outputs=outputs))
            train = replace(train, exemplars=retraining.exemplars(sample))
        call = _Call.of(sample, rng, loss, float(alpha), recorded(options))
        report, recipes, held = _ways_to_retrain(call)
    with showing(progress):
        predict, found = retraining.compare(
            train, baseline, recipes, call.sample, held, call.loss, call.alpha
        )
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
    count = sample.dependence[sample.second].count(sample.sizes[1])
    require(
        count >= _FEWEST_CLUSTERS,
        f"The new rows have {count} clusters, and holding some out takes {_FEWEST_CLUSTERS}. Label "
        "rows of more clusters.",
    )


@dataclass(frozen=True)
class _Call:
    sample: Sample
    rng: Rng
    loss: LossName
    alpha: float
    settings: Settings
    notes: list[str]

    @classmethod
    def of(
        cls, sample: Sample, rng: Rng, loss: LossName | None, alpha: float, settings: Settings
    ) -> "_Call":
        sample = with_copies_clustered(sample, of_x=True)
        require(
            sample.target.kind != "mixed",
            "Y mixes classes with other columns. Adapt one of them at a time.",
        )
        loss = loss or usual_loss(sample.target)
        require(
            loss in CLASS_LOSSES or not sample.y.levels,
            f"loss={loss!r} does not suit Y. Use 'error' or 'log' for classes.",
        )
        # The model is what is corrected here, so the diagnosis does not adjust for it.
        x, y = replace(sample.x, model_outputs=None), as_the_loss_needs(sample.y, loss)
        return cls(replace(sample, x=x, y=y), rng, loss, alpha, settings, list(sample.notes))

    @property
    def classes(self) -> bool:
        return self.loss in CLASS_LOSSES

    def diagnosis(self, sample: Sample) -> ShiftReport:
        question = Question(self.alpha, self.settings, names=["the old rows", "the new rows"])
        sample = replace(sample, y=sample.y.as_classes()) if self.classes else sample
        return with_examples(
            diagnose(sample, question, self.rng.branch()), lambda _, row: Example(row)
        )

    def findings(self, found: Measured, model: str, report: ShiftReport | None) -> RemedyData:
        relabelled = report is not None and report.mechanism == "labels"
        return {
            "format_version": formats.VERSIONS["remedy"],
            "kind": "remedy",
            **found,
            "model": model,
            "loss": LOSS_NAMES[self.loss],
            "classes": self.sample.target.classes if self.classes else [],
            "mechanism": report.mechanism if report else "unknown",
            "suspects": report.suspects[:_SUSPECTS] if report and relabelled else [],
            "alpha": self.alpha,
            "warnings": list(map(str, self.notes)),
            "diagnostics": {"rows": list(self.sample.sizes)},
            "settings": self.settings,
        }


def _of_frozen(call: _Call, labelled: bool, x_encoder: EncoderSpec) -> Remedy:
    sample = call.sample
    guess, y = sample.predicted(0) if sample.predictions else (None, sample.y)
    if call.classes:
        outputs = Outputs.of_classes(guess, y, call.notes)
    else:
        outputs = Outputs.of_numbers(guess, y)
    width = len(outputs.classes) or outputs.width
    most = max(MIN_ROWS, min(_MOST_ROWS, _MOST_VALUES // width) // 2)
    used = replace(sample, x=sample.x.to_keep())[position_in_group(sample.second) < most]
    require(used.x[:1].bounded().numel() > 0, "X has only identifiers. Pass columns that repeat.")
    report = call.diagnosis(sample) if labelled else None
    call = replace(call, sample=used)
    if labelled:
        blend, found = frozen.measured(used, outputs, call.loss, call.alpha, call.rng)
    else:
        weights, apply = _estimated_class_weights(call, outputs) if call.classes else (None, False)
        blend, found = frozen.offered(used, outputs, weights, apply, call.rng)
    findings = call.findings(found, "frozen" if sample.predictions else "probe", report)
    findings["classes"] = outputs.classes
    encoder = KeptEncoder(x_encoder).fitted_on(sample.probe)
    return Remedy(findings, blend, Reading(used.x.schema, outputs), encoder, report=report)


def _estimated_class_weights(call: _Call, outputs: Outputs) -> tuple[Tensor, bool]:
    """From X alone, and whether to apply them: only if a new mix fits X, and is clear."""
    x, y, new = call.sample.x.bounded(), outputs.truth(call.sample.y), call.sample.second
    seed = call.settings["seed"]
    found = estimate_shares(
        x[~new], y[~new], x[new], alpha=call.alpha, seed=seed, types={"y": "category"}
    )
    moved = any(not found.low[k] <= share <= found.high[k] for k, share in found.before.items())
    weights = [found.weights.get(k, 1.0) for k in range(len(outputs.classes))]
    return x.new_tensor(weights), moved and not without(found.warnings, "leak")


def _ways_to_retrain(call: _Call) -> tuple[ShiftReport, dict[str, Recipe], Tensor]:
    """A diagnosis without the held-out rows, the recipes, and the marks of those rows.

    Weights are tried only if X moved, and leaving out the suspects only if labels changed.
    """
    sample = call.sample
    held = sample.second & (cross_split(sample.second, _HELD_OUT_EVERY, sample.blocks).owner == 0)
    seen = sample[~held]
    report, none = call.diagnosis(seen), np.zeros(0, int)
    shuffled = places(sample, ~sample.second, 0)
    old, new = np.sort(shuffled), np.sort(places(seen, seen.second, 1))
    recipes = {OLD: Recipe(old, none)}
    if report.covariate.reject:
        ratio = Fitter.of(seen, frozen.FOLDS, call.rng)(seen.z[:, None], "ratio")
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
    return report, recipes, held
