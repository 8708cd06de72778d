"""The one description of an answer, which text, page and figure lay out, and its common words."""

import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from torch_c2st.findings import (
    CLUSTER,
    ChangesData,
    DiagnosisData,
    Gap,
    Interval,
    Label,
    Region,
    ResponseGap,
    ResultData,
    Transition,
)

Rows = list[tuple[str, str]]
# A title, and a function that draws on matplotlib's axes. Only a page or a figure calls it.
Picture = tuple[str, Callable[[Any], None]]
Tone = Literal["changed", "moved", "quiet", "unknown"]
NOT_PROOF = "This is not proof of no change: a small one can be missed."
FRAGILE = "The test rejects, but a shift in X alone could have caused that: see the warning."
KINDS = {
    "mean": "typical values",
    "slope": "a slope",
    "spread": "the spread",
    "shape": "the shape (skew or tails)",
    "correlation": "the correlation between responses",
    "confusion": "which classes get confused",
    "mismatch": "how often Y does not fit its X",
    # Only in stored diagnoses.
    "witness": "a pattern among Y's columns",
    "classes": "the chances of the classes",
    "label noise": "how often a label is unexpected",
}


@dataclass
class Summary:
    """`sections` are tables of (label, value), and `facts` say how the answer was reached.

    `relabelled[was][now]` is the share of one class that now has another's label. Pictures that
    are `over_time` share their axis, and are shown together.
    """

    headline: str
    tone: Tone
    reading: list[str] = field(default_factory=list)
    sections: dict[str, Rows] = field(default_factory=dict)
    facts: Rows = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    pictures: list[Picture] = field(default_factory=list)
    relabelled: dict[Label, dict[Label, float]] = field(default_factory=dict)
    over_time: bool = False

    @property
    def tables(self) -> list[tuple[str, Rows]]:
        return [(title, rows) for title, rows in self.sections.items() if rows]

    @property
    def how(self) -> list[tuple[str, Rows]]:
        return [("How it was tested", self.facts)] if self.facts else []


def printable(value: object) -> str:
    """Spell out control characters, so that a name cannot drive a terminal or reorder a line."""
    text, unsafe = str(value), ("Cc", "Cf", "Cs", "Zl", "Zp")
    if text.isprintable():
        return text
    # The last two code points of the first plane may not appear in XML, and so not in an SVG.
    return "".join(
        ascii(c)[1:-1] if unicodedata.category(c) in unsafe or c in "\ufffe\uffff" else c
        for c in text
    )


def short(value: object, most: int = 22) -> str:
    text = printable(value)
    return text if len(text) <= most else text[: most - 1] + "…"


def some(names: Sequence[object], most: int | None = None) -> str:
    shown = ", ".join(map(str, names[:most]))
    return f"{shown} and {len(names) - most} more" if most and len(names) > most else shown


def number(value: float) -> str:
    return f"{value:+,.0f}" if 100 <= abs(value) < 1e12 else f"{value:+.3g}"


def p_text(pvalue: float, letter: str = "p") -> str:
    if pvalue < 1e-12:
        return f"{letter} < 1e-12"
    return f"{letter} = {pvalue:.2g}" if pvalue < 0.01 else f"{letter} = {pvalue:.3f}"


def amount(value: float) -> str:
    return number(value).removeprefix("+")


def ends(part: Interval) -> tuple[float, float, float]:
    return part["estimate"], part["low"], part["high"]


def span(part: Interval) -> str:
    """A value that is nothing beside its interval's width is written as 0."""
    least = (part["high"] - part["low"]) / 100
    middle, low, high = (number(value) if abs(value) > least else "0" for value in ends(part))
    return f"{middle} ({low} to {high})"


def percent_range(part: Interval | Transition) -> str:
    return f"{part['low']:.0%} to {part['high']:.0%}"


def excludes_0(part: Interval) -> bool:
    return not part["low"] <= 0 <= part["high"]


def gap_name(gap: Gap, data: DiagnosisData) -> str:
    """The mean of a class, or of a column of 0 and 1, is a rate."""
    if not gap.get("rate") or gap["name"] in ("error", "loss"):
        return gap["name"]
    is_column = gap["name"] in column_types(data["concept"], "y")
    return f"the rate of {gap['name']}" + (" = 1" if is_column else "")


def clearest_gap(data: DiagnosisData) -> Gap | None:
    return max(
        data["gaps"],
        key=lambda gap: abs(gap["unexplained"]["estimate"]) / max(gap["detectable"], 1e-300),
        default=None,
    )


def leading_responses(data: DiagnosisData) -> list[ResponseGap]:
    """Y's columns whose q-values pass, the clearest first. Pixels and words have no names."""
    concept = data["concept"]
    if len(data["responses"]) < 2 or is_nameless(concept, "y") or not concept["reject"]:
        return []
    found = [each for each in data["responses"] if each["qvalue"] <= concept["alpha"]]
    return sorted(found, key=lambda each: each["pvalue"])


def most_clearly(data: DiagnosisData) -> str:
    names = [each["name"] for each in leading_responses(data)[:3]]
    return f", most clearly in {some(names)}" if names else ""


def where_most(data: DiagnosisData) -> list[str]:
    """A sentence on the first region, if there is one."""
    if not data["regions"]:
        return []
    first = data["regions"][0]
    return [f"The change is not the same everywhere. It is clearest for {region_name(first)}."]


def region_name(region: Region) -> str:
    """A cluster is known by its typical rows."""
    if region["column"] != CLUSTER:
        return region["label"]
    return f"{region['label']}, such as rows {some(region['positions'][:3])}"


def rough_gap(data: DiagnosisData) -> list[str]:
    if not (gap := data["context"].get("rough_gap")):
        return []
    return [
        f"The gap in {gap['name']} is {number(gap['raw'])} in all, and {number(gap['adjusted'])} "
        "at equal X. Neither has an interval, and either could be chance. A longer run of time on "
        "each side would give one."
    ]


def is_judged(data: DiagnosisData) -> bool:
    """Whether there was a tolerance, and a gap to hold against it."""
    return data["impact"].get("name") is not None


def compares(data: DiagnosisData) -> bool:
    return data["context"].get("purpose") == "compare"


def blames_the_mix(data: DiagnosisData) -> bool:
    """Whether the account is one of the classes' shares, in which gaps at equal X have no part."""
    return data["cause"] in ("label", "new class") and not compares(data)


def confidence(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"


def group_names(result: ResultData) -> list[str]:
    return result["details"].get("names") or ["group 1", "group 2"]


def column_types(result: ResultData | ChangesData, role: str) -> dict[str, str]:
    return result["details"].get("types", {}).get(role, {})


def is_nameless(result: ResultData, role: str) -> bool:
    """Whether its columns mean nothing one by one."""
    return bool({"image", "word counts"} & set(column_types(result, role).values()))
