"""What `find_changes` returns, and its stored form."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self, cast

from torch_c2st import formats
from torch_c2st.findings import Change, ChangesData, Details, Diagnostics, Settings, Timeline
from torch_c2st.result import Presentable, plain_fields


@dataclass(frozen=True)
class Changes(Presentable):
    """Whether Y given X changed anywhere in a stream, and when. See docs/time.md.

    Each of `changes` has `at`, the time of the first row after it, and an interval from `low` to
    `high`. Times are numbers, or pandas timestamps or durations, as they were given.

    >>> Changes(statistic=0.1, pvalue=0.6, alpha=0.05).reject
    False
    """

    statistic: float
    pvalue: float
    alpha: float
    changes: list[Change] = field(default_factory=list)
    inconclusive: str | None = None
    warnings: list[str] = field(default_factory=list)
    timeline: Timeline = field(default_factory=Timeline, repr=False)
    diagnostics: Diagnostics = field(default_factory=Diagnostics, repr=False)
    settings: Settings = field(default_factory=Settings, repr=False)
    details: Details = field(default_factory=Details, repr=False)

    @property
    def reject(self) -> bool:
        return self.inconclusive is None and self.pvalue <= self.alpha

    def to_dict(self) -> ChangesData:
        """Plain JSON values, with a format version. Dates and durations are ISO 8601 texts."""
        data = plain_fields(self)
        _convert_times(data, lambda time: getattr(time, "isoformat", lambda: time)())
        head = formats.header("changes") | {"reject": self.reject}
        return cast(ChangesData, head | data)

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        """Undo `to_dict`."""
        parts = formats.read_fields("changes", data, cls)
        _convert_times(parts, _parse)
        return cls(**parts)


def _convert_times(data: Any, convert: Callable[[Any], Any]) -> None:
    for change in data["changes"]:
        change |= {key: convert(change[key]) for key in ("at", "low", "high")}
    if data["timeline"]:
        data["timeline"]["time"] = list(map(convert, data["timeline"]["time"]))


def _parse(time: Any) -> Any:
    import pandas as pd

    if not isinstance(time, str):
        return time
    return pd.Timedelta(time) if time.startswith("P") else pd.Timestamp(time)
