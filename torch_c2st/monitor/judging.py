"""Whether a look's finding is an alarm, or may come from how a healthy run serves its rows."""

import math
import time
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from torch_c2st import api, limits
from torch_c2st.data.inputs import Types
from torch_c2st.data.language import comparable_answers
from torch_c2st.data.loaders import Streamed
from torch_c2st.data.sample import prepare
from torch_c2st.data.splits import cross_split
from torch_c2st.diagnosis.cause import monitored_cause
from torch_c2st.diagnosis.report import ShiftReport
from torch_c2st.learners.additive.splines import Splines
from torch_c2st.learners.fitting import regress
from torch_c2st.methods.base import Method
from torch_c2st.monitor.blends import as_classes, is_soft
from torch_c2st.monitor.look import NAMES, are_labelled, comparable, run, take_look
from torch_c2st.monitor.pooling import Part, alike, class_keys, pooled
from torch_c2st.monitor.reading import LoopReader
from torch_c2st.monitor.sampling import is_long_enough
from torch_c2st.result import Result
from torch_c2st.runtime import Rng

# `cause` and `set` are words, `sets` has a record for each name, and all else is a number.
Record = dict[str, Any]
Finding = tuple[Record, ShiftReport | None]
# The test of X runs this often when it raises no alarms.
_FEWEST_PERMUTATIONS, _MOST_PERMUTATIONS = 199, 200_000
# Of a diagnosis's permutations.
_LEAST_PVALUE = 0.001


@dataclass(frozen=True)
class Pair:
    """What one look compares.

    Attributes:
        parts: The loaders that make up the reference, and last the current one.
        skewed: The reference's X is not that of the training data as they are stored.
    """

    groups: list[Streamed]
    parts: list[Part]
    skewed: bool

    @classmethod
    def of(
        cls, parts: dict[str, Part], new: Part, reader: LoopReader, count: int, rng: Rng
    ) -> "Pair":
        chosen = list(alike(parts, new, reader.notes).values())
        groups = pooled(chosen, new, count, rng)
        if are_labelled(groups):
            answers = comparable_answers([rows.y for rows in groups], reader.decode)
            groups = [replace(rows, y=y) for rows, y in zip(groups, answers, strict=True)]
        tested = comparable(groups, reader.notes)
        lacks_rows = len(chosen) < len(parts) or is_soft(groups[0]) != is_soft(tested[0])
        augmented = any(part.augmented for part in chosen) and not new.augmented
        return cls(tested, [*chosen, new], reader.unread or lacks_rows or augmented)

    @property
    def blurred(self) -> bool:
        """Whether augmentation or soft labels may make the reference's Y the harder to predict."""
        old, new = map(is_soft, self.groups)
        return (old and not new) or any(p.augmented or p.shuffles for p in self.parts[:-1])


@dataclass(frozen=True)
class Judge:
    """Tests a pair, and decides on an alarm. `Watch` describes the first settings.

    Attributes:
        level: This look's share of the run's `alpha`.
        learned: X may be the features of a model that trained on the reference.
        starting_weights: X is a layer's output under the weights from before training.
    """

    watch: str
    method: Method
    types: Types | None
    alpha: float
    level: float
    seed: int
    reader: LoopReader
    learned: bool
    starting_weights: bool

    def __call__(self, pair: Pair) -> Finding:
        record, report = self._tested(pair)
        if record["cause"] == "new class":
            old, new = pair.groups
            if len(rows := _without_old_classes(pair, self.reader.unread)) < len(new):
                record, report = self._tested(replace(pair, groups=[old, new.taken(rows)]))
        return record, report

    def _tested(self, pair: Pair) -> Finding:
        groups: list[Any] = [replace(rows, learned=self.learned) for rows in pair.groups]
        watched = ["concept", "covariate"] if self.watch == "both" else [self.watch]
        watched = watched if are_labelled(groups) else ["covariate"]
        level, permutations = self.level / len(watched), _FEWEST_PERMUTATIONS
        if "covariate" in watched:
            permutations = max(permutations, min(_MOST_PERMUTATIONS, math.ceil(4 / level)))
        values, concept = take_look(
            groups, self.method, self.seed, self.types, self.reader.notes, level, permutations
        )
        withdrawn = concept is not None and _was_withdrawn(concept)
        changed = withdrawn or values.get("concept_pvalue", 1) <= level
        moved = values["covariate_pvalue"] <= max(level, 1 / (permutations + 1))
        x_found = "covariate" in watched and values["covariate_pvalue"] <= level

        cause, report, fragile = monitored_cause(False, moved, None), None, False
        # A move of X can harm a model too, unless it is only the way that the rows were served.
        shifted = moved and not (pair.skewed and values["ready"])
        if concept is not None and (changed or x_found or shifted):
            report = self._diagnosed(groups, values["covariate_pvalue"])
            values["harm"] = report.worse_by if report else 0.0
            cause = monitored_cause(changed, moved, report)
            if cause == "concept" and report is not None and _may_be_a_new_mix(report, level):
                cause = "label"
            fragile = changed and _is_fragile(concept, report)
            if withdrawn and report is not None and report.concept.reject and not fragile:
                values |= {"concept_pvalue": report.concept.pvalue, "ready": 1.0}

        # A new mix of classes is no concept drift, and neither is what may be covariate shift.
        y_found = changed and not fragile and "concept" in watched
        y_found = y_found and (cause != "label" or self.watch == "both")
        alarm = (x_found and not pair.skewed) or (y_found and self._is_real(pair, cause))
        alarm = alarm and not any(map(self._is_sorted, pair.parts))
        if (x_found or y_found) and not alarm:
            fragile, cause = True, "undecided"
        elif (withdrawn and fragile) or (cause == "none" and not values["ready"]):
            cause = "undecided"
        verdict = {"level": level, "alarm": float(alarm), "fragile": float(fragile)}
        return {**values, **verdict, "cause": cause}, report

    def _is_real(self, pair: Pair, cause: str) -> bool:
        """Whether a change in Y given X is more than the way the rows were served can explain."""
        if cause == "label":
            return not pair.skewed
        return cause == "new class" or not pair.blurred or self._fit_worse(pair.groups)

    def _diagnosed(self, groups: list[Streamed], covariate_pvalue: float) -> ShiftReport | None:
        # Starting weights have seldom met the reference, and if they had then X would differ.
        learned = self.learned and not (self.starting_weights and covariate_pvalue > self.alpha)
        shown = [replace(g, learned=learned, show=partial(self.reader.shown, g)) for g in groups]
        try:
            # At the run's alpha, since the look has already paid for its alarm.
            return run(api.diagnose_shift, shown, self.alpha, self.seed, self.types, names=NAMES)
        except Exception as error:
            self.reader.notes.append(f"A shift was found, but its diagnosis failed ({error!r}).")
            return None

    def _fit_worse(self, groups: list[Streamed]) -> bool:
        """Whether a model of the reference errs more on the current rows than on its own.

        Wrong labels have that effect. Noise in the reference has the opposite one.
        """
        pairs = [(rows, None) for rows in groups]
        sample, rng = prepare(pairs, seed=self.seed, types=self.types, missing="drop")
        y, second = sample.y.dense(), sample.second
        split = cross_split(second, 5, sample.blocks).within(~second)
        errors = (y - regress(Splines(), sample.x, y, split, rng)).square().sum(1)
        old, new = errors[~second], errors[second]
        return bool(
            new.mean() - old.mean() > 2 * (old.var() / len(old) + new.var() / len(new)).sqrt()
        )

    def _is_sorted(self, part: Part) -> bool:
        """The head of a stream stands for the whole of it only if its own two halves are alike."""
        x, y, half = part.rows.x, as_classes(part.rows.y), len(part.rows) // 2
        if not part.cut or half < limits.MIN_ROWS:
            return False
        test = partial(api.marginal_test, seed=self.seed, missing="drop", progress=False)
        columns = [x, y.float()] if isinstance(y, Tensor) else [x]
        return any(test(each[:half], each[half:], time=False).pvalue < 0.005 for each in columns)


def _without_old_classes(pair: Pair, some_unread: bool) -> np.ndarray:
    """The current rows, but for classes that training may have and the reference's sample lacks."""
    (old, new), parts = pair.groups, pair.parts[:-1]
    named = bool(old.classes and new.classes)
    keys = class_keys(new, named)
    unseen = set(keys) - set(class_keys(old, named))
    absent = set() if some_unread or any(part.cut for part in parts) else set(unseen)
    for part in parts:
        seen, started = 0, time.monotonic()
        for piece in part.everything() if absent else ():
            absent, seen = absent - set(class_keys(piece, named)), seen + len(piece)
            if not absent or is_long_enough(seen, started, len(part.rows)):
                break
    return np.flatnonzero([key in absent or key not in unseen for key in keys])


def _may_be_a_new_mix(report: ShiftReport, level: float) -> bool:
    """Whether a new mix of classes still explains a change, when judged at the look's level.

    A new mix changes Y given X at every look, so the test of X within classes decides on the
    alarm. The mix stands unless that test reaches the level, or outweighs the evidence that the
    shares moved and X followed them.
    """
    found: Any = report.context
    followed = max(found.get(f"{each}_pvalue", 1) for each in ("shares", "followed"))
    stands = report.label.pvalue > max(level, _LEAST_PVALUE, followed)
    return stands and followed <= report.label.alpha


def _was_withdrawn(concept: Result) -> bool:
    """The test rejected, and its self-check made that inconclusive, as it does on raw pixels."""
    return bool(concept.inconclusive and concept.diagnostics.get("fragile"))


def _is_fragile(concept: Result, report: ShiftReport | None) -> bool:
    """The default's self-check is that of the report. Another method's own counts as well."""
    doubted = concept.fragile or _was_withdrawn(concept)
    if report is None:
        return doubted
    if concept.method == report.concept.method:
        # A rejection that was withdrawn needs the report to make it anew.
        doubted = _was_withdrawn(concept) and not report.concept.reject
    doubted = doubted or report.concept.fragile or _was_withdrawn(report.concept)
    return doubted and report.cause not in ("label", "new class")
