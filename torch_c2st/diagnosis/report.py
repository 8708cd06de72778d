"""What `diagnose_shift` is asked, what it returns, and its stored form."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self

from torch_c2st.data.sample import Sample
from torch_c2st.diagnosis.examples import Example, as_text
from torch_c2st.diagnosis.quantities import Quantity
from torch_c2st.errors import require, require_choice, require_positive
from torch_c2st.findings import (
    CLUSTER,
    ClassShare,
    ColumnMove,
    Context,
    Drifted,
    Gap,
    Harm,
    Impact,
    Interval,
    KindOfChange,
    Parts,
    Profile,
    Ranking,
    Region,
    ResponseGap,
    Score,
    Settings,
    Specimens,
    Transition,
    WordMove,
    without,
)
from torch_c2st.inference.scorecard import MetricSpec, check_metric
from torch_c2st.learners.adapters import is_randomised
from torch_c2st.methods.base import Method
from torch_c2st.methods.doubly_robust import DoublyRobust
from torch_c2st.result import Presentable, Result

if TYPE_CHECKING:
    import pandas as pd

# A page shows so many suspects, and so many typical rows of a cluster.
_EXAMPLES, _TYPICAL = 12, 6
_TESTS = ("covariate", "concept", "label")


@dataclass(frozen=True)
class Question:
    """What the caller wants to know, and the `settings` that each test records."""

    alpha: float
    settings: Settings
    tolerance: float | None = None
    direction: str = "both"
    purpose: str = "monitor"
    names: list[str] | None = None
    method: Method = field(default_factory=DoublyRobust)
    metric: MetricSpec = None
    threshold: float | None = None
    # The caller gave each row's loss, and not the name of one.
    loss_given: bool = False

    def __post_init__(self) -> None:
        check_metric(self.metric, self.threshold)
        if self.tolerance is not None:
            require_positive("tolerance", self.tolerance)
        require_choice("direction", self.direction, ("both", "up", "down"))
        require_choice("purpose", self.purpose, ("monitor", "compare"))
        require(
            self.tolerance is not None or self.direction == "both",
            "direction says which way a gap may not pass the tolerance. Pass tolerance= too.",
        )

    @property
    def monitors(self) -> bool:
        return self.purpose == "monitor"

    @property
    def asks_for_metric(self) -> bool:
        return self.metric is not None or self.threshold is not None

    @property
    def draws(self) -> int:
        """Of a test by permutation."""
        return min(99_999, max(999, int(10 / self.alpha)))

    @property
    def randomised(self) -> bool:
        return is_randomised(getattr(self.method, "ratio", None))

    def require_unit(self, sample: Sample, quantities: list[Quantity]) -> None:
        columns = len(sample.measured.names)
        require(
            self.tolerance is None or bool(quantities),
            f"tolerance needs a unit, and Y has {columns} columns. Pass loss= as well.",
        )


@dataclass(frozen=True)
class ShiftReport(Presentable):
    """What `diagnose_shift` returns. docs/results.md explains each field.

    `covariate` tests X, `concept` tests Y given X, and `label` tests X given Y.

    Attributes:
        cause: "none", "covariate", "label", "concept", "new class" or "undecided".
        action: "nothing", "reweight", "retrain" or "undecided".
        mechanism: What happened: "none", "selection", "labels", "inputs" or "unknown".
        scorecard: The model's metrics `before` and `after`, the one that matters first.

    >>> import torch, torch_c2st
    >>> x1, x2, e1, e2 = torch.randn(4, 100, generator=torch.Generator().manual_seed(0))
    >>> report = torch_c2st.diagnose_shift(x1, x1 + e1, x2, x2 + e2 + 2)
    >>> report.action, list(report.suspect_table())
    ('retrain', ['row', 'score', 'label', 'expected'])
    """

    kind = "diagnosis"
    covariate: Result
    concept: Result
    label: Result
    _: KW_ONLY
    cause: str
    action: str
    mechanism: str
    # Which rule decided, for the sentences.
    ground: str = field(repr=False)
    scorecard: list[Score] = field(default_factory=list)
    harm: Harm = field(default_factory=Harm, repr=False)
    gaps: list[Gap] = field(default_factory=list)
    kinds: list[KindOfChange] = field(default_factory=list)
    regions: list[Region] = field(default_factory=list)
    moved: list[ColumnMove] = field(default_factory=list)
    profiles: list[Profile] = field(default_factory=list, repr=False)
    parts: Parts = field(default_factory=Parts)
    impact: Impact = field(default_factory=Impact)
    transitions: list[Transition] = field(default_factory=list)
    classes: list[ClassShare] = field(default_factory=list, repr=False)
    noise: Interval | None = None
    responses: list[ResponseGap] = field(default_factory=list, repr=False)
    context: Context = field(default_factory=Context, repr=False)
    drift: Drifted | None = field(default=None, repr=False)
    rankings: list[Ranking] = field(default_factory=list, repr=False)
    words: list[WordMove] = field(default_factory=list, repr=False)
    specimens: Specimens = field(default_factory=Specimens, repr=False)
    # The caller's own rows, the model's answers to the mistaken ones, and each ranking's labels and
    # expected ones never reach the JSON.
    answers: list[Any] = field(default_factory=list, repr=False, compare=False)
    examples: list[Example] = field(default_factory=list, repr=False, compare=False)
    ranked_labels: list[dict[str, list[Any]]] = field(
        default_factory=list, repr=False, compare=False
    )

    @property
    def materiality(self) -> str | None:
        """One of "material", "negligible" and "unsure", or None without a tolerance."""
        return self.impact.get("materiality")

    @property
    def worse_by(self) -> float:
        """How much worse the metric that matters has got, or 0 if none was measured."""
        return self.harm["worse"]["estimate"] if "worse" in self.harm else 0.0

    @property
    def suspects(self) -> list[int]:
        """Group 2's rows, the likeliest to have changed first, unless group 1 looks wrong."""
        if not self.rankings or self.context.get("wrong_group") == 1:
            return []
        return list(dict.fromkeys(self.rankings[1]["rows"]))

    @property
    def compares(self) -> bool:
        return self.context["purpose"] == "compare"

    @property
    def blames_the_mix(self) -> bool:
        """Whether the account rests on the classes' shares, and not on the test of Y given X."""
        return self.cause in ("label", "new class") and not self.compares

    def suspect_table(self, group: int = 2) -> "pd.DataFrame":
        """One group's rows, the likeliest to be mislabelled or changed first.

        The columns are `row`, `score`, `label` and `expected`, which is the Y that the other rows
        suggest. It is empty unless Y given X changed. JSON holds no labels, so a report that was
        read from it has None for the last two.
        """
        import pandas as pd

        require(group in (1, 2), f"group must be 1 or 2, not {group!r}.")
        ranking = self.rankings[group - 1] if self.rankings else Ranking(rows=[], scores=[])
        labels = self.ranked_labels[group - 1] if self.ranked_labels else {}
        table = pd.DataFrame({"row": ranking["rows"], "score": ranking["scores"]})
        return table.astype({"row": int, "score": float}).assign(
            label=labels.get("label"), expected=labels.get("expected")
        )

    @property
    def warnings(self) -> list[str]:
        of_x = without(self.covariate.warnings, "copies") if self.covariate.reject else []
        found = dict.fromkeys([*self.concept.warnings, *of_x])
        return without(found, "fragile") if self.blames_the_mix else list(found)

    def renumbered(self, rows: Sequence[int], reference: Sequence[int] | None = None) -> Self:
        """The same report, with row i called `rows[i]` in group 2 and `reference[i]` in group 1."""

        def renamed(row: int, role: str) -> int:
            names = reference if role == "old" else rows
            return row if names is None else names[row]

        examples = [replace(each, row=renamed(each.row, each.role)) for each in self.examples]
        specimens: Any = {
            role: [renamed(row, role) for row in own]  # type: ignore[attr-defined]
            for role, own in self.specimens.items()
        }
        regions, rankings = copy.deepcopy((self.regions, self.rankings))
        for region in regions:
            region["positions"] = list(dict.fromkeys(rows[k] for k in region.get("positions", [])))
        for ranking, names in zip(rankings, (reference, rows), strict=False):
            if names is not None:
                ranking["rows"] = [names[row] for row in ranking["rows"]]
        return replace(
            self, examples=examples, regions=regions, rankings=rankings, specimens=specimens
        )

    def to_html(self, *, rows: bool | None = None) -> str:
        """One self-contained page. `rows` says whether it shows some of the data's own rows.

        By default it does, unless two populations are compared.
        """
        rows = not self.compares if rows is None else rows
        return Presentable.to_html(self if rows else replace(self, examples=[]))

    def to_dict(self) -> dict[str, Any]:
        """Plain JSON values, with a format version."""
        tests = {name: getattr(self, name).to_dict() for name in _TESTS}
        derived = {"materiality": self.materiality, "suspects": self.suspects}
        return super().to_dict() | tests | derived

    @staticmethod
    def _restore(data: dict[str, Any]) -> None:
        data |= {name: Result.from_dict(data[name]) for name in _TESTS}


def with_examples(report: ShiftReport, shown: Callable[[int, int], Example]) -> ShiftReport:
    """Add the rows that the report names first. `shown` makes an example of a group's row."""

    def in_role(role: str, rows: Sequence[int], guesses: Sequence[Any] = ()) -> list[Example]:
        examples = [replace(shown(int(role != "old"), row), role=role) for row in rows]
        for example, guess in zip(examples, guesses, strict=False):
            if guess is not None:
                example.expected = as_text(f"{guess:.3g}" if isinstance(guess, float) else guess)
        return examples

    expected = report.ranked_labels[1]["expected"] if report.ranked_labels else []
    examples = in_role("suspects", report.suspects[:_EXAMPLES], expected)
    for region in report.regions[:1]:
        if region["column"] == CLUSTER:
            examples += in_role("typical", region["positions"][:_TYPICAL])
    chosen: Any = report.specimens
    for role, rows in chosen.items():
        found = in_role(role, rows, report.answers if role == "mistakes" else ())
        # An embedding has nothing to show.
        examples += found if any(each.shows_x for each in found) else []
    return replace(report, examples=examples)
