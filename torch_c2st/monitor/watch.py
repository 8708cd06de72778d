"""What both callbacks do, whatever the training loop: look, explain, and keep the record."""

import math
import os
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torch_c2st import api, limits
from torch_c2st.data.encoders.encoder import Encoder, EncoderSpec, load_encoder, may_have_trained
from torch_c2st.data.inputs import Data, Types
from torch_c2st.data.language import Decode, comparable_answers
from torch_c2st.data.loaders import Streamed, as_loader
from torch_c2st.data.passes import generators_restored
from torch_c2st.data.sample import prepare
from torch_c2st.data.tables.column_kinds import check_types
from torch_c2st.diagnosis.cause import monitored_cause
from torch_c2st.diagnosis.report import ShiftReport
from torch_c2st.errors import (
    InputError,
    TooFewRowsError,
    require,
    require_choice,
    require_count,
    require_share,
)
from torch_c2st.formats import FilePath, write_whole
from torch_c2st.functional.pvalues import look_level
from torch_c2st.methods import MethodSpec, resolve
from torch_c2st.monitor.augmentation import steady_reference
from torch_c2st.monitor.layers import changing_weights, layer_function
from torch_c2st.monitor.look import are_labelled, run, take_look, untested, usable
from torch_c2st.monitor.sampling import LoopReader
from torch_c2st.render.summaries import summarize
from torch_c2st.render.wording import printable
from torch_c2st.result import Result
from torch_c2st.runtime import Rng, analysis_mode, global_rng_restored

# `cause` and `set` are words, `sets` has a record for each name, and all else is a number.
Record = dict[str, Any]
Source = Data | Callable[[], Data] | None
# The reference, and the current sets by name. A lone current set has the name "".
Sources = tuple[Source, dict[str, Source]]
# The test of X runs this often when it raises no alarms.
_FEWEST_PERMUTATIONS, _MOST_PERMUTATIONS = 199, 200_000
_NAMES = "the reference", "the current data"
_NO_LABELS = (
    "found no labels in its batches, or only ones that copy the input, as in plain language "
    "modelling. So it watches X alone. If there are labels, pass unpack=."
)


@dataclass(eq=False, repr=False)
class Watch:
    """`ShiftCallback` describes the arguments."""

    reference: Source = None
    current: Source = None
    _: KW_ONLY
    every_n_epochs: int = 1
    every_n_steps: int | None = None
    encoder: EncoderSpec = None
    layer: str | None = None
    held_out: bool = False
    unpack: Callable[[Any], tuple[Any, Any]] | None = None
    max_rows: int = 1000
    watch: str = "concept"
    on_alarm: str | Callable[[Any, Any, Record], Any] = "warn"
    alpha: float = 0.05
    horizon: int = 20
    method: MethodSpec = "auto"
    seed: int = 0
    types: Types | None = None
    name: str | None = None
    report_dir: FilePath | None = None

    def __post_init__(self) -> None:
        counts = {"every_n_epochs": 1, "max_rows": limits.MIN_ROWS, "horizon": 1, "seed": 0}
        if self.every_n_steps is not None:
            counts["every_n_steps"] = 1
        for argument, least in counts.items():
            require_count(argument, getattr(self, argument), least)
            # Plain numbers: NumPy's would reach the checkpoint, and fail `weights_only=True`.
            setattr(self, argument, int(getattr(self, argument)))
        require_share("alpha", self.alpha)
        self.alpha = float(self.alpha)
        check_types(self.types, ["x", "y"])
        require(isinstance(self.name, str | None), f"name must be a string, not {self.name!r}.")
        require_choice("watch", self.watch, ("concept", "covariate", "both"))
        if not callable(self.on_alarm):
            require_choice("on_alarm", self.on_alarm, ("warn", "stop", "log"))
        require(self.encoder is None or self.layer is None, "Pass encoder or layer, not both.")
        require(
            not self.held_out or self.reference is not None,
            "held_out=True needs a reference: the default one is the training data.",
        )
        if self.report_dir is not None:
            _require_writable(Path(self.report_dir).absolute())
        self.history: list[Record] = []
        self.report: ShiftReport | None = None
        self.reports: dict[str, ShiftReport] = {}
        self._prefix = "shift/" if self.name is None else f"shift/{self.name}/"
        # Of the latest look, by the name of the current data.
        self._explained: dict[str, ShiftReport] = {}
        self._told: set[str] = set()
        self._method = resolve(self.method)
        self._encoder = load_encoder(self.encoder, "encoder", None)
        self._weights: dict[str, Tensor] | None = None

    def _keep_weights(self, model: nn.Module) -> None:
        """A model learns its training rows by heart, and its features then give them away.

        So weights are kept as they were before they first trained, which may be after a thaw.
        """
        if self.layer is not None and not self.held_out:
            kept = self._weights or {}
            self._weights = kept | changing_weights(model, kept)

    def _is_due(self, step: int) -> bool:
        last, every = self.history[-1]["step"] if self.history else 0, self.every_n_steps
        return every is not None and step // every > last // every

    def _ends_a_period(self, epoch: int) -> bool:
        return self.every_n_steps is None and (epoch + 1) % self.every_n_epochs == 0

    def _runs_the_model(self, model: nn.Module) -> bool:
        return self.layer is not None or any(self.encoder is each for each in model.modules())

    def _reader(
        self,
        model: nn.Module,
        device: torch.device,
        prepared: Callable[[Any], Any],
        decode: Decode | None,
    ) -> LoopReader:
        encoder = self._encoder
        for named in encoder.named_models if encoder else ():
            named.device = device
        if self.layer is not None:
            encoder = Encoder(layer_function(model, self.layer, self._weights), "layer", None)
        return LoopReader(prepared, self.unpack, encoder, device, decode)

    def _require_sources(self, reference: Any, current: dict[str, Any]) -> Sources:
        for name, found in (("reference", reference is not None), ("current", bool(current))):
            whose = f"{type(self).__name__}'s {name}"
            require(found, f"The trainer has no data to use as {whose}. Pass {name}=.")
        return reference, current

    def _tell(self, note: str | None) -> None:
        if note and note not in self._told:
            self._told.add(note)
            warnings.warn(f"Shift test: {note}", stacklevel=4)

    def _sample(
        self, sources: list[Any], count: int, reader: LoopReader, rng: Rng
    ) -> list[Streamed | None]:
        """Of the reference and of one current set. Either may be None, or serve no rows."""
        loaders = list(map(as_loader, sources))
        with generators_restored(loaders):
            steady, note = steady_reference(*(getattr(each, "dataset", None) for each in loaders))
        if None not in loaders:
            self._tell(note)
        groups = [
            None if loader is None else reader.sample(loader, count, rng, dataset)
            for loader, dataset in zip(loaders, (steady, None), strict=True)
        ]
        reference, current = groups
        if not are_labelled(groups):
            self._tell(f"{type(self).__name__} {_NO_LABELS}")
        elif reference and current:
            old, new = comparable_answers([reference.y, current.y], reader.decode)
            groups = [replace(reference, y=old), replace(current, y=new)]
        learned = self.layer is not None or may_have_trained(self.encoder)
        return [rows and usable(replace(rows, learned=learned)) for rows in groups]

    def _rehearse(self, sources: Sources, reader: LoopReader) -> Record:
        """Read a few rows, so that a mistake shows before training. Returns a record of no look."""
        (reference, sets), records = sources, {}
        for name, current in sets.items():
            # A function may hand out each loader only once.
            loaders = [None if callable(each) else each for each in (reference, current)]
            groups = self._sample(loaders, limits.MIN_ROWS, reader, Rng(0))
            labelled = are_labelled(groups)
            if all(groups):
                with suppress(TooFewRowsError):
                    pairs = [(rows, None) for rows in groups]
                    prepare(pairs, seed=0, types=self.types, missing="drop", labelled=labelled)
            records[name] = untested(labelled) | {"level": 0.0, "alarm": 0.0, "fragile": 0.0}
        return _overall(records)

    def _measure(self, sources: Sources, reader: LoopReader, step: int) -> Record:
        """Several current sets share the look's level."""
        (reference, sets), records = sources, {}
        rng, spent = Rng(hash((self.seed, len(self.history)))), sum(map(_was_tested, self.history))
        level = look_level(self.alpha, spent + 1, self.horizon) / len(sets)
        reference = reference() if callable(reference) else reference
        self._explained = {}
        for name, current in sets.items():
            pair = [reference, current() if callable(current) else current]
            groups = self._sample(pair, self.max_rows, reader, rng)
            records[name] = self._judge(name, groups, reader, level, rng.seed())
            if self.report_dir and records[name]["alarm"] and name in self._explained:
                self._write_page(name, Path(self.report_dir), step)
        record = _overall(records)
        self.reports |= {name: report for name, report in self._explained.items() if name}
        latest = next(reversed(self._explained.values()), self.report)
        self.report = self._explained.get(record.get("set", ""), latest)
        return record

    def _judge(
        self, name: str, groups: list[Streamed | None], reader: LoopReader, level: float, seed: int
    ) -> Record:
        watched = ["concept", "covariate"] if self.watch == "both" else [self.watch]
        watched = watched if are_labelled(groups) else ["covariate"]
        level /= len(watched)
        permutations = _FEWEST_PERMUTATIONS
        if "covariate" in watched:
            permutations = max(permutations, min(_MOST_PERMUTATIONS, math.ceil(4 / level)))
        values, concept = take_look(groups, self._method, seed, self.types, level, permutations)
        changed = values.get("concept_pvalue", 1) <= level
        moved = values["covariate_pvalue"] <= max(level, 1 / (permutations + 1))
        alarm = "covariate" in watched and values["covariate_pvalue"] <= level
        cause, fragile = monitored_cause(False, moved, None), False
        cause = cause if moved or values["ready"] else "undecided"
        # Where X moved too far for a comparison of labels, the diagnosis can still say how.
        if concept is not None and (changed or alarm or (moved and not values["ready"])):
            # Starting weights have seldom met the reference, and if they had then X would differ.
            fresh = self._weights is not None and values["covariate_pvalue"] > self.alpha
            shown = [
                replace(rows, learned=rows.learned and not fresh, show=partial(reader.shown, rows))
                for rows in filter(None, groups)
            ]
            # At the run's alpha, since the look has already paid for its alarm.
            report = run(api.diagnose_shift, shown, self.alpha, seed, self.types, names=_NAMES)
            fragile = changed and _is_fragile(concept, report)
            cause = monitored_cause(changed, moved, report)
            # A new mix of classes is no concept drift, and neither is what may be covariate shift.
            if changed and not fragile and "concept" in watched:
                alarm |= cause != "label" or self.watch == "both"
            self._explained[name] = report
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
        records = {"": record, **_sets(record)}
        return {
            self._prefix_of(name) + key: value
            for name, each in records.items()
            for key, value in each.items()
            if key not in ("cause", "set", "sets", "epoch", "step")
        }

    def _react(self, record: Record, trainer: Any, model: Any, is_first: bool) -> bool:
        """Do what `on_alarm` says. Returns whether training must stop."""
        if callable(self.on_alarm) and record["alarm"]:
            self.on_alarm(trainer, model, record)
        if is_first and self.on_alarm in ("warn", "stop"):
            for name, each in _sets(record).items():
                if each["alarm"] or name in self._explained:
                    self._announce(name, each, record["step"])
        return bool(record["alarm"]) and self.on_alarm == "stop"

    def _announce(self, name: str, record: Record, step: int) -> None:
        """Warn of an alarm, or of a rejection that was none."""
        report = self._explained.get(name)
        pvalues = ", ".join(f"{k} = {v:.2g}" for k, v in record.items() if k.endswith("pvalue"))
        whose = "".join(f" of {n!r}" for n in (name, self.name) if n)
        verb = "may have" if report and (report.warnings or record["fragile"]) else "have"
        said = [f"The data{whose} {verb} shifted at step {step}: {pvalues}."]
        if report:
            where = f"reports[{name!r}]" if name else "report"
            headline = summarize(report).headline
            said += [headline, f"See callback.{where}.", *report.warnings]
        warnings.warn(printable(" ".join(said)), stacklevel=4)


def _sets(record: Record) -> dict[str, Record]:
    return record.get("sets", {"": record})


def named_sets(current: Any) -> dict[str, Any]:
    """A dict of several current sets as it is, and one alone under the name ""."""
    if isinstance(current, Mapping):
        return {str(name): each for name, each in current.items()}
    return {} if current is None else {"": current}


def _overall(records: dict[str, Record]) -> Record:
    """The record of the set that looks worst, and under `sets` each one's own."""
    if list(records) == [""]:
        return records[""]

    def doubt(name: str) -> tuple[float, float]:
        record = records[name]
        test = "concept" if "concept_pvalue" in record else "covariate"
        return record["alarm"], -record[f"{test}_pvalue"]

    worst = max(records, key=doubt)
    return {**records[worst], "set": worst, "sets": records}


def _was_tested(record: Record) -> bool:
    """Whether a look could have raised an alarm, and so has spent its level."""
    return any(one["ready"] or one["covariate_pvalue"] < 1 for one in _sets(record).values())


def _require_writable(folder: Path) -> None:
    nearest = next(filter(Path.exists, (folder, *folder.parents)))
    require(
        nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK),
        f"report_dir needs {nearest} to be a folder that can be written to. Name another.",
    )


def _is_fragile(concept: Result, report: ShiftReport) -> bool:
    """The default's self-check is that of the report. Another method's own counts as well."""
    by_another = concept.method != report.concept.method and concept.fragile
    return (report.concept.fragile or by_another) and report.cause not in ("label", "new class")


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
