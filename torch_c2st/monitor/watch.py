"""What both callbacks do, whatever the training loop: look, explain, and keep the record."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torch_c2st import limits
from torch_c2st.api.calls import checked_call, recorded
from torch_c2st.data.batches import split_batch
from torch_c2st.data.encoders.encoder import Encoder, EncoderSpec, load_encoder, may_have_trained
from torch_c2st.data.encoders.pretrained import Pretrained
from torch_c2st.data.sample import Sample, prepare
from torch_c2st.data.tables.column_kinds import Types, check_types
from torch_c2st.diagnosis.cause import monitored_cause
from torch_c2st.diagnosis.diagnose import diagnose
from torch_c2st.diagnosis.examples import Example, example
from torch_c2st.diagnosis.report import Question, ShiftReport
from torch_c2st.errors import (
    InputError,
    blamed_on,
    require,
    require_choice,
    require_count,
    require_share,
)
from torch_c2st.functional.pvalues import look_level
from torch_c2st.io.writing import FilePath, write_whole
from torch_c2st.methods.registry import MethodSpec, resolve
from torch_c2st.monitor import tensors
from torch_c2st.monitor.layers import layer_function, snapshot
from torch_c2st.monitor.look import Look, Rows, check_comparable, label_types, take_look, usable
from torch_c2st.monitor.sampling import Sampled, sample_rows
from torch_c2st.render.summaries import summarize
from torch_c2st.render.wording import printable
from torch_c2st.runtime import Rng, analysis_mode, global_rng_restored

# `cause` is a word, and all else a number.
Record = dict[str, Any]
Reader = Callable[[Any], Rows]
# The test of X runs this often when it raises no alarms.
_FEWEST_PERMUTATIONS, _MOST_PERMUTATIONS = 199, 200_000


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
        self.report_dir = None if report_dir is None else Path(report_dir)
        require(
            not (self.report_dir and self.report_dir.is_file()),
            f"report_dir is the file {report_dir}. Name a folder.",
        )
        self.reference, self.current, self.unpack = reference, current, unpack or split_batch
        # Plain numbers: NumPy's would reach the checkpoint, and fail `weights_only=True`.
        self.every_n_epochs = int(every_n_epochs)
        self.every_n_steps = None if every_n_steps is None else int(every_n_steps)
        self.alpha, self.horizon, self.seed = float(alpha), int(horizon), int(seed)
        self.layer, self.held_out, self.max_rows = layer, held_out, int(max_rows)
        self.watch, self.on_alarm, self.method = watch, on_alarm, resolve(method)
        self.types, self.name = types, name
        self.history: list[Record] = []
        self.report: ShiftReport | None = None
        self._prefix = "shift/" if name is None else f"shift/{name}/"
        self._doubts: list[str] = []
        self._explained = False
        # The number of each label that is a word, in the latest look.
        self._words: dict[str, int] = {}
        self._encoder = load_encoder(encoder, "encoder", None)
        self._learned = layer is not None or may_have_trained(encoder)
        self._weights: dict[str, Tensor] | None = None

    def _keep_weights(self, model: nn.Module) -> None:
        # A model learns its training rows by heart, and its features then give them away.
        if self.layer is not None and not self.held_out and self._weights is None:
            self._weights = snapshot(model)

    def _is_due(self, step: int) -> bool:
        last = self.history[-1]["step"] if self.history else 0
        return (
            self.every_n_steps is not None
            and step // self.every_n_steps > last // self.every_n_steps
        )

    def _reader(
        self, model: nn.Module, device: torch.device, as_given: Callable[[Any], Any]
    ) -> Reader:
        """The function from a batch to its encoded rows. `as_given` readies one for the model."""
        encoder, codes = self._encoder, dict[str, int]()
        if self.layer is not None:
            encoder = Encoder(layer_function(model, self.layer, self._weights), "layer", None)
        elif encoder and isinstance(encoder.function, Pretrained):
            encoder = replace(encoder, device=device)
        own = self.layer or (encoder and any(encoder.function is m for m in model.modules()))
        self._words = codes

        def read(batch: Any) -> Rows:
            with blamed_on(f"{type(self).__name__} could not take a batch apart", "Pass unpack=."):
                x, y = self.unpack(as_given(batch) if own else batch)
            x = encoder.encode(x) if encoder else tensors.of_inputs(x)
            return x.to(device), None if y is None else tensors.of_labels(y, codes).to(device)

        return read

    def _rehearse(self, sources: list[Any], read: Reader) -> bool:
        """Try a few rows, so that a mistake shows before training. Says if they have labels."""
        # A function may hand out each loader only once.
        loaders = [each for each in sources if not callable(each)]
        groups = [sample_rows(each, limits.MIN_ROWS, read, Rng(0)) for each in loaders]
        check_comparable([group.rows for group in groups if group], self.types)
        return _labelled(groups)

    def _measure(self, sources: list[Any], read: Reader, step: int) -> Record:
        rng = Rng(hash((self.seed, len(self.history))))
        groups = [
            sample_rows(each() if callable(each) else each, self.max_rows, read, rng)
            for each in sources
        ]
        watched = ["concept", "covariate"] if self.watch == "both" else [self.watch]
        watched = watched if _labelled(groups) else ["covariate"]
        spent = sum(record["ready"] for record in self.history)
        level = look_level(self.alpha, int(spent) + 1, self.horizon) / len(watched)
        needed = min(_MOST_PERMUTATIONS, math.ceil(4 / level)) * ("covariate" in watched)
        permutations, seed = max(_FEWEST_PERMUTATIONS, needed), rng.seed()
        reference, current = (group.rows if group else None for group in groups)
        look = take_look(
            reference,
            current,
            labelled=_labelled(groups),
            method=self.method,
            seed=seed,
            learned=self._learned,
            types=self.types,
            level=level,
            permutations=permutations,
        )
        values, self._doubts = look.values(), look.concept.warnings if look.concept else []
        changed = values.get("concept_pvalue", 1) <= level
        moved = values["covariate_pvalue"] <= max(level, 1 / (permutations + 1))
        alarm = "covariate" in watched and values["covariate_pvalue"] <= level
        self._explained = look.concept is not None and (changed or alarm)
        cause, fragile = monitored_cause(False, moved, None), False
        cause = cause if moved or values["ready"] else "undecided"
        if self._explained:
            # Starting weights have seldom met the reference, and if they had then X would differ.
            fresh = self._weights is not None and values["covariate_pvalue"] > self.alpha
            report = self._diagnose([g for g in groups if g], seed, self._learned and not fresh)
            fragile = changed and _is_fragile(look, report)
            cause = monitored_cause(changed, moved, report)
            # A new mix of classes is no concept drift, and neither is what may be covariate shift.
            alarm |= (
                changed
                and not fragile
                and ("concept" in watched)
                and (cause != "label" or self.watch == "both")
            )
            self.report, self._doubts = report, report.warnings
            if self.report_dir and alarm:
                self._write_page(report, self.report_dir, step)
        return {
            **values,
            "level": level,
            "alarm": float(alarm),
            "fragile": float(fragile),
            "cause": cause,
        }

    def _write_page(self, report: ShiftReport, folder: Path, step: int) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        named = "".join(c if c.isalnum() else "-" for c in self.name) + "-" if self.name else ""
        page = f"{named}look-{len(self.history) + 1:03}-step-{step}.html"
        write_whole(folder / page, report.to_html())

    def _diagnose(self, groups: list[Sampled], seed: int, learned: bool) -> ShiftReport:
        """At the run's alpha, since the look has already paid for its alarm."""
        reference, current = (group.taken(usable(*group.rows)) for group in groups)
        labels = [y for _, y in (reference.rows, current.rows) if y is not None]
        types = label_types(labels, self.types)
        words = list(self._words)
        pairs = [
            (x, [words[k] for k in y.tolist()] if words and y is not None else y)
            for x, y in (reference.rows, current.rows)
        ]

        def shown(row: int, read: Sample) -> Example:
            if current.dataset is None:
                return example((iter(()), None), row, read)
            found = example((current.dataset, None), current.indices[row], read, self._show)
            return replace(found, row=row)

        with checked_call(self.alpha, progress=False):
            sample, rng = prepare(pairs, seed=seed, types=types)
            question = Question(names=["the reference", "the current data"])
            settings = recorded({"seed": seed, "types": types})
            report = diagnose(
                replace(sample, learned_x=learned), self.alpha, settings, rng, question, shown
            )
        return report.renumbered(current.indices, reference.indices)

    def _show(self, row: Any) -> tuple[Any, Any]:
        """The X and Y to show of one row of a dataset."""
        return self.unpack(row)

    def _logged(self, record: Record) -> dict[str, float]:
        return {self._prefix + key: value for key, value in record.items() if key != "cause"}

    def _announce(self, record: Record) -> None:
        """Warn of an alarm, or of a rejection that was none."""
        if self.on_alarm == "log" or not (record["alarm"] or self._explained):
            return
        pvalues = ", ".join(
            f"{key} = {value:.2g}" for key, value in record.items() if key.endswith("pvalue")
        )
        subject = "The data" if self.name is None else f"The data of {self.name!r}"
        verb = "may have" if self._doubts or record["fragile"] else "have"
        said = [f"{subject} {verb} shifted at step {record['step']}: {pvalues}."]
        if self._explained and self.report:
            said += [summarize(self.report.to_dict()).headline, "See callback.report."]
        warnings.warn(printable(" ".join([*said, *self._doubts])), stacklevel=3)


def _labelled(groups: list[Sampled | None]) -> bool:
    return all(group is None or group.rows[1] is not None for group in groups)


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
