"""The detector that users hold."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Self

import numpy as np

from torch_c2st import formats, limits
from torch_c2st.api.calls import checked_call, recorded
from torch_c2st.api.diagnosing import diagnose_shift
from torch_c2st.data.copies import copies_in, one_of_each
from torch_c2st.data.encoders.encoder import EncoderSpec
from torch_c2st.data.encoders.identity import KeptEncoder
from torch_c2st.data.groups import Group, row_labels
from torch_c2st.data.inputs import Data, Device, Missing, Types, Values
from torch_c2st.data.row_arguments import read_column
from torch_c2st.data.sample import choose_device, prepare
from torch_c2st.data.tables.keys import exact_key
from torch_c2st.diagnosis.cause import monitored_cause
from torch_c2st.diagnosis.report import ShiftReport
from torch_c2st.errors import (
    InputError,
    listing,
    require,
    require_choice,
    require_count,
    require_share,
)
from torch_c2st.formats import FilePath
from torch_c2st.monitor.detector.evidence import Evidence, Layout, Scores
from torch_c2st.monitor.detector.memory import Kept, as_data
from torch_c2st.monitor.detector.reference import Question, Reference
from torch_c2st.monitor.detector.run import Run
from torch_c2st.result import Result
from torch_c2st.runtime import analysis_mode

_FEWEST_REFERENCE_ROWS = 100
# Below these mean weights, most or all of a batch lies where the reference says nothing.
_MOSTLY_OUTSIDE, _ALL_OUTSIDE = 0.7, 0.01
# A cause is out of date once this share of the rows behind it are new.
_STALE = 0.25
# After so many spans of persistence, the rows so far stand for those to come.
_TYPICAL_SPANS = 5


class ShiftDetector:
    """Fit a reference once, then test batches or add up their evidence. See docs/time.md.

    Args:
        alpha: For `test`, the level. For `update`, the chance of any false alarm in the whole run.
        seed, device, x_encoder, types, missing: As in `conditional_test`.
        max_pending: The most rows that wait for their labels. Past that the oldest are forgotten.

    References:
        Shin, Ramdas and Rinaldo (2024), E-detectors, New England Journal of Statistics in Data
        Science 2, for sums of likelihood ratios over starting points.

    >>> import torch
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
        require_share("alpha", alpha)
        require_count("seed", seed, 0)
        require_choice("missing", missing, ("raise", "drop", "keep"))
        require_count("max_pending", max_pending, 1)
        self.alpha, self.seed, self.types, self.missing = float(alpha), int(seed), types, missing
        self.max_pending, self._device = int(max_pending), device
        self._encoder = KeptEncoder(
            x_encoder, None if device is None else choose_device(device, [])
        )
        self._reference: Reference | None = None
        # Threads that share a detector take turns.
        self._lock = threading.RLock()
        self.reset()

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_lock"}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state, _lock=threading.RLock())

    def reset(self) -> None:
        """Forget all but the reference. The next run spends alpha anew."""
        with self._lock:
            self._run = Run()
            self._report: ShiftReport | None = None

    def fit(self, x: Data, y: Data | None = None, *, time: Values | bool | None = None) -> Self:
        """Learn the reference. Without `y`, only X is watched.

        With `time`, or if the rows plainly depend on their neighbours, the persistence of the
        noise is measured, and batches are taken to arrive in time order with the same.
        `time=False` says that the reference's rows are independent.
        """
        with self._lock, checked_call(self.alpha, progress=None):
            sample, rng = prepare(
                [(x, y)],
                seed=self.seed,
                device=self._device,
                x_encoder=self._encoder.loaded,
                types=self.types,
                time=time if time is None or isinstance(time, bool) else (time,),
                missing=self.missing,
                labelled=None,
                whole_x=True,
            )
            if sample.y.names:
                sample = one_of_each(sample, copies_in(sample))
            require(
                len(sample) >= _FEWEST_REFERENCE_ROWS,
                f"The reference has {len(sample)} rows, copies aside, and a detector needs "
                f"{_FEWEST_REFERENCE_ROWS}.",
            )
            self._reference = reference = Reference.fit(sample, rng)
            self._encoder.fitted_on(sample.probe)
            self.reset()
        for note in reference.notes:
            warnings.warn(note, stacklevel=2)
        return self

    def test(self, x: Data, y: Data | None = None) -> Result:
        """Test one batch against the reference: Y given X, or without `y`, X. No state changes."""
        doubts: list[str] = []
        with self._turn() as reference:
            rows = reference.read(
                Group.read(x, y, self._encoder.loaded, labelled=None), 0, self.missing
            )
            question: Question = "covariate" if rows.y is None else "concept"
            rows = _with_labels(self._complete(rows, doubts), doubts)
            require(len(rows) > 0, "No row of this batch has a label and all its values.")
            if rows.y is not None:
                rows = _without_copies(rows, reference.new_rows(rows, None), doubts)
            batch, layout = reference.scores(question, rows), reference.layout(question)
            doubts += _outside(batch)
            sizes, pvalues = layout.test(batch.totals())
        best, used = int(pvalues.argmin()), float(batch.weights[:, 0].sum())
        blind = used <= _ALL_OUTSIDE * len(rows)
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
                "rows": [reference.covariate.rows, len(rows)],
                "rows_used": reference.covariate.rows + round(used),
                "persistence": layout.persistence,
            },
            recorded({"seed": self.seed, "x_encoder": self._encoder.spec, "missing": self.missing}),
            {"strongest": layout.names[best]}
            if question == "concept"
            else {"columns": [{"column": name, "pvalue": p} for name, p in moved.items()]},
        )

    def update(
        self, x: Data, y: Data | None = None, *, ids: Values | None = None
    ) -> dict[str, Any]:
        """Add a batch of any size to the evidence. Rows with `ids` and no label wait for `label`.

        Returns:
            `alarm`, `pvalue`, `rows`, `since` and `strongest` for the `question` that this batch
            can answer: "concept" if it has labels, and otherwise "covariate". An alarm stays on
            until `reset`. Also `cause`, `concept_alarm`, `covariate_alarm`, `pending`,
            `warnings`, and `harm`: how much worse a simple model does, by the alarm's `report`.
        """
        doubts: list[str] = []
        with self._turn() as reference:
            run, group = self._run, Group.read(x, y, self._encoder.loaded, labelled=None)
            rows = reference.read(group, run.arrived, self.missing, waiting=ids is not None)
            if ids is not None:
                reference.labelled()
                rows = replace(rows, ids=self._new_ids(ids, group, len(rows)))
            run.arrived += len(rows)
            rows = self._complete(rows, doubts)
            self._add("covariate", replace(rows, y=None), doubts)
            if ids is not None:
                unlabelled = np.ones(len(rows), bool) if rows.y is None else rows.y.incomplete
                self._wait(replace(rows[unlabelled], y=None), doubts)
                rows = rows[~unlabelled]
            rows = _with_labels(rows, doubts)
            if rows.y is None or len(rows) == 0:
                return self._state("covariate", doubts)
            self._add("concept", rows, doubts)
            return self._state("concept", doubts)

    def label(self, ids: Values, y: Data) -> dict[str, Any]:
        """Give rows that came with `ids` their labels, in any order. Returns what `update` does."""
        doubts: list[str] = []
        with self._turn() as reference:
            run, group = self._run, Group(None, None, indexes=row_labels({"ids": ids})).with_y(y)
            labels = reference.labels(group, self.missing)
            keys = _id_keys(ids, group, len(labels), "y")
            place = {key: k for k, key in enumerate(run.waiting_ids)}
            places = np.array([place.get(key, -1) for key in keys])
            if (places < 0).any():
                doubts.append(
                    f"{(places < 0).sum()} of these ids wait for no label, such as "
                    f"{keys[places.argmin()]!r:.40}: they never came, have one already, or were "
                    "forgotten. Their labels are left out."
                )
            # A row whose label is missing, or is a marker of no label, goes on waiting.
            given = np.flatnonzero((places >= 0) & ~labels.incomplete)
            if run.pending is not None and len(given):
                rows = run.pending[places[given]]
                run.pending = run.pending[np.setdiff1d(np.arange(len(place)), places[given])]
                self._add("concept", Kept.of(rows.places, rows.x, labels[given]).in_order(), doubts)
            return self._state("concept", doubts)

    def diagnose(self) -> ShiftReport:
        """Compare the reference with the labelled rows since the change, or else the latest.

        Returns:
            A `ShiftReport`, whose suspects count rows as they came, from 0.
        """
        with self._turn() as reference:
            old, y_schema = reference.rows, reference.labelled()[0]
            if old is None:
                raise InputError("This detector was saved without its rows. Call fit again.")
            require(
                self._run.labelled_rows >= limits.MIN_ROWS,
                f"A diagnosis needs {limits.MIN_ROWS} labelled rows. Call update(x, y) or "
                "label(ids, y).",
            )
            new = self._run.since_the_change(self.alpha, _FEWEST_REFERENCE_ROWS)
        assert old.y is not None and new.y is not None
        timed = max(reference.layout(question).persistence for question in self._run.evidence) > 1
        # The rows' own types say all else.
        given = {str(name): kind for name, kind in (self.types or {}).items()}
        numbers = all(given.get(name, given.get("y")) == "number" for name in y_schema.names)
        report = diagnose_shift(
            as_data(old.x, reference.x),
            as_data(old.y, y_schema),
            as_data(new.x, reference.x),
            as_data(new.y, y_schema),
            names=("the reference", "the new rows"),
            alpha=self.alpha,
            seed=self.seed,
            device=self._device,
            time=(old.places, old.places.max() + 1 + new.places) if timed else None,
            types={"y": "number"} if numbers else None,
            missing="keep",
            progress=False,
        )
        return report.renumbered(new.places.tolist(), old.places.tolist())

    def save(self, path: FilePath) -> None:
        """Write the reference and the evidence to one npz file, whole or not at all."""
        with self._turn() as reference:
            settings = {
                "alpha": self.alpha,
                "seed": self.seed,
                "types": self.types and {str(name): kind for name, kind in self.types.items()},
                "missing": self.missing,
                "max_pending": self.max_pending,
            }
            state = {
                "settings": settings,
                "encoder": self._encoder.state(),
                "reference": reference,
                "run": self._run,
            }
            formats.save(path, "detector", state)

    @classmethod
    def load(cls, path: FilePath, *, device: Device = None, x_encoder: EncoderSpec = None) -> Self:
        """Read what `save` wrote, and go on exactly. Pass again any encoder that is code."""
        with formats.loading(path, "detector") as state:
            detector, home = cls(**state["settings"], device=device), choose_device(device, [])
            encoding_device = None if device is None else home
            detector._encoder = KeptEncoder.from_state(
                state["encoder"], x_encoder, path, encoding_device
            )
            detector._reference = Reference.from_state(state["reference"], home)
            detector._run = formats.rebuilt(Run, state["run"])
        return detector

    @contextmanager
    def _turn(self) -> Iterator[Reference]:
        with self._lock, analysis_mode():
            yield self._fitted()

    def _fitted(self) -> Reference:
        if self._reference is None:
            raise InputError("The detector has no reference. Call fit(x, y) first.")
        return self._reference

    def _new_ids(self, ids: Values, group: Group, count: int) -> np.ndarray:
        keys = _id_keys(group.aligned(ids, "ids"), group, count, "x")
        taken = set(keys).intersection(self._run.waiting_ids)
        require(
            not taken,
            f"ids has {listing(sorted(taken), 3)}, which already wait for labels. "
            "Give each row its own.",
        )
        return keys

    def _wait(self, rows: Kept, doubts: list[str]) -> None:
        lost = len(self._run.pending or ()) + len(rows) - self.max_pending
        if lost > 0:
            doubts.append(
                f"{lost} rows waited too long for their labels, and were forgotten. "
                "Raise max_pending."
            )
        self._run.pending = rows.after(self._run.pending, self.max_pending)

    def _complete(self, rows: Kept, doubts: list[str]) -> Kept:
        """Without the rows that `missing="drop"` leaves out for their X."""
        if self.missing != "drop" or not rows.x.incomplete.any():
            return rows
        doubts.append(f"Dropped {rows.x.incomplete.sum()} of {len(rows)} rows for missing values.")
        return rows[~rows.x.incomplete]

    def _add(self, question: Question, rows: Kept, doubts: list[str]) -> None:
        if question == "concept" and len(rows):
            new = self._fitted().new_rows(rows, self._run.recent.get(question))
            rows = _without_copies(rows, new, doubts)
        if len(rows):
            doubts += _outside(self._run.add(question, rows, self._fitted(), self.alpha))

    @property
    def report(self) -> ShiftReport | None:
        """The diagnosis of the latest alarm, once there are labelled rows enough for one."""
        with self._lock:
            if self._report is None and self._run.cause is not None:
                self._report = self.diagnose()
            return self._report

    def _cause(self, changed: bool, moved: bool) -> str:
        """An alarm of either kind is diagnosed, and again whenever enough new labels have come."""
        run, reference = self._run, self._fitted()
        enough = reference.rows is not None and run.labelled_rows >= limits.MIN_ROWS
        if not ((changed or moved) and enough):
            return monitored_cause(changed, moved, None)
        rows = run.evidence["concept"].rows
        alarm: Question = "concept" if changed else "covariate"
        behind = len(run.since_the_change(self.alpha, _FEWEST_REFERENCE_ROWS))
        if not (changed and reference.labelled()[1].response.categories == 1):
            # Only an alarm on classes can change its cause, so the others are diagnosed ever less.
            behind = max(behind, min(rows, run.arrived - run.evidence[alarm].since))
        outdated = run.cause is None or run.judged_alarm != alarm
        if outdated or rows - run.judged >= _STALE * behind:
            self._report = report = self.diagnose()
            run.cause, run.harm = monitored_cause(changed, moved, report), report.worse_by
            run.judged, run.judged_alarm = rows, alarm
        return run.cause or "none"

    def _state(self, question: Question, doubts: list[str]) -> dict[str, Any]:
        alarms = {name: each.pvalue <= self.alpha for name, each in self._run.evidence.items()}
        evidence, alarm = self._run.evidence[question], alarms[question]
        if question == "concept" and not alarm:
            doubts += _out_of_reach(evidence, self._fitted().layout(question), self.alpha)
        return {
            "alarm": alarm,
            "question": question,
            "cause": self._cause(alarms["concept"], alarms["covariate"]),
            "harm": self._run.harm,
            "pvalue": evidence.pvalue,
            "rows": evidence.rows,
            "since": evidence.since if alarm else None,
            "strongest": evidence.strongest if alarm else None,
            "covariate_alarm": alarms["covariate"],
            "concept_alarm": alarms["concept"],
            "pending": len(self._run.pending or ()),
            "warnings": [*self._fitted().notes, *doubts],
        }


def _outside(scores: Scores) -> list[str]:
    trust = float(scores.weights[:, 0].mean())
    if trust >= _MOSTLY_OUTSIDE:
        return []
    return [
        f"{1 - trust:.0%} of this batch lies outside the reference's X, where a change cannot be "
        "seen. Fit the detector again with such rows."
    ]


def _out_of_reach(evidence: Evidence, layout: Layout, alpha: float) -> list[str]:
    """Rows that resemble their neighbours may leave the reference's model too unsure."""
    seen_enough = 1 < layout.persistence <= evidence.rows / _TYPICAL_SPANS
    if evidence.totals is None or not seen_enough or layout.least_pvalue(evidence.totals) <= alpha:
        return []
    return [
        f"About {layout.persistence:.0f} successive rows are worth one, so the reference says too "
        "little of rows like these: even a huge change in Y may never raise an alarm. Fit on a "
        "longer stretch of time, or compare periods with conditional_test(time=)."
    ]


def _with_labels(rows: Kept, doubts: list[str]) -> Kept:
    if rows.y is None or not rows.y.incomplete.any():
        return rows
    doubts.append(
        f"Dropped {rows.y.incomplete.sum()} of {len(rows)} rows with no label. "
        "They still count for X."
    )
    return rows[~rows.y.incomplete]


def _without_copies(rows: Kept, new: np.ndarray, doubts: list[str]) -> Kept:
    if new.all():
        return rows
    doubts.append(f"Left out {(~new).sum():,} of {len(new):,} rows, as exact copies of others.")
    return rows[new]


def _id_keys(ids: Any, group: Group, count: int, beside: str) -> np.ndarray:
    import pandas as pd

    # An index that is passed as ids labels the rows, as the other arguments' indexes do.
    for name, index in group.indexes.items():
        if isinstance(ids, pd.Index) and len(index) == len(ids) and not index.equals(ids):
            require(
                not ids.isin(index).all(),
                f"ids is the index of {name} in another order. To pair them by label, pass "
                f"{name}.loc[ids]. To pair them by position, pass ids.to_numpy().",
            )
    column = read_column("ids", list(ids) if isinstance(ids, range) else ids, count, beside, "id")
    keys = [exact_key(each) for each in column.tolist()]
    require(len(set(keys)) == count, "ids repeats an id. Give each row its own.")
    return np.array(keys, object)
