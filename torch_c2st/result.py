"""What a test returns, and its stored form."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any, Self, cast

from torch_c2st import formats
from torch_c2st.errors import InputError
from torch_c2st.findings import (
    AnswerData,
    Details,
    Diagnostics,
    Doubt,
    ResultData,
    Settings,
    kind_of,
)
from torch_c2st.render import summaries, text

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plain_fields(answer: Any) -> dict[str, Any]:
    """A dataclass's fields, with its warnings as plain strings."""
    return asdict(answer) | {"warnings": list(map(str, answer.warnings))}


class Presentable:
    """Text, JSON, plots and HTML, for anything that has `to_dict` and `from_dict`."""

    def to_dict(self) -> AnswerData:
        raise NotImplementedError

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        raise NotImplementedError

    def to_json(self) -> str:
        """`to_dict()` as strict JSON."""
        return json.dumps(self.to_dict(), allow_nan=False)

    @classmethod
    def from_json(cls, source: str | bytes) -> Self:
        """Read what `to_json()` or `--json` wrote."""
        try:
            return cls.from_dict(json.loads(source))
        except (json.JSONDecodeError, UnicodeDecodeError) as error:
            raise InputError(f"This is not JSON ({error}). Pass what to_json() gave.") from error

    def plot(self) -> "Figure":
        """Draw overlap, balance, the null law and any change along X. Needs the `plot` extra."""
        return summaries.figure(self.to_dict())

    def to_html(self) -> str:
        """One self-contained page, with the verdict on top. Needs the `plot` extra."""
        from torch_c2st.render import html

        return html.page(self.to_dict())

    def __str__(self) -> str:
        return text.render(self.to_dict())

    def _repr_html_(self) -> str:
        from torch_c2st.render import html

        return html.card(self.to_dict())


@dataclass(frozen=True)
class Result(Presentable):
    """The answer of one test. docs/results.md explains each field.

    >>> result = Result("doubly-robust", statistic=7.1, pvalue=0.001, alpha=0.05)
    >>> result.reject, Result.from_json(result.to_json()) == result
    (True, True)
    """

    method: str
    statistic: float
    pvalue: float
    alpha: float
    question: str = "conditional"
    inconclusive: str | None = None
    warnings: list[str] = field(default_factory=list)
    diagnostics: Diagnostics = field(default_factory=Diagnostics, repr=False)
    settings: Settings = field(default_factory=Settings, repr=False)
    details: Details = field(default_factory=Details, repr=False)

    @property
    def reject(self) -> bool:
        return self.inconclusive is None and self.pvalue <= self.alpha

    @property
    def fragile(self) -> bool:
        """Whether it rejects, but could well be covariate shift that was not learned."""
        return self.reject and bool(self.diagnostics.get("fragile"))

    def named(self, names: list[str] | None) -> Self:
        return replace(self, details=self.details | {"names": names}) if names else self

    def to_dict(self) -> ResultData:
        """Plain JSON values, with a format version."""
        head = formats.header("result") | {"reject": self.reject}
        data = cast(ResultData, head | plain_fields(self))
        if any(kinds := list(map(kind_of, self.warnings))):
            data["warning_kinds"] = kinds
        return data

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        """Undo `to_dict`."""
        names = [each.name for each in fields(cls)]
        data = formats.read_answer("result", data, names)
        doubts = zip(data["warning_kinds"], data["warnings"], strict=False)
        data["warnings"] = [Doubt(kind, text) if kind else text for kind, text in doubts]
        return cls(**{name: data[name] for name in names})
