"""What `diagnose_shift` is asked, what it returns, and its stored form."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any, Self

from torch_c2st import formats
from torch_c2st.diagnosis.examples import Example
from torch_c2st.errors import require, require_choice, require_positive
from torch_c2st.findings import (
    ClassShare,
    ColumnMove,
    Context,
    Drifted,
    Gap,
    Impact,
    Interval,
    KindOfChange,
    Parts,
    Profile,
    Ranking,
    Region,
    ResponseGap,
    Transition,
    without,
)
from torch_c2st.learners.adapters import is_randomised
from torch_c2st.methods.base import Method
from torch_c2st.methods.doubly_robust import DoublyRobust
from torch_c2st.result import Presentable, Result

if TYPE_CHECKING:
    import pandas as pd

# So many of the suspects are shown on the page.
EXAMPLES = 12
_TESTS = ("covariate", "concept", "label")
# The caller's own rows and labels reach the page and the table of suspects, but never the JSON.
_NOT_STORED = ("examples", "ranked_labels")


@dataclass(frozen=True)
class Question:
    """What the caller wants to know, beside whether anything changed."""

    tolerance: float | None = None
    direction: str = "both"
    purpose: str = "monitor"
    names: list[str] | None = None
    method: Method = field(default_factory=DoublyRobust)

    def __post_init__(self) -> None:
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
    def randomised(self) -> bool:
        return is_randomised(getattr(self.method, "ratio", None))

    def require_unit(self, has_unit: bool, columns: int) -> None:
        require(
            self.tolerance is None or has_unit,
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
    gaps: list[Gap] = field(default_factory=list)
    kinds: list[KindOfChange] = field(default_factory=list)
    regions: list[Region] = field(default_factory=list)
    moved: list[ColumnMove] = field(default_factory=list)
    profiles: list[Profile] = field(default_factory=list, repr=False)
    parts: Parts = field(default_factory=Parts)
    impact: Impact = field(default_factory=Impact)
    transitions: list[Transition] = field(default_factory=list)
    examples: list[Example] = field(default_factory=list, repr=False, compare=False)
    classes: list[ClassShare] = field(default_factory=list, repr=False)
    noise: Interval | None = None
    responses: list[ResponseGap] = field(default_factory=list, repr=False)
    context: Context = field(default_factory=Context, repr=False)
    drift: Drifted | None = field(default=None, repr=False)
    rankings: list[Ranking] = field(default_factory=list, repr=False)
    # For each ranking, its rows' labels and the expected ones.
    ranked_labels: list[dict[str, list[Any]]] = field(
        default_factory=list, repr=False, compare=False
    )

    @property
    def materiality(self) -> str | None:
        """One of "material", "negligible" and "unsure", or None without a tolerance."""
        return self.impact.get("materiality")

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
        rows, scores = [], []
        if self.rankings:
            rows, scores = self.rankings[group - 1]["rows"], self.rankings[group - 1]["scores"]
        labels = self.ranked_labels[group - 1] if self.ranked_labels else {}
        return pd.DataFrame(
            {"row": pd.Series(rows, dtype=int), "score": pd.Series(scores, dtype=float)}
            | {name: labels.get(name, [None] * len(rows)) for name in ("label", "expected")}
        )

    @property
    def warnings(self) -> list[str]:
        of_x = self.covariate.warnings if self.covariate.reject else []
        found = dict.fromkeys([*self.concept.warnings, *of_x])
        return without(found, "fragile") if self.blames_the_mix else list(found)

    def renumbered(self, rows: Sequence[int], reference: Sequence[int] | None = None) -> Self:
        """The same report, with row i called `rows[i]` in group 2 and `reference[i]` in group 1."""
        examples = [replace(each, row=rows[each.row]) for each in self.examples]
        regions, rankings = copy.deepcopy((self.regions, self.rankings))
        for region in regions:
            region["positions"] = list(dict.fromkeys(rows[k] for k in region.get("positions", [])))
        for ranking, names in zip(rankings, (reference, rows), strict=False):
            if names is not None:
                ranking["rows"] = [names[row] for row in ranking["rows"]]
        return replace(self, examples=examples, regions=regions, rankings=rankings)

    def to_html(self, *, rows: bool = True) -> str:
        """One self-contained page. With `rows=False` it shows none of the data's own rows."""
        return Presentable.to_html(self if rows else replace(self, examples=[]))

    def to_dict(self) -> dict[str, Any]:
        """Plain JSON values, with a format version."""
        data = formats.header("diagnosis")
        for name in (*_STORED, "materiality", "suspects"):
            part = getattr(self, name)
            data[name] = part.to_dict() if name in _TESTS else copy.deepcopy(part)
        return data | {"warnings": list(map(str, self.warnings))}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        """Undo `to_dict`."""
        data = formats.read_answer("diagnosis", data, _STORED)
        data |= {name: Result.from_dict(data[name]) for name in _TESTS}
        return cls(**{name: data[name] for name in _STORED})


_STORED = [each.name for each in fields(ShiftReport) if each.name not in _NOT_STORED]
