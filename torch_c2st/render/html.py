"""A result as a self-contained page, or as a card in a notebook."""

import base64
import io
from collections.abc import Sequence
from importlib import resources

from torch_c2st.errors import import_extra
from torch_c2st.findings import (
    AnswerData,
    ExampleData,
)
from torch_c2st.render import exhibits, plots
from torch_c2st.render.exhibits import escaped, section
from torch_c2st.render.summaries import summarize
from torch_c2st.render.wording import Rows, Summary
from torch_c2st.runtime import warnings_ignored

_HOW = "How it was tested"
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def _style() -> str:
    return f"<style>{resources.files(__package__).joinpath('style.css').read_text('utf-8')}</style>"


def _verdict(summary: Summary) -> str:
    reading = "".join(f"<p>{escaped(line)}</p>" for line in summary.reading)
    doubts = "".join(
        f'<p class="warning"><b>Warning.</b> {escaped(w)}</p>' for w in summary.warnings
    )
    headline = f"<h1>{escaped(summary.headline)}</h1>"
    return f'<header class="{summary.tone}">{headline}{reading}</header>{doubts}'


def _tables(sections: dict[str, Rows]) -> list[str]:
    def row(label: str, value: str) -> str:
        return f'<tr><th scope="row">{escaped(label)}</th><td>{escaped(value)}</td></tr>'

    return [
        section(title, f"<table>{''.join(row(*each) for each in rows)}</table>")
        for title, rows in sections.items()
        if rows
    ]


def _grid(*sections: str) -> str:
    return f'<div class="grid">{"".join(sections)}</div>' if any(sections) else ""


def _pictures(data: AnswerData) -> list[str]:
    try:
        matplotlib = import_extra("matplotlib", "plot")
    except ImportError:
        return [section("Pictures", "<p>They need torch-c2st[plot].</p>")]
    sections = []
    # The browser sets the text, so it can show scripts that matplotlib has no glyphs for.
    with (
        warnings_ignored("Glyph .* missing|Matplotlib currently does not support"),
        matplotlib.rc_context(
            {"svg.fonttype": "none", "svg.hashsalt": "c2st", "text.usetex": False}
        ),
    ):
        for title, draw in plots.panels(data):
            drawing = io.BytesIO()
            plots.figure_of([(title, draw)], titled=False).savefig(
                drawing, format="svg", metadata={"Date": None}
            )
            source = f"data:image/svg+xml;base64,{base64.b64encode(drawing.getvalue()).decode()}"
            sections.append(section(title, f'<img alt="{escaped(title)}" src="{source}">'))
    return sections


def card(data: AnswerData) -> str:
    summary = summarize(data)
    body = _verdict(summary) + _grid(*_tables({**summary.sections, _HOW: summary.facts}))
    return f'{_style()}<div class="c2st tex2jax_ignore mathjax_ignore">{body}</div>'


def page(data: AnswerData, examples: Sequence[ExampleData] = ()) -> str:
    """The verdict and the first picture lead. `examples` are raw rows, which `data` never holds."""
    summary, report = summarize(data), data if data["kind"] == "diagnosis" else None
    settings = data["concept"]["settings"] if data["kind"] == "diagnosis" else data["settings"]
    credit = f"torch-c2st {settings.get('version', '')}, seed {settings.get('seed', 'unknown')}"
    pictures, tables = _pictures(data), _tables(summary.sections)
    leading = 2 if data["kind"] == "changes" else 1
    body = [
        _verdict(summary),
        _grid(*pictures[:leading], *tables[:1]),
        _grid(exhibits.suspects(report, examples) if report else ""),
        _grid(exhibits.typical(examples)),
        _grid(exhibits.transitions(report) if report else "", *tables[1:]),
        _grid(*pictures[leading:]),
        _grid(*_tables({_HOW: summary.facts})),
    ]
    return (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f"<title>{escaped(summary.headline)}</title>{_style()}</head><body "
        'style="margin:0;background:#f4f5f7">'
        f'<main class="c2st">{"".join(body)}<footer>{escaped(credit)}</footer></main>'
        "</body></html>\n"
    )
