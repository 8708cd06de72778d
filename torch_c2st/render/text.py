"""A result as a few lines for a terminal."""

import textwrap

from torch_c2st.findings import (
    AnswerData,
)
from torch_c2st.render.summaries import summarize
from torch_c2st.render.wording import printable


def _wrapped(line: str) -> str:
    return textwrap.fill(printable(line), 96, break_on_hyphens=False)


def render(data: AnswerData) -> str:
    summary = summarize(data)
    lines = [_wrapped(line) for line in (summary.headline, *summary.reading)]
    lines += [_wrapped(f"Warning: {warning}") for warning in summary.warnings]
    sections = [*summary.sections.items(), ("How it was tested", summary.facts)]
    if data["kind"] == "result":
        sections = [("", summary.facts), *sections[:-1]]
    for title, rows in sections:
        if not rows:
            continue
        if title:
            lines += ["", printable(title)]
        width = min(32, max(len(printable(label)) for label, _ in rows))
        lines += [f"  {printable(label):{width}}  {printable(value)}" for label, value in rows]
    return "\n".join(lines)
