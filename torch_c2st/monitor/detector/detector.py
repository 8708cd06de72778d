"""The detector that users hold."""

import math
import threading
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import wraps
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from torch_c2st import formats, limits
from torch_c2st.api.calls import Device, Missing, checked_call, recorded
from torch_c2st.api.diagnosing import diagnose_shift
from torch_c2st.checks.serial import notice_in_x, notice_in_y
from torch_c2st.data.encoders.encoder import EncoderSpec, load_encoder
from torch_c2st.data.encoders.identity import (
    check_identity,
    encoder_for_loading,
    encoder_state,
    identity,
)
from torch_c2st.data.inputs import Data, Values
from torch_c2st.data.ordering import read_column
from torch_c2st.data.sample import Sample, choose_device, prepare
from torch_c2st.data.tables.column_kinds import Types
from torch_c2st.data.tables.keys import exact_key
from torch_c2st.data.tables.schema import Schema, index_notes, read_pair
from torch_c2st.data.tables.table import as_pandas
from torch_c2st.diagnosis.cause import monitored_cause
from torch_c2st.diagnosis.report import ShiftReport
from torch_c2st.errors import (
    listing,
    require,
    require_choice,
    require_count,
    require_share,
)
from torch_c2st.formats import FilePath
from torch_c2st.inference.persistence import long_run_ratio
from torch_c2st.learners.additive.growing import FITTING_ROWS
from torch_c2st.monitor.detector.evidence import Evidence, Layout, Scores
from torch_c2st.monitor.detector.memory import MOST_LABELLED, Kept, appended, change_point, room_for
from torch_c2st.monitor.detector.reference import MOST_RESPONSES, ConceptModel, CovariateModel
from torch_c2st.result import Result
from torch_c2st.runtime import analysis_mode

_FEWEST_ROWS = 100
# Below this mean weight, most of a batch lies where the reference says nothing.
_MOSTLY_OUTSIDE, _ALL_OUTSIDE = 0.7, 0.01
_WEAK_MODEL = 0.5
_MOST_CLASSES = 2048
# Components fit the rows that they were learned from better than any later ones, which would look
# like a change. So one row in this many gives a wide Y's components, and is not modelled.
_DESCRIBING = 5
# A cause is out of date once this share of the rows behind it are new.
_STALE = 0.25


@dataclass(frozen=True)
class _Reference:
    x: Schema
    y: Schema | None
    covariate: CovariateModel
    concept: ConceptModel | None
    notes: list[str]
    encoder: dict[str, Any] | None = None
    rows: Kept | None = None


@dataclass
class _Run:
    """`arrived` counts all rows. `cause` is that of a concept alarm, as judged at `judged` rows."""

    arrived: int = 0
    pending: Kept | None = None
    labelled: Kept | None = None
    latest: Kept | None = None
    cause: str | None = None
    judged: int = 0


_Arguments = ParamSpec("_Arguments")
_Returned = TypeVar("_Returned")
_Detector = TypeVar("_Detector", bound="ShiftDetector")


def _in_turn(
    method: Callable[Concatenate[_Detector, _Arguments], _Returned],
) -> Callable[Concatenate[_Detector, _Arguments], _Returned]:
    """Threads that share a detector take turns."""

    @wraps(method)
    def locked(self: _Detector, /, *args: _Arguments.args, **named: _Arguments.kwargs) -> _Returned:
        with self._lock:
            return method(self, *args, **named)

    return locked


class ShiftDetector:
    """Fit a reference once, then test batches or add up their evidence. See docs/time.md.

    Args:
        alpha: For `test`, the level. For `update`, the chance of any false alarm in the whole run.
        seed, device, x_encoder, types, missing: As in `conditional_test`.
        max_pending: The most rows that wait for their labels. Past that the oldest are forgotten.

    References:
        Shin, Ramdas and Rinaldo (2024), E-detectors, New England Journal of Statistics in Data
        Science 2, for sums of likelihood ratios over starting points.

    >>> x, noise = torch.randn(2, 1400, generator=torch.Generator().manual_seed(0))
    >>> detector = ShiftDetector().fit(x[:1000], x[:1000] + noise[:1000])
    >>> detector.update(x[1000:1200] + 0.5, x[1000:1200] + 0.5 + noise[1000:1200])["alarm"]
    False
    >>> detector.update(x[1200:], x[1200:] + 1 + noise[1200:])["alarm"]
    True
    """

    def __init__(
        self,
        alpha: float = 0.05,
        *,
        seed: int = 0,
        device: Device = None,
        x_encoder: EncoderSpec = None,
        types: Types | None = None,
        missing: Missing = "raise",
        max_pending: int = 10_000,
    ) -> None:
        require_count("max_pending", max_pending, 1)
        self.max_pending = int(max_pending)
        require_share("alpha", alpha)
        require_count("seed", seed, 0)
        require_choice("missing", missing, ("raise", "drop", "keep"))
        self.alpha, self.seed, self.types, self.missing = float(alpha), int(seed), types, missing
        self._device, self._encoder_spec = device, x_encoder
        target = None if device is None else choose_device(device, [])
        self._encoder = load_encoder(x_encoder, "x_encoder", target)
        self._reference: _Reference | None = None
        self._lock = threading.RLock()
        self.reset()

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_lock"}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state, _lock=threading.RLock())

    @_in_turn
    def reset(self) -> None:
        """Forget all but the reference. The next run spends alpha anew."""
        self._evidence = {"covariate": Evidence(), "concept": Evidence()}
        self._run = _Run()

    @_in_turn
    def fit(self, x: Data, y: Data | None = None, *, time: Values | bool | None = None) -> Self:
        """Learn the reference. Without `y`, only X is watched.

        With `time`, or if the rows plainly depend on their neighbours, the persistence of the
        noise is measured, and batches are taken to arrive in time order with the same.
        """
        with checked_call(self.alpha, progress=None):
            notes = index_notes((x,), y, "y") + index_notes((x, y), time, "time")
            x, y = read_pair(x, y, self._encoder, labelled=None)
            sample, rng = prepare(
                [(x, y)],
                seed=self.seed,
                device=self._device,
                types=self.types,
                time=time if time is None or isinstance(time, bool) else (time,),
                missing=self.missing,
                labelled=y is not None,
                whole_x=True,
            )
            require(
                len(sample) >= _FEWEST_ROWS,
                f"The reference has {len(sample)} rows, and a detector needs {_FEWEST_ROWS}.",
            )
            notes = list(dict.fromkeys([*notes, *sample.notes]))
            inputs = sample.all_x or sample
            if len(inputs) > FITTING_ROWS:
                notes.append(f"The reference is a random {FITTING_ROWS:,} of the rows.")
            sample, inputs = sample[:FITTING_ROWS], inputs[:FITTING_ROWS]
            schema, y_schema, concept, kept = Schema.of(inputs.x), None, None, None
            values = schema.reread(inputs.x).values
            require(values.shape[1] > 0, "X has only identifiers. Pass columns that repeat.")
            covariate, features = CovariateModel.fit(values, schema, rng)
            dependent = bool(notice_in_x(inputs).warnings)
            covariate = _timed(covariate, features[:, :24], inputs, dependent)
            if y is not None:
                wide = sample.y.numeric.shape[1] > MOST_RESPONSES
                described = len(sample) // _DESCRIBING * wide
                y_schema = Schema.of(
                    sample.y, most_levels=_MOST_CLASSES, scale_rows=described or None
                )
                values, labels = schema.reread(sample.x).values, y_schema.reread(sample.y).values
                require(
                    bool((labels != labels[:1]).any()),
                    "y has nothing to learn: it never varies or never repeats.",
                )
                head = sample[:MOST_LABELLED]
                moments = head.dependence.moments
                places = head.origin if moments is None else moments.argsort().argsort()
                kept = Kept(places.tolist(), schema.cells_of(head.x), y_schema.cells_of(head.y))
                kept = kept.take(slice(room_for(kept.x, kept.y)))
                schemas, sample = (schema, y_schema), sample[described:]
                concept, residuals, fit = ConceptModel.fit(values, labels, schemas, described, rng)
                dependent = bool(notice_in_y(sample, residuals).warnings)
                concept = _timed(concept, residuals, sample, dependent)
                if schema.image_shape and fit < _WEAK_MODEL:
                    notes.append(
                        f"X is raw pixels, which explain only {max(fit, 0):.0%} of Y here, so a "
                        "change in what the images show can raise an alarm. Pass x_encoder=."
                    )
            encoder = identity(self._encoder, self._encoder.probe if self._encoder else None)
        self._reference = _Reference(schema, y_schema, covariate, concept, notes, encoder, kept)
        self.reset()
        for note in notes:
            warnings.warn(note, stacklevel=3)
        return self

    @_in_turn
    def test(self, x: Data, y: Data | None = None) -> Result:
        """Test one batch against the reference: Y given X, or without `y`, X. No state changes."""
        reference = self._fitted()
        with analysis_mode():
            rows, doubts = self._read(x, y)
            question = "covariate" if rows.y is None else "concept"
            batch = self._scores(question, self._answerable(question, rows, doubts), doubts)
            layout = self._layout(question)
            sizes, pvalues = layout.test(batch.totals())
        best, count = int(pvalues.argmin()), len(batch.terms)
        used = float(batch.weights[:, 0].sum())
        blind = used <= _ALL_OUTSIDE * count
        moved: dict[str, float] = {}
        for place in pvalues.argsort(stable=True)[:20].tolist():
            moved.setdefault(layout.names[place], float(pvalues[place]))
        return Result(
            "detector",
            0.0 if blind else float(sizes[best].abs()),
            1.0 if blind else float(pvalues[best]),
            self.alpha,
            "conditional" if question == "concept" else "marginal",
            doubts[-1] if blind else None,
            [*reference.notes, *doubts],
            {
                "rows": [reference.covariate.rows, count],
                "rows_used": reference.covariate.rows + round(used),
                "persistence": layout.persistence,
            },
            recorded({"seed": self.seed, "x_encoder": self._encoder_spec, "missing": self.missing}),
            {"strongest": layout.names[best]}
            if question == "concept"
            else {"columns": [{"column": name, "pvalue": p} for name, p in moved.items()]},
        )

    @_in_turn
    def update(
        self, x: Data, y: Data | None = None, *, ids: Values | None = None
    ) -> dict[str, Any]:
        """Add a batch of any size to the evidence. Rows with `ids` and no label wait for `label`.

        Returns:
            `alarm`, `pvalue`, `rows`, `since` and `strongest` for the `question` that this batch
            can answer: "concept" if it has labels, and otherwise "covariate". An alarm stays on
            until `reset`. Also `cause`, `concept_alarm`, `covariate_alarm`, `pending`
            and `warnings`.
        """
        run = self._run
        with analysis_mode():
            rows, doubts = self._read(x, y, waiting=ids is not None)
            doubts += index_notes((x, y), ids, "ids")
            keys = None if ids is None else self._new_ids(ids, len(rows))
            rows = replace(rows, places=list(range(run.arrived, run.arrived + len(rows))), ids=keys)
            run.arrived += len(rows)
            rows = self._answerable("covariate", rows, doubts)
            self._add("covariate", replace(rows, y=None, ids=None), doubts)
            known = self._has_label(rows)
            if keys is not None and not known.all():
                waiting = replace(rows.take(~known), y=None)
                if (lost := len(run.pending or ()) + len(waiting) - self.max_pending) > 0:
                    doubts.append(
                        f"{lost} rows waited too long for their labels, and were forgotten. "
                        "Raise max_pending."
                    )
                run.pending, rows = (
                    appended(run.pending, waiting, self.max_pending),
                    rows.take(known),
                )
            if rows.y is not None:
                self._add(
                    "concept", self._answerable("concept", replace(rows, ids=None), doubts), doubts
                )
            return self._state("concept" if known.any() else "covariate", doubts)

    @_in_turn
    def label(self, ids: Values, y: Data) -> dict[str, Any]:
        """Give rows that came with `ids` their labels, in any order. Returns what `update` does."""
        schema, pending, doubts = (
            self._labelled_schema(),
            self._run.pending,
            index_notes((ids,), y, "y"),
        )
        with analysis_mode():
            labels = schema.labels(as_pandas(y), "y", self.missing)
            keys = _id_keys(ids, len(labels.numbers), "y")
            place = {key: k for k, key in enumerate(pending.ids or ())} if pending else {}
            found = np.array([key in place for key in keys])
            if not found.all():
                doubts.append(
                    f"{(~found).sum()} of these ids wait for no label, "
                    f"such as {keys[found.argmin()]!r:.40}: "
                    "they never came, have one already, or were forgotten. "
                    "Their labels are left out."
                )
            # A label that is a gap has still not come.
            found &= ~schema.encode(labels, torch.device("cpu")).incomplete
            if pending and found.any():
                chosen = np.array(
                    [place[key] for key, wanted in zip(keys, found, strict=True) if wanted]
                )
                rows = replace(pending.take(chosen), y=labels.take(np.flatnonzero(found)), ids=None)
                self._run.pending = pending.take(np.setdiff1d(np.arange(len(pending)), chosen))
                self._add("concept", rows.in_order(), doubts)
            return self._state("concept", doubts)

    @_in_turn
    def diagnose(self) -> ShiftReport:
        """Compare the reference with the labelled rows since the change, or else the latest.

        Returns:
            A `ShiftReport`, whose suspects count rows as they came, from 0.
        """
        reference, schema = self._fitted(), self._labelled_schema()
        require(
            reference.rows is not None, "This detector was saved without its rows. Call fit again."
        )
        assert reference.rows is not None
        rows = self._diagnosed_rows()
        # The reference's places are in time order, and the new rows came after it.
        before = np.array(reference.rows.places)
        timed = max(self._layout(question).persistence for question in self._evidence) > 1
        groups = [
            data
            for each in (reference.rows, rows)
            if each.y
            for data in (reference.x.as_data(each.x), schema.as_data(each.y))
        ]
        numbers: Types = {
            name: kind
            for name, kind in (self.types or {}).items()
            if name == "y" and kind == "number"
        }
        report = diagnose_shift(
            *groups,
            names=("the reference", "the new rows"),
            alpha=self.alpha,
            seed=self.seed,
            device=self._device,
            time=(before, before.max() + 1 + np.array(rows.places)) if timed else None,
            types=numbers or None,
            missing="keep",
            progress=False,
        )
        return report.renumbered(rows.places, reference.rows.places)

    def _diagnosed_rows(self) -> Kept:
        rows = self._run.labelled
        require(
            rows is not None and len(rows) >= limits.MIN_ROWS,
            f"A diagnosis needs {limits.MIN_ROWS} labelled rows. Call update(x, y) or label(ids, "
            "y).",
        )
        assert rows is not None
        alarmed = [e.since for e in reversed(self._evidence.values()) if e.pvalue <= self.alpha]
        rows = rows.in_order()
        first = int(np.searchsorted(rows.places, alarmed[0])) if alarmed else 0
        return rows.take(slice(min(first, max(0, len(rows) - _FEWEST_ROWS)), None))

    @_in_turn
    def save(self, path: FilePath) -> None:
        """Write the reference and the evidence to one npz file, whole or not at all."""
        state = {
            "settings": {
                "alpha": self.alpha,
                "seed": self.seed,
                "missing": self.missing,
                "max_pending": self.max_pending,
            },
            "run": self._run,
            "types": self.types and {str(name): kind for name, kind in self.types.items()},
            "encoder": encoder_state(self._encoder_spec),
            "reference": self._fitted(),
            "evidence": self._evidence,
        }
        formats.save(path, "detector", state)

    @classmethod
    def load(cls, path: FilePath, *, device: Device = None, x_encoder: EncoderSpec = None) -> Self:
        """Read what `save` wrote, and go on exactly. Pass again any encoder that is code."""
        with formats.loading(path, "detector", choose_device(device, [])) as state:
            encoder = encoder_for_loading(state["encoder"], x_encoder)
            detector = cls(
                **state["settings"], device=device, x_encoder=encoder, types=state["types"]
            )
            detector._reference = formats.rebuilt(_Reference, state["reference"])
            detector._evidence = {k: Evidence(**state["evidence"][k]) for k in detector._evidence}
            detector._run = formats.rebuilt(_Run, state["run"])
            check_identity(detector._encoder, detector._fitted().encoder, path)
        return detector

    def _fitted(self) -> _Reference:
        require(self._reference is not None, "The detector has no reference. Call fit(x, y) first.")
        assert self._reference is not None
        return self._reference

    def _layout(self, question: str) -> Layout:
        return getattr(self._fitted(), question).layout

    def _labelled_schema(self) -> Schema:
        schema = self._fitted().y
        require(schema is not None, "The reference has no labels. Fit it with y.")
        assert schema is not None
        return schema

    def _read(self, x: Any, y: Any, *, waiting: bool = False) -> tuple[Kept, list[str]]:
        """With `waiting`, a missing label is one that has not come yet."""
        reference, doubts = self._fitted(), index_notes((x,), y, "y")
        if y is not None or waiting:
            self._labelled_schema()
        x, y = read_pair(x, y, self._encoder, labelled=None)
        inputs, labels = reference.x.cells(x, "x", self.missing), None
        count = len(inputs.numbers)
        if y is not None and reference.y is not None:
            labels = reference.y.labels(y, "y", "keep" if waiting else self.missing)
            require(
                len(labels.numbers) == count,
                f"x has {count} rows but y has {len(labels.numbers)}. They must match.",
            )
        return Kept(list(range(count)), inputs, labels), doubts

    def _new_ids(self, ids: Any, count: int) -> list[str]:
        keys, pending = _id_keys(ids, count, "x"), self._run.pending
        taken = set(keys).intersection(pending.ids or () if pending else ())
        require(
            not taken,
            f"ids has {listing(sorted(taken), 3)}, which already wait for labels. "
            "Give each row its own.",
        )
        return keys

    def _has_label(self, rows: Kept) -> np.ndarray:
        if rows.y is None:
            return np.zeros(len(rows), bool)
        return ~self._labelled_schema().encode(rows.y, torch.device("cpu")).incomplete

    def _answerable(self, question: str, rows: Kept, doubts: list[str]) -> Kept:
        """Without the rows whose missing values keep them from this question."""
        if (
            self.missing == "drop"
            and (blanks := self._fitted().x.encode(rows.x, torch.device("cpu")).incomplete).any()
        ):
            doubts.append(f"Dropped {blanks.sum()} of {len(rows)} rows for missing values.")
            rows = rows.take(~blanks)
        if question == "concept" and not (known := self._has_label(rows)).all():
            doubts.append(
                f"Dropped {(~known).sum()} of {len(rows)} rows with no label. "
                "They still count for X."
            )
            rows = rows.take(known)
        return rows

    def _scores(self, question: str, rows: Kept, doubts: list[str]) -> Scores:
        reference = self._fitted()
        device = reference.covariate.means.device
        x = reference.x.encode(rows.x, device)
        if question == "covariate" or rows.y is None or reference.concept is None:
            return reference.covariate.scores(x.values, ~x.unfamiliar)
        scores = reference.concept.scores(
            x.values, self._labelled_schema().encode(rows.y, device).values, ~x.unfamiliar
        )
        if (trust := float(scores.weights[:, 0].mean())) < _MOSTLY_OUTSIDE:
            doubts.append(
                f"{1 - trust:.0%} of this batch lies outside the reference's X, where a change "
                "cannot be seen. Fit the detector again with such rows."
            )
        return scores

    def _add(self, question: str, rows: Kept, doubts: list[str]) -> None:
        if not len(rows):
            return
        evidence, store = (
            self._evidence[question],
            "labelled" if question == "concept" else "latest",
        )
        before, since = evidence.highest, evidence.since
        evidence.add(self._scores(question, rows, doubts), self._layout(question))
        kept = appended(getattr(self._run, store), rows, room_for(rows.x, rows.y))
        setattr(self._run, store, kept)
        if evidence.highest == before or evidence.pvalue > self.alpha:
            return
        # Once the change is older than all the rows that are kept, its date stands.
        if math.exp(-before) <= self.alpha and since < min(kept.places):
            evidence.since = since
        else:
            kept = kept.in_order()
            terms = self._scores(question, kept, []).terms[:, evidence.score]
            evidence.since = kept.places[change_point(terms)]

    def _cause(self, alarms: dict[str, bool]) -> str:
        """A new mix of classes changes Y given X too, so an alarm on classes is diagnosed."""
        run, reference, rows = self._run, self._fitted(), self._evidence["concept"].rows
        changed, moved = alarms["concept_alarm"], alarms["covariate_alarm"]
        of_classes = reference.concept is not None and reference.concept.response.categories == 1
        enough = reference.rows is not None and len(run.labelled or ()) >= limits.MIN_ROWS
        if not (changed and of_classes and enough):
            return monitored_cause(changed, moved, None)
        # It is judged again once a good part of the rows that it rests on are new.
        if run.cause is None or rows - run.judged >= _STALE * len(self._diagnosed_rows()):
            run.cause, run.judged = monitored_cause(changed, moved, self.diagnose()), rows
        return run.cause

    def _state(self, question: str, doubts: list[str]) -> dict[str, Any]:
        alarms = {f"{name}_alarm": e.pvalue <= self.alpha for name, e in self._evidence.items()}
        evidence, alarm = self._evidence[question], alarms[f"{question}_alarm"]
        return {
            "alarm": alarm,
            "question": question,
            "cause": self._cause(alarms),
            "pvalue": evidence.pvalue,
            "rows": evidence.rows,
            "since": evidence.since if alarm else None,
            "strongest": evidence.strongest if alarm else None,
            **alarms,
            "pending": len(self._run.pending or ()),
            "warnings": [*self._fitted().notes, *doubts],
        }


def _id_keys(ids: Any, count: int, where: str) -> list[str]:
    column = read_column("ids", list(ids) if isinstance(ids, range) else ids, count, where, "id")
    keys = [exact_key(each) for each in column.tolist()]
    require(len(set(keys)) == count, "ids repeats an id. Give each row its own.")
    return keys


def _timed(model: Any, terms: Tensor, sample: Sample, dependent: bool) -> Any:
    """The model with the persistence of its terms, if the rows have an order that matters."""
    if sample.dependence.moments is None and not dependent:
        return model
    span = long_run_ratio(
        terms, sample.origin if sample.dependence.moments is None else sample.dependence.moments
    )
    return replace(model, layout=replace(model.layout, persistence=span))
