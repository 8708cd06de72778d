"""An answer as a few lines for a terminal."""

import textwrap

from torch_c2st.findings import AnswerData
from torch_c2st.render.summaries import summarize
from torch_c2st.render.wording import Rows, printable

_LINE_WIDTH, _WIDEST_LABEL = 96, 32


def _aligned(rows: Rows) -> list[str]:
    rows = [(printable(label), printable(value)) for label, value in rows]
    width = min(_WIDEST_LABEL, max(len(label) for label, _ in rows))
    return [f"  {label:{width}}  {value}" for label, value in rows]


def render(data: AnswerData) -> str:
    summary = summarize(data)
    sentences = [summary.headline, *summary.reading]
    sentences += [f"Warning: {warning}" for warning in summary.warnings]
    lines = [
        textwrap.fill(printable(each), _LINE_WIDTH, break_on_hyphens=False) for each in sentences
    ]
    tables = summary.tables
    # One test's facts are few, and follow its verdict with no title.
    if data["kind"] == "result":
        lines += _aligned(summary.facts)
    else:
        tables += summary.how
    for title, rows in tables:
        lines += ["", printable(title), *_aligned(rows)]
    return "\n".join(lines)
