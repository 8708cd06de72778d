"""When to doubt a result: overlap and balance, and faults in the data themselves."""

from dataclasses import dataclass, field

from torch_c2st.findings import Details, Diagnostics


@dataclass
class Findings:
    diagnostics: Diagnostics = field(default_factory=Diagnostics)
    details: Details = field(default_factory=Details)
    warnings: list[str] = field(default_factory=list)
    inconclusive: str | None = None
