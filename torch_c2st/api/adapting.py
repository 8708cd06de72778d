"""The calls that cure a shift, and measure the cure."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_c2st import formats
from torch_c2st.adaptation import frozen, retraining
from torch_c2st.adaptation.outputs import Layout
from torch_c2st.adaptation.remedy import Reading, Remedy
from torch_c2st.adaptation.retraining import OLD, Fit, Recipe, Trainer
from torch_c2st.api.calls import Device, Missing, Options, checked_call, recorded, shared_options
from torch_c2st.api.estimating import estimate_shares
from torch_c2st.data.arguments import read_pair
from torch_c2st.data.dependence import Dependence
from torch_c2st.data.encoders.encoder import EncoderSpec, load_encoder
from torch_c2st.data.encoders.identity import identity
from torch_c2st.data.inputs import Data, Values
from torch_c2st.data.loaders import is_stream
from torch_c2st.data.losses import LOSS_NAMES, LossName
from torch_c2st.data.rows import row_count
from torch_c2st.data.sample import Sample, choose_device, prepare
from torch_c2st.data.splits import cross_split
from torch_c2st.data.tables.column_kinds import Types, level_key
from torch_c2st.data.tables.schema import Schema
from torch_c2st.data.tables.table import Table, as_pandas, to_table
from torch_c2st.diagnosis.diagnose import diagnose
from torch_c2st.diagnosis.examples import Example
from torch_c2st.diagnosis.report import Question, ShiftReport
from torch_c2st.errors import require, require_choice
from torch_c2st.findings import Measured, RemedyData, Settings
from torch_c2st.formats import FilePath
from torch_c2st.inference.class_model import ClassModel, class_codes
from torch_c2st.inference.nuisance import Fitter
from torch_c2st.learners.additive.columns import Columns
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
        y2: The new labels. Without them, only remedies that need none are offered, and no gain.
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

    >>> x1, x2, e1, e2 = torch.randn(4, 300, generator=torch.Generator().manual_seed(0))
    >>> remedy = adapt(x1, x1 + e1, x2, x2 + e2 + 1, predictions=(x1, x2))
    >>> remedy.gain["low"] > 0.5
    True
    """
    _check_arguments((x1, y1, x2, y2), predictions, fit, loss)
    options = shared_options(seed, missing, types=types, x_encoder=x_encoder)
    groups = [(x1, y1)] if y2 is None else [(x1, y1), (x2, y2)]
    with checked_call(alpha, progress):
        sample, rng = prepare(
            groups, device=device, clusters=None if y2 is None else clusters, **options
        )
        if fit is None:
            first = (
                None if predictions is None else to_table(as_pandas(predictions[0]), "predictions1")
            )
            loss = _loss_of(sample, first, loss, types, rng)
            call = _Call(sample, rng, loss, float(alpha), recorded(options), list(sample.notes))
            return _of_frozen(call, predictions, x2 if y2 is None else None, options)
        _require_enough_clusters(sample)
    # The caller's own training runs in the caller's own state, with gradients.
    train, none = Trainer(fit, groups, int(seed)), np.zeros(0, int)
    baseline = train(Recipe(np.sort(_rows(sample, ~sample.second, 0)), none))
    some = train.predictions(baseline, _rows(sample, sample.second, 1)[:MIN_ROWS])
    with checked_call(alpha, progress):
        loss = _loss_of(sample, some, loss, types, rng)
        call = _Call(sample, rng, loss, float(alpha), recorded(options), list(sample.notes))
        report, recipes, finals, held, dependence = _ways_to_retrain(call)
    keys = tuple(map(level_key, class_codes(sample.y)[0])) if call.classes else ()
    with showing(progress):
        train = replace(train, classes=keys, loss=loss)
        predict, found = retraining.compare(
            train, baseline, recipes, finals, held, dependence, call.alpha
        )
    remedy = Remedy(call.findings(found, "retrained", report), retrained=predict)
    remedy.report = report
    return remedy


def load_remedy(path: FilePath, *, device: Device = None, x_encoder: EncoderSpec = None) -> Remedy:
    """Read what `remedy.save(path)` wrote. Code is not saved, so pass any encoder again.

    >>> import tempfile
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
    require(
        predictions is None or (isinstance(predictions, tuple | list) and len(predictions) == 2),
        "predictions must be (p1, p2): the model's probabilities or numbers for each group.",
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
    needed = MIN_ROWS * (1 if fit is None else _HELD_OUT_EVERY)
    require(
        not hasattr(y2, "__len__") or row_count(y2) >= needed,
        f"Too few new labels to choose a remedy: it takes {needed}. Label more rows, or leave out "
        "y2 for the remedies that need none.",
    )


def _loss_of(
    sample: Sample, guesses: Table | None, loss: LossName | None, types: Types | None, rng: Rng
) -> LossName:
    """The default follows from whether Y is classes, which numbers may be too."""
    y = sample.y
    declared = next((types[n] for n in (*y.names, "y") if n in types), None) if types else None
    if len(y.names) > 1 or y.levels or declared or loss:
        classes = len(y.names) == 1 and (bool(y.levels) or loss in ("error", "log"))
    elif guesses is not None:
        values = guesses.numeric
        binary = len(y.original.unique()) == 2 and not ((values < 0) | (values > 1)).any()
        # Probabilities have several columns, and labels are whole numbers.
        classes = binary or (
            not (y.original % 1).any() and (values.shape[1] > 1 or not (values % 1).any())
        )
    else:
        classes = ClassModel.of(sample, Columns.of(sample.x, rng), None, rng) is not None
    require(
        loss is None or classes == (loss in ("error", "log")),
        f"loss={loss!r} does not suit Y. Use 'error' or 'log' for one column of classes, and "
        "'squared' or 'absolute' for numbers.",
    )
    return loss or ("error" if classes else "squared")


@dataclass(frozen=True)
class _Call:
    sample: Sample
    rng: Rng
    loss: LossName
    alpha: float
    settings: Settings
    notes: list[str]

    @property
    def classes(self) -> bool:
        return self.loss in ("error", "log")

    def diagnosis(self, sample: Sample) -> ShiftReport:
        y = sample.y.as_classes() if self.classes else sample.y
        question = Question(names=["the old rows", "the new rows"])
        return diagnose(
            replace(sample, y=y),
            self.alpha,
            self.settings,
            self.rng.branch(),
            question,
            lambda row, _: Example(row),
        )

    def findings(
        self, found: Measured, model: str, report: ShiftReport | None, layout: Layout | None = None
    ) -> RemedyData:
        relabelled = report is not None and report.mechanism == "labels"
        return {
            "format_version": formats.VERSIONS["remedy"],
            "kind": "remedy",
            **found,
            "model": model,
            "loss": LOSS_NAMES[self.loss],
            "classes": layout.classes
            if layout
            else class_codes(self.sample.y)[0]
            if self.classes
            else [],
            "mechanism": report.mechanism if report else "unknown",
            "suspects": report.suspects[:_SUSPECTS] if report and relabelled else [],
            "alpha": self.alpha,
            "warnings": list(map(str, self.notes)),
            "diagnostics": {"rows": list(self.sample.sizes)},
            "settings": self.settings,
        }


def _of_frozen(call: _Call, predictions: Any, unlabelled: Any, options: Options) -> Remedy:
    sample, x_encoder = call.sample, options["x_encoder"]
    schema, encoder = Schema.of(sample.x), load_encoder(x_encoder, "x_encoder", None)
    values = schema.reread(sample.x).values
    require(values.shape[1] > 0, "X has only identifiers. Pass columns that repeat.")
    places = torch.full((sum(sample.given),), -1, device="cpu")
    places[sample.origin.cpu()] = torch.arange(len(sample), device="cpu")
    first = None if predictions is None else predictions[0]
    layout = Layout.of(sample.y, first, places[: sample.given[0]], call.classes, call.notes)
    target, new, origin, sizes = layout.target(sample.y), sample.second, sample.origin, sample.given
    dependence = sample.dependence
    if unlabelled is not None:
        data = read_pair(unlabelled, None, encoder, labelled=False)[0]
        later = schema.read(
            data, "x2", "raise" if options["missing"] == "raise" else "keep", values.device
        ).values
        require(len(later) >= MIN_ROWS, f"x2 has {len(later)} rows. Pass at least {MIN_ROWS}.")
        order = call.rng.permutation(len(later))
        values, origin = torch.cat([values, later[order]]), torch.cat([origin, sizes[0] + order])
        target = torch.cat([target, target.new_zeros((len(later), layout.width))])
        new, sizes, dependence = origin >= sizes[0], (sizes[0], len(later)), Dependence()
    outputs = None
    if predictions is not None:
        given = enumerate(zip(predictions, sizes, strict=True), 1)
        outputs = torch.cat([layout.read(p, f"predictions{k}", n) for k, (p, n) in given])
        outputs = outputs.to(values.device)[origin]
    most = max(MIN_ROWS, min(_MOST_ROWS, _MOST_VALUES // layout.width) // 2)
    used = torch.where(new, new.cumsum(0), (~new).cumsum(0)) <= most
    task = frozen.Task(
        values[used],
        len(schema.numeric_names),
        target[used],
        None if outputs is None else outputs[used],
        new[used],
        dependence[used],
        call.loss,
    )
    if unlabelled is None:
        _require_enough_clusters(sample)
        report = call.diagnosis(sample)
        blend, found = frozen.measured(task, call.alpha, call.rng)
    else:
        report = None
        blend, found = frozen.offered(task, *_estimated_class_weights(task, call), call.rng)
    findings = call.findings(found, "probe" if predictions is None else "frozen", report, layout)
    findings["diagnostics"]["rows"] = [int((~task.new).sum()), int(task.new.sum())]
    remedy = Remedy(
        findings, blend, Reading(schema, layout, identity(encoder, sample.probe)), x_encoder
    )
    remedy.report = report
    return remedy


def _require_enough_clusters(sample: Sample) -> None:
    count = sample.dependence[sample.second].count(sample.sizes[1])
    require(
        count >= _FEWEST_CLUSTERS,
        f"The new rows have {count} clusters, and holding some out takes {_FEWEST_CLUSTERS}. Label "
        "rows of more clusters.",
    )


def _estimated_class_weights(task: frozen.Task, call: _Call) -> tuple[Tensor | None, bool]:
    """From X alone, and whether to apply them: only if a new mix fits X, and is clear."""
    if not task.classes:
        return None, False
    old, seed = ~task.new, call.settings["seed"]
    found = estimate_shares(
        task.values[old],
        task.target[old].argmax(1),
        task.values[task.new],
        alpha=call.alpha,
        seed=seed,
        types={"y": "category"},
    )
    moved = any(not found.low[k] <= share <= found.high[k] for k, share in found.before.items())
    weights = [found.weights.get(k, 1.0) for k in range(task.target.shape[1])]
    return task.target.new_tensor(weights), moved and not found.warnings


def _rows(sample: Sample, marks: Tensor, group: int) -> np.ndarray:
    """The marked rows' places in the caller's own group, counted from 0."""
    return (sample.origin[marks] - group * sample.given[0]).cpu().numpy()


def _ways_to_retrain(
    call: _Call,
) -> tuple[ShiftReport, dict[str, Recipe], dict[str, Recipe], np.ndarray, Dependence]:
    """A diagnosis without the held-out rows, and what `retraining.compare` takes.

    Weights are tried only if X moved, and leaving out the suspects only if labels changed.
    """
    sample = call.sample
    held = sample.second & (cross_split(sample.second, _HELD_OUT_EVERY, sample.blocks).owner == 0)
    seen = sample[~held]
    report, none = call.diagnosis(seen), np.zeros(0, int)

    old, test = _rows(sample, ~sample.second, 0), _rows(sample, held, 1)
    new = _rows(sample, sample.second & ~held, 1)
    recipes = {OLD: Recipe(np.sort(old), none)}
    if report.covariate.reject:
        logit = Fitter.of(seen, frozen.FOLDS, call.rng)(seen.z[:, None], "ratio").held_out[
            ~seen.second, 0
        ]
        weights = (logit.softmax(0) * len(logit)).clamp(max=_HEAVIEST).cpu().numpy()
        recipes["reweighted"] = Recipe(np.sort(old), none, weights[old.argsort()] / weights.mean())
    old, new = np.sort(old), np.sort(new)
    pooled = {"pooled rows": Recipe(old, new), "new rows": Recipe(none, new)}
    if call.classes and report.mechanism == "labels" and report.rankings:
        group = report.context.get("wrong_group", 2)
        table = report.suspect_table(group)
        # A score is a chance of being wrong, so their sum is the number of wrong rows.
        wrong = table.row[: round(table.score.sum())].to_numpy()
        kept = [
            np.setdiff1d(each, wrong) if k == group else each
            for k, each in enumerate((old, new), 1)
        ]
        pooled["without the suspects"] = Recipe(kept[0], kept[1])
    finals = {name: replace(each, new=np.union1d(each.new, test)) for name, each in pooled.items()}
    return report, recipes | pooled, finals, test, sample.dependence[held].cpu()
