"""The one description of an answer, which text, page and figure lay out, and its common words."""

from __future__ import annotations

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

from torch_c2st.findings import ClassShare, Interval, Label, Transition

if TYPE_CHECKING:
    from torch_c2st.changepoints.scan import Changes
    from torch_c2st.diagnosis.examples import Example
    from torch_c2st.result import Result

# A label and its value. A table of several values has their names in its first row.
Rows = list[tuple[str, ...]]
# A title, and a function that draws on matplotlib's axes. Only a page or a figure calls it.
Picture = tuple[str, Callable[[Any], None]]
# So many columns whose names differ only in a number are one vector.
VECTOR = 32
Tone = Literal["changed", "moved", "quiet", "unknown"]
NOT_PROOF = "This is not proof of no change: a small one can be missed."
FRAGILE = "The test rejects, but a shift in X alone could have caused that: see the warning."
FINE = (
    "The evidence comes from comparing near rows: the difference lies in a small part of X, or "
    "changes sign along it. Overall means may not show it."
)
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
    "near class": "how often a label goes to a like class",
    "label noise": "how often a label is unexpected",
}


@dataclass
class Summary:
    """`sections` are tables of (label, value), and `facts` say how the answer was reached.

    `relabelled[was][now]` is the share of one class that now has another's label. Pictures that
    are `over_time` share their axis, and are shown together. `inconclusive` is a warning that
    the sentences have dealt with. `side_by_side` has like examples of each group, by its name.
    """

    headline: str
    tone: Tone
    reading: list[str] = field(default_factory=list)
    sections: dict[str, Rows] = field(default_factory=dict)
    facts: Rows = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    pictures: list[Picture] = field(default_factory=list)
    relabelled: dict[Label, dict[Label, float]] = field(default_factory=dict)
    examples: dict[str, list[Example]] = field(default_factory=dict)
    side_by_side: dict[str, list[Example]] = field(default_factory=dict)
    over_time: bool = False
    inconclusive: str | None = None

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


def as_interval(estimate: float, low: float, high: float) -> Interval:
    return {"estimate": estimate, "low": low, "high": high}


def ends(part: Interval) -> tuple[float, float, float]:
    return part["estimate"], part["low"], part["high"]


def with_range(middle: Any, low: Any, high: Any, write: Callable[[Any], str] = amount) -> str:
    return f"{write(middle)} ({write(low)} to {write(high)})"


def percent(share: float, unit: str = "%", *, signed: bool = False) -> str:
    """To two figures, or to three where two would round to all."""
    value = float(f"{100 * share:.{3 if 0.99 < share < 1 else 2}g}")
    digits = max(0, 1 - math.floor(math.log10(abs(value)))) if 1e-6 < abs(value) < 10 else 0
    return f"{value:{'+' if signed else ''}z.{1 if 99 < value < 100 else digits}f}{unit}"


def span(part: Interval, *, rate: bool | None = False) -> str:
    """A `rate` moves in points. A value that is nothing beside its interval is written as 0."""
    least = (part["high"] - part["low"]) / 100
    write = partial(percent, unit="", signed=True) if rate else number
    middle, low, high = (write(value) if abs(value) > least else "0" for value in ends(part))
    return f"{middle}{' points' if rate else ''} ({low} to {high})"


def size(part: Interval, *, rate: bool | None = False) -> str:
    """Of a change whose direction has been said."""
    low, middle, high = sorted(map(abs, ends(part)))
    if rate:
        return f"{percent(middle, ' points')} ({percent(low, '')} to {percent(high, '')})"
    return with_range(middle, low, high)


def percent_range(part: Interval | Transition) -> str:
    return f"{percent(part['low'])} to {percent(part['high'])}"


def excludes_0(part: Interval) -> bool:
    return not part["low"] <= 0 <= part["high"]


def by_move(classes: list[ClassShare]) -> list[ClassShare]:
    return sorted(classes, key=lambda each: -abs(each["after"] - each["before"]))


def confidence(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"


def group_names(result: Result) -> list[str]:
    return result.details.get("names") or ["group 1", "group 2"]


def column_types(result: Result | Changes, role: str) -> dict[str, str]:
    return result.details.get("types", {}).get(role, {})


def is_nameless(result: Result, role: str) -> bool:
    """Whether its columns mean nothing one by one."""
    return bool({"image", "word counts"} & set(column_types(result, role).values()))


def in_vectors(names: Sequence[str]) -> list[int]:
    """The places of the columns that make up a vector, such as an embedding."""
    stems = list(map(_stem, names))
    sizes = Counter(stems)
    return [j for j, stem in enumerate(stems) if sizes[stem] >= VECTOR]


def in_embedding(result: Result | Changes) -> Callable[[str], bool]:
    """Tells the columns of X that are a vector's or an encoder's, listed among its types or not."""
    types = column_types(result, "x")
    names = [name for name in types if types[name] != "category"]
    stems = {_stem(names[j]) for j in in_vectors(names)}
    if result.settings.get("x_encoder") is not None:
        stems |= {_stem(name) for name in names if name.endswith("]")}
    return lambda name: _stem(name) in stems


def _stem(name: str) -> str:
    return re.sub(r"\d+", "", name)
