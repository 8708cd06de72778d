"""All that has come to a detector since its last reset: the evidence, and the rows behind it."""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torch_c2st.monitor.detector.evidence import Evidence, Scores
from torch_c2st.monitor.detector.memory import Kept
from torch_c2st.monitor.detector.reference import Question, Reference


def _no_evidence() -> dict[Question, Evidence]:
    return {"covariate": Evidence(), "concept": Evidence()}


@dataclass
class Run:
    """`recent` has the latest rows that answered each question, and `pending` wait for labels.

    `arrived` counts all rows. `cause` and `harm` are those of the `judged_alarm`, as diagnosed at
    `judged` labelled rows.
    """

    evidence: dict[Question, Evidence] = field(default_factory=_no_evidence)
    recent: dict[Question, Kept] = field(default_factory=dict)
    pending: Kept | None = None
    arrived: int = 0
    cause: str | None = None
    harm: float = 0.0
    judged: int = 0
    judged_alarm: str | None = None

    @property
    def waiting_ids(self) -> list[str]:
        return [] if self.pending is None or self.pending.ids is None else self.pending.ids.tolist()

    @property
    def labelled_rows(self) -> int:
        """How many are kept."""
        return len(self.recent.get("concept", ()))

    def add(self, question: Question, rows: Kept, reference: Reference, alpha: float) -> Scores:
        """Add the rows' scores to the evidence. If an alarm grows, date the change again."""
        evidence, scores = self.evidence[question], reference.scores(question, rows)
        highest, since = evidence.highest, evidence.since
        evidence.add(scores, reference.layout(question))
        kept = replace(rows, ids=None).after(self.recent.get(question), rows.room)
        self.recent[question] = kept
        if evidence.highest == highest or evidence.pvalue > alpha:
            return scores
        # Once the change is older than all the rows that are kept, its date stands.
        if math.exp(-highest) <= alpha and since < kept.places.min():
            evidence.since = since
        else:
            kept = kept.in_order()
            terms = reference.scores(question, kept).terms[:, evidence.score]
            evidence.since = int(kept.places[_change_point(terms)])
        return scores

    def since_the_change(self, alpha: float, least: int) -> Kept:
        """The labelled rows, or the latest `least` if those are more. With no alarm, all."""
        rows = self.recent["concept"].in_order()
        for evidence in (self.evidence["concept"], self.evidence["covariate"]):
            if evidence.pvalue <= alpha:
                first = int((rows.places < evidence.since).sum())
                return rows[min(first, max(0, len(rows) - least)) :]
        return rows


def _change_point(terms: Tensor) -> int:
    """The likeliest first row from which terms of mean 0 have had another mean.

    It is the median of the cuts under their likelihood (sum after)^2 / (2 variance rows after),
    which is steadier than their mode.
    """
    terms = terms.cpu().double()
    after = terms.flip(0).cumsum(0).flip(0)
    rows = torch.arange(len(terms), 0, -1, device="cpu")
    sizes = (after * after[after.square().div(rows).argmax()].sign()).clamp(min=0).square()
    weights = (sizes / (2 * rows * terms.var().clamp(min=1e-12))).softmax(0)
    return int((weights.cumsum(0) < 0.5).sum())
