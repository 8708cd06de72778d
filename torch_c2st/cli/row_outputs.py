"""What the commands write for each row, by its place in its file: weights, and predictions."""

import argparse
import json
import sys
import tempfile
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import pandas as pd

import torch_c2st as c2st
from torch_c2st import formats
from torch_c2st.cli.groups import Groups
from torch_c2st.io.reading import read_table
from torch_c2st.render.wording import printable

# Batches of rows' places, and of their weights.
Weighed = Iterable[tuple[list[int], list[float]]]


def say(kind: str, text: str) -> None:
    print(f"c2st: {kind}: {printable(text)}", file=sys.stderr)


@contextmanager
def _saying_warnings() -> Iterator[None]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default", UserWarning)
        yield
    for doubt in dict.fromkeys(str(w.message) for w in caught if w.category is UserWarning):
        say("warning", doubt)


def write_corrected(args: argparse.Namespace, groups: Groups, remedy: Any) -> None:
    """For the last file's rows, but for any that have no prediction to correct."""
    roles = ["x", "predictions"] if args.prediction else ["x"]
    if len(args.files) == 3:
        options = replace(groups.files.options, names=frozenset(groups.files.tables[0].names))
        table = read_table(args.files[2], options)
        for note in table.notes:
            say("note", note)
        frames = list(next(groups.further(table, roles, args.missing).parts()).values())
    else:
        frames = [groups[role][1].set_axis(groups.places(1)) for role in roles]
    if args.prediction:
        frames = [frame[frames[1].notna().all(axis=1)] for frame in frames]
    with _saying_warnings():
        corrected = remedy(*frames).reshape(len(frames[0]), -1).numpy(force=True)
    names = list(map(str, remedy.classes)) or list(groups.columns["y"])
    if args.prediction and (remedy.classes or len(names) == 1):
        names = list(frames[1])
    # The prefix also keeps a spreadsheet from reading a name as a formula.
    written = pd.DataFrame(corrected, frames[0].index, names).add_prefix("corrected_")
    digits = "%.7g" if corrected.itemsize == 4 else "%.15g"
    text = written.to_csv(index_label="row", float_format=digits, lineterminator="\n")
    formats.write_whole(args.output, text)


def write_weights(args: argparse.Namespace, groups: Groups, options: dict[str, Any]) -> None:
    """Fit a ratio, and weight each row of the second group."""
    (x1, x2), (one, two) = groups["x"], groups.names
    with warnings.catch_warnings(action="ignore"):
        ratio = c2st.fit_ratio(
            x1, x2, clusters=groups["clusters"], clip=args.clip, flatten=args.flatten, **options
        )
    parts: Iterable[pd.DataFrame] = [x2.set_axis(groups.places(1))]
    rows = len(x2)
    if groups.sources:
        second = groups.further(groups.sources[1], ["x"], args.missing)
        parts, rows = (part["x"] for part in second.parts()), second.size
    effective = ratio.diagnostics["effective_sample_size"] * rows / len(x2)
    found = ratio.diagnostics | {"effective_sample_size": effective}
    say(
        "note",
        f"These weights make {two} resemble {one}. Its {rows:,} rows are then worth "
        f"{effective:,.0f}, and the largest gap in a column's mean goes from "
        f"{found['imbalance_before']:.2f} to {found['imbalance_after']:.2f} sd.",
    )
    for doubt in ratio.warnings:
        say("warning", doubt)
    if args.save:
        ratio.save(args.save)
    weighed = ((x.index.tolist(), ratio(x).tolist()) for x in parts)
    head = formats.header("weights") | {"names": groups.names}
    settings = ratio.settings | groups.settings
    rest = {"diagnostics": found, "warnings": ratio.warnings, "settings": settings}
    text = _as_json(head, weighed, rest) if args.json else _as_csv(weighed)
    with _saying_warnings():
        if args.output:
            formats.write_whole(args.output, text)
        else:
            sys.stdout.writelines(text)
            sys.stdout.flush()


def _as_csv(weighed: Weighed) -> Iterator[str]:
    yield "row,weight\n"
    for rows, weights in weighed:
        yield "".join(f"{row},{w:.6g}\n" for row, w in zip(rows, weights, strict=True))


def _as_json(head: dict[str, Any], weighed: Weighed, rest: dict[str, Any]) -> Iterator[str]:
    """The weights wait in a temporary file while the rows' numbers are written."""
    yield json.dumps(head)[:-1] + ', "rows": ['
    with tempfile.TemporaryFile("w+") as waiting:
        comma = ""
        for rows, weights in weighed:
            yield comma + json.dumps(rows)[1:-1]
            waiting.write(comma + json.dumps(weights, allow_nan=False)[1:-1])
            comma = ", "
        yield '], "weights": ['
        waiting.seek(0)
        yield from iter(lambda: waiting.read(2**20), "")
    yield "], " + json.dumps(rest, allow_nan=False)[1:] + "\n"
