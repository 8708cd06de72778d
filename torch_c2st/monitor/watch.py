"""What both callbacks do, whatever the training loop: look, explain, and keep the record."""

import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torch_c2st import limits
from torch_c2st.data.encoders.encoder import Encoder, EncoderSpec, load_encoder, may_have_trained
from torch_c2st.data.inputs import Data, Types
from torch_c2st.data.language import Decode
from torch_c2st.data.passes import generators_restored
from torch_c2st.data.sample import prepare
from torch_c2st.data.tables.column_kinds import check_types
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
from torch_c2st.monitor.feed import ArgumentError
from torch_c2st.monitor.judging import Finding, Judge, Pair, Record
from torch_c2st.monitor.layers import changing_weights, layer_function
from torch_c2st.monitor.look import are_labelled, doubts, untested
from torch_c2st.monitor.reading import LoopReader, loaders_in
from torch_c2st.monitor.remembering import Remembered
from torch_c2st.monitor.state import state_restored
from torch_c2st.render.summaries import summarize
from torch_c2st.render.wording import printable
from torch_c2st.runtime import Rng, analysis_mode, global_rng_restored

Source = Data | Callable[[], Data] | None
_REHEARSED_ROWS = 64
_NO_LABELS = (
    "found no labels in its batches, or only ones that copy the input, as in plain language "
    "modelling. So it watches X alone. If there are labels, pass unpack=."
)


@dataclass(frozen=True)
class Loop:
    """What a trainer has to offer for one look.

    Attributes:
        reference, sets: The sources. A lone current set has the name "".
        owners: All that training depends on, and whose code a look may run.
    """

    reference: Any
    sets: dict[str, Any]
    reader: LoopReader
    owners: list[Any]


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
        self._waiting: dict[str, Record] = {}
        self._told: set[str] = set()
        self._method = resolve(self.method)
        self._encoder = load_encoder(self.encoder, "encoder", None)
        self._weights: dict[str, Tensor] | None = None
        self._frozen: list[Tensor] = []
        self._remembered = Remembered(Rng(self.seed).seed())

    def _keep_weights(self, model: nn.Module) -> None:
        """A model learns its training rows by heart, and its features then give them away.

        So weights are kept as they were before they first trained, which may be after a thaw.
        """
        if self.layer is not None and not self.held_out:
            kept = self._weights or {}
            self._weights = kept = kept | changing_weights(model, kept)
            self._frozen = [each for name, each in model.named_parameters() if name not in kept]

    def _notice_a_thaw(self, model: nn.Module) -> None:
        """All that is done before each step, so it does not walk the model."""
        if any(each.requires_grad for each in self._frozen):
            self._keep_weights(model)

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
        prepared: Callable[[Any], Any] | None,
        decode: Decode | None,
    ) -> LoopReader:
        encoder = self._encoder
        for named in encoder.named_models if encoder else ():
            named.device = device
        if self.layer is not None:
            encoder = Encoder(layer_function(model, self.layer, self._weights), "layer", None)
        trained = model if self.layer and self.held_out else self.encoder
        memory = self._remembered.for_look(trained) if encoder else None
        given = [side for side in ("reference", "current") if getattr(self, side) is not None]
        return LoopReader(prepared, self.unpack, encoder, device, decode, given, memory)

    def _tell(self, *notes: str) -> None:
        for note in notes:
            if note not in self._told:
                self._told.add(note)
                _warn(f"Shift test: {note}")

    @contextmanager
    def _harmless(self, what: str, but: type[Exception] | tuple[()] = ()) -> Iterator[None]:
        """Whatever else goes wrong, training goes on. Each reason is told once."""
        try:
            yield
        except but:
            raise
        except Exception as error:
            reason = str(error) if isinstance(error, InputError) else repr(error)
            if reason not in self._told:
                self._tell(f"{what}, and training goes on. {reason}")
                self._told.add(reason)

    @contextmanager
    def _reading(self, loop: Loop, *sources: Any) -> Iterator[None]:
        """Nothing that training depends on is changed meanwhile. Afterwards the notes are told."""
        try:
            with state_restored(loop.owners), generators_restored(sources):
                yield
        finally:
            self._tell(*loop.reader.notes)

    def _rehearse(self, loop: Loop) -> Record:
        """Read a few rows, so that a mistake shows before training. Returns a record of no look.

        A mistake in an argument is an error. What the trainer's own data lack is only said.
        """
        whose = type(self).__name__
        loop.reader.remembered = None  # These few rows would push out those of the last look.
        for name, found in (("reference", loop.reference is not None), ("current", loop.sets)):
            if not found:
                self._tell(f"The trainer has no data to use as {whose}'s {name}. Pass {name}=.")
        # A function may hand out each loader only once.
        references = {} if callable(loop.reference) else loaders_in(loop.reference)
        self._waiting = {name: _no_look(labelled=True) for name in loop.sets}
        for name, source in loop.sets.items():
            current = None if callable(source) else source
            with (
                self._harmless(f"{whose} cannot watch {_called(name)}", but=ArgumentError),
                self._reading(loop, references, current),
            ):
                self._try(loop.reader, references, name, current)
        return _overall(self._waiting)

    def _try(self, reader: LoopReader, references: dict[str, Any], name: str, current: Any) -> None:
        """All of a look but its tests."""
        parts, new = reader.read(references, current, _REHEARSED_ROWS, rng := Rng(0))
        groups = [part.rows for part in (new, *list(parts.values())[:1]) if part]
        if parts and new:
            groups = Pair.of(parts, new, reader, _REHEARSED_ROWS, rng).groups
        if not (labelled := are_labelled(groups)):
            reader.notes.append(f"{type(self).__name__} {_NO_LABELS}")
        self._waiting[name] = _no_look(labelled)
        try:
            if len(groups) == 2 and all(groups):
                pairs = [(rows, None) for rows in groups]
                prepare(pairs, seed=0, types=self.types, missing="drop", labelled=labelled)
        except TooFewRowsError:
            pass
        except InputError as error:
            if reader.given or "types" in str(error):
                raise ArgumentError(str(error)) from error
            raise

    def _measure(self, offer: Callable[[], Loop], step: int) -> Record:
        """Several current sets share the look's level."""
        records = {name: own | {"cause": "undecided"} for name, own in self._waiting.items()}
        rng, spent = Rng(hash((self.seed, len(self.history)))), sum(map(_was_tested, self.history))
        self._explained = {}
        with self._harmless("A look failed"):
            loop = offer()
            level = look_level(self.alpha, spent + 1, self.horizon) / max(1, len(loop.sets))
            reference = loop.reference() if callable(loop.reference) else loop.reference
            for name, source in loop.sets.items() if reference is not None else ():
                with self._harmless(f"A look at {_called(name)} failed"):
                    current = source() if callable(source) else source
                    with self._reading(loop, reference, current):
                        found = self._find(loop.reader, reference, name, current, level, rng)
                    records[name], report = found
                    if report is not None:
                        self._explained[name] = report
                        if self.report_dir and records[name]["alarm"]:
                            self._write_page(name, Path(self.report_dir), step)
        record = _overall(records)
        self.reports |= {name: report for name, report in self._explained.items() if name}
        latest = next(reversed(self._explained.values()), self.report)
        self.report = self._explained.get(record.get("set", ""), latest)
        return record | {"cause": record.get("cause", "undecided")}

    def _find(
        self, reader: LoopReader, reference: Any, name: str, current: Any, level: float, rng: Rng
    ) -> Finding:
        parts, new = reader.read(loaders_in(reference), current, self.max_rows, rng)
        if not (parts and new):
            raise InputError("The reference or the current data have no rows.")
        judge = Judge(
            self.watch,
            self._method,
            self.types,
            self.alpha,
            level,
            rng.seed(),
            reader,
            learned=self.layer is not None or may_have_trained(self.encoder),
            starting_weights=self._weights is not None,
        )
        pair = Pair.of(parts, new, reader, self.max_rows, rng)
        if not are_labelled(pair.groups):
            reader.notes.append(f"{type(self).__name__} {_NO_LABELS}")
        found = judge(pair)
        # Tasks whose rows look alike may each have a rule of their own, and a set of their own.
        if found[0]["cause"] not in ("none", "covariate") and name in parts and len(parts) > 1:
            own = judge(Pair.of({name: parts[name]}, new, reader, self.max_rows, rng))
            return own if own[0]["ready"] and not own[0]["alarm"] else found
        return found

    def _write_page(self, name: str, folder: Path, step: int) -> None:
        names = ("".join(c if c.isalnum() else "-" for c in n) for n in (self.name, name) if n)
        page = "-".join([*names, f"look-{len(self.history) + 1:03}-step-{step}.html"])
        with self._harmless("No page could be written to report_dir"):
            folder.mkdir(parents=True, exist_ok=True)
            write_whole(folder / page, self._explained[name].to_html())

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
                if each["alarm"] or each["fragile"] or _is_news(each, self._explained.get(name)):
                    self._announce(name, each, record["step"])
        return bool(record["alarm"]) and self.on_alarm == "stop"

    def _announce(self, name: str, record: Record, step: int) -> None:
        """Warn of an alarm, or of a rejection that was none."""
        report = self._explained.get(name)
        pvalues = ", ".join(f"{k} = {v:.2g}" for k, v in record.items() if k.endswith("pvalue"))
        whose = "".join(f" of {n!r}" for n in (name, self.name) if n)
        verb = "may have" if record["fragile"] or (report and doubts(report.warnings)) else "have"
        said = [f"The data{whose} {verb} shifted at step {step}: {pvalues}."]
        if report:
            where = f"reports[{name!r}]" if name else "report"
            with suppress(Exception):
                said.append(summarize(report).headline)
            said += [f"See callback.{where}.", *report.warnings]
        _warn(" ".join(said))


def _warn(text: str) -> None:
    """The tests' own cures name the argument that a callback calls `encoder`."""
    warnings.warn(printable(text.replace("x_encoder=", "encoder=")), stacklevel=5)


def _is_news(record: Record, report: ShiftReport | None) -> bool:
    """A plain move of X is logged and kept, and is told only if it calls for retraining."""
    if report is None:
        return False
    plain = record["ready"] and record["concept_pvalue"] > record["level"]
    return not plain or report.action == "retrain"


def _sets(record: Record) -> dict[str, Record]:
    return record.get("sets", {"": record})


def _called(name: str) -> str:
    return f"the set {name!r}" if name else "the data"


def _no_look(labelled: bool) -> Record:
    return untested(labelled) | {"level": 0.0, "alarm": 0.0, "fragile": 0.0}


def _overall(records: dict[str, Record]) -> Record:
    """The record of the set that looks worst, and under `sets` each one's own."""
    if list(records) in ([], [""]):
        return records.get("", _no_look(labelled=True))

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
