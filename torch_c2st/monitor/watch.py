"""What both callbacks do, whatever the training loop: look, explain, and keep the record."""

import math
import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torch_c2st import limits
from torch_c2st.data.batches import Y_KEYS, BatchSplitter, split_batch
from torch_c2st.data.encoders.encoder import Encoder, EncoderSpec, load_encoder, may_have_trained
from torch_c2st.data.loaders import as_loader
from torch_c2st.data.passes import generators_restored
from torch_c2st.data.tables.column_kinds import Types, check_types
from torch_c2st.data.tables.forms import has_tokens
from torch_c2st.diagnosis.cause import monitored_cause
from torch_c2st.diagnosis.report import ShiftReport
from torch_c2st.errors import InputError, require, require_choice, require_count, require_share
from torch_c2st.formats import FilePath, write_whole
from torch_c2st.functional.pvalues import look_level
from torch_c2st.methods.registry import MethodSpec, resolve
from torch_c2st.monitor.augmentation import steady_reference
from torch_c2st.monitor.explaining import Compared, explain
from torch_c2st.monitor.layers import changing_weights, layer_function
from torch_c2st.monitor.look import Look, check_comparable, take_look
from torch_c2st.monitor.reading import BatchReader
from torch_c2st.monitor.sampling import sample_rows
from torch_c2st.monitor.tensors import Decode
from torch_c2st.render.summaries import summarize
from torch_c2st.render.wording import printable
from torch_c2st.runtime import Rng, analysis_mode, global_rng_restored

# `cause` and `set` are words, `sets` has a record for each name, and all else is a number.
Record = dict[str, Any]
# The test of X runs this often when it raises no alarms.
_FEWEST_PERMUTATIONS, _MOST_PERMUTATIONS = 199, 200_000
_NO_LABELS = (
    "found no labels in its batches, or only ones that copy the input, as in plain language "
    "modelling. So it watches X alone. If there are labels, pass unpack=."
)


@dataclass(frozen=True)
class Sources:
    """Each is a loader, a dataset, or a function that returns one. A lone current one is ""."""

    reference: Any
    current: dict[str, Any]


class Watch:
    """`ShiftCallback` describes the arguments."""

    def __init__(
        self,
        *,
        encoder: EncoderSpec = None,
        layer: str | None = None,
        held_out: bool = False,
        unpack: Callable[[Any], tuple[Any, Any]] | None = None,
        max_rows: int = 1000,
        watch: str = "concept",
        alpha: float = 0.05,
        horizon: int = 20,
        method: MethodSpec = "auto",
        seed: int = 0,
        types: Types | None = None,
        name: str | None = None,
        report_dir: FilePath | None = None,
        every_n_epochs: int = 1,
        every_n_steps: int | None = None,
        on_alarm: str | Callable[..., Any] = "warn",
        reference: Any = None,
        current: Any = None,
    ) -> None:
        for argument, value, least in (
            ("every_n_epochs", every_n_epochs, 1),
            ("every_n_steps", 1 if every_n_steps is None else every_n_steps, 1),
            ("max_rows", max_rows, limits.MIN_ROWS),
            ("horizon", horizon, 1),
            ("seed", seed, 0),
        ):
            require_count(argument, value, least)
        require_share("alpha", alpha)
        check_types(types, ["x", "y"])
        require(name is None or isinstance(name, str), f"name must be a string, not {name!r}.")
        require_choice("watch", watch, ("concept", "covariate", "both"))
        if not callable(on_alarm):
            require_choice("on_alarm", on_alarm, ("warn", "stop", "log"))
        require(encoder is None or layer is None, "Pass encoder or layer, not both.")
        require(
            not held_out or reference is not None,
            "held_out=True needs a reference: the default one is the training data.",
        )
        self.report_dir = None if report_dir is None else _writable(Path(report_dir))
        self.reference, self.current, self.unpack = reference, current, unpack or self._take_apart
        # Plain numbers: NumPy's would reach the checkpoint, and fail `weights_only=True`.
        self.every_n_epochs = int(every_n_epochs)
        self.every_n_steps = None if every_n_steps is None else int(every_n_steps)
        self.alpha, self.horizon, self.seed = float(alpha), int(horizon), int(seed)
        self.layer, self.held_out, self.max_rows = layer, held_out, int(max_rows)
        self.watch, self.on_alarm, self.method = watch, on_alarm, resolve(method)
        self.types, self.name = types, name
        self.history: list[Record] = []
        self.report: ShiftReport | None = None
        self.reports: dict[str, ShiftReport] = {}
        self._prefix = "shift/" if name is None else f"shift/{name}/"
        # Of the latest look, by the name of the current data.
        self._doubts: dict[str, list[str]] = {}
        self._explained: dict[str, ShiftReport] = {}
        self._told: set[str] = set()
        self._encoder = load_encoder(encoder, "encoder", None)
        self._learned = layer is not None or may_have_trained(encoder)
        self._weights: dict[str, Tensor] | None = None

    def _take_apart(self, batch: Any) -> tuple[Any, Any]:
        """With encoders for named parts, X is those parts."""
        parts = getattr(self._encoder, "parts", {})
        if parts and isinstance(batch, Mapping) and set(parts) <= set(batch):
            y = next((key for key in Y_KEYS if key in batch), None)
            return BatchSplitter(None, (list(parts), y))(batch)
        return BatchSplitter()(batch)

    def _show(self, row: Any) -> tuple[Any, Any]:
        """The X and Y to show of one row of a dataset."""
        x, y = split_batch(row) if self.unpack == self._take_apart else self.unpack(row)
        # Token ids mean nothing to a reader, but the row may still have its text.
        texts = has_tokens(x) and {k: v for k, v in row.items() if isinstance(v, str)}
        return texts or x, y

    def _keep_weights(self, model: nn.Module) -> None:
        """A model learns its training rows by heart, and its features then give them away.

        So weights are kept as they were before they first trained, which may be after a thaw.
        """
        if self.layer is not None and not self.held_out:
            kept = self._weights or {}
            self._weights = kept | changing_weights(model, kept)

    def _is_due(self, step: int) -> bool:
        last = self.history[-1]["step"] if self.history else 0
        return (
            self.every_n_steps is not None
            and step // self.every_n_steps > last // self.every_n_steps
        )

    def _runs_the_model(self, model: nn.Module) -> bool:
        function = self._encoder and self._encoder.function
        return self.layer is not None or any(function is each for each in model.modules())

    def _reader(
        self,
        model: nn.Module,
        device: torch.device,
        as_given: Callable[[Any], Any],
        decode: Decode | None,
    ) -> BatchReader:
        """`as_given` readies a batch for the model."""
        encoder = self._encoder and self._encoder.running_on(device)
        if self.layer is not None:
            encoder = Encoder(layer_function(model, self.layer, self._weights), "layer", None)
        readied = as_given if self._runs_the_model(model) else None
        return BatchReader(self.unpack, encoder, readied, device, decode)

    def _tell(self, note: str | None) -> None:
        if note and note not in self._told:
            self._told.add(note)
            warnings.warn(f"Shift test: {note}", stacklevel=4)

    def _sample(self, sources: list[Any], rows: int, read: BatchReader, rng: Rng) -> Compared:
        """Of the reference and of one current set. Either may be None."""
        loaders = list(map(as_loader, sources))
        with generators_restored(loaders):
            steady = steady_reference(*(getattr(each, "dataset", None) for each in loaders))
        self._tell(steady.note if None not in loaders else None)
        groups = [
            None if loader is None else sample_rows(loader, rows, read, rng, dataset)
            for loader, dataset in zip(loaders, (steady.reference, None), strict=True)
        ]
        compared = Compared.of(groups, read.decode)
        self._tell(None if compared.labelled else f"{type(self).__name__} {_NO_LABELS}")
        return compared

    def _rehearse(self, sources: Sources, read: BatchReader) -> Record:
        """Try a few rows, so that a mistake shows before training. Returns a record of no look."""
        records = {}
        for name, current in sources.current.items():
            # A function may hand out each loader only once.
            loaders = [None if callable(each) else each for each in (sources.reference, current)]
            compared = self._sample(loaders, limits.MIN_ROWS, read, Rng(0))
            check_comparable([each for each in compared.rows if each], self.types)
            quiet = {"level": 0.0, "alarm": 0.0, "fragile": 0.0}
            records[name] = Look(None, None, compared.labelled).values() | quiet
        return _overall(records)

    def _measure(self, sources: Sources, read: BatchReader, step: int) -> Record:
        """Several current sets share the look's level."""
        rng, records = Rng(hash((self.seed, len(self.history)))), {}
        spent = sum(map(_was_tested, self.history))
        level = look_level(self.alpha, spent + 1, self.horizon) / len(sources.current)
        reference = sources.reference() if callable(sources.reference) else sources.reference
        self._doubts, self._explained = {}, {}
        for name, current in sources.current.items():
            pair = [reference, current() if callable(current) else current]
            compared = self._sample(pair, self.max_rows, read, rng)
            records[name] = self._judge(name, compared, level, rng.seed())
            if self.report_dir and records[name]["alarm"] and name in self._explained:
                self._write_page(name, self.report_dir, step)
        record = _overall(records)
        self.reports |= {name: report for name, report in self._explained.items() if name}
        latest = next(reversed(self._explained.values()), self.report)
        self.report = self._explained.get(record.get("set", ""), latest)
        return record

    def _judge(self, name: str, compared: Compared, level: float, seed: int) -> Record:
        watched = ["concept", "covariate"] if self.watch == "both" else [self.watch]
        watched = watched if compared.labelled else ["covariate"]
        level /= len(watched)
        needed = min(_MOST_PERMUTATIONS, math.ceil(4 / level)) * ("covariate" in watched)
        permutations = max(_FEWEST_PERMUTATIONS, needed)
        look = take_look(
            *compared.rows,
            labelled=compared.labelled,
            method=self.method,
            seed=seed,
            learned=self._learned,
            types=self.types,
            level=level,
            permutations=permutations,
        )
        values, self._doubts[name] = look.values(), look.concept.warnings if look.concept else []
        changed = values.get("concept_pvalue", 1) <= level
        moved = values["covariate_pvalue"] <= max(level, 1 / (permutations + 1))
        alarm = "covariate" in watched and values["covariate_pvalue"] <= level
        cause, fragile = monitored_cause(False, moved, None), False
        cause = cause if moved or values["ready"] else "undecided"
        # Where X moved too far for a comparison of labels, the diagnosis can still say how.
        if look.concept is not None and (changed or alarm or (moved and not values["ready"])):
            # Starting weights have seldom met the reference, and if they had then X would differ.
            fresh = self._weights is not None and values["covariate_pvalue"] > self.alpha
            learned = self._learned and not fresh
            report = explain(compared, self.alpha, seed, self.types, learned, self._show)
            fragile = changed and _is_fragile(look, report)
            cause = monitored_cause(changed, moved, report)
            # A new mix of classes is no concept drift, and neither is what may be covariate shift.
            alarm |= (
                changed
                and not fragile
                and ("concept" in watched)
                and (cause != "label" or self.watch == "both")
            )
            self._explained[name], self._doubts[name] = report, report.warnings
        found = {"level": level, "alarm": float(alarm), "fragile": float(fragile)}
        return {**values, **found, "cause": cause}

    def _write_page(self, name: str, folder: Path, step: int) -> None:
        names = ("".join(c if c.isalnum() else "-" for c in n) for n in (self.name, name) if n)
        page = "-".join([*names, f"look-{len(self.history) + 1:03}-step-{step}.html"])
        try:
            folder.mkdir(parents=True, exist_ok=True)
            write_whole(folder / page, self._explained[name].to_html())
        except OSError as error:
            # A full disk must cost neither the alarm nor the run.
            self._tell(f"No page could be written to report_dir ({error}). See callback.report.")

    def _prefix_of(self, name: str) -> str:
        return f"{self._prefix}{name}/" if name else self._prefix

    def _logged(self, record: Record) -> dict[str, float]:
        records = {"": record, **record.get("sets", {})}
        return {
            self._prefix_of(name) + key: value
            for name, each in records.items()
            for key, value in each.items()
            if key not in ("cause", "set", "sets", "epoch", "step")
        }

    def _announce(self, record: Record) -> None:
        """Warn of an alarm, or of a rejection that was none."""
        for name, each in record.get("sets", {"": record}).items():
            if self.on_alarm == "log" or not (each["alarm"] or name in self._explained):
                continue
            pvalues = ", ".join(f"{k} = {v:.2g}" for k, v in each.items() if k.endswith("pvalue"))
            whose = "".join(f" of {n!r}" for n in (name, self.name) if n)
            verb = "may have" if self._doubts.get(name) or each["fragile"] else "have"
            said = [f"The data{whose} {verb} shifted at step {record['step']}: {pvalues}."]
            if name in self._explained:
                where = f"reports[{name!r}]" if name else "report"
                headline = summarize(self._explained[name].to_dict()).headline
                said += [headline, f"See callback.{where}."]
            warnings.warn(printable(" ".join([*said, *self._doubts.get(name, [])])), stacklevel=3)


def named_sets(current: Any) -> dict[str, Any]:
    """A dict of several current sets as it is, and one alone under the name ""."""
    return (
        {str(k): v for k, v in current.items()} if isinstance(current, Mapping) else {"": current}
    )


def _overall(records: dict[str, Record]) -> Record:
    """The record of the set that looks worst, and under `sets` each one's own."""
    if list(records) == [""]:
        return records[""]

    def doubt(name: str) -> tuple[float, float]:
        each = records[name]
        return each["alarm"], -each[
            "concept_pvalue" if "concept_pvalue" in each else "covariate_pvalue"
        ]

    worst = max(records, key=doubt)
    return {**records[worst], "set": worst, "sets": records}


def _was_tested(record: Record) -> bool:
    """Whether a look could have raised an alarm, and so has spent its level."""
    each = record.get("sets", {"": record}).values()
    return any(one["ready"] or one["covariate_pvalue"] < 1 for one in each)


def _writable(folder: Path) -> Path:
    nearest = next(
        each for each in (folder.absolute(), *folder.absolute().parents) if each.exists()
    )
    require(nearest.is_dir(), f"report_dir needs {nearest} to be a folder. It is a file.")
    require(
        os.access(nearest, os.W_OK | os.X_OK),
        f"report_dir is under {nearest}, which cannot be written to. Name another folder.",
    )
    return folder


def _is_fragile(look: Look, report: ShiftReport) -> bool:
    """The default's self-check is that of the report. Another method's own counts as well."""
    other = look.concept is not None and look.concept.method != report.concept.method
    doubted = report.concept.fragile or (
        other and look.concept is not None and look.concept.fragile
    )
    return doubted and report.cause not in ("label", "new class")


def on_rank_zero(work: Callable[[], Any], is_first: bool, broadcast: Callable[[Any], Any]) -> Any:
    """Rank 0 works and tells the others. It tells them of a failure too, or they would hang."""
    answer: Any = None
    failure = None
    if is_first:
        try:
            with global_rng_restored(0), analysis_mode():
                answer = work()
        except Exception as error:
            failure, answer = error, f"The shift test failed on rank 0: {error}"
    answer = broadcast(answer)
    if isinstance(answer, str):
        raise failure or InputError(answer)
    return answer
