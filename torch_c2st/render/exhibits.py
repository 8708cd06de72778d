"""The parts of a page that show rows and classes. Every text of the user's is escaped."""

import base64
import struct
import zlib
from collections.abc import Iterable, Sequence
from html import escape

import numpy as np

from torch_c2st.findings import (
    DiagnosisData,
    ExampleData,
    Label,
)
from torch_c2st.render.wording import group_names, printable


def escaped(value: object) -> str:
    return escape(printable(value))


def section(title: str, body: str) -> str:
    return f"<section><h2>{escaped(title)}</h2>{body}</section>"


def _table(heads: Iterable[object], rows: Iterable[str], style: str = "") -> str:
    head = "".join(f'<th scope="col">{escaped(name)}</th>' for name in heads)
    body = "".join(f"<tr>{row}</tr>" for row in rows)
    return (
        f'<div class="scroll"><table class="rows {style}"><thead><tr>{head}</tr></thead>'
        f"<tbody>{body}</tbody></table></div>"
    )


def suspects(data: DiagnosisData, examples: Sequence[ExampleData]) -> str:
    title = f"The rows of {group_names(data['concept'])[1]} likeliest to have changed"
    return _rows(title, [each for each in examples if not each["typical"]])


def typical(examples: Sequence[ExampleData]) -> str:
    title = "Typical rows of the cluster that changed most"
    return _rows(title, [each for each in examples if each["typical"]])


def _rows(title: str, examples: Sequence[ExampleData]) -> str:
    if not examples:
        return ""
    rows = [
        {
            "row": each["row"],
            **({"Y was expected to be": each["expected"]} if each["expected"] else {}),
        }
        for each in examples
    ]
    heads = list(dict.fromkeys(name for each in examples for name in each["cells"]))
    if any(each["picture"] is None for each in examples):
        cells = [
            [*row.values(), *(each["cells"].get(name, "") for name in heads)]
            for row, each in zip(rows, examples, strict=True)
        ]
        lines = ("".join(f"<td>{escaped(cell)}</td>" for cell in line) for line in cells)
        return section(title, _table([*rows[0], *heads], lines))
    figures = []
    for each in examples:
        lines = (f"{escaped(name)}: {escaped(cell)}" for name, cell in each["cells"].items())
        expected = [f"expected: {escaped(each['expected'])}"] * bool(each["expected"])
        caption = "<br>".join([f"<b>row {each['row']}</b>", *lines, *expected])
        image = f'<img alt="row {each["row"]}" src="{_png(each["picture"])}">'
        figures.append(f"<figure>{image}<figcaption>{caption}</figcaption></figure>")
    return section(title, f'<div class="gallery">{"".join(figures)}</div>')


def transitions(data: DiagnosisData) -> str:
    shares = {(each["from"], each["to"]): each["share"] for each in data["transitions"]}
    if not shares:
        return ""
    classes = list(dict.fromkeys(label for pair in shares for label in pair))

    def cell(was: Label, now: Label) -> str:
        gone = sum(share for (source, _), share in shares.items() if source == was)
        share = max(0, 1 - gone) if was == now else shares.get((was, now), 0)
        colour = "152,162,179" if was == now else "197,48,48"
        shade = 0.2 if was == now else min(0.7, 0.15 + share) if share else 0
        text = f"{share:.0%}" if share else ""
        return f'<td style="background:rgba({colour},{shade:.2f})">{text}</td>'

    rows = (
        f'<th scope="row">{escaped(was)}</th>' + "".join(cell(was, now) for now in classes)
        for was in classes
    )
    return section(
        "Each class, and what it is labelled now", _table(["was", *classes], rows, "matrix")
    )


def _png(picture: np.ndarray) -> str:
    """A data address. It is written by hand so that a page needs no imaging library."""

    def chunk(kind: bytes, content: bytes) -> bytes:
        check = zlib.crc32(kind + content)
        return struct.pack(">I", len(content)) + kind + content + struct.pack(">I", check)

    header = struct.pack(">IIBBBBB", picture.shape[1], picture.shape[0], 8, 2, 0, 0, 0)
    lines = zlib.compress(b"".join(b"\0" + line.tobytes() for line in picture))
    file = (
        b"\x89PNG\r\n\x1a\n" + chunk(b"IHDR", header) + chunk(b"IDAT", lines) + chunk(b"IEND", b"")
    )
    return f"data:image/png;base64,{base64.b64encode(file).decode()}"
