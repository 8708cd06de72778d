"""What a test returns, and its stored form."""

import copy
import json
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

from torch_c2st import formats
from torch_c2st.errors import InputError
from torch_c2st.findings import Details, Diagnostics, Doubt, Settings, kind_of
from torch_c2st.render import plots, summaries

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _stored_fields(answer: Any) -> list[str]:
    return [each.name for each in fields(answer) if each.compare]


class Presentable:
    """Text, JSON, plots and HTML of an answer. `kind` names its stored format."""

    kind: ClassVar[str]

    def to_dict(self: Any) -> Any:
        """Plain JSON values, with a format version."""
        data = {name: copy.deepcopy(getattr(self, name)) for name in _stored_fields(self)}
        return formats.header(self.kind) | data | {"warnings": list(map(str, self.warnings))}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        """Undo `to_dict`."""
        names = _stored_fields(cls)
        data = formats.read_answer(cls.kind, data, names)
        cls._restore(data)
        return cls(**{name: data[name] for name in names})

    @staticmethod
    def _restore(data: dict[str, Any]) -> None:
        """Convert, in place, the fields that JSON holds in another form."""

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
        summary = summaries.summarize(self)
        return plots.figure(summary.pictures, stacked=summary.over_time)

    def to_html(self) -> str:
        """One self-contained page, with the verdict on top. Needs the `plot` extra."""
        from torch_c2st.render import html

        return html.page(self)

    def __str__(self) -> str:
        return summaries.text(self)

    def _repr_html_(self) -> str:
        from torch_c2st.render import html

        return html.card(self)


@dataclass(frozen=True)
class Result(Presentable):
    """The answer of one test. docs/results.md explains each field.

    >>> result = Result("doubly-robust", statistic=7.1, pvalue=0.001, alpha=0.05)
    >>> result.reject, Result.from_json(result.to_json()) == result
    (True, True)
    """

    kind = "result"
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

    def to_dict(self) -> dict[str, Any]:
        """Plain JSON values, with a format version."""
        data = super().to_dict() | {"reject": self.reject}
        if any(kinds := list(map(kind_of, self.warnings))):
            data["warning_kinds"] = kinds
        return data

    @staticmethod
    def _restore(data: dict[str, Any]) -> None:
        doubts = zip(data["warning_kinds"], data["warnings"], strict=False)
        data["warnings"] = [Doubt(kind, text) if kind else text for kind, text in doubts]
