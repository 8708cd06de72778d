"""A result as a self-contained page, or as a card in a notebook."""

import base64
import io
import warnings
from html import escape
from importlib import resources

from torch_c2st.errors import import_extra
from torch_c2st.render import plots
from torch_c2st.render.wording import Data, Summary, printable, summarize

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def _text(value: object) -> str:
    return escape(printable(value))


def _style() -> str:
    return f"<style>{resources.files(__package__).joinpath('style.css').read_text('utf-8')}</style>"


def _verdict(summary: Summary) -> str:
    reading = "".join(f"<p>{_text(line)}</p>" for line in summary.reading)
    doubts = "".join(f'<p class="warning"><b>Warning.</b> {_text(w)}</p>' for w in summary.warnings)
    headline = f"<h1>{_text(summary.headline)}</h1>"
    return f'<header class="{summary.tone}">{headline}{reading}</header>{doubts}'


def _tables(summary: Summary, *, of_test: bool) -> str:
    """The findings, or else the facts of how the test was run."""
    sections = [
        f"<section><h2>{_text(title)}</h2><table>"
        + "".join(
            f'<tr><th scope="row">{_text(label)}</th><td>{_text(value)}</td></tr>'
            for label, value in rows
        )
        + "</table></section>"
        for title, rows in summary.sections.items()
        if rows and title.startswith("The test") == of_test
    ]
    return f'<div class="grid">{"".join(sections)}</div>'


def _pictures(data: Data) -> str:
    try:
        matplotlib = import_extra("matplotlib", "plot")
    except ImportError:
        return '<p class="warning">This page has no pictures: they need torch-c2st[plot].</p>'
    sections = []
    # The browser sets the text, so it can show scripts that matplotlib has no glyphs for.
    with (
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "c2st"}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        for title, draw in plots.panels(data):
            drawing = io.BytesIO()
            plots.figure_of([(title, draw)], titled=False).savefig(
                drawing, format="svg", metadata={"Date": None}
            )
            source = f"data:image/svg+xml;base64,{base64.b64encode(drawing.getvalue()).decode()}"
            sections.append(
                f'<section><h2>{_text(title)}</h2><img alt="{_text(title)}" '
                f'src="{source}"></section>'
            )
    return f'<div class="grid">{"".join(sections)}</div>'


def card(data: Data) -> str:
    summary = summarize(data)
    body = _verdict(summary) + _tables(summary, of_test=False) + _tables(summary, of_test=True)
    return f'{_style()}<div class="c2st tex2jax_ignore mathjax_ignore">{body}</div>'


def page(data: Data) -> str:
    summary, settings = summarize(data), data.get("concept", data)["settings"]
    credit = f"torch-c2st {settings.get('version', '')}, seed {settings.get('seed', 'unknown')}"
    return (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f"<title>{_text(summary.headline)}</title>{_style()}</head><body "
        'style="margin:0;background:#f4f5f7">'
        f'<main class="c2st">{_verdict(summary)}{_tables(summary, of_test=False)}'
        f"{_pictures(data)}{_tables(summary, of_test=True)}"
        f"<footer>{_text(credit)}</footer></main></body></html>\n"
    )
